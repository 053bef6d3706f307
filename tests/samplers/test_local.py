import itertools
import multiprocessing
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor

import attrs
import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.stats import norm
from torch.distributions import Exponential, Normal, Poisson, constraints

import pdmp
from pdmp import LocalZigZag, Stop, diagnostics
from pdmp.density.locality import locality_of
from pdmp.density.oracle import Oracle
from pdmp.density.preconditioner import Preconditioner
from pdmp.engine.local.zigzag import LocalProcess
from pdmp.engine.run import Run
from pdmp.storage.snapshot import capture, restore
from pdmp.testing import KnownTarget, assert_correct, assert_invariant
from tests.helpers import errors
from tests.inference.long_runs import assert_same, run

slow = pytest.mark.slow


def limit(statistics):
    """The largest of so many errors, in standard errors, that a right sampler passes 999 times in 1,000."""
    return norm.isf(0.0005 / statistics)


def lattice(side, coupling=1.0):
    """A Gaussian field on a torus: its potential, its mean and its covariance."""
    y = np.random.default_rng(1).normal(size=(side, side))

    def potential(x):
        field = x.reshape(side, side)
        roughness = (field - field.roll(1, 0)) ** 2 + (field - field.roll(1, 1)) ** 2
        return 0.5 * ((field - torch.tensor(y)) ** 2 + coupling * roughness).sum()

    ring = 2 * np.eye(side) - np.roll(np.eye(side), 1, 0) - np.roll(np.eye(side), -1, 0)
    laplacian = np.kron(ring, np.eye(side)) + np.kron(np.eye(side), ring)
    covariance = np.linalg.inv(np.eye(side**2) + coupling * laplacian)
    return potential, covariance @ y.ravel(), covariance


def test_means_and_sds_on_a_gaussian_lattice():
    potential, mean, covariance = lattice(12)
    result = pdmp.sample(potential, np.zeros(144), sampler=LocalZigZag(), stop=Stop(ess=2000), seed=1)
    assert (result.sampler, result.engine, result.stats.bound_violations) == ("LocalZigZag", "compiled", 0)
    assert result.stats.gradient_evaluations < result.stats.events / 4
    assert errors(result.draws["x"], mean, np.sqrt(np.diag(covariance))) < limit(288)
    _, mean, covariance = lattice(12, coupling=1.2)
    assert errors(result.draws["x"], mean, np.sqrt(np.diag(covariance))) > limit(288)


@slow
def test_means_and_sds_on_a_random_sparse_graph_with_unlike_scales():
    rng = np.random.default_rng(1)
    d = 150
    units = np.geomspace(0.01, 100.0, d)
    links = scipy.sparse.random_array((2 * d, d), density=2 / d, rng=rng, data_sampler=rng.standard_normal)
    precision = ((links.T @ links + scipy.sparse.eye_array(d)) / np.outer(units, units)).tocsr()
    mean = units * rng.normal(size=d)
    sd = np.sqrt(np.diag(np.linalg.inv(precision.toarray())))
    target = pdmp.Target(lambda x, mean: 0.5 * (x - mean) @ (precision @ (x - mean)), args=(mean,))
    result = pdmp.sample(target, np.zeros(d), sampler=LocalZigZag(), stop=Stop(ess=1000), chains=2, seed=1)
    assert errors(result.draws["x"], mean, sd) < limit(2 * d)
    assert errors(result.draws["x"], mean, precision.diagonal() ** -0.5) > limit(2 * d)
    assert np.abs(np.log(result.adaptation[0]["scale"] / sd)).max() < 1.5  # a speed for each coordinate


COUNTS = torch.tensor(np.random.default_rng(1).poisson(np.exp(1 + np.sin(np.arange(64) / 3))).reshape(8, 8))


def poisson_field(p, power=1.0):
    field = p["field"]
    steps = torch.stack([field - field.roll(1, 0), field - field.roll(1, 1)])
    prior = -0.5 * (steps**2).sum() / p["scale"] ** 2 - power * 63 * p["scale"].log()
    return -(prior + Exponential(1.0).log_prob(p["scale"]) + Poisson(field.exp()).log_prob(COUNTS).sum())


FIELD = pdmp.Target(poisson_field, support={"scale": constraints.positive})
FIELD_START = {"field": np.zeros((8, 8)), "scale": 1.0}


def distance(first, second):
    """The largest gap between two results in a mean or an sd, in the Monte Carlo errors of both."""
    gaps = []
    for name, (moment, error) in itertools.product(
        first.draws, [(np.mean, diagnostics.mcse_mean), (np.std, diagnostics.mcse_sd)]
    ):
        a, b = first.draws[name], second.draws[name]
        gaps.append(np.max(np.abs(moment(a, (0, 1)) - moment(b, (0, 1))) / np.hypot(error(a), error(b))))
    return max(gaps)


@pytest.mark.parametrize(("ess", "wrong_power"), [(1000, 0.93), pytest.param(10_000, 0.98, marks=slow)])
def test_a_poisson_field_with_an_unknown_scale_agrees_with_the_global_zig_zag(ess, wrong_power):
    def fit(sampler, power=1.0):
        target = attrs.evolve(FIELD, args=(power,))
        return pdmp.sample(target, FIELD_START, sampler=sampler, stop=Stop(ess=ess), chains=2, seed=1)

    local = fit(LocalZigZag())
    assert local.sampler == "LocalZigZag"
    assert local.stats.bound_violations <= local.stats.events / 100_000
    assert distance(local, fit(pdmp.ZigZag())) < limit(130)
    assert distance(local, fit(LocalZigZag(), wrong_power)) > limit(130)


def test_the_sticky_form_matches_enumeration():
    d = 10
    precision = 2.5 * np.eye(d) - np.eye(d, k=1) - np.eye(d, k=-1)
    pull = np.random.default_rng(1).normal(0.0, 1.5, d)
    kappa = np.append(np.geomspace(0.1, 2.0, d - 1), np.inf)

    def exact(kappa):
        weights, moments = [], []
        for included in itertools.product([False, True], repeat=d - 1):
            on = np.array([*included, True])
            covariance = np.linalg.inv(precision[np.ix_(on, on)])
            mean, square = np.zeros((2, d))
            mean[on] = covariance @ pull[on]
            square[on] = mean[on] ** 2 + np.diag(covariance)
            volume = np.sqrt(np.linalg.det(2 * np.pi * covariance))
            weights.append(volume * np.exp(0.5 * pull @ mean) / kappa[~on].prod())
            moments.append(np.concatenate([on[:-1], mean, square]))
        return np.average(moments, axis=0, weights=weights)

    target = pdmp.Target(lambda x, q, b: 0.5 * x @ q @ x - b @ x, args=(precision, pull))
    result = pdmp.sample(target, np.ones(d), sampler=LocalZigZag(kappa), stop=Stop(ess=10_000), seed=1)
    x = result.draws["x"]
    features = np.concatenate([x[..., :-1] != 0, x, x**2], axis=-1)
    observed = features.mean(axis=(0, 1))
    error = diagnostics.mcse_mean(features)
    assert result.sampler == "LocalZigZag"
    np.testing.assert_array_equal(result.inclusion_probabilities["x"], [*observed[: d - 1], 1.0])
    assert np.abs((observed - exact(kappa)) / error).max() < limit(3 * d)
    assert np.abs((observed - exact(1.15 * kappa)) / error).max() > limit(3 * d)


def test_a_coordinate_that_is_stuck_costs_nothing():
    def work(d):
        x0 = np.zeros(d)
        x0[:2] = 1.0
        sticky = LocalZigZag([np.inf] * 2 + [1e-12] * (d - 2)).build()
        path = sticky.run(lambda x: (x**2).sum() + (x.diff() ** 2).sum(), x0, Stop(events=500), seed=1)
        assert not path.at(path.times[-1])[0, 2:].any()
        return path.stats

    assert work(10).proposals < 1000
    many = work(5000)
    assert many.proposals < 1000
    assert many.gradient_evaluations < 20  # to look at every coordinate at each event would take 2,000


def funnel(d=12):
    """A scale that every other coordinate reads, and so a hub, whose rate is updated and not recomputed."""

    def potential(x):
        return 2.0 * x[0] ** 2 + (d - 1) * x[0] + 0.5 * (x[1:] ** 2).sum() * (-2 * x[0]).exp()

    def draw(rng, count):
        log_scale = rng.normal(0.0, 0.5, (count, 1))
        return np.hstack([log_scale, np.exp(log_scale) * rng.normal(size=(count, d - 1))])

    return KnownTarget("funnel", potential, draw)


def kinked(d=5):
    def draw(rng, count):
        return rng.laplace(size=(count, d)).cumsum(axis=1)

    return KnownTarget("Laplace walk", lambda x: x[0].abs() + x.diff().abs().sum(), draw)


@pytest.mark.parametrize("known", [funnel(), kinked()], ids=lambda known: known.name)
def test_hubs_and_kinks_keep_their_law(known):
    report = assert_invariant(LocalZigZag(), known, seed=1, runs=10_000)
    assert report.stats.bound_violations < report.stats.events / 5000
    colder = attrs.evolve(known, target=lambda x: 1.15 * known.target.potential(x))
    with pytest.raises(AssertionError, match="does not leave these targets invariant"):
        assert_invariant(LocalZigZag(), colder, seed=1, runs=10_000)


def test_a_loop_that_missed_the_neighbours_of_a_flip_would_break_its_bound(monkeypatch):
    def forgetful(oracle):
        locality = locality_of(oracle)
        d = oracle.model.dimension
        starts = (np.arange(2 * d + 1) + 1) // 2
        alone = {"starts": starts, "coordinates": np.arange(d, dtype=np.int32)}
        for array in alone.values():
            array.flags.writeable = False
        return attrs.evolve(locality, neighbours=attrs.evolve(locality.neighbours, **alone))

    def violations():
        path = LocalZigZag().build().run(lattice(5, 20.0)[0], np.zeros(25), Stop(events=20_000), seed=1)
        return path.stats.bound_violations

    assert violations() == 0
    monkeypatch.setattr("pdmp.engine.local.choice.locality_of", forgetful)
    with pytest.warns(pdmp.BoundWarning):
        assert violations() > 0


def started(target, x0, engine="auto"):
    oracle = Oracle.bind(target, x0, engine)
    simulator = LocalZigZag().build()
    rng = np.random.default_rng(1)
    start = simulator.start(oracle.model.start, rng)
    return Run(simulator, oracle, Preconditioner.identity(oracle.model.dimension), start, rng)


def test_a_hubs_updated_derivative_is_the_one_computed_afresh():
    one = started(FIELD, FIELD_START)
    process = one.process
    assert isinstance(process, LocalProcess)
    assert (np.diff(process.neighbours.starts)[1:-2:2] == 1).all()  # the scale is every site's one hub
    fresh = np.zeros(4)
    for events in range(50, 2000, 50):
        one.advance(Stop(events=events))
        row = process.windows.rows[64]
        process.particle.partial(64, 64, row[4], row[5], fresh)
        np.testing.assert_allclose(row[:4], fresh, rtol=1e-9, atol=1e-9)


@slow
@pytest.mark.parametrize("kappa", [None, 0.7])
def test_it_passes_assert_correct(kappa):
    assert assert_correct(LocalZigZag(kappa), seed=1).skipped == {}


@slow
def test_it_passes_assert_correct_on_sparse_targets():
    potential, mean, covariance = lattice(5)
    field = KnownTarget("lattice", potential, lambda rng, n: rng.multivariate_normal(mean, covariance, n))
    assert assert_correct(LocalZigZag(), [field, funnel(), kinked()], seed=1).skipped == {}


@pytest.mark.parametrize("kappa", [None, {"field": 0.5}])
def test_the_engines_make_the_same_path(kappa):
    simulator = LocalZigZag(kappa).build()
    compiled, python = (
        simulator.run(FIELD, FIELD_START | {"field": np.full((8, 8), 0.1)}, Stop(events=60), seed=1, engine=e)
        for e in ("compiled", "python")
    )
    assert (compiled.engine, python.engine) == ("compiled", "python")
    np.testing.assert_array_equal(compiled.kinds, python.kinds)
    np.testing.assert_allclose(compiled.positions, python.positions, atol=1e-9)


def test_a_path_resumes_exactly_from_a_file(tmp_path):
    simulator = LocalZigZag({"field": 0.5}).build()
    whole = simulator.run(FIELD, FIELD_START, Stop(events=3000), seed=1)
    simulator.run(FIELD, FIELD_START, Stop(events=1000), seed=1).save(tmp_path / "path")
    resumed = simulator.run(FIELD, FIELD_START, Stop(events=3000), resume=pdmp.load(tmp_path / "path"))
    np.testing.assert_array_equal(resumed.positions, whole.positions)
    assert resumed.stats == whole.stats


def test_a_checkpoint_extends_exactly_and_the_draws_lie_on_the_skeleton(tmp_path):
    options = {"sampler": LocalZigZag({"field": 0.5}), "keep_skeleton": True}
    expected = run(FIELD, FIELD_START, stop=Stop(events=6000), **options)
    run(FIELD, FIELD_START, stop=Stop(events=2500), checkpoint=tmp_path / "run", **options)
    assert_same(
        run(FIELD, FIELD_START, stop=Stop(events=6000), checkpoint=tmp_path / "run", **options), expected
    )

    alone = run(FIELD, FIELD_START, stop=Stop(time=50.0), chains=1, **options)
    draws = alone.draws["field"][0].reshape(-1, 64)
    path = alone.skeletons[0]
    start = path.at(0.0)[0, :64]
    speeds = np.abs(path.velocities[0, :64])
    spacing = np.median(np.abs(draws[0] - start)[speeds > 0] / speeds[speeds > 0])
    np.testing.assert_allclose(path.at(spacing * np.arange(1, len(draws) + 1))[:, :64], draws, atol=1e-7)


def test_a_saved_queue_that_points_outside_the_coordinates_is_refused():
    one = started(FIELD, FIELD_START)
    saved = capture(one.state)
    assert saved["process"]["particle"]["tape"] is None
    saved["process"]["queue"]["winners"][1] = 65
    with pytest.raises(pdmp.StorageError, match=r"Queue\.winners"):
        restore(one.state, saved)


@slow
def test_workers_give_the_draws_of_threads():
    options = {"sampler": LocalZigZag({"field": 0.5}), "stop": Stop(events=300_000)}
    target = pdmp.Target(lambda p: (p["field"] ** 2).sum() + (p["field"].diff() ** 2).sum())
    x0 = {"field": np.ones(50)}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_same(run(target, x0, executor=pool, **options), run(target, x0, **options))


def regression(x):
    return 0.5 * (x**2).sum() + 0.5 * x.sum() ** 2


@pytest.mark.parametrize(
    ("target", "kappa", "reason"),
    [
        (regression, None, r"test_local\.py:\d+, `return 0\.5 .* with 5 of the other 5\. Running ZigZag\(\)"),
        (regression, 0.5, r"Running StickyZigZag\(kappa\)"),
        pytest.param(lambda x: torch.where(x > -1, x**2, torch.inf).sum(), None, "walls or", marks=slow),
        pytest.param(pdmp.Target.from_gradient(lambda x: x), None, "gradient alone", marks=slow),
        (lambda x: (x**2 + (2 + x**2).digamma()).sum(), None, "`psi`"),
    ],
)
def test_a_model_without_sparsity_gets_a_warning_and_the_draws_of_the_global_sampler(target, kappa, reason):
    with pytest.warns(pdmp.FallbackWarning, match=reason), warnings.catch_warnings():
        warnings.simplefilter("always", pdmp.FallbackWarning)
        result = run(target, np.full(6, 0.3), sampler=LocalZigZag(kappa), chains=1)
    fallback = pdmp.ZigZag() if kappa is None else pdmp.StickyZigZag(kappa)
    assert result.sampler == fallback.name()
    np.testing.assert_array_equal(
        result.draws["x"], run(target, np.full(6, 0.3), sampler=fallback, chains=1).draws["x"]
    )


def test_walls_and_black_boxes_never_get_the_local_loop():
    for target in (
        pdmp.Target(lambda x: torch.where(x > -1, x**2, torch.inf).sum()),
        pdmp.Target.from_gradient(lambda x: x),
    ):
        assert not isinstance(started(target, np.ones(6), "python").process, LocalProcess)


def test_its_simulator_falls_back_too():
    with pytest.warns(pdmp.FallbackWarning, match="no sparsity"):
        path = LocalZigZag().build().run(regression, np.ones(6), Stop(events=100), seed=1)
    expected = pdmp.ZigZag().build().run(regression, np.ones(6), Stop(events=100), seed=1)
    np.testing.assert_array_equal(path.times, expected.times)
    for sampler in (LocalZigZag().build(), pdmp.Preconditioned(LocalZigZag().build())):
        with pytest.warns(pdmp.FallbackWarning, match="no sparsity"):
            run(regression, np.ones(6), sampler=sampler, chains=1)


def test_bad_input_is_refused():
    with pytest.raises(pdmp.InputError, match="kappa must be positive"):
        LocalZigZag(-1.0)
    with pytest.raises(pdmp.InputError, match="has a support"):
        pdmp.sample(FIELD, FIELD_START, sampler=LocalZigZag({"scale": 1.0}))
    with pytest.raises(pdmp.InputError, match="window open for every clock"):
        LocalZigZag().build().run(FIELD, FIELD_START, Stop(events=10), trace=3)
    with pytest.raises(pdmp.CompositionError, match="only with its own flow, rate and kernel"):
        attrs.evolve(LocalZigZag().build(), dynamics=pdmp.SpeedUpDynamics())


def test_an_improper_coordinate_is_named():
    with pytest.raises(pdmp.EscapeError, match=r"x\[7\]"):
        run(
            lambda x: (x[:7] ** 2).sum() + torch.nn.functional.softplus(x[7]),
            np.ones(8),
            sampler=LocalZigZag(),
        )


def test_a_region_where_the_potential_is_nan_is_an_error():
    def potential(x):
        return -Normal(0.0, 3.0).log_prob(x).sum() + (x + 8.0).sqrt().sum()

    with pytest.raises(pdmp.TargetError, match="not finite"):
        run(potential, np.ones(8), sampler=LocalZigZag(), stop=Stop(events=50_000))


@slow
def test_100_000_dimensions_take_memory_in_proportion():
    d = 100_000
    pull = np.where(np.arange(d) % 100 == 0, 4.0, 0.0)
    target = pdmp.Target(lambda x, pull: 0.5 * (x**2).sum() - pull @ x, args=(pull,))
    tracemalloc.start()
    try:
        options = {"stop": Stop(events=30 * d), "chains": 1, "keep_skeleton": True}
        result = run(target, np.ones(d), sampler=LocalZigZag(0.1), **options)
        path = result.skeletons[0]
        mean, variance = path.mean(), path.var()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 20_000 * d  # one d by d matrix would take 800,000 d
    odds = 0.1 * np.sqrt(2 * np.pi)
    inclusion = odds / (1 + odds)
    for values, expected in [
        (result.inclusion_probabilities["x"][pull == 0], inclusion),
        ((variance + mean**2)[pull == 0], inclusion),
        (mean[pull > 0], 4.0 / (1 + np.exp(-8.0) / odds)),
    ]:
        assert abs(values.mean() - expected) < limit(3) * values.std() / np.sqrt(len(values))
