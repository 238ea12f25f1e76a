"""The arguments of `MPC.update`, as changes to the parameters of its problem."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from ...solvers.dae.points import by_name
from ...solvers.problem.ocp import ContinuousOcp
from ...timeseries import names, signals
from ...timeseries.errors import interval, not_negative, number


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
            changes[f"{name}.lower"], changes[f"{name}.upper"] = interval(pair, f"'{name}'")
    fixed = [parameter for parameter in dynamics.parameters if not parameter.free]
    for name, value in by_name(dynamics, given.get("parameters"), fixed, "parameter").items():
        changes[name] = number(value, f"The value of '{name}'")
    return changes


def _settings(problem: ContinuousOcp, given: Any, kind: str) -> Iterator[tuple[str, str, Any]]:
    """For each value: the parameter that it sets, the name that the caller gave it, and itself."""
    known, aliases = [s for s in problem.settings if s.kind == kind], problem.dynamics.aliases
    choices = dict.fromkeys(name for each in known for name in (each.block, each.target) if name)
    for target, values in (given or {}).items():
        spread = names.assign(target, values, choices, f"block with a {kind}", aliases)
        for name, value in spread.items():
            found = [s for s in known if s.block == name] or [s for s in known if s.target == name]
            yield from ((setting.name, name, value) for setting in found)


def variable_bounds(*problems: ContinuousOcp) -> dict[str, tuple[float, float]]:
    """The bounds on single variables in the first problem, of those that any of them bounds."""
    found: dict[str, tuple[float, float]] = {}
    for problem in problems:
        for each in problem.all_constraints:
            if each.over == "path" and each.body.is_symbolic():
                lower, upper = found.setdefault(each.body.name(), (-math.inf, math.inf))
                if problem is problems[0]:
                    found[each.body.name()] = max(lower, each.bounds[0]), min(upper, each.bounds[1])
    return found
