"""Signals: a number, a `Signal` or a function of time."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import PPoly

from . import curves
from .errors import ModelError, choice, number
from .tabulation import Table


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


class Piecewise(ABC):
    """A function that knows its own pieces, so that as a signal it need not be searched."""

    @abstractmethod
    def curve(self, end: float) -> PPoly:
        """The function from zero to `end`."""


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
    if isinstance(value, Piecewise):
        return value.curve(end)
    if callable(value):
        return Table(value, end, what).curve()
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


def wrapped(source: PPoly, lag: float, end: float) -> PPoly:
    """The curve `lag` later, in a cycle that lasts until `end`."""
    lag %= end
    if min(lag, end - lag) <= curves.COINCIDENT * end:
        return curves.until(source, end)
    parts = curves.since(source, end - lag, lag), curves.until(source, end - lag)
    return curves.in_turn(parts, np.array([0.0, lag, end]))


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
