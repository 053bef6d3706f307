"""One chain's warm-up, as stages that can be paused and saved."""

import functools
import math

import attrs
from numpy.random import Generator

from pdmp._utils.arrays import Floats
from pdmp._utils.describe import Record
from pdmp.density.base import counting_checks
from pdmp.density.oracle import Oracle
from pdmp.density.preconditioner import Preconditioner
from pdmp.engine.parts import OUTSIDE_DOMAIN, in_domain
from pdmp.engine.recording import DrawGrid
from pdmp.engine.run import Pause, Run, never, restore_run
from pdmp.errors import InputError, WallError
from pdmp.samplers.base import Sampler, Setup
from pdmp.state import State
from pdmp.stats import Stats
from pdmp.stop import Stop
from pdmp.storage.snapshot import rebuild, require_fields
from pdmp.table import Table
from pdmp.warmup.fisher import even_out_spreads, speed_up_slow_axes
from pdmp.warmup.initialization import (
    JITTER_RADIUS,
    descend,
    fit_to_data,
    jitter,
    newton_steps,
    retreat,
    scales_of_a_narrow_valley,
)
from pdmp.warmup.lesson import Lesson
from pdmp.warmup.schedule import MOST_SWEEPS, Schedule
from pdmp.warmup.sticky import (
    jumping_selection,
    measure_sticky_window,
    movable,
    sparse_start,
    with_measured_scales,
)
from pdmp.warmup.window import Window, measure_window

NEW = "new"
EXPLORING = "exploring"  # in windows, to find the bulk and learn the coordinates
CALIBRATING = "calibrating"  # the bound makes its pilot runs
SETTLING = "settling"  # the final process runs, and its bound learns

_SETTLING_EVENTS = 200  # the adaptive bound needs this many to learn its slack, whatever the dimension...
_SETTLING_SWEEPS = 50  # ...and the particle this many to forget its velocity
_SETTLING_EVENTS_WITHOUT_BOUND = 30  # with those sweeps, enough to adapt a step
# A stage ends at this cost, even if it is short of events.
_SPARE_GRADIENTS = 2000
_GRADIENTS_PER_EVENT = 100
_GRADIENTS_PER_STRETCH = 2000  # of a numerical flow, where nothing is thinned
_EXPLORING_SHARE = 0.8  # of a limit on warm-up. Settling needs the rest, to find a step or a bound's slack
_WALL_HITS_BEFORE_RETREAT = 3
_MOST_WALL_HITS = 20
_OFF_THE_WALL = 1e-9  # as a share of the way to the centre
_GROWTH_BETWEEN_HESSIANS = 3
_DRAWS_TO_ARRIVE = 8  # each costs a gradient
_FINEST_SPACING = 2.0**-200  # the time scale is unknown, and the grid coarsens itself
_NEARLY_GAUSSIAN = 2.0  # the Fisher divergence for each coordinate, below which differences can be trusted


class Warmup:
    """Takes a chain from its start to the bulk, and tunes its sampler.

    A sampler whose coordinates are learned explores, calibrates and settles. One whose coordinates are fixed
    calibrates first, since it explores with its own bound.

    Parameters
    ----------
    checks_gradient
        Whether to hold autograd against finite differences once more, in the bulk.
    start
        Where to begin, on the unconstrained scale; None for a random point near x0, or in the set-up's bulk.
    spent
        The work of the chain before it was restarted.
    limit
        On the work of the whole warm-up.

    Attributes
    ----------
    tuned
        New values for the fields of the configuration.
    tuning
        What the bound's pilot runs measured, if it made any.
    lesson
        What another chain has learned. It may be set only while this one `can_follow`.
    """

    def __init__(
        self,
        oracle: Oracle,
        setup: Setup,
        rng: Generator,
        checks_gradient: bool,
        start: Floats | None = None,
        spent: Stats | None = None,
        limit: Stop | None = None,
    ) -> None:
        self.stage = NEW
        self.schedule = Schedule()
        self.tuned: Record = {}
        self.tuning: Table | None = None
        self.lesson: Lesson | None = None
        self._cancelled: Pause = never
        self._oracle = oracle
        self._setup = setup
        self._rng = rng
        self._checks_gradient = checks_gradient
        self._dimension = oracle.model.dimension
        self._allowed = setup.sampler.coordinates()
        self._given_start = start
        self._limit = limit
        self._earlier_stats = spent or Stats()  # of the runs that have ended
        self._run: Run | None = None

    @property
    def run(self) -> Run:
        """The run of the current stage."""
        assert self._run is not None
        return self._run

    @property
    def stats(self) -> Stats:
        run = self._run
        return self._earlier_stats + run.stats if run else self._earlier_stats

    @property
    def sampler(self) -> Sampler:
        """The configuration, with what has been tuned."""
        sampler = self._setup.sampler
        return attrs.evolve(sampler, **self.tuned) if self.tuned else sampler  # type: ignore[misc]

    @property
    def can_follow(self) -> bool:
        """Whether it has not begun, and has coordinates to learn that set-up did not give."""
        has_coordinates = self._allowed == "fixed" or self._setup.bulk is not None
        return self.stage == NEW and self.lesson is None and not has_coordinates

    @property
    def is_cut_short(self) -> bool:
        """Whether the limit ended a warm-up that is over."""
        return self._has_spent(1.0) or (self._limit is not None and not self.schedule.done)

    def advance(self, pause: Pause, cancelled: Pause) -> bool:
        """Go on to the end of warm-up and return True, or until `pause()`.

        If `cancelled()`, work that cannot be paused raises KeyboardInterrupt.
        """
        self._cancelled = cancelled
        if self._run:
            self._run.cancelled = cancelled
        while self.stage != SETTLING:
            if not self._finish_stage(pause) or pause():
                return False
        lesson = self.lesson if self.schedule.has_followed else None
        events = (lesson.sweeps if lesson else _SETTLING_SWEEPS) * self.sampler.sweep(self._dimension)
        if self.run.process.ray.size:
            events += _SETTLING_EVENTS
        elif not lesson:
            events += _SETTLING_EVENTS_WITHOUT_BOUND
        if not self.run.advance(self._budget(events, 1.0), pause):
            return False
        self.tuned |= self.sampler.freeze(self.run.state.memories)
        return True

    def end(self) -> None:
        """Let go of the last run and of the lesson, once sampling has taken over."""
        self.lesson = None
        self._enter(self.stage, None)

    def to_record(self) -> Record:
        """All that `restore` needs, as plain data."""
        return {
            "start": self._given_start,
            "schedule": attrs.asdict(self.schedule),
            "tuned": dict(self.tuned),
            "tuning": self.tuning and self.tuning.to_record(),
            "lesson": self.lesson and self.lesson.to_record(),
            "stats": self._earlier_stats.to_record(),
            "run": self._run and self._run.to_record(),
        }

    def restore(self, stage: str, record: Record) -> None:
        require_fields(record, ("start", "schedule", "tuned", "tuning", "lesson", "stats", "run"), "warm-up")
        self._given_start = record["start"]
        self.schedule = rebuild(Schedule, record["schedule"])
        self.tuned = dict(record["tuned"])
        self.tuning = record["tuning"] and Table(**record["tuning"])
        self.lesson = record["lesson"] and Lesson.from_record(record["lesson"])
        require_fields(record["stats"], attrs.fields_dict(Stats), "Stats")
        self._earlier_stats = Stats.from_record(record["stats"])
        self._run = record["run"] and restore_run(record["run"], functools.partial(self._new_run, stage))
        self.stage = stage

    def _finish_stage(self, pause: Pause) -> bool:
        """Finish the current stage and begin the next, or return False at a pause."""
        if self.stage == NEW:
            self._start()
        elif self.stage == CALIBRATING:
            self.tuning = self.run.calibrate()
            self._carry_on()
        elif not self._explore(pause):
            return False
        elif self.lesson and self._can_take(self.lesson):
            self._take(self.lesson)
        else:
            self._end_window()
        return True

    def _start(self) -> None:
        bulk = self._setup.bulk
        x0 = self._oracle.model.start
        is_fixed = self._allowed == "fixed"
        stage = CALIBRATING if is_fixed else EXPLORING
        coordinates = self._setup.preconditioner or Preconditioner.identity(self._dimension)
        self.schedule.done = is_fixed and bulk is not None and self._given_start is None
        if self.lesson:
            coordinates = self.lesson.coordinates
            self.schedule.sweeps = self.lesson.sweeps
        run = self._fresh_run(stage, coordinates, x0)
        if not in_domain(run.parts, x0 if self._given_start is None else self._given_start):
            raise InputError(OUTSIDE_DOMAIN)
        selection = jumping_selection(run)
        if self._given_start is not None:
            x = self._given_start
        elif selection:
            x = self._descend(run, sparse_start(run, selection, self._rng), coordinates)
        elif bulk is None:
            x = jitter(run.gradient_at, x0, self._rng)
            if self._oracle.model.has_potential:
                x = fit_to_data(run.gradient_at, x, self._oracle.model.constrained)
                level = self.lesson.schedule.mean_potential if self.lesson else None
                x = descend(run.gradient_at, x, coordinates, level=level)
        else:
            x = bulk.to_target(self._rng.uniform(-JITTER_RADIUS, JITTER_RADIUS, self._dimension))
        model = self._oracle.model
        if selection and not (self.lesson or is_fixed):
            coordinates = with_measured_scales(run, selection, x, coordinates.scale, None)
            self._earlier_stats += run.stats
            run = self._fresh_run(stage, coordinates, x)
        elif self.lesson and (model.has_boundary or model.hides_walls):
            # The lesson's coordinates could round a start that is on a wall to beyond it.
            x = x + _OFF_THE_WALL * (coordinates.shift - x)
        run.move_to(x, run.particle.velocity)
        run.state.origin.assign(run.particle)
        self._enter(stage, run)

    def _explore(self, pause: Pause) -> bool:
        """Run to the end of the window and return True, or until `pause()`."""
        run = self.run
        sweep = self._sampler_at(EXPLORING).sweep(self._dimension)
        if (
            self._oracle.model.has_boundary and not run.parts.traits.adjusted
        ):  # each coordinate may have a wall to meet
            sweep = max(sweep, self._dimension)
        while True:
            try:
                return run.advance(self._budget(self.schedule.sweeps * sweep, _EXPLORING_SHARE), pause)
            except WallError:
                # On the way in from the tails, a wall may be mere overflow. A real one is met again later.
                self.schedule.wall_hits += 1
                if self.schedule.wall_hits > _MOST_WALL_HITS:
                    raise
                x = run.position()
                if self.schedule.wall_hits > _WALL_HITS_BEFORE_RETREAT:
                    x = retreat(run.gradient_at, x)
                x = self._descend(run, x, run.preconditioner)
                run.move_to(x, -run.particle.velocity)
                # Or it may be a valley that is too narrow for float64 in these coordinates.
                may_rescale = (
                    self._allowed != "fixed" and self.schedule.wall_hits == _WALL_HITS_BEFORE_RETREAT
                )
                if may_rescale and (scale := scales_of_a_narrow_valley(run.gradient_at, x)) is not None:
                    run = self._fresh_run(EXPLORING, Preconditioner(run.preconditioner.shift, scale), x)
                    self._enter(EXPLORING, run)

    def _can_take(self, lesson: Lesson) -> bool:
        """Whether the later draws of this window are where the lesson holds."""
        run = self.run
        with run.timing():
            kept = run.process.grid.kept()
            later = kept[len(kept) // 2 :]
            x = run.preconditioner.to_target(later[:: max(1, len(later) // _DRAWS_TO_ARRIVE)])
            return lesson.holds_at(x, run.gradients_at(x), is_centred=not jumping_selection(run))

    def _take(self, lesson: Lesson) -> None:
        self.tuned = dict(lesson.tuned)
        self.schedule = attrs.evolve(lesson.schedule, has_followed=True)
        self._enter(CALIBRATING, self._fresh_run(CALIBRATING, lesson.coordinates, self.run.last_draw()))

    def _end_window(self) -> None:
        run = self.run
        schedule = self.schedule
        with run.timing():
            if not schedule.total_sweeps:
                start = run.preconditioner.to_target(run.state.origin.position)
                schedule.mean_potential = float(run.gradient_at(start)[-1])
            window = self._measure(run)
            schedule.update(window)
            if changes := self.sampler.steer(window.findings):
                self.tuned = self.tuned | changes
                schedule.done = schedule.total_sweeps >= MOST_SWEEPS
            x = run.last_draw()
            if schedule.far_from_bulk or not (schedule.stationary_windows or run.oracle.model.has_potential):
                x = self._descend(run, x, window.preconditioner)
            is_last = self._is_explored()
            if is_last:
                self.tuned = self.tuned | self.sampler.tune(window.findings)
                self._check_gradient(x, window)
        if self._allowed == "fixed":
            run.move_to(x, run.particle.velocity)
            self._carry_on()
        elif is_last:
            self._enter(CALIBRATING, self._fresh_run(CALIBRATING, self._final_coordinates(window), x))
        else:
            self._enter(EXPLORING, self._fresh_run(EXPLORING, window.preconditioner, x))

    def _measure(self, run: Run) -> Window:
        discard = self.schedule.discard
        if self._allowed != "fixed" and (selection := jumping_selection(run)):
            return measure_sticky_window(run, selection, discard, self._may_probe())
        return measure_window(run, self._allowed, discard, self._may_probe(), self.sampler.follows_funnels())

    def _may_probe(self) -> bool:
        """Whether the work has passed d gradients, or tripled since, so that a Hessian adds a fair share."""
        before, now = (
            math.floor(
                math.log(max(stats.gradient_evaluations / self._dimension, 0.5), _GROWTH_BETWEEN_HESSIANS)
            )
            for stats in (self._earlier_stats, self.stats)
        )
        return now > before

    def _check_gradient(self, x: Floats, window: Window) -> None:
        # At a poor start, the pull of the data can hide a term that autograd does not see.
        # Where the target is far from Gaussian, rounding could pass for one.
        is_smooth = self._oracle.model.selection is None or x.all()
        if (
            self._checks_gradient
            and is_smooth
            and window.findings.divergence < _NEARLY_GAUSSIAN * self._dimension
        ):
            with counting_checks() as checks:
                self._oracle.model.faults.check_slopes(self._oracle.model, x)
            self._earlier_stats = sum(checks, self._earlier_stats)

    def _final_coordinates(self, window: Window) -> Preconditioner:
        simulator = self.sampler.build()
        findings = window.findings
        if not self.schedule.stationary_windows or jumping_selection(self.run):
            return window.preconditioner
        if simulator.traits.adjusted:
            return even_out_spreads(window.preconditioner, findings.positions)
        # Speeds help if each axis pays for its own events, and no curved flow relies on white coordinates.
        if simulator.dynamics.straight and not simulator.kernel.velocities().isotropic:
            return speed_up_slow_axes(window.preconditioner, findings.positions, findings.gradients)
        return window.preconditioner

    def _descend(self, run: Run, x: Floats, coordinates: Preconditioner) -> Floats:
        if not self._oracle.model.has_potential:
            return newton_steps(run.gradient_at, x, coordinates)
        return descend(run.gradient_at, x, coordinates, movable(run, x))

    def _carry_on(self) -> None:
        """Begin the next stage in the same coordinates, with the velocity and what the bound has learned."""
        stage = SETTLING if self._is_explored() else EXPLORING
        if stage == SETTLING and self.stage == CALIBRATING and not self.run.process.steps:
            self.stage = stage  # the run is still new, as the bound made no pilot runs
            return
        run = self._new_run(stage, self.run.preconditioner, self.run.particle)
        run.adopt(self.run)
        self._enter(stage, run)

    def _fresh_run(self, stage: str, coordinates: Preconditioner, x: Floats) -> Run:
        """A run in new coordinates, at the target's point `x`."""
        discrete = self._oracle.model.discrete
        coordinates = discrete.unscaled(coordinates)
        start = self._sampler_at(stage).build().start(coordinates.from_target(discrete.nearest(x)), self._rng)
        return self._new_run(stage, coordinates, start)

    def _new_run(self, stage: str, coordinates: Preconditioner, start: State) -> Run:
        d = self._dimension
        draws = self.schedule.draws(d, self._allowed)
        grid = DrawGrid.empty(d, draws, _FINEST_SPACING) if stage == EXPLORING else None
        run = Run(self._sampler_at(stage).build(), self._oracle, coordinates, start, self._rng, grid=grid)
        run.cancelled = self._cancelled
        return run

    def _enter(self, stage: str, run: Run | None) -> None:
        self._earlier_stats = self.stats
        self._run = run
        self.stage = stage

    def _sampler_at(self, stage: str) -> Sampler:
        if stage == EXPLORING and self._allowed != "fixed":
            return self.sampler.explorer(self._dimension)
        return self.sampler.rehearsal()

    def _is_explored(self) -> bool:
        return self.schedule.done or self._has_spent(_EXPLORING_SHARE)

    def _has_spent(self, share: float) -> bool:
        return any(left <= 0 for left in self._left(share, self.stats).values())

    def _left(self, share: float, spent: Stats) -> dict[str, float]:
        """What remains of a share of each limit."""
        used = {"events": spent.events, "gradients": spent.gradient_evaluations, "seconds": spent.seconds}
        limits = {name: getattr(self._limit, name, None) for name in used}
        return {name: share * limit - used[name] for name, limit in limits.items() if limit}

    def _budget(self, events: float, share: float) -> Stop:
        """When the current run ends, if the warm-up may spend this share of its limit by then."""
        process = self.run.process
        each = _GRADIENTS_PER_EVENT * process.bound.effort() if process.ray.size else _GRADIENTS_PER_STRETCH
        gradients = _SPARE_GRADIENTS + events * each
        left = self._left(share, self._earlier_stats)
        return Stop(
            events=math.ceil(max(min(events, left.get("events", math.inf)), 1)),
            gradients=math.ceil(max(min(gradients, left.get("gradients", math.inf)), 1)),
            seconds=max(left["seconds"], math.ulp(0.0)) if "seconds" in left else None,
        )
