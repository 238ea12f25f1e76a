"""Functions given by a table, and their node in a Pyomo expression."""

import hashlib
from itertools import product
from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike
from pyomo.core.base.units_container import PintUnitExtractionVisitor
from pyomo.core.expr.numeric_expr import Numeric_NPV_Mixin, NumericExpression
from pyomo.repn.standard_repn import _collect_external_fn, _repn_collectors
from scipy.interpolate import PchipInterpolator, PPoly

from ..timeseries import curves
from ..timeseries.errors import ModelError, choice
from ..timeseries.signals import Piecewise


class Lookup(Piecewise):
    """A function of one or two arguments, from a table.

    Call it on numbers, arrays or Pyomo expressions: `cp(300)`, `cp(m.T[t])`, `eta(m.n[t], 2.5)`.

    Args:
        x: The points, rising or falling; or a pair `(xs, ys)` of them for two arguments.
        y: The value at each point. For two arguments, `y[i][j]` belongs to `xs[i]` and `ys[j]`.
        kind: `"smooth"` has a continuous slope and does not overshoot the data.
            `"linear"` joins the points.
        outside: Past the table's ends, `"hold"` keeps the last value and `"extend"` the last slope.
            A result that went there says so in its `remarks`.
        name: What such a remark calls the table.

    Raises:
        ModelError: The points are out of order, a value is missing, or the sizes do not match.
    """

    def __init__(
        self, x: Any, y: ArrayLike, kind: str = "smooth", outside: str = "hold", name: str = ""
    ) -> None:
        choice(kind, ("smooth", "linear"), "The kind of a Lookup")
        choice(outside, ("hold", "extend"), "A Lookup's outside")
        self.kind, self.outside, self.name = kind, outside, str(name)
        self.axes, values = _read(x, y)
        self.values = values
        # Along each axis: the values at the points, and for a smooth table then the slopes.
        self.coefficients = _hermite(self.axes, values) if kind == "smooth" else values
        for array in (*self.axes, values, self.coefficients):
            array.flags.writeable = False
        contents = [kind, outside, self.name, values.tolist(), [a.tolist() for a in self.axes]]
        self.digest = hashlib.sha256(repr(contents).encode()).hexdigest()

    def __call__(self, *arguments: Any) -> Any:
        """The table's value: a number, an array or a Pyomo expression, as the arguments are."""
        if len(arguments) != len(self.axes):
            raise ModelError(
                f"{self!r} takes {('one argument', 'two arguments')[len(self.axes) - 1]}, and "
                f"was given {len(arguments)}. Give one for each axis of the table."
            )
        arrays = [_argument(each) for each in arguments]
        if any(each.dtype.hasobject for each in arrays):
            return np.frompyfunc(self._node, len(arrays), 1)(*arrays)
        values = self._interpolate(np.broadcast_arrays(*arrays))
        return values if values.ndim else float(values)

    def curve(self, end: float) -> PPoly:
        """The table as a signal: SciPy's piecewise polynomial from time zero to `end`."""
        edges = curves.merge(self.axes[0], end)
        nodes = np.linspace(0, 1, 4 if self.kind == "smooth" else 2)
        return curves.through(edges, nodes, self(curves.grid(edges, nodes)))

    def __repr__(self) -> str:
        sizes = " by ".join(str(len(axis)) for axis in self.axes)
        return f"Lookup({f'{self.name!r}, ' * bool(self.name)}{sizes} points, {self.kind})"

    def _node(self, *arguments: Any) -> Any:
        symbolic = [each for each in arguments if hasattr(each, "is_potentially_variable")]
        if not symbolic:
            return self(*arguments)
        varying = any(each.is_potentially_variable() for each in symbolic)
        return (LookupExpression if varying else ConstantLookupExpression)(arguments, self)

    def _interpolate(self, arguments: Any) -> np.ndarray:
        total = np.zeros(arguments[0].shape)
        for terms in product(*map(self._weights, self.axes, arguments)):
            entries, weights = zip(*terms, strict=True)
            total += self.coefficients[entries] * np.prod(weights, axis=0)
        return total

    def _weights(self, axis: np.ndarray, x: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """The coefficients along one axis that count at `x`, each with its weight."""
        inside = np.clip(x, axis[0], axis[-1])
        x = inside if self.outside == "hold" else x
        k = np.searchsorted(axis[1:-1], x, side="right")
        width = axis[k + 1] - axis[k]
        if self.kind == "linear":
            rise = (x - axis[k]) / width
            return [(k, 1 - rise), (k + 1, rise)]
        rise, left, right = hermite_basis((inside - axis[k]) / width, width)
        left, right = left + np.minimum(x - inside, 0), right + np.maximum(x - inside, 0)
        return [(k, 1 - rise), (k + 1, rise), (len(axis) + k, left), (len(axis) + k + 1, right)]


def hermite_basis(share: Any, width: Any) -> tuple[Any, Any, Any]:
    """At a share of an interval: the weights of its right value, left slope and right slope."""
    rest = 1 - share
    bulge = width * share * rest
    return share * share * (1 + 2 * rest), bulge * rest, -bulge * share


class TableName(str):
    """The name of a table as an operator. Tables with the same contents have the same."""

    table: Lookup


class LookupExpression(NumericExpression):
    """A table applied to Pyomo expressions."""

    __slots__ = ("_arguments", "table")
    PRECEDENCE = None

    def __init__(self, arguments: Any, table: Lookup) -> None:
        self._arguments, self.table = tuple(arguments), table

    @property
    def args(self) -> tuple:
        return self._arguments

    def nargs(self) -> int:
        return len(self._arguments)

    def create_node_with_local_data(self, args: Any, classtype: Any = None) -> Any:
        return self.table(*args)

    def getname(self, *_: Any, **__: Any) -> TableName:
        name = TableName(f"table {self.table.digest}")
        name.table = self.table
        return name

    def _apply_operation(self, result: Any) -> Any:
        return self.table(*result)

    def _to_string(self, values: list[str], *_: Any) -> str:
        return f"{self.table.name or 'Lookup'}({', '.join(values)})"


class ConstantLookupExpression(Numeric_NPV_Mixin, LookupExpression):
    """A table applied to `pyo.Param`s. Pyomo allows it where it allows no variable."""

    __slots__ = ()
    create_node_with_local_data = LookupExpression.create_node_with_local_data


# To Pyomo's analyses of units and of structure, a table is a nonlinear function with no units.
_NODES = LookupExpression, ConstantLookupExpression
PintUnitExtractionVisitor.node_type_method_map |= dict.fromkeys(
    _NODES, lambda *_: pyo.units.pint_registry.dimensionless
)
_repn_collectors.update(dict.fromkeys(_NODES, _collect_external_fn))


def _argument(value: Any) -> np.ndarray:
    """Numbers as an array of floats, and Pyomo expressions as one of objects."""
    if getattr(value, "is_indexed", bool)():
        raise ModelError(f"A Lookup was given all of '{value.name}'. Index it, as in m.x[t].")
    array = np.array(value, dtype=None if np.ndim(value) else object)
    if array.dtype.hasobject and any(hasattr(x, "is_numeric_type") for x in array.flat):
        if all(getattr(x, "is_numeric_type", lambda: True)() for x in array.flat):
            return array
    elif value is not None and array.dtype.kind in "biufO":
        try:
            return np.asarray(value, dtype=float)
        except (TypeError, ValueError):
            pass
    raise ModelError(f"A Lookup was given {value}. Give it numbers or Pyomo expressions.")


def _read(x: Any, y: Any) -> tuple[list[np.ndarray], np.ndarray]:
    """The axes in rising order, and the values over them."""
    nested = isinstance(x, tuple | list) and any(np.iterable(each) for each in x)
    given = list(x) if nested and not any(isinstance(each, str) for each in x) else [x]
    if len(given) > 2:
        raise ModelError(
            f"A Lookup was given {len(given)} axes, and takes one or two. "
            "Write ocp.Lookup(x, y), or ocp.Lookup((xs, ys), grid)."
        )
    names = ["points"] if len(given) == 1 else ["first points", "second points"]
    axes, values = list(map(_axis, given, names)), _numbers(y, "values")
    shape = tuple(map(len, axes))
    if values.shape != shape:
        turned = len(shape) == 2 and values.shape == shape[::-1]
        raise ModelError(
            f"A Lookup has {' by '.join(map(str, shape))} points, but "
            f"{' by '.join(map(str, values.shape or (1,)))} values. Give one value for each point"
            + (", with a row for each of the first points: transpose the grid." if turned else ".")
        )
    falling = tuple(k for k, axis in enumerate(axes) if axis[0] > axis[-1])
    return [np.sort(axis) for axis in axes], np.flip(values, falling)


def _axis(given: Any, what: str) -> np.ndarray:
    axis = _numbers(given, what)
    if axis.ndim != 1 or len(axis) < 2:
        raise ModelError(
            f"The {what} of a Lookup have the shape {axis.shape}. Give a list of two or more "
            "numbers, or for two arguments a pair (xs, ys) of such lists."
        )
    steps = np.diff(axis) * (1 if axis[-1] >= axis[0] else -1)
    for k in np.flatnonzero(steps <= 0):
        if not steps[k]:
            raise ModelError(
                f"The {what} of a Lookup hold {axis[k]:g} twice. Keep one value there; "
                "for a jump, choose between two tables with pyo.Expr_if."
            )
        raise ModelError(
            f"The {what} of a Lookup are out of order: {axis[k + 1]:g} follows {axis[k]:g}. "
            "Sort the table by them."
        )
    return axis


def _numbers(given: Any, what: str) -> np.ndarray:
    try:
        if np.asarray(given).dtype.kind in "cmM":
            raise TypeError
        array: np.ndarray = np.ma.filled(np.ma.array(given, dtype=float, copy=True), np.nan)
    except (TypeError, ValueError):
        raise ModelError(
            f"The {what} of a Lookup are not a table of real numbers. Give plain numbers, in rows "
            "of equal length; to fit or vary a table, multiply its result by a parameter."
        ) from None
    for entry in np.argwhere(~np.isfinite(np.atleast_1d(array))):
        raise ModelError(
            f"The {what} of a Lookup hold {np.atleast_1d(array)[tuple(entry)]} at "
            f"{entry.tolist()}. Give a finite number, or leave that point out."
        )
    return array


def _slopes(axis: np.ndarray, values: np.ndarray, along: int) -> np.ndarray:
    with np.errstate(over="ignore"):  # the harmonic mean of slopes that are nearly zero
        return PchipInterpolator(axis, values, axis=along)(axis, 1)


def _hermite(axes: list[np.ndarray], values: np.ndarray) -> np.ndarray:
    """Values and slopes of cubics that stay within the data around each interval or cell."""
    by_x = _slopes(axes[0], values, 0)
    if len(axes) == 1:
        return np.append(values, by_x)
    by_y = _slopes(axes[1], values, 1)
    twist = (_slopes(axes[1], by_x, 1) + _slopes(axes[0], by_y, 0)) / 2
    # A cell stays within its Bézier points. Those on its sides lie within the data already, and
    # each corner's slopes shrink until the inner point beside it does too.
    ends = [(slice(None, -1), 1 / 3), (slice(1, None), -1 / 3)]
    corners = [values[rows, columns] for (rows, _), (columns, _) in product(ends, ends)]
    least, most, share = np.min(corners, axis=0), np.max(corners, axis=0), np.ones(values.shape)
    for (rows, down), (columns, across) in product(ends, ends):
        at, dx, dy = (rows, columns), down * np.diff(axes[0])[:, None], across * np.diff(axes[1])
        offset = by_x[at] * dx + by_y[at] * dy + twist[at] * dx * dy
        room = np.where(offset > 0, most - values[at], values[at] - least)
        over = np.abs(offset) > room + 1e-14 * (most - least)
        allowed = np.divide(room, np.abs(offset), out=np.ones(room.shape), where=over)
        share[at] = np.minimum(share[at], allowed)
    return np.block([[values, share * by_y], [share * by_x, share * twist]])
