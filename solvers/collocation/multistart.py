"""The first solutions of a problem, on its coarsest mesh: from the guess, and from elsewhere."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ...formulations.collocation import Direct
from .. import progress
from ..problem import failures
from ..problem.answer import Answer
from ..problem.chain import Chain
from ..problem.check import THRESHOLD, chain_violations
from ..problem.forms import linear_quadratic
from ..problem.guess import guessed_inputs
from ..problem.scaling import ChainScaler, ChainScales
from ..simulation.runs import Run
from .chained import Iterates, Meshes
from .segment import Iterate
from .starts import attainable, shaken, spread_starts, starts, unmoved

Runs = Sequence[Run]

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
    """A local optimum on coarse meshes, the scales that it was solved in, and its start."""

    iterates: Iterates
    scales: ChainScales
    start: str


class NoSolutionError(Exception):
    """No start led to a solution. The arguments are the last iterates, a status and the reason."""


class Multistart:
    """Finds local optima. `attempt(meshes, guesses, scales, ...)` solves, and adds to `history`.

    `optima` holds those found, the first one first, and `tried` counts their starts.
    """

    def __init__(
        self,
        chain: Chain,
        scaler: ChainScaler,
        attempt: Callable[..., Iterates],
        method: Direct,
        history: Sequence[Mapping[str, Any]],
    ) -> None:
        self.chain, self.scaler, self.attempt = chain, scaler, attempt
        self.wanted, self.fixed = method.starts, bool(method.elements)
        self.optima: list[Optimum] = []
        self._nearest: list[Runs] = []
        self.tried, self._history = 1, history

    @cached_property
    def attainable(self) -> list[np.ndarray]:
        """The sizes that the states can reach."""
        return attainable(self.chain)

    def spread(self, first: Optimum, guessed: bool) -> None:
        """Add the optima of further starts to the `first`, which may come from a given guess."""
        self.optima = [first, *self.optima[1:]]
        if self.wanted or not (guessed or self.fixed):
            self._spread(first.iterates, first.iterates.runs)

    def _spread(self, model: Iterates, known: Runs) -> None:
        """Solve from spread starts, on the meshes of a `model` solve and with like effort."""
        meshes, usual = model.meshes, model.result.iterations
        needed = min(usual, _USUAL) + _SETUP
        left = np.inf if self.wanted else _WORK / len(model.result.decisions)
        if left < needed or (not self.wanted and self._convex(known)):
            return
        guesses = spread_starts(self.chain, known, self.attainable, self.tried - 1)
        while self.tried < (self.wanted or _STARTS) and left >= needed:
            guess, self.tried = next(guesses), self.tried + 1
            scales = self.scaler.of_guess(guess, meshes.samples, self.attainable)
            beside = self._shaken(guess, scales, 1e-4)
            most = None if self.wanted else int(min(_USUAL + 2 * usual, left))
            done = len(self._history)
            with progress.within(f"Start {self.tried}"):
                found = self.attempt(meshes, beside, scales, warm=True, iterations=most)
            left -= sum(step["iterations"] + _SETUP for step in self._history[done:])
            if found.result.converged:
                self.optima.append(Optimum(found, scales, f"spread start {self.tried}"))

    def _convex(self, runs: Runs) -> bool:
        phases = self.chain.phases
        links = (each for phase in phases for each in phase.linkages)
        linear = all(ca.is_linear(k.body, phases[k.source].dynamics.point) for k in links)
        return linear and all(map(linear_quadratic, phases, runs))

    def _shaken(self, runs: Runs, scales: ChainScales, share: float) -> Runs:
        each = zip(self.chain.phases, runs, scales, strict=True)
        return [shaken(phase, run, own.sizes, share) for phase, run, own in each]

    def first(self, meshes: Meshes, given: tuple[str, Runs] | None = None) -> Optimum:
        """The optimum from the first start that leads to one. Raises `NoSolutionError`."""
        failed, phases = [], self.chain.phases
        guesses = itertools.chain([given] * 2 if given else [], starts(self.chain, self.attainable))
        for k, (start, guess) in enumerate(guesses):
            scales = self.scaler.of_guess(guess, meshes.samples, self.attainable)
            beside = self._shaken(guess, scales, 1e-4)
            found = self.attempt(meshes, beside, scales, warm=bool(given) and not k)
            if reason := failures.explain_start(phases[0], guess[0], scales[0]):
                raise NoSolutionError(found, "infeasible", reason)
            if found.result.converged:
                return Optimum(self._leave_saddle(found, guess, scales), scales, start)
            failed.append((found, guess, scales))
        evaluable = [each for each in failed if each[0].result.status != "invalid_number"]
        if not evaluable:
            failures.refuse_nan_in_phases(self.chain, failed[0][1])
        try:
            return self._rescue(meshes, *(evaluable or failed)[0])
        except NoSolutionError as error:
            last, status, _ = error.args
            if status != "unbounded" and not self.optima and (self.wanted or not self.fixed):
                self._spread(last, failed[0][1])
                if self.optima:
                    return self.optima[0]
            tried = [guess for _, guess, _ in failed] + [o.iterates.runs for o in self.optima]
            if status == "infeasible" and self._feasible(last, tried, failed[0][2]):
                raise NoSolutionError(last, "failed", failures.FEASIBLE) from None
            raise

    def _feasible(self, last: Iterates, tried: list[Runs], scales: ChainScales) -> bool:
        """Whether the controls of some runs, or none at all, are feasible in a simulation."""
        chain = self.chain
        rest = [
            guessed_inputs(phase, [np.clip(0, *u.bounds) for u in phase.dynamics.controls])
            for phase in chain.phases
        ]
        for scenarios in [rest, *([run.scenario for run in r] for r in [*tried, *self._nearest])]:
            if not (runs := chain.sketch(scenarios))[-1].failure:
                broken = chain_violations(chain, list(map(_under, last, runs)), scales, runs)
                if not broken or broken[0].relative < _FEASIBLE:
                    return True
        return False

    def _leave_saddle(self, found: Iterates, guess: Runs, scales: ChainScales) -> Iterates:
        """IPOPT stops wherever the gradient is zero. If that is at the guess, try beside it."""
        if not any(map(unmoved, self.chain.phases, guess, found.runs, (s.sizes for s in scales))):
            return found
        other = self.attempt(found.meshes, self._shaken(found.runs, scales, 0.1), scales, warm=True)
        gain = self.chain.sign * (found.objective - other.objective)
        if other.result.converged and gain > 1e-6 * scales.gain:
            return other
        if other.result.status == "unbounded":
            raise NoSolutionError(other, "unbounded", self._explain(other, guess))
        return found

    def _explain(self, failed: Iterates, guess: Runs) -> str:
        return failures.explain_failure(self.chain, failed.result, failed.answers, guess)

    def _rescue(self, first: Meshes, failed: Iterates, guess: Runs, scales: ChainScales) -> Optimum:
        """Look for a feasible trajectory to start from. If there is none, say what conflicts."""
        status = failed.result.status
        reason = self._explain(failed, guess)
        choices = [first] if self.fixed else [first, first.split(4)]
        for meshes in choices if status != "unbounded" else ():
            nearest = self.attempt(meshes, guess, scales, elastic=True)
            if not nearest.result.converged:
                continue
            guess, answers = nearest.runs, nearest.answers
            self._nearest.append(guess)
            own = self.scaler.of_answer(answers, scales)
            broken = chain_violations(self.chain, answers, own, guess)
            # A limit that can only be approached is missed by very little.
            conflict = broken and (broken[0].relative > THRESHOLD / 10 or status == "infeasible")
            found = self.attempt(meshes, guess, scales)
            if found.result.converged:
                return Optimum(found, scales, "the trajectory nearest to feasible")
            if conflict and status not in ("iteration_limit", "time_limit"):
                reason = failures.explain_conflict(self.chain, answers, broken)
                status = "infeasible"
            elif found.result.status == "unbounded":
                reason, status = self._explain(found, guess), "unbounded"
        raise NoSolutionError(failed, status, reason)


def _under(iterate: Iterate, run: Run) -> Answer:
    """An iterate's answer with another run, and that one's controls as its decisions."""
    times, count = iterate.mesh.decision_times * run.scenario.end, len(iterate.answer.decisions)
    decisions = [control(times) for control in run.scenario.inputs[:count]]
    return replace(iterate.answer, run=run, decisions=decisions)
