"""What a delay takes from the other variables of its process: its length and its history."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..timeseries.errors import ModelError
from . import units


def complete(delay: Any, variables: Mapping[str, Any], time_units: str) -> Any:
    """A delay's `Variable` with its parameter's value, and with its control's input in force."""
    source = variables[delay.source]
    length = (
        _read_length(delay, variables[delay.length], time_units) if delay.length else delay.delay
    )
    if delay.length and (free := variables[delay.length].free):
        check_length(delay, source, free[0])
    if delay.value is None and source.role == "algebraic":
        raise ModelError(
            f"'{delay.name}' needs the value of the algebraic '{source.name}' before the start. "
            "Write ocp.Delay(..., history=...)."
        )
    delay = replace(delay, delay=check_length(delay, source, length))
    if delay.value is None and source.role == "control":
        if source.in_force is None and (delay.delay or delay.length):
            raise ModelError(
                f"'{delay.name}' needs the value of '{source.name}' before the start. "
                "Write ocp.Control(initial=...), or ocp.Delay(..., history=...)."
            )
        return replace(delay, value=source.in_force)
    return delay


def check_length(delay: Any, source: Any, length: float) -> float:
    """Return a length for a delay of `source`, or refuse it."""
    what = f"The length of '{delay.name}'" + f", '{delay.length}'," * bool(delay.length)
    if not length >= 0:
        raise ModelError(f"{what} is {length:g}. Give one that is not negative.")
    if not length and source.role == "algebraic":
        raise ModelError(
            f"{what} is 0, but an algebraic needs a longer delay. Use '{source.name}' itself."
        )
    return float(length)


def _read_length(delay: Any, parameter: Any, time_units: str) -> float:
    what = f"'{parameter.name}' is the length of '{delay.name}'"
    if not math.isclose(units.factor(parameter.units, time_units or "s") or 0.0, 1.0):
        if time_units:
            raise ModelError(
                f"{what} and is in {parameter.units}, but the process's time is in {time_units}. "
                f"Give it in {time_units}."
            )
        if (
            units.factor(parameter.units, "s") is None
            and units.factor(parameter.units, "-") is None
        ):
            raise ModelError(f"{what} and is in {parameter.units}. Give it in units of time.")
    if parameter.free and parameter.free[0] < 0:
        raise ModelError(
            f"{what}, and is free to be negative. Give it a lower bound, as in ocp.Free(0, 5)."
        )
    if parameter.value is None:
        raise ModelError(f"{what}, and has no value. Give it one.")
    return float(parameter.value)
