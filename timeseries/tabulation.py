"""A Python function of time as a piecewise polynomial. It may branch, jump and pulse."""

import math
from collections.abc import Callable
from typing import NamedTuple, NoReturn

import numpy as np
from scipy.interpolate import PPoly

from . import curves
from .errors import ModelError, number

# A table is made with this many probes and tested with as many more, which together leave no gap
# wider than 1e-4 of the horizon. They are doubled for as long as the test finds something new.
_PROBES, _MOST_PROBES = 10_000, 2_000_000
_MOST_CORNERS = 50_000
# Multiples of this spread evenly, however many are taken, and keep in step with no period.
_GOLDEN = (math.sqrt(5) - 1) / 2
_TOLERANCE = 1e-9


class _Probes(NamedTuple):
    """Values of the function that a table must agree with."""

    times: np.ndarray
    values: np.ndarray

    def joined(self, other: "_Probes") -> "_Probes":
        return _Probes(*map(np.append, self, other))

    def taken(self, index: np.ndarray | tuple) -> "_Probes":
        return _Probes(self.times[index], self.values[index])


class Table:
    """Fits polynomials to a function from time zero to `end`. `what` names it in errors.

    All pieces are bisected together, so the work is linear in the corners.
    """

    def __init__(self, function: Callable[[float], float], end: float, what: str) -> None:
        self.function, self.end, self.what = function, end, what
        # A corner at an end belongs to neither side, so a piece is known only this far inside.
        self.margin = curves.COINCIDENT * end / 2
        self.tolerance = 0.0

    def curve(self) -> PPoly:
        """The table, with an edge at each corner. Raises `ModelError` if there is none to find."""
        probes = self._probes(0, _PROBES)
        while True:
            values, count = probes.values, len(probes.values)
            self.tolerance = _TOLERANCE * np.ptp(values) + 1e-13 * np.abs(values).max()
            edges = curves.merge(self._join(*self._bisect(probes)), self.end, curves.COINCIDENT / 2)
            table = curves.through(edges, curves.NODES, self._sample(edges[:-1], edges[1:]).values)
            fresh = self._probes(count, 2 * count)
            missed = np.abs(table(fresh.times) - fresh.values) > 1e3 * self.tolerance
            missed &= curves.distance(fresh.times, edges) > 2 * self.margin
            if not missed.any():
                return table
            if 4 * count > _MOST_PROBES:
                self._refuse(fresh.times[missed][0])
            probes = probes.joined(fresh)

    def _bisect(self, probes: _Probes) -> tuple[np.ndarray, _Probes]:
        """Edges between which the function is smooth, and the probes with one in each piece."""
        starts, stops, edges, kept = np.zeros(1), np.full(1, self.end), [[self.end]], probes
        while starts.size:
            samples = self._sample(starts, stops)
            done = self._fits(starts, stops, samples, probes) | (stops - starts < self.margin)
            edges.append(starts[done].tolist())
            kept = kept.joined(samples.taken((done, curves.DEGREE // 2)))
            starts, stops = starts[~done], stops[~done]
            if len(starts) > _MOST_CORNERS:
                self._refuse(starts[0])
            # What a sample has seen by chance must not be lost between the samples of the halves.
            probes = probes.joined(samples.taken(~done))
            probes = probes.taken(self._locate(starts, stops, probes.times) >= 0)
            halves = np.column_stack([starts, (starts + stops) / 2, stops])
            starts, stops = halves[:, :2].ravel(), halves[:, 1:].ravel()
        return np.sort(np.concatenate(edges)), kept

    def _join(self, edges: np.ndarray, probes: _Probes) -> np.ndarray:
        """Bisection closes in on a corner through many small pieces, which can be joined again."""
        untried = (edges > 0) & (edges < self.end)
        while untried.any():
            tried = np.flatnonzero(untried)[::2]
            starts, stops = edges[tried - 1], edges[tried + 1]
            needless = tried[self._fits(starts, stops, self._sample(starts, stops), probes)]
            untried[tried] = False
            edges, untried = np.delete(edges, needless), np.delete(untried, needless)
        return edges

    def _fits(
        self, starts: np.ndarray, stops: np.ndarray, samples: _Probes, probes: _Probes
    ) -> np.ndarray:
        """For each piece, whether the polynomial through its samples is the function."""
        piece, widths = self._locate(starts, stops, probes.times), stops - starts
        (times, values), piece = probes.taken(piece >= 0), piece[piece >= 0]
        powers = curves.coefficients(curves.NODES, samples.values).T
        fitted = curves.horner(
            (row[piece] for row in powers), (times - starts[piece]) / widths[piece]
        )
        errors = curves.roughness(samples.values)
        np.maximum.at(errors, piece, np.abs(fitted - values) / 10)
        # The margin at the ends moves them by up to slope * margin, which is no misfit.
        share = _TOLERANCE + np.minimum(2 * self.margin / widths, 1e-3)
        return errors <= self.tolerance + share * np.ptp(samples.values, axis=1)

    def _locate(self, starts: np.ndarray, stops: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The piece that each time lies well inside, or -1."""
        piece = np.searchsorted(starts + self.margin, times) - 1
        return np.where(times < np.append(stops, 0.0)[piece] - self.margin, piece, -1)

    def _sample(self, starts: np.ndarray, stops: np.ndarray) -> _Probes:
        """The function at the nodes of each piece, a row for each."""
        starts, stops = starts[:, None], stops[:, None]
        margins = np.minimum(self.margin, (stops - starts) / 1000)
        times = starts + (stops - starts) * curves.NODES
        return self._evaluate(np.clip(times, starts + margins, stops - margins))

    def _probes(self, first: int, last: int) -> _Probes:
        return self._evaluate(np.sort(np.arange(first + 1, last + 1) * _GOLDEN % 1) * self.end)

    def _evaluate(self, times: np.ndarray) -> _Probes:
        found, function = [], self.function
        try:
            for time in times.ravel().tolist():
                found.append(float(function(time)))
        except Exception as error:
            raise ModelError(
                f"{self.what} fails at time {time:.6g} ({type(error).__name__}: {error}). "
                "Give a function that takes the time alone and returns a number."
            ) from error
        values = np.array(found)
        for k in np.flatnonzero(~np.isfinite(values))[:1]:
            number(found[k], f"{self.what} at time {times.flat[k]:.6g}")
        return _Probes(times, values.reshape(times.shape))

    def _refuse(self, time: float) -> NoReturn:
        raise ModelError(
            f"{self.what} is too irregular to tabulate near time {time:g}. "
            "Give noisy or sampled values as ocp.Signal(times, values)."
        )
