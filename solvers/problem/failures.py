"""Saying, in the user's words, why a problem has no solution."""

import math

import casadi as ca
import numpy as np

from ...formulations.terms import Constraint, Cost
from ...timeseries.errors import ModelError
from ...timeseries.names import listing
from ..dae.faults import equations, explain_nan
from ..functions import column, has_kinks
from ..nlp.ipopt import Result
from ..simulation.runs import Run
from .answer import Answer
from .check import Violation
from .ocp import ContinuousOcp
from .scaling import Scales

FEASIBLE = (
    "IPOPT found no optimum, although a simulation shows that the problem is feasible. Look for "
    "constraints that leave no room between them and give them some, or make them soft "
    "(soft=weight). Or give a feasible guess, more elements, or use ocp.ICRS()."
)


def refuse_nan(problem: ContinuousOcp, run: Run) -> None:
    """Raise `ModelError` if an equation, cost or constraint is not finite along a run."""
    named = equations(problem.dynamics)
    final: list[tuple[str, ca.SX]] = []
    terms: list[Cost | Constraint] = [*problem.costs, *problem.all_constraints]
    for term in terms:
        (final if term.over == "final" else named).append((f"'{term.name}'", term.body))
    reason = explain_nan(problem.dynamics, named, run.flat)
    if reason := reason or explain_nan(problem.dynamics, final, run.flat[-1:]):
        raise ModelError(reason)


def explain_start(problem: ContinuousOcp, run: Run, scales: Scales) -> str | None:
    """Describe a path constraint that the initial state breaks, which no control can mend."""
    dynamics = problem.dynamics
    free = [k for k, variable in enumerate(dynamics.variables) if variable.free]
    free += [dynamics.x0.start + k for k, state in enumerate(dynamics.states) if state.free]
    chosen = dynamics.point[[*range(dynamics.z.start, dynamics.u.stop), *free], :]
    values = problem.evaluate_constraints(run.flat[0])
    for k, constraint in enumerate(problem.all_constraints):
        amount = max(constraint.bounds[0] - values[k], values[k] - constraint.bounds[1])
        given = constraint.over == "path" and not ca.depends_on(constraint.body, chosen)
        if given and amount > 1e-6 * scales.constraints[k]:
            return (
                f"The problem is infeasible: the initial state breaks '{constraint.name}' by "
                f"{amount:.3g} at time 0. Change the initial value, or relax the constraint or "
                "make it soft (soft=weight)."
            )
    return None


def explain_conflict(problem: ContinuousOcp, answer: Answer, broken: list[Violation]) -> str:
    """Describe the least violation that the equations and the controls' limits allow."""
    held = []
    for control, decisions in zip(problem.dynamics.controls, answer.decisions, strict=True):
        if _touches(decisions, control.bounds):
            held.append(f"the bounds of '{control.name}'")
    held += [f"'{rate.name}'" for rate in problem.rate_limits]
    values = answer.run.scenario.parameters
    for parameter, value in zip(problem.dynamics.parameters, values, strict=True):
        if parameter.free and _touches(np.array([value]), parameter.free):
            held.append(f"the range of '{parameter.name}'")
    horizon = problem.horizon
    if horizon.free and _touches(answer.edges[-1:], (horizon.lower, horizon.upper)):
        held.append("the range of the horizon")
    broken = [each for each in broken if each.relative > 1e-6 * broken[0].relative]
    widen = f", widen {listing(held)}" if held else ""
    return (
        "The problem is infeasible: the nearest trajectory found still breaks "
        f"{listing([str(violation) for violation in broken], most=5)}. "
        f"Relax what is broken or make it soft (soft=weight){widen}, or change the horizon."
    )


def explain_failure(problem: ContinuousOcp, result: Result, failed: Answer, guess: Run) -> str:
    """Describe a solve that failed for another reason than conflicting constraints."""
    status, message = result.status, result.message
    if status == "unbounded":
        costs = listing([f"'{name}'" for name in failed.costs])
        return (
            f"The objective is unbounded: it keeps improving as {_runaway(problem, failed, guess)} "
            f"grows. Give that bounds or a cost, and check the problem's sense and "
            f"the sign of {costs}."
        )
    if status in ("iteration_limit", "time_limit"):
        text = f"IPOPT stopped early ({message}). Raise the limit, or give a better guess."
    else:
        text = (
            f"IPOPT found no solution ({message}). Give guesses nearer the solution, and bounds "
            "that keep the equations defined."
        )
    if rates := listing([f"'{rate.name}'" for rate in problem.rate_limits]):
        text += f" Check that {rates} lets each control reach its bounds."
    if has_kinks(problem.dynamics.point, column([problem.dynamics.ode, problem.dynamics.algebra])):
        text += (
            " The equations have kinks or switches: give a guess that passes through the right "
            "modes, smooth them, or solve with ocp.ICRS()."
        )
    if stop := problem.integrator.sketch(guess.scenario).failure:
        text += f" The guess cannot be simulated either. {stop}"
    return text


def _runaway(problem: ContinuousOcp, failed: Answer, guess: Run) -> str:
    """The decision without bounds that has grown the most."""
    dynamics = problem.dynamics
    sizes = np.nan_to_num(np.abs(failed.run.flat), nan=np.inf).max(axis=0)
    growth = sizes / problem.integrator.sizes(guess.flat, guess.edges[-1])
    free = [
        (growth[k], f"'{v.name}'")
        for k, v in enumerate(dynamics.variables)
        if (v.role == "control" or v.free) and not np.isfinite(v.free or v.bounds).all()
    ]
    free += [(growth[dynamics.t], "the horizon")] * math.isinf(problem.horizon.upper)
    return max(free)[1] if free else "a state"


def _touches(values: np.ndarray, bounds: tuple[float, float]) -> bool:
    finite = np.array([bound for bound in bounds if np.isfinite(bound)])
    size = np.abs(np.append(values, finite)).max()
    return bool(np.any(np.abs(values[:, None] - finite) <= 1e-3 * size))
