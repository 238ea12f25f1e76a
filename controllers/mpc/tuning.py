"""The arguments of `MPC.update`, as changes to the parameters of its problem."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from ...formulations.terms import bound_name
from ...models.structure import Variable
from ...solvers.dae.points import by_name
from ...solvers.problem.ocp import ContinuousOcp
from ...timeseries import names, signals
from ...timeseries.bounds import SIDES, Bounds, envelope, read_bounds
from ...timeseries.errors import ModelError, not_negative, number


def read_changes(problem: ContinuousOcp, given: Mapping[str, Any]) -> dict[str, Any]:
    """New values by the names of the problem's parameters. Raises `ModelError` if any is faulty."""
    dynamics, changes = problem.dynamics, dict[str, Any]()
    outside = dynamics.with_role("disturbance")
    for name, value in by_name(dynamics, given.get("disturbances"), outside, "disturbance").items():
        changes[name] = signals.signal(value, f"The value of '{name}'")
    for key, name, value in _settings(problem, given.get("references"), "reference"):
        changes[key] = signals.signal(value, f"The reference of '{name}'")
    for key, name, value in _settings(problem, given.get("weights"), "weight"):
        changes[key] = not_negative(value, f"The weight of '{name}'")
    for target, pair in (given.get("bounds") or {}).items():
        known = dict.fromkeys(each.name for each in problem.bounded)
        for name in names.members(target, known, "variable or constraint", dynamics.aliases):
            changes |= _bounds(problem, name, read_bounds(pair, f"'{name}'"))
    fixed = [parameter for parameter in dynamics.parameters if not parameter.free]
    for name, value in by_name(dynamics, given.get("parameters"), fixed, "parameter").items():
        changes[name] = number(value, f"The value of '{name}'")
    dynamics.keep_lengths(changes)
    return changes


def _bounds(problem: ContinuousOcp, name: str, pair: Bounds) -> dict[str, Any]:
    changes: dict[str, Any] = {}
    for k, (side, extreme) in enumerate(zip(pair, envelope(pair), strict=True)):
        changes[f"{name}.{SIDES[k]}"], signal = extreme, bound_name(name, k)
        if signal not in problem.dynamics.index:
            if callable(side):
                raise ModelError(
                    f"The {SIDES[k]} bound of '{name}' was not declared as a signal, so it cannot "
                    "become one. Declare the variable with a signal there, or give a number."
                )
        elif callable(side) or math.isfinite(side):
            changes[signal] = side
        else:
            raise ModelError(
                f"The {signal} was declared as a signal, so it cannot be taken away. "
                "Give a signal, or a number that is out of reach."
            )
    return changes


def present_bounds(problem: ContinuousOcp, variable: Variable) -> Bounds:
    """A variable's bounds, with the signals as `MPC.update` has left them."""
    entries = [problem.dynamics.index.get(bound_name(variable.name, k)) for k in (0, 1)]
    lower, upper = (
        side if entry is None else problem.variables[entry].value
        for side, entry in zip(variable.bounds, entries, strict=True)
    )
    return lower, upper


def _settings(problem: ContinuousOcp, given: Any, kind: str) -> Iterator[tuple[str, str, Any]]:
    """For each value: the parameter that it sets, the name that the caller gave it, and itself."""
    known, aliases = [s for s in problem.settings if s.kind == kind], problem.dynamics.aliases
    choices = dict.fromkeys(name for each in known for name in (each.block, each.target) if name)
    for target, values in (given or {}).items():
        spread = names.assign(target, values, choices, f"block with a {kind}", aliases)
        for name, value in spread.items():
            found = [s for s in known if s.block == name] or [s for s in known if s.target == name]
            yield from ((setting.name, name, value) for setting in found)


def variable_bounds(*problems: ContinuousOcp) -> dict[str, Bounds]:
    """The bounds on single variables in the first problem, of those that any of them bounds."""
    found: dict[str, Bounds] = {}
    for problem in problems:
        for each in problem.all_constraints:
            if each.over == "path" and each.body.is_symbolic():
                lower, upper = found.setdefault(each.body.name(), (-math.inf, math.inf))
                if problem is problems[0]:
                    found[each.body.name()] = max(lower, each.bounds[0]), min(upper, each.bounds[1])
    for signal in problems[0].with_role("bound"):
        variable = problems[0].dynamics.declared[signal.source]
        own, numbers = present_bounds(problems[0], variable), found.get(variable.name)
        lower, upper = (s if callable(s) or not numbers else numbers[k] for k, s in enumerate(own))
        found[variable.name] = lower, upper
    return found
