"""Numbers that may vary in time: the values of Params and fixed variables, and bounds."""

import logging
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from ...timeseries import names
from ...timeseries.bounds import SIDES
from ...timeseries.errors import ModelError
from ...timeseries.signals import signal as require_signal
from ..expressions import leaves, substitute
from ..rules import explained, quietly
from .instants import Instants
from .survey import Item, value_of
from .symbol import BranchError, Time, over_time

_NONE = (-math.inf, math.inf)
_TIGHTER = (max, min)


class Values:
    """Reads each as a number, or as a function of the time since the start.

    `given` are the caller's signals. `in_bounds` has each Param without time that is in a
    bound, with the variable's name. `stepping` are the signals that step at the very end.
    """

    def __init__(self, instants: Instants) -> None:
        self.instants, self.survey = instants, instants.survey
        self.given: Mapping[Item, Any] = {}
        self.in_bounds: dict[Item, str] = {}
        self.stepping: list[Item] = []
        self._signals: dict[Item, Any] = {}
        for item in self.survey.immutable:
            if any(value != item.last for value in item.points.values()) or self._computes(item):
                raise ModelError(
                    f"'{item.name}' varies in time, and the equations hold only its numbers. "
                    "Declare it with mutable=True."
                )

    def signal(self, item: Item) -> Any:
        """The signal of a Param or of a fixed variable."""
        if item not in self._signals:
            found = self.given[item] if item in self.given else self._read_signal(item)
            self._signals[item] = found
        return self._signals[item]

    def bounds(self, item: Item, role: str) -> tuple[Any, Any]:
        """A variable's bounds after the start, each a signal, or a number that may be infinite."""
        lower, upper = (self._bound(item, k, role) for k in (0, 1))
        return lower, upper

    def _computes(self, item: Item) -> bool:
        """Whether the rule of an immutable Param depends on the time."""
        if item.rule is None or not isinstance(item.last, Real):
            return False
        return callable(self._declared(item.rule, self.survey.written, item.name))

    def _read_signal(self, item: Item) -> Any:
        survey, rule = self.survey, item.rule
        members = {t: data for t, data in item.points.items() if data.is_fixed()}
        values = {t: value_of(data) for t, data in members.items()}
        values = {t: each for t, each in values.items() if each is not None or t in survey.written}
        written = {t: values[t] for t in survey.written if t in values}
        if set(written.values()) == {None}:
            return None
        # A variable's rule is only a guess, unless the variable was fixed at just those values.
        if rule and item.ctype is pyo.Var and not _agrees(_numeric(rule), written):
            rule = None
        found = self._through_time(rule, values, written[max(written)], list(written), item.name)
        unsure = item.ctype is pyo.Var and callable(found) and _all_close(written.values())
        # A block that was built with a symbol for the time has NaN wherever it used that.
        likes = [value_of(survey.symbolic.get(id(data), data)) for data in members.values()]
        unsure |= any(isinstance(each, float) and math.isnan(each) for each in likes)
        if found is None or unsure:
            raise ModelError(
                f"'{item.name}' is fixed at values that differ, and what lies between its points "
                f"is not known. Pass disturbances={{'{item.name}': ocp.Signal(times, values)}}; "
                "or, for a final value, unfix it and give the problem an ocp.FinalConstraint."
            )
        if callable(found) and self._steps_at_the_end(found, f"'{item.name}'"):
            self.stepping.append(item)
        return self._from_zero(found)

    def _bound(self, item: Item, k: int, role: str) -> Any:
        survey, what = self.survey, f"The {SIDES[k]} bound of '{item.name}'"
        sides = {t: data.upper if k else data.lower for t, data in item.points.items()}
        sides = {t: _NONE[k] if side is None else side for t, side in sides.items()}
        values = {t: self._number(side, item.name) for t, side in sides.items()}
        last = max(sides)
        if not item.timed:
            return values[last]
        rule = self._bound_rule(item, k)
        own = self._function(self.instants.generalised(sides[last], last, item.name), item.name)
        found = self._through_time(rule, values, own, survey.written[1:], item.name)
        if callable(found) and _NONE[k] in map(_numeric(found), values):
            # A table of the signal would look at as many times.
            dense = np.linspace(survey.first, survey.last, 10_001)[1:].tolist()
            found = _NONE[k] if all(_numeric(found)(t) == _NONE[k] for t in dense) else None
        if found is None or (callable(found) and role == "derivative"):
            raise ModelError(
                f"{what} differs in time, and is not a finite function of it that a signal could "
                "follow. Give one in bounds=rule, or an inequality in pyo.Constraint; for a "
                "bound at the end, give the problem an ocp.FinalConstraint."
            )
        if callable(found) and self._steps_at_the_end(found, what) and role != "control":
            raise ModelError(f"{what} steps at the last time. Use an ocp.FinalConstraint for that.")
        return self._from_zero(found)

    def _bound_rule(self, item: Item, k: int) -> Callable[[Any], Any] | None:
        """One side of a variable's own rule for its bounds, within its domain."""
        component, rest = item.last.parent_component(), names.split_index(item.last)[0]
        declared, limit = component._rule_bounds, item.last.domain.bounds()[k]
        rule, units = over_time(declared, component, rest), component.get_units()
        if rule is None or declared.constant():
            return None

        def side(time: Any) -> Any:
            found = rule(time)[k]
            if found is None:
                return _NONE[k] if limit is None else limit
            if isinstance(found, Real):
                return found if limit is None else _TIGHTER[k](found, limit)
            if units is not None and not isinstance(time, Time):  # as Pyomo does with a bound
                found = pyo.units.convert(found, units)
            return found if limit is None else (MaxExpression, MinExpression)[k]((found, limit))

        return side

    def _through_time(
        self, rule: Any, values: dict, own: Any, times: list[float], name: str
    ) -> Any:
        """The number or function of the model's time that has these values, or None.

        That is the rule's, if it gives the values at the `times`. Or it is `own`, if that was set
        at every point in place of a constant.
        """
        survey = self.survey
        between = {t: values[t] for t in survey.probes if t in values}
        written = {t: values[t] for t in survey.written if t in values}
        later = {t: written[t] for t in times if t in written}
        declared = None if rule is None else self._declared(rule, times, name)
        if declared is not None and _agrees(declared, later | between):
            return declared
        if declared is None and rule is not None:  # the rule works at the written points only
            between = {}
        if between and _agrees(own, later | between):
            return own
        if callable(declared) or not _all_close(between.values()):
            return None
        return own if _agrees(own, later if len(later) > 1 else written) else None

    def _declared(self, rule: Callable[[Any], Any], times: list[float], name: str) -> Any:
        """A rule as a number or a function. None if it has no value between the points."""
        survey, numeric = self.survey, _numeric(rule)
        if numeric(survey.probes[0]) is None:
            return None
        found: Any = None
        with suppress(BranchError):
            found = self._function(self.instants.symbolic(rule, survey.probes[0], name), name)
        constant = found is not None and not callable(found)
        if constant and _agrees(found, {t: numeric(t) for t in [*times, *survey.probes]}):
            return found
        # A rule that indexes another component can be called only at the points of the time set.
        if all(numeric(math.nextafter(t, math.inf)) is not None for t in survey.probes):
            return lambda time: float(pyo.value(rule(time)))
        return found if callable(found) else lambda time: math.nan

    def _number(self, side: Any, name: str) -> float:
        """A bound at one point, with each Param over time at the value of its signal."""
        if isinstance(side, Real):
            return float(side)
        for leaf in leaves(side):
            item, when = self.survey.locate(leaf)
            if item is not None and item.timed:
                leaf.set_value(float(self._source(item)(when)))
            elif item is not None:
                self.in_bounds.setdefault(item, name)
        with explained(f"A bound of '{name}'"):
            return float(pyo.value(side))

    def _source(self, item: Item) -> Callable[[float], float]:
        """The signal of a Param, as a function of the model's time."""
        found = require_signal(self.signal(item), f"The value of '{item.name}'")
        first = self.survey.first
        return lambda time: found(time - first) if callable(found) else found

    def _function(self, formula: Any, name: str) -> Any:
        """A formula in the time and in Params as a function of the model's time, or a number."""
        if isinstance(formula, Real):
            return float(formula)
        formula, varies = self.instants.written_out(formula), False
        sources: dict[int, Callable] = {id(self.instants.time): lambda time: time}
        found = leaves(formula)
        for leaf in found:
            item, when = self.survey.locate(leaf)
            if when == self.survey.last:
                sources[id(leaf)] = self._source(item)
            varies |= id(leaf) in sources and (item is None or callable(self.signal(item)))
        # In pairs, as ids would not survive being sent to another interpreter.
        pairs = [(leaf, sources[id(leaf)]) for leaf in found if id(leaf) in sources]

        def function(time: float) -> float:
            numbers = {id(leaf): float(source(time)) for leaf, source in pairs}
            return float(pyo.value(substitute(formula, numbers)))

        with explained(f"'{name}'"):
            return function if varies else function(self.survey.last)

    def _steps_at_the_end(self, function: Callable, what: str) -> bool:
        """Whether a function steps at the last time. Refuses a value that only one instant has."""
        survey, numeric = self.survey, _numeric(function)
        size = max(abs(numeric(t) or 0.0) for t in [*survey.written, *survey.probes])
        near = 1e-12 * max(survey.last - survey.first, abs(survey.first), abs(survey.last))
        for t in survey.written[1:]:
            here = numeric(t)
            left, right = (_close(numeric(t + each), here, 1e-4 * size) for each in (-near, near))
            if not left and not right:
                raise ModelError(
                    f"{what} has a value of its own at the time {t:g}, which a signal cannot "
                    "hold. Let it last a while, or give the problem an ocp.FinalConstraint."
                )
        return not left

    def _from_zero(self, found: Any) -> Any:
        first = self.survey.first
        return (lambda time: found(first + time)) if callable(found) else found


def _numeric(rule: Callable[[Any], Any]) -> Callable[[float], float | None]:
    """The rule with a float for its result, or None where it fails."""

    def numeric(time: float) -> float | None:
        with suppress(Exception), quietly(logging.WARNING):
            return float(pyo.value(rule(time)))
        return None

    return numeric


def _agrees(found: Any, values: Mapping) -> bool:
    """Whether a number or a function has these values, by time."""
    numeric = _numeric(found) if callable(found) else lambda _: found
    return all(_close(numeric(t), value) for t, value in values.items())


def _all_close(values: Any) -> bool:
    values = list(values)
    return all(_close(value, values[0]) for value in values)


def _close(one: Any, other: Any, margin: float = 0.0) -> bool:
    numbers = isinstance(one, Real) and isinstance(other, Real)
    return numbers and math.isclose(one, other, rel_tol=1e-12, abs_tol=margin)
