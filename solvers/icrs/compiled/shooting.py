"""One integration over one phase for one point of the search, in compilable Python."""

import math
from typing import NamedTuple

import numpy as np

from ....timeseries.curves import COINCIDENT
from .grid import Grid
from .past import forget, next_arrival, recall
from .steppers import System, call, evaluate, explicit_step, make_consistent, remember, stiff_step

# A switch is located to this share of the horizon.
_NEAR = 2 * COINCIDENT
# Switches on the states chatter if they get this many ahead of so many over the horizon.
_BURST, _MOST_SWITCHES = 100, 2000


class Shot(NamedTuple):
    """What one integration needs. It restarts at each stop, corner of an input and switch.

    The system's arguments are time, value and slope of the current piece of each control, delayed
    ones included, then a row of `tables`, then those of the `Past`, then `modes` and the errors of
    `StepWatch`, then the horizon, the parameters and initial states. `watch` gives the costs, then
    the excess of each path constraint, then that of each other constraint, then what later phases
    take over. `events` takes the `ends` of a step, and gives `StepWatch.verdict` and then the modes
    at its end.
    """

    phase: int
    slots: np.ndarray  # where each other constraint's excess is summed in an outcome
    cells: int  # where the path constraints' excesses begin in it
    targets: np.ndarray  # for each value taken over: the phase, and its entry after the duration
    clock: int  # the entry after the duration that holds a free start, or zero
    times: np.ndarray  # of the terms at points, rising, and last infinity
    timing: np.ndarray  # for each result of `watch`, the number of its time, or -1
    hair: float  # a jump this share of the time after a point counts as before it
    system: System
    watch: int
    events: int  # zero if there is nothing to look out for
    ends: np.ndarray  # y after a step, then y and the time before it
    verdict: np.ndarray
    modes: np.ndarray  # a view of the system's arguments
    on_states: np.ndarray  # whether each mode depends on y
    fresh: int  # so many integrals at the end of y begin anew with each step
    stiff: bool
    dae: bool
    most_steps: int
    longest: float  # the longest step that the delayed states allow
    start: np.ndarray  # y, apart from the states
    states: int
    paths: int
    stops: np.ndarray  # shares of the horizon
    sampled: np.ndarray  # whether each stop ends a control interval
    summed: np.ndarray  # whether each cost is a sum over those
    edges: np.ndarray  # the signals' pieces end at these times
    tables: np.ndarray  # for each piece, its start and its polynomials
    watched: np.ndarray  # the last three results of `watch`
    sources: np.ndarray  # the controls, then the one behind each delayed control
    lags: np.ndarray  # for each of those
    pieces: np.ndarray  # the piece that each is on
    steps: np.ndarray  # how many were tried
    costs: np.ndarray
    record: np.ndarray  # y at each stop


def shoot(shot: Shot, grid: Grid, point: np.ndarray, outcome: np.ndarray) -> bool:
    """Add to `outcome` the cost and the other excesses, and set each path excess up to each stop.

    Returns whether the integration reached the end.
    """
    y, end = shot.system.y, point[grid.phases[shot.phase].end]
    start = point[grid.phases[shot.phase].end + shot.clock] if shot.clock else 0.0
    _reset(shot, grid, point, outcome)
    t, h, stop, piece, passed, ahead = 0.0, end / 50, 0, 0, 0, 0.0
    while stop < len(shot.stops):
        due = shot.times[passed] - start <= t + COINCIDENT * end
        after = t + (min(shot.hair * (start + end), (end - t) / 2) if due else COINCIDENT * end)
        while shot.edges[piece] - start <= after:
            piece += 1
        for j in range(shot.tables.shape[1]):
            shot.system.arguments[3 * len(shot.sources) + j] = shot.tables[piece, j]
        shot.system.arguments[3 * len(shot.sources)] -= start
        until = min(shot.stops[stop] * end, _controls(shot, grid, point, after))
        until = min(until, shot.edges[piece] - start, shot.times[passed] - start)
        if due:
            if not _begin(shot, t):
                return False
            evaluate(shot.system, shot.watch, t, y, shot.watched[0])
            _count(shot, passed, outcome)
            passed += 1
        elif until > after:
            t, h = _cross(shot, t, until, h, end, outcome, shot.cells + stop * shot.paths)
            ahead = max(ahead - _MOST_SWITCHES * (t - after) / end, 0.0) + _state_switched(shot)
            if not h > 0 or ahead > _BURST:
                return False
        if shot.stops[stop] * end <= t + COINCIDENT * end:
            if stop < len(shot.stops) - 1 and shot.sampled[stop]:
                evaluate(shot.system, shot.watch, t, y, shot.watched[0])
                for k in range(len(shot.costs)):
                    if shot.summed[k]:
                        shot.costs[k] += shot.watched[0, k]
            for i in range(len(y)):
                shot.record[stop, i] = y[i]
            stop += 1
    evaluate(shot.system, shot.watch, t, y, shot.watched[0])
    _finish(shot, grid, point, outcome, passed)
    return True


def _count(shot: Shot, time: int, outcome: np.ndarray) -> None:
    """Count what was last watched of the terms that belong to one of the times."""
    for k in range(len(shot.costs)):
        if shot.timing[k] == time:
            shot.costs[k] += shot.watched[0, k]
    for k in range(len(shot.slots)):
        j = len(shot.costs) + shot.paths + k
        if shot.timing[j] == time:
            outcome[shot.slots[k]] += shot.watched[0, j]


def _finish(shot: Shot, grid: Grid, point: np.ndarray, outcome: np.ndarray, passed: int) -> None:
    """Count the terms at the end, with the points that were not `passed`, and hand over."""
    _count(shot, -1, outcome)
    for time in range(passed, len(shot.times) - 1):
        _count(shot, time, outcome)
    for k in range(len(shot.costs)):
        outcome[0] += shot.costs[k]
    first = shot.watched.shape[1] - len(shot.targets)
    for k in range(len(shot.targets)):
        point[grid.phases[shot.targets[k, 0]].end + shot.targets[k, 1]] = shot.watched[0, first + k]


def _reset(shot: Shot, grid: Grid, point: np.ndarray, outcome: np.ndarray) -> None:
    system, phase = shot.system, grid.phases[shot.phase]
    for k in range(1, phase.stop - phase.end + 1):
        system.arguments[len(system.arguments) - k] = point[phase.stop - k]
    for i in range(len(system.y)):
        system.y[i] = point[phase.stop - shot.states + i] if i < shot.states else shot.start[i]
    forget(system.past, system.y, system.arguments)
    for k in range(0 if shot.phase else len(outcome)):
        outcome[k] = 0.0 if k < shot.cells else -math.inf
    for k in range(len(shot.costs)):
        shot.costs[k] = 0.0
    for k in range(len(shot.pieces)):
        shot.pieces[k] = 0
    shot.steps[0] = 0


def _controls(shot: Shot, grid: Grid, point: np.ndarray, after: float) -> float:
    """Give the system each control's piece at the time `after`. Returns the next corner."""
    phase, corner = grid.phases[shot.phase], next_arrival(shot.system.past, after)
    end = point[phase.end]
    for k in range(len(shot.sources)):
        control, lag = grid.controls[phase.controls + shot.sources[k]], shot.lags[k]
        if after < lag:
            for j in range(3):
                shot.system.arguments[3 * k + j] = 0.0
            corner = min(corner, lag)
            continue
        knot, last = control.knots + shot.pieces[k], control.knots + control.pieces - 1
        while knot < last and point[knot + 1] * end + lag <= after:
            knot += 1
        shot.pieces[k] = knot - control.knots
        value = control.values + shot.pieces[k]
        rise = point[value + 1] - point[value] if control.points > control.pieces else 0.0
        shot.system.arguments[3 * k] = point[knot] * end + lag
        shot.system.arguments[3 * k + 1] = point[value]
        shot.system.arguments[3 * k + 2] = rise / ((point[knot + 1] - point[knot]) * end)
        while control.choices and knot < last and point[value + 1] == point[value]:
            knot, value = knot + 1, value + 1  # it does not switch there
        corner = min(corner, point[knot + 1] * end + lag)
    return corner


def _cross(
    shot: Shot, t: float, until: float, h: float, end: float, outcome: np.ndarray, at: int
) -> tuple[float, float]:
    """Integrate smooth inputs up to a switch. Returns the time, and the next step or zero."""
    system = shot.system
    if not _begin(shot, t):
        return t, 0.0
    # It takes three points to see a peak.
    longest = min(end / 16, shot.longest, 0.500001 * (until - t) if shot.paths else math.inf)
    before, aim, near, switched = 0.0, math.inf, _NEAR * end, False
    while t < until and not switched:
        shot.steps[0] += 1
        if shot.steps[0] > shot.most_steps or h < 1e-14 * t or h < 1e-200:
            return t, 0.0
        parts = np.ceil((until - t) / min(h, longest))
        step, aimed = min((until - t) / parts, aim), aim < (until - t) / parts
        error = stiff_step(system, t, step) if shot.stiff else explicit_step(system, t, step)
        aim = math.inf
        if error > 1 or error != error or not aimed:
            h = _next_step(shot, h, step, error)
        if not error <= 1:
            continue
        later = until if parts == 1 and not aimed else t + step
        if shot.events:
            share, doubtful = _inspect(shot, t, later)
            switched = share <= 1
            if doubtful and step > 10 * near:
                h, switched = step / 2, False
                continue
            if switched and (1 - share) * step > near:
                if share == 0:  # a step may be too short to move a state past its rounding
                    near = min(3 * near, 1e-6 * end)
                aim, switched = share * step + near / 2, False
                aim = aim / 2 if shot.paths and before == 0 and aim > 10 * near else aim
                continue
        # A step across a switch that falls on a corner has the old modes with the new inputs.
        noted = shot.paths > 0 and not (aimed and step <= near)
        if noted and before == 0:
            _note_path(shot, t, 0.0, 0.0, outcome, at)
        if len(system.past.lags) and not remember(system, t, step, shot.stiff):
            return t, 0.0
        t = later
        _accept(shot)
        if noted:
            _note_path(shot, t, before, step, outcome, at)
            before = step
    return t, h


def _next_step(shot: Shot, h: float, step: float, error: float) -> float:
    """Steps grow slowly, as a search would use a long one whose error vanishes by chance."""
    if not error < 1e5:
        return step / 10
    factor = 0.9 * (error + 1e-30) ** (-0.25 if shot.stiff else -0.2)
    return min(step * factor, max(h, 3 * step))


def _accept(shot: Shot) -> None:
    system = shot.system
    for i in range(len(system.y)):
        system.y[i] = system.new[i] if i < len(system.y) - shot.fresh else 0.0
        system.stages[0, i] = system.stages[6, i]


def _begin(shot: Shot, t: float) -> bool:
    """Find the modes, the algebraics and the rates of an instant. Returns whether there are any."""
    system = shot.system
    for _ in range(2 * len(shot.modes) + 4):  # a function may use the modes before it
        if len(shot.modes) and _read_modes(shot, t):
            continue
        if shot.dae and not make_consistent(system, t):
            return False
        if not (shot.dae and len(shot.modes) and _read_modes(shot, t)):
            evaluate(system, system.rates, t, system.y, system.stages[0])
            return True
    return False


def _state_switched(shot: Shot) -> bool:
    """Whether the last step ended with a switch on the states."""
    switched = False
    for k in range(len(shot.modes)):
        switched = switched or (shot.on_states[k] and abs(shot.verdict[2 + k] - shot.modes[k]) > 0)
    return switched


def _read_modes(shot: Shot, t: float) -> bool:
    """Take the modes that go with y. Returns whether any changed."""
    for i in range(len(shot.system.y)):
        shot.system.new[i] = shot.system.y[i]
    _inspect(shot, t, t)
    changed = False
    for k in range(len(shot.modes)):
        old, new = shot.modes[k], shot.verdict[2 + k]
        changed = changed or (old != new and (old == old or new == new))
        shot.modes[k] = new
    return changed


def _inspect(shot: Shot, t: float, later: float) -> tuple[float, bool]:
    """The share of the step in hand at which it first switches, and whether to halve it."""
    system, size = shot.system, len(shot.system.y)
    for i in range(size):
        shot.ends[i], shot.ends[size + i] = system.new[i], system.y[i]
    shot.ends[2 * size] = t
    recall(system.past, system.arguments, t, later)
    call(shot.events, later, shot.ends, system.arguments, shot.verdict)
    return shot.verdict[0], shot.verdict[1] != 0


def _note_path(
    shot: Shot, t: float, before: float, step: float, outcome: np.ndarray, at: int
) -> None:
    """Raise each path excess to its value now, or to its peak within the last two steps."""
    seen = shot.watched
    evaluate(shot.system, shot.watch, t, shot.system.y, seen[0])
    for k in range(shot.paths):
        j = len(shot.costs) + k
        peak = seen[0, j]
        if before > 0:
            early, late = (seen[1, j] - seen[2, j]) / before, (seen[0, j] - seen[1, j]) / step
            bend = (late - early) / (before + step)
            slope = early + bend * before
            if slope + 2 * bend * step < 0 < slope - 2 * bend * before:
                peak = seen[1, j] - slope**2 / (4 * bend)
        if not peak <= outcome[at + k]:
            outcome[at + k] = peak if peak == peak else math.inf
        seen[2, j], seen[1, j] = seen[1, j], seen[0, j]
