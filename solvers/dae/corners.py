"""Optima on the corners of tables, where Newton's method cannot settle.

If IPOPT does not converge soon, the corners are rounded, and sharpened again from solve to solve.
"""

import math
import time
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from ..functions import column
from ..nlp.assembly import Kernel, Nlp
from ..nlp.ipopt import Result, prepare, run_ipopt, run_prepared, scale_multipliers, until_deadline
from .graphs import apply_operation, replay

# The widths of the rounding, in shares of a table's range.
_FIRST_WIDTHS, _LEAST_WIDTH = (0.1, 1e-2, 1e-3), 1e-15
# What is aimed at, and what will do: for the width, and for a tenth of its effect on the rows.
_AIM, _ENOUGH = 1e-7, 1e-5
# A floor that changes no value, and that tells a table's argument in any graph made from it.
MARK = -(2.0**1000)
_PATIENCE = 50  # iterations
_WARM = {"warm_start_init_point": "yes", "mu_init": 1e-6}
_WARM |= {f"warm_start_{name}": 1e-9 for name in ("bound_push", "bound_frac", "mult_bound_push")}
_WARM |= {f"warm_start_slack_{name}": 1e-9 for name in ("bound_push", "bound_frac")}

# Mesh after mesh has the same kernels.
_cornered: WeakKeyDictionary[Kernel, bool] = WeakKeyDictionary()
_roundings: WeakKeyDictionary[Kernel, Kernel] = WeakKeyDictionary()


def mark(argument: ca.SX) -> ca.SX:
    """A table's argument, scaled to its range. Clipping it to numbers makes corners."""
    return ca.fmax(argument, MARK)


def solve_nlp(
    nlp: Nlp, options: Mapping[str, Any], functions: Mapping[str, ca.Function] | None = None
) -> Result:
    """As `run_ipopt`, for a program that may have corners."""
    corners, began, options = Corners(nlp), time.perf_counter(), until_deadline(options)
    return corners.rescue(
        run_ipopt(nlp, corners.impatient(options), functions), nlp, options, began
    )


class Corners:
    """The corners of a nonlinear program. It is false if there are none."""

    def __init__(self, nlp: Nlp) -> None:
        self._nlp, self._any = nlp, any(map(_has_corners, nlp.kernels))
        self._solvers: dict[str, ca.Function] = {}

    def __bool__(self) -> bool:
        return self._any

    def impatient(self, options: Mapping[str, Any]) -> Mapping[str, Any]:
        """Options for a first try, on the corners as they are."""
        most = options.get("max_iter", math.inf)
        patient = isinstance(most, int | float) and most > _PATIENCE
        return {**options, "max_iter": _PATIENCE} if self and patient else options

    def rescue(self, first: Result, nlp: Nlp, options: Mapping[str, Any], began: float) -> Result:
        """The `first` try if it has converged, and else what rounding finds from `nlp`'s start."""
        spent = first.iterations == options.get("max_iter")
        if not self or first.converged or spent or first.status in ("time_limit", "invalid_number"):
            return first
        results = [first]

        def solve(width: float, start: np.ndarray, near: Result | None = None) -> Result:
            rounded, settings, multipliers = copy(nlp), dict(options), None
            rounded.offsets = np.append(nlp.offsets, width)
            rounded.variables = nlp.variables._replace(start=start)
            if near:
                settings = {**self.impatient(options), **_WARM}
                multipliers = scale_multipliers(nlp, near.row_multipliers, near.bound_multipliers)
            if "max_wall_time" in options:
                left = began + float(options["max_wall_time"]) - time.perf_counter()
                settings["max_wall_time"] = max(left, 1e-6)
            results.append(run_prepared(self._solver(settings), rounded, options, multipliers))
            return results[-1]

        found = _sharpen(solve, partial(self._error, nlp), nlp.variables.start)
        found = replace(found, gradient=found.gradient[:-1])
        return replace(
            found if found.converged or first.status == "iteration_limit" else first,
            iterations=sum(each.iterations for each in results),
            evaluations=sum(each.evaluations for each in results),
        )

    def _error(self, nlp: Nlp, width: float, at: Result) -> float:
        """The width, or more if it changes the rows more, as where points are very uneven."""
        rows, decisions = self._functions["nlp"], at.decisions / nlp.variables.scale
        exact, rounded = (ca.vcat(rows(decisions, [*nlp.offsets, w])).full() for w in (0, width))
        return max(width, np.max(np.abs(rounded - exact) / (1 + np.abs(exact))) / 10)

    def _solver(self, options: Mapping[str, Any]) -> ca.Function:
        if "max_wall_time" in options:  # which differs each time
            return prepare(self._functions, options)
        if (key := repr(options)) not in self._solvers:
            self._solvers[key] = prepare(self._functions, options)
        return self._solvers[key]

    @cached_property
    def _functions(self) -> dict[str, ca.Function]:
        """Those of the rounded program, whose last quantity is the width."""
        return self._nlp.with_parameter(_rounded).functions()


def _sharpen(solve: Callable[..., Result], error: Callable, start: np.ndarray) -> Result:
    """The optimum on sharp corners, or a failure.

    `solve(width, start, near)` solves once, and `error(width, result)` judges its rounding.
    """
    # Wide rounding lowers a table's peaks, which a constraint may need.
    for width in _FIRST_WIDTHS:
        if (best := solve(width, start)).status != "infeasible":
            break
    ratio, trend = 0.5, 0.0
    while best.converged and (left := error(width, best)) > _AIM and width > _LEAST_WIDTH:
        # The optimum moves in proportion to the width, and Newton's method must start within it.
        narrower = width * max(ratio, 0.9 * _AIM / left)
        found = solve(narrower, best.decisions + (narrower - width) * trend, best)
        if found.converged:
            trend = (found.decisions - best.decisions) / (narrower - width)
            best, width = found, narrower
            ratio = max(ratio**2, 0.05) if found.iterations < 20 else ratio
        elif left <= _ENOUGH:
            break
        elif ratio > 0.8 or found.status == "time_limit":
            return found
        else:
            ratio = math.sqrt(ratio)
    return best


class _Part(NamedTuple):
    value: ca.SX
    marked: ca.SX | None = None  # the argument, if the value is that or that clipped from below


def _has_corners(kernel: Kernel) -> bool:
    if kernel not in _cornered:
        function = kernel.value
        _cornered[kernel] = bool(kernel.varying.size) and any(
            function.instruction_id(k) == ca.OP_CONST and function.instruction_constant(k) == MARK
            for k in range(function.n_instructions())
        )
    return _cornered[kernel]


def _rounded(kernel: Kernel) -> Kernel | None:
    """A kernel of the inputs that `kernel` uses, followed by the width of its corners."""
    if _has_corners(kernel) and kernel not in _roundings:
        _roundings[kernel] = _round(kernel)
    return _roundings.get(kernel)


def _round(kernel: Kernel) -> Kernel:
    inputs = ca.SX.sym("input", len(kernel.used) + 1)
    floor = _Part(ca.SX(MARK))

    def constant(value: float) -> _Part:
        return floor if value == MARK else _Part(ca.SX(value))

    def apply(operation: int, *operands: _Part) -> _Part:
        rest = [each.value for each in operands if each is not floor]
        if operation == ca.OP_FMAX and len(rest) == 1:
            return _Part(rest[0], rest[0])
        part, corner = sorted((operands[0], operands[-1]), key=lambda each: each.marked is None)
        if operation not in (ca.OP_FMIN, ca.OP_FMAX) or part.marked is None:
            return _Part(apply_operation(operation, *(each.value for each in operands)))
        past = part.marked - corner.value
        ramp = (past + ca.hypot(past, inputs[-1])) / 2
        if operation == ca.OP_FMIN:
            return _Part(part.value - ramp)
        return _Part(corner.value + ramp, part.marked)

    parts = replay(kernel.value, lambda _, k: _Part(inputs[k]), constant, apply)
    varying = np.append(np.isin(kernel.used, kernel.varying), False)
    return Kernel(inputs, column([part.value for part in parts]), varying)
