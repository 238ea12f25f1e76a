import math

import casadi as ca
import numba
import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import linalg, optimize

import pyomo_ocp as ocp
from pyomo_ocp.case_studies import reactors
from pyomo_ocp.solvers.icrs.compiled import machine
from pyomo_ocp.solvers.sqp import planner as by_gradient

DT, SAMPLES = 0.2, 10
BY_IPOPT = ocp.Collocation(options={"max_iter": 100})
GRADIENT = pytest.mark.parametrize("method", [None, BY_IPOPT, ocp.RealTime()], ids=str)


def best_plan(x, before, reference=1, weight=1, moves=0.1, k=1, d=0, blocks=None, **how):
    """The lag's optimal inputs by least squares, from its exact or its Euler response."""
    a = 1 - DT if how.get("euler") else math.exp(-DT)
    blocks, later = blocks or [1] * SAMPLES, np.arange(SAMPLES)
    spread = np.repeat(np.eye(len(blocks)), blocks, axis=0)
    response = (1 - a) * np.tril(a ** np.subtract.outer(later, later))
    free = x * a ** (later + 1) + response @ np.broadcast_to(d, SAMPLES)
    changes = np.eye(len(blocks)) - np.eye(len(blocks), k=-1)
    rows = np.vstack([weight**0.5 * k * response @ spread, moves**0.5 * changes])
    first = before * np.eye(len(blocks))[0]
    aims = np.append(weight**0.5 * (reference - free), moves**0.5 * first)
    return spread @ optimize.lsq_linear(rows, aims, how.get("bounds", (-5, 5)), "bvls").x


def planned(mpc):
    return mpc.steps[-1].predicted.sample("u", DT * np.arange(SAMPLES))


@pytest.fixture
def built(monkeypatch):
    """Lists each CasADi function, IPOPT solver and piece of machine code as it is made."""
    made = []

    def watch(owner, attribute, name):
        make = getattr(owner, attribute)
        monkeypatch.setattr(owner, attribute, lambda *a, **k: made.append(name) or make(*a, **k))

    watch(ca.Function, "__init__", "Function")
    watch(ca, "nlpsol", "nlpsol")
    watch(numba, "cfunc", "cfunc")
    machine._compile.cache_clear()
    return made


@GRADIENT
def test_with_a_riccati_final_cost_it_is_lqr(cart, method):
    A, B, R = np.array([[1, DT], [0, 1]]), np.array([[DT**2 / 2], [DT]]), 0.3
    P = linalg.solve_discrete_are(A, B, np.eye(2), [[R]])
    gain = (B.T @ P @ A / (R + B.T @ P @ B))[0]
    problem, end = ocp.OptimalControl(cart(), 3 * DT), (P - np.eye(2)).tolist()
    problem.stage = ocp.SampleCost(lambda m, t: m.x[t] ** 2 + m.v[t] ** 2 + R * m.u[t] ** 2)
    problem.rest = ocp.FinalCost(
        lambda m, t: (
            end[0][0] * m.x[t] ** 2 + 2 * end[0][1] * m.x[t] * m.v[t] + end[1][1] * m.v[t] ** 2
        )
    )
    mpc = ocp.MPC(problem, DT, method)
    for k, state in enumerate(np.random.default_rng(0).normal(size=(5, 2))):
        inputs = mpc.step(k * DT, {"x": state[0], "v": state[1]})
        assert inputs["u"] == approx(-gain @ state, abs=1e-6)
    assert ocp.linearize(cart()).lqr(1, R, DT).gain[0] == approx(gain)


@pytest.mark.parametrize(
    ("method", "within"),
    [(None, 1e-5), (BY_IPOPT, 1e-4), (ocp.RealTime(), 1e-5), (ocp.ICRS(0), 0.02)],
    ids=str,
)
def test_numbers_change_between_steps_and_nothing_is_built_again(
    lag, tracking, method, within, built
):
    mpc = ocp.MPC(tracking(lag()), DT, method)
    mpc.step(-DT, {"x": 0})
    u = mpc.step(0, {"x": 0})["u"]  # the first warm start
    assert {"Function", "cfunc" if isinstance(method, ocp.ICRS) else "nlpsol"} <= set(built)
    built.clear()
    changes = [
        ({"references": {"x": -0.5}}, {"reference": -0.5}),
        ({"weights": {"error": 3, "moves": 0.5}}, {"weight": 3, "moves": 0.5}),
        ({"parameters": {"k": 2}}, {"k": 2}),
        ({"disturbances": {"d": 0.3}}, {"d": 0.3}),
        ({"bounds": {"u": (-0.45, 2)}}, {"bounds": (-0.45, 2)}),
    ]
    expected = {}
    for k, (change, effect) in enumerate(changes, 1):
        mpc.update(**change)
        expected |= effect
        before, u = u, mpc.step(k * DT, {"x": 0.2})["u"]
        assert u == approx(best_plan(0.2, before, **expected)[0], abs=within)
    assert built == []


@pytest.mark.parametrize("method", [None, ocp.ICRS(0)], ids=["collocation", "icrs"])
def test_a_state_without_bounds_can_be_given_some(lag, tracking, method):
    mpc = ocp.MPC(tracking(lag()), DT, method)
    mpc.step(0, {"x": 0})
    mpc.update(bounds={"x": (None, 0.5)})
    assert mpc.step(DT, {"x": 0.5})["u"] == approx(0.5, abs=0.02)


def test_a_real_time_step_is_a_function_of_its_arguments(lag, tracking, monkeypatch):
    calls, feedback = [], by_gradient.rti_feedback
    monkeypatch.setattr(by_gradient, "rti_feedback", lambda *a: calls.append(a) or feedback(*a))
    mpc = ocp.MPC(tracking(lag()), DT, ocp.RealTime())
    u = mpc.step(0, {"x": 0})["u"]
    mpc.step(DT, {"x": 0.2})
    condenser, prepared, state, residual = calls[0]
    first, objective = feedback(*calls[0])
    assert planned(mpc) == approx(best_plan(0.2, u), abs=1e-5)
    mpc.update(parameters={"k": 2})
    mpc.step(2 * DT, {"x": -30})
    assert feedback(condenser, prepared, state + 1, residual)[1] != approx(objective)
    again = feedback(*calls[0])
    assert (again[0].decisions, again[1]) == (approx(first.decisions), approx(objective))


def test_a_faulty_update_changes_nothing(lag, tracking):
    mpc = ocp.MPC(tracking(lag()), DT)
    with pytest.raises(ocp.ModelError, match="no parameter named 'kk'"):
        mpc.update(references={"x": 3}, parameters={"kk": 2})
    assert mpc.step(0, {"x": 0})["u"] == approx(best_plan(0, 0)[0], abs=1e-5)


def test_estimates_of_parameters_and_disturbances_come_with_the_state(lag, tracking):
    found = ocp.MPC(tracking(lag()), DT).step(0, {"x": 0, "k": 2, "d": 0.4})
    assert found["u"] == approx(best_plan(0, 0, k=2, d=0.4)[0], abs=1e-5)


@pytest.mark.parametrize("preview", [True, False])
def test_references_and_disturbances_are_seen_ahead(lag, tracking, preview):
    mpc = ocp.MPC(tracking(lag(), ocp.Signal([0, 11], [0.2, 1])), DT, preview=preview)
    mpc.update(disturbances={"d": lambda time: 0.5 * (time >= 10.6)})
    mpc.step(10, {"x": 0})
    reference, d = np.repeat([0.2, 1], [4, 6]), np.repeat([0, 0.5], [3, 7])
    expected = best_plan(0, 0, reference, d=d) if preview else best_plan(0, 0, 0.2)
    assert planned(mpc) == approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("given", "blocks"), [({"control_horizon": 3}, [1, 1, 8]), ({"blocks": [1, 2, 4]}, [1, 2, 7])]
)
def test_blocked_moves(lag, tracking, given, blocks):
    mpc = ocp.MPC(tracking(lag()), DT, **given)
    u = mpc.step(0, {"x": 0})["u"]
    mpc.step(DT, {"x": 0.4})
    assert planned(mpc) == approx(best_plan(0.4, u, blocks=blocks), abs=1e-5)


@pytest.mark.parametrize("controls", ["constant", "linear"])
def test_a_grid_is_apart_from_the_sample_time(lag, tracking, controls):
    method, problem = ocp.Collocation(controls=controls), tracking(lag())
    same = ocp.MPC(problem, DT, method)
    coarse = ocp.MPC(problem, 0.05, method, grid=DT * np.arange(11))
    share = 0.05 / DT if controls == "linear" else 1
    assert coarse.step(0, {"x": 0})["u"] == approx(share * same.step(0, {"x": 0})["u"])
    problem.slowly = ocp.RateLimit("u", 1)
    uneven = ocp.MPC(problem, 0.05, method, grid=[0.1, 0.4, 1, 2], offset_free=True)
    run = ocp.closed_loop(lag(), uneven, 15, inputs={"d": -0.2})
    assert run.sample("u", 0.075 + 0.025 * (controls == "linear")) == approx(0.1, abs=1e-6)
    assert run.sample("x", 15) == approx(1, abs=1e-3)


def test_euler_steps(lag, tracking):
    mpc = ocp.MPC(tracking(lag()), DT, ocp.Euler())
    u = mpc.step(0, {"x": 0})["u"]
    mpc.step(DT, {"x": 0.4})
    assert planned(mpc) == approx(best_plan(0.4, u, euler=True), abs=1e-6)


def test_euler_gives_the_same_optimum_through_pyomo(lag, tracking):
    model = tracking(lag()).discretize(ocp.Euler(SAMPLES))
    pyo.SolverFactory("ocp_ipopt").solve(model)
    found = [model.u[t].value for t in model.t][:-1]
    assert found == approx(best_plan(0, 0, euler=True), abs=1e-5)


def test_without_an_input_in_force_only_the_first_move_is_free(lag, tracking):
    problem = tracking(lag(initial=None), moves=1e4)
    problem.slowly = ocp.RateLimit("u", 0.01)
    mpc = ocp.MPC(problem, DT)
    first, second = mpc.step(0, {"x": 1})["u"], mpc.step(DT, {"x": -50})["u"]
    assert [first, second] == approx([1, 1 + 0.01 * DT], abs=1e-5)


@GRADIENT
@pytest.mark.parametrize("controls", ["constant", "linear"])
def test_bounds_rates_and_path_constraints_hold_in_the_loop(lag, tracking, method, controls):
    problem = tracking(lag(bounds=(0, None)), reference=3, moves=1e-3)
    problem.slowly = ocp.RateLimit("u", 2)
    problem.ceiling = ocp.PathConstraint(lambda m, t: m.x[t] <= 1.5)
    method = type(method or BY_IPOPT)(controls=controls, options=getattr(method, "options", {}))
    run = ocp.closed_loop(problem.process, ocp.MPC(problem, DT, method), 5)
    first = [0, 0.4, 0.8] if controls == "linear" else [0.4, 0.8, 1.2]
    assert run.sample("u", [0, DT, 2 * DT]) == approx(first, abs=1e-6)
    assert np.abs(np.diff(run.sample("u"))).max() <= 2 * DT + 1e-12
    assert run.sample("x", 5) == approx(1.5, abs=1e-3)
    assert run.violation("x") < 1e-3


def test_a_soft_constraint_gives_way_by_its_weight(lag, tracking):
    problem = ocp.OptimalControl(lag(), 4)
    problem.error = ocp.Tracking("x", 2)
    problem.ceiling = ocp.PathConstraint(lambda m, t: m.x[t] <= 1, soft=9)
    run = ocp.closed_loop(problem.process, ocp.MPC(problem, DT), 6)
    assert run.sample("x", 6) == approx((2 + 9 * 1) / (1 + 9), abs=1e-4)


def test_an_output_that_is_already_past_its_limit_does_not_fail_the_step(lag, tracking):
    m = lag()
    m.y = ocp.Algebraic(bounds=(None, 2))
    m.output = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == 2 * m.x[t])
    mpc = ocp.MPC(tracking(m, reference=2), DT)
    mpc.step(0, {"x": 1.01})
    assert mpc.steps[0].predicted.sample("y", 2) == approx(2, abs=1e-3)


def test_a_delayed_input_is_remembered(tracking):
    m = ocp.Process()
    m.x = ocp.State(initial=0)
    m.u = ocp.Control(initial=0)
    m.late = ocp.Delay(m.u, 0.5)
    m.ode(m.x, lambda m, t: m.late[t] - m.x[t])
    mpc = ocp.MPC(tracking(m), DT)
    run = ocp.closed_loop(m, mpc, 8)
    for step in mpc.steps[:10]:
        assert step.predicted.sample("x", 0.6) == approx(run.sample("x", step.time + 0.6), abs=1e-5)
    assert run.sample("x", 8) == approx(1, abs=1e-3)


def test_a_search_moves_a_stiff_plant_that_starts_at_rest(tracking):
    m = ocp.Process()
    m.x, m.fast = ocp.State(initial=0), ocp.State(initial=0)
    m.u = ocp.Control(bounds=(-5, 5), initial=0)
    m.ode(m.fast, lambda m, t: 1e7 * (m.u[t] - m.fast[t]))
    m.ode(m.x, lambda m, t: m.fast[t] - m.x[t])
    found = ocp.MPC(tracking(m), DT, ocp.ICRS(0), control_horizon=2).step(0, {"x": 0, "fast": 0})
    assert found["u"] == approx(best_plan(0, 0, blocks=[1, 9])[0], abs=0.01)


def test_the_clock_runs_on(lag):
    problem = ocp.OptimalControl(lag(), 1)
    problem.cost = ocp.SampleCost(lambda m, t: (m.u[t] - m.time[t]) ** 2)
    assert ocp.MPC(problem, DT).step(3, {"x": 0})["u"] == approx(3 + DT, abs=1e-6)


def test_a_free_horizon_shrinks(cart):
    problem = ocp.OptimalControl(cart(x=-1, bounds=(-1, 1)), ocp.Free(0.1, 5))
    problem.time = ocp.MinimumTime()
    problem.arrive = ocp.FinalConstraint(lambda m, t: [m.x[t] == 0, m.v[t] == 0])
    mpc = ocp.MPC(problem, 0.1)
    ocp.closed_loop(problem.process, mpc, 0.8)
    assert [s.time + s.predicted.final_time for s in mpc.steps] == approx([2] * 8, abs=0.01)


def test_a_schedule_makes_a_reference_depend_on_the_state(lag, tracking):
    def halfway(t, values):
        return {"references": {"x": 1 + values["x"] / 2}}

    m = lag()
    run = ocp.closed_loop(m, ocp.MPC(tracking(m), DT, schedule=halfway), 12)
    assert run.sample("x", 12) == approx(2, abs=1e-3)


@pytest.mark.parametrize("method", [None, ocp.RealTime()], ids=str)
@pytest.mark.parametrize(
    ("make", "output", "aim", "weights", "cost"),
    [
        (reactors.exothermic, "T", 350, {"T": 1, "Tc": 0.1}, 1150.66),
        (reactors.van_de_vusse, "b", 0.9, {"b": 100, "F": 0.01, "Q": 1e-7}, 3.9496),
    ],
)
def test_the_reactors_cost_what_they_do_under_do_mpc(make, output, aim, weights, cost, method):
    problem = make()
    run, before = reactors.run(problem, method), ocp.linearize(problem.process).point
    found = weights[output] * np.sum((run.sample(output)[1:] - aim) ** 2)
    for name in weights.keys() - {output}:
        found += weights[name] * np.sum(np.diff(run.sample(name), prepend=before[name]) ** 2)
    assert found == approx(cost, rel=2e-5)


@pytest.mark.parametrize("mesh", [{}, {"elements": 40, "scheme": "legendre"}], ids=str)
def test_newtons_method_and_ipopt_agree_under_disturbances(mesh, monkeypatch):
    problem = reactors.van_de_vusse()
    noise = {"a": 0.05, "b": 0.02, "Tk": 0.2}
    by_newton, by_ipopt = (
        reactors.controller(problem, ocp.Collocation(options=options, **mesh))
        for options in ({}, BY_IPOPT.options)
    )
    expected = ocp.closed_loop(problem.process, by_ipopt, 0.1, noise=noise, seed=1)
    solves, solve = [], by_gradient.run_prepared
    monkeypatch.setattr(by_gradient, "run_prepared", lambda *a: solves.append(1) or solve(*a))
    run = ocp.closed_loop(problem.process, by_newton, 0.1, noise=noise, seed=1)
    assert run.sample("F") == approx(expected.sample("F"), abs=1e-3)
    assert len(solves) == 1
    assert np.median([step.plan.iterations for step in by_newton.steps]) <= 4


def test_real_time_solves_in_full_when_the_state_jumps():
    fast, full = (reactors.controller(reactors.exothermic(), m) for m in (ocp.RealTime(), None))
    for mpc in (fast, full):
        mpc.step(0, {"c": 0.5, "T": 350})
        mpc.step(0.05, {name: mpc.steps[0].predicted.sample(name, 0.05) for name in "cT"})
        mpc.step(0.1, {"c": 0.9, "T": 320})
    assert [step.status for step in fast.steps] == ["optimal", "real_time", "optimal"]
    assert fast.steps[2].inputs == approx(full.steps[2].inputs, abs=1e-3)


def test_real_time_prepares_before_the_state_is_known(lag, tracking, monkeypatch):
    mpc = ocp.MPC(tracking(lag()), DT, ocp.RealTime())
    first = mpc.step(0, {"x": 0})["u"]
    mpc.prepare(DT)
    with monkeypatch.context() as patch:
        patch.setattr("pyomo_ocp.solvers.sqp.condensed.Condenser.condense", None)
        second = mpc.step(DT, {"x": -0.7})["u"]
    assert second == approx(best_plan(-0.7, first)[0], abs=1e-5)
    mpc.prepare(2 * DT)
    mpc.update(references={"x": 0})  # which makes the preparation useless
    assert mpc.step(2 * DT, {"x": 0.1})["u"] == approx(best_plan(0.1, second, 0)[0], abs=1e-5)


@pytest.mark.parametrize("method", [None, ocp.Euler(), ocp.RealTime()], ids=str)
def test_offset_free_control_removes_the_error_of_a_wrong_model(lag, tracking, method):
    problem = tracking(lag())
    problem.effort = ocp.Tracking("u", 1, weight=0.1)
    plant = {"parameters": {"k": 0.7}, "inputs": {"d": -0.4}}
    plain, free = (
        ocp.closed_loop(lag(), ocp.MPC(problem, DT, method, offset_free=option), 15, **plant)
        for option in (None, True)
    )
    assert abs(plain.sample("x", 15) - 1) > 0.1
    assert [free.sample("x", 15), free.sample("u", 15)] == approx([1, 2], abs=1e-4)


def test_a_ramping_plant_is_not_taken_for_an_offset(integrator, tracking):
    m = integrator(initial=0)
    plain, free = (
        ocp.closed_loop(m, ocp.MPC(tracking(m), DT, ramps=True, offset_free=option), 2)
        for option in (None, 1)
    )
    assert free.sample("u") == approx(plain.sample("u"), abs=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dt": 0.3}, "not a whole number of samples"),
        ({"dt": DT, "control_horizon": 11}, "more samples than"),
        ({"dt": DT, "control_horizon": 2, "blocks": [1]}, "Give one of them"),
        ({"dt": DT, "method": ocp.Hybrid()}, "MPC cannot use"),
        ({"dt": DT, "on_failure": "hold"}, "Give 'raise', 'plan' or a function"),
        ({"dt": DT, "offset_free": 2}, "gain from 0 to 1"),
    ],
)
def test_faulty_settings_are_refused(lag, tracking, arguments, message):
    with pytest.raises(ocp.ModelError, match=message):
        ocp.MPC(tracking(lag()), **arguments)
