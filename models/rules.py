"""Calling users' rules, and explaining what goes wrong in them."""

import inspect
import logging
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from ..timeseries.errors import ModelError, OcpError
from .expressions import shown

_MATRIX = (
    "A rule gives one row of a matrix product at a time: write sum(A[i, j] * m.x[j, t] for j in "
    "m.rows), or (A @ [m.x[j, t] for j in m.rows])[i]."
)
# Fragments of Python's and Pyomo's messages, and the remedy for each.
_REMEDIES = {
    **dict.fromkeys(("matmul", "for @", "__array_struct__"), _MATRIX),
    "Implicit conversion of Pyomo": "Use Pyomo's functions, such as pyo.exp, not those of math.",
    "ufunc": "Use Pyomo's functions, such as pyo.exp, not those of NumPy.",
    "non-constant Pyomo": (
        "Write pyo.Expr_if(condition, a, b) in place of if, min or max; (lower, body, upper) for a "
        "range; and a list in place of and."
    ),
    "'Indexed": "Index a variable with time, as in m.x[t].",
    "as an indexed component": "A parameter is constant in time: write m.k, without [t].",
    "not subscriptable": "A parameter is constant in time: write m.k, without [t].",
    "is not valid for indexed component": (
        "Index sets come first and time last, as in m.c['A', t]; use the rule's own t and m."
    ),
    "has no attribute": "Check the spelling, and declare a component before the rules that use it.",
    "uninitialized": "Use the variable itself in a rule, not pyo.value of it.",
    "for ^": "Write ** for a power.",
}
_USE_LOOKUP = (
    "NumPy and SciPy interpolate only at numbers. Write table = ocp.Lookup(x, y), and call that "
    "in the rule, as in table(m.T[t])."
)


@contextmanager
def quietly(level: int = logging.ERROR) -> Iterator[None]:
    """Keep Pyomo from logging at `level` and above, as it does at length for what it raises."""
    sources = "pyomo.core", "pyomo.core.base.param", "pyomo.common.numeric_types"
    loggers = [logging.getLogger(name) for name in sources]

    def below(record: logging.LogRecord) -> bool:
        return record.levelno < level

    for logger in loggers:
        logger.addFilter(below)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(below)


@contextmanager
def explained(what: str) -> Iterator[None]:
    """Turn a failure inside the rule of `what` into a `ModelError` with a remedy."""
    try:
        with quietly():
            yield
    except OcpError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())
        remedies = [remedy for text, remedy in _REMEDIES.items() if text in cause]
        remedy = remedies[0] if remedies else "Correct its rule."
        remedy = _USE_LOOKUP if _interpolates(error) else remedy
        cause = cause.split(". ")[0].rstrip(".")
        raise ModelError(f"{what} fails with {type(error).__name__}: {cause}. {remedy}") from error


def _interpolates(error: Exception) -> bool:
    """Whether an error comes from NumPy's or SciPy's interpolation."""
    for frame, _ in traceback.walk_tb(error.__traceback__):
        module, function = frame.f_globals.get("__name__", ""), frame.f_code.co_name
        if module.startswith("scipy.interpolate") or (module[:5], function) == ("numpy", "interp"):
            return True
    return False


def takes(rule: Callable, count: int) -> bool:
    """Whether a rule can be called with so many arguments."""
    try:
        inspect.signature(rule).bind(*range(count))
    except TypeError:
        return False
    return True


def call(rule: Callable, m: Any, index: tuple, what: str) -> Any:
    """Return `rule(m, *index)`, where `index` ends with time."""
    try:
        inspect.signature(rule).bind(m, *index)
    except TypeError:
        arguments = ", ".join(["m", *"ijklpqrs"[: len(index) - 1], "t"])
        raise ModelError(f"{what} needs a rule that takes ({arguments}).") from None
    if isinstance(index[-1], _Index):
        return rule(m, *index)
    with explained(what):
        return rule(m, *index)


def quantity(result: Any, what: str) -> Any:
    """Return `result` if it is a number or a numeric expression, or refuse it."""
    if getattr(result, "is_indexed", bool)():
        raise ModelError(f"{what} returns all of '{result.name}'. Index it, as in m.x[t].")
    if isinstance(result, np.ndarray) and not result.ndim:
        result = result.item()
    refuse_array(result, what)
    if isinstance(result, Real) and not isinstance(result, bool):
        return float(result)
    if getattr(result, "is_numeric_type", bool)():
        return result
    raise ModelError(
        f"{what} returns {shown(result)}. Return a number or an expression, not a relation."
    )


def refuse_array(result: Any, what: str) -> None:
    """Refuse a rule's result if it is an array."""
    if isinstance(result, np.ndarray):
        raise ModelError(f"{what} returns an array of {result.size}, not one entry. {_MATRIX}")


def refuse_bare_time(evaluate: Callable[[Any], Any], what: str, final: bool = False) -> None:
    """Refuse a rule that computes with its index `t`, or unless `final` singles out the end."""
    index, bare = _Index(), False
    # The rule has already worked with a plain index, so other failures are no news.
    with suppress(Exception):
        try:
            evaluate(index)
            bare = index.counted
        except (_BareTimeError, TypeError) as error:
            bare = isinstance(error, _BareTimeError) or _Index.__name__ in str(error)
    if bare:
        raise ModelError(
            f"{what} computes with the bare index t, which is not physical time. Write m.time[t], "
            "with pyo.Expr_if for a condition, or declare the signal as an ocp.Disturbance."
        )
    if index.compared and not final:
        raise ModelError(
            f"{what} must be one formula for every instant, but it treats the last point of m.t "
            "apart. Give the problem an ocp.FinalConstraint or an ocp.FinalCost for that."
        )


class _BareTimeError(Exception):
    """A rule computes with its index."""


class _Index:
    """Stands for the last point of `m.t` as an index, and for nothing else."""

    compared = False  # with the last point, by the rule itself
    counted = False  # as a position in a list or an array
    _sought = False  # in a dictionary, which compares right after it hashes

    def __hash__(self) -> int:
        self._sought = True
        return hash(1)

    def __index__(self) -> int:
        # An array that NumPy makes of a variable has just the two points, and fails on this.
        self.counted = True
        return 2

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Real) and other not in (0, 1):
            self._refuse()
        by_pyomo = sys._getframe(1).f_globals.get("__name__", "").startswith("pyomo.")
        self.compared |= bool(other == 1) and not self._sought and not by_pyomo
        self._sought = False
        return other == 1

    def _after_start(self, other: object) -> bool:
        """`t > 0` means the same on every time scale."""
        if not isinstance(other, Real) or other != 0:
            self._refuse()
        return True

    def _at_start(self, other: object) -> bool:
        return not self._after_start(other)

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise _BareTimeError

    __gt__ = __ge__ = _after_start
    __lt__ = __le__ = _at_start
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __pow__ = __rpow__ = _refuse
    __truediv__ = __rtruediv__ = __floordiv__ = __mod__ = __neg__ = __abs__ = _refuse
    __float__ = __int__ = __round__ = __array_ufunc__ = _refuse
