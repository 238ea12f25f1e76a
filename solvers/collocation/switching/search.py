"""Finding the sequence of modes: read it from a trajectory, free its times, and try its neighbours.

Under one sequence the program is smooth. Where its optimum presses against the sequence, with a
stretch of no length or a function at its bound, another may be better.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import repeat
from operator import attrgetter
from typing import NamedTuple, TypeVar

import casadi as ca
import numpy as np

from ....timeseries import curves
from ...nlp.assembly import Nlp
from ...problem.chain import Chain, boundaries
from ...problem.check import mistimed, other_modes
from ...problem.ocp import ContinuousOcp
from ...simulation.runs import Run
from ..chained import Iterates
from ..segment import Segment
from .conditions import Instants
from .modes import PhaseModes
from .regions import FEW, Margins
from .schedule import Schedule
from .segment import SwitchedSegment, SwitchedTranscription

# Solves segments: from near their solution or not, and within so many iterations if it is a trial.
Solve = Callable[[Sequence[Segment], bool, int | None], Iterates]
# A schedule for each phase, and a trajectory of each to start from.
Candidate = tuple[Sequence[Schedule], Sequence[Run]]
T = TypeVar("T")

_MOST_ROUNDS = 100
_TRIAL = 150
# Margins against a simulation's errors, of which the least that does is taken.
_MARGINS = (1e-7, 2e-6, 4e-5)
_RELAXED = Margins(_MARGINS[-1], -0.02)


class _Found(NamedTuple):
    iterates: Iterates
    segments: list[SwitchedSegment]

    @property
    def schedules(self) -> list[Schedule]:
        return [segment.moved(self.iterates.result) for segment in self.segments]

    @property
    def pressed(self) -> list[np.ndarray]:
        return [each.regions.pressed(self.iterates.result, each.gain) for each in self.segments]

    @property
    def closed(self) -> list[np.ndarray]:
        return [segment.closed(self.iterates.result) for segment in self.segments]

    @property
    def cost(self) -> float:
        result = self.iterates.result
        return result.rows[0] / self.segments[0].gain if result.converged else np.inf


_cost = attrgetter("cost")


def for_switches(chain: Chain, fixed: bool) -> list[SwitchedTranscription]:
    """The kernels of all phases, if any has conditions, or points or steps that its times move."""
    handed_on = chain.handed_on
    if not any(map(_switches, chain.phases, handed_on, repeat(fixed))):
        return []
    return [
        SwitchedTranscription(p, handed_on=own)
        for p, own in zip(chain.phases, handed_on, strict=True)
    ]


def _switches(problem: ContinuousOcp, handed_on: list[ca.SX], fixed: bool) -> bool:
    steps = not fixed and any(curves.jumps(table).size for table in problem.tables)
    conditions = len(problem.integrator.switches) or len(Instants(problem, handed_on))
    return bool(conditions or (problem.moving and (steps or problem.point_times.size)))


class ModeSearch:
    """One solve of a chain on one mesh for each of its `phases`."""

    def __init__(self, chain: Chain, phases: Sequence[PhaseModes], solve: Solve) -> None:
        self.chain, self.phases, self._solve = chain, phases, solve
        self.tried: set[tuple[bytes, ...]] = set()

    def solve(self, guesses: Sequence[Run], warm: bool) -> Iterates:
        """A local optimum, or else the last failure."""
        best = self._try(self._read(guesses), guesses, warm)
        conditions = [phase.conditions for phase in self.phases]
        if best.cost == np.inf and any(c.chosen.any() or len(c.final) for c in conditions):
            runs = [replace(run, modes=None) for run in best.iterates.runs]
            best = min(best, self._try(self._read(runs), runs, False, _TRIAL), key=_cost)
            if best.cost == np.inf:
                blind = self._blind(guesses, warm)
                if _key(schedules := self._read(runs := blind.runs)) not in self.tried:
                    best = min(best, self._try(schedules, runs, True, _TRIAL), key=_cost)
                failed = best.cost == np.inf and blind.result.converged
                if failed and all(map(PhaseModes.continuous, self.phases, runs)):
                    return blind
        if not best.iterates.result.converged:
            return best.iterates
        before = None
        for _ in range(_MOST_ROUNDS):
            best = self._prune(self._regrid(best))
            if not (better := self._better(best, before)):
                return self._with_margins(best).iterates
            before, best = best, better
        result = replace(
            best.iterates.result, status="iteration_limit", message="the switches do not settle"
        )
        return Iterates(each._replace(result=result) for each in best.iterates)

    def _try(
        self,
        schedules: Sequence[Schedule],
        guesses: Sequence[Run],
        warm: bool = True,
        most: int | None = None,
        margins: Sequence[Margins] = (),
    ) -> _Found:
        self.tried.add(_key(schedules))
        given = zip(self.phases, schedules, guesses, margins or repeat(Margins()), strict=False)
        nlp = Nlp()
        segments = [phase.segment(nlp, schedule, run, own) for phase, schedule, run, own in given]
        return _Found(self._solve(segments, warm, most), segments)

    def _blind(self, guesses: Sequence[Run], warm: bool) -> Iterates:
        """Solve with the conditions as written, which may find a sequence that is feasible."""
        nlp = Nlp()
        segments = [p.as_written(nlp, run) for p, run in zip(self.phases, guesses, strict=True)]
        found = self._solve(segments, warm, _TRIAL)
        return Iterates(
            each if run.failure else each._replace(answer=replace(each.answer, run=run))
            for each, run in zip(
                found, map(PhaseModes.retrace, self.phases, found.runs), strict=True
            )
        )

    def _read(self, runs: Sequence[Run]) -> list[Schedule]:
        return [phase.read(run) for phase, run in zip(self.phases, runs, strict=True)]

    def _regrid(self, found: _Found) -> _Found:
        """Solve again while the events have moved too far for the meshes that were placed."""
        for _ in range(3):
            if not any(map(PhaseModes.outgrown, self.phases, found.iterates)):
                break
            again = self._try(found.schedules, found.iterates.runs, most=_TRIAL)
            if not again.iterates.result.converged:
                break
            found = again
        return found

    def _prune(self, found: _Found) -> _Found:
        """Solve again without the modes that have no length left."""
        pairs = list(zip(found.schedules, found.closed, strict=True))
        empty = [
            [
                k
                for k in np.sort(closed).tolist()
                if len(each.passing([k]).events) < len(each.events)
            ]
            for each, closed in pairs
        ]
        if not any(empty):
            return found
        schedules = list(map(_passing, found.schedules, empty))
        again = self._try(schedules, found.iterates.runs, most=_TRIAL)
        # The program is much the same, so any difference is the coarse mesh's error.
        return again if again.cost < found.cost + 1e-2 else found

    def _better(self, best: _Found, before: _Found | None) -> _Found | None:
        """A neighbour that costs less."""
        for schedules, guesses in self._neighbours(best, before):
            if _key(schedules) not in self.tried:
                found = self._regrid_if_good(self._try(schedules, guesses, most=_TRIAL), best)
                if found.cost < best.cost - 1e-7:
                    return found
        return None

    def _regrid_if_good(self, found: _Found, best: _Found) -> _Found:
        """A gain on long elements may be no more than their error."""
        return self._regrid(found) if found.cost < best.cost else found

    def _neighbours(self, best: _Found, before: _Found | None) -> Iterator[Candidate]:
        runs, schedules, closed = best.iterates.runs, best.schedules, best.closed
        shut, pressed = any(map(len, closed)), any(map(np.any, best.pressed))
        if before and (shut or pressed):
            # One knot at a time would take as many solves as there are knots.
            further: list[Run] = []
            for phase, old, run in zip(self.phases, before.iterates.runs, runs, strict=True):
                further.append(phase.beyond(old, run, boundaries(further)[-1]))
            yield self._read(further), further
        if shut:
            yield list(map(_passing, schedules, (np.sort(each).tolist() for each in closed))), runs
        for k, own in enumerate(closed):
            for each in own[:FEW, None].tolist():
                yield _swapped(schedules, k, schedules[k].passing(each)), runs
        if pressed:
            yield from self._released(schedules, runs)
            for k, phase in enumerate(self.phases):
                for schedule, run in phase.one_by_one(best.segments[k], best.iterates[k]):
                    yield _swapped(schedules, k, schedule), _swapped(runs, k, run)
        for k, phase in enumerate(self.phases):
            yield from ((_swapped(schedules, k, s), runs) for s in phase.one_knot_on(schedules[k]))

    def _released(self, schedules: Sequence[Schedule], runs: Sequence[Run]) -> Iterator[Candidate]:
        """Where the optimum goes if the functions may leave their regions a little."""
        margins = [_RELAXED] * len(runs)
        relaxed = self._try(schedules, runs, most=_TRIAL, margins=margins).iterates
        if relaxed.result.converged:
            runs = [replace(run, modes=None) for run in relaxed.runs]
            yield self._read(runs), runs
            # Once over its bound, a state may not come back.
            runs = self.chain.sketch([run.scenario for run in runs])
            if not runs[-1].failure:
                yield self._read(runs), runs

    def _with_margins(self, best: _Found) -> _Found:
        """An optimum often just touches a switch, and the least error puts it on the wrong side."""
        schedules, pressed, crossing = best.schedules, best.pressed, False
        for phase, schedule, own in zip(self.phases, schedules, pressed, strict=True):
            own[phase.conditions.clock], inexact = False, phase.conditions.inexact
            crossing |= any(inexact[list(event.causes)].any() for event in schedule.events)
        if self.phases[0].elastic or not (crossing or any(map(np.any, pressed))):
            return best
        for margin in _MARGINS:
            margins = [
                Margins(margin * np.append(phase.conditions.inexact, 0), margin / 2 * own)
                for phase, own in zip(self.phases, pressed, strict=True)
            ]
            found = self._try(schedules, best.iterates.runs, True, _TRIAL, margins)
            if not found.iterates.result.converged:
                break
            if self._as_simulated(found):
                return found
            best = found if margin == _MARGINS[0] else best
        return best

    def _as_simulated(self, found: _Found) -> bool:
        """Whether a simulation of the controls goes through the same modes."""
        runs: list[Run] = []
        for k, (phase, schedule) in enumerate(zip(self.phases, found.schedules, strict=True)):
            answer = found.iterates[k].answer
            scenario = self.chain.continued(k, runs, answer.run.scenario)
            run = phase.problem.integrator.run(scenario, answer.edges, phase.scales.sizes)
            if run.failure or np.any(np.abs(phase.conditions.final.read(run) - schedule.final) > 0):
                return False
            if np.any(other_modes(answer, run) & ~mistimed(answer, run)):
                return False
            runs.append(run)
        return True


def _key(schedules: Sequence[Schedule]) -> tuple[bytes, ...]:
    return tuple(schedule.key for schedule in schedules)


def _passing(schedule: Schedule, closed: list[int]) -> Schedule:
    return schedule.passing(closed) if closed else schedule


def _swapped(items: Sequence[T], k: int, new: T) -> list[T]:
    return [*items[:k], new, *items[k + 1 :]]
