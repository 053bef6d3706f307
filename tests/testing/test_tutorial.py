import re
import runpy
from pathlib import Path

import pytest
from scipy import stats

import pdmp
from tests.helpers import errors

PAGE = (Path(__file__).parents[2] / "docs" / "extending.md").read_text()
BLOCKS = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)


def run(path, source):
    path.write_text(source)
    return runpy.run_path(str(path))


def test_the_new_sampler_is_short_and_has_no_numba():
    assert "class BlockBouncy" in BLOCKS[0]
    assert len(BLOCKS[0].splitlines()) <= 50
    assert not re.search("numba|jit", "".join(BLOCKS), re.IGNORECASE)


@pytest.fixture(scope="module")
def names(tmp_path_factory):
    return run(tmp_path_factory.mktemp("page") / "tutorial.py", "\n\n".join(BLOCKS))


@pytest.mark.slow
def test_the_tutorial_runs_compiled(names):
    assert names["report"].engine == "compiled"


@pytest.mark.parametrize("name", ["adjusted", "proposed"])
@pytest.mark.slow
def test_the_samplers_that_reach_the_target_have_its_moments(names, name):
    result = names[name]
    assert result.engine == "compiled"
    assert errors(result.draws["x"], [3.0, -20.0], [0.5, 8.0]) < 4


@pytest.mark.slow
def test_the_path_shows_what_happened(names):
    path = names["path"]
    assert path.stats.events_by_kind[pdmp.BOUNCE] == len(names["bounce_positions"])
    in_tail = (path.discretize(10_000)[None, :, 0] > 3.5).astype(float)
    assert abs(names["tail"] - stats.norm.sf(1.0)) < 4 * pdmp.diagnostics.mcse_mean(in_tail)
    assert len(path.trace.ends) == 12


def test_a_line_that_cannot_be_compiled_is_named(tmp_path):
    line = "v -= 2.0 * np.sum(v * g) / np.sum(g * g) * g"
    source = BLOCKS[0].replace(line, "v -= 2.0 * torch.dot(v, g) / np.sum(g * g) * g") + "import torch\n"
    number = 1 + next(i for i, text in enumerate(source.splitlines()) if "torch.dot" in text)
    sampler = run(tmp_path / "mine.py", source)["BlockBouncy"]()
    with pytest.raises(pdmp.CompilationError, match=rf"mine\.py:{number}\b"):
        pdmp.testing.assert_invariant(sampler, engine="compiled")
