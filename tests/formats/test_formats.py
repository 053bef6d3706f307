"""Files that each format version wrote. They are never rewritten: later releases must open them."""

import json
import pickle
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest

import pdmp
from pdmp.inference.chain import Chain
from pdmp.storage import archive
from tests.formats.runs import EVENTS, SAMPLERS, SINCE_VERSION_3, run, run_chain, run_funnel, run_local
from tests.helpers import errors

pytestmark = pytest.mark.filterwarnings("ignore::pdmp.ConvergenceWarning")  # 50 draws keep the files small

FOLDERS = sorted(path for path in Path(__file__).parent.iterdir() if path.name.isdigit())
# The last draw of `scale` as it was stored, and after the release that wrote it had run 30 more events.
LAST_DRAWS = {
    "default": (8.977860648880979, 2.346941072892698),
    "sticky": (3.3905212103463898, 1.7002426323688604),
    "paper": (1.7860563996580887, 7.12268731534797),
    "grid": (3.038804687174199, 4.304355544660367),
    "subsampled": (4.9043984342992895, 2.007291404778273),
    "gpd": (4.472354808691283, 5.1956442984282685),
}
# Warm-up magnifies rounding, so these runs took other paths in the release of version 2.
LAST_DRAWS_BY_VERSION = {
    "1": LAST_DRAWS,
    "2": LAST_DRAWS
    | {"default": (4.114738020237803, 1.6122405201501628), "grid": (3.3249284419050307, 6.200513497769226)},
    # Version 3 has another warm-up.
    "3": LAST_DRAWS
    | {
        "default": (1.5882593882567642, 7.485259077753797),
        "sticky": (6.376567340577248, 2.5349617040355934),
        "paper": (3.0644031178860076, 1.809841949034087),
        "grid": (1.549592213623169, 9.185268903970856),
    },
}
LAST_HAMILTONIAN_DRAWS = {"2": 5.9007445671074565, "3": -4.024319009951553}
LAST_LOCAL_SUMS = {"2": 12.817887525020122, "3": 28.682766101865198}
PATH_MEANS = dict.fromkeys("12", (-0.03844589753523952, 2.9211485212133823, 1.2067100317737989)) | {
    "3": (0.04371267609249507, 3.2096550836273208, 1.3220642354220573)
}


def leaves(tree, path=()):
    """Every value of a record that holds state, by its path."""
    if isinstance(tree, dict):
        return {
            where: leaf for key, item in tree.items() for where, leaf in leaves(item, (*path, key)).items()
        }
    is_empty = tree is None or (isinstance(tree, np.ndarray) and not tree.size)
    return {} if is_empty else {path: tree}


def test_the_current_format_has_its_files():
    assert [int(folder.name) for folder in FOLDERS] == list(range(1, archive.FORMAT_VERSION + 1))


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
class TestStoredFiles:
    def test_a_result_opens_whole(self, folder):
        result = pdmp.load(folder / "result.pdmp")
        assert (result.sampler, result.seed, result.engine, result.stats.events) == (
            "StickyZigZag",
            1,
            "compiled",
            200,
        )
        assert (result.settings["stop"]["events"], result.versions["torch"][:6]) == (100, "2.13.0")
        assert "ESS is only" in result.warnings[0]
        assert result.draws["mu"].shape == (2, 50, 2)
        last = LAST_DRAWS_BY_VERSION[folder.name]["sticky"][0]
        assert result.draws["scale"][1, -1] == pytest.approx(last, rel=1e-12)
        assert result.inclusion_probabilities["mu"].tolist() == [0.72, 1.0]
        assert result.skeletons[0].mean() == pytest.approx(PATH_MEANS[folder.name], rel=1e-9)

    def test_a_skeleton_opens_whole(self, folder):
        path = pdmp.load(folder / "skeleton.pdmp")
        assert (path.dynamics, path.seed, len(path)) == (pdmp.EllipticDynamics(), 1, 51)
        assert path.labels == ["mu[0]", "mu[1]", "scale"]
        assert path.tuning.row("chosen")["t_max"] == pytest.approx(0.7054621463464985, rel=1e-12)
        assert path.positions[-1] == pytest.approx(
            [0.38199071636407267, 3.0553158080992016, 1.3162868229983684], rel=1e-9
        )

    @pytest.mark.parametrize("name", SAMPLERS)
    def test_a_checkpoint_goes_on_as_it_would_have(self, folder, name, tmp_path):
        file = shutil.copy(folder / f"checkpoint-{name}.pdmp", tmp_path / "run.pdmp")
        found = [
            run(SAMPLERS[name], EVENTS + more, checkpoint=file).draws["scale"][1, -1] for more in (0, 30)
        ]
        assert found == pytest.approx(LAST_DRAWS_BY_VERSION[folder.name][name], rel=1e-6)

    @pytest.mark.parametrize("name", ["default", "sticky", "paper", "warming"])
    def test_a_checkpoint_resumes_with_all_of_its_state(self, folder, name, tmp_path, monkeypatch):
        file = shutil.copy(folder / f"checkpoint-{name}.pdmp", tmp_path / "run.pdmp")
        restore, pairs = Chain.restore, []

        def watched(chain, record):
            restore(chain, record)
            pairs.append((leaves(chain.to_record()), leaves(record)))

        monkeypatch.setattr(Chain, "restore", watched)
        extended = run(SAMPLERS.get(name), 5000, checkpoint=file)
        assert len(pairs) == 2
        for restored, saved in pairs:
            np.testing.assert_equal(restored, saved)
        assert extended.stats.events == 10_000
        assert errors(extended.draws["scale"], 4.0, 2.0) < 4

    @pytest.mark.parametrize(
        "field", ["travelled", "slack", "lines", "spacing", "sweeps", "missed_events", "rng"]
    )
    def test_a_renamed_field_is_refused_and_not_skipped(self, folder, field, tmp_path):
        file = tmp_path / "run.pdmp"
        with (
            zipfile.ZipFile(folder / "checkpoint-default.pdmp") as source,
            zipfile.ZipFile(file, "w") as copy,
        ):
            header = json.loads(source.read("pdmp.json"))
            chains = json.dumps(header["record"]["chains"])
            header["record"]["chains"] = json.loads(chains.replace(f'"{field}":', '"renamed":'))
            for name in source.namelist():
                copy.writestr(name, json.dumps(header) if name == "pdmp.json" else source.read(name))
        with pytest.raises(pdmp.StorageError, match=f"unknown field 'renamed' and lacks the field '{field}'"):
            run(None, EVENTS, checkpoint=file)


def test_a_result_that_the_first_release_pickled_loads():
    result = pickle.loads((FOLDERS[0] / "result.pickle").read_bytes())
    assert (result.sampler, result.stats.events) == ("Boomerang", 200)
    assert result.draws["scale"][1, -1] == 5.4198765362947094
    assert result.summary().labels[-1] == "scale"
    mean = [-0.11719573836482863, 2.940604782971329, 1.4026108643444573]
    assert result.skeletons[0].mean() == pytest.approx(mean, rel=1e-9)


@pytest.mark.parametrize("folder", FOLDERS[1:], ids=lambda folder: folder.name)
def test_a_hamiltonian_checkpoint_in_sparse_coordinates_goes_on(folder, tmp_path):
    file = shutil.copy(folder / "checkpoint-hamiltonian.pdmp", tmp_path / "run.pdmp")
    result = run_chain(EVENTS + 30, checkpoint=file)
    assert (result.sampler, result.adaptation[0]["preconditioner"]) == ("RandomizedHMC", "sparse")
    assert result.draws["x"][0, -1, -1] == pytest.approx(LAST_HAMILTONIAN_DRAWS[folder.name], rel=1e-6)


@pytest.mark.parametrize("folder", FOLDERS[1:], ids=lambda folder: folder.name)
def test_a_local_checkpoint_goes_on(folder, tmp_path):
    file = shutil.copy(folder / "checkpoint-local.pdmp", tmp_path / "run.pdmp")
    last = run_local(4 * EVENTS, checkpoint=file).draws["x"][0, -1]
    assert last.sum() == pytest.approx(LAST_LOCAL_SUMS[folder.name], rel=1e-6)


@pytest.mark.parametrize("folder", FOLDERS[2:], ids=lambda folder: folder.name)
def test_a_checkpoint_in_a_straightened_funnel_goes_on(folder, tmp_path):
    file = shutil.copy(folder / "checkpoint-funnel.pdmp", tmp_path / "run.pdmp")
    result = run_funnel(EVENTS + 30, checkpoint=file)
    assert (result.sampler, result.adaptation[0]["hubs"]) == ("RandomizedHMC", ["x[0]"])
    assert result.draws["x"][0, -1, -1] == pytest.approx(6.979864338545621, rel=1e-6)


@pytest.mark.parametrize("folder", FOLDERS[1:], ids=lambda folder: folder.name)
def test_a_result_goes_on_as_its_checkpoint_would(folder):
    result = run(SAMPLERS["sticky"], EVENTS + 30, keep_skeleton=True, resume=folder / "result.pdmp")
    expected = LAST_DRAWS_BY_VERSION[folder.name]["sticky"][1]
    assert result.draws["scale"][1, -1] == pytest.approx(expected, rel=1e-6)
    assert [path.stats.events for path in result.skeletons] == [EVENTS + 30] * 2


@pytest.mark.parametrize("folder", FOLDERS[2:], ids=lambda folder: folder.name)
@pytest.mark.parametrize(("name", "last"), [("jumping", 4.573623002960301), ("tempered", 3.481987570073962)])
def test_a_checkpoint_of_a_later_sampler_goes_on(folder, name, last, tmp_path):
    file = shutil.copy(folder / f"checkpoint-{name}.pdmp", tmp_path / "run.pdmp")
    result = run(SINCE_VERSION_3[name], EVENTS + 30, checkpoint=file)
    assert result.draws["scale"][1, -1] == pytest.approx(last, rel=1e-6)


def test_a_default_that_was_exploring_in_many_dimensions_keeps_its_explorer(tmp_path):
    file = shutil.copy(FOLDERS[0] / "checkpoint-warming-wide.pdmp", tmp_path / "run.pdmp")
    result = run_chain(50_000, checkpoint=file)
    assert result.sampler == "ForwardEventChain"
    assert errors(result.draws["x"][..., 0], 0.0, 1.0) < 4
