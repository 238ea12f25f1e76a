"""Piecewise polynomials in time, the one form in which inputs and results are held."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy.interpolate import PPoly

DEGREE = 8
# Chebyshev points on [0, 1], ends included: where a piece is sampled.
NODES = (1 - np.cos(np.pi * np.arange(DEGREE + 1) / DEGREE)) / 2
# Two times closer than this share of the horizon are the same time.
COINCIDENT = 1e-11

_ENDS = np.array([0.0, 1.0])
_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(2 * NODES - 1, DEGREE))


@cache
def _inverse_vandermonde(nodes: tuple[float, ...]) -> np.ndarray:
    return np.linalg.inv(np.vander(nodes))


def coefficients(nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Polynomials on [0, 1] through `values`, along the last axis, highest power first."""
    # Fitting the change from the first value keeps constants exact.
    found = (values - values[..., :1]) @ _inverse_vandermonde(tuple(nodes)).T
    found[..., -1] += values[..., 0]
    return found


def lagrange(nodes: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The matrix that interpolates values at `nodes` to the points `at`."""
    return np.vander(at, len(nodes)) @ _inverse_vandermonde(tuple(nodes))


def slopes(nodes: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The matrix that takes values at `nodes` to their interpolant's slope at the points `at`."""
    degree = len(nodes) - 1
    powers = np.vander(at, degree) * np.arange(degree, 0, -1)
    return powers @ _inverse_vandermonde(tuple(nodes))[:-1]


def quadrature(nodes: np.ndarray) -> np.ndarray:
    """Weights that integrate over [0, 1] the interpolant of values at `nodes`."""
    return (1 / np.arange(len(nodes), 0, -1)) @ _inverse_vandermonde(tuple(nodes))


# The weights of the `NODES` in an integral over [0, 1].
WEIGHTS = quadrature(NODES)


def through(edges: np.ndarray, nodes: np.ndarray, values: np.ndarray) -> PPoly:
    """The curve that takes `values[k, j]`, a number or a vector, at node j of its piece k."""
    powers = np.diff(edges)[:, None] ** np.arange(len(nodes) - 1, -1, -1)
    with np.errstate(all="ignore"):
        found = coefficients(nodes, np.moveaxis(values, (0, 1), (-2, -1))) / powers
    found = np.ascontiguousarray(np.moveaxis(found, (-1, -2), (0, 1)))
    return PPoly.construct_fast(found, np.ascontiguousarray(edges, dtype=float))


def constant(value: float, end: float) -> PPoly:
    """The curve that holds one value from time zero to `end`."""
    return PPoly.construct_fast(np.array([[float(value)]]), np.array([0.0, end]))


def steps(edges: np.ndarray, values: np.ndarray) -> PPoly:
    """The curve that holds each value between two edges."""
    return PPoly.construct_fast(np.array([values], dtype=float), np.array(edges, dtype=float))


def lines(edges: np.ndarray, values: np.ndarray) -> PPoly:
    """The curve that joins its values at the edges by straight lines."""
    return through(edges, np.array([0.0, 1.0]), np.column_stack([values[:-1], values[1:]]))


def grid(edges: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The times of the `nodes` of each piece, a row per piece."""
    return edges[:-1, None] * (1 - nodes) + edges[1:, None] * nodes


def inside(curve: PPoly, edges: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Values on `grid(edges, nodes)`. Where the curve jumps at an edge, each side sees its own."""
    times = grid(edges, nodes)
    margin = np.minimum(COINCIDENT * curve.x[-1], np.diff(edges) / 2)[:, None]
    seen = np.clip(times, edges[:-1, None] + margin, edges[1:, None] - margin)
    piece = np.clip(np.searchsorted(curve.x, seen, side="right") - 1, 0, len(curve.x) - 2)
    since = (times - curve.x[piece]).reshape(times.shape + (1,) * (curve.c.ndim - 2))
    return horner((row[piece] for row in curve.c), since)


def roughness(values: np.ndarray) -> np.ndarray:
    """How far the polynomial through values at `NODES` (last axis) may be from their source."""
    return np.abs((values - values[..., :1]) @ _CHEBYSHEV[-2:].T).sum(axis=-1)


def merge(times: np.ndarray, end: float, gap: float = COINCIDENT) -> np.ndarray:
    """Edges from zero to `end` through `times`, no two closer than the share `gap` of it."""
    inner = np.unique(times[(times > gap * end) & (times < end * (1 - gap))])
    distinct = np.diff(inner, prepend=0.0) > gap * end
    return np.concatenate([[0.0], inner[distinct], [end]])


def distance(times: np.ndarray, others: np.ndarray) -> np.ndarray:
    """How far each of the `times` is from the nearest of the `others`."""
    others = np.concatenate([[-np.inf], np.sort(others), [np.inf]])
    right = np.searchsorted(others, times)
    return np.minimum(others[right] - times, times - others[right - 1])


def subdivide(edges: np.ndarray, parts: np.ndarray | int) -> np.ndarray:
    """The edges after piece k is cut into `parts[k]` equal pieces."""
    parts = np.broadcast_to(parts, len(edges) - 1)
    piece = np.repeat(np.arange(len(parts)), parts)
    share = (np.arange(len(piece)) - (np.cumsum(parts) - parts)[piece]) / parts[piece]
    return np.append(edges[piece] + share * np.diff(edges)[piece], edges[-1])


def clip(curve: PPoly, lower: float, upper: float) -> PPoly:
    """The curve held within bounds, with new edges where it meets them."""
    bounds = filter(np.isfinite, (lower, upper))
    meetings = [curve.solve(bound, discontinuity=False, extrapolate=False) for bound in bounds]
    edges = merge(np.concatenate([curve.x, *meetings]), curve.x[-1])
    nodes = (np.arange(len(curve.c)) + 0.5) / len(curve.c)
    return through(edges, nodes, np.clip(inside(curve, edges, nodes), lower, upper))


def jumps(curve: PPoly) -> np.ndarray:
    """The inner edges at which the curve jumps."""
    values = inside(curve, curve.x, _ENDS)
    return curve.x[1:-1][np.abs(values[1:, 0] - values[:-1, 1]) > _noise(curve)]


def corners(curve: PPoly) -> np.ndarray:
    """The inner edges at which the curve or its slope jumps."""
    rates, widths = inside(curve.derivative(), curve.x, _ENDS), np.diff(curve.x)
    bends = np.abs(rates[1:, 0] - rates[:-1, 1])
    if fitted(curve):
        bent = bends * curve.x[-1] > 1e3 * _noise(curve)
    else:
        bent = bends * np.minimum(widths[1:], widths[:-1]) > 100 * _noise(curve)
    return np.union1d(jumps(curve), curve.x[1:-1][bent])


def fitted(curve: PPoly) -> bool:
    """Whether the curve was fitted to a function. Steps and lines are exact but for rounding."""
    return len(curve.c) > 2


def _noise(curve: PPoly) -> np.ndarray:
    """How far the pieces on both sides of each inner edge may differ with no jump between them.

    Rounding is judged on the spot, so that a spike elsewhere hides nothing.
    """
    values = inside(curve, curve.x, NODES)
    sizes = np.abs(values).max(axis=1) + np.ptp(values, axis=1) * curve.x[1:] / np.diff(curve.x)
    return 1e-7 * np.ptp(values) * fitted(curve) + 1e-15 * (sizes[1:] + sizes[:-1])


def pieces(edges: np.ndarray) -> list[tuple[float, float]]:
    """The start and end of each piece."""
    return list(pairwise(edges.tolist()))


def horner(coefficients: Iterable, x: Any) -> Any:
    """A polynomial, highest power first, of a number or a symbol."""
    total: Any = 0.0
    for coefficient in coefficients:
        total = total * x + coefficient
    return total


def formula(curve: PPoly, time: Any, choose: Callable, within: Any = None) -> Any:
    """The curve as an expression of a symbolic time, with `choose(condition, then, otherwise)`.

    Another time may say `within` which piece it is read.
    """
    within = time if within is None else within

    def between(first: int, last: int) -> Any:
        if first == last:
            return horner(curve.c[:, first].tolist(), time - float(curve.x[first]))
        split = (first + last + 1) // 2
        before, after = between(first, split - 1), between(split, last)
        return choose(within <= float(curve.x[split]), before, after)

    return between(0, len(curve.x) - 2)


def locate(edges: np.ndarray, finer: np.ndarray) -> np.ndarray:
    """For each piece between the `finer` edges, the piece between `edges` that holds it."""
    return np.clip(np.searchsorted(edges, (finer[:-1] + finer[1:]) / 2) - 1, 0, len(edges) - 2)


def since(curve: PPoly, start: float, length: float) -> PPoly:
    """The curve over `length` from the time `start`, on a clock that begins there."""
    if not start:
        return until(curve, length) if length < curve.x[-1] else curve
    edges = merge(curve.x - start, length)
    piece = locate(curve.x - start, edges)
    # Each polynomial is expanded anew about its piece's new start, by Horner's scheme.
    powers, shift = curve.c[:, piece].copy(), edges[:-1] + start - curve.x[piece]
    for last in range(len(powers) - 1, 0, -1):
        for k in range(1, last + 1):
            powers[k] += shift * powers[k - 1]
    return PPoly.construct_fast(powers, edges)


def without_slivers(curve: PPoly, end: float, sliver: float) -> PPoly:
    """The curve up to `end`, without a first or last piece that is shorter than `sliver`."""
    inner = curve.x[1:-1]
    first, last = np.searchsorted(inner, [min(sliver, end / 2), max(end - sliver, end / 2)])
    if not first and last == np.searchsorted(inner, end):
        return curve
    edges = np.concatenate([[0.0], inner[first:last], [end]])
    return PPoly.construct_fast(curve.c[:, first : last + 1].copy(), edges)


def in_turn(parts: Sequence[PPoly], edges: np.ndarray) -> PPoly:
    """One curve of several that count from zero, each of which lasts between two `edges`."""
    ends = np.cumsum([part.c.shape[1] for part in parts])
    powers = np.zeros((max(len(part.c) for part in parts), ends[-1]))
    for part, end in zip(parts, ends, strict=True):
        powers[-len(part.c) :, end - part.c.shape[1] : end] = part.c
    starts = [start + part.x[:-1] for start, part in zip(edges, parts, strict=False)]
    times = np.concatenate([*starts, edges[-1:]])
    kept = np.diff(times) > 0  # a late start may round a very short piece away
    return PPoly.construct_fast(
        np.ascontiguousarray(powers[:, kept]), np.append(times[:-1][kept], times[-1])
    )


def until(curve: PPoly, end: float) -> PPoly:
    """The curve cut off at `end`, or continued to it."""
    count = max(1, np.count_nonzero(curve.x[:-1] < end * (1 - COINCIDENT)))
    return PPoly.construct_fast(curve.c[:, :count].copy(), np.append(curve.x[:count], end))
