"""Signals: a number, a `Signal` or a function of time."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import PPoly

from . import curves
from .errors import ModelError, choice, number

# A function is compared with its table at this many even times, so no wider pulse is missed.
_PROBES = 2000
_MOST_PIECES = 20_000


class Signal:
    """Values at given times, held ("step") or joined ("linear"), and constant beyond the ends."""

    def __init__(self, times: ArrayLike, values: ArrayLike, kind: str = "step") -> None:
        choice(kind, ("step", "linear"), "The kind of a Signal")
        self.times = _column(times, "times")
        self.values = _column(values, "values")
        self.kind = kind
        if len(self.times) != len(self.values):
            raise ModelError(
                f"A Signal has {len(self.times)} times but {len(self.values)} values. "
                "Give one value for each time."
            )
        late = np.flatnonzero(np.diff(self.times) <= 0)
        if late.size:
            raise ModelError(
                f"The times of a Signal must rise, but {self.times[late[0] + 1]:g} follows "
                f"{self.times[late[0]]:g}. Sort them and drop repeats."
            )

    def __call__(self, time: Any) -> Any:
        """The value at a time or an array of times."""
        if hasattr(time, "is_expression_type"):
            raise ModelError(
                "A Signal cannot be called on a Pyomo expression. Declare it as "
                "m.d = ocp.Disturbance(signal) and write m.d[t]."
            )
        time = np.asarray(time, dtype=float)
        if self.kind == "linear":
            return np.interp(time, self.times, self.values)
        return self.values[np.maximum(np.searchsorted(self.times, time, side="right") - 1, 0)]

    def __repr__(self) -> str:
        return f"Signal({self.times!r}, {self.values!r}, kind={self.kind!r})"


SignalLike: TypeAlias = float | Signal | Callable[[float], float]


def signal(value: Any, what: str) -> SignalLike:
    """Return `value` if it is a signal, or refuse it as `what`."""
    if isinstance(value, Real):
        return number(value, what)
    if callable(value) and not hasattr(value, "is_expression_type"):
        return value
    raise ModelError(
        f"{what} must be a number, an ocp.Signal(times, values) or a function of time, "
        f"not {type(value).__name__}."
    )


def first_value(value: SignalLike) -> float:
    """The signal at time zero."""
    return float(value(0.0) if callable(value) else value)


def value_at(given: Any, t: float) -> float:
    """A signal at a sample time. One that steps there has stepped, whatever the rounding."""
    return float(given(t + 1e-12 * abs(t))) if callable(given) else float(given)


def values_at(given: Any, times: np.ndarray) -> np.ndarray:
    """A signal at an array of times. A plain function is called on one time after another."""
    if not callable(given):
        return np.full(times.shape, float(given))
    return (given if isinstance(given, Signal) else np.vectorize(given, "d"))(times)


def ahead(value: SignalLike, lead: float, end: float) -> SignalLike:
    """The signal `lead` later, so that a jump is seen from the side that follows it."""
    if isinstance(value, Signal):
        return Signal(value.times - lead, value.values) if value.kind == "step" else value
    if callable(value):
        return lambda time: value(min(time + lead, end))
    return value


def tabulate(value: SignalLike, end: float, what: str) -> PPoly:
    """The signal from time zero to `end`, as a curve. `what` names it in errors."""
    if isinstance(value, Signal):
        edges = curves.merge(value.times, end)
        nodes = np.array([0.5] if value.kind == "step" else [0.0, 1.0])
        return curves.through(edges, nodes, value(curves.grid(edges, nodes)))
    if callable(value):
        return _Table(value, end, what).curve()
    return curves.constant(value, end)


def delayed(source: PPoly, lag: float, history: SignalLike | None, end: float, name: str) -> PPoly:
    """The curve `lag` later. Before that it follows `history`, or holds its first value."""
    if lag <= curves.COINCIDENT * end:
        return curves.until(source, end)
    history = float(source(0.0)) if history is None else history
    early = tabulate(history, min(lag, end), f"The history of '{name}'")
    if lag >= end * (1 - curves.COINCIDENT):
        return curves.until(early, end)
    order = max(len(early.c), len(source.c))
    powers = [np.pad(part.c, ((order - len(part.c), 0), (0, 0))) for part in (early, source)]
    joined = PPoly.construct_fast(np.hstack(powers), np.append(early.x[:-1], source.x + lag))
    return curves.until(joined, end)


class _Table:
    """Fits polynomials to a Python function, which may branch and jump, by bisection."""

    def __init__(self, function: Callable[[float], float], end: float, what: str) -> None:
        self.function, self.end, self.what = function, end, what
        self.times = (np.arange(_PROBES) + 0.382) * end / _PROBES
        self.values = self.evaluate(self.times)
        self.tolerance = 1e-9 * np.ptp(self.values) + 1e-13 * np.abs(self.values).max()

    def curve(self) -> PPoly:
        # Bisection closes in on a corner through many small pieces, which can be joined again.
        kept = [0.0]
        for start, stop in curves.pieces(self.bisect())[1:]:
            if not self.fits(kept[-1], stop):
                kept.append(start)
        edges = curves.merge(np.array(kept), self.end, gap=curves.COINCIDENT / 2)
        values = [self.sample(*piece) for piece in curves.pieces(edges)]
        return curves.through(edges, curves.NODES, np.array(values))

    def bisect(self) -> np.ndarray:
        done, waiting = [0.0], [(0.0, self.end)]
        while waiting:
            start, stop = waiting.pop()
            if stop - start < curves.COINCIDENT * self.end / 2 or self.fits(start, stop):
                done.append(stop)
            else:
                waiting += [((start + stop) / 2, stop), (start, (start + stop) / 2)]
            if len(done) > _MOST_PIECES:
                raise ModelError(
                    f"{self.what} is too irregular to tabulate near time {start:g}. "
                    "Give noisy or sampled values as ocp.Signal(times, values)."
                )
        return np.array(done)

    def fits(self, start: float, stop: float) -> bool:
        values = self.sample(start, stop)
        probes = slice(*np.searchsorted(self.times, [start, stop]))
        at = (self.times[probes] - start) / (stop - start)
        miss = np.polyval(curves.coefficients(curves.NODES, values), at) - self.values[probes]
        # The margin at the ends moves them by up to slope * margin, which is no misfit.
        margin = curves.COINCIDENT * self.end / (stop - start)
        allowed = self.tolerance + min(margin, 1e-3) * np.ptp(values)
        return max(curves.roughness(values), np.abs(miss).max(initial=0) / 10) <= allowed

    def sample(self, start: float, stop: float) -> np.ndarray:
        # A corner at an end belongs to neither side, so the ends are sampled just inside.
        margin = min(curves.COINCIDENT * self.end / 2, (stop - start) / 1000)
        times = start + (stop - start) * curves.NODES
        return self.evaluate(np.clip(times, start + margin, stop - margin))

    def evaluate(self, times: np.ndarray) -> np.ndarray:
        values = []
        for time in times.tolist():
            try:
                values.append(float(self.function(time)))
            except Exception as error:
                raise ModelError(
                    f"{self.what} fails at time {time:.6g} ({type(error).__name__}: {error}). "
                    "Give a function that takes the time alone and returns a number."
                ) from error
            if not math.isfinite(values[-1]):
                number(values[-1], f"{self.what} at time {time:.6g}")
        return np.array(values)


def _column(values: ArrayLike, what: str) -> np.ndarray:
    try:
        column = np.array(values, dtype=float)
    except (TypeError, ValueError):
        column = np.empty(0)
    if column.ndim != 1 or not column.size:
        raise ModelError(f"The {what} of a Signal must be a flat list of numbers, not empty.")
    for position in np.flatnonzero(~np.isfinite(column))[:1]:
        number(column[position], f"Entry {position} of a Signal's {what}")
    column.flags.writeable = False
    return column
