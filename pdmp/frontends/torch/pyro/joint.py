"""The joint density of a Pyro model, as a potential of its latent sites."""

import copy
import functools
import threading
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, cast

import attrs
import torch
from torch import Tensor
from torch.distributions.constraints import Constraint

from pdmp._utils.arrays import Floats
from pdmp.density.circles import cut_parameters
from pdmp.errors import InputError, TargetError, import_extra
from pdmp.frontends.torch.data.reading import as_array
from pdmp.frontends.torch.faults.bind_checks import reporting_failure, with_guard
from pdmp.frontends.torch.model import Model
from pdmp.frontends.torch.parameters import lay_out
from pdmp.frontends.torch.promotion import Promotion
from pdmp.frontends.torch.pyro.site_supports import CUT_CIRCLE, SiteSupports
from pdmp.frontends.torch.supports.constraints import Shape

pyro = import_extra("pyro", "pyro")
Messenger = object if TYPE_CHECKING else pyro.poutine.messenger.Messenger

Site = dict[str, Any]
# The model, its args and its kwargs.
Arguments = tuple[Callable[..., object], tuple[object, ...], dict[str, object]]

# Pyro keeps one stack of handlers for the whole process.
handlers_lock = threading.RLock()


@attrs.frozen(eq=False)
class _Imputed:
    """The latent site that `obs_mask` adds. Only its missing entries have a density, and are sampled.

    Attributes
    ----------
    filler
        A value of the whole site, inside its support. Pyro ignores it where there is an observation.
    missing
        The places of the missing entries among the site's batch axes, flattened.
    event_shape
        The shape of one entry.
    """

    filler: Tensor
    missing: Tensor
    event_shape: Shape

    @classmethod
    def of(cls, site: Site, filler: Tensor) -> "_Imputed | None":
        """Describe a site, if it is of this kind and has an observed entry."""
        if not site["name"].endswith("_unobserved") or site["mask"] is None:
            return None
        mask = torch.as_tensor(site["mask"])
        batch_shape = site["fn"].batch_shape
        if mask.all() or torch.broadcast_shapes(mask.shape, batch_shape) != batch_shape:
            return None
        missing = mask.expand(batch_shape).flatten().nonzero()[:, 0]
        return cls(filler=filler, missing=missing, event_shape=tuple(site["fn"].event_shape))

    def select(self, whole: Tensor) -> Tensor:
        return whole.expand(self.filler.shape).reshape(-1, *self.event_shape)[self.missing]

    def complete(self, entries: Tensor) -> Tensor:
        rows = self.filler.reshape(-1, *self.event_shape)
        return rows.index_copy(0, self.missing, entries).reshape(self.filler.shape)

    def restrict(self, support: Constraint) -> Constraint:
        """Return the support of the missing entries."""
        restricted = copy.copy(support)
        for side in ("lower_bound", "upper_bound"):
            if isinstance(bound := getattr(support, side, None), Tensor):
                setattr(restricted, side, self.select(bound))
        return restricted


class _Joint(Messenger):  # type: ignore[valid-type, misc]
    """Give each latent site the value that `choose` picks for it, and collect the terms of the density."""

    def __init__(self, choose: Callable[[Site], Tensor]) -> None:
        super().__init__()
        self.choose = choose
        self.latent: set[str] = set()
        self.terms: list[Tensor] = []

    def _pyro_param(self, site: Site) -> None:
        # A parameter is a constant here. Pyro's own handling would add it to the global store.
        store = pyro.get_param_store()
        if site["value"] is None and site["name"] in store:
            site["value"] = store[site["name"]].detach()
        elif site["value"] is None:
            initial = site["args"][1] if len(site["args"]) > 1 else None
            if initial is None:
                raise TargetError(
                    f"pyro.param('{site['name']}') has no value. Give it an initial value, as its second "
                    "argument. It is held fixed, so use pyro.sample if it is to be inferred."
                )
            site["value"] = initial() if callable(initial) else initial
        site["done"] = True

    def _pyro_sample(self, site: Site) -> None:
        if pyro.poutine.util.site_is_subsample(site):
            return
        for plate in site["cond_indep_stack"]:
            if plate.full_size is not None and plate.size != plate.full_size:
                raise TargetError(
                    f"The plate '{plate.name}' subsamples its rows, so the model does not give the full "
                    "density. Remove the subsampling; for tall data, use pdmp.DataTarget."
                )
        if site["value"] is None:
            if site["name"] in self.latent:
                raise TargetError(f"The model has two sample sites named '{site['name']}'. Rename one.")
            self.latent.add(site["name"])
            site["value"] = self.choose(site)

    def _pyro_post_sample(self, site: Site) -> None:
        if pyro.poutine.util.site_is_subsample(site) or site["infer"].get("_deterministic"):
            return
        if site["mask"] is not False:
            self.terms.append(log_density_terms(site).sum())


def log_density_terms(site: Site) -> Tensor:
    """A site's terms of the joint log density, scaled and masked as the model says."""
    log_prob = site["fn"].log_prob(site["value"], *site["args"], **site["kwargs"])
    terms: Tensor = pyro.distributions.util.scale_and_mask(log_prob, site["scale"], site["mask"])
    return terms


def _potential(
    values: dict[str, Tensor],
    model: Callable[..., object],
    args: tuple[object, ...],
    kwargs: dict[str, object],
    imputed: Mapping[str, _Imputed],
) -> Tensor:
    def changed(name: str) -> TargetError:
        return TargetError(
            f"The site '{name}' is sampled for some values of the parameters only. The latent sites must be "
            "the same in every run of the model."
        )

    def choose(site: Site) -> Tensor:
        if site["name"] not in values:
            raise changed(site["name"])
        value = values[site["name"]]
        return imputed[site["name"]].complete(value) if site["name"] in imputed else value

    with handlers_lock, _Joint(choose) as joint:
        model(*args, **kwargs)
    if missing := values.keys() - joint.latent:
        raise changed(min(missing))
    return -functools.reduce(torch.add, joint.terms, torch.zeros(()))


@attrs.frozen(eq=False, slots=False)
class _PyroModel(Model):
    """Its `args` are the `Arguments`."""

    def draw_from_prior(self, count: int) -> list[dict[str, Floats]]:
        model, args, kwargs = cast(Arguments, self.args)
        imputed = cast(functools.partial, self.function).keywords["imputed"]
        draws: list[dict[str, Floats]] = [{} for _ in range(count)]

        def choose(draw: dict[str, Floats], site: Site) -> Tensor:
            value: Tensor = site["fn"].sample()
            name = site["name"]
            draw[name] = (imputed[name].select(value) if name in imputed else value).double().numpy()
            return value

        for draw in draws:
            with (
                self.torch_context(),
                handlers_lock,
                Promotion(protect=True),
                _Joint(functools.partial(choose, draw)),
            ):
                model(*args, **kwargs)
        return draws


def build(arguments: Arguments, x0: object) -> Model:
    """Bind a Pyro model to a start, of which `x0` may give some sites."""
    starts, supports, imputed = find_sites(arguments, x0 if isinstance(x0, Mapping) else {})
    if x0 is not None and not isinstance(x0, Mapping):
        raise InputError(
            "For a Pyro model, x0 must be left out, or be a dict with starting values for some of the sites "
            f"{list(starts)}."
        )
    for name, value in (x0 or {}).items():
        if name not in starts:
            raise InputError(f"x0 names {name!r}, but the model's latent sites are {list(starts)}.")
        given = as_array(value, f"The start of '{name}' in x0")
        if given.shape != starts[name].shape:
            raise InputError(f"The site '{name}' has shape {starts[name].shape}, but x0 gives {given.shape}.")
        starts[name] = given
    potential = functools.partial(_potential, imputed=imputed)

    def bind() -> Model:
        layout, start = lay_out(starts, supports)
        return with_guard(_PyroModel(layout=layout, start=start, function=potential, args=arguments))

    model = bind()
    # A model that also uses an angle as a plain number has a jump at pi, and means the interval.
    if cut := cut_parameters(model):
        supports.update(dict.fromkeys(cut, CUT_CIRCLE))
        return bind()
    return model


def find_sites(
    arguments: Arguments, given: Mapping[str, object] | None = None
) -> tuple[dict[str, Floats], dict[str, Constraint], dict[str, _Imputed]]:
    """Run the model once, to find a start and a support for each latent site, and the imputed ones.

    A start that is `given` is used in that run, so that the starts of the later sites suit it.
    """
    sites = SiteSupports()
    imputed = {}
    starts = {}
    supports = {}

    def choose(site: Site) -> Tensor:
        name = site["name"]
        support, value = sites.find(name, site["fn"])
        supports[name] = support
        starts[name] = value.numpy().copy()
        if (gaps := _Imputed.of(site, value.clone())) is not None:
            imputed[name] = gaps
            starts[name] = gaps.select(value).numpy().copy()
            supports[name] = gaps.restrict(supports[name])
        elif given and name in given:
            chosen = torch.tensor(as_array(given[name], f"The start of '{name}' in x0"), dtype=torch.float64)
            if chosen.shape == value.shape and chosen.isfinite().all() and support.check(chosen).all():
                value = chosen
        return sites.follow(value, support)

    model, args, kwargs = arguments
    reporting = reporting_failure("in a first run of the model")
    with reporting, handlers_lock, sites.active(), Promotion(protect=True), _Joint(choose):
        model(*args, **kwargs)
    if not starts:
        raise TargetError("The Pyro model has no latent sites: there is nothing to sample.")
    return starts, supports, imputed
