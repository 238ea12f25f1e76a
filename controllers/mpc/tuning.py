"""The numbers of a controller's problem that can change between steps."""

import math
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from ...solvers.dae.points import by_name
from ...solvers.problem.ocp import Program
from ...timeseries import names, signals
from ...timeseries.errors import ModelError, interval, not_negative, number

# The arguments of `Tuning.update`, in their order.
SETTINGS = ("references", "weights", "bounds", "parameters", "disturbances", "offset_free")


class Tuning:
    """Each signal's course by name, the `bounds` that were changed, the offsets' `gain`.

    An update replaces these, so a copy keeps its own.
    """

    def __init__(self, program: Program, offset_free: float | None) -> None:
        self.program, dynamics = program, program.dynamics
        self.courses = {signal.name: signal.value for signal in dynamics.signals}
        self.parameters = {parameter.name: parameter.value for parameter in dynamics.parameters}
        self.move_weights = [abs(move.weight) for move in program.terms.moves]
        self.bounds: dict[str, tuple[float, float]] = {}
        self.gain = _gain(offset_free or 0)
        self._aliases = dynamics.aliases

    def update(
        self,
        references: Any,
        weights: Any,
        bounds: Any,
        parameters: Any,
        disturbances: Any,
        offset_free: Any,
    ) -> None:
        """Change what is given, or nothing if any of it is faulty."""
        dynamics, terms = self.program.dynamics, self.program.terms
        gain = self.gain if offset_free is None else _gain(offset_free)
        if gain and all(signal.role != "offset" for signal in dynamics.signals):
            raise ModelError("This controller has no offsets. Make it with offset_free=0.")
        outside = terms.structure.with_role("disturbance")
        courses, move_weights = {}, list(self.move_weights)
        for name, value in by_name(dynamics, disturbances, outside, "disturbance").items():
            courses[name] = signals.signal(value, f"The value of '{name}'")
        for key, name, value in self._settings(references, "reference"):
            courses[key] = signals.signal(value, f"The reference of '{name}'")
        for key, name, value in self._settings(weights, "weight"):
            table: Any = move_weights if isinstance(key, int) else courses
            table[key] = not_negative(value, f"The weight of '{name}'")
        bounded: list[Any] = [*dynamics.variables[: dynamics.u.stop], *terms.limits, *terms.rates]
        known, kind = dict.fromkeys(each.name for each in bounded), "variable or constraint"
        sides = {}
        for target, pair in (bounds or {}).items():
            for name in names.members(target, known, kind, self._aliases):
                sides[name] = interval(pair, f"'{name}'")
        fixed = [parameter for parameter in dynamics.parameters if not parameter.free]
        self.parameters = self.parameters | {
            name: number(value, f"The value of '{name}'")
            for name, value in by_name(dynamics, parameters, fixed, "parameter").items()
        }
        self.courses, self.gain = self.courses | courses, gain
        self.bounds, self.move_weights = self.bounds | sides, move_weights

    def setpoints(self, t: float) -> dict[str, float]:
        """The references at a time."""
        return {
            setting.target: signals.value_at(self.courses[setting.variable.name], t)
            for setting in self.program.terms.settings
            if setting.kind == "reference"
        }

    def limits(self) -> dict[str, tuple[float, float]]:
        """The bounds on single variables, from their roles and from path constraints."""
        program = self.program
        found = {name: pair for name, pair in self.bounds.items() if name in program.dynamics.index}
        for limit, body in zip(program.limits, ca.vertsplit(program.bodies), strict=True):
            if limit.over == "path" and body.is_symbolic():
                own = limit.name.removeprefix("bounds of ")
                lower, upper = self.bounds.get(own, (limit.lower, limit.upper))
                before = found.get(body.name(), (lower, upper))
                found[body.name()] = max(lower, before[0]), min(upper, before[1])
        return found

    def control_bounds(self) -> np.ndarray:
        """The lower and the upper bound of each control."""
        return np.array([self.bounds.get(u.name, u.bounds) for u in self.program.dynamics.controls])

    def rates(self) -> np.ndarray:
        """The least and the largest rate of each control."""
        index = self.program.control_index
        rates = np.tile([-math.inf, math.inf], (len(index), 1))
        for rate in self.program.terms.rates:
            row = rates[index[rate.control]]
            down, up = self.bounds.get(rate.name, (rate.lower, rate.upper))
            row[:] = max(row[0], down), min(row[1], up)
        return rates

    def _settings(self, given: Mapping | None, kind: str) -> list[tuple[Any, str, Any]]:
        """For each value: the signal that it sets, or the number of a move; its name; itself."""
        terms, found = self.program.terms, []
        known: list[tuple[Any, str, str]] = [
            (each.variable.name, each.block, each.target)
            for each in terms.settings
            if each.kind == kind
        ]
        if kind == "weight":
            known += [(k, move.name, move.control) for k, move in enumerate(terms.moves)]
        choices = dict.fromkeys(name for _, *both in known for name in both if name)
        for target, value in (given or {}).items():
            spread = names.assign(target, value, choices, f"block with a {kind}", self._aliases)
            for name, each in spread.items():
                keys = [key for key, block, _ in known if block == name]
                keys = keys or [key for key, _, tracked in known if tracked == name]
                found += [(key, name, each) for key in keys]
        return found


def _gain(offset_free: float) -> float:
    if offset_free is True:
        return 0.3
    if not 0 <= number(offset_free, "offset_free") <= 1:
        raise ModelError(f"offset_free is {offset_free}. Give True, or a gain from 0 to 1.")
    return float(offset_free)
