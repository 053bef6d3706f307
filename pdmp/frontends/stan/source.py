"""A Stan program with its data, as the user gives them and as the C interface takes them."""

import functools
import hashlib
import json
import os
import re
from collections.abc import Callable
from pathlib import Path

import attrs

from pdmp.errors import InputError, TargetError, import_extra
from pdmp.frontends.stan.data import read_data, read_file

#: Begins the name of the variable in which `Source.shape_program` gives the declared shape of some data.
SHAPE_OF = "shape_of_"

_KEPT_TRANSLATIONS = 12  # three for each of the models that are kept loaded
_LIBRARIES = (".so", ".dylib", ".dll")
_STRING_OR_COMMENT = re.compile(r'("[^"\n]*")|//[^\n]*|/\*.*?\*/', re.DOTALL)
_INCLUDE = re.compile(r"""#include\s+["'<]?([^\s"'>]+)["'>]?""")
_STRING_OR_BLOCK = re.compile(
    r'"[^"\n]*"|\b(generated\s+quantities|transformed\s+\w+|data|parameters|model)\s*\{'
)


@attrs.frozen
class Source:
    """All that another process needs to load the same model. Each program is as stanli has translated it.

    Attributes
    ----------
    data
        JSON text.
    left_out
        The names in the user's data that hold something other than numbers.
    digest
        A hash of the library, or of the program without its comments and layout.
    library
        The path of a library that BridgeStan built, or "" for stanli.
    program, whole_program
        Without the generated quantities, and with them. stanli would compute them whenever it constrains a
        point, and fail there if they fail.
    shape_program
        Generates the declared shapes of the data. stanli checks only their sizes, and so would take a
        transposed matrix in silence.
    """

    data: str = attrs.field(repr=False)
    left_out: tuple[str, ...]
    digest: str
    library: str = ""
    program: str = attrs.field(default="", repr=False)
    whole_program: str = attrs.field(default="", repr=False)
    shape_program: str = attrs.field(default="", repr=False)

    def hashes(self) -> dict[str, str | None]:
        """A hash of the program, and of each variable in the data."""
        data = {name: _digest(json.dumps(value).encode()) for name, value in json.loads(self.data).items()}
        return {"the Stan program": self.digest, **data}


def read_source(program: object, code: object, data: object) -> Source:
    """Read the files as they are now."""
    if (program is None) == (code is None):
        raise InputError("Target.from_stan takes either the path of a Stan program, or its text as code=.")
    if hasattr(program, "lib_path"):  # a bridgestan.StanModel
        data = getattr(program, "data", None) or None if data is None else data
        program = program.lib_path
    if isinstance(program, str) and "{" in program and not os.path.isfile(program):
        program, code = None, program
    values, left_out = read_data(data)
    source = Source(json.dumps(values, separators=(",", ":")), left_out, digest="")
    if program is None:
        if not isinstance(code, str):
            raise InputError(f"code= takes the text of a Stan program; got {type(code).__name__}.")
        return _with_code(source, values, code, Path.cwd(), "code")
    content = read_file(program, "The Stan program")
    path = Path(program).resolve()  # type: ignore[arg-type]
    if path.suffix in _LIBRARIES:
        return attrs.evolve(source, library=str(path), digest=_digest(content))
    code = content.decode("utf-8-sig", errors="replace")  # only a comment can be in another encoding
    return _with_code(source, values, code, path.parent, path.name)


def _with_code(source: Source, values: dict[str, object], code: str, folder: Path, title: str) -> Source:
    whole = _translate(code, folder, title)  # first, so that an error has the user's own line
    code = _spelt_out(code, folder)
    blocks = {
        " ".join(found[1].split()): found.start() for found in _STRING_OR_BLOCK.finditer(code) if found[1]
    }
    generated = blocks.get("generated quantities")
    shape_program = ""
    if "data" in blocks:
        end = min((start for start in blocks.values() if start > blocks["data"]), default=len(code))
        outside_brackets = re.sub(r"\[[^\]]*\]|<[^>]*>", " ", code[blocks["data"] : end])
        declared = set(re.findall(r"(\w+)\s*[;,]", outside_brackets))
        names = [name for name, value in values.items() if name in declared and isinstance(value, list)]
        lines = [f"array[size(dims({x}))] int {SHAPE_OF}{x} = dims({x});" for x in names]
        shape_program = _translate(
            f"{code[:end]} generated quantities {{ {' '.join(lines)} }}", folder, title
        )
    return attrs.evolve(
        source,
        digest=_digest("".join(code.split()).encode()),
        program=whole if generated is None else _translate(code[:generated], folder, title),
        whole_program=whole,
        shape_program=shape_program,
    )


def _spelt_out(code: str, folder: Path) -> str:
    """The code without its comments, and with the files that it includes."""

    def included(found: re.Match[str]) -> str:
        path = folder / found[1]
        return _spelt_out(path.read_text("utf-8-sig", "replace"), folder) if path.is_file() else found[0]

    return _INCLUDE.sub(included, _STRING_OR_COMMENT.sub(lambda found: found[1] or " ", code))


def _translate(code: str, folder: Path, title: str) -> str:
    stanli = import_extra("stanli", "stan")
    if "\0" in code:
        raise InputError(f"The Stan program, {title}, is not text in UTF-8.")
    translate = stanli.stan_to_mir if "#include" in code else _remembering(stanli.stan_to_mir)
    try:
        return translate(code, include_paths=(folder,))
    except RuntimeError as error:
        raise TargetError(str(error).replace("in 'string'", f"in '{title}'").strip()) from None


@functools.cache
def _remembering(translate: Callable[..., str]) -> Callable[..., str]:
    """Each run reads the program again, and translating it takes as long as a small fit."""
    return functools.lru_cache(_KEPT_TRANSLATIONS)(translate)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]
