"""How a controller's horizon is cut into samples and blocks."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...formulations.collocation import START_ELEMENTS, MeshSettings, element_size, lags
from ...formulations.mesh import Mesh
from ...formulations.terms import Formulation, Horizon
from ...solvers.problem.ocp import ContinuousOcp
from ...timeseries import curves
from ...timeseries.errors import ModelError, number, whole, within_size

# Times that are within this share of a sample count as one, as a plant's clock is never exact.
SLIVER = 1e-2


def count_samples(horizon: float, dt: float) -> int:
    """The number of samples in a horizon, which must be whole."""
    count = round(horizon / dt)
    if count < 1 or abs(count * dt - horizon) > 1e-6 * horizon:
        raise ModelError(
            f"The horizon {horizon:g} is not a whole number of samples of {dt:g}. "
            f"Make it one, such as {max(count, 1) * dt:.10g}."
        )
    return count


def whole_samples(problem: ContinuousOcp, dt: float, grid: Sequence[float] | None) -> ContinuousOcp:
    """The problem of a batch, whose horizon is rounded up to whole samples if it has no grid."""
    if problem.horizon.free:
        raise ModelError(
            "The MPC has an end, but its problem's horizon is free. Fix the horizon, or leave "
            "end out and stop the loop by `until`."
        )
    length = dt * max(math.ceil(problem.horizon.guess / dt - SLIVER), 1)
    return replace(problem, horizon=Horizon(length, length, length)) if grid is None else problem


def block_edges(
    count: int, control_horizon: int | None, blocks: Sequence[int] | None
) -> np.ndarray:
    """The samples at which the inputs may change, and the last. The last block runs to the end."""
    if control_horizon is not None and blocks is not None:
        raise ModelError("Both control_horizon and blocks are given. Give one of them.")
    if blocks is None:
        moves = count if control_horizon is None else whole(control_horizon, "The control horizon")
        lengths = np.ones(min(moves, count + 1), dtype=int)
    elif np.ndim(blocks) != 1 or not len(blocks):
        raise ModelError(f"blocks is {blocks!r}. Give each block's samples, as in [1, 2, 5].")
    else:
        lengths = np.array([whole(length, "The length of a block") for length in blocks])
    if lengths.sum() > count:
        raise ModelError(
            f"The moves take more samples than the horizon's {count}. "
            "Shorten control_horizon or blocks, or lengthen the horizon."
        )
    return np.append(0, lengths.cumsum())


def sample_mesh(
    problem: Formulation,
    method: MeshSettings,
    dt: float,
    control_horizon: int | None,
    blocks: Sequence[int] | None,
    grid: Sequence[float] | None,
) -> tuple[Mesh, bool]:
    """The mesh of a controller, and whether its inputs are held at the end."""
    elements, points, scheme = method.elements, method.points, method.scheme
    controls, each = method.controls or "constant", element_size(method, problem)
    if controls == "collocation":
        raise ModelError("A controller's inputs are constant or linear. Change `controls`.")
    if grid is not None and problem.horizon.free:
        raise ModelError("A grid does not serve a free horizon. Use blocks.")
    if grid is None:
        count = START_ELEMENTS if problem.horizon.free else count_samples(problem.horizon.guess, dt)
    else:
        count = len(samples := _shares(grid, problem.horizon.guess, dt)) - 1
    elements = elements or count
    within_size(elements * each, f"MPC on {elements:,} elements", "Use a longer dt, or a grid")
    if elements % count:
        raise ModelError(
            f"{elements} elements do not divide into the horizon's {count} samples. "
            f"Give a multiple of {count}, or leave elements out."
        )
    if problem.intervals and control_horizon is None and blocks is None:
        if count % problem.intervals:
            raise ModelError(
                f"The problem's {problem.intervals} intervals are not whole samples of {dt:g}. "
                "Leave intervals out, or give blocks."
            )
        blocks = [count // problem.intervals] * problem.intervals
    knots = block_edges(count, control_horizon, blocks)
    held = bool(knots[-1] < count)
    knots = np.append(knots if held and controls == "linear" else knots[:-1], count)
    samples = np.linspace(0, 1, count + 1) if grid is None else samples
    step = 1 / count if grid is None else dt / problem.horizon.guess
    cuts = curves.subdivide(samples, elements // count)
    return Mesh(cuts, samples[knots], points, scheme, controls, lags(problem), samples, step), held


def shortened(mesh: Mesh, held: bool, steps: float, since: int) -> tuple[Mesh, bool]:
    """A controller's mesh, cut off after so many `steps`, and whether its inputs end held.

    Its samples and blocks stay where they were `since` steps ago, so that the rest of the last plan
    is still a plan. For each edge that has passed, the first step without one gets one.
    """
    assert mesh.step and mesh.sample_times is not None
    steps = round(steps) if abs(steps - round(steps)) <= SLIVER else steps

    def kept(shares: np.ndarray, candidates: np.ndarray) -> np.ndarray:
        edges = shares[1:-1] / mesh.step - since
        coming = edges[edges > SLIVER]
        new = candidates[curves.distance(candidates, coming) > SLIVER][: len(edges) - len(coming)]
        edges = np.union1d(coming, new)
        return edges[edges < steps - SLIVER]

    samples = kept(mesh.sample_times, np.arange(1.0, steps))
    knots = kept(mesh.knots, samples)
    held = held and len(knots) == len(mesh.knots) - 2
    samples, knots = (np.concatenate([[0.0], each / steps, [1.0]]) for each in (samples, knots))
    knots = samples[np.abs(samples[:, None] - knots).argmin(axis=0)]
    cuts = curves.subdivide(samples, (len(mesh.cuts) - 1) // (len(mesh.sample_times) - 1))
    return replace(mesh, cuts=cuts, fixed_knots=knots, sample_times=samples, step=1 / steps), held


def _shares(grid: Sequence[float], horizon: float, dt: float) -> np.ndarray:
    times = np.array([number(time, "A time of the grid") for time in np.ravel(grid)])
    times = np.append(0.0, times[times != 0])
    if np.any(np.diff(times) <= 0) or not math.isclose(times[-1], horizon, rel_tol=1e-6):
        raise ModelError(f"The grid must rise, and end at the horizon {horizon:g}. Correct it.")
    return times / times[-1]


def by_step(inputs: np.ndarray, first: np.ndarray, mesh: Mesh, dt: float) -> np.ndarray:
    """The inputs of each step, from those of samples that are not steps.

    A linear input starts at `first`, and a step takes the value at its end. Otherwise a step
    takes the mean. `dt` is a share of the horizon.
    """
    ends = np.append(0.0, mesh.edges[1:][mesh.samples])
    edges = np.minimum(dt * np.arange(math.ceil(1 / dt - 1e-9) + 1), 1.0)
    if mesh.controls == "linear":
        return np.transpose([np.interp(edges[1:], ends, u) for u in np.vstack([first, inputs]).T])
    sums = np.vstack([0 * first, np.cumsum(inputs * np.diff(ends)[:, None], axis=0)])
    return (np.diff([np.interp(edges, ends, each) for each in sums.T]) / np.diff(edges)).T
