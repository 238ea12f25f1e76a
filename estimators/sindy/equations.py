"""The linear equations for one state's coefficients, in weak form.

Both sides of dx/dt = terms @ coefficients are averaged over overlapping windows, so that no noisy
sample is differentiated. What noise remains is correlated in a known way, and is weighted for it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from ...solvers.functions import finite
from .samples import Samples
from .terms import Library

_NOISE_SHARE = 0.1  # windows widen until noise is this part of the rate's spread
_ROWS_PER_TERM = 4  # or until only this many windows a term are left
_TRUST = 0.1  # the error of the quadrature's correction, as a part of that correction
_PRECISION = 1e-6  # data are taken to be no more exact than this
_NUDGE = 1e-3


@dataclass(frozen=True)
class System:
    """`matrix @ coefficients = target`, where a sum of squares up to `floor` is no evidence."""

    matrix: np.ndarray
    target: np.ndarray
    floor: float

    def r2(self, coefficients: np.ndarray) -> float:
        """The part of the target's variance that the coefficients explain."""
        error = np.mean((self.target - self.matrix @ coefficients) ** 2)
        spread = max(np.var(self.target), _PRECISION**2 * np.mean(self.target**2))
        return float(1 - error / spread) if spread else 1.0


class Equations:
    """The equations of the state at position `state`. With `averaged` off, one for each step."""

    def __init__(self, samples: Samples, state: int, library: Library, averaged: bool) -> None:
        self.samples, self.state, self.library = samples, state, library
        self.windows = self._choose_windows() if averaged else _windows(samples, 1)
        self.target = self.windows @ samples.changes[:, state]
        terms = self._unbiased if averaged else library
        first, last = samples.sides()
        self.trapezoid = (terms(first) + terms(last)) * samples.lengths[:, None] / 2
        self.correction = np.zeros_like(self.trapezoid)

    def correct(self, rates: Callable[[np.ndarray], np.ndarray]) -> None:
        """Raise the trapezoid rule to fourth order, with the states' `rates` from a first model."""
        samples = self.samples
        if samples.rate_noise is not None:
            return
        lengths = samples.lengths[:, None]
        slopes = []
        for values, rows in zip(samples.sides(), (samples.starts, samples.ends), strict=True):
            nudge = _NUDGE * lengths * np.hstack([rates(values), samples.input_rates[rows]])
            slopes.append(_difference(self.library, values, nudge) / _NUDGE)
        self.correction = lengths / 12 * (slopes[0] - slopes[1])

    def plain(self) -> System:
        """The equations as they are, in the units of the state's rate."""
        matrix = self.windows @ (self.trapezoid + self.correction)
        return System(matrix, self.target, _PRECISION**2 * self.target @ self.target)

    def weighted(self, coefficients: np.ndarray) -> System:
        """The equations combined so that their errors are independent and of one size."""
        plain = self.plain()
        error = _TRUST * self.correction @ coefficients
        sources = [self.windows @ sparse.diags_array(error), *self._noise_sources(coefficients)]
        effects = sparse.hstack(sources, format="csr")
        covariance = effects @ effects.T
        least = plain.floor / len(self.target) + _PRECISION**2 * covariance.diagonal().max()
        covariance = covariance + (least or 1) * sparse.eye_array(len(self.target))
        sides = np.column_stack([plain.matrix, self.target, self.windows @ error])
        sides = _whitened(covariance, sides)
        floor = np.sum(sides[:, -1] ** 2) + _PRECISION**2 * np.sum(sides[:, -2] ** 2)
        return System(sides[:, :-2], sides[:, -2], floor)

    def _choose_windows(self) -> sparse.csr_array:
        samples = self.samples
        changes = samples.changes[:, self.state]
        widest = len(changes) / (_ROWS_PER_TERM * len(self.library.terms))
        # Given derivatives may be exact while the states are not.
        narrowest = 1 if samples.rate_noise is None else 8
        noise = self._change_noise()
        width = 1
        while True:
            windows = _windows(samples, width)
            variance = np.mean(((windows @ noise) ** 2).sum(axis=1))
            quiet = variance <= _NOISE_SHARE**2 * np.var(windows @ changes)
            if 2 * width > widest or (quiet and width >= narrowest):
                return windows
            width *= 2

    def _unbiased(self, values: np.ndarray) -> np.ndarray:
        """The terms, less what noise adds on average: the square of a noisy x is too large."""
        terms = self.library(values)
        bias = np.zeros_like(terms)
        for nudge in self._nudges():
            with np.errstate(all="ignore"):
                bend = (self.library(values + nudge) + self.library(values - nudge)) / 2 - terms
            bias += finite(bend)
        return terms - bias

    def _nudges(self) -> np.ndarray:
        """A row for each state, which moves it by its noise."""
        noise = self.samples.noise
        return noise[:, None] * np.eye(len(noise), self.samples.values.shape[1])

    def _spread(self, at_start: np.ndarray, at_end: np.ndarray) -> sparse.csr_array:
        """The matrix that takes a number for each row to a weighted sum for each step."""
        samples = self.samples
        steps = np.tile(np.arange(len(samples.starts)), 2)
        rows = np.concatenate([samples.starts, samples.ends])
        shape = (len(samples.starts), len(samples.values))
        return sparse.csr_array((np.concatenate([at_start, at_end]), (steps, rows)), shape=shape)

    def _change_noise(self) -> sparse.csr_array:
        """How unit noise in each row enters the change over each step."""
        ones = np.ones(len(self.samples.starts))
        if self.samples.rate_noise is not None:
            return self.samples.rate_noise[self.state] * self._spread(ones, 0 * ones)
        return self.samples.noise[self.state] * self._spread(-ones, ones)

    def _noise_sources(self, coefficients: np.ndarray) -> list[sparse.csr_array]:
        """For each noisy column, how unit noise in its rows enters the equations' errors."""
        half = self.samples.lengths / 2
        first, last = self.samples.sides()
        sources = []
        for nudge in self._nudges():
            at_start = half * (_difference(self.library, first, nudge) @ coefficients)
            at_end = half * (_difference(self.library, last, nudge) @ coefficients)
            sources.append(self._spread(at_start, at_end))
        if self.samples.rate_noise is None:
            sources[self.state] = sources[self.state] - self._change_noise()
        else:
            sources.append(self._change_noise())
        return [self.windows @ source for source in sources]


def _windows(samples: Samples, width: int) -> sparse.csr_array:
    """Triangles of `width` steps each side, as weights that turn changes into mean rates."""
    steps = np.arange(len(samples.starts))
    knots, rest = np.divmod(steps, width)
    weights = np.concatenate([1 - rest / width, rest / width])
    windows = sparse.csr_array((weights, (np.concatenate([knots, knots + 1]), np.tile(steps, 2))))
    if width > 1:
        # The triangles at the two ends are cut off, and would be far noisier than the rest.
        windows = windows[1:-2]
    durations = windows @ samples.lengths
    used = np.flatnonzero(durations)
    return sparse.diags_array(1 / durations[used]) @ windows[used]


def _difference(library: Library, values: np.ndarray, nudge: np.ndarray) -> np.ndarray:
    """How much the terms move with `nudge`; zero where it leaves their domain."""
    with np.errstate(all="ignore"):
        return finite(library(values + nudge) - library(values - nudge)) / 2


def _whitened(covariance: sparse.csr_array, sides: np.ndarray) -> np.ndarray:
    # A window shares rows with the next two and no others.
    bands = np.array([np.pad(covariance.diagonal(-k), (0, k))[: len(sides)] for k in range(3)])
    return linalg.solve_banded((2, 0), linalg.cholesky_banded(bands, lower=True), sides)
