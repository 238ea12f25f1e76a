"""Integer controls as Pyomo's integer variables, and their switches as linear constraints."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.repn import generate_standard_repn

from ...models.structure import Variable
from ...timeseries.errors import ModelError
from ..moves import SwitchRule
from ..schedules import nearest

# A stretch that is shorter than the dwell time by this share, as from rounding, is long enough.
_SLACK = 1e-9


@dataclass(frozen=True, eq=False)
class Switch:
    """A time at which a control may switch, and a binary variable that is one if it does."""

    time: Any
    made: Any


def restrict(control: Variable, decisions: Sequence[Any], add: Callable) -> None:
    """Let the decisions take only the control's values. `add(name, component)` extends the model.

    Values other than successive whole numbers get a binary variable each.
    """
    values = control.values or ()
    for data in decisions:
        data.set_value(float(nearest(values, data.value)))
    if values == tuple(range(int(values[0]), int(values[0]) + len(values))):
        for data in decisions:
            data.domain = pyo.Binary if values == (0, 1) else pyo.Integers
        return
    takes = pyo.Var(range(len(decisions)), values, domain=pyo.Binary)
    add(f"{control.name}_takes", takes)
    rows = add(f"{control.name}_values", pyo.ConstraintList())
    for k, data in enumerate(decisions):
        for value in values:
            takes[k, value].set_value(int(value == data.value))
        rows.add(sum(takes[k, value] for value in values) == 1)
        rows.add(data == sum(value * takes[k, value] for value in values))


def mark_switches(
    rule: SwitchRule, before: np.ndarray, after: np.ndarray, times: list, add: Callable
) -> list[Switch]:
    """For each move of the rule's control, a switch that must be made if the value changes."""
    made = add(f"{rule.control}_switch", pyo.Var(range(len(after)), domain=pyo.Binary))
    rows = add(f"{rule.control}_switching", pyo.ConstraintList())
    for k, move in enumerate(new - old for old, new in zip(before, after, strict=True)):
        lower, upper = compute_bounds_on_expr(move)
        if lower is None or upper is None:
            raise ModelError(
                f"'{rule.name}' counts a switch from the value of '{rule.control}' in the phase "
                "before, where it is unbounded. Give it bounds there."
            )
        rows.add(move <= max(upper, 0) * made[k])
        rows.add(move >= min(lower, 0) * made[k])
        made[k].set_value(int(pyo.value(move) != 0))
    return [Switch(time, made[k]) for k, time in enumerate(times)]


def add_rule(rows: Any, rule: SwitchRule, switches: Sequence[Switch]) -> None:
    """Add to a `ConstraintList` what a rule asks of these switches, which are in order of time."""
    if rule.count is not None and switches:
        rows.add(sum(switch.made for switch in switches) <= rule.count)
    dwell = rule.dwell * (1 - _SLACK)
    for k, first in enumerate(switches if dwell else ()):
        too_near = []
        for later in switches[k + 1 :]:
            gap = generate_standard_repn(later.time - first.time).to_expression()
            least, most = compute_bounds_on_expr(gap)
            if least is not None and least >= dwell:
                break
            if (math.inf if most is None else most) < dwell:
                too_near.append(later.made)
            else:  # the durations decide
                rows.add(gap >= rule.dwell * (first.made + later.made - 1))
        if too_near:
            rows.add(first.made + sum(too_near) <= 1)
