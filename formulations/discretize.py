"""A problem as a plain Pyomo model, discretised by `dae.collocation`."""

import math
from collections import ChainMap, defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.expr import EqualityExpression
from pyomo.core.expr.visitor import identify_variables

from ..models.declare import time_set
from ..models.expressions import substitute
from ..models.process import clock
from ..models.structure import Variable
from ..timeseries import curves, names, signals
from ..timeseries.errors import ModelError
from ..timeseries.trajectory import Trajectory
from .collocation import Direct, first_mesh
from .mesh import Mesh
from .moves import move_bounds, move_cost, move_pairs
from .terms import SIGNALS, Terms


def discretize(terms: Terms, method: Direct, guess: Trajectory | None) -> pyo.ConcreteModel:
    """A copy of the process on the method's mesh, with the problem's terms added."""
    if not isinstance(method, Direct):
        raise ModelError(f"Only Collocation and Euler can discretise a problem, not {method!r}.")
    for delay in terms.delayed_controls if terms.horizon.free else ():
        raise ModelError(
            f"'{delay.name}' delays a control, which cannot be discretised on a free horizon. "
            "Fix the horizon, or solve with ocp.ICRS()."
        )
    points = [t for t in list[Any]([*terms.costs, *terms.constraints]) if t.over == "point"]
    for each in [*points, *terms.integers]:
        raise ModelError(f"'{each.name}' cannot be discretised. Use ocp.solve.")
    copy = _Copy(terms, method)
    copy.set_horizon(guess)
    for variable in sorted(terms.structure.variables.values(), key=lambda v: v.role == "delay"):
        if variable.role != "parameter":
            copy.set_variable(variable, guess)
    copy.add_equations()
    copy.add_steady_start()
    copy.add_constraints()
    copy.add_rates()
    copy.add_objective()
    return copy.model


class _Copy:
    """The discretised copy, and the means to carry an expression to any node of the mesh.

    Rules are not called again, because their closures may hold the user's own components.
    An inner edge has two nodes. The one that ends an element is the point of `m.t`. The one
    that starts the next has its own inputs, algebraics and derivatives, as those can jump.
    Under Euler's steps the two change places.
    """

    def __init__(self, terms: Terms, method: Direct) -> None:
        self.terms, self.structure = terms, terms.structure
        self.mesh = mesh = first_mesh(method, terms)
        given = terms.with_role(*SIGNALS) + terms.with_role("delay")
        self.tables = dict(zip(given, terms.tables, strict=True))
        memo: dict[Any, Any] = {}
        self.model = self.structure.process.clone(memo)
        self.copies = {
            id(data): memo[id(data)]
            for data in self.structure.process.component_data_objects((pyo.Var, pyo.Param))
            if hasattr(data, "parent_component") and id(data) in memo
        }
        self.removed = _remove_rules(self.model)
        _apply_collocation(self.model, mesh)
        size, points = len(mesh.nodes), list(time_set(self.model))
        self.points = [points[node - node // size] for node in range(mesh.times.size)]
        self.own = [node for node in range(mesh.times.size) if node % size or not node]
        if mesh.scheme == "euler":
            self.own = [*range(0, mesh.times.size, size), mesh.times.size - 1]
        wanted = {node for each in terms.constraints for node in terms.nodes(each, mesh).tolist()}
        if any(np.isfinite(z.bounds).any() for z in self.structure.with_role("algebraic")):
            wanted |= set(terms.jumps(mesh).tolist())
        if any(cost.over == "samples" for cost in terms.costs):
            wanted |= set(np.flatnonzero(mesh.weights_over("samples")).tolist())
        self.chosen = set(mesh.decision_nodes.tolist())
        self.jumps = dict.fromkeys(sorted((wanted | self.chosen) - set(self.own)))
        self.extra: Any = self.add("after_jumps", pyo.VarList()) if self.jumps else None
        # For each node, what stands there for each component of the single instant.
        self.at: dict[int, dict[int, Any]] = {node: {} for node in [*self.own, *self.jumps]}
        self.decisions: dict[str, list] = {}

    def add(self, name: str, component: Any) -> Any:
        self.model.add_component(unique_component_name(self.model, name), component)
        return component

    def member(self, data: Any, node: int) -> Any:
        """The copy of a component's member, at the time point of a node."""
        component = self.model.find_component(data.parent_component().name)
        return component[self.index(data, node)]

    def index(self, data: Any, node: int) -> tuple:
        index, position = names.split_index(data)[0], names.time_position(data.parent_component())
        return (*index[:position], self.points[node], *index[position:])

    def carry(self, expression: Any, node: int) -> Any:
        return substitute(expression, ChainMap(self.at[node], self.copies))

    def set_horizon(self, guess: Trajectory | None) -> None:
        horizon, self.end = self.terms.horizon, self.model._horizon
        self.end.set_value(guess.final_time if guess and horizon.free else horizon.guess)
        if horizon.free:
            self.end.bounds = horizon.lower, _bound(horizon.upper)
        else:
            self.end.fix()
        for node, here in self.at.items():
            here[id(self.structure.time)] = clock(self.model)[self.points[node]]
        for reference in self.terms.references:
            for node, value in self.signal(reference).items():
                self.at[node][id(reference.data)] = value

    def signal(self, variable: Variable) -> dict[int, Any]:
        table = self.tables[variable]
        if self.terms.horizon.free:
            time = clock(self.model)
            return {n: curves.formula(table, time[self.points[n]], pyo.Expr_if) for n in self.at}
        values = curves.inside(table, self.mesh.edges * self.end.value, self.mesh.nodes).ravel()
        return {node: float(values[node]) for node in self.at}

    def set_variable(self, variable: Variable, guess: Trajectory | None) -> None:
        """Give a variable its bounds and first values, and an input its form."""
        if guess and variable.name in guess.series:
            curve, end = guess.series[variable.name].curve, guess.final_time
        elif variable.role == "delay":
            curve, end = self.tables[variable], self.end.value
        else:
            end = self.end.value
            curve = signals.tabulate(variable.value, end, f"The guess of '{variable.name}'")
        values = curves.inside(curve, self.mesh.edges * end, self.mesh.nodes).ravel()
        for node, here in self.at.items():
            data = self.member(variable.data, node)
            decided = variable.role == "control" and node in self.chosen  # as after a break
            if node in self.jumps and (variable.role == "algebraic" or decided):
                data = self.extra.add()
            here[id(variable.data)] = data
            if variable.role != "state" or node:
                data.unfix()
                data.bounds = tuple(map(_bound, variable.bounds))
                data.set_value(float(np.clip(values[node], *variable.bounds)))
        if variable.role == "state":
            self.set_derivative(self.structure.derivatives[variable.name])
        elif variable.role == "control":
            self.set_input(variable, self.control(variable))
        elif variable.role == "disturbance":
            self.set_input(variable, self.signal(variable))
        elif variable.role == "delay":
            self.set_input(variable, self.delayed(variable))

    def set_derivative(self, derivative: Any) -> None:
        for node, here in self.at.items():
            rate = self.member(derivative, node)
            here[id(derivative)] = self.extra.add() if node in self.jumps else rate
            for unknown in identify_variables(here[id(derivative)], include_fixed=False):
                unknown.set_value(unknown.value or 0.0)

    def control(self, variable: Variable) -> dict[int, Any]:
        """The control at each node, in terms of its values at the decisions' nodes."""
        chosen = [self.at[node][id(variable.data)] for node in self.mesh.decision_nodes]
        self.decisions[variable.name] = chosen
        return self.interpolate(variable.name, 0.0, self.at.keys() - self.chosen)

    def delayed(self, variable: Variable) -> dict[int, Any]:
        """A delayed input at each node."""
        values = self.signal(variable)
        if variable.source not in self.decisions:
            return values
        later = self.interpolate(variable.source, variable.delay / self.end.value, self.at)
        return {node: value + later[node] for node, value in values.items()}

    def interpolate(self, control: str, lag: float, nodes: Iterable[int]) -> dict[int, Any]:
        basis, values = self.mesh.basis(lag), {}
        for node in nodes:
            row = slice(*basis.indptr[node : node + 2])
            pairs = zip(basis.data[row].tolist(), basis.indices[row], strict=True)
            values[node] = sum(weight * self.decisions[control][k] for weight, k in pairs)
        return values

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
            elif variable.role != "parameter":
                before[id(variable.data)] = structure.before_start(variable)
        at_rest = self.add("steady_start", pyo.ConstraintList())
        starts = [formula for _, formula, decides in structure.starts if decides]
        for formula in [*(data.expr for data in structure.equations.values()), *starts]:
            at_rest.add(substitute(formula, ChainMap(before, self.copies)))

    def total(self, body: Any, over: str) -> Any:
        """A body integrated with the scheme's own weights, summed at the samples, or at the end."""
        weights = self.mesh.weights_over(over).ravel()
        body = body * self.structure.process._horizon if over == "integral" else body
        nodes = np.flatnonzero(weights).tolist()
        return sum(float(weights[node]) * self.carry(body, node) for node in nodes)

    def add_constraints(self) -> None:
        lists: dict[str, Any] = {}
        for constraint in self.terms.constraints:
            if constraint.over == "path":
                nodes = self.terms.nodes(constraint, self.mesh)
                bodies = [self.carry(constraint.body, node) for node in nodes]
            else:
                bodies = [self.total(constraint.body, constraint.over)]
            if constraint.name not in lists:
                lists[constraint.name] = self.add(constraint.name, pyo.ConstraintList())
            lower, upper = map(_bound, constraint.bounds)
            for body in bodies:
                lists[constraint.name].add((lower, body, upper))

    def moves(self, control: str) -> tuple[np.ndarray, ...]:
        before = self.structure.variables[control].in_force
        return move_pairs(self.decisions[control], self.mesh.gaps, before)

    def add_rates(self) -> None:
        named = dict.fromkeys(rate.name for rate in self.terms.rate_limits)
        lists = {name: self.add(name, pyo.ConstraintList()) for name in named}
        for rate in self.terms.rate_limits:
            before, after, gaps = self.moves(rate.control)
            bounds = move_bounds(rate.bounds, gaps).tolist()
            for move, lower, upper in zip(after - before, *bounds, strict=True):
                lists[rate.name].add((_bound(lower), move / self.end, _bound(upper)))

    def add_objective(self) -> None:
        totals: dict[str, Any] = defaultdict(float)
        for cost in self.terms.costs:
            totals[cost.name] += self.total(cost.body, cost.over)
        for move in self.terms.penalties:
            costs = move_cost(move.weight, *self.moves(move.control)[:2])
            totals[move.name] += self.terms.sign * sum(costs)
        named = [self.add(name, pyo.Expression(expr=total)) for name, total in totals.items()]
        sense = pyo.minimize if self.terms.sign > 0 else pyo.maximize
        self.add("objective", pyo.Objective(expr=sum(named), sense=sense))


def _remove_rules(model: Any) -> list[tuple]:
    """Take out the constraints and the expressions over time. Returns those to put back."""
    removed = []
    for component in list(model.component_objects((pyo.Constraint, pyo.Expression))):
        timed = names.time_position(component) is not None
        if component.ctype is pyo.Expression:
            if not timed or component is clock(model) or component.local_name.startswith("_"):
                continue
        elif not any(isinstance(data.expr, EqualityExpression) for data in component.values()):
            timed = False  # inequalities return as the problem's constraints
        block = component.parent_block()
        if timed:
            sets = list(component.index_set().subsets())
            removed.append((block, component.local_name, component.ctype, sets))
        block.del_component(component)
    return removed


def _apply_collocation(model: Any, mesh: Mesh) -> None:
    for edge in mesh.edges[1:-1].tolist():
        time_set(model).add(edge)
    # Pyomo notes the element edges only when it places them itself.
    time_set(model)._fe = list(time_set(model))
    time_set(model).set_changed(True)
    kind = "collocation"
    settings = {"ncp": mesh.points, "scheme": f"LAGRANGE-{mesh.scheme.upper()}"}
    if mesh.scheme == "euler":
        kind, settings = "finite_difference", {"scheme": "FORWARD"}
    pyo.TransformationFactory(f"dae.{kind}").apply_to(model, nfe=mesh.elements, **settings)
    if len(time_set(model)) != mesh.elements * (len(mesh.nodes) - 1) + 1:
        raise ModelError("Pyomo.DAE rounds time points to six digits. Use fewer elements.")


def _bound(value: float) -> float | None:
    return value if math.isfinite(value) else None
