"""Files that each format version wrote. They are never rewritten: later releases must open them."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.distributions import constraints

import pdmp
from pdmp import archive
from tests.helpers import errors

FOLDERS = sorted(path for path in Path(__file__).parent.iterdir() if path.name.isdigit())
X0 = {"mu": [0.0, 0.0], "scale": 1.0}
SAMPLERS = {
    "default": None,
    "sticky": pdmp.StickyZigZag({"mu": [1.0, np.inf]}),
    "paper": pdmp.AutomaticZigZag(),
}


def potential(p):
    """mu is normal about (0, 3), and scale is Gamma(4, 1)."""
    return 0.5 * (p["mu"][0] ** 2 + (p["mu"][1] - 3) ** 2) + p["scale"] - 3 * torch.log(p["scale"])


def run(sampler, events, **options):
    target = pdmp.Target(potential, support={"scale": constraints.positive})
    stop = pdmp.Stop(events=events)
    return pdmp.sample(target, X0, sampler=sampler, stop=stop, chains=2, draws=50, seed=1, **options)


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
        assert result.draws["scale"][1, -1] == 3.3905212103463898
        assert result.inclusion_probabilities["mu"].tolist() == [0.72, 1.0]
        assert result.skeletons[0].mean() == pytest.approx(
            [-0.03844589753523952, 2.9211485212133823, 1.2067100317737989], rel=1e-9
        )

    def test_a_skeleton_opens_whole(self, folder):
        path = pdmp.load(folder / "skeleton.pdmp")
        assert (path.dynamics, path.seed, len(path)) == (pdmp.EllipticDynamics(), 1, 51)
        assert path.labels == ["mu[0]", "mu[1]", "scale"]
        assert path.tuning.row("chosen")["t_max"] == 0.7054621463464985
        assert path.positions[-1] == pytest.approx(
            [0.38199071636407267, 3.0553158080992016, 1.3162868229983684], rel=1e-9
        )

    @pytest.mark.filterwarnings("ignore::pdmp.ConvergenceWarning")  # 50 draws keep the files small
    @pytest.mark.parametrize("name", [*SAMPLERS, "warming"])
    def test_a_checkpoint_resumes(self, folder, name, tmp_path):
        file = shutil.copy(folder / f"checkpoint-{name}.pdmp", tmp_path / "run.pdmp")
        sampler = SAMPLERS.get(name)
        if name != "warming":
            stored = run(sampler, 100, checkpoint=file).draws["scale"][1, -1]
            expected = {
                "default": 8.977860648880979,
                "sticky": 3.3905212103463898,
                "paper": 1.7860563996580887,
            }
            assert stored == pytest.approx(expected[name], rel=1e-9)
        extended = run(sampler, 5000, checkpoint=file)
        assert extended.stats.events == 10_000
        assert errors(extended.draws["scale"], 4.0, 2.0) < 4
