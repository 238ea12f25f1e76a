import math

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ocp as ocp


def late(lag, history=None, **control):
    m = ocp.Process()
    m.x = ocp.State(initial=1)
    m.u = ocp.Control(**{"initial": 0.5, "bounds": (-4, 4)} | control)
    m.arrived = ocp.Delay(m.u, lag, history)
    m.ode(m.x, lambda m, t: m.arrived[t])
    return m


def regulator(lag, horizon=2):
    """The history acts until the lag; from there it is a regulator on the time that remains."""
    problem = ocp.OptimalControl(late(lag), horizon)
    problem.cost = ocp.IntegralCost(lambda m, t: m.x[t] ** 2 + m.u[t] ** 2)
    reached = 1 + min(lag, horizon) / 2
    return problem, 2 * (reached**3 - 1) / 3 + reached**2 * math.tanh(max(horizon - lag, 0))


def test_a_simulation_follows_the_history_and_then_the_input():
    times = np.linspace(0, 2, 41)
    run = ocp.simulate(late(0.37, lambda time: 2 * time), 2, inputs={"u": math.cos})
    expected = 1 + np.minimum(times, 0.37) ** 2 + np.sin(np.maximum(times - 0.37, 0))
    assert run.sample("x", times) == pytest.approx(expected, abs=1e-8)
    assert run.sample("arrived", 1) == pytest.approx(math.cos(0.63))


@pytest.mark.parametrize("lag", [0, 1e-4, 0.037, 0.5, math.pi / 3, 1.99, 3])
def test_a_delay_of_any_length(lag):
    problem, optimum = regulator(lag)
    solution = ocp.solve(problem)
    assert solution.verified and solution.objective == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("scheme", ["radau", "legendre"])
def test_constant_controls_switch_within_an_element(scheme):
    problem = ocp.OptimalControl(late(0.3), 2)
    problem.effort = ocp.Tracking("u", 0)
    problem.end = ocp.FinalConstraint(lambda m, t: m.x[t] == 2)
    method = ocp.Collocation(2, scheme=scheme)
    # The two values act for 1 and 0.7, and must together supply 0.85.
    solution, model = ocp.solve(problem, method), problem.discretize(method)
    assert solution.sample("u", [0.5, 1.5]) == pytest.approx(0.85 / 1.49 * np.array([1, 0.7]))
    pyo.assert_optimal_termination(pyo.SolverFactory("ocp_ipopt").solve(model))
    assert [solution.objective, pyo.value(model.objective)] == pytest.approx([0.85**2 / 1.49] * 2)


def test_the_search_takes_delays():
    problem, optimum = regulator(0.37)
    solution = ocp.solve(problem, ocp.ICRS(0))
    assert solution.verified and solution.statistics["compiled"]
    assert solution.objective == pytest.approx(optimum, rel=1e-3)


def test_a_delay_on_a_free_horizon_needs_the_search():
    problem = ocp.OptimalControl(late(0.6), ocp.Free(0.1, 9))
    problem.time = ocp.MinimumTime()
    problem.effort = ocp.Tracking("u", 0, 0.25)
    problem.end = ocp.FinalConstraint(lambda m, t: m.x[t] == 4.3)
    with pytest.raises(ocp.ModelError, match=r"'arrived' delays a control.*ocp\.ICRS"):
        ocp.solve(problem)
    solution = ocp.solve(problem, ocp.ICRS(0))  # the lag, then a distance of 3 at a speed of 2
    assert solution.verified and solution.objective == pytest.approx(3.6, rel=1e-3)
    assert solution.final_time == pytest.approx(2.1, rel=1e-2)


@pytest.mark.parametrize("horizon", [2, ocp.Free(2, 3)])
def test_indexed_disturbances_in_a_sub_process(horizon):
    part = ocp.Process()
    part.d = ocp.Disturbance([1, 2], value={1: ocp.Signal([0, 1], [1, 3], "linear"), 2: 5})
    part.seen = ocp.Delay(part.d, {1: 0.25, 2: 0.5}, history={2: 0})
    part.x = ocp.State([1, 2], initial=0)
    part.ode(part.x, lambda m, i, t: m.seen[i, t])
    m = ocp.Process()
    m.part = part
    assert ocp.simulate(m, 2).sample("part.x", 2) == pytest.approx([4.5, 7.5])
    problem = ocp.OptimalControl(m, horizon)
    problem.cost = ocp.FinalCost(lambda m, t: m.part.x[1, t])
    assert ocp.solve(problem).objective == pytest.approx(4.5, rel=1e-4)


def test_a_delayed_function_follows_the_nodes_that_a_switch_moves():
    m = ocp.Process()
    m.x, m.feed = ocp.State(initial=0), ocp.Disturbance(math.sin)
    m.arrived = ocp.Delay(m.feed, 0.3)
    m.ode(m.x, lambda m, t: m.arrived[t] * pyo.Expr_if(m.x[t] >= 1, 2, 1))
    problem = ocp.OptimalControl(m, ocp.Free(1, 5, guess=2.5), sense=pyo.maximize)
    problem.level = ocp.FinalCost(lambda m, t: m.x[t])
    solution = ocp.solve(problem)
    assert solution.verified
    assert (solution.objective, solution.final_time) == pytest.approx((3, math.pi + 0.3), rel=1e-4)
