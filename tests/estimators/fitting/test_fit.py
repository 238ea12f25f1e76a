import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import optimize, stats

import pyomo_ocp as ocp

TIMES = np.array([0.2, 0.3, 0.7, 1.1, 1.2, 1.9, 2.5, 3.1, 4, 5.5, 6, 8])


def series(initial=1, time_units=None, **k):
    """A turns into B at the rate k1, and B decays at k2."""
    m = ocp.Process(time_units=time_units, check_units=False)
    m.a, m.b = ocp.State(initial=initial, units="mol/l"), ocp.State(initial=0)
    m.k1, m.k2 = ocp.Parameter(k.get("k1", 0.5)), ocp.Parameter(k.get("k2", 0.1))
    m.ode(m.a, lambda m, t: -m.k1 * m.a[t])
    m.ode(m.b, lambda m, t: m.k1 * m.a[t] - m.k2 * m.b[t])
    return m


def exact(t, k1=1.2, k2=0.3, a=1):
    return a * np.exp(-k1 * t), a * k1 * (np.exp(-k1 * t) - np.exp(-k2 * t)) / (k2 - k1)


def table(seed=0, noise=(0.01, 0.01), **truth):
    rng, (a, b) = np.random.default_rng(seed), exact(TIMES, **truth)
    columns = {"a": rng.normal(a, noise[0]), "b": rng.normal(b, noise[1])}
    return pd.DataFrame({"time": TIMES} | columns)


def test_it_agrees_with_least_squares_on_the_closed_form():
    data = table()
    data.loc[[2, 5], "a"] = np.nan
    values = np.append(data["a"], data["b"])
    seen, sigma = np.isfinite(values), np.repeat([1, 0.5], len(TIMES))
    best, covariance = optimize.curve_fit(
        lambda _, *k: np.ravel(exact(TIMES, *k))[seen], None, values[seen], [1, 0.2], sigma[seen]
    )
    result = ocp.fit(series(), data, ["k1", "k2"], weights={"b": 4})
    errors = np.sqrt(covariance.diagonal())
    assert list(result.values.values()) == approx(best, rel=1e-5)
    widths = np.ravel([np.diff(pair) for pair in result.intervals.values()])
    assert widths == approx(2 * stats.t.ppf(0.975, seen.sum() - 2) * errors, rel=1e-4)
    assert result.correlation.loc["k1", "k2"] == approx(covariance[0, 1] / errors.prod(), abs=1e-4)
    assert result.identifiable


@pytest.mark.slow
def test_the_intervals_hold_the_truth_95_times_in_100():
    held = []
    for seed in range(200):
        found = ocp.fit(series(None), table(seed, (0.005, 0.02)), ["k1", "k2"]).intervals
        truth = {"k1": 1.2, "k2": 0.3, "a(0)": 1}
        held.append([found[name][0] <= value <= found[name][1] for name, value in truth.items()])
    assert np.all((np.mean(held, axis=0) >= 0.9) & (np.mean(held, axis=0) <= 0.99))


def test_each_experiment_has_its_own_unknown_start():
    data = [table(noise=(0, 0), a=2), table(noise=(0, 0), a=0.5)[["time", "b"]]]
    result = ocp.fit(series(), data, {"k1": 2, "k2": 0.2}, initial={"a": ocp.Free()})
    expected = {"k1": 1.2, "k2": 0.3, "a(0) in experiment 1": 2, "a(0) in experiment 2": 0.5}
    assert result.values == approx(expected, rel=1e-5)
    assert result.parameters.keys() == {"k1", "k2"}


def test_the_default_weights_do_not_depend_on_units():
    m, data = series(), table(noise=(0.002, 0.03))
    m.milli = pyo.Expression(m.t, rule=lambda m, t: 1e6 * m.b[t])
    other = data.assign(milli=1e6 * data["b"]).drop(columns="b")
    assert ocp.fit(m, other).values == approx(ocp.fit(m, data).values, rel=1e-5)


def test_a_bound_holds_and_is_noted():
    result = ocp.fit(series(), table(), ["k1", "k2"], bounds={"k1": (0, 1)})
    assert result.values["k1"] == approx(1) and result.intervals["k1"][1] <= 1
    assert "k1 is on a bound" in str(result)


@pytest.mark.parametrize("between", ["step", "linear"])
def test_a_dae_that_starts_at_rest_under_recorded_inputs(between):
    def tank(k):
        m = ocp.Process()
        m.h = ocp.State(initial=ocp.Steady(1))
        m.feed, m.k, m.area = ocp.Control(), ocp.Parameter(k), ocp.Parameter(k)
        m.flow = ocp.Algebraic(guess=1)
        m.law = pyo.Constraint(m.t, rule=lambda m, t: m.flow[t] ** 3 + m.flow[t] == m.k * m.h[t])
        m.ode(m.h, lambda m, t: (m.feed[t] - m.flow[t]) / m.area)
        return m

    feed = ocp.Signal([0, 2, 5], [1, 2, 0.5], between)
    run = ocp.simulate(tank(1), 8, {"feed": feed}, parameters={"k": 1.7, "area": 0.6})
    result = ocp.fit(
        tank(1), run.to_frame(np.arange(17) / 2)[["time", "feed", "h"]], between=between
    )
    assert result.values == approx({"k": 1.7, "area": 0.6}, rel=1e-5)
    assert result.evaluations < 20


def test_what_the_data_cannot_tell_is_named():
    m = ocp.Process()
    m.a = ocp.State(initial=ocp.Free(0, 5))
    m.p, m.q, m.idle = ocp.Parameter(1), ocp.Parameter(2), ocp.Parameter(3)
    m.ode(m.a, lambda m, t: -m.p * m.q * m.a[t])
    with pytest.warns(ocp.OcpWarning, match="cannot tell p, q apart, and say nothing of idle"):
        result = ocp.fit(m, table()[["time", "a"]])
    assert result.values["p"] * result.values["q"] == approx(1.2, abs=0.1)
    assert result.intervals["p"] == (-np.inf, np.inf)
    assert result.correlation.loc["p", "q"] == approx(-1)
    assert result.errors["a(0)"] < 0.05


def test_a_file_in_other_units_with_a_clock(tmp_path):
    rows = [f"10:{t:02}:00;{1000 * np.exp(-1.2 * t):.8f}".replace(".", ",") for t in range(5)]
    (tmp_path / "log.csv").write_text("\n".join(["Time;A [mmol/l]", *rows]))
    result = ocp.fit(series(time_units="min"), tmp_path / "log.csv", ["k1"])
    assert result.values["k1"] == approx(1.2, rel=1e-5)
    m = series(k1=0.01)
    m.other = ocp.Parameter(1, units="1/min")
    with pytest.warns(ocp.OcpWarning, match="time_units='min'"):
        ocp.fit(m, tmp_path / "log.csv", ["k1"])


def test_the_result_is_drawn_and_saved(tmp_path):
    result = ocp.fit(series(), table().assign(time=TIMES + 1.7e9, other=1), initial=ocp.Free())
    result.save(tmp_path / "fit.ocp")
    loaded = ocp.load(tmp_path / "fit.ocp")
    assert str(loaded) == str(result)
    assert "time counts from the first row" in str(result) and "has no other" in str(result)
    drawn = loaded.plot().axes[1].lines[0].get_ydata()
    assert np.sqrt(np.mean(drawn**2)) == approx(result.rms["a"])


def test_a_fit_that_is_stuck_on_a_plateau_is_doubted():
    with pytest.warns(ocp.OcpWarning) as caught:
        ocp.fit(series(), table()[["time", "a"]], {"k1": 1e-4}, bounds={"k1": (0, 1e-3)})
    assert "misses the course of a" in str(caught[0].message)


def test_inputs_by_experiment_and_a_start_among_the_parameters():
    m = ocp.Process()
    m.a, m.k, m.heat = ocp.State(initial=5), ocp.Parameter(1), ocp.Disturbance(1)
    m.ode(m.a, lambda m, t: -m.k * m.heat[t] * m.a[t])
    data = [table(noise=(0, 0), k1=k1)[["time", "a"]] for k1 in (0.6, 1.2)]
    result = ocp.fit(m, data, ["k", "a(0)"], inputs=[{"heat": 1}, {"heat": 2}])
    assert list(result.values.values()) == approx([0.6, 1, 1], rel=1e-5)
    with pytest.warns(ocp.OcpWarning, match="no column for heat.*column warmth"):
        ocp.fit(m, data[0].assign(warmth=3), ["k", "a(0)"])


def test_mistakes_are_named():
    heater = ocp.library.flow_heater.cells()
    data = pd.DataFrame({"time": [0, 1, 2, 3], "y": 24.0, "u": 0.0})
    for change, error, message in [
        (lambda d: d.drop(columns="u"), ocp.DataError, "no values of the control 'u'"),
        (lambda d: d.drop(columns="y"), ocp.DataError, "Name a column after one of"),
        (lambda d: d.assign(q=[1, 1, 2, 2]), ocp.DataError, "'q' changes within"),
        (lambda d: d.rename(columns={"y": "y [K]"}), ocp.DataError, "is in K in"),
        (lambda d: d[1:2], ocp.DataError, "Give more data"),
    ]:
        with pytest.raises(error, match=message):
            ocp.fit(heater, change(data), ["b1"])
    with pytest.raises(ocp.ModelError, match="Did you mean 'b1'"):
        ocp.fit(heater, data, ["B1"])
