"""Derivatives by central differences, for what the sensitivity equations leave out: delays."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ...timeseries.errors import SolveError

# A step should move the outputs by about this share of their spread. The integrator's error and
# the outputs' curvature then leave the derivatives good to `ACCURACY`.
_RESPONSE = 1e-3
ACCURACY = 1e-4
_NOISE = 1e-7


class Differences:
    """The derivatives of `outputs`, whose entries have these `spreads`, by unknowns in `bounds`.

    The step of each unknown adapts to its effect, so that its units do not matter.
    """

    def __init__(
        self, outputs: Callable[[np.ndarray], np.ndarray], spreads: np.ndarray, bounds: np.ndarray
    ) -> None:
        self._outputs, self._spreads, self._bounds = outputs, spreads, bounds
        self._steps: dict[int, float] = {}

    def __call__(self, unknowns: np.ndarray, values: np.ndarray, k: int) -> np.ndarray:
        """By unknown k, where the outputs have these `values`."""
        size = abs(unknowns[k])
        step = self._steps.get(k, _RESPONSE * (size or 1.0))
        longest = max(step, 0.1 * size) if size else np.inf
        for _ in range(5):
            change, width = self._across(unknowns, values, k, step)
            response = np.max(np.abs(change) / self._spreads)
            self._steps[k] = step
            wanted = min(step * _RESPONSE / max(response, _NOISE), longest) if width else step / 100
            if step / 10 < wanted < 10 * step:
                break
            step = wanted
        if response < _NOISE:
            del self._steps[k]
            return np.zeros(len(values))
        return change / width

    def _across(
        self, unknowns: np.ndarray, values: np.ndarray, k: int, step: float
    ) -> tuple[np.ndarray, float]:
        """The outputs' change and the unknown's. A side that cannot be simulated is left out."""
        ends = [(values, unknowns[k])] * 2
        for side, sign in enumerate((-1, 1)):
            moved = unknowns.copy()
            moved[k] += sign * step
            if self._bounds[0, k] < moved[k] < self._bounds[1, k]:
                with suppress(SolveError):
                    ends[side] = self._outputs(moved), moved[k]
        return ends[1][0] - ends[0][0], ends[1][1] - ends[0][1]
