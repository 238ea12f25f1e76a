import math
from itertools import pairwise

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_ocp as ocp

DT = 0.25
EACH = pytest.mark.parametrize(
    ("method", "within"),
    [(None, 1e-5), (ocp.Euler(), 1e-5), (ocp.RealTime(), 1e-5), (ocp.ICRS(0), 1e-2)],
    ids=["collocation", "euler", "real time", "icrs"],
)


def tank(start=0.0, **control):
    m = ocp.Process()
    m.x = ocp.State(initial=start)
    m.u = ocp.Control(**{"bounds": (-5, 5)} | control)
    m.ode(m.x, lambda m, t: m.u[t])
    return m


def effort(m, horizon):
    problem = ocp.OptimalControl(m, horizon)
    problem.effort = ocp.IntegralCost(lambda m, t: m.u[t] ** 2)
    return problem


def filling(horizon):
    problem = effort(tank(), horizon)
    problem.full = ocp.FinalConstraint(lambda m, t: m.x[t] == 1)
    return problem


def inputs(problem, dt, end, *settings, plant=None, **named):
    mpc = ocp.MPC(problem, dt, *settings, end=end, **named)
    run = ocp.closed_loop(plant or problem.process, mpc, end)
    return np.array([step.inputs["u"] for step in mpc.steps]), run


def chain(order, horizon):
    """Integrators in a row, to be moved by one from rest to rest."""
    m = ocp.Process()
    m.x = ocp.State(range(order), initial=0)
    m.u = ocp.Control()
    m.ode(m.x, lambda m, i, t: m.x[i + 1, t] if i + 1 < order else m.u[t])
    problem = effort(m, horizon)
    problem.rest = ocp.FinalConstraint(
        lambda m, t: [m.x[i, t] == int(i == 0) for i in range(order)]
    )
    return problem


def least_effort(order, edges):
    """The chain's best constant inputs between some edges, from its exact response."""
    left, widths = edges[-1] - edges, np.diff(edges)
    response = [-np.diff(left**n) / math.factorial(n) for n in range(order, 0, -1)]
    return np.linalg.pinv(response / widths**0.5)[:, 0] / widths**0.5


@EACH
@pytest.mark.parametrize("end", [1.0, 1.1])
def test_the_loop_is_the_open_loop_optimum(method, within, end):
    found, run = inputs(filling(end), DT, end, method)
    assert found == approx(np.full(math.ceil(end / DT), 1 / end), abs=within)
    assert run.sample("x", end) == approx(1, abs=within / 10)


@pytest.mark.parametrize(("order", "end"), [(2, 2.0), (2, 1.9), (4, 2.0)])
def test_it_ends_with_fewer_inputs_than_equalities(order, end):
    found, run = inputs(chain(order, end), DT, end)
    best = least_effort(order, np.append(np.arange(0, end, DT), end))
    assert found == approx(best, abs=1e-3 * np.abs(best).max())
    assert run.sample("x[0]", end) == approx(1, abs=1e-4)


@pytest.mark.parametrize(
    ("how", "edges"),
    [
        ({"blocks": [2, 3, 3]}, [0, 0.5, 1.25, 2]),
        ({"control_horizon": 2}, [0, 0.25, 2]),
        ({"grid": [0.25, 1, 2]}, [0, 0.25, 1, 2]),
    ],
    ids=["blocks", "control horizon", "grid"],
)
def test_with_blocks_it_does_no_worse_than_its_first_plan(how, edges):
    found, run = inputs(chain(2, 2), DT, 2, **how)
    first = least_effort(2, np.array(edges, dtype=float))
    assert found[0] == approx(first[0], rel=1e-5)
    assert DT * found @ found <= np.diff(edges) @ first**2 + 1e-6
    assert [run.sample(f"x[{i}]", 2) for i in (0, 1)] == approx([1, 0], abs=1e-5)


def test_moves_samples_and_rates_are_those_of_the_open_loop(lag, tracking):
    problem = tracking(lag(), ocp.Signal([0, 1], [1, -1]))
    problem.intervals, problem.slowly = 8, ocp.RateLimit(problem.process.u, 3)
    problem.last = ocp.FinalCost(lambda m, t: 5 * m.x[t] ** 2)
    best = ocp.solve(problem).sample("u", DT * np.arange(8))
    assert inputs(problem, DT, 2)[0] == approx(best, abs=1e-3)


def test_a_ramp_reaches_its_value_by_the_end_of_a_short_last_sample():
    problem = filling(1.1)
    problem.process.u.setlb(-4)
    problem.shape = ocp.IntegralCost(lambda m, t: 10 * m.x[t] ** 2)
    _, run = inputs(problem, DT, 1.1, ocp.Collocation(controls="linear"), plant=tank(initial=0))
    assert run.sample("x", 1.1) == approx(1, abs=1e-6)


def test_final_blocks_wait_until_the_end_is_in_view():
    found, _ = inputs(filling(0.5), DT, 1.5)
    assert found == approx([0, 0, 0, 0, 2, 2], abs=1e-5)


def test_it_corrects_for_a_plant_that_differs_on_a_clock_that_jitters():
    mpc, x = ocp.MPC(filling(2), DT, end=102, offset_free=1), 0.0
    stamps = 100 + DT * np.arange(9) + np.append(np.tile([0, 1e-3], 4), 0)
    for t, later in pairwise(stamps):
        x += (mpc.step(t, {"x": x})["u"] - 0.2) * (later - t)
    assert x == approx(1, abs=1e-3)
    assert mpc.steps[-1].predicted.final_time == approx(102 - stamps[-2])


def test_no_signal_is_read_after_the_end(lag, tracking):
    problem = tracking(lag(), lambda t: math.sqrt(1 - t), horizon=3)
    assert inputs(problem, DT, 1)[1].sample("x", 0.75) == approx(0.5, abs=0.15)


@EACH
def test_a_budget_covers_the_whole_batch(method, within):
    problem = ocp.OptimalControl(tank(), 1, pyo.maximize)
    problem.level = ocp.FinalCost(lambda m, t: m.x[t])
    problem.fuel = ocp.IntegralConstraint(lambda m, t: m.u[t] ** 2, (None, 4))
    assert inputs(problem, DT, 1, method)[0] == approx(2, abs=3 * within)


def test_a_budget_is_charged_with_what_was_applied():
    problem = effort(tank(initial=2), 1)
    problem.dose = ocp.IntegralConstraint(lambda m, t: m.u[t], (1, 1))
    mpc = ocp.MPC(problem, DT, end=1, on_failure="plan")
    assert mpc.step(0, {"x": math.nan})["u"] == 2
    assert mpc.step(0.25, {"x": 0.5})["u"] == approx(0.5 / 0.75)
    mpc.update(applied={"u": 0})
    assert mpc.step(0.5, {"x": 0.5})["u"] == approx(1)
    mpc.reset()
    assert mpc.step(0, {"x": 0})["u"] == approx(1)


def test_a_budget_is_not_overspent_before_the_end_is_in_view():
    problem = ocp.OptimalControl(tank(bounds=(0, 1)), 0.5)
    problem.error = ocp.Tracking("x", 5)
    problem.stock = ocp.IntegralConstraint(lambda m, t: m.u[t], (0.6, 0.75))
    assert inputs(problem, DT, 2)[0] == approx([1, 1, 1, 0, 0, 0, 0, 0], abs=1e-4)


@pytest.mark.parametrize(("end", "back_at"), [(1, 0.3), (None, 0.8)])
def test_a_cycle_closes_on_the_start_of_the_batch_or_else_of_the_plan(end, back_at):
    problem = effort(tank(), 1)
    problem.cycle = ocp.Periodic()
    mpc = ocp.MPC(problem, DT, end=end)
    mpc.step(0, {"x": 0.3})
    mpc.step(DT, {"x": 0.8})
    plan = mpc.steps[-1].predicted
    assert plan.sample("x", plan.final_time) == approx(back_at)


def test_a_real_time_step_is_prepared_before_its_state_is_known(monkeypatch):
    mpc = ocp.MPC(filling(1), DT, ocp.RealTime(), end=1)
    mpc.step(0, {"x": 0})
    mpc.prepare(DT)
    monkeypatch.setattr(ocp.RealTime, "planner", None)
    assert mpc.step(DT, {"x": 0.4})["u"] == approx(0.8)
    assert mpc.steps[-1].status == "real_time"
    mpc.prepare(1)  # there is nothing to prepare


def test_a_step_at_the_end_fails_and_a_second_batch_repeats_the_first():
    problem = filling(1)
    mpc = ocp.MPC(problem, DT, end=1)
    with pytest.raises(ocp.SolveError, match=r"ends at time 1\. Stop there, or hand over"):
        ocp.closed_loop(problem.process, mpc, 2)
    first, mpc.on_failure = [step.inputs["u"] for step in mpc.steps[:4]], "plan"
    assert ocp.closed_loop(problem.process, mpc, 1.5).failures == 2
    assert [step.inputs["u"] for step in mpc.steps] == approx(first + first[-1:] * 2)
    assert mpc.steps[-1].status == "ended"


def test_an_end_out_of_reach_is_named():
    mpc = ocp.MPC(filling(1), DT, end=1)
    mpc.step(0, {"x": 0})
    with pytest.raises(ocp.SolveError, match=r"'full'.*soft"):
        mpc.step(0.75, {"x": -0.26})


def test_mistakes_are_named():
    with pytest.raises(ocp.ModelError, match=r"horizon is free\. Fix the horizon"):
        ocp.MPC(filling(ocp.Free(1, 2)), DT, end=1)
    with pytest.raises(ocp.ModelError, match="end of the MPC must be a number"):
        ocp.MPC(filling(1), DT, end="1 h")
    problem = ocp.OptimalControl(tank(), 0.5)
    problem.level = ocp.FinalCost(lambda m, t: (m.x[t] - 1) ** 2)
    with pytest.warns(ocp.OcpWarning, match=r"does not reach 'level'.*Lengthen the horizon"):
        ocp.MPC(problem, DT, end=2).step(0, {"x": 0})


def test_two_batches_follow_each_other_and_each_is_judged_by_its_own_end():
    back = effort(tank(), 1)
    back.cycle, back.bump = ocp.Periodic(), ocp.PointConstraint(1.5, lambda m, t: m.x[t] >= 2)
    forth = filling(1)
    forth.unread = ocp.Tracking("x", lambda t: math.log(1.5 - t), 0)
    first, then = ocp.MPC(forth, DT, end=1), ocp.MPC(back, DT, end=2)
    run = ocp.closed_loop(tank(), ocp.Switch(first, lambda t, values: t >= 1, then), 2)
    assert run.sample("x", [1, 1.5, 2]) == approx([1, 2, 1], abs=1e-6)
    assert run.missed == {}
