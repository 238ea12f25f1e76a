"""Delayed states, read from the steps that an integration has made, in compilable Python."""

import math
from typing import NamedTuple

import numpy as np

# The coefficients of a state's polynomial over one step.
TERMS = 5


class Past(NamedTuple):
    """What an integration remembers. No step may be longer than the shortest of the `lags`.

    From the entry `first`, the system's arguments hold a time, a value and a slope for each delayed
    state. Until its history is over, that value is its state's first if it is `held`, or zero.
    """

    first: int
    lags: np.ndarray
    sources: np.ndarray  # the entry of y that each delays
    held: np.ndarray
    # For each: the step that was last read, or -1 during its history. Last, how many are kept.
    marks: np.ndarray
    # For each step: its start and its length, then the rising powers of each source in its share.
    steps: np.ndarray


def forget(past: Past, y: np.ndarray, arguments: np.ndarray) -> None:
    """Begin an integration at y."""
    past.marks[len(past.lags)] = 0
    for k in range(len(past.lags)):
        past.marks[k], line = -1, past.first + 3 * k
        arguments[line + 1], arguments[line + 2] = y[past.sources[k]] * past.held[k], 0.0


def next_arrival(past: Past, after: float) -> float:
    """End the histories that are over at the time `after`. Returns when a jump is next felt."""
    corner = math.inf
    for k in range(len(past.lags)):
        if after >= past.lags[k]:
            past.marks[k] = max(past.marks[k], 0)
        if after < 2 * past.lags[k]:
            corner = min(corner, past.lags[k] * (1 if after < past.lags[k] else 2))
    return corner


def recall(past: Past, arguments: np.ndarray, t: float, later: float) -> None:
    """Give each delayed state its chord between two times, or its tangent if they are one."""
    for k in range(len(past.lags)):
        if past.marks[k] >= 0:
            value, slope = _read(past, k, t - past.lags[k])
            if later > t:
                slope = (_read(past, k, later - past.lags[k])[0] - value) / (later - t)
            line = past.first + 3 * k
            arguments[line], arguments[line + 1], arguments[line + 2] = t, value, slope


def _read(past: Past, k: int, t: float) -> tuple[float, float]:
    """The value and the slope of a source."""
    step, count = past.marks[k], past.marks[len(past.lags)]
    while step and past.steps[step, 0] > t:
        step -= 1
    while step < count - 1 and past.steps[step + 1, 0] <= t:
        step += 1
    past.marks[k] = step
    share, value, slope = (t - past.steps[step, 0]) / past.steps[step, 1], 0.0, 0.0
    for power in range(TERMS - 1, -1, -1):
        slope = slope * share + value
        value = value * share + past.steps[step, 2 + TERMS * k + power]
    return value, slope / past.steps[step, 1]
