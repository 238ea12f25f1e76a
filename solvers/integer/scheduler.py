"""Solving with integer controls: relax, find sequences, solve for the rest under each, check."""

import math
import time
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ...formulations.collocation import Direct
from ...formulations.schedules import as_steps, breaches
from ...timeseries.errors import SolveError
from .. import progress
from ..collocation.chained import Meshes
from ..collocation.multistart import Optimum
from ..collocation.rivals import best_of
from ..problem.answer import with_costs
from ..problem.chain import Chain, as_chain
from ..problem.check import failed_check
from ..problem.guess import guessed_inputs
from ..problem.ocp import ContinuousOcp
from ..problem.scaling import ChainScales
from ..problem.solution import STOPPED, Solution
from ..simulation.runs import Run
from .candidates import Models
from .conflict import explain
from .fixed import FixedCollocator
from .layout import Layout, Steps
from .starts import Relaxed, larger, lengthened, under
from .uses import beyond_levels, free_times, linear, require_grids

# The intervals on which free switching times are first sought, then again near the best schedule.
_COUNTS = (96, 144, 216, 324)
# Those of a linear model.
_COARSE = 48
# Its nodes if it is only near the problem. An exact one has more, the smaller it is.
_NODES, _EXACT = 30, 5e6
# A free horizon may have to be so much longer than the relaxed one.
_LONGER = (1.03, 1.1, 1.3, 1.7, 2.5, 4.0)
# IPOPT's iterations for a sequence that may well be infeasible.
_TRIAL = 100
# So many neighbours of a sequence are tried. Those of all get so many unknowns to solve for.
_NEIGHBOURS, _UNKNOWNS = 20, 10_000
# The share of a time limit after which the search ends.
_SEARCHING = 0.6
# Of the gap to the relaxed objective: see `Scheduler._window`.
_WINDOW = 0.7
_PROGRAM = "a linear model"


def solve_integer(
    problem: ContinuousOcp | Chain,
    method: Direct,
    began: float,
    given: tuple[str, Sequence[Run]] | None = None,
) -> Solution:
    """The best schedule found, with all other decisions optimal under it.

    A `given` description and run of each phase is only polished: its sequence of values stays, and
    the solution has no `relaxed`. Raises `SolveError` if there is no schedule.
    """
    scheduler = Scheduler(as_chain(problem), method, began)
    return scheduler.polish(*given) if given else scheduler.solve()


class Scheduler:
    """One solve of a chain. `optima` holds what the sequences led to, the best first."""

    def __init__(self, chain: Chain, method: Direct, began: float) -> None:
        require_grids(chain, method.controls)
        self.chain, self.method, self.began = chain, method, began
        self.fixed = FixedCollocator(chain, method, began)
        self.after, self.free = self.fixed.attempt.after, any(map(free_times, chain.phases))
        self.optima: list[Optimum] = []
        self.tried: set[tuple] = set()
        self.sequences, self.cut_short = 0, False
        self.proven: Optimum | None = None
        self.last: Optimum | None = None

    def polish(self, start: str, runs: Sequence[Run]) -> Solution:
        """The solution under the sequence of some runs."""
        fixed = self.fixed
        with progress.deadline(self.after(1.0)):
            try:
                scales = fixed.scales(runs)
                found = Optimum(fixed.attempt(fixed.meshes, runs, scales, warm=True), scales, start)
            except progress.OutOfTimeError as stop:
                return fixed.stopped(stop, None)
            if not found.iterates.result.converged:
                reason = f"IPOPT found no solution under the schedule of {start}."
                raise SolveError(reason, fixed.unchecked(found, failed_check(reason), "failed"))
            return fixed.finish(found)

    def solve(self) -> Solution:
        """The solution from our own starts, and the caller's guess."""
        self.relaxed = relaxed = Relaxed(self.chain, self.method, self.began)
        try:
            if relaxed.interrupted:
                raise KeyboardInterrupt
            with progress.deadline(self.after(1.0)):
                solution = self._solve()
        except (progress.OutOfTimeError, KeyboardInterrupt) as stop:
            solution = self._stopped(stop)
        if self.cut_short and solution.status not in STOPPED:
            solution = replace(solution, status="time_limit")
        objective = relaxed.objective(solution, self.optima)
        statistics = {**solution.statistics, "seconds": time.perf_counter() - self.began}
        proven = solution.verified and self.optima[0] is self.proven
        statistics |= {"sequences": self.sequences, "proven": proven}
        for name in ("iterations", "evaluations"):
            statistics[name] += relaxed.effort(name)
        statistics["description"] += f"; {self.sequences} sequence{'s' * (self.sequences != 1)}"
        return replace(solution, relaxed=objective, statistics=statistics)

    def _solve(self) -> Solution:
        self.relaxed.reference = self._rescaled(self.relaxed.reference)
        self.models = Models(self.chain, self.fixed.meshes, self.relaxed.reference)
        for _ in range(2):
            try:
                with progress.deadline(self.after(_SEARCHING)):
                    self._search()
            except progress.OutOfTimeError:
                if not self.optima:
                    raise
                self.cut_short = True
            hopeful = bool(self.optima)
            if solution := self._finish():
                return solution
            if not hopeful or self.method.elements:
                break
            # The schedules held only at the nodes of the first mesh.
            self.models.meshes = self.fixed.meshes = Meshes(self.fixed.meshes.split(4))
            self.tried, self.proven = set(), None
        if self.relaxed.error:
            raise self.relaxed.error
        reference = self.relaxed.reference
        layout = self._layout(reference, _COUNTS[0])
        status, reason = explain(self.models, layout, reference)
        last = self.last and self.fixed.unchecked(self.last, failed_check(reason), status)
        raise SolveError(reason, last)

    def _rescaled(self, reference: Optimum) -> Optimum:
        """The relaxed solution in scales that suit a schedule too. It may rest, where none can."""
        layout = self._layout(reference, _COARSE)
        sequence = layout.rounded()
        steps = layout.steps(layout.nearest() if sequence is None else sequence)
        runs, answers = under(self.chain, steps, layout.runs), reference.iterates.answers
        each = zip(self.chain.phases, answers, runs, strict=True)
        answers = [with_costs(phase, replace(answer, run=run)) for phase, answer, run in each]
        own = self.fixed.scaler.of_answer(answers, reference.scales)
        return reference._replace(scales=ChainScales(map(larger, own, reference.scales)))

    def _stopped(self, stop: BaseException) -> Solution:
        """The best schedule so far, or else the relaxed solution with its values rounded."""
        if self.optima:
            with progress.deadline(self.after(1.0)):
                return self.fixed.stopped(stop, self.optima[0])
        reference = self.relaxed.reference
        layout = self._layout(reference, _COARSE)
        sequence = layout.rounded()
        steps = layout.steps(layout.means if sequence is None else sequence)
        runs = under(self.chain, steps, layout.runs)
        unsolved = Optimum(
            self.fixed.attempt.unsolved(self.fixed.meshes, runs, reference.scales),
            reference.scales,
            "rounding",
        )
        with progress.deadline(self.after(1.0)):
            return self.fixed.stopped(stop, unsolved)

    def _finish(self) -> Solution | None:
        """Refine the best optimum, and the next ones as long as they may end better."""
        found, sign = list[Solution](), self.chain.sign
        for optimum in self.optima[:8]:
            best = min((sign * each.objective for each in found if each.verified), default=math.inf)
            if self._cost(optimum) > best - self._noticeable or len(found) == 3:
                break
            try:
                found.append(self.fixed.finish(optimum))
            except SolveError:
                self.optima.remove(optimum)
                continue
            if found[-1].status in STOPPED:
                return replace(best_of(found, sign), status=found[-1].status)
        self.optima = self.optima * bool(found)
        return best_of(found, sign) if found else None

    def _cost(self, optimum: Optimum) -> float:
        return self.chain.sign * optimum.iterates.objective

    @property
    def _best(self) -> float:
        return self._cost(self.optima[0]) if self.optima else math.inf

    @property
    def _incumbent(self) -> Optimum:
        """The best optimum as a reference."""
        iterates, used, start = self.optima[0]
        own = self.fixed.scaler.of_answer(iterates.answers, used)
        return Optimum(
            iterates, ChainScales(map(larger, own, self.relaxed.reference.scales)), start
        )

    @property
    def _noticeable(self) -> float:
        """The least gain that is worth more work."""
        size = max(abs(self._best), 1e-3 * self.relaxed.reference.scales.objective)
        return self.method.tolerance * size if self.optima else 0.0

    @property
    def _settled(self) -> bool:
        """Whether the best schedule is as good as the relaxed solution of a linear problem."""
        return self._best <= self.relaxed.bound + self._noticeable

    @property
    def _window(self) -> float:
        """By how much a part of a sequence may look worse than the best, and still end better.

        In a convex problem, that is at most the best schedule's gap to the relaxed solution.
        """
        gap = self._best - self._cost(self.relaxed.reference)
        return _WINDOW * gap if gap > self._noticeable and not self.relaxed.error else math.inf

    @property
    def _programs_pay(self) -> bool:
        return any(each.start == _PROGRAM for each in self.optima[:2])

    def _layout(self, reference: Optimum, count: int, slack: float = 0.0) -> Layout:
        return Layout(self.chain, reference.iterates.runs, count, slack)

    def _search(self) -> None:
        reference = self.relaxed.reference
        self._try_guess()
        layout = self._layout(reference, _COUNTS[0])
        if linear(self.chain) and not self.free and self._by_program(layout, reference):
            self.proven = next(iter(self.optima), None)
            return
        self._try(layout, [layout.rounded()], "rounding")
        window = self._window
        if self._by_simulation(layout, reference, 0.25):
            self.proven = self.optima[0]
        if self.proven or self._settled:
            return
        if beyond_levels(self.chain) or not self.optima:
            self._by_program(self._layout(reference, _COARSE), reference)
        if not self.optima and not self.relaxed.error:
            self._persist(reference)
        if 100 * self._noticeable < self._window < window / 1.5:
            self._by_simulation(layout, reference, 0.25)
        self._improve()

    def _improve(self) -> None:
        """Search around the best schedule, as long as that gains."""
        for count in _COUNTS[1:] if self.optima else ():
            before, best = self._best, self._incumbent
            self._by_simulation(self._layout(best, count, 0.5), best, 0.1)
            if self._programs_pay:
                self._by_program(self._layout(self._incumbent, _COARSE), self._incumbent)
            if self._best > before - 5 * self._noticeable or self._settled:
                break
        if self.optima and not self.models.discrete and not self.free:
            self._by_neighbours()

    def _persist(self, reference: Optimum) -> None:
        """Look harder for a first schedule: on a longer horizon, a finer grid or more widely."""
        runs = reference.iterates.runs
        for factor in _LONGER if any(phase.horizon.free for phase in self.chain.phases) else ():
            layout = Layout(self.chain, lengthened(self.chain, runs, factor), _COUNTS[0])
            self._try(layout, [layout.rounded()], "rounding")
            self._by_simulation(layout, reference, 0.25, strict=True, effort=0.5)
            if self.optima:
                return
        layout = self._layout(reference, _COUNTS[2], 0.5)
        self._by_simulation(layout, reference, 0.25, strict=True, effort=4.0)

    def _try_guess(self) -> None:
        """A guess that the caller gave, or a signal as a control's own."""
        phases = self.chain.phases
        own = (callable(u.value) for phase in phases for u in phase.integers)
        if not any(phase.guess for phase in phases) and not any(own):
            return
        scenarios = [guessed_inputs(phase) for phase in phases]
        edges = [scenario.edges(np.empty(0)) for scenario in scenarios]
        runs = [
            Run(scenario, own, scenario.points(phase.dynamics, own))
            for phase, scenario, own in zip(phases, scenarios, edges, strict=True)
        ]
        inputs, ends = [each.inputs for each in scenarios], [each.end for each in scenarios]
        if not any(breaches(phases, inputs, ends)):
            steps = [
                {
                    u.name: as_steps(own[p.control_index[u.name]], u.values or (), end)
                    for u in p.integers
                }
                for p, own, end in zip(phases, inputs, ends, strict=True)
            ]
            if self._solve_under(steps, runs, "the given guess"):
                return
        layout = Layout(self.chain, runs, _COUNTS[0])
        self._try(layout, [layout.rounded()], "the given guess, rounded")

    def _by_simulation(
        self, layout: Layout, reference: Optimum, reach: float, **how: float
    ) -> bool:
        """Try what dynamic programming finds. Returns whether no sequence can be better."""
        progress.report(f"Searching the sequences on {layout.grid.intervals} intervals")
        found = self.models.predicted(layout, reference, reach, window=self._window, **how)  # type: ignore[arg-type]
        if found is None:
            return False
        discrete, before = self.models.discrete, self._best
        if discrete and len(found.costs) and found.costs[0] > before + 10 * self._noticeable:
            return False
        candidates = self.models.promising(found, reference.scales.gain)
        self._try(layout, candidates, "dynamic programming", 2 if discrete else 3)
        exact = self.models.exact and layout.whole and found.complete
        return exact and bool(self.optima) and 0 in found.violations

    def _by_program(self, layout: Layout, reference: Optimum) -> bool:
        """Try what the linear model finds. Returns whether no sequence can be better."""
        progress.report(f"Solving a linear model on {layout.grid.intervals} intervals")
        program = self.models.linearised(layout, reference).program()
        exact = linear(self.chain) and not self.free
        if not program:
            return False
        nodes = int(exact * _EXACT / sum(mask.sum() for mask in layout.grid.masks) ** 1.5)
        sequence, proven = program.solve(_NODES + nodes, 1e-6 if exact else 1e-3)
        self._try(layout, [sequence], _PROGRAM)
        return exact and proven and layout.whole and (sequence is None or bool(self.optima))

    def _by_neighbours(self) -> None:
        """A local search, for what the other decisions make of a sequence and no model shows."""
        left = _UNKNOWNS // len(self.optima[0].iterates.result.decisions)
        while left > 0 and not self._settled:
            best, before = self._incumbent, self._best - self._noticeable / 10
            layout = self._layout(best, _COARSE)
            for sequence in self.models.neighbours(layout, best, layout.nearest())[:_NEIGHBOURS]:
                left -= self._try(layout, [sequence], "a neighbouring sequence")
                if self._best < before or left <= 0:
                    break
            else:
                return

    def _try(
        self,
        layout: Layout,
        sequences: Iterable[np.ndarray | None],
        start: str,
        most: int = 1,
    ) -> int:
        """Solve under new sequences until at `most` so many have worked. Returns the solves."""
        good = count = 0
        for sequence in sequences:
            if good == most or count == 2 * most or self._settled:
                break
            if (
                sequence is not None
                and (key := self._key(steps := layout.steps(sequence))) not in self.tried
            ):
                self.tried.add(key)
                good, count = (
                    good + self._solve_under(steps, layout.runs, start),
                    count + 1,
                )
        return count

    def _key(self, steps: Steps) -> tuple:
        """Equal for sequences that lead to one optimum. Free times need only be near."""
        found = []
        for phase, own in zip(self.chain.phases, steps, strict=True):
            for curve in own.values():
                places = np.round(curve.x / curve.x[-1] * (phase.intervals or 8))
                found.append((curve.c.tobytes(), places.tobytes()))
        return tuple(found)

    def _solve_under(self, steps: Steps, runs: Sequence[Run], start: str) -> bool:
        fixed = self.fixed
        self.sequences += 1
        with progress.within(f"Sequence {self.sequences}"):
            guess = under(self.chain, steps, runs)
            scales = fixed.scales(guess)
            found = fixed.attempt(fixed.meshes, guess, scales, warm=True, iterations=_TRIAL)
        self.last = Optimum(found, scales, start)
        if found.result.converged:
            self.optima = sorted([*self.optima, self.last], key=self._cost)
        return found.result.converged
