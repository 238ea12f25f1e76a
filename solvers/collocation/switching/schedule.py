"""The sequence of modes over a horizon of length one, and the mesh that goes with it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....formulations.mesh import Mesh
from ....timeseries import curves
from ...simulation.runs import Run
from .conditions import Conditions

# Switches this near to each other happen together.
_TOGETHER = 2e-8
# The distance at which those that can move apart are put.
APART = 1e-7


class Event(NamedTuple):
    """Some modes take new values. It is `free` if its time is an unknown of the program.

    The `causes` are the switches whose functions cross their bounds then: one, or several that
    are the same condition written in other ways. The other modes change as their functions jump.
    """

    time: float
    modes: dict[int, float]
    free: bool = False
    causes: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Schedule:
    """The `first` modes and their changes, in order. No free event can pass one of the `edges`.

    Without such edges, the mesh and the controls' knots stretch as the events move.
    The `final` modes are those of the terms at the end and at points.
    """

    first: np.ndarray
    events: list[Event]
    edges: np.ndarray | None
    final: np.ndarray

    @cached_property
    def times(self) -> np.ndarray:
        """Those of the events."""
        return np.array([event.time for event in self.events])

    @cached_property
    def free(self) -> np.ndarray:
        """Which events are free."""
        return np.array([event.free for event in self.events], dtype=bool)

    @cached_property
    def pins(self) -> np.ndarray:
        """The times that do not move, the ends among them."""
        return np.union1d(self.times[~self.free], [0, 1] if self.edges is None else self.edges)

    @cached_property
    def anchors(self) -> np.ndarray:
        """The pins and the free events. Between two of them, time stretches evenly."""
        return np.union1d(self.pins, self.times)

    @cached_property
    def rows(self) -> np.ndarray:
        """The first modes, and those after each event."""
        rows = np.tile(self.first, (len(self.events) + 1, 1))
        for k, event in enumerate(self.events):
            rows[k + 1] = rows[k]
            rows[k + 1, list(event.modes)] = list(event.modes.values())
        return rows

    @cached_property
    def key(self) -> bytes:
        """Equal for schedules that differ only as far as their free events can move."""
        parts = self.rows, self.final, np.searchsorted(self.pins, self.times)
        return b"".join(part.tobytes() for part in parts)

    def modes(self, edges: np.ndarray) -> np.ndarray:
        """A row of modes for each piece between edges."""
        return self.rows[np.searchsorted(self.times, (edges[1:] + edges[:-1]) / 2)]

    def at(self, times: np.ndarray) -> "Schedule":
        """The schedule with other times for its events."""
        pairs = zip(self.events, times.tolist(), strict=True)
        return replace(self, events=[event._replace(time=time) for event, time in pairs])

    def place(self, mesh: Mesh) -> Mesh:
        """The mesh with an edge at each event. Knots that stretch let the controls jump there."""
        if self.edges is not None:
            return replace(mesh, switches=self.times)
        cuts = curves.merge(mesh.cuts, 1.0, APART / 2)
        room = np.maximum(0.3 * np.minimum(np.diff(cuts)[1:], np.diff(cuts)[:-1]), APART)
        kept = cuts[1:-1][curves.distance(cuts[1:-1], self.anchors) > room]
        return replace(mesh, cuts=np.union1d(kept, self.anchors), breaks=self.times)

    def passing(self, closed: list[int]) -> "Schedule":
        """The schedule in which the ends of each `closed` stretch between anchors change places.

        A mode that has no length left is dropped, and so is an event at an end of the horizon.
        """
        anchors, first, last = self.anchors, self.first.copy(), -2
        events = {event.time: event for event in self.events}
        for k in closed:
            if k == last + 1:
                continue
            ends, last = anchors[k : k + 2].tolist(), k
            a, b = (events.pop(t) if t in events and events[t].free else None for t in ends)
            if a and b and a.modes.keys() & b.modes.keys():
                events[a.time] = Event(a.time, a.modes | b.modes, True)
            elif b and k == 0:
                first[list(b.modes)] = list(b.modes.values())
            elif b:
                earlier = ends[0] - 0.3 * min(ends[0] - anchors[k - 1], 0.01)
                events[earlier] = b._replace(time=earlier)
            if a and k + 2 < len(anchors) and a.time not in events:
                later = ends[1] + 0.3 * min(anchors[k + 2] - ends[1], 0.01)
                events[later] = a._replace(time=later)
        new = replace(self, first=first, events=[events[time] for time in sorted(events)])
        changes = map(np.any, _changes(new.rows[:-1], new.rows[1:]))
        return replace(new, events=[e for e, kept in zip(new.events, changes, strict=True) if kept])


def read_schedule(conditions: Conditions, run: Run, mesh: Mesh, stretches: bool) -> Schedule:
    """The schedule of a run that has modes, for a mesh whose knots stay unless it `stretches`."""
    modes, times = conditions.modes(run), run.edges / run.edges[-1]
    edges = np.empty(0) if stretches else replace(mesh, switches=np.empty(0)).edges
    steps = np.add.outer([0.0, *mesh.lags], mesh.knots[:-1][mesh.fresh]).ravel()
    changed = 1 + np.flatnonzero(_changes(modes[:-1], modes[1:]).any(axis=1))
    groups = np.split(changed, 1 + np.flatnonzero(np.diff(times[changed]) > _TOGETHER))
    first, events = modes[0], list[Event]()
    for group in groups if changed.size else ():
        time, around = float(times[group[0]]), modes[group[0] - 1 : group[-1] + 1]
        if time < APART:
            first = around[-1]
        elif time < 1 - APART * (1 + modes.shape[1]):
            jump = stretches or abs(_nearest(steps, time) - time) < _TOGETHER
            crossing, rest = _sort(conditions, around, run.points[group[0] - 1, -1], jump)
            pinned = abs((pin := _nearest(edges, time)) - time) < _TOGETHER
            # Whatever crosses can move on its own, so it goes beside a pin or the rest.
            place = -len(crossing) if pinned and time < pin else int(bool(rest) or pinned)
            time = pin if pinned else time
            events += [e._replace(time=time + n * APART) for n, e in enumerate(crossing, place)]
            free = jump and not pinned and bool(conditions.chosen[list(rest)].all())
            events += [Event(time, rest, free)] * bool(rest)
    events.sort(key=lambda event: event.time)
    return Schedule(first, events, None if stretches else edges, conditions.final.read(run))


def _sort(
    conditions: Conditions, around: np.ndarray, point: np.ndarray, jump: bool
) -> tuple[list[Event], dict[int, float]]:
    """Of modes that change together: an event for each function that crosses, and the rest.

    A function that jumps goes with what makes it jump, which may be the controls if they `jump`.
    """
    before, after = around[0], around[-1]
    changed = _changes(before, after)
    crosses = changed & conditions.movable & np.isfinite(before + after)
    crosses &= ~(conditions.on_controls & jump)
    follows = crosses & conditions.on_modes[:, changed].any(axis=1)
    if not np.any(changed & ~follows):
        follows[follows.argmax()] = False
    order = np.argsort(np.sum(around == before, axis=0), kind="stable")
    alike = conditions.alike(point, before, order[(crosses & ~follows)[order]].tolist())
    events = [Event(np.nan, {k: after[k] for k in causes}, True, causes) for causes in alike]
    rest = dict[int, float]()
    for k in np.flatnonzero(changed & (follows | ~crosses)).tolist():
        leads = (e.modes for e in events if conditions.on_modes[k, list(e.causes)].any())
        next(leads, rest)[k] = after[k]
    return events, rest


def _changes(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    return (before != after) & ~(np.isnan(before) & np.isnan(after))


def _nearest(times: np.ndarray, time: float) -> float:
    return float(times[np.abs(times - time).argmin()]) if times.size else np.inf
