"""What a call of `sample` asked for."""

import attrs
import numpy as np

from pdmp._utils.arrays import Floats
from pdmp._utils.describe import Record, describe
from pdmp.density.layout import Labels
from pdmp.density.oracle import Oracle
from pdmp.density.selection import Selection
from pdmp.engine.parts import require_discrete_updates, selection_of
from pdmp.inference.draws import DrawPolicy
from pdmp.inference.labels import element_labels
from pdmp.inference.summary import choose_elements
from pdmp.samplers.base import Sampler, Setup
from pdmp.stop import Stop
from pdmp.storage.identity import identity

_DEFAULT_STOP = Stop(ess=1000)  # Monte Carlo errors of about 3% of a standard deviation


@attrs.frozen(eq=False, kw_only=True)
class Job:
    """All that decides the draws, which the chains share.

    Attributes
    ----------
    given_stop
        The user's stopping rule, or None for the default.
    starts
        A row for each chain, on the unconstrained scale, or None to start at random.
    labels
        Those that x0 came with.
    setup, selection
        What the sampler worked out about the target, and its atoms: nothing, until `prepared`.
    """

    oracle: Oracle
    sampler: Sampler
    given_stop: Stop | None
    chains: int
    draws: int | None
    seed: int
    keep_skeleton: bool
    starts: Floats | None = None
    warmup_limit: Stop | None = None
    labels: Labels = attrs.Factory(dict)
    setup: Setup = attrs.Factory(lambda self: Setup(self.sampler), takes_self=True)
    selection: Selection | None = None

    @property
    def stop(self) -> Stop:
        return self.given_stop or _DEFAULT_STOP

    @property
    def draw_policy(self) -> DrawPolicy:
        return DrawPolicy(self.oracle.model.dimension, self.draws, (self.stop.ess or 0.0) / self.chains)

    def prepared(self) -> "Job":
        """Do the set-up that all chains share, in this thread, since Ctrl-C reaches no other."""
        self.draw_policy.require_memory(self.chains)
        self.counted(self.oracle.model.constrain(self.oracle.model.start[None, None]))
        if self.oracle.model.discrete:  # before set-up, which may take long
            require_discrete_updates(self.sampler.build(), self.oracle.model)
        self.oracle.exact_program()
        setup = self.sampler.prepare(self.oracle)
        simulator = setup.sampler.build()
        selection = selection_of(simulator, self.oracle.model)
        simulator.bound.check_model(self.oracle, simulator.dynamics)
        return attrs.evolve(self, setup=setup, selection=selection)

    def counted(self, draws: dict[str, Floats]) -> dict[str, Floats]:
        """Those of the draws whose ESS counts. An unknown name in the stopping rule is refused."""
        if self.stop.names is None:
            return draws
        labels = element_labels({}, draws)
        found: dict[str, Floats] = {}
        for name, part in choose_elements(draws, self.labels, self.stop.names):
            elements = draws[name].reshape(*draws[name].shape[:2], len(labels[name]))
            found |= dict(zip(labels[name][part], np.moveaxis(elements[..., part], -1, 0)))
        return found

    def unvisited_modes(self) -> list[str]:
        """A warning if set-up found more modes than there are chains to start in them."""
        modes = 1 + len(self.setup.other_bulks)
        if modes == 1 or (modes <= self.chains and self.starts is None):
            return []
        place = self.oracle.model.describe(self.setup.other_bulks[-1].shift)
        return [
            f"The posterior has at least {modes} modes of material mass, one of them near {place}. The "
            "chains may not have started in all of them, so the draws may leave some out. Use at least as "
            "many chains as modes, and leave out starts=."
        ]

    def settings(self) -> Record:
        """The configuration as plain data, for the result."""
        return {
            "sampler": describe(self.sampler),
            "stop": describe(self.given_stop),
            "warmup": describe(self.warmup_limit),
            "chains": self.chains,
            "draws": self.draws,
            "engine": self.oracle.compiler.requested,
            "keep_skeleton": self.keep_skeleton,
            "starts": describe(self.starts),
            "named": self.oracle.model.layout.named,
        }

    def identity(self, few_rows: bool = False) -> Record:
        """What a run must match to be resumed: everything but the stopping rule and the engine.

        With `few_rows`, tall data are read once, for their hash, and the model sees only a sample of them.
        """
        names = ("seed", "chains", "draws", "keep_skeleton", "sampler")
        starts = None if self.starts is None else self.starts.astype(np.float32)  # machines round differently
        settings = {name: getattr(self, name) for name in names} | {"starts": starts}
        if self.warmup_limit:  # absent otherwise, as it is from the runs of earlier releases
            settings["warmup"] = self.warmup_limit
        if atoms := self.oracle.model.selection:  # in single precision, as machines round differently
            settings["inclusion"] = np.array([atoms.prior, atoms.alpha, atoms.beta], np.float32)
        return identity(settings, self.oracle.model, few_rows)
