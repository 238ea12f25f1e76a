import math
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import integrate, linalg, optimize

import pyomo_ocp as ocp

BOTH = pytest.mark.parametrize("kind", [ocp.EKF, ocp.MHE])


def linear(A):
    m = ocp.Process()
    m.x = ocp.State([0, 1], initial=[1, 0])
    m.u = ocp.Control()
    m.d = ocp.Disturbance(0.2)
    m.ode(m.x, lambda m, i, t: A[i][0] * m.x[0, t] + A[i][1] * m.x[1, t] + (m.d, m.u)[i][t])
    m.y = pyo.Expression(m.t, rule=lambda m, t: m.x[0, t] + 2 * m.x[1, t])
    return m


def kalman(A, times, inputs, values, noise, start, doubt, deviations):
    """The textbook filter for x and d, on the exactly sampled model."""
    F = np.block([[np.array(A), np.eye(2)], [np.zeros((2, 4))]])  # of x, d and u
    C, x, P = np.array([[1, 2, 0], [0, 1, 0]]), np.array(start), np.diag(np.square(doubt))
    for dt, u, y in zip(np.diff(times, prepend=times[0]), inputs, values, strict=True):
        step = linalg.expm(F * dt)[:3]

        def spread(time):
            reach = linalg.expm(F * time)[:3, :3] * noise
            return reach @ reach.T

        x = step @ np.append(x, u)
        P = step[:, :3] @ P @ step[:, :3].T + integrate.quad_vec(spread, 0, dt, epsabs=1e-13)[0]
        for row, value, deviation in zip(C, y, deviations, strict=True):
            if not math.isnan(value):
                gain = P @ row / (row @ P @ row + deviation**2)
                x, P = x + gain * (value - row @ x), P - np.outer(gain, row @ P)
        yield x, P


@pytest.mark.parametrize("A", [[[0, 1], [-2, -0.5]], [[-1, 1], [0, -4000]]], ids=["slow", "stiff"])
@pytest.mark.parametrize("kind", [ocp.EKF, lambda *a: ocp.MHE(*a, window=4)], ids=["EKF", "MHE"])
def test_on_a_linear_model_it_is_the_kalman_filter(kind, A):
    rng = np.random.default_rng(0)
    times, inputs = 3 + np.cumsum(rng.uniform(0.1, 0.5, 14)), rng.normal(size=14)
    values = np.where(rng.random((14, 2)) < 0.25, math.nan, rng.normal(size=(14, 2)))
    noise, doubt = {"x[0]": 0.3, "d": 0.1}, {"x": 0.5, "d": 1}
    estimator = kind(linear(A), {"y": 0.2, "x[1]": 0.4}, noise, doubt, ["d"])
    expected = kalman(
        A, times, inputs, values, [0.3, 0, 0.1], [1, 0, 0.2], [0.5, 0.5, 1], [0.2, 0.4]
    )
    for t, u, (y, v), (x, P) in zip(times, inputs, values, expected, strict=True):
        found = estimator.step(t, {"u": u}, {"y": y} | ({} if math.isnan(v) else {"x[1]": v}))
        assert [found[name] for name in estimator.names] == approx(x, abs=2e-6)
        assert estimator.covariance == approx(P, abs=2e-6)


def test_mhe_finds_the_best_course_within_a_bound():
    m = ocp.Process()
    m.x = ocp.State(initial=0.5, bounds=(0, None))
    m.ode(m.x, lambda m, t: 0)
    values, settings = np.array([0.3, -0.8, -0.5, 0.9]), ({"x": 0.5}, {"x": 0.4}, {"x": 1})
    mhe, ekf = ocp.MHE(m, *settings), ocp.EKF(m, *settings)
    found = [[each.step(t, {}, {"x": y})["x"] for each in (mhe, ekf)] for t, y in enumerate(values)]
    assert found[2][1] < -0.1
    assert found[2][0] == approx(0, abs=1e-9)
    rows = np.vstack([np.eye(4)[:1], np.eye(4) / 0.5, np.diff(np.eye(4), axis=0) / 0.4])
    best = optimize.lsq_linear(rows, [0.5, *values / 0.5, 0, 0, 0], (0, np.inf), "bvls").x
    assert found[3][0] == approx(best[-1], abs=1e-7)


def tanks(k):
    """Two tanks in series. The first one's outflow is given implicitly."""
    m = ocp.Process()
    m.upper, m.lower = ocp.State(initial=2, bounds=(0, None)), ocp.State(initial=1)
    m.feed = ocp.Control(guess=1)
    m.k = ocp.Parameter(k, bounds=(0.1, 5))
    m.flow = ocp.Algebraic(guess=1, bounds=(0, None))
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.flow[t] ** 3 + m.flow[t] == m.k * m.upper[t])
    m.ode(m.upper, lambda m, t: m.feed[t] - m.flow[t])
    m.ode(m.lower, lambda m, t: m.flow[t] - pyo.sqrt(m.lower[t]))
    return m


@pytest.mark.parametrize("kind", [ocp.EKF, lambda *a, **k: ocp.MHE(*a, window=5, **k)])
def test_a_hidden_state_and_a_parameter_of_a_dae_are_recovered(kind):
    noise, doubt = {"upper": 1e-3, "lower": 1e-3, "k": 1e-3}, {"upper": 1, "lower": 0.1, "k": 0.5}
    estimator = kind(tanks(1), {"lower": 0.01}, noise, doubt, ["k"], initial={"upper": 1.3})
    steps = SimpleNamespace(dt=0.5, step=lambda t, values: {"feed": 0.5 + (t % 10 < 5)})
    run = ocp.closed_loop(tanks(1.5), steps, 40, estimator, {"lower": 0.01}, 0, measure=["lower"])
    assert run.sample("estimate.k", 39.5) == approx(1.5, abs=0.03)
    assert estimator.errors["k"] < 0.02
    for name in ("upper", "flow"):
        assert run.sample(f"estimate.{name}", 39.5) == approx(run.sample(name, 39.5), abs=0.02)


@BOTH
@pytest.mark.parametrize("ramps", [False, True])
def test_without_measurements_it_follows_ramps_signals_and_delays(kind, ramps):
    m = ocp.Process()
    m.x = ocp.State(initial=1)
    m.u, m.w = ocp.Control(initial=0.3), ocp.Control(guess=ocp.Signal([0, 9], [0, 3], "linear"))
    m.d = ocp.Disturbance(ocp.Signal([0, 1.3], [0, 1]))
    m.late = ocp.Delay(m.u, 0.7)
    m.ode(m.x, lambda m, t: m.late[t] + m.u[t] + m.w[t] + m.d[t] + m.time[t] - m.x[t] ** 2)
    law = SimpleNamespace(dt=0.5, ramps=ramps, step=lambda t, values: {"u": math.sin(3 * t)})
    run = ocp.closed_loop(m, law, 3, kind(m, {"x": 1}), measure=lambda t, values: {})
    assert run.sample("estimate.x")[:-1] == approx(run.sample("x")[:-1], abs=1e-6)


@BOTH
def test_an_estimated_offset_makes_mpc_offset_free_from_one_output(kind):
    A = [[-1, 1], [0, -2]]
    problem = ocp.OptimalControl(linear(A), 2)
    problem.error = ocp.Tracking("x[0]", 1, at="samples")
    problem.moves = ocp.MovePenalty("u", 0.1)
    estimator = kind(linear(A), {"x[0]": 0.01}, {"offset.x[1]": 0.05}, estimate=["offset.x[1]"])
    mpc = ocp.MPC(problem, 0.5, offset_free=0)
    run = ocp.closed_loop(linear([[-1, 1], [0, -3]]), mpc, 15, estimator, measure=["x[0]"])
    assert run.sample("x[0]", 15) == approx(1, abs=1e-3)


def test_an_online_fit_forgets_what_has_left_its_window():
    m = ocp.Process()
    m.x = ocp.State(initial=1)
    m.k = ocp.Parameter(1, bounds=(0, 3))
    m.ode(m.x, lambda m, t: -m.k * m.x[t])
    rates, fit = [0, 0.5, 0.5, 2, 2, 2, 9, 9], ocp.OnlineFit(m, ["k"], window=2)
    states = np.exp(-0.1 * np.cumsum(rates))
    found = [fit.step(0.1 * k, {}, {"x": x})["k"] for k, x in enumerate(states)]
    assert [found[k] for k in (0, 1, 2, 4, 7)] == approx([1, 0.5, 0.5, 2, 3], abs=1e-4)
    assert 0.6 < found[3] < 1.9


@BOTH
def test_mistakes_are_named(kind):
    m = tanks(1)
    with pytest.raises(ocp.ModelError, match="Did you mean 'lower'"):
        kind(m, {"lowr": 0.1})
    with pytest.raises(ocp.ModelError, match="standard deviations by name"):
        kind(m, ["lower"])
    estimator = kind(m, {"lower": 0.1})
    estimator.step(1, {}, {"lower": 1})
    with pytest.raises(ocp.ModelError, match="no value of 'feed'"):
        estimator.step(2, {}, {"lower": 1})
    with pytest.raises(ocp.ModelError, match="Let time rise"):
        estimator.step(1, {"feed": 1}, {"lower": 1})
