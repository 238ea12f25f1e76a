"""Trying one point: the part that every search shares, in compilable Python."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...formulations.moves import move_cost, within_rate
from .grid import Grid

# A point counts as feasible below this relative violation, well under what the check allows.
FEASIBLE = 2e-4
# Among feasible points, a violation counts this many times as much as the relative objective.
PENALTY = 100.0

STATE = np.dtype(
    (
        np.record,
        [("evaluations", np.int64), ("failed", np.int64), ("misses", np.int64)]
        + [("done", np.int64), ("due", np.int64)]
        + [(name, float) for name in ("merit", "violation", "score", "sigma", "curvature")]
        + [(name, float) for name in ("penalty", "last_merit", "last_violation")],
    )
)


class Search(NamedTuple):
    """One line of search, with all that it has learnt.

    `points` and `outcomes` have a row each for the current point, the best and three trials.
    An outcome is the objective, the constraints' excesses and last the rate limits' excess,
    each divided by its entry in `scales`; the objective's has the sign that makes it a minimum.
    """

    points: np.ndarray
    outcomes: np.ndarray
    scales: np.ndarray
    multipliers: np.ndarray
    steps: np.ndarray  # for each entry of a point
    shape: np.ndarray  # the matrix that turns a Gaussian draw into a step
    draw: np.ndarray
    direction: np.ndarray
    state: np.ndarray  # one record of type STATE


CURRENT, BEST, TRIAL = 0, 1, 2


def integrate(shot: Any, grid: Grid, point: np.ndarray, outcome: np.ndarray) -> bool:
    """In compiled code, `shooting.shoot`. Otherwise `shot` is a function that does the same."""
    return shot(grid, point, outcome)


def attempt(shot: Any, grid: Grid, search: Search, row: int) -> float:
    """Evaluate one row of the search. Returns its largest violation, infinite on failure."""
    point, outcome, state = search.points[row], search.outcomes[row], search.state[0]
    state.evaluations += 1
    violation = 0.0
    reached = integrate(shot, grid, point, outcome)
    _add_moves(grid, point, outcome)
    for k in range(len(outcome)):
        outcome[k] /= search.scales[k]
        if not outcome[k] < math.inf:
            reached = False
        elif k:
            violation = max(violation, outcome[k])
    if not reached or outcome[0] == -math.inf:
        state.failed += 1
        outcome[0] = math.inf
        return math.inf
    return violation


def keep_if_best(search: Search, row: int, violation: float) -> None:
    """Keep a row as the best if it is nearer to feasible, or is feasible and better."""
    state, score = search.state[0], search.outcomes[row, 0] + PENALTY * violation
    better = violation <= FEASIBLE and score < state.score
    if better if state.violation <= FEASIBLE else violation < state.violation:
        state.violation, state.score = violation, score
        copy_row(search, row, BEST)


def copy_row(search: Search, source: int, target: int) -> None:
    """Copy a point and its outcome."""
    for k in range(search.points.shape[1]):
        search.points[target, k] = search.points[source, k]
    for k in range(search.outcomes.shape[1]):
        search.outcomes[target, k] = search.outcomes[source, k]


def move_time(grid: Grid, point: np.ndarray, control: int, i: int) -> float:
    """The time that a control has to reach its value i."""
    if grid.points == grid.pieces:
        return point[grid.end] / grid.pieces
    knot = grid.knots + control * grid.points + i
    return (point[knot] - point[knot - 1]) * point[grid.end] if i else 0.0


def _add_moves(grid: Grid, point: np.ndarray, outcome: np.ndarray) -> None:
    """Add the moves' cost, and the most that a move exceeds its limit by, relative to that."""
    excess = 0.0
    for k in range(grid.controls):
        before = grid.in_force[k]
        for i in range(grid.points):
            value, time = point[k * grid.points + i], move_time(grid, point, k, i)
            if abs(value - before) > 0:
                outcome[0] += move_cost(grid.weights[k], before, value)
                allowed = within_rate(value, before, grid.rates[k, 0], grid.rates[k, 1], time)
                over = abs(value - allowed) - 1e-14 * abs(value)
                excess = max(excess, over / abs(value - before))
            before = value
    outcome[len(outcome) - 1] = excess
