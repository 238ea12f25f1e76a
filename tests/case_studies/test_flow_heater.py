"""The design figures are Wahrbichler's (2020); the others come from an independent prototype."""

from functools import cache

import numpy as np
import pytest
from pytest import approx

import pyomo_ocp as ocp
from pyomo_ocp.case_studies import flow_heater as study

library = ocp.library.flow_heater
PLATEAU = np.arange(1900, 2400)


@cache
def scenario(name):
    return study.scenarios()[name]()


def assert_step(run, settling, overshoot=None):
    assert run.settling_time("y", band=0.2) == approx(settling, abs=5)
    if overshoot is not None:
        assert run.overshoot("y") == approx(overshoot, abs=0.02)


def printed(text):
    """Numbers that hold to their last digit."""
    return [
        approx(float(each), abs=0.501 * 10.0 ** -len(each.partition(".")[2]))
        for each in text.split()
    ]


def test_observability_and_controllability():
    model = study.model()
    assert list(1000 * model.observability()[1:].ravel()) == printed(
        "0 0 25.46 -42.82  0 0.605 -2.602 2.741  0.012 -0.098 0.248 -0.210"
    )
    assert list(1000 * model.controllability().ravel()) == printed(
        "31.4 -1.865 0.148 -0.0132  0 0.622 -0.074 0.008  0 0 0.015 -0.003  0 0 0 0.0004"
    )
    assert model.observable and model.controllable


def test_the_gains_and_poles():
    model, k = study.model(), study.state_feedback().gain
    observer = model.lqe()
    assert list(observer.gain.ravel()) == printed("0.1692 0.2051 0.3000 0.9657")
    assert list(observer.poles.real) == printed("-1.0015 -0.1062 -0.0625 -0.0165")
    poles = np.sort(np.linalg.eigvals(model.A - model.B @ k).real)
    assert list(poles) == printed("-0.0913 -0.0663 -0.0334 -0.0086")
    assert list(k.ravel()) == printed("-0.6817 1.9784 -1.3487 0.9081")


def test_the_input_answers_the_observers_error_by_m_and_the_set_point_by_v():
    def first_input(y, setpoint):
        estimate = study.observer().step(0, {"u": 0}, {"y": y})
        return study.state_feedback(setpoint).step(0, estimate)["u"]

    assert [first_input(24, 35) - first_input(24, 34)] == printed("4.6226")
    assert [100 * (first_input(24.01, 35) - first_input(24, 35))] == printed("-278.987")


@pytest.mark.parametrize(
    ("process", "gain"),
    [
        (library.cells, 0.2584),
        (lambda: library.cells("linear"), 0.2456),
        (lambda: library.cartridge(4), 0.1076),
        (library.cartridge, 0.2531),
        (lambda: library.cartridge(40), 0.2576),
    ],
)
def test_the_static_gain(process, gain):
    assert ocp.steady_state(process(), {"u": 1})["y"] - 24 == approx(gain, abs=5e-5)


def test_full_power():
    times = np.arange(2400.0)
    cells, cartridge = (
        ocp.simulate(m, 2400, {"u": 100}).sample("y", times)
        for m in (library.cells(), library.cartridge())
    )
    assert np.argmax(cells >= 24.1) == approx(20, abs=5)
    assert np.argmax(cells >= 41.3) == approx(256, abs=5)
    assert np.abs(cells - cartridge).max() == approx(1.04, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "settling", "overshoot"),
    [
        ("step-pi-windup", 930, 5.91),
        ("step-pi", 532, 0),
        ("step-state-feedback", 579, 0),
        ("step-mpc", 298, 0.01),
        ("step-mpc-rig", 274, 0.11),
        ("low-flow-state-feedback", 477, None),
        ("low-flow-mpc", 234, None),
    ],
)
def test_steps(name, settling, overshoot):
    run = scenario(name)
    assert_step(run, settling, overshoot)
    assert run.sample("y", 2400) == approx(41.5, abs=0.02)
    if "low-flow" not in name:
        assert run.sample("u", 2400) == approx(67.73, abs=0.01)


@pytest.mark.parametrize(
    ("samples", "settling", "overshoot"), [(50, 260, 0.18), (100, 285, 0.03), (200, 350, 0)]
)
def test_a_longer_horizon_is_slower(samples, settling, overshoot):
    assert_step(study.run(study.mpc(samples=samples), 900), settling, overshoot)


def test_the_active_set_solver_holds_the_limit():
    run = scenario("limit")
    assert run.sample("y").max() == approx(45, abs=0.001)
    assert run.sample("y", PLATEAU).mean() == approx(45, abs=0.001)


@pytest.mark.parametrize(("sweeps", "plateau"), [(10, 44.898), (40, 44.969), (1000, 45)])
@pytest.mark.slow
def test_hildreth_leaves_a_margin_by_stopping_early(sweeps, plateau):
    run = study.run(study.mpc(study.PAST_THE_LIMIT, solver="hildreth", sweeps=sweeps))
    assert run.sample("y", PLATEAU).mean() == approx(plateau, abs=0.005)


@pytest.mark.slow
def test_a_short_horizon_cycles():
    steady = study.run(study.mpc(study.PAST_THE_LIMIT, samples=50))
    assert np.ptp(steady.sample("y", PLATEAU)) < 0.02
    run = scenario("limit-short-horizon")
    assert np.ptp(run.sample("y", PLATEAU)) == approx(1, abs=0.5)
    assert np.ptp(run.sample("u", PLATEAU)) == approx(100)
    assert run.failures


@pytest.mark.slow
def test_the_limit_with_the_cartridge_as_plant():
    run = scenario("limit-cartridge")
    assert run.sample("y").max() == approx(45.002, abs=0.02)
    assert run.failures


@pytest.mark.parametrize("solver", ["active-set", "hildreth"])
@pytest.mark.slow
def test_a_seen_bias_leaves_mpc_an_offset(solver):
    run = study.biased(study.mpc(study.PAST_THE_LIMIT, solver=solver), seen=True)
    assert run.sample("y").max() == approx(45, abs=0.02)
    assert run.sample("y", 3600) - 41.5 == approx(0.49, abs=0.02)
    assert np.ptp(run.sample("u", PLATEAU)) > 5


@pytest.mark.parametrize(
    ("controller", "seen", "offset"),
    [(study.state_feedback, True, 2.16), (study.state_feedback, False, 0), (study.mpc, False, 0)],
)
@pytest.mark.slow
def test_other_offsets_under_a_bias(controller, seen, offset):
    assert study.biased(controller(), seen).sample("y", 3600) - 41.5 == approx(offset, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("controller", "smoothing", "spread"),
    [
        (study.state_feedback, None, 16),
        (study.mpc, None, 22),
        (study.state_feedback, 10, 1.3),
        (study.mpc, 10, 3.2),
    ],
)
def test_a_filter_calms_a_quantised_loop(controller, smoothing, spread):
    run = study.run(controller(), smoothing=smoothing, quantum={"y": 0.03})
    assert np.ptp(run.sample("u", np.arange(1800, 2400))) == approx(spread, rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("controller", [study.state_feedback, study.mpc])
def test_a_coarse_sensor_leaves_half_a_quantum(controller):
    run = study.run(controller(), quantum={"y": 0.1})
    assert np.abs(run.sample("y", np.arange(1800, 2400)) - 41.5).max() < 0.05 + 0.02


def test_identification():
    result = study.identification()
    truth = {"L1": -0.0076, "L2": 0.0353, "L3": 0.0297, "b1": 0.0314}
    assert result.values == approx(truth, abs=1e-4)
    assert result.rms["y"] == approx(0.029, abs=5e-4)


@pytest.mark.slow
def test_the_cartridges_constants_are_not_identifiable():
    data = [study.experiment(flow)[::10] for flow in (0.3, 1.0)]
    with pytest.warns(ocp.OcpWarning, match="not identifiable"):
        result = ocp.fit(library.cartridge(), data, ["eta", "k1", "k2", "mu", "cp", "rho"])
    assert result.unidentifiable == [["eta", "mu", "cp", "rho"]]
    assert np.isfinite([result.errors["k1"], result.errors["k2"]]).all()
