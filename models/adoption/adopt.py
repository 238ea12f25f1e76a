"""Writing what was read from a model into a process, one component for each scalar."""

from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo

from ...timeseries import names
from ...timeseries.errors import ModelError
from ..declare import declare, derivative_name
from ..expressions import leaves, operator_name, substitute, walk
from ..roles import Algebraic, Control, Disturbance, Parameter, State
from .reading import Reading, is_immutable
from .survey import Item, value_of
from .system import Quantity
from .views import show

_ROLES = {role.kind: role for role in (State, Control, Algebraic, Parameter, Disturbance)}


def adopt(kind: Any, model: Any, controls: Any, disturbances: Mapping, initial: Mapping) -> Any:
    """A new process of the class `kind`, which keeps no hold on `model`."""
    single = isinstance(controls, str) or hasattr(controls, "parent_component")
    reading = Reading(model, [controls] if single else list(controls), disturbances, initial)
    survey = reading.survey
    time_units = getattr(survey.time.parent_block(), "time_units", None)
    # Pyomo checks the units of its own models, in which a derivative may have any.
    m = kind(model.name, time_units=time_units, check_units=False)
    writer = _Writer(m, reading)
    for quantity in reading.system.quantities.values():
        if quantity.role != "derivative":
            writer.add_variable(quantity)
    for name, formula in (reading.system.equations | reading.limits).items():
        writer.add_formula(name, pyo.Constraint, formula)
    for name, formula in (reading.starts | reading.surplus).items():
        m._starts.append((name, writer.carry(formula, 1), name in reading.starts))
    for name, formula in reading.finals.items():
        m._finals.append((name, writer.carry(formula, 1), survey.last - survey.first))
    for item, variable in reading.values.in_bounds.items():
        writer.pin(item, variable)
    m._objectives = survey.objectives
    for item in survey.items:
        writer.add_item(item)
    for leaf in survey.clocks:
        leaf.value = m.component("t")
    for name, node in survey.tree.parts.items():
        if model.component(name) is not None and name != "_horizon":
            try:
                m.__dict__[name] = show(node)
            except ModelError as error:
                m._left_out[name] = str(error)
    m._numbers = {item.name for item in survey.items if is_immutable(item)}
    return m


class _Writer:
    def __init__(self, m: Any, reading: Reading) -> None:
        self.m, self.reading, self.survey = m, reading, reading.survey
        self.made: dict[str, Any] = {}
        # For each point of the process's time, what stands there for each of the model's members.
        clock = m.component("time")
        self.at = [{id(reading.instants.time): clock[t] + self.survey.first} for t in (0, 1)]
        self._carried: list[dict] = [{}, {}]

    def carry(self, formula: Any, t: int) -> Any:
        return substitute(formula, self.at[t], self._carried[t])

    def add_variable(self, quantity: Quantity) -> None:
        data, arguments, role = quantity.data, dict(quantity.arguments), _ROLES[quantity.role]
        item = self.survey.where.get(id(data), (None,))[0]
        if role is Algebraic:
            arguments["guess"] = item.points.get(self.survey.first, data).value if item else 0.0
        component, name = data.parent_component(), names.unreserved(quantity.name)
        declared = role(**arguments, units=component.get_units(), doc=item.doc if item else None)
        self.m._declarations[name] = declare(self.m, name, declared)
        self._note(quantity, self.m.component(name), role is not Parameter)
        if role is State and quantity.rate:
            self._note(quantity.rate, self.m.component(derivative_name(name)), True)

    def _note(self, quantity: Quantity, component: Any, timed: bool) -> None:
        self.made[quantity.name] = component
        item = self.survey.where.get(id(quantity.data), (None,))[0]
        for t, there in enumerate(self.at):
            there[id(quantity.data)] = component[t] if timed else component
            if item and item.timed and self.survey.first in item.points:
                there[id(item.points[self.survey.first])] = component[0]
        if item and timed and not item.timed:
            self.m._constants.append(component[1])

    def add_formula(self, name: str, kind: Any, formula: Any, doc: str | None = None) -> None:
        self.made[name] = component = kind(self.m.component("t"), doc=doc)
        self.m.add_component(names.unreserved(name), component)
        for t in (0, 1):
            component[t] = self.carry(formula, t)

    def pin(self, item: Item, variable: str) -> None:
        """Note the value that a Param had when the bound of `variable` was read."""
        if item.name not in self.made:
            self.made[item.name] = pyo.Param(initialize=value_of(item.last), mutable=True)
            self.m.add_component(names.unreserved(item.name), self.made[item.name])
        self.m._pinned.append((self.made[item.name], value_of(item.last), variable))

    def add_item(self, item: Item) -> None:
        """Make an item readable under each of its names."""
        value, timed, fault = self.made.get(item.name), item.timed, ""
        if item.ctype is pyo.Expression:
            try:
                value = self._expression(item)
            except ModelError as error:
                fault = str(error)
        elif value is not None and not timed and value.is_indexed():
            value = value[1]
        elif value is None and item.ctype in (pyo.Var, pyo.Param) and item.last.is_fixed():
            value = None if timed else value_of(item.last)
        for leaf in item.leaves:
            leaf.value, leaf.timed, leaf.fault = value, timed, fault
        self.m._aliases |= {name: item.name for name in item.names if name != item.name}

    def _expression(self, item: Item) -> Any:
        """An expression in the process, or None if that lacks something that it uses."""
        instants = self.reading.instants
        if not item.timed:
            timed = instants.times(item.last, item.name)
            formula = None if timed else self._known(item.last.expr)
            return None if formula is None else self.carry(formula, 1)
        if (formula := self._known(instants.expression(item))) is not None:
            self.add_formula(item.name, pyo.Expression, formula, item.doc)
        return self.made.get(item.name)

    def _known(self, formula: Any) -> Any:
        """The formula with numbers for the constants that no equation uses, or else None."""
        if formula is None or walk(formula, lambda _: False, _is_external, lambda _: True):
            return None
        numbers = {}
        for leaf in leaves(formula):
            if id(leaf) in self.survey.where and id(leaf) not in self.at[1]:
                numbers[id(leaf)] = value_of(leaf) if leaf.is_fixed() else None
                if numbers[id(leaf)] is None or self.survey.where[id(leaf)][0].timed:
                    return None
        return substitute(formula, numbers)


def _is_external(node: Any, operands: list[bool]) -> bool:
    return any(operands) or operator_name(node).startswith("external")
