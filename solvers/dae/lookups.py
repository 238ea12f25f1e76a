"""Tables in CasADi's terms.

A table is continuous, so it is written with no comparison, which would count as a switch: each
interval adds a polynomial of the argument clipped to it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from ...models.lookup import Lookup, hermite_basis
from ..functions import Evaluator, column
from .corners import mark
from .dynamics import Dynamics

# A bound on a table's end is passed by less than this share of the last interval.
_SLACK = 1e-3


class TableUse(NamedTuple):
    """A table's arguments in the expression `name`, which count where `active` is not zero.

    `when` picks the points of a run at which the expression holds.
    """

    table: Lookup
    arguments: ca.SX
    active: ca.SX
    name: str
    when: slice


def interpolate(table: Lookup, *arguments: ca.SX) -> ca.SX:
    """A table's value."""
    weights = [_weights(table, axis, x) for axis, x in zip(table.axes, arguments, strict=True)]
    values = ca.mtimes(ca.DM(table.coefficients).T, weights[0])
    value = values if len(weights) == 1 else ca.dot(values, weights[1])
    for x in arguments:
        # A factor of one, but NaN for an argument that is NaN, which min and max would hide.
        value *= 1 + (ca.tanh(x) - ca.tanh(mark(x)))
    return value


def _weights(table: Lookup, axis: np.ndarray, x: ca.SX) -> ca.SX:
    """The weight of each coefficient along one axis.

    At a tie, min and max have half the derivative, so on a point its two intervals are averaged.
    """
    scale = 2.0 ** round(np.log2(np.ptp(axis)))  # which leaves every digit as it is
    x, axis = x / scale, axis / scale
    if table.outside == "hold":
        x = _clip(mark(x), axis[0], axis[-1])
        # Zero, but it makes up the other half of the derivative at the table's ends.
        x += 2 * (x - _clip(x, axis[0], axis[-1]))
    starts, stops, widths = ca.DM(axis[:-1]), ca.DM(axis[1:]), ca.DM(np.diff(axis))
    if table.kind == "linear":
        x, inner = mark(x), ca.DM(axis[1:-1])
        above = ca.vertcat(x, ca.fmax(x, inner))
        rise = (ca.vertcat(ca.fmin(above[:-1, :], inner), above[-1]) - starts) / widths
        return ca.vertcat(1, rise) - ca.vertcat(rise, 0)
    shares = (_clip(x, starts, stops) - starts) / widths
    rise, left, right = hermite_basis(shares, widths)
    before, after = ca.fmin(x, axis[0]) - axis[0], ca.fmax(x, axis[-1]) - axis[-1]
    values = ca.vertcat(1, rise) - ca.vertcat(rise, 0)
    return ca.vertcat(values, scale * (ca.vertcat(left, after) + ca.vertcat(before, right)))


def _clip(x: ca.SX, lower: ca.DM, upper: ca.DM) -> ca.SX:
    return ca.fmin(ca.fmax(x, lower), upper)


def table_times(dynamics: Dynamics) -> np.ndarray:
    """The times at which the tables of time have their points."""
    time, found = dynamics.point[dynamics.t], [np.empty(0)]
    for use in dynamics.lookups:
        for axis, x in zip(use.table.axes, ca.vertsplit(use.arguments), strict=True):
            rate, first = ca.densify(ca.jacobian(x, time)), ca.substitute(x, time, ca.SX(0))
            if rate.is_constant() and first.is_constant() and float(rate):
                found.append((axis - float(first)) / float(rate))
    return np.concatenate(found)


class Turns:
    """The points at which tables start or stop rising or falling. It is false if there are none.

    A peak lies between two of them, so it cannot hide in a piece that has at most one.
    `points` holds them for each of the tables' `arguments`.
    """

    def __init__(self, inputs: ca.SX, uses: Sequence[TableUse]) -> None:
        self.arguments = column([use.arguments for use in uses])
        self._evaluate = Evaluator(inputs, self.arguments)
        self.points = []
        for table in (use.table for use in uses):
            for k, axis in enumerate(table.axes):
                signs = np.sign(np.diff(np.moveaxis(table.values, k, 0), axis=0))
                changes = np.diff(signs, axis=0, prepend=0, append=0).reshape(len(axis), -1)
                self.points.append(axis[changes.any(axis=1)])

    def __bool__(self) -> bool:
        return bool(self.points)

    def skipped(self, points: np.ndarray) -> np.ndarray:
        """Which pieces, given by their nodes, pass two turns. An integrator may skip nodes."""
        found = np.zeros(len(points), dtype=bool)
        for turns, x in zip(self.points, np.moveaxis(self._evaluate(points), -1, 0), strict=True):
            least, most = np.fmin.reduce(x, axis=1), np.fmax.reduce(x, axis=1)
            found |= np.searchsorted(turns, most) - np.searchsorted(turns, least) > 1
        return found


def remarks_on_tables(dynamics: Dynamics, points: np.ndarray) -> tuple[str, ...]:
    """A sentence for each end of a table that is passed at some points, given in order of time."""
    points, found = points.reshape(-1, dynamics.t + 1), dict[tuple, tuple[float, str]]()
    for use in dynamics.lookups if points.size else ():
        evaluate = Evaluator(dynamics.point, ca.vertcat(use.active, use.arguments))
        active, *arguments = evaluate(points[use.when]).T
        for k, (axis, x) in enumerate(zip(use.table.axes, arguments, strict=True)):
            for end, before in (axis[:2], axis[:-3:-1]):
                past = np.where((active != 0) & ~np.isnan(x), (x - end) / (end - before), 0)
                worst, key = past.argmax(), (use.table.digest, k, end)
                if past[worst] > found.get(key, (_SLACK,))[0]:
                    time = points[use.when][worst, dynamics.t]
                    found[key] = past[worst], _remark(use, k, x[worst], time)
    return tuple(sentence for _, sentence in found.values())


def _remark(use: TableUse, k: int, value: float, time: float) -> str:
    table, axis = use.table, use.table.axes[k]
    subject = f"The table '{table.name}'" if table.name else "A table"
    argument = ("first argument", "second argument")[k] if table.axes[1:] else "argument"
    return (
        f"{subject} in '{use.name}' is read outside its range, {axis[0]:g} to {axis[-1]:g}: its "
        f"{argument} reaches {value:.6g} at time {time:.6g}. Past the end, the last "
        f"{'value is held' if table.outside == 'hold' else 'slope is extended'}."
    )
