"""Making the grid of a problem, reading its points, and growing it."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import PPoly

from ...formulations.collocation import START_ELEMENTS
from ...formulations.moves import per_control
from ...models.structure import Variable
from ...timeseries import curves
from ...timeseries.bounds import envelope, tightest, varies
from ...timeseries.errors import within_size
from ..problem.chain import Chain
from ..problem.ocp import ContinuousOcp
from ..simulation.runs import SimulationInputs
from .compiled.grid import CONTROL, PHASE, TALLY, WHOLE, Grid, latest_knot


def held_intervals(problem: ContinuousOcp) -> int | None:
    """The number of equal intervals over which it holds its continuous controls, if it does."""
    # The moves of an integer control are its switches, which need no samples.
    integers = {control.name for control in problem.integers}
    sampled = any(move.control not in integers for move in problem.penalties)
    sampled = sampled or any(cost.over == "samples" for cost in problem.costs)
    return problem.intervals or (START_ELEMENTS if sampled else None)


def make_grid(chain: Chain, points: int, moving: bool, blocks: np.ndarray | None = None) -> Grid:
    """A grid of so many points for each control, unless its phase fixes its own intervals.

    `blocks` are the edges of such intervals, if they are not equal.
    """
    held = [held_intervals(p) if blocks is None else len(blocks) - 1 for p in chain.phases]
    tallies = _tallies(chain)
    phases, controls = _layout(chain, held, tallies, points, moving)
    # The search learns a matrix with a row and a column for each decision.
    entries = int(np.sum(controls["points"] * (1 + controls["moving"])))
    within_size(entries**2, f"A search on {entries:,} decisions", "Use fewer points or intervals")
    size, named = phases[-1].stop, list(_controls(chain))
    grid = Grid(
        points=max(each or points for each in held),
        phases=phases,
        controls=controls,
        owners=np.full(size, -1),
        lower=np.zeros(size),
        upper=np.zeros(size),
        free=np.empty(0),
        rates=np.zeros((len(controls), 2)),
        integers=np.flatnonzero(controls["choices"] > 1),
        levels=np.array([level for _, u in named for level in u.values or ()], dtype=float),
        tallies=tallies,
        scratch=np.zeros((2, controls["pieces"].max(initial=0) + 2)),
    )
    for problem, phase in zip(chain.phases, phases, strict=True):
        given = problem.dynamics.parameters + problem.dynamics.states
        ranges = [v.free if v.free and not v.linked else (v.value, v.value) for v in given]
        _bound(grid, phase.end, [(problem.horizon.lower, problem.horizon.upper), *ranges])
    for k, (number, control) in enumerate(named):
        edges = np.linspace(0, 1, controls[k].pieces + 1) if blocks is None else blocks
        _bound_control(grid, k, chain.phases[number], control, edges)
    return grid._replace(free=_continuous_decisions(grid))


def _controls(chain: Chain) -> Iterator[tuple[int, Variable]]:
    """The controls of all phases, each after its phase's number."""
    return ((k, u) for k, phase in enumerate(chain.phases) for u in phase.dynamics.controls)


def _layout(
    chain: Chain, held: Sequence[int | None], tallies: np.ndarray, points: int, moving: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The records of the phases and of their controls."""
    named = list(_controls(chain))
    phases, controls = np.zeros(len(held), PHASE), np.zeros(len(named), CONTROL)
    last: dict[str, int] = {}
    for k, ((number, variable), control) in enumerate(zip(named, controls, strict=True)):
        control.phase, control.earlier = number, last.get(variable.name, -1)
        control.previous, last[variable.name] = control.earlier if variable.linked else -1, k
        control.in_force = math.nan if variable.in_force is None else variable.in_force
        control.choices = len(variable.values or ())
        if held[number] and (chain.phases[number].intervals or not control.choices):
            control.points = control.pieces = held[number]
        elif control.choices:
            most = tallies["count"][k].min() + 1 if control.choices > 1 else 1
            control.points = control.pieces = min(2 * points - 1, most)
            control.moving = True
        else:
            control.points, control.pieces, control.moving = points, points - 1, moving
    controls["levels"] = np.cumsum(controls["choices"]) - controls["choices"]
    entry = first = 0
    for problem, phase in zip(chain.phases, phases, strict=True):
        dynamics = problem.dynamics
        own = controls[first : first + len(dynamics.controls)]
        sizes = np.concatenate([own["points"], own["pieces"] + 1])
        own["values"], own["knots"] = np.split(entry + np.cumsum(sizes) - sizes, 2)
        phase.controls, phase.end = first, entry + sizes.sum()
        own["end"] = phase.end
        phase.stop = entry = phase.end + 1 + len(dynamics.parameters + dynamics.states)
        first += len(own)
    return phases, controls


def _tallies(chain: Chain) -> np.ndarray:
    named = list(_controls(chain))
    found = np.zeros((len(named), 2), TALLY)
    found["count"] = math.inf
    for (number, control), own in zip(named, found, strict=True):
        for rule in chain.phases[number].switch_rules:
            if rule.control == control.name:
                tally = own[WHOLE * rule.whole]
                tally.dwell = max(tally.dwell, rule.dwell)
                tally.count = min(tally.count, math.inf if rule.count is None else rule.count)
    return found


def _bound(grid: Grid, first: int, pairs: ArrayLike) -> None:
    lower, upper = np.transpose(pairs)
    grid.lower[first : first + len(lower)], grid.upper[first : first + len(lower)] = lower, upper


def _bound_control(
    grid: Grid, k: int, problem: ContinuousOcp, variable: Variable, edges: np.ndarray
) -> None:
    """Enter what the problem says of control k's values, its knots and its moves."""
    control, own = grid.controls[k], problem.control_index[variable.name]
    weights, rates = per_control(problem.moves, list(problem.control_index))
    control.weight, grid.rates[k] = problem.sign * weights[own], rates[own]
    values, linear = np.array([variable.bounds] * control.points), control.points > control.pieces
    if varies(variable.signal_bounds):
        values[:] = _room(problem, variable, None if linear or control.moving else edges)
    if variable.values:
        levels = np.array(variable.values)
        slack = 1e-12 * np.abs(levels).max()
        inner = np.searchsorted(levels, values + np.array([-slack, slack])) - [0, 1]
        values = levels[np.sort(inner.clip(0, len(levels) - 1))]
    elif linear and np.isfinite(rates[own]).any() and control.previous >= 0:
        # It cannot jump, so the phase before must leave it within its own bounds.
        previous = grid.controls[control.previous]
        j = previous.values + previous.points - 1
        if not previous.choices:
            _bound(grid, j, [np.clip(values[0], grid.lower[j], grid.upper[j])])
    elif linear and np.isfinite(rates[own]).any() and not math.isnan(control.in_force):
        values[0] = np.clip(control.in_force, *values[0])
    knots = np.column_stack([edges, edges])
    if control.moving:
        knots[1:-1] = 0, 1
    _bound(grid, control.values, values)
    _bound(grid, control.knots, knots)
    values_of(control, grid.owners)[:] = knots_of(control, grid.owners)[:] = k


def _continuous_decisions(grid: Grid) -> np.ndarray:
    free = grid.lower < grid.upper
    for control, rates in zip(grid.controls, grid.rates, strict=True):
        if control.choices:
            values_of(control, free)[:] = False
        elif control.points > control.pieces and control.previous >= 0:
            free[control.values] &= not np.isfinite(rates).any()
    return np.flatnonzero(free)


def decisions(grid: Grid) -> int:
    """How many there are. Of those of an integer control, a value and a knot count as one."""
    held = grid.controls[grid.integers]
    return len(grid.free) + int(np.sum(np.where(held["moving"], 1, held["pieces"])))


def _room(problem: ContinuousOcp, control: Variable, edges: np.ndarray | None) -> ArrayLike:
    """The range of a control that signals bound: over each of some intervals, or at any time."""
    bounds = problem.bound_curves(control)
    if edges is None or problem.moving:
        return envelope(bounds)
    lower, upper = tightest(bounds, edges * problem.horizon.guess, f"'{control.name}'")
    return np.column_stack([np.minimum(lower, upper), upper])


def saturated(problem: ContinuousOcp) -> list[int]:
    """The controls that are cut off at the signals that bound them, and so can follow those.

    Any other such control meets its signals as a path constraint.
    """
    kept = {move.control for move in problem.moves} | {d.source for d in problem.delayed_controls}
    controls = () if held_intervals(problem) else problem.dynamics.controls
    kept |= {control.name for control in problem.integers}
    return [k for k, u in enumerate(controls) if varies(u.signal_bounds) and u.name not in kept]


def controls_of(grid: Grid, phase: int) -> np.ndarray:
    """The records of one phase's controls."""
    return grid.controls[grid.controls["phase"] == phase]


def values_of(control: Any, point: np.ndarray) -> np.ndarray:
    """A view of a control's values."""
    return point[control.values : control.values + control.points]


def knots_of(control: Any, point: np.ndarray) -> np.ndarray:
    """A view of a control's knots."""
    return point[control.knots : control.knots + control.pieces + 1]


def constants_of(phase: Any, point: np.ndarray) -> np.ndarray:
    """A view of a phase's duration, parameters and initial states."""
    return point[phase.end : phase.stop]


def in_use(control: Any, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A control's knots and values, without the pieces that a schedule does not need."""
    knots, values = knots_of(control, point), values_of(control, point)
    if not (control.choices and control.moving):
        return knots, values
    used = np.diff(values, prepend=math.nan) != 0
    return knots[np.append(used, True)], values[used]


def control_curve(control: Any, point: np.ndarray) -> PPoly:
    """A control over its phase."""
    knots, values = in_use(control, point)
    edges = knots * point[control.end]
    slopes = [np.diff(values) / np.diff(edges)] if control.points > control.pieces else []
    return PPoly.construct_fast(np.array([*slopes, values[: len(edges) - 1]]), edges)


def to_point(grid: Grid, scenarios: Sequence[SimulationInputs]) -> np.ndarray:
    """The point on equal pieces that is nearest to some scenarios. A schedule keeps its times."""
    point = grid.lower.copy()
    for k, (phase, scenario) in enumerate(zip(grid.phases, scenarios, strict=True)):
        constants = np.concatenate([[scenario.end], scenario.parameters, scenario.start])
        constants_of(phase, point)[:] = constants[: phase.stop - phase.end]
        for control, curve in zip(controls_of(grid, k), scenario.inputs, strict=False):
            knots = np.linspace(0, 1, control.pieces + 1)
            if control.choices and control.moving:
                jumps = curves.jumps(curves.until(curve, scenario.end)) / scenario.end
                knots = np.array([0, *jumps, 1]) if 0 < len(jumps) < control.pieces else knots
            at = knots if control.points > control.pieces else (knots[1:] + knots[:-1]) / 2
            _set(control, point, knots, curve(at * scenario.end))
    return np.clip(point, grid.lower, grid.upper)


def _set(control: Any, point: np.ndarray, knots: np.ndarray, values: np.ndarray) -> None:
    """Enter a control. A schedule may have fewer pieces than there is room for."""
    spare = latest_knot(control, np.arange(len(knots) - 1, control.pieces))  # type: ignore[arg-type]
    knots_of(control, point)[:] = np.insert(knots, -1, spare)
    values_of(control, point)[:] = np.pad(values, (0, control.points - len(values)), "edge")


def grown(grid: Grid, point: np.ndarray, finer: Grid) -> np.ndarray:
    """The same controls on a grid of more points, added where pieces are long and steep."""
    found = finer.lower.copy()
    for phase, same in zip(grid.phases, finer.phases, strict=True):
        constants_of(same, found)[:] = constants_of(phase, point)
    for control, same in zip(grid.controls, finer.controls, strict=True):
        knots, values = in_use(control, point)
        while len(values) < same.points and not control.choices:
            rises = np.abs(np.diff(values)) / (np.ptp(values) or 1.0)
            i = int(np.argmax(np.diff(knots) * (0.2 + rises))) + 1
            values, knots = (np.insert(a, i, (a[i - 1] + a[i]) / 2) for a in (values, knots))
        _set(same, found, knots, values)
    return found
