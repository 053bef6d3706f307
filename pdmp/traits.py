"""What a sampler is like, in the few ways that the engine, warm-up and the reports depend on."""

import attrs


@attrs.frozen(kw_only=True)
class Traits:
    """The traits of a part, or those of a whole sampler at `simulator.traits`.

    A part declares the first four as a class attribute, `traits = Traits(needs_potential=True)`, and any
    part that wraps it has them too. The others are declared by the method or the class that is named below.

    Parameters
    ----------
    needs_potential
        It reads the value of the potential, so a target that gives only its gradient is refused.
    confines
        Its own events may keep the particle in a region, so the potential may be flat. A part that
        overrides `in_domain`, `clock` or `flow`, and declares no traits, is taken to do so.
    follows_funnels
        Its flow straightens the `funnel` of the target's preconditioner, so warm-up may look for one.
    updates_discrete
        Its jumps update every discrete parameter. A target that has one refuses any other sampler.
    adjusted
        Its draws are the states after a Metropolis test: see `EventKernel.draw_kinds`.
    atoms
        Coordinates stick at zero: `SwitchingRate.kinds` has `STICK`, or any part has a `kappa_for`.
    random
        Its rate is a random estimate: see `SwitchingRate.is_random`.
    proved
        Its bound cannot be exceeded: see `BoundStrategy.event_time_guarantee`.
    local
        It treats a few coordinates at a time, as `LocalZigZag`, `FactorBound` and `BlockBound` do.
    """

    needs_potential: bool = False
    confines: bool = False
    follows_funnels: bool = False
    updates_discrete: bool = False
    adjusted: bool = False
    atoms: bool = False
    random: bool = False
    proved: bool = False
    local: bool = False
