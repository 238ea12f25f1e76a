"""The schedules of integer controls, in compilable Python: changing them, and keeping their rules.

With free switching times each piece is one stretch between two switches. The pieces that are not
needed wait at the end, with the last value and next to no length.
"""

import math
from typing import Any

import numpy as np

from ....formulations.moves import within_rate
from .grid import LEAST_GAP, WHOLE, Grid, input_in_force, is_knot, latest_knot, move_time

# Rounding may shorten a dwell time by this share of the time.
_ROUNDING = 1e-13


def is_spare(grid: Grid, point: np.ndarray, entry: int) -> bool:
    """Whether an entry is the knot of a piece that is not needed."""
    if not is_knot(grid, entry):
        return False
    control = grid.controls[grid.owners[entry]]
    value = control.values + entry - control.knots
    return control.choices > 0 and point[value] == point[value - 1]


def keep_rules(grid: Grid, point: np.ndarray) -> float:
    """Give each integer control allowed values, and put off or drop the switches that break a rule.

    Returns how badly the rules are still broken, by switches that the bounds force.
    """
    broken = 0.0
    for k in range(len(grid.controls)):
        if grid.controls[k].choices:
            broken += _keep_own_rules(grid, point, k)
    return broken


def _keep_own_rules(grid: Grid, point: np.ndarray, k: int) -> float:
    control, start, used, broken = grid.controls[k], 0.0, 0, 0.0
    for phase in range(control.phase):
        start += point[grid.phases[phase].end]
    length, before = point[control.end], input_in_force(grid, point, control)
    _begin_tallies(grid, k, before)
    for i in range(control.pieces):
        knot, rounding = control.knots + i, _ROUNDING * (start + length)
        if control.moving and point[knot + 1] - point[knot] < 2 * LEAST_GAP:
            continue
        share, value = point[knot] if used else 0.0, _allowed(grid, point, k, i, before)
        wait = _wait(grid, k, value, start + share * length)
        later = share + wait / length
        if control.moving and used and wait > rounding and later < latest_knot(control, used - 2):
            share, wait = later, 0.0
        for scope in range(2):
            if wait > rounding and _is_allowed(grid, control, i, grid.tallies[k, scope].value):
                value = grid.tallies[k, scope].value
                wait = _wait(grid, k, value, start + share * length)
        if wait > rounding:
            broken += 0.01 + min(wait / (start + length), 1.0)
        _tally(grid, k, value, start + share * length)
        if not (control.moving and used and value == before):
            point[control.knots + used], point[control.values + used] = share, value
            used += 1
        before = value
    _set_aside(point, control, used)
    return broken


def _begin_tallies(grid: Grid, k: int, before: float) -> None:
    for scope in range(2):
        tally = grid.tallies[k, scope]
        tally.value, tally.switches, tally.due = before, 0, -math.inf
    if grid.controls[k].earlier >= 0:
        tally, earlier = grid.tallies[k, WHOLE], grid.tallies[grid.controls[k].earlier, WHOLE]
        tally.value, tally.switches, tally.due = earlier.value, earlier.switches, earlier.due


def _wait(grid: Grid, k: int, value: float, time: float) -> float:
    """How long control k must still wait to take a value; for ever if it has no switch left."""
    wait = 0.0
    for scope in range(2):
        tally = grid.tallies[k, scope]
        if abs(value - tally.value) > 0:
            wait = max(wait, tally.due - time if tally.switches < tally.count else math.inf)
    return wait


def _tally(grid: Grid, k: int, value: float, time: float) -> None:
    for scope in range(2):
        tally = grid.tallies[k, scope]
        if abs(value - tally.value) > 0:
            tally.switches, tally.due = tally.switches + 1, time + tally.dwell
        tally.value = value


def _set_aside(point: np.ndarray, control: Any, used: int) -> None:
    for i in range(used, control.pieces):
        point[control.knots + i] = latest_knot(control, i)
        point[control.values + i] = point[control.values + used - 1]


def _allowed(grid: Grid, point: np.ndarray, k: int, i: int, before: float) -> float:
    """The level that is nearest to value i, within its bounds and if possible its rate limit."""
    control = grid.controls[k]
    j, time = control.values + i, move_time(point, control, i) * (1 + 1e-14)
    level = _nearest(grid, control, point[j])
    value = grid.levels[level]
    reach = within_rate(value, before, grid.rates[k, 0], grid.rates[k, 1], time)
    if reach != value:
        level = _nearest(grid, control, reach)
        if (grid.levels[level] - reach) * (value - reach) > 0:
            level += 1 if value < reach else -1
        value = grid.levels[min(max(level, control.levels), control.levels + control.choices - 1)]
    return min(max(value, grid.lower[j]), grid.upper[j])


def _is_allowed(grid: Grid, control: Any, i: int, value: float) -> bool:
    within = grid.lower[control.values + i] <= value <= grid.upper[control.values + i]
    return within and grid.levels[_nearest(grid, control, value)] == value


def _nearest(grid: Grid, control: Any, value: float) -> int:
    """Where the control's nearest value stands in the grid's levels."""
    low, high = control.levels, control.levels + control.choices - 1
    while low < high:
        middle = (low + high) // 2
        if value > (grid.levels[middle] + grid.levels[middle + 1]) / 2:
            low = middle + 1
        else:
            high = middle
    return low


def draw_schedules(grid: Grid, point: np.ndarray, rng: np.random.Generator) -> None:
    """Give each integer control stretches of random lengths and values."""
    for k in grid.integers:
        control, share = grid.controls[k], 0.0
        usual = 2.0 / (1 + rng.random() * control.pieces)
        while share < 1:
            level = control.levels + int(rng.random() * control.choices)
            _fill(grid, point, control, share, 1.0, grid.levels[level], rng)
            share += usual * rng.random()


def change_schedules(grid: Grid, point: np.ndarray, rng: np.random.Generator) -> None:
    """Make one random change, or a few. Those of different controls are often at the same time."""
    last, share, width = -1, 0.0, 0.0
    while last < 0 or rng.random() < 0.3:
        k = grid.integers[int(rng.random() * len(grid.integers))]
        control = grid.controls[k]
        if last < 0 or last == k or rng.random() < 0.3:
            share, width = rng.random(), 0.3 * 300 ** -rng.random()
        if control.moving:
            _change(grid, point, k, share, width, rng)
        else:
            count = control.pieces
            whole = np.ceil(width * count) / count
            _change(grid, point, k, int(share * count) / count, whole, rng)
        last = k


def _change(
    grid: Grid, point: np.ndarray, k: int, at: float, width: float, rng: np.random.Generator
) -> None:
    """Change the stretch at a share of the duration, in one of five ways."""
    control = grid.controls[k]
    first, last, value = _stretch(point, control, at)
    kind, later = rng.random(), rng.random() < 0.5
    other = _another(grid, control, value, rng)
    if kind < 0.25:  # a pulse within it, which is of no use if shorter than a dwell time
        dwell = max(grid.tallies[k, 0].dwell, grid.tallies[k, WHOLE].dwell)
        width = max(width, min(dwell / point[control.end], 1.0))
        _fill(grid, point, control, at - width * later, at + width * (not later), other, rng)
    elif kind < 0.35:  # another value for all of it
        _fill(grid, point, control, first, last, other, rng)
    elif kind < 0.7:  # it grows at one end, and may shrink as much at the other
        grows, shrinks = (last, first) if later else (first - width, last - width)
        behind = _stretch(point, control, first - LEAST_GAP if later else last)[2]
        _fill(grid, point, control, grows, grows + width, value, rng)
        if kind < 0.55:
            _fill(grid, point, control, shrinks, shrinks + width, behind, rng)
    else:  # all of it, or one end, changes places with another time
        width = last - first if kind < 0.8 else min(width, last - first)
        here, there = last - width if later else first, rng.random()
        begins, ends, theirs = _stretch(point, control, there)
        if rng.random() < 0.6:
            there = begins if rng.random() < 0.5 else ends - width
        _fill(grid, point, control, here, here + width, theirs, rng)
        _fill(grid, point, control, there, there + width, value, rng)


def _another(grid: Grid, control: Any, value: float, rng: np.random.Generator) -> float:
    """A value other than this one, most often the next."""
    level, last = _nearest(grid, control, value) - control.levels, control.choices - 1
    up = level == 0 or (level < last and rng.random() < 0.5)
    step = int((1.0 + (last - level if up else level)) ** (rng.random() ** 2))
    return grid.levels[control.levels + (level + step if up else level - step)]


def _stretch(point: np.ndarray, control: Any, at: float) -> tuple[float, float, float]:
    """The start, the end and the value of the stretch at a share of the duration."""
    first = 0
    while first < control.pieces - 1 and point[control.knots + first + 1] <= at + LEAST_GAP / 10:
        first += 1
    last, value = first + 1, point[control.values + first]
    while first and point[control.values + first - 1] == value:
        first -= 1
    while last < control.pieces and point[control.values + last] == value:
        last += 1
    return point[control.knots + first], point[control.knots + last], value


def _fill(
    grid: Grid,
    point: np.ndarray,
    control: Any,
    first: float,
    last: float,
    value: float,
    rng: np.random.Generator,
) -> None:
    """Set a control between two shares of the duration. Too many stretches lose some at random."""
    knots, values, count = grid.scratch[0], grid.scratch[1], 0
    for i in range(control.pieces):
        begins, ends = point[control.knots + i], point[control.knots + i + 1]
        if not control.moving:
            if first <= (begins + ends) / 2 < last:
                point[control.values + i] = value
            continue
        for part in range(3):  # of the piece: before, between and after the two
            since = max(begins, -1.0 if part == 0 else first if part == 1 else last)
            until = min(ends, first if part == 0 else last if part == 1 else 2.0)
            new = value if part == 1 else point[control.values + i]
            if until - since >= 2 * LEAST_GAP and not (count and values[count - 1] == new):
                knots[count], values[count] = since if count else 0.0, new
                count += 1
    while count > control.pieces:
        lost = int(rng.random() * count)
        gone = 2 if 0 < lost < count - 1 and values[lost - 1] == values[lost + 1] else 1
        count -= gone
        for i in range(lost, count):
            knots[i], values[i] = knots[i + gone] if i else 0.0, values[i + gone]
    for i in range(count):
        point[control.knots + i], point[control.values + i] = knots[i], values[i]
    if control.moving:
        _set_aside(point, control, count)
