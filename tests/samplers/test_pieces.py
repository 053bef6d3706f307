"""A user's rate and kernel on factors and on blocks."""

import attrs
import numpy as np
import pytest
import torch

import pdmp
from examples.research.generalised_bouncy import RandomBounce
from examples.research.local_bouncy import LocalBouncy, chain
from pdmp import BlockBound, FactorBound, Stop
from pdmp.density.locality import locality_of
from pdmp.density.oracle import Oracle
from pdmp.density.preconditioner import Preconditioner
from pdmp.engine.local.bound import START
from pdmp.engine.local.by_piece import PieceProcess
from pdmp.engine.run import Run
from pdmp.testing import assert_correct, assert_dominates, assert_invariant, known_targets
from tests.helpers import errors
from tests.inference.long_runs import assert_same, run
from tests.samplers.test_local import funnel, kinked, lattice, limit

slow = pytest.mark.slow


def local(rate, kernel, bound=None, dynamics=None):
    return pdmp.PDMPSimulator(dynamics or pdmp.LinearDynamics(), rate, bound or FactorBound(), kernel)


def pieces_of(bound, potential, d):
    oracle = Oracle.bind(pdmp.Target(potential), np.ones(d), "python")
    _, pieces = bound.split(oracle, locality_of(oracle).partials)
    members = np.split(pieces.coordinates, pieces.starts[1:-1])
    readers = np.split(pieces.readers, pieces.reader_starts[1:-1])
    return [each.tolist() for each in members], [each.tolist() for each in readers]


def test_terms_that_read_the_same_coordinates_are_one_factor():
    def potential(x):
        return (x**2).sum() + x.flip(0).exp().sum() + (x[0] - x[2]) ** 2 + (x[2] * x[0]).cos()

    members, readers = pieces_of(FactorBound(), potential, 3)
    assert sorted(members) == [[0], [0, 2], [1], [2]]
    assert [sorted(members[p] for p in own) for own in readers] == [[[0], [0, 2]], [[1]], [[0, 2], [2]]]


def test_a_block_reads_the_neighbours_of_its_coordinates():
    assert pieces_of(BlockBound(2), chain, 5) == (
        [[0, 1], [2, 3], [4]],
        [[0], [0, 1], [0, 1], [1, 2], [1, 2]],
    )
    assert pieces_of(BlockBound([7, 3, 3, 7]), chain, 4)[0] == [[1, 2], [0, 3]]


def test_means_and_sds_on_a_gaussian_lattice():
    potential, mean, covariance = lattice(8)
    result = pdmp.sample(potential, np.zeros(64), sampler=LocalBouncy(), stop=Stop(ess=2000), seed=1)
    assert (result.engine, result.stats.bound_violations) == ("compiled", 0)
    assert result.stats.gradient_evaluations < result.stats.events
    assert errors(result.draws["x"], mean, np.sqrt(np.diag(covariance))) < limit(128)
    _, mean, covariance = lattice(8, coupling=1.3)
    assert errors(result.draws["x"], mean, np.sqrt(np.diag(covariance))) > limit(128)


@pytest.mark.parametrize("bound", [FactorBound(), pytest.param(BlockBound(3), marks=slow)], ids=repr)
def test_the_work_of_an_event_does_not_grow_with_the_dimension(bound):
    def partials_for_an_event(d):
        x0 = np.random.default_rng(1).normal(0.0, 0.6, d)
        path = LocalBouncy(bound=bound).build().run(chain, x0, Stop(events=40 * d), seed=1)
        return path.stats.gradient_evaluations * d / path.stats.events

    assert partials_for_an_event(3000) == pytest.approx(partials_for_an_event(300), rel=0.1)


def test_the_engines_make_the_same_path():
    simulator = LocalBouncy().build()
    compiled, python = (
        simulator.run(chain, np.ones(5), Stop(events=60), seed=1, engine=e) for e in ("compiled", "python")
    )
    np.testing.assert_array_equal(compiled.kinds, python.kinds)
    np.testing.assert_allclose(compiled.positions, python.positions, atol=1e-9)


@pytest.mark.parametrize("bound", [FactorBound(), pytest.param(BlockBound([0, 1, 0, 1, 2, 2]), marks=slow)])
def test_a_checkpoint_extends_exactly(bound, tmp_path):
    options = {"sampler": LocalBouncy(bound=bound), "keep_skeleton": True}
    expected = run(chain, np.ones(6), stop=Stop(events=3000), **options)
    run(chain, np.ones(6), stop=Stop(events=1000), checkpoint=tmp_path / "run", **options)
    assert_same(
        run(chain, np.ones(6), stop=Stop(events=3000), checkpoint=tmp_path / "run", **options), expected
    )


def test_a_wide_path_reads_alike_by_coordinate_and_by_event():
    path = LocalBouncy().build().run(chain, np.ones(500), Stop(events=3000), seed=1)
    times = np.linspace(0.0, path.times[-1], 7)
    assert path._segments() is not None
    np.testing.assert_allclose(path.at(times), path._reader(7).states(times)[0], atol=1e-9)


def test_a_target_without_factors_gets_a_warning_and_the_global_process():
    black_box = pdmp.Target.from_gradient(lambda x: x)
    options = {"stop": Stop(ess=400), "seed": 1, "chains": 1, "engine": "python"}
    with pytest.warns(pdmp.FallbackWarning, match="FactorBound cannot cut.*gradient alone"):
        result = pdmp.sample(black_box, np.ones(2), sampler=LocalBouncy(), **options)
    assert errors(result.draws["x"], 0.0, 1.0) < 4
    with pytest.warns(pdmp.FallbackWarning, match="FactorBound cannot cut"):
        LocalBouncy().build().run(black_box, np.ones(2), Stop(events=10), seed=1, engine="python")


@attrs.frozen
class Shifted(pdmp.CanonicalRate):
    def estimate(self, memory, position, out):
        return memory.evaluate(position + 1.0, out)


@attrs.frozen
class Curious(pdmp.Flip):
    uses_target = True


@pytest.mark.parametrize(
    ("parts", "reason"),
    [
        ((pdmp.BounceRate(), pdmp.Reflect(), None, pdmp.SpeedUpDynamics()), "not LinearDynamics"),
        ((pdmp.BounceRate(), pdmp.Forward()), "independent"),
        ((pdmp.StickyRate(pdmp.CanonicalRate(), 1.0), pdmp.Stick(pdmp.Flip())), "atoms"),
        ((Shifted(), pdmp.Flip()), "Shifted estimates"),
        ((pdmp.CanonicalRate(), Curious()), "Curious uses the target"),
    ],
)
def test_parts_that_need_the_whole_state_are_refused(parts, reason):
    with pytest.raises(pdmp.CompositionError, match=reason):
        local(*parts)


def test_bad_blocks_are_refused():
    for blocks in (0, 1.5, [[0, 1], [2]], [[0, 1], [2, 3]], [0.5, 1.0], "ab"):
        with pytest.raises(pdmp.InputError, match="blocks"):
            BlockBound(blocks)
    assert BlockBound([0, 1]) == BlockBound(np.arange(2)) != BlockBound(2)
    with pytest.raises(pdmp.CompositionError, match="2 entries, but the target has 3"):
        LocalBouncy(bound=BlockBound([0, 1])).build().run(chain, np.ones(3), Stop(events=1), engine="python")


@attrs.frozen
class Spoils(pdmp.Flip):
    def jump(self, state, event, rng):
        state.velocity *= np.nan


def test_a_kernel_that_gives_nan_is_named():
    with pytest.raises(pdmp.SamplingError, match="Spoils"):
        local(pdmp.CanonicalRate(), Spoils()).run(chain, np.ones(3), Stop(events=5), seed=1, engine="python")


def test_a_wall_that_nothing_announces_is_a_wall_error():
    def potential(x):
        return (x**2).sum() + 0.0 * torch.sqrt(1.0 - x).sum()

    with pytest.raises(pdmp.WallError):
        LocalBouncy().build().run(potential, np.zeros(3), Stop(events=10_000), seed=1)


OTHERS = {
    "Zig-Zag by factor": local(pdmp.CanonicalRate(), pdmp.Flip()),
    "excess flips by block": local(pdmp.ExcessRate(0.3), pdmp.Flip(), BlockBound(2)),
    "random bounces by block": local(pdmp.BounceRate(), RandomBounce(), BlockBound(2)),
}


@slow
@pytest.mark.parametrize("name", OTHERS)
def test_other_parts_keep_the_law(name):
    assert assert_invariant(OTHERS[name], seed=1).engine == "compiled"


@slow
def test_hubs_and_kinks_keep_their_law():
    assert assert_correct(LocalBouncy(), [funnel(), kinked()], seed=1).skipped == {}


@pytest.mark.parametrize("bound", [FactorBound(), BlockBound(2)], ids=repr)
def test_after_each_event_every_window_agrees_with_the_rate(bound):
    oracle = Oracle.bind(pdmp.Target(chain), np.ones(6), "python")
    simulator = LocalBouncy(bound=bound).build()
    rng = np.random.default_rng(1)
    one = Run(simulator, oracle, Preconditioner.identity(6), simulator.start(oracle.model.start, rng), rng)
    process = one.process
    for events in range(1, 30):
        one.advance(Stop(events=events))
        kept = process.windows.rows
        afresh = [process._signed_rate(i, start) for i, start in enumerate(kept[:, START])]
        np.testing.assert_allclose(kept[:, 0], afresh, atol=1e-9)


def test_the_kit_holds_the_envelope_against_the_rates_of_the_pieces(monkeypatch):
    options = {"targets": known_targets(2)[1], "seed": 1, "windows": 10}
    assert_dominates(LocalBouncy(), **options)
    measure = PieceProcess._measure

    def too_low(self, i, start, duration):
        measure(self, i, start, duration)
        self.windows.rows[i, :4] -= 1.0

    monkeypatch.setattr(PieceProcess, "_measure", too_low)
    with pytest.raises(AssertionError, match="does not dominate"):
        assert_dominates(LocalBouncy(), **options)
