"""Fits of dead times and of recycles, to data from closed forms."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pyomo_ocp as ocp

TIMES = np.arange(0, 40.1, 0.5)
STEPS = {2.0: 1.0, 7.0: -2.0, 10.0: 2.0, 15.5: -2.0, 19.0: 2.0, 23.0: -2.0, 30.0: 1.0}


def response(times, gain, tau, lag):
    """First order plus dead time, under the `STEPS`."""
    since = (np.maximum(times - start - lag, 0) for start in STEPS)
    return gain * sum(
        h * (1 - np.exp(-s / tau)) for h, s in zip(STEPS.values(), since, strict=True)
    )


def logged(lag, noise=0.0, unit=1.0):
    errors = noise * np.random.default_rng(1).standard_normal(len(TIMES))
    u = sum(height * (start <= TIMES) for start, height in STEPS.items())
    return pd.DataFrame({"time": TIMES * unit, "u": u, "y": response(TIMES, 2, 1.5, lag) + errors})


def lagging(lag, unit=1.0):
    m = ocp.Process()
    m.y, m.u = ocp.State(initial=0), ocp.Control(initial=0)
    m.gain, m.tau, m.lag = ocp.Parameter(1.0), ocp.Parameter(unit), ocp.Parameter(lag)
    m.arrived = ocp.Delay(m.u, m.lag)
    m.ode(m.y, lambda m, t: (m.gain * m.arrived[t] - m.y[t]) / m.tau)
    return m


@pytest.mark.parametrize(("guess", "unit"), [(1.0, 1.0), (0.0, 3600.0), (0.0, 1e-4)])
def test_a_dead_time_and_its_interval_are_those_of_the_closed_form(guess, unit):
    data = logged(1.73, 0.05, unit)
    fit = ocp.fit(lagging(guess, unit), data)
    values, covariance = optimize.curve_fit(response, TIMES, data["y"], [2, 1.5, 1.7])
    scales = np.array([1, unit, unit])
    assert [fit.values[n] for n in ("gain", "tau", "lag")] == pytest.approx(values * scales, 1e-4)
    width = 2 * stats.t.ppf(0.975, len(TIMES) - 3) * math.sqrt(covariance[2, 2])
    assert np.ptp(fit.intervals["lag"]) == pytest.approx(width * unit, rel=1e-2)


@pytest.mark.slow
def test_a_far_guess_does_not_end_on_the_wrong_swing():
    fit = ocp.fit(lagging(0.2), logged(6.3, 0.02))
    assert fit.values["lag"] == pytest.approx(6.3, abs=0.02)


def test_a_dead_time_never_becomes_negative():
    fit = ocp.fit(lagging(1.0), logged(-0.2))
    assert 0 <= fit.values["lag"] < 1e-4 and any("lag is on a bound" in n for n in fit.notes)


def test_a_length_may_differ_between_experiments():
    data = [logged(lag).assign(lag=lag) for lag in (0.8, 2.1)]
    fit = ocp.fit(lagging(1.0), data)
    assert fit.values == pytest.approx({"gain": 2, "tau": 1.5}, rel=1e-6)


def test_a_delayed_state_may_be_what_is_measured():
    m = ocp.Process()
    m.x, m.u, m.lag = ocp.State(initial=0), ocp.Control(initial=0), ocp.Parameter(1.0)
    m.y = ocp.Delay(m.x, m.lag)
    m.ode(m.x, lambda m, t: (2 * m.u[t] - m.x[t]) / 1.5)
    assert ocp.fit(m, logged(1.73)).values["lag"] == pytest.approx(1.73, abs=1e-5)


def echo(times, rate, lag, start):
    """x' = -rate x(t - lag), from a constant history."""
    terms = (np.maximum(times - (k - 1) * lag, 0) ** k * (-rate) ** k for k in range(25))
    return start * sum(term / math.factorial(k) for k, term in enumerate(terms))


def echoing():
    m = ocp.Process()
    m.x = ocp.State(initial=1.5)
    m.rate, m.share, m.lag = ocp.Parameter(0.7), ocp.Parameter(1.0), ocp.Parameter(0.8)
    m.late = ocp.Delay(m.x, m.lag)
    m.ode(m.x, lambda m, t: -m.rate * m.share * m.late[t])
    return m


def echoes():
    times = np.linspace(0, 8, 41)
    noise = 0.01 * np.random.default_rng(2).standard_normal(len(times))
    return pd.DataFrame({"time": times, "x": echo(times, 0.9, 1.1, 2.0) + noise})


def test_a_recycle_is_fitted_with_its_length_and_its_start():
    data, names = echoes(), ["rate", "lag", "x(0)"]
    fit = ocp.fit(echoing(), data, names)
    values, covariance = optimize.curve_fit(echo, data["time"], data["x"], [0.9, 1.1, 2])
    assert [fit.values[name] for name in names] == pytest.approx(values, rel=1e-5)
    errors = np.sqrt(covariance.diagonal())
    assert [fit.errors[name] for name in names] == pytest.approx(errors, rel=1e-3)


def test_a_product_in_a_recycle_is_not_identifiable():
    with pytest.warns(UserWarning, match="cannot tell rate, share apart"):
        fit = ocp.fit(echoing(), echoes(), ["rate", "share", "lag", "x(0)"])
    assert fit.values["rate"] * fit.values["share"] == pytest.approx(0.9, rel=1e-2)
