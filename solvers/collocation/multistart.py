"""The first solutions of a problem, on its coarsest mesh: from the guess, and from elsewhere."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ...formulations.collocation import Direct
from ...formulations.mesh import Mesh
from .. import progress
from ..problem import failures
from ..problem.check import THRESHOLD, violations
from ..problem.forms import linear_quadratic
from ..problem.guess import guessed_inputs
from ..problem.ocp import ContinuousOcp
from ..problem.scaling import Scaler, Scales
from ..simulation.runs import Run
from .segment import Iterate
from .starts import attainable, shaken, spread_starts, starts, unmoved

_STARTS = 5
# By default, further starts get this many iterations times unknowns in all: a second or two.
# It is a count and no time, so that a solve repeats.
_WORK = 300_000
# Building a program and simulating its start take as long as about this many iterations.
_SETUP = 30
# Most starts that converge at all do so within this many iterations.
_USUAL = 100
# A simulation is feasible if it breaks no constraint by more than this share.
_FEASIBLE = 1e-8


class Optimum(NamedTuple):
    """A local optimum on a coarse mesh, the scales that it was solved in, and its start."""

    iterate: Iterate
    scales: Scales
    start: str


class NoSolutionError(Exception):
    """No start led to a solution. The arguments are the last iterate, a status and the reason."""


class Multistart:
    """Finds local optima. `attempt(mesh, guess, scales, ...)` solves, and adds to `history`.

    `optima` holds those found, the first one first, and `tried` counts their starts.
    """

    def __init__(
        self,
        problem: ContinuousOcp,
        scaler: Scaler,
        attempt: Callable[..., Iterate],
        method: Direct,
        history: Sequence[Mapping[str, Any]],
    ) -> None:
        self.problem, self.scaler, self.attempt = problem, scaler, attempt
        self.wanted, self.fixed = method.starts, bool(method.elements)
        self.optima: list[Optimum] = []
        self._nearest: list[Run] = []
        self.tried, self._history = 1, history

    @cached_property
    def attainable(self) -> np.ndarray:
        """The sizes that the states can reach."""
        return attainable(self.problem)

    def spread(self, first: Optimum, guessed: bool) -> None:
        """Add the optima of further starts to the `first`, which may come from a given guess."""
        self.optima = [first, *self.optima[1:]]
        if self.wanted or not (guessed or self.fixed):
            self._spread(first.iterate, first.iterate.answer.run)

    def _spread(self, model: Iterate, known: Run) -> None:
        """Solve from spread starts, on the mesh of a `model` solve and with like effort."""
        mesh, usual = model.mesh, model.result.iterations
        needed = min(usual, _USUAL) + _SETUP
        left = np.inf if self.wanted else _WORK / len(model.result.decisions)
        if left < needed or (not self.wanted and linear_quadratic(self.problem, known)):
            return
        guesses = spread_starts(self.problem, known, self.attainable, self.tried - 1)
        while self.tried < (self.wanted or _STARTS) and left >= needed:
            guess, self.tried = next(guesses), self.tried + 1
            scales = self.scaler.of_guess(guess, mesh.knots[1:], self.attainable)
            beside = shaken(self.problem, guess, scales.sizes, 1e-4)
            most = None if self.wanted else int(min(_USUAL + 2 * usual, left))
            done = len(self._history)
            with progress.within(f"Start {self.tried}"):
                iterate = self.attempt(mesh, beside, scales, warm=True, iterations=most)
            left -= sum(step["iterations"] + _SETUP for step in self._history[done:])
            if iterate.result.converged:
                self.optima.append(Optimum(iterate, scales, f"spread start {self.tried}"))

    def first(self, mesh: Mesh, given: tuple[str, Run] | None = None) -> Optimum:
        """The optimum from the first start that leads to one. Raises `NoSolutionError`."""
        failed = []
        guesses = chain([given] * 2 if given else [], starts(self.problem, self.attainable))
        for k, (start, guess) in enumerate(guesses):
            scales = self.scaler.of_guess(guess, mesh.knots[1:], self.attainable)
            beside = shaken(self.problem, guess, scales.sizes, 1e-4)
            iterate = self.attempt(mesh, beside, scales, warm=bool(given) and not k)
            if reason := failures.explain_start(self.problem, guess, scales):
                raise NoSolutionError(iterate, "infeasible", reason)
            if iterate.result.converged:
                return Optimum(self._leave_saddle(iterate, guess, scales), scales, start)
            failed.append((iterate, guess, scales))
        evaluable = [each for each in failed if each[0].result.status != "invalid_number"]
        if not evaluable:
            failures.refuse_nan(self.problem, failed[0][1])
        try:
            return self._rescue(mesh, *(evaluable or failed)[0])
        except NoSolutionError as error:
            last, status, _ = error.args
            if status != "unbounded" and not self.optima and (self.wanted or not self.fixed):
                self._spread(last, failed[0][1])
                if self.optima:
                    return self.optima[0]
            tried = [guess for _, guess, _ in failed] + [o.iterate.answer.run for o in self.optima]
            if status == "infeasible" and self._feasible(last, tried, failed[0][2]):
                raise NoSolutionError(last, "failed", failures.FEASIBLE) from None
            raise

    def _feasible(self, last: Iterate, tried: list[Run], scales: Scales) -> bool:
        """Whether the controls of some run, or none at all, break no constraint in a simulation."""
        problem, mesh = self.problem, last.mesh
        rest = guessed_inputs(problem, [np.clip(0, *u.bounds) for u in problem.dynamics.controls])
        for scenario in [rest, *(run.scenario for run in [*tried, *self._nearest])]:
            run, end = problem.integrator.sketch(scenario), scenario.end
            controls = scenario.inputs[: len(problem.dynamics.controls)]
            decisions = [control(mesh.decision_times * end) for control in controls]
            answer = replace(last.answer, run=run, decisions=decisions)
            if not run.failure:
                broken = violations(problem, answer, scales, run)
                if not broken or broken[0].relative < _FEASIBLE:
                    return True
        return False

    def _leave_saddle(self, iterate: Iterate, guess: Run, scales: Scales) -> Iterate:
        """IPOPT stops wherever the gradient is zero. If that is at the guess, try beside it."""
        problem, sign = self.problem, self.problem.sign
        if not unmoved(problem, guess, iterate.answer.run, scales.sizes):
            return iterate
        beside = shaken(problem, iterate.answer.run, scales.sizes, 0.1)
        other = self.attempt(iterate.mesh, beside, scales, warm=True)
        gain = sign * (iterate.answer.objective - other.answer.objective)
        if other.result.converged and gain > 1e-6 * scales.gain:
            return other
        if other.result.status == "unbounded":
            raise NoSolutionError(other, "unbounded", self._explain(other, guess))
        return iterate

    def _explain(self, failed: Iterate, guess: Run) -> str:
        return failures.explain_failure(self.problem, failed.result, failed.answer, guess)

    def _rescue(self, first: Mesh, failed: Iterate, guess: Run, scales: Scales) -> Optimum:
        """Look for a feasible trajectory to start from. If there is none, say what conflicts."""
        status = failed.result.status
        reason = self._explain(failed, guess)
        meshes = [first] if self.fixed else [first, first.split(4)]
        for mesh in meshes if status != "unbounded" else ():
            nearest = self.attempt(mesh, guess, scales, elastic=True)
            if not nearest.result.converged:
                continue
            guess, answer = nearest.answer.run, nearest.answer
            self._nearest.append(guess)
            broken = violations(self.problem, answer, self.scaler.of_answer(answer, scales), guess)
            # A limit that can only be approached is missed by very little.
            conflict = broken and (broken[0].relative > THRESHOLD / 10 or status == "infeasible")
            iterate = self.attempt(mesh, guess, scales)
            if iterate.result.converged:
                return Optimum(iterate, scales, "the trajectory nearest to feasible")
            if conflict and status not in ("iteration_limit", "time_limit"):
                reason = failures.explain_conflict(self.problem, answer, broken)
                status = "infeasible"
            elif iterate.result.status == "unbounded":
                reason, status = self._explain(iterate, guess), "unbounded"
        raise NoSolutionError(failed, status, reason)
