"""Moving-horizon estimation, by Gauss-Newton steps over a window of samples."""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from ...models.process import Process
from ...solvers.nlp.quadratic import Quadratic
from ...timeseries import names
from ...timeseries.errors import SolveError, interval, whole, within_size
from .kalman import EKF
from .spans import Span

_MOST_STEPS = 30


@dataclass(frozen=True, eq=False)
class _Sample:
    """`prior` and `doubt` sum up all before it. `noise` is what its `span` adds; both are roots."""

    point: np.ndarray
    values: np.ndarray
    span: Span | None
    prior: np.ndarray
    doubt: np.ndarray
    noise: np.ndarray


class MHE(EKF):
    """The most likely course over the last `window` intervals. It takes `EKF`'s arguments.

    `bounds` by name replace the process's own. Earlier samples count through an arrival cost,
    whose weight follows the Kalman filter's recursion. `converged` tells of the last step.
    """

    def __init__(
        self,
        process: Process,
        *arguments: Any,
        window: int = 10,
        bounds: Mapping | None = None,
        **named: Any,
    ) -> None:
        self.window, self._given = whole(window, "The window"), bounds
        self._quadratic, self.converged = Quadratic(), True
        super().__init__(process, *arguments, **named)
        size = (len(self.names) * (self.window + 1)) ** 2
        within_size(size, f"MHE over {window} intervals", "Use a shorter window, or EKF")

    def _watch(self) -> None:
        model, dynamics = self._model, self._model.dynamics
        variables = [*(dynamics.variables[k] for k in model.places), *dynamics.algebraics]
        bounds = {v.name: (v.role == "parameter" and v.free) or v.bounds for v in variables}
        given = names.by_name(self._given or {}, bounds, "unknown", model.aliases)
        bounds |= {name: interval(pair, f"'{name}'") for name, pair in given.items()}
        bounds = {name: pair for name, pair in bounds.items() if np.isfinite(pair).any()}
        self._sides = np.array(list(bounds.values())).reshape(-1, 2).T
        self._range = np.array([bounds.get(name, (-math.inf, math.inf)) for name in self.names]).T
        model.watch([*self.measured, *bounds])

    def reset(self) -> None:
        super().reset()
        self._samples: deque[_Sample] = deque(maxlen=self.window + 1)

    def _correct(
        self, point: np.ndarray, covariance: np.ndarray, values: np.ndarray, span: Span | None
    ) -> tuple[np.ndarray, np.ndarray]:
        prior, noise = point[self._model.places], 0 * covariance if span is None else self._added
        point = self._model.moved(point, prior.clip(*self._range))
        new = _Sample(point, values, span, prior, self._root(covariance), self._root(noise))
        samples = [*self._samples, new][-self.window - 1 :]
        self._samples.clear()
        self._samples += self._solve(samples)
        point = self._samples[-1].point
        return point, self._update(point, covariance, values)[1]

    def _root(self, covariance: np.ndarray) -> np.ndarray:
        spread = np.sqrt(np.abs(covariance.diagonal()))
        spread[spread == 0] = 1.0
        values, vectors = np.linalg.eigh(covariance / spread / spread[:, None])
        return spread[:, None] * vectors * np.sqrt(values.clip(0))

    def _solve(self, samples: list[_Sample]) -> list[_Sample]:
        """Step until nothing moves. Steps that stop shrinking, or cannot be simulated, are cut."""
        model, share, before = self._model, 1.0, math.inf
        aims = self._aims(samples)
        for _ in range(_MOST_STEPS):
            now = np.array([sample.point[model.places] for sample in samples])
            distance = np.abs((aims - now) / model.sizes[model.places]).max()
            share = min(2 * share, 1.0) if distance < before else share / 2
            before, self.converged = distance, bool(distance < 1e-7)
            try:
                moved = [
                    replace(sample, point=model.moved(sample.point, unknowns.clip(*self._range)))
                    for sample, unknowns in zip(samples, now + share * (aims - now), strict=True)
                ]
                if self.converged:
                    return moved
                samples, aims = moved, self._aims(moved)
            except SolveError:
                continue
        return samples

    def _aims(self, samples: list[_Sample]) -> np.ndarray:
        """The best unknowns at each sample, for the model linearised about the present ones.

        The decisions are the first sample's error and each span's noise, in standard deviations.
        """
        model, size, count = self._model, len(self.names), len(self.measured)
        base = np.zeros((len(samples), size))
        reach = np.zeros((len(samples), size, size * len(samples)))
        base[0], reach[0, :, :size] = samples[0].prior, samples[0].doubt
        for k, (before, sample) in enumerate(pairwise(samples), 1):
            assert sample.span is not None
            end, transition, _ = model.advance(before.point, sample.span)
            base[k] = end[model.places] + transition @ (base[k - 1] - before.point[model.places])
            reach[k] = transition @ reach[k - 1]
            reach[k, :, k * size : (k + 1) * size] = sample.noise
        points = np.array([sample.point for sample in samples])
        outputs, slopes = model.observe(points)
        outputs = outputs + np.einsum("kij,kj->ki", slopes, base - points[:, model.places])
        slopes, deviations = slopes @ reach, np.sqrt(self._variances)
        values = np.array([sample.values for sample in samples])
        seen = np.isfinite(values)
        errors = ((outputs[:, :count] - values) / deviations)[seen]
        weighted = (slopes[:, :count] / deviations[:, None])[seen]
        free = np.outer([-math.inf, math.inf], np.ones(reach.shape[2]))
        room = (self._sides[:, None] - outputs[:, count:]).reshape(2, -1)
        hessian = np.eye(reach.shape[2]) + weighted.T @ weighted
        ready = self._quadratic.prepare(hessian, slopes[:, count:].reshape(-1, reach.shape[2]))
        found = self._quadratic.solve(errors @ weighted, np.hstack([free, room])) if ready else None
        if found is None or not np.isfinite(found.x).all():
            raise SolveError(
                f"No estimate at time {points[-1, -1]:g} meets the bounds. "
                "Widen them, or give the bounded states some noise."
            )
        return base + reach @ found.x
