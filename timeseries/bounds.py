"""Bounds of which either side may vary in time: a number, a signal or a curve."""

import math
from typing import Any, TypeAlias

import numpy as np
from scipy.interpolate import PPoly

from . import curves
from .errors import ModelError, interval
from .signals import Signal, tabulate, values_at

Bounds: TypeAlias = tuple[Any, Any]
SIDES = ("lower", "upper")
_ENDS = np.array([0.0, 1.0])


def read_bounds(given: Any, what: str) -> Bounds:
    """The bounds of `what`, each a signal or a float that is infinite where there is none."""
    if not isinstance(given, tuple | list) or len(given) != 2:
        return interval(given, what)
    timed = [callable(side) and not hasattr(side, "is_expression_type") for side in given]
    numbers = interval([None if t else side for t, side in zip(timed, given, strict=True)], what)
    lower, upper = (given[k] if timed[k] else numbers[k] for k in (0, 1))
    return lower, upper


def varies(bounds: Bounds) -> bool:
    """Whether a side is more than a number."""
    return callable(bounds[0]) or callable(bounds[1])


def envelope(bounds: Bounds) -> tuple[float, float]:
    """Numbers that enclose the bounds at all times. Nothing is known of a plain function."""
    found = [-math.inf, math.inf]
    for k, (side, extreme) in enumerate(zip(bounds, (np.min, np.max), strict=True)):
        if isinstance(side, PPoly):
            found[k] = float(extreme(_turning_points(side)[1]))
        elif isinstance(side, Signal):
            found[k] = float(extreme(side.values))
        elif not callable(side):
            found[k] = side
    return found[0], found[1]


def bounds_at(bounds: Bounds, times: Any, what: str) -> np.ndarray:
    """The lower bounds at some times, and then the upper ones."""
    times = np.asarray(times, dtype=float)
    try:
        found = np.array([values_at(side, times) for side in bounds])
    except Exception as error:
        raise ModelError(
            f"A bound of {what} fails between the times {times.min():g} and {times.max():g} "
            f"({type(error).__name__}: {error}). "
            "Give a function that takes the time alone and returns a number."
        ) from error
    wrong = ~(found[0] <= found[1] + 1e-9 * np.nan_to_num(np.abs(found), posinf=0.0).max())
    if wrong.any():
        lower, upper = (each[wrong].flat[0] for each in found)
        raise ModelError(
            f"The bounds of {what} leave no room at time {times[wrong].flat[0]:g}, where the "
            f"lower is {lower:g} and the upper {upper:g}. Keep the lower at or below the upper."
        )
    return found


def tightest(bounds: Bounds, edges: np.ndarray, what: str) -> np.ndarray:
    """A row of the highest lower bound between each two edges, and one of the lowest upper.

    A step at an edge counts only on its own side. A plain function is seen at nine times.
    """
    margin = 1e-9 * np.diff(edges).min() + 4 * np.spacing(edges[-1])
    times = curves.grid(edges, curves.NODES)
    times = np.clip(times, edges[:-1, None] + margin, edges[1:, None] - margin)
    lower, upper = bounds_at(bounds, times, what)
    found = np.array([lower.max(axis=1), upper.min(axis=1)])
    for row, side, extreme in zip(found, bounds, (np.maximum, np.minimum), strict=True):
        if isinstance(side, Signal | PPoly):
            known = isinstance(side, Signal)
            at, values = (side.times, side.values) if known else _turning_points(side)
            within = slice(*np.searchsorted(at, [edges[0], edges[-1]]))
            at, values = at[within], values[within]
            piece = np.searchsorted(edges, at, side="right") - 1
            inner = (at > times[piece, 0]) & (at < times[piece, -1])
            extreme.at(row, piece[inner], values[inner])
    return found


def as_curves(bounds: Bounds, end: float, what: str) -> Bounds:
    """The bounds from time zero to `end`, with a curve for each signal."""
    found = list(bounds)
    for k, side in enumerate(bounds):
        if isinstance(side, PPoly):
            found[k] = curves.until(side, end)
        elif callable(side):
            found[k] = tabulate(side, end, f"The {SIDES[k]} bound of {what}")
    return found[0], found[1]


def since(bounds: Bounds, start: float) -> Bounds:
    """The bounds with their time counted from `start`."""

    def later(side: Any) -> Any:
        if isinstance(side, Signal):
            return Signal(side.times - start, side.values, side.kind)
        return (lambda time: side(start + time)) if callable(side) else side

    return later(bounds[0]), later(bounds[1])


def tighter(one: Bounds, other: Bounds) -> Bounds:
    """What two pairs of numbers or curves allow together."""
    found = []
    for k, pair in enumerate(zip(one, other, strict=True)):
        first, second = sorted(pair, key=callable, reverse=True)
        limits = (second, math.inf) if k == 0 else (-math.inf, second)
        found.append(clip(first, limits) if callable(first) else (max, min)[k](pair))
    return found[0], found[1]


def clip(curve: PPoly, bounds: Bounds) -> PPoly:
    """The curve held within numbers or curves, with new edges where it meets them."""
    for sign, side in zip((-1, 1), bounds, strict=True):
        if callable(side) or math.isfinite(side):
            gap = _difference(curve, side)
            if (sign * _turning_points(gap)[1]).max() > 0:
                meetings = gap.roots(discontinuity=False, extrapolate=False)
                edges = curves.merge(np.append(gap.x, meetings), gap.x[-1])
                nodes = _nodes(len(gap.c))
                own, limit = (_values(each, edges, nodes) for each in (curve, side))
                beyond = (sign * (own - limit)).mean(axis=1, keepdims=True) > 0
                curve = curves.through(edges, nodes, np.where(beyond, limit, own))
    return curve


def excess(curve: PPoly, bounds: Bounds) -> float:
    """The most that a curve is outside numbers or curves; negative if it stays inside."""
    found = -math.inf
    for sign, side in zip((-1, 1), bounds, strict=True):
        if callable(side) or math.isfinite(side):
            found = max(found, float((sign * _turning_points(_difference(curve, side))[1]).max()))
    return found


def _nodes(count: int) -> np.ndarray:
    """Chebyshev's points within a piece, through which a polynomial is well conditioned."""
    return (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2


def _values(side: Any, edges: np.ndarray, nodes: np.ndarray) -> Any:
    return curves.inside(side, edges, nodes) if callable(side) else side


def _difference(curve: PPoly, side: Any) -> PPoly:
    other = side if callable(side) else curve
    edges = curves.merge(np.append(curve.x, other.x), curve.x[-1])
    nodes = _nodes(max(len(curve.c), len(other.c)))
    return curves.through(edges, nodes, _values(curve, edges, nodes) - _values(side, edges, nodes))


def _turning_points(curve: PPoly) -> tuple[np.ndarray, np.ndarray]:
    """The times, in order, and the values at both ends of each piece and where it is level."""
    times = curves.grid(curve.x, _ENDS).ravel()
    values = curves.inside(curve, curve.x, _ENDS).ravel()
    if len(curve.c) > 2:
        level = curve.derivative().roots(discontinuity=False, extrapolate=False)
        level = level[np.isfinite(level)]
        times, values = np.append(times, level), np.append(values, curve(level))
    order = np.argsort(times, kind="stable")
    return times[order], values[order]
