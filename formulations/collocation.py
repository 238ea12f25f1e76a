"""The settings of orthogonal collocation, and the mesh that it starts from."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..timeseries import curves
from ..timeseries.errors import ModelError, choice, optional, positive, whole, within_size
from .mesh import Mesh
from .terms import Formulation

# The elements that refinement starts from, and the control intervals of a sampled
# cost when neither the problem nor the method says how many there are.
START_ELEMENTS = 20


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

    def __post_init__(self) -> None:
        super().__post_init__()
        positive(self.tolerance, "The tolerance")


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
    if method.elements:
        edges = np.linspace(0, 1, method.elements + 1)
    else:
        each = -(-START_ELEMENTS // (intervals or 1))
        edges = _with_corners(np.linspace(0, 1, each * (intervals or 1) + 1), problem.corners())
    controls = method.controls or ("constant" if intervals or method.elements else "linear")
    return Mesh(edges, knots, method.points, method.scheme, controls, lags(problem))


def element_size(method: MeshSettings, problem: Formulation) -> int:
    """About how many unknowns each element adds."""
    return method.points * len(problem.with_role("state", "algebraic", "control"))


def lags(problem: Formulation) -> tuple[float, ...]:
    """The delays of the controls, as shares of the horizon."""
    return tuple(sorted({v.delay / problem.horizon.guess for v in problem.delayed_controls}))


def _with_corners(edges: np.ndarray, corners: np.ndarray) -> np.ndarray:
    # Densely sampled data would make an element of every sample; refinement finds what matters.
    corners = curves.merge(corners, 1.0, gap=1e-6)
    if len(corners) > 10 * START_ELEMENTS:
        return edges
    distance = np.abs(corners[:, None] - edges).min(axis=1)
    return np.union1d(edges, corners[distance > 1e-6])
