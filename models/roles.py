"""The roles that a variable of a process can have."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

from ..timeseries.errors import ModelError, interval, number


@dataclass(frozen=True)
class Free:
    """Makes a horizon, an initial value or a parameter a decision between two bounds."""

    lower: float | None = None
    upper: float | None = None
    guess: float | None = None

    def resolve(self, what: str, within: tuple[float, float]) -> tuple[float, float, float]:
        """Lower bound, upper bound and guess for `what`, whose own bounds are `within`."""
        lower, upper = interval((self.lower, self.upper), what)
        if lower > within[1] or upper < within[0]:
            raise ModelError(
                f"{what} is free from {lower:g} to {upper:g}, outside its bounds "
                f"({within[0]:g}, {within[1]:g}). Make the two ranges overlap."
            )
        lower, upper = max(lower, within[0]), min(upper, within[1])
        if self.guess is None:
            return lower, upper, middle(lower, upper)
        return lower, upper, min(max(number(self.guess, f"The guess of {what}"), lower), upper)


@dataclass(frozen=True)
class Steady:
    """Starts a state at rest under the inputs in force. `guess` chooses among steady states."""

    guess: float | None = None


class Implied(Steady):
    """Marks a state whose initial value follows from an adopted model's initial conditions."""


def middle(lower: float, upper: float) -> float:
    """The guess when none is given: midway between the bounds, else as near zero as they allow."""
    if math.isfinite(lower) and math.isfinite(upper):
        return (lower + upper) / 2
    return min(max(0.0, lower), upper)


class Role:
    """What a variable is for. Index sets come first; a dictionary gives each index its own value.

    `nominal` is the variable's typical size, and `units` a string or a Pyomo unit.
    """

    kind: ClassVar[str]
    arguments: ClassVar[tuple[str, ...]]

    def __init__(self, sets: tuple, **given: Any) -> None:
        allowed = (*self.arguments, "nominal", "units", "doc")
        role = f"ocp.{type(self).__name__}"
        for name in given.keys() - set(allowed):
            raise ModelError(f"{role} has no argument '{name}'. It takes {', '.join(allowed)}.")
        for index in sets:
            if isinstance(index, str) or not hasattr(index, "__iter__"):
                raise ModelError(
                    f"{role} takes index sets first, and {index!r} is not one. "
                    f"Name the argument, as in {role}({allowed[0]}=...)."
                )
        self.sets = sets
        self.given = given


class State(Role):
    """A variable with a derivative. `initial` is a number, `Free` or `Steady`."""

    kind = "state"
    arguments = ("initial", "bounds")

    def __init__(self, *sets: Any, initial: Any = None, bounds: Any = None, **more: Any) -> None:
        super().__init__(sets, initial=initial, bounds=bounds, **more)


class Control(Role):
    """An input to choose. `guess` is a signal; `initial` is the input in force before the start.

    It is stepped if its `domain` is `pyo.Binary` or `pyo.Integers`, or it lists its `values`.
    """

    kind = "control"
    arguments = ("bounds", "guess", "initial", "domain", "values")

    def __init__(
        self,
        *sets: Any,
        bounds: Any = None,
        guess: Any = None,
        initial: Any = None,
        domain: Any = None,
        values: Any = None,
        **more: Any,
    ) -> None:
        more |= {"domain": domain, "values": values}
        super().__init__(sets, bounds=bounds, guess=guess, initial=initial, **more)


class Algebraic(Role):
    """A variable without a derivative, defined by a `pyo.Constraint(m.t, rule=...)`."""

    kind = "algebraic"
    arguments = ("guess", "bounds")

    def __init__(self, *sets: Any, guess: Any = None, bounds: Any = None, **more: Any) -> None:
        super().__init__(sets, guess=guess, bounds=bounds, **more)


class Parameter(Role):
    """A constant in time, written `m.k`. Its value is a number or `Free`."""

    kind = "parameter"
    arguments = ("value", "bounds")

    def __init__(self, *sets: Any, value: Any = None, bounds: Any = None, **more: Any) -> None:
        sets, value = _sets_and_value(sets, value)
        super().__init__(sets, value=value, bounds=bounds, **more)


class Disturbance(Role):
    """An input that is known but not chosen. Its value is a signal."""

    kind = "disturbance"
    arguments = ("value",)

    def __init__(self, *sets: Any, value: Any = None, **more: Any) -> None:
        sets, value = _sets_and_value(sets, value)
        super().__init__(sets, value=value, **more)


class Delay(Role):
    """A state, an algebraic or an input as it was `length` earlier. It has the same index sets.

    `length` is a number or a `Parameter`. Until then the delay follows the signal `history`: by
    default a state's initial value, a control's `initial`, or a disturbance's first value.
    An algebraic has no default.
    """

    kind = "delay"
    arguments = ("length", "history")

    def __init__(self, source: Any, length: Any, history: Any = None, **more: Any) -> None:
        super().__init__((), length=length, history=history, **more)
        self.source = source


def _sets_and_value(positional: tuple, value: Any) -> tuple[tuple, Any]:
    """The value may stand without its name: after the index sets, or before them."""
    if value is not None or not positional:
        return positional, value
    if hasattr(positional[-1], "dimen") and not hasattr(positional[0], "dimen"):
        return positional[1:], positional[0]
    if hasattr(positional[-1], "dimen"):
        return positional, None
    return positional[:-1], positional[-1]
