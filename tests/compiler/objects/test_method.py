import dataclasses
import math
import sys

import attrs
import numpy as np
import pytest

import pdmp
from pdmp.compiler.objects import compile_method

SCALE = 2.0


def helper(x, offset=1.0):
    return SCALE * x + offset


@attrs.frozen
class Parent(pdmp.LinearDynamics):
    size: float = 3
    step = 10

    def value(self, x):
        return helper(x) * self.size

    @property
    def half(self):
        return self.size / 2

    @staticmethod
    def root(x):
        return math.sqrt(x)


@attrs.frozen
class Child(Parent):
    def value(self, x):
        return (
            super().value(x)
            + Parent.value(self, x=x)
            + self.half
            + self.root(self.step)
            + helper(x, offset=0.5)
        )


@dataclasses.dataclass
class Tally:
    count: int
    seen: bool
    values: np.ndarray


class Plain:
    def __init__(self, function):
        self.part = Child()
        self.function = function
        self.mode = "sum"
        self.unused = {"not": "compiled"}
        self.tally = Tally(0, False, np.zeros(3))
        self.rng = np.random.default_rng(1)
        self.total = 0.0
        self.weights = [2.0, 3.0]

    def go(self):
        self.tally.count += 1
        self.tally.seen = True
        self.tally.values += self.function(self.rng.standard_normal(3)) * self.weights[self.rng.integers(2)]
        self.total += self.rng.choice(5) + self.rng.integers(3, 9)
        if self.mode == "sum":
            self.total += self.part.value(self.rng.random()) + np.sum(self.tally.values)
        return self.total


def test_compiled_methods_do_what_python_does():
    python = Plain(lambda v: v**2)
    compiled = Plain(lambda v: v**2)
    go = compile_method(compiled, "go")
    for _ in range(3):
        assert go() == pytest.approx(python.go(), rel=1e-14)
        python.tally.count = compiled.tally.count = compiled.tally.count + 5
    assert (compiled.tally.count, compiled.tally.seen, compiled.total) == (
        18,
        True,
        pytest.approx(python.total),
    )
    np.testing.assert_allclose(compiled.tally.values, python.tally.values)


@attrs.define
class Caller:
    function: object

    def go(self):
        return self.function(1.0)


def test_a_changed_global_or_closure_is_never_stale(monkeypatch):
    assert compile_method(Caller(helper), "go")() == 3.0
    monkeypatch.setattr(sys.modules[__name__], "SCALE", 5.0)
    assert compile_method(Caller(helper), "go")() == 6.0

    def adder(amounts):
        return lambda x: x + amounts[0]

    amounts = np.array([1.0])
    assert compile_method(Caller(adder(amounts)), "go")() == 2.0
    amounts[0] = 7.0
    assert compile_method(Caller(adder(amounts)), "go")() == 8.0


def test_classes_made_by_exec_compile_and_are_told_apart():
    for answer in (1.0, 2.0):
        names = {}
        exec(f"import attrs\n@attrs.define\nclass Part:\n    def go(self):\n        return {answer}", names)
        assert compile_method(names["Part"](), "go")() == answer


@attrs.define
class Faulty:
    part: Parent = Parent()
    count: int = 0
    values: np.ndarray = attrs.Factory(lambda: np.zeros(2))
    table: dict = attrs.Factory(dict)
    state: pdmp.State = attrs.Factory(lambda: pdmp.State([0.0], [1.0]))

    def thaw(self):
        self.part.size = 1.0

    def truncate(self):
        self.count = 0.5

    def rebind(self):
        self.values = np.ones(2)

    def duplicate(self):
        return self.state.copy()

    def look_up(self):
        return self.table["key"]

    def read(self):
        return open("file")

    def recurse(self):
        return self.recurse()

    def walrus(self):
        if total := self.values.sum():
            return total
        return 0.0

    def overrun(self):
        self.count += 1
        return self.values[2]


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("thaw", "frozen"),
        ("truncate", "Start it as a float"),
        ("duplicate", "State"),
        ("look_up", "'table' is a dict"),
        ("read", "open"),
        ("recurse", "calls itself"),
    ],
)
def test_a_refusal_points_to_the_users_line(name, reason):
    line = getattr(Faulty, name).__code__.co_firstlineno + 1
    with pytest.raises(pdmp.CompilationError, match=rf"Faulty\.{name}.*test_method\.py:{line}: .*{reason}"):
        compile_method(Faulty(), name)


def test_an_assignment_expression_is_refused_with_its_method():
    line = Faulty.walrus.__code__.co_firstlineno
    with pytest.raises(pdmp.CompilationError, match=rf"Faulty\.walrus.*test_method\.py:{line}: .*`:=`"):
        compile_method(Faulty(), "walrus")


def test_an_array_cannot_be_rebound():
    with pytest.raises(TypeError, match="cannot be rebound"):
        compile_method(Faulty(), "rebind")()


def test_a_users_index_is_checked_and_the_state_comes_back():
    with pytest.raises(IndexError):
        compile_method(faulty := Faulty(), "overrun")()
    assert faulty.count == 1
