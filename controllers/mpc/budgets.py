"""Budgets over a whole batch: what the steps so far have spent, and what is left for a plan."""

import numpy as np
from scipy.interpolate import PPoly

from ...solvers.functions import Evaluator
from ...solvers.problem.ocp import ContinuousOcp, bodies
from ...timeseries import curves

_ROOTS = (np.polynomial.legendre.leggauss(5)[0] + 1) / 2


class Budgets:
    """The integral constraints of a problem. It is false if there are none."""

    def __init__(self, problem: ContinuousOcp, dt: float) -> None:
        self._dt = dt
        self._dynamics, first = problem.dynamics, problem.parameters.bounds.start
        budgets = [each for each in problem.constraints if each.over == "integral"]
        lower = [first + 2 * problem.bounded.index(each) for each in budgets]
        self._entries = np.add.outer(np.array(lower, dtype=int), [0, 1])
        self._rates = Evaluator(problem.dynamics.point, bodies(budgets))
        self.spent = np.zeros(len(budgets))

    def __bool__(self) -> bool:
        return bool(self.spent.size)

    def use(
        self, expected: PPoly, since: float, elapsed: float, start: np.ndarray, inputs: np.ndarray
    ) -> np.ndarray:
        """What is used in the time `elapsed`, along the `expected` points from `since` on.

        The controls go from `start` to `inputs` within a sample, and stay there.
        """
        edges = curves.merge(np.append(expected.x - since, self._dt), elapsed)
        times = curves.grid(edges, _ROOTS)
        points = expected(np.minimum(since + times, expected.x[-1]))
        way = np.minimum(times / min(self._dt, elapsed), 1.0)[..., None]
        points[..., self._dynamics.u] = start + way * (inputs - start)
        self._dynamics.reduced.fill(points)
        weights = np.outer(np.diff(edges), curves.quadrature(_ROOTS))
        return np.nan_to_num(np.tensordot(weights, self._rates(points)))

    def leave(self, values: np.ndarray, more: np.ndarray | float, closing: bool) -> None:
        """Lower the bounds among a step's `values` by what is spent, and by `more`.

        Unless it is `closing`, a plan need only take the total no further from its bounds.
        """
        left = values[self._entries] - (self.spent + more)[:, None]
        if not closing:
            left = np.column_stack([np.minimum(left[:, 0], 0), np.maximum(left[:, 1], 0)])
        values[self._entries] = left
