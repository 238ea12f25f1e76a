"""What the form of a problem's expressions says about how hard it is to solve."""

import casadi as ca
import numpy as np

from ..functions import Jacobian, column, has_kinks
from ..simulation.runs import Run
from .ocp import ContinuousOcp, bodies


def linear_quadratic(problem: ContinuousOcp, run: Run) -> bool:
    """Whether equations and constraints are linear, and the costs quadratic and convex along a run.

    Every local optimum is then a global one.
    """
    dynamics, point = problem.dynamics, problem.dynamics.point
    entries = _decided(problem)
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


def _decided(problem: ContinuousOcp) -> list[int]:
    """The entries of the point that depend on the decisions."""
    dynamics = problem.dynamics
    entries = [*range(dynamics.u.stop), *range(dynamics.d.start, dynamics.d.stop)]
    entries += [k for k, p in enumerate(dynamics.parameters, dynamics.p.start) if p.free]
    return entries + [k for k, x in enumerate(dynamics.states, dynamics.x0.start) if x.free]
