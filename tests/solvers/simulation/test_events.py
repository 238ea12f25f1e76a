"""Switches, pulses and square roots in simulation, against closed forms."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import brentq

import pyomo_ocp as ocp

when = pyo.Expr_if


def process(**states):
    """Each state is given as its initial value and its rate, a function of t and all states."""
    m = ocp.Process()
    for name, (initial, _) in states.items():
        setattr(m, name, ocp.State(initial=initial))
    for name, (_, rate) in states.items():
        m.ode(getattr(m, name), _rule(rate, list(states)))
    return m


def _rule(rate, names):
    return lambda m, t: rate(m.time[t], *(getattr(m, name)[t] for name in names))


def final(rate, end, initial=0):
    return ocp.simulate(process(x=(initial, rate)), end).sample("x", end)


def hat(t, middle, width):
    rise = 1 - abs(t - middle) / width
    return (abs(rise) + rise) / 2


@pytest.mark.parametrize(
    ("rate", "exact"),
    [
        (lambda t, x: when(t < 20, 0, when(t < 20.1, 50, 0)), 5),
        (lambda t, x: when(pyo.inequality(37.3, t, 37.3001), 2e4, 0), 2),
        (lambda t, x: when((t - 20.05) ** 2 <= 1e-8, 1e4, 0), 2),
        (lambda t, x: when(pyo.sin(t) >= 0.999999, 1, 0), 16 * math.acos(0.999999)),
        (lambda t, x: when(t / 5 - pyo.floor(t / 5) < 0.002, 100, 0), 10),
    ],
    ids=["dose", "range", "square", "sine", "periodic"],
)
def test_a_short_dose_is_given_in_full(rate, exact):
    assert final(rate, 48) == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("middle", [20.05, 33.3, 47.1])
@pytest.mark.parametrize(
    ("shape", "area"),
    [
        (lambda s: pyo.exp(-(s**2)), math.sqrt(math.pi)),
        (lambda s: pyo.tanh(s + 1) - pyo.tanh(s - 1), 4),
        (lambda s: 1 / (1 + s**2) ** 2, math.pi / 2),
        (lambda s: hat(s, 0, 1), 1),
    ],
    ids=["gauss", "tanh", "lorentz", "hat"],
)
def test_a_narrow_pulse_late_in_a_quiet_horizon_is_found(shape, area, middle):
    assert final(lambda t, x: 1e3 * shape((t - middle) / 1e-3), 48) == pytest.approx(area, rel=1e-6)


@pytest.mark.parametrize("start", [20, 33.3])
@pytest.mark.parametrize("clock", [0, 1], ids=["time", "state"])
@pytest.mark.parametrize(
    "dose",
    [
        lambda t, a: ocp.Lookup([0, a, a + 0.01, a + 0.02, 48], [0, 0, 100, 0, 0])(t),
        lambda t, a: 5e3 * (abs(t - a) - 2 * abs(t - a - 0.01) + abs(t - a - 0.02)),
        lambda t, a: when(pyo.exp(-(((t - a - 0.1) / 1e-3) ** 2)) > math.exp(-1), 500, 0),
        lambda t, a: when((t - a - 0.05) ** 2 <= 1e-8, 5e3, 0),
    ],
    ids=["table", "corners", "peak", "square"],
)
def test_a_dose_is_found_by_time_or_by_a_state_that_keeps_it(dose, clock, start):
    m = process(age=(0, lambda *_: 1), x=(1, lambda *now: dose(now[clock], start)))
    assert ocp.simulate(m, 48).sample("x", 48) == pytest.approx(2, abs=1e-6)


@pytest.mark.parametrize("middle", [1.37, 2.2])
def test_the_tail_of_a_pulse_in_a_state_may_underflow(middle):
    def pulse(t, age, x):
        return 1e4 * pyo.exp(-math.pi * (1e4 * (age - middle)) ** 2)

    m = process(age=(0, lambda *_: 1), x=(0, pulse))
    assert ocp.simulate(m, 3).sample("x", 3) == pytest.approx(1, rel=1e-6)


def test_ten_thousand_corners_all_count():
    m = ocp.Process()
    m.x, m.d = ocp.State(initial=0), ocp.Disturbance(0)
    m.ode(m.x, lambda m, t: m.d[t] ** 2)
    values = np.random.default_rng(0).normal(size=10_000)
    run = ocp.simulate(m, 10_000, {"d": ocp.Signal(np.arange(10_000), values)})
    assert run.sample("x", 10_000) == pytest.approx(np.sum(values**2), rel=1e-8)


def test_a_switch_on_a_state_is_an_edge_of_the_result():
    m = process(x=(1, lambda t, x: when(x < 2, x, 0.5)))
    run, crossing = ocp.simulate(m, 3), math.log(2)
    assert run.sample("x", 3) == pytest.approx(2 + 0.5 * (3 - crossing), rel=1e-8)
    assert np.abs(run.times - crossing).min() < 1e-8


def test_a_state_rests_where_its_rate_is_switched_off():
    assert final(lambda t, x: when(x < 2, 1, 0), 6) == pytest.approx(2, rel=1e-8)


def test_a_relay_on_a_double_integrator_keeps_its_period():
    m = process(x=(1, lambda t, x, v: v), v=(0, lambda t, x, v: when(x > 0, -1, 1)))
    end = 10 * 4 * math.sqrt(2)
    assert ocp.simulate(m, end).sample("x", end) == pytest.approx(1, rel=1e-6)


def test_a_damped_relay_is_followed_through_ever_shorter_swings():
    m = process(x=(1, lambda t, x, v: v), v=(0, lambda t, x, v: when(x > 0, -1, 1) - v))
    time, x, v, force = 0.0, 1.0, 0.0, -1.0
    for _ in range(12):

        def position(s, x=x, v=v, force=force):
            return x + force * s + (v - force) * (1 - math.exp(-s))

        swing = brentq(position, 1e-6, 10, xtol=1e-14)
        time, x, v, force = time + swing, 0.0, force + (v - force) * math.exp(-swing), -force
    assert ocp.simulate(m, time).sample("v", time) == pytest.approx(v, rel=1e-6)


def test_a_branch_may_be_undefined_where_it_is_not_taken():
    def rate(t, x, y):
        return when(x > 0, when(pyo.log(x) > -1, 0, x * pyo.log(x)), 0)

    run = ocp.simulate(process(x=(1, lambda t, x, y: -1), y=(0, rate)), 2)
    assert run.sample("y", 2) == pytest.approx(-0.75 * math.exp(-2), rel=1e-6)


def test_an_algebraic_jumps_with_its_condition():
    m = ocp.Process()
    m.x, m.q = ocp.State(initial=0), ocp.Algebraic(guess=1)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.q[t] ** 3 + m.q[t] == when(m.x[t] < 1, 2, 10))
    m.ode(m.x, lambda m, t: m.q[t])
    run = ocp.simulate(m, 2)
    assert run.sample("x", 2) == pytest.approx(3, rel=1e-7)
    assert run.sample("q", [0.999, 1.001]) == pytest.approx([1, 2], rel=1e-7)


@pytest.mark.parametrize("early", [lambda t, x: x < 0.93, lambda t, x: t < 0.93], ids=["x", "t"])
def test_the_jump_of_an_algebraic_sets_off_another_switch(early):
    m = ocp.Process()
    m.x, m.q = ocp.State(initial=0), ocp.Algebraic(guess=1)
    m.law = pyo.Constraint(
        m.t, rule=lambda m, t: m.q[t] ** 3 + m.q[t] == when(early(m.time[t], m.x[t]), 2, 10)
    )
    m.ode(m.x, lambda m, t: m.q[t] + when(m.q[t] > 1.5, 3, 0))
    assert ocp.simulate(m, 2).sample("x", 2) == pytest.approx(0.93 + 5 * 1.07, rel=1e-7)


@pytest.mark.parametrize(
    ("rate", "time"),
    [(lambda t, x: when(x < 2, 1, -3), 2), (lambda t, x: when(x > 5 - t, -4, 1.5), 2)],
    ids=["level", "moving"],
)
def test_a_relay_that_chatters_is_named(rate, time):
    with pytest.raises(ocp.SolveError, match=f"switch '.*x.*' in .* chatters at time {time}") as e:
        final(rate, 6)
    assert e.value.solution.times[-1] == pytest.approx(time)


def test_tanks_fill_from_empty():
    m = process(
        x=(0, lambda t, x, y: 0.5 - 0.25 * pyo.sqrt(x)),
        y=(0, lambda t, x, y: 0.25 * pyo.sqrt(x) - 0.5 * pyo.sqrt(y)),
    )
    assert ocp.simulate(m, 600).sample("y", 600) == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize(("power", "empty"), [(0.5, 1), (0.25, 2 / 3), (0.8, 2.5)])
def test_a_tank_drains_to_empty(power, empty):
    run = ocp.simulate(process(x=(1, lambda t, x: -2 * x**power)), 3)
    assert run.sample("x", empty / 2) == pytest.approx(0.5 ** (1 / (1 - power)), rel=1e-7)
    assert run.sample("x", 3) == pytest.approx(0, abs=1e-8)


def test_two_levels_even_out_through_an_orifice():
    m = process(a=(3, lambda t, a, b: -pyo.sqrt(a - b)), b=(1, lambda t, a, b: pyo.sqrt(a - b)))
    run = ocp.simulate(m, 5)
    assert run.sample("a", [1, 5]) == pytest.approx([2 + (math.sqrt(2) - 1) ** 2 / 2, 2], rel=1e-7)


def test_a_root_of_a_truly_negative_number_is_still_an_error():
    m = process(x=(1, lambda t, x, y: -1), y=(0, lambda t, x, y: pyo.sqrt(x)))
    with pytest.raises(ocp.SolveError, match="time 1"):
        ocp.simulate(m, 2)
