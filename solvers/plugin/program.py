"""A block compiled for IPOPT, and run with the numbers it holds at the time."""

import math
import time
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np
from pyomo.dae import DerivativeVar

from ...timeseries.errors import ModelError, warn
from ..dae.corners import Corners
from ..nlp.assembly import Nlp
from ..nlp.ipopt import Result, prepare, run_prepared, scale_multipliers
from . import suffixes, wheel
from .errors import InputError, OptionError
from .layout import Layout
from .parts import Parts
from .presolve import Presolve

_NONE = np.empty(0)
# The result of a program that presolving left without variables.
_SOLVED = Result("optimal", "solve succeeded", 0, 0, _NONE, _NONE, np.ones(1), _NONE, _NONE)


class Program:
    """A layout with its derivatives and its IPOPT, each built again only when it has to be.

    A solve calls `read`, `compile` and `run`. `builds` counts how often functions were built.
    """

    def __init__(self, parts: Parts) -> None:
        self.layout = Layout(parts)
        _warn_of_derivatives(self.layout.variables)
        self.nlp = Nlp()
        self._corners = Corners(self.nlp)
        self.builds = 0
        self._functions: dict[str, ca.Function] = {}
        self._presolve: Presolve | None = None
        # What IPOPT is given, and the pattern of the presolve that it was built for.
        self._given: dict[str, ca.Function] = {}
        self._pattern: tuple | None = None
        self._solver: ca.Function | None = None
        self._options: dict[str, Any] = {}

    def read(self, tolerance: float) -> str | None:
        """Take the model's numbers. Returns a sentence if they rule out any solution."""
        layout = self.layout
        self._offsets, self._limits = layout.numbers()
        self._table = _variable_table(layout.variables)
        return (
            _reversed(layout.variables, self._table[:2])
            or _reversed(layout.constraints, self._limits)
            or layout.contradiction(tolerance)
        )

    def compile(self, parts: Parts, scale: bool, presolve: bool, tolerance: float) -> str | None:
        """Build what is missing. Returns a sentence if presolving rules out any solution."""
        layout = self.layout
        self._differentiate(parts, scale)
        nlp = self.nlp
        nlp.offsets = self._offsets
        nlp.variables.lower[:], nlp.variables.upper[:], nlp.variables.start[:] = self._table
        nlp.constraints.lower[1:], nlp.constraints.upper[1:] = self._limits
        self._presolve = smaller = None
        if presolve and layout.linear.any():
            started = np.array([variable.value is not None for variable in layout.variables])
            self._presolve = smaller = Presolve(nlp, self._functions, layout.linear, started)
            variables, rows = smaller.conflicts(tolerance)
            broken = [layout.variables[i] for i in variables]
            for part in broken + [layout.constraints[i] for i in rows]:
                return (
                    f"The linear equations take '{part.name}' outside its bounds. "
                    "Check those equations, the bounds and the fixed values."
                )
        pattern = smaller.pattern if smaller else ()
        if pattern != self._pattern:
            needed = smaller and smaller.nlp.variables.size
            self._given = smaller.functions() if smaller and needed else self._functions
            self._pattern, self._solver = pattern, None
            self.builds += 1
        return None

    def run(self, parts: Parts, options: Mapping[str, Any]) -> Result:
        """Run IPOPT on the numbers last read."""
        began = time.perf_counter()
        first = self._run(parts, self._corners.impatient(options))
        return self._corners.rescue(first, self.nlp, options, began)

    def _run(self, parts: Parts, options: Mapping[str, Any]) -> Result:
        warm = options.get("warm_start_init_point") == "yes"
        multipliers = suffixes.warm_start(parts, self.layout) if warm else None
        smaller = self._presolve
        if smaller is None:
            return self._ipopt(self.nlp, options, multipliers)
        if not smaller.nlp.variables.size:
            return smaller.restore(_SOLVED)
        multipliers = smaller.reduce(*multipliers) if multipliers else None
        return smaller.restore(self._ipopt(smaller.nlp, options, multipliers))

    def objective(self, decisions: np.ndarray) -> float:
        """Row 0 at these decisions."""
        nlp = self.nlp
        scaled = self._functions["nlp"](decisions / nlp.variables.scale, nlp.offsets)[0]
        return float(scaled) * float(nlp.constraints.scale[0])

    def _differentiate(self, parts: Parts, scale: bool) -> None:
        layout = self.layout
        variables, rows = np.ones(len(layout.variables)), np.ones(len(layout.constraints) + 1)
        if scale:
            variables, rows = suffixes.scales(parts, layout)
        known = np.append(self.nlp.variables.scale, self.nlp.constraints.scale)
        if not np.array_equal(known, np.append(variables, rows)):
            nlp = layout.assemble(variables, rows)
            self.nlp, self._functions, self._pattern = nlp, nlp.functions(), None
            self._corners = Corners(nlp)

    def _ipopt(self, nlp: Nlp, options: Mapping[str, Any], multipliers: tuple | None) -> Result:
        try:
            if self._solver is None or options != self._options:
                self._solver = prepare(self._given, options, gradient=False)
                self._options = dict(options)
            scaled = None if multipliers is None else scale_multipliers(nlp, *multipliers)
            return run_prepared(self._solver, nlp, options, scaled)
        except (ModelError, RuntimeError):
            _blame(options)
            raise
        finally:
            if "output_file" in options:
                self._solver = None  # IPOPT holds the file open for as long as it lives


def _warn_of_derivatives(variables: list[Any]) -> None:
    """Not an error, as such a solve is one way to find the rates at given states."""
    for variable in variables:
        if variable.ctype is DerivativeVar:
            name = variable.parent_component().name
            warn(
                f"'{name}' is not discretised, so it is solved as a plain variable, with no tie "
                "to its state. Apply dae.collocation or dae.finite_difference first."
            )
            return


def _variable_table(variables: list[Any]) -> np.ndarray:
    """Lower bounds, upper bounds and starts."""
    table = []
    for variable in variables:
        if not variable.is_continuous():
            raise InputError(f"'{variable.name}' is not continuous. Fix it, or relax its domain.")
        try:
            lower, upper = variable.bounds
        except ValueError as error:
            raise InputError(f"Give '{variable.name}' bounds that have values. {error}") from None
        lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
        start = min(max(0.0, lower), upper) if variable.value is None else variable.value
        table.append((lower, upper, start))
    return np.array(table, dtype=float).reshape(-1, 3).T


def _reversed(components: list[Any], bounds: np.ndarray) -> str | None:
    lower, upper = bounds
    for i in np.flatnonzero(~(lower <= upper) | np.isposinf(lower) | np.isneginf(upper)):
        return (
            f"No value lies between the bounds of '{components[i].name}': lower {lower[i]:.10g}, "
            f"upper {upper[i]:.10g}. Correct them."
        )
    return None


def _blame(options: Mapping[str, Any]) -> None:
    """Raise if IPOPT refuses one of the options. CasADi's own message does not say which."""
    for name, value in options.items():
        if not wheel.takes(name, value):
            raise OptionError(
                f"IPOPT refuses the option {name}={value!r}. "
                "Its manual lists the options and their values."
            ) from None
