"""A process read into flat lists of variables and equations, for one instant of time.

Until it is discretised, `m.t` has two points. The components at the last point stand for
every instant, and a state at the first point is its initial value.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import EqualityExpression

from ..timeseries import names
from ..timeseries.bounds import Bounds, bounds_at, envelope, varies
from ..timeseries.errors import ModelError, interval, number
from ..timeseries.signals import SignalLike, first_value
from . import domains, rules
from .components import check_process, require_continuous
from .declare import Declaration, declaration, derivative_name, signal_bounds, time_set
from .delays import complete
from .dimensions import Dimensions
from .expressions import fingerprint, leaves
from .process import Process, clock, require_process
from .relations import Relation, relations
from .roles import Free, middle

# Arguments of roles that a user may try to change afterwards, and what would change them.
_ASSIGNED = {
    "initial": ", or for a state write m.{0}[0].fix(value)",
    "bounds": ", or write m.{0}.setlb(lower) and m.{0}.setub(upper)",
    "value": ", or in the inputs of a simulation or a loop",
    "guess": ", or write ocp.solve(problem, guess={{'{0}': ...}})",
    "nominal": "",
}


@dataclass(frozen=True, eq=False)
class Variable:
    """One scalar variable of a process.

    `value` is a state's initial value, a parameter's value, a disturbance's signal, a delay's
    history, or else the guess. Where `free` holds bounds or `steady` or `implied` is true,
    it is a guess too. A side that has one of the `signal_bounds` has their envelope in `bounds`.
    An integer control takes only its `values`, which rise. In a phase, what is `linked` comes from
    an earlier phase: an initial value, a parameter's value, or a control's input in force.
    A delay lasts `delay`, which is the value of the parameter named `length` if there is one.
    The history of one that is `cyclic` is what its source does before the horizon ends.
    """

    name: str
    role: str
    value: Any
    bounds: tuple[float, float] = (-math.inf, math.inf)
    free: tuple[float, float] | None = None
    in_force: float | None = None
    nominal: float | None = None
    units: str = ""
    doc: str = ""
    steady: bool = False
    implied: bool = False
    source: str = ""  # what a delay delays or a bound bounds, or an offset's or derivative's state
    delay: float = 0.0
    data: Any = None  # its Pyomo component, if it was read from one
    signal_bounds: Bounds = (None, None)
    values: tuple[float, ...] | None = None
    linked: bool = False
    length: str = ""
    cyclic: bool = False

    @property
    def bounds_over_time(self) -> Bounds:
        """On each side the signal, or else the number."""
        (lower, upper), numbers = self.signal_bounds, self.bounds
        return numbers[0] if lower is None else lower, numbers[1] if upper is None else upper

    def bounds_at(self, time: float) -> tuple[float, float]:
        """The bounds at one time."""
        if not varies(self.signal_bounds):
            return self.bounds
        lower, upper = bounds_at(self.bounds_over_time, time, f"'{self.name}'").tolist()
        return lower, upper

    @property
    def has_history(self) -> bool:
        """Whether a delay starts with values of its own, and not with its source's."""
        return self.value is not None and bool(self.delay or self.length)

    @property
    def before_start(self) -> float:
        """The value just before time zero: the input in force, or else the first."""
        return first_value(self.value) if self.in_force is None else self.in_force


def stand_in(name: str, role: str, value: SignalLike) -> Variable:
    """A signal that is no part of the process, for use in expressions."""
    data = pyo.Var(name=name)
    data.construct()
    return Variable(name, role, value, data=data)


class Structure:
    """The variables, equations and inequalities of a process. Reading changes nothing in it."""

    def __init__(self, process: Process) -> None:
        _refuse_unsupported(process)
        self.process = process
        self.time = clock(process)[1]
        self.time_units: str = process._time_units
        self.variables: dict[str, Variable] = {}
        self.derivatives: dict[str, Any] = {}
        # For each id of a component at the last point, the same component at the first.
        self.first: dict[int, Any] = {id(self.time): clock(process)[0]}
        self.aliases: dict[str, str] = {}
        # Each initial condition of an adopted model: its name, itself, and whether it decides.
        self.starts: list[tuple[str, Any, bool]] = []
        # Each constraint of an adopted model at its last time, with that time; its objectives.
        self.finals: list[tuple[Relation, float]] = []
        self.objectives: list[str] = []
        # As `first`, for the algebraics of an adopted model that are constant in time.
        self._constants: dict[int, Any] = {}
        for block in process.block_data_objects():
            if isinstance(block, Process):
                self._read_adopted(block)
        for component in process.component_objects(pyo.Var):
            self._read_variable(component)
        if not self.derivatives:
            raise ModelError("The process has no state. Declare one: m.x = ocp.State(initial=0).")
        for variable in self.with_role("delay"):
            self.variables[variable.name] = complete(variable, self.variables, self.time_units)
        self._starts = {id(data) for data in self.first.values()}
        self.atoms = self._starts | self.first.keys()  # the ids of what is never taken apart
        self.equations: dict[str, Any] = {}  # the constraints that are equalities at every instant
        self.inequalities: list[Relation] = []  # at every instant
        self.conditions: list[Relation] = []  # on parameters and initial values
        self.expressions: dict[str, Any] = {}
        for component in process.component_objects(pyo.Expression):
            if component is not clock(process):
                self._read_expression(component)
        for component in process.component_objects(pyo.Constraint, active=True):
            self._read_constraint(component)
        self._dimensions = None
        if process._check_units and any(v.units for v in self.variables.values()):
            rates = {id(rate): self.variables[x].data for x, rate in self.derivatives.items()}
            self._dimensions = Dimensions(self.time, process._horizon, rates, self.atoms)
        for name, data in [*self.expressions.items(), *self.equations.items()]:
            self.check_units(data.expr, name)

    def check_units(self, expression: Any, name: str) -> None:
        """Raise `ModelError` if an expression adds or compares different units."""
        if self._dimensions:
            self._dimensions.check(expression, name)

    def with_role(self, role: str) -> list[Variable]:
        """The variables that have one role, in the order of their declaration."""
        return [variable for variable in self.variables.values() if variable.role == role]

    def offsets(self) -> list[Variable]:
        """For each state, a signal that adds to its rate what the equations leave out."""
        states = self.with_role("state")
        return [replace(stand_in(f"offset.{x.name}", "offset", 0.0), source=x.name) for x in states]

    def before_start(self, variable: Variable) -> float:
        """The value of an input just before time zero."""
        if variable.role == "delay" and not variable.has_history:
            return self.before_start(self.variables[variable.source])
        return variable.before_start

    def leaves(self, result: Any) -> list:
        """Those of an expression, or of several. Time and derivatives are among them."""
        if isinstance(result, tuple | list):
            return [leaf for part in result for leaf in self.leaves(part)]
        return leaves(result, self.atoms) if hasattr(result, "is_expression_type") else []

    def evaluate(self, rule: Callable, what: str, final: bool = False) -> Any:
        """The result of `rule(m, t)` for one instant, which is the last if `final`."""
        last = rules.call(rule, self.process, (1,), what)
        rules.refuse_bare_time(lambda t: rule(self.process, t), what, final)
        # A final rule may name the last point outright, as long as it names no other.
        if not final or any(id(leaf) in self._starts for leaf in self.leaves(last)):
            self._check_uniform(rules.call(rule, self.process, (0,), what), last, what)
        return last

    def _read_adopted(self, block: Process) -> None:
        above = "" if block is self.process else names.name_of(block) + "."
        self.aliases |= {above + other: above + own for other, own in block._aliases.items()}
        for name, formula, decides in block._starts:
            self.starts.append((above + name, formula, decides))
        for name, formula, span in block._finals:
            self.finals += [(each, span) for each in relations(above + name, formula)]
        self.objectives += [above + name for name in block._objectives]
        for data, value, variable in block._pinned:
            if data.value != value or not data.is_fixed():
                raise ModelError(
                    f"'{names.name_of(data)}' has changed, but the bound of '{above + variable}' "
                    "was read from it at adoption. Change it in the Pyomo model, and adopt again."
                )
        self._constants |= {id(data): data.parent_component()[0] for data in block._constants}

    def _read_variable(self, component: Any) -> None:
        declared = declaration(component)
        if declared is None:
            return
        for attribute in _ASSIGNED.keys() & vars(component).keys():
            name = names.name_of(component)
            raise ModelError(
                f"Assigning to '{name}.{attribute}' has no effect in Pyomo. Give it where the "
                f"variable is declared{_ASSIGNED[attribute].format(name)}."
            )
        for index in declared.members:
            variable = _variable(component, declared, index)
            self.variables[variable.name] = variable
            if declared.kind != "parameter":
                self.first[id(variable.data)] = component[(*index, 0)]
            if declared.kind == "state":
                rate = component.parent_block().component(derivative_name(component.local_name))
                self.derivatives[variable.name] = rate[(*index, 1)]
                self.first[id(rate[(*index, 1)])] = rate[(*index, 0)]

    def _read_expression(self, component: Any) -> None:
        if names.time_position(component) is None:
            return
        if not component.local_name.startswith("_"):
            self.expressions.update(self._instants(component, component._rule))
        elif not any(id(data) in self.atoms for data in component.values()):
            list(self._instants(component, component._rule))  # checked, though not reported

    def _read_constraint(self, component: Any) -> None:
        if names.time_position(component) is None:
            for data in component.values():
                if data.active:
                    self._read_condition(data)
            return
        for name, data in self._instants(component, component.rule):
            if isinstance(data.expr, EqualityExpression):
                self.equations[name] = data
            else:
                self.inequalities += relations(name, data.expr)

    def _read_condition(self, data: Any) -> None:
        if any(id(leaf) in self.first for leaf in self.leaves(data.expr)):
            raise ModelError(
                f"'{data.name}' constrains one point of time. Write pyo.Constraint(m.t, rule=...) "
                "for all times, or add an ocp.FinalConstraint to the problem."
            )
        self.conditions += relations(data.name, data.expr)

    def _instants(self, component: Any, rule: Any) -> Iterator[tuple[str, Any]]:
        """Name and last point of each member of a component indexed by time."""
        position = names.time_position(component)
        points: dict[tuple, dict] = {}
        for data in component.values():
            if getattr(data, "active", True):
                index, point = names.split_index(data)
                points.setdefault(index, {})[point] = data
        for index, found in points.items():
            name = names.member_name(names.name_of(component), index)
            what = f"'{name}'"

            def again(t: Any, index: tuple = index) -> Any:
                full = (*index[:position], t, *index[position:])
                return rule(component.parent_block(), full if len(full) > 1 else t)

            if rule is not None:
                rules.refuse_bare_time(again, what)
            first, last = (found[t].expr if t in found else pyo.Constraint.Skip for t in (0, 1))
            self._check_uniform(first, last, what)
            yield name, found[1]

    def _check_uniform(self, first: Any, last: Any, what: str) -> None:
        """Refuse a rule that is not the same at each instant, or that ties instants together."""
        if first is pyo.Constraint.Skip and last is first:
            return
        if last is pyo.Constraint.Skip:
            same = False
        elif first is pyo.Constraint.Skip:
            same = not any(id(leaf) in self._starts for leaf in self.leaves(last))
        else:
            table: dict = {}
            outline = self._outline(last, self.first, table)
            same = outline == self._outline(first, self._constants, table)
        if not same:
            raise ModelError(
                f"{what} must be one formula for every instant, but it depends on the index t or "
                "uses other points of m.t. Use m.time[t] for time, initial=... for a start "
                "value, and blocks such as ocp.IntegralCost or ocp.RateLimit to link instants."
            )

    def _outline(self, result: Any, replaced: dict[int, Any], table: dict) -> Any:
        if isinstance(result, tuple | list):
            return [self._outline(part, replaced, table) for part in result]
        if not hasattr(result, "is_expression_type") and not isinstance(result, Real):
            return str(result)
        return fingerprint(result, lambda leaf: replaced.get(id(leaf), leaf), table, self.atoms)


def _variable(component: Any, declared: Declaration, index: tuple) -> Variable:
    name, role = names.member_name(names.name_of(component), index), declared.kind
    member = declared.members[index]
    if role == "parameter":
        data = start = component[index or None]
    else:
        data, start = component[(*index, 1)], component[(*index, 0)]
    _check_domain(data, start, name, role)
    signals = signal_bounds(data, member)
    bounded = Variable(name, role, None, _bounds(data, name), signal_bounds=signals)
    bounds, first, free = envelope(bounded.bounds_over_time), bounded.bounds_at(0.0), None
    value: SignalLike | None = member.signal
    if role in ("state", "parameter"):
        what = f"The {'initial ' * (role == 'state')}value of '{name}'"
        value = None if start.value is None else number(start.value, what)
        if not start.fixed and value is not None and not member.steady:
            free = _bounds(start, name)
            if varies(signals):
                free = Free(*free).resolve(what, first)[:2]
            value = min(max(value, free[0]), free[1]) if varies(signals) else value
    if role != "parameter" and (data.fixed or (start.fixed and role != "state")):
        if not (data.fixed and start.fixed and role in ("control", "disturbance")):
            raise ModelError(
                f"'{name}' is fixed at a point of m.t. Use initial=... for the start, and "
                "ocp.FinalConstraint or ocp.PathConstraint for later times."
            )
        value = number(data.value, f"The fixed value of '{name}'")
        bounds, signals = (value, value) if role == "control" else bounds, (None, None)
    values = None
    if role == "control":
        values = domains.allowed(data, member.values, bounds, member.in_force, f"'{name}'")
    if values:
        bounds = values[0], values[-1]
        if value is None:  # what was in force may lie outside the bounds
            value = min(values, key=lambda each: abs(each - (member.in_force or 0.0)))
    if value is None and role in ("control", "algebraic"):
        value = middle(*first) if member.in_force is None else member.in_force
    details = (member.in_force, member.nominal, declared.units, component.doc or "")
    variable = Variable(name, role, value, bounds, free, *details, data=data)
    variable = replace(variable, signal_bounds=signals, values=values)
    if declared.source:
        origin = component.parent_block().find_component(declared.source)
        source = names.member_name(names.name_of(origin), index)
        if member.length:
            whole = component.parent_block().find_component(member.length[0])
            length = names.member_name(names.name_of(whole), member.length[1])
            variable = replace(variable, length=length)
        return replace(variable, source=source, delay=member.delay)
    found = member.steady and not start.fixed
    return replace(variable, steady=found and not member.implied, implied=found and member.implied)


def _check_domain(last: Any, first: Any, name: str, role: str) -> None:
    """Refuse a discrete domain but a control's, and bounds at just one point but a start's."""
    for data in (first, last):
        if not data.fixed and (role != "control" or first.domain is not last.domain):
            require_continuous(data, name)
    (lower, upper), start = _bounds(last, name), _bounds(first, name)
    if start[0] < lower or start[1] > upper or (role != "state" and start != (lower, upper)):
        raise ModelError(
            f"'{name}' has a bound at one point of m.t only. Call setlb or setub on the whole "
            "variable, or add an ocp.FinalConstraint to the problem."
        )


def _bounds(data: Any, name: str) -> tuple[float, float]:
    if any(callable(b) and not hasattr(b, "is_expression_type") for b in (data.lower, data.upper)):
        raise ModelError(
            f"'{name}' was given a signal by setlb or setub, which take numbers. "
            "Give it where the variable is declared, in bounds=(lower, upper)."
        )
    with rules.explained(f"A bound of '{name}'"):
        return interval(data.bounds, f"'{name}'")


def _refuse_unsupported(process: Any) -> None:
    require_process(process)
    if process.parent_block() is not None or len(time_set(process)) != 2:
        raise ModelError(
            f"'{process.name}' is discretised or is a part of another process. "
            "Pass a whole process as it was written, with no points added to m.t."
        )
    check_process(process)
