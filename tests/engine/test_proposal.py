"""Paths as proposals, and what else the evaluator gives to a kernel."""

import attrs
import numpy as np
import pytest
import torch
from scipy import integrate

import pdmp
from examples.research.generalised_bouncy import RandomBounce
from examples.research.no_u_turn import NoUTurn
from pdmp.compiler.objects import compile_method
from pdmp.density.oracle import Oracle
from pdmp.density.preconditioner import Preconditioner
from tests.helpers import NORMAL, normal
from tests.inference.long_runs import assert_same, run

ZIG_ZAG = pdmp.LinearDynamics(), pdmp.CanonicalRate(), pdmp.Flip()
BOUNCY = pdmp.LinearDynamics(), pdmp.BounceRate(), pdmp.Reflect()
BOOMERANG = pdmp.EllipticDynamics(), pdmp.BounceRate(), pdmp.Reflect()
START = pdmp.State([0.3, -0.8, 0.1], [1.0, -1.0, 1.0])


def skewed(x):
    return (x.exp() - 2.0 * x).sum() + 0.5 * (x[0] - x[1]) ** 2


def evaluator(potential, coordinates=None, engine="python"):
    oracle = Oracle.bind(pdmp.targets.target.as_target(potential), np.ones(3), engine)
    return pdmp.Evaluator.of(oracle, coordinates or Preconditioner.identity(3))


def grown(potential, parts, **options):
    path = pdmp.PathProposal(evaluator(potential), *parts, **options)
    rng = np.random.default_rng(1)
    path.begin(START)
    for direction in (1, -1, -1, 1, 1, -1):
        path.grow(direction, rng)
    return path


def log_ratio(path, a, b):
    """That of a Metropolis test of the move from the time a to the time b."""
    state = START.copy()
    energies = []
    for time in (a, b):
        path.at(time, state)
        energies.append(
            path.target.evaluate(state.position, np.zeros(3)) + 0.5 * state.velocity @ state.velocity
        )
    return energies[0] - energies[1] + path.log_density(b, a) - path.log_density(a, b)


@pytest.mark.parametrize("parts", [ZIG_ZAG, BOUNCY])
def test_on_a_gaussian_every_move_along_a_path_is_accepted(parts):
    path = grown(normal, parts)
    times = np.linspace(path.times[path.first], path.times[path.last], 6)[1:-1]
    assert [log_ratio(path, times[0], b) for b in times[1:]] == pytest.approx([0.0] * 3, abs=1e-9)


@pytest.mark.parametrize("parts", [ZIG_ZAG, BOUNCY, BOOMERANG])
def test_elsewhere_the_ratio_falls_with_the_tolerance(parts):
    gaps = []
    for tolerance in (0.3, 1e-5):
        path = grown(skewed, parts, tolerance=tolerance)
        gaps.append(abs(log_ratio(path, 0.9 * path.times[path.first], 0.9 * path.times[path.last])))
    assert gaps[1] < 1e-3 < gaps[0]


def test_the_density_of_the_first_event_is_that_of_its_draws():
    path = pdmp.PathProposal(evaluator(skewed, engine="auto"), *BOUNCY, tolerance=0.5)
    rng = np.random.default_rng(1)
    found = []
    for _ in range(1000):
        path.begin(START)
        time = path.times[path.grow(1, rng)]
        found.append((time, np.exp(path.log_density(0.0, time))))
    times, densities = np.array(sorted(found)).T
    # The integral of the density up to each draw is uniform, to within the Kolmogorov limit at 0.1%.
    shares = integrate.cumulative_trapezoid(densities, times, initial=0.0)
    assert np.abs(shares - np.linspace(0.0, 1.0, 1000)).max() < 1.95 / np.sqrt(1000)


def test_a_density_that_was_kept_is_the_one_computed_afresh():
    path = grown(skewed, ZIG_ZAG)
    ends = path.times[path.first], path.times[path.last]
    kept = [path.log_density(0.1 * ends[0], end) for end in ends]
    path._known[:] = np.nan
    assert [path.log_density(0.1 * ends[0], end) for end in ends] == pytest.approx(kept)


def test_a_path_breaks_off_at_a_wall():
    path = pdmp.PathProposal(
        evaluator(lambda x: torch.where(x[0] < 1.5, -50.0 * x[0], torch.inf) + normal(x)), *BOUNCY
    )
    path.begin(START)
    row = path.grow(1, np.random.default_rng(1))
    assert path.clocks[row] == pdmp.NO_EVENT
    assert path.positions[row, 0] == pytest.approx(1.5, abs=1e-4)
    assert path.log_density(0.0, path.times[row]) == -np.inf


@pytest.mark.parametrize(
    ("target", "rate", "kernel", "reason"),
    [
        (normal, pdmp.BounceRate(), RandomBounce(), "RandomBounce is random"),
        (normal, pdmp.RefreshRate(pdmp.BounceRate(), 1.0), pdmp.Refresh(pdmp.Reflect()), "timed events"),
        (NORMAL, pdmp.BounceRate(), pdmp.Reflect(), "no potential"),
    ],
)
def test_a_process_whose_density_is_unknown_is_refused(target, rate, kernel, reason):
    with pytest.raises(pdmp.CompositionError, match=reason):
        pdmp.PathProposal(evaluator(target), pdmp.LinearDynamics(), rate, kernel)


def test_a_path_is_read_and_grown_only_within_its_limits():
    path = grown(normal, BOUNCY, most_events=3)
    with pytest.raises(ValueError, match="most_events"):
        path.grow(1, np.random.default_rng(1))
    with pytest.raises(ValueError, match="not on the path"):
        path.log_density(0.0, path.times[path.last] + 1.0)
    with pytest.raises(ValueError, match="one entry for each coordinate"):
        path.begin(pdmp.State([0.0], [1.0]))


@pytest.mark.slow
def test_a_checkpoint_extends_exactly(tmp_path):
    options = {"sampler": NoUTurn()}
    expected = run(skewed, np.ones(3), stop=pdmp.Stop(events=300), **options)
    for events in (100, 300):
        found = run(skewed, np.ones(3), stop=pdmp.Stop(events=events), checkpoint=tmp_path / "run", **options)
    assert_same(found, expected)


SHIFT, SCALE = [1.0, -0.5, 0.2], [0.5, 2.0, 1.0]
FORMS = {
    "diagonal": Preconditioner(SHIFT, SCALE),
    "dense": Preconditioner(SHIFT, SCALE, dense=[[0.0, 1.0, 0.2], [0.7, 0.1, 0.0], [0.3, -0.4, 1.0]]),
    "low-rank": Preconditioner(SHIFT, SCALE, basis=[[0.6, 0.0, 0.8]], stretch=[3.0]),
    "sparse": Preconditioner(SHIFT, SCALE, links=[[1, 0], [2, 0], [2, 1]], weights=[0.5, -0.2, 0.7]),
}


@attrs.frozen(eq=False)
class Asks:
    target: pdmp.Evaluator
    state: pdmp.State
    out: np.ndarray

    def ask(self):
        self.target.hessian_vector(self.state.position, self.state.velocity, self.out[0])
        self.target.to_target(self.state.position, self.out[1])
        self.target.from_target(self.out[1], self.out[2])


@pytest.mark.parametrize("engine", ["python", pytest.param("compiled", marks=pytest.mark.slow)])
@pytest.mark.parametrize("form", FORMS)
def test_the_hessian_and_the_map_from_the_target_in_each_form_of_coordinates(form, engine):
    coordinates = FORMS[form]
    asks = Asks(evaluator(skewed, coordinates, engine), START, np.zeros((3, 3)))
    (asks.ask if engine == "python" else compile_method(asks, "ask"))()
    hessian = torch.autograd.functional.hessian(skewed, torch.tensor(asks.out[1])).numpy()
    matrix = coordinates.matrix()
    np.testing.assert_allclose(asks.out[0], matrix.T @ hessian @ matrix @ START.velocity, rtol=1e-8)
    np.testing.assert_allclose(asks.out[2], START.position, atol=1e-12)
