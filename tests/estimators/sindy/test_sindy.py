"""Known sparse systems come back from noisy data, and go on into problems."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import pyomo_ocp as ocp
from pyomo_ocp.estimators.sindy.identify import sindy

LORENZ = {
    "x": {"x": -10, "y": 10},
    "y": {"x": 28, "y": -1, "x*z": -1},
    "z": {"z": -8 / 3, "x*y": 1},
}
PREDATORS = {"x": {"x": 1, "x*y": -0.5}, "y": {"y": -1.5, "u": 1, "x*y": 0.3}}
CUBIC = {"x": {"x^3": -0.1, "y^3": 2}, "y": {"x^3": -2, "y^3": -0.1}}


def lorenz(x, y, z, u):
    return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]


def predators(x, y, u):
    return [x - 0.5 * x * y, -1.5 * y + 0.3 * x * y + u]


def cubic(x, y, u):
    return [-0.1 * x**3 + 2 * y**3, -2 * x**3 - 0.1 * y**3]


def wave(t):
    return 1 + 0.6 * np.sin(1.3 * t) + 0.4 * np.sin(0.37 * t)


def stairs(t):
    return wave(7 * np.floor(t / 2 + 1e-9))


SYSTEMS = {
    "lorenz": (lorenz, [-8, 7, 27], 20, None, 2, LORENZ),
    "waves": (predators, [8, 1], 40, wave, 2, PREDATORS),
    "stairs": (predators, [8, 1], 40, stairs, 2, PREDATORS),
    "cubic": (cubic, [2, 0], 25, None, 3, CUBIC),
}


@cache
def exact(system):
    rates, start, end, force, _, truth = SYSTEMS[system]
    times = np.linspace(0, end, 2001)

    def slope(t, state):
        return rates(*state, force(t) if force else 0)

    run = solve_ivp(slope, (0, end), start, t_eval=times, rtol=1e-10, atol=1e-12)
    frame = pd.DataFrame({"time": times} | dict(zip(truth, run.y, strict=True)))
    return frame.assign(u=force(times)) if force else frame


def noisy(system, level, seed=0):
    """Noise of `level` times each state's standard deviation."""
    frame = exact(system).copy()
    rng = np.random.default_rng(seed)
    for name in SYSTEMS[system][-1]:
        frame[name] += rng.normal(0, level * frame[name].std(), len(frame))
    return frame


def identify(system, data, **options):
    *_, force, degree, truth = SYSTEMS[system]
    return sindy(data, list(truth), ["u"] if force else [], degree, **options)


def assert_recovered(model, truth, tolerance):
    assert model.terms == {name: pytest.approx(row, rel=tolerance) for name, row in truth.items()}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("method", ["threshold", "lasso"])
@pytest.mark.parametrize("system", SYSTEMS)
def test_the_terms_come_back_from_noisy_data(system, method, seed):
    model = identify(system, noisy(system, 0.02, seed), method=method)
    assert_recovered(model, SYSTEMS[system][-1], 0.1)
    assert min(model.r2.values()) > 0.95


@pytest.mark.parametrize("system", SYSTEMS)
def test_exact_data_give_exact_coefficients(system):
    assert_recovered(identify(system, exact(system)), SYSTEMS[system][-1], 1e-3)


@pytest.mark.parametrize("system", SYSTEMS)
def test_irregular_times_gaps_and_several_experiments(system):
    rng = np.random.default_rng(1)
    frame = noisy(system, 0.01)
    frame.loc[rng.random(len(frame)) < 0.05, "x"] = np.nan
    kept = (rng.random(len(frame)) < 0.7) | (frame.index % 100 == 0)
    frame = frame[kept & ~frame.index.isin(range(420, 530))]
    model = identify(system, [frame.loc[1200:], frame.loc[:1000]])
    assert_recovered(model, SYSTEMS[system][-1], 0.1)


@pytest.mark.parametrize("method", ["threshold", "lasso"])
def test_units_do_not_matter(method):
    frame = noisy("waves", 0.02)
    before = identify("waves", frame, method=method).terms
    after = identify("waves", frame * [3600, 1e6, 1e-5, 1e3], method=method).terms
    assert after["x"] == pytest.approx(
        {"x": before["x"]["x"] / 3600, "x*y": before["x"]["x*y"] / 3600 / 1e-5}, rel=1e-9
    )
    assert list(after["y"]) == list(before["y"])


def test_a_threshold_drops_small_coefficients():
    assert_recovered(identify("lorenz", noisy("lorenz", 0.001), threshold=0.5), LORENZ, 0.02)
    assert identify("lorenz", exact("lorenz"), threshold=1e4).terms == {"x": {}, "y": {}, "z": {}}


def test_given_derivatives_with_noisy_states():
    clean = exact("lorenz")
    rates = dict(zip(["dx", "dy", "dz"], lorenz(clean.x, clean.y, clean.z, 0), strict=True))
    frame = noisy("lorenz", 0.01).assign(**rates)
    model = identify("lorenz", frame, derivatives={"x": "dx", "y": "dy", "z": "dz"})
    assert_recovered(model, LORENZ, 0.1)


def test_the_lasso_shrinks_a_scaled_term_and_spares_the_constant():
    # With v = T/100 of unit variance, the slope 3 shrinks by alpha and the mean rate is kept.
    v = np.tile([4.0, 6.0], 10)
    frame = pd.DataFrame({"time": range(20), "T[1]": 100 * v, "dT[1]": 7 + 3 * v})
    options = {"terms": {"T[1]": ["1", "T[1]"]}, "scales": {"T": 100}, "derivatives": {"T": "dT"}}
    model = sindy(frame, ["T"], alpha=0.5, **options)
    assert model.coefficients["T[1]"].to_dict() == pytest.approx({"1": 9.5, "T[1]": 2.5})
    assert model.r2["T[1]"] == pytest.approx(1 - 0.25 / 9)
    assert str(model).splitlines() == [
        "dT[1]/dt = 9.5 + 2.5*T[1]    (R² 0.9722)",
        "The terms write T[1] for T[1]/100.",
    ]
    end = ocp.simulate(model.process, 10).sample("T[1]", 10)
    assert end == pytest.approx(780 * np.exp(0.25) - 380, rel=1e-5)


def test_terms_need_not_be_polynomials():
    times = np.linspace(0, 20, 1001)
    run = solve_ivp(
        lambda t, s: [s[1], -4 * np.sin(s[0]) - 0.2 * s[1]],
        (0, 20),
        [3, 0],
        "DOP853",
        times,
        rtol=1e-9,
    )
    frame = pd.DataFrame({"time": times, "arm.a": run.y[0], "s": run.y[1]})
    model = sindy(frame, ["arm.a", "s"], terms=["1", "arm.a", "s", "sin(arm.a)", "s/(1 + s^2)"])
    assert_recovered(model, {"arm.a": {"s": 1}, "s": {"s": -0.2, "sin(arm.a)": -4}}, 1e-3)
    angles = ocp.simulate(model.process, 5).sample("arm.a", times[:251])
    np.testing.assert_allclose(angles, run.y[0, :251], atol=1e-2)


@pytest.fixture
def heater(tmp_path):
    """A file of dT[i]/dt = P[i] - T[i]/i, with new inputs in each row."""
    powers = np.random.default_rng(0).uniform(0, 10, (200, 2))
    lags = np.array([1, 2])
    decay = np.exp(-0.1 / lags)
    rows = [np.array([3.0, 4.0])]
    for power in powers[:-1]:
        rows.append(decay * rows[-1] + (1 - decay) * lags * power)
    table = np.column_stack([np.arange(200) / 10, rows, powers])
    header = "Time [s];t[1] [K];T[2] [K];P[1] [W];P[2] [W]"
    np.savetxt(tmp_path / "heater.csv", table, delimiter=";", header=header, comments="")
    return tmp_path / "heater.csv"


def test_the_process_goes_into_simulation_and_control(heater):
    model = sindy(heater, ["T[1]", "T[2]"], ["P"], bounds={"P": (0, 10)}, initial={"P": 0})
    truth = {"T[1]": {"T[1]": -1, "P[1]": 1}, "T[2]": {"T[2]": -0.5, "P[2]": 1}}
    assert_recovered(model, truth, 1e-3)
    m = model.process
    assert m.P[2, 0].bounds == (0, 10)
    end = ocp.simulate(m, 2, inputs={"P": 0}).sample("T[2]", 2)
    assert end == pytest.approx(4 / np.e, rel=1e-3)
    problem = ocp.OptimalControl(m, horizon=0.3)
    problem.heat = ocp.Tracking("T[1]", 100)
    problem.cool = ocp.Tracking("T[2]", -100)
    problem.rate = ocp.RateLimit("P", 20)
    inputs = ocp.MPC(problem, dt=0.1, method=ocp.Euler()).step(0, {"T[1]": 3, "T[2]": 4})
    assert dict(inputs) == pytest.approx({"P[1]": 2, "P[2]": 0}, abs=1e-4)


@pytest.mark.parametrize("digits", [0, 1])
def test_a_sensor_that_rounds(digits):
    times = np.arange(300.0)
    steps = {20: 50, 150: -30}
    u = sum(size * (times >= start) for start, size in steps.items())
    y = 20 + sum(
        0.8 * size * (1 - np.exp(-np.maximum(times - start, 0) / 25))
        for start, size in steps.items()
    )
    model = sindy(pd.DataFrame({"time": times, "y": y.round(digits), "u": u}), ["y"], ["u"])
    assert_recovered(model, {"y": {"1": 20 / 25, "y": -1 / 25, "u": 0.8 / 25}}, 0.1)


def test_an_input_that_never_moves_is_reported():
    times = np.linspace(0, 3, 100)
    frame = pd.DataFrame({"time": times, "x": 2 - np.exp(-times), "u": 5.0, "y": 0.0})
    with pytest.warns(ocp.OcpWarning, match="cannot tell y, u from earlier terms"):
        model = sindy(frame, ["x", "y"], ["u"], degree=1)
    assert_recovered(model, {"x": {"1": 2, "x": -1}, "y": {}}, 1e-3)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"states": ["x", "w"]}, ocp.DataError, "experiment 1: There is no column named 'w'"),
        ({"states": []}, ocp.ModelError, "no states"),
        ({"inputs": ["x"]}, ocp.ModelError, "'x' is listed twice"),
        ({"degree": 40}, ocp.ModelError, "861 terms"),
        ({"terms": ["x", "open(y)"]}, ocp.ModelError, r"'open\(y\)' cannot be read"),
        ({"terms": ["log(x)"]}, ocp.ModelError, "not finite"),
        ({"terms": {"x": ["y"]}}, ocp.ModelError, "nothing for y"),
        ({"alpha": 1, "threshold": 1}, ocp.ModelError, "Give one"),
        ({"scales": {"x": 0}}, ocp.ModelError, "scale of 'x'"),
        ({"data": exact("cubic")[:5]}, ocp.DataError, "4 steps .* too few for 6 terms"),
    ],
)
def test_faulty_arguments_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        sindy(**{"data": exact("cubic"), "states": ["x", "y"]} | options)


def known_rates(rate, rows):
    x = np.linspace(np.pi, 0, rows)
    return pd.DataFrame({"time": np.arange(rows), "x": x, "dx": rate(x)})


def test_a_term_may_be_a_sum_of_a_thousand():
    term, data = "+".join(["x"] * 1000), known_rates(lambda x: -x, 20)
    model = sindy(data, ["x"], terms=[term], derivatives={"x": "dx"}, threshold=0)
    assert model.terms["x"][term] == pytest.approx(-1e-3)
    assert ocp.simulate(model.process, 1).sample("x", 1) == pytest.approx(data["x"][0] / np.e)


@pytest.mark.parametrize("term", ["*".join(["x"] * 100_000), "-" * 100_000 + "x"], ids=["*", "-"])
def test_a_term_too_long_for_python_is_refused_in_few_words(term):
    with pytest.raises(ocp.ModelError, match="too long to read") as caught:
        sindy(known_rates(np.sin, 20), ["x"], terms=[term])
    assert len(str(caught.value)) < 250


def test_a_library_may_hold_more_than_a_thousand_terms():
    terms, data = [f"cos({k}*x)" for k in range(1050)], known_rates(lambda x: np.cos(3 * x), 1100)
    model = sindy(data, ["x"], terms=terms, derivatives={"x": "dx"}, threshold=0.1)
    assert model.terms == {"x": {"cos(3*x)": pytest.approx(1)}}
