"""Calling a rule with a symbol for the time, which shows how the rule uses it."""

import inspect
import logging
import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData

from ...timeseries import names
from ...timeseries.errors import ModelError
from ..rules import quietly


def _unknown() -> float | None:
    """NaN where Pyomo stores a value, which marks that as varying. A rule gets no number at all.

    It could branch on NaN without a trace.
    """
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith((__name__, "pyomo.")):
        if frame.f_code.co_name in ("set_value", "construct"):
            return math.nan
        frame = frame.f_back
    return None


class Varying(ParamData):
    """The class that hides the value of a Param's member, as that differs from time to time."""

    __slots__ = ()

    def __call__(self, exception: Any = True) -> float | None:
        return _unknown()


class Time(VarData):
    """One `point` where it is an index, and a variable where a rule computes with it.

    It differs from the `ends`. If it is `inside`, comparing it with those gives a plain truth.
    Any other use as a number or in a branch raises.
    """

    def __init__(self, point: float, ends: tuple[float, ...], inside: bool) -> None:
        super().__init__()  # of no component, which a block would try to add to itself
        self.domain = pyo.Reals
        self.point, self.ends, self.inside = point, ends, inside

    def __call__(self, exception: Any = True) -> float | None:
        return _unknown()

    def get_units(self) -> None:
        return None

    def __hash__(self) -> int:
        return hash(self.point)

    def __eq__(self, other: Any) -> Any:
        if not isinstance(other, Real):
            return other is self or (hasattr(other, "is_numeric_type") and super().__eq__(other))
        if other != self.point and other not in self.ends:
            raise TypeError("The rule singles out one time.")
        return other == self.point

    def __ne__(self, other: Any) -> bool:
        return not self == other

    def __bool__(self) -> bool:
        return self != 0

    def __lt__(self, other: Any) -> Any:
        return self.point < other if self._decided(other) else super().__lt__(other)

    def __le__(self, other: Any) -> Any:
        return self.point <= other if self._decided(other) else super().__le__(other)

    def __gt__(self, other: Any) -> Any:
        return self.point > other if self._decided(other) else super().__gt__(other)

    def __ge__(self, other: Any) -> Any:
        return self.point >= other if self._decided(other) else super().__ge__(other)

    def _decided(self, other: Any) -> bool:
        return self.inside and isinstance(other, Real) and other in self.ends


class BranchError(ModelError):
    """A rule branches on the time, or needs it as a number."""


def with_symbol(call: Callable[[Any], Any], point: float, ends: tuple, name: str) -> Any:
    """The result of `call(time)` for a symbol that stands at `point`, or a `BranchError`."""
    # A comparison stays in the formula if it can, so that it is right past the model's end too.
    for inside in (False, True):
        try:
            with quietly(logging.WARNING):
                return call(Time(point, tuple(end for end in ends if end != point), inside))
        except Exception as error:
            cause = error
    raise BranchError(
        f"'{name}' branches on the time t, or takes it or a Param over it for a plain number, as "
        "NumPy, math and pyo.value do. "
        "Use pyo.Expr_if, Pyomo's functions and ocp.Lookup; or compute the number in an "
        "Expression or a mutable Param of its own, indexed by time, which may use any Python."
    ) from cause


def index_at(component: Any, rest: tuple, time: Any) -> Any:
    """The index of a component that has `rest` besides the time."""
    position = names.time_position(component)
    return (*rest[:position], time, *rest[position:]) if rest else time


def over_time(rule: Any, component: Any, rest: tuple) -> Callable[[Any], Any] | None:
    """A component's rule as a function of the time alone. None if it has no rule or no time."""
    position, block = names.time_position(component), component.parent_block()
    if rule is None or position is None:
        return None
    before, after = rest[:position], rest[position:]
    return lambda time: rule(block, (*before, time, *after) if rest else time)
