"""Costs and constraints at one time, and cycles. Each expected value is a closed form."""

import math

import pyomo.environ as pyo
import pytest

import pyomo_ocp as ocp

EFFORT = ocp.IntegralCost(lambda m, t: m.u[t] ** 2)


def solved(problem, expected, *method):
    solution = ocp.solve(problem, *method)
    assert solution.verified
    assert solution.objective == pytest.approx(expected, rel=2e-4)
    return solution


def out_and_back(m, horizon, time):
    problem = ocp.OptimalControl(m, horizon)
    problem.effort, problem.home = EFFORT, ocp.FinalConstraint(lambda m, t: m.x[t] == 0)
    problem.via = ocp.PointConstraint(time, lambda m, t: m.x[t] == 1)
    return problem


@pytest.mark.parametrize("method", [ocp.Collocation(), ocp.Collocation(3), ocp.Euler(3)])
def test_a_control_jumps_at_a_waypoint_between_the_edges(integrator, method):
    solution = solved(out_and_back(integrator(), 1, 0.37), 1 / 0.37 + 1 / 0.63, method)
    assert solution.sensitivities["via"] == pytest.approx(2 * solution.objective, rel=1e-4)
    assert "horizon" not in solution.sensitivities


def test_a_waypoint_within_a_control_interval(integrator):
    problem = out_and_back(integrator(), 2, 0.5)
    problem.intervals = 2
    solved(problem, 8)


@pytest.mark.parametrize("method", [ocp.Collocation(), ocp.Collocation(10)])
@pytest.mark.parametrize("horizon", [ocp.Free(0, 20), ocp.Free(0, 20, guess=0.1)])
def test_a_waypoint_stays_at_its_time_on_a_free_horizon(integrator, horizon, method):
    problem = out_and_back(integrator(), horizon, 1)
    problem.haste = ocp.MinimumTime()
    if method.elements:  # whose steps need not fall on the waypoint
        solution = ocp.solve(problem, method)
        assert solution.verified and solution.objective == pytest.approx(4, rel=0.05)
    else:
        solution = solved(problem, 4, method)
    assert solution.sample("x", 1) == pytest.approx(1, rel=1e-6)


def test_a_horizon_lasts_until_its_last_point(integrator):
    problem = ocp.OptimalControl(integrator(), ocp.Free(0, 20))
    problem.effort, problem.haste = EFFORT, ocp.MinimumTime()
    problem.via = ocp.PointConstraint(2, lambda m, t: m.x[t] >= 1)
    assert solved(problem, 2.5).final_time == pytest.approx(2)


@pytest.mark.parametrize("time", [0.4, 1])
def test_a_point_cost_and_a_soft_waypoint(integrator, time):
    cost = ocp.PointCost(time, lambda m, t: 3 * (m.x[t] - 1) ** 2)
    for block in cost, ocp.PointConstraint(time, lambda m, t: m.x[t] >= 1, soft=3):
        problem = ocp.OptimalControl(integrator(), 1)
        problem.effort, problem.near = EFFORT, block
        solved(problem, 3 / (1 + 3 * time))


def test_a_point_at_the_start_chooses_an_initial_value(integrator):
    problem = ocp.OptimalControl(integrator(ocp.Free(-5, 5)), 1)
    problem.effort, problem.home = EFFORT, ocp.FinalConstraint(lambda m, t: m.x[t] == 0)
    problem.start = ocp.PointCost(0, lambda m, t: (m.x[t] - 2) ** 2)
    assert solved(problem, 2).decisions["x(0)"] == pytest.approx(1)


@pytest.mark.parametrize("horizon", [2, ocp.Free(1.5, 2)])
def test_a_point_sees_a_signal_after_its_jump(integrator, horizon):
    m = integrator()
    m.level = ocp.Disturbance(ocp.Signal([0, 1], [5, 2]))
    problem = ocp.OptimalControl(m, horizon)
    problem.effort, problem.via = EFFORT, ocp.PointConstraint(1, lambda m, t: m.x[t] == m.level[t])
    solved(problem, 4)


def two_gears(first):
    slow, fast = ocp.Process(), ocp.Process()
    for m, speed in (slow, 1), (fast, 2):
        m.x = ocp.State(initial=0)
        m.ode(m.x, lambda m, t, speed=speed: speed)
    recipe = ocp.Phases()
    recipe.slow = ocp.OptimalControl(slow, first)
    recipe.fast = ocp.OptimalControl(fast, ocp.Free(0, 5))
    recipe.there = ocp.FinalConstraint(lambda m, t: m.x[t] == 6)
    return recipe


@pytest.mark.slow
@pytest.mark.parametrize("guess", [0.5, 4])
@pytest.mark.parametrize(("place", "change"), [(3, 1), (2, 4)])
def test_a_point_of_the_whole_falls_in_whichever_phase_is_best(guess, place, change):
    recipe = two_gears(ocp.Free(0, 5, guess=guess))
    recipe.via = ocp.PointConstraint(2, lambda m, t: m.x[t] == place)
    recipe.slow.aim = ocp.FinalCost(lambda m, t: 1 + (m.time[t] - 4) ** 2)
    solution = solved(recipe, 1 + (change - 4) ** 2)
    assert solution.phases["slow"].final_time == pytest.approx(change, rel=1e-4)


@pytest.mark.parametrize("guess", [0.5, 4])
def test_a_point_of_a_phase_keeps_that_phase_around_its_time(guess):
    recipe = two_gears(ocp.Free(0, 5, guess=guess))
    recipe.fast.toll = ocp.PointCost(2, lambda m, t: m.x[t])
    assert solved(recipe, 2).phases["fast"].start_time == pytest.approx(2)


def test_at_a_boundary_a_point_comes_after_the_jump():
    recipe = two_gears(1)
    recipe.fast.leap = ocp.Jump("x", lambda m, t: m.x[t] + 2)
    recipe.toll = ocp.PointCost(1, lambda m, t: m.x[t])
    solved(recipe, 3)


def test_a_cycle_with_a_conserved_total():
    m = ocp.Process()
    m.a, m.b, m.u = ocp.State(initial=1), ocp.State(initial=0), ocp.Control()
    m.ode(m.a, lambda m, t: -m.u[t])
    m.ode(m.b, lambda m, t: m.u[t])
    problem = ocp.OptimalControl(m, 2 * math.pi)
    problem.cycle = ocp.Periodic()
    problem.total = ocp.PointConstraint(0, lambda m, t: m.a[t] + m.b[t] == 1)
    problem.cost = ocp.IntegralCost(lambda m, t: (m.b[t] - pyo.cos(m.time[t])) ** 2 + m.u[t] ** 2)
    assert solved(problem, math.pi / 2).decisions["a(0)"] == pytest.approx(0.5, abs=1e-3)


def test_a_cycle_of_some_states_finds_its_period():
    m = ocp.Process()
    m.x, m.v, m.age = ocp.State(initial=1), ocp.State(initial=0), ocp.State(initial=0)
    m.ode(m.x, lambda m, t: m.v[t])
    m.ode(m.v, lambda m, t: -4 * m.x[t])
    m.ode(m.age, lambda m, t: 1)
    problem = ocp.OptimalControl(m, ocp.Free(2, 4))
    problem.cycle = ocp.Periodic("x", "v")
    problem.top = ocp.PointConstraint(0, lambda m, t: [m.x[t] == 1, m.v[t] == 0])
    problem.period = ocp.FinalCost(lambda m, t: m.age[t])
    solved(problem, math.pi)


def test_a_fine_at_a_point_is_just_avoided(integrator):
    problem = ocp.OptimalControl(integrator(), 2)
    problem.effort = EFFORT
    problem.fine = ocp.PointCost(1, lambda m, t: pyo.Expr_if(m.x[t] >= 1, 0, 5))
    problem.late = ocp.FinalCost(lambda m, t: pyo.Expr_if(m.x[t] >= 1, 9, 0))
    problem.home = ocp.FinalConstraint(lambda m, t: m.x[t] == 0)
    solved(problem, 2)
