"""Deciding what each part of a Pyomo.DAE model is for."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import EqualityExpression, RangedExpression
from pyomo.dae import DerivativeVar

from ...timeseries import names
from ...timeseries.bounds import bounds_at
from ...timeseries.errors import ModelError
from ..components import SECOND_DERIVATIVE, is_active, is_second_derivative, require_continuous
from ..expressions import leaves
from ..matching import Matching
from ..roles import Free, Implied
from .instants import Instants
from .survey import Item, Survey, value_of
from .system import Quantity, System
from .values import Values


class Reading:
    """A model's quantities with their roles, and its formulas for one instant.

    `starts` decide the initial state. `surplus` are initial conditions that should follow.
    `finals` hold at the model's last time.
    """

    def __init__(self, model: Any, controls: Any, disturbances: Mapping, initial: Mapping) -> None:
        self.survey = survey = Survey(model)
        self.instants = Instants(survey)
        self.values = Values(self.instants)
        self.system = System(self.instants.time)
        self.limits: dict[str, Any] = {}
        self.starts: dict[str, Any] = {}
        self.surplus: dict[str, Any] = {}
        self.finals: dict[str, Any] = {}
        self._timeless = Matching()
        for item in survey.items:
            if item.ctype is pyo.Constraint:
                self._read_constraint(item)
        self._chosen = self._named(controls, "variable for a control")
        self.values.given = self._named(disturbances, "variable for a disturbance")
        formulas = self.system.equations, self.limits, self.starts, self.finals
        used = {self._item(x) for each in formulas for f in each.values() for x in leaves(f)}
        used |= self._chosen.keys() | self.values.given.keys()
        used |= {item for item in survey.items if self._is_limited_rate(item, used)}
        for item in survey.items:
            fixed = item.ctype is pyo.Var and survey.last in item.points and item.last.fixed
            if item in used or (fixed and item.last.value is not None):
                self._read_variable(item)
        for item in survey.items:
            if item.ctype is DerivativeVar and item in used:
                self._read_derivative(item)
        self._read_initial(self._named(initial, "state"))
        self.system.reduce_index()
        self._choose_starts()
        self._read_bounds()
        self._refuse_final_steps()

    def _item(self, leaf: Any) -> Item | None:
        item = self.survey.locate(leaf)[0]
        if item or leaf is self.instants.time or not getattr(leaf, "is_variable_type", bool)():
            return item
        if leaf.ctype is pyo.BooleanVar:
            raise ModelError(
                f"A process cannot use the BooleanVar '{leaf.name}'. "
                "Write the condition itself in pyo.Expr_if."
            )
        raise ModelError(f"'{leaf.name}' is outside the adopted block. Pass the whole model.")

    def _named(self, given: Any, kind: str) -> dict[Item, Any]:
        """The items that the caller names, each with the value given for it."""
        pairs = given.items() if isinstance(given, Mapping) else [(each, None) for each in given]
        inputs = [i for i in self.survey.items if i.timed and i.ctype in (pyo.Var, pyo.Param)]
        inputs += self.survey.immutable
        known = {item.name: item for item in inputs}
        aliases = {name: item.name for item in inputs for name in item.names}
        found: dict[Item, Any] = {}
        for target, value in pairs:
            try:
                spread = names.assign(target, value, known, kind, aliases)
            except ModelError as error:
                raise self._not_an_input(names.name_of(target), kind) or error from None
            found |= {known[name]: each for name, each in spread.items()}
        for item in found:
            if item in self.survey.immutable or is_immutable(item):
                raise ModelError(
                    f"'{item.name}' cannot be a {kind}: it is an immutable Param, of which the "
                    "equations hold only the numbers. Declare it with mutable=True."
                )
        return found

    def _not_an_input(self, name: str, kind: str) -> ModelError | None:
        """The error for a name that is the model's, though not that of something over time."""
        component = self.survey.model.find_component(name.partition("[")[0])
        if getattr(component, "ctype", None) not in (pyo.Var, pyo.Param):
            return None
        if names.time_position(component) is not None:
            return None
        immutable = component.ctype is pyo.Param and not component.mutable
        return ModelError(
            f"There is no {kind} named '{name}': that {component.ctype.__name__} is constant. "
            f"Index it by time{', and declare it with mutable=True' * immutable}."
        )

    def _read_constraint(self, item: Item) -> None:
        formula = start = final = None
        if item.timed:
            formula, start, final = self.instants.constraint(item)
        elif is_active(item.last) and self.instants.times(item.last.expr, item.name):
            start = item.last.expr
        elif is_active(item.last):
            formula = self.instants.generalised(item.last.expr, None, item.name)
            formula = self.instants.written_out(formula)
            if item.last.equality:
                free = [id(x) for x in leaves(formula) if self._item(x) and not x.is_fixed()]
                self._timeless.add(free)
        if start is not None:
            self._read_start(item.name + " (at the start)" * (formula is not None), start)
        if final is not None:
            self.finals[item.name] = final
        if formula is not None and (equation := _equation(formula)) is not None:
            self.system.equations[item.name] = equation
        elif formula is not None:
            self.limits[item.name] = formula

    def _read_start(self, name: str, relation: Any) -> None:
        equation = _equation(relation)
        if equation is None or self.instants.times(relation, name) - {self.survey.first}:
            raise ModelError(
                f"'{name}' constrains single points of time, and is no initial condition. "
                "Deactivate it, and give the problem a block such as ocp.FinalConstraint."
            )
        self.starts[name] = self.instants.from_start(equation)

    def _is_limited_rate(self, item: Item, used: set) -> bool:
        """Whether a derivative constrains a variable by its own bounds, or by being fixed."""
        if item.ctype is not DerivativeVar or self._origin(item) not in used:
            return False
        later = [data for t, data in item.points.items() if t != self.survey.first]
        return any(data.fixed or data.has_lb() or data.has_ub() for data in later)

    def _origin(self, derivative: Item) -> Any:
        data = derivative.last
        return self._item(data.parent_component().get_state_var()[data.index()])

    def _fixed_throughout(self, item: Item) -> bool:
        """Whether an item is fixed at all times. Refuses one that is fixed at some later ones."""
        fixed = {
            t: data.is_fixed() for t, data in item.points.items() if t not in self.survey.probes
        }
        if not all(fixed.values()) and any(fixed[t] for t in fixed.keys() - {self.survey.first}):
            raise ModelError(
                f"'{item.name}' is fixed at some times after the start. Fix it at all times, or "
                "unfix it and give the problem an ocp.FinalConstraint."
            )
        return all(fixed.values())

    def _read_variable(self, item: Item) -> None:
        data, arguments = item.last, {}
        if item.ctype is DerivativeVar:
            return
        fixed = item in self.values.given or self._fixed_throughout(item)
        stepped = item in self._chosen and item.ctype is pyo.Var and self._is_stepped(item)
        if item.ctype is pyo.Var and (item in self._chosen or not fixed) and not stepped:
            for each in item.points.values():
                require_continuous(each, item.name)
        if item in self._chosen:
            role, first = "control", item.points.get(self.survey.first, data)
            arguments = {"guess": value_of(data)}
            arguments["initial"] = value_of(first) if first.is_fixed() else None
            arguments |= _domain(data) if stepped else {}
        elif item.timed and fixed:
            role, arguments = "disturbance", {"value": self.values.signal(item)}
        elif not item.timed and id(data) not in self._timeless.equation_of:
            value = value_of(data)
            role, arguments = "parameter", {"value": value if fixed else Free(guess=value)}
        else:
            role = "algebraic"
        self.system.add(Quantity(item.name, role, data, arguments))

    def _is_stepped(self, item: Item) -> bool:
        """Whether a variable has one discrete domain at all times."""
        domain = item.last.domain
        return not item.last.is_continuous() and all(
            each.domain is domain or each.domain == domain for each in item.points.values()
        )

    def _read_derivative(self, item: Item) -> None:
        data, origin = item.last, self._origin(item)
        if is_second_derivative(data.parent_component()):
            raise ModelError(f"'{item.name}' {SECOND_DERIVATIVE}")
        if id(origin.last) not in self.system.quantities:
            self._read_variable(origin)
        state = self.system.quantities.get(id(origin.last))
        constant = state and isinstance(state.arguments.get("value"), float | int)
        mixed = len(data.parent_component().get_continuousset_list()) > 1
        if mixed or not state or state.rate or not (state.role == "algebraic" or constant):
            raise ModelError(
                f"'{item.name}' is a second derivative, or that of an input. Add a variable "
                "for the rate, and an equation that sets the first derivative to it."
            )
        state.rate = self.system.add(Quantity(item.name, "derivative", data))
        if not self._fixed_throughout(item):
            for each in item.points.values():
                require_continuous(each, item.name)
            lower, upper = (
                b if math.isfinite(b) else None for b in self.values.bounds(item, "derivative")
            )
            if (lower, upper) != (None, None):
                self.limits[f"bounds of {item.name}"] = pyo.inequality(lower, data, upper)
        elif callable(rate := self.values.signal(item)):
            raise ModelError(f"'{item.name}' is fixed at values that vary. Write an equation.")
        else:
            self.system.equations[f"{item.name} (fixed)"] = data == rate
        state.role = "state"
        if constant:
            state.arguments = {"initial": state.arguments["value"]}
            self.system.equations[f"{state.name} (constant)"] = data == 0

    def _read_bounds(self) -> None:
        for quantity in self.system.quantities.values():
            item, role = self.survey.locate(quantity.data)[0], quantity.role
            if item is None or item.ctype is not pyo.Var or role == "disturbance":
                continue
            bounds = quantity.arguments["bounds"] = self.values.bounds(item, role)
            first = item.points.get(self.survey.first)
            initial = quantity.arguments.get("initial")
            replaced = initial is not None and not isinstance(initial, Implied)
            if first is None or first.fixed or role == "control" or replaced:
                continue
            lower, upper = bounds_at(bounds, 0.0, f"'{item.name}'")
            if (first.has_lb() and first.lb > lower) or (first.has_ub() and first.ub < upper):
                raise ModelError(
                    f"'{item.name}' has tighter bounds at the start than later. Fix it there, or "
                    "for a state pass initial={name: ocp.Free(lower, upper)}."
                )

    def _refuse_final_steps(self) -> None:
        """A signal's step at the very end lasts no time, but a limit on a state would feel it."""
        system, held = self.system, ("state", "algebraic")
        limits = [each for each in self.limits.values() if system.used(each, *held)]
        limited = {z for each in limits for z in system.used(each, "algebraic")}
        for quantity in system.quantities.values():
            bounds = quantity.arguments.get("bounds", ())
            if quantity.role == "algebraic" and any(b not in (-math.inf, math.inf) for b in bounds):
                limited.add(quantity)
        if limited:
            limits += [e for e in system.equations.values() if not system.used(e, "derivative")]
        for item in self.values.stepping:
            if any(
                x is item.last for each in [*limits, *self.finals.values()] for x in leaves(each)
            ):
                raise ModelError(
                    f"'{item.name}' steps at the last time, where it may decide a constraint. Give "
                    "it a signal in disturbances=..., and the problem an ocp.FinalConstraint."
                )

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
                for each in system.used(formula, "parameter"):
                    if isinstance(each.arguments["value"], Free):
                        raise ModelError(
                            f"'{name}' constrains the free variable '{each.name}' at the start. "
                            "Fix that, or write the constraint without members over time."
                        )
                if any(each.rate for each in system.used(formula, "state", "algebraic")):
                    self.surplus[name] = formula
        for quantity in matching.equation_of:
            if quantity.role == "state":
                first = self.survey.where[id(quantity.data)][0].points[self.survey.first]
                quantity.arguments["initial"] = Implied(first.value)

    def _open_states(self, formula: Any) -> list[Quantity]:
        return [x for x in self.system.used(formula, "state") if "initial" not in x.arguments]


def _equation(relation: Any) -> Any:
    """A relation as an equation, or None if it leaves room."""
    if isinstance(relation, RangedExpression):
        lower, body, upper = relation.args
        numbers = isinstance(lower, Real) and isinstance(upper, Real)
        return body == lower if lower is upper or (numbers and lower == upper) else None
    return relation if isinstance(relation, EqualityExpression) else None


def _domain(data: Any) -> dict[str, Any]:
    """A discrete domain as a control's arguments. A set of the model's own is copied."""
    if data.domain.isfinite() and not data.is_integer():
        return {"values": list(data.domain)}
    if not data.is_integer():
        raise ModelError(
            f"'{names.name_of(data.parent_component())}' has the domain {data.domain}, which is "
            "neither finite nor all integers. Give it a pyo.Set of the values that it may take."
        )
    return {"domain": pyo.Integers}  # the bounds hold the rest


def is_immutable(item: Item) -> bool:
    """Whether an item is a Param that cannot change."""
    return item.last.ctype is pyo.Param and not item.last.parent_component().mutable
