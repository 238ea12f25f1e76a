"""The values that an on/off or stepped control may take."""

import math
from typing import Any

from pyomo.core.base.set import SetData

from ..timeseries.errors import ModelError, number
from ..timeseries.names import listing

_MOST_VALUES = 10_000


def restrict(points: list, domain: Any, values: Any, what: str) -> tuple[float, ...] | None:
    """Give the points of a Pyomo variable their domain. Returns the values, if they are listed."""
    if domain is not None and values is not None:
        raise ModelError(f"{what} has both a domain and values. Give one of them.")
    if domain is not None and not isinstance(domain, SetData):
        raise ModelError(
            f"The domain of {what} is {domain!r}. Give pyo.Binary or pyo.Integers, "
            "or list what it may take, as in values=[0, 0.4, 1]."
        )
    for data in points if domain is not None else ():
        data.domain = domain
    if values is None:
        return None
    if isinstance(values, str) or not hasattr(values, "__iter__") or not (values := list(values)):
        raise ModelError(
            f"The values of {what} are {values!r}. List all that it may take, as in [0, 0.4, 1]."
        )
    return tuple(sorted({number(value, f"A value of {what}") for value in values}))


def allowed(
    data: Any,
    listed: tuple[float, ...] | None,
    bounds: tuple[float, float],
    in_force: float | None,
    what: str,
) -> tuple[float, ...] | None:
    """The rising values that a control may take within its bounds, or None if it is continuous."""
    if listed is None and data.is_continuous():
        return None
    lower, upper = bounds
    if listed is None and data.domain.isfinite():
        listed = tuple(sorted(map(float, data.domain)))
    elif listed is None:
        if not data.is_integer() or not upper - lower < _MOST_VALUES:
            raise ModelError(
                f"{what} may take too many values in {data.domain}. Give it bounds less than "
                f"{_MOST_VALUES:,} apart, as in bounds=(0, 3), or make it continuous."
            )
        listed = tuple(map(float, range(math.ceil(lower), math.floor(upper) + 1)))
    values = tuple(value for value in listed if lower <= value <= upper and value in data.domain)
    if not values:
        raise ModelError(
            f"None of the values that {what} may take lies within its bounds "
            f"({lower:g}, {upper:g}). Widen the bounds, or give other values."
        )
    # What was in force may lie outside the bounds that hold from now on.
    if in_force is not None and values[0] < in_force < values[-1] and in_force not in values:
        raise ModelError(
            f"The initial value of {what} is {in_force:g}, which it cannot take. "
            f"Give one of {listing([f'{value:g}' for value in values])}."
        )
    return values
