"""Enclosures hold the true values, which mpmath works out to 60 digits."""

import functools
import math
import operator

import attrs
import mpmath as mp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from pdmp.compiler.graph import build
from pdmp.compiler.graph.ir import Graph, constant, make
from pdmp.compiler.graph.matrix_operators import product
from pdmp.compiler.graph.operators import OPERATORS
from pdmp.compiler.graph.passes.enclosure.rewrite import enclose
from pdmp.compiler.graph.program import assemble, split_outputs
from pdmp.compiler.graph.taylor import smooth
from pdmp.compiler.graph.taylor import taylor_model as model
from pdmp.compiler.graph.taylor.taylor_model import FRESH_CREDIT, TaylorModel

DIGITS = 60
# Five numbers take the vector code, and the first is enclosed once more by itself, in scalar code.
WIDTH = 5
# The ends, the middle, and where a parabola or an economised power errs the most.
TIMES = (-1.0, -0.87, -0.577, -0.5, 0.0, 0.31, 0.5, 0.577, 0.87, 1.0)


class Undefined(Exception):
    """The function has no real value there."""


class OutOfReach(Exception):
    """mpmath would take too long."""


def within(limit, function):
    def limited(*args):
        if any(abs(x) > limit for x in args):
            raise OutOfReach
        return function(*args)

    return limited


def exp(x):
    return within(1e18, mp.exp)(x)


def trunc(x):
    return mp.floor(x) if x >= 0 else mp.ceil(x)


def positive(function):
    def restricted(x):
        if x <= 0:
            raise Undefined
        return function(x)

    return restricted


def ndtri(p):
    if not 0 < p < 1:
        raise Undefined
    if min(p, 1 - p) < 1e-30:
        raise OutOfReach
    return mp.sqrt(2) * mp.erfinv(2 * p - 1)


def erfinv(x):
    return mp.erfinv(x) if abs(x) < 1e-20 else ndtri((x + 1) / 2) / mp.sqrt(2)


def log_ndtr(x):
    return mp.log1p(-mp.ncdf(-x)) if x > 0 else mp.log(mp.ncdf(x))


def single(x):
    with mp.workprec(24):
        return +x


def truth(compare):
    return lambda *args: mp.mpf(bool(compare(*args)))


UNARY = {
    "copy": lambda x: x,
    "to_f": lambda x: x,
    "to_i": within(1e15, trunc),
    "to_b": truth(lambda x: x != 0),
    "single": single,
    "neg": operator.neg,
    "abs": abs,
    "signbit": truth(lambda x: x < 0),
    "sqrt": mp.sqrt,
    "floor": mp.floor,
    "ceil": mp.ceil,
    "trunc": trunc,
    "round": mp.nint,
    "exp": exp,
    "expm1": within(1e18, mp.expm1),
    "tanh": within(1e18, mp.tanh),
    "log1p": mp.log1p,
    "log1p_unit": mp.log1p,
    "log_abs": lambda x: mp.log(abs(x)),
    "sigmoid": lambda x: 1 / (1 + exp(-x)),
    **{name: within(1e18, getattr(mp, name)) for name in ("sin", "cos", "tan", "sinh", "cosh")},
    **{name: getattr(mp, name) for name in ("asin", "acos", "atan", "asinh", "acosh", "atanh")},
    "erf": within(1e8, mp.erf),
    "erfc": within(1e8, mp.erfc),
    "erfinv": erfinv,
    "erfcx": within(1e8, lambda x: mp.erfc(x) * mp.exp(x * x)),
    "ndtri": ndtri,
    "log_ndtr": within(1e8, log_ndtr),
    "lgamma": positive(mp.loggamma),
    "psi": positive(mp.digamma),
    "i0": within(1e8, lambda x: mp.besseli(0, x)),
    "i1": within(1e8, lambda x: mp.besseli(1, x)),
    "i0e": within(1e8, lambda x: mp.besseli(0, x) * mp.exp(-abs(x))),
    "i1e": within(1e8, lambda x: mp.besseli(1, x) * mp.exp(-abs(x))),
}
BINARY = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "max": max,
    "min": min,
    "lt": truth(operator.lt),
    "le": truth(operator.le),
    "eq": truth(operator.eq),
    "ne": truth(operator.ne),
    "copysign": lambda x, y: -abs(x) if y < 0 else abs(x),
    "logaddexp": lambda x, y: max(x, y) + mp.log1p(exp(-abs(x - y))),
    "hypot": mp.hypot,
    "fmod": lambda x, y: x - y * within(1e30, trunc)(x / y),
    "atan2": mp.atan2,
}
SHAPE = 2.5  # of the incomplete gamma functions


def gamma_below(x):
    return mp.gammainc(SHAPE, 0, x, regularized=True)


def gamma_above(x):
    # mpmath is slow at the upper function of a tiny x.
    return 1 - gamma_below(x) if x < 1 else mp.gammainc(SHAPE, x, mp.inf, regularized=True)


def logical(op):
    return lambda x, y: build.apply(op, x > 0.0, y > 0.0), truth(
        lambda x, y: getattr(operator, f"__{op}__")(x > 0, y > 0)
    )


def quotient(x, y):
    return trunc(within(1e15, trunc)(x) / within(1e15, trunc)(y))


def applying(op):
    return functools.partial(build.apply, op)


# For each operator, a function of two arrays of the graph, and the same of two numbers.
CASES = {
    **{op: (lambda x, y, op=op: build.apply(op, x), lambda x, y, f=f: f(x)) for op, f in UNARY.items()},
    **{op: (applying(op), f) for op, f in BINARY.items()},
    **{op: logical(op) for op in ("and", "or", "xor")},
    "where": (lambda x, y: build.where(x > y, x, y * y), lambda x, y: x if x > y else y * y),
    "quotient": (lambda x, y: build.apply("quotient", build.cast(x, "i"), build.cast(y, "i")), quotient),
    "gammainc": (
        lambda x, y: build.apply("gammainc", SHAPE, x),
        lambda x, y: within(1e4, positive(gamma_below))(x),
    ),
    "gammaincc": (
        lambda x, y: build.apply("gammaincc", SHAPE, x),
        lambda x, y: within(1e4, positive(gamma_above))(x),
    ),
    "anchor": (lambda x, y: (x - build.apply("anchor", y)) + build.apply("anchor", y), lambda x, y: x),
    "square": (lambda x, y: x * x, lambda x, y: x * x),
    "softplus": (lambda x, y: build.apply("logaddexp", x, 0.0), lambda x, y: BINARY["logaddexp"](x, 0)),
    "logistic": (lambda x, y: y / (1.0 + build.apply("exp", x)), lambda x, y: y / (1 + exp(x))),
    "positive reciprocal": (lambda x, y: 1.0 / (1.0 + x * x), lambda x, y: 1 / (1 + x * x)),
}


def compiled(function):
    """The enclosure of `function(x, y)`, from rows of coefficients to those of the result, and its range."""
    graph = Graph(build.apply, is_for_enclosure=True)
    with graph.current():
        both = make("input", "f", (2 * WIDTH,))
        result = build.cast(function(both.slice(0, 0, WIDTH), both.slice(0, WIDTH, None)), "f")
        graph.may_reorder = False
        rows = build.reshape(make("input", "f", (8 * WIDTH,)), (4, 2 * WIDTH))
        *coefficients, remainder = (rows.select(0, k) for k in range(4))
        found = enclose(result, TaylorModel(tuple(coefficients), remainder, 0).with_credit(FRESH_CREDIT))
        parts = [*map(found.coefficient, range(3)), found.remainder, found.range.low, found.range.high]
        joined = build.concatenate([part.expand(result.shape) for part in parts], 0)
        native = assemble(split_outputs(joined), rows.size, joined.size).instance()

    def run(curves):
        out = np.empty(joined.size)
        native(np.ascontiguousarray(curves, np.float64).ravel(), out)
        return out.reshape(6, -1)

    return run


def in_both_codes(function):
    return lambda x, y: build.concatenate(
        [build.cast(function(x, y), "f"), build.cast(function(x.slice(0, 0, 1), y.slice(0, 0, 1)), "f")], 0
    )


def true_value(function, *args):
    """None where there is nothing to check, and NaN where the function is undefined."""
    try:
        value = function(*args)
    except OutOfReach:
        return None
    except (Undefined, ZeroDivisionError):
        return None
    return mp.nan if isinstance(value, mp.mpc) else value


def assert_holds(column, s, value):
    """Return whether the enclosure had a finite claim to check."""
    *coefficients, remainder, low, high = map(mp.mpf, column)
    if value is None:
        return False
    if mp.isnan(value):
        assert math.isnan(column[4] + column[5]), f"NaN is not in {column}"
        assert not np.isfinite(column[:4]).all(), f"NaN is not in {column}"
        return False
    assert not value < low and not value > high, f"{value} at {s} is outside {column}"
    if not np.isfinite(column[:4]).all():
        return False
    assert abs(value - mp.polyval(coefficients[::-1], s)) <= remainder, f"{value} at {s} is outside {column}"
    return True


def points_at(curves, s, side):
    """The numbers of each curve at s, at one side of its remainder."""
    s = mp.mpf(s)
    return np.array([a + s * b + s * s * c + side * mp.mpf(r) for a, b, c, r in curves.T.tolist()], object)


def sized(*exponents):
    return st.builds(lambda m, e: m * 10.0**e, st.floats(-1, 1), st.one_of(*exponents))


@st.composite
def curve(draw):
    """Three coefficients and a remainder: moderate, wide, tiny or overflowing."""
    centre = draw(
        st.one_of(st.floats(-4, 4), st.floats(0, 1), sized(st.integers(-3, 3), st.integers(-320, 308)))
    )
    relative = sized(st.integers(-17, 1)).map(lambda share: share * min(abs(centre), 1e307))
    slope = draw(st.one_of(st.floats(-1, 1), st.floats(-0.1, 0.1), relative, sized(st.integers(-320, 308))))
    share = st.one_of(st.just(0.0), st.floats(-1, 1), sized(st.integers(-6, 0)))
    return [centre, slope, slope * draw(share), abs(slope * draw(share))]


def seeded(examples):
    # A planted fault need only be found, so nothing is shrunk.
    return settings(max_examples=examples, phases=[Phase.generate])


def narrowing(x, y):
    """Columns with each curve, and with ever narrower ones about its centre."""
    shares = np.array([[1.0] * WIDTH, *[[1.0, 0.3, 0.03, 1e-4, 1e-13]] * 3])
    return np.hstack([np.array(x)[:, None] * shares, np.array(y)[:, None] * shares])


CURVES = st.builds(narrowing, curve(), curve())


def check_operator(name, examples, times=TIMES):
    in_graph, exactly = CASES[name]
    run = compiled(in_both_codes(in_graph))
    claims = []

    @seeded(examples)
    @given(CURVES, st.sampled_from([-1, 1]))
    def holds(curves, side):
        if name == "log1p_unit":  # its domain
            curves = np.clip(curves, -0.15, 0.15) + np.array([[0.5], [0], [0], [0]])
            curves[3] *= 0.5
        if name == "acosh":  # so that more of the curves are in its domain
            curves[0] = 1.0 + np.abs(curves[0])
        out = run(curves)
        for k, s in enumerate(times):
            numbers = points_at(curves, s, side * (-1) ** k)
            for column in range(WIDTH):
                value = true_value(exactly, numbers[column], numbers[WIDTH + column])
                claims.append(assert_holds(out[:, column], s, value))
                if column == 0:
                    assert_holds(out[:, WIDTH], s, value)

    with mp.workdps(DIGITS):
        holds()
    return claims


def test_every_operator_with_a_rule_is_a_case():
    assert {op for op, entry in OPERATORS.items() if entry.enclose} <= CASES.keys()


@pytest.mark.parametrize("name", CASES)
def test_an_operator_holds_its_true_values(name):
    assert any(check_operator(name, 15, TIMES[::2]))


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_an_operator_holds_its_true_values_on_many_ranges(name):
    assert sum(check_operator(name, 400)) > 100


@pytest.mark.parametrize("name", ["exp", "log_abs", "sin", "sqrt", "sigmoid", "div", "lgamma", "erf"])
def test_a_smooth_rule_with_its_remainder_halved_is_caught(name, monkeypatch):
    monkeypatch.setattr(smooth, "_INTERPOLATION_ERROR", 0.5 * smooth._INTERPOLATION_ERROR)
    with pytest.raises(AssertionError, match="is outside"):
        check_operator(name, 200)


@pytest.mark.parametrize("name", ["add", "mul", "max", "abs", "where", "floor", "tanh", "atan2"])
def test_any_rule_with_its_remainder_halved_is_caught(name, monkeypatch):
    rule = OPERATORS[name].enclose

    def halved(*operands):
        found = rule(*operands)
        return attrs.evolve(found, remainder=0.5 * found.remainder)

    monkeypatch.setitem(OPERATORS, name, attrs.evolve(OPERATORS[name], enclose=halved))
    with pytest.raises(AssertionError, match="is outside"):
        check_operator(name, 200)


def test_a_rule_that_ignores_rounding_is_caught(monkeypatch):
    monkeypatch.setattr(model, "_SAFE_ROUNDOFF", 0.0)
    with pytest.raises(AssertionError, match="is outside"):
        check_operator("add", 200)


# Random graphs

MATRIX = np.random.default_rng(0).normal(size=(WIDTH, WIDTH))
ORDER = [3, 0, 0, 4, 1]


def everywhere(value):
    return np.array([value] * WIDTH, object)


def scattered(x):
    return np.array([sum((x[i] for i in range(WIDTH) if ORDER[i] == j), mp.mpf(0)) for j in range(WIDTH)])


def reduction(op):
    def exactly(x, y):
        return everywhere(functools.reduce(BINARY[op], x))

    return lambda x, y: build.reduce(op, x, [0]).expand((WIDTH,)), exactly


def running(op):
    return lambda x, y: build.scan(op, x, 0), lambda x, y: np.frompyfunc(BINARY[op], 2, 1).accumulate(x)


def elementwise(in_graph, exactly):
    def checked(x, y):
        value = exactly(x, y)
        if isinstance(value, mp.mpc) or not mp.isfinite(value):
            raise Undefined
        return mp.mpf(value)

    return lambda x, y: build.cast(in_graph(x, y), "f"), np.frompyfunc(checked, 2, 1)


_IN_GRAPHS = (
    "add sub mul mul div max min abs exp log_abs sqrt tanh sigmoid logaddexp sin where square lgamma floor"
)
STEPS = [
    *(elementwise(*CASES[name]) for name in _IN_GRAPHS.split()),
    *map(reduction, ("add", "mul", "max", "min")),
    *map(running, ("add", "mul", "max", "logaddexp")),
    (lambda x, y: x * 0.3 + 1.7, lambda x, y: x * 0.3 + 1.7),
    (lambda x, y: x.slice(0, None, None, -1), lambda x, y: x[::-1]),
    (lambda x, y: build.take(build.copy(x), constant(ORDER)), lambda x, y: x[ORDER]),
    (lambda x, y: build.scatter(y, constant(ORDER), x, True), lambda x, y: y + scattered(x)),
    (
        lambda x, y: build.concatenate([x.slice(0, 0, 2), y.slice(0, 2, None)], 0),
        lambda x, y: np.r_[x[:2], y[2:]],
    ),
    (
        lambda x, y: product(constant(MATRIX), x.unsqueeze(1)).select(1, 0),
        lambda x, y: MATRIX.astype(object) @ x,
    ),
]
GRAPHS = st.lists(
    st.tuples(st.sampled_from(STEPS), st.integers(1, 3), st.integers(1, 3)), min_size=2, max_size=7
)


def evaluate(steps, which, x, y):
    values = [x, y, x]
    for functions, first, second in steps:
        values.append(functions[which](values[-first], values[-second]))
    return values[-1]


@pytest.mark.parametrize("examples", [20, pytest.param(500, marks=pytest.mark.slow)])
def test_a_random_graph_holds_its_true_values(examples):
    claims = []
    gentle = np.random.default_rng(0).uniform(0.2, 1.5, (4, 2 * WIDTH)) * [[1], [0.1], [0.01], [1e-4]]

    @seeded(examples)
    @given(GRAPHS, CURVES, st.sampled_from([-1, 1]))
    def holds(steps, wild, side):
        run = compiled(functools.partial(evaluate, steps, 0))
        for curves in (wild, gentle, gentle * [[1], [0], [0], [0]]):
            out = run(curves)
            for s in TIMES[::3]:
                numbers = points_at(curves, s, side)
                values = true_value(functools.partial(evaluate, steps, 1), numbers[:WIDTH], numbers[WIDTH:])
                for column, value in zip(out.T, () if values is None else values):
                    claims.append(assert_holds(column, s, value))

    with mp.workdps(700):  # so that sums across the whole range of doubles are exact
        holds()
    assert np.mean(claims) > 0.5
