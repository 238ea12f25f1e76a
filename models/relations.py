"""Equations and inequalities in one form: lower <= body <= upper, with numbers for bounds."""

import math
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import EqualityExpression, InequalityExpression, RangedExpression

from ..timeseries.errors import ModelError, interval
from .expressions import leaves, shown, substitute
from .rules import refuse_array


@dataclass(frozen=True, eq=False)
class Relation:
    """A Pyomo expression, `body`, between two `bounds`."""

    name: str
    body: Any
    bounds: tuple[float, float]


def relations(name: str, result: Any) -> list[Relation]:
    """What a constraint's rule returned, as relations: two if a range has a variable bound."""
    what = f"'{name}'"
    refuse_array(result, what)
    if isinstance(result, EqualityExpression):
        result = (result.args[1], result.args[0], result.args[1])
    elif isinstance(result, InequalityExpression):
        left, right = result.args
        result = (left, right, None) if is_constant(left) else (None, left, right)
    elif isinstance(result, RangedExpression):
        result = result.args
    elif isinstance(result, tuple) and len(result) == 2:
        result = (result[1], result[0], result[1])
    if not isinstance(result, tuple) or len(result) != 3:
        raise ModelError(
            f"{what} returns {shown(result)}, which is not a relation between variables. "
            "Return one such as m.x[t] <= 1, or (lower, expression, upper)."
        )
    lower, body, upper = result
    if getattr(body, "is_indexed", bool)():
        raise ModelError(f"{what} uses all of '{body.name}'. Index it, as in m.x[t].")
    if is_constant(lower) and is_constant(upper):
        bounds = [present_value(bound) for bound in (lower, upper)]
        return [Relation(name, body, interval(bounds, what))]
    if lower is upper:
        return [Relation(name, body - lower, (0.0, 0.0))]
    found = []
    if lower is not None:
        found.append(Relation(name, body - lower, (0.0, math.inf)))
    if upper is not None:
        found.append(Relation(name, body - upper, (-math.inf, 0.0)))
    return found


def is_constant(side: Any) -> bool:
    """Whether a side has no variable, not even a fixed one, which may get another value later."""
    found = leaves(side) if hasattr(side, "is_expression_type") else []
    return not any(getattr(leaf, "is_variable_type", bool)() for leaf in found)


def present_value(side: Any) -> Any:
    """A constant side as a number, or None. `pyo.value` would evaluate a shared part repeatedly."""
    if not hasattr(side, "is_expression_type"):
        return side
    return pyo.value(substitute(side, {id(leaf): pyo.value(leaf) for leaf in leaves(side)}))
