"""How far a loop missed what is asked of a whole run: points, ends, budgets and switching rules."""

from collections.abc import Iterable

import numpy as np

from ...formulations.terms import Constraint
from ...solvers.functions import Evaluator
from ...solvers.problem.answer import at_time
from ...timeseries import curves
from ...timeseries.errors import warn
from ...timeseries.trajectory import Trajectory
from ..protocol import Duty
from .costs import as_run, lacking


def missed(duties: Iterable[Duty], run: Trajectory) -> dict[str, float]:
    """By how much the run broke each constraint or rule that it reached, under its name."""
    found: dict[str, float] = {}
    for duty in duties:
        for name, excess in (*_constraints(duty, run), *_rules(duty, run)):
            found[name] = max(excess, found.get(name, 0.0))
    return found


def _constraints(duty: Duty, run: Trajectory) -> Iterable[tuple[str, float]]:
    problem, last = duty.problem, min(run.final_time, duty.stop) * (1 + 1e-9)

    def time(each: Constraint) -> float:
        if each.over == "point":
            return each.time
        return np.inf if each.over == "path" or duty.end is None else duty.end

    due = [each for each in problem.constraints if duty.start <= time(each) <= last]
    if not due:
        return
    end = min(run.final_time, np.inf if duty.end is None else duty.end)
    whole = as_run(problem, run, np.array([duty.start, *map(time, due)]), end)
    first, dynamics = at_time(problem, whole, duty.start)[1], problem.dynamics
    for state in dynamics.with_role("first"):
        whole.points[..., dynamics.index[state.name]] = first[dynamics.index[state.source]]
    for each in due:
        if absent := lacking(problem, run, each.body):
            warn(f"The loop is not judged by '{each.name}', as the plant lacks '{absent}'.")
            continue
        evaluate = Evaluator(dynamics.point, each.body)
        values = evaluate(whole.points)[..., 0]
        if each.over == "integral":
            within = whole.edges[:-1] + whole.edges[1:] > 2 * duty.start
            value, size = (whole.integrals(v)[within].sum() for v in (values, np.abs(values)))
        else:
            value = evaluate(at_time(problem, whole, time(each))[1])[0]
            size = np.nanmax(np.abs(values))
        # A plan meets its constraints only as exactly as its mesh predicts.
        if (excess := max(each.bounds[0] - value, value - each.bounds[1])) > 1e-5 * size:
            yield each.name, float(excess)


def _rules(duty: Duty, run: Trajectory) -> Iterable[tuple[str, float]]:
    """The time that the briefest stretch lacked, or the number of switches too many."""
    for rule in [rule for rule in duty.problem.switch_rules if rule.control in run.series]:
        curve, before = run.series[rule.control].curve, duty.problem.dynamics.declared[rule.control]
        times = curves.jumps(curve)
        if before.in_force is not None and not np.isclose(curve(0.0), before.in_force):
            times = np.append(0.0, times)
        rounding = 1e-9 * run.final_time
        later = (duty.start - rounding <= times) & (times < duty.stop - rounding)
        short = rule.dwell - np.diff(times)[later[1:]].min(initial=np.inf)
        if short > rounding:
            yield rule.name, float(short)
        count = 0 if duty.end is None else np.sum(later & (times < duty.end - rounding))
        if rule.count is not None and count > rule.count:
            yield rule.name, float(count - rule.count)
