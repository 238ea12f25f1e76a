"""Finding the sequence of modes: read it from a trajectory, free its times, and try its neighbours.

Under one sequence the program is smooth. Where its optimum presses against the sequence, with a
stretch of no length or a function at its bound, another may be better.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from ....formulations.mesh import Mesh
from ....timeseries import curves
from ...dae.switches import Modes
from ...functions import Evaluator, column, finite
from ...nlp.assembly import Nlp
from ...problem.check import mistimed, other_modes
from ...problem.ocp import ContinuousOcp, bodies
from ...problem.scaling import Scales
from ...simulation.runs import Run
from ..segment import Iterate, Segment
from ..transcription import Transcription
from .conditions import final_switches
from .regions import FEW, Margins
from .schedule import Schedule, read_schedule
from .segment import SwitchedSegment, SwitchedTranscription

# Solves a segment: from near its solution or not, and within so many iterations if it is a trial.
Solve = Callable[[Segment, bool, int | None], Iterate]

_MOST_ROUNDS = 100
_TRIAL = 150
# Margins against a simulation's errors, of which the least that does is taken.
_MARGINS = (1e-7, 2e-6, 4e-5)
_RELAXED = Margins(_MARGINS[-1], -0.02)
_EXACT = Margins()


class _Found(NamedTuple):
    iterate: Iterate
    segment: SwitchedSegment

    @property
    def schedule(self) -> Schedule:
        return self.segment.moved(self.iterate.result)

    @property
    def pressed(self) -> np.ndarray:
        return self.segment.regions.pressed(self.iterate.result, self.segment.gain)

    @property
    def cost(self) -> float:
        result = self.iterate.result
        return result.rows[0] / self.segment.gain if result.converged else np.inf


_cost = attrgetter("cost")


def for_switches(problem: ContinuousOcp, fixed: bool) -> SwitchedTranscription | None:
    """The kernels of a problem with conditions, or with steps that a free horizon moves."""
    steps = problem.horizon.free and not fixed and any(curves.jumps(t).size for t in problem.tables)
    conditions = len(problem.integrator.switches) or len(final_switches(problem))
    return SwitchedTranscription(problem) if steps or conditions else None


class ModeSearch:
    """One solve on one mesh. `plain` has the conditions as they are written.

    The controls' knots stay where they are if the mesh is `fixed`.
    """

    def __init__(
        self,
        source: SwitchedTranscription,
        plain: Transcription,
        mesh: Mesh,
        scales: Scales,
        solve: Solve,
        fixed: bool,
        elastic: bool,
    ) -> None:
        self.source, self.plain, self.problem = source, plain, source.problem
        self.mesh, self.scales, self._solve, self.elastic = mesh, scales, solve, elastic
        self.stretches = not (fixed or mesh.lags or self.problem.moves) and mesh.fixed_knots is None
        self.tried: set[bytes] = set()
        source.floors = plain.floors

    def solve(self, guess: Run, warm: bool) -> Iterate:
        """A local optimum, or else the last failure."""
        best = self._try(self._read(guess), guess, warm)
        conditions = self.source.conditions
        if best.cost == np.inf and (conditions.chosen.any() or len(conditions.final)):
            run = replace(best.iterate.answer.run, modes=None)
            best = min(best, self._try(self._read(run), run, False, _TRIAL), key=_cost)
            if best.cost == np.inf:
                blind = self._blind(guess, warm)
                if (schedule := self._read(run := blind.answer.run)).key not in self.tried:
                    best = min(best, self._try(schedule, run, True, _TRIAL), key=_cost)
                if best.cost == np.inf and blind.result.converged and self._continuous(run):
                    return blind
        if not best.iterate.result.converged:
            return best.iterate
        before = None
        for _ in range(_MOST_ROUNDS):
            best = self._prune(self._regrid(best))
            if not (better := self._better(best, before)):
                return self._with_margins(best).iterate
            before, best = best, better
        result = replace(best.iterate.result, status="iteration_limit")
        return best.iterate._replace(result=replace(result, message="the switches do not settle"))

    def _try(
        self,
        schedule: Schedule,
        guess: Run,
        warm: bool = True,
        most: int | None = None,
        margins: Margins = _EXACT,
    ) -> _Found:
        self.tried.add(schedule.key)
        mesh, scales = schedule.place(self.mesh), self.scales
        segment = SwitchedSegment(self.source, schedule, mesh, guess, scales, margins, self.elastic)
        return _Found(self._solve(segment, warm, most), segment)

    def _blind(self, guess: Run, warm: bool) -> Iterate:
        """Solve with the conditions as written, which may find a sequence that is feasible."""
        mesh = replace(self.mesh, switches=np.empty(0))
        segment = Segment(Nlp(), self.plain, mesh, guess, self.scales, elastic=self.elastic)
        found = self._solve(segment, warm, _TRIAL)
        run = self._retrace(found.answer.run)
        return found if run.failure else found._replace(answer=replace(found.answer, run=run))

    def _retrace(self, run: Run) -> Run:
        """A trajectory with the modes that it has once its decisions are within their bounds."""
        points = run.points.copy()
        for k, variable in enumerate(self.problem.variables):
            if variable.role == "control" or (variable.role == "parameter" and variable.free):
                points[..., k] = points[..., k].clip(*(variable.free or variable.bounds))
        run = Run(run.scenario, run.edges, finite(points))
        return self.problem.integrator.retrace(run, self.scales.sizes)

    def _read(self, run: Run) -> Schedule:
        switches = self.source.conditions.switches
        if len(switches) and not run.modes:
            found = self._retrace(run)
            run = replace(run, modes=switches.at_middles(run.points)) if found.failure else found
        return read_schedule(self.source.conditions, run, self.mesh, self.stretches)

    def _regrid(self, found: _Found) -> _Found:
        """Solve again if elements have grown, or curved controls were followed by their slopes."""
        for _ in range(3):
            placed, solved = found.segment.mesh, found.iterate.mesh
            grown = np.diff(solved.edges).max() > 2 * np.diff(placed.edges).max()
            curved = not self.stretches and solved.controls == "collocation"
            if not grown and not (curved and np.abs(solved.edges - placed.edges).max() > 1e-6):
                break
            again = self._try(found.schedule, found.iterate.answer.run, most=_TRIAL)
            if not again.iterate.result.converged:
                break
            found = again
        return found

    def _prune(self, found: _Found) -> _Found:
        """Solve again without the modes that have no length left."""
        schedule = found.schedule
        closed = np.sort(found.segment.closed(found.iterate.result)).tolist()
        empty = [k for k in closed if len(schedule.passing([k]).events) < len(schedule.events)]
        if not empty:
            return found
        again = self._try(schedule.passing(empty), found.iterate.answer.run, most=_TRIAL)
        # The program is much the same, so any difference is the coarse mesh's error.
        return again if again.cost < found.cost + 1e-2 else found

    def _better(self, best: _Found, before: _Found | None) -> _Found | None:
        """A neighbour that costs less."""
        for schedule, guess in self._neighbours(best, before):
            if schedule.key not in self.tried:
                found = self._regrid_if_good(self._try(schedule, guess, most=_TRIAL), best)
                if found.cost < best.cost - 1e-7:
                    return found
        return None

    def _regrid_if_good(self, found: _Found, best: _Found) -> _Found:
        """A gain on long elements may be no more than their error."""
        return self._regrid(found) if found.cost < best.cost else found

    def _neighbours(self, best: _Found, before: _Found | None) -> Iterator[tuple[Schedule, Run]]:
        result, run, schedule = best.iterate.result, best.iterate.answer.run, best.schedule
        closed, pressed = best.segment.closed(result), best.pressed.any()
        if before and (closed.size or pressed):
            # One knot at a time would take as many solves as there are knots.
            further = _extrapolate(self.problem, before.iterate.answer.run, run)
            yield self._read(further), further
        if closed.size:
            for each in [np.sort(closed).tolist(), *closed[:FEW, None].tolist()]:
                yield schedule.passing(each), run
        if pressed:
            relaxed = self._try(schedule, run, most=_TRIAL, margins=_RELAXED).iterate
            if relaxed.result.converged:
                run = replace(relaxed.answer.run, modes=None)
                yield self._read(run), run
                # Once over its bound, a state may not come back.
                run = self.problem.integrator.sketch(run.scenario)
                if not run.failure:
                    yield self._read(run), run
            yield from self._one_by_one(best)
        yield from ((each, best.iterate.answer.run) for each in self._one_knot_on(schedule))

    def _one_by_one(self, best: _Found) -> Iterator[tuple[Schedule, Run]]:
        """Passing in every place where a function presses may hide a gain in one of them."""
        segment, answer = best.segment, best.iterate.answer
        contacts = segment.regions.contacts(best.iterate.result, segment.gain)
        for values in contacts if segment.modes and len(contacts) > 1 else ():
            modes = Modes(segment.conditions.switches, values, np.full(len(values), -1))
            run = replace(
                answer.run, modes=modes.over(curves.locate(answer.edges, answer.run.edges))
            )
            yield replace(self._read(run), final=segment.schedule.final), run

    def _one_knot_on(self, schedule: Schedule) -> Iterator[Schedule]:
        """Controls follow a switch best where they have a knot, so each may be a local optimum."""
        knots, times, inexact = self.mesh.knots, schedule.times, self.source.conditions.inexact
        steered = [k for k, event in enumerate(schedule.events) if inexact[list(event.modes)].all()]
        for k in steered if len(steered) <= FEW and not self.stretches else ():
            place = np.interp(times[k], knots, np.arange(len(knots)))
            for step in (-1, 1):
                new = times.copy()
                new[k] = np.interp(place + step - 0.01 * schedule.free[k], range(len(knots)), knots)
                if np.all(np.diff(new, prepend=0, append=1) > 0):
                    yield schedule.at(new)

    def _with_margins(self, best: _Found) -> _Found:
        """An optimum often just touches a switch, and the least error puts it on the wrong side."""
        conditions, schedule = self.source.conditions, best.schedule
        pressed = best.pressed
        pressed[conditions.clock] = False
        crossing = any(conditions.inexact[list(e.causes)].any() for e in schedule.events)
        if self.elastic or not (crossing or pressed.any()):
            return best
        for margin in _MARGINS:
            margins = Margins(margin * np.append(conditions.inexact, 0), margin / 2 * pressed)
            found = self._try(schedule, best.iterate.answer.run, True, _TRIAL, margins)
            if not found.iterate.result.converged:
                break
            if self._as_simulated(found):
                return found
            best = found if margin == _MARGINS[0] else best
        return best

    def _as_simulated(self, found: _Found) -> bool:
        """Whether a simulation of the controls goes through the same modes."""
        answer, conditions = found.iterate.answer, self.source.conditions
        run = self.problem.integrator.run(answer.run.scenario, answer.edges, self.scales.sizes)
        if run.failure or np.any(np.abs(conditions.final_modes(run) - found.schedule.final) > 0):
            return False
        return not np.any(other_modes(answer, run) & ~mistimed(answer, run))

    def _continuous(self, run: Run) -> bool:
        """Whether nothing jumps at a time that the decisions move, so that gradients are right."""
        problem, dynamics, conditions = self.problem, self.problem.dynamics, self.source.conditions
        jumps = np.concatenate([[], *map(curves.jumps, problem.tables)])
        if problem.horizon.free and np.any(jumps < run.edges[-1]):
            return False
        if not run.modes:  # there are no switches, or they chatter
            return not len(conditions.switches)
        terms = bodies(problem.costs, "integral"), bodies(problem.constraints, "path", "integral")
        plain = Evaluator(dynamics.point, column([dynamics.ode, dynamics.algebra, *terms]))
        held, causes = conditions.switches.evaluator(plain), run.modes.causes
        at = 1 + np.flatnonzero((causes >= 0)[1:] & conditions.chosen[causes[1:]])
        left, right = (
            held(np.hstack([run.points[at, 0], run.modes.values[k]])) for k in (at - 1, at)
        )
        sizes = np.abs(finite(run.values(plain))).max(axis=(0, 1))
        sizes[dynamics.x.stop : dynamics.z.stop] = self.scales.equations
        return not np.any(np.abs(left - right) > 1e-4 * sizes)


def _extrapolate(problem: ContinuousOcp, before: Run, run: Run) -> Run:
    """The trajectory that lies beyond `run`, twice as far from it as `before` does."""
    end, horizon, dynamics = run.edges[-1], problem.horizon, problem.dynamics
    further = np.clip(3 * end - 2 * before.edges[-1], max(horizon.lower, end / 2), horizon.upper)
    earlier = before.at(run.edges * before.edges[-1] / end, curves.NODES)
    moved = curves.through(run.edges * further / end, curves.NODES, 3 * run.points - 2 * earlier)
    edges = curves.merge(np.concatenate([moved.x, *(table.x for table in problem.tables)]), further)
    points = curves.inside(moved, edges, curves.NODES)
    for k, table in enumerate(problem.tables[: len(dynamics.signals)], dynamics.w.start):
        points[..., k] = curves.inside(table, edges, curves.NODES)
    points[..., dynamics.t] = curves.grid(edges, curves.NODES)
    return Run(replace(run.scenario, end=further), edges, points)
