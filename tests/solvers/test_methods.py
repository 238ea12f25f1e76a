"""A method is a class that says what it can do. The library needs no word of it."""

import time
from dataclasses import dataclass, replace

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import minimize_scalar

import pyomo_ocp as ocp
from pyomo_ocp.solvers.problem.answer import Answer, with_costs
from pyomo_ocp.solvers.problem.check import verify
from pyomo_ocp.solvers.problem.guess import guessed_inputs
from pyomo_ocp.solvers.problem.method import Can, Method
from pyomo_ocp.solvers.problem.scaling import Scaler
from pyomo_ocp.solvers.problem.solution import make_solution


@dataclass(frozen=True)
class Level(Method):
    """The best constant value of one control. It misstates its cost by `lie`."""

    lie: float = 0.0
    can = Can.SOLVE

    def solve(self, problem, began):
        def claim(u):
            run = problem.integrator.explore(guessed_inputs(problem, [u]))
            ends = run.edges[[0, -1]]
            return with_costs(problem, Answer(run, ends, ends[1:], [np.array([u])], [np.ones(1)]))

        bounds = problem.dynamics.controls[0].bounds
        best = minimize_scalar(lambda u: claim(u).objective, bounds=bounds)
        answer = claim(best.x)
        answer = replace(answer, costs=answer.costs | {"lie": self.lie})
        check = verify(problem, answer, Scaler(problem).of_answer(answer, None))[0]
        statistics = {"description": "one value", "evaluations": best.nfev}
        statistics["seconds"] = time.perf_counter() - began
        report = {"status": "finished", "method": "level", "check": check}
        return make_solution(problem, answer, answer.edges, statistics=statistics, **report)


def reaching(process):
    """Least u² + (x(1) - 2)², which is 2 at u = 1."""
    problem = ocp.OptimalControl(process, 1)
    problem.effort = ocp.IntegralCost(lambda m, t: m.u[t] ** 2)
    problem.miss = ocp.FinalCost(lambda m, t: (m.x[t] - 2) ** 2)
    return problem


def test_a_method_from_outside_solves_and_is_compared(integrator):
    problem = reaching(integrator(bounds=(-3, 3)))
    solution = ocp.solve(problem, Level())
    assert solution.verified
    assert (solution.objective, solution.sample("u", 0.5)) == approx((2, 1), abs=1e-4)
    table = ocp.compare(problem, {"level": Level(), "collocation": ocp.Collocation()})
    assert list(table["objective"]) == approx([2, 2], abs=1e-4)


def test_its_answer_is_checked_like_any_other(integrator):
    with pytest.warns(ocp.OcpWarning, match="not verified"):
        assert not ocp.solve(reaching(integrator(bounds=(-3, 3))), Level(lie=-0.5)).verified


def test_what_it_cannot_do_is_refused_with_the_methods_that_can(integrator):
    with pytest.raises(
        ocp.ModelError, match=r"Level needs finite.*'u'.*Collocation\(\) or ocp.Euler\(\)\.$"
    ):
        ocp.solve(reaching(integrator()), Level())
    with pytest.raises(
        ocp.ModelError, match=r"Level has no warm start.*RealTime\(\) or ocp.ICRS\(\)\.$"
    ):
        ocp.MPC(reaching(integrator(bounds=(-3, 3))), 0.25, Level())
