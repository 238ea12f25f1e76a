"""Choosing among the optima of several starts, which a coarse mesh may flatter."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from ...formulations.collocation import Direct
from ...timeseries.errors import SolveError
from ..problem.chain import Chain
from ..problem.check import verify_chain
from ..problem.scaling import ChainScaler
from ..problem.solution import STOPPED, Solution
from .chained import Iterates
from .multistart import Optimum

# The first start is refined as well, unless it loses by this many times its error.
_MARGIN = 10
# Of the other starts, at most this many are refined.
_MOST_REFINED = 2
# IPOPT leaves about this share of the objective's scale unresolved.
_NOISE = 1e-6


@dataclass(eq=False)
class _Entry:
    """An optimum with the best estimate of its `cost`, which is the objective to be minimised.

    Costs that differ by less than the `slack` count as equal.
    """

    optimum: Optimum
    cost: float
    slack: float
    error: float = math.inf


class Contest:
    """Refines the most promising optimum, and the first start's too unless that is clearly worse.

    So other starts never make the solution worse. `attempt(meshes, runs, scales)` solves once.
    """

    def __init__(
        self,
        chain: Chain,
        scaler: ChainScaler,
        attempt: Callable[..., Iterates],
        method: Direct,
    ) -> None:
        self.chain, self.scaler, self.attempt, self.method = chain, scaler, attempt, method
        self.entries: list[_Entry] = []

    def enter(self, optima: Sequence[Optimum]) -> None:
        """Take the distinct ones among some optima, and if there are several, judge each."""
        first, *others = (self._entry(optimum) for optimum in optima)
        self.entries = [first]
        for new in sorted(others, key=lambda entry: entry.cost):
            if all(abs(new.cost - old.cost) > max(new.slack, old.slack) for old in self.entries):
                self.entries.append(new)
        for entry in self.entries if len(self.entries) > 1 else ():
            self._judge(entry)

    def _entry(self, optimum: Optimum) -> _Entry:
        objective = optimum.iterates.objective
        slack = self.method.tolerance * abs(objective) + _NOISE * optimum.scales.gain
        return _Entry(optimum, self.chain.sign * objective, slack)

    def _judge(self, entry: _Entry) -> None:
        """Estimate the error as refinement does: halve the elements, and simulate."""
        found, scales, _ = entry.optimum
        scales = self.scaler.of_answer(found.answers, scales, scales)
        if not self.method.elements:
            found = self.attempt(found.meshes.split(2), found.runs, scales, warm=True)
        if found.result.converged:
            check = verify_chain(self.chain, found.answers, scales)[0]
            cost = self.chain.sign * found.objective
            error = (check.objective_error + check.violation) * scales.objective
            entry.cost, entry.error = cost, abs(cost - entry.cost) + error

    def decide(self, finish: Callable[[Optimum], Solution]) -> tuple[Solution, list[float]]:
        """The best solution that `finish` makes of an optimum, and the objectives of its rivals.

        Raises the first start's `SolveError` if there is none.
        """
        first, sign = self.entries[0], self.chain.sign
        better = [each for each in self.entries if each.cost < first.cost]
        better = sorted(better, key=lambda each: each.cost)[:_MOST_REFINED]
        found, failure = list[Solution](), None
        # The surest goes first, in case the time runs out.
        for entry in sorted([first, *better], key=lambda each: each.cost + each.error):
            best = min((sign * s.objective for s in found if s.verified), default=math.inf)
            if entry is first and entry.cost - _MARGIN * entry.error > best:
                continue
            if entry is not first and entry.cost + entry.slack > min(best, first.cost):
                continue
            entry.error = math.inf
            try:
                found.append(solution := finish(entry.optimum))
            except SolveError as error:
                failure = error if entry is first else failure
                continue
            if solution.check.passed:
                entry.cost, entry.error = sign * solution.objective, 0.0
            if solution.status in STOPPED:
                break
        if failure and not found:
            raise failure
        solution = best_of(found, sign)
        if found[-1].status == "interrupted":
            solution = replace(solution, status="interrupted")
        estimates = [(sign * entry.cost, entry.error + entry.slack) for entry in self.entries]
        return solution, rivals_of(solution, estimates, sign)


def best_of(solutions: Sequence[Solution], sign: int) -> Solution:
    """The best of those that are verified; or else of those that pass the check; or of all."""
    return min(solutions, key=lambda s: (not s.verified, not s.check.passed, sign * s.objective))


def rivals_of(
    solution: Solution, estimates: Sequence[tuple[float, float]], sign: int
) -> list[float]:
    """Of objectives with their errors, those that differ from the solution's and each other."""
    distinct = [(solution.objective, 0.0)]
    for value, error in sorted(estimates, key=lambda pair: pair[1]):
        if all(abs(value - other) > 3 * (error + more) for other, more in distinct):
            distinct.append((value, error))
    return sorted((value for value, _ in distinct[1:]), key=lambda value: sign * value)
