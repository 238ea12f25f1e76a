import math

import numpy as np
import pytest
from pytest import approx

import pyomo_ocp as ocp

DT = 0.2
METHODS = pytest.mark.parametrize(
    "method", [None, ocp.Euler(), ocp.RealTime(), ocp.ICRS(0, evaluations=1500)], ids=str
)


@pytest.fixture
def problem(lag, tracking):
    problem = tracking(lag(bounds=(None, 2)))
    problem.slowly = ocp.RateLimit("u", 1.5)
    return problem


@METHODS
@pytest.mark.parametrize(
    ("x", "status", "message"),
    [(30, "infeasible", "limits"), (math.nan, "invalid_measurement", "'x' is NaN")],
)
def test_a_failed_step_raises_and_the_next_recovers(problem, method, x, status, message):
    mpc = ocp.MPC(problem, DT, method)
    mpc.step(0, {"x": 0})
    with pytest.raises(ocp.SolveError, match=message):
        mpc.step(DT, {"x": x})
    assert mpc.step(2 * DT, {"x": 0})["u"] == approx(2 * 1.5 * DT, abs=5e-3)
    assert [step.failed for step in mpc.steps] == [False, True, False]
    assert mpc.steps[1].status == status


def test_the_last_good_plan_is_followed_to_its_end(problem):
    mpc = ocp.MPC(problem, DT, on_failure="plan")
    mpc.step(0, {"x": 0})
    plan = mpc.steps[0].predicted.sample("u", np.minimum(DT * np.arange(1, 14), 2))
    assert [mpc.step(k * DT, {"x": None})["u"] for k in range(1, 14)] == approx(plan, abs=1e-7)


def test_the_users_inputs_are_held_to_the_rates(problem):
    errors = []
    mpc = ocp.MPC(
        problem, DT, on_failure=lambda t, values, error: errors.append(error) or {"u": -9}
    )
    assert mpc.step(0, {"x": 30}) == approx({"u": -1.5 * DT})
    assert "'x'" in str(errors[0])


@pytest.mark.parametrize("kind", [ocp.Collocation, ocp.RealTime, ocp.ICRS])
def test_a_late_solve_is_not_applied(problem, kind):
    mpc = ocp.MPC(problem, DT, kind(time_limit=1e-7), on_failure="plan")
    assert [mpc.step(k * DT, {"x": 0})["u"] for k in range(3)] == [0, 0, 0]
    assert {step.status for step in mpc.steps} == {"time_limit"}


@pytest.mark.parametrize("kind", [ocp.Collocation, ocp.RealTime])
def test_every_input_keeps_its_bounds_and_rates_whatever_fails(problem, kind, monkeypatch):
    mpc = ocp.MPC(problem, DT, kind(time_limit=60), on_failure="plan")
    rng = np.random.default_rng(0)
    mpc.update(bounds={"u": (-0.5, 1.2)})
    faults = rng.choice(["none", "infeasible", "invalid_measurement", "time_limit"], 80)
    for k, fault in enumerate(faults):
        x = {"infeasible": 40, "invalid_measurement": math.inf}.get(fault, rng.uniform(-3, 1))
        mpc.update(references={"x": rng.uniform(-5, 5)})
        with monkeypatch.context() as patch:
            if fault == "time_limit":
                patch.setattr("time.perf_counter", iter(range(0, 10**6, 100)).__next__)
            mpc.step(k * DT, {"x": x})
    inputs = np.array([step.inputs["u"] for step in mpc.steps])
    assert [step.status if step.failed else "none" for step in mpc.steps] == list(faults)
    assert inputs.min() >= -0.5 and inputs.max() <= 1.2
    assert np.abs(np.diff(inputs, prepend=0)).max() <= 1.5 * DT + 1e-12


def test_a_missing_or_misspelt_value_is_the_callers_mistake(problem):
    mpc = ocp.MPC(problem, DT, on_failure="plan")
    with pytest.raises(ocp.ModelError, match="no value of 'x'"):
        mpc.step(0, {})
    with pytest.raises(ocp.ModelError, match="Did you mean 'x'"):
        mpc.step(0, {"X": 1})


def test_only_so_many_steps_are_kept(problem):
    mpc = ocp.MPC(problem, DT, keep=2)
    for k in range(5):
        mpc.step(k, {"x": 0})
    assert [step.time for step in mpc.steps] == [3, 4]
