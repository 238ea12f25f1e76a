"""Saying, in the user's words, why a problem has no solution."""

import math
from collections.abc import Iterator, Sequence

import casadi as ca
import numpy as np

from ...formulations.terms import Constraint, Cost
from ...timeseries.errors import ModelError
from ...timeseries.names import listing
from ..dae.faults import equations, explain_nan
from ..functions import column, has_kinks
from ..nlp.ipopt import Result
from ..simulation.runs import Run
from .answer import Answer, at_time
from .chain import Chain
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
        if term.over != "point":
            (final if term.over == "final" else named).append((f"'{term.name}'", term.body))
    reason = explain_nan(problem.dynamics, named, run.flat)
    for term in (term for term in terms if term.over == "point" and not reason):
        point = at_time(problem, run, term.time)[1]
        reason = explain_nan(problem.dynamics, [(f"'{term.name}'", term.body)], point[None])
    if reason := reason or explain_nan(problem.dynamics, final, run.flat[-1:]):
        raise ModelError(reason)


def refuse_nan_in_phases(chain: Chain, runs: Sequence[Run]) -> None:
    """As `refuse_nan`, for each phase and for what the next one takes over from it."""
    for k, (phase, run) in enumerate(zip(chain.phases, runs, strict=False)):
        try:
            refuse_nan_links(chain, k, runs)
            refuse_nan(phase, run)
        except ModelError as error:
            if not chain.names:
                raise
            raise ModelError(f"In the phase '{chain.names[k]}': {error}") from error


def refuse_nan_links(chain: Chain, k: int, runs: Sequence[Run]) -> None:
    """Raise `ModelError` if what phase k takes over from the `runs` before it is not finite."""
    for each in chain.phases[k].linkages:
        source, named = chain.phases[each.source], [(f"'{each.name}'", each.body)]
        if reason := explain_nan(source.dynamics, named, runs[each.source].flat[-1:]):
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


def explain_conflict(chain: Chain, answers: Sequence[Answer], broken: list[Violation]) -> str:
    """Describe the least violation that the equations and the controls' limits allow."""
    limits = map(_limits_reached, chain.phases, answers, chain.names or [""])
    held = list(dict.fromkeys(limit for each in limits for limit in each))
    broken = [each for each in broken if each.relative > 1e-6 * broken[0].relative]
    widen = f", widen {listing(held)}" if held else ""
    return (
        "The problem is infeasible: the nearest trajectory found still breaks "
        f"{listing([str(violation) for violation in broken], most=5)}. "
        f"Relax what is broken or make it soft (soft=weight){widen}, or change the horizon."
    )


def _limits_reached(problem: ContinuousOcp, answer: Answer, phase: str) -> Iterator[str]:
    for control, decisions in zip(problem.dynamics.controls, answer.decisions, strict=True):
        if _touches(decisions, control.bounds):
            yield f"the bounds of '{control.name}'" + f" in '{phase}'" * bool(phase)
    yield from (f"'{rate.name}'" for rate in problem.rate_limits)
    values = answer.run.scenario.parameters
    for parameter, value in zip(problem.dynamics.parameters, values, strict=True):
        if parameter.free and not parameter.linked and _touches(np.array([value]), parameter.free):
            yield f"the range of '{parameter.name}'"
    horizon = problem.horizon
    if horizon.free and _touches(answer.edges[-1:], (horizon.lower, horizon.upper)):
        yield "the range of the horizon" + f" of '{phase}'" * bool(phase)


def explain_failure(
    chain: Chain, result: Result, failed: Sequence[Answer], guesses: Sequence[Run]
) -> str:
    """Describe a solve that failed for another reason than conflicting constraints."""
    status, message = result.status, result.message
    if status == "unbounded":
        costs = listing(dict.fromkeys(f"'{name}'" for each in failed for name in each.costs))
        runaway = max(map(_runaway, chain.phases, failed, guesses, chain.names or [""]))[1]
        return (
            f"The objective is unbounded: it keeps improving as {runaway} "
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
    if rates := listing(dict.fromkeys(f"'{r.name}'" for p in chain.phases for r in p.rate_limits)):
        text += f" Check that {rates} lets each control reach its bounds."
    dynamics = (phase.dynamics for phase in chain.phases)
    if any(has_kinks(each.point, column([each.ode, each.algebra])) for each in dynamics):
        text += (
            " The equations have kinks or switches: give a guess that passes through the right "
            "modes, smooth them, or solve with ocp.ICRS()."
        )
    runs = chain.sketch([guess.scenario for guess in guesses])
    if stop := runs[-1].failure:
        where = f" in the phase '{chain.names[len(runs) - 1]}'" if chain.names else ""
        text += f" The guess cannot be simulated either{where}. {stop}"
    return text


def _runaway(problem: ContinuousOcp, failed: Answer, guess: Run, phase: str) -> tuple[float, str]:
    """The decision without bounds that has grown the most, after its growth."""
    dynamics = problem.dynamics
    sizes = np.nan_to_num(np.abs(failed.run.flat), nan=np.inf).max(axis=0)
    growth = sizes / problem.integrator.sizes(guess.flat, guess.edges[-1])
    free = [
        (growth[k], f"'{v.name}'")
        for k, v in enumerate(dynamics.variables)
        if (v.role == "control" or (v.free and not v.linked))
        and not np.isfinite(v.free or v.bounds).all()
    ]
    free += [(growth[dynamics.t], "the horizon")] * math.isinf(problem.horizon.upper)
    most, name = max(free, default=(-1.0, "a state"))
    return most, name + f" in '{phase}'" * bool(phase and free)


def _touches(values: np.ndarray, bounds: tuple[float, float]) -> bool:
    finite = np.array([bound for bound in bounds if np.isfinite(bound)])
    size = np.abs(np.append(values, finite)).max()
    return bool(np.any(np.abs(values[:, None] - finite) <= 1e-3 * size))
