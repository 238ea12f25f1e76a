"""Trying one point: the part that every search shares, in compilable Python."""

import math
from typing import Any, NamedTuple

import numpy as np

from ....formulations.moves import move_cost, within_rate
from .grid import Grid, input_in_force, move_time, record
from .schedules import keep_rules

# A point counts as feasible below this relative violation, well under what the check allows.
FEASIBLE = 2e-4
# Among feasible points, a violation counts this many times as much as the relative objective.
PENALTY = 100.0
# A switch costs this share of the objective, so that one without any effect is dropped.
_SWITCH = 1e-6

# Schedules are annealed for `cooling` evaluations from the count `heated`.
STATE = record(
    "evaluations failed misses done due heated cooling",
    "merit violation score sigma curvature penalty last_merit last_violation",
)


class Search(NamedTuple):
    """One line of search, with all that it has learnt.

    `points` and `outcomes` have a row each for the current point, the best and three trials.
    An outcome is the objective, the constraints' excesses and last that of the rates and rules,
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


def integrate(shot: Any, phase: int, grid: Grid, point: np.ndarray, outcome: np.ndarray) -> bool:
    """In compiled code, `shooting.shoot`. Otherwise `shot` has functions that do the same."""
    return shot[phase](grid, point, outcome)


def attempt(shot: Any, grid: Grid, search: Search, row: int) -> float:
    """Evaluate one row of the search. Returns its largest violation, infinite on failure."""
    point, outcome, state = search.points[row], search.outcomes[row], search.state[0]
    state.evaluations += 1
    violation, broken, reached = 0.0, keep_rules(grid, point), True
    for phase in range(len(grid.phases)):
        reached = reached and integrate(shot, phase, grid, point, outcome)
    outcome[len(outcome) - 1] = broken + _add_moves(grid, point, outcome, search.scales[0])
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


def _add_moves(grid: Grid, point: np.ndarray, outcome: np.ndarray, scale: float) -> float:
    """Add the moves' cost. Returns the most that a move exceeds its limit by, relative to that."""
    excess = 0.0
    for k in range(len(grid.controls)):
        control = grid.controls[k]
        before = input_in_force(grid, point, control)
        for i in range(control.points):
            value, time = point[control.values + i], move_time(point, control, i)
            if abs(value - before) > 0:
                outcome[0] += move_cost(control.weight, before, value)
                if control.choices:
                    outcome[0] += _SWITCH * scale
                allowed = within_rate(value, before, grid.rates[k, 0], grid.rates[k, 1], time)
                over = abs(value - allowed) - 1e-14 * abs(value)
                excess = max(excess, over / abs(value - before))
            before = value
    return excess
