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


class Quadratic:
    """The least x'Hx/2 + g'x, with bounds on x and then on A x."""

    def __init__(self) -> None:
        self._calls: dict[tuple[int, ...], Call] = {}

    def prepare(self, H: np.ndarray, A: np.ndarray) -> bool:
        """Set the matrices, which may serve many solves. Says whether H is positive definite."""
        self._H, self._A = H, A
        self._call: Call | None = None
        self._factor, failed = lapack.dpotrf(H)
        return not failed

    def solve(self, g: np.ndarray, sides: np.ndarray) -> Optimum | None:
        """The optimum, or None if nothing lies between the two rows of `sides`."""
        x = lapack.dpotrs(self._factor, -g)[0]
        values = np.concatenate([x, self._A @ x])
        if ((sides[0] <= values) & (values <= sides[1])).all():
            return Optimum(x, np.zeros(len(values)))
        call = self._call = self._call or self._load()
        size, sides = len(g), sides / self._scales
        _, slope, _, least_row, most_row, least, most, *_ = call.inputs
        slope[:] = g * self._unit
        least[:], most[:] = sides[:, :size]
        least_row[:], most_row[:] = sides[:, size:]
        x, _, of_rows, of_bounds = call()
        if not call.stats()["success"]:
            return None
        return Optimum(x * self._unit, np.concatenate([of_bounds, of_rows]) / self._scales)

    def _load(self) -> Call:
        H, A = self._H, self._A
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
