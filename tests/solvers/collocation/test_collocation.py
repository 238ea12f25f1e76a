"""Collocation against closed forms."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.integrate import solve_ivp

import pyomo_ocp as ocp
from pyomo_ocp.case_studies import van_der_pol


def riccati(a, b, final, horizon):
    """P(t) for the cost x'x + u'u, and x'(final)x at the end."""

    def slope(t, p):
        p = p.reshape(a.shape)
        return (p @ b @ b.T @ p - a.T @ p - p @ a - np.eye(len(a))).ravel()

    found = solve_ivp(slope, (horizon, 0), final.ravel(), rtol=1e-11, atol=1e-12, dense_output=True)
    return lambda t: found.sol(t).reshape(a.shape)


def linear_quadratic(a, b, start, horizon):
    m = ocp.Process()
    m.x = ocp.State(range(len(a)), initial=start)
    m.u = ocp.Control(range(b.shape[1]))
    m.ode(m.x, lambda m, i, t: a[i] @ list(m.x[:, t]) + b[i] @ list(m.u[:, t]))
    problem = ocp.OptimalControl(m, horizon)
    problem.error, problem.effort = ocp.Tracking("x", 0), ocp.Tracking("u", 0)
    problem.end = ocp.FinalCost(lambda m, t: 2 * sum(x**2 for x in m.x[:, t]))
    return problem


@pytest.mark.parametrize("controls", ["constant", "linear", "collocation"])
@pytest.mark.parametrize("scheme", ["radau", "legendre"])
def test_linear_quadratic_against_riccati(scheme, controls):
    a, b, start = np.array([[0, 1], [-2, -0.3]]), np.array([[0], [1.0]]), np.array([1, -0.5])
    method = ocp.Collocation(scheme=scheme, controls=controls)
    solution = ocp.solve(linear_quadratic(a, b, start, 3), method)
    p = riccati(a, b, 2 * np.eye(2), 3)
    assert solution.verified
    assert solution.objective == pytest.approx(start @ p(0) @ start, rel=1e-4)
    for t in (0.4, 1.7):
        feedback = -b.T @ p(t) @ solution.sample("x", t)
        assert solution.sample("u", t) == pytest.approx(feedback[0], abs=0.02)


@pytest.mark.parametrize("seed", range(12))
def test_random_linear_quadratic_problems(seed):
    rng = np.random.default_rng(seed)
    states, inputs, horizon = rng.integers(1, 6), rng.integers(1, 3), rng.uniform(0.5, 8)
    a, b = rng.normal(size=(states, states)), rng.normal(size=(states, inputs))
    start = rng.normal(size=states)
    solution = ocp.solve(linear_quadratic(a, b, start, horizon))
    p = riccati(a, b, 2 * np.eye(states), horizon)
    assert solution.objective == pytest.approx(start @ p(0) @ start, rel=1e-4)


@pytest.mark.parametrize("controls", [None, "constant", "collocation"])
def test_minimum_time_double_integrator(cart, controls):
    problem = ocp.OptimalControl(cart(x=3, v=1, bounds=(-1, 1)), ocp.Free(0.1, 20))
    problem.time = ocp.MinimumTime()
    problem.rest = ocp.FinalConstraint(lambda m, t: [m.x[t] == 0, m.v[t] == 0])
    solution = ocp.solve(problem, ocp.Collocation(controls=controls))
    braking = math.sqrt(3 + 1 / 2)
    assert solution.final_time == pytest.approx(1 + 2 * braking, rel=1e-4)
    assert solution.sample("u", [1, 4]) == pytest.approx([-1, 1], abs=1e-4)
    assert np.abs(solution.sample("u", np.linspace(0, 4.7, 5000))).max() <= 1 + 1e-9


def test_state_bounds_on_bryson_and_denhams_problem(cart):
    m = cart(x=0, v=1)
    m.x.setub(0.1)
    problem = ocp.OptimalControl(m, 1)
    problem.effort = ocp.Tracking("u", 0, weight=0.5)
    problem.back = ocp.FinalConstraint(lambda m, t: [m.x[t] == 0, m.v[t] == -1])
    solution = ocp.solve(problem)
    assert solution.objective == pytest.approx(4 / (9 * 0.1), rel=1e-4)
    times = np.array([0.1, 0.2, 0.5])
    exact = 0.1 * (1 - np.maximum(1 - times / 0.3, 0) ** 3)
    assert solution.sample("x", times) == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize("scheme", ["radau", "legendre"])
def test_a_dae(scheme):
    m = ocp.Process()
    m.x = ocp.State(initial=1)
    m.u = ocp.Control()
    m.z = ocp.Algebraic()
    m.ode(m.x, lambda m, t: m.z[t])
    m.valve = pyo.Constraint(m.t, rule=lambda m, t: pyo.sinh(m.z[t]) == m.u[t])
    problem = ocp.OptimalControl(m, 2)
    problem.cost = ocp.IntegralCost(lambda m, t: m.x[t] ** 2 + m.z[t] ** 2)
    solution = ocp.solve(problem, ocp.Collocation(scheme=scheme))
    assert solution.objective == pytest.approx(math.tanh(2), rel=1e-4)
    times = np.array([0, 0.5, 2])
    assert solution.sample("z", times) == pytest.approx(-np.sinh(2 - times) / np.cosh(2), abs=1e-3)


@pytest.mark.filterwarnings("ignore::pyomo_ocp.OcpWarning")
@pytest.mark.parametrize("points", [1, 2, 3])
@pytest.mark.parametrize(("scheme", "loss"), [("radau", 1), ("legendre", 0)])
def test_order_of_convergence(scheme, loss, points):
    m = ocp.Process()
    m.x = ocp.State(initial=1)
    m.ode(m.x, lambda m, t: pyo.cos(m.time[t]) * m.x[t])
    problem = ocp.OptimalControl(m, 2)
    problem.end = ocp.FinalCost(lambda m, t: m.x[t])
    methods = [ocp.Collocation(n, points, scheme, options={"tol": 1e-12}) for n in (10, 20)]
    coarse, fine = (ocp.solve(problem, m).objective - math.exp(math.sin(2)) for m in methods)
    assert math.log2(abs(coarse / fine)) == pytest.approx(2 * points - loss, abs=0.2)


def test_a_tighter_tolerance_is_met():
    solution = ocp.solve(van_der_pol.problem(), ocp.Collocation(tolerance=1e-6))
    assert solution.objective == pytest.approx(2.86726, abs=5e-6 + 3e-6)  # six digits are known


@pytest.mark.parametrize("bounds", [None, (-1, 1), (0, 1)])
def test_a_plant_already_at_its_target(cart, bounds):
    problem = ocp.OptimalControl(cart(bounds=bounds), 5)
    problem.cost = ocp.IntegralCost(lambda m, t: m.x[t] ** 2 + m.u[t] ** 2)
    assert ocp.solve(problem).objective == pytest.approx(0, abs=1e-9)


def test_a_reference_that_can_be_followed_exactly(integrator):
    problem = ocp.OptimalControl(integrator(bounds=(-2, 2)), 6)
    problem.error = ocp.Tracking("x", math.sin)
    solution = ocp.solve(problem)
    assert solution.objective == pytest.approx(0, abs=1e-8)
    assert solution.sample("u", 3) == pytest.approx(math.cos(3), abs=0.01)


def test_bounds_far_wider_than_the_answer(integrator):
    problem = ocp.OptimalControl(integrator(x=1, bounds=(-1e10, 1e10)), 2)
    problem.cost = ocp.IntegralCost(lambda m, t: m.x[t] ** 2 + m.u[t] ** 2)
    assert ocp.solve(problem).objective == pytest.approx(math.tanh(2), rel=1e-4)


def test_a_guess_that_cannot_be_simulated():
    m = ocp.Process()
    m.x = ocp.State(initial=1)
    m.u = ocp.Control()
    m.ode(m.x, lambda m, t: m.x[t] ** 2 + m.u[t])
    problem = ocp.OptimalControl(m, 2)
    problem.cost = ocp.IntegralCost(lambda m, t: m.x[t] ** 2 + m.der(m.x)[t] ** 2)
    solution = ocp.solve(problem)
    assert solution.objective == pytest.approx(math.tanh(2), rel=1e-4)
    assert solution.statistics["start"] == "the initial state, held"


def test_printing_a_solution():
    text = str(ocp.solve(van_der_pol.problem(), ocp.Collocation(elements=10)))
    for part in ("objective   2.9261", "optimal, verified", "10 elements", "constant controls"):
        assert part in text
