"""The rows that keep a segment's modes right: each switching function stays in its region."""

from operator import itemgetter
from typing import NamedTuple

import numpy as np

from ....timeseries import curves
from ...functions import Jacobian, finite
from ...nlp.ipopt import Result
from ..nodes import GIVE
from ..segment import Segment
from .conditions import Conditions
from .schedule import Schedule

# Within this share of the horizon of its crossing, a function may be past its bound.
_APPROACH = 1e-3
# So many changes to a schedule are tried one by one.
FEW = 8


class Margins(NamedTuple):
    """Shares of each switching function's size.

    It goes `past` its bound at its event, and elsewhere stays `inside` its region, or leaves it
    if that is negative. The last share is for the functions of all `Instants`.
    """

    past: np.ndarray | float = 0.0
    inside: np.ndarray | float = 0.0


class Regions:
    """Adds those rows to a segment. `given` are its first points, each followed by its modes."""

    def __init__(
        self,
        segment: Segment,
        conditions: Conditions,
        schedule: Schedule,
        given: np.ndarray,
        margins: Margins,
    ) -> None:
        self.segment, self.conditions, self.events = segment, conditions, schedule.events
        self._modes = schedule.modes(segment.mesh.edges)
        self._values, self._bounds = conditions.evaluate(given), conditions.regions(self._modes)
        gradients = np.median(finite(np.abs(conditions.jacobian(given[:, -1]))), axis=0)
        ranges = np.ptp(finite(self._values), axis=(0, 1))
        sizes = np.maximum(gradients @ segment.scales.spreads, ranges)
        self._sizes = np.append(np.where(sizes > 0, sizes, 1.0), 1.0)
        self._rows: dict[int, np.ndarray] = {}
        self._elements: dict[int, np.ndarray] = {}  # of each of those rows
        past, inside = (share * self._sizes for share in margins)
        for k in np.flatnonzero(conditions.movable).tolist():
            self._cross(k, past[k])
            if conditions.chosen[k]:
                self._stay(k, past[k], inside[k])
        points = given.reshape(segment.mesh.times.size, -1)[:, : segment.dynamics.t + 1]
        rest, self._rows[-1] = schedule.final, np.empty(0, dtype=int)
        for time, switches in conditions.final.switches.items():
            modes, rest = np.split(rest, [len(switches)])
            if len(switches):
                self._at_instant(time, modes, points, inside[-1])

    def pressed(self, result: Result, gain: float) -> np.ndarray:
        """Which functions would leave their regions, for more than a trace of the `gain`."""
        found, sizes = np.zeros(len(self._sizes)), self.segment.nlp.constraints.scale
        for k, rows in self._rows.items():
            found[k] = np.abs(result.row_multipliers[rows]) @ sizes[rows]
        return found > 1e-5 * gain

    def contacts(self, result: Result, gain: float) -> list[np.ndarray]:
        """For each place where a function presses on its bound, the modes if it passed there.

        They have a row for each element, without the clock. The hardest pressed come first.
        """
        mesh, conditions, found = self.segment.mesh, self.conditions, []
        for k in self._elements.keys() - {conditions.clock}:
            multipliers = result.row_multipliers[self._rows[k]] * self._sizes[k] / gain
            forces = np.bincount(self._elements[k], multipliers, mesh.elements)
            touching = np.flatnonzero(np.abs(forces) > 1e-5 / mesh.elements)
            apart = np.diff(touching) > 2
            if conditions.on_controls[k] and mesh.fixed_knots is not None:
                apart = np.diff(mesh.interval[touching]) > 0
            for place in np.split(touching, 1 + np.flatnonzero(apart)) if touching.size else ():
                found.append((-abs(forces[place].sum()), k, place, np.sign(forces[place].sum())))
        return [self._passed(*each[1:]) for each in sorted(found, key=itemgetter(0))[:FEW]]

    def _passed(self, k: int, place: np.ndarray, side: float) -> np.ndarray:
        mesh, conditions, modes = self.segment.mesh, self.conditions, self._modes[:, :-1].copy()
        within = slice(place[0], place[-1] + 1)
        if conditions.on_controls[k] and mesh.fixed_knots is not None:
            within = slice(*np.searchsorted(mesh.interval, mesh.interval[place[0]] + np.arange(2)))
        modes[within, k] = side + (modes[within, k] if conditions.switches.whole[k] else 0)
        return modes

    def _add(self, k: int, places: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        nlp, source = self.segment.nlp, self.segment.source
        rows = nlp.rows(lower, upper, self._sizes[k])
        nlp.add(
            source.kernel(("switch", k), self.conditions.functions[k]), places, rows[:, None], 1
        )
        return rows

    def _cross(self, k: int, past: float) -> None:
        """Function k is at its bound when its events happen."""
        times = [event.time for event in self.events if event.causes[:1] == (k,)]
        ending = np.searchsorted(self.segment.mesh.edges, times) - 1
        # Where events have changed places, another may have set this mode already.
        ending = ending[np.abs(self._modes[ending + 1, k] - self._modes[ending, k]) > 0]
        rising = self._modes[ending + 1, k] > self._modes[ending, k]
        level = self._bounds[rising.astype(int), ending, k] + np.where(rising, past, -past)
        self._add(k, self.segment.places[ending, -1], level, level)

    def _stay(self, k: int, past: float, inside: float) -> None:
        """Function k is in its region between its events."""
        mesh, values = self.segment.mesh, self._values[..., k]
        times = np.array([event.time for event in self.events if k in event.causes])
        near = curves.distance(mesh.times, times) < _APPROACH
        # A control on its own bound can be exactly on the function's, and on the right side.
        at_zero = np.append(self.conditions.switches.at_zero, np.nan)[k]
        resting = (values == 0) & (self._modes[:, k, None] == at_zero)
        margin = np.select([near, resting], [min(inside, -2 * past), min(inside, 0.0)], inside)
        margin = margin - GIVE * self._sizes[k]
        lower, upper = self._bounds[0, :, k, None] + margin, self._bounds[1, :, k, None] - margin
        held = self._nodes(k, np.searchsorted(mesh.edges, times)) & np.isfinite(values)
        held &= (np.isfinite(lower) | np.isfinite(upper)) & (lower <= upper)
        self._rows[k] = self._add(k, self.segment.places[held], lower[held], upper[held])
        self._elements[k] = np.nonzero(held)[0]

    def _at_instant(
        self, time: float, modes: np.ndarray, points: np.ndarray, inside: float
    ) -> None:
        """The functions that are read at one of the `Instants` are in their regions then."""
        segment, problem, last = self.segment, self.segment.problem, time == np.inf
        final, node = self.conditions.final.switches[time], -1 if last else segment.node_at(time)
        point, places = points[node], segment.final if last else segment.flat[node]
        given, by = np.append(point, finite(modes)), range(len(point))
        gradients = finite(Jacobian(final.inputs, final.functions, by)(given))
        moves = problem.steered(final.written)
        moves |= (last and problem.horizon.free) & (gradients[:, -1] != 0)
        kept = np.flatnonzero(moves & np.isfinite(modes)).tolist()
        sizes = np.abs(gradients[kept]) @ segment.scales.spreads
        sizes = np.where(sizes > 0, sizes, 1.0)
        (lower, upper), margin = final.regions(modes)[:, kept], (inside - GIVE) * sizes
        margin = np.where(lower < upper, margin, margin.clip(max=0))
        rows = segment.nlp.rows(lower + margin, upper - margin, sizes)
        self._rows[-1] = np.append(self._rows[-1], rows)
        kernel = segment.source.kernel(("switches at", time, *kept), final.functions[kept, :])
        segment.nlp.add(kernel, places[None], rows, 1.0)

    def _nodes(self, k: int, crossings: np.ndarray) -> np.ndarray:
        """Where function k is held in its region: not at the edges that it crosses, nor twice."""
        conditions = self.conditions
        held = np.full(self.segment.mesh.times.shape, k != conditions.clock)
        held[:, 0] = conditions.on_controls[k] or conditions.on_modes[k].any()
        held[0, 0], held[-1, -1] = conditions.open_at_start[k], True
        held[crossings, 0] = held[crossings - 1, -1] = False
        return held
