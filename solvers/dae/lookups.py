"""Tables in CasADi's terms.

A table is continuous, so it is written with no comparison, which would count as a switch: each
interval adds a polynomial of the argument clipped to it.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from ...models.lookup import Lookup, hermite_basis
from ..functions import Evaluator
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
    return values if len(weights) == 1 else ca.dot(values, weights[1])


def _weights(table: Lookup, axis: np.ndarray, x: ca.SX) -> ca.SX:
    """The weight of each coefficient along one axis.

    At a tie, min and max have half the derivative, so on a point its two intervals are averaged.
    """
    if table.outside == "hold":
        x = _clip(x, axis[0], axis[-1])
        # Zero, but it makes up the other half of the derivative at the table's ends.
        x += 2 * (x - _clip(x, axis[0], axis[-1]))
    starts, stops, widths = ca.DM(axis[:-1]), ca.DM(axis[1:]), ca.DM(np.diff(axis))
    if table.kind == "linear":
        inner = ca.DM(axis[1:-1])
        above = ca.vertcat(x, ca.fmax(x, inner))
        rise = (ca.vertcat(ca.fmin(above[:-1, :], inner), above[-1]) - starts) / widths
        return ca.vertcat(1, rise) - ca.vertcat(rise, 0)
    rise, left, right = hermite_basis((_clip(x, starts, stops) - starts) / widths, widths)
    before, after = ca.fmin(x, axis[0]) - axis[0], ca.fmax(x, axis[-1]) - axis[-1]
    values = ca.vertcat(1, rise) - ca.vertcat(rise, 0)
    return ca.vertcat(values, ca.vertcat(left, after) + ca.vertcat(before, right))


def _clip(x: ca.SX, lower: ca.DM, upper: ca.DM) -> ca.SX:
    return ca.fmin(ca.fmax(x, lower), upper)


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
