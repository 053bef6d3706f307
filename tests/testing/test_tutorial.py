import re
import runpy
from pathlib import Path

import pytest

import pdmp

PAGE = (Path(__file__).parents[2] / "docs" / "extending.md").read_text()
BLOCKS = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)


def run(path, source):
    path.write_text(source)
    return runpy.run_path(str(path))


def test_the_new_sampler_is_short_and_has_no_numba():
    assert "class BlockBouncy" in BLOCKS[0]
    assert len(BLOCKS[0].splitlines()) <= 50
    assert not re.search("numba|jit", "".join(BLOCKS), re.IGNORECASE)


def test_the_tutorial_runs_compiled(tmp_path):
    names = run(tmp_path / "tutorial.py", "\n\n".join(BLOCKS))
    names["test_laws"]()
    assert names["report"].engine == "compiled"
    comparison = names["comparison"]
    assert {(each.engine, each.error) for each in comparison.runs} == {("compiled", None)}
    assert len(comparison.table) == 6
    assert (comparison.table["ess_per_gradient"] > 0).all()


def test_a_line_that_cannot_be_compiled_is_named(tmp_path):
    line = "v -= 2.0 * np.sum(v * g) / np.sum(g * g) * g"
    source = BLOCKS[0].replace(line, "v -= 2.0 * torch.dot(v, g) / np.sum(g * g) * g") + "import torch\n"
    number = 1 + next(i for i, text in enumerate(source.splitlines()) if "torch.dot" in text)
    sampler = run(tmp_path / "mine.py", source)["BlockBouncy"]()
    with pytest.raises(pdmp.CompilationError, match=rf"mine\.py:{number}\b"):
        pdmp.testing.assert_invariant(sampler, engine="compiled")
