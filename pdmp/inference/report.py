"""Turn chains into a result, with warnings in plain words."""

from collections.abc import Sequence

import numpy as np

from pdmp._utils.activity import stage
from pdmp._utils.arrays import Floats
from pdmp._utils.describe import Record, describe
from pdmp.bounds.base import EVENT_TIMES
from pdmp.density.base import Density, Derived
from pdmp.density.hidden_steps import step_notices
from pdmp.density.layout import Layout
from pdmp.diagnostics import R_HAT_LIMIT, Worst, worst
from pdmp.engine.driver import Notice, violation_notices
from pdmp.engine.parts import doubts_about_atoms
from pdmp.errors import ConvergenceWarning, DataWarning, PrecisionWarning
from pdmp.inference.chain import Chain
from pdmp.inference.inclusion import Inclusion, by_parameter
from pdmp.inference.job import Job
from pdmp.inference.judge import Judge, worst_unless_zero
from pdmp.inference.labels import labels_by_position
from pdmp.inference.result import Result, sampled_draws
from pdmp.inference.rounding import rounding_notices
from pdmp.inference.tempered import tempering_notices, tempering_record
from pdmp.skeleton import Skeleton
from pdmp.state import DIVERGENCE
from pdmp.stats import Stats

_ESS_LIMIT = 400  # below it, ESS and R-hat are themselves unreliable (Vehtari and others 2021)
_LARGEST_GAP = 0.025  # in an inclusion: the error of an even chance at that ESS
_DRAWS_TO_JUDGE = 5000  # for each chain: enough to see a low ESS, and quick however many were kept


def assemble(job: Job, all_chains: Sequence[Chain], judge: Judge, complete: bool) -> Result:
    """The result so far. Chains without draws are left out, unless that is all of them or there are none."""
    model = job.oracle.model
    until = job.stop.time
    chains = [chain for chain in all_chains if chain.count()] or all_chains
    if chains:
        count = job.draws
        if count and not complete:
            count = min(count, *(chain.count(until) for chain in chains))
        points = judge.gather(chains, count, until)
    else:
        points = np.zeros((job.chains, 0, model.dimension))
    draws = judge.constrain(points)
    derived = _derive(job, points)
    sampling = [chain for chain in chains if chain.run]
    names = sorted({chain.warmup.sampler.name() for chain in sampling or chains})
    settings = job.settings() | _event_times(sampling or chains)
    skeletons = [
        Skeleton.of(
            chain.run, until, tuning=chain.warmup.tuning, seed=job.seed, settings=settings, complete=complete
        )
        for chain in chains
        if chain.run and job.keep_skeleton
    ]
    if model.layout.circular:
        settings = settings | {"circular": model.layout.circular}
    if derived.draws:
        settings = settings | {"derived": list(derived.draws)}
    every = draws | derived.draws
    return Result(
        draws=every,
        warnings=(derived.notice,) if derived.notice else (),
        stats=sum((chain.stats for chain in all_chains), Stats()),
        warmup_stats=sum((chain.warmup.stats for chain in all_chains), job.oracle.setup.stats),
        engine=job.oracle.engine,
        sampler=", ".join(names) or job.sampler.name(),
        seed=job.seed,
        settings=settings,
        complete=complete,
        skeletons=tuple(skeletons),
        adaptation=tuple(_adaptation(chain) for chain in sampling),
        labels={name: axes for name, axes in job.labels.items() if name in every},
        tempering=tempering_record(chains, points),
        **_inclusion_fields(job, judge.inclusion(), draws),
    )


def notices(
    all_chains: Sequence[Chain], result: Result, shortfall: Worst | None, judge: Judge
) -> list[Notice]:
    """What the user must know about a finished run.

    `shortfall` is set if a limit came before the ESS.
    """
    job = all_chains[0].job
    stop = job.stop
    chains, length = next(iter(result.draws.values())).shape[:2]
    inclusion = judge.inclusion()
    judged = _labelled(_least_converged(job, result, judge), result)
    doubts = []
    if shortfall is not None and stop.ess is not None and shortfall.ess < stop.ess:
        shortfall = _labelled(shortfall, result)
        gradients = result.stats.gradient_evaluations // chains
        doubts.append(
            f"The run reached its limit on work, {gradients:,} gradients for each chain, with an ESS of "
            f"{shortfall.ess:,.0f} for '{shortfall.ess_label}', short of {stop.ess:,.0f}. Allow more work, "
            "as in Stop(ess=..., gradients=...), or reparameterise the model."
        )
    elif judged.ess < min(_ESS_LIMIT, stop.ess or _ESS_LIMIT):
        are_correlated = judged.ess < 0.5 * chains * length
        cure = "Run for longer" if are_correlated or length == 0 else "Ask for more draws"
        doubts.append(
            f"The ESS is only {judged.ess:,.0f} for '{judged.ess_label}', too low to trust. {cure}."
        )
    if judged.r_hat > R_HAT_LIMIT:
        doubts.append(_high_r_hat(judged, chains))
    if divergences := result.stats.events_by_kind.get(DIVERGENCE):
        doubts.append(
            f"{divergences:,} of {result.stats.events:,} stretches diverged. A stretch is one numerical "
            "trajectory, and it diverges if the target is not finite there, or too sharply curved even for a "
            "thousandth of the step size. The draws may miss that region. Reparameterise the model, or try "
            "sampler=pdmp.ForwardEventChain()."
        )
    if cut := sum(chain.warmup.is_cut_short for chain in all_chains):
        doubts.append(
            f"Warm-up was cut short by warmup= in {cut} of {len(all_chains)} chains. They may be poorly "
            "tuned, or may have begun sampling before they reached the bulk. Trust the draws only if R-hat "
            "and the ESS are good."
        )
    doubts += [notice for chain in all_chains for notice in chain.notices]
    doubts += judge.modes(all_chains).doubts(r_hat_is_high=judged.r_hat > R_HAT_LIMIT)
    doubts += job.unvisited_modes() + judge.other_modes.doubts(all_chains)
    doubts += _unseen_steps(all_chains, judge)
    model = job.oracle.model
    doubts += _unsure_inclusion(inclusion, model, result) if inclusion else []
    atoms = model.selection  # whose zeros are no work of rounding
    smooth = [p for p in model.layout.parameters if not (atoms and atoms.has_atom[p.span].any())]
    rounded = rounding_notices(Layout(tuple(smooth), model.layout.named), result.draws)
    if judge.points.size:
        rounded += model.faults.doubts(model, judge.points.reshape(-1, model.dimension))
    return [
        *((text, ConvergenceWarning) for text in doubts),
        *((text, PrecisionWarning) for text in rounded),
        *((text, DataWarning) for text in doubts_about_atoms(job.setup.sampler.build(), model)),
        *(tempering_notices(all_chains, result.tempering) if result.tempering else ()),
        *violation_notices(result.stats),
    ]


def _least_converged(job: Job, result: Result, judge: Judge) -> Worst:
    """The ESS is of the elements that count. Any other's R-hat is still evidence against the whole run."""
    inclusion = judge.inclusion()
    known = judge.worst(judge.points) if inclusion else judge.verdict()
    if known and not job.stop.names:
        return known
    draws = {
        name: values[:, :: max(1, values.shape[1] // _DRAWS_TO_JUDGE)]
        for name, values in sampled_draws(result).items()
    }
    whole = worst_unless_zero(judge.without_rare(inclusion, draws)) if inclusion else worst(draws)
    if not job.stop.names:
        return whole
    counted = known if known and inclusion else worst(job.counted(draws))
    return whole._replace(ess=counted.ess, ess_label=counted.ess_label)


def _derive(job: Job, points: Floats) -> Derived:
    """What else the model declares. No failure here may cost the draws."""
    try:
        with stage("Generating quantities"):
            return job.oracle.model.derive(points, job.seed) if points.size else Derived()
    except Exception as error:
        return Derived(notice=f"What the model derives from its parameters is left out. {error}")


def _unseen_steps(chains: Sequence[Chain], judge: Judge) -> list[str]:
    model = chains[0].job.oracle.model
    if not model.hides_walls or all(chain.warmup.sampler.build().traits.adjusted for chain in chains):
        return []
    return step_notices(model, judge.gather(chains, None).reshape(-1, model.dimension))


def _event_times(chains: Sequence[Chain]) -> Record:
    """The weakest guarantee that the chains' bounds give, as a setting."""
    found = [chain.warmup.sampler.build().bound.event_time_guarantee() for chain in chains]
    return {"event_times": min(found, key=EVENT_TIMES.index)} if found else {}


def _adaptation(chain: Chain) -> Record:
    coordinates = chain.preconditioner
    return {
        "sampler": chain.warmup.sampler.name(),
        "tuned": describe(chain.warmup.tuned),
        "preconditioner": "none" if coordinates.is_identity else coordinates.form,
        "shift": np.array(coordinates.shift),
        "scale": np.array(coordinates.scale),
        "hubs": [chain.job.oracle.model.labels[hub] for hub in coordinates.funnel.hubs],
        "restarts": len(chain.notices),
    }


def _inclusion_fields(job: Job, inclusion: Inclusion | None, draws: dict[str, Floats]) -> Record:
    if inclusion is None:
        return {}
    model = job.oracle.model
    probabilities = by_parameter(inclusion.probability, model, draws, 1.0)
    for name, values in draws.items():  # a support may fix some elements at zero
        probabilities[name] = np.where(
            values.any(axis=(0, 1)) | (probabilities[name] < 1), probabilities[name], 0.0
        )[()]
    return {
        "inclusion_probabilities": probabilities,
        "inclusion_errors": by_parameter(inclusion.error, model, draws, 0.0),
        "inclusion_priors": by_parameter(inclusion.prior, model, draws, 1.0),
    }


def _unsure_inclusion(inclusion: Inclusion, model: Density, result: Result) -> list[str]:
    unsure = int(np.count_nonzero(inclusion.gap > _LARGEST_GAP))
    if not unsure:
        return []
    j = np.argmax(inclusion.gap)
    label = labels_by_position(result.labels, result.draws).get(model.labels[j], model.labels[j])
    cure = "Run for longer" + (
        "" if "StickyHMC" in result.sampler else ", or use pdmp.StickyHMC, which jumps to zero"
    )
    return [
        f"'{label}' has seldom come to zero or left it, so its inclusion is uncertain. It is not zero in "
        f"{inclusion.share[j]:.1%} of the draws, but the density suggests a probability that differs "
        f"by {inclusion.gap[j]:.2f}.{f' So it is with {unsure - 1:,} more.' * (unsure > 1)} {cure}."
    ]


def _high_r_hat(judged: Worst, chains: int) -> str:
    opening = f"R-hat is {judged.r_hat:.3f} for '{judged.r_hat_label}', above {R_HAT_LIMIT}"
    if chains == 1:
        return (
            f"{opening}: the first and second halves of the chain differ, so do not trust these draws yet. "
            "Run for longer. Several chains would also show whether the target has more than one mode."
        )
    return (
        f"{opening}: the chains disagree, so do not trust these draws yet. Run for longer. If it stays high, "
        "the target may have several modes or a funnel, or a chain may be stuck far from the bulk: try "
        "another x0, or sampler=pdmp.Tempered() for modes."
    )


def _labelled(found: Worst, result: Result) -> Worst:
    """The same diagnostics, with elements named as in the summary."""
    labels = labels_by_position(result.labels, result.draws)
    return found._replace(
        ess_label=labels.get(found.ess_label, found.ess_label),
        r_hat_label=labels.get(found.r_hat_label, found.r_hat_label),
    )
