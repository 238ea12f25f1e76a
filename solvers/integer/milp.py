"""A mixed-integer linear program over the sequences of a grid, solved by HiGHS."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, sparse

from ...formulations.moves import move_cost
from .. import progress
from ..threads import diverted
from .grid import Grid, Rule

# Of a control with more differences between its values, a move's cost is exact at so many.
_MOST_MOVES = 41


class Outcome(NamedTuple):
    """The best sequence found, if any. If that is `proven`, none is better, or there is none."""

    sequence: np.ndarray | None
    proven: bool


class Milp:
    """Variables that choose a sequence that the grid allows. Callers add their model to it.

    `chosen[j][k, n]` is the variable that is one if control j has its value n in interval k.
    The objective holds the cost of the moves, divided by `scale`.
    """

    def __init__(self, grid: Grid, scale: float = 1.0) -> None:
        self.grid, self.scale = grid, scale
        self.lower, self.upper, self.costs = np.empty((3, 0))
        self._sides: list[np.ndarray] = []
        self._entries: list[list[np.ndarray]] = []
        self._rows = 0
        self.chosen = [self.variables(0.0, 1.0 * mask) for mask in grid.masks]
        self._integers = len(self.lower)
        for own, mask in zip(self.chosen, grid.masks, strict=True):
            present = own[mask.any(axis=1)]
            self.add(self.rows(np.ones(len(present)), 1.0)[:, None], present, 1.0)
        for rule in grid.rules:
            self._add_rule(rule)

    def variables(self, lower: ArrayLike, upper: ArrayLike, costs: ArrayLike = 0.0) -> np.ndarray:
        """Add continuous variables. Returns their indices."""
        new, first = np.broadcast_arrays(lower, upper, costs), len(self.lower)
        self.lower, self.upper, self.costs = map(
            np.append, (self.lower, self.upper, self.costs), new
        )
        return np.arange(first, len(self.lower)).reshape(new[0].shape)

    def rows(self, lower: ArrayLike, upper: ArrayLike) -> np.ndarray:
        """Add constraints. Returns their indices."""
        sides, first = np.array(np.broadcast_arrays(lower, upper), dtype=float), self._rows
        self._sides.append(sides.reshape(2, -1))
        self._rows += sides[0].size
        return np.arange(first, self._rows).reshape(sides.shape[1:])

    def add(self, rows: ArrayLike, variables: ArrayLike, weights: ArrayLike) -> None:
        """Add multiples of variables to rows."""
        self._entries.append(
            [each.ravel() for each in np.broadcast_arrays(rows, variables, weights)]
        )

    def _add_rule(self, rule: Rule) -> None:
        grid, values = self.grid, np.array(self.grid.values[rule.control])
        present = np.flatnonzero(grid.masks[rule.control][: rule.stop].any(axis=1))
        chosen, intervals = self.chosen[rule.control], present[present >= rule.first]
        own, moves = chosen[intervals], values
        if rule.continues:
            first = chosen[present[-len(intervals) - 1]]
        elif math.isnan(rule.before):
            first, own, intervals = own[0], own[1:], intervals[1:]
        else:
            first = self.variables(*[1.0 * (values == rule.before)] * 2)
        before = np.vstack([first, own])[:-1]
        if rule.dwell or rule.remaining or rule.count is not None:
            self._add_switches(rule, intervals, before, own)
        if rule.weight or rule.rates:
            sides = np.reshape([grid.move_range(rule, k) for k in intervals], (-1, 2)).T
            moves, outside = self.variables(*sides), np.zeros(len(intervals))
            if not (rule.continues or math.isnan(rule.before) or rule.before in values):
                outside[0] = rule.before
            rows = self.rows(outside, outside)
            self.add(rows, moves, -1.0)
            self.add(rows[:, None], own, values)
            self.add(rows[:, None], before, -values)
            self._add_move_costs(rule, moves, values)

    def _add_switches(
        self, rule: Rule, intervals: np.ndarray, before: np.ndarray, own: np.ndarray
    ) -> None:
        """A variable for each value that is taken up, which then has to last."""
        free = intervals >= self.grid.release(rule.first, rule.remaining)
        taken = self.variables(np.zeros(own.shape), 1.0 * free[:, None])
        rows = self.rows(np.zeros(own.shape), math.inf)
        for variables, weight in ((taken, 1.0), (own, -1.0), (before, 1.0)):
            self.add(rows, variables, weight)
        if rule.count is not None:
            self.add(self.rows(0.0, rule.count), taken, 1.0)
        if rule.dwell:
            releases = np.array([self.grid.release(k, rule.dwell) for k in intervals])
            later, start = np.nonzero(np.tril(intervals[:, None] < releases))
            rows = self.rows(np.zeros(own.shape), math.inf)
            self.add(rows, own, 1.0)
            self.add(rows[later], taken[start], -1.0)

    def _add_move_costs(self, rule: Rule, moves: np.ndarray, values: np.ndarray) -> None:
        """The secants between the moves that can occur, which are exact at those."""
        starts = np.append(values, [rule.before] * math.isfinite(rule.before))
        sizes = np.unique(np.subtract.outer(values, starts))
        sizes = sizes[np.unique(np.linspace(0, len(sizes) - 1, _MOST_MOVES).astype(int))]
        if rule.weight and len(sizes) > 1:
            costs = move_cost(rule.weight, 0.0, sizes) / self.scale
            slopes = np.diff(costs) / np.diff(sizes)
            self.above(moves, slopes, costs[1:] - slopes * sizes[1:])

    def above(self, variables: np.ndarray, slopes: np.ndarray, offsets: np.ndarray) -> None:
        """Add to the objective, for each variable, the largest of zero and some lines in it."""
        heights = self.variables(np.zeros(len(variables)), math.inf, 1.0)
        rows = self.rows(np.broadcast_to(offsets, (len(variables), offsets.shape[-1])), math.inf)
        self.add(rows, heights[:, None], 1.0)
        self.add(rows, variables[:, None], -slopes)

    def solve(self, nodes: int, gap: float = 1e-6) -> Outcome:
        """Search at most so many `nodes`, until the best is within the relative `gap`."""
        progress.check_time()
        rows, columns, weights = map(np.concatenate, zip(*self._entries, strict=True))
        matrix = sparse.csr_array((weights, (rows, columns)), shape=(self._rows, len(self.lower)))
        options: dict[str, Any] = {"node_limit": nodes, "mip_rel_gap": gap}
        if (left := progress.time_left()) < math.inf:
            options["time_limit"] = max(left / 2, 1e-3)
        with diverted("stdout"):
            found = optimize.milp(
                self.costs,
                integrality=np.arange(len(self.lower)) < self._integers,
                bounds=optimize.Bounds(self.lower, self.upper),
                constraints=optimize.LinearConstraint(matrix, *np.hstack(self._sides)),
                options=options,
            )
        if found.x is None:
            return Outcome(None, found.status == 2)
        return Outcome(np.column_stack(self._read(found.x)), found.status == 0)

    def _read(self, solution: np.ndarray) -> Sequence[np.ndarray]:
        each = zip(self.grid.values, self.chosen, self.grid.masks, strict=True)
        return [
            np.where(mask.any(axis=1), np.array(values)[solution[own].argmax(axis=1)], math.nan)
            for values, own, mask in each
        ]
