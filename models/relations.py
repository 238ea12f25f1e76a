"""Equations and inequalities in one form: lower <= body <= upper, with numbers for bounds."""

import math
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import EqualityExpression, InequalityExpression, RangedExpression
from pyomo.core.expr.visitor import identify_variables

from ..timeseries.errors import ModelError, interval


@dataclass(frozen=True, eq=False)
class Relation:
    """A Pyomo expression, `body`, between two `bounds`."""

    name: str
    body: Any
    bounds: tuple[float, float]


def relations(name: str, result: Any) -> list[Relation]:
    """What a constraint's rule returned, as relations: two if a range has a variable bound."""
    what = f"'{name}'"
    if isinstance(result, EqualityExpression):
        result = (result.args[1], result.args[0], result.args[1])
    elif isinstance(result, InequalityExpression):
        left, right = result.args
        result = (left, right, None) if _constant(left) else (None, left, right)
    elif isinstance(result, RangedExpression):
        result = result.args
    elif isinstance(result, tuple) and len(result) == 2:
        result = (result[1], result[0], result[1])
    if not isinstance(result, tuple) or len(result) != 3:
        raise ModelError(
            f"{what} returns {result}, which is not a relation between variables. "
            "Return one such as m.x[t] <= 1, or (lower, expression, upper)."
        )
    lower, body, upper = result
    if getattr(body, "is_indexed", bool)():
        raise ModelError(f"{what} uses all of '{body.name}'. Index it, as in m.x[t].")
    if _constant(lower) and _constant(upper):
        bounds = [None if bound is None else pyo.value(bound) for bound in (lower, upper)]
        return [Relation(name, body, interval(bounds, what))]
    if lower is upper:
        return [Relation(name, body - lower, (0.0, 0.0))]
    found = []
    if lower is not None:
        found.append(Relation(name, body - lower, (0.0, math.inf)))
    if upper is not None:
        found.append(Relation(name, body - upper, (-math.inf, 0.0)))
    return found


def _constant(side: Any) -> bool:
    # A fixed variable is no constant: a parameter may be given another value later.
    return side is None or next(identify_variables(side, include_fixed=True), None) is None
