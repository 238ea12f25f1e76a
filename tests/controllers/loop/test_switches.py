"""Loops around plants with conditions, against closed forms."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ocp as ocp

when = pyo.Expr_if


def plant(rate=lambda t, x, u: u):
    m = ocp.Process()
    m.x, m.u = ocp.State(initial=0), ocp.Control(bounds=(-5, 5), initial=1)
    m.ode(m.x, lambda m, t: rate(m.time[t], m.x[t], m.u[t]))
    return m


def steady_feed():
    return ocp.Law(1, lambda t, values: {"u": 1})


def test_a_named_expression_jumps_at_its_switch_within_a_sample():
    m = plant(lambda t, x, u: when(x < 1.3, u, 2 * u))
    m.flow = pyo.Expression(m.t, rule=lambda m, t: when(m.x[t] < 1.3, 1, 2) * m.x[t])
    run, times = ocp.closed_loop(m, steady_feed(), 3), np.array([1.1, 1.2999, 1.3001, 1.7])
    assert run.sample("x", 3) == pytest.approx(1.3 + 2 * 1.7, rel=1e-8)
    exact = np.where(times < 1.3, times, 2 * (2 * times - 1.3))
    assert run.sample("flow", times) == pytest.approx(exact, rel=1e-8)


@pytest.mark.parametrize(
    "dose",
    [
        lambda age: 1e4 * pyo.exp(-math.pi * (1e4 * (age - 1.37)) ** 2),
        ocp.Lookup([0, 1.37, 1.3701, 1.3702, 9], [0, 0, 1e4, 0, 0]),
    ],
    ids=["pulse", "table"],
)
def test_a_plant_and_its_predictor_get_a_dose_that_a_state_sets_off(dose):
    m = plant()
    m.given = ocp.State(initial=0)
    m.ode(m.given, lambda m, t: dose(m.x[t]))
    run = ocp.closed_loop(m, steady_feed(), 3, ocp.Predictor(m))
    assert [run.sample(name, 2.5) for name in ("given", "estimate.given")] == pytest.approx([1, 1])


def test_a_violation_that_lasts_a_moment_is_seen_at_its_size():
    m = plant()
    m.q = ocp.Algebraic(bounds=(None, 4))
    m.law = pyo.Constraint(
        m.t, rule=lambda m, t: m.q[t] == when(pyo.inequality(1.31, m.x[t], 1.311), 10, 0)
    )
    assert ocp.closed_loop(m, steady_feed(), 3).violation("q") == pytest.approx(6, rel=1e-7)


@pytest.mark.parametrize(
    ("rate", "cost", "exact"),
    [
        (lambda t, x, u: u, lambda t, x: when(x > 1.3, 1, 0), 1.7),
        (lambda t, x, u: u, lambda t, x: when((t - 2.4) ** 2 < 1e-6, 500 * x, 0), 2.4),
        (lambda t, x, u: u, lambda t, x: pyo.exp(-(((t - 2.4) / 1e-3) ** 2)), 1e-3 * math.pi**0.5),
        (lambda t, x, u: when(t < 1.3, 0, u), lambda t, x: x, 1.7**2 / 2),
    ],
    ids=["state", "moment", "pulse", "plant"],
)
def test_the_cost_of_a_loop_sees_each_switch(rate, cost, exact):
    problem = ocp.OptimalControl(m := plant(rate), 2)
    problem.cost = ocp.IntegralCost(lambda m, t: cost(m.time[t], m.x[t]))
    table = ocp.compare_controllers(m, {"law": steady_feed()}, 3, cost=problem)
    assert table["cost"].item() == pytest.approx(exact, rel=1e-6)


def test_the_squared_error_sees_a_jump_within_a_sample():
    m = plant()
    m.y = pyo.Expression(m.t, rule=lambda m, t: when(m.time[t] < 1.3, 0, 2))
    table = ocp.compare_controllers(m, {"p": ocp.PID("y", "u", 0, 1, 1)}, 3)
    assert table["cost"].item() == pytest.approx(4 * 1.7, rel=1e-8)


def test_a_sensor_reads_the_side_of_a_switch_that_holds():
    m = plant(lambda t, x, u: when(x < 0.7, 0.3 * u, 0))
    m.filling = pyo.Expression(m.t, rule=lambda m, t: when(m.x[t] < 0.7, 1, 0))
    m.late = pyo.Expression(m.t, rule=lambda m, t: when(m.time[t] >= 4, 1, 0))
    seen = []
    ocp.closed_loop(m, ocp.Law(1, lambda t, values: seen.append(values) or {"u": 1}), 6)
    assert [values["filling"] for values in seen] == [1, 1, 1, 0, 0, 0]
    assert [values["late"] for values in seen] == [0, 0, 0, 0, 1, 1]


@pytest.mark.parametrize("level", [2.5, 2])
def test_a_plant_that_chatters_is_named_and_its_record_is_kept(level):
    m = plant(lambda t, x, u: when(x < level, u, -3))
    with pytest.raises(ocp.SolveError, match=f"switch 'x<{level}' in .* chatters") as error:
        ocp.closed_loop(m, steady_feed(), 6)
    run = error.value.solution
    assert run.status == "failed" and run.final_time == pytest.approx(level)
    assert run.sample("x", [1, level]) == pytest.approx([1, level])
