"""The points that the search moves, and what their entries mean."""

from typing import Any, NamedTuple

import numpy as np

# Two knots this close, as a share of the horizon, make a jump.
LEAST_GAP = 1e-6


def record(whole: str, real: str = "") -> np.dtype:
    """A type with integer and real fields, which reads alike in Python and in compiled code."""
    fields = [(name, np.int64) for name in whole.split()] + [(name, float) for name in real.split()]
    return np.dtype((np.record, fields))


# A phase's controls begin at the number `controls`. Its duration stands at the entry `end`, and is
# followed by its parameters and initial states, up to the entry `stop`.
PHASE = record("controls end stop")

# A control has so many `points` from the entry `values`, and one more knot than `pieces` from the
# entry `knots`. It is linear between them, or constant where there are as many points as pieces.
# Its input in force is the last value of the control `previous`, if that is not -1, and otherwise
# `in_force` or NaN. `weight` is that of its moves.
#
# An integer control may take so many `choices`, from the entry `levels` of the grid's. The rules of
# the whole run on from the control `earlier`.
CONTROL = record(
    "phase end values points knots pieces moving previous levels choices earlier", "in_force weight"
)

# The `dwell` time and the `count` of switches that some rules allow. As a schedule is read, it has
# made so many `switches` and is at a `value`, which it keeps until the time `due`.
TALLY = record("switches", "dwell count value due")
WHOLE = 1


class Grid(NamedTuple):
    """For each phase, a point holds its controls' values, their knots, its duration, p and x0.

    Knots are shares of the duration. The entries in `free` are the continuous decisions. What a
    phase takes over from an earlier one is written into the point as that is integrated.
    """

    points: int  # the most that a continuous control has, or would have
    phases: np.ndarray  # of type PHASE
    controls: np.ndarray  # of type CONTROL
    owners: np.ndarray  # for each entry, the number of its control or -1
    lower: np.ndarray
    upper: np.ndarray
    free: np.ndarray
    rates: np.ndarray  # for each control, its rate's limits
    integers: np.ndarray  # the controls that have a schedule to choose
    levels: np.ndarray  # the values that they may take
    tallies: np.ndarray  # for each control, a TALLY of its phase's rules and one of the WHOLE's
    scratch: np.ndarray  # room for the knots and the values of one schedule


def is_knot(grid: Grid, entry: int) -> bool:
    """Whether an entry of a point is a knot."""
    return grid.owners[entry] >= 0 and entry >= grid.controls[grid.owners[entry]].knots


def input_in_force(grid: Grid, point: np.ndarray, control: Any) -> float:
    """What a control's first move is from, or NaN."""
    if control.previous < 0:
        return control.in_force
    previous = grid.controls[control.previous]
    return point[previous.values + previous.points - 1]


def move_time(point: np.ndarray, control: Any, i: int) -> float:
    """The time that a control has to reach its value i."""
    if control.points == control.pieces:
        return 0.0 if control.moving else point[control.end] / control.pieces
    knot = control.knots + i
    return (point[knot] - point[knot - 1]) * point[control.end] if i else 0.0


def latest_knot(control: Any, i: int) -> float:
    """Where knot i still leaves room for those after it."""
    return 1 - (control.pieces - i) * LEAST_GAP
