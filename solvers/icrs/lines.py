"""A line of search as Python sees it: how it begins, and what it has found."""

import math
from typing import Any

import numpy as np

from ...timeseries import curves
from ..problem.answer import Answer
from ..simulation.runs import Run
from .grid import Grid, knots_of, values_of
from .trials import BEST, FEASIBLE, PENALTY, STATE, TRIAL, Search


def new_search(grid: Grid, point: np.ndarray, scales: np.ndarray) -> Search:
    """A search that will begin at `point`."""
    state = np.zeros(1, dtype=STATE)
    for name in ("merit", "violation", "score", "last_merit", "last_violation"):
        state[name] = math.inf
    state["sigma"], state["curvature"], state["penalty"] = 0.1, math.nan, 3.0
    size = len(grid.free)
    return Search(
        points=np.tile(point, (TRIAL + 3, 1)),
        outcomes=np.full((TRIAL + 3, len(scales)), math.inf),
        scales=scales,
        multipliers=np.zeros(len(scales)),
        steps=np.full(len(point), 0.1),
        shape=np.eye(size),
        draw=np.zeros(size),
        direction=np.zeros(len(point)),
        state=state,
    )


class Line:
    """A search on one grid. It carries on the multipliers of its `parent` on a coarser one."""

    def __init__(self, grid: Grid, search: Search, shot: Any, parent: "Line | None") -> None:
        self.grid, self.search, self.shot, self.state = grid, search, shot, search.state[0]
        self.origin: Line = parent.origin if parent else self
        if parent:
            ratios = search.scales / parent.search.scales
            search.multipliers[:] = parent.search.multipliers * ratios / ratios[0]
            self.state.penalty = min(parent.state.penalty, 30.0)
            search.steps[:] = self.state.sigma = 0.02

    @property
    def point(self) -> np.ndarray:
        """The best point."""
        return self.search.points[BEST]

    @property
    def objective(self) -> float:
        """The best point's objective."""
        return float(self.search.outcomes[BEST, 0] * self.search.scales[0])

    @property
    def violation(self) -> float:
        """The best point's largest relative violation; infinite if none could be integrated."""
        return float(self.state.violation)

    def rank(self, scales: np.ndarray) -> tuple[bool, float]:
        """A key that sorts better lines first, with their outcomes measured in the same scales."""
        cost, *excesses = (self.search.outcomes[BEST] * self.search.scales / scales).tolist()
        # The published method marks a feasible point by a violation of exactly zero.
        violation = max(0.0, *excesses) if self.violation else 0.0
        return violation > FEASIBLE, cost + PENALTY * violation

    def answer(self, run: Run) -> Answer:
        """The best point, whose trajectory is `run`, as an answer."""
        grid, end = self.grid, run.scenario.end
        knots = knots_of(grid, self.point)
        edges = curves.merge(knots.ravel() * end, end)
        gaps = np.diff(knots, prepend=0.0)[:, grid.pieces + 1 - grid.points :]
        samples = np.linspace(0, end, grid.pieces + 1)[1:]
        return Answer(run, edges, samples, list(values_of(grid, self.point)), list(gaps))
