"""The round bodies that a camera would see for a state of the floating-zone model.

Heights count up from the inductor's underside.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...models.library import melt_zone
from ...timeseries.errors import ModelError, SolveError, number, positive

# Solid silicon radiates more than its melt, and the cold inductor only reflects.
SOLID, MELT, RIM, FACE, BACKGROUND = 0.75, 0.5, 0.28, 0.11, 0.08
_HOLE = 14.0  # mm, the radius of the inductor's hole (figure 3.2)
_SEED = 2.5  # mm, the radius at which a cone ends
_LENGTH = 300.0  # mm of each rod, more than a frame shows
_SURE_HEIGHT = 12.0  # mm, at which every cone has a melt at rest


class Body(NamedTuple):
    """Radii at rising heights, and a grey value."""

    z: np.ndarray
    r: np.ndarray
    grey: float


def cylinder(radius: float, bottom: float, top: float, grey: float) -> Body:
    """A body with straight sides."""
    return Body(np.array([bottom, top]), np.array([radius, radius]), grey)


def bodies(state: Mapping[str, float], inductor_height: float, grown: Any) -> list[Body]:
    """From the bottom up: crystal, melt, its neck in the inductor, the feed's wet end, the feed."""
    needed = "R_C", "R_F", "R_N", "h_C", "h_F", "phi", "alpha"
    if missing := [name for name in needed if name not in state]:
        raise ModelError(f"The state lacks {', '.join(missing)}. Give all of the model's states.")
    R_C, R_F, R_N, h_C, h_F = (positive(state[n], n) for n in ("R_C", "R_F", "R_N", "h_C", "h_F"))
    depths, radii = _cone(R_C, -number(state["phi"], "phi")) if grown is None else _rod(grown, R_C)
    lengths, feed_radii = _cone(R_F, number(state["alpha"], "alpha"))
    line = inductor_height + h_F
    return [
        Body(-h_C - depths[::-1], radii[::-1], SOLID),
        _melt(state),
        cylinder(R_N, 0, inductor_height, MELT),
        Body(np.array([inductor_height, line]), np.array([R_N, R_F]), MELT),
        Body(line + lengths, feed_radii, SOLID),
    ]


def hole(state: Mapping[str, float]) -> float:
    """The radius of the inductor's hole, which the melt must not touch."""
    return max(_HOLE, state["R_N"] + 1)


def _cone(radius: float, angle: float) -> tuple[np.ndarray, np.ndarray]:
    """The radii of a rod at distances from the melt."""
    distances = np.linspace(0, _LENGTH, 301)
    radii = radius + distances * math.tan(math.radians(angle))
    return distances, np.clip(radii, min(_SEED, radius), radius + 20)


def _rod(grown: Any, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """The same from a crystal's history, whose last row is the present."""
    table = np.asarray(grown, dtype=float)
    if table.ndim != 2 or table.shape[1] != 2 or not (np.diff(table[:, 0]) > 0).all():
        raise ModelError("grown is no table of the crystal. Give rows of rising L_C and their R_C.")
    lengths, radii = table[::-1].T
    if not math.isclose(radii[0], radius, abs_tol=1e-3):
        raise ModelError(f"grown ends at radius {radii[0]:g}. End it with the state's, {radius:g}.")
    distances = lengths[0] - lengths
    return np.append(distances, distances[-1] + _LENGTH), np.append(radii, radii[-1])


def _melt(state: Mapping[str, float]) -> Body:
    """The Laplace-Young shape, stretched upright to the state's height and volume.

    The model lets these drift from what a melt at rest allows. The stretch keeps the angle.
    """
    height, rest = state["h_C"], _at_rest(state)
    share = rest.z / rest.z[-1]
    z = rest.z + (height - rest.z[-1]) * share**2
    if "V" in state:
        area, bulge = np.pi * rest.r**2, share**2 * (1 - share)
        lacking = positive(state["V"], "V") - np.trapezoid(area, z)
        z = z + bulge * lacking / np.trapezoid(area, bulge)
    if not (np.diff(z) > 0).all():
        raise ModelError(
            f"No melt of this height and volume fits on a crystal of radius {state['R_C']:g}. "
            f"Leave V out, or give one near {rest.volume:.0f} mm³ with h_C near {rest.z[-1]:g}."
        )
    return Body(z - height, rest.r, MELT)


def _at_rest(state: Mapping[str, float]) -> melt_zone.Shape:
    """The shape at the state's own height, unless that sags in the middle or cannot stand."""

    def shape(height: float) -> melt_zone.Shape:
        return melt_zone.shape(state["R_C"], state["phi"], height, state["R_N"], tolerance=1e-3)

    try:
        own = shape(state["h_C"])
    except SolveError:
        return shape(_SURE_HEIGHT)
    return own if (np.diff(own.z) > 0).all() else shape(_SURE_HEIGHT)
