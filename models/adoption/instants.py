"""The one formula that a constraint or an expression has at every instant."""

from collections.abc import Callable
from contextlib import suppress
from numbers import Real
from typing import Any, NoReturn

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import EqualityExpression, RelationalExpression
from pyomo.core.expr.relational_expr import tuple_to_relational_expr
from pyomo.dae import Integral

from ...timeseries import names
from ...timeseries.errors import ModelError
from ..components import is_active
from ..expressions import leaves, rebuild, substitute, walk
from ..rules import quietly
from .proof import Proof
from .refined import is_skip
from .survey import Item, Survey
from .symbol import Time, over_time, with_symbol


class Instants:
    """Reads formulas in terms of each item's last member, and of `time`.

    An expression that is no such formula, but a number at each time, becomes a Param.
    """

    def __init__(self, survey: Survey) -> None:
        self.survey, self.time = survey, pyo.Var(name="time")
        self.time.construct()
        self.proof = Proof(survey, self.time)
        self._ends = survey.first, survey.last
        self._expressions: dict[Item, Any] = {}  # a formula, or the error to raise at its use
        self._written_out: dict = {}
        for component, rest in survey.skipped:
            name = names.member_name(names.name_of(component), rest)
            rule: Any = over_time(component._rule, component, rest)
            if not is_skip(self._with_symbol(rule, survey.probes[0], name)):
                _refuse(name)
        self._skipped = {(id(component), rest) for component, rest in survey.skipped}
        for item in survey.items:
            if item.ctype is pyo.Expression and item.timed:
                self._read_expression(item)

    def expression(self, item: Item) -> Any:
        """The formula of an expression over time."""
        if isinstance(self._expressions[item], ModelError):
            raise self._expressions[item]
        return self.written_out(self._expressions[item])

    def constraint(self, item: Item) -> tuple[Any, Any, Any]:
        """A constraint's formula at every instant, its own at the start, and its own at the end.

        Each is None if there is none. That of the start is as Pyomo has it.
        """
        survey, (first, last) = self.survey, self._ends
        members = {t: data.expr for t, data in item.points.items() if is_active(data)}
        members = {t: each for t, each in members.items() if not is_skip(each)}
        written = members.keys() & set(survey.written)
        if not written and self._removed(item):
            return None, None, None
        between = any(t in item.points for t in survey.probes)
        key = id(item.last.parent_component()), names.split_index(item.last)[0]
        if not between and (key in self._skipped or (item.rule is None and written == {first})):
            if written - {first, last}:
                _refuse(item.name)
            if last not in written:
                return None, members[first], None
            final = self.generalised(members[last], last, item.name)
            return None, members.get(first), self.written_out(final)
        formula = self._formula(item, members)
        own_start = first in members and not self.proof.holds(formula, {first: members[first]})
        return self.written_out(formula), members[first] if own_start else None, None

    def symbolic(self, rule: Callable[[Any], Any], point: float, name: str) -> Any:
        """The formula that a rule gives for a symbol at one point."""
        return self.generalised(self._with_symbol(rule, point, name), point, name)

    def generalised(self, result: Any, point: Any, name: str) -> Any:
        """A formula of one point, in terms of the last. It may use the first, but no other."""
        survey = self.survey

        def leaf(node: Any) -> Any:
            item, when = survey.locate(node)
            if item is None:
                return self.time if isinstance(node, Time) else node
            if when == point and (point is None or survey.last in item.points):
                return item.last
            return item.points[when] if when in (None, survey.first) else _refuse(name)

        def opens(node: Any) -> bool:
            _refuse_integral(node, name)
            return id(node) not in self.proof.named

        return walk(_relation(result, name), leaf, rebuild, opens)

    def written_out(self, formula: Any) -> Any:
        """A formula with those of the expressions over time in their places."""

        def opens(node: Any) -> bool:
            item, when = self.survey.locate(node)
            return when != self.survey.last or item not in self._expressions

        def leaf(node: Any) -> Any:
            item, when = self.survey.locate(node)
            named = when == self.survey.last and item in self._expressions
            return self.expression(item) if named else node

        return walk(formula, leaf, rebuild, opens, self._written_out)

    def times(self, expression: Any, name: str) -> set[float]:
        """The times of the members that an expression uses."""
        found: list = []

        def opens(node: Any) -> bool:
            _refuse_integral(node, name)
            return True

        walk(expression, found.append, lambda *_: None, opens)
        return {self.survey.locate(leaf)[1] for leaf in found} - {None}

    def from_start(self, expression: Any) -> Any:
        """An expression of the first point, in terms of the last."""
        found = {id(leaf): self.survey.locate(leaf)[0] for leaf in leaves(expression)}
        return substitute(expression, {key: item.last for key, item in found.items() if item})

    def _with_symbol(self, rule: Callable[[Any], Any], point: float, name: str) -> Any:
        with self.survey.masked():
            return with_symbol(rule, point, self._ends, name)

    def _read_expression(self, item: Item) -> None:
        members = {t: data.args[0] for t, data in item.points.items() if data.args[0] is not None}
        try:
            formula = self._formula(item, members)
            if not self.proof.holds(formula, {t: members[t] for t in self._ends if t in members}):
                _refuse(item.name)
            self._expressions[item] = formula
        except ModelError as error:
            if members and all(map(_is_number, members.values())):
                self._make_input(item, members)
            else:
                self._expressions[item] = error

    def _make_input(self, item: Item, numbers: dict) -> None:
        """Put a fixed variable inside each member, and let the item stand for those."""
        for t, data in item.points.items():
            item.points[t] = stand_in = pyo.Var()
            stand_in.construct()
            stand_in.fix(float(pyo.value(numbers[t])) if t in numbers else None)
            data.set_value(stand_in)
            del self.survey.where[id(data)]
            self.proof.named.remove(id(data))
            self.survey.where[id(stand_in)] = item, t
        item.ctype = pyo.Param

    def _formula(self, item: Item, members: dict) -> Any:
        """The formula that the members share after the start."""
        survey, proof, (first, last) = self.survey, self.proof, self._ends
        if not members.keys() >= set(survey.written[1:]):
            _refuse(item.name)
        between = {t: members[t] for t in survey.probes if t in members}
        written = {t: members[t] for t in survey.written if t in members}
        later = {t: each for t, each in written.items() if t != first}
        declared = self._declared(item, survey.probes[0] if between else last)
        if between and (len(between) < len(survey.probes) or not proof.holds(declared, between)):
            _refuse(item.name)
        # With nothing known between the points, the start may not be an exception either.
        if declared is not None and proof.holds(declared, later if between else written):
            return declared
        # What is left was set point by point. It holds throughout if no point is an exception.
        formula = self.generalised(members[last], last, item.name)
        lone = len(written) == 1 and isinstance(formula, RelationalExpression)
        if (lone and not isinstance(formula, EqualityExpression)) or not proof.holds(
            formula, written
        ):
            _refuse(item.name)
        if declared is not None and (proof.has_time(declared) or self._by_rule(item, formula)):
            _refuse(item.name)
        return formula

    def _declared(self, item: Item, point: float) -> Any:
        """What an item's rule or block makes at a point, with a symbol for the time; or None."""
        if item.rule is not None and _result(item.rule, point) is not None:
            return self.symbolic(item.rule, point, item.name)
        data = item.points.get(point)
        if data is None or (point == self.survey.last and id(data) not in self.survey.symbolic):
            return None
        data = self.survey.symbolic.get(id(data), data)
        result = data.expr if item.ctype is pyo.Constraint else data.args[0]
        return self.generalised(result, point, item.name)

    def _by_rule(self, item: Item, formula: Any) -> bool:
        """Whether the item's own rule gives this formula at the last point."""
        last = self.survey.last
        with self.survey.unrefined():
            result = None if item.rule is None else _result(item.rule, last)
        return result is not None and self.proof.holds(
            formula, {last: _relation(result, item.name)}
        )

    def _removed(self, item: Item) -> bool:
        """Whether a constraint that holds at no written point was deactivated or deleted there."""
        made = [item.points[t] for t in self.survey.written if t in item.points]
        if any(not is_active(data) for data in made) or item.rule is None:
            return True
        between = any(t in item.points for t in self.survey.probes)
        return not between or _result(item.rule, self.survey.last) is not None


def _refuse_integral(node: Any, name: str) -> None:
    component = node.parent_component() if node.is_named_expression_type() else None
    if isinstance(component, Integral) and names.is_time(component.get_continuousset()):
        raise ModelError(
            f"'{name}' uses the Integral '{component.name}', which spans all times. Deactivate "
            "it and give the problem an ocp.IntegralConstraint, or integrate in a state."
        )


def _result(rule: Callable[[Any], Any], time: float) -> Any:
    """What a rule gives at one time; None if it skips that or fails."""
    with suppress(Exception), quietly():
        result = rule(time)
        return None if is_skip(result) else result
    return None


def _relation(result: Any, name: str) -> Any:
    """A rule's result as Pyomo stores it."""
    if is_skip(result):
        _refuse(name)
    if isinstance(result, np.ndarray | np.generic):
        return result.item()
    return tuple_to_relational_expr(result) if isinstance(result, tuple) else result


def _is_number(expression: Any) -> bool:
    return isinstance(expression, Real | np.ndarray) or expression.is_constant()


def _refuse(name: str) -> NoReturn:
    raise ModelError(
        f"'{name}' is not one formula for every instant. Write what changes in time as an "
        "input, with a signal in disturbances=..., and conditions at the end as an "
        "ocp.FinalConstraint."
    )
