"""Hildreth's method for the least x'Hx/2 + g'x with M x <= b, for one H and M and many g and b."""

from collections.abc import Callable
from functools import cache

import numpy as np


def hildreth(
    H: np.ndarray, M: np.ndarray, sweeps: int
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """Hildreth's ascent on one multiplier at a time. It may stop early, and checks nothing."""
    free = np.linalg.inv(H)
    rows, pushes, sweep = np.ascontiguousarray(M), np.ascontiguousarray(M @ free), _compiled()
    return lambda g, b: sweep(-free @ g, rows, pushes, b, sweeps)


@cache
def _compiled() -> Callable:
    import numba

    return numba.njit(_ascend)


def _ascend(
    x: np.ndarray, M: np.ndarray, pushes: np.ndarray, b: np.ndarray, sweeps: int
) -> np.ndarray:
    multipliers = np.zeros(len(b))
    for _ in range(sweeps):
        moved = 0.0
        for i in range(len(b)):
            excess, stiffness = -b[i], 0.0
            for j in range(len(x)):
                excess += M[i, j] * x[j]
                stiffness += M[i, j] * pushes[i, j]
            change = max(excess / stiffness, -multipliers[i])
            multipliers[i] += change
            moved += change**2
            for j in range(len(x)):
                x[j] -= change * pushes[i, j]
        if moved < 1e-8:
            break
    return x
