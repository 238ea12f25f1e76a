"""Moving-horizon estimation, by Gauss-Newton steps over a window of samples."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from ...models.process import Process
from ...solvers.nlp.quadratic import QpSolver, factorize
from ...solvers.sqp.condensing import condense
from ...solvers.sqp.iterations import solve_sqp
from ...timeseries import names
from ...timeseries.bounds import bounds_at, envelope, read_bounds, varies
from ...timeseries.errors import SolveError, whole, within_size
from .kalman import Filter
from .sampled import Sampled
from .spans import Span

_TOLERANCE, _MOST_STEPS = 1e-7, 30


@dataclass(frozen=True, eq=False)
class _Sample:
    """`prior` and `covariance` sum up all before it, and its `span` adds `noise`.

    Both matrices are square roots.
    """

    point: np.ndarray
    values: np.ndarray
    span: Span | None
    prior: np.ndarray
    covariance: np.ndarray
    noise: np.ndarray


class _GaussNewtonSteps:
    """Steps towards the samples' `aims`, cut if they stop shrinking or cannot be simulated."""

    def __init__(self, model: Sampled, aims: Callable, bounds: np.ndarray, first: list) -> None:
        self._model, self._aims_of, self._bounds = model, aims, bounds
        self._aims, self._share, self._before = aims(first), 1.0, math.inf

    def full_step(self, samples: list[_Sample]) -> tuple[list[_Sample], float]:
        change = self._aims - [sample.point[self._model.places] for sample in samples]
        distance = float(np.abs(change / self._model.sizes[self._model.places]).max())
        self._change = change
        return self._moved(samples, 1.0) if distance <= _TOLERANCE else samples, distance

    def line_search(self, samples: list[_Sample], ahead: Any, error: float) -> list[_Sample]:
        self._share = min(2 * self._share, 1.0) if error < self._before else self._share / 2
        self._before = error
        with suppress(SolveError):
            self._aims = self._aims_of(moved := self._moved(samples, self._share))
            return moved
        return samples

    def _moved(self, samples: list[_Sample], share: float) -> list[_Sample]:
        unknowns = (self._aims - (1 - share) * self._change).clip(*self._bounds)
        pairs = zip(samples, unknowns, strict=True)
        return [replace(each, point=self._model.moved(each.point, new)) for each, new in pairs]


class MHE(Filter):
    """The most likely trajectory over the last `window` intervals. It takes `EKF`'s arguments.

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
        self._solver, self.converged = QpSolver(), True
        super().__init__(process, *arguments, **named)
        size = (len(self.names) * (self.window + 1)) ** 2
        within_size(size, f"MHE over {window} intervals", "Use a shorter window, or EKF")

    def _watch(self) -> None:
        model, dynamics = self._model, self._model.dynamics
        variables = [*(dynamics.variables[k] for k in model.places), *dynamics.algebraics]
        bounds = {
            v.name: (v.role == "parameter" and v.free) or v.bounds_over_time for v in variables
        }
        given = names.by_name(self._given or {}, bounds, "unknown", model.aliases)
        bounds |= {name: read_bounds(pair, f"'{name}'") for name, pair in given.items()}
        anywhere = (-math.inf, math.inf)
        bounds = {name: pair for name, pair in bounds.items() if pair != anywhere}
        self._output_bounds = np.array([*map(envelope, bounds.values())]).reshape(-1, 2).T
        self._varying = [(k, n, pair) for k, (n, pair) in enumerate(bounds.items()) if varies(pair)]
        self._range = np.array([envelope(bounds.get(name, anywhere)) for name in self.names]).T
        model.watch([*self.measured, *bounds])

    def reset(self) -> None:
        super().reset()
        self._samples: list[_Sample] = []

    def _correct(
        self, point: np.ndarray, covariance: np.ndarray, values: np.ndarray, span: Span | None
    ) -> tuple[np.ndarray, np.ndarray]:
        prior, noise = point[self._model.places], 0 * covariance if span is None else self._added
        point = self._model.moved(point, prior.clip(*self._range))
        new = _Sample(point, values, span, prior, self._root(covariance), self._root(noise))
        samples = [*self._samples, new][-self.window - 1 :]
        steps = _GaussNewtonSteps(self._model, self._aims, self._range, samples)
        samples, _, self.converged = solve_sqp(steps, samples, _TOLERANCE, _MOST_STEPS)
        self._samples = samples
        return samples[-1].point, self._update(samples[-1].point, covariance, values)[1]

    def _root(self, covariance: np.ndarray) -> np.ndarray:
        spread = np.sqrt(np.abs(covariance.diagonal()))
        spread[spread == 0] = 1.0
        values, vectors = np.linalg.eigh(covariance / spread / spread[:, None])
        return spread[:, None] * vectors * np.sqrt(values.clip(0))

    def _aims(self, samples: list[_Sample]) -> np.ndarray:
        """The best unknowns at each sample, for the model linearised about the present ones.

        The decisions are the first sample's error and each span's noise, in standard deviations.
        """
        model, size, count = self._model, len(self.names), len(self.measured)
        points = np.array([sample.point for sample in samples])
        # The columns are the decisions, then a one.
        terms = np.zeros((len(samples), size, size * len(samples) + 1))
        terms[0, :, -1], terms[0, :, :size] = samples[0].prior, samples[0].covariance
        transitions = np.empty((len(samples) - 1, size, size))
        for k, (before, sample) in enumerate(pairwise(samples), 1):
            assert sample.span is not None
            end, transitions[k - 1], _ = model.advance(before.point, sample.span)
            terms[k, :, -1] = end[model.places] - transitions[k - 1] @ before.point[model.places]
            terms[k, :, k * size : (k + 1) * size] = sample.noise
        unknowns = condense(transitions, terms)
        reach, base = unknowns[..., :-1], unknowns[..., -1]
        outputs, jacobians = model.observe(points)
        outputs = outputs + np.einsum("kij,kj->ki", jacobians, base - points[:, model.places])
        jacobians, deviations = jacobians @ reach, np.sqrt(self._variances)
        values = np.array([sample.values for sample in samples])
        seen = np.isfinite(values)
        errors = ((outputs[:, :count] - values) / deviations)[seen]
        weighted = (jacobians[:, :count] / deviations[:, None])[seen]
        free = np.outer([-math.inf, math.inf], np.ones(reach.shape[2]))
        bounds = np.repeat(self._output_bounds[:, None], len(samples), axis=1)
        for k, name, pair in self._varying:
            bounds[..., k] = bounds_at(pair, points[:, -1], f"'{name}'")
        room = (bounds - outputs[:, count:]).reshape(2, -1)
        hessian = np.eye(reach.shape[2]) + weighted.T @ weighted
        qp = factorize(hessian, jacobians[:, count:].reshape(-1, reach.shape[2]))
        found = self._solver.solve(qp, errors @ weighted, np.hstack([free, room])) if qp else None
        if found is None or not np.isfinite(found.x).all():
            raise SolveError(
                f"No estimate at time {points[-1, -1]:g} meets the bounds. "
                "Widen them, or give the bounded states some noise."
            )
        return base + reach @ found.x
