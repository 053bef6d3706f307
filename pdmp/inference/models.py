"""What the draws of a sticky sampler say of the coefficients, and of the models that they make up."""

from collections.abc import Iterable, Mapping

import attrs
import numpy as np

from pdmp._utils.arrays import Floats
from pdmp.density.layout import Labels
from pdmp.diagnostics import mcse_mean
from pdmp.errors import InputError
from pdmp.inference.labels import element_labels
from pdmp.inference.summary import choose_elements
from pdmp.table import Table

_SHARES = dict.fromkeys(("inclusion", "probability", "mcse"), ".3f")


@attrs.frozen(eq=False)
class Coefficients:
    """The elements that may be zero. The draws are shaped (chain, draw, element)."""

    labels: list[str]
    draws: Floats
    probability: Floats
    error: Floats
    prior: Floats

    @classmethod
    def of(
        cls,
        draws: Mapping[str, Floats],
        labels: Labels,
        records: tuple[Mapping[str, Floats] | None, ...],
        names: str | Iterable[str] | None = None,
    ) -> "Coefficients":
        """`records` are a result's probabilities, errors and priors. Early formats have only the first."""
        probabilities, errors, priors = records
        if probabilities is None:
            raise InputError(
                "This result has no inclusion probabilities. They come from a target with a spike-and-slab "
                "prior: see Target.with_prior."
            )
        elements = element_labels(labels, draws)
        titles: list[str] = []
        values, columns = [], []
        for name, part in choose_elements(draws, labels, names):
            probability = np.ravel(probabilities.get(name, np.ones(len(elements[name]))))
            unknown = np.where(probability < 1, np.nan, 1.0)
            error, prior = (np.ravel((known or {}).get(name, unknown)) for known in (errors, priors))
            chosen = np.arange(len(prior))[part][prior[part] != 1]
            titles += [elements[name][index] for index in chosen]
            values.append(draws[name].reshape(*draws[name].shape[:2], len(prior))[..., chosen])
            columns.append([probability[chosen], error[chosen], prior[chosen]])
        if not titles:
            raise InputError(
                f"Nothing in {'the result' if names is None else repr(names)} has a spike at zero."
            )
        return cls(titles, np.concatenate(values, axis=2), *np.concatenate(columns, axis=1))

    def table(self) -> Table:
        order = np.argsort(-self.probability, kind="stable")
        given = np.full((4, len(order)), np.nan)
        for j in np.flatnonzero(self.draws.any(axis=(0, 1))):
            values = self.draws[..., j][self.draws[..., j] != 0]
            given[:, j] = values.mean(), values.std(), *np.quantile(values, (0.05, 0.95))
        columns = {"inclusion": self.probability, "mcse": self.error}
        if not np.isnan(self.prior).all():
            with np.errstate(all="ignore"):
                columns["bayes_factor"] = _odds(self.probability) / _odds(self.prior)
        columns |= dict(zip(("mean", "sd", "q5", "q95"), given))
        return Table(
            [self.labels[j] for j in order], {k: v[order] for k, v in columns.items()}, formats=_SHARES
        )

    def best_models(self, count: int) -> Table:
        included = self.draws != 0
        packed = np.packbits(included.reshape(-1, len(self.labels)), axis=1)
        _, firsts, which, counts = np.unique(
            packed.view(f"V{packed.shape[1]}").ravel(),
            return_index=True,
            return_inverse=True,
            return_counts=True,
        )
        best = np.argsort(-counts, kind="stable")[:count]
        members = [np.flatnonzero(row) for row in included.reshape(len(packed), -1)[firsts[best]]]
        titles = [" + ".join(self.labels[j] for j in own) or "(none)" for own in members]
        shares = _shares(which.reshape(included.shape[:2]), best)
        return Table(titles, {"size": [*map(len, members)]} | shares, formats=_SHARES, corner="model")

    def model_sizes(self) -> Table:
        sizes = np.count_nonzero(self.draws, axis=2)
        seen = np.arange(sizes.min(), sizes.max() + 1)
        return Table(seen, _shares(sizes, seen), formats=_SHARES, corner="size")


def _odds(probability: Floats) -> Floats:
    return probability / (1 - probability)


def _shares(draws: np.ndarray, values: np.ndarray) -> dict[str, Floats]:
    """How often draws shaped (chain, draw) take each of the values, with the Monte Carlo error."""
    is_equal = 1.0 * (draws[..., None] == values)
    return {"probability": is_equal.mean(axis=(0, 1)), "mcse": mcse_mean(is_equal)}
