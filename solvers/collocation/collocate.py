"""Solving by collocation: find a start, settle the scales, refine the mesh, check."""

import time
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...formulations.collocation import Direct, first_mesh, most_elements
from ...formulations.mesh import Mesh
from ...timeseries import curves
from ...timeseries.errors import SolveError
from .. import progress
from ..dae.graphs import never_negative
from ..nlp.assembly import Nlp
from ..nlp.ipopt import NEAR, SCALED
from ..nlp.relaxation import DEPENDENT
from ..problem.check import Check, failed_check, verify
from ..problem.forms import without_interior
from ..problem.ocp import ContinuousOcp
from ..problem.scaling import Scaler, Scales
from ..problem.solution import UNCHECKED, Solution, make_solution
from ..simulation.runs import Run
from .costates import adjoints
from .links import solve_linked
from .multistart import Multistart, NoSolutionError, Optimum
from .refinement import around_jumps, around_pulses, choose_parts, ringing
from .rivals import Contest
from .segment import Iterate, Segment
from .starts import first_guess, given_start, needs_steps, unwound
from .switching.search import ModeSearch, for_switches
from .transcription import Transcription

_MOST_ROUNDS = 12
_MOST_UNWINDINGS = 2
# Equalities whose dependence is below this are implied, whatever the mesh.
_ROUNDING = 1e-7
_REPORTED = ("iterations", "evaluations", "status")  # of each solve, in the history
# A zigzag below this share of a control's range is left as it is.
_CALM = 1e-3

_OPTIONS = {"max_iter": 1000, "diverging_iterates_tol": 1e12} | SCALED


class Collocator:
    """One solve of one problem by collocation."""

    def __init__(self, problem: ContinuousOcp, method: Direct, began: float) -> None:
        self.problem, self.method, self.began = problem, method, began
        self.transcription, self.scaler = Transcription(problem), Scaler(problem)
        self.switched = for_switches(problem, bool(method.elements))
        self.mesh = first_mesh(method, problem)
        if not method.elements:
            self.mesh = around_pulses(problem, self.mesh)
        self.history: list[dict[str, Any]] = []
        self.start, self.threshold = "", DEPENDENT
        self.multistart = Multistart(problem, self.scaler, self._attempt, method, self.history)
        self.positive: np.ndarray | None = None
        self.least: Scales | None = None
        self.latest: tuple[Iterate, Scales] | None = None
        self.checked: tuple[Iterate, Check] | None = None

    def solve(self, given: tuple[str, Run] | None = None) -> Solution:
        """The solution from a `given` start, with its description, or else from our own."""
        multistart = self.multistart
        contest = Contest(self.problem, self.scaler, self._attempt, self.method)
        with progress.deadline(self._after(1.0)):
            try:
                given = given or given_start(self.problem)
                form = "constant" if needs_steps(self.problem) else self.mesh.controls
                first = Optimum(*self._first(replace(self.mesh, controls=form), given), self.start)
                # Other starts must leave time to refine the first.
                with suppress(progress.OutOfTimeError), progress.deadline(self._after(1 / 3)):
                    multistart.spread(first, bool(given or self.problem.guess))
                with suppress(progress.OutOfTimeError), progress.deadline(self._after(1 / 2)):
                    contest.enter(multistart.optima)
            except (progress.OutOfTimeError, KeyboardInterrupt) as stop:
                self.latest = multistart.optima[0][:2] if multistart.optima else self.latest
                return self._partial(stop)
            solution, rivals = contest.decide(self._finish)
        statistics = {**solution.statistics, **self._effort(), "rivals": rivals}
        return replace(solution, statistics=statistics)

    def _after(self, share: float) -> float | None:
        """The time at which a share of the limit is spent."""
        return self.method.time_limit and self.began + share * self.method.time_limit

    def _finish(self, optimum: Optimum) -> Solution:
        """The solution that an optimum on the first mesh leads to."""
        self.latest, self.start, self.least, self.checked = optimum[:2], optimum.start, None, None
        try:
            iterate, scales = self._settle(optimum.iterate, optimum.scales)
            iterate = self._confirm_implied(iterate, scales)
            if iterate.mesh.controls != self.mesh.controls:
                iterate = self._without_steps(iterate, scales)
            if self.method.elements:
                return self._solution(iterate, self._check(iterate, scales))
            return self._refine(iterate, scales)
        except (progress.OutOfTimeError, KeyboardInterrupt) as stop:
            return self._partial(stop)

    def _confirm_implied(self, iterate: Iterate, scales: Scales) -> Iterate:
        """Put back the equalities that were taken as implied, but are only hard to reach.

        What the decisions can do to an implied one is the mesh's error, and shrinks with that.
        """
        while (dependence := iterate.result.dependence) > _ROUNDING:
            finer = self._attempt(iterate.mesh.split(2), iterate.answer.run, scales, warm=True)
            self.latest = iterate, scales
            if not finer.result.converged or 0 < finer.result.dependence < 0.7 * dependence:
                break
            self.threshold = dependence / 10
            iterate = self._continue(iterate.mesh, iterate, scales)
        return iterate

    def _without_steps(self, steps: Iterate, scales: Scales) -> Iterate:
        """Go over to the controls' own form, if that was asked for or does no worse."""
        mesh = replace(steps.mesh, controls=self.mesh.controls)
        if self.method.controls:
            return self._continue(mesh, steps, scales)
        if any(each.equality for each in without_interior(self.problem)):
            return steps  # an equality holds only at the knots, so lines would cross between them
        other = self._attempt(mesh, steps.answer.run, scales, warm=True)
        if _no_worse(other, steps, scales):
            return other
        self.latest = steps, scales
        return steps

    def _partial(self, stop: BaseException) -> Solution:
        """The last solution, or else the iterate that `stop` carries, checked if there is time."""
        timed = isinstance(stop, progress.OutOfTimeError)
        if not self.latest and not timed:
            raise stop
        iterate, scales = self.latest or stop.args or self._unsolved()
        if not self.checked or self.checked[0] is not iterate:
            with suppress(progress.OutOfTimeError):
                self._check(iterate, self._scales(iterate, scales))
        last, check = self.checked or (iterate, UNCHECKED)
        if last is not iterate and not check.passed:
            last, check = iterate, UNCHECKED
        return self._solution(last, check, "time_limit" if timed else "interrupted")

    def _unsolved(self) -> tuple[Iterate, Scales]:
        """The guess as an iterate."""
        guess, _, scales = first_guess(self.problem, self.mesh.knots[1:])
        segment = Segment(Nlp(), self.transcription, self.mesh, guess, scales)
        return solve_linked([segment], [], {"max_iter": 0})[0], scales

    def _attempt(self, mesh: Mesh, guess: Run, scales: Scales, **how: Any) -> Iterate:
        """Solve; and again without the whole turns that an angle makes, while that is no worse."""
        iterate = self._floored(mesh, guess, scales, **how)
        for _ in range(_MOST_UNWINDINGS):
            if not (start := unwound(self.problem, iterate)):
                break
            latest, again = (
                self.latest,
                self._floored(iterate.mesh, start, scales, **how | {"warm": True}),
            )
            if iterate.result.converged and not _no_worse(again, iterate, scales):
                self.latest = latest
                break
            iterate = again
        return iterate

    def _floored(self, mesh: Mesh, guess: Run, scales: Scales, **how: Any) -> Iterate:
        """Solve; and again with floors, if states that cannot be negative became so.

        A coarse mesh allows that, and a rate law then gives something for nothing.
        """
        iterate = self._run(mesh, guess, scales, **how)
        source = self.transcription
        x = self.problem.dynamics.x
        below = iterate.points[..., x].min(axis=(0, 1)) < -1e-3 * scales.sizes[x]
        settled = bool(self.method.elements) and iterate.result.converged
        if below.any() and not settled and not np.isfinite(source.floors).any():
            if self.positive is None:
                self.positive = never_negative(self.problem.dynamics, guess.flat)
            if np.any(below & self.positive):
                source.floors = np.where(self.positive, -1e-5 * scales.sizes[x], -np.inf)
                if (floored := self._run(mesh, guess, scales, **how)).result.converged:
                    return floored
                source.floors[:] = -np.inf
        return iterate

    def _run(
        self,
        mesh: Mesh,
        guess: Run,
        scales: Scales,
        warm: bool = False,
        elastic: bool = False,
        damping: float = 0.0,
        iterations: int | None = None,
    ) -> Iterate:
        best = f", objective so far {self.history[-1]['objective']:.7g}" if self.history else ""
        progress.report(f"Solving on {mesh.elements} elements{best}")
        source, solve = self.transcription, partial(self._solve, damping=damping, cap=iterations)
        if self.switched:
            fixed = bool(self.method.elements)
            search = ModeSearch(self.switched, source, mesh, scales, solve, fixed, elastic)
            iterate = search.solve(guess, warm)
        else:
            iterate = solve(Segment(Nlp(), source, mesh, guess, scales, elastic=elastic), warm)
        if iterate.result.converged and not (elastic or damping):
            self.latest = iterate, scales
        return iterate

    def _solve(
        self,
        segment: Segment,
        warm: bool,
        most: int | None = None,
        damping: float = 0.0,
        cap: int | None = None,
    ) -> Iterate:
        """Run IPOPT once, for at `most` so many iterations, or else up to the attempt's `cap`."""
        most = most or cap
        options = _OPTIONS | (NEAR if warm else {}) | ({"max_iter": most} if most else {})
        options |= dict(self.method.options)
        if damping:
            segment.add_variation(damping)
        with progress.deadline(self._after(progress.WORKING)):
            if self.latest:
                progress.check_time()
            (iterate,) = solve_linked([segment], [], options, self.threshold)
        step = {"elements": iterate.mesh.elements, "objective": iterate.answer.objective}
        step |= {name: getattr(iterate.result, name) for name in _REPORTED}
        self.history.append(step | {"seconds": time.perf_counter() - self.began})
        if iterate.result.status == "time_limit" and self.method.time_limit:
            raise progress.OutOfTimeError(iterate, segment.scales)
        return iterate

    def _scales(self, iterate: Iterate, known: Scales) -> Scales:
        return self.scaler.of_answer(iterate.answer, known, self.least)

    def _check(self, iterate: Iterate, scales: Scales) -> Check:
        progress.report(f"Checking the solution on {iterate.mesh.elements} elements")
        self.checked = iterate, verify(self.problem, iterate.answer, scales)[0]
        return self.checked[1]

    def _first(self, mesh: Mesh, given: tuple[str, Run] | None = None) -> tuple[Iterate, Scales]:
        try:
            iterate, scales, self.start = self.multistart.first(mesh, given)
        except NoSolutionError as error:
            last, status, reason = error.args
            raise SolveError(reason, self._solution(last, failed_check(reason), status)) from None
        self.latest = iterate, scales
        return iterate, scales

    def _settle(self, iterate: Iterate, used: Scales) -> tuple[Iterate, Scales]:
        """Solve again in the answer's own scales, if the guess gave very different ones.

        An answer that is zero shrinks without end, so the scales last used become a floor.
        """
        for _ in range(3):
            scales = self._scales(iterate, used)
            if not used.far_from(scales):
                break
            again = self._attempt(iterate.mesh, iterate.answer.run, scales, warm=True)
            if not again.result.converged:
                return iterate, scales
            iterate, used = again, scales
        self.least = used
        return iterate, self._scales(iterate, used)

    def _continue(self, mesh: Mesh, before: Iterate, scales: Scales) -> Iterate:
        """Solve on a new mesh, from the solution on another."""
        for warm in (True, False):
            iterate = self._attempt(mesh, before.answer.run, scales, warm=warm)
            if iterate.result.converged:
                return iterate
        # The coarser solution may have been an artefact of its mesh.
        return self._first(mesh)[0]

    def _refine(self, coarse: Iterate, scales: Scales) -> Solution:
        """Halve every element to learn the error; keep the finer mesh only where it paid."""
        tolerance = self.method.tolerance
        most = most_elements(self.method, self.problem, coarse.mesh)
        for _ in range(_MOST_ROUNDS):
            fine = self._continue(coarse.mesh.split(2), coarse, scales)
            scales = self._scales(fine, scales)
            check = self._check(fine, scales)
            change = abs(fine.answer.objective - coarse.answer.objective) / scales.objective
            if change + check.objective_error <= tolerance / 2 and check.passed:
                return self._solution(*self._calm(fine, check, scales), change=change)
            parts = choose_parts(self.problem, coarse, fine, check, scales, tolerance / 4)
            if not len(parts) < parts.sum() <= most / 2:
                break
            same = parts.max() == 2 and parts.mean() > 1.6
            coarse = fine if same else self._continue(coarse.mesh.split(parts), fine, scales)
        return self._solution(fine, check, "mesh_limit", change)

    def _calm(self, best: Iterate, check: Check, scales: Scales) -> tuple[Iterate, Check]:
        """Take the zigzags out of the controls, if that costs well under the tolerance."""
        problem, tolerance = self.problem, self.method.tolerance
        zigzag = ringing(problem, best, scales) if best.mesh.fixed_knots is None else 0.0
        if zigzag < _CALM:
            return best, check
        mesh, sign = best.mesh.split(around_jumps(problem, best, scales)), problem.sign
        allowed = sign * best.answer.objective + tolerance / 10 * scales.objective
        with suppress(progress.OutOfTimeError):  # the solution is verified as it is
            for share in (0.01, 0.1, 1.0):
                damping = share * tolerance
                calm = self._attempt(mesh, best.answer.run, scales, warm=True, damping=damping)
                if not calm.result.converged or sign * calm.answer.objective > allowed:
                    break
                if (left := ringing(problem, calm, scales)) < zigzag:
                    again = self._check(calm, scales)
                    if again.passed and again.objective_error <= tolerance / 2:
                        best, check, zigzag = calm, again, left
                if zigzag < _CALM:
                    break
        return best, check

    def _effort(self) -> dict[str, Any]:
        counts = {name: sum(step[name] for step in self.history) for name in _REPORTED[:2]}
        seconds = time.perf_counter() - self.began
        return counts | {"seconds": seconds, "starts": self.multistart.tried}

    def _solution(
        self, iterate: Iterate, check: Check, status: str | None = None, change: float | None = None
    ) -> Solution:
        mesh, answer = iterate.mesh, iterate.answer
        effort = self._effort()
        held = "" if mesh.fixed_knots is None else f" on {len(mesh.knots) - 1} intervals"
        statistics = {
            "description": (
                f"{mesh.elements} elements of {mesh.points} {mesh.scheme.title()} points, "
                f"{mesh.controls} controls{held}; {effort['iterations']} iterations"
            ),
            **effort,
            "elements": mesh.elements,
            "variables": len(iterate.result.decisions),
            "constraints": len(iterate.result.rows) - 1,
            "control_decisions": iterate.segment.decisions.size,
            "objective_change": change,
            "start": self.start,
            "history": self.history,
        }
        report = {"method": type(self.method).__name__.lower(), "statistics": statistics}
        times, status = curves.grid(answer.edges, mesh.nodes), status or iterate.result.status
        solution = make_solution(self.problem, answer, times, status=status, check=check, **report)
        if not iterate.result.converged:
            return solution
        derived, totals = adjoints(self.problem, iterate)
        return replace(solution, derived=derived, sensitivities=totals)


def _no_worse(new: Iterate, old: Iterate, scales: Scales) -> bool:
    return new.result.converged and new.result.rows[0] < old.result.rows[0] + 1e-6 * scales.gain
