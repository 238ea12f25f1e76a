"""ICRS/DS as published (Banga, Irizarry-Rivera and Seider 1998, 4.1), in compilable Python."""

import math
from typing import Any, NamedTuple

import numpy as np

from .grid import LEAST_GAP, Grid, is_knot
from .trials import BEST, CURRENT, TRIAL, Search, attempt, copy_row

# The source's stopping rule is lost from our copy, so these three are our own.
_STEP_TOLERANCE = 1e-4
_GAIN_TOLERANCE = 1e-8
_COLLAPSED = 1e-8
# A state that rests on its bound may be beyond it by rounding.
_ROUNDING = 1e-9


class Rules(NamedTuple):
    """The method's parameters, under the source's names."""

    k1: float
    k2: float
    ne: float
    beta: float


def search_as_published(
    shot: Any, grid: Grid, search: Search, rng: np.random.Generator, until: int, rules: Rules
) -> None:
    """Search on until the evaluation count `until`, or until the method stops."""
    state, points = search.state[0], search.points
    while state.evaluations < until and not state.done:
        started = state.merit < math.inf
        copy_row(search, CURRENT, TRIAL)
        if state.evaluations:
            _draw(grid, search, rng, rules, started)
        violation = attempt(shot, grid, search, TRIAL)
        cost = search.outcomes[TRIAL, 0]
        if violation <= _ROUNDING and cost < state.merit:
            step = 0.0
            for j in grid.free:
                change = abs(points[TRIAL, j] - points[CURRENT, j])
                step = max(step, change / (grid.upper[j] - grid.lower[j]))
            state.done = step < _STEP_TOLERANCE and state.merit - cost < _GAIN_TOLERANCE * abs(cost)
            state.merit, state.violation, state.sigma, state.misses = cost, 0.0, rules.k1, 0
            copy_row(search, TRIAL, CURRENT)
            copy_row(search, TRIAL, BEST)
        elif started:
            state.misses += 1
            if state.misses > rules.ne * len(grid.free):
                state.sigma, state.misses = state.sigma * rules.k2, 0
                state.done = state.sigma < _COLLAPSED
        elif violation < state.violation:
            # Kept only to say what is broken, should no point be feasible.
            state.violation = violation
            copy_row(search, TRIAL, BEST)


def _draw(grid: Grid, search: Search, rng: np.random.Generator, rules: Rules, near: bool) -> None:
    """Draw a trial: Gaussian about the current point if `near`, else uniform."""
    current, trial = search.points[CURRENT], search.points[TRIAL]
    for j in grid.free:
        lower, upper = grid.lower[j], grid.upper[j]
        if is_knot(grid, j):
            lower = current[j] - rules.beta * max(current[j] - current[j - 1] - LEAST_GAP, 0.0) / 2
            upper = current[j] + rules.beta * max(current[j + 1] - current[j] - LEAST_GAP, 0.0) / 2
        if not near:
            trial[j] = min(lower + rng.random() * (upper - lower), upper)
            continue
        sigma = search.state[0].sigma * min(current[j] - lower, upper - current[j])
        trial[j] = math.inf
        while not lower <= trial[j] <= upper:
            trial[j] = current[j] + sigma * rng.standard_normal()
