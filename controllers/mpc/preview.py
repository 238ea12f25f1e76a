"""The signals and the delayed inputs over a horizon that starts at the time of a step."""

import math
from collections import deque
from typing import Any

import numpy as np

from ...formulations.mesh import Mesh
from ...solvers.problem.ocp import Program
from ...timeseries import signals
from ...timeseries.errors import ModelError


class Preview:
    """Without `ahead`, each signal is held at its present value."""

    def __init__(self, program: Program, mesh: Mesh, dt: float, ahead: bool) -> None:
        self.dynamics, self.mesh, self.ahead = program.dynamics, mesh, ahead
        self._sampled = {s.variable.name for s in program.terms.settings if s.at_samples}
        # Where a signal jumps at an edge, each element sees its own side.
        self._side = 1e-9 * dt * np.where(mesh.nodes == 0, 1, -1)
        self._longest = max((delay.delay for delay in self.dynamics.delays), default=0.0)
        self.reset()

    def reset(self) -> None:
        """Forget the inputs applied so far."""
        self._past: deque[tuple[float, np.ndarray]] = deque()
        self._first: float | None = None

    def note(self, t: float, inputs: np.ndarray) -> None:
        """Remember inputs that start at `t`, for as long as they are under way."""
        if not self.dynamics.delays:
            return
        self._first = t if self._first is None else self._first
        self._past.append((t, inputs))
        while len(self._past) > 2 and self._past[2][0] < t - self._longest:
            self._past.popleft()

    def values(self, t: float, end: float, courses: dict[str, Any]) -> np.ndarray:
        """All that is given at each node. `courses` holds each signal by name."""
        dynamics, times = self.dynamics, t + end * self.mesh.times
        found = np.empty((*times.shape, dynamics.w.stop - dynamics.w.start))
        for k, signal in enumerate(dynamics.signals):
            course = courses[signal.name]
            if callable(course):
                side = np.abs(self._side) if signal.name in self._sampled else self._side
                course = self._evaluate(signal.name, course, times + side, t)
            found[..., k] = t if signal.role == "origin" else course
        for k, delay in enumerate(dynamics.delays, len(dynamics.signals)):
            found[..., k] = self._delayed(delay, times + self._side, t, courses)
        return found

    def _evaluate(self, name: str, course: Any, times: np.ndarray, t: float) -> Any:
        if not callable(course):
            return course
        times = times if self.ahead else np.minimum(times, t + self._side[0])
        try:
            return signals.values_at(course, times)
        except Exception as error:
            raise ModelError(
                f"'{name}' fails between the times {times.min():g} and {times.max():g} "
                f"({type(error).__name__}: {error}). Define it to the end of the last horizon."
            ) from error

    def _delayed(self, delay: Any, times: np.ndarray, t: float, courses: dict[str, Any]) -> Any:
        """A delayed input, less what the controls to come add to it."""
        first, earlier = t if self._first is None else self._first, times - delay.delay
        if delay.source in courses:
            course = courses[delay.source]
            found = self._evaluate(delay.source, course, np.maximum(earlier, first), t)
        else:
            found = np.where(earlier < t, self._applied(delay.source, earlier, t), 0.0)
        if delay.value is None:
            return found
        history = np.vectorize(lambda time: signals.value_at(delay.value, time), "d")
        return np.where(earlier < first, history(np.minimum(times - first, delay.delay)), found)

    def _applied(self, control: str, times: np.ndarray, t: float) -> Any:
        if not self._past:
            return math.nan
        k = self.dynamics.index[control] - self.dynamics.u.start
        starts, values = np.array([(time, inputs[k]) for time, inputs in self._past]).T
        if self.mesh.controls == "constant":
            return values[np.maximum(np.searchsorted(starts, times, "right") - 1, 0)]
        before = self.dynamics.controls[k].in_force
        return np.interp(
            times, np.append(starts, t), np.append(values[0] if before is None else before, values)
        )
