"""Kalman's recursion, and the extended Kalman filter."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import linalg

from ...models.process import Process
from ...solvers import threads
from ...solvers.functions import finite
from ...timeseries import names
from ...timeseries.errors import ModelError, SolveError, not_negative, number, optional, positive
from ...timeseries.readings import read_values
from .base import Estimator
from .sampled import Sampled
from .spans import Span


class Filter(Estimator):
    """An estimate and its covariance, predicted from step to step. A subclass corrects them."""

    def __init__(
        self,
        process: Process,
        measured: Mapping[Any, float],
        noise: Mapping[Any, float] | None = None,
        initial_error: Mapping[Any, float] | None = None,
        estimate: Any = (),
        *,
        initial: Any = None,
        parameters: Mapping[Any, float] | None = None,
        dt: float | None = None,
    ) -> None:
        self.dt = optional(positive, dt, "The sample time dt")
        with threads.exclusive:
            self._model = model = Sampled(process, estimate, initial, parameters)
            self.names = model.names
            self.measured = self._deviations(measured, model.known, "measured", positive)
            if not self.measured:
                raise ModelError("Nothing is measured. Write measured={'y': standard deviation}.")
            self._noise = None if noise is None else self._deviations(noise, self.names, "noise")
            self._initial_error = self._deviations(initial_error or {}, self.names, "initial_error")
            self._watch()
        self.reads, self.time_units = list(self.measured), model.dynamics.time_units
        self._variances = np.square(list(self.measured.values()))
        self.reset()

    def _watch(self) -> None:
        self._model.watch(list(self.measured))

    def _deviations(
        self, given: Any, known: Any, what: str, check: Callable = not_negative
    ) -> dict[str, float]:
        if not hasattr(given, "items"):
            raise ModelError(f"{what} is {given!r}. Give standard deviations by name.")
        found = names.by_name(given, known, f"quantity for {what}", self._model.aliases)
        return {name: check(value, f"{what} of '{name}'") for name, value in found.items()}

    def reset(self) -> None:
        """Start again from the initial estimate."""
        self._point: np.ndarray | None = None
        self._spread: np.ndarray | None = None
        self.covariance = np.full((len(self.names),) * 2, math.nan)

    @property
    def errors(self) -> dict[str, float]:
        """The standard deviation of each estimate."""
        return dict(zip(self.names, np.sqrt(self.covariance.diagonal()).tolist(), strict=True))

    def step(self, t: float, inputs: Mapping, measurements: Mapping) -> dict[str, float]:
        """The estimates by name, given the inputs since the last step.

        A measurement that is left out, None or NaN is skipped.
        """
        t, model = number(t, "The time of a step"), self._model
        found = read_values(measurements, (), model.known, model.aliases, "measurements")
        values = np.array([found.get(name, math.nan) for name in self.measured])
        with threads.exclusive, np.errstate(all="ignore"):
            span = None if self._point is None else model.span(self._point, t, inputs)
            point, covariance = self._start(t, inputs) if span is None else self._predict(span)
            self._point, self.covariance = self._correct(point, covariance, values, span)
            return model.report(self._point)

    def _start(self, t: float, inputs: Mapping) -> tuple[np.ndarray, np.ndarray]:
        model = self._model
        point = model.start(t, inputs)
        self._sizes = model.sizes[model.places]
        shares = np.where(model.places < model.dynamics.x.stop, 0.1, 0.5)
        usual = zip(self.names, shares * self._sizes, strict=True)
        return point, np.diag([self._initial_error.get(name, size) ** 2 for name, size in usual])

    def _predict(self, span: Span) -> tuple[np.ndarray, np.ndarray]:
        assert self._point is not None
        length = span.end - span.cuts[0]
        if self._spread is None:
            self._spread = self._noise_per_root_time(length)
        point, transition, growth = self._model.advance(self._point, span)
        self._added = _gathered(growth, self._spread * math.sqrt(length), self._sizes)
        return point, transition @ self.covariance @ transition.T + self._added

    def _noise_per_root_time(self, first_sample: float) -> np.ndarray:
        if self._noise is None:
            return 1e-3 * self._sizes / math.sqrt(first_sample)
        return np.array([self._noise.get(name, 0.0) for name in self.names])

    def _correct(
        self, point: np.ndarray, covariance: np.ndarray, values: np.ndarray, span: Span | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The point and the covariance, once the measured `values` count."""
        raise NotImplementedError

    def _update(
        self, point: np.ndarray, covariance: np.ndarray, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Kalman's correction of the unknowns, and their covariance after it."""
        seen = np.flatnonzero(np.isfinite(values))
        expected, jacobian = (each[seen] for each in self._model.observe(point))
        if not all(np.isfinite(each).all() for each in (expected, jacobian, covariance)):
            raise SolveError(
                "The model has no finite outputs or Jacobian at the estimate of time "
                f"{point[-1]:g}. Give a better initial estimate, or use MHE with bounds."
            )
        noise = np.diag(self._variances[seen])
        gain = np.linalg.solve(jacobian @ covariance @ jacobian.T + noise, jacobian @ covariance).T
        # Joseph's form stays positive whatever the rounding.
        left = np.eye(len(covariance)) - gain @ jacobian
        return gain @ (values[seen] - expected), left @ covariance @ left.T + gain @ noise @ gain.T


class EKF(Filter):
    """Estimates the states, and the parameters, disturbances or "offset.x" named in `estimate`.

    All sizes are standard deviations by name: of each `measured` quantity, of the `initial`
    estimate's error, and of the `noise` on each unknown per square root of time. `covariance`
    is that of the last estimate, in the order of `names`. A loop runs the filter every `dt`.
    """

    def _correct(
        self, point: np.ndarray, covariance: np.ndarray, values: np.ndarray, span: Span | None
    ) -> tuple[np.ndarray, np.ndarray]:
        model = self._model
        change, covariance = self._update(point, covariance, values)
        unknowns = point[model.places] + change
        # A state's bounds may be aims that the plant breaks, but a parameter's are facts.
        for k in range(model.dynamics.x.stop, len(unknowns)):
            variable = model.dynamics.variables[model.places[k]]
            unknowns[k] = np.clip(unknowns[k], *(variable.free or variable.bounds))
        return model.moved(point, unknowns), covariance


def _gathered(growth: np.ndarray, spread: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The covariance that white noise leaves after unit time under dx/dt = growth x.

    Van Loan's exponential would overflow on a fast mode, so a short time is doubled up.
    """
    count, growth = len(sizes), finite(growth * sizes / sizes[:, None])
    doublings = math.ceil(math.log2(max(np.abs(growth).sum(axis=0).max(), 1)))
    block = np.zeros((2 * count, 2 * count))
    block[:count, :count], block[count:, count:] = -growth, growth.T
    block[:count, count:] = np.diag((spread / sizes) ** 2)
    both = linalg.expm(block / 2**doublings)
    transition = both[count:, count:].T
    found = transition @ both[:count, count:]
    for _ in range(doublings):
        found, transition = found + transition @ found @ transition.T, transition @ transition
    return found * sizes * sizes[:, None]
