"""Bounds that vary in time, in every method and controller."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ocp as ocp

STEP = ocp.Signal([0, 0.7], [2.0, 0.5])
RAMP = ocp.Signal([0, 2], [1.0, 3.0], "linear")
TIMES = np.linspace(0, 2, 2001)[:-1] + 1e-4


def parabola(time):
    return 1 + time**2


def filling(upper, lower=0, horizon=2, level=None, **more):
    """The most x(2) under x' = u is the integral of u's upper bound."""
    m = ocp.Process()
    m.x = ocp.State(initial=0, bounds=level)
    m.u = ocp.Control(bounds=(lower, upper))
    m.ode(m.x, lambda m, t: m.u[t])
    problem = ocp.OptimalControl(m, horizon, pyo.maximize, **more)
    problem.gain = ocp.FinalCost(lambda m, t: m.x[t])
    return problem


METHODS = {
    "collocation": (ocp.Collocation(), 2e-4),
    "euler": (ocp.Euler(), 2e-3),
    "search": (ocp.ICRS(seed=0, evaluations=3000), 1e-3),
    "paper": (ocp.ICRS.paper(6, seed=0), 2e-2),
    "hybrid": (ocp.Hybrid(seed=0), 2e-4),
}


def methods(*names):
    """The searches have to be compiled, which takes long."""
    quick = ("collocation", "euler")
    cases = [pytest.param(n, marks=[] if n in quick else pytest.mark.slow) for n in names]
    return pytest.mark.parametrize("method", cases)


@methods(*METHODS)
@pytest.mark.parametrize(("upper", "best"), [(STEP, 2.05), (parabola, 14 / 3)])
def test_a_control_follows_its_bound_and_never_passes_it(method, upper, best):
    method, tolerance = METHODS[method]
    solution = ocp.solve(filling(upper), method)
    assert solution.verified
    assert solution.objective == pytest.approx(best, rel=tolerance)
    assert (solution.sample("u", TIMES) <= upper(TIMES) + 1e-11).all()


@methods("collocation", "search")
def test_a_held_control_meets_the_tightest_bound_of_each_interval(method):
    solution = ocp.solve(filling(STEP, intervals=4), METHODS[method][0])
    assert solution.verified
    assert solution.sample("u", [0.1, 0.6, 0.9, 1.9]) == pytest.approx([2, 0.5, 0.5, 0.5], abs=1e-4)


@methods("collocation", "search")
def test_a_state_keeps_under_a_bound_that_falls(method):
    # It rises at the full rate, and may not fall, so the bound's last value limits it throughout.
    problem = filling(1, level=(None, ocp.Signal([0, 1.5], [3.0, 0.8])))
    problem.gain = ocp.IntegralCost(lambda m, t: m.x[t])
    solution = ocp.solve(problem, METHODS[method][0])
    assert solution.verified
    assert solution.objective == pytest.approx(0.32 + 1.2 * 0.8, rel=1e-2)


def test_an_algebraic_keeps_above_a_signal():
    m = ocp.Process()
    m.x = ocp.State(initial=0)
    m.u = ocp.Control()
    m.power = ocp.Algebraic(bounds=(lambda time: math.sin(time), None))
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.power[t] == 2 * m.u[t])
    m.ode(m.x, lambda m, t: m.u[t])
    problem = ocp.OptimalControl(m, 2 * math.pi)
    problem.cost = ocp.IntegralCost(lambda m, t: m.u[t] ** 2)
    assert ocp.solve(problem).objective == pytest.approx(math.pi / 8, rel=1e-3)


@methods("collocation", "search")
@pytest.mark.parametrize(
    ("upper", "best"), [(RAMP, math.sqrt(5) - 1), pytest.param(STEP, 1.9, marks=pytest.mark.slow)]
)
def test_a_bound_follows_the_clock_on_a_free_horizon(method, upper, best):
    problem = filling(upper, horizon=ocp.Free(0.1, 5))
    del problem.gain
    problem.sense, problem.haste = pyo.minimize, ocp.MinimumTime()
    problem.full = ocp.FinalConstraint(lambda m, t: m.x[t] >= 2)
    solution = ocp.solve(problem, METHODS[method][0])
    assert solution.verified
    assert solution.final_time == pytest.approx(best, rel=2e-3)


def test_bounds_may_meet_for_a_while():
    solution = ocp.solve(filling(ocp.Signal([0, 0.5, 1.5], [1.0, 0.0, 1.0])))
    assert solution.verified
    assert solution.objective == pytest.approx(1, rel=2e-4)


def test_the_check_finds_a_bound_that_a_fixed_mesh_steps_over():
    dip = ocp.Signal([0, 0.52, 0.54], [1.0, 0.2, 1.0])
    with pytest.warns(ocp.OcpWarning, match="upper bound of u"):
        assert not ocp.solve(filling(dip), ocp.Collocation(elements=4)).verified


def test_the_sensitivity_to_a_bound_has_the_usual_name():
    assert ocp.solve(filling(RAMP)).sensitivities["u.upper"] == pytest.approx(2, rel=1e-4)


def test_the_plain_pyomo_model_holds_the_bound():
    model = filling(RAMP).discretize(ocp.Collocation(elements=10, controls="linear"))
    pyo.SolverFactory("ocp_ipopt").solve(model)
    assert pyo.value(model.objective) == pytest.approx(4, rel=1e-6)


def test_the_bound_is_saved_and_drawn(tmp_path):
    ocp.solve(filling(RAMP)).save(tmp_path / "a.ocp")
    solution = ocp.load(tmp_path / "a.ocp")
    assert solution.series["u"].bounds[1](1.5) == pytest.approx(2.5)
    dashed = [line for line in solution.plot("u").axes[0].lines if line.get_linestyle() == "--"]
    assert sorted(np.ptp(line.get_ydata()) for line in dashed) == pytest.approx([0, 2])


def test_members_have_their_own_signals_in_an_attached_copy():
    part = ocp.Process()
    part.x = ocp.State(initial=0)
    part.u = ocp.Control(["a", "b"], bounds={"a": (0, RAMP), "b": (0, STEP)})
    part.ode(part.x, lambda m, t: m.u["a", t] + m.u["b", t])
    m = ocp.Process()
    m.tank = part
    problem = ocp.OptimalControl(m.clone(), 2, pyo.maximize)
    problem.gain = ocp.FinalCost(lambda m, t: m.tank.x[t])
    assert ocp.solve(problem).objective == pytest.approx(6.05, rel=2e-4)


@pytest.mark.parametrize(("new", "best"), [(5, 10), (None, 20)])
def test_setub_replaces_a_signal(new, best):
    problem = filling(RAMP, level=(None, 20))
    problem.process.u.setub(new)
    assert ocp.solve(problem).objective == pytest.approx(best, rel=1e-5)


def test_a_free_initial_value_keeps_the_bounds_at_the_start():
    m = ocp.Process()
    m.x = ocp.State(initial=ocp.Free(), bounds=(0, RAMP))
    m.ode(m.x, lambda m, t: 0.5)
    problem = ocp.OptimalControl(m, 2, pyo.maximize)
    problem.gain = ocp.FinalCost(lambda m, t: m.x[t])
    assert ocp.solve(problem).objective == pytest.approx(2, rel=1e-6)


def test_faulty_signal_bounds_are_named():
    with pytest.raises(ocp.ModelError, match=r"'u' leave no room at time 0\.7"):
        ocp.solve(filling(STEP, lower=1))
    with pytest.raises(ocp.ModelError, match=r"upper bound of u.*free horizon needs an upper"):
        ocp.solve(filling(parabola, horizon=ocp.Free(1)))
    with pytest.raises(ocp.ModelError, match="bound of 'u' fails"):
        filling(lambda m, t: 1)
    m = filling(1).process
    with pytest.raises(ocp.ModelError, match="constant in time"):
        m.k = ocp.Parameter(1, bounds=(0, RAMP))
    with pytest.raises(ocp.ModelError, match="one function or signal"):
        m.v = ocp.Control(bounds=lambda time: (0, time))
    with pytest.raises(ocp.ModelError, match="not one Param"):
        m.v = ocp.Control(bounds=(0, m.x))
    m.u.setub(RAMP)
    with pytest.raises(ocp.ModelError, match="setlb or setub"):
        ocp.simulate(m, 1)


def lag(upper, level=None):
    m = ocp.Process()
    m.x = ocp.State(initial=0, bounds=level)
    m.u = ocp.Control(bounds=(0, upper), initial=0)
    m.ode(m.x, lambda m, t: m.u[t] - m.x[t])
    return m


def mpc(m, method=None, **more):
    problem = ocp.OptimalControl(m, 1)
    problem.aim = ocp.Tracking(m.x, 10)
    return ocp.MPC(problem, 0.25, method, **more)


CONTROLLERS = {
    "mpc": mpc,
    "no preview": lambda m: mpc(m, preview=False),
    "real time": lambda m: mpc(m, ocp.RealTime()),
    "search": lambda m: mpc(m, ocp.ICRS(seed=0)),
    "pid": lambda m: ocp.PID("x", "u", 10, 0.25, 5, 1),
    "linear": lambda m: ocp.LinearMPC(ocp.linearize(m), 0.25, 4, {"x": 10}, weights={"u": 1e-6}),
    "feedback": lambda m: ocp.StateFeedback(ocp.linearize(m), [[5]], 0.25, {"x": 10}),
}


@pytest.mark.parametrize("controller", CONTROLLERS)
@pytest.mark.parametrize("upper", [ocp.Signal([0, 1.1, 2], [2.0, 0.5, 3.0]), parabola])
def test_a_saturated_controller_gives_the_tightest_bound_of_each_sample(controller, upper):
    m = lag(upper)
    run = ocp.closed_loop(m, CONTROLLERS[controller](m), 3)
    starts = np.arange(0, 3, 0.25)
    tightest = np.minimum(upper(starts), upper(starts + 0.2499))
    assert run.sample("u", starts + 0.1) == pytest.approx(tightest, abs=1e-3)
    assert run.violation("u") == 0


@pytest.mark.parametrize("more", [{"ramps": True}, {"method": ocp.Collocation(controls="linear")}])
def test_a_ramp_stays_under_a_bound_that_steps_down(more):
    m = lag(ocp.Signal([0, 1], [2.0, 0.5]))
    run = ocp.closed_loop(m, mpc(m, **more), 2)
    assert run.sample("u", [0.5, 1, 1.6]) == pytest.approx([2, 0.5, 0.5], abs=1e-6)


@pytest.mark.parametrize("method", [ocp.Collocation(), ocp.RealTime()])
def test_mpc_sees_a_bound_on_a_state_coming(method):
    controller = mpc(lag(5, level=(None, ocp.Signal([0, 2], [2.0, 1.0]))), method)
    run = ocp.closed_loop(lag(5), controller, 3)
    assert run.sample("x", [1, 2, 3]) == pytest.approx([2, 1, 1], abs=1e-4)
    assert run.violation("x") < 1e-4
    assert controller.steps[6].predicted.series["x"].bounds[1]([0.4, 0.6]) == pytest.approx([2, 1])


def test_a_loop_judges_a_state_by_its_signal():
    m = lag(5, level=(None, ocp.Signal([0, 2], [2.0, 0.5])))
    run = ocp.closed_loop(m, ocp.Law(1, lambda t, values: {"u": 1}), 3)
    assert run.violation("x") == pytest.approx(0.5 - math.exp(-3), rel=1e-6)


def test_mpc_takes_another_signal_or_a_number_for_a_signal():
    controller = mpc(lag(STEP))
    for upper, applied in [(4, 4), (RAMP, 2), (parabola, 2)]:
        controller.update(bounds={"u": (0, upper)})
        assert controller.step(1, {"x": 0})["u"] == pytest.approx(applied, rel=1e-6)
    with pytest.raises(ocp.ModelError, match="lower bound of 'u' was not declared as a signal"):
        controller.update(bounds={"u": (STEP, 9)})
    with pytest.raises(ocp.ModelError, match="cannot be taken away"):
        controller.update(bounds={"u": (0, None)})


def test_pid_takes_a_signal_of_its_own():
    lower = ocp.Signal([0, 1], [-1.0, -2.0])
    controller = ocp.PID("x", "u", 0, 0.5, 100, bounds=(lower, None))
    assert [controller.step(t, {"x": 1})["u"] for t in (0, 0.5, 1)] == [-1, -1, -2]


def test_a_steady_state_keeps_the_bounds_at_time_zero():
    m = lag(RAMP)
    assert ocp.steady_state(m, targets={"x": 0.9})["u"] == pytest.approx(0.9)
    with pytest.raises(ocp.SolveError, match="outside the bounds"):
        ocp.steady_state(m, targets={"x": 2})


def test_mhe_keeps_its_estimate_within_a_signal():
    m = lag(5, level=(None, parabola))
    estimator = ocp.MHE(m, {"x": 0.01}, window=3, noise={"x": 10})
    found = [estimator.step(t, {"u": 0}, {"x": 3})["x"] for t in (0, 1, 2)]
    assert found == pytest.approx([1, 2, 3], abs=1e-2)
