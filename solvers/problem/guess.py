"""A caller's guess of a problem's answer: an earlier result, or signals by name."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import cycle
from typing import Any

import numpy as np
from scipy.interpolate import PPoly

from ...formulations.terms import START
from ...timeseries import curves, signals
from ...timeseries.errors import ModelError, number
from ...timeseries.names import listing
from ...timeseries.trajectory import Trajectory
from ..dae.points import by_name
from ..simulation.runs import Run, SimulationInputs
from .chain import Chain
from .ocp import ContinuousOcp


def with_guess(problem: ContinuousOcp, given: Trajectory | Mapping | None) -> ContinuousOcp:
    """The problem with its own guesses replaced. What is no decision stays as it is."""
    if given is None:
        return problem
    dynamics, horizon = problem.dynamics, problem.horizon
    varying, end = dynamics.variables[: dynamics.u.stop], horizon.guess
    free = [p for p in dynamics.parameters if p.free and p.role == "parameter"]
    if isinstance(given, Trajectory):
        start, length = given.start_time, given.final_time - given.start_time
        end = min(max(length, horizon.lower), horizon.upper)
        named = {n: stretched(c, end) for n, c in _between(given, start, length).items()}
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
            named[name] = _tabulate(problem, signals.signal(value, what), end, what)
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


def with_guesses(chain: Chain, given: Trajectory | Mapping | None) -> Chain:
    """The phases with their guesses replaced. A trajectory without phases is cut as they are."""
    if not chain.names or not isinstance(given, Trajectory | Mapping):
        return replace(chain, phases=tuple(with_guess(phase, given) for phase in chain.phases))
    if isinstance(given, Mapping):
        parts: list[Any] = [{} for _ in chain.phases]
        for name, value in given.items():
            for k in _taking(chain, {name: value}):
                parts[k][name] = value
    elif list(own := getattr(given, "phases", {})) == list(chain.names):
        parts = list(own.values())
    else:
        ends = np.cumsum([0.0, *(phase.horizon.guess for phase in chain.phases)])
        ends = np.interp(ends, ends[[0, -1]], [given.start_time, given.final_time])
        parts = [_cut(given, start, end - start) for start, end in curves.pieces(ends)]
    phases = list(chain.phases)
    for k in _taking(chain, *parts):
        phases[k] = with_guess(phases[k], parts[k] or None)
    return replace(chain, phases=tuple(phases))


def _taking(chain: Chain, *guesses: Any) -> list[int]:
    """The phases that can use their guess, or the only one. Raises if there is none."""
    found, errors = [], []
    for k, (phase, guess) in enumerate(zip(chain.phases, cycle(guesses))):
        try:
            with_guess(phase, guess)
            found.append(k)
        except ModelError as error:
            errors.append(error)
    if not found:
        raise errors[0]
    return found


def _between(given: Trajectory, start: float, length: float) -> dict[str, PPoly]:
    """The series that a trajectory has throughout some time, on a clock that begins then."""
    found = {name: curves.since(each.curve, start, length) for name, each in given.series.items()}
    return {name: curve for name, curve in found.items() if np.isfinite(curve.c).all()}


def _cut(given: Trajectory, start: float, length: float) -> Trajectory:
    pairs = _between(given, start, length).items()
    series = {name: replace(given.series[name], curve=curve) for name, curve in pairs}
    return Trajectory(series, np.array([0.0, length]), parameters=given.parameters)


def _tabulate(problem: ContinuousOcp, signal: Any, end: float, what: str) -> PPoly:
    """A signal on the user's clock, from the problem's start on."""
    start = problem.start.lower
    if problem.start.free:
        start = problem.variables[problem.dynamics.index[START]].value
    table = signals.tabulate(signal, start + end, what)
    return curves.since(table, start, end) if start else table


def guessed_inputs(problem: ContinuousOcp, held: Sequence[float] | None = None) -> SimulationInputs:
    """What the guesses describe; or the same with the controls `held` at these values."""
    dynamics, end, controls = problem.dynamics, problem.horizon.guess, []
    for k, u in enumerate(dynamics.controls if held is None else (), dynamics.u.start):
        curve = problem.guess.get(k) or _tabulate(problem, u.value, end, f"The guess of '{u.name}'")
        values = curves.inside(curve, curve.x, curves.NODES)
        within = np.array_equal(values, np.clip(values, *u.bounds))
        controls.append(curve if within else curves.clip(curve, *u.bounds))
    controls += [curves.constant(value, end) for value in held or ()]
    start = [signals.first_value(v.value) for v in dynamics.states + dynamics.algebraics]
    constants = [parameter.value for parameter in dynamics.parameters]
    return problem.simulation_inputs(end, controls, np.array(constants), np.array(start))


def suitable_end(problem: ContinuousOcp, run: Run) -> float | None:
    """Another end for a free phase: past its points, or where its final constraints are met."""
    horizon, end = problem.horizon, run.scenario.end
    if not horizon.free or not len(run.points):
        return None
    least = problem.point_times.max(initial=0) - problem.clock_start(run.scenario.parameters)
    if least > end:
        return min(1.25 * least, horizon.upper)
    final = [k for k, each in enumerate(problem.constraints) if each.over == "final"]
    values, times = problem.evaluate_constraints(run.flat)[:, final], run.flat[:, -1]
    lower, upper = problem.constraint_bounds[:, final]
    sides = 1 * (values > upper) - (values < lower)
    # Of those that the end breaks: when each was last on its other side, or met.
    passed = [times[each != each[-1]].max(initial=0) for each in sides.T if each[-1]]
    found = max(*passed, least, horizon.lower) if any(passed) else end
    return float(found) if 1e-3 * end < found < end else None


def lasting(problem: ContinuousOcp, end: float) -> ContinuousOcp:
    """The problem with another guess of its horizon."""
    return problem.with_numbers(horizon=replace(problem.horizon, guess=end))


def stretched(curve: PPoly, end: float) -> PPoly:
    """The same course over another length of time."""
    ratio = end / curve.x[-1]
    powers = ratio ** np.arange(len(curve.c) - 1, -1, -1.0)
    return PPoly.construct_fast(curve.c / powers[:, None], np.append(curve.x[:-1] * ratio, end))
