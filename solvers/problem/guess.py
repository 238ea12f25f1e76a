"""A caller's guess of a problem's answer: an earlier result, or signals by name."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.interpolate import PPoly

from ...timeseries import curves, signals
from ...timeseries.errors import ModelError, number
from ...timeseries.names import listing
from ...timeseries.trajectory import Trajectory
from ..dae.points import by_name
from ..simulation.runs import SimulationInputs
from .ocp import ContinuousOcp


def with_guess(problem: ContinuousOcp, given: Trajectory | Mapping | None) -> ContinuousOcp:
    """The problem with its own guesses replaced. What is no decision stays as it is."""
    if given is None:
        return problem
    dynamics, horizon = problem.dynamics, problem.horizon
    varying, end = dynamics.variables[: dynamics.u.stop], horizon.guess
    free = [parameter for parameter in dynamics.parameters if parameter.free]
    if isinstance(given, Trajectory):
        end = min(max(given.final_time, horizon.lower), horizon.upper)
        named = {name: _stretched(series.curve, end) for name, series in given.series.items()}
        values = dict(given.parameters)
        if not any(v.name in named or v.name in values for v in [*varying, *free]):
            raise ModelError(
                f"The guess has none of {listing([variable.name for variable in varying])}. "
                "Give a solution or a simulation of the same process."
            )
    elif isinstance(given, Mapping):
        values, named = by_name(dynamics, given, [*varying, *free], "variable to guess"), {}
        for name, value in values.items():
            what = f"The guess of '{name}'"
            named[name] = signals.tabulate(signals.signal(value, what), end, what)
    else:
        raise ModelError(
            f"The guess is a {type(given).__name__}. Give a solution, a simulation, "
            "or a dictionary such as {'u': 0.5}."
        )
    found = {k: named[v.name] for k, v in enumerate(varying) if v.name in named}
    first = {
        k: np.clip(number(values[p.name], f"The guess of '{p.name}'"), *p.free)
        for k, p in enumerate(dynamics.parameters, dynamics.p.start)
        if p.free and p.name in values
    }
    for k, variable in enumerate(varying):
        if k in found and (variable.free or variable.role == "algebraic"):
            first[k] = np.clip(found[k](0.0), *(variable.free or variable.bounds))
    found |= {k: curves.constant(v, end) for k, v in first.items() if k >= dynamics.p.start}
    dynamics = dynamics.with_values({k: float(value) for k, value in first.items()})
    return replace(problem, dynamics=dynamics, horizon=replace(horizon, guess=end), guess=found)


def guessed_inputs(problem: ContinuousOcp, held: Sequence[float] | None = None) -> SimulationInputs:
    """What the guesses describe; or the same with the controls `held` at these values."""
    dynamics, end, controls = problem.dynamics, problem.horizon.guess, []
    for k, u in enumerate(dynamics.controls if held is None else (), dynamics.u.start):
        curve = problem.guess.get(k) or signals.tabulate(u.value, end, f"The guess of '{u.name}'")
        values = curves.inside(curve, curve.x, curves.NODES)
        within = np.array_equal(values, np.clip(values, *u.bounds))
        controls.append(curve if within else curves.clip(curve, *u.bounds))
    controls += [curves.constant(value, end) for value in held or ()]
    start = [signals.first_value(v.value) for v in dynamics.states + dynamics.algebraics]
    constants = [parameter.value for parameter in dynamics.parameters]
    return problem.simulation_inputs(end, controls, np.array(constants), np.array(start))


def _stretched(curve: PPoly, end: float) -> PPoly:
    ratio = end / curve.x[-1]
    powers = ratio ** np.arange(len(curve.c) - 1, -1, -1.0)
    return PPoly.construct_fast(curve.c / powers[:, None], np.append(curve.x[:-1] * ratio, end))
