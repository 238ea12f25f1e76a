"""Steady states: for their own sake, and to start from."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...formulations.schedules import nearest
from ...models.process import Process
from ...models.structure import Variable
from ...timeseries import names
from ...timeseries.errors import ModelError
from .. import threads
from ..dae.dynamics import Dynamics
from ..dae.lookups import remarks_on_tables
from ..dae.points import by_name, first_point, inputs_by_name
from ..dae.translate import read_dynamics
from .runs import named_expressions
from .steady_solver import SteadyStateSolver


def _allowed(control: Variable, value: float) -> float:
    """A value that was found for a control. An integer one must be able to take it."""
    if not control.values:
        return value
    near = float(nearest(control.values, np.array(value)))
    if abs(near - value) > 1e-7 * np.abs(control.values).max():
        raise ModelError(
            f"The targets need '{control.name}' = {value:.6g}, which it cannot take. Give it in "
            "inputs and leave out a target, or solve for a cycle with ocp.Periodic."
        )
    return near


class SteadyState(dict[str, float]):
    """Values by name: states, algebraics and inputs. `expressions` holds the named ones.

    `remarks` name the tables that are read outside their range.
    """

    def __init__(
        self, values: Mapping, expressions: Mapping, aliases: Mapping, remarks: tuple[str, ...] = ()
    ) -> None:
        super().__init__(values)
        self.remarks = remarks
        self.expressions, self._aliases = dict(expressions), aliases

    def __str__(self) -> str:
        return "\n".join([repr(self), *self.remarks])

    def __getitem__(self, target: Any) -> float:
        known = dict(self.items()) | self.expressions
        return known[names.one_member(target, known, "variable", self._aliases)]


def steady_state(
    process: Process,
    inputs: Mapping[Any, Any] | None = None,
    parameters: Mapping[Any, Any] | None = None,
    *,
    targets: Mapping[Any, Any] | None = None,
    guess: Mapping[Any, Any] | None = None,
) -> SteadyState:
    """A state of rest within the bounds, sought from the initial values or from `guess`.

    A control not in `inputs` keeps its `initial` or its guess. Given `targets` for states or
    algebraics, those controls are found instead, and must be as many.
    """
    with threads.exclusive:
        dynamics = read_dynamics(process)
        unknown = dynamics.states + dynamics.algebraics
        held = inputs_by_name(dynamics, inputs)
        aims = by_name(dynamics, targets, unknown, "state or algebraic")
        varying = dynamics.variables[: dynamics.w.stop]
        values = by_name(dynamics, guess, varying, "variable to guess")
        values = {name: value for name, value in values.items() if name not in held}
        values |= by_name(dynamics, parameters, dynamics.parameters, "parameter") | aims
        # At rest, a delay equals its source whatever its history.
        delays = [replace(v, value=None) if v.role == "delay" else v for v in dynamics.variables]
        dynamics = dynamics.with_variables(delays).with_lengths(values)
        chosen = [u.name for u in dynamics.controls if u.name not in held] if aims else []
        if len(chosen) != len(aims):
            raise ModelError(
                f"There are {len(aims)} targets and {len(chosen)} controls to reach them with. "
                "Give one target for each control that is not in inputs."
            )
        point = first_point(dynamics, held, values)
        point[dynamics.d] = point[dynamics.sources]
        aimed, found = ([dynamics.index[name] for name in each] for each in (aims, chosen))
        solver = SteadyStateSolver(dynamics, range(dynamics.x.stop), False, aimed, found)
        point = solver.solve(point)
        for k in found:
            point[k] = _allowed(dynamics.variables[k], point[k])
        shown = zip(dynamics.variables[: dynamics.w.stop], point.tolist(), strict=False)
        named = named_expressions(dynamics)(point).tolist()
        return SteadyState(
            {variable.name: value for variable, value in shown if variable.role != "derivative"},
            dict(zip(dynamics.expressions, named, strict=True)),
            dynamics.aliases,
            remarks_on_tables(dynamics, point),
        )


def start_steady(dynamics: Dynamics) -> tuple[Dynamics, np.ndarray | None]:
    """The dynamics with its steady or implied initial values found, and their Jacobian."""
    if not (any(x.steady or x.implied for x in dynamics.states) or dynamics.initial_conditions):
        return dynamics, None
    resting = [k for k, state in enumerate(dynamics.states) if state.steady]
    solver = SteadyStateSolver(dynamics, resting, starting=True)
    point = solver.solve(first_point(dynamics, {}, {}))
    jacobian = solver.sensitivities(point)
    sizes = solver.integrator.sizes(point[None], solver.time_scale(point))
    for k, variable in enumerate(dynamics.variables):
        if variable.free and np.any(np.abs(jacobian[:, k]) * sizes[k] > 1e-9 * sizes[dynamics.x]):
            raise ModelError(
                f"The initial state depends on '{variable.name}', which is a decision. Make "
                "it ocp.Free(...), and write the condition as a pyo.Constraint on m.x[0]."
            )
    return dynamics.with_values(dict(enumerate(point[: dynamics.z.stop].tolist()))), jacobian
