"""What the form of a problem's expressions says about how hard it is to solve."""

import math

import casadi as ca
import numpy as np

from ...formulations.terms import Constraint
from ..dae.graphs import Range, apply_operation, range_of, replay
from ..functions import Evaluator, Jacobian, column, has_kinks, operations
from ..simulation.runs import Run
from .ocp import ContinuousOcp, bodies

_CIRCULAR = {ca.OP_SIN, ca.OP_COS}


def linear_quadratic(problem: ContinuousOcp, run: Run) -> bool:
    """Whether equations and constraints are linear, and the costs quadratic and convex along a run.

    Every local optimum is then a global one.
    """
    dynamics, point = problem.dynamics, problem.dynamics.point
    entries = decided(problem)
    free = point[entries]
    rows = column([dynamics.ode, dynamics.algebra, bodies(problem.constraints)])
    if problem.horizon.free or has_kinks(point, column([rows, bodies(problem.costs)])):
        return False
    if not ca.is_linear(rows, free):
        return False
    for over in {cost.over for cost in problem.costs}:
        gradient = ca.gradient(problem.sign * ca.sum1(bodies(problem.costs, over)), free)
        if not ca.is_linear(gradient, free):
            return False
        used = np.flatnonzero(ca.which_depends(gradient, free, 1, True)).tolist()
        if used:
            hessian = Jacobian(point, gradient[used], [entries[k] for k in used])
            samples = np.linspace(0, len(run.flat) - 1, 11).astype(int)
            curvatures = np.linalg.eigvalsh(hessian(run.flat[samples]))
            if curvatures.min() < -1e-12 * curvatures.max():
                return False
    return True


def decided(problem: ContinuousOcp) -> list[int]:
    """The entries of the point that depend on the decisions."""
    dynamics = problem.dynamics
    entries = [*range(dynamics.u.stop), *range(dynamics.d.start, dynamics.d.stop)]
    entries += [k for k, p in enumerate(dynamics.parameters, dynamics.p.start) if p.free]
    return entries + [k for k, x in enumerate(dynamics.states, dynamics.x0.start) if x.free]


def without_interior(problem: ContinuousOcp) -> list[Constraint]:
    """The nonlinear path constraints that cannot hold strictly, such as u * v <= 0 for u, v >= 0.

    That follows from the variables' bounds. A product that must be zero counts whatever they are.
    """
    point, found = problem.dynamics.point, []
    free = point[decided(problem)]
    for each in problem.constraints:
        if each.over != "path" or ca.is_linear(each.body, free):
            continue
        least, most = range_of(ca.Function("body", [point], [each.body]), _ranges(problem))
        product = each.bounds == (0, 0) and each.body.is_op(ca.OP_MUL)
        product = product and all(ca.depends_on(each.body.dep(k), free) for k in (0, 1))
        if product or least == each.bounds[1] or most == each.bounds[0]:
            found.append(each)
    return found


def _ranges(problem: ContinuousOcp) -> list[Range]:
    """Those of the entries of the point, by their bounds and by constraints on one alone."""
    dynamics = problem.dynamics
    ranges = [variable.bounds for variable in dynamics.variables]
    ranges[dynamics.p] = [p.free or (p.value, p.value) for p in dynamics.parameters]
    ranges += [(-math.inf, math.inf)] * len(dynamics.states) + [(0.0, math.inf)]
    for each in problem.constraints:
        if each.over == "path" and each.body.is_symbolic():
            k = ca.which_depends(each.body, dynamics.point, 1, False).index(True)
            ranges[k] = max(ranges[k][0], each.bounds[0]), min(ranges[k][1], each.bounds[1])
    return ranges


def periods(problem: ContinuousOcp, point: np.ndarray) -> dict[int, float]:
    """The period of each control that is an angle in the equations, by its number.

    `point` holds the parameters' values.
    """
    dynamics, arguments = problem.dynamics, list[ca.SX]()
    equations = column([dynamics.ode, dynamics.algebra])
    if _CIRCULAR.isdisjoint(operations(ca.Function("rows", [dynamics.point], [equations]))):
        return {}

    def apply(operation: int, *operands: ca.SX) -> ca.SX:
        arguments.extend(operands if operation in _CIRCULAR else ())
        return apply_operation(operation, *operands)

    function = ca.Function("rows", [dynamics.point], [dynamics.reduced(equations)])
    replay(function, lambda _, k: dynamics.point[k], ca.SX, apply)
    found, free = {}, dynamics.point[decided(problem)]
    for k in range(len(dynamics.controls)):
        slopes = ca.jacobian(column(arguments), dynamics.point[dynamics.u.start + k])
        if slopes.nnz() and not ca.depends_on(slopes, free):
            values = np.abs(Evaluator(dynamics.point, slopes)(point))
            found[k] = 2 * math.pi / values.min(where=values > 0, initial=math.inf)
    return {k: period for k, period in found.items() if period > 0}
