"""Values that a caller gives by name, as a point of the dynamics."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...models.roles import middle
from ...models.structure import Variable
from ...timeseries import names, signals
from ...timeseries.errors import ModelError, number
from .dynamics import Dynamics


def by_name(
    dynamics: Dynamics, given: Mapping | None, variables: Sequence[Variable], kind: str
) -> dict[str, Any]:
    """What the caller gives, under the name of each scalar variable."""
    known = dict.fromkeys(variable.name for variable in variables)
    for target in given if isinstance(given, Mapping) else ():
        other = dynamics.declared.get(target) if isinstance(target, str) else None
        if other and other.name not in known and other.role not in kind:
            raise ModelError(
                f"There is no {kind} named '{target}', which is one of the {other.role}s. "
                f"Give it among those, or use one of: {names.listing(known) or 'none'}."
            )
    return {} if given is None else names.by_name(given, known, kind, dynamics.aliases)


def inputs_by_name(dynamics: Dynamics, given: Mapping | None) -> dict[str, Any]:
    """What the caller gives for controls and disturbances."""
    return by_name(dynamics, given, dynamics.controls + dynamics.signals, "control or disturbance")


def first_point(
    dynamics: Dynamics, inputs: Mapping[str, Any], values: Mapping[str, Any]
) -> np.ndarray:
    """The point just before time zero, with some `inputs` and other `values` replaced."""
    point = np.zeros(dynamics.t + 1)
    for k, variable in enumerate(dynamics.variables):
        name = variable.name
        if name in values:
            point[k] = number(values[name], f"The value of '{name}'")
        elif name in inputs:
            point[k] = signals.first_value(signals.signal(inputs[name], f"The input '{name}'"))
        elif variable.role == "delay" and not variable.has_history:
            point[k] = point[dynamics.index[variable.source]]
        elif variable.value is None:
            point[k] = middle(*variable.bounds)
        else:
            point[k] = variable.before_start
    point[dynamics.x0] = point[dynamics.x]
    return point
