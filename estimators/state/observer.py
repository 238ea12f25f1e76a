"""A linear observer that estimates constant disturbances from its own error."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...solvers.simulation.linear import LinearModel, matrix, over_sample
from ...timeseries import names
from ...timeseries.errors import ModelError, optional, positive
from ...timeseries.readings import read_values
from .base import Estimator


class Observer(Estimator):
    """dz/dt = A z + B u + L e, where e is the error of the model's outputs.

    A constant disturbance leaves a constant e, from which those in `disturbances` are estimated
    and the states corrected. `smoothing` is the time constant of a low-pass on that use of e.
    """

    def __init__(
        self,
        model: LinearModel,
        gain: Any,
        dt: float,
        disturbances: Sequence[Any] = (),
        *,
        discretization: str = "exact",
        smoothing: float | None = None,
    ) -> None:
        self.model, self.dt = model, positive(dt, "The sample time dt")
        self.reads = model.outputs
        self.gain = matrix(gain, model.C.T.shape, "The observer's gain")
        known = model.disturbances
        self.disturbances = names.several(disturbances, known, "disturbance", model.aliases)
        chosen = [known.index(name) for name in self.disturbances]
        closed = model.A - self.gain @ model.C
        self._closed = over_sample(closed, self.dt, discretization)
        if np.abs(np.linalg.eigvals(self._closed[0])).max() >= 1:
            raise ModelError("The observer is unstable. Give another gain, or a shorter dt.")
        effects = model.F[:, chosen] - self.gain @ model.G[:, chosen]
        self._offsets = -np.linalg.solve(closed, effects)
        errors = model.C @ self._offsets + model.G[:, chosen]
        if chosen and np.linalg.matrix_rank(errors) < len(chosen):
            raise ModelError(
                f"The outputs cannot tell {names.listing(self.disturbances)} apart at rest. "
                "Estimate fewer disturbances, or measure more."
            )
        self._from_error = np.linalg.pinv(errors)
        lag = optional(positive, smoothing, "The smoothing")
        self._blend = -math.expm1(-dt / lag) if lag else 1.0
        self.reset()

    def reset(self) -> None:
        """Start again from the model's point."""
        self._state = np.zeros(len(self.model.states))
        self._smooth = np.zeros(len(self.model.outputs))
        self._error: np.ndarray | None = None

    def step(self, t: float, inputs: Mapping, measurements: Mapping) -> dict[str, float]:
        """The estimates, given the inputs since the last step. A missing measurement is skipped."""
        model = self.model
        given = read_values(inputs, model.controls, model.point, model.aliases)
        given = {name: value for name, value in given.items() if name not in self.disturbances}
        u, d = model.deviations(given, model.controls), model.deviations(given, model.disturbances)
        if not np.isfinite([*u, *d]).all():
            raise ModelError(f"An input at time {t:g} is NaN. Give the inputs that were applied.")
        through = model.D @ u + model.G @ d
        if self._error is not None:
            step, held = self._closed
            correction = self.gain @ (model.C @ self._state + self._error)
            rate = model.B @ u + model.F @ d + model.drift + correction
            self._state = step @ self._state + held @ rate
        seen = read_values(measurements, model.outputs, model.point, model.aliases)
        error = model.deviations(seen, model.outputs) - model.C @ self._state - through
        self._error = error = np.where(np.isfinite(error), error, self._smooth)
        self._smooth += self._blend * (error - self._smooth)
        found = self._from_error @ self._smooth
        estimates = [*(self._state + self._offsets @ found).tolist(), *found.tolist()]
        named = zip(model.states + self.disturbances, estimates, strict=True)
        return {name: model.point[name] + value for name, value in named}
