"""Solving by collocation: find a start, settle the scales, refine the mesh, check."""

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...formulations.collocation import Direct, first_mesh, most_elements
from ...timeseries import curves
from ...timeseries.errors import SolveError
from .. import progress
from ..problem.answer import Answer
from ..problem.chain import Chain, as_chain
from ..problem.check import Check, failed_check, verify_chain
from ..problem.forms import without_interior
from ..problem.joining import join_phases
from ..problem.ocp import ContinuousOcp
from ..problem.scaling import ChainScaler, ChainScales
from ..problem.solution import UNCHECKED, Solution, make_solution
from ..simulation.runs import Run
from .attempts import Attempts, no_worse
from .chained import Iterates, Meshes, segments_of, solve_chained
from .costates import adjoints
from .multistart import Multistart, NoSolutionError, Optimum
from .refinement import around_jumps, around_pulses, choose_parts, ringing
from .rivals import Contest
from .starts import first_guesses, given_start, needs_steps

_MOST_ROUNDS = 12
# Equalities whose dependence is below this are implied, whatever the mesh.
_ROUNDING = 1e-7
# A zigzag below this share of a control's range is left as it is.
_CALM = 1e-3


class Outcome(NamedTuple):
    """A solution, with the answer of each phase that it shows, their scales, and the iterates."""

    solution: Solution
    answers: list[Answer]
    scales: ChainScales
    iterates: Iterates


class Collocator:
    """One solve of one problem, or of a chain of phases, by collocation."""

    attempts = Attempts
    growth = np.inf  # the most that refinement may multiply the elements by

    def __init__(self, problem: ContinuousOcp | Chain, method: Direct, began: float) -> None:
        self.chain = chain = as_chain(problem)
        self.method, self.began, self.scaler = method, began, ChainScaler(chain)
        self.attempt = self.attempts(chain, method, began)
        self.meshes = Meshes(first_mesh(method, phase) for phase in chain.phases)
        if not method.elements:
            self.meshes = Meshes(map(around_pulses, chain.phases, self.meshes))
        self.history, self.start = self.attempt.history, ""
        self.multistart = Multistart(chain, self.scaler, self.attempt, method, self.history)
        self.least: ChainScales | None = None
        self.checked: tuple[Iterates, Check] | None = None
        self._behind: list[Outcome] = []

    def solve(self, given: tuple[str, Sequence[Run]] | None = None) -> Solution:
        """The solution from a `given` description and run of each phase, or from our own start."""
        return self.outcome(given).solution

    def outcome(self, given: tuple[str, Sequence[Run]] | None = None) -> Outcome:
        """As `solve`, with what lies behind the solution."""
        solution = self._best(given)
        behind = next(each for each in self._behind if each.solution.series is solution.series)
        return behind._replace(solution=solution)

    def _best(self, given: tuple[str, Sequence[Run]] | None) -> Solution:
        multistart, phases, after = self.multistart, self.chain.phases, self.attempt.after
        contest = Contest(self.chain, self.scaler, self.attempt, self.method)
        with progress.deadline(after(1.0)):
            try:
                given = given or given_start(self.chain)
                pairs = zip(phases, self.meshes.controls, strict=True)
                forms = ("constant" if needs_steps(phase) else form for phase, form in pairs)
                first = Optimum(*self._first(self.meshes.with_controls(forms), given), self.start)
                # Other starts must leave time to refine the first.
                with suppress(progress.OutOfTimeError), progress.deadline(after(1 / 3)):
                    multistart.spread(first, bool(given) or any(phase.guess for phase in phases))
                with suppress(progress.OutOfTimeError), progress.deadline(after(1 / 2)):
                    contest.enter(multistart.optima)
            except (progress.OutOfTimeError, KeyboardInterrupt) as stop:
                if multistart.optima:
                    self.attempt.latest = multistart.optima[0][:2]
                return self._partial(stop)
            solution, rivals = contest.decide(self._finish)
        statistics = {**solution.statistics, **self._effort(), "rivals": rivals}
        return replace(solution, statistics=statistics)

    def _finish(self, optimum: Optimum) -> Solution:
        """The solution that an optimum on the first mesh leads to."""
        self.attempt.latest, self.start = optimum[:2], optimum.start
        self.least, self.checked = None, None
        try:
            found, scales = self._settle(optimum.iterates, optimum.scales)
            found = self._confirm_implied(found, scales)
            if found.meshes.controls != self.meshes.controls:
                found = self._without_steps(found, scales)
            if self.method.elements:
                return self._solution(found, scales, self._check(found, scales))
            return self._refine(found, scales)
        except (progress.OutOfTimeError, KeyboardInterrupt) as stop:
            return self._partial(stop)

    def _confirm_implied(self, found: Iterates, scales: ChainScales) -> Iterates:
        """Put back the equalities that were taken as implied, but are only hard to reach.

        What the decisions can do to an implied one is the mesh's error, and shrinks with that.
        """
        while (dependence := found.result.dependence) > _ROUNDING:
            finer = self.attempt(found.meshes.split(2), found.runs, scales, warm=True)
            self.attempt.latest = found, scales
            if not finer.result.converged or 0 < finer.result.dependence < 0.7 * dependence:
                break
            self.attempt.threshold = dependence / 10
            found = self._continue(found.meshes, found, scales)
        return found

    def _without_steps(self, steps: Iterates, scales: ChainScales) -> Iterates:
        """Go over to the controls' own form, if that was asked for or does no worse."""
        if self.method.controls:
            return self._continue(steps.meshes.with_controls(self.meshes.controls), steps, scales)
        # An equality holds only at the knots, so lines would cross between them.
        forms = [
            "constant" if any(each.equality for each in without_interior(phase)) else form
            for phase, form in zip(self.chain.phases, self.meshes.controls, strict=True)
        ]
        if forms == steps.meshes.controls:
            return steps
        other = self.attempt(steps.meshes.with_controls(forms), steps.runs, scales, warm=True)
        if no_worse(other, steps, scales):
            return other
        self.attempt.latest = steps, scales
        return steps

    def _partial(self, stop: BaseException) -> Solution:
        """The last solution, or else the iterates that `stop` carries, checked if there is time."""
        timed = isinstance(stop, progress.OutOfTimeError)
        if not self.attempt.latest and not timed:
            raise stop
        found, scales = self.attempt.latest or stop.args or self.unsolved()
        if not self.checked or self.checked[0] is not found:
            with suppress(progress.OutOfTimeError):
                self._check(found, self._scales(found, scales))
        last, check = self.checked or (found, UNCHECKED)
        if last is not found and not check.passed:
            last, check = found, UNCHECKED
        return self._solution(last, scales, check, "time_limit" if timed else "interrupted")

    def unsolved(self) -> tuple[Iterates, ChainScales]:
        """The guess as iterates."""
        guesses, _, scales = first_guesses(self.chain, self.meshes.samples)
        segments = segments_of(self.attempt.sources, self.meshes, guesses, scales)
        return solve_chained(segments, {"max_iter": 0}), scales

    def _scales(self, found: Iterates, known: ChainScales) -> ChainScales:
        return self.scaler.of_answer(found.answers, known, self.least)

    def _check(self, found: Iterates, scales: ChainScales) -> Check:
        progress.report(f"Checking the solution on {found.meshes.elements} elements")
        self.checked = found, verify_chain(self.chain, found.answers, scales)[0]
        return self.checked[1]

    def _first(
        self, meshes: Meshes, given: tuple[str, Sequence[Run]] | None = None
    ) -> tuple[Iterates, ChainScales]:
        try:
            found, scales, self.start = self.multistart.first(meshes, given)
        except NoSolutionError as error:
            last, status, reason = error.args
            scales = ChainScales(each.segment.scales for each in last)
            partial = self._solution(last, scales, failed_check(reason), status)
            raise SolveError(reason, partial) from None
        self.attempt.latest = found, scales
        return found, scales

    def _settle(self, found: Iterates, used: ChainScales) -> tuple[Iterates, ChainScales]:
        """Solve again in the answer's own scales, if the guess gave very different ones.

        An answer that is zero shrinks without end, so the scales last used become a floor.
        """
        for _ in range(3):
            scales = self._scales(found, used)
            if not used.far_from(scales):
                break
            again = self.attempt(found.meshes, found.runs, scales, warm=True)
            if not again.result.converged:
                return found, scales
            found, used = again, scales
        self.least = used
        return found, self._scales(found, used)

    def _continue(self, meshes: Meshes, before: Iterates, scales: ChainScales) -> Iterates:
        """Solve on new meshes, from the solution on others."""
        for warm in (True, False):
            found = self.attempt(meshes, before.runs, scales, warm=warm)
            if found.result.converged:
                return found
        # The coarser solution may have been an artefact of its mesh.
        return self._first(meshes)[0]

    def _refine(self, coarse: Iterates, scales: ChainScales) -> Solution:
        """Halve every element to learn the error; keep the finer mesh only where it paid."""
        tolerance, elements = self.method.tolerance, coarse.meshes.elements
        most = min(most_elements(self.method, phase, elements) for phase in self.chain.phases)
        most = min(most, self.growth * elements)
        for _ in range(_MOST_ROUNDS):
            fine = self._continue(coarse.meshes.split(2), coarse, scales)
            scales = self._scales(fine, scales)
            check = self._check(fine, scales)
            change = abs(fine.objective - coarse.objective) / scales.objective
            if change + check.objective_error <= tolerance / 2 and check.passed:
                fine, check = self._calm(fine, check, scales)
                return self._solution(fine, scales, check, change=change)
            parts = choose_parts(coarse, fine, check, scales, tolerance / 4)
            if not len(parts) < parts.sum() <= most / 2:
                break
            same = parts.max() == 2 and parts.mean() > 1.6
            coarse = fine if same else self._continue(coarse.meshes.split(parts), fine, scales)
        return self._solution(fine, scales, check, "mesh_limit", change)

    def _calm(self, best: Iterates, check: Check, scales: ChainScales) -> tuple[Iterates, Check]:
        """Take the zigzags out of the controls, if that costs well under the tolerance."""
        sign, tolerance = self.chain.sign, self.method.tolerance
        if (zigzag := max(map(ringing, best, scales))) < _CALM:
            return best, check
        meshes = best.meshes.split(np.concatenate(list(map(around_jumps, best, scales))))
        allowed = sign * best.objective + tolerance / 10 * scales.objective
        with suppress(progress.OutOfTimeError):  # the solution is verified as it is
            for share in (0.01, 0.1, 1.0):
                calm = self.attempt(meshes, best.runs, scales, warm=True, damping=share * tolerance)
                if not calm.result.converged or sign * calm.objective > allowed:
                    break
                if (left := max(map(ringing, calm, scales))) < zigzag:
                    again = self._check(calm, scales)
                    if again.passed and again.objective_error <= tolerance / 2:
                        best, check, zigzag = calm, again, left
                if zigzag < _CALM:
                    break
        return best, check

    def _effort(self) -> dict[str, Any]:
        counts = {n: sum(step[n] for step in self.history) for n in ("iterations", "evaluations")}
        seconds = time.perf_counter() - self.began
        return counts | {"seconds": seconds, "starts": self.multistart.tried}

    def _solution(
        self,
        found: Iterates,
        scales: ChainScales,
        check: Check,
        status: str | None = None,
        change: float | None = None,
    ) -> Solution:
        effort = self._effort()
        statistics = {
            "description": f"{_describe(found.meshes)}; {effort['iterations']} iterations",
            **effort,
            "elements": found.meshes.elements,
            "variables": len(found.result.decisions),
            "constraints": len(found.result.rows) - 1,
            "control_decisions": sum(each.segment.decisions.size for each in found),
            "objective_change": change,
            "start": self.start,
            "history": self.history,
        }
        report: dict[str, Any] = {"method": type(self.method).__name__.lower(), "check": check}
        report |= {"status": status or found.result.status, "statistics": statistics}
        parts = [
            make_solution(
                phase, each.answer, curves.grid(each.answer.edges, each.mesh.nodes), **report
            )
            for phase, each in zip(self.chain.phases, found, strict=True)
        ]
        if found.result.converged:
            pairs = zip(parts, adjoints(self.chain, found), strict=True)
            parts = [replace(part, derived=own[0], sensitivities=own[1]) for part, own in pairs]
        self._behind.append(Outcome(join_phases(self.chain, parts), found.answers, scales, found))
        return self._behind[-1].solution


def _describe(meshes: Meshes) -> str:
    mesh, forms = meshes[0], " and ".join(dict.fromkeys(meshes.controls))
    phases = f" in {len(meshes)} phases" if len(meshes) > 1 else ""
    intervals = sum(len(each.knots) - 1 for each in meshes if each.fixed_knots is not None)
    return (
        f"{meshes.elements} elements of {mesh.points} {mesh.scheme.title()} points{phases}, "
        f"{forms} controls" + f" on {intervals} intervals" * bool(intervals)
    )
