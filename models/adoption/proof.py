"""Whether a formula for every instant is what Pyomo's own rule gave at one time."""

import math
import random
from itertools import pairwise
from numbers import Real
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import EqualityExpression, RelationalExpression

from ..expressions import fingerprint, leaves, operator_name, walk
from .survey import Survey


class Proof:
    """Compares formulas in `time` and in each item's last member with the refined copy.

    An expression over time counts as a variable here, as it has a proof of its own.
    """

    def __init__(self, survey: Survey, time: Any) -> None:
        self.survey, self.time = survey, time
        timed = [item for item in survey.items if item.ctype is pyo.Expression and item.timed]
        self.named = {id(data) for item in timed for data in item.points.values()}
        self.named |= {key for key, own in survey.twins.items() if id(own) in self.named}
        self._random, self._drawn = random.Random(0), dict[Any, float]()

    def has_time(self, formula: Any) -> bool:
        """Whether a formula computes with the time itself."""
        return any(leaf is self.time for leaf in leaves(formula, self.named))

    def holds(self, formula: Any, members: dict[Any, Any]) -> bool:
        """Whether a formula is, at each time, the expression that `members` has for it."""
        # With a number for the time, Pyomo simplifies a formula, so only values can be compared.
        same = self._equal_values if self.has_time(formula) else self._equal_forms
        return all(same(formula, expression, time) for time, expression in members.items())

    def _at(self, leaf: Any, time: Any) -> Any:
        """What a leaf of a formula is at one time; with None, the copy's own member."""
        item, when = self.survey.locate(leaf)
        if leaf is self.time or item is None:
            return time if leaf is self.time else leaf
        moved = time is not None and when == self.survey.last
        return item.points.get(time if moved else when)

    def _equal_forms(self, formula: Any, expression: Any, time: Any) -> bool:
        table: dict = {}
        ours = fingerprint(formula, lambda leaf: self._at(leaf, time), table, self.named)
        return ours == fingerprint(expression, lambda leaf: self._at(leaf, None), table, self.named)

    def _equal_values(self, formula: Any, expression: Any, time: Any) -> bool:
        (ours, size), (theirs, _) = self._gaps(formula, time), self._gaps(expression, None)
        return len(ours) == len(theirs) and all(
            math.isclose(one, other, rel_tol=0, abs_tol=1e-11 * size)
            for one, other in zip(ours, theirs, strict=True)
        )

    def _gaps(self, formula: Any, time: Any) -> tuple[list[float], float]:
        """A value, or how far a relation's sides are apart; and the size of those."""
        relation = isinstance(formula, RelationalExpression)
        sides = [self._value(side, time) for side in (formula.args if relation else [formula])]
        gaps = [left - right for left, right in pairwise(sides)] if relation else sides
        gaps += [-gaps[0]] if isinstance(formula, EqualityExpression) else []
        size = max([abs(side) for side in sides if math.isfinite(side)], default=0.0)
        return sorted(gap for gap in gaps if gap != -math.inf), size

    def _value(self, formula: Any, time: Any) -> float:
        def leaf(node: Any) -> tuple[float, bool]:
            node = self._at(node, time)
            if isinstance(node, Real):
                return float(node), True
            if hasattr(node, "parent_component") or node is None:
                return self._draw(id(node)), False
            return pyo.value(node), True  # units, or a wrapped number

        return walk(formula, leaf, self._apply, lambda node: id(node) not in self.named)[0]

    def _apply(self, node: Any, operands: list[tuple[float, bool]]) -> tuple[float, bool]:
        """An operation's value, and whether that depends on the time at most."""
        name, values = operator_name(node), [value for value, _ in operands]
        known = all(constant for _, constant in operands)
        if name == "Expr_if" and operands[0][1]:
            return operands[1 if values[0] else 2]
        trivial = name == "pow" and operands[1] in ((0, True), (1, True))
        if known or trivial or name in ("sum", "prod", "div", "neg"):
            try:
                return float(node._apply_operation(values)), known or (trivial and not values[1])
            except (ArithmeticError, TypeError, ValueError):  # in a branch that is not taken
                return math.nan, known
        # In place of a function stands one that has no domain to leave, and no branch to hide in.
        values = [abs(values[0] - values[1])] if name == "==" else values
        mixed = sum(self._draw((name, k)) * math.asinh(value) for k, value in enumerate(values))
        return self._draw(name) + mixed, False

    def _draw(self, key: Any) -> float:
        if key not in self._drawn:
            self._drawn[key] = self._random.uniform(0.5, 1.5)
        return self._drawn[key]
