"""A control's moves from one value to the next: what they cost, and how fast they may be.

The functions take numbers, arrays, and Pyomo's or CasADi's expressions alike.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Move:
    """A `weight` on the sum of a control's squared moves, or `bounds` on their rate."""

    name: str
    control: str
    weight: float | None = None
    bounds: tuple[float, float] | None = None


@dataclass(frozen=True, eq=False)
class SwitchRule:
    """Once switched, an integer control stays for a `dwell` time; `count` limits its switches.

    A first value other than the input in force is a switch. The last stretch may be cut short.
    A rule of the `whole` stands in each phase that has the control, and runs on through them.
    """

    name: str
    control: str
    dwell: float = 0.0
    count: int | None = None
    whole: bool = False


def move_pairs(values: Any, gaps: np.ndarray, before: Any) -> tuple[np.ndarray, ...]:
    """For each move: the value before it, the value after it, and the time that it has.

    The first is from the input in force, `before`. Without one, the first value is no move.
    """
    values = np.asarray(values) if before is None else np.append(before, values)
    return values[:-1], values[1:], gaps[before is None :]


def move_cost(weight: Any, before: Any, after: Any) -> Any:
    """What a move adds to the objective that is minimised."""
    return weight * (after - before) ** 2


def move_bounds(rates: Any, gaps: np.ndarray) -> np.ndarray:
    """A row of the least and one of the largest change over each gap. In no time there is none."""
    return np.where(gaps > 0, np.reshape(rates, (2, 1)), 0.0) * gaps


def move_scales(bounds: np.ndarray, otherwise: float) -> np.ndarray:
    """What an excess over each of the `move_bounds` is measured by."""
    size = np.nan_to_num([-bounds[0], bounds[1]], posinf=0.0).max(axis=0)
    return np.where(size > 0, size, otherwise)


def within_rate(value: Any, before: Any, lower: Any, upper: Any, gap: float) -> Any:
    """The nearest to `value` that the rates allow. Any will do if `before` is NaN."""
    return np.fmax(np.fmin(value, before + upper * gap), before + lower * gap)


def per_control(moves: Sequence[Move], controls: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """For each control, its whole weight and its tightest rates."""
    weights, rates = np.zeros(len(controls)), np.tile([-math.inf, math.inf], (len(controls), 1))
    for move in moves:
        k = controls.index(move.control)
        weights[k] += move.weight or 0.0
        if move.bounds:
            rates[k] = max(rates[k, 0], move.bounds[0]), min(rates[k, 1], move.bounds[1])
    return weights, rates
