"""Collocation under one sequence of values, whose switching times are free.

A control's switch is an event among those of the process's own conditions, so the search over
their sequences moves it past corners of the signals, and drops the stretches that vanish.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.interpolate import PPoly

from ...formulations.moves import move_pairs
from ...formulations.schedules import as_steps
from ...formulations.terms import Constraint
from ...timeseries import curves
from ..collocation.segment import Iterate
from ..collocation.switching.modes import PhaseModes
from ..collocation.switching.regions import Margins
from ..collocation.switching.schedule import APART, Event, Schedule
from ..collocation.switching.segment import SwitchedSegment
from ..nlp.assembly import Nlp
from ..nlp.ipopt import Result
from ..problem.answer import with_costs
from ..problem.ocp import ContinuousOcp
from ..simulation.runs import Run
from .uses import coupled, integer_entries


@dataclass(frozen=True, eq=False)
class SteppedSchedule(Schedule):
    """A schedule whose last `count` modes are the values of the integer controls."""

    count: int = 0

    def modes(self, edges: np.ndarray) -> np.ndarray:
        return super().modes(edges)[:, : -self.count]

    def values(self, edges: np.ndarray) -> np.ndarray:
        """A row of the controls' values for each piece between edges."""
        return super().modes(edges)[:, -self.count :]


class SteppedSegment(SwitchedSegment):
    """Each element holds its integer controls at the schedule's values."""

    schedule: SteppedSchedule

    def steps(self, edges: np.ndarray) -> dict[str, PPoly]:
        """The curves of the integer controls, if the elements have these edges."""
        columns = zip(self.problem.integers, self.schedule.values(self.mesh.edges).T, strict=True)
        return {
            u.name: as_steps(curves.steps(edges, own), u.values or (), edges[-1])
            for u, own in columns
        }

    def _controls(self, start: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        places = super()._controls(start, sizes)
        values, variables = self.schedule.values(self.mesh.edges), self.nlp.variables
        for control, own in zip(self.problem.integers, values.T, strict=True):
            k = self.problem.control_index[control.name]
            places[..., k] = self.nlp.quantities(np.broadcast_to(own[:, None], places.shape[:2]))
            for column in (variables.lower, variables.upper, variables.start):
                column[self.decisions[:, k]] = 0.0  # nothing uses them
        return places

    def _moves(self, control: str) -> tuple[np.ndarray, ...]:
        curve = self.steps(self.mesh.edges).get(control)
        if curve is None:
            return super()._moves(control)
        values = self.nlp.quantities(curve.c[0])
        return move_pairs(values, np.diff(curve.x), self._in_force(control))

    def _path(self, constraint: Constraint) -> np.ndarray:
        nodes = super()._path(constraint)
        if constraint.over != "path" or constraint.equality or not constraint.jumps:
            return nodes
        starts = np.searchsorted(self.mesh.edges, self.schedule.times) * len(self.mesh.nodes)
        return np.union1d(nodes, starts)

    def read(self, result: Result) -> Iterate:
        found, problem = super().read(result), self.problem
        answer = found.answer
        steps, decisions, gaps = self.steps(answer.edges), [*answer.decisions], [*answer.gaps]
        for name, curve in steps.items():
            k = problem.control_index[name]
            decisions[k], gaps[k] = curve.c[0], np.diff(curve.x) / curve.x[-1]
        run = with_steps(problem, answer.run, steps)
        answer = replace(answer, run=run, decisions=decisions, gaps=gaps)
        totals = self.element_costs(found.mesh, found.points).sum(axis=0)
        return found._replace(answer=with_costs(problem, answer, totals))


def with_steps(problem: ContinuousOcp, run: Run, steps: dict[str, PPoly]) -> Run:
    """A run with other curves for its integer controls, which switch only at its edges."""
    inputs, points = [*run.scenario.inputs], run.points.copy()
    for name, curve in steps.items():
        inputs[problem.control_index[name]] = curve
        middles = (run.edges[1:] + run.edges[:-1]) / 2
        points[..., problem.dynamics.index[name]] = curve(middles)[:, None]
    return replace(run, scenario=replace(run.scenario, inputs=inputs), points=points)


class SteppedModes(PhaseModes):
    """A phase whose integer controls follow the curves of its guess, but for their times."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        problem, mesh = self.problem, self.mesh
        names = {control.name for control in problem.integers}
        if len(names) == len(problem.control_index):
            self.stretches = mesh.fixed_knots is None and not mesh.lags
        elif all(move.control in names for move in problem.moves):
            self.stretches = not (self.fixed or mesh.lags) and mesh.fixed_knots is None
        # Otherwise switches that happen together by chance can part.
        self._together = bool(self.conditions.on_controls.any()) or coupled(problem)

    def segment(self, nlp: Nlp, schedule: Schedule, guess: Run, margins: Margins) -> SteppedSegment:
        mesh = schedule.place(self.mesh)
        return SteppedSegment(nlp, self.source, schedule, mesh, guess, self.scales, margins)

    def as_written(self, nlp: Nlp, guess: Run) -> SteppedSegment:
        return self.segment(nlp, self.read(guess), guess, Margins())

    def one_knot_on(self, schedule: Schedule) -> Iterator[Schedule]:
        yield from ()

    def beyond(self, before: Run, run: Run, start: float) -> Run:
        found, steps = super().beyond(before, run, start), {}
        pairs = zip(self.problem.integers, self._steps(before), self._steps(run), strict=True)
        for control, old, new in pairs:
            times = 3 * new.x - 2 * old.x if np.array_equal(old.c, new.c) else new.x
            times = times if np.all(np.diff(times) > APART) else new.x
            steps[control.name] = curves.steps(times * found.edges[-1], new.c[0])
        times = np.concatenate([found.edges, *(curve.x for curve in steps.values())])
        edges = curves.merge(times, found.edges[-1])
        found = Run(found.scenario, edges, found.at(edges, curves.NODES))
        return with_steps(self.problem, found, steps)

    def _steps(self, run: Run) -> list[PPoly]:
        """The integer controls of a run, on a horizon of length one."""
        found, end = [], run.edges[-1]
        for control in self.problem.integers:
            curve = run.scenario.inputs[self.problem.control_index[control.name]]
            curve = as_steps(curve, control.values or (), end)
            found.append(curves.steps(curve.x / end, curve.c[0]))
        return found

    def read(self, run: Run) -> SteppedSchedule:
        base, steps = super().read(run), self._steps(run)
        first = np.append(base.first, [curve(APART) for curve in steps])
        changes = sorted(
            (time, len(base.first) + j, value)
            for j, curve in enumerate(steps)
            for time, value in zip(curve.x[1:-1].tolist(), curve.c[0, 1:].tolist(), strict=True)
            if APART < time < 1 - 10 * APART
        )
        own: list[Event] = []
        for time, mode, value in changes:
            if own and time - own[-1].time < APART and (self._together or mode in own[-1].modes):
                own[-1].modes[mode] = value
            else:
                own.append(Event(time, {mode: value}, True))
        others = self._without_followers(base.events, own)
        own = [each for event in own if (each := self._beside(event, others, run))]
        taken = [0.0, 1.0, *(event.time for event in others)]
        taken += [] if base.edges is None else base.edges.tolist()
        events = sorted([*others, *_apart(own, np.array(taken))], key=lambda event: event.time)
        return SteppedSchedule(first, events, base.edges, base.final, len(steps))

    def _beside(self, event: Event, others: list[Event], run: Run) -> Event | None:
        """A switch on a corner, put on the side where it breaks no constraint in between.

        If there is none, as when the control has to follow a signal, it becomes part of the corner.
        """
        corner = min(others, key=lambda each: abs(each.time - event.time), default=None)
        if not corner or abs(corner.time - event.time) > 10 * curves.COINCIDENT:
            return event
        problem, entries = self.problem, integer_entries(self.problem)
        sides = run.curve((event.time + APART * np.array([-0.5, 0.5])) * run.edges[-1])
        between = sides.copy()
        between[:, entries] = sides[::-1, entries]
        problem.dynamics.reduced.fill(between)
        values = problem.evaluate_constraints(np.vstack([sides, between]))
        lower, upper = problem.constraint_bounds
        path = [each.over == "path" for each in problem.all_constraints]
        excess = (np.maximum(lower - values, values - upper) / self.scales.constraints)[:, path]
        early, late = np.all(excess[2:] <= excess[:2].max(axis=0).clip(0) + 1e-6, axis=1)
        if early or late:
            return event._replace(time=corner.time + (APART if late else -APART))
        corner.modes.update(event.modes)
        return None

    def _without_followers(self, events: list[Event], own: list[Event]) -> list[Event]:
        """Move the modes that jump with the controls from the process's `events` to their `own`."""
        found, conditions = [], self.conditions
        for event in events:
            leader = min(own, key=lambda each: abs(each.time - event.time), default=None)
            if leader and abs(leader.time - event.time) < 10 * APART:
                follow = conditions.on_controls.copy()
                follow |= conditions.on_modes[:, follow].any(axis=1)
                leader.modes.update({k: mode for k, mode in event.modes.items() if follow[k]})
                modes = {k: mode for k, mode in event.modes.items() if not follow[k]}
                event = event._replace(modes=modes, causes=tuple(set(event.causes) & set(modes)))
            found += [event] * bool(event.modes)
        return found


def _apart(events: list[Event], taken: np.ndarray) -> Iterator[Event]:
    """The events beside the times that are `taken` and each other, on the side that they are on."""
    last = 0.0
    for event in events:
        time, near = event.time, taken[np.abs(taken - event.time).argmin()]
        time = max(near - APART if near - APART < time < near else time, last + APART)
        while np.abs(taken - time).min() < 0.9 * APART:
            time += APART
        last = time
        yield event._replace(time=time)
