"""The check of an answer: simulate its controls, and compare."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...timeseries import archive, curves
from ..simulation.runs import Run
from .ocp import Answer, Program, integrals, move_range
from .scaling import Scales

THRESHOLD = 1e-3
# A plant counts as unstable if a relative change this small moves a state past the threshold.
_NUDGE = 1e-7
_ROUNDING = 1e-11
_DENSE = np.linspace(0, 1, 33)
_TO_DENSE = curves.lagrange(curves.NODES, _DENSE)


@dataclass(frozen=True)
class Violation:
    """How far a constraint is broken: `amount` in its own units, `relative` to its scale."""

    name: str
    time: float | None
    amount: float
    relative: float

    def __str__(self) -> str:
        when = "over the horizon" if self.time is None else f"at time {self.time:.6g}"
        return f"'{self.name}' by {self.amount:.3g} {when}"


@archive.saved
@dataclass(frozen=True)
class Check:
    """What an adaptive integrator finds when it applies a solution's controls.

    Each error is relative to its quantity's own scale. `restarted` says that the plant is too
    unstable for one run over the horizon, so the integrator began anew at each mesh point.
    """

    objective: float
    objective_error: float
    state_error: float
    state_name: str | None
    violation: float
    violation_name: str | None
    violation_time: float | None
    restarted: bool = False
    failure: str | None = None

    @property
    def passed(self) -> bool:
        """Whether all three errors are under 1e-3."""
        errors = (self.objective_error, self.state_error, self.violation)
        return all(error < THRESHOLD for error in errors)

    def __str__(self) -> str:
        if self.failure:
            return f"the simulation fails. {self.failure}"
        violation = "no violation"
        if self.violation_name:
            when = "" if self.violation_time is None else f" at time {self.violation_time:.6g}"
            violation = f"violation {self.violation:.1e} ('{self.violation_name}'{when})"
        return (
            f"simulated objective {self.objective:.7g} (error {self.objective_error:.1e}), "
            f"state error {self.state_error:.1e} ('{self.state_name}'), {violation}"
            + "; restarted at the mesh points, as the plant is unstable"
            * self.restarted
        )


def verify(program: Program, answer: Answer, scales: Scales) -> tuple[Check, Run]:
    """Check an answer. Also returns the simulation."""
    run = program.integrator.run(answer.run.scenario, answer.edges, scales.sizes)
    check = _compare(program, answer, scales, run)
    if not check.passed and _unstable(program, answer, scales, run):
        again = restarted_run(program, answer, scales)
        if not again.failure:
            return _compare(program, answer, scales, again, restarted=True), again
    return check, run


def restarted_run(program: Program, answer: Answer, scales: Scales) -> Run:
    """A simulation that begins anew from the answer's states at each of its edges."""
    starts = answer.run.at(answer.edges, np.zeros(1))[:, 0, : program.dynamics.z.stop]
    return program.integrator.run(answer.run.scenario, answer.edges, scales.sizes, starts)


def state_errors(program: Program, answer: Answer, scales: Scales, run: Run) -> np.ndarray:
    """The relative error of each state and algebraic, at each node of each piece of the run."""
    count = len(program.dynamics.states) + len(program.terms.structure.with_role("algebraic"))
    claimed = answer.run.at(run.edges, curves.NODES)
    return np.abs(claimed - run.points)[..., :count] / scales.spreads[:count]


def excesses(program: Program, run: Run) -> np.ndarray:
    """How far each path limit is exceeded at even times within each piece; zero for the others."""
    values = _TO_DENSE @ program.evaluate_bodies(run.points)
    path = np.array([limit.over == "path" for limit in program.limits], dtype=bool)
    return np.where(path, _excess(values, *_bounds(program)), 0.0)


def violations(program: Program, answer: Answer, scales: Scales, run: Run) -> list[Violation]:
    """The constraints that a run breaks, the worst first."""
    values, path = program.evaluate_bodies(run.points), excesses(program, run)
    times, found = curves.grid(run.edges, _DENSE).ravel(), []
    for k, limit in enumerate(program.limits):
        time: float | None = float(run.edges[-1])
        if limit.over == "path":
            amount, time = path[..., k].max(), float(times[path[..., k].argmax()])
        elif limit.over == "final":
            amount = _excess(values[-1, -1, k], limit.lower, limit.upper)
        else:
            total, time = integrals(run, values[..., k]).sum(), None
            amount = _excess(total, limit.lower, limit.upper)
        found.append(Violation(limit.name, time, float(amount), float(amount / scales.limits[k])))
    for rate in program.terms.rates:
        k = program.control_index[rate.control]
        moves, gaps = program.moves(rate.control, answer)
        spread = scales.spreads[program.dynamics.u][k]
        lower, upper, size = move_range(rate, gaps * run.edges[-1], spread)
        amounts = _excess(moves, lower, upper)
        for worst in np.argsort(amounts / size)[-1:]:
            time = float(np.cumsum(answer.gaps[k])[worst - len(gaps)] * run.edges[-1])
            relative = float(amounts[worst] / size[worst])
            found.append(Violation(rate.name, time, float(amounts[worst]), relative))
    return sorted((v for v in found if v.relative > _ROUNDING), key=lambda v: -v.relative)


def failed_check(reason: str) -> Check:
    """The check of an answer that cannot be simulated."""
    return Check(math.nan, math.inf, math.inf, None, math.inf, None, None, failure=reason)


def _compare(
    program: Program, answer: Answer, scales: Scales, run: Run, restarted: bool = False
) -> Check:
    if run.failure:
        return failed_check(run.failure)
    totals = program.cost_shares(run, answer.samples).sum(axis=0)
    objective = sum(program.name_costs(totals, answer).values())
    errors = state_errors(program, answer, scales, run)
    largest = errors.max(axis=(0, 1))
    if restarted:
        # Each restart forgives an error, so they count together.
        ends = np.flatnonzero(np.diff(curves.locate(answer.edges, run.edges), append=-1))
        x = program.dynamics.x
        largest[x] = np.maximum(largest[x], errors[ends, -1, x].sum(axis=0))
    worst = next(iter(violations(program, answer, scales, run)), None)
    return Check(
        objective=float(objective),
        objective_error=float(abs(objective - answer.objective) / scales.objective),
        state_error=float(largest.max()),
        state_name=program.dynamics.variables[largest.argmax()].name,
        violation=worst.relative if worst else 0.0,
        violation_name=worst.name if worst else None,
        violation_time=worst.time if worst else None,
        restarted=restarted,
    )


def _unstable(program: Program, answer: Answer, scales: Scales, run: Run) -> bool:
    """Whether no answer of any accuracy would survive a single run over the horizon."""
    scenario, x = answer.run.scenario, program.dynamics.x
    inputs = scenario.inputs[: program.dynamics.d.start - program.dynamics.u.start]
    for k, spread in enumerate(scales.spreads[program.dynamics.u]):
        share = _NUDGE * math.cos(2.4 * k + 1) * spread / scales.sizes[program.dynamics.u][k]
        inputs[k] = type(inputs[k]).construct_fast(inputs[k].c * (1 + share), inputs[k].x)
    start = scenario.start.copy()
    signs = np.cos(2.4 * np.arange(x.stop))
    start[x] += _NUDGE * signs * np.minimum(np.abs(start[x]), scales.spreads[x])
    nudged = replace(
        scenario, inputs=program.dynamics.with_delays(inputs, scenario.end), start=start
    )
    other = program.integrator.run(nudged, answer.edges, scales.sizes)
    shared = answer.edges[answer.edges <= min(run.edges[-1], other.edges[-1])]
    if len(shared) < 2:
        return False
    apart = np.abs(run.at(shared, np.ones(1)) - other.at(shared, np.ones(1)))[..., x]
    return bool((apart / scales.spreads[x]).max() > THRESHOLD)


def _bounds(program: Program) -> np.ndarray:
    return np.array([(limit.lower, limit.upper) for limit in program.limits]).reshape(-1, 2).T


def _excess(values: np.ndarray, lower: np.ndarray | float, upper: np.ndarray | float) -> np.ndarray:
    """How far values lie outside bounds. NaN is infinitely far."""
    with np.errstate(invalid="ignore"):
        excess = np.fmax(np.fmax(lower - values, values - upper), 0.0)
    return np.where(np.isnan(values), np.inf, excess)
