"""A distribution to sample, as the user states it."""

import copy
import functools
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self, cast

import attrs
import numpy as np
import torch

from pdmp._utils.arrays import Floats
from pdmp._utils.pickling import fills_new_fields
from pdmp.density.base import Density
from pdmp.density.domain import chosen_by_library
from pdmp.errors import DataWarning, InputError, TargetError, import_extra, warn
from pdmp.frontends.native import binding as native_binding
from pdmp.frontends.native.callback import CallbackDensity
from pdmp.frontends.native.declared import read_start
from pdmp.frontends.stan.density import StanDensity
from pdmp.frontends.stan.source import read_source
from pdmp.frontends.torch import binding as torch_binding
from pdmp.frontends.torch.context import torch_context
from pdmp.frontends.torch.data.hashes import ReachedData
from pdmp.frontends.torch.data.reading import as_array, read_argument
from pdmp.frontends.torch.faults.alignment import check_alignment, check_start_labels
from pdmp.frontends.torch.faults.bind_checks import reporting_failure, with_guard
from pdmp.frontends.torch.model import Model
from pdmp.frontends.torch.notices import collecting_notices, notice
from pdmp.frontends.torch.parameters import Support, TorchLayout, check_support, lay_out
from pdmp.frontends.torch.slabs import SpikeAndSlab, WithSlabs


def require_callable(function: object, what: str) -> None:
    """Refuse something that should be a function and is not."""
    if not callable(function):
        raise InputError(f"{what} must be a function, but it is {type(function).__name__}.")


def _as_arguments(args: object) -> tuple[object, ...]:
    if not isinstance(args, tuple | list):
        raise InputError(f"args must be a tuple, but it is {type(args).__name__}. Write args=(data,).")
    return tuple(args)


@attrs.frozen
class _Negated:
    """The potential of a log density. Unlike a closure, it can be pickled."""

    log_density: Callable[..., object]

    def __call__(self, *args: object) -> object:
        value = self.log_density(*args)
        return -value if hasattr(value, "__neg__") else value


@attrs.frozen(eq=False)
class Target:
    """A distribution with density proportional to exp(-potential).

    Parameters
    ----------
    potential
        `potential(x, *args)` returns minus the log density, up to a constant, as a scalar tensor. `x` is a
        float64 tensor, or a dict of them if the starting point is a dict.
    args
        Further arguments. Arrays, tensors, lists of numbers, and pandas or polars columns and frames, also
        inside dicts and tuples, arrive as float64, int64 or boolean tensors. They are read at each run.
        Sparse matrices of scipy or torch stay sparse.
    support
        A constraint from `torch.distributions.constraints` for each parameter that has one, or a single
        constraint for a flat vector. The potential sees constrained values; Jacobians are added for it.
    """

    potential: Callable[..., object] = attrs.field()
    args: tuple[Any, ...] = attrs.field(default=(), converter=_as_arguments, repr=False)
    support: Support = None

    def __attrs_post_init__(self) -> None:
        require_callable(self.potential, "The potential")
        check_support(self.support)

    @property
    def x0(self) -> dict[str, Floats] | None:
        """The target's own starting point, or None if it needs one."""
        return None

    @staticmethod
    def from_log_density(
        log_density: Callable[..., object], args: Sequence[object] = (), support: Support = None
    ) -> "Target":
        """Make a target from a log density, which is minus the potential.

        Parameters
        ----------
        log_density
            `log_density(x, *args)` returns the log density, up to a constant, as a scalar tensor.
        args
            Further arguments, as for `Target`.
        support
            The constraints on the parameters, as for `Target`.
        """
        require_callable(log_density, "The log density")
        return Target(_Negated(log_density), args, support)

    @staticmethod
    def from_gradient(gradient: Callable[[Floats], object]) -> "Target":
        """Make a target from the gradient of its potential.

        Parameters
        ----------
        gradient
            Any function from a flat numpy vector to the gradient there, in the same shape. It must be finite
            on all real vectors.
        """
        require_callable(gradient, "The gradient")
        return _GradientTarget(gradient)

    @staticmethod
    def from_pyro(model: Callable[..., object], /, *args: object, **kwargs: object) -> "Target":
        """Make a target of the latent sites of a Pyro model. It brings supports and a start.

        Parameters
        ----------
        model
            The model. Its latent sites must be continuous, and the same in every run of it.
        *args, **kwargs
            What the model is called with. Data among them arrive as tensors, as for `Target`.
        """
        import_extra("pyro", "pyro")
        require_callable(model, "The Pyro model")
        return _PyroTarget(model, args, kwargs=kwargs)

    @staticmethod
    def from_value_and_gradient(function: Callable[[Floats], object]) -> "Target":
        """Make a target from a function, in any library, that gives its potential and the gradient.

        Parameters
        ----------
        function
            Maps a flat numpy vector to `(potential, gradient)`. The potential is minus the log density, up to
            a constant, and is `inf` outside the support. Several threads may call it at once.
        """
        require_callable(function, "The function")
        return _GradientTarget(function, gives_value=True)

    @staticmethod
    def from_stan(
        program: str | os.PathLike[str] | None = None, data: object = None, *, code: str | None = None
    ) -> "Target":
        """Make a target of a Stan program. It brings supports and a start, and is read again at each run.

        Parameters
        ----------
        program
            The path of a Stan file, or of a library that BridgeStan built.
        data
            A dict of numbers, arrays and pandas columns, a frame, or the path of a JSON file.
        code
            The text of a program, in place of a path.
        """
        return _DeclaredTarget.tried(functools.partial(_stan_density, program, code, data))

    @staticmethod
    def from_pymc(model: object = None) -> "Target":
        """Make a target of a PyMC model. It brings supports, a start, dims and coords.

        Parameters
        ----------
        model
            A `pymc.Model` with only continuous free variables. By default, that of the enclosing `with`
            block. Its data are read at each run, so `pymc.set_data` takes effect.
        """
        import_extra("pymc", "pymc")
        from pdmp.frontends.pymc import PyMCModel  # PyMC is optional, and slow to import

        return _DeclaredTarget(PyMCModel.of(model).density)

    @staticmethod
    def from_numpyro(model: Callable[..., object], /, *args: object, **kwargs: object) -> "Target":
        """Make a target of the latent sites of a NumPyro model, in float64. It brings supports and a start.

        Parameters
        ----------
        model
            The model. Its latent sites must be continuous.
        *args, **kwargs
            What the model is called with.
        """
        import_extra("numpyro", "numpyro")
        require_callable(model, "The NumPyro model")
        from pdmp.frontends.numpyro import NumPyroDensity  # NumPyro is optional, and slow to import

        return _DeclaredTarget.tried(functools.partial(NumPyroDensity.of, model, args, kwargs))

    def with_prior(self, /, **priors: SpikeAndSlab) -> Self:
        """The target with spike-and-slab priors on parameters to which the model itself gives no prior.

        Parameters
        ----------
        **priors
            A `SpikeAndSlab` for each such parameter, by name. A flat vector is named `x`.
        """
        if not priors or not all(isinstance(prior, SpikeAndSlab) for prior in priors.values()):
            raise InputError(
                "with_prior takes a SpikeAndSlab by the name of its parameter, as in with_prior(b=pdmp."
                f"SpikeAndSlab(Normal(0.0, 2.0), 0.1)); got {priors!r}. Write other priors in the model."
            )
        if isinstance(self, _GradientTarget | _PyroTarget | _DeclaredTarget):
            raise InputError(
                "with_prior is for a torch function or a DataTarget. In any other model, give the "
                "coefficients their slab as a prior, and pass sampler=pdmp.StickyHMC(kappa)."
            )
        field, function = self._with_the_prior()
        if not isinstance(function, WithSlabs):
            function = WithSlabs(function, {})
        changed = copy.copy(self)
        object.__setattr__(changed, field, WithSlabs(function.potential, {**function.priors, **priors}))
        return changed

    def bind(self, x0: object = None) -> Density:
        """Read the data, lay the parameters out as in `x0`, and check the model there.

        Parameters
        ----------
        x0
            The starting point on the constrained scale: a vector, or a dict of arrays by name. A model in
            Pyro, Stan, PyMC or NumPyro needs none, and takes a dict with some of its parameters.

        Returns
        -------
        Density
            The potential on one flat, unconstrained vector.

        Raises
        ------
        InputError
            If `x0`, the supports or the data are malformed.
        TargetError
            If the potential cannot be sampled as written.
        LimitError
            If there are more than 100,000 coordinates.

        Warns
        -----
        DataWarning
            If the data are used in a way that is often a mistake. The model keeps the texts, as `notices`.
        """
        with torch_context(), collecting_notices() as notices:
            check_alignment(self._roots())
            check_start_labels(self._roots(), x0)
            density = self._build(x0)
            movable = chosen_by_library(density, x0)
            if isinstance(density, Model):
                model = torch_binding.bound(density, movable)
                density = model.with_same_trace(notices=tuple(notices))
            else:
                with reporting_failure(f"at the starting point ({density.describe(density.start)})"):
                    density = native_binding.bound(density, movable)
                density = attrs.evolve(density, notices=tuple(notices))
        for text in notices:
            warn(text, DataWarning)
        return density

    def _roots(self) -> dict[str, object]:
        """Name everything through which the density can reach data."""
        return {"args": self.args, "the function": self.potential}

    def _build(self, x0: object) -> Density:
        return with_guard(Model(*self._lay_out(x0), args=self._read_args()))

    def _with_the_prior(self) -> tuple[str, Callable[..., object]]:
        """The name of the field whose function holds the prior, and that function."""
        return "potential", self.potential

    def _lay_out(self, x0: object) -> tuple[TorchLayout, Floats, Callable[..., object]]:
        """The layout, the unconstrained start, and the function that holds the prior."""
        _, function = self._with_the_prior()
        if not isinstance(function, WithSlabs):
            return *lay_out(x0, self.support), function
        others = self.support if isinstance(self.support, Mapping) else {}
        others = {name: support for name, support in others.items() if name not in function.priors}
        with reporting_failure("in a slab, at the starting point"):
            function, support = function.fitted(*lay_out(x0, others), self.support)
        layout, start = lay_out(x0, support)
        function.selection(layout, len(start))  # so that a wrong inclusion is refused at once
        for text in function.notices(layout):
            notice(text)
        return layout, function.smooth_start(layout, start), function

    def _read_args(self) -> tuple[object, ...]:
        return read_argument(self.args, "args")


@fills_new_fields
@attrs.frozen(eq=False)
class _GradientTarget(Target):
    """A target whose function gives the gradient of the potential, after its value if it `gives_value`."""

    gives_value: bool = False

    def _build(self, x0: object) -> Density:
        if isinstance(x0, Mapping):
            raise InputError(
                f"Target.from_{'value_and_' * self.gives_value}gradient works on a flat vector, so x0 cannot "
                "be a dict. Join the parameters into one vector."
            )
        layout, start = lay_out(x0, None)
        not_finite = np.linalg.LinAlgError, torch.linalg.LinAlgError
        data = ReachedData({"the potential": self.potential}, {"args": ()})
        return CallbackDensity(layout, start, self.potential, not_finite, data, self.gives_value)


@attrs.frozen(eq=False)
class _PyroTarget(Target):
    """A target whose function is a Pyro model. Its sites are read afresh, like its data, at each bind."""

    kwargs: dict[str, object] = attrs.field(factory=dict, repr=False)

    @property
    def x0(self) -> dict[str, Floats]:
        """A start inside each site's support: 0 for a real site, 1 for a positive one."""
        from pdmp.frontends.torch.pyro import joint  # Pyro is optional, and slow to import

        with torch_context():
            return joint.find_sites(self._read_args())[0]

    def _build(self, x0: object) -> Density:
        from pdmp.frontends.torch.pyro import joint

        return attrs.evolve(joint.build(self._read_args(), x0), takes_no_support=True)

    def _roots(self) -> dict[str, object]:
        return super()._roots() | self.kwargs

    def _read_args(self) -> tuple[Callable[..., object], tuple[object, ...], dict[str, object]]:
        kwargs = {name: read_argument(value, f"The argument '{name}'") for name, value in self.kwargs.items()}
        return self.potential, super()._read_args(), kwargs


@attrs.frozen(eq=False)
class _DeclaredTarget(Target):
    """A target in another language. Its function takes nothing, and makes the density."""

    @classmethod
    def tried(cls, build: Callable[[], Density]) -> "_DeclaredTarget":
        build()  # so that a fault is reported at the line that names the model
        return cls(build)

    @property
    def x0(self) -> dict[str, Floats]:
        density = self._build(None)
        return density.constrain(density.start)

    def _build(self, x0: object) -> Density:
        density = cast(Density, self.potential())
        return density if x0 is None else attrs.evolve(density, start=read_start(density, x0, as_array))

    def _roots(self) -> dict[str, object]:
        return {}


def _stan_density(program: object, code: object, data: object) -> Density:
    return StanDensity.of(read_source(program, code, data))


def is_pyro(target: Target) -> bool:
    """Whether a target was made from a Pyro model."""
    return isinstance(target, _PyroTarget)


def rebind(target: Target, x0: dict[str, Floats], named: bool | None) -> Density:
    """Bind a target that has been sampled, and so needs no checks.

    `named` says whether its function takes a dict. If that is None, the function shows which it takes.
    """
    with torch_context():
        if isinstance(target, _DeclaredTarget):
            density = target._build(None)
            own = density.constrain(density.start)
            fits = all(name in x0 and x0[name].shape == own[name].shape for name in own)
            return target._build({name: x0[name] for name in own}) if fits else density
        if named is None and list(x0) == ["x"]:
            try:
                return target._build(x0)
            except (InputError, TargetError):
                named = False
        return target._build(x0["x"] if named is False else x0)


def as_target(target: object) -> Target:
    """Take a bare function as a potential, and a target as it is."""
    if isinstance(target, Target):
        return target
    if callable(target) and not isinstance(target, type):
        return Target(target)
    hint = " Use Target.from_log_density(distribution.log_prob)." if hasattr(target, "log_prob") else ""
    if isinstance(target, str | os.PathLike):
        hint = " For a Stan program, use Target.from_stan(path, data)."
    elif hasattr(target, "free_RVs"):
        hint = " Use Target.from_pymc(model)."
    raise InputError(
        f"The target must be a potential function or a pdmp.Target, but it is {type(target).__name__}.{hint}"
    )
