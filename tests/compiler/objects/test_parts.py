"""What users write in their parts, on both engines."""

import math
import random
import warnings

import attrs
import numba
import numpy as np
import pytest
import torch
from numpy.random import standard_normal

import pdmp
from pdmp.compiler.objects import compile_method, whereabouts
from pdmp.compiler.objects.randomness import stray_randomness

ENGINES = ("python", "compiled")
SHARED = np.random.default_rng(0)


def shifted(x, first=1.0, *, needed, scale=2.0):
    return scale * x + first + needed


class Base:
    def value(self):
        return 1.0


class Left(Base):
    def value(self):
        return 10.0 + super().value()


class Right(Base):
    def value(self):
        return 100.0 + super(Right, self).value()  # noqa: UP008


@attrs.define
class Idioms(Left, Right):
    half: float = 0.0
    values: np.ndarray = attrs.Factory(lambda: np.zeros(2))
    has_table = False

    @property
    def whole(self):
        return int(2 * self.half)

    @whole.setter
    def whole(self, value):
        self.half = value / 2

    def keywords(self):
        return shifted(1.0, needed=10.0) + shifted(1.0, scale=100.0, needed=0.0)

    def assign(self):
        self.whole = 2.5
        first = self.half
        self.whole += 4
        return first + 10 * self.half

    def flag(self):
        if self.has_table:
            return self.table[0]
        return 7.0

    def diamond(self):
        return self.value()

    def divide(self):
        return 1.0 / self.values[0] + np.divide(1.0, self.half)

    def overrun(self):
        return self.values[2]

    def forgive(self):
        try:
            return self.overrun()
        except Exception:
            return 0.0

    def fail_later(self):
        return self.values[2 + int(self.forgive())]

    def fail_below(self):
        return self.overrun()


@pytest.mark.parametrize(
    ("name", "expected"),
    [("keywords", 114.0), ("assign", 31.25), ("flag", 7.0), ("diamond", 111.0), ("divide", math.inf)],
)
def test_both_engines_give_the_right_value(name, expected):
    with np.errstate(all="ignore"):  # as in a run
        assert getattr(Idioms(), name)() == expected
    assert compile_method(Idioms(), name)() == expected


@attrs.define
class Heir(Idioms):
    """Python 3.12 gave `super().name` an instruction of its own, with flags for these uses."""

    @property
    def whole(self):
        return super().whole + 100

    def scaled(self, x, *, by=1.0):
        return x * by


@attrs.define
class Grandchild(Heir):
    def scaled(self, x, *, by=1.0):
        return -1.0

    def go(self):
        method = super().scaled
        total = super().whole + method(2.0) + super().scaled(super().value(), by=3.0)
        for k in range(2):
            total += super().scaled(1000.0 if k else super().flag())
        return total


def test_super_gives_properties_and_methods_wherever_it_stands():
    assert compile_method(Grandchild(2.0), "go")() == Grandchild(2.0).go() == 104 + 2 + 333 + 1007


@pytest.mark.parametrize(("name", "culprit"), [("fail_below", "overrun"), ("fail_later", "fail_later")])
def test_the_innermost_method_whose_error_was_not_caught_is_named(name, culprit):
    with pytest.raises(IndexError) as caught:
        compile_method(Idioms(), name)()
    assert whereabouts(caught.value) == f" in Idioms.{culprit}"


@attrs.define
class Caller:
    function: object

    def go(self):
        return self.function(0.0)


def test_a_jitted_function_keeps_its_own_rule_for_division():
    inverse = numba.njit(lambda x: 1.0 / x)
    for go in (Caller(inverse).go, compile_method(Caller(inverse), "go")):
        with pytest.raises(ZeroDivisionError):
            go()


def noise():
    return np.random.rand()


@attrs.frozen
class Careless(pdmp.Flip):
    reach: int = 0
    divisor: float = 1.0

    def jump(self, state, event, rng):
        state.velocity[event.coordinate + self.reach] *= -1.0 + 0.0 * min(noise() / self.divisor, 1.0)


def run(kernel, engine):
    simulator = attrs.evolve(pdmp.ZigZag().build(), kernel=kernel)
    target = pdmp.Target.from_gradient(lambda x: x)
    return simulator.run(target, [0.5, 0.5], pdmp.Stop(events=5), seed=1, engine=engine)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_run_names_the_method_that_raised(engine):
    with (
        pytest.warns(pdmp.PDMPWarning),
        pytest.raises(pdmp.SamplingError, match=r"IndexError.* in Careless\.jump"),
    ):
        run(Careless(reach=2), engine)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_run_that_cannot_be_repeated_warns_once_and_goes_on(engine):
    with pytest.warns(pdmp.PDMPWarning, match=r"Careless\.jump draws from np\.random\.rand.*`rng`") as given:
        assert run(Careless(), engine).stats.events == 5
    assert len(given) == 1


@pytest.mark.filterwarnings("ignore:.*draws from")
def test_where_python_refuses_to_divide_the_error_says_what_to_write():
    assert run(Careless(divisor=0.0), "compiled").stats.events == 5
    with pytest.raises(pdmp.SamplingError, match=r"in Careless\.jump \(np\.divide"):
        run(Careless(divisor=0.0), "python")


def importing(_):
    import random as module

    return module.random()


@pytest.mark.parametrize(
    ("function", "source"),
    [
        (lambda _: random.gauss(0, 1), "random.gauss"),
        (lambda _: standard_normal(), "standard_normal"),
        (lambda _: torch.randn(1), "torch.randn"),
        (lambda _: torch.empty(1).normal_(), "torch's global generator"),
        (lambda _: np.random.default_rng().random(), "np.random.default_rng()"),
        (lambda _: SHARED.random(), "SHARED"),
        (lambda _: [noise() for _ in range(2)], "np.random.rand"),
        (numba.njit(lambda _: np.random.rand()), "np.random.rand"),
        (np.random.normal, "function"),
        (importing, "module.random"),
    ],
)
def test_each_global_source_is_found(function, source):
    (text,) = stray_randomness(Caller(function), "go")
    assert text.startswith(f"Caller.function draws from {source}")


@pytest.mark.parametrize(
    "function",
    [
        lambda rng: rng.random() + rng.normal(),
        lambda rng: isinstance(rng, np.random.Generator),
        lambda rng: np.random.default_rng(rng.integers(9)).random(),
        lambda generator: torch.randn(1, generator=generator),
    ],
)
def test_draws_that_follow_the_seed_are_not_reported(function):
    assert stray_randomness(Caller(function), "go") == []


def test_a_set_up_method_may_draw_as_it_likes():
    @attrs.frozen
    class Checked(pdmp.Flip):
        def check(self, simulator):
            noise()

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert run(Checked(), "python").stats.events == 5
