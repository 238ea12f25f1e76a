import math
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_ocp as ocp


def law(function, dt=0.1):
    return SimpleNamespace(dt=dt, step=function)


def test_a_sampled_loop_follows_its_closed_form(lag):
    run = ocp.closed_loop(lag(x=1), law(lambda t, v: {"u": -2 * v["x"]}), 1, parameters={"k": 1.5})
    factor = math.exp(-0.1) - 3 * (1 - math.exp(-0.1))
    assert run.sample("x") == approx(factor ** np.arange(11), abs=1e-8)
    assert run.status == "finished"


def test_a_plant_with_an_implicit_equation_shows_its_state():
    m = ocp.Process()
    m.x, m.u = ocp.State(initial=2), ocp.Control()
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] * m.der(m.x)[t] == m.u[t])
    run = ocp.closed_loop(m, law(lambda t, v: {"u": 3}), 1, ocp.EKF(m, {"x": 1}), measure=["x"])
    expected = np.sqrt(4 + 6 * run.times[:-1])
    assert run.sample("measured.x")[:-1] == approx(expected)
    assert run.sample("estimate.x")[:-1] == approx(expected)


def test_noise_has_its_size_and_follows_the_seed(lag):
    def measured(seed):
        run = ocp.closed_loop(lag(), law(lambda t, v: {"u": 0}), 40, noise={"x": 0.3}, seed=seed)
        return run.sample("measured.x")

    assert measured(1).std() == approx(0.3, rel=0.15)
    assert np.array_equal(measured(1), measured(1))
    assert not np.array_equal(measured(1), measured(2))


def test_a_run_ends_on_a_condition(lag):
    run = ocp.closed_loop(lag(), law(lambda t, v: {"u": 2}), 9, until=lambda t, v: v["x"] > 1)
    assert (run.status, run.final_time) == ("finished", approx(0.7))  # just after log 2


def test_quantisation(lag):
    run = ocp.closed_loop(lag(), law(lambda t, v: {"u": 1}), 2, quantum={"x": 0.25})
    times = run.times[:-1]
    assert run.sample("measured.x", times) == approx(np.round(4 * (1 - np.exp(-times))) / 4)


def test_a_cascade_at_two_rates(lag):
    outer = law(lambda t, values: {"aim": 1 + t}, dt=0.5)
    run = ocp.closed_loop(lag(), [outer, ocp.PID("x", "u", "aim", 0.2, gain=2)], 1.2)
    steps = run.steps
    assert steps["time"][steps["controller"] == 0] == approx([0, 0.5, 1])
    assert steps["time"][steps["controller"] == 1] == approx(0.2 * np.arange(6))
    aims = np.array([1, 1.5, 2])
    assert run.sample("u", [0.4, 0.6, 1]) == approx(2 * (aims - run.sample("x", [0.4, 0.6, 1])))


def test_figures_of_merit(cart):
    # Damping 0.5 at a natural frequency of one.
    spring = law(lambda t, v: {"u": 1 - v["x"] - v["v"]}, dt=0.01)
    spring.setpoints, spring.limits = lambda t: {"x": 1}, {"x": (0, 1.1)}
    run = ocp.closed_loop(cart(), spring, 12)
    peak = math.exp(-math.pi / math.sqrt(3))
    assert run.overshoot("x") == approx(peak, abs=3e-3)
    assert run.violation("x") == approx(peak - 0.1, abs=3e-3)
    assert run.settling_time("x") == approx(8.08, abs=0.05)
    assert math.isnan(run.settling_time("x", band=1e-5))
    assert "overshoot 0.16" in str(run)
    assert "set point" in run.plot().axes[0].get_legend_handles_labels()[1]


def test_a_moving_set_point_is_followed_from_its_last_jump(lag):
    ramp = law(lambda t, v: {"u": 1})
    ramp.setpoints = lambda t: {"x": 3 if t < 0.45 else 1.01 - math.exp(-t)}
    report = ocp.closed_loop(lag(), ramp, 2).summary()
    assert report["final_error"]["x"] == approx(-0.01)
    assert report["overshoot"]["x"] == 0


def test_an_interrupted_run_keeps_what_it_has(lag, tmp_path):
    def step(t, values):
        if t > 0.55:
            raise KeyboardInterrupt
        return {"u": 1}

    with pytest.warns(ocp.OcpWarning, match="interrupted"):
        ocp.closed_loop(lag(), law(step), 5).save(tmp_path / "run.ocp")
    run = ocp.load(tmp_path / "run.ocp")
    assert (run.status, run.final_time) == ("interrupted", approx(0.6))
    assert run.sample("x", 0.6) == approx(1 - math.exp(-0.6))


def test_a_failed_run_comes_with_the_error(lag, tracking):
    m = lag(bounds=(None, 2))
    with pytest.raises(ocp.SolveError) as caught:
        ocp.closed_loop(m, ocp.MPC(tracking(m), 0.2), 3, inputs={"d": ocp.Signal([0, 1], [0, 50])})
    assert (caught.value.solution.status, caught.value.solution.final_time) == (
        "failed",
        approx(1.2),
    )


@pytest.mark.parametrize(
    ("given", "message"),
    [({"u": math.nan}, "'u' at time 0 is NaN"), ({"w": 1}, "named 'w'"), (3, "inputs by name")],
)
def test_a_bad_input_never_reaches_the_plant(lag, given, message):
    with pytest.raises(ocp.ModelError, match=message):
        ocp.closed_loop(lag(), law(lambda t, v: given), 1)


def test_a_pid_starts_from_the_input_in_force_and_keeps_the_plants_bounds(lag):
    at_rest = lag(x=3, initial=3)
    assert ocp.closed_loop(at_rest, ocp.PID("x", "u", 3, 0.1, 2, 1), 1).sample("u") == approx(3)
    assert ocp.closed_loop(at_rest, ocp.PID("x", "u", 30, 0.1, 2, 1), 1).sample("u") == approx(5)


def test_parts_that_do_not_meet_are_warned_of(lag, tracking):
    m = lag()
    m.y = pyo.Expression(m.t, rule=lambda m, t: 2 * m.x[t])
    plain, free = (ocp.MPC(tracking(m), 0.2, offset_free=each) for each in (None, True))
    for controller, more, message in [
        (plain, {"noise": {"y": 0.1}}, "noise or quantum of y has no effect"),
        (plain, {"estimator": ocp.EKF(m, {"y": 1}), "measure": ["x"]}, "never gets y"),
        (plain, {"estimator": ocp.EKF(m, {"y": 1}, estimate=["offset.x"])}, "offset_free=0"),
        (free, {"estimator": ocp.EKF(m, {"y": 1})}, r"estimate=\['offset.x'\]"),
        (plain, {"estimator": ocp.EKF(m, {"y": 1}, dt=1)}, "estimate is held for 1"),
        (plain, {"inputs": {"u": 1}}, "its signal in `inputs` is unused"),
        ([plain, ocp.Law(0.2, lambda t, v: {"u": 0})], {}, "Two controllers set 'u'"),
    ]:
        with pytest.warns(ocp.OcpWarning, match=message):
            ocp.closed_loop(m, controller, 0.4, **more)


def test_a_controller_must_count_time_as_the_plant_does(tracking):
    def timed(units):
        m = ocp.Process(time_units=units)
        m.x, m.u = ocp.State(initial=0), ocp.Control()
        m.ode(m.x, lambda m, t: m.u[t])
        return m

    with pytest.raises(ocp.ModelError, match="counts time in s, and the plant in min"):
        ocp.closed_loop(timed("min"), ocp.MPC(tracking(timed("s")), 0.2), 1)


def test_a_second_run_does_not_inherit_what_a_schedule_set(lag, tracking):
    def later(t, values):
        return {"references": {"x": -1}} if t > 1 else None

    mpc = ocp.MPC(tracking(lag()), 0.2, schedule=later)
    mpc.update(references={"x": 2})
    first, second = (ocp.closed_loop(lag(), mpc, 2) for _ in range(2))
    assert second.sample("setpoint.x", [0, 2]) == approx([2, -1])
    assert second.sample("x") == approx(first.sample("x"))


def test_a_switch_hands_over_the_inputs_in_force(lag, tracking):
    problem = tracking(lag(), reference=-3)
    problem.slowly = ocp.RateLimit("u", 1)
    heat = law(lambda t, v: {"u": 2}, dt=0.2)
    both = ocp.Switch(heat, lambda t, values: values["x"] > 1, ocp.MPC(problem, 0.2))
    run = ocp.closed_loop(lag(), both, 2)
    assert both.switched_at == approx(0.8)  # the first sample after log 2
    assert run.sample("u", [0.6, 0.8, 1]) == approx([2, 1.8, 1.6], abs=1e-6)
