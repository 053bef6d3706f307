"""Assemble a result from chains, wherever they have got to."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pdmp.inference import report
from pdmp.inference.chain import SAMPLING, Chain
from pdmp.inference.request import Request
from pdmp.inference.result import Result
from pdmp.skeleton import Skeleton
from pdmp.state import STICK
from pdmp.stats import Stats
from pdmp.targets.oracle import Oracle


def assemble(request: Request, oracle: Oracle, everyone: Sequence[Chain], complete: bool) -> Result:
    """The result so far. Chains without draws are left out, unless that is all of them or there are none."""
    until, model = request.stop.time if request.stop else None, oracle.model
    chains = [chain for chain in everyone if len(chain.kept())] or everyone
    sampling = [chain for chain in chains if chain.stage == SAMPLING]
    count, inclusion = request.draws, None
    if chains:
        if count and not complete:
            count = min(count, *(len(chain.kept(until)) for chain in chains))
        draws = report.gather(chains, count, until)
        if STICK in chains[0].sampler.build().rate.kinds() and len(chains[0].kept()):
            inclusion = {name: np.mean(values != 0, axis=(0, 1)) for name, values in draws.items()}
    else:
        draws = model.constrain(np.zeros((request.chains, 0, model.dimension)))
    details: dict[str, Any] = {"seed": request.seed, "settings": request.settings(), "complete": complete}
    return Result(
        draws=draws,
        stats=sum((chain.stats for chain in everyone), Stats()),
        warmup_stats=sum((chain.warmup_stats for chain in everyone), oracle.setup),
        engine=oracle.engine,
        sampler=", ".join(sorted({c.sampler.name() for c in sampling or chains})) or request.sampler.name(),
        skeletons=tuple(Skeleton.of(c.run, until, **details) for c in sampling if request.keep_skeleton),
        inclusion_probabilities=inclusion,
        **details,
    )
