"""What a closed loop has cost."""

from copy import copy

import casadi as ca
import numpy as np

from ...formulations.problem import OptimalControl, read
from ...solvers import threads
from ...solvers.problem.answer import Answer, with_costs
from ...solvers.problem.guess import guessed_inputs
from ...solvers.problem.ocp import bodies
from ...solvers.problem.reading import translate
from ...solvers.simulation.runs import Run
from ...timeseries import curves
from ...timeseries.errors import ModelError
from .record import LoopRun


def squared_error(run: LoopRun) -> float:
    """The integral of the squared errors from the set points."""
    edges, total = _edges(run), 0.0
    for name in run.tracked:
        pair = run.series[name], run.derived[f"setpoint.{name}"]
        values, aims = (curves.inside(each.curve, edges, curves.NODES) for each in pair)
        total += np.diff(edges) @ (values - aims) ** 2 @ curves.WEIGHTS
    return float(total) if run.tracked else np.nan


def problem_cost(written: OptimalControl, dt: float, run: LoopRun) -> float:
    """A problem's costs over a whole run, with samples and moves every `dt`."""
    written, end = copy(written), run.final_time
    written.horizon = end
    with threads.exclusive:
        problem = translate(read(written))
        dynamics, samples = problem.dynamics, curves.merge(np.arange(0, end, dt), end, 1e-9)
        scenario = guessed_inputs(problem, [0.0] * len(dynamics.controls))
        edges = scenario.edges(np.append(samples, _edges(run)))
        points, moved = scenario.points(dynamics, edges), {m.control for m in problem.penalties}
        for k, variable in enumerate(dynamics.variables[: dynamics.w.stop]):
            if variable.name in run.series:
                points[..., k] = curves.inside(run.series[variable.name].curve, edges, curves.NODES)
            elif k < dynamics.u.stop and (
                variable.name in moved or ca.depends_on(bodies(problem.costs), dynamics.point[k])
            ):
                raise ModelError(
                    f"The cost uses '{variable.name}', which the plant lacks. "
                    "Give the cost as a function of the run."
                )
        integrator, whole = problem.integrator, Run(scenario, edges, points)
        sizes = integrator.sizes(whole.flat, end)
        if (whole := integrator.retrace(whole, sizes)).failure:
            raise ModelError(f"The cost cannot be evaluated. {whole.failure}")
        whole = integrator.resample(whole, sizes)
        applied = list(whole.at(samples, np.ones(1))[:, 0, dynamics.u].T)
        answer = Answer(whole, edges, samples[1:], applied, [np.diff(samples) / end] * len(applied))
        return with_costs(problem, answer).objective


def _edges(run: LoopRun) -> np.ndarray:
    """The rows' times and the plant's switches, between which all is smooth."""
    edges = [each.curve.x for each in run.series.values()]
    return curves.merge(np.concatenate([run.times, *edges]), run.final_time)
