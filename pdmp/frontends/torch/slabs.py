"""Spike-and-slab priors, as a term of the potential and as atoms."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np
import torch
from torch import Tensor
from torch.distributions import Beta, Distribution, constraints
from torch.distributions.constraints import Constraint

from pdmp._utils.arrays import Floats
from pdmp.compiler.graph.from_torch.function import without_steps
from pdmp.density.kappa import Numbers, arranged, as_numbers, unmatched_labels
from pdmp.density.selection import Selection
from pdmp.errors import InputError
from pdmp.frontends.torch.context import torch_context
from pdmp.frontends.torch.parameters import Support, TorchLayout, TorchParameter, Values
from pdmp.frontends.torch.supports.constraints import bounds_of, folded, innermost

_OFF_ZERO = 1e-3  # where a start of zero is put, since the checks of a model need it to be smooth there


def _as_slab(slab: object) -> Distribution | Callable[[Any], Distribution]:
    if isinstance(slab, Distribution) or (callable(slab) and not isinstance(slab, type)):
        return slab
    raise InputError(
        "slab= takes a torch distribution, such as Normal(0.0, 2.0), or a function of the parameters that "
        f"returns one; got {slab!r}."
    )


def _as_inclusion(inclusion: object) -> Numbers | Beta:
    if isinstance(inclusion, Beta) and inclusion.batch_shape.numel() == 1:
        return inclusion
    values = as_numbers(inclusion)
    if not np.all((np.asarray(values) > 0) & (np.asarray(values) <= 1)):
        raise InputError(
            "inclusion= takes a probability above 0 and up to 1, one such for each coefficient, or a torch "
            f"Beta(a, b) of two numbers; got {inclusion!r}."
        )
    return values


@attrs.frozen(eq=False)
class SpikeAndSlab:
    """A prior under which each element of a parameter is exactly zero, or else is drawn from a slab.

    Parameters
    ----------
    slab
        A torch distribution of one number, or a function that takes the parameters as the model does and
        returns one. With a slab on the positive numbers, such as `HalfNormal`, no element is negative.
    inclusion
        The probability that an element is not zero: a number, or one for each element. A pandas Series is
        matched to the start by label. A torch `Beta` is a prior on a probability that the elements share.
    """

    slab: Distribution | Callable[[Any], Distribution] = attrs.field(converter=_as_slab)
    inclusion: Numbers | Beta = attrs.field(converter=_as_inclusion)

    def _slab_at(self, values: Values) -> Distribution:
        return self.slab if isinstance(self.slab, Distribution) else self.slab(values)


@attrs.frozen(eq=False)
class _Slab:
    """One parameter's prior, with what the start shows of it. The arrays have the parameter's shape.

    Attributes
    ----------
    is_plain
        Whether the slab is fixed and on the whole line. Its term then stays in the potential at zero.
    log_height
        Otherwise this stands in for that term at zero. Any constant is right, as kappa has it too. This
        one makes the potential nearly continuous, which helps the sampler to propose.
    inside
        A value in the support, at which the slab is evaluated in place of zero.
    """

    name: str
    prior: SpikeAndSlab
    is_plain: bool
    is_positive: bool
    log_height: Tensor
    tilt: Tensor
    inside: Tensor

    @classmethod
    def at_start(cls, name: str, prior: SpikeAndSlab, values: Values) -> "_Slab":
        shape = _own(values, name).shape
        slab = prior._slab_at(values)
        low, high = _bounds(name, slab, shape)
        is_positive = bool((low == 0).all())
        inside = torch.tensor(np.minimum(high / 2, 1.0))
        with np.errstate(all="ignore"):
            at_zero = _log_density_at_zero(slab, shape)
            mean, variance = _moments(slab, shape)
        is_whole = bool(np.isinf(low).all() and np.isinf(high).all() and at_zero.isfinite().all())
        if is_plain := is_whole and slab is prior.slab:
            return cls(name, prior, is_plain, is_positive, at_zero, torch.zeros(shape), inside)
        gaussian = -0.5 * (mean**2 / variance + (2 * math.pi * variance).log())
        height = torch.where(gaussian.isfinite(), gaussian, at_zero.nan_to_num(0.0, 0.0, 0.0))
        return cls(
            name, prior, False, is_positive, height, (-mean / variance).nan_to_num(0.0, 0.0, 0.0), inside
        )

    def log_density(self, values: Values) -> Tensor:
        value = _own(values, self.name)
        slab = self.prior._slab_at(values)
        if self.is_plain:
            return slab.log_prob(value).sum()
        with without_steps():
            included = value != 0
        return torch.where(
            included, slab.log_prob(torch.where(included, value, self.inside)), self.log_height
        ).sum()


def _own(values: Values, name: str) -> Tensor:
    return values[name] if isinstance(values, dict) else values


def _bounds(name: str, slab: object, shape: torch.Size) -> tuple[Floats, Floats]:
    """Those of a slab's support. It is refused if it does not suit the parameter."""
    what = f"The slab of '{name}'"
    if not isinstance(slab, Distribution):
        raise InputError(f"{what} must be a torch distribution, but its function returned {slab!r}.")
    support = slab.support or constraints.real
    if slab.event_shape or support.is_discrete:
        raise InputError(f"{what} must be a continuous distribution of one number; got {slab!r}.")
    if len(slab.batch_shape) > len(shape) or any(
        n not in (1, m) for n, m in zip(slab.batch_shape[::-1], shape[::-1])
    ):
        raise InputError(
            f"{what} has shape {tuple(slab.batch_shape)}, but '{name}' has shape {tuple(shape)}."
        )
    low, high = bounds_of(support, tuple(shape))
    if not (((low < 0).all() or (low == 0).all()) and (high > 0).all()):
        raise InputError(
            f"{what} has the support {support}. It must have zero inside it, or at its lower end. For a "
            "coefficient that is never positive, change its sign in the model."
        )
    return low, high


def _log_density_at_zero(slab: Distribution, shape: torch.Size) -> Tensor:
    try:
        return slab.log_prob(torch.zeros(shape)).detach().double()
    except ValueError:  # it validates its argument, and its support is open
        return torch.full(shape, math.nan)


def _moments(slab: Distribution, shape: torch.Size) -> tuple[Tensor, Tensor]:
    try:
        return slab.mean.detach().double().expand(shape), slab.variance.detach().double().expand(shape)
    except NotImplementedError:
        return torch.full(shape, math.nan), torch.full(shape, math.nan)


@attrs.frozen(eq=False)
class WithSlabs:
    """A potential, less the log density of the slabs. It can be called once it is `fitted` to a start."""

    potential: Callable[..., object]
    priors: Mapping[str, SpikeAndSlab]
    slabs: tuple[_Slab, ...] = ()

    def __call__(self, values: Values, *args: object) -> object:
        if not self.slabs:
            raise InputError("A target with a SpikeAndSlab has no potential until it is bound to a start.")
        total = self.potential(values, *args)
        if isinstance(total, Tensor | float | int):  # anything else is refused as it is
            for slab in self.slabs:
                total = total - slab.log_density(values)
        return total

    def fitted(self, layout: TorchLayout, start: Floats, support: Support) -> tuple["WithSlabs", Support]:
        """The function with its slabs, and the supports under which they can stick at zero."""
        parameters = {parameter.name: parameter for parameter in layout.parameters}
        if unknown := [name for name in self.priors if name not in parameters]:
            has = (
                f"has only {', '.join(map(repr, parameters))}"
                if layout.named
                else "is a flat vector, named 'x'"
            )
            raise InputError(f"with_prior names {unknown[0]!r}, but x0 {has}.")
        with torch_context():
            values, _ = layout.unpack(layout.split(torch.from_numpy(start)))
            slabs = tuple(_Slab.at_start(name, prior, values) for name, prior in self.priors.items())
        supports = {"x": support} if isinstance(support, Constraint) else dict(support or {})
        for slab in slabs:
            if slab.name in supports and not _is_implied(supports[slab.name], slab):
                raise InputError(
                    f"'{slab.name}' has the support {supports[slab.name]} and a SpikeAndSlab. Leave the "
                    "support out, and give the slab that range, as HalfNormal(1.0) or Uniform(-5.0, 5.0) do."
                )
            supports[slab.name] = folded if slab.is_positive else constraints.real
        return attrs.evolve(self, slabs=slabs), supports

    def smooth_start(self, layout: TorchLayout, start: Floats) -> Floats:
        """The start, off zero wherever the potential jumps there."""
        start = start.copy()
        for slab, parameter in self._with_parameters(layout):
            if not slab.is_plain:
                start[parameter.span][start[parameter.span] == 0] = _OFF_ZERO
        return start

    def selection(self, layout: TorchLayout, dimension: int) -> Selection:
        found = Selection.of_kappa(np.full(dimension, np.inf))
        for group, (slab, parameter) in enumerate(self._with_parameters(layout)):
            span, inclusion = parameter.span, slab.prior.inclusion
            found.kappa[span] = slab.log_height.exp().flatten().numpy()
            if isinstance(inclusion, Beta):
                alpha, beta = float(inclusion.concentration1), float(inclusion.concentration0)
                found.group[span], found.alpha[span], found.beta[span] = group, alpha, beta
                found.prior[span] = alpha / (alpha + beta)
            else:
                found.prior[span] = arranged(inclusion, [parameter], _title(slab))
                with np.errstate(divide="ignore"):
                    found.kappa[span] *= found.prior[span] / (1 - found.prior[span])
            found.is_positive[span] = slab.is_positive
            found.tilt[span] = slab.tilt.flatten().numpy()
        is_plain = all(slab.is_plain for slab in self.slabs) and found.group.max() < 0
        return attrs.evolve(found, is_plain=bool(is_plain))

    def notices(self, layout: TorchLayout) -> list[str]:
        return [
            text
            for slab, parameter in self._with_parameters(layout)
            if not isinstance(slab.prior.inclusion, Beta)
            for text in unmatched_labels(slab.prior.inclusion, [parameter], _title(slab))
        ]

    def _with_parameters(self, layout: TorchLayout) -> list[tuple[_Slab, TorchParameter]]:
        return [(slab, p) for slab in self.slabs for p in layout.parameters if p.name == slab.name]


def _title(slab: _Slab) -> str:
    return f"The inclusion of '{slab.name}'"


def _is_implied(support: Constraint, slab: _Slab) -> bool:
    """Whether a support says no more than the slab does."""
    support = innermost(support)
    if isinstance(support, type(constraints.real)):
        return True
    is_half_line = isinstance(support, constraints.greater_than | constraints.greater_than_eq)
    return slab.is_positive and is_half_line and not torch.as_tensor(support.lower_bound).any()  # type: ignore[attr-defined]
