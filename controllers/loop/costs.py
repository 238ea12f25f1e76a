"""What a closed loop has cost."""

from copy import copy
from dataclasses import replace

import casadi as ca
import numpy as np

from ...formulations.blocks import PointConstraint, PointCost
from ...formulations.problem import OptimalControl, read
from ...formulations.terms import Horizon
from ...solvers import threads
from ...solvers.functions import column
from ...solvers.problem.answer import Answer, with_costs
from ...solvers.problem.guess import guessed_inputs
from ...solvers.problem.ocp import ContinuousOcp, bodies
from ...solvers.problem.reading import translate
from ...solvers.simulation.runs import Run
from ...timeseries import curves
from ...timeseries.errors import ModelError
from ...timeseries.trajectory import Trajectory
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
    for name, block in written.blocks.items():
        if isinstance(block, PointCost | PointConstraint) and block.time > end * (1 + 1e-9):
            delattr(written, name)  # the run ended before it
    with threads.exclusive:
        problem = translate(read(written))
        dynamics, samples = problem.dynamics, curves.merge(np.arange(0, end, dt), end, 1e-9)
        moved = dynamics.named([move.control for move in problem.penalties])
        if absent := lacking(problem, run, column([bodies(problem.costs), moved])):
            raise ModelError(
                f"The cost uses '{absent}', which the plant lacks. "
                "Give the cost as a function of the run."
            )
        integrator, whole = problem.integrator, as_run(problem, run, samples, end)
        edges = whole.edges
        sizes = integrator.sizes(whole.flat, end)
        if (whole := integrator.retrace(whole, sizes)).failure:
            raise ModelError(f"The cost cannot be evaluated. {whole.failure}")
        whole = integrator.resample(whole, sizes)
        applied = list(whole.at(samples, np.ones(1))[:, 0, dynamics.u].T)
        answer = Answer(whole, edges, samples[1:], applied, [np.diff(samples) / end] * len(applied))
        return with_costs(problem, answer).objective


def as_run(problem: ContinuousOcp, run: Trajectory, times: np.ndarray, end: float) -> Run:
    """The plant's values up to `end`, in a problem's terms and with edges at some `times`."""
    dynamics, problem = problem.dynamics, replace(problem, horizon=Horizon(end, end, end))
    scenario = guessed_inputs(problem, [0.0] * len(dynamics.controls))
    edges = scenario.edges(np.append(times, _edges(run)))
    points = scenario.points(dynamics, edges)
    for k, variable in enumerate(dynamics.variables[: dynamics.w.stop]):
        if variable.name in run.series:
            points[..., k] = curves.inside(run.series[variable.name].curve, edges, curves.NODES)
    points[..., dynamics.x0] = points[0, 0, dynamics.x]
    return Run(scenario, edges, points)


def lacking(problem: ContinuousOcp, run: Trajectory, expressions: ca.SX) -> str:
    """A state, an algebraic or a control that expressions use and the plant lacks, if any."""
    dynamics = problem.dynamics
    for k, variable in enumerate(dynamics.variables[: dynamics.u.stop]):
        if variable.name not in run.series and ca.depends_on(expressions, dynamics.point[k]):
            return variable.name
    return ""


def _edges(run: Trajectory) -> np.ndarray:
    """The rows' times and the plant's switches, between which all is smooth."""
    edges = [each.curve.x for each in run.series.values()]
    return curves.merge(np.concatenate([run.times, *edges]), run.final_time)
