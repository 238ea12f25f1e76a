"""Phases, points and cycles whose optima are known in closed form or from other solvers."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ocp as ocp


def runner(speed):
    m = ocp.Process()
    m.x, m.y = ocp.State(initial=0), ocp.State(initial=0)
    m.a = ocp.Control(bounds=(-math.pi, math.pi))
    m.ode(m.x, lambda m, t: speed * pyo.cos(m.a[t]))
    m.ode(m.y, lambda m, t: speed * pyo.sin(m.a[t]))
    return m


def beach(idle=False):
    trip = ocp.Phases()
    trip.sand = ocp.OptimalControl(runner(1), horizon=ocp.Free(0, 10))
    trip.sand.shore = ocp.FinalConstraint(lambda m, t: m.y[t] == 1)
    if idle:
        trip.mud = ocp.OptimalControl(runner(0.5), horizon=ocp.Free(0, 10))
    trip.road = ocp.OptimalControl(runner(2), horizon=ocp.Free(0, 10))
    trip.there = ocp.FinalConstraint(lambda m, t: [m.x[t] == 3, m.y[t] == 2])
    trip.haste = ocp.MinimumTime()
    return trip


def cart(mass=1):
    m = ocp.Process()
    m.x, m.v, m.u = ocp.State(initial=0), ocp.State(initial=0), ocp.Control()
    m.ode(m.x, lambda m, t: m.v[t])
    m.ode(m.v, lambda m, t: m.u[t] / mass)
    return m


def pick_up():
    trip = ocp.Phases()
    trip.empty = ocp.OptimalControl(cart(1), horizon=ocp.Free(0, 3))
    trip.empty.load = ocp.FinalConstraint(lambda m, t: m.x[t] == 1)
    trip.laden = ocp.OptimalControl(cart(2), horizon=ocp.Free(0, 3))
    trip.laden.impact = ocp.Jump("v", lambda m, t: m.v[t] / 2)
    trip.there = ocp.FinalConstraint(lambda m, t: [m.x[t] == 2, m.v[t] == 0, m.time[t] == 3])
    trip.effort = ocp.IntegralCost(lambda m, t: m.u[t] ** 2)
    return trip


def reactor(heating):
    m = ocp.Process()
    m.a, m.b = ocp.State(initial=0), ocp.State(initial=0)
    m.T = ocp.State(initial=300, bounds=(None, 350))
    if isinstance(heating, tuple):
        m.q = ocp.Control(bounds=heating)

    def rate(m, t, k, energy):
        return k * pyo.exp(energy * (1 / 340 - 1 / m.T[t]))

    m.r1 = pyo.Expression(m.t, rule=lambda m, t: rate(m, t, 0.05, 5000) * m.a[t])
    m.ode(m.a, lambda m, t: -m.r1[t])
    m.ode(m.b, lambda m, t: m.r1[t] - rate(m, t, 0.004, 9000) * m.b[t])
    m.ode(m.T, lambda m, t: (m.q[t] if isinstance(heating, tuple) else heating) + 30 * m.r1[t])
    return m


def batch():
    recipe = ocp.Phases(sense=pyo.maximize)
    recipe.heat = ocp.OptimalControl(reactor((0, 4)), horizon=ocp.Free(0, 200))
    recipe.heat.hot = ocp.FinalConstraint(lambda m, t: m.T[t] == 345)
    recipe.react = ocp.OptimalControl(reactor((-1, 1)), horizon=ocp.Free(0, 200))
    recipe.react.charge = ocp.Jump("a", lambda m, t: 1)
    recipe.react.chill = ocp.Jump("T", lambda m, t: m.T[t] - 10)
    recipe.cool = ocp.OptimalControl(reactor(-3), horizon=ocp.Free(0, 200))
    recipe.cold = ocp.FinalConstraint(lambda m, t: m.T[t] == 310)
    recipe.product = ocp.FinalCost(lambda m, t: m.b[t])
    recipe.haste = ocp.MinimumTime(0.003)
    return recipe


def waypoint(horizon=2):
    problem = ocp.OptimalControl(cart(), horizon=horizon)
    problem.via = ocp.PointConstraint(1, lambda m, t: m.x[t] == 1)
    problem.home = ocp.FinalConstraint(lambda m, t: [m.x[t] == 0, m.v[t] == 0])
    problem.effort = ocp.IntegralCost(lambda m, t: m.u[t] ** 2)
    return problem


def cycle():
    m = ocp.Process()
    m.x, m.u = ocp.State(initial=0), ocp.Control()
    m.ode(m.x, lambda m, t: m.u[t] - m.x[t])
    problem = ocp.OptimalControl(m, horizon=2 * math.pi)
    problem.cycle = ocp.Periodic()
    problem.cost = ocp.IntegralCost(
        lambda m, t: (m.x[t] - pyo.sin(m.time[t])) ** 2 + 0.1 * m.u[t] ** 2
    )
    return problem


def solved(problem, expected):
    solution = ocp.solve(problem)
    assert solution.verified
    assert solution.objective == pytest.approx(expected, rel=2e-4)
    return solution


def test_a_path_bends_at_the_shore_by_snells_law():
    solution = solved(beach(), 2.464128)
    sand, road = solution.phases.values()
    assert sand.final_time == pytest.approx(1.128635, rel=2e-4)
    assert (road.start_time, road.final_time) == (sand.final_time, solution.final_time)
    angles = sand.sample("a", 0.5), road.sample("a", 2)
    assert np.cos(angles[1]) == pytest.approx(2 * np.cos(angles[0]), rel=1e-3)


def test_a_phase_of_no_use_vanishes():
    solution = solved(beach(idle=True), 2.464128)
    assert solution.phases["mud"].duration < 1e-6
    assert "lasts 0," in str(solution)


def test_a_state_jumps_between_two_processes():
    solution = solved(pick_up(), 4)
    empty, laden = solution.phases.values()
    assert empty.final_time == pytest.approx(1.160889, rel=2e-4)
    before = empty.sample("v", empty.final_time)
    assert solution.sample("v", empty.final_time) == pytest.approx(before / 2)
    assert laden.sample("v", laden.start_time) == pytest.approx(before / 2)


def test_a_batch_is_heated_charged_and_cooled():
    solution = solved(batch(), 0.62474)
    durations = [phase.duration for phase in solution.phases.values()]
    assert durations[0] == pytest.approx(11.25, rel=2e-4)
    assert durations[1:] == pytest.approx([27, 11.5], abs=0.7)
    assert "q" not in solution.phases["cool"].names
    assert np.isnan(solution.sample("q", solution.final_time))


def test_a_waypoint():
    assert solved(waypoint(), 24).sample("x", 1) == pytest.approx(1)


def test_a_cycle_chooses_its_start():
    # The optimum is x = sin(t) / 1.2.
    solution = solved(cycle(), math.pi / 6)
    assert solution.decisions["x(0)"] == pytest.approx(0, abs=1e-4)
    assert solution.sample("x", math.pi / 2) == pytest.approx(1 / 1.2, rel=1e-3)
