"""Turn chains into a result, with warnings in plain words."""

from collections.abc import Sequence

import numpy as np

from pdmp.arrays import Floats
from pdmp.diagnostics import Worst, worst
from pdmp.errors import BoundWarning, ConvergenceWarning, PDMPWarning
from pdmp.inference.chain import Chain
from pdmp.simulator import violation_notice
from pdmp.stats import Stats
from pdmp.stop import Stop

R_HAT_LIMIT = 1.01
_ESS_LIMIT = 400  # below it, ESS and R-hat are themselves unreliable (Vehtari and others 2021)
_DRAWS_TO_JUDGE = 5000  # for each chain: enough to see a low ESS, and quick however many were kept

Notice = tuple[str, type[PDMPWarning]]


def gather(chains: Sequence[Chain], count: int | None, until: float | None = None) -> dict[str, Floats]:
    """`count` draws from each chain, by name and on the constrained scale; None for as many as all have."""
    model = chains[0].job.oracle.model
    available = min(len(chain.kept(until)) for chain in chains)
    if available == 0:
        return model.constrain(np.zeros((len(chains), 0, model.dimension)))
    return model.constrain(np.stack([chain.draws(count or available, until) for chain in chains]))


def notices(draws: dict[str, Floats], stats: Stats, stop: Stop, shortfall: Worst | None) -> list[Notice]:
    """What the user must know about a finished run. `shortfall` is set if a limit came before the ESS."""
    found: list[Notice] = []
    chains, length = next(iter(draws.values())).shape[:2]
    step = max(1, length // _DRAWS_TO_JUDGE)
    judged = worst({name: values[:, ::step] for name, values in draws.items()})
    if shortfall is not None and stop.ess is not None and shortfall.ess < stop.ess:
        text = (
            f"The run reached its limit on work, {stats.gradient_evaluations // chains:,} gradients a chain, "
            f"with an ESS of {shortfall.ess:,.0f} for '{shortfall.ess_label}', short of {stop.ess:,.0f}. "
            "Allow more, as in Stop(ess=..., gradients=...), or reparameterise the model."
        )
        found.append((text, ConvergenceWarning))
    elif judged.ess < min(_ESS_LIMIT, stop.ess or _ESS_LIMIT):
        cure = "Run for longer" if judged.ess < 0.5 * chains * length or length == 0 else "Ask for more draws"
        text = f"The ESS is only {judged.ess:,.0f} for '{judged.ess_label}', too low to trust. {cure}."
        found.append((text, ConvergenceWarning))
    if judged.r_hat > R_HAT_LIMIT:
        text = (
            f"R-hat is {judged.r_hat:.3f} for '{judged.r_hat_label}', above {R_HAT_LIMIT}: the chains "
            "disagree, so do not trust these draws yet. Run for longer. If it stays high, the target may "
            "have several modes or a funnel, or a chain may be stuck far from the bulk: try another x0."
        )
        found.append((text, ConvergenceWarning))
    if violations := violation_notice(stats):
        found.append((violations, BoundWarning))
    return found
