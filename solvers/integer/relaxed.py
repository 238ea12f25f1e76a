"""The problem with continuous controls in place of its integer ones."""

import copy
import math
from collections.abc import Sequence
from contextlib import suppress

from ...formulations.collocation import Direct
from ...timeseries.errors import SolveError
from .. import progress
from ..collocation.collocate import Collocator
from ..collocation.multistart import Optimum
from ..collocation.switching.conditions import Conditions
from ..problem.chain import Chain
from ..problem.forms import linear_quadratic
from ..problem.solution import STOPPED, Solution
from .uses import relax

# Its share of a time limit.
_SHARE = 0.35


class _Brief(Collocator):
    """The relaxed problem may well chatter, where refinement would go on and on."""

    growth = 24


class Relaxed:
    """Solves it. The `reference` is its optimum, or else the guess, after an `error`."""

    def __init__(self, chain: Chain, method: Direct, began: float) -> None:
        self.chain, self.method, self.began = relax(chain), method, began
        hurried = copy.copy(method)
        vars(hurried)["time_limit"] = method.time_limit and _SHARE * method.time_limit
        self.collocator = _Brief(self.chain, hurried, began)
        self.error: SolveError | None = None
        self.solution: Solution | None = None
        try:
            with progress.within("Relaxed"):
                self.solution, _, scales, iterates = self.collocator.outcome()
        except SolveError as error:
            self.error = SolveError(
                f"{error} That is so even with continuous controls.", error.solution
            )
            iterates, scales = self.collocator.unsolved()
        self.reference = Optimum(iterates, scales, "the relaxed solution")
        self.interrupted = bool(self.solution and self.solution.status == "interrupted")
        # No schedule costs less, if the relaxed problem is convex and has the same objective.
        phases, self.bound = self.chain.phases, -math.inf
        if self.solution and self.solution.verified and len(phases) == 1:
            same = phases[0].intervals or not (phases[0].sampled or method.elements)
            if same and linear_quadratic(phases[0], iterates.runs[0]):
                self.bound = chain.sign * self.solution.objective

    def effort(self, name: str) -> int:
        """The "iterations" or the "evaluations" that it took."""
        return sum(step[name] for step in self.collocator.history)

    def objective(self, integer: Solution, optima: Sequence[Optimum]) -> float | None:
        """The relaxed objective, if it is known. A better `integer` one shows a better optimum."""
        sign, own = self.chain.sign, self.solution
        found = [own.objective] if own and own.check.passed and own.status not in STOPPED else []
        if not integer.verified or not optima:
            return found[0] if found else None
        margin = self.method.tolerance * abs(integer.objective)
        # Where conditions read the controls, each sequence is a local optimum as it stands.
        stuck = any(Conditions(phase).on_controls.any() for phase in self.chain.phases)
        if not stuck and (not found or sign * (found[0] - integer.objective) > margin):
            given = "the schedule", optima[0].iterates.runs
            with suppress(SolveError), progress.within("Relaxed"):
                again = _Brief(self.chain, self.method, self.began).solve(given)
                found += [again.objective] * again.verified
        return sign * min(sign * each for each in [*found, integer.objective]) if found else None
