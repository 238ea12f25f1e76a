import math
from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import optimize

import pyomo_ocp as ocp

PRICES = [3, 3, 2, 2, 2, 3, 5, 8, 9, 8, 6, 5, 4, 4, 5, 6, 8, 11, 12, 10, 7, 5, 4, 3]


def switch_times(times, values, before):
    return np.asarray(times)[np.diff(values, prepend=before) != 0]


def commands(mpc, name="u"):
    return [step.inputs[name] for step in mpc.steps]


def room(soft=None, dwell=6):
    m = ocp.Process(time_units="min")
    m.T = ocp.State(initial=20)
    m.u = ocp.Control(domain=pyo.Binary, initial=0)
    m.outside = ocp.Disturbance(5)
    m.ode(m.T, lambda m, t: (30 * m.u[t] - (m.T[t] - m.outside[t])) / 100)
    problem = ocp.OptimalControl(m, 24)
    problem.fuel = ocp.IntegralCost(lambda m, t: m.u[t])
    problem.band = ocp.PathConstraint(lambda m, t: (19.3, m.T[t], 20.7), soft=soft)
    problem.rest = ocp.MinimumDwell(m.u, dwell)
    return problem


def follower(values=(0, 1), initial=0, **blocks):
    """A controller that wants u to be what the state is."""
    m = ocp.Process()
    m.x = ocp.State(initial=0)
    m.u = ocp.Control(values=values, initial=initial)
    m.ode(m.x, lambda m, t: 0 * m.u[t])
    problem = ocp.OptimalControl(m, 4)
    problem.error = ocp.IntegralCost(lambda m, t: (m.u[t] - m.x[t]) ** 2)
    for name, block in blocks.items():
        setattr(problem, name, block)
    return problem


def answers(mpc, wishes, times=None):
    return [mpc.step(t, {"x": x})["u"] for t, x in zip(times or range(99), wishes, strict=False)]


@pytest.mark.parametrize("soft", [None, 1e3], ids=["perfect model", "colder and noisy"])
def test_a_heater_holds_its_band_and_its_dwell_time(soft):
    problem = room(soft)
    mpc = ocp.MPC(problem, 2, offset_free=bool(soft))
    plant = {"inputs": {"outside": 3}, "noise": {"T": 0.005}, "seed": 0} if soft else {}
    run = ocp.closed_loop(problem.process, mpc, 80, **plant)
    switches = switch_times(run.steps["time"], commands(mpc), 0)
    assert set(commands(mpc)) == {0, 1}
    assert len(switches) > 6
    assert np.diff(switches).min() >= 6
    assert np.abs(run.sample("T", np.linspace(0, 80, 801)) - 20).max() < (0.8 if soft else 0.70001)


def pump(**blocks):
    m = ocp.Process()
    m.V = ocp.State(initial=3, bounds=(1, 7))
    m.u = ocp.Control(domain=pyo.Binary, initial=0)
    m.price = ocp.Disturbance(ocp.Signal(range(24), PRICES))
    m.ode(m.V, lambda m, t: 2.2 * m.u[t] - 1)
    problem = ocp.OptimalControl(m, 24)
    problem.bill = ocp.IntegralCost(lambda m, t: m.price[t] * m.u[t])
    problem.full = ocp.FinalConstraint(lambda m, t: m.V[t] >= 3)
    for name, block in blocks.items():
        setattr(problem, name, block)
    return problem


def test_a_pump_pays_the_least_over_its_day():
    problem = pump(rest=ocp.MinimumDwell("u", 3))
    mpc = ocp.MPC(problem, 1, end=24)
    assert ocp.closed_loop(problem.process, mpc, 24).summary()["violation"] == {}
    assert np.dot(commands(mpc), PRICES) == 45
    with pytest.raises(ocp.SolveError, match="No sequence of 'u' meets 'full' under 'few'"):
        ocp.MPC(pump(few=ocp.SwitchLimit("u", 4)), 1, end=24).step(0, {"V": 3})


@pytest.mark.parametrize("method", [None, ocp.Collocation(scheme="legendre")], ids=str)
def test_a_burner_gets_the_best_of_all_sequences(method):
    m = ocp.Process()
    m.x, m.y = ocp.State(initial=0, bounds=(None, 1.05)), ocp.State(initial=0)
    m.u, m.loss = ocp.Control(values=[0, 0.4, 1]), ocp.Algebraic()
    m.cube = pyo.Constraint(m.t, rule=lambda m, t: pyo.exp(m.loss[t]) == pyo.exp(0.5 * m.x[t] ** 3))
    m.ode(m.x, lambda m, t: 2 * m.u[t] - m.x[t] - m.loss[t])
    m.ode(m.y, lambda m, t: m.x[t] - m.y[t])
    problem = ocp.OptimalControl(m, 5)
    problem.cost = ocp.IntegralCost(lambda m, t: (m.y[t] - 0.8) ** 2 + 0.05 * m.u[t])
    mpc = ocp.MPC(problem, 0.5, method)
    mpc.step(0, {"x": 0, "y": 0})
    plan = mpc.steps[-1].plan
    assert plan.inputs[:, 0].tolist() == [1, 0.4, 0.4, 1, 0.4, 0.4, 0.4, 1, 0, 0]
    assert plan.objective == approx(0.623883, rel=1e-4)


def enumerated(case, mixed):
    """The least cost of x+ = x + (2 u(k - lag) + q - x) / 2, with the best q for each u."""
    x, before, dwell, count, lag, aim, top = case
    n = len(aim)
    response = np.tril(0.5 ** (np.subtract.outer(range(n), range(n)) + 1.0))
    best = math.inf
    for u in product([0, 0.5, 1] if not mixed else [0, 1], repeat=n):
        switches = switch_times(range(n), u, before)
        if len(switches) > count or np.diff(switches).min(initial=9) < dwell:
            continue
        free = x * 0.5 ** np.arange(1, n + 1) + 2 * response @ np.append([before] * lag, u)[:n]
        moves = 0.05 * np.sum(np.diff(u, prepend=before) ** 2)
        # The response to q is positive, so its least value tells whether the limit can hold.
        if (free - 0.3 * mixed * response.sum(axis=1)).max() > top:
            continue

        def cost(q, free=free):
            return np.sum((free + response @ q - aim) ** 2) + 0.25 * q @ q

        least = cost(np.zeros(n))
        if mixed:
            limit = optimize.LinearConstraint(response, ub=top - free)
            how = {"bounds": [(-0.3, 0.3)] * n, "constraints": limit, "tol": 1e-10}
            least = optimize.minimize(cost, np.full(n, -0.3), **how).fun
        best = min(best, least + moves)
    return best


@pytest.mark.parametrize("mixed", [False, True], ids=["alone", "mixed"])
@pytest.mark.parametrize("seed", range(6))
def test_a_step_is_the_best_by_enumeration(seed, mixed):
    rng = np.random.default_rng(seed)
    x, before, top = rng.uniform(0, 1), int(rng.integers(2)), rng.uniform(1.5, 1.8)
    dwell, count, lag = rng.integers([1, 2, 0], [4, 6, 2]).tolist()
    aim = rng.uniform(0, 2, 7)
    m = ocp.Process()
    m.x = ocp.State(initial=0, bounds=(None, top))
    m.u = ocp.Control(values=[0, 1] if mixed else [0, 0.5, 1], initial=before)
    m.q = ocp.Control(bounds=(-0.3, 0.3)) if mixed else ocp.Disturbance(0)
    m.late = ocp.Delay(m.u, 0.5) if lag else pyo.Expression(m.t, rule=lambda m, t: m.u[t])
    m.ode(m.x, lambda m, t: 2 * m.late[t] + m.q[t] - m.x[t])
    problem = ocp.OptimalControl(m, 3.5, pyo.maximize)
    problem.error = ocp.Tracking(m.x, ocp.Signal(0.5 * np.arange(1, 8), aim), at="samples")
    problem.effort = ocp.IntegralCost(lambda m, t: -0.5 * m.q[t] ** 2)
    problem.moves = ocp.MovePenalty(m.u, 0.05)
    problem.rest, problem.few = ocp.MinimumDwell(m.u, dwell / 2), ocp.SwitchLimit(m.u, count)
    mpc = ocp.MPC(problem, 0.5, ocp.Euler())
    mpc.step(0, {"x": x})
    best = enumerated((x, before, dwell, count, lag, aim, top), mixed)
    assert -mpc.steps[-1].plan.objective == approx(best, rel=1e-5)


def test_a_dwell_time_goes_by_the_stamps_until_a_reset():
    mpc = ocp.MPC(follower(rest=ocp.MinimumDwell("u", 2.5)), 1)
    assert answers(mpc, [1, 0, 0, 0, 1, 1], [0, 1, 2.4, 2.5, 4.9, 9]) == [1, 1, 1, 0, 0, 1]
    mpc.step(10, {"x": 0})
    assert mpc.steps[-1].plan.inputs[:, 0].tolist() == [1, 1, 0, 0]
    mpc.reset()
    assert answers(mpc, [0, 1], [10, 11]) == [0, 1]


def test_a_dwell_time_follows_the_input_that_was_really_applied():
    mpc = ocp.MPC(follower(rest=ocp.MinimumDwell("u", 3)), 1)
    assert answers(mpc, [1]) == [1]
    mpc.update(applied={"u": 0})  # it never started
    assert answers(mpc, [1, 1, 1, 1], [1, 2, 3, 4]) == [1, 1, 1, 1]
    mpc.update(applied={"u": 0})  # it was stopped by hand
    assert answers(mpc, [1, 1, 1, 1], [5, 6, 7, 8]) == [0, 0, 0, 1]
    with pytest.raises(ocp.ModelError, match=r"'u' is said to be at 0\.5.*Give one of 0, 1"):
        mpc.update(applied={"u": 0.5})


def test_a_dwell_time_runs_on_through_a_change_of_controller():
    mpc = ocp.MPC(follower(rest=ocp.MinimumDwell("u", 3)), 1)
    both = ocp.Switch(ocp.Law(1, lambda t, values: {"u": int(t >= 4)}), lambda t, _: t >= 5, mpc)
    assert answers(both, [0] * 8) == [0, 0, 0, 0, 1, 1, 1, 0]


def test_a_failed_step_gives_an_allowed_value_and_keeps_the_rules():
    wishes = iter([0.45, 0.9, 7, 0.1, 0.1, 0.1, 0.1])
    problem = follower([0, 0.4, 1], rest=ocp.MinimumDwell("u", 2), few=ocp.SwitchLimit("u", 2))
    mpc = ocp.MPC(problem, 1, on_failure=lambda *_: {"u": next(wishes)}, end=9)
    assert answers(mpc, [math.nan] * 7) == [0.4, 0.4, 1, 1, 1, 1, 1]
    mpc = ocp.MPC(follower([1, 2, 4], None), 1, on_failure="plan")
    assert answers(mpc, [math.nan])[0] in (1, 2, 4)


def test_a_dwell_time_outlasts_a_bound_that_forbids_its_value():
    mpc = ocp.MPC(follower(rest=ocp.MinimumDwell("u", 2)), 1, on_failure="plan")
    mpc.step(0, {"x": 1})
    mpc.update(bounds={"u": (0, 0)})
    assert answers(mpc, [1, 1], [1, 2]) == [1, 0]
    assert "meets 'bounds of u' under 'rest'" in mpc.steps[1].message


@pytest.mark.parametrize(("end", "expected"), [(None, [1, 0, 1, 0]), (6, [1, 0, 0, 0])])
def test_a_switch_limit_holds_for_each_plan_or_for_the_whole_batch(end, expected):
    mpc = ocp.MPC(follower(few=ocp.SwitchLimit("u", 2)), 1, end=end)
    assert answers(mpc, [1, 0, 1, 0]) == expected


@pytest.mark.parametrize("how", [{}, {"blocks": [1, 3]}, {"grid": [1, 4]}], ids=str)
def test_a_rate_limit_takes_the_stages_one_at_a_time(how):
    problem = follower([0, 1, 2, 3], slowly=ocp.RateLimit("u", 1))
    mpc = ocp.MPC(problem, 1, **how)
    assert answers(mpc, [3, 3, 3, 0]) == [1, 2, 3, 2]
    assert mpc.steps[0].plan.inputs[:, 0].tolist() == ([1, 2, 2, 2] if how else [1, 2, 3, 3])


def test_two_pumps_that_exclude_each_other_share_a_budget_and_meet_a_waypoint():
    m = ocp.Process()
    m.x = ocp.State(initial=0)
    m.u = ocp.Control(["big", "small"], domain=pyo.Binary)
    m.ode(m.x, lambda m, t: 3 * m.u["big", t] + m.u["small", t])
    problem = ocp.OptimalControl(m, 4, pyo.maximize)
    problem.level = ocp.FinalCost(lambda m, t: m.x[t])
    problem.either = ocp.PathConstraint(lambda m, t: m.u["big", t] + m.u["small", t] <= 1)
    problem.hours = ocp.IntegralConstraint(lambda m, t: m.u["big", t], (None, 2))
    problem.there = ocp.PointConstraint(2.5, lambda m, t: m.x[t] == 5.5)
    mpc = ocp.MPC(problem, 1, end=4)
    run = ocp.closed_loop(m, mpc, 4)
    assert run.sample("x", [2.5, 3, 4]) == approx([5.5, 7, 8])


def test_another_controller_is_judged_by_the_rules_of_the_mpc():
    problem = follower(rest=ocp.MinimumDwell("u", 2.5), few=ocp.SwitchLimit("u", 1))
    ways = {"mpc": ocp.MPC(problem, 1, end=4), "blink": ocp.Law(1, lambda t, _: {"u": 1 - t % 2})}
    runs = ocp.compare_controllers(problem.process, ways, 4, cost=problem).runs
    assert runs["mpc"].missed == {}
    assert runs["blink"].missed == approx({"rest": 1.5, "few": 3})


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ({"method": ocp.RealTime()}, r"RealTime cannot choose the integer 'u'.*ocp\.Collocation"),
        ({"method": ocp.ICRS()}, r"ICRS/DS cannot choose the integer 'u'.*ocp\.Collocation"),
        ({"ramps": True}, "between its values. Leave out ramps=True"),
        ({"method": ocp.Collocation(controls="linear")}, "between its values"),
        ({"grid": [1.5, 4]}, "Make each a multiple of dt"),
    ],
)
def test_what_cannot_switch_at_the_samples_is_refused(how, message):
    with pytest.raises(ocp.ModelError, match=message):
        ocp.MPC(follower(), 1, **how)


def test_continuous_controllers_and_free_horizons_are_refused():
    problem = room()
    m = problem.process
    with pytest.raises(ocp.ModelError, match="LinearMPC cannot choose the integer 'u'"):
        ocp.LinearMPC(ocp.linearize(m), 1, 5, {"T": 20})
    with pytest.raises(ocp.ModelError, match=r"'u' is given 0\.3 at time 0.*round the input"):
        ocp.closed_loop(m, ocp.PID("T", "u", 21, 1, 0.3), 5)
    problem.horizon = ocp.Free(10, 20)
    with pytest.raises(ocp.ModelError, match="free horizon would move"):
        ocp.MPC(problem, 1)


def test_of_many_values_it_finds_the_nearest():
    mpc = ocp.MPC(follower(range(0, 5000, 10), None, rest=ocp.MinimumDwell("u", 2)), 1)
    assert answers(mpc, [1234, 4321, 17, 17]) == [1230, 4320, 4320, 20]


def test_a_condition_on_the_input_or_on_time_is_exact_at_a_sample():
    problem = follower([0, 1, 2])
    problem.start = ocp.IntegralCost(
        lambda m, t: pyo.Expr_if(m.u[t] >= 1.5, pyo.Expr_if(m.time[t] < 2, 3, 0.5), 0)
    )
    mpc = ocp.MPC(problem, 1)
    mpc.step(0, {"x": 2})
    assert mpc.steps[-1].plan.inputs[:, 0].tolist() == [1, 1, 2, 2]
    assert mpc.steps[-1].plan.objective == approx(3)
