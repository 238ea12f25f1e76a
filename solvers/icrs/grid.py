"""The points that the search moves: what their entries mean, and how a grid grows."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import PPoly

from ...formulations.collocation import START_ELEMENTS
from ...formulations.moves import per_control
from ...models.structure import Variable
from ...timeseries.bounds import envelope, tightest, varies
from ...timeseries.errors import within_size
from ..problem.ocp import ContinuousOcp
from ..simulation.runs import SimulationInputs

# Two knots this close, as a share of the horizon, make a jump.
LEAST_GAP = 1e-6


class Grid(NamedTuple):
    """A point holds each control's values, each control's knots, the horizon, p and x0.

    Knots are shares of the horizon. Controls are linear between them, or constant where there
    are as many `points` as `pieces`. The entries in `free` are the decisions.
    """

    controls: int
    points: int
    pieces: int
    knots: int  # where the knots begin
    end: int  # where the horizon stands
    lower: np.ndarray
    upper: np.ndarray
    free: np.ndarray
    # For each control: the input in force or NaN, its moves' weight, and its rate's limits.
    in_force: np.ndarray
    weights: np.ndarray
    rates: np.ndarray


def held_intervals(problem: ContinuousOcp) -> int | None:
    """The number of equal intervals over which the problem holds its controls, if it does."""
    return problem.intervals or (START_ELEMENTS if problem.sampled else None)


def make_grid(
    problem: ContinuousOcp, points: int, moving: bool, blocks: np.ndarray | None = None
) -> Grid:
    """A grid of so many points for each control, unless the problem fixes its own intervals.

    `blocks` are the edges of such intervals, if they are not equal.
    """
    dynamics = problem.dynamics
    held, count = held_intervals(problem), len(dynamics.controls)
    held = held if blocks is None else len(blocks) - 1
    points, pieces = (held, held) if held else (points, points - 1)
    entries = count * (points if held or not moving else 2 * points)
    # The search learns a matrix with a row and a column for each decision.
    within_size(entries**2, f"A search on {entries:,} decisions", "Use fewer points or intervals")
    in_force = np.array([u.in_force for u in dynamics.controls], dtype=float)
    weights, rates = per_control(problem.moves, list(problem.control_index))
    values = np.array([[u.bounds] * points for u in dynamics.controls]).reshape(count, points, 2)
    edges = np.linspace(0, 1, pieces + 1) if blocks is None else blocks
    for k, control in enumerate(dynamics.controls):
        if varies(control.signal_bounds):
            values[k] = _room(problem, control, edges if held else None)
    for k in [problem.control_index[rate.control] for rate in problem.rate_limits]:
        if not held and not math.isnan(in_force[k]):
            values[k, 0] = np.clip(in_force[k], *values[k, 0])
    knots = np.tile(edges[:, None], (count, 1, 2))
    if moving and not held:
        knots[:, 1:-1] = 0, 1
    constants = [v.free or (v.value, v.value) for v in dynamics.parameters + dynamics.states]
    horizon = problem.horizon.lower, problem.horizon.upper
    lower, upper = np.vstack([*values, *knots, horizon, *constants]).T.copy()
    sizes = count, points, pieces, count * points, count * (points + pieces + 1)
    free = np.flatnonzero(lower < upper)
    return Grid(*sizes, lower, upper, free, in_force, problem.sign * weights, rates)


def _room(problem: ContinuousOcp, control: Variable, edges: np.ndarray | None) -> ArrayLike:
    """The range of a control that signals bound: over each of some intervals, or at any time."""
    bounds = problem.bound_curves(control)
    if edges is None or problem.horizon.free:
        return envelope(bounds)
    lower, upper = tightest(bounds, edges * problem.horizon.guess, f"'{control.name}'")
    return np.column_stack([np.minimum(lower, upper), upper])


def saturated(problem: ContinuousOcp) -> list[int]:
    """The controls that are cut off at the signals that bound them, and so can follow those.

    Any other such control meets its signals as a path constraint.
    """
    kept = {move.control for move in problem.moves} | {d.source for d in problem.delayed_controls}
    controls = () if held_intervals(problem) else problem.dynamics.controls
    return [k for k, u in enumerate(controls) if varies(u.signal_bounds) and u.name not in kept]


def values_of(grid: Grid, point: np.ndarray) -> np.ndarray:
    """A view of the controls' values, a row for each control."""
    return point[: grid.knots].reshape(grid.controls, grid.points)


def knots_of(grid: Grid, point: np.ndarray) -> np.ndarray:
    """A view of the controls' knots, a row for each control."""
    return point[grid.knots : grid.end].reshape(grid.controls, grid.pieces + 1)


def control_curves(grid: Grid, point: np.ndarray) -> list[PPoly]:
    """Each control over the horizon."""
    found = []
    for values, knots in zip(values_of(grid, point), knots_of(grid, point), strict=True):
        edges = knots * point[grid.end]
        slopes = [np.diff(values) / np.diff(edges)] if grid.points > grid.pieces else []
        found.append(PPoly.construct_fast(np.array([*slopes, values[: grid.pieces]]), edges))
    return found


def to_point(grid: Grid, scenario: SimulationInputs, states: int) -> np.ndarray:
    """The point on equal pieces that is nearest to a scenario."""
    knots = np.linspace(0, 1, grid.pieces + 1)
    at = knots if grid.points > grid.pieces else (knots[1:] + knots[:-1]) / 2
    values = [curve(at * scenario.end) for curve in scenario.inputs[: grid.controls]]
    parts = [*values, *[knots] * grid.controls, [scenario.end], scenario.parameters]
    return np.clip(np.concatenate([*parts, scenario.start[:states]]), grid.lower, grid.upper)


def grown(grid: Grid, point: np.ndarray, finer: Grid) -> np.ndarray:
    """The same controls on a grid of more points, added where pieces are long and steep."""
    if finer.points == grid.points:
        return point.copy()
    found = finer.lower.copy()
    found[finer.end :] = point[grid.end :]
    for k in range(grid.controls):
        values, knots = values_of(grid, point)[k], knots_of(grid, point)[k]
        while len(knots) < finer.points:
            rises = np.abs(np.diff(values)) / (np.ptp(values) or 1.0)
            i = int(np.argmax(np.diff(knots) * (0.2 + rises))) + 1
            values, knots = (np.insert(a, i, (a[i - 1] + a[i]) / 2) for a in (values, knots))
        values_of(finer, found)[k], knots_of(finer, found)[k] = values, knots
    return found
