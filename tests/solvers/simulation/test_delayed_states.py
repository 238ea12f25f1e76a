"""Delayed states in a simulation, against closed forms and the method of steps in SciPy."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.integrate import solve_ivp
from scipy.special import lambertw

import pyomo_ocp as ocp


def feedback(lag, gain=1.0, start=1.0, **more):
    """x' = -gain x(t - lag)."""
    m = ocp.Process()
    m.x = ocp.State(initial=start)
    m.lag = ocp.Parameter(lag)
    m.late = ocp.Delay(m.x, m.lag, **more)
    m.ode(m.x, lambda m, t: -gain * m.late[t])
    return m


def series(time, lag):
    """The solution of x' = -x(t - lag) from a history of one."""
    terms = range(min(int(time / lag) + 2, 80))
    return sum((-1) ** k * (time - (k - 1) * lag) ** k / math.factorial(k) for k in terms)


@pytest.mark.parametrize("lag", [1.0, 0.37, 0.013, 1e-4, 1e-8, 4.0, 9.0])
def test_any_length_is_accurate(lag):
    run, times = ocp.simulate(feedback(lag), 4.0), np.linspace(0, 4, 23)
    assert run.sample("x", times) == pytest.approx([series(t, lag) for t in times], abs=5e-8)
    earlier = [series(max(t - lag, 0), lag) for t in times]
    assert run.sample("late", times) == pytest.approx(earlier, abs=1e-7)


def test_a_length_of_zero_is_the_state_itself():
    assert ocp.simulate(feedback(0.0), 3).sample("x", 3.0) == pytest.approx(math.exp(-3), abs=1e-8)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 3600.0])
def test_a_history_that_is_a_mode_goes_on(unit):
    rate = complex(lambertw(-1.3)) / unit

    def mode(time):
        return float(np.exp(rate * time).real)

    m = feedback(unit, 1.3 / unit, history=lambda time: mode(time - unit))
    run, times = ocp.simulate(m, 30.5 * unit), np.linspace(0, 30, 41) * unit
    assert run.sample("x", times) == pytest.approx(list(map(mode, times)), abs=1e-7)


def test_the_history_is_the_initial_value_and_the_length_the_parameter_as_given():
    run = ocp.simulate(feedback(1.0), 2.0, initial={"x": 3.0}, parameters={"lag": 0.6})
    assert run.sample("x", 2.0) == pytest.approx(3 * series(2.0, 0.6), abs=1e-7)


def test_a_history_may_differ_from_the_initial_value():
    run = ocp.simulate(feedback(1.0, history=0.0), 3.0)
    assert run.sample("late", [0.999, 1.001]) == pytest.approx([0, 1], abs=1e-9)
    assert run.sample("x", 3.0) == pytest.approx(series(2.0, 1.0), abs=1e-8)


def test_indexed_states_have_lengths_of_their_own():
    m = ocp.Process()
    lags = {"a": 0.3, "b": math.sqrt(0.5), "c": 0.002}
    m.k = pyo.Set(initialize=list(lags))
    m.x, m.lag = ocp.State(m.k, initial=1), ocp.Parameter(m.k, value=lags)
    m.late = ocp.Delay(m.x, m.lag)
    m.ode(m.x, lambda m, k, t: -m.late[k, t])
    run = ocp.simulate(m, 3.0)
    for k, lag in lags.items():
        assert run.sample(f"x[{k}]", 3.0) == pytest.approx(series(3.0, lag), abs=5e-8)


def test_several_delays_and_a_stepped_input_agree_with_scipy():
    feed = ocp.Signal([0, 1.3, 4.1], [1.0, 3.0, 0.5])
    m = ocp.Process()
    m.x, m.feed = ocp.State(initial=0.5), ocp.Disturbance(feed)
    m.near, m.far = ocp.Delay(m.x, 0.7), ocp.Delay(m.x, 1.9, history=0.0)
    m.ode(m.x, lambda m, t: m.feed[t] - 2 * m.x[t] * m.near[t] + pyo.sin(3 * m.far[t]))
    parts, x = [], [0.5]
    for k in range(80):

        def rate(t, x, k=k):
            near = parts[k - 7](t - 0.7) if k >= 7 else 0.5
            far = parts[k - 19](t - 1.9) if k >= 19 else 0.0
            return feed((k + 0.5) / 10) - 2 * x * near + np.sin(3 * far)

        span = k / 10, (k + 1) / 10
        step = solve_ivp(rate, span, x, "DOP853", dense_output=True, rtol=1e-12, atol=1e-13)
        parts.append(step.sol)
        x = step.y[:, -1]
    assert ocp.simulate(m, 8.0).sample("x", 8.0) == pytest.approx(x[0], abs=1e-7)


@pytest.mark.parametrize("lag", [0.7, 0.02])
def test_a_relay_on_a_delayed_state_draws_a_triangle(lag):
    m = ocp.Process()
    m.x = ocp.State(initial=1.0)
    m.late = ocp.Delay(m.x, lag)
    m.ode(m.x, lambda m, t: pyo.Expr_if(m.late[t] >= 0, -1, 1))
    run, turns = ocp.simulate(m, 1 + 12 * lag), np.arange(6)
    peaks = run.sample("x", 1 + lag + 2 * lag * turns)
    assert peaks == pytest.approx(-lag * (-1.0) ** turns, abs=1e-7)


def test_a_delayed_algebraic_echoes_without_smoothing():
    m = ocp.Process()
    m.total, m.flow = ocp.State(initial=0), ocp.Algebraic(guess=1)
    m.back = ocp.Delay(m.flow, 0.8, history=0.0)
    m.mix = pyo.Constraint(m.t, rule=lambda m, t: pyo.exp(m.flow[t]) == pyo.exp(1 + m.back[t] / 2))
    m.ode(m.total, lambda m, t: m.flow[t])
    run, flows = ocp.simulate(m, 8.0), 2 - 0.5 ** np.arange(10)
    assert run.sample("flow", 0.4 + 0.8 * np.arange(10)) == pytest.approx(flows, abs=1e-6)
    assert run.sample("total", 8.0) == pytest.approx(0.8 * flows.sum(), abs=1e-6)


def test_a_delayed_state_may_end_under_a_root():
    m = ocp.Process()
    m.level, m.caught = ocp.State(initial=1.0), ocp.State(initial=0)
    m.late = ocp.Delay(m.level, 0.3)
    m.ode(m.level, lambda m, t: -pyo.sqrt(m.level[t]))
    m.ode(m.caught, lambda m, t: pyo.sqrt(m.late[t]))
    assert ocp.simulate(m, 5).sample("caught", 5.0) == pytest.approx(1.3, abs=1e-5)


def recycle(initial, **more):
    m = ocp.Process()
    m.c, m.feed = ocp.State(initial=initial, bounds=(0, None)), ocp.Control(initial=1.5)
    m.back = ocp.Delay(m.c, 2.0, **more)
    m.ode(m.c, lambda m, t: m.feed[t] + 0.5 * m.back[t] - m.c[t] - m.c[t] ** 2)
    return m


def test_at_rest_a_delayed_state_is_the_state():
    for m in (recycle(5.0), recycle(5.0, history=0.0)):
        rest = ocp.steady_state(m)
        assert (rest["c"], rest["back"]) == pytest.approx((1.0, 1.0))
    run = ocp.simulate(recycle(ocp.Steady(3.0)), 7.0)
    assert run.sample("c", [0.0, 1.0, 7.0]) == pytest.approx(1.0, abs=1e-8)


def test_a_steady_start_rests_under_a_written_history():
    run = ocp.simulate(recycle("steady", history=9.0), 3.0)
    assert run.sample("c", [0.0, 1.9]) == pytest.approx(2.0, abs=1e-8)


def test_the_plant_of_a_loop_remembers_from_sample_to_sample():
    class Constant:
        dt = 0.3

        def step(self, t, values):
            seen.append(values["back"])
            return {"feed": 1.5}

    m, times, seen = recycle(3.0), np.linspace(0, 9, 19), []
    loop = ocp.closed_loop(m, Constant(), 9.0)
    assert seen == pytest.approx(loop.sample("back", 0.3 * np.arange(30)))
    for name in ("c", "back"):
        assert loop.sample(name, times) == pytest.approx(
            ocp.simulate(m, 9.0).sample(name, times), abs=1e-7
        )
