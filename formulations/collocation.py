"""The settings of orthogonal collocation, and the mesh that it starts from."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.interpolate import PPoly

from ..timeseries import curves
from ..timeseries.errors import ModelError, choice, max_size, optional, positive, whole, within_size
from .mesh import Mesh
from .terms import Formulation

# The elements that refinement starts from, and the control intervals of a sampled
# cost when neither the problem nor the method says how many there are.
START_ELEMENTS = 20
# Refinement stops at this many, or at this multiple of the first mesh if that is more.
MOST_ELEMENTS, _MOST_GROWTH = 5000, 16
# An even edge this near to a corner gives way to it.
_NEAR = 1e-6
_MOST_ECHOES = 30


class MeshSettings:
    """What a method says of its mesh, and of IPOPT on that. A dataclass may make these fields."""

    elements: int | None = None
    points: int = 3
    scheme: str = "radau"
    controls: str | None = None
    options: Mapping[str, Any]
    time_limit: float | None
    _SCHEMES: tuple[str, ...] = "radau", "legendre"

    def __post_init__(self) -> None:
        optional(whole, self.elements, "The number of elements")
        optional(positive, self.time_limit, "The time limit")
        if not isinstance(self.options, Mapping):
            raise ModelError("The options must be a dictionary, such as {'max_iter': 500}.")
        object.__setattr__(self, "options", dict(self.options))
        if whole(self.points, "The number of points") > curves.DEGREE:
            raise ModelError(
                f"The number of points is {self.points}. Give at most {curves.DEGREE}, "
                "and more elements for more accuracy."
            )
        choice(self.scheme, self._SCHEMES, "The scheme")
        if self.controls is not None:
            choice(self.controls, ("constant", "linear", "collocation"), "The form of the controls")


class Direct(MeshSettings):
    """The settings of a method that refines its mesh to a `tolerance`, unless it is given."""

    tolerance: float
    starts: int | None = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        positive(self.tolerance, "The tolerance")
        optional(whole, self.starts, "The number of starts")


def first_mesh(method: Direct, problem: Formulation) -> Mesh:
    """The given mesh, or the one to refine, with an edge at each of the signals' corners."""
    intervals = problem.intervals
    if intervals is None and problem.sampled:
        intervals = method.elements or START_ELEMENTS
    if intervals and method.elements and method.elements % intervals:
        raise ModelError(
            f"{method.elements} elements do not divide into the problem's {intervals} control "
            f"intervals. Give a multiple of {intervals}, or leave elements out."
        )
    elements = method.elements or intervals or START_ELEMENTS
    what = f"Collocation on {elements:,} elements"
    within_size(elements * element_size(method, problem), what, "Use fewer elements or intervals")
    knots = np.linspace(0, 1, intervals + 1) if intervals else None
    controls = method.controls or ("constant" if intervals or method.elements else "linear")
    count = method.elements or elements * -(-START_ELEMENTS // elements)
    cuts = np.linspace(0, 1, count + 1)
    cyclic = any(delay.cyclic for delay in problem.with_role("delay"))
    mesh = Mesh(cuts, knots, method.points, method.scheme, controls, lags(problem), cyclic=cyclic)
    if method.elements:
        return _with_points(mesh, problem)
    mesh = with_corners(mesh, problem)
    what = f"Collocation with an edge at each of the signals' {mesh.elements:,} corners"
    remedy = "Give the signals fewer samples, or shorten the horizon"
    within_size(2 * mesh.elements * element_size(method, problem), what, remedy)
    return mesh


def with_corners(mesh: Mesh, problem: Formulation) -> Mesh:
    """The mesh with an edge at each point and corner of the signals, where controls may jump."""
    if problem.moving:
        return mesh
    end, tables, points = problem.horizon.guess, problem.tables, problem.point_times
    bends, steps = _returns(problem)
    corners = np.concatenate([points, bends, problem.table_times, *map(_features, tables)]) / end
    jumps = np.concatenate([points, steps, *map(curves.jumps, tables)]) / end
    kept = mesh.cuts
    if mesh.fixed_knots is None:
        # A delayed control has to act that much earlier.
        leads = np.append(0.0, mesh.lags)[:, None]
        corners, jumps = (corners - leads).ravel(), (jumps - leads).ravel()
        corners, jumps = (corners % 1, jumps % 1) if mesh.cyclic else (corners, jumps)
        apart = curves.distance(kept, corners)
        kept = kept[(apart <= curves.COINCIDENT) | (apart > _NEAR) | np.isin(kept, (0, 1))]
    corners = curves.merge(corners, 1.0)
    cuts = np.union1d(kept, corners[curves.distance(corners, kept) > curves.COINCIDENT])
    if mesh.fixed_knots is not None or problem.moves:
        return replace(mesh, cuts=cuts)
    return replace(mesh, cuts=cuts, breaks=jumps)


def _with_points(mesh: Mesh, problem: Formulation) -> Mesh:
    """A given mesh with an edge at the time of each cost and constraint at a point."""
    if problem.moving:
        return mesh
    times = curves.merge(problem.point_times / problem.horizon.guess, 1.0)
    new = times[curves.distance(times, mesh.cuts) > curves.COINCIDENT]
    return replace(mesh, cuts=np.union1d(mesh.cuts, new))


def most_elements(method: MeshSettings, problem: Formulation, first: int) -> float:
    """The most elements that refinement may make of the `first` so many."""
    wanted = max(MOST_ELEMENTS, _MOST_GROWTH * first)
    return min(wanted, max_size() / element_size(method, problem))


def element_size(method: MeshSettings, problem: Formulation) -> int:
    """About how many unknowns each element adds."""
    return method.points * len(problem.with_role("state", "algebraic", "control"))


def lags(problem: Formulation) -> tuple[float, ...]:
    """The times after which what a control does arrives again, as shares of the horizon."""
    end = problem.horizon.guess
    found = {delay.delay for delay in [*problem.delayed_controls, *problem.delayed_states]}
    algebraics = {each.name for each in problem.with_role("algebraic")}
    for delay in problem.delayed_states:
        if delay.source in algebraics:  # no integration smooths its jumps, so they may echo on
            found |= {k * delay.delay for k in range(2, _MOST_ECHOES) if k * delay.delay < end}
    return tuple(sorted(lag / end for lag in found))


def _returns(problem: Formulation) -> tuple[np.ndarray, np.ndarray]:
    """When delayed states make corners in the solution, and when jumps.

    The end of a history comes back ever smoother, and so does the horizon's in the costates.
    """
    delays, end = [d for d in problem.delayed_states if not d.cyclic], problem.horizon.guess
    times = np.outer([1, 2], [delay.delay for delay in delays]).ravel()
    jumps = [delay.delay for delay in delays if delay.value is not None]
    return np.append(times, end - times), np.array(jumps)


def _features(table: PPoly) -> np.ndarray:
    """A signal's corners. For a function, also the pieces that an even mesh would step over."""
    corners, end = curves.corners(table), table.x[-1]
    if not curves.fitted(table):
        return corners
    brief = np.diff(table.x) < end / (2 * START_ELEMENTS)
    # A bend is known only to lie in a sliver, and one edge does for that.
    found = curves.merge(np.append(corners, table.x[1:-1][brief[1:] | brief[:-1]]), end, _NEAR)
    jumps = curves.jumps(table)
    return np.append(jumps, found[curves.distance(found, jumps) > _NEAR * end])
