"""A caller's guess of a problem's answer: an earlier result, or signals by name."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PPoly

from ...formulations.terms import Horizon
from ...timeseries import signals
from ...timeseries.errors import ModelError, number
from ...timeseries.names import listing
from ...timeseries.trajectory import Trajectory
from ..dae.dynamics import Dynamics
from ..dae.points import by_name


@dataclass(frozen=True, eq=False)
class Guess:
    """The horizon, the parameters, the first x then z, and the given courses by their entry."""

    end: float
    parameters: np.ndarray
    start: np.ndarray
    courses: dict[int, PPoly]


def read_guess(dynamics: Dynamics, horizon: Horizon, given: Trajectory | Mapping | None) -> Guess:
    """The process's own guesses, replaced by those given. What is no decision stays as it is."""
    varying, end = dynamics.variables[: dynamics.u.stop], horizon.guess
    free = [parameter for parameter in dynamics.parameters if parameter.free]
    if isinstance(given, Trajectory):
        end = min(max(given.final_time, horizon.lower), horizon.upper)
        courses = {name: _stretched(series.curve, end) for name, series in given.series.items()}
        values = dict(given.parameters)
        if not any(v.name in courses or v.name in values for v in [*varying, *free]):
            raise ModelError(
                f"The guess has none of {listing([variable.name for variable in varying])}. "
                "Give a solution or a simulation of the same process."
            )
    elif given is None or isinstance(given, Mapping):
        values, courses = by_name(dynamics, given, [*varying, *free], "variable to guess"), {}
        for name, value in values.items():
            what = f"The guess of '{name}'"
            courses[name] = signals.tabulate(signals.signal(value, what), end, what)
    else:
        raise ModelError(
            f"The guess is a {type(given).__name__}. Give a solution, a simulation, "
            "or a dictionary such as {'u': 0.5}."
        )
    found = {k: courses[v.name] for k, v in enumerate(varying) if v.name in courses}
    parameters = np.array([parameter.value for parameter in dynamics.parameters])
    for k, p in enumerate(dynamics.parameters):
        if p.free and p.name in values:
            parameters[k] = np.clip(number(values[p.name], f"The guess of '{p.name}'"), *p.free)
    start = np.array([signals.first_value(v.value) for v in varying[: dynamics.z.stop]])
    for k, variable in enumerate(varying[: dynamics.z.stop]):
        if k in found and (variable.free or variable.role == "algebraic"):
            start[k] = np.clip(found[k](0.0), *(variable.free or variable.bounds))
    return Guess(end, parameters, start, found)


def _stretched(curve: PPoly, end: float) -> PPoly:
    ratio = end / curve.x[-1]
    powers = ratio ** np.arange(len(curve.c) - 1, -1, -1.0)
    return PPoly.construct_fast(curve.c / powers[:, None], np.append(curve.x[:-1] * ratio, end))
