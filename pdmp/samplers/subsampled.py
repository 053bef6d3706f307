"""The Zig-Zag on batches of a tall data set, and the decision whether to use it."""

import attrs
import numpy as np

from pdmp.bounds.base import BoundStrategy
from pdmp.bounds.gpd import GPDBound
from pdmp.bounds.remainder import RemainderBound, levels
from pdmp.component import Coordinates
from pdmp.density.oracle import Oracle
from pdmp.dynamics.linear import LinearDynamics
from pdmp.engine.boundaries.wrapping import refuse_random_rate
from pdmp.errors import CompositionError
from pdmp.events.flip import Flip
from pdmp.rates.subsampled import SubsampledRate
from pdmp.samplers.base import Sampler, Setup
from pdmp.samplers.zigzag import ZigZag
from pdmp.simulator import PDMPSimulator
from pdmp.subsampling.batches import batches_compile, require_batch
from pdmp.subsampling.influence import cost, find_influence
from pdmp.subsampling.mode import find_mode
from pdmp.subsampling.passes import data_model

# The shapes of data for which subsampling is considered at all.
_FEWEST_ROWS = 2_000  # when it is asked for
_TALL_ROWS = 10_000  # when the default sampler chooses
_ROWS_A_PARAMETER = 100  # the control variates need a posterior that is close to its mode
_MOST_DIMENSIONS = 100  # set-up and each estimate use a dense Hessian
_EAGER_ROWS = 200_000  # eager batches beat compiled passes only on very many rows

_LEAST_GAIN = 2.0  # over the full data, since the costs are rough estimates
_RARE_SHARE = 0.01  # the weight of the cost on the survey's last sphere, which the particle seldom reaches

# Limits on the potential's rise, over what the Hessian predicts. A steep wall costs less than a heavy tail.
_FLATTEST = 0.25
_STEEPEST = 1000.0
_STEEPEST_MEDIAN = 4.0


@attrs.frozen(kw_only=True)
class SubsampledZigZag(Sampler):
    """The Zig-Zag for a tall `DataTarget`, at a cost for each draw that does not grow with the rows.

    Set-up finds the mode, the Hessian and the influential rows, and picks the batch size. Chains then run in
    coordinates that the Hessian whitens. Where subsampling cannot pay, `sample` says so and runs `ZigZag()`.

    Parameters
    ----------
    rate
        A `SubsampledRate`; by default one with the safeguard, whose batch size set-up picks.
    bound
        A bound made for random rates; by default `RemainderBound()`.
    automatic
        False runs the parts as they are, in the target's own coordinates, whether or not they pay.
    """

    rate: SubsampledRate = attrs.field(factory=lambda: SubsampledRate(batch_size=None, safeguard=True))
    bound: BoundStrategy = attrs.Factory(RemainderBound)
    automatic: bool = True

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.rate, SubsampledRate):
            raise CompositionError(f"SubsampledZigZag takes a SubsampledRate as rate=; got {self.rate!r}.")

    @classmethod
    def from_paper(
        cls,
        batch_size: int = 20,
        sample_size: int = 1000,
        robustness: float = 2.0,
        t_max: float | None = None,
    ) -> "SubsampledZigZag":
        """Section 6 of Corbella, Spencer and Roberts (2022): first-order control variates and `GPDBound`.

        Parameters
        ----------
        batch_size
            The number of rows in a batch, the paper's h.
        sample_size
            The number of batches from which a window's bound is estimated, the paper's q.
        robustness
            The factor on that estimate, the paper's r.
        t_max
            The horizon of the bound, in the target's own coordinates. None picks it by pilot runs.
        """
        rate = SubsampledRate(batch_size=batch_size, control_variate=1)
        bound = GPDBound(t_max=t_max, sample_size=sample_size, robustness=robustness)
        return cls(rate=rate, bound=bound, automatic=False)

    def build(self) -> PDMPSimulator:
        return PDMPSimulator(LinearDynamics(), self.rate, self.bound, Flip())

    def coordinates(self) -> Coordinates:
        return "fixed"

    def prepare(self, oracle: Oracle) -> Setup:
        require_batch(data_model(oracle), self.rate.batch_size)
        refuse_random_rate(self.build(), oracle)
        if not self.automatic:
            mode = find_mode(oracle).require()
            bulk = mode.laplace()
            self.rate.init(oracle, bulk)  # here, since Ctrl-C reaches only the caller's thread
            return Setup(self, bulk, other_bulks=tuple(rival.laplace() for rival in mode.rivals))
        if oracle.model.dimension <= _MOST_DIMENSIONS and find_mode(oracle).improper:
            find_mode(oracle).require()
        reason = _wrong_shape(oracle, _FEWEST_ROWS)
        if reason:
            setup = Setup(ZigZag())
        else:
            setup, reason = _choose(oracle, self, ZigZag())
        notice = f"Subsampling cannot pay here: {reason}. Using ZigZag() on the full data instead."
        return attrs.evolve(setup, notices=(notice,) if reason else ())


def subsampling_setup(oracle: Oracle, full_data: Sampler) -> Setup | None:
    """The default sampler's set-up on tall data. It gives no notice.

    It is that of `SubsampledZigZag()` if subsampling will pay; else `full_data`, started from the Gaussian
    approximation if that is a good one; else None, as for any model that is not tall.
    """
    if _wrong_shape(oracle, _TALL_ROWS):
        return None
    setup = _choose(oracle, SubsampledZigZag(), full_data)[0]
    return None if setup.bulk is None else setup


def _wrong_shape(oracle: Oracle, fewest: int) -> str:
    """Why the numbers of rows and parameters rule subsampling out, or "" if they do not."""
    rows = oracle.model.rows
    d = oracle.model.dimension
    if rows < max(fewest, _ROWS_A_PARAMETER * d):
        return f"{rows:,} rows are too few"
    if oracle.model.has_boundary:
        return "the model has walls or jumps"
    if d > _MOST_DIMENSIONS:
        return f"{d:,} parameters are over the limit of {_MOST_DIMENSIONS}"
    return ""


def _choose(oracle: Oracle, sampler: SubsampledZigZag, full_data: Sampler) -> tuple[Setup, str]:
    """The better of the two samplers, and the reason if that is `full_data`."""
    mode = find_mode(oracle)
    if mode.failure:
        return Setup(full_data), mode.failure
    laplace = mode.laplace()
    fallback = Setup(full_data, bulk=laplace, preconditioner=laplace)
    if mode.rivals:
        others = tuple(rival.laplace() for rival in mode.rivals)
        return attrs.evolve(fallback, other_bulks=others), "the posterior has several modes"
    rises = find_influence(oracle).rises
    if not (rises.min() > _FLATTEST and rises.max() < _STEEPEST and np.median(rises) < _STEEPEST_MEDIAN):
        return Setup(full_data), "the posterior is far from Gaussian"

    rows = oracle.model.rows
    d = oracle.model.dimension
    must_compile = rows < _EAGER_ROWS or oracle.compiler.requested == "compiled"
    if must_compile and not batches_compile(oracle):
        return fallback, "the model's second derivative cannot be compiled"

    estimate = sampler.rate.init(oracle, laplace)
    survey = estimate.survey()
    design = estimate.design
    bounds = levels(survey, laplace) * (1.0 + survey.radii**2)
    # The particle is mostly between the first two spheres.
    usual = cost(d, len(design.exact), design.batch_size, bounds[:2].mean())
    rare = cost(d, len(design.exact), design.batch_size, bounds[-1])
    if not _LEAST_GAIN * (usual + _RARE_SHARE * rare) < d * rows:
        return fallback, "too many rows are influential"
    return Setup(sampler, bulk=laplace, preconditioner=laplace), ""
