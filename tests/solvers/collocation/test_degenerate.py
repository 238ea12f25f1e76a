"""Problems whose optimum is not isolated, or whose constraints have dependent gradients."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

import pyomo_ocp as ocp


def arrive(**targets):
    return ocp.FinalConstraint(
        lambda m, t: [m.component(name)[t] == value for name, value in targets.items()]
    )


def solved(problem, method=None):
    solution = ocp.solve(problem, method)
    assert solution.verified
    return solution


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "speed", "bounds"),
    [((-3, 4), 0, (None, None)), ((3, -4), 0, (0, 2 * math.pi)), ((0, -5), 0.7, (None, None))],
)
def test_the_angle_of_a_thrust(target, speed, bounds):
    m = ocp.Process()
    m.x, m.y, m.vx, m.vy = (ocp.State(initial=0) for _ in range(4))
    m.a = ocp.Control(bounds=bounds)
    m.ode(m.x, lambda m, t: m.vx[t])
    m.ode(m.y, lambda m, t: m.vy[t])
    m.ode(m.vx, lambda m, t: pyo.cos(m.a[t]))
    m.ode(m.vy, lambda m, t: pyo.sin(m.a[t]))
    problem, (x, y) = ocp.OptimalControl(m, ocp.Free(0.1, 50)), target
    problem.time = ocp.MinimumTime()
    problem.end = arrive(x=x, y=y, vx=speed * x / 5, vy=speed * y / 5)
    solution = solved(problem)
    # Along the straight line: full thrust up to the top speed, then full braking.
    assert solution.objective == pytest.approx(2 * math.sqrt(5 + speed**2 / 2) - speed, rel=1e-4)
    assert np.ptp(solution.sample("a")) < 2 * math.pi


@pytest.mark.parametrize("controls", [None, "linear"])
def test_a_heading_in_degrees_against_a_current(controls):
    m = ocp.Process()
    m.x, m.y = ocp.State(initial=0), ocp.State(initial=0)
    m.heading = ocp.Control()
    m.ode(m.x, lambda m, t: pyo.cos(m.heading[t] * math.pi / 180) + 0.5)
    m.ode(m.y, lambda m, t: pyo.sin(m.heading[t] * math.pi / 180))
    problem = ocp.OptimalControl(m, ocp.Free(0.1, 100))
    problem.time, problem.end = ocp.MinimumTime(), arrive(x=-4, y=1)
    solution = solved(problem, ocp.Collocation(controls=controls))
    time = max(np.roots([0.75, -4, -17]))  # T² = (4 + T / 2)² + 1, on a constant heading
    assert solution.objective == pytest.approx(time, rel=1e-4)
    assert solution.sample("heading") % 360 == pytest.approx(
        180 - math.degrees(math.asin(1 / time))
    )
    assert np.ptp(solution.sample("heading")) < 1e-3
    assert "linear controls" in str(solution)


def rigid_body(inertias, most, horizon, axis, angle):
    """From rest to rest. The quaternion's length is conserved, yet all four parts are set."""
    m = ocp.Process()
    m.q = ocp.State(range(4), initial=[0, 0, 0, 1])
    m.w = ocp.State(range(3), initial=0)
    m.u = ocp.Control(range(3), bounds=(-most, most))

    def turning(m, i, t):
        q, w = list(m.q[:, t]), list(m.w[:, t])
        if i == 3:
            return -sum(w[k] * q[k] for k in range(3)) / 2
        return (w[i] * q[3] + w[i - 1] * q[(i + 1) % 3] - w[i - 2] * q[(i + 2) % 3]) / 2

    def euler(m, i, t):
        w = list(m.w[:, t])
        return (m.u[i, t] - (inertias[i - 1] - inertias[i - 2]) * w[i - 1] * w[i - 2]) / inertias[i]

    m.ode(m.q, turning)
    m.ode(m.w, euler)
    target = [*(math.sin(angle / 2) * np.array(axis)), math.cos(angle / 2)]
    problem = ocp.OptimalControl(m, horizon)
    problem.attitude = ocp.FinalConstraint(lambda m, t: [m.q[i, t] == target[i] for i in range(4)])
    problem.rest = ocp.FinalConstraint(lambda m, t: [m.w[i, t] == 0 for i in range(3)])
    return problem


def test_the_reorientation_of_an_asymmetric_body():
    """Betts, section 6.8, with the data as in Amigo's benchmark; optimum as in TrajectoLab."""
    problem = rigid_body([5621, 4547, 2364], 50, ocp.Free(1, 100), [1, 0, 0], math.radians(150))
    problem.time = ocp.MinimumTime()
    assert solved(problem).objective == pytest.approx(28.6304077, rel=1e-4)


def test_the_drift_of_a_conserved_length_is_not_fought():
    m = ocp.Process()
    m.c, m.s = ocp.State(initial=1), ocp.State(initial=0)
    m.u = ocp.Control(guess=4)
    m.ode(m.c, lambda m, t: -m.u[t] * m.s[t])
    m.ode(m.s, lambda m, t: m.u[t] * m.c[t])
    problem = ocp.OptimalControl(m, 1)
    problem.effort = ocp.Tracking("u", 4)
    problem.end = arrive(c=math.cos(5), s=math.sin(5))
    assert solved(problem, ocp.Collocation(8)).objective == pytest.approx(1, rel=1e-4)


def test_a_conserved_sum_must_still_be_met():
    m = ocp.Process()
    m.a, m.b, m.u = ocp.State(initial=1), ocp.State(initial=0), ocp.Control()
    m.ode(m.a, lambda m, t: -m.u[t] * m.a[t])
    m.ode(m.b, lambda m, t: m.u[t] * m.a[t])
    problem = ocp.OptimalControl(m, 2)
    problem.effort, problem.end = ocp.Tracking("u", 0), arrive(a=0.2, b=0.8)
    solution = solved(problem)
    assert solution.objective == pytest.approx(math.log(5) ** 2 / 2, rel=1e-6)
    assert solution.check.violation < 1e-6
    del problem.end
    problem.end = arrive(a=0.2, b=0.81)
    with pytest.raises(ocp.SolveError, match=r"infeasible.*'end"):
        ocp.solve(problem, ocp.Collocation(starts=1))


@pytest.mark.parametrize("method", [None, ocp.Collocation(20, controls="linear")])
@pytest.mark.parametrize("apart", [1e-3, 1e-4])
def test_an_equality_that_is_only_nearly_implied_is_kept(method, apart):
    rates, m = np.array([1, 1 + apart]), ocp.Process()
    m.x, m.u = ocp.State([0, 1], initial=0), ocp.Control()
    m.ode(m.x, lambda m, i, t: m.u[t] - rates[i] * m.x[i, t])
    problem = ocp.OptimalControl(m, 1)
    problem.effort = ocp.Tracking("u", 0)
    problem.end = ocp.FinalConstraint(lambda m, t: [m.x[i, t] == 1 for i in (0, 1)])
    sums = rates + rates[:, None]
    gramian = -np.expm1(-sums) / sums
    assert solved(problem, method).objective == pytest.approx(
        np.linalg.inv(gramian).sum(), rel=1e-4
    )


def test_a_store_that_may_not_fill_and_drain_at_once():
    m = ocp.Process()
    m.level = ocp.State(initial=1, bounds=(0, 2))
    m.put, m.take = ocp.Control(bounds=(0, 1)), ocp.Control(bounds=(0, 1))
    m.price = ocp.Disturbance(lambda t: 2 + math.sin(t))
    m.ode(m.level, lambda m, t: 0.9 * m.put[t] - m.take[t] / 0.9)
    problem = ocp.OptimalControl(m, 12)
    problem.bill = ocp.IntegralCost(lambda m, t: m.price[t] * (m.put[t] - m.take[t]))
    problem.one_way = ocp.PathConstraint(lambda m, t: m.put[t] * m.take[t] <= 0)
    # The losses make it unprofitable to do both, so a linear program needs no such constraint.
    step, count = 0.02, 600
    prices, sums = 2 + np.sin(step * (np.arange(count) + 0.5)), step * np.tri(count)
    levels = np.hstack([0.9 * sums, -sums / 0.9])
    rows, limits = np.vstack([levels, -levels]), np.ones(2 * count)
    best = linprog(step * np.append(prices, -prices), rows, limits, bounds=(0, 1)).fun
    assert solved(problem).objective == pytest.approx(best, rel=2e-4)


def either(rule, bounds=(0, 1)):
    m = ocp.Process()
    m.x = ocp.State(initial=0)
    m.u, m.v = ocp.Control(bounds=bounds), ocp.Control(bounds=bounds)
    m.ode(m.x, lambda m, t: m.u[t] + m.v[t])
    problem = ocp.OptimalControl(m, 1, pyo.maximize)
    problem.gain = ocp.IntegralCost(lambda m, t: m.time[t] * m.u[t] + (0.74 - m.time[t]) * m.v[t])
    problem.one = ocp.PathConstraint(lambda m, t: rule(m.u[t], m.v[t]))
    return problem


@pytest.mark.parametrize(
    ("rule", "bounds"),
    [
        (lambda u, v: u * v <= 0, (0, 1)),
        (lambda u, v: u * v == 0, (0, 1)),
        (lambda u, v: [-2 * u * v >= 0, u >= 0, v >= 0], (-1, 1)),
    ],
    ids=["inequality", "equality", "signs as constraints"],
)
def test_one_of_two_controls_that_both_pay(rule, bounds):
    best = 0.74 * 0.37 - 0.37**2 / 2 + (1 - 0.37**2) / 2  # v until their rewards cross, then u
    assert solved(either(rule, bounds)).objective == pytest.approx(best, rel=1e-4)


def test_complementarity_that_cannot_hold_is_infeasible():
    problem = either(lambda u, v: [u * v <= 0, u + 0.1 * v >= 0.5, v + 0.1 * u >= 0.5])
    with pytest.raises(ocp.SolveError, match=r"infeasible.*'one"):
        ocp.solve(problem, ocp.Collocation(starts=1))


def test_a_tank_that_spills_only_when_it_is_full():
    m = ocp.Process()
    m.level, m.spill = ocp.State(initial=0, bounds=(0, 1)), ocp.Control(bounds=(0, 5))
    m.ode(m.level, lambda m, t: 1 - m.spill[t])
    problem = ocp.OptimalControl(m, 2.3)
    problem.held = ocp.IntegralCost(lambda m, t: m.level[t])
    problem.weir = ocp.PathConstraint(lambda m, t: m.spill[t] * (1 - m.level[t]) <= 0)
    assert solved(problem).objective == pytest.approx(0.5 + 1.3, rel=1e-4)


def test_a_problem_with_a_feasible_guess_is_not_called_infeasible(integrator):
    # Four constant steps cannot stay within the tube, but the guess does.
    problem = ocp.OptimalControl(integrator(bounds=(-1, 1), guess=lambda t: math.sin(40 * t)), 1)
    problem.effort = ocp.Tracking("u", 0)
    problem.tube = ocp.PathConstraint(
        lambda m, t: (-1e-5, m.x[t] - (1 - pyo.cos(40 * m.time[t])) / 40, 1e-5)
    )
    with pytest.raises(ocp.SolveError, match="shows that the problem is feasible") as failure:
        ocp.solve(problem, ocp.Collocation(4))
    assert failure.value.solution.status == "failed"
