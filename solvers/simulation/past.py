"""The method of steps: a delayed state is read from the part of the run that is already known."""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.interpolate import PPoly

from ...timeseries import curves, signals
from ..dae.dynamics import Dynamics
from .runs import Run, SimulationInputs

# Something that arrives within this share of the horizon of an edge arrives at it.
_GAP = 10 * curves.COINCIDENT


def remember(
    dynamics: Dynamics, past: PPoly | None, edges: np.ndarray, points: np.ndarray, memory: float
) -> PPoly | None:
    """A past followed by more pieces of a run, as far back as `memory` from their end.

    A past is a curve with an entry for the source of each of `dynamics.delayed_states`.
    """
    if not len(points) or not dynamics.delayed_states:
        return past
    first = max(int(np.searchsorted(edges, edges[-1] - memory)) - 2, 0)
    values = points[first:, :, dynamics.origins]
    new = curves.through(edges[first:], curves.NODES, values)
    if past is None or first:
        return new
    first = max(int(np.searchsorted(past.x, edges[-1] - memory)) - 2, 0)
    powers = np.concatenate([past.c[:, first:], new.c], axis=1)
    return PPoly.construct_fast(powers, np.append(past.x[first:-1], new.x))


def with_delayed_states(dynamics: Dynamics, run: Run) -> Run:
    """A run that was not simulated, with the delayed states that its own states imply."""
    if not dynamics.delayed_states:
        return run
    lags = dynamics.lags(run.scenario.parameters)[dynamics.recalled - dynamics.d.start]
    run = _closed(dynamics, run, lags)
    late = run.scenario.edges((run.edges + lags[:, None]).ravel())
    late = curves.merge(late, run.edges[-1], _GAP)
    edges = np.union1d(run.edges, late[curves.distance(late, run.edges) > _GAP * run.edges[-1]])
    points, history = run.at(edges, curves.NODES), run.scenario.points(dynamics, edges)
    for k, lag in zip(dynamics.recalled, lags, strict=True):
        source = run.points[..., dynamics.sources[k - dynamics.d.start]]
        earlier = _inside(curves.through(run.edges, curves.NODES, source), edges - lag)
        begun = edges[:-1] + edges[1:] > 2 * lag
        points[..., k] = np.where(begun[:, None], earlier, history[..., k])
    modes = run.modes and run.modes.over(curves.locate(run.edges, edges))
    return replace(run, edges=edges, points=points, modes=modes)


def _closed(dynamics: Dynamics, run: Run, lags: np.ndarray) -> Run:
    """The run with its own end as the history of the delayed states that are cyclic."""
    inputs = list(run.scenario.inputs)
    for k, origin, lag in zip(dynamics.recalled, dynamics.origins, lags, strict=True):
        if dynamics.variables[k].cyclic:
            source = curves.through(run.edges, curves.NODES, run.points[..., origin])
            inputs[k - dynamics.u.start] = signals.wrapped(source, lag, run.edges[-1])
    return replace(run, scenario=replace(run.scenario, inputs=inputs))


def replayed(dynamics: Dynamics, run: Run) -> SimulationInputs:
    """A run's scenario with its delayed states as given inputs, so that errors do not come back."""
    inputs = list(run.scenario.inputs)
    for k in dynamics.recalled:
        inputs[k - dynamics.u.start] = curves.through(run.edges, curves.NODES, run.points[..., k])
    return replace(run.scenario, inputs=inputs, replayed=True)


def _inside(curve: PPoly, edges: np.ndarray) -> np.ndarray:
    """The values at the nodes of pieces that each lie within one of the curve's."""
    piece = curves.locate(curve.x, edges)[:, None]
    since = (curves.grid(edges, curves.NODES) - curve.x[piece]).clip(0, np.diff(curve.x)[piece])
    return curves.horner((row[piece] for row in curve.c), since)


class Recall:
    """Gives the pieces of one run their delayed states. Before its `past` they keep their history.

    Each delayed state is one polynomial over a piece, to within the `allowed` error of its source.
    """

    def __init__(
        self, dynamics: Dynamics, parameters: np.ndarray, past: PPoly | None, end: float
    ) -> None:
        self.dynamics, self.past, self.gap = dynamics, past, _GAP * end
        lags = dynamics.lags(parameters)[dynamics.recalled - dynamics.d.start]
        self.sources = dynamics.origins
        self.shortest, self.memory = lags.min(), lags.max()
        self._groups = {lag: np.flatnonzero(lags == lag) for lag in np.unique(lags).tolist()}

    def followed_by(self, piece: np.ndarray) -> PPoly | None:
        """The past and then a piece."""
        edges = piece[[0, -1], self.dynamics.t]
        memory = self.memory + edges[1] - edges[0]
        return remember(self.dynamics, self.past, edges, piece[None], memory)

    def read(self, piece: np.ndarray, past: PPoly | None) -> None:
        """Set the delayed states of a piece from a past."""
        times = piece[:, self.dynamics.t]
        for members, lag, window in self._windows(past, times[0], times[-1]):
            earlier = (times - lag).clip(window.x[0], window.x[-1])
            piece[:, self.dynamics.recalled[members]] = window(earlier)

    def reach(self, start: float, end: float, allowed: np.ndarray) -> float:
        """How far a piece may go towards `end` before a corner of the past arrives."""
        known = np.array([start]) if self.past is None else self.past.x
        for lag in self._groups:
            arrivals = known + lag
            if start + self.gap < arrivals[0] < end - self.gap:  # the end of the history
                end = arrivals[0]
            within = (arrivals > start + self.gap) & (arrivals < end - self.gap)
            stops = [*arrivals[within], end]

            def rough(stop: float, lag: float = lag) -> bool:
                return not self.smooth(self.past, start, stop, allowed, lag)

            if len(stops) > 1 and end - start <= lag + self.gap and rough(end):
                end = stops[bisect_left(stops, True, 1, len(stops) - 1, key=rough) - 1]
        return float(end)

    def smooth(
        self,
        past: PPoly | None,
        start: float,
        end: float,
        allowed: np.ndarray,
        only: float | None = None,
    ) -> bool:
        """Whether the nodes of a piece describe its delayed states, or `only` those of one lag."""
        for members, lag, window in self._windows(past, start, end):
            if only not in (None, lag) or len(window.x) < 3:
                continue
            first, last = max(start - lag, window.x[0]), min(end - lag, window.x[-1])
            edges = window.x.clip(first, last)
            shares = (curves.grid(edges, curves.NODES).ravel() - first) / (last - first)
            nodes = window(first + curves.NODES * (last - first))
            exact = curves.inside(window, edges, curves.NODES).reshape(len(shares), -1)
            errors = curves.lagrange(curves.NODES, shares) @ (nodes - nodes[0]) + nodes[0] - exact
            if np.any(np.abs(errors) > allowed[members]):
                return False
        return True

    def _windows(
        self, past: PPoly | None, start: float, end: float
    ) -> Iterator[tuple[np.ndarray, float, PPoly]]:
        """For each lag that is past its history: its delays, itself, and the pieces it reads."""
        gap = min(self.gap, (end - start) / 2)
        for lag, members in self._groups.items():
            if past is not None and (start + end) / 2 - lag >= past.x[0]:
                first, last = np.searchsorted(past.x[1:-1], [start - lag + gap, end - lag - gap])
                powers = np.ascontiguousarray(past.c[:, first : last + 1, members])
                yield members, lag, PPoly.construct_fast(powers, past.x[first : last + 2])
