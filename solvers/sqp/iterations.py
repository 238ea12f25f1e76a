"""Sequential quadratic programming, from a start near the optimum."""

import math
import time
from typing import Any, Protocol

import numpy as np

from ..collocation.parametric import PrimalDual
from .condensed import Condenser, Linearised

_MOST_CUTS = 2


class Steps(Protocol):
    """What SQP asks of a problem, whose iterates may be of any kind."""

    def full_step(self, iterate: Any) -> tuple[Any, float] | None:
        """The optimum of the quadratic program at an iterate, and the error that is left."""

    def line_search(self, iterate: Any, ahead: Any, error: float) -> Any:
        """The iterate to go on from, or None to give up."""


def solve_sqp(
    problem: Steps, iterate: Any, tolerance: float, most: int, due: float = math.inf
) -> tuple[Any, int, bool]:
    """The last iterate, the number of steps, and whether they converged before the time `due`."""
    for count in range(1, most + 1):
        if (step := problem.full_step(iterate)) is None or time.perf_counter() > due:
            break
        if step[1] <= tolerance:
            return step[0], count, True
        if (found := problem.line_search(iterate, *step)) is None:
            break
        iterate = found
    return iterate, count, False


class NewtonSteps:
    """Steps with the exact Hessian, cut to lower the objective plus a penalty on the violation.

    They give up soon if the start is not near enough, as an interior-point method then does better.
    """

    def __init__(self, condenser: Condenser) -> None:
        self._condenser, self._penalty, self._least_error, self._cuts = condenser, 0.0, math.inf, 0

    def full_step(self, at: Linearised) -> tuple[Linearised, float] | None:
        qp = self._condenser.condense(at, exact=True)
        if qp is None or (step := self._condenser.step(qp, at.parameters.bounds)) is None:
            return None
        ahead = self._condenser.linearise(step[0], at.parameters)
        return ahead, self._condenser.error(ahead)

    def line_search(self, at: Linearised, ahead: Linearised, error: float) -> Linearised | None:
        def merit(point: PrimalDual) -> float:
            objective, beyond = self._condenser.evaluate(point.decisions, at.parameters)
            return objective + self._penalty * beyond.sum()

        self._penalty = max(self._penalty / 2, 2 * np.abs(ahead.point.multipliers).max())
        # Near the optimum a full step can raise the merit, and still be the right one.
        near = error < min(self._least_error / 2, 1e-3)
        self._least_error = min(self._least_error, error)
        if near or merit(ahead.point) <= (before := merit(at.point)):
            return ahead
        self._cuts += 1
        for share in 0.4 ** np.arange(1, 8) if self._cuts <= _MOST_CUTS else ():
            pairs = zip(at.point, ahead.point, strict=True)
            if merit(point := PrimalDual(*(a + share * (b - a) for a, b in pairs))) < before:
                return self._condenser.linearise(point, at.parameters)
        return None
