import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_ocp as ocp


def test_a_dae_is_linearised_about_a_steady_state():
    m = ocp.Process()
    m.h = ocp.State(initial=1)
    m.feed = ocp.Control(guess=2)
    m.flow = ocp.Algebraic(guess=1, bounds=(0, None))
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.flow[t] ** 2 == m.h[t])
    m.ode(m.h, lambda m, t: m.feed[t] - m.flow[t])
    model = ocp.linearize(m, ocp.steady_state(m), outputs=["flow"])
    assert np.ravel([model.A, model.B, model.C, model.D]) == approx([-0.25, 1, 0.25, 0])
    assert (model.point["h"], model.drift[0]) == approx((4, 0), abs=1e-7)


def test_designs_for_a_double_integrator(cart):
    model = ocp.linearize(cart(), outputs=["x"])
    assert model.lqr().gain[0] == approx([1, math.sqrt(3)])
    assert model.lqe().gain[:, 0] == approx([math.sqrt(3), 1])
    assert model.place([-1, -2])[0] == approx([2, 3])
    assert model.place([-1, -2], observer=True)[:, 0] == approx([3, 2])
    blind = ocp.linearize(cart(), outputs=["v"])
    assert model.observable and not blind.observable
    with pytest.raises(ocp.ModelError, match="not observable"):
        blind.place([-1, -2], observer=True)


def test_an_observer_finds_a_disturbance_and_state_feedback_rejects_it(lag):
    model = ocp.linearize(lag())
    observer = ocp.Observer(model, model.place([-4], observer=True), 0.05, ["d"])
    feedback = ocp.StateFeedback(model, model.place([-2]), 0.05, {"x": 1})
    run = ocp.closed_loop(lag(), feedback, 15, observer, inputs={"d": 0.6})
    found = [run.sample(name, 15) for name in ("estimate.d", "x", "u")]
    assert found == approx([0.6, 1, 0.4], abs=1e-4)


def test_the_terms_of_a_pid():
    pid = ocp.PID("y", "u", 1, dt=1, gain=2, integral_time=4, derivative_time=10, bias=5)
    assert pid.step(0, {"y": 0}) == {"u": 7}
    # The slope 0.5 is halved by a filter as long as the sample.
    assert pid.step(1, {"y": 0.5}) == approx({"u": 5 + 2 * (0.5 + 1 / 4 - 10 * 0.25)})


@pytest.mark.parametrize("side", [1, -1])
def test_a_pid_does_not_wind_up_on_either_bound(side):
    pid = ocp.PID("y", "u", 0, dt=1, gain=1, integral_time=1, bounds=(-1, 1))
    assert [pid.step(t, {"y": -5 * side})["u"] for t in range(3)] == [side] * 3
    assert pid.step(3, {"y": 0.5 * side}) == {"u": -0.5 * side}


@pytest.mark.parametrize("solver", ["active-set", "hildreth"])
def test_linear_mpc_agrees_with_mpc_on_its_limits(lag, tracking, solver):
    problem = tracking(lag(), reference=2)
    problem.slowly = ocp.RateLimit("u", 3)
    problem.ceiling = ocp.PathConstraint(lambda m, t: m.x[t] <= 1.2)
    general = ocp.MPC(problem, 0.2, control_horizon=4, constraints_at="samples")
    limits = {"weights": {"u": 0.1}, "limits": {"x": (None, 1.2)}, "rates": {"u": 3}}
    linear = ocp.LinearMPC(
        ocp.linearize(lag()),
        0.2,
        10,
        {"x": 2},
        control_horizon=4,
        solver=solver,
        sweeps=5000,
        **limits,
    )
    runs = [ocp.closed_loop(lag(), controller, 3) for controller in (general, linear)]
    assert runs[1].sample("u") == approx(
        runs[0].sample("u"), abs=0.02 if solver == "hildreth" else 1e-4
    )
    assert linear.steps[0].predicted.sample("x").max() == approx(1.2, abs=5e-3)


@pytest.mark.parametrize(
    ("design", "weights", "words"),
    [
        ("lqr", {"R": -1}, "R must be positive definite, and is -1 for 'u'"),
        ("lqr", {"R": 0}, "R must be positive definite, and is 0 for 'u'"),
        ("lqr", {"R": -1, "dt": 0.1}, "R must be positive semidefinite"),
        ("lqr", {"Q": [1, -2]}, "Q must be positive semidefinite, and is -2 for 'v'"),
        ("lqr", {"Q": [[1, 2], [2, 1]]}, "off its diagonal"),
        ("lqr", {"Q": [[1, 1], [0, 1]]}, "Q is not symmetric"),
        ("lqr", {"Q": [1, 2, 3]}, r"Q has the shape \(3,\)"),
        ("lqr", {"R": math.nan}, "Give finite numbers"),
        ("lqe", {"R": -1}, "R must be positive definite, and is -1 for 'x'"),
    ],
)
def test_a_weight_that_makes_no_sense_is_named(cart, design, weights, words):
    with pytest.raises(ocp.ModelError, match=words):
        getattr(ocp.linearize(cart(), outputs=["x"]), design)(**weights)


def test_weights_of_very_different_sizes_are_accepted(cart):
    # With Q = diag(q, 0), the gain of a double integrator is (w², √2 w), where w⁴ = q / R.
    gain = ocp.linearize(cart()).lqr([1e4, 0], 1e-8).gain[0]
    assert gain == approx([1e6, math.sqrt(2) * 1e3])
