"""Small dense quadratic programs, solved by DAQP, a dual active-set method."""

from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg import lapack

from ..functions import Call


class Optimum(NamedTuple):
    """A solution, with multipliers that are positive on an upper side and negative on a lower."""

    x: np.ndarray
    multipliers: np.ndarray


class Quadratic(NamedTuple):
    """The matrices of the least x'Hx/2 + g'x, with bounds on x and then on A x."""

    H: np.ndarray
    A: np.ndarray
    factor: np.ndarray  # Cholesky's, of H


def factorize(H: np.ndarray, A: np.ndarray) -> Quadratic | None:
    """The matrices, ready for many solves; or None if H is not positive definite."""
    factor, failed = lapack.dpotrf(H)
    return None if failed else Quadratic(H, A, factor)


class QpSolver:
    """DAQP, with its memory for each size of program."""

    def __init__(self) -> None:
        self._calls: dict[tuple[int, ...], Call] = {}
        self._loaded: Quadratic | None = None

    def solve(self, qp: Quadratic, g: np.ndarray, bounds: np.ndarray) -> Optimum | None:
        """The optimum, or None if nothing lies between the two rows of `bounds`."""
        x = lapack.dpotrs(qp.factor, -g)[0]
        values = np.concatenate([x, qp.A @ x])
        if ((bounds[0] <= values) & (values <= bounds[1])).all():
            return Optimum(x, np.zeros(len(values)))
        call = self._calls[qp.A.shape] if qp is self._loaded else self._load(qp)
        size, bounds = len(g), bounds / self._scales
        _, gradient, _, least_row, most_row, least, most, *_ = call.inputs
        gradient[:] = g * self._unit
        least[:], most[:] = bounds[:, :size]
        least_row[:], most_row[:] = bounds[:, size:]
        x, _, of_rows, of_bounds = call()
        if not call.buffer.stats()["success"]:
            return None
        return Optimum(x * self._unit, np.concatenate([of_bounds, of_rows]) / self._scales)

    def _load(self, qp: Quadratic) -> Call:
        (H, A, _), self._loaded = qp, qp
        if A.shape not in self._calls:
            patterns = {"h": ca.Sparsity.dense(*H.shape), "a": ca.Sparsity.dense(*A.shape)}
            options = {"error_on_fail": False, "daqp": {"primal_tol": 1e-9, "iter_limit": 10_000}}
            self._calls[A.shape] = Call(ca.conic("qp", "daqp", patterns, options))
        call = self._calls[A.shape]
        # DAQP's tolerances are absolute, and it drops a row that is short.
        self._unit = unit = H.diagonal() ** -0.5
        rows = A * unit
        lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows))
        lengths[lengths == 0] = 1.0
        self._scales = np.concatenate([unit, lengths])
        call.inputs[0].reshape(H.shape)[:] = H * unit * unit[:, None]
        call.inputs[2].reshape(A.shape[::-1])[:] = rows.T / lengths
        return call
