"""Fits and estimators on models with conditions, against closed forms and SciPy's events."""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import optimize
from scipy.integrate import solve_ivp

import pyomo_ocp as ocp

when = pyo.Expr_if
TIMES = np.arange(0, 10.1, 0.5)


def process(rate, initial=0, **parameters):
    m = ocp.Process()
    m.x = ocp.State(initial=initial)
    for name, value in parameters.items():
        setattr(m, name, ocp.Parameter(value))
    m.ode(m.x, lambda m, t: rate(m, m.time[t], m.x[t]))
    return m


def heated(s, k=0.5):
    """Heating ends at the time s."""
    return process(lambda m, t, x: when(t < m.s, 1, 0) - m.k * x, s=s, k=k)


def heated_exactly(t, s, k=0.5):
    return -np.expm1(-k * np.minimum(t, s)) / k * np.exp(-k * np.maximum(t - s, 0))


def throttled(c, k=0.5, algebraic=False):
    """The feed falls from 2 to 1 at the level c."""
    if not algebraic:
        return process(lambda m, t, x: when(x < m.c, 2, 1) - m.k * x, c=c, k=k)
    m = ocp.Process()
    m.x, m.q = ocp.State(initial=0), ocp.Algebraic(guess=2)
    m.c, m.k = ocp.Parameter(c), ocp.Parameter(k)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.q[t] ** 3 + m.q[t] == when(m.x[t] < m.c, 10, 2))
    m.ode(m.x, lambda m, t: m.q[t] - m.k * m.x[t])
    return m


def throttled_exactly(t, c, k=0.5):
    s = -np.log(1 - c * k / 2) / k
    return np.where(t < s, -2 * np.expm1(-k * t) / k, 1 / k + (c - 1 / k) * np.exp(-k * (t - s)))


def dosed(s, rate=500):
    """A dose that takes a five-hundredth of a unit of time."""
    return process(
        lambda m, t, x: when(t < m.s, 0, when(t < m.s + 0.002, m.r, 0)) - x / 4, s=s, r=rate
    )


def dosed_exactly(t, s, rate=500):
    given = np.clip(t - s, 0, 0.002)
    return -4 * rate * np.expm1(-given / 4) * np.exp(-np.maximum(t - s - given, 0) / 4)


def noisy(values, size=0.01):
    return values + size * np.random.default_rng(0).normal(size=len(values))


@pytest.mark.parametrize(
    ("m", "exact", "truth"),
    [
        (heated(2), heated_exactly, {"s": 3.2, "k": 0.4}),
        (throttled(1), throttled_exactly, {"c": 1.6, "k": 0.4}),
        (throttled(1, algebraic=True), throttled_exactly, {"c": 1.6, "k": 0.4}),
        (dosed(3.1, 300), lambda t, r: dosed_exactly(t, 3.1, r), {"r": 500}),
        (dosed(3.1), dosed_exactly, {"s": 3.3}),
    ],
    ids=["time", "threshold", "algebraic", "dose", "time of a dose"],
)
def test_a_fit_finds_a_switch_with_the_errors_of_the_closed_form(m, exact, truth):
    data = noisy(exact(TIMES, *truth.values()))
    values, covariance = optimize.curve_fit(exact, TIMES, data, list(truth.values()))
    result = ocp.fit(m, pd.DataFrame({"time": TIMES, "x": data}), list(truth))
    assert list(result.values.values()) == pytest.approx(values, rel=1e-5)
    assert list(result.errors.values()) == pytest.approx(np.sqrt(covariance.diagonal()), rel=1e-4)


def test_a_switch_that_another_sets_off_moves_with_it():
    m = ocp.Process()
    m.x, m.q, m.c = ocp.State(initial=0), ocp.Algebraic(guess=1), ocp.Parameter(2)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.q[t] ** 3 + m.q[t] == when(m.x[t] < m.c, 2, 10))
    m.ode(m.x, lambda m, t: m.q[t] + when(m.q[t] > 1.5, 3, 0))

    def exact(t, c):
        return t + 4 * np.maximum(t - c, 0)

    data = noisy(exact(TIMES, 3.2))
    values, covariance = optimize.curve_fit(exact, TIMES, data, [3.2])
    result = ocp.fit(m, pd.DataFrame({"time": TIMES, "x": data}), ["c"])
    assert result.values["c"] == pytest.approx(values[0], rel=1e-6)
    assert result.errors["c"] == pytest.approx(math.sqrt(covariance[0, 0]), rel=1e-4)


def test_switches_whose_guesses_coincide_are_told_apart():
    m = process(
        lambda m, t, x: when(t < 5, 1, 0) + when(t < m.a, 2, 0) + when(t < m.b, -4, 0), a=5, b=5
    )
    data = np.minimum(TIMES, 5) + 2 * np.minimum(TIMES, 6.2) - 4 * np.minimum(TIMES, 3.7)
    result = ocp.fit(m, pd.DataFrame({"time": TIMES, "x": data}), ["a", "b"])
    assert result.values == pytest.approx({"a": 6.2, "b": 3.7}, rel=1e-6)


def test_a_guess_may_fall_on_a_step_of_an_input():
    m = ocp.Process()
    m.x, m.u, m.s = ocp.State(initial=0), ocp.Control(), ocp.Parameter(4)
    m.ode(m.x, lambda m, t: when(m.time[t] < m.s, m.u[t], 0) - 3 * m.u[t])
    given = np.minimum(TIMES, 4) + 2 * np.maximum(TIMES - 4, 0)
    data = {"time": TIMES, "u": 1 + (TIMES >= 4), "x": np.minimum(given, 7.4) - 3 * given}
    assert ocp.fit(m, pd.DataFrame(data), ["s"]).values["s"] == pytest.approx(5.7, rel=1e-6)


def test_the_errors_of_a_relay_agree_with_an_integration_by_events():
    def swing(times, k, c):
        def crossing(_, y):
            return y[0] - c

        start, y, force, found = 0.0, [1.0, 0.0], -1, []
        while start < times[-1]:
            crossing.terminal, crossing.direction = True, force
            settings = {"events": crossing, "dense_output": True, "rtol": 1e-12, "atol": 1e-12}
            part = solve_ivp(lambda _, y, f=force: [y[1], f - k * y[1]], (start, 11), y, **settings)
            found += [part.sol(t)[0] for t in times if start <= t < part.t[-1]]
            start, y, force = part.t[-1], part.y[:, -1], -force
        return np.array(found)

    m = ocp.Process()
    m.x, m.v, m.k, m.c = (
        ocp.State(initial=1),
        ocp.State(initial=0),
        *map(ocp.Parameter, (0.18, 0.15)),
    )
    m.ode(m.x, lambda m, t: m.v[t])
    m.ode(m.v, lambda m, t: when(m.x[t] > m.c, -1, 1) - m.k * m.v[t])
    data = noisy(swing(TIMES, 0.2, 0.1))
    values, covariance = optimize.curve_fit(swing, TIMES, data, [0.2, 0.1], epsfcn=1e-12)
    result = ocp.fit(m, pd.DataFrame({"time": TIMES, "x": data}), ["k", "c"])
    assert list(result.values.values()) == pytest.approx(values, rel=1e-5)
    assert list(result.errors.values()) == pytest.approx(np.sqrt(covariance.diagonal()), rel=1e-4)


@pytest.mark.parametrize("algebraic", [False, True])
@pytest.mark.parametrize("early", [lambda t: t <= 5, lambda t: t < 5], ids=["<=", "<"])
def test_a_row_on_a_switch_of_an_output_counts_as_written(early, algebraic):
    m = process(lambda m, t, x: -x / 4, initial=1, a=1, b=1)

    def reading(m, t):
        return when(early(m.time[t]), m.a, m.b) * m.x[t]

    m.y = ocp.Algebraic() if algebraic else pyo.Expression(m.t, rule=reading)
    if algebraic:
        m.law = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == reading(m, t))
    columns = np.exp(-TIMES / 4)[:, None] * np.column_stack([early(TIMES), ~early(TIMES)])
    data = noisy(columns @ [2, 7])
    result = ocp.fit(m, pd.DataFrame({"time": TIMES, "y": data}), ["a", "b"])
    assert list(result.values.values()) == pytest.approx(np.linalg.lstsq(columns, data)[0], 1e-6)


def test_an_output_with_a_condition_on_a_state_is_fitted_and_shown_exactly():
    m = process(lambda m, t, x: -m.k * x, initial=1, k=0.29)
    m.y = pyo.Expression(m.t, rule=lambda m, t: when(m.x[t] > 0.5, 10, 1) * m.x[t])
    m.low = pyo.Expression(m.t, rule=lambda m, t: when(m.x[t] < 0.2, 1, 0))
    x = np.exp(-0.3 * TIMES)
    result = ocp.fit(m, pd.DataFrame({"time": TIMES, "y": np.where(x > 0.5, 10, 1) * x}), ["k"])
    assert result.values["k"] == pytest.approx(0.3, rel=1e-7)
    around = math.log(5) / 0.3 + np.array([-1e-5, 1e-5])
    assert result.runs[0].sample("low", around) == pytest.approx([0, 1])


def test_a_switch_that_moves_no_state_is_not_identifiable():
    m = process(lambda m, t, x: -x / 4, initial=1, s=3.2)
    m.y = pyo.Expression(m.t, rule=lambda m, t: when(m.time[t] < m.s, 1, 2) * m.x[t])
    data = noisy(np.where(TIMES < 3.3, 1, 2) * np.exp(-TIMES / 4))
    with pytest.warns(ocp.OcpWarning, match="say nothing of s"):
        assert not ocp.fit(m, pd.DataFrame({"time": TIMES, "y": data}), ["s"]).identifiable


def test_a_fit_runs_a_tank_down_to_empty():
    def level(t, k):
        return np.maximum(1 - k * t / 2, 0) ** 2

    data = noisy(level(TIMES, 0.3))
    values, covariance = optimize.curve_fit(level, TIMES, data, [0.3])
    m = process(lambda m, t, x: -m.k * pyo.sqrt(x), initial=1, k=0.5)
    result = ocp.fit(m, pd.DataFrame({"time": TIMES, "x": data}), ["k"])
    assert result.values["k"] == pytest.approx(values[0], rel=1e-5)
    assert result.errors["k"] == pytest.approx(math.sqrt(covariance[0, 0]), rel=1e-4)


@pytest.mark.parametrize("estimator", [ocp.EKF, ocp.MHE])
@pytest.mark.parametrize(
    ("m", "exact", "name", "truth"),
    [
        (heated(3.2), heated_exactly, "s", 3.2),
        (heated(3), heated_exactly, "s", 3),
        (throttled(1.6), throttled_exactly, "c", 1.6),
        (throttled(1.6, algebraic=True), throttled_exactly, "c", 1.6),
        (dosed(3.3), dosed_exactly, "s", 3.3),
    ],
    ids=["time", "time of a sample", "threshold", "algebraic", "dose"],
)
def test_a_filter_learns_as_much_of_a_switch_as_the_data_hold(estimator, m, exact, name, truth):
    times = TIMES[:13]
    found = estimator(m, {"x": 0.01}, {}, {"x": 0, name: 0.3}, [name])
    for t in times:
        estimate = found.step(t, {}, {"x": exact(t, truth)})
    slopes = (exact(times, truth + 1e-7) - exact(times, truth)) / 1e-7
    assert estimate[name] == pytest.approx(truth, rel=1e-6)
    assert found.errors[name] == pytest.approx((0.3**-2 + slopes @ slopes / 1e-4) ** -0.5, 1e-4)


@pytest.mark.parametrize(
    ("m", "exact", "name", "truth"),
    [(heated(3), heated_exactly, "s", 3.7), (throttled(1), throttled_exactly, "c", 1.7)],
    ids=["time", "threshold"],
)
def test_mhe_moves_a_switch_to_where_the_data_put_it(m, exact, name, truth):
    mhe = ocp.MHE(m, {"x": 1e-4}, {}, {"x": 0, name: 1}, [name], window=12)
    for t in TIMES[:12]:
        estimate = mhe.step(t, {}, {"x": exact(t, truth)})
    assert mhe.converged and estimate[name] == pytest.approx(truth, rel=1e-6)


def test_the_predictor_gives_a_short_dose_in_full():
    predictor = ocp.Predictor(dosed(3.3))
    found = [predictor.step(t, {})["x"] for t in TIMES]
    assert found == pytest.approx(dosed_exactly(TIMES, 3.3), abs=1e-7)


def test_the_predictor_reports_the_side_of_a_switch_that_holds():
    m = process(lambda m, t, x: when(x < 0.7, 0.3, 0))
    m.filling = pyo.Expression(m.t, rule=lambda m, t: when(m.x[t] < 0.7, 1, 0))
    m.late = ocp.Algebraic()
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.late[t] == when(m.time[t] >= 4, 1, 0))
    predictor = ocp.Predictor(m)
    found = pd.DataFrame([predictor.step(t, {}) for t in TIMES])
    assert found["filling"].tolist() == (TIMES < 7 / 3).tolist()
    assert found["late"].tolist() == pytest.approx((TIMES >= 4) * 1.0, abs=1e-8)
