"""Trajectories of the process to start an optimisation from, the most promising first."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import count

import numpy as np

from ...models.structure import Variable
from ...timeseries import curves, signals
from ..problem.chain import Chain, as_chain
from ..problem.forms import periods, without_interior
from ..problem.guess import guessed_inputs, lasting, suitable_end
from ..problem.ocp import ContinuousOcp
from ..problem.scaling import ChainScaler, ChainScales, Scales
from ..progress import OutOfTimeError
from ..simulation.runs import Run, SimulationInputs
from .segment import Iterate

_GOLDEN = (5**0.5 - 1) / 2
# A bound this many times as far off as the values in use only stands for none.
_REMOTE = 1e3
# The shares of the horizon between which a spread start's controls are straight.
_INSTANTS = np.linspace(0, 1, 9)


def first_guess(problem: ContinuousOcp, samples: np.ndarray) -> tuple[Run, np.ndarray, Scales]:
    """The best start, the `attainable` sizes, and the scales. `samples` end at one."""
    (guess,), (sizes,), (scales,) = first_guesses(as_chain(problem), [samples])
    return guess, sizes, scales


def first_guesses(
    chain: Chain, samples: Sequence[np.ndarray]
) -> tuple[list[Run], list[np.ndarray], ChainScales]:
    """As `first_guess`, for each phase."""
    sizes = attainable(chain)
    guesses = next(starts(chain, sizes))[1]
    return guesses, sizes, ChainScaler(chain).of_guess(guesses, samples, sizes)


def _in_turn(chain: Chain, make: Callable[[int, ContinuousOcp], Run]) -> list[Run]:
    """A guess for each phase, which `make` gets as the guesses before it leave it."""
    runs: list[Run] = []
    for k in range(len(chain.phases)):
        runs.append(make(k, chain.after(k, runs, within_bounds=True)))
    return runs


def given_start(chain: Chain) -> tuple[str, list[Run]] | None:
    """The caller's guess if it has states, with a simulation for those that it lacks."""
    if not any(k < phase.dynamics.z.stop for phase in chain.phases for k in phase.guess):
        return None
    return "the given guess", _in_turn(chain, lambda _, phase: _given(phase))


def _given(problem: ContinuousOcp) -> Run:
    dynamics = problem.dynamics
    given = {k: curve for k, curve in problem.guess.items() if k < dynamics.z.stop}
    scenario = guessed_inputs(problem)
    rest = _sketch(problem, scenario)
    rest = _held(problem, rest.scenario) if rest.failure else rest
    edges = curves.merge(np.concatenate([rest.edges, *(c.x for c in given.values())]), scenario.end)
    points = rest.at(edges, curves.NODES)
    for k, curve in given.items():
        points[..., k] = curves.inside(curve, edges, curves.NODES)
    points[0, 0, dynamics.x] = scenario.start[dynamics.x]
    return Run(rest.scenario, edges, points)


def starts(chain: Chain, sizes: Sequence[np.ndarray]) -> Iterator[tuple[str, list[Run]]]:
    """Each start, with a description. A start is computed only when those before it failed.

    `sizes` are those that `attainable` finds. A phase whose simulation is of no use holds its
    first state.
    """
    tried: dict[int, Run] = {}

    def simulate(
        k: int, phase: ContinuousOcp, share: float | None = None, raw: bool = False
    ) -> Run:
        held = None if share is None else _within_range(phase, share)
        tried[k] = run = _phase_sketch(chain, phase, held)
        return (
            run
            if _usable(phase, run, sizes[k]) or (raw and not run.failure)
            else _held(phase, run.scenario)
        )

    def usable() -> list[bool]:
        return [_usable(chain.phases[k], run, sizes[k]) for k, run in tried.items()]

    def hold(k: int, phase: ContinuousOcp) -> Run:
        scenario = tried[k].scenario
        return _held(phase, guessed_inputs(lasting(phase, scenario.end)) if k else scenario)

    simulations = _in_turn(chain, simulate)
    if any(usable()):
        yield "a simulation of the guess", simulations
    yield "the initial state, held", _in_turn(chain, hold)
    if any(
        not good and not run.failure for good, run in zip(usable(), tried.values(), strict=True)
    ):
        yield "a simulation of the guess", _in_turn(chain, partial(simulate, raw=True))
    for share in (0.5, 0.1, 0.9) if any(phase.dynamics.controls for phase in chain.phases) else ():
        others = _in_turn(chain, partial(simulate, share=share))
        if any(usable()):
            yield f"a simulation with the controls at {share:.0%} of their range", others


def _phase_sketch(
    chain: Chain, problem: ContinuousOcp, held: Sequence[float] | None, **how: int
) -> Run:
    """A sketch under the guessed or `held` controls. A phase ends once it reaches its goal.

    One that ran on past that would leave a poor start to all that follow.
    """
    run = _sketch(problem, guessed_inputs(problem, held), **how)
    if chain.names and not problem.guess and (end := suitable_end(problem, run)):
        return _sketch(problem, guessed_inputs(lasting(problem, end), held), **how)
    return run


def spread_starts(
    chain: Chain, known: Sequence[Run], sizes: Sequence[np.ndarray], first: int
) -> Iterator[list[Run]]:
    """Endless starts that spread over the ranges of all decisions, the same ones each time.

    They begin with the number `first`. `known` is a solution or a guess, which tells how far to go
    where there is no bound.
    """
    ends = np.cumsum([len(_chosen(phase)) + 1 for phase in chain.phases])
    for number in count(first):
        shares = np.split(_shares(number, ends[-1], _INSTANTS), ends[:-1])
        yield _in_turn(chain, lambda k, p, s=shares: _spread(p, known[k], sizes[k], s[k]))  # type: ignore[misc]


def _chosen(problem: ContinuousOcp) -> list[int]:
    """The entries of the point that are decisions: the controls, and what is free."""
    variables = enumerate(problem.variables)
    return [k for k, v in variables if v.role == "control" or (v.free and not v.linked)]


def _spread(problem: ContinuousOcp, known: Run, sizes: np.ndarray, shares: np.ndarray) -> Run:
    """The start with each decision, and then the horizon, at its `shares` of its range."""
    dynamics, horizon, guessed = problem.dynamics, problem.horizon, guessed_inputs(problem)
    seen, end = np.abs(known.flat).max(axis=0), horizon.guess
    if horizon.free:
        usual = known.edges[-1] if known.edges[-1] > 1e-5 * end else end
        end = np.clip(usual * 4 ** (2 * shares[-1, 0] - 1), horizon.lower, horizon.upper)
    point, controls = np.empty(dynamics.t), []
    point[: dynamics.z.stop], point[dynamics.p] = guessed.start, guessed.parameters
    for k, share in zip(_chosen(problem), shares, strict=False):
        lower, upper = _range(dynamics.variables[k], seen[k])
        values = lower + share * (upper - lower)
        point[k] = values[0]
        controls += [curves.lines(_INSTANTS * end, values)] * (not dynamics.variables[k].free)
    start = point[: dynamics.z.stop]
    scenario = problem.simulation_inputs(float(end), controls, point[dynamics.p], start)
    run = problem.integrator.sketch(scenario, pieces=2)
    return run if _usable(problem, run, sizes) else _held(problem, run.scenario)


def _shares(number: int, decisions: int, instants: np.ndarray) -> np.ndarray:
    """Where in its range each decision stands at some instants of the horizon.

    Starts come in opposite pairs. The decisions' sides follow Walsh's functions, so that the pairs
    lie in different corners. The first two pairs are constant, and later ones vary in time.
    """
    pair, side = divmod(number, 2)
    signs = np.array([(-1) ** (side + (pair & k).bit_count()) for k in range(decisions)])
    reach = 0.1 + 0.4 * ((0.7 + pair * _GOLDEN) % 1)
    waves = (pair + np.arange(decisions)[:, None] // 2) % 4 if pair > 1 else 0
    return 0.5 + reach * signs[:, None] * np.cos(np.pi * np.abs(waves - (pair > 1)) * instants)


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
    along = points[..., dynamics.t] / run.edges[-1]
    for k in _chosen(problem):
        wave = 1.0 if dynamics.variables[k].free else np.cos((2 + k % 3) * along + 0.3)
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
        if control.values:
            continue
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
    chosen = {k: problem.variables[k] for k in _chosen(problem)}
    return any(
        same[0, 0, k] if v.free else same[..., k].all()
        for k, v in chosen.items()
        if np.less(*(v.free or v.bounds))
    )


def attainable(chain: Chain) -> list[np.ndarray]:
    """How large the states that start at zero become under controls on either side of the guess.

    A guess may leave a product at next to nothing, which would be a poor size to solve in.
    """
    found = [np.zeros(phase.dynamics.t + 1) for phase in chain.phases]
    unsized = [
        [k for k, x in enumerate(phase.dynamics.states) if not x.value and not x.nominal]
        for phase in chain.phases
    ]

    def explore(step: float, k: int, phase: ContinuousOcp) -> Run:
        values = [
            np.clip(signals.first_value(control.value) + step * _size(control), *control.bounds)
            for control in phase.dynamics.controls
        ]
        run = _phase_sketch(chain, phase, values, pieces=2)
        if not _usable(phase, run, found[k]):
            return _held(phase, run.scenario)
        found[k][unsized[k]] = np.maximum(found[k], np.abs(run.flat).max(axis=0))[unsized[k]]
        return run

    if any(unsized) and any(phase.dynamics.controls for phase in chain.phases):
        for step in (-0.8, 0.8):
            _in_turn(chain, partial(explore, step))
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
