"""Trajectories of the process to start an optimisation from, the most promising first."""

from collections.abc import Iterator

import numpy as np

from ...models.structure import Variable
from ...timeseries import curves, signals
from ..problem.guess import guessed_inputs
from ..problem.ocp import ContinuousOcp
from ..problem.scaling import Scaler, Scales
from ..simulation.runs import Run, SimulationInputs


def first_guess(problem: ContinuousOcp, samples: np.ndarray) -> tuple[Run, np.ndarray, Scales]:
    """The best start, the `attainable` sizes, and the scales. `samples` end at one."""
    sizes = attainable(problem)
    guess = next(starts(problem, sizes))[1]
    return guess, sizes, Scaler(problem).of_guess(guess, samples, sizes)


def given_start(problem: ContinuousOcp) -> tuple[str, Run] | None:
    """The caller's guess if it has states, with a simulation for those that it lacks."""
    dynamics = problem.dynamics
    given = {k: curve for k, curve in problem.guess.items() if k < dynamics.z.stop}
    if not given:
        return None
    scenario = guessed_inputs(problem)
    rest = problem.integrator.sketch(scenario)
    rest = _held(problem, rest.scenario) if rest.failure else rest
    edges = curves.merge(np.concatenate([rest.edges, *(c.x for c in given.values())]), scenario.end)
    points = rest.at(edges, curves.NODES)
    for k, curve in given.items():
        points[..., k] = curves.inside(curve, edges, curves.NODES)
    points[0, 0, dynamics.x] = scenario.start[dynamics.x]
    return "the given guess", Run(rest.scenario, edges, points)


def starts(problem: ContinuousOcp, sizes: np.ndarray) -> Iterator[tuple[str, Run]]:
    """Each start, with a description. A start is computed only when those before it failed.

    `sizes` are those that `attainable` finds.
    """
    simulation = problem.integrator.sketch(guessed_inputs(problem))
    if usable := _usable(problem, simulation, sizes):
        yield "a simulation of the guess", simulation
    yield "the initial state, held", _held(problem, simulation.scenario)
    if not usable and not simulation.failure:
        yield "a simulation of the guess", simulation
    for share in (0.5, 0.1, 0.9) if problem.dynamics.controls else ():
        other = problem.integrator.sketch(guessed_inputs(problem, _within_range(problem, share)))
        if _usable(problem, other, sizes):
            yield f"a simulation with the controls at {share:.0%} of their range", other


def shaken(problem: ContinuousOcp, run: Run, sizes: np.ndarray, share: float) -> Run:
    """A run with its decisions moved a little, to break a symmetry that would hold IPOPT."""
    dynamics, points = problem.dynamics, run.points.copy()
    phase = points[..., dynamics.t] / run.edges[-1]
    for k, variable in enumerate(dynamics.variables):
        if variable.role == "control" or variable.free:
            wave = np.cos((2 + k % 3) * phase + 0.3) if variable.role == "control" else 1.0
            points[..., k] += share * sizes[k] * wave
    return Run(run.scenario, run.edges, points)


def unmoved(problem: ContinuousOcp, guess: Run, answer: Run, sizes: np.ndarray) -> bool:
    """Whether a solve left a decision at its guess, within its bounds, as a saddle point would."""
    seen = answer.at(guess.edges * answer.edges[-1] / guess.edges[-1], curves.NODES)
    same = np.abs(seen - guess.points) <= 1e-4 * sizes
    return any(
        same[..., k].all() if v.role == "control" else v.free and same[0, 0, k]
        for k, v in enumerate(problem.dynamics.variables)
        if np.less(*(v.free or v.bounds))
    )


def attainable(problem: ContinuousOcp) -> np.ndarray:
    """How large the states that start at zero become under controls on either side of the guess.

    A guess may leave a product at next to nothing, which would be a poor size to solve in.
    """
    dynamics, found = problem.dynamics, np.zeros(problem.dynamics.t + 1)
    unsized = [k for k, x in enumerate(dynamics.states) if not x.value and not x.nominal]
    for step in (-0.8, 0.8) if unsized and dynamics.controls else ():
        values = []
        for control in dynamics.controls:
            guess = signals.first_value(control.value)
            values.append(np.clip(guess + step * _size(control), *control.bounds))
        run = problem.integrator.sketch(guessed_inputs(problem, values), pieces=2)
        if _usable(problem, run, found):
            found[unsized] = np.maximum(found, np.abs(run.flat).max(axis=0))[unsized]
    return found


def _usable(problem: ContinuousOcp, run: Run, sizes: np.ndarray) -> bool:
    """Whether a simulation reached the end without running away."""
    if run.failure:
        return False
    states = np.abs(run.flat[:, problem.dynamics.x])
    early = states[run.flat[:, -1] <= run.edges[-1] / 2].max(axis=0)
    early = np.maximum(early, sizes[problem.dynamics.x])
    return not np.any((states.max(axis=0) > 1e3 * early) & (early > 0))


def _held(problem: ContinuousOcp, scenario: SimulationInputs) -> Run:
    edges = scenario.edges(np.linspace(0, scenario.end, 11))
    return Run(scenario, edges, scenario.points(problem.dynamics, edges))


def _size(control: Variable) -> float:
    widest = max((abs(bound) for bound in control.bounds if np.isfinite(bound)), default=0.0)
    return control.nominal or abs(signals.first_value(control.value)) or widest or 1.0


def _within_range(problem: ContinuousOcp, share: float) -> list[float]:
    values = []
    for control in problem.dynamics.controls:
        guess, (lower, upper) = signals.first_value(control.value), control.bounds
        lower = lower if np.isfinite(lower) else min(guess, upper) - _size(control)
        upper = upper if np.isfinite(upper) else max(guess, lower) + 2 * _size(control)
        values.append(lower + share * (upper - lower))
    return values
