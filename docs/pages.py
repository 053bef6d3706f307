"""Run the code of the manual, and renew the outputs and the pictures that it shows: `make docs-outputs`.

    python -m docs.pages [docs/introduction.md examples/polygon.py ...]

The Python blocks of a page run in order, as one script. A `text` block that directly follows one of them
holds what it prints. A picture that the code saves replaces the file of that name in docs/images/.
"""

import contextlib
import io
import re
import runpy
import shutil
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
DRAWING_SCRIPTS = [ROOT / "examples" / f"{name}.py" for name in ("paths", "polygon", "sparse_image")]

_BLOCK = re.compile(r"```python\n(?P<code>.*?)```(?:\n\n```text\n(?P<output>.*?)```)?", re.DOTALL)


class Run(NamedTuple):
    names: dict  # the variables that the code left
    text: str  # the page, with the outputs of this run


def has_code(page: Path) -> bool:
    return _BLOCK.search(page.read_text(encoding="utf-8")) is not None


def run(page: Path) -> Run:
    """Run a page's code in the current folder. A traceback gives the page's own line numbers."""
    if page.name == "README.md":  # its reader is in a clone
        Path("examples").symlink_to(ROOT / "examples")
    text = page.read_text(encoding="utf-8")
    names = {"__name__": "__main__"}

    def run_block(block: re.Match) -> str:
        lines_above = text.count("\n", 0, block.start("code"))
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile("\n" * lines_above + block["code"], str(page), "exec"), names)
        if block["output"] is None:
            return block[0]
        return text[block.start() : block.start("output")] + printed.getvalue() + "```"

    return Run(names, _BLOCK.sub(run_block, text))


def _renew(file: Path) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        if file.suffix == ".py":
            runpy.run_path(str(file), run_name="__main__")
        else:
            file.write_text(run(file).text, encoding="utf-8")
        for picture in Path(folder).rglob("*.png"):
            shutil.copy(picture, ROOT / "docs" / "images")


def main() -> None:
    with_results = [page for page in PAGES if re.search(r"```\n\n```text|savefig", page.read_text("utf-8"))]
    for file in [Path(name).resolve() for name in sys.argv[1:]] or with_results + DRAWING_SCRIPTS:
        print(file.relative_to(ROOT), flush=True)
        _renew(file)


if __name__ == "__main__":
    main()
