"""Trajectories of the process to start an optimisation from, the most promising first."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count

import numpy as np

from ...models.structure import Variable
from ...timeseries import curves, signals
from ..problem.forms import periods, without_interior
from ..problem.guess import guessed_inputs
from ..problem.ocp import ContinuousOcp
from ..problem.scaling import Scaler, Scales
from ..progress import OutOfTimeError
from ..simulation.runs import Run, SimulationInputs
from .segment import Iterate

_GOLDEN = (5**0.5 - 1) / 2
# A bound this many times as far off as the values in use only stands for none.
_REMOTE = 1e3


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
    rest = _sketch(problem, scenario)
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
    simulation = _sketch(problem, guessed_inputs(problem))
    if usable := _usable(problem, simulation, sizes):
        yield "a simulation of the guess", simulation
    yield "the initial state, held", _held(problem, simulation.scenario)
    if not usable and not simulation.failure:
        yield "a simulation of the guess", simulation
    for share in (0.5, 0.1, 0.9) if problem.dynamics.controls else ():
        other = _sketch(problem, guessed_inputs(problem, _within_range(problem, share)))
        if _usable(problem, other, sizes):
            yield f"a simulation with the controls at {share:.0%} of their range", other


def spread_starts(
    problem: ContinuousOcp, known: Run, sizes: np.ndarray, first: int
) -> Iterator[Run]:
    """Endless starts that spread over the ranges of all decisions, the same ones each time.

    They begin with the number `first`. `known` is a solution or a guess, which tells how far to go
    where there is no bound.
    """
    dynamics, horizon = problem.dynamics, problem.horizon
    chosen = [k for k, v in enumerate(dynamics.variables) if v.role == "control" or v.free]
    seen = np.abs(known.flat).max(axis=0)
    ranges = np.reshape([_range(dynamics.variables[k], seen[k]) for k in chosen], (-1, 2))
    guessed, phases = guessed_inputs(problem), np.linspace(0, 1, 9)
    for number in count(first):
        *shares, late = _shares(number, len(chosen) + 1, phases)
        end = horizon.guess
        if horizon.free:
            end = np.clip(known.edges[-1] * 4 ** (2 * late[0] - 1), horizon.lower, horizon.upper)
        point, controls = np.empty(dynamics.t), []
        point[: dynamics.z.stop], point[dynamics.p] = guessed.start, guessed.parameters
        for k, (lower, upper), share in zip(chosen, ranges, shares, strict=True):
            values = lower + share * (upper - lower)
            point[k] = values[0]
            controls += [curves.lines(phases * end, values)] * (not dynamics.variables[k].free)
        start = point[: dynamics.z.stop]
        scenario = problem.simulation_inputs(float(end), controls, point[dynamics.p], start)
        run = problem.integrator.sketch(scenario, pieces=2)
        yield run if _usable(problem, run, sizes) else _held(problem, run.scenario)


def _shares(number: int, decisions: int, phases: np.ndarray) -> np.ndarray:
    """Where in its range each decision stands at some phases of the horizon.

    Starts come in opposite pairs. The decisions' sides follow Walsh's functions, so that the pairs
    lie in different corners. The first two pairs are constant, and later ones vary in time.
    """
    pair, side = divmod(number, 2)
    signs = np.array([(-1) ** (side + (pair & k).bit_count()) for k in range(decisions)])
    reach = 0.1 + 0.4 * ((0.7 + pair * _GOLDEN) % 1)
    waves = (pair + np.arange(decisions)[:, None] // 2) % 4 if pair > 1 else 0
    return 0.5 + reach * signs[:, None] * np.cos(np.pi * np.abs(waves - (pair > 1)) * phases)


def _range(variable: Variable, seen: float) -> tuple[float, float]:
    """The bounds of a decision, or where it has none a few times its size around its guess."""
    guess = signals.first_value(variable.value)
    size = max(seen, abs(guess), variable.nominal or 1.0)
    lower, upper = variable.free or variable.bounds
    lower = lower if guess - lower < _REMOTE * size else min(guess, upper) - 3 * size
    return lower, upper if upper - guess < _REMOTE * size else max(guess, lower) + 3 * size


def shaken(problem: ContinuousOcp, run: Run, sizes: np.ndarray, share: float) -> Run:
    """A run with its decisions moved a little, to break a symmetry that would hold IPOPT."""
    dynamics, points = problem.dynamics, run.points.copy()
    phase = points[..., dynamics.t] / run.edges[-1]
    for k, variable in enumerate(dynamics.variables):
        if variable.role == "control" or variable.free:
            wave = np.cos((2 + k % 3) * phase + 0.3) if variable.role == "control" else 1.0
            points[..., k] += share * sizes[k] * wave
    return Run(run.scenario, run.edges, points, modes=run.modes)


def unwound(problem: ContinuousOcp, iterate: Iterate) -> Run | None:
    """An iterate's run without the whole turns that its angles make between two decisions, if any.

    Each such turn is a local optimum of its own, which refinement only makes narrower.
    """
    dynamics, answer = problem.dynamics, iterate.answer
    run, points = answer.run, answer.run.points.copy()
    for k, period in periods(problem, run.flat[0]).items():
        control, values = dynamics.controls[k], answer.decisions[k]
        (lower, upper), guess = control.bounds, signals.first_value(control.value)
        new = np.unwrap(values, 0.6 * period, period=period)  # a reversal may go either way
        middle = (lower + upper) / 2 if np.isfinite(control.bounds).all() else guess
        turns = ((new.min() + new.max()) / 2 - middle) / period
        new -= period * np.round(turns) * (abs(turns) > 0.6)
        new = new if lower <= new.min() <= new.max() <= upper else values
        # One that presses on a bound may go on from the other side.
        near, room = 1e-4 * period, upper - lower > 0.99 * period
        new = new + period * room * (1.0 * (new < lower + near) - (new > upper - near))
        if np.abs(new - values).max() > period / 2:
            curve = iterate.mesh.control_curve(new, run.edges[-1])
            points[..., dynamics.u.start + k] = curves.inside(curve, run.edges, curves.NODES)
    return None if np.array_equal(points, run.points) else replace(run, points=points)


def needs_steps(problem: ContinuousOcp) -> bool:
    """Whether continuous controls would be trapped, so that starts should hold them in steps.

    An angle that is free to turn sweeps through wrong directions between two equal ones. Under
    complementarity, one control can follow another only by way of zero.
    """
    dynamics, point = problem.dynamics, np.zeros(problem.dynamics.t + 1)
    point[dynamics.p] = [parameter.value for parameter in dynamics.parameters]
    widths = [np.ptp(control.bounds) for control in dynamics.controls]
    turning = any(widths[k] > 0.99 * period for k, period in periods(problem, point).items())
    return not problem.moves and (turning or bool(without_interior(problem)))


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
        run = _sketch(problem, guessed_inputs(problem, values), pieces=2)
        if _usable(problem, run, found):
            found[unsized] = np.maximum(found, np.abs(run.flat).max(axis=0))[unsized]
    return found


def _sketch(problem: ContinuousOcp, scenario: SimulationInputs, **how: int) -> Run:
    """A rough simulation. Out of time it fails, so that a start is made without it."""
    try:
        return problem.integrator.sketch(scenario, **how)
    except OutOfTimeError:
        return replace(_held(problem, scenario), failure="The time is up.")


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
