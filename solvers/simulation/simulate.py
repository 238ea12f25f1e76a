"""Simulation of a process under given inputs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...formulations.schedules import stray
from ...models.declare import is_steady
from ...models.process import Process
from ...models.roles import Steady
from ...timeseries import curves, signals
from ...timeseries.errors import ModelError, SolveError, number, positive, warn
from ...timeseries.trajectory import Trajectory
from .. import threads
from ..dae.dynamics import Dynamics
from ..dae.points import by_name, first_point, inputs_by_name
from ..dae.translate import read_dynamics
from .integrator import Integrator
from .runs import SimulationInputs, named_expressions, to_trajectory
from .steady import SteadyState
from .steady_solver import SteadyStateSolver


def simulate(
    process: Process,
    horizon: float,
    inputs: Mapping[Any, Any] | None = None,
    initial: Mapping[Any, Any] | str | None = None,
    parameters: Mapping[Any, Any] | None = None,
) -> Trajectory:
    """Integrate a process from time zero to `horizon`. Bounds are not enforced.

    `inputs` maps controls and disturbances to signals; a control that is left out follows its
    guess. `initial` and `parameters` replace the process's own values; `initial="steady"`
    starts at rest.
    """
    with threads.exclusive:
        end = positive(horizon, "The horizon")
        dynamics, scenario = prepare(process, end, inputs, initial, parameters)
        _warn_of_stray_values(dynamics, scenario)
        run = Integrator(dynamics, named_expressions(dynamics).expressions).explore(scenario)
        if not run.points.size:
            raise ModelError(str(run.failure))
        times = curves.merge(np.append(np.linspace(0, end, 201), run.edges), run.edges[-1])
        trajectory = to_trajectory(dynamics, run, times)
        if run.failure:
            raise SolveError(run.failure, trajectory)
        return trajectory


def _warn_of_stray_values(dynamics: Dynamics, scenario: SimulationInputs) -> None:
    for control, curve in zip(dynamics.controls, scenario.inputs, strict=False):
        if control.values and (found := stray(curve, control.values, scenario.end)):
            warn(
                f"The input '{control.name}' is {float(curve(found[0])):g} at time {found[0]:g}, "
                "which it cannot take. It is simulated as given. Give steps among its values."
            )


def prepare(
    process: Process, end: float, inputs: Any, initial: Any, parameters: Any
) -> tuple[Dynamics, SimulationInputs]:
    """What `simulate` makes of its arguments.

    Only the inputs in force at the start act before it, as on a steady initial state.
    """
    dynamics = read_dynamics(process)
    given = inputs_by_name(dynamics, inputs)
    constants = by_name(dynamics, parameters, dynamics.parameters, "parameter")
    dynamics = dynamics.with_lengths(constants)
    tables, before = tabulate_inputs(dynamics, given, end)
    point = starting_point(dynamics, before, constants, initial)
    return dynamics, SimulationInputs(end, tables, point[dynamics.p], point[: dynamics.z.stop])


def tabulate_inputs(dynamics: Dynamics, given: Mapping, end: float) -> tuple[list, dict]:
    """The curves of all inputs, and those `given` that also act before the start."""
    given = {name: signals.signal(value, f"The input '{name}'") for name, value in given.items()}
    variables = dynamics.controls + dynamics.signals
    tables = [signals.tabulate(given.get(v.name, v.value), end, f"'{v.name}'") for v in variables]
    before = {v.name: given[v.name] for v in variables if v.name in given and v.in_force is None}
    return dynamics.with_delays(tables, end), before


def starting_point(
    dynamics: Dynamics, inputs: Mapping, constants: Mapping, initial: Any
) -> np.ndarray:
    """`first_point` with the initial state: as given, at rest, or as the process implies."""
    point = first_point(dynamics, inputs, constants)
    if is_steady(initial):
        return SteadyStateSolver(dynamics, range(dynamics.x.stop)).solve(point)
    # A steady state names its inputs too.
    known = dynamics.variables if isinstance(initial, SteadyState) else dynamics.states
    given, resting, values = by_name(dynamics, initial, known, "state"), [], {}
    for k, state in enumerate(dynamics.states + dynamics.algebraics):
        value = given.get(state.name, Steady() if state.steady else state.value)
        if value is None:
            raise ModelError(
                f"The state '{state.name}' has no initial value. "
                f"Write ocp.State(initial=...), or pass initial={{'{state.name}': ...}}."
            )
        if is_steady(value):
            resting.append(k)
            value = getattr(value, "guess", None)
        if state.name in given and value is not None:
            point[k] = values[k] = number(value, f"The initial value of '{state.name}'")
    implied = [k for k, x in enumerate(dynamics.states) if x.implied and x.name not in given]
    if implied or (dynamics.initial_conditions and not given):
        own = [k for k in resting if not dynamics.states[k].implied]
        point = SteadyStateSolver(dynamics, own, starting=True).solve(point)
        point[list(values)] = list(values.values())
    return SteadyStateSolver(dynamics, resting).solve(point) if resting else point
