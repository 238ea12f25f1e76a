"""The default search, in compilable Python: Gaussian steps whose size and shape are learnt.

It lowers an augmented Lagrangian, so it can meet equalities and follow a constraint's edge.
The schedules of integer controls change by simulated annealing, between those steps.
"""

import math
from typing import Any

import numpy as np

from ....formulations.moves import within_rate
from .grid import LEAST_GAP, Grid, input_in_force, is_knot, latest_knot, move_time
from .schedules import change_schedules, draw_schedules, is_spare, keep_rules
from .trials import CURRENT, FEASIBLE, TRIAL, Search, attempt, copy_row, keep_if_best

# A move makes at most this many evaluations.
LONGEST_MOVE = 3
# Differences in the merit below this are mostly the integrator's error.
_NOISE = 1e-7
# How much worse a new schedule may well be, as annealing starts and as it ends.
_HOT, _COLD = 3e-2, 1e-4


def search_adaptively(
    shot: Any, grid: Grid, search: Search, rng: np.random.Generator, until: int
) -> None:
    """Search on until the evaluation count `until`."""
    state = search.state[0]
    while state.evaluations < until:
        if state.merit == math.inf:
            _find_start(shot, grid, search, rng)
        elif len(grid.integers) and (not len(grid.free) or rng.random() < 0.5):
            _schedule_move(shot, grid, search, rng)
        elif rng.random() < 0.6:
            _local_move(shot, grid, search, rng)
        else:
            _joint_move(shot, grid, search, rng)
        if state.evaluations >= state.due and state.merit < math.inf:
            state.due = state.evaluations + 100 + 10 * len(grid.free)
            _update_multipliers(search)


def _find_start(shot: Any, grid: Grid, search: Search, rng: np.random.Generator) -> None:
    """Try the point given. While none can be integrated, draw others."""
    point = search.points[CURRENT]
    if search.state[0].misses:
        level, noise = rng.random(), rng.random() ** 2
        for j in grid.free:
            if grid.owners[j] < 0 or j == grid.controls[grid.owners[j]].values:
                level = rng.random()
            if not is_knot(grid, j):
                share = level + noise * (rng.random() - level)
                point[j] = grid.lower[j] + share * (grid.upper[j] - grid.lower[j])
        draw_schedules(grid, point, rng)
    search.state[0].misses += 1
    search.state[0].merit = _judge(shot, grid, search, CURRENT)


def _schedule_move(shot: Any, grid: Grid, search: Search, rng: np.random.Generator) -> None:
    """Change a schedule. While the search is warm, a change for the worse may be kept."""
    state, trial, changed = search.state[0], search.points[TRIAL], False
    copy_row(search, CURRENT, TRIAL)
    change_schedules(grid, trial, rng)
    keep_rules(grid, trial)
    for j in range(len(trial)):
        changed = changed or trial[j] != search.points[CURRENT, j]
    if not changed and rng.random() < 0.99:
        return
    merit, cooled = _judge(shot, grid, search, TRIAL), state.evaluations - state.heated
    if cooled < state.cooling:
        temperature = _HOT * (_COLD / _HOT) ** (cooled / state.cooling)
        if merit < state.merit + temperature * rng.standard_exponential():
            state.merit = merit
    _accept(search, TRIAL, merit)


def _local_move(shot: Any, grid: Grid, search: Search, rng: np.random.Generator) -> None:
    """Move a few neighbouring decisions, each by its own step size or all by the first one's."""
    state, trial, free = search.state[0], search.points[TRIAL], grid.free
    copy_row(search, CURRENT, TRIAL)
    first, large = int(rng.random() * len(free)), rng.random() < 0.1
    together = rng.random() < 0.3
    count = 1 + int(rng.random() ** 2 * (max(4, grid.points // 2) if together else 4))
    last, draw, changed = min(first + count, len(free)), 0.0, False
    for k in range(first, last):
        j = free[k]
        if k == first or not together:
            draw = rng.standard_normal() * (0.3 if large else search.steps[j])
        if is_spare(grid, trial, j):
            continue
        trial[j] += draw * (grid.upper[j] - grid.lower[j])
        trial[j] = min(max(trial[j], grid.lower[j]), grid.upper[j])
        changed = changed or trial[j] != search.points[CURRENT, j]
    if not changed and rng.random() < 0.99:  # the rest keep the count going if nothing can move
        return
    merit = _judge(shot, grid, search, TRIAL)
    for k in range(first, first if large else last):
        step = search.steps[free[k]] * (1.4 if merit < state.merit else 0.96)
        search.steps[free[k]] = min(max(step, 1e-5), 0.3)
    _accept(search, TRIAL, merit)


def _joint_move(shot: Any, grid: Grid, search: Search, rng: np.random.Generator) -> None:
    """Step all decisions one way and back, then to the lowest point of the parabola so found.

    The parabola's curvature reshapes later steps, which thereby come to follow narrow valleys.
    """
    state = search.state[0]
    _draw_direction(grid, search, rng)
    centre, chosen, lowest = state.merit, CURRENT, state.merit
    ahead = behind = share = 0.0
    for row in range(TRIAL, TRIAL + 3):
        if row < TRIAL + 2:
            share = 1.0 if row == TRIAL else -1.0
        else:
            share = _learn(grid, search, ahead - centre, behind - centre)
            if share == 0:
                break
        for j in range(len(search.direction)):
            search.points[row, j] = search.points[CURRENT, j] + share * search.direction[j]
        merit = _judge(shot, grid, search, row)
        ahead, behind = (merit, behind) if row == TRIAL else (ahead, merit)
        if merit < lowest:
            chosen, lowest = row, merit
    _accept(search, chosen, lowest)


def _draw_direction(grid: Grid, search: Search, rng: np.random.Generator) -> None:
    """Decisions on a bound stay there, and the two knots of a jump stay together."""
    point, draw, size = search.points[CURRENT], search.draw, len(grid.free)
    length = 0.0
    for k in range(size):
        draw[k] = rng.standard_normal()
        length += draw[k] ** 2
    for k in range(size):
        draw[k] /= math.sqrt(length)
    for i in range(size):
        j, step = grid.free[i], 0.0
        for k in range(size):
            step += search.shape[i, k] * draw[k]
        step *= search.state[0].sigma
        if abs(step) > 0.1:  # a decision without effect would be stepped ever further
            for k in range(size):
                search.shape[i, k] *= 0.1 / abs(step)
            step *= 0.1 / abs(step)
        inside = grid.lower[j] < point[j] < grid.upper[j] and not is_spare(grid, point, j)
        search.direction[j] = step * (grid.upper[j] - grid.lower[j]) if inside else 0.0
        if is_knot(grid, j) and point[j] - point[j - 1] < 2 * LEAST_GAP:
            search.direction[j] = search.direction[j - 1]


def _learn(grid: Grid, search: Search, ahead: float, behind: float) -> float:
    """Adapt to the rise of the merit on both sides. Returns the share of the step to try next."""
    state, size, bend = search.state[0], len(grid.free), ahead + behind
    if bend == math.inf:
        state.sigma *= 0.9
        return 0.0
    share = min(max((behind - ahead) / (2 * bend), -4.0), 4.0) if bend > 0 else 0.0
    stretch = 1.5
    if bend > 0:
        curvature = math.log(bend / state.sigma**2)
        if state.curvature != state.curvature:
            state.curvature = curvature
        stretch = math.exp(min(max((state.curvature - curvature) / 3, -0.7), 0.4))
        state.curvature += 0.05 * (curvature - state.curvature)
    for i in range(size):
        along = 0.0
        for k in range(size):
            along += search.shape[i, k] * search.draw[k]
        for k in range(size):
            search.shape[i, k] += (stretch - 1) * along * search.draw[k]
    state.sigma *= 1.05 if abs(share) > 0.3 or abs(bend) < _NOISE else 0.95
    if not 1e-3 < state.sigma < 1e3:
        for i in range(size):
            for k in range(size):
                search.shape[i, k] *= state.sigma
        state.curvature += 2 * math.log(state.sigma)
        state.sigma = 1.0
    return share if abs(share) > 0.02 else 0.0


def _judge(shot: Any, grid: Grid, search: Search, row: int) -> float:
    """The merit of a row, once it is within its bounds and its rate limits."""
    _repair(grid, search.points[row])
    keep_if_best(search, row, attempt(shot, grid, search, row))
    return merit_of(search, row)


def _accept(search: Search, row: int, merit: float) -> None:
    if merit <= search.state[0].merit:
        search.state[0].merit = merit
        copy_row(search, row, CURRENT)


def _repair(grid: Grid, point: np.ndarray) -> None:
    for j in grid.free:
        point[j] = min(max(point[j], grid.lower[j]), grid.upper[j])
    for k in range(len(grid.controls)):
        control = grid.controls[k]
        for i in range(1, control.pieces):
            j = control.knots + i
            point[j] = min(max(point[j], point[j - 1] + LEAST_GAP), latest_knot(control, i))
        before = input_in_force(grid, point, control)
        limited = grid.rates[k, 0] > -math.inf or grid.rates[k, 1] < math.inf
        for i in range(control.points if limited and not control.choices else 0):
            j, time = control.values + i, move_time(point, control, i)
            if before == before:
                value = before
                if time > 0:
                    value = within_rate(point[j], before, grid.rates[k, 0], grid.rates[k, 1], time)
                point[j] = min(max(value, grid.lower[j]), grid.upper[j])
            before = point[j]


def merit_of(search: Search, row: int) -> float:
    """The augmented Lagrangian of a row that has been evaluated."""
    penalty, merit = search.state[0].penalty, search.outcomes[row, 0]
    for k in range(1, len(search.multipliers) if merit < math.inf else 0):
        pull = search.multipliers[k] + penalty * search.outcomes[row, k]
        merit += (max(pull, 0.0) ** 2 - search.multipliers[k] ** 2) / (2 * penalty)
    return merit


def _update_multipliers(search: Search) -> None:
    """The method of multipliers, once the search gains little beside what the constraints cost."""
    state, excess = search.state[0], search.outcomes[CURRENT]
    violation = pending = 0.0
    for k in range(1, len(excess)):
        change = max(excess[k], -search.multipliers[k] / state.penalty)
        violation = max(violation, excess[k])
        pending += state.penalty * change**2
    if state.last_merit - state.merit < pending:
        for k in range(1, len(excess)):
            search.multipliers[k] = max(search.multipliers[k] + state.penalty * excess[k], 0.0)
        if violation > max(0.8 * state.last_violation, FEASIBLE / 4):
            state.penalty = min(1.3 * state.penalty, 1e8)
        elif violation < FEASIBLE / 20:
            state.penalty = max(0.9 * state.penalty, 1.0)
        state.last_violation = violation
        state.merit = merit_of(search, CURRENT)
    state.last_merit = state.merit
