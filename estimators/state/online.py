"""Refitting parameters after each sample, from the errors of one-sample predictions."""

import math
from collections import deque
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from ...models.process import Process
from ...solvers import threads
from ...timeseries import names
from ...timeseries.errors import ModelError, number, optional, positive, whole
from ...timeseries.readings import read_values
from .base import Estimator
from .sampled import Sampled
from .spans import Span


class OnlineFit(Estimator):
    """Fits the constants in `estimate`, within their bounds, to the last `window` samples.

    Every state is measured, and each prediction starts from a measurement. `weights` by state
    multiply the squared errors. A loop runs it every `dt`.
    """

    def __init__(
        self,
        process: Process,
        estimate: Any,
        window: int = 8,
        weights: Mapping[Any, float] | None = None,
        *,
        dt: float | None = None,
    ) -> None:
        self.dt = optional(positive, dt, "The sample time dt")
        self.window = whole(window, "The window")
        with threads.exclusive:
            self._model = model = Sampled(process, estimate, None, None)
            model.watch([])
        if not model.estimated:
            raise ModelError("Nothing is estimated. Name a parameter or a disturbance.")
        self._states = [state.name for state in model.dynamics.states]
        self.reads, self.time_units = self._states, model.dynamics.time_units
        given = names.by_name(weights or {}, self._states, "state", model.aliases)
        roots = [positive(given.get(x, 1), f"The weight of '{x}'") for x in self._states]
        self._roots = np.sqrt(roots)
        self._places = model.places[len(self._states) :]
        fitted = [model.dynamics.variables[k] for k in self._places]
        self._bounds = np.transpose([each.free or each.bounds for each in fitted])
        self.reset()

    def reset(self) -> None:
        """Start again from the process's own values."""
        self._point: np.ndarray | None = None
        self._complete = False
        self._pairs: deque[tuple[np.ndarray, Span, np.ndarray]] = deque(maxlen=self.window)

    def step(self, t: float, inputs: Mapping, measurements: Mapping) -> dict[str, float]:
        """The estimates by name. A state that is not measured this time is predicted."""
        t, model, count = number(t, "The time of a step"), self._model, len(self._states)
        found = read_values(measurements, (), model.known, model.aliases, "measurements")
        state = np.array([found.get(name, math.nan) for name in self._states])
        with threads.exclusive:
            if self._point is None:
                point = model.start(t, inputs)
            else:
                span = model.span(self._point, t, inputs)
                point = model.advance(self._point, span)[0]
                if self._complete and np.isfinite(state).any():
                    self._pairs.append((self._point, span, state))
                    point[self._places] = self._fit(point[self._places])
            self._complete = bool(np.isfinite(state).all())
            state = np.where(np.isfinite(state), state, point[:count])
            self._point = model.moved(point, np.append(state, point[self._places]))
            return model.report(self._point)

    def _fit(self, start: np.ndarray) -> np.ndarray:
        from scipy.optimize import least_squares

        model, count = self._model, len(self._states)
        sizes, unit = model.sizes[self._places], np.max(self._roots * model.sizes[:count])

        @lru_cache(1)
        def errors(*scaled: float) -> np.ndarray:
            rows = []
            for point, span, measured in self._pairs:
                begin = point.copy()
                begin[self._places] = scaled * sizes
                end, transition, _ = model.advance(begin, span)
                both = np.column_stack([end[:count] - measured, transition[:count, count:] * sizes])
                rows.append((both * self._roots[:, None] / unit)[np.isfinite(measured)])
            return np.vstack(rows)

        found = least_squares(
            lambda scaled: errors(*scaled)[:, 0].copy(),
            start.clip(*self._bounds) / sizes,
            lambda scaled: errors(*scaled)[:, 1:].copy(),
            self._bounds / sizes,
            xtol=1e-6,
            gtol=1e-15,
        )
        return found.x * sizes
