"""The one formula that a constraint or an expression has at every instant."""

from numbers import Real
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.var import ScalarVar
from pyomo.core.expr.visitor import replace_expressions

from ...timeseries import names
from ...timeseries.errors import ModelError
from ..expressions import fingerprint, leaves
from ..rules import quietly
from .survey import Item, Survey

# What Pyomo and NumPy say when a rule needs a number for the time.
_NUMERIC = ("non-constant Pyomo", "Implicit conversion of Pyomo", "ufunc")


class _SwitchError(Exception):
    """A rule branches on the time, or needs it as a number."""


class _Time(ScalarVar):
    """The last point where it is an index, and a variable where a rule computes with it."""

    def __init__(self, first: float, point: float, *_: Any, **__: Any) -> None:
        super().__init__(name="time")
        self.construct()
        self.first, self.point = first, point

    def __hash__(self) -> int:
        return hash(self.point)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Real) and other not in (self.first, self.point):
            raise _SwitchError
        return other is self or (isinstance(other, Real) and other == self.point)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __gt__(self, other: Any) -> Any:
        return (isinstance(other, Real) and other == self.first) or super().__gt__(other)

    def __float__(self) -> float:
        raise _SwitchError

    __int__ = __round__ = __float__


class Instants:
    """Reads formulas in terms of each item's last member, and of `time`."""

    def __init__(self, survey: Survey) -> None:
        self.survey = survey
        self.time = _Time(survey.first, survey.last)

    def formula(self, item: Item) -> Any:
        """The item's formula; None for a constraint that holds at the start at most."""
        survey, what = self.survey, f"'{item.name}'"
        constraint = item.ctype is pyo.Constraint
        points = {t: data for t, data in item.points.items() if not constraint or active(data)}
        if points.keys() <= {survey.first}:
            return None
        if points.keys() >= set(survey.time) - {survey.first}:
            if (timed := self._with_time(item)) is not None:
                return timed
            if all(self._same(item.last, data, t) for t, data in points.items()):
                return item.last.expr
        raise ModelError(
            f"{what} is not one formula for every instant. Write what changes in time as an "
            "input, with a signal in disturbances=..., and conditions at the end as an "
            "ocp.FinalConstraint."
        )

    def times(self, expression: Any) -> set[float]:
        """The times of the members that an expression uses."""
        found = (self.survey.where.get(id(leaf), (None, None))[1] for leaf in leaves(expression))
        return {time for time in found if time is not None}

    def from_start(self, expression: Any) -> Any:
        """An expression of the first point, in terms of the last."""
        found = {id(leaf): self.survey.where.get(id(leaf)) for leaf in leaves(expression)}
        return replace_expressions(expression, {k: v[0].last for k, v in found.items() if v})

    def _with_time(self, item: Item) -> Any:
        """The rule's result in terms of `time`, if it computes with its index."""
        component = item.last.parent_component()
        rule, position = getattr(component, "_rule", None), names.time_position(component)
        if rule is None or position is None or rule.constant() or rule.contains_indices():
            return None
        rest = names.split_index(item.last)[0]
        index = (*rest[:position], self.time, *rest[position:])
        try:
            with quietly():
                result = rule(component.parent_block(), index if rest else self.time)
                used = leaves(result)
        except Exception as error:
            if isinstance(error, _SwitchError) or any(text in str(error) for text in _NUMERIC):
                raise ModelError(
                    f"'{item.name}' branches on the time t, or takes it for a plain number. Use "
                    "pyo.Expr_if and Pyomo's functions, or an input with a signal in "
                    "disturbances=...."
                ) from error
            return None  # the rule cannot be called like this, so its results must speak
        return result if any(leaf is self.time for leaf in used) else None

    def _same(self, last: Any, other: Any, time: Any) -> bool:
        """Whether two members differ only in the time at which they take each quantity."""
        survey, table = self.survey, dict[Any, int]()

        def then(leaf: Any) -> Any:
            item, when = survey.where.get(id(leaf), (None, None))
            if when == survey.last and item:
                return item.points.get(time)
            return leaf if when in (None, survey.first) else "at another time"

        return fingerprint(last.expr, then, table) == fingerprint(other.expr, lambda x: x, table)


def active(constraint: Any) -> bool:
    """Whether a constraint and every block above it are active."""
    return constraint is None or (constraint.active and active(constraint.parent_block()))
