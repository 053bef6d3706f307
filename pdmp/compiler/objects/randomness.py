"""Find the random numbers in a tree of objects' methods that do not come from the chain's generator.

It reads the code and runs none, so it serves both engines, and other threads' draws cannot mislead it.
"""

import dis
import functools
import inspect
import random
import sys
import types
from collections.abc import Iterator

import numpy as np

from pdmp._utils.reflection import (
    attributes,
    children,
    closure_of,
    defaults_of,
    globals_of,
    is_library_module,
    is_record,
    is_users_module,
    names_in,
    undecorated,
)
from pdmp.compiler.objects.packages import is_followed

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_TORCH_DRAWS = frozenset(
    {"rand", "randn", "randint", "randperm", "rand_like", "randn_like", "randint_like"}
    | {"normal", "bernoulli", "multinomial", "poisson"}
)
# Methods of tensors and distributions. Their objects are not known, so they count where the package is used.
_TORCH_METHODS = frozenset(
    {"normal_", "uniform_", "bernoulli_", "exponential_", "random_", "cauchy_", "sample", "rsample"}
)
_SEEDING_KEYWORDS = frozenset({"generator", "random_state"})
_READS = ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_FAST")
_ATTRIBUTES = ("LOAD_ATTR", "LOAD_METHOD")
_CALLS = ("PRECALL", "CALL")
_PLAIN = (int, float, np.ndarray)
_MOST_FUNCTIONS = 1024  # whose names are remembered: several times the library's own

_names_in = functools.lru_cache(_MOST_FUNCTIONS)(names_in)


def stray_randomness(root: object, method: str) -> list[str]:
    """A warning for each of a user's methods that `root.method` may reach, and that draws without `rng`."""
    if all(_is_ours(function) for _, _, function in _members(root, set(), with_library=False)):
        return []
    members = list(_members(root, set(), with_library=True))
    # Any member whose name a reached function mentions may be called. Set-up methods are never mentioned.
    reached = {method}
    warnings = []
    while due := [member for member in members if member[1] in reached]:
        members = [member for member in members if member[1] not in reached]
        for owner, name, function in due:
            if source := next(_sources(function, name, reached, set()), None):
                warnings.append(
                    f"{owner}.{name} draws from {source}, which the run's seed does not control. The run "
                    "cannot be repeated or resumed exactly, and chains may share their draws. Use the `rng` "
                    "that the method is given, or `ray.rng` in a bound."
                )
    return warnings


def _is_ours(function: object) -> bool:
    return isinstance(function, types.FunctionType) and is_library_module(function.__module__)


def _members(instance: object, seen: set[int], with_library: bool) -> Iterator[tuple[str, str, object]]:
    """The class's name, the attribute's name and the function, for all that can be called in a tree."""
    seen.add(id(instance))
    cls = type(instance)
    for base in cls.__mro__:
        is_library = is_library_module(base.__module__)
        if with_library or not is_library:
            methods = _library_methods(base) if is_library else _methods(base)
            yield from ((cls.__name__, name, function) for name, function in methods)
    is_container = isinstance(instance, list | tuple | dict)
    for key, value in (children(instance) if is_container else attributes(instance)).items():
        if isinstance(value, _PLAIN):  # most are, and the tests below are slow
            continue
        if _is_function(value):
            yield cls.__name__, str(key), value
        elif id(value) not in seen and _may_hold_methods(value):
            yield from _members(value, seen, with_library)


def _methods(cls: type) -> list[tuple[str, object]]:
    """The functions that a class itself defines, by name. A property may have two."""
    found: list[tuple[str, object]] = []
    for name, member in vars(cls).items() if is_followed(cls.__module__) else ():
        functions = (member.fget, member.fset) if isinstance(member, property) else (undecorated(member),)
        if not name.startswith("__"):
            found += [(name, function) for function in functions if _is_function(function)]
    return found


_library_methods = functools.cache(_methods)  # they never change, and each window of warm-up asks again


def _is_function(value: object) -> bool:
    """Other bound methods are left out: they are the model's, which has its own checks."""
    return callable(value) and (isinstance(_unwrapped(value), types.FunctionType) or _is_source(value))


def _may_hold_methods(value: object) -> bool:
    if isinstance(value, list | tuple | dict):
        return any(hasattr(item, "__pdmp_record__") for item in children(value).values())
    return is_record(value) or is_users_module(type(value).__module__)


def _unwrapped(value: object) -> object:
    """The Python function inside a partial one, or inside one that Numba has compiled."""
    if isinstance(value, functools.partial):
        return _unwrapped(value.func)
    return getattr(value, "__wrapped__", value) if type(value).__module__.startswith("numba") else value


def _is_source(value: object) -> bool:
    """Whether a value from outside a method is a generator, or a function that draws from a global one."""
    if isinstance(value, _GENERATORS):
        return True
    if not inspect.isroutine(value):
        return False
    if value in (np.random.sample, np.random.ranf) or isinstance(
        getattr(value, "__self__", None), _GENERATORS
    ):
        return True
    name = getattr(value, "__name__", "")
    return name in _TORCH_DRAWS and value is getattr(sys.modules.get("torch"), name, None)


def _sources(function: object, label: str, reached: set[str], seen: set[int]) -> Iterator[str]:
    """What a function and its helpers draw from, as they spell it. Their names are added to `reached`."""
    function = _unwrapped(function)
    if _is_source(function):
        yield label
    if not isinstance(function, types.FunctionType) or id(function) in seen:
        return
    seen.add(id(function))
    names = _names_in(function.__code__)
    if is_followed(function.__module__):
        reached |= names
    if _is_ours(function) or not is_followed(function.__module__):
        return
    outside = globals_of(function) | closure_of(function) | defaults_of(function)
    is_seeded = _passes_a_generator(function.__code__)
    for spelling, value, has_no_arguments in _mentions(function.__code__, outside):
        package = _package_of(value)
        if value is np.random.default_rng and has_no_arguments:
            yield f"{spelling}()"
        elif is_seeded and package in ("torch", "scipy"):
            continue
        elif package == "torch" and (methods := names & _TORCH_METHODS):
            yield f"torch's global generator, through {min(methods)}"
        elif package == "scipy" and "rvs" in names:
            yield "numpy's global generator, through rvs"
        else:
            yield from _sources(value, spelling, reached, seen)


def _package_of(value: object) -> str:
    """The package of a module, function or class, or else of an object's class."""
    if isinstance(value, types.ModuleType):
        return value.__name__.partition(".")[0]
    owner = value if inspect.isroutine(value) or isinstance(value, type) else type(value)
    return (getattr(owner, "__module__", None) or "").partition(".")[0]


def _passes_a_generator(code: types.CodeType) -> bool:
    keywords = (constant for constant in code.co_consts if isinstance(constant, tuple))
    return any(word in _SEEDING_KEYWORDS for words in keywords for word in words if isinstance(word, str))


def _mentions(code: types.CodeType, known: dict[str, object]) -> Iterator[tuple[str, object, bool]]:
    """Each chain such as `np.random.rand`, its value, and whether it is called at once, with no arguments."""
    known = dict(known)
    spelling = ""
    value: object = None
    imported = ""
    for instruction in dis.get_instructions(code):
        operation = instruction.opname
        name = instruction.argval
        if operation in ("EXTENDED_ARG", "PUSH_NULL"):
            continue
        if spelling and operation in _ATTRIBUTES and isinstance(value, types.ModuleType | type):
            spelling = f"{spelling}.{name}"
            value = getattr(value, name, None)
            continue
        if spelling and operation in ("STORE_FAST", "STORE_DEREF"):
            known[name] = value  # an alias, or an import inside the function
        elif spelling:
            yield spelling, value, operation in _CALLS and not instruction.arg
        spelling = ""
        if operation in _READS and name in known:
            spelling = name
            value = known[name]
        elif operation == "IMPORT_NAME":
            imported = spelling = name
            value = sys.modules.get(name.partition(".")[0])
        elif operation == "IMPORT_FROM":
            spelling = name
            value = getattr(sys.modules.get(imported), name, None)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _mentions(constant, known)
