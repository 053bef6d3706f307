"""A path of the process, and exact averages along it."""

import collections
import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from pdmp import plots
from pdmp._utils.arguments import as_count
from pdmp._utils.arrays import Floats
from pdmp._utils.describe import Record
from pdmp._utils.memory_limit import require_memory
from pdmp._utils.pickling import fills_new_fields
from pdmp.density.preconditioner import Preconditioner
from pdmp.dynamics.base import Dynamics
from pdmp.dynamics.linear import LinearDynamics
from pdmp.dynamics.stored import restore_dynamics, store_dynamics
from pdmp.engine.local.segments import Segments
from pdmp.engine.quadrature import integral
from pdmp.engine.recording import EventLog
from pdmp.engine.replay import Reader, Replay
from pdmp.engine.run import Run
from pdmp.errors import InputError
from pdmp.state import NO_EVENT, State
from pdmp.stats import Stats
from pdmp.storage import archive
from pdmp.table import Table
from pdmp.trace import Trace

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A file has the state of the loop if that is small. Where it is not, the path is short, and soon run again.
_CONTINUATION_BYTES = 2**17
_CONTINUATION_SHARE = 0.25  # of the path's own size
_WORTH_COMPILING = 20_000  # flows of one coordinate
_MANY_COORDINATES = 200  # from which it pays not to move them all at each event
_BYTES_A_COVARIANCE = 24  # of each entry: the sum, the outer product of the mean, and their difference
_BYTES_A_COORDINATE = 16  # of a rebuilt state: a position and a velocity


@fills_new_fields
@attrs.frozen(eq=False, repr=False, kw_only=True)
class Skeleton:
    """A path on the unconstrained scale, stored as the coordinates that each event changed.

    `PDMPSimulator.run`, `pdmp.sample` and `pdmp.load` make these. The arguments from `origin` on are kept
    private: read the path with `positions`, `velocities`, `at` and `labels`.

    Parameters
    ----------
    dynamics
        The flow between events.
    times
        The start, each event, and the end if the run stopped between events.
    stats, warmup_stats
        The work of the path itself, and of set-up and pilot runs before it.
    engine
        "compiled" or "python".
    tuning
        What the bound's pilot runs measured, such as horizons against cost; None if it made none.
    seed, settings, versions
        What it takes to run the path again.
    complete
        False if the run was interrupted.
    kinds
        The kind of event at each of `times`. It is `NO_EVENT` at the start, at an end between events, and
        wherever a file of format version 1 did not say.
    trace
        The windows and proposals of thinning, if `PDMPSimulator.run` was asked for them.
    origin
        The state at time zero, in the process's coordinates.
    counts
        How many coordinates changed at each of `times`.
    coordinates, new_positions, new_velocities
        For each change in turn: the coordinate, and its position and velocity just after.
    preconditioner
        The map from the process's coordinates to the target's, or None if they are the same.
    labels
        The name of each coordinate; empty for "x[0]", "x[1]" and so on.
    continuation
        What `PDMPSimulator.run(resume=...)` needs, or None.
    """

    dynamics: Dynamics
    times: Floats
    stats: Stats
    engine: str
    warmup_stats: Stats = attrs.Factory(Stats)
    tuning: Table | None = None
    seed: int | None = None
    settings: Record = attrs.Factory(dict)
    versions: dict[str, str] = attrs.Factory(archive.library_versions)
    complete: bool = True
    _kinds: np.ndarray | None = None
    trace: Trace | None = None
    _origin: State
    _counts: np.ndarray
    _coordinates: np.ndarray
    _new_positions: Floats
    _new_velocities: Floats
    _preconditioner: Preconditioner | None = None
    _labels: tuple[str, ...] = ()
    continuation: Record | None = None

    @classmethod
    def of(cls, run: Run, until: float | None = None, **details: Any) -> "Skeleton":
        """The path that a run has logged.

        Parameters
        ----------
        run
            A run that kept its events.
        until
            The time at which to cut the path; None keeps all of it.
        **details
            Further arguments of the class, such as `seed` and `settings`.
        """
        process = run.process
        log = process.log
        end = min(process.time, until or np.inf)
        events = int(np.searchsorted(log.times[: log.events], end, side="right"))
        times = np.append(0.0, log.times[:events])
        counts = np.append(0, log.counts[:events])
        kinds = np.append(NO_EVENT, log.kinds[:events])
        changes = int(counts.sum())
        by_kind = collections.Counter(run.stats.events_by_kind)
        by_kind -= collections.Counter(log.kinds[events : log.events].tolist())
        if end > times[-1]:
            times = np.append(times, end)
            counts = np.append(counts, 0)
            kinds = np.append(kinds, NO_EVENT)
        preconditioner = process.ray.preconditioner
        labels = run.oracle.model.labels
        return cls(
            dynamics=process.recorder.dynamics,
            kinds=kinds.astype(np.min_scalar_type(-np.abs(kinds).max() - 1)),
            times=times,
            stats=attrs.evolve(run.stats, events=events, events_by_kind=dict(by_kind)),
            engine=run.oracle.engine,
            origin=process.recorder.path_state(run.state.origin),
            counts=counts.astype(np.min_scalar_type(counts.max())),
            coordinates=log.coordinates[:changes].astype(np.min_scalar_type(log.dimension)),
            new_positions=log.positions[:changes].copy(),
            new_velocities=log.velocities[:changes].copy(),
            preconditioner=None if preconditioner.is_identity else preconditioner,
            labels=() if labels == _plain_labels(len(labels)) else tuple(labels),
            **details,
        )

    @property
    def event_times(self) -> str:
        """Whether the times of the events were "proved", "asserted" or "numerical", as in `Result`."""
        return str(self.settings.get("event_times", "unknown"))

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        flag = "" if self.complete else ", incomplete"
        events = self.stats.events
        end = self.times[-1]
        return f"<Skeleton: {events:,} events in {self.dimension} dimensions, to time {end:.6g}{flag}>"

    @property
    def dimension(self) -> int:
        """The number of coordinates, d."""
        return len(self._origin.position)

    @property
    def labels(self) -> list[str]:
        """The name of each coordinate."""
        return list(self._labels) or _plain_labels(self.dimension)

    @property
    def kinds(self) -> np.ndarray:
        """The kind of event at each of `times`."""
        return np.full(len(self), NO_EVENT, np.int8) if self._kinds is None else self._kinds

    @property
    def straight(self) -> bool:
        """Whether the path is a straight line between events."""
        return self.dynamics.straight

    @property
    def nbytes(self) -> int:
        """The memory that the path takes."""
        arrays = self.times, self._counts, self._coordinates, self._new_positions, self._new_velocities
        return sum(array.nbytes for array in arrays) + self.kinds.nbytes + 2 * self._origin.position.nbytes

    @property
    def positions(self) -> Floats:
        """The position at each of `times`, rebuilt on each use."""
        return self.at(self.times)

    @property
    def velocities(self) -> Floats:
        """The velocity just after each of `times`, rebuilt on each use."""
        velocities = self._states(self.times)[1]
        return self._preconditioner.direction(velocities) if self._preconditioner else velocities

    def at(self, times: ArrayLike) -> Floats:
        """The positions at any times along the path, as (len(times), d).

        Parameters
        ----------
        times
            A time or a vector of them, in any order, from 0 to the path's end.
        """
        times = np.atleast_1d(np.asarray(times, dtype=np.float64))
        if times.ndim != 1 or not np.all((times >= 0) & (times <= self.times[-1])):
            raise InputError(
                f"times must be a vector of times from 0 to the path's end, {self.times[-1]:.6g}."
            )
        order = np.argsort(times, kind="stable")
        positions = self._to_target(self._states(times[order])[0])
        return positions if np.all(np.diff(times) >= 0) else positions[np.argsort(order)]

    def discretize(self, draws: int, start: float = 0.0, end: float | None = None) -> Floats:
        """Draws at equal steps of time, as (draws, d).

        Parameters
        ----------
        draws
            How many to take.
        start
            The first draw is one step after this time.
        end
            The time of the last draw; None is the path's end.
        """
        draws = as_count("draws", draws, 1)
        require_memory(_BYTES_A_COORDINATE * draws * self.dimension, f"{draws:,} draws", "Ask for fewer")
        start, end = self._span(start, end)
        return self.at(np.linspace(start, end, draws + 1)[1:])

    def mean(self, start: float = 0.0) -> Floats:
        """The time average of the position, from the time `start` on."""
        means, _ = self._moments(start, batches=1, outer=False)
        return means[0]

    def var(self, start: float = 0.0) -> Floats:
        """The variance of each coordinate over time, from the time `start` on: the diagonal of `cov`."""
        _, variance = self._moments(start, batches=1, outer=False)
        return variance

    def cov(self, start: float = 0.0) -> Floats:
        """The covariance of the position over time, from the time `start` on."""
        size = _BYTES_A_COVARIANCE * self.dimension**2
        require_memory(
            size, f"The covariance of {self.dimension:,} coordinates", "Use var() for its diagonal"
        )
        _, covariance = self._moments(start, batches=1, outer=True)
        return covariance

    def integrate(self, function: Callable[[Floats], ArrayLike], start: float = 0.0) -> Floats:
        """The time average of a function of the position, which estimates its expectation under the target.

        It uses adaptive quadrature between the events, so the function may have kinks and jumps.

        Parameters
        ----------
        function
            Maps one position, a numpy vector on the unconstrained scale, to a number or an array.
        start
            The time before which the path is left out.
        """
        start, end = self._span(start, None)
        edges = np.union1d(self.times[self.times > start], [start])
        return integral(function, self.at, edges) / (end - start)

    def ess(self, batches: int = 100, start: float = 0.0) -> Floats:
        """The effective sample size of each coordinate, by batch means in continuous time.

        This is the estimator of Bierkens, Fearnhead and Roberts (2019). It overstates the ESS unless each
        batch holds several effective samples.

        Parameters
        ----------
        batches
            The number of equal spans of time into which the path is cut, at least 2.
        start
            The time before which the path is left out.
        """
        batches = as_count("batches", batches, 2)
        means, variance = self._moments(start, batches, outer=False)
        with np.errstate(invalid="ignore", divide="ignore"):
            return batches * variance / means.var(axis=0, ddof=1)

    def plot(
        self,
        coordinates: int | str | Sequence[int | str] = (0, 1),
        events: int = 1000,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw the start of the path, and return the matplotlib Axes.

        Parameters
        ----------
        coordinates
            Two indices or labels, to draw one against the other, or one, to draw it against time.
        events
            How many events to show.
        ax
            The Axes to draw on; by default those of a new figure.
        """
        return plots.plot_path(self, coordinates, events, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file at `path`, which `pdmp.load` reads."""
        archive.write(path, "skeleton", self.to_record())

    def to_log(self) -> EventLog:
        """The events as the loop logs them, for a run that goes on from here."""
        events = slice(1, self.stats.events + 1)
        return EventLog(
            dimension=self.dimension + len(self._origin.extra),
            times=self.times[events],
            kinds=self.kinds[events],
            counts=self._counts[events],
            coordinates=self._coordinates,
            positions=self._new_positions,
            velocities=self._new_velocities,
            events=self.stats.events,
            changes=len(self._coordinates),
        )

    def to_record(self) -> Record:
        """The path as plain data, for a file."""
        room = max(_CONTINUATION_BYTES, _CONTINUATION_SHARE * self.nbytes)
        return {
            "times": self.times,
            "counts": self._counts,
            "coordinates": self._coordinates,
            "new_positions": self._new_positions,
            "new_velocities": self._new_velocities,
            "engine": self.engine,
            "seed": self.seed,
            "settings": self.settings,
            "versions": self.versions,
            "complete": self.complete,
            "dynamics": store_dynamics(self.dynamics),
            "origin": attrs.asdict(self._origin),
            "stats": self.stats.to_record(),
            "warmup_stats": self.warmup_stats.to_record(),
            "tuning": self.tuning and self.tuning.to_record(),
            "preconditioner": self._preconditioner and self._preconditioner.to_record(),
            "labels": list(self._labels),
            "kinds": self._kinds,
            "trace": self.trace and attrs.asdict(self.trace),
            "continuation": self.continuation if archive.array_bytes(self.continuation) <= room else None,
        }

    @classmethod
    def from_record(cls, record: Record) -> "Skeleton":
        """The path whose `to_record` gave `record`."""
        parts: Record = {
            "dynamics": restore_dynamics(record["dynamics"]),
            "origin": State(**record["origin"]),
            "stats": Stats.from_record(record["stats"]),
            "warmup_stats": Stats.from_record(record["warmup_stats"]),
            "tuning": record["tuning"] and Table(**record["tuning"]),
            "preconditioner": record["preconditioner"] and Preconditioner(**record["preconditioner"]),
            "labels": tuple(record["labels"]),
            "trace": record["trace"] and Trace(**record["trace"]),
        }
        return cls(**record | parts)

    def _span(self, start: float, end: float | None) -> tuple[float, float]:
        end = float(self.times[-1]) if end is None else end
        if not 0 <= start < end <= self.times[-1]:
            raise InputError(
                f"The path runs from time 0 to {self.times[-1]:.6g}, so it has no span {start} to {end}."
            )
        return start, end

    def _reader(self, queries: int) -> Reader:
        replay = Replay(
            dynamics=self.dynamics,
            times=self.times,
            counts=self._counts.astype(np.int32),
            coordinates=self._coordinates.astype(np.int32),
            new_positions=self._new_positions,
            new_velocities=self._new_velocities,
            state=self._origin.copy(),
            scratch=self._origin.copy(),
        )
        flows = (len(self) + queries) * self.dimension
        return Reader(replay, native=self.engine == "compiled" and flows > _WORTH_COMPILING)

    def _states(self, times: Floats) -> tuple[Floats, Floats]:
        size = _BYTES_A_COORDINATE * len(times) * self.dimension
        require_memory(size, f"{len(times):,} states", "Use discretize() with fewer draws")
        return (self._segments() or self._reader(len(times))).states(times)

    def _segments(self) -> Segments | None:
        """The path coordinate by coordinate, if it is straight and each event turns few of many."""
        is_local = (
            self._counts.mean() * _MANY_COORDINATES <= self.dimension and self.dimension >= _MANY_COORDINATES
        )
        if not is_local or type(self.dynamics) is not LinearDynamics or len(self._origin.extra):
            return None
        times = np.repeat(self.times, self._counts)
        return Segments.of(self._origin, times, self._coordinates, self._new_positions, self._new_velocities)

    def _to_target(self, positions: Floats) -> Floats:
        return self._preconditioner.to_target(positions) if self._preconditioner else positions

    def _moments(self, start: float, batches: int, outer: bool) -> tuple[Floats, Floats]:
        """The mean of each batch, and the overall covariance, or only its diagonal."""
        start, end = self._span(start, None)
        limits = np.linspace(start, end, batches + 1)
        d = self.dimension
        coordinates = self._preconditioner or Preconditioner.identity(d)
        if not outer and coordinates.form == "diagonal" and (segments := self._segments()):
            means, variance = segments.moments(limits)
            return coordinates.to_target(means), coordinates.scale**2 * variance
        edges = np.union1d(self.times[self.times > start], limits)
        sums = np.zeros((batches, d))
        second = np.zeros((d, d) if outer else d)
        # Moments about a point of the path, so that a mean far from zero costs no precision.
        centre = self.at(end)[0]
        reader = self._reader(queries=2 * len(edges))  # each piece has at least two nodes
        for times, weights, positions in reader.nodes(edges):
            positions = self._to_target(positions) - centre
            weighted = positions * (weights / (end - start))[:, None]
            batch = np.clip(np.searchsorted(limits, times) - 1, 0, batches - 1)
            firsts = np.flatnonzero(np.diff(batch, prepend=-1))  # the first node of each batch
            sums[batch[firsts]] += np.add.reduceat(weighted, firsts)
            second += weighted.T @ positions if outer else np.einsum("nd,nd->d", weighted, positions)
        mean = sums.sum(axis=0)
        covariance = second - (np.outer(mean, mean) if outer else mean**2)
        return centre + batches * sums, covariance


def _plain_labels(dimension: int) -> list[str]:
    return [f"x[{i}]" for i in range(dimension)]
