"""Checking that the units of an equation agree.

A bare number or a component without units may stand for any units. So only what is certainly
wrong is refused, and a model may give units to just some of its parts.
"""

import math
from collections.abc import Container, Mapping
from functools import cache
from numbers import Real
from typing import Any

import pyomo.environ as pyo

from ..timeseries.errors import ModelError
from .expressions import operator_name, walk

_PURE_ARGUMENT = {"exp", "sin", "cos", "tan", "sinh", "cosh", "tanh"}
_KEEPING = {"sum", "neg", "abs", "max", "min"}


class _MismatchError(Exception):
    """Units disagree. The message says how."""


class Dimensions:
    """The units of one process. None stands for units that are not known.

    `time` has the units of `horizon`, and `rates` leads from each derivative's id to its state.
    """

    def __init__(self, time: Any, horizon: Any, rates: Mapping, stop: Container[int]) -> None:
        self.known: dict[int, Any] = {}
        per = self.known[id(time)] = self._of_leaf(horizon)
        for rate, state in rates.items():
            units = self._of_leaf(state)
            self.known[rate] = None if None in (per, units) else units / per
        self._opens, self._walked = lambda node: id(node) not in stop, dict[Any, Any]()

    def check(self, expression: Any, name: str) -> None:
        """Raise `ModelError` if the expression adds or compares different units."""
        try:
            walk(expression, self._of_leaf, _apply, self._opens, self._walked)
        except _MismatchError as error:
            raise ModelError(
                f"The units of '{name}' are inconsistent: {error}. Correct the formula or the "
                "units, or write ocp.Process(check_units=False) to use units as labels only."
            ) from None

    def _of_leaf(self, leaf: Any) -> Any:
        """A leaf's units; a number stays, since it may be an exponent."""
        if isinstance(leaf, Real) or id(leaf) in self.known:
            return self.known.get(id(leaf), leaf)
        if hasattr(leaf, "get_units"):
            return None if leaf.get_units() is None else _unit(str(leaf.get_units()))
        return None if hasattr(leaf, "parent_component") else _unit(str(pyo.units.get_units(leaf)))


@cache
def _unit(text: str) -> Any:
    return pyo.units.pint_registry.Unit(text)


def _apply(node: Any, parts: list) -> Any:
    operator = operator_name(node)
    units = [None if isinstance(part, Real) else part for part in parts]
    if operator in ("prod", "div"):
        # Pyomo writes a minus sign as a factor.
        left, right = (
            _unit("") if isinstance(p, Real) and p in (1, -1) else u
            for p, u in zip(parts, units, strict=True)
        )
        if left is None or right is None:
            return None
        return left * right if operator == "prod" else left / right
    if operator in ("pow", "sqrt"):
        exponent = parts[1] if operator == "pow" else 0.5
        return units[0] ** exponent if units[0] is not None and isinstance(exponent, Real) else None
    if operator in _PURE_ARGUMENT:
        if units[0] is not None and _ratio(units[0], _unit("")) != 1:
            raise _MismatchError(
                f"{operator} is applied to {_text(units[0])}, not to a pure number"
            )
        return _unit("")
    if operator in _KEEPING or operator == "Expr_if":
        return _common(units[operator == "Expr_if" :], "it adds {} to {}")
    if operator[0] in "<=":
        _common(units, "one side is in {} and the other in {}")
    return None


def _common(units: list, message: str) -> Any:
    known = [unit for unit in units if unit is not None]
    for other in known[1:]:
        if (ratio := _ratio(known[0], other)) != 1:
            factor = f", which differ by a factor of {max(ratio, 1 / ratio):g}" if ratio else ""
            raise _MismatchError(message.format(_text(known[0]), _text(other)) + factor)
    return known[0] if known else None


def _ratio(one: Any, other: Any) -> float:
    """The factor between two units, or zero if their dimensions differ."""
    base = pyo.units.pint_registry.Quantity(1.0, one / other).to_base_units()
    if any(abs(power) > 1e-9 for power in base.dimensionality.values()):
        return 0.0
    return 1.0 if math.isclose(base.magnitude, 1.0) else float(base.magnitude)


def _text(unit: Any) -> str:
    return f"{unit:~C}".replace("Δ", "") or "a pure number"
