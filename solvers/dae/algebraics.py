"""Solving some of a process's equations at one instant."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import lapack

from ..functions import Evaluator, Jacobian
from ..nlp.assembly import Kernel, Nlp
from ..nlp.ipopt import run_ipopt
from .dynamics import Dynamics
from .newton import damped_newton
from .sizes import AbsoluteJacobian, Sizes


class RootFinder:
    """Finds the `unknown` entries of a point that make `residuals` zero, from poor guesses."""

    def __init__(
        self, dynamics: Dynamics, sizes: Sizes, residuals: ca.SX, unknown: Sequence[int]
    ) -> None:
        self.dynamics, self.sizes, self.residuals = dynamics, sizes, residuals
        self.unknown = list(unknown)
        self.bounds = self._bounds_at(0.0)

    def _bounds_at(self, time: float) -> np.ndarray:
        pairs = [self.dynamics.variables[k].bounds_at(time) for k in self.unknown]
        return np.array(pairs).reshape(-1, 2).T

    def __call__(self, point: np.ndarray, end: float, bounded: bool = False) -> np.ndarray | None:
        """The unknowns, or None if no solution is found. Unless `bounded`, bounds only guide."""
        first = point[self.unknown]
        if not self.unknown:
            return first
        own = self._bounds_at(point[self.dynamics.t])
        for bounds in [own] + [np.array([[-np.inf], [np.inf]])] * (not bounded):
            # Zero, the usual default guess, is singular for roots, logarithms and squares.
            for guess in (first, np.where(first == 0, 1.0, 2 * first)):
                trial = point.copy()
                trial[self.unknown] = np.clip(guess, *bounds)
                # A root at zero has no size of its own to be accurate to.
                least = 1e-9 * self.sizes(trial[None], end)
                for _ in range(3):  # each pass is scaled by what the one before found
                    self._improve(trial, bounds, np.maximum(self.sizes(trial[None], end), least))
                    sizes = np.maximum(self.sizes(trial[None], end), least)
                    if np.all(self.errors(trial, sizes) <= 1e-8):
                        return trial[self.unknown]
        return None

    def errors(self, point: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Each residual, relative to the terms that make it."""
        values = Evaluator(self.dynamics.point, self.residuals)(point)
        return np.abs(values) / self._row_sizes(point, sizes)

    def _improve(self, point: np.ndarray, bounds: np.ndarray, sizes: np.ndarray) -> None:
        nlp, unknown = Nlp(), self.unknown
        offsets = point.copy()
        offsets[unknown] = 0
        places = nlp.quantities(offsets)
        decisions = nlp.decisions(bounds[0], bounds[1], point[unknown], sizes[unknown])
        nlp.link(places[unknown], decisions)
        nlp.add(self._kernel, places[None], nlp.rows(0, 0, self._row_sizes(point, sizes)), 1.0)
        point[unknown] = run_ipopt(nlp, {"tol": 1e-10, "max_iter": 200}).decisions

    def _row_sizes(self, point: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        rows = self._jacobian(point[None]) @ sizes
        return np.where(rows > 0, rows, 1.0)

    @cached_property
    def _jacobian(self) -> AbsoluteJacobian:
        return AbsoluteJacobian(self.dynamics.point, self.residuals)

    @cached_property
    def _kernel(self) -> Kernel:
        varying = np.zeros(self.dynamics.t + 1, dtype=bool)
        varying[self.unknown] = True
        return Kernel(self.dynamics.point, ca.SX(self.residuals), varying)


class AlgebraicSolver:
    """Finds the algebraics that fit the rest of a point."""

    def __init__(self, dynamics: Dynamics, sizes: Sizes) -> None:
        self._reduced, self._point = dynamics.reduced, dynamics.point
        self._roots = RootFinder(dynamics, sizes, self._reduced.algebra, self._reduced.kept)

    def __call__(self, point: np.ndarray, end: float, near: Any = None) -> np.ndarray | None:
        """The point with them, or None. Given the sizes that they are `near` in, it is quick."""
        reduced, point = self._reduced, point.copy()
        roots: Any = point[reduced.kept]
        quick = False
        if reduced.kept and near is not None:
            work = np.empty((3, len(roots)))
            quick = damped_newton(self._factor, self._correct, (point.copy(), near), roots, work)
        if not quick and (roots := self._roots(point, end)) is None:
            return None
        point[reduced.kept] = roots
        reduced.fill(point)
        return point if np.isfinite(point).all() else None

    @cached_property
    def _functions(self) -> tuple[Evaluator, Jacobian]:
        algebra, kept = self._reduced.algebra, self._reduced.kept
        return Evaluator(self._point, algebra), Jacobian(self._point, algebra, kept)

    def _factor(self, given: tuple, roots: np.ndarray) -> None:
        given[0][self._reduced.kept] = roots
        self._lu = lapack.dgetrf(self._functions[1](given[0]))[:2]

    def _correct(self, given: tuple, roots: np.ndarray, step: np.ndarray) -> float:
        (point, sizes), kept = given, self._reduced.kept
        point[kept] = roots
        step[:] = lapack.dgetrs(*self._lu, -self._functions[0](point))[0]
        return np.abs(step / sizes[kept]).max() / 1e-9
