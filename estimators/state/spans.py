"""The inputs between two steps of an estimator."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...solvers.dae.dynamics import Dynamics
from ...solvers.simulation.runs import SimulationInputs
from ...timeseries import curves
from ...timeseries.signals import Signal, values_at


@dataclass(frozen=True, eq=False)
class Span(SimulationInputs):
    """A scenario that is known as its points at the nodes of the pieces between `cuts`."""

    cuts: np.ndarray
    known: np.ndarray

    def points(self, dynamics: Dynamics, edges: np.ndarray) -> np.ndarray:
        if edges is self.cuts:
            return self.known.copy()
        since = self.cuts[0]
        course = curves.through(self.cuts - since, curves.NODES, self.known)
        return curves.inside(course, edges - since, curves.NODES)


class History:
    """Remembers the given inputs for as long as delays need them."""

    def __init__(self, dynamics: Dynamics, start: float) -> None:
        self.dynamics, self.start = dynamics, start
        self._longest = max((delay.delay for delay in dynamics.delays), default=0.0)
        self._past: list[tuple[float, float, Mapping[str, float]]] = []

    def span(self, point: np.ndarray, until: float, given: Mapping[str, float], parts: int) -> Span:
        """From a point on. A given input is held or is a `Ramp`; the others are the process's."""
        dynamics, since = self.dynamics, float(point[self.dynamics.t])
        # A new list leaves copies of the history as they were, and drops a step that failed.
        earlier = [each for each in self._past if since - self._longest < each[1] <= since]
        self._past = [*earlier, (since, until, given)]
        inner = curves.merge(self._corners() - since, until - since, 1e-7)
        cuts = since + curves.subdivide(inner, parts)
        cuts[-1] = until
        known = np.tile(point, (len(cuts) - 1, len(curves.NODES), 1))
        known[..., dynamics.t] = times = curves.grid(cuts, curves.NODES)
        # Where an input jumps at a cut, each piece sees its own side.
        times = times + 1e-8 * np.diff(cuts)[:, None] * (1 - 2 * curves.NODES)
        for k, variable in enumerate(dynamics.controls + dynamics.signals, dynamics.u.start):
            if variable.name in given:
                known[..., k] = _course(given[variable.name], since, until, times)
            elif callable(variable.value):
                known[..., k] = values_at(variable.value, times)
        for k, delay in enumerate(dynamics.delays, dynamics.d.start):
            known[..., k] = self._delayed(delay, times - delay.delay)
        return Span(until, [], point[dynamics.p], point[: dynamics.z.stop], cuts, known)

    def _corners(self) -> np.ndarray:
        dynamics = self.dynamics
        own = {s.name: s.value.times for s in dynamics.signals if isinstance(s.value, Signal)}
        starts = np.array([since for since, _, _ in self._past])
        late = [np.append(starts, own.get(d.source, [])) + d.delay for d in dynamics.delays]
        return np.concatenate([[], *own.values(), *late])

    def _delayed(self, delay: Any, times: np.ndarray) -> np.ndarray:
        source = self.dynamics.declared[delay.source]
        found = values_at(source.value, np.maximum(times, self.start))
        for since, until, given in self._past:
            if delay.source in given:
                within = (times >= since) | (since == self.start)
                found[within] = _course(given[delay.source], since, until, times)[within]
        if delay.value is not None and (early := times < self.start).any():
            found[early] = values_at(delay.value, times[early] + delay.delay - self.start)
        return found


def _course(value: float, since: float, until: float, times: np.ndarray) -> np.ndarray:
    return np.interp(times, [since, until], [getattr(value, "start", value), value])
