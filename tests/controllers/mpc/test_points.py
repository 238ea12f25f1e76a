import numpy as np
import pytest
from pytest import approx

import pyomo_ocp as ocp

DT = 0.25
EACH = pytest.mark.parametrize(
    ("method", "within"),
    [(None, 1e-5), (ocp.Euler(), 1e-5), (ocp.RealTime(), 1e-5), (ocp.ICRS(0), 1e-2)],
    ids=["collocation", "euler", "real time", "icrs"],
)


def effort(horizon):
    m = ocp.Process()
    m.x = ocp.State(initial=0)
    m.u = ocp.Control(bounds=(-5, 5))
    m.ode(m.x, lambda m, t: m.u[t])
    problem = ocp.OptimalControl(m, horizon)
    problem.effort = ocp.IntegralCost(lambda m, t: m.u[t] ** 2)
    return problem


def inputs(problem, duration, *settings, **named):
    mpc = ocp.MPC(problem, DT, *settings, **named)
    run = ocp.closed_loop(problem.process, mpc, duration)
    return np.array([step.inputs["u"] for step in mpc.steps]), run


@EACH
def test_a_waypoint_counts_only_while_it_is_within_the_horizon(method, within):
    problem = effort(1)
    problem.there = ocp.PointConstraint(1.5, lambda m, t: m.x[t] == 1)
    found, run = inputs(problem, 2, method)
    assert found == approx([0, 0, 1, 1, 1, 1, 0, 0], abs=within)
    assert max(run.missed.values(), default=0) < within / 10


@EACH
def test_a_waypoint_between_samples(method, within):
    problem = effort(1)
    problem.there = ocp.PointConstraint(0.6, lambda m, t: m.x[t] >= 1)
    acting = np.array([0.25, 0.25, 0.1, 0])
    found, run = inputs(problem, 1, method)
    assert found == approx(acting / (acting @ acting), abs=within)
    assert run.sample("x", 0.6) == approx(1, abs=within / 10)


def test_a_cost_at_a_point_is_weighed_tuned_and_charged_to_the_loop():
    problem = effort(1)
    problem.near = ocp.PointCost(0.5, lambda m, t: (m.x[t] - 1) ** 2)
    mpc = ocp.MPC(problem, DT)
    table = ocp.compare_controllers(problem.process, {"mpc": mpc}, 1, cost=problem)
    assert table.loc["mpc", "cost"] == approx(2 / 3, rel=1e-6)
    mpc.update(weights={"near": 6})
    assert mpc.step(0, {"x": 0})["u"] == approx(1.5)


def test_a_point_on_an_input_holds_for_the_sample_that_it_starts():
    problem = effort(1)
    problem.flush = ocp.PointConstraint(0.5, lambda m, t: m.u[t] >= 2)
    assert inputs(problem, 1)[0] == approx([0, 0, 2, 0], abs=1e-5)


def test_the_bounds_of_a_waypoint_can_change_before_it_is_in_view():
    problem = effort(0.5)
    problem.first = ocp.PointConstraint(0.25, lambda m, t: m.x[t] <= 9)
    problem.there = ocp.PointConstraint(1, lambda m, t: m.x[t] >= 1)
    mpc = ocp.MPC(problem, DT)
    mpc.step(0, {"x": 0})
    mpc.update(bounds={"there": (2, None)})
    assert mpc.step(0.5, {"x": 0})["u"] == approx(4)


def test_the_waypoint_of_a_cart_in_a_batch(cart):
    problem = ocp.OptimalControl(m := cart(), 2)
    problem.effort = ocp.IntegralCost(lambda m, t: m.u[t] ** 2)
    problem.there = ocp.PointConstraint(1, lambda m, t: m.x[t] == 1)
    problem.rest = ocp.FinalConstraint(lambda m, t: [m.x[t] == 0, m.v[t] == 0])
    mpc = ocp.MPC(problem, 0.1, end=2)
    table = ocp.compare_controllers(m, {"mpc": mpc}, 2, cost=problem, initial={"x": 0, "v": 0})
    # Ten equal steps miss a hundredth of the mean square of a line, whose optimum is 24.
    assert table.loc["mpc", "cost"] == approx(24 / 0.99, rel=1e-5)


def test_every_loop_is_judged_by_the_points_ends_and_budgets_that_one_controller_knows():
    problem = effort(1)
    problem.there = ocp.PointConstraint(0.6, lambda m, t: m.x[t] >= 0.5 + 0.1 * m.time[t])
    problem.cycle = ocp.Periodic()
    problem.fuel = ocp.IntegralConstraint(lambda m, t: m.u[t] ** 2, (None, 3))
    ways = {"mpc": ocp.MPC(problem, DT, end=1), "down": ocp.Law(DT, lambda t, values: {"u": -2})}
    table = ocp.compare_controllers(problem.process, ways, 1, initial={"x": 0.1})
    assert table.loc["mpc", "violation"] == 0
    missed = {"there": 0.56 + 1.1, "cycle[x]": 2, "fuel": 1}
    assert table.runs["down"].summary()["violation"] == approx(missed)
    assert table.runs["down"].violation("fuel") == approx(1)
    assert table.loc["down", "violated"] == "cycle[x]"


def test_a_loop_that_stops_before_a_point_is_not_judged_by_it():
    problem = effort(1)
    problem.there = ocp.PointConstraint(1, lambda m, t: m.x[t] == 1)
    problem.near = ocp.PointCost(0.75, lambda m, t: m.x[t] * 0 + 5)
    table = ocp.compare_controllers(problem.process, {"a": ocp.MPC(problem, DT)}, 0.5, cost=problem)
    assert [table.loc["a", "cost"], table.loc["a", "violation"]] == approx([0.5, 0])


def test_mistakes_are_named():
    problem = effort(1)
    problem.there = ocp.PointConstraint(3, lambda m, t: m.x[t] == 1)
    with pytest.raises(ocp.ModelError, match="'there' is at time 3, after the end at 2"):
        ocp.MPC(problem, DT, end=2)
    problem.horizon = ocp.Free(1, 5)
    with pytest.raises(ocp.ModelError, match=r"'there'.*free horizon\. Fix the horizon"):
        ocp.MPC(problem, DT)


@pytest.mark.parametrize("time", [0, 0.3, 0.5])
def test_the_search_weighs_an_input_at_a_point(time):
    problem = effort(1)
    problem.near = ocp.PointCost(time, lambda m, t: (m.u[t] - 1) ** 2)
    expected = 0.8 * (np.arange(4) == time // DT)
    assert inputs(problem, 1, ocp.ICRS(0))[0] == approx(expected, abs=1e-2)
