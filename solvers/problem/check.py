"""The check of an answer: simulate its controls, and compare."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest

import numpy as np

from ...formulations.moves import move_bounds, move_scales
from ...formulations.schedules import breaches
from ...timeseries import archive, curves
from ..simulation.runs import Run, SimulationInputs
from .answer import Answer, at_time, moves, with_costs
from .chain import Chain, as_chain, boundaries
from .ocp import ContinuousOcp
from .scaling import Scales

THRESHOLD = 1e-3
# A plant counts as unstable if a relative change this small moves a state past the threshold.
_NUDGE = 1e-7
_ROUNDING = 1e-11
# The share of the horizon by which a switch may come early or late.
_BRIEF = 1e-4
_DENSE = np.linspace(0, 1, 33)
_TO_DENSE = curves.lagrange(curves.NODES, _DENSE)


@dataclass(frozen=True)
class Violation:
    """How far a constraint is broken: `amount` in its own units, `relative` to its scale."""

    name: str
    time: float | None
    amount: float
    relative: float
    phase: str = ""

    def __str__(self) -> str:
        when = "over the horizon" if self.time is None else f"at time {self.time:.6g}"
        return f"'{self.name}' by {self.amount:.3g} {when}" + f" in '{self.phase}'" * bool(
            self.phase
        )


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


def verify(problem: ContinuousOcp, answer: Answer, scales: Scales) -> tuple[Check, Run]:
    """Check an answer. Also returns the simulation."""
    check, (run,) = verify_chain(as_chain(problem), [answer], [scales])
    return check, run


def verify_chain(
    chain: Chain, answers: Sequence[Answer], scales: Sequence[Scales]
) -> tuple[Check, list[Run]]:
    """Check the answers of all phases by one simulation straight through them, and return that."""

    def simulate(k: int, before: Sequence[Run], restarted: bool = False) -> Run:
        phase, answer = chain.phases[k], answers[k]
        scenario = chain.continued(k, before, answer.run.scenario)
        if restarted:
            return restarted_run(phase, answer, scales[k], scenario if k else None)
        return phase.integrator.run(scenario, answer.edges, scales[k].sizes)

    runs = chain.march(simulate)
    check = _compare(chain, answers, scales, runs)
    if not check.passed and _unstable(chain, answers, scales, runs):
        again = chain.march(partial(simulate, restarted=True))
        if not again[-1].failure:
            return _compare(chain, answers, scales, again, restarted=True), again
    return check, runs


def restarted_run(
    problem: ContinuousOcp,
    answer: Answer,
    scales: Scales,
    scenario: SimulationInputs | None = None,
) -> Run:
    """A simulation that begins anew from the answer's states at each of its edges.

    Another `scenario` than the answer's gives the first states too.
    """
    starts = answer.run.at(answer.edges, np.zeros(1))[:, 0, : problem.dynamics.z.stop]
    if scenario:
        starts[0] = scenario.start
    return problem.integrator.run(
        scenario or answer.run.scenario, answer.edges, scales.sizes, starts
    )


def state_errors(problem: ContinuousOcp, answer: Answer, scales: Scales, run: Run) -> np.ndarray:
    """The relative error of each state and algebraic, at each node of each piece of the run."""
    count = len(problem.dynamics.states) + len(problem.with_role("algebraic"))
    claimed = answer.run.at(run.edges, curves.NODES)
    errors = np.abs(claimed - run.points)[..., :count] / scales.spreads[:count]
    errors[mistimed(answer, run), :, problem.dynamics.x.stop :] = 0.0
    return errors


def excesses(problem: ContinuousOcp, run: Run) -> np.ndarray:
    """How far each constraint is exceeded at even times within each piece; zero unless a path's."""
    evaluate, bounds = problem.evaluate_constraints, problem.constraint_bounds
    found = _excess(_TO_DENSE @ run.values(evaluate), *bounds)
    if run.modes:
        nodes, modes = run.modes.instants(run.points, problem.scheduled)
        values = run.modes.switches.evaluator(evaluate)(np.hstack([run.flat[nodes], modes]))
        piece, node = np.divmod(nodes, len(curves.NODES))
        np.maximum.at(found, (piece, -np.sign(node)), _excess(values, *bounds))
    path = np.array([each.over == "path" for each in problem.all_constraints], dtype=bool)
    return np.where(path, found, 0.0)


def mistimed(answer: Answer, run: Run) -> np.ndarray:
    """The pieces of a run between one of its switches and the answer's time for it, if brief.

    No method hits a switch's time exactly, and in between all that jumps with it is far off.
    """
    claimed = answer.run
    if not run.modes or not claimed.modes:
        return np.zeros(len(run.points), dtype=bool)
    near = np.maximum(*(curves.distance(run.edges, _switch_times(each)) for each in (run, claimed)))
    return other_modes(answer, run) & (np.maximum(near[1:], near[:-1]) < _BRIEF * run.edges[-1])


def other_modes(answer: Answer, run: Run) -> np.ndarray:
    """The pieces of a run in which a mode is not the answer's."""
    if not run.modes or not answer.run.modes:
        return np.zeros(len(run.points), dtype=bool)
    claimed = answer.run.modes.values[curves.locate(answer.run.edges, run.edges)]
    return np.any(np.abs(claimed - run.modes.values) > 0, axis=1)


def _switch_times(run: Run) -> np.ndarray:
    """When a run's modes change, and its ends, where a switch may fall on either side."""
    changes = np.any(np.abs(np.diff(run.modes.values, axis=0)) > 0, axis=1) if run.modes else []
    return run.edges[np.concatenate([[True], changes, [True]]).astype(bool)]


def chain_violations(
    chain: Chain, answers: Sequence[Answer], scales: Sequence[Scales], runs: Sequence[Run]
) -> list[Violation]:
    """The constraints that the runs of all phases break, on the whole's clock, the worst first."""
    found, totals, budgets = list[Violation](), defaultdict[str, float](float), {}
    for k, (phase, run, start) in enumerate(
        zip(chain.phases, runs, boundaries(runs), strict=False)
    ):
        answer = replace(answers[k], in_force=chain.inputs_in_force(k, runs))
        for each in violations(phase, answer, scales[k], run):
            time = None if each.time is None else float(start + each.time)
            own = not chain.names or each.name.startswith(chain.label(k, ""))
            found.append(replace(each, time=time, phase="" if own else chain.names[k]))
        for j, budget in enumerate(phase.constraints):
            if budget.whole:
                values = run.values(phase.evaluate_constraints)[..., j]
                totals[budget.name] += run.integrals(values).sum()
                budgets[budget.name] = budget.bounds, scales[k].constraints[j]
    for name, (bounds, size) in budgets.items():
        amount = float(_excess(np.array(totals[name]), *bounds))
        found.append(Violation(name, None, amount, float(amount / size)))
    inputs, ends = [run.scenario.inputs for run in runs], [run.edges[-1] for run in runs]
    for name, k, time, amount in breaches(chain.phases, inputs, ends):
        own = not chain.names or name.startswith(chain.label(k, ""))
        # A value is allowed or it is not, so a breach of any size fails the check.
        time += float(boundaries(runs)[k])
        found.append(Violation(name, time, amount, 1.0, "" if own else chain.names[k]))
    return _worst_first(found)


def violations(problem: ContinuousOcp, answer: Answer, scales: Scales, run: Run) -> list[Violation]:
    """The constraints that a run breaks, the worst first.

    Budgets of the whole and the rules of integer controls are left to `chain_violations`.
    """
    values, path = run.values(problem.evaluate_constraints), excesses(problem, run)
    path[mistimed(answer, run)] = 0.0
    times, found = curves.grid(run.edges, _DENSE).ravel(), []
    for k, constraint in enumerate(problem.all_constraints):
        time: float | None = float(run.edges[-1])
        if constraint.over == "path":
            amount, time = path[..., k].max(), float(times[path[..., k].argmax()])
        elif constraint.over == "final":
            amount = _excess(problem.evaluate_constraints(run.flat[-1])[k], *constraint.bounds)
        elif constraint.over == "point":
            point = at_time(problem, run, constraint.time)[1]
            amount = _excess(problem.evaluate_constraints(point)[k], *constraint.bounds)
            time = float(point[problem.dynamics.t])
        elif constraint.whole:
            continue
        else:
            total, time = run.integrals(values[..., k]).sum(), None
            amount = _excess(total, *constraint.bounds)
        relative = float(amount / scales.constraints[k])
        found.append(Violation(constraint.name, time, float(amount), relative))
    for rate in problem.rate_limits:
        k = problem.control_index[rate.control]
        before, after, gaps = moves(problem, answer, rate.control)
        bounds = move_bounds(rate.bounds, gaps * run.edges[-1])
        size = move_scales(bounds, scales.spreads[problem.dynamics.u][k])
        # In a phase that has vanished, a move is no larger than the values' rounding.
        amounts = np.maximum(_excess(after - before, *bounds) - np.spacing(np.abs(after)), 0.0)
        for worst in np.argsort(amounts / size)[-1:]:
            time = float(np.cumsum(answer.gaps[k])[worst - len(gaps)] * run.edges[-1])
            relative = float(amounts[worst] / size[worst])
            found.append(Violation(rate.name, time, float(amounts[worst]), relative))
    return _worst_first(found)


def _worst_first(found: Iterable[Violation]) -> list[Violation]:
    return sorted((v for v in found if v.relative > _ROUNDING), key=lambda v: -v.relative)


def failed_check(reason: str) -> Check:
    """The check of an answer that cannot be simulated."""
    return Check(math.nan, math.inf, math.inf, None, math.inf, None, None, failure=reason)


def _compare(
    chain: Chain,
    answers: Sequence[Answer],
    scales: Sequence[Scales],
    runs: Sequence[Run],
    restarted: bool = False,
) -> Check:
    if failure := runs[-1].failure:
        if chain.names:
            failure = (
                f"In the phase '{chain.names[len(runs) - 1]}', timed from its start: {failure}"
            )
        return failed_check(failure)
    objective, errors, forgiven = 0.0, list[tuple[float, str]](), Counter[str]()
    for k, (phase, answer, run) in enumerate(zip(chain.phases, answers, runs, strict=True)):
        simulated = replace(answer, run=run, in_force=chain.inputs_in_force(k, runs))
        objective += with_costs(phase, simulated).objective
        found = state_errors(phase, answer, scales[k], run)
        names = [variable.name for variable in phase.variables]
        errors += zip(found.max(axis=(0, 1)).tolist(), names, strict=False)
        if restarted:
            # Each restart forgives an error, so they count together.
            ends = np.flatnonzero(np.diff(curves.locate(answer.edges, run.edges), append=-1))
            totals = found[ends, -1, phase.dynamics.x].sum(axis=0)
            forgiven.update(dict(zip(names, totals.tolist(), strict=False)))
    errors += [(total, name) for name, total in forgiven.items()]
    error, name = errors[int(np.argmax([error for error, _ in errors]))]
    worst = next(iter(chain_violations(chain, answers, scales, runs)), None)
    claimed = sum(answer.objective for answer in answers)
    return Check(
        objective=float(objective),
        objective_error=float(abs(objective - claimed) / scales[0].objective),
        state_error=float(error),
        state_name=name,
        violation=worst.relative if worst else 0.0,
        violation_name=worst.name if worst else None,
        violation_time=worst.time if worst else None,
        restarted=restarted,
    )


def _unstable(
    chain: Chain, answers: Sequence[Answer], scales: Sequence[Scales], runs: Sequence[Run]
) -> bool:
    """Whether no answer of any accuracy would survive a single run over the horizon."""
    others: list[Run] = []
    for k, (phase, answer, run) in enumerate(zip(chain.phases, answers, runs, strict=False)):
        nudged = _nudged(phase, chain.continued(k, others, answer.run.scenario), scales[k])
        others.append(other := phase.integrator.run(nudged, answer.edges, scales[k].sizes))
        shared, x = answer.edges[answer.edges <= _parting(run, other)], phase.dynamics.x
        if len(shared) < 2:
            return False
        apart = np.abs(run.at(shared, np.ones(1)) - other.at(shared, np.ones(1)))[..., x]
        if (apart / scales[k].spreads[x]).max() > THRESHOLD:
            return True
        if len(shared) < len(answer.edges):
            return False
    return False


def _nudged(problem: ContinuousOcp, scenario: SimulationInputs, scales: Scales) -> SimulationInputs:
    x = problem.dynamics.x
    inputs = scenario.inputs[: problem.dynamics.d.start - problem.dynamics.u.start]
    for k, spread in enumerate(scales.spreads[problem.dynamics.u]):
        share = _NUDGE * math.cos(2.4 * k + 1) * spread / scales.sizes[problem.dynamics.u][k]
        inputs[k] = type(inputs[k]).construct_fast(inputs[k].c * (1 + share), inputs[k].x)
    start = scenario.start.copy()
    signs = np.cos(2.4 * np.arange(x.stop))
    start[x] += _NUDGE * signs * np.minimum(np.abs(start[x]), scales.spreads[x])
    inputs = problem.dynamics.with_delays(inputs, scenario.end, scenario.parameters)
    for k in problem.dynamics.recalled - problem.dynamics.u.start:
        inputs[k] = scenario.inputs[k]  # a cycle's history is one of the decisions
    return replace(scenario, inputs=inputs, start=start)


def _parting(one: Run, other: Run) -> float:
    """When the first of two runs ends, or takes a switch that the other does not.

    A plan that only grazes a switch is fragile, and not unstable: a safer one exists.
    """
    end = min(one.edges[-1], other.edges[-1])
    if not one.modes or not other.modes or not end > 0:
        return end
    sequences = []
    for run, modes in ((one, one.modes), (other, other.modes)):
        starts = _switch_times(run)[:-1]
        rows = modes.values[np.searchsorted(run.edges, starts)]
        sequences.append(zip(starts, map(np.ndarray.tobytes, rows), strict=True))
    pairs = zip_longest(*sequences, fillvalue=(end, b""))
    return next((min(a[0], b[0], end) for a, b in pairs if a[1] != b[1]), end)


def _excess(values: np.ndarray, lower: np.ndarray | float, upper: np.ndarray | float) -> np.ndarray:
    """How far values lie outside bounds. NaN is infinitely far."""
    with np.errstate(invalid="ignore"):
        excess = np.fmax(np.fmax(lower - values, values - upper), 0.0)
    return np.where(np.isnan(values), np.inf, excess)
