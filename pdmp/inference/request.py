"""What a call of `sample` asked for, and the job that it makes."""

from typing import Any

import attrs

from pdmp.inference.chain import Job
from pdmp.inference.retention import Retention
from pdmp.samplers.base import Sampler
from pdmp.settings import describe
from pdmp.stop import Stop
from pdmp.targets.oracle import Oracle
from pdmp.targets.target import Target

DEFAULT_STOP = Stop(ess=1000)


@attrs.frozen(eq=False, kw_only=True)
class Request:
    """The arguments of `sample` that decide its draws."""

    target: Target
    x0: Any
    sampler: Sampler
    stop: Stop | None
    chains: int
    draws: int | None
    seed: int
    engine: str
    keep_skeleton: bool

    def oracle(self) -> Oracle:
        """Bind the target, which checks it."""
        return Oracle.bind(self.target, self.x0, self.engine, quiet=True)

    def job(self, oracle: Oracle) -> Job:
        """Do the set-up that all chains share."""
        ess = (self.stop or DEFAULT_STOP).ess or 0.0
        retention = Retention(oracle.model.dimension, self.draws, ess / self.chains)
        retention.require_memory(self.chains)
        oracle.exact_program()  # here, since Ctrl-C reaches only the caller's thread
        return Job(oracle, self.sampler.prepare(oracle), self.seed, retention, self.keep_skeleton)

    def settings(self) -> dict[str, Any]:
        """The configuration as plain data."""
        names = "sampler", "stop", "chains", "draws", "engine", "keep_skeleton"
        return {name: describe(getattr(self, name)) for name in names}
