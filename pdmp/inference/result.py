"""What `pdmp.sample` returns."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import attrs
import numpy as np
from numpy.typing import ArrayLike

from pdmp import plots
from pdmp._utils.arguments import as_count, resolve_seed
from pdmp._utils.arrays import Floats
from pdmp._utils.describe import Record
from pdmp._utils.pickling import fills_new_fields
from pdmp.density.circles import unwrap
from pdmp.density.layout import Labels
from pdmp.errors import InputError, import_extra
from pdmp.inference.export import groups as export
from pdmp.inference.export.likelihood import Evaluation
from pdmp.inference.labels import element_labels
from pdmp.inference.mapping import map_draws
from pdmp.inference.models import Coefficients
from pdmp.inference.summary import choose_elements, summarise
from pdmp.skeleton import Skeleton
from pdmp.stats import Stats
from pdmp.storage import archive
from pdmp.table import Table
from pdmp.targets.target import require_callable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NAMES_IN_REPR = 8


@fills_new_fields
@attrs.frozen(eq=False, repr=False)
class Result:
    """Draws from a target, and how they were made.

    Attributes
    ----------
    draws
        Arrays shaped (chain, draw, ...) by parameter name, on the constrained scale. After the parameters
        come what a Stan, PyMC or NumPyro model derives from them, whose names are ``settings["derived"]``.
    stats
        The work after warm-up, summed over chains.
    warmup_stats
        The work of set-up and warm-up, summed over chains.
    engine
        ``"compiled"`` or ``"python"``.
    sampler
        The name of the sampler that made the draws.
    seed
        The seed that reproduces the run.
    settings
        The configuration of the run, as plain values.
    complete
        False if the run was interrupted or failed.
    warnings
        The text of each warning that the run gave.
    skeletons
        One path for each chain, if they were kept.
    inclusion_probabilities
        From a sticky sampler, the probability that each element is not zero, by parameter name.
    inclusion_errors, inclusion_priors
        The Monte Carlo error of each, and the prior probability. That is NaN if only a kappa was given.
    tempering
        From `Tempered`: its ``reference`` in words, its ``levels``, the ``round_trips`` from an end of the
        ladder to the target, and the ``round_trips_from_reference`` among them.
    versions
        The versions of Python and of the libraries that made the draws.
    adaptation
        What warm-up settled on, as a dict for each chain: the ``sampler``, its ``tuned`` settings, the form
        of the ``preconditioner``, its ``shift`` and ``scale``, the ``hubs`` of any funnel that it
        straightens, and the number of ``restarts``.
    labels
        For each parameter whose start was a labelled Series or DataFrame, the ``name`` and the ``labels`` of
        each axis.
    continuation
        What ``resume=`` needs: the state of the chains, and the marks by which their run is known again.
    """

    draws: dict[str, Floats]
    stats: Stats
    warmup_stats: Stats
    engine: str
    sampler: str
    seed: int
    settings: Record
    complete: bool = True
    warnings: tuple[str, ...] = ()
    skeletons: tuple[Skeleton, ...] = ()
    inclusion_probabilities: dict[str, Floats] | None = None
    versions: dict[str, str] = attrs.field(factory=archive.library_versions)
    adaptation: tuple[Record, ...] = ()
    labels: Labels = attrs.field(factory=dict, kw_only=True)
    continuation: Record | None = attrs.field(default=None, kw_only=True)
    inclusion_errors: dict[str, Floats] | None = attrs.field(default=None, kw_only=True)
    inclusion_priors: dict[str, Floats] | None = attrs.field(default=None, kw_only=True)
    tempering: Record | None = attrs.field(default=None, kw_only=True)

    def __repr__(self) -> str:
        chains, length = self._size
        names = [
            f"{name}{list(values.shape[2:]) or ''}"
            for name, values in list(self.draws.items())[:_NAMES_IN_REPR]
        ]
        if len(self.draws) > len(names):
            names.append("...")
        parts = [
            f"{_counted(chains, 'chain')} of {_counted(length, 'draw')} of {', '.join(names) or 'nothing'}",
            f"{self.sampler}, {self.engine} engine, seed {self.seed}",
        ]
        if self.warnings:
            parts.append(f"{_counted(len(self.warnings), 'warning')} in .warnings")
        return f"<{'Result' if self.complete else 'Incomplete result'}: {'; '.join(parts)}>"

    @property
    def event_times(self) -> str:
        """What vouches for the times of the events.

        It is "proved" under `ProvedBound`, "asserted" if the user vouched for the bound, and "numerical" if
        the bound could have failed unseen. It is "exact" if nothing was thinned, as in `RandomizedHMC`, and
        "unknown" for a result of format version 1.
        """
        return str(self.settings.get("event_times", "unknown"))

    @property
    def log_evidence(self) -> float | None:
        """From `Tempered`, the log of the integral of the density as it was written. Otherwise None.

        It is the log marginal likelihood if the prior and the likelihood have all of their constants.
        """
        return self.tempering and self.tempering["log_evidence"]  # type: ignore[return-value]

    @property
    def log_evidence_error(self) -> float | None:
        """The Monte Carlo standard error of `log_evidence`."""
        return self.tempering and self.tempering["log_evidence_error"]  # type: ignore[return-value]

    def mode_masses(self) -> Table:
        """From `Tempered`, a row for each mode with draws: its ``mass``, the ``mcse``, and where it is."""
        if self.tempering is None:
            raise InputError("This result has no masses of modes. They come from sampler=pdmp.Tempered().")
        order = np.argsort(-self.tempering["masses"], kind="stable")
        fields = {"mass": "masses", "mcse": "mass_errors", "near": "places"}
        columns = {title: np.asarray(self.tempering[field])[order] for title, field in fields.items()}
        return Table(range(len(order)), columns, formats={"mass": ".3f", "mcse": ".3f"}, corner="mode")

    def unwrapped_draws(self) -> dict[str, Floats]:
        """The draws, with whole turns added to circular ones so that the cut at pi does not split them."""
        return unwrap(self.draws, self.settings.get("circular", ()))

    def summary(self, names: str | Sequence[str] | None = None) -> Table:
        """A table with a row for each element of each parameter.

        The columns are ``mean``, ``sd``, the quantiles ``q5``, ``q50`` and ``q95``, the Monte Carlo errors
        ``mcse_mean`` and ``mcse_sd``, ``ess_bulk``, ``ess_tail`` and the rank-normalised ``r_hat``, all as
        ArviZ 0.23 defines them. A sticky sampler adds ``inclusion`` and ``mcse_inclusion``. An element that
        never moves has no R-hat.
        Angles are summarised from `unwrapped_draws`, so a quantile may lie beyond pi. A table of over
        200 rows prints only its ends and its worst diagnostics.

        Parameters
        ----------
        names
            The parameters (``"beta"``) or elements (``"beta[0]"``) to summarise, in order. By default, all.
        """
        return summarise(
            self.unwrapped_draws(), self.labels, self.inclusion_probabilities, self.inclusion_errors, names
        )

    def inclusion_summary(self, names: str | Sequence[str] | None = None) -> Table:
        """A row for each coefficient that has a spike at zero, from the likeliest.

        The columns are its ``inclusion`` probability with its ``mcse``, the ``bayes_factor`` for inclusion
        if the prior is a `SpikeAndSlab`, and its ``mean``, ``sd``, ``q5`` and ``q95`` if it is included.

        Parameters
        ----------
        names
            Parameters or elements, as for `summary`.
        """
        return self._coefficients(names).table()

    def best_models(self, count: int = 10, names: str | Sequence[str] | None = None) -> Table:
        """The most probable sets of included coefficients, with their ``size``, ``probability`` and ``mcse``.

        Parameters
        ----------
        count
            How many to list, at most.
        names
            The parameters or elements that make up a model. By default, all that have a spike.
        """
        return self._coefficients(names).best_models(as_count("count", count, 1))

    def model_sizes(self, names: str | Sequence[str] | None = None) -> Table:
        """The ``probability`` of each number of included coefficients, with its ``mcse``.

        Parameters
        ----------
        names
            The parameters or elements to count. By default, all that have a spike.
        """
        return self._coefficients(names).model_sizes()

    def plot_inclusion(
        self, names: str | Sequence[str] | None = None, most: int = 30, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw a bar for each inclusion probability, with two errors either way and a mark at the prior.

        Parameters
        ----------
        names
            Parameters or elements, as for `summary`.
        most
            How many to show, from the likeliest.
        ax
            The matplotlib Axes to draw on and return; by default those of a new figure.
        """
        found = self._coefficients(names)
        shown = np.argsort(-found.probability, kind="stable")[: as_count("most", most, 1)]
        columns = (values[shown] for values in (found.probability, found.error, found.prior))
        return plots.plot_inclusion([found.labels[j] for j in shown], *columns, ax=ax)

    def map(self, function: Callable[[Any], object], seed: int | None = None) -> Any:
        """Apply a function to every draw, for derived quantities and posterior predictive draws.

        The draws are taken in vectorised blocks, or one at a time if the function does not allow that.

        Parameters
        ----------
        function
            It is written for one draw, and receives the parameters as the model does: a dict of float64
            tensors, or one tensor if `x0` was a vector. It returns a tensor, or a dict or tuple of them.
        seed
            Fixes what the function draws from the global generators of torch, numpy and Python, which are
            left as they were. By default each call draws afresh.

        Returns
        -------
        dict, tuple or ndarray
            What the function returns, with an array shaped (chain, draw, ...) in place of each tensor.

        Raises
        ------
        TargetError
            If the function raises. The message names the draw.
        LimitError
            If the arrays would pass the memory limit.
        """
        require_callable(function, "The first argument of map")
        cure = "Have the function return less, such as a sum or a subset of its values"
        return map_draws(function, self.draws, self._named, resolve_seed(seed), cure)

    def to_arviz(
        self,
        target: object = None,
        *,
        dims: Mapping[str, Sequence[str]] | None = None,
        coords: Mapping[str, ArrayLike] | None = None,
        log_likelihood: Callable[[Any], object] | Literal[False] | None = None,
        rows: slice | ArrayLike | None = None,
        posterior_predictive: Mapping[str, ArrayLike] | None = None,
        observed_data: Mapping[str, ArrayLike] | None = None,
        predictors: str | Sequence[str] = (),
    ) -> Any:
        """The result as an InferenceData (ArviZ 0.23) or a DataTree (ArviZ 1), with the draws as posterior.

        Parameters
        ----------
        target
            The target that was sampled. It gives the log density, as ``lp`` in ``sample_stats``. A
            `DataTarget` or a model in Pyro, PyMC or NumPyro also gives ``log_likelihood`` and
            ``observed_data``, and Pyro's adds its deterministic sites to the posterior. A Stan program gives
            its variable ``log_lik`` as the log likelihood.
        dims
            The names of the axes of any variable, after chain and draw, such as ``{"a": ["arm"]}``.
        coords
            The labels along any dimension, such as ``{"arm": ["drug", "placebo"]}``.
        log_likelihood
            A function, as for `map`, that returns the log likelihood of each observation, or a dict of such
            tensors. It replaces the target's own. False leaves the log likelihood out.
        rows
            The rows of a `DataTarget` to take, as a slice, row numbers or a mask. By default, all.
        posterior_predictive
            Arrays by name, as `map` returns them.
        observed_data
            Arrays by name, besides any that the target gives.
        predictors
            The names of those data that are not outcomes. They go to ``constant_data``.

        Raises
        ------
        LimitError
            If the log likelihood would pass the memory limit.

        Warns
        -----
        DataWarning
            If the target or its data are not those that were sampled.
        """
        import_extra("arviz", "arviz")  # before any long evaluation
        identity = self.continuation and self.continuation["identity"]
        evaluation = Evaluation(self.draws, self._named, self.settings.get("derived", ()))
        groups = export.evaluated_groups(evaluation, identity, target, log_likelihood, rows)
        posterior = export.posterior_group(self.draws, self.labels, groups.pop("posterior", {}))
        for name in self.settings.get("derived", ()):
            if name in groups.get("log_likelihood", {}):
                posterior.pop(name, None)
        observed = groups.setdefault("observed_data", {})
        if observed_data is not None:
            observed |= export.given_group("observed_data", observed_data, (), observed)
        if posterior_predictive is not None:
            groups["posterior_predictive"] = export.given_group(
                "posterior_predictive", posterior_predictive, self._size, observed
            )
        groups |= export.split_predictors(observed, predictors)
        # NetCDF has neither booleans nor integers as large as a seed.
        attributes = {
            "inference_library": "pdmp",
            "inference_library_version": self.versions.get("pdmp", "unknown"),
            "sampler": self.sampler,
            "engine": self.engine,
            "seed": str(self.seed),
            "complete": int(self.complete),
            "sampling_time": self.stats.seconds,
            "events": self.stats.events,
            "gradient_evaluations": self.stats.gradient_evaluations,
            "bound_violations": self.stats.bound_violations,
        }
        return export.assemble({"posterior": posterior} | groups, dims, coords, attributes)

    def plot_marginals(self, names: str | Sequence[str] | None = None, bins: int = 30) -> np.ndarray:
        """Draw a histogram for each element, with an outline for each chain, and return the Axes.

        Parameters
        ----------
        names
            Parameters (``"beta"``) or elements (``"beta[0]"``). By default, the first 24 elements that vary.
        bins
            The number of bins, which span the draws but for far outliers.
        """
        if not self.labels:
            return plots.plot_marginals(self.draws, names, bins)
        labels = element_labels(self.labels, self.draws)
        elements = {
            label: values.reshape(*self._size, len(labels[name]))[..., index]
            for name, values in self.draws.items()
            for index, label in enumerate(labels[name])
        }
        if names is not None:
            chosen = choose_elements(self.draws, self.labels, names)
            names = [label for name, part in chosen for label in labels[name][part]]
        return plots.plot_marginals(elements, names, bins)

    def plot_path(
        self,
        coordinates: plots.Coordinates = (0, 1),
        events: int | None = 1000,
        ax: "Axes | None" = None,
        chain: int = 0,
    ) -> "Axes":
        """Draw the start of a chain's skeleton if it was kept, or else its draws joined in order.

        Parameters
        ----------
        coordinates
            Two indices or labels, to draw one against the other, or one, to draw it against time.
        events
            How many events, or steps between draws, to show; None for all.
        ax
            The matplotlib Axes to draw on and return; by default those of a new figure.
        chain
            The index of the chain.
        """
        chains = len(self.skeletons) or self._size[0]
        if not isinstance(chain, int | np.integer) or not -chains <= chain < chains:
            raise InputError(f"There is no chain {chain!r}. The result has {chains}, counted from 0.")
        if self.skeletons:
            return plots.plot_path(self.skeletons[chain], coordinates, events, ax)
        return plots.plot_joined_draws(self.draws, chain, coordinates, events, ax)

    def save(self, path: archive.FilePath, resumable: bool = True) -> None:
        """Write the whole result to one file, for `pdmp.load` or `numpy.load`.

        Parameters
        ----------
        path
            The file. No suffix is added to its name.
        resumable
            Whether to keep the state of the chains, for ``resume=``. It is about as large as the draws.
        """
        record = attrs.asdict(self, recurse=False) | {
            "stats": self.stats.to_record(),
            "warmup_stats": self.warmup_stats.to_record(),
            "skeletons": [skeleton.to_record() for skeleton in self.skeletons],
        }
        if self.continuation and not resumable:
            record["continuation"] = self.continuation | {"chains": None}
        archive.write(path, "result", record)

    def _coefficients(self, names: str | Sequence[str] | None) -> Coefficients:
        records = self.inclusion_probabilities, self.inclusion_errors, self.inclusion_priors
        return Coefficients.of(self.draws, self.labels, records, names)

    @property
    def _named(self) -> bool | None:
        """Whether the model takes a dict, and not one vector. None if the result is too old to say."""
        return self.settings.get("named")

    @property
    def _size(self) -> tuple[int, ...]:
        """The numbers of chains and of draws in each."""
        return next((values.shape[:2] for values in self.draws.values()), (0, 0))


def sampled_draws(result: Result) -> dict[str, Floats]:
    """The unwrapped draws of the parameters alone, by which a run is judged."""
    derived = result.settings.get("derived", ())
    return {name: values for name, values in result.unwrapped_draws().items() if name not in derived}


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
