"""A line of search as Python sees it: how it begins, and what it has found."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...timeseries import curves
from ..problem.answer import Answer
from ..problem.chain import Chain
from ..simulation.runs import Run
from .compiled.adaptive import merit_of
from .compiled.grid import Grid
from .compiled.trials import BEST, CURRENT, FEASIBLE, PENALTY, STATE, TRIAL, Search, copy_row
from .grids import controls_of, held_intervals, in_use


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

    def __init__(self, grid: Grid, search: Search, shots: Any, parent: "Line | None") -> None:
        self.grid, self.search, self.shots, self.state = grid, search, shots, search.state[0]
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

    def return_to_best(self) -> None:
        """Go on from the best point, if it is feasible."""
        if self.violation <= FEASIBLE:
            copy_row(self.search, BEST, CURRENT)
            self.state.merit = merit_of(self.search, CURRENT)

    def answers(self, chain: Chain, runs: Sequence[Run]) -> list[Answer]:
        """The best point, whose trajectories are `runs`, as an answer for each phase."""
        found = []
        for k, (problem, run) in enumerate(zip(chain.phases, runs, strict=True)):
            end, controls = run.scenario.end, controls_of(self.grid, k)
            pairs = [in_use(control, self.point) for control in controls]
            edges = curves.merge(np.concatenate([[], *(knots for knots, _ in pairs)]) * end, end)
            samples = np.linspace(0, end, (held_intervals(problem) or self.grid.points - 1) + 1)[1:]
            gaps = [np.diff(knots, prepend=0.0)[-len(values) :] for knots, values in pairs]
            decisions, in_force = [values for _, values in pairs], chain.inputs_in_force(k, runs)
            found.append(Answer(run, edges, samples, decisions, gaps, in_force=in_force))
        return found
