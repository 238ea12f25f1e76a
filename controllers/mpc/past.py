"""What a controller knows of the past that its delayed states still need."""

import math

import numpy as np
from scipy.interpolate import PPoly

from ...solvers.dae.dynamics import Dynamics
from ...solvers.simulation.past import remember
from ...timeseries import curves
from ...timeseries.signals import values_at


class Past:
    """Between two steps the states go as was expected, bent so as to meet both measurements."""

    def __init__(self, dynamics: Dynamics) -> None:
        self._dynamics = dynamics
        self._memory = max(delay.delay for delay in dynamics.delayed_states)
        self._curve: PPoly | None = None
        self._first = self._last = math.nan, np.empty(0)  # each a time and a state

    def record(self, t: float, state: np.ndarray, expected: PPoly, since: float) -> None:
        """Add the `state` at `t`. The `expected` points count time from `since`."""
        (before, old), dynamics = self._last, self._dynamics
        if math.isnan(before):
            self._first = self._last = t, state
        if not t > before:
            return
        edges = before + curves.merge(expected.x + since - before, t - before, 1e-6)
        points = curves.inside(expected, edges - since, curves.NODES)
        points[edges[:-1] + edges[1:] > 2 * (since + expected.x[-1])] = expected(expected.x[-1])
        way = (curves.grid(edges, curves.NODES)[..., None] - before) / (t - before)
        early, late = old - points[0, 0, dynamics.x], state - points[-1, -1, dynamics.x]
        points[..., dynamics.x] += (1 - way) * early + way * late
        dynamics.reduced.fill(points)
        self._curve = remember(dynamics, self._curve, edges, points, self._memory)
        self._last = t, state

    def delayed(self, k: int, t: float, times: np.ndarray) -> np.ndarray:
        """Delayed state k at some times, or zero where it follows from the plan made at `t`."""
        delay, (start, state) = self._dynamics.delayed_states[k], self._first
        earlier, found = times - delay.delay, np.zeros(times.shape)
        if self._curve is not None:
            found = self._curve(earlier.clip(*self._curve.x[[0, -1]]))[..., k]
        if math.isnan(start):
            return found
        early = (earlier < start) | (self._curve is None)
        history = state[self._dynamics.origins[k]] if delay.value is None else delay.value
        found[early] = values_at(history, (times[early] - start).clip(max=delay.delay))
        return found * (earlier < t)
