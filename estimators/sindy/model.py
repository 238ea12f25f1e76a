"""The result of `sindy`: equations to read, and a process to solve with."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pyomo.environ as pyo

from ...models.process import Process
from ...models.roles import Control, State
from ...timeseries.errors import ModelError
from .terms import Library, Term

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Variable:
    """A state or an input, with the arguments of its role."""

    name: str
    role: type[State] | type[Control]
    units: str
    arguments: dict[str, Any]

    @property
    def family(self) -> str:
        """The name without its index."""
        return re.sub(r"\[[^\[\]]*\]$", "", self.name)

    @property
    def index(self) -> tuple:
        """The index, with whole numbers as integers."""
        parts = self.name[len(self.family) + 1 : -1].split(",") if self.family != self.name else []
        return tuple(int(part) if re.fullmatch(r"0|-?[1-9]\d*", part) else part for part in parts)


@dataclass(frozen=True)
class Equation:
    """The right-hand side of one state."""

    library: Library
    coefficients: np.ndarray
    r2: float

    def active(self) -> list[tuple[float, Term]]:
        """The terms that were kept, with their coefficients."""
        pairs = zip(self.coefficients.tolist(), self.library.terms, strict=True)
        return [(coefficient, term) for coefficient, term in pairs if coefficient]


class SindyModel:
    """Identified equations. `process` is a `Process` with them, and `r2` their R² by state."""

    def __init__(
        self, equations: dict[str, Equation], variables: list[Variable], time_units: str | None
    ) -> None:
        self._equations = equations
        self._variables = variables
        self.r2 = {name: equation.r2 for name, equation in equations.items()}
        self.process = _declared(variables, time_units)
        for family in dict.fromkeys(v.family for v in variables if v.role is State):
            self.process.ode(_component(self.process, family), self._rule(family))

    @property
    def coefficients(self) -> pd.DataFrame:
        """A row for each term and a column for each state, zero where a term is not used."""
        import pandas as pd

        columns = {
            name: pd.Series(equation.coefficients, [term.label for term in equation.library.terms])
            for name, equation in self._equations.items()
        }
        return pd.concat(columns, axis=1, sort=False).fillna(0.0)

    @property
    def terms(self) -> dict[str, dict[str, float]]:
        """For each state, the terms that were kept and their coefficients."""
        return {
            name: {term.label: coefficient for coefficient, term in equation.active()}
            for name, equation in self._equations.items()
        }

    def __repr__(self) -> str:
        lines = [
            f"d{name}/dt = {_written(equation)}    (R² {equation.r2:.4f})"
            for name, equation in self._equations.items()
        ]
        scales = next(iter(self._equations.values())).library.scales
        pairs = zip(self._variables, scales, strict=True)
        scaled = [f"{v.name} for {v.name}/{scale:g}" for v, scale in pairs if scale != 1]
        if scaled:
            lines.append(f"The terms write {', '.join(scaled)}.")
        return "\n".join(lines)

    def _rule(self, family: str) -> Callable:
        variables = self._variables
        own = [v for v in variables if v.family == family]
        equations = {v.index: self._equations[v.name] for v in own}

        def rate(m: Any, *index: Any) -> Any:
            equation = equations[index[:-1]]
            values = [_component(m, v.family)[(*v.index, index[-1])] for v in variables]
            scales = equation.library.scales.tolist()
            scaled = [value / scale for value, scale in zip(values, scales, strict=True)]
            return sum(coefficient * term(scaled, pyo) for coefficient, term in equation.active())

        return rate


def _written(equation: Equation) -> str:
    text = ""
    for coefficient, term in equation.active():
        summed = isinstance(getattr(term.tree, "op", None), ast.Add | ast.Sub | ast.USub)
        label = f"({term.label})" if summed else term.label
        text += f" {'-' if coefficient < 0 else '+'} {abs(coefficient):.5g}"
        text += "" if label == "1" else f"*{label}"
    return re.sub(r"^- ", "-", text.removeprefix(" +").strip()) or "0"


def _component(m: Any, family: str) -> Any:
    for part in family.split("."):
        m = m.component(part)
    return m


def _declared(variables: list[Variable], time_units: str | None, prefix: str = "") -> Process:
    """A process with the variables under `prefix`. A dotted name goes into a part."""
    # The coefficients carry no units, so units can only be labels.
    m = Process("sindy", time_units=time_units, check_units=False)
    groups: dict[str, list[Variable]] = {}
    for variable in variables:
        groups.setdefault(variable.family.removeprefix(prefix).split(".")[0], []).append(variable)
    for name, group in groups.items():
        if all(variable.family != prefix + name for variable in group):
            setattr(m, name, _declared(group, time_units, f"{prefix}{name}."))
        else:
            setattr(m, name, _role(group))
    return m


def _role(group: list[Variable]) -> State | Control:
    first = group[0]
    for other in group:
        if len({(v.family, v.role, len(v.index)) for v in (first, other)}) > 1:
            raise ModelError(
                f"'{first.name}' and '{other.name}' cannot be members of one variable, which is "
                "all states or all inputs, indexed alike. Rename one of the two columns."
            )
    units = first.units if all(other.units == first.units for other in group) else ""
    if not first.index:
        return first.role(units=units, **first.arguments)
    indices = [v.index if len(v.index) > 1 else v.index[0] for v in group]
    arguments = {key: {v.index: v.arguments[key] for v in group} for key in first.arguments}
    return first.role(indices, units=units, **arguments)
