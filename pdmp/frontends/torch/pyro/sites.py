"""The sites of a Pyro model at one draw: what is observed, its log likelihood, and what is derived."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import torch
from torch import Tensor

from pdmp._utils.arrays import Integers
from pdmp.frontends.torch.model import Model
from pdmp.frontends.torch.pyro.joint import Messenger, Site, handlers_lock, log_density_terms, pyro

LATENT = "latent"
OBSERVED = "observed"
DETERMINISTIC = "deterministic"
FACTOR = "factor"


@attrs.frozen(eq=False)
class SiteRecord:
    """One site in one run of the model.

    Attributes
    ----------
    value
        That of an observed site has an entry for each term of `log_prob`.
    log_prob
        The site's terms of the log density, which are zero where they are masked.
    mask
        Which of those terms count; None if all do.
    plates
        The name and the size of each enclosing plate, by its axis, counted from the right.
    event_dim
        How many last axes of the value are one outcome.
    """

    kind: str
    value: Tensor
    log_prob: Tensor
    mask: Tensor | None
    plates: dict[int, tuple[str, int]]
    event_dim: int

    @property
    def has_data(self) -> bool:
        return self.kind == OBSERVED

    def unmasked(self) -> Integers | None:
        """The flat places of the terms that count, or None if all do."""
        if self.mask is None or self.mask.all():
            return None
        return np.flatnonzero(self.mask.expand(self.log_prob.shape).numpy())

    def plates_of(self, shape: Sequence[int]) -> list[str | None]:
        """The plate that each axis of the value or of `log_prob` runs over, where that is certain."""
        depth = -min(self.plates, default=0)
        names: list[str | None] = [None] * len(shape)
        if len(shape) in (depth, depth + self.event_dim):
            for axis, (name, size) in self.plates.items():
                if shape[depth + axis] == size:
                    names[depth + axis] = name
        return names


@attrs.frozen(eq=False)
class ModelRun:
    """The log joint density, and the sites in order. Those that are wholly masked are left out."""

    log_density: Tensor
    sites: dict[str, SiteRecord]


class _Recorder(Messenger):  # type: ignore[valid-type, misc]
    def __init__(self) -> None:
        super().__init__()
        self.sites: list[Site] = []

    def _pyro_post_sample(self, site: Site) -> None:
        if not pyro.poutine.util.site_is_subsample(site):
            self.sites.append(dict(site))


def record_sites(model: Model, values: dict[str, Tensor]) -> ModelRun:
    """Run a bound Pyro model at some values of its latent sites."""
    with handlers_lock, _Recorder() as recorder:
        potential = model._potential(values, None)
    with model.guard():
        records = {site["name"]: _record(site, site["name"] in values) for site in recorder.sites}
    return ModelRun(-potential, {name: record for name, record in records.items() if record})


def _record(site: Site, is_latent: bool) -> SiteRecord | None:
    plates = {plate.dim: (plate.name, plate.size) for plate in site["cond_indep_stack"] if plate.vectorized}
    distribution = site["fn"]
    value = torch.as_tensor(site["value"])
    nothing = torch.zeros(())
    if is_latent:
        return SiteRecord(LATENT, value, nothing, None, plates, len(distribution.event_shape))
    if isinstance(getattr(distribution, "base_dist", None), pyro.distributions.Delta) and _is_off(
        distribution
    ):
        # That is how a reparameterisation, such as LocScaleReparam, records the site that it has replaced.
        event_dim = 0 if site["infer"].get("_deterministic") else len(distribution.event_shape)
        return SiteRecord(DETERMINISTIC, value, nothing, None, plates, event_dim)
    if site["infer"].get("_deterministic"):
        # Pyro takes all of its axes for one outcome, whatever plates it is in.
        return SiteRecord(DETERMINISTIC, value, nothing, None, plates, 0)
    given = [site["mask"], *_masks_of(distribution)]
    if any(mask is False for mask in given):
        return None
    masks = [mask for mask in given if isinstance(mask, Tensor)]
    log_prob = log_density_terms(site)
    mask = torch.stack(torch.broadcast_tensors(*masks)).all(dim=0) if masks else None
    if mask is not None:
        log_prob = log_prob.expand(torch.broadcast_shapes(log_prob.shape, mask.shape))
    if isinstance(distribution, pyro.distributions.Unit):
        # One term for the whole model is a penalty or a prior. Many are a likelihood, as for censored data.
        return SiteRecord(FACTOR, value, log_prob, mask, plates, 0) if log_prob.ndim else None
    value = value.expand(log_prob.shape + distribution.event_shape)
    return SiteRecord(OBSERVED, value, log_prob, mask, plates, len(distribution.event_shape))


def _is_off(distribution: Any) -> bool:
    return any(mask is False for mask in _masks_of(distribution))


def _masks_of(distribution: Any) -> list[Tensor | bool]:
    """The masks that `distribution.mask(...)` has put around a distribution."""
    if isinstance(distribution, pyro.distributions.MaskedDistribution):
        return [distribution._mask, *_masks_of(distribution.base_dist)]
    if isinstance(distribution, pyro.distributions.torch_distribution.ExpandedDistribution):
        return _masks_of(distribution.base_dist)
    return []
