"""The published samplers of examples/research."""

import ast
from pathlib import Path

import attrs
import numpy as np
import pytest
from scipy import special

import pdmp
from examples.research import concave_convex
from examples.research.adjusted_splitting import AdjustedSplitting
from examples.research.concave_convex import ConcaveConvexBouncy, falling_exponentials, poisson_log_rates
from examples.research.generalised_bouncy import GeneralisedBouncy
from examples.research.gibbs_zigzag import GibbsZigZag
from examples.research.hamiltonian_zigzag import HamiltonianZigZag
from examples.research.local_bouncy import LocalBouncy
from examples.research.multi_speed_zigzag import FlipToNewSpeed, MultiSpeedZigZag
from examples.research.no_u_turn import NoUTurn, NoUTurnStep
from examples.research.reversible_jump_bouncy import BounceOrJump, ReversibleJumpBouncy
from examples.research.tempered_zigzag import TemperedZigZag, two_modes
from pdmp.testing import walled
from tests.helpers import errors

FILES = sorted(Path(concave_convex.__file__).parent.glob("*.py"))
COUNTS = np.array([1.0, 4.0, 20.0])  # of poisson_log_rates, whose coordinates are logs of gamma variables
MEAN, SD = special.digamma(COUNTS), np.sqrt(special.polygamma(1, COUNTS))
SAMPLERS = [
    GeneralisedBouncy(),
    MultiSpeedZigZag(),
    HamiltonianZigZag(),
    AdjustedSplitting(),
    TemperedZigZag(),
    LocalBouncy(),
    NoUTurn(),
    GibbsZigZag(held=("x[0]",)),
]


def name(sampler):
    return sampler.name()


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)
def test_an_example_uses_only_public_names(file):
    nodes = list(ast.walk(ast.parse(file.read_text())))
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    assert {node.attr for node in attributes if ast.unparse(node.value) == "pdmp"} <= set(pdmp.__all__)
    assert not [node.attr for node in attributes if node.attr.startswith("_")]
    assert not any(word in file.read_text() for word in ("from pdmp", "import pdmp.", "numba"))


@pytest.mark.parametrize("sampler", [*SAMPLERS, ConcaveConvexBouncy(falling_exponentials)], ids=name)
@pytest.mark.slow
def test_an_example_has_the_moments_of_a_skewed_target(sampler):
    stop = pdmp.Stop(ess=10_000)
    result = pdmp.sample(poisson_log_rates, MEAN, sampler=sampler, stop=stop, seed=1, engine="compiled")
    assert errors(result.draws["x"], MEAN, SD) < 4


@pytest.mark.slow
def test_tempering_weighs_two_far_modes():
    sampler = TemperedZigZag(width=8.0, atom=0.1)
    result = pdmp.sample(two_modes, [-6.0, 0.0], sampler=sampler, seed=1, engine="compiled")
    is_right = (result.draws["x"][..., 0] > 0.0).astype(float)
    assert abs(is_right.mean() - 0.7) < 4 * pdmp.diagnostics.mcse_mean(is_right) < 0.1


def test_without_tempering_the_particle_stays_in_one_mode():
    path = pdmp.ZigZag().build().run(two_modes, [-6.0, 0.0], pdmp.Stop(events=500), seed=1, engine="python")
    assert path.positions[:, 0].max() < 0.0


def test_the_hamiltonian_zigzag_keeps_its_energy():
    # Each coordinate of this target has its own energy, all of which is potential when it flips.
    simulator = HamiltonianZigZag(refresh_rate=1e-9).build()
    path = simulator.run(poisson_log_rates, MEAN, pdmp.Stop(events=60), seed=1, engine="python")
    potentials = (np.exp(path.positions) - COUNTS * path.positions)[1:]
    has_flipped = np.diff(path.velocities, axis=0) != 0.0
    for i in range(len(COUNTS)):
        assert np.ptp(potentials[has_flipped[:, i], i]) < 1e-4


def test_a_rejection_tightens_the_concave_convex_bound():
    simulator = ConcaveConvexBouncy(third_derivative=100.0).build()
    stop = pdmp.Stop(events=30)
    trace = simulator.run(poisson_log_rates, MEAN, stop, seed=1, engine="python", trace=True).trace
    windows = np.flatnonzero(np.isin(trace.ends[:-1], trace.proposal_times[~trace.accepted]))
    assert len(windows) > 5
    for k in windows:
        assert trace.times[k + 1, -1] == pytest.approx(trace.times[k, -1])
        earlier = np.interp(trace.times[k + 1], trace.times[k], trace.envelopes[k])
        assert trace.envelopes[k + 1].mean() < earlier.mean()


def test_a_false_split_raises():
    with pytest.raises(pdmp.BoundViolationError):
        ConcaveConvexBouncy().build().run(
            poisson_log_rates, MEAN, pdmp.Stop(events=2000), seed=1, engine="python"
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    "sampler", [*SAMPLERS, ConcaveConvexBouncy(third_derivative=50.0), ReversibleJumpBouncy()], ids=name
)
def test_an_example_is_correct(sampler):
    assert pdmp.testing.assert_correct(sampler, seed=1).engine == "compiled"


@attrs.frozen
class FlipToAnySpeed(FlipToNewSpeed):
    """Forgets that fast speeds must be chosen more often."""

    def jump(self, state, event, rng):
        speed = self.speeds[int(rng.random() * len(self.speeds))]
        state.velocity[event.coordinate] = -np.sign(state.velocity[event.coordinate]) * speed


@pytest.mark.slow
def test_a_wrong_choice_of_speed_is_rejected():
    sampler = MultiSpeedZigZag()
    wrong = attrs.evolve(sampler.build(), kernel=FlipToAnySpeed(sampler.speeds))
    with pytest.raises(AssertionError, match="FlipToAnySpeed"):
        pdmp.testing.assert_correct(wrong, seed=1)


def test_tempering_refuses_a_jump_that_it_would_not_see():
    with pytest.raises(pdmp.CompositionError, match="walls or jumps"):
        pdmp.sample(walled.discontinuous().target, [0.5, 0.0, 0.2], sampler=TemperedZigZag(), seed=1)


@pytest.mark.slow
def test_atoms_of_any_part_give_inclusion_probabilities():
    y = np.array([0.0, 1.5, 3.0])
    target = pdmp.Target(lambda x, y: 0.5 * ((x - y) ** 2 + x**2 / 4.0).sum(), args=(y,))
    sampler = ReversibleJumpBouncy(kappa=1.0 / np.sqrt(8.0 * np.pi))
    result = pdmp.sample(target, np.ones(3), sampler=sampler, stop=pdmp.Stop(ess=10_000), seed=1)
    exact = special.expit(0.4 * y**2 - 0.5 * np.log(5.0))
    assert (abs(result.inclusion_probabilities["x"] - exact) < 4 * result.inclusion_errors["x"]).all()
    assert result.inclusion_errors["x"].max() < 0.01


@attrs.frozen
class ComesBackAtAnySpeed(BounceOrJump):
    def jump(self, state, event, rng):
        if event.kind == pdmp.UNSTICK:
            state.velocity[event.coordinate] = rng.standard_normal()
        else:
            super().jump(state, event, rng)


@attrs.frozen
class NoTest(NoUTurnStep):
    def weight(self, state, time, stop, other_end, scratch):
        self.memory.at(time, state)
        return 0.0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sampler", "kernel"), [(ReversibleJumpBouncy(), ComesBackAtAnySpeed(0.6)), (NoUTurn(), NoTest(5.0, 100))]
)
def test_a_wrong_jump_is_rejected(sampler, kernel):
    with pytest.raises(AssertionError, match="does not leave"):
        pdmp.testing.assert_invariant(attrs.evolve(sampler.build(), kernel=kernel), seed=1)
