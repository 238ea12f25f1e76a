"""Deciding what each part of a Pyomo.DAE model is for."""

import math
from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import EqualityExpression
from pyomo.dae import DerivativeVar

from ...timeseries import names
from ...timeseries.errors import ModelError
from ..expressions import leaves
from ..matching import Matching
from ..roles import Free, Implied
from .instants import Instants, active
from .survey import Item, Survey, value_of, varying_rule
from .system import Quantity, System


class Reading:
    """A model's quantities with their roles, and its formulas for one instant.

    `starts` decide the initial state. `surplus` are initial conditions that should follow.
    """

    def __init__(self, model: Any, controls: Any, disturbances: Mapping, initial: Mapping) -> None:
        self.survey = survey = Survey(model)
        self.instants = Instants(survey)
        self.system = System(self.instants.time)
        self.limits: dict[str, Any] = {}
        self.starts: dict[str, Any] = {}
        self.surplus: dict[str, Any] = {}
        self._timeless = Matching()
        for item in survey.items:
            if item.ctype is pyo.Constraint:
                self._read_constraint(item)
        chosen = self._named(controls, "variable for a control")
        given = self._named(disturbances, "variable for a disturbance")
        formulas = [*self.system.equations.values(), *self.limits.values(), *self.starts.values()]
        used = {self._item(leaf) for formula in formulas for leaf in leaves(formula)}
        used |= chosen.keys() | given.keys()
        for item in survey.items:
            fixed = item.ctype is pyo.Var and item.timed and item.last.fixed
            if item in used or (fixed and item.last.value is not None):
                self._read_variable(item, chosen, given)
        self._read_derivatives([item for item in survey.items if item in used])
        self._read_initial(self._named(initial, "state"))
        self.system.reduce_index()
        self._choose_starts()

    def _item(self, leaf: Any) -> Item | None:
        if id(leaf) in self.survey.where:
            return self.survey.where[id(leaf)][0]
        if leaf is not self.instants.time and getattr(leaf, "is_variable_type", bool)():
            raise ModelError(f"'{leaf.name}' is outside the adopted block. Pass the whole model.")
        return None

    def _named(self, given: Any, kind: str) -> dict[Item, Any]:
        """The items that the caller names, each with the value given for it."""
        pairs = given.items() if isinstance(given, Mapping) else [(each, None) for each in given]
        inputs = [i for i in self.survey.items if i.timed and i.ctype in (pyo.Var, pyo.Param)]
        known = {item.name: item for item in inputs}
        aliases = {name: item.name for item in inputs for name in item.names}
        found: dict[Item, Any] = {}
        for target, value in pairs:
            spread = names.assign(target, value, known, kind, aliases)
            found |= {known[name]: each for name, each in spread.items()}
        return found

    def _read_constraint(self, item: Item) -> None:
        formula = self.instants.formula(item) if item.timed else None
        if formula is None:
            data = item.points.get(self.survey.first if item.timed else None)
            if data is None or not active(data):
                return
            formula, times = data.expr, self.instants.times(data.expr)
            if times - {self.survey.first} or (times and not data.equality):
                raise ModelError(
                    f"'{item.name}' constrains single points of time, and is no initial condition. "
                    "Deactivate it, and give the problem a block such as ocp.FinalConstraint."
                )
            if times:
                if not isinstance(formula, EqualityExpression):
                    formula = data.body == data.ub
                self.starts[item.name] = self.instants.from_start(formula)
                return
            if data.equality:
                free = [id(x) for x in leaves(formula) if self._item(x) and not x.is_fixed()]
                self._timeless.add(free)
        if item.last.equality and not isinstance(formula, EqualityExpression):
            formula = formula.args[1] == formula.args[0]
        (self.system.equations if item.last.equality else self.limits)[item.name] = formula

    def _read_variable(self, item: Item, chosen: dict, given: dict) -> None:
        data, arguments = item.last, {}
        if item.ctype is DerivativeVar:
            return
        fixed = [t for t, each in item.points.items() if each.is_fixed()]
        if item in chosen:
            role, first = "control", item.points.get(self.survey.first, data)
            arguments = {"guess": value_of(data)}
            arguments["initial"] = value_of(first) if first.is_fixed() else None
        elif item in given or (item.timed and len(fixed) == len(item.points)):
            role = "disturbance"
            arguments = {"value": given[item] if item in given else self._signal(item)}
        elif not data.is_fixed() and not data.is_continuous():
            raise ModelError(f"'{item.name}' is not continuous. Fix it, or relax its domain.")
        elif not item.timed and id(data) not in self._timeless.equation_of:
            value = value_of(data)
            role = "parameter"
            arguments = {"value": value if fixed else Free(data.lb, data.ub, value)}
        elif set(fixed) - {self.survey.first}:
            raise ModelError(
                f"'{item.name}' is fixed at some times after the start. Fix it at all times, or "
                "unfix it and give the problem an ocp.FinalConstraint."
            )
        else:
            role = "algebraic"
        self.system.add(Quantity(item.name, role, data, arguments))

    def _signal(self, item: Item) -> Any:
        """The signal of a fixed variable or of a Param."""
        values = {t: value_of(data) for t, data in item.points.items()}
        component, start = item.last.parent_component(), self.survey.first
        rule = varying_rule(component) if item.ctype is pyo.Param else None
        if rule and (position := names.time_position(component)) is not None:
            rest = names.split_index(item.last)[0]

            def signal(time: float) -> float:
                index = (*rest[:position], start + time, *rest[position:])
                return pyo.value(rule(component.parent_block(), index if rest else index[0]))

            if all(signal(t - start) == value for t, value in values.items()):
                return signal
        if len(set(values.values())) > 1:
            raise ModelError(
                f"'{item.name}' is fixed at values that differ, and what lies between them is not "
                f"known. Pass disturbances={{'{item.name}': ocp.Signal(times, values)}}; or, for "
                "a final value, unfix it and give the problem an ocp.FinalConstraint."
            )
        return values[self.survey.last]

    def _read_derivatives(self, used: list[Item]) -> None:
        for item in used:
            if item.ctype is not DerivativeVar:
                continue
            data, component = item.last, item.last.parent_component()
            origin = self._item(component.get_state_var()[data.index()])
            if origin and id(origin.last) not in self.system.quantities:
                self._read_variable(origin, {}, {})
            state = self.system.quantities[id(origin.last)]  # type: ignore[union-attr]
            constant = isinstance(state.arguments.get("value"), float | int)
            second = len(component.get_continuousset_list()) > 1
            if second or state.rate or not (state.role == "algebraic" or constant):
                raise ModelError(
                    f"'{item.name}' is a second derivative, or that of an input. Add a variable "
                    "for the rate, and an equation that sets the first derivative to it."
                )
            state.rate = self.system.add(Quantity(item.name, "derivative", data))
            if data.fixed:
                self.system.equations[f"{item.name} (fixed)"] = data == data.value
            elif data.has_lb() or data.has_ub():
                self.limits[f"bounds of {item.name}"] = pyo.inequality(data.lb, data, data.ub)
            state.role = "state"
            if constant:
                state.arguments = {"initial": state.arguments["value"]}
                self.system.equations[f"{state.name} (constant)"] = data == 0

    def _read_initial(self, given: dict[Item, Any]) -> None:
        for quantity in list(self.system.quantities.values()):
            item = self.survey.where[id(quantity.data)][0]
            first = item.points.get(self.survey.first)
            if item in given:
                if quantity.role != "state":
                    raise ModelError(
                        f"'{item.name}' is not a state. Give initial= for states only."
                    )
                quantity.arguments["initial"] = given[item]
            elif first is not None and first.is_fixed() and quantity.role == "state":
                quantity.arguments["initial"] = math.nan if first.value is None else first.value
            elif (
                first is not None
                and first.is_fixed()
                and quantity.role in ("algebraic", "derivative")
            ):
                self.starts[f"{item.name} (fixed at the start)"] = quantity.data == first.value

    def _choose_starts(self) -> None:
        """Keep the conditions that decide a state. One on an algebraic may be a placeholder."""
        system, matching = self.system, self.system.match()
        for quantity in system.quantities.values():
            if quantity.role == "algebraic" and quantity.rate and "initial" in quantity.arguments:
                value = quantity.arguments.pop("initial")
                self.starts[f"{quantity.name} (fixed at the start)"] = quantity.data == value
        formulas = list(system.equations.values())
        for uses, formula in zip(matching.uses, formulas, strict=True):
            uses += self._open_states(formula)
        for name, formula in list(self.starts.items()):
            unknowns = system.used(formula, "algebraic", "derivative") + self._open_states(formula)
            if matching.add(unknowns):
                del self.starts[name]
                if any(each.rate for each in system.used(formula, "state", "algebraic")):
                    self.surplus[name] = formula
        for quantity in matching.equation_of:
            if quantity.role == "state":
                first = self.survey.where[id(quantity.data)][0].points[self.survey.first]
                quantity.arguments["initial"] = Implied(first.value)

    def _open_states(self, formula: Any) -> list[Quantity]:
        return [x for x in self.system.used(formula, "state") if "initial" not in x.arguments]
