"""A copy of a process on a mesh: its variables and equations at every node."""

import math
from collections import ChainMap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np
import pyomo.environ as pyo

from ...models.declare import time_set
from ...models.expressions import substitute
from ...models.process import clock
from ...models.structure import Variable
from ...timeseries import curves, names, signals
from ...timeseries.trajectory import Trajectory
from ..collocation import Direct
from ..mesh import Mesh
from ..terms import SIGNALS, START, Terms
from . import integers
from .meshing import apply_collocation, mesh_for, remove_rules
from .timing import Timing


@dataclass(frozen=True, eq=False)
class Guess:
    """The stretch of a trajectory that a copy's variables start from."""

    trajectory: Trajectory
    start: float
    end: float

    def on(self, mesh: Mesh, name: str) -> np.ndarray:
        """A quantity at each node, or NaN where the guess lacks it."""
        if name not in self.trajectory.series:
            return np.full(mesh.times.size, np.nan)
        edges = self.start + mesh.edges * (self.end - self.start)
        return curves.inside(self.trajectory.series[name].curve, edges, mesh.nodes).ravel()


class Copy:
    """The discretised copy, and the means to carry an expression to any node of the mesh.

    Rules are not called again, because their closures may hold the user's own components.
    An inner edge has two nodes. The one that ends an element is the point of `m.t`. The one
    that starts the next has its own inputs, algebraics and derivatives, as those can jump.
    Under Euler's steps the two change places.
    A phase has `inherited` an expression of the earlier copies for each of its linkages' targets.
    """

    def __init__(
        self,
        terms: Terms,
        method: Direct,
        guess: Guess | None,
        inherited: Mapping[str, Any] = MappingProxyType({}),
    ) -> None:
        self.terms, self.structure = terms, terms.structure
        self.guess, self.inherited = guess, inherited
        given = terms.with_role(*SIGNALS) + terms.with_role("delay")
        self.tables = dict(zip(given, terms.tables, strict=True))
        memo: dict[Any, Any] = {}
        self.model = self.structure.process.clone(memo)
        self.add = partial(add, self.model)
        self.copies = {
            id(data): memo[id(data)]
            for data in self.structure.process.component_data_objects((pyo.Var, pyo.Param))
            if hasattr(data, "parent_component") and id(data) in memo
        }
        self.end, start = self.model._horizon, inherited.get(START, terms.start.lower)
        self.timing = Timing(terms, mesh_for(method, terms), start, self.end)
        self.mesh = self.timing.mesh
        self.removed = remove_rules(self.model)
        apply_collocation(self.model, self.mesh)
        self.choose_nodes()
        self.decisions: dict[str, list] = {}
        # What stands for the initial values in the terms of the whole.
        self.first_values: dict[int, Any] = {}
        self.set_horizon()
        for variable in sorted(self.structure.variables.values(), key=lambda v: v.role == "delay"):
            (self.set_parameter if variable.role == "parameter" else self.set_variable)(variable)
        self.copies |= {id(first): self.at[0][k] for k, first in self.structure.first.items()}
        self.add_equations()
        self.add_steady_start()
        self.add_linkages()

    def choose_nodes(self) -> None:
        """Find the nodes that `m.t` has, and those after `jumps` that are needed as well."""
        terms, mesh = self.terms, self.mesh
        size, points = len(mesh.nodes), list(time_set(self.model))
        self.last = mesh.times.size - 1
        self.points = [points[node - node // size] for node in range(mesh.times.size)]
        self.own = [node for node in range(mesh.times.size) if node % size or not node]
        if mesh.scheme == "euler":
            self.own = [*range(0, mesh.times.size, size), self.last]
        wanted = {node for each in terms.constraints for node in terms.nodes(each, mesh).tolist()}
        wanted |= set(map(self.timing.node, terms.point_times.tolist()))
        if any(np.isfinite(z.bounds).any() for z in self.structure.with_role("algebraic")):
            wanted |= set(terms.jumps(mesh).tolist())
        if any(cost.over == "samples" for cost in terms.costs):
            wanted |= set(np.flatnonzero(mesh.weights_over("samples")).tolist())
        if any(
            self.structure.variables[d.source].role == "algebraic" for d in terms.delayed_states
        ):
            wanted |= set(range(mesh.times.size))
        # A polynomial over several elements has its decisions between the nodes.
        between = mesh.controls == "collocation" and mesh.elements >= len(mesh.knots)
        self.chosen = set() if between else set(mesh.decision_nodes.tolist())
        self.jumps = dict.fromkeys(sorted((wanted | self.chosen) - set(self.own)))
        self.extra: Any = self.add("after_jumps", pyo.VarList()) if self.jumps else None
        # For each node, what stands there for each component of the single instant.
        self.at: dict[int, dict[int, Any]] = {node: {} for node in [*self.own, *self.jumps]}

    def member(self, data: Any, node: int) -> Any:
        """The copy of a component's member, at the time point of a node."""
        component = self.model.find_component(data.parent_component().name)
        return component[self.index(data, node)]

    def index(self, data: Any, node: int) -> tuple:
        index, position = names.split_index(data)[0], names.time_position(data.parent_component())
        return (*index[:position], self.points[node], *index[position:])

    def carry(self, expression: Any, node: int, of_whole: bool = False) -> Any:
        first = self.first_values if of_whole else {}
        return substitute(expression, ChainMap(self.at[node], first, self.copies))

    def at_end(self, expression: Any) -> Any:
        """An expression at the last node, with each control in terms of its bounded decisions."""
        controls = {
            id(u.data): _combine(self.mesh.basis(), self.decisions[u.name], [self.last])[self.last]
            for u in self.structure.with_role("control")
        }
        return substitute(expression, ChainMap(controls, self.at[self.last], self.copies))

    def stretch(self, node: int) -> Any:
        """The time per unit of `m.t`, in the element of a node."""
        element = node // len(self.mesh.nodes)
        return self.timing.stretch(self.mesh.edges[element : element + 2].mean())

    def in_force(self, name: str) -> Any:
        """A control's value before the start, if it has one."""
        return self.inherited.get(name, self.structure.variables[name].in_force)

    def set_horizon(self) -> None:
        horizon, guess, time = self.terms.horizon, self.guess, clock(self.model)
        length = guess.end - guess.start if guess else horizon.guess
        self.end.set_value(min(max(length, horizon.lower), horizon.upper))
        if horizon.free:
            self.end.bounds = horizon.lower, finite(horizon.upper)
        else:
            self.end.fix()
        for point in time:
            time[point] = self.timing.start + self.timing.elapsed(point)
        for node, here in self.at.items():
            here[id(self.structure.time)] = time[self.points[node]]
        for reference in self.terms.references:
            if reference.role == "first":
                first = self.structure.first[id(self.structure.variables[reference.source].data)]
                self.first_values[id(first)] = self.inherited[reference.name]
            elif not reference.linked:
                for node, value in self.signal(reference).items():
                    self.at[node][id(reference.data)] = value

    def signal(self, variable: Variable) -> dict[int, Any]:
        table, mesh = self.tables[variable], self.mesh
        if not self.terms.moving or table.c.size == 1:
            values = curves.inside(table, mesh.edges * self.end.value, mesh.nodes).ravel()
            return {node: float(values[node]) for node in self.at}
        found, margin = {}, curves.COINCIDENT * table.x[-1]
        for node in self.at:
            time = self.timing.origin + self.timing.elapsed(self.points[node])
            side = -margin if node % len(mesh.nodes) else margin  # each element sees its own
            found[node] = curves.formula(table, time, pyo.Expr_if, time + side)
        return found

    def set_parameter(self, parameter: Variable) -> None:
        if parameter.free:
            data, guessed = self.copies[id(parameter.data)], self.guess and self.guess.trajectory
            value = (guessed.parameters if guessed else {}).get(parameter.name, parameter.value)
            _release(data, parameter.free, value)

    def first_guess(self, variable: Variable) -> np.ndarray:
        """The value that a variable starts from at each node."""
        mesh, end, value = self.mesh, self.end.value, variable.value
        begin = pyo.value(self.timing.start)
        if variable.role == "state" and variable.linked:
            left = pyo.value(self.inherited[variable.name], exception=False)
            value = left if isinstance(left, float) and math.isfinite(left) else value
        if variable in self.terms.delayed_states:
            curve = curves.constant(
                self.at[0][id(self.structure.variables[variable.source].data)].value or 0.0, end
            )
        elif variable.role == "delay":
            curve = self.tables[variable]
        else:
            curve = signals.tabulate(value, begin + end, f"The guess of '{variable.name}'")
        values = curves.inside(curve, begin + mesh.edges * end, mesh.nodes).ravel()
        given = self.guess.on(mesh, variable.name) if self.guess else values
        return np.where(np.isfinite(given), given, values)

    def set_variable(self, variable: Variable) -> None:
        """Give a variable its bounds and first values, and an input its form."""
        values = self.first_guess(variable)
        for node, here in self.at.items():
            data = self.member(variable.data, node)
            decided = variable.role == "control" and node in self.chosen  # as after a break
            if node in self.jumps and (variable.role == "algebraic" or decided):
                data = self.extra.add()
            here[id(variable.data)] = data
            if variable.role != "state" or node:
                _release(data, variable.bounds, values[node])
            elif variable.free:
                _release(data, variable.free, values[node])
        if variable.role == "state":
            self.set_derivative(variable)
        elif variable.role == "control":
            self.set_input(variable, self.control(variable, values))
        elif variable.role == "disturbance":
            self.set_input(variable, self.signal(variable))
        elif variable.role == "delay":
            self.set_input(variable, self.delayed(variable))

    def set_derivative(self, state: Variable) -> None:
        """Where elements stretch, the rate is a variable, so that no length is divided by."""
        derivative, rates = self.structure.derivatives[state.name], None
        if self.terms.horizon.free or self.timing.pinned:
            rates = self.add(f"{state.name}_rate", pyo.VarList(initialize=0.0))
            scaling = self.add(f"{state.name}_scaling", pyo.ConstraintList())
        for node, here in self.at.items():
            if node in self.jumps:
                here[id(derivative)] = self.extra.add()
                here[id(derivative)].set_value(0.0)
                continue
            rate = here[id(derivative)] = self.member(derivative, node)
            slope = rate.expr.args[0]  # by m.t
            slope.set_value(0.0)
            if rates is not None:
                rate.expr = rates.add()
                scaling.add(slope == self.stretch(node) * rate)

    def control(self, variable: Variable, guess: np.ndarray) -> dict[int, Any]:
        """The control at each node, in terms of its decisions."""
        nodes = self.mesh.decision_nodes.tolist()
        if self.chosen:
            chosen = [self.at[node][id(variable.data)] for node in nodes]
        else:
            chosen = list(self.add(f"{variable.name}_decisions", pyo.Var(nodes)).values())
            for node, data in zip(nodes, chosen, strict=True):
                _release(data, variable.bounds, guess[node])
        self.decisions[variable.name] = chosen
        if variable.values:
            integers.restrict(variable, chosen, self.add)
        return _combine(self.mesh.basis(), chosen, self.at.keys() - self.chosen)

    def delayed(self, variable: Variable) -> dict[int, Any]:
        """A delay at each node: its table, which holds what is given, plus what is decided."""
        values, source = self.signal(variable), self.structure.variables[variable.source]
        if source.role == "disturbance":
            return values
        lag = variable.delay / self.end.value
        if source.role == "control":
            later = _combine(self.mesh.basis(lag), self.decisions[source.name], self.at)
        else:
            past = [
                self.at[node][id(source.data)]
                if node in self.at
                else self.member(source.data, node)
                for node in range(self.last + 1)
            ]
            later = _combine(self.mesh.earlier(lag, held=variable.value is None), past, self.at)
        return {node: value + later[node] for node, value in values.items()}

    def set_input(self, variable: Variable, values: dict[int, Any]) -> None:
        ties = None
        for node, value in sorted(values.items()):
            data = self.at[node][id(variable.data)]
            if node in self.jumps:
                self.at[node][id(variable.data)] = value
            elif isinstance(value, float):
                data.fix(value)
            else:
                if ties is None:
                    ties = self.add(f"{variable.name}_form", pyo.ConstraintList())
                data.bounds = None, None  # the decisions hold the bounds
                ties.add(data == value)

    def add_equations(self) -> None:
        """Put back the process's named expressions and equations, under their own names."""
        for block, name, kind, sets in self.removed:
            block.add_component(name, kind(*sets))
        after: Any = self.add("equations_after_jumps", pyo.ConstraintList()) if self.jumps else None
        for data in [*self.structure.expressions.values(), *self.structure.equations.values()]:
            component = self.model.find_component(data.parent_component().name)
            for node in self.own:
                component[self.index(data, node)] = self.carry(data.expr, node)
            for node in self.jumps if data.ctype is pyo.Constraint else ():
                after.add(self.carry(data.expr, node))

    def add_steady_start(self) -> None:
        """The equations once more, just before the start, and the conditions on that."""
        structure, before = self.structure, dict(self.at[0])
        if not any(state.steady or state.implied for state in structure.with_role("state")):
            return
        unknowns = self.add("before_start", pyo.VarList(initialize=0.0))
        for variable in structure.variables.values():
            if variable.role == "state":
                rate = 0.0 if variable.steady else unknowns.add()
                before[id(structure.derivatives[variable.name])] = rate
            elif variable.role == "algebraic":
                first, data = before[id(variable.data)], unknowns.add()
                data.bounds, data.value, before[id(variable.data)] = first.bounds, first.value, data
            elif variable in self.terms.delayed_states and (
                variable.value is None or not variable.delay
            ):
                before[id(variable.data)] = before[id(structure.variables[variable.source].data)]
            elif variable.role != "parameter":
                before[id(variable.data)] = structure.before_start(variable)
        at_rest = self.add("steady_start", pyo.ConstraintList())
        starts = [formula for _, formula, decides in structure.starts if decides]
        for formula in [*(data.expr for data in structure.equations.values()), *starts]:
            at_rest.add(substitute(formula, ChainMap(before, self.copies)))

    def add_linkages(self) -> None:
        """Tie a phase's initial states and free parameters to what the earlier phases leave."""
        rows = None
        for name, value in self.inherited.items():
            variable = self.structure.variables.get(name)
            if variable and variable.role in ("state", "parameter"):
                rows = self.add("linkages", pyo.Constraint(pyo.Any)) if rows is None else rows
                rows[name] = self.carry(variable.data, 0) == value


def add(model: Any, name: str, component: Any) -> Any:
    """Add a component. A name that is taken, or is one of Pyomo's own, gains an underscore."""
    while hasattr(model, name) or model.component(name) is not None:
        name += "_"
    model.add_component(name, component)
    return component


def finite(value: float) -> float | None:
    """A bound as Pyomo takes it."""
    return value if math.isfinite(value) else None


def _combine(matrix: Any, values: Sequence[Any], nodes: Iterable[int]) -> dict[int, Any]:
    """Some rows of a sparse matrix times a vector of variables."""
    found = {}
    for node in nodes:
        row = slice(*matrix.indptr[node : node + 2])
        pairs = zip(matrix.data[row].tolist(), matrix.indices[row], strict=True)
        found[node] = sum(weight * values[k] for weight, k in pairs)
    return found


def _release(data: Any, bounds: tuple[float, float], value: float) -> None:
    """Make a continuous decision of a variable."""
    data.unfix()
    data.domain, data.bounds = pyo.Reals, tuple(map(finite, bounds))
    data.set_value(float(np.clip(value, *bounds)))
