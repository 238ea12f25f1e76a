"""The user's time along a mesh, as an expression of the durations."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...timeseries.errors import ModelError
from ..mesh import Mesh
from ..terms import Constraint, Cost, Terms


class Timing:
    """Maps a mesh, which runs from 0 to 1, to the time from `start` over a `duration`.

    Where the start or the duration is a decision, a point's time would wander through the
    elements. So it is pinned to an edge, and the elements between two pins stretch on their own.
    """

    def __init__(self, terms: Terms, mesh: Mesh, start: Any, duration: Any) -> None:
        self.start, self.duration = start, duration
        # The tables count from a fixed start, and else from the user's zero.
        self.origin = start if terms.start.free else 0.0
        times = terms.point_times
        self.shares = {time: time / terms.horizon.guess for time in times.tolist()}
        pinned = [time for time in self.shares if terms.moving and (time or terms.start.free)]
        self.pinned = bool(pinned)
        pins = _pins(terms, mesh, pinned)
        self.shares |= zip(pinned, pins.tolist(), strict=True)
        self.mesh = replace(mesh, breaks=pins) if pinned and not terms.moves else mesh
        self._pins = np.concatenate([[0.0], pins, [1.0]])
        self._elapsed = [0.0, *(time - self.origin for time in pinned), duration]

    def elapsed(self, share: float) -> Any:
        """The time since the start, at a place of the mesh."""
        k = self._piece(share)
        return self._elapsed[k] + float(share - self._pins[k]) * self.stretch(share)

    def stretch(self, share: float) -> Any:
        """The time per length of the mesh, at a place within an element."""
        if not self.pinned:
            return self.duration
        k = self._piece(share)
        return (self._elapsed[k + 1] - self._elapsed[k]) / float(np.diff(self._pins)[k])

    def node(self, time: float) -> int:
        """The node that follows a point's time, or the last."""
        edge = int(np.abs(self.mesh.edges - self.shares[time]).argmin())
        return min(edge * len(self.mesh.nodes), self.mesh.times.size - 1)

    def _piece(self, share: float) -> int:
        return int(np.searchsorted(self._pins[1:-1], share, side="right"))


def _pins(terms: Terms, mesh: Mesh, times: Sequence[float]) -> np.ndarray:
    """An inner edge for each of the rising `times`, no two the same."""
    if not times:
        return np.empty(0)
    listed: list[Cost | Constraint] = [*terms.costs, *terms.constraints]
    name = next(term.name for term in listed if term.time in times)
    if mesh.fixed_knots is not None:
        raise ModelError(
            f"'{name}' cannot be discretised, as a free duration decides in which of the equal "
            "control intervals its time falls. Fix the durations, or use ocp.solve."
        )
    spare, order = mesh.elements - len(times) - 1, np.arange(1, len(times) + 1)
    if spare < 0:
        raise ModelError(
            f"'{name}' and the other points need an edge each, as their place in the horizon is "
            f"not fixed. Give at least {len(times) + 1} elements."
        )
    guessed = (np.array(times) - terms.start.guess * terms.start.free) / terms.horizon.guess
    # Halfway to an even spread, since the guess may be far off.
    shares = (np.clip(guessed, 0, 1) + order / (len(times) + 1)) / 2
    return mesh.edges[order + np.rint(shares * spare).astype(int)]
