"""An optimal-control problem in continuous time, as an immutable value in CasADi's terms."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy.interpolate import PPoly

from ...formulations.moves import Move, SwitchRule
from ...formulations.terms import (
    START,
    Constraint,
    Cost,
    Formulation,
    Horizon,
    Linkage,
    Setting,
    weight_name,
)
from ...models.structure import Variable
from ...timeseries import curves
from ...timeseries.errors import ModelError
from ..dae.dynamics import Dynamics
from ..dae.lookups import table_times
from ..functions import Evaluator, column
from ..simulation.integrator import Integrator
from ..simulation.runs import SimulationInputs
from ..simulation.steady import start_steady

# The share of the time by which an optimiser may miss an instant that it aims at.
HAIR = 1e-7


class Parameters(NamedTuple):
    """Every number of a problem that can change while its expressions stay, as one vector.

    `places` holds the entries that have each name. The parts, with an example of a name, are:
    `signals` ("feed", NaN if it varies in time), `constants` ("k"), `initial` states ("x(0)"),
    inputs `in_force` ("u(0-)", NaN if there is none), the moves' `weights` ("moves (weight of u)"),
    and the `bounds` of all that is bounded, in pairs ("x.lower", "x.upper").
    """

    values: np.ndarray
    places: Mapping[str, list[int]]
    signals: slice
    constants: slice
    initial: slice
    in_force: slice
    weights: slice
    bounds: slice


@dataclass(frozen=True, eq=False)
class ContinuousOcp(Formulation):
    """Costs and constraints whose bodies are expressions of the point of `dynamics`.

    `guess` holds curves to start from, by their entry of the point. `start_jacobian` is that of
    the initial state by the point, if it is steady or implied.
    """

    dynamics: Dynamics
    horizon: Horizon
    costs: Sequence[Cost] = ()
    constraints: Sequence[Constraint] = ()
    moves: Sequence[Move] = ()
    sign: int = 1
    intervals: int | None = None
    settings: Sequence[Setting] = ()
    guess: Mapping[int, PPoly] = field(default_factory=dict)
    start_jacobian: np.ndarray | None = None
    switch_rules: Sequence[SwitchRule] = ()
    start: Horizon = Formulation.start
    linkages: Sequence[Linkage] = ()

    @property
    def variables(self) -> Sequence[Variable]:
        return self.dynamics.variables

    @property
    def table_times(self) -> np.ndarray:
        return table_times(self.dynamics)

    @cached_property
    def control_index(self) -> dict[str, int]:
        """The number of each control."""
        return {control.name: k for k, control in enumerate(self.dynamics.controls)}

    @cached_property
    def bounded(self) -> list[Any]:
        """All that has `bounds`: states, algebraics and controls, constraints, and rate limits."""
        return [*self.variables[: self.dynamics.u.stop], *self.constraints, *self.rate_limits]

    @cached_property
    def all_constraints(self) -> list[Constraint]:
        """The problem's own, followed by the bounds of the variables over time."""
        point = self.dynamics.point
        return [*self.constraints] + [
            Constraint(f"bounds of {v.name}", "path", point[k], v.bounds, v.role != "state", v)
            for k, v in enumerate(self.variables[: self.dynamics.u.stop])
            if np.isfinite(v.bounds).any()
        ]

    @cached_property
    def constraint_bounds(self) -> np.ndarray:
        """A row of the lower bounds of `all_constraints`, and one of the upper."""
        return np.reshape([each.bounds for each in self.all_constraints], (-1, 2)).T

    @cached_property
    def evaluate_costs(self) -> Evaluator:
        """Evaluates the bodies of the costs."""
        return Evaluator(self.dynamics.point, bodies(self.costs))

    @cached_property
    def evaluate_constraints(self) -> Evaluator:
        """Evaluates the bodies of `all_constraints`."""
        return Evaluator(self.dynamics.point, bodies(self.all_constraints))

    @cached_property
    def integrator(self) -> Integrator:
        """Simulates the dynamics, and resolves the terms over time as finely as the states."""
        terms: list[Cost | Constraint] = [*self.costs, *self.constraints]
        watched = [term for term in terms if term.over in ("integral", "path")]
        return Integrator(self.dynamics, bodies(watched), [term.name for term in watched])

    @cached_property
    def scheduled(self) -> np.ndarray:
        """Which of the integrator's switches depend on nothing but time and what is given."""
        return ~self.steered(self.integrator.switches.written)

    def steered(self, expressions: ca.SX) -> np.ndarray:
        """Which expressions the decisions can change, apart from a free horizon."""
        dynamics = self.dynamics
        chosen = [*range(dynamics.u.stop), *range(dynamics.d.start, dynamics.d.stop)]
        chosen += [k for k, p in enumerate(dynamics.parameters, dynamics.p.start) if p.free]
        chosen += [k for k, x in enumerate(dynamics.states, dynamics.x0.start) if x.free]
        found = ca.which_depends(dynamics.reduced(expressions), dynamics.point[chosen], 1, True)
        return np.array(found, dtype=bool)

    @cached_property
    def clock(self) -> ca.SX:
        """The time that the tables go by."""
        time = self.dynamics.point[self.dynamics.t]
        return time + self.dynamics.named([START]) if self.start.free else time

    def clock_start(self, constants: np.ndarray) -> float:
        """What the `clock` shows at the start, under these values of the parameters."""
        dynamics = self.dynamics
        return (
            float(constants[dynamics.index[START] - dynamics.p.start]) if self.start.free else 0.0
        )

    def own_tables(self, constants: np.ndarray, end: float) -> Sequence[PPoly]:
        """The tables from time zero to at least `end`, under these values of the parameters."""
        if not self.moving:
            return self.tables
        start = self.clock_start(constants)
        tables = [curves.since(table, start, end) if start else table for table in self.tables]
        # An optimum often starts or ends just where a signal jumps, and misses that by a hair.
        return [curves.without_slivers(table, end, HAIR * (start + end)) for table in tables]

    def simulation_inputs(
        self, end: float, controls: list[PPoly], constants: np.ndarray, start: np.ndarray
    ) -> SimulationInputs:
        """What drives the process under some decisions. `start` is the first x, then z."""
        tables = self.own_tables(constants, end)
        controls = self.within_bounds(controls, tables=tables)
        inputs = [*controls, *tables[: len(self.dynamics.signals)]]
        inputs = self.dynamics.with_delays(inputs, end, constants)
        for delay in [each for each in self.dynamics.delayed_states if each.cyclic]:
            index = self.dynamics.index  # until an answer closes the cycle, it begins at rest
            held = curves.constant(start[index[delay.source]], end)
            inputs[index[delay.name] - self.dynamics.u.start] = held
        return SimulationInputs(end, inputs, constants, start)

    def with_numbers(self, **changes: Any) -> "ContinuousOcp":
        """The problem with other guesses or values in some fields. It shares what is compiled."""
        other = replace(self, **changes)
        for name in ("integrator", "evaluate_costs", "evaluate_constraints", "tables"):
            vars(other)[name] = getattr(self, name)
        return other

    @cached_property
    def parameters(self) -> Parameters:
        """The numbers that `with_parameters` changes."""
        parts, values, places = self._parts(), list[float](), dict[str, list[int]]()
        for name, item, attribute, side in (entry for part in parts for entry in part):
            places.setdefault(name, []).append(len(values))
            value = getattr(item, attribute)
            values.append(_number(value if side is None else value[side]))
        ends = np.cumsum([0, *map(len, parts)]).tolist()
        return Parameters(_frozen(values), places, *map(slice, ends, ends[1:]))

    def _parts(self) -> list[list[tuple[str, Any, str, int | None]]]:
        """For each parameter: its name, what holds it, in which attribute, and on which side."""
        dynamics, sides = self.dynamics, ((0, "lower"), (1, "upper"))
        return [
            [(signal.name, signal, "value", None) for signal in dynamics.signals],
            [(constant.name, constant, "value", None) for constant in dynamics.parameters],
            [(f"{x.name}(0)", x, "value", None) for x in dynamics.states],
            [(f"{u.name}(0-)", u, "in_force", None) for u in dynamics.controls],
            [(weight_name(m.name, m.control), m, "weight", None) for m in self.penalties],
            [(f"{b.name}.{side}", b, "bounds", k) for b in self.bounded for k, side in sides],
        ]

    def with_parameters(
        self, changes: Mapping[Any, Any], tables: Sequence[PPoly] | None = None
    ) -> "ContinuousOcp":
        """The problem with other `parameters`, by name or by entry. It shares what is compiled.

        A signal may be given as any signal; or all of them, already tabulated, in `tables`.
        """
        parameters, entries = self.parameters, [entry for part in self._parts() for entry in part]
        values, new = parameters.values.copy(), dict[Any, Any]()
        for key, value in changes.items():
            for k in parameters.places[key] if isinstance(key, str) else [key]:
                (name, item, attribute, side), values[k] = entries[k], _number(value)
                if attribute == "value" and (item.steady or item.implied):
                    raise ModelError(f"'{name}' follows from the equations, so it cannot be set.")
                given = None if value != value else value
                if side is not None:
                    given = tuple(values[k - side : k - side + 2].tolist())
                new[item] = replace(new.get(item, item), **{attribute: given})

        def swapped(items: Sequence) -> tuple:
            return tuple(new.get(item, item) for item in items)

        dynamics, jacobian = start_steady(self.dynamics.with_variables(swapped(self.variables)))
        other = replace(self, constraints=swapped(self.constraints), moves=swapped(self.moves))
        other = replace(other, dynamics=dynamics, start_jacobian=jacobian)
        vars(other).update(integrator=self.integrator, evaluate_costs=self.evaluate_costs)
        if jacobian is None:
            vars(other)["parameters"] = parameters._replace(values=_frozen(values))
        if tables is not None:
            vars(other)["tables"] = tables
        return other


def bodies(terms: Sequence[Cost | Constraint], *over: str) -> ca.SX:
    """The bodies of some terms as a column: of all, or of those that are `over` these."""
    return column([term.body for term in terms if not over or term.over in over])


def _number(value: Any) -> float:
    return math.nan if value is None or callable(value) else value


def _frozen(values: Any) -> np.ndarray:
    values = np.array(values, dtype=float)
    values.flags.writeable = False
    return values
