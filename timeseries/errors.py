"""The errors and the warning that the package raises, and checks of plain arguments."""

import math
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any

MAX_SIZE = 5_000_000


class OcpError(Exception):
    """Base of every error that pyomo-ocp raises on purpose.

    `solution` holds how far the work got, if it got anywhere.
    """

    solution: Any = None


class ModelError(OcpError):
    """A process, problem or argument is faulty."""


class DataError(OcpError):
    """A file cannot be read or written."""


class SolveError(OcpError):
    """A solve or simulation failed."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class OcpWarning(UserWarning):
    """A result or an input needs a second look."""


def warn(message: str) -> None:
    """Issue an `OcpWarning` that points at the user's line."""
    frame, level = sys._getframe(), 1
    inside = ("pyomo_ocp.", "pyomo.")
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, OcpWarning, stacklevel=level)


def number(value: Any, what: str) -> float:
    """Return `value` as a finite float, or refuse it as `what`."""
    if not isinstance(value, Real):
        raise ModelError(f"{what} must be a number, not {value!r}.")
    if not math.isfinite(value):
        shown = "NaN" if math.isnan(value) else value
        raise ModelError(f"{what} is {shown}. Give a finite number.")
    return float(value)


def positive(value: Any, what: str) -> float:
    """Return `value` as a float above zero, or refuse it as `what`."""
    if number(value, what) <= 0:
        raise ModelError(f"{what} is {value}. Give a number above zero.")
    return float(value)


def not_negative(value: Any, what: str) -> float:
    """Return `value` as a float of zero or more, or refuse it as `what`."""
    if number(value, what) < 0:
        raise ModelError(f"{what} is {value}. Give a number that is not negative.")
    return float(value)


def whole(value: Any, what: str, least: int = 1) -> int:
    """Return `value` as an integer of at least `least`, or refuse it as `what`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ModelError(f"{what} is {value!r}. Give a whole number of at least {least}.")
    return int(value)


def optional(check: Callable[..., Any], value: Any, what: str, **more: Any) -> Any:
    """Return None as it is, and anything else once it has passed a `check`."""
    return None if value is None else check(value, what, **more)


def limit(variable: str, usual: float) -> float:
    """A limit that an environment variable may move."""
    text = os.environ.get(variable) or usual
    try:
        return positive(float(text), variable)
    except ValueError:
        raise ModelError(f"{variable} is {text!r}. Set it to a number.") from None


def max_size() -> float:
    """The most unknowns that a problem may have."""
    return limit("PYOMO_OCP_MAX_SIZE", MAX_SIZE)


def within_size(count: int, what: str, remedy: str) -> None:
    """Refuse `what` if it needs too many unknowns, before any memory is taken for them."""
    if count > max_size():
        raise ModelError(
            f"{what} needs {count:,} unknowns, above the limit of {max_size():,.0f}. {remedy}, or "
            "raise the limit by setting the environment variable PYOMO_OCP_MAX_SIZE."
        )


def choice(value: Any, allowed: tuple[str, ...], what: str) -> None:
    """Refuse `value` as `what` unless it is one of `allowed`."""
    if value not in allowed:
        raise ModelError(f"{what} is {value!r}. Choose from {', '.join(map(repr, allowed))}.")


def interval(bounds: Any, what: str) -> tuple[float, float]:
    """Return the bounds of `what` as two floats, infinite where there is none."""
    if bounds is None:
        return -math.inf, math.inf
    try:
        lower, upper = bounds
    except (TypeError, ValueError):
        raise ModelError(
            f"The bounds of {what} are {bounds!r}. Give (lower, upper), with None for no bound."
        ) from None
    lower, upper = (
        absent if bound in (None, absent) else number(bound, f"The {side} bound of {what}")
        for side, bound, absent in [("lower", lower, -math.inf), ("upper", upper, math.inf)]
    )
    if lower > upper:
        raise ModelError(
            f"The bounds of {what} are reversed: lower {lower:g} is above upper {upper:g}. "
            "Write them as (lower, upper)."
        )
    return lower, upper


@contextmanager
def in_phase(name: str, advice: str = "") -> Iterator[None]:
    """Name the phase in any `ModelError`."""
    try:
        yield
    except ModelError as error:
        raise ModelError(f"In the phase '{name}': {error}{advice}") from error
