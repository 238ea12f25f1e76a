"""A model that runs beside the plant, uncorrected."""

from collections.abc import Mapping
from copy import copy
from typing import Any

import numpy as np

from ...models.process import Process
from ...solvers import threads
from ...timeseries.errors import ModelError, number, optional, positive
from .base import Estimator
from .sampled import Sampled


class Predictor(Estimator):
    """An estimator that simulates the process under the inputs, and uses no measurement."""

    reads = ()

    def __init__(
        self,
        process: Process,
        *,
        initial: Any = None,
        parameters: Mapping[Any, float] | None = None,
        dt: float | None = None,
    ) -> None:
        self.dt = optional(positive, dt, "The sample time dt")
        with threads.exclusive:
            self._model = Sampled(process, (), initial, parameters)
            self._model.watch([])
        self.time_units = self._model.dynamics.time_units
        self.reset()

    def reset(self) -> None:
        """Start again from the initial state."""
        self._point: np.ndarray | None = None

    def step(self, t: float, inputs: Mapping, measurements: Any = None) -> dict[str, float]:
        """States, algebraics and named expressions, given the inputs since the last step."""
        t, model = number(t, "The time of a step"), self._model
        with threads.exclusive:
            if self._point is None:
                point = model.start(t, inputs)
            else:
                point = model.last(model.simulate(self._point, model.span(self._point, t, inputs)))
            self._point = point[: model.dynamics.t + 1]
            return model.report(point)

    def ahead(self, t: float, inputs: Mapping) -> dict[str, float]:
        """What `step` would return, without taking that step."""
        if self._point is None:
            raise ModelError("The predictor has not started. Call step first.")
        twin = copy(self)
        twin._model = copy(self._model)
        return twin.step(t, inputs)
