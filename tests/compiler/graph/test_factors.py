import pickle
import re

import attrs
import numpy as np
import pyro
import pyro.distributions as pyro_dist
import pytest
import scipy.sparse
import torch
import torch.nn.functional as F
from torch.distributions import Bernoulli, Beta, Gamma, NegativeBinomial, Normal, StudentT, constraints

import pdmp
from pdmp.compiler.graph.passes.factors import HEADER, LINE, NODES, derivatives
from pdmp.compiler.graph.passes.factors.formulas import apply, leaf
from pdmp.compiler.graph.passes.factors.partials import _evaluate
from pdmp.compiler.graph.passes.slopes import SLOPES
from pdmp.density.locality import locality_of, objection_to_locality
from pdmp.density.oracle import Oracle

D = 36
RNG = np.random.default_rng(1)
Y = torch.tensor(RNG.poisson(2.0, D).astype(float))
FIRST, SECOND = torch.tensor(RNG.integers(D, size=(2, 50)))  # with repeats, and pairs of one coordinate
SECOND[0] = FIRST[0]
NEAR = torch.tensor(RNG.integers(D, size=(20, 5)))
SPARSE = scipy.sparse.random_array((30, D), density=0.07, rng=RNG).tocsr()
PRECISION = (SPARSE.T @ SPARSE + scipy.sparse.eye_array(D)).tocsr()
FULL = torch.tensor(PRECISION.toarray())
MASK = torch.tensor(RNG.random(D) < 0.7)
GAPS = torch.where(MASK, Y, torch.nan)
DESIGN = torch.tensor(RNG.normal(size=(50, 2)))


def ridge(x):
    return 0.5 * (x**2).sum()


def lattice(x):
    g = x.reshape(6, 6)
    return (x.exp() - Y * x).sum() + ((g - g.roll(1, 0)) ** 2 + (g - g.roll(-1, 1)) ** 2).sum()


def loop(x):
    total = x[0] ** 2
    for t in range(1, D):
        total = total + (x[t] - 0.5 * x[t - 1].tanh()) ** 2 - 0.1 * Y[t] * x[t]
    return total


def written(x):
    h = torch.zeros(D)
    h[1:] = x[:-1].sin()
    h[FIRST[:3]] = x[:3] ** 2
    h[::2] += x[::2]
    return ridge(x) + ((h - x.flip(0)) ** 2).sum()


def padded(x):
    g = F.pad(x.reshape(6, 6), (1, 1, 1, 1))
    return (g.diff(dim=0) ** 2).sum() + (g.diff(dim=1) ** 2).mean()


def multilevel(p):
    effects = p["scale"] * p["z"]
    logits = DESIGN @ p["beta"] + effects[FIRST]
    prior = Normal(0.0, 1.0).log_prob(p["z"]).sum() + StudentT(3.0, 0.0, 2.0).log_prob(p["beta"]).sum()
    prior = prior + Gamma(2.0, 1.0).log_prob(p["scale"])
    return -(prior + Bernoulli(logits=logits).log_prob((SECOND % 2).double()).sum())


def supported(p):
    counts = NegativeBinomial(p["size"], probs=p["share"]).log_prob(Y).sum()
    smooth = Normal(p["share"][:-1], 0.3).log_prob(p["share"][1:]).sum()
    return -(counts + smooth + Beta(2.0, 3.0).log_prob(p["share"]).sum() - p["size"])


def in_pyro():
    scale = pyro.sample("scale", pyro_dist.HalfNormal(1.0))
    with pyro.plate("sites", D):
        x = pyro.sample("x", pyro_dist.Normal(0.0, scale))
        pyro.sample("y", pyro_dist.Poisson(x.exp()), obs=Y)


def of_vector(potential):
    return lambda: (pdmp.Target(potential), np.zeros(D))


MODELS = {
    "rolls": of_vector(lattice),
    "a Python loop": of_vector(loop),
    "writes in place": of_vector(written),
    "padding": of_vector(padded),
    "index arrays": of_vector(lambda x: ridge(x) + (x[FIRST] * x[SECOND]).cos().sum()),
    "short sums": of_vector(lambda x: ridge(x) + x[NEAR[:8]].logsumexp(1).sum()),
    "distances": of_vector(lambda x: ridge(x) + (x.reshape(6, 6)[:, :5].norm(dim=1) - 1).square().sum()),
    "a sparse product": of_vector(lambda x: ridge(x) + F.softplus(SPARSE @ x.exp()).sum()),
    "a sparse form": of_vector(lambda x: 0.5 * x @ (PRECISION @ x)),
    "a sparse form in full": of_vector(lambda x: 0.5 * (x - Y) @ FULL @ (x - Y)),
    "a product of matrices": of_vector(
        lambda x: ridge(x) + (torch.eye(12).roll(1, 0) @ x.reshape(12, 3) - x.reshape(12, 3)).cosh().sum()
    ),
    "a convolution": of_vector(lambda x: ridge(x) + F.conv1d(x[None, None], Y[None, None, :5]).tanh().sum()),
    "kinks": of_vector(lambda x: x.abs().sum() + x.diff().abs().sum() + x.clamp(min=0.2).sum()),
    "missing data": of_vector(lambda x: ridge(x) + ((x[MASK] - GAPS[MASK]) ** 2).sum()),
    "a scale": of_vector(lambda x: (x[1:].diff() ** 2).sum() / x[0].exp() + 17 * x[0] + ridge(x)),
    "float32": of_vector(lambda x: ridge(x) + x.float().diff().square().sum()),
    "multilevel": lambda: (
        pdmp.Target(multilevel, support={"scale": constraints.positive}),
        {"z": np.zeros(D), "beta": np.zeros(2), "scale": 1.0},
    ),
    "supports": lambda: (
        pdmp.Target(supported, support={"share": constraints.unit_interval, "size": constraints.positive}),
        {"share": np.full(D, 0.5), "size": 2.0},
    ),
    "angles": lambda: (pdmp.Target(lambda x: -x.diff().cos().sum(), support=pdmp.circular), np.zeros(D)),
    "rows": lambda: (
        pdmp.DataTarget(lambda x, i, y: (x[i] - y) ** 2, (FIRST, DESIGN[:, 0]), prior=ridge),
        np.zeros(D),
    ),
    "Pyro": lambda: (pdmp.Target.from_pyro(in_pyro), None),
}


def hessian_pattern(model, point):
    here = model.at(point)[:-1]
    return np.array([model.at(point + 0.1 * step)[:-1] != here for step in np.eye(len(point))])


@pytest.mark.parametrize("name", MODELS)
def test_partial_derivatives_are_autograds_along_a_window_and_miss_no_dependence(name):
    oracle = Oracle.bind(*MODELS[name]())
    assert objection_to_locality(oracle) == ""
    model = oracle.model
    d = model.dimension
    partials = pickle.loads(pickle.dumps(locality_of(oracle).partials))
    z, v, since, scale = lines = np.random.default_rng(2).uniform(-1.0, 1.0, (LINE, d))
    times = np.linspace(0.3, 0.8, NODES)
    expected = np.array([model.at(scale * (z + v * (t - since)))[:-1] for t in times]).T
    tolerance = 1e-5 if name == "float32" else 1e-10
    for compiled in (True, False):
        function = partials.function(compiled)
        found = np.zeros((d, NODES))
        for i in range(d):
            function(np.concatenate([[i, i, 0.3, 0.5], lines.T.ravel()]), found[i])
        np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)

    pattern = partials.structure.pattern.toarray()
    interacts = hessian_pattern(model, z)
    assert pattern[interacts].all()
    if name != "kinks":  # whose second derivatives are zero almost everywhere
        assert pattern.sum() <= 1.1 * (interacts | np.eye(d, dtype=bool)).sum()


@pytest.mark.parametrize("op", SLOPES)
def test_each_rule_is_the_slope_of_its_operator(op):
    slopes = SLOPES[op]
    point = np.array([1.3 if op == "acosh" else 0.7, 0.4])
    step = 1e-3 if op == "single" else 1e-6

    def value(formula, x, variable=0):
        argument = np.zeros(HEADER + 2 * LINE)
        argument[1] = variable
        argument[HEADER::LINE] = x
        argument[HEADER + LINE - 1 :: LINE] = 1.0
        return _evaluate(formula, np.zeros(1, int), argument)[0, 0]

    args = [leaf("coordinate", "f", i) if s else leaf("data", "f", point[i]) for i, s in enumerate(slopes)]
    formula = apply(op, *args)
    for i in range(len(slopes)):
        nudge = step * np.eye(2)[i]
        expected = (value(formula, point + nudge) - value(formula, point - nudge)) / (2 * step)
        assert value(derivatives.derivative(formula), point, i) == pytest.approx(expected, rel=100 * step)


def sums_to_zero(x):
    smooth = (x.diff() ** 2).sum()
    total = x.sum()  # the culprit
    return smooth + total**2


def centred(x):
    smooth = (x.diff() ** 2).sum() + ridge(x)
    middle = x.mean()  # the culprit
    return smooth + (x - middle).cosh().sum()


def all_pairs(x):
    smooth = ridge(x)
    pairs = (x[:, None] - x).cos().sum()  # the culprit
    return smooth + 0.001 * pairs


def regression(x):
    fitted = torch.linspace(0.1, 1.0, 8 * len(x)).reshape(8, -1) @ x  # the culprit
    return ridge(x) + ridge(fitted)


def walk(x):
    level = x.cumsum(0)  # the culprit
    return ridge(x) + ridge(level)


def highest(x):
    top = x.logsumexp(0)  # the culprit
    return ridge(x) + top


def determinant(x):
    size = torch.logdet(torch.eye(5) + x[:25].reshape(5, 5) @ x[:25].reshape(5, 5).T)  # the culprit
    return ridge(x) + size


@pytest.mark.parametrize("d", [40, 1001])
@pytest.mark.parametrize(
    "potential", [sums_to_zero, centred, all_pairs, regression, walk, highest, determinant]
)
def test_the_line_that_couples_everything_is_named(potential, d):
    objection = objection_to_locality(Oracle(pdmp.Target(potential).bind(np.zeros(d))))
    assert re.match(rf"The line at {re.escape(__file__)}:\d+, `.* # the culprit`,", objection)


class Halved(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    def backward(ctx, grad):
        return 0.5 * grad


def test_factors_that_autograd_contradicts_are_not_used():
    model = pdmp.Target(ridge).bind(np.zeros(D))
    model = attrs.evolve(model, function=lambda x: ridge(x) + Halved.apply(x[-1]) ** 2)
    assert "differ from those of autograd" in objection_to_locality(Oracle(model))


def test_a_factor_that_is_not_finite_has_no_finite_derivative():
    model = pdmp.Target(ridge).bind(np.full(D, 9.0))
    model = attrs.evolve(model, function=lambda x: ridge(x) - x.log().sum())
    out = np.zeros(NODES)
    argument = np.concatenate([[0, 0, 0.0, 3.0], np.tile([1.5, -1.0, 0.0, 1.0], D)])
    locality_of(Oracle(model)).partials.function(compiled=True)(argument, out)
    assert np.isfinite(out).tolist() == [True, True, False, False]
