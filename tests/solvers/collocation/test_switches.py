"""Optimal control with conditions, against closed forms."""

import math
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog, minimize_scalar

import pyomo_ocp as ocp
from pyomo_ocp.formulations.problem import read
from pyomo_ocp.solvers.problem.answer import Answer, with_costs
from pyomo_ocp.solvers.problem.check import verify
from pyomo_ocp.solvers.problem.reading import translate
from pyomo_ocp.solvers.problem.scaling import Scaler
from pyomo_ocp.timeseries import curves

when = pyo.Expr_if
DEFAULT = ocp.Collocation()


def driven(rate, **control):
    """dx/dt = rate(t, x, u), from zero."""
    m = ocp.Process()
    m.x, m.u = ocp.State(initial=0), ocp.Control(**control)
    m.ode(m.x, lambda m, t: rate(m.time[t], m.x[t], m.u[t]))
    return m


def effort(m, horizon, target=None, **more):
    problem = ocp.OptimalControl(m, horizon=horizon, **more)
    problem.effort = ocp.IntegralCost(lambda m, t: m.u[t] ** 2)
    if target is not None:
        problem.arrive = ocp.FinalConstraint(lambda m, t: m.x[t] == target)
    return problem


def fastest(m, **targets):
    problem = ocp.OptimalControl(m, horizon=ocp.Free(0.1, 50))
    problem.haste = ocp.MinimumTime()
    for name, value in targets.items():
        arrived = ocp.FinalConstraint(lambda m, t, n=name, v=value: getattr(m, n)[t] == v)
        setattr(problem, f"final_{name}", arrived)
    return problem


def solved(problem, exact, method=DEFAULT, rel=1e-5):
    solution = ocp.solve(problem, method)
    assert solution.verified
    assert solution.objective == pytest.approx(exact, rel=rel)
    assert solution.check.objective == pytest.approx(exact, rel=rel)
    return solution


def valve_time(**more):
    m = ocp.Process()
    m.x, m.s = ocp.State(initial=0), ocp.Parameter(ocp.Free(0, 2, guess=0.4))
    m.ode(m.x, lambda m, t: when(m.time[t] < m.s, 1, 0))
    problem = ocp.OptimalControl(m, horizon=2, **more)
    problem.miss = ocp.FinalCost(lambda m, t: (m.x[t] - 1.3) ** 2 + 1)
    return problem


def boost(rate=lambda t, x, u: when(x < 1, u, 4), **more):
    problem = effort(driven(rate, bounds=(0, 10), guess=1.2), 1, **more)
    problem.reach = ocp.FinalCost(lambda m, t: -m.x[t])
    return problem


METHODS = {
    "refined": (DEFAULT, {}),
    "given": (ocp.Collocation(elements=20), {}),
    "intervals": (DEFAULT, {"intervals": 10}),
    "legendre": (ocp.Collocation(scheme="legendre", controls="collocation"), {}),
    "hybrid": (ocp.Hybrid(), {}),
}


@pytest.mark.parametrize(("method", "more"), METHODS.values(), ids=METHODS)
def test_a_switching_time_is_optimised(method, more):
    solution = solved(valve_time(**more), 1, method)
    assert solution.decisions["s"] == pytest.approx(1.3, abs=1e-4)
    assert np.abs(solution.mesh - 1.3).min() < 1e-4


@pytest.mark.parametrize(("method", "more"), METHODS.values(), ids=METHODS)
def test_a_crossing_is_optimised(method, more):
    solution = solved(boost(**more), -1, method)
    assert solution.sample("x", 0.5) == pytest.approx(1, abs=1e-3)


def test_one_condition_written_in_two_ways_is_one_switch():
    solved(boost(lambda t, x, u: when(x < 1, u, 0) + when(2 * x - 2 >= 0, 4, 0)), -1)


@pytest.mark.parametrize("intervals", [None, 10])
def test_two_switches_pass_each_other_from_the_ends_of_the_horizon(intervals):
    m = ocp.Process()
    m.x, m.y = ocp.State(initial=0), ocp.State(initial=0)
    m.a, m.b = ocp.Parameter(ocp.Free(0, 2, guess=0)), ocp.Parameter(ocp.Free(0, 2, guess=2))
    m.ode(m.x, lambda m, t: when(m.time[t] < m.a, 1, 0))
    m.ode(m.y, lambda m, t: when(m.time[t] < m.b, 1, 0))
    problem = ocp.OptimalControl(m, horizon=2, intervals=intervals)
    problem.miss = ocp.FinalCost(lambda m, t: 1 + (m.x[t] - 1.7) ** 2 + (m.y[t] - 0.33) ** 2)
    assert solved(problem, 1).decisions == pytest.approx({"a": 1.7, "b": 0.33}, abs=1e-4)


def test_a_window_slides_to_the_peak_of_a_signal():
    m = ocp.Process()
    m.x, m.w = ocp.State(initial=0), ocp.Disturbance(math.sin)
    m.s = ocp.Parameter(ocp.Free(0, 4, guess=0.3))
    m.ode(m.x, lambda m, t: when(pyo.inequality(m.s, m.time[t], m.s + 1), m.w[t], 0))
    problem = ocp.OptimalControl(m, horizon=6, sense=pyo.maximize)
    problem.caught = ocp.FinalCost(lambda m, t: m.x[t])
    solution = solved(problem, 2 * math.sin(0.5))
    assert solution.decisions["s"] == pytest.approx(math.pi / 2 - 0.5, abs=1e-4)


@pytest.mark.parametrize("method", [DEFAULT, ocp.Collocation(elements=8)])
def test_a_short_dose_is_made_up_for(method):
    m = driven(lambda t, x, u: u + when(t < 20, 0, when(t < 20.1, 50, 0)))
    solved(effort(m, 48, target=0), 25 / 48, method)


def test_a_brief_chance_is_not_left_unused():
    problem = effort(driven(lambda t, x, u: u), 48)
    problem.rent = ocp.FinalCost(lambda m, t: 1 + 0 * m.x[t])
    problem.prize = ocp.IntegralCost(
        lambda m, t: -20 * m.u[t] * pyo.exp(-(((m.time[t] - 33.3) / 0.002) ** 2))
    )
    solved(problem, 1 - 100 * 0.002 * math.sqrt(math.pi / 2), rel=1e-4)


@pytest.mark.parametrize(
    ("gain", "target", "exact"),
    [
        (lambda t, x: when(x < 1, 1, 4), 3, 1.5),
        (lambda t, x: when(t < 1, 1, 4), 5, 2),
        (lambda t, x: 1 + pyo.floor(x), 4.5, 1 + 1 / 2 + 1 / 3 + 1 / 4 + 0.1),
    ],
    ids=["state", "time", "floor"],
)
def test_least_time_through_gears(gain, target, exact):
    m = driven(lambda t, x, u: gain(t, x) * u, bounds=(0, 1), guess=0.01)
    solved(fastest(m, x=target), exact)


def cart(acceleration, force, speed=None):
    m = ocp.Process()
    m.x, m.v = ocp.State(initial=0), ocp.State(initial=0, bounds=speed)
    m.u = ocp.Control(bounds=(-force, force))
    m.ode(m.x, lambda m, t: m.v[t])
    m.ode(m.v, lambda m, t: acceleration(m.v[t], m.u[t]))
    return m


@pytest.mark.slow
def test_a_car_with_a_turbo():
    # 2 s and 10 m up to speed 10, 1 s and 17.5 m on to 25, and the same in reverse.
    m = cart(lambda v, u: when(v < 10, 1, 3) * u, 5, speed=(-25, 25))
    solved(fastest(m, x=200, v=0), 6 + (200 - 55) / 25, rel=1e-4)


def test_dry_friction_helps_to_brake():
    m = cart(lambda v, u: u - when(v > 0, 0.5, -0.5), 1)
    solved(fastest(m, x=1, v=0), math.sqrt(2 * (1 / 0.5 + 1 / 1.5)), rel=1e-4)


def test_a_free_horizon_sees_a_step_in_a_signal():
    # The cost is T + 16 / (4 T - 3).
    m = ocp.Process()
    m.x, m.u = ocp.State(initial=0), ocp.Control()
    m.w = ocp.Disturbance(ocp.Signal([0, 1], [1, 2]))
    m.ode(m.x, lambda m, t: m.u[t] * m.w[t])
    problem = effort(m, ocp.Free(0.1, 9), target=4)
    problem.haste = ocp.MinimumTime()
    assert solved(problem, 4.75).final_time == pytest.approx(2.75, rel=1e-4)


def test_an_implicit_algebraic_jumps_at_a_crossing():
    m = ocp.Process()
    m.x, m.u, m.q = ocp.State(initial=0), ocp.Control(guess=1), ocp.Algebraic()
    m.law = pyo.Constraint(
        m.t, rule=lambda m, t: m.q[t] + m.q[t] ** 3 == when(m.x[t] > 1, 0.625, 0)
    )
    m.ode(m.x, lambda m, t: m.u[t] - m.q[t])
    best = minimize_scalar(lambda s: 1 / s + (1 / (3 - s) + 0.5) ** 2 * (3 - s), bounds=(1, 2.9))
    solution = solved(effort(m, 3, target=2), best.fun)
    assert solution.sample("q", [best.x - 0.01, best.x + 0.01]) == pytest.approx([0, 0.5], abs=1e-6)


@pytest.mark.parametrize("guess", [0, 0.9])
def test_a_state_rides_just_below_a_fine(guess):
    m = driven(lambda t, x, u: u, bounds=(-1, 1), guess=guess)
    problem = ocp.OptimalControl(m, horizon=2, intervals=10)
    problem.cost = ocp.IntegralCost(lambda m, t: when(m.x[t] > 1, 10, 0) - m.x[t])
    solved(problem, -1.5)


def test_a_pump_with_a_standing_charge_runs_for_the_best_time():
    # Over a time s it costs s + 1 / s.
    m = driven(lambda t, x, u: u, bounds=(0, 3), guess=ocp.Signal([0, 1.5], [1, 0]))
    problem = effort(m, 4, target=1)
    problem.charge = ocp.IntegralCost(lambda m, t: when(m.u[t] > 0, 1, 0))
    solved(problem, 2)


@pytest.mark.parametrize(
    ("holds", "exact"),
    [(lambda t: t >= 1, 1), (lambda t: t == 0.37, 1 / 0.37), (lambda t: t >= 0.37, 1 / 0.37)],
    ids=["end", "instant", "from"],
)
def test_a_limit_holds_from_its_very_instant(holds, exact):
    problem = effort(driven(lambda t, x, u: u), 1)
    problem.limit = ocp.PathConstraint(lambda m, t: m.x[t] >= when(holds(m.time[t]), 1, -9))
    solved(problem, exact)


def test_linear_controls_on_intervals_follow_a_moving_switch():
    # With x' = u on until s, the control u = 1 - t and s = 0.63 meet both wishes exactly.
    m = ocp.Process()
    m.x, m.u, m.s = ocp.State(initial=0), ocp.Control(), ocp.Parameter(ocp.Free(0, 1, guess=0.1))
    m.ode(m.x, lambda m, t: when(m.time[t] < m.s, m.u[t], 0))
    problem = ocp.OptimalControl(m, horizon=1, intervals=4)
    problem.follow = ocp.IntegralCost(lambda m, t: 1 + (m.u[t] - 1 + m.time[t]) ** 2)
    problem.miss = ocp.FinalCost(lambda m, t: (m.x[t] - 0.63 + 0.63**2 / 2) ** 2)
    solution = solved(problem, 1, ocp.Collocation(controls="linear"), rel=1e-7)
    assert solution.decisions["s"] == pytest.approx(0.63, abs=1e-4)


def test_a_delayed_control_drives_a_crossing():
    m = ocp.Process()
    m.x, m.u = ocp.State(initial=0), ocp.Control(bounds=(0, 10), guess=1.2)
    m.late = ocp.Delay(m.u, 0.25, history=0)
    m.ode(m.x, lambda m, t: when(m.x[t] < 1, m.late[t], 4))
    problem = effort(m, 1.25, intervals=5)
    problem.reach = ocp.FinalCost(lambda m, t: -m.x[t])
    solved(problem, -1)


@pytest.mark.parametrize(("start", "intervals"), [(0.37, None), (0.5, 4)])
def test_sensitivities_count_the_time_of_a_switch(start, intervals):
    # The feed adds 3 (2 - start), which the control takes out at a cost of its square over 2.
    m = ocp.Process()
    m.x, m.u, m.start = ocp.State(initial=0), ocp.Control(), ocp.Parameter(start)
    m.ode(m.x, lambda m, t: m.u[t] + when(m.time[t] < m.start, 0, 3))
    solution = solved(effort(m, 2, target=0, intervals=intervals), 4.5 * (2 - start) ** 2)
    assert solution.sensitivities["start"] == pytest.approx(-9 * (2 - start), rel=1e-5)


def test_a_named_expression_switches_between_the_mesh_points():
    m = driven(lambda t, x, u: u)
    m.alarm = pyo.Expression(m.t, rule=lambda m, t: when(m.x[t] > 0.512, 1, 0))
    solution = solved(effort(m, 1, target=1), 1)
    assert solution.sample("alarm", [0.505, 0.511, 0.513, 0.52]) == pytest.approx([0, 0, 1, 1])


def test_a_relay_that_must_chatter_is_named():
    m = driven(lambda t, x, u: when(x < 2, 1, -3) + u, bounds=(0, 0.1))
    with pytest.raises(ocp.SolveError, match=r"switch 'x<2' .* chatters"):
        ocp.solve(effort(m, 6))


def test_a_tank_that_stops_when_it_is_full_is_filled_in_the_best_time():
    # Over a time s it costs 4 / s + 4 s.
    m = driven(lambda t, x, u: when(x < 2, u, 0), bounds=(0, 3), guess=1)
    problem = effort(m, 4)
    problem.waiting = ocp.IntegralCost(lambda m, t: when(m.x[t] < 2, 4, 0))
    solved(problem, 8, ocp.Collocation(starts=1))


@pytest.mark.parametrize(
    ("prize", "exact"),
    [
        (lambda x: when(x >= 1, 4, 0), -3),
        (lambda x: when(x > 1, 4, 0), -3),
        (lambda x: when(x > 1, x, x - (x - 1) ** 2), -0.125),
    ],
    ids=["reached", "passed", "smooth"],
)
def test_a_final_condition_is_seen(prize, exact):
    problem = effort(driven(lambda t, x, u: u, bounds=(-3, 3), guess=2), 1)
    problem.prize = ocp.FinalCost(lambda m, t: -prize(m.x[t]))
    solved(problem, exact, ocp.Collocation(starts=1))


def test_a_free_start_moves_across_a_switch():
    m = ocp.Process()
    m.x = ocp.State(initial=ocp.Free(-2, 2, guess=1.5))
    m.ode(m.x, lambda m, t: when(m.x[t] < 1, 1, 3))
    problem = ocp.OptimalControl(m, horizon=1)
    problem.miss = ocp.FinalCost(lambda m, t: 1 + (m.x[t] - 2.2) ** 2)
    solution = solved(problem, 1, ocp.Collocation(starts=1))
    assert solution.decisions["x(0)"] == pytest.approx(0.4, abs=1e-4)


@pytest.mark.slow
def test_a_store_with_losses_both_ways_matches_the_linear_program():
    price = 30 + 10 * np.sin(np.arange(24) * np.pi / 12) + np.random.default_rng(0).normal(0, 3, 24)
    m = driven(lambda t, x, u: when(u > 0, 0.9 * u, u / 0.9), bounds=(-1, 1))
    m.price = ocp.Disturbance(ocp.Signal(np.arange(24), price))
    problem = ocp.OptimalControl(m, horizon=24, intervals=24)
    problem.bill = ocp.IntegralCost(lambda m, t: m.price[t] * m.u[t])
    problem.level = ocp.PathConstraint(lambda m, t: pyo.inequality(0, m.x[t], 4))
    levels = np.hstack([0.9 * np.tri(24), -np.tri(24) / 0.9])
    limits = np.vstack([levels, -levels]), np.repeat([4, 0], 24)
    solved(problem, linprog(np.append(price, -price), *limits, bounds=(0, 1)).fun)


def test_a_plan_that_just_misses_its_switch_is_not_excused_as_unstable():
    # The drive stops a hair short of the belt, and the least nudge would change everything.
    problem, edges = translate(read(boost())), np.linspace(0, 1, 21)

    def stopping(speed):
        drive = curves.steps(np.array([0, 0.5, 1]), np.array([speed, 0]))
        return problem.simulation_inputs(1.0, [drive], np.empty(0), np.zeros(1))

    claimed = replace(problem.integrator.explore(stopping(2 + 1e-8)), scenario=stopping(2 - 1e-8))
    answer = with_costs(problem, Answer(claimed, edges, edges[-1:], [], []))
    check = verify(problem, answer, Scaler(problem).of_answer(answer, None))[0]
    assert (answer.objective, check.objective) == pytest.approx((2 - 3, 2 - 1))
    assert not check.passed


def test_an_unstable_plant_with_a_switch_is_still_checked_in_pieces():
    # Riccati's equation gives 1 + √2, and the charge is only paid while the time is under 1.
    m = ocp.Process()
    m.x, m.u = ocp.State(initial=1), ocp.Control()
    m.ode(m.x, lambda m, t: m.x[t] + m.u[t])
    problem = effort(m, 50)
    problem.error = ocp.IntegralCost(lambda m, t: m.x[t] ** 2 + when(m.time[t] < 1, 1, 0))
    assert solved(problem, 2 + math.sqrt(2), rel=1e-4).check.restarted


def test_a_control_passes_its_threshold_only_where_that_pays():
    # Above 1 it pays a charge of 2. That is worth it where 3 is wanted, and not where 1.2 is.
    m = driven(lambda t, x, u: u, bounds=(0, 5), guess=0)
    m.wanted = ocp.Disturbance(ocp.Signal(range(6), [1.2, 1.2, 3, 1.2, 1.2, 1.2]))
    problem = ocp.OptimalControl(m, horizon=6, intervals=6)
    problem.cost = ocp.IntegralCost(
        lambda m, t: (m.u[t] - m.wanted[t]) ** 2 + when(m.u[t] > 1, 2, 0)
    )
    solved(problem, 2 + 5 * 0.2**2, ocp.Collocation(starts=1))
