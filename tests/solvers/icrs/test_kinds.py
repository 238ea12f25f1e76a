"""Each kind of problem, searched as machine code. Each returns its problem and its optimum.

The optimum is a closed form, or None where collocation supplies it.
"""

import math

import pyomo.environ as pyo
import pytest

import pyomo_ocp as ocp

KINDS = []


def kind(function):
    KINDS.append(function)
    return function


def integrator(x=0, **control):
    m = ocp.Process()
    m.x = ocp.State(initial=x)
    m.u = ocp.Control(**{"bounds": (-2, 2)} | control)
    m.ode(m.x, lambda m, t: m.u[t])
    return m


def cart(v, limit):
    m = ocp.Process()
    m.x = ocp.State(initial=0)
    m.v = ocp.State(initial=v)
    m.u = ocp.Control(bounds=(-limit, limit))
    m.ode(m.x, lambda m, t: m.v[t])
    m.ode(m.v, lambda m, t: m.u[t])
    return m


def regulator(m):
    problem = ocp.OptimalControl(m, 1)
    problem.cost = ocp.IntegralCost(lambda m, t: m.x[t] ** 2 + m.u[t] ** 2)
    return problem


@kind
def several_controls():
    m = ocp.Process()
    m.x = ocp.State([1, 2, 3], initial=lambda i: i)
    m.u = ocp.Control([1, 2, 3], bounds=(-3, 3))
    m.ode(m.x, lambda m, i, t: m.u[i, t])
    problem = ocp.OptimalControl(m, 1)
    problem.error, problem.effort = ocp.Tracking(m.x, 0), ocp.Tracking(m.u, 0)
    return problem, 14 * math.tanh(1)


@kind
def free_time_and_final_equalities():
    problem = ocp.OptimalControl(cart(0, 1), ocp.Free(0.5, 5))
    problem.time = ocp.MinimumTime()
    problem.end = ocp.FinalConstraint(lambda m, t: [m.x[t] == 1, m.v[t] == 0])
    return problem, 2


@kind
def free_parameter_and_initial_value():
    m = ocp.Process()
    m.x = ocp.State(initial=ocp.Free(-1, 3))
    m.slope = ocp.Parameter(ocp.Free(-5, 5))
    m.ode(m.x, lambda m, t: m.slope)
    problem = ocp.OptimalControl(m, 1)
    problem.misfit = ocp.Tracking(m.x, lambda time: time**2)
    return problem, 1 / 180


@kind
def path_constraint():
    problem = ocp.OptimalControl(cart(1, 8), 1)
    problem.effort = ocp.IntegralCost(lambda m, t: m.u[t] ** 2 / 2)
    problem.wall = ocp.PathConstraint(lambda m, t: m.x[t] <= 1 / 9)
    problem.end = ocp.FinalConstraint(lambda m, t: [m.x[t] == 0, m.v[t] == -1])
    return problem, 4


@kind
def final_inequality():
    problem = ocp.OptimalControl(integrator(), 2)
    problem.effort = ocp.Tracking("u", 0)
    problem.far = ocp.FinalConstraint(lambda m, t: m.x[t] >= 3)
    return problem, 4.5


@kind
def integral_constraint():
    problem = ocp.OptimalControl(cart(0, 3), 1, pyo.maximize)
    problem.distance = ocp.FinalCost(lambda m, t: m.x[t])
    problem.fuel = ocp.IntegralConstraint(lambda m, t: m.u[t] ** 2, (None, 1))
    return problem, 1 / math.sqrt(3)


@kind
def rate_limit():
    problem = ocp.OptimalControl(integrator(bounds=(0, 1), initial=0), 2, pyo.maximize)
    problem.distance = ocp.FinalCost(lambda m, t: m.x[t])
    problem.gently = ocp.RateLimit("u", 2)
    return problem, 1.75


@kind
def dae():
    m = ocp.Process()
    m.x = ocp.State(initial=1)
    m.z = ocp.Algebraic()
    m.u = ocp.Control(bounds=(-2, 2))
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] ** 3 + m.z[t] == m.u[t] ** 3 + m.u[t])
    m.ode(m.x, lambda m, t: m.z[t])
    return regulator(m), math.tanh(1)


@kind
def stiff():
    m = ocp.Process()
    m.x = ocp.State(initial=1)
    m.lag = ocp.State(initial=0)
    m.u = ocp.Control(bounds=(-2, 2))
    m.ode(m.lag, lambda m, t: 1e6 * (m.u[t] - m.lag[t]))
    m.ode(m.x, lambda m, t: m.lag[t])
    return regulator(m), math.tanh(1)


@kind
def absolute_values():
    # Moving pays while more than half a unit of time remains: full speed until then.
    problem = ocp.OptimalControl(integrator(2, bounds=(-1, 1)), 1.5)
    problem.cost = ocp.IntegralCost(lambda m, t: abs(m.x[t]) + abs(m.u[t]) / 2)
    return problem, 1.5 + 0.5 + 0.5


@kind
def conditional():
    m = ocp.Process()
    m.x = ocp.State(initial=0)
    m.u = ocp.Control(bounds=(0, 1), guess=0.2)
    m.ode(m.x, lambda m, t: pyo.Expr_if(m.x[t] <= 0.5, m.u[t], 3 * m.u[t]))
    problem = ocp.OptimalControl(m, 1, pyo.maximize)
    problem.distance = ocp.FinalCost(lambda m, t: m.x[t])
    return problem, 2


@kind
def points_that_cannot_be_integrated():
    m = ocp.Process()
    m.x = ocp.State(initial=1)
    m.u = ocp.Control(bounds=(-4, 4), guess=3)
    m.ode(m.x, lambda m, t: m.x[t] ** 2 + m.u[t])
    return regulator(m), None


@kind
def samples_moves_and_signals():
    m = ocp.Process()
    m.x = ocp.State(initial=0)
    m.u = ocp.Control(bounds=(-3, 3), initial=0)
    m.d = ocp.Disturbance(lambda time: math.sin(3 * time))
    m.ode(m.x, lambda m, t: m.u[t] + m.d[t] - m.x[t])
    problem = ocp.OptimalControl(m, 4, intervals=8)
    problem.error = ocp.Tracking(m.x, ocp.Signal([0, 2], [1, -1]), at="samples")
    problem.moves = ocp.MovePenalty(m.u, 0.1)
    problem.gently = ocp.RateLimit(m.u, 3)
    return problem, None


@pytest.mark.parametrize("case", KINDS, ids=lambda case: case.__name__)
def test_the_compiled_search_comes_within_a_hundredth(case):
    problem, optimum = case()
    solution = ocp.solve(problem, ocp.ICRS(0))
    assert solution.verified and solution.statistics["compiled"]
    assert solution.objective == pytest.approx(optimum or ocp.solve(problem).objective, rel=0.01)
    integrator = "Rosenbrock" if case in (dae, stiff) else "Runge-Kutta"
    assert solution.statistics["integrator"] == integrator
    if case is points_that_cannot_be_integrated:
        assert solution.statistics["failed_evaluations"] > 0


@pytest.mark.parametrize(("case", "integrator"), [(final_inequality, "CVODES"), (dae, "IDAS")])
@pytest.mark.slow
def test_a_model_that_cannot_be_compiled_falls_back(case, integrator, monkeypatch):
    monkeypatch.setattr("pyomo_ocp.solvers.icrs.compiled.machine.MOST_OPERATIONS", 1)
    problem, optimum = case()
    solution = ocp.solve(problem, ocp.ICRS(0, evaluations=1500, points=3))
    assert solution.verified and solution.objective == pytest.approx(optimum, rel=0.01)
    assert not solution.statistics["compiled"] and "operations" in solution.statistics["fallback"]
    assert solution.statistics["integrator"] == integrator
