"""What a closed loop has cost."""

from copy import copy

import casadi as ca
import numpy as np

from ...formulations.problem import OptimalControl, read
from ...solvers import threads
from ...solvers.problem.ocp import Program
from ...solvers.simulation.runs import Run
from ...timeseries import curves
from ...timeseries.errors import ModelError
from .record import LoopRun


def squared_error(run: LoopRun) -> float:
    """The integral of the squared errors from the set points."""
    edges, weights, total = run.times, curves.quadrature(curves.NODES), 0.0
    for name in run.tracked:
        course, aim = run.series[name].curve, run.derived[f"setpoint.{name}"].curve
        errors = curves.inside(course, edges, curves.NODES) - curves.inside(
            aim, edges, curves.NODES
        )
        total += np.diff(edges) @ errors**2 @ weights
    return float(total) if run.tracked else np.nan


def problem_cost(problem: OptimalControl, dt: float, run: LoopRun) -> float:
    """A problem's costs over a whole run, with samples and moves every `dt`."""
    problem, end = copy(problem), run.final_time
    problem.horizon = end
    with threads.exclusive:
        program = Program(read(problem))
        dynamics, samples = program.dynamics, curves.merge(np.arange(0, end, dt), end, 1e-9)
        controls = [curves.constant(0.0, end)] * len(dynamics.controls)
        scenario = program.scenario(end, controls, program.guess.parameters, program.guess.start)
        edges = scenario.edges(np.append(samples, run.times))
        points = scenario.points(dynamics, edges)
        moved = {move.control for move in program.terms.moves}
        for k, variable in enumerate(dynamics.variables[: dynamics.w.stop]):
            if variable.name in run.series:
                points[..., k] = curves.inside(run.series[variable.name].curve, edges, curves.NODES)
            elif k < dynamics.u.stop and (
                variable.name in moved or ca.depends_on(program.costs, dynamics.point[k])
            ):
                raise ModelError(
                    f"The cost uses '{variable.name}', which the plant lacks. "
                    "Give the cost as a function of the run."
                )
        total = program.cost_shares(Run(scenario, edges, points), samples[1:]).sum()
    for move in program.terms.moves:
        values = curves.inside(run.series[move.control].curve, samples, np.ones(1))[:, 0]
        before = dynamics.declared[move.control].in_force
        total += move.weight * np.sum(
            np.diff(values, prepend=values[0] if before is None else before) ** 2
        )
    return float(total)
