"""Newton's method for the algebraics, in the part of Python that numba compiles."""

from collections.abc import Callable
from typing import Any

import numpy as np


def damped_newton(
    factor: Callable, correct: Callable, system: Any, y: np.ndarray, work: np.ndarray
) -> bool:
    """Solve for `y` in place, from values that are near. Returns whether that converged.

    `factor(system, y)` prepares the Jacobian. `correct(system, at, step)` then writes Newton's step
    from a point, and returns its length, where one is negligible. `work` is three rows like `y`.
    """
    step, trial = work[0], work[2]
    for _ in range(50):
        factor(system, y)
        length, share = correct(system, y, step), 1.0
        if length < 1:
            return True
        while True:
            for i in range(len(y)):
                trial[i] = y[i] + share * step[i]
            if correct(system, trial, work[1]) < length:
                break
            share /= 2
            if share < 1e-6:
                return False
        for i in range(len(y)):
            y[i] = trial[i]
    return False
