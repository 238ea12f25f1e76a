"""MPC on models with conditions: exact where it can be, and else with a warning."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ocp as ocp

when = pyo.Expr_if
SEARCH = ocp.ICRS(0)


def problem(rate, horizon=1.5, feed=0):
    m = ocp.Process()
    m.x, m.u = ocp.State(initial=0), ocp.Control(bounds=(-5, 5), initial=0)
    m.feed, m.start = ocp.Disturbance(feed), ocp.Parameter(0.9)
    m.ode(m.x, lambda m, t: rate(m, m.time[t], m.x[t], m.u[t]) + m.feed[t])
    found = ocp.OptimalControl(m, horizon)
    found.error = ocp.Tracking(m.x, 2, at="samples")
    found.effort = ocp.Tracking(m.u, 0, at="samples")
    return found


def best(added, dt):
    """The inputs for dx/dt = u + d from zero, given the integral of d up to each sample."""
    sums = dt * np.tri(len(added))
    return np.linalg.solve(sums.T @ sums + np.eye(len(added)), sums.T @ (2 - added))


def plan(mpc, t):
    mpc.step(t, {"x": 0})
    return mpc.steps[-1].plan.inputs[:, 0]


@pytest.mark.parametrize("method", [None, ocp.Euler(), ocp.RealTime()], ids=str)
@pytest.mark.parametrize("early", [lambda t, s: t < s, lambda t, s: t <= s], ids=["<", "<="])
def test_a_switch_at_a_sample_is_exact(early, method):
    mpc = ocp.MPC(problem(lambda m, t, x, u: u + when(early(t, m.start), 0, 3)), 0.3, method)
    for k, start in enumerate([0.9, 0.9, 1.5, 0.9, 0.9]):
        mpc.update(parameters={"start": start})
        ends = 0.3 * np.arange(k + 1, k + 6)
        added = 3 * np.maximum(ends - max(start, 0.3 * k), 0)
        assert plan(mpc, 0.3 * k) == pytest.approx(best(added, 0.3), abs=1e-5)


@pytest.mark.parametrize(("late", "first"), [(lambda t: t >= 0.9, 0), (lambda t: t > 0.9, 1)])
def test_a_cost_at_an_instant_counts_as_it_is_written(late, first):
    written = problem(lambda m, t, x, u: u + when(late(t), 0, 1e-12), horizon=0.3)
    written.bonus = ocp.FinalCost(lambda m, t: when(late(m.time[t]), -m.x[t], 0))
    found = plan(ocp.MPC(written, 0.3), 0.1 * 6)
    assert found == pytest.approx([(0.6 + 0.15 * (1 - first)) / 1.09], abs=1e-6)


def test_an_algebraic_and_its_prediction_jump_at_a_sample():
    m = ocp.Process()
    m.x, m.q, m.u = ocp.State(initial=0), ocp.Algebraic(), ocp.Control(bounds=(-5, 5))
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.q[t] == when(m.time[t] < 0.9, 0, 3))
    m.late = pyo.Expression(m.t, rule=lambda m, t: when(m.time[t] < 0.9, 0, 1))
    m.ode(m.x, lambda m, t: m.u[t] + m.q[t])
    written = ocp.OptimalControl(m, 1.5)
    written.error, written.effort = (ocp.Tracking(*e, at="samples") for e in [(m.x, 2), (m.u, 0)])
    mpc = ocp.MPC(written, 0.3)
    assert plan(mpc, 0.3) == pytest.approx(best(np.array([0, 0, 0.9, 1.8, 2.7]), 0.3), abs=1e-5)
    for name, size in [("q", 3), ("late", 1)]:
        found = mpc.steps[-1].predicted.sample(name, [0.5, 0.59, 0.61])
        assert found == pytest.approx([0, 0, size], abs=1e-6)


@pytest.mark.parametrize(
    ("limit", "reached"),
    [
        (lambda t: when(t < 0.9, 0.1, 9), 0.1),
        (lambda t: when(t <= 0.9, 9, 0.1), 0.1),
        (lambda t: when(t == 0.9, 0.1, 9), 0.1),
    ],
    ids=["before", "after", "instant"],
)
def test_a_limit_holds_up_to_its_switch(limit, reached):
    written = problem(lambda m, t, x, u: u)
    written.limit = ocp.PathConstraint(lambda m, t: m.x[t] <= limit(m.time[t]))
    assert 0.3 * plan(ocp.MPC(written, 0.3), 0.3)[:2].sum() == pytest.approx(reached, abs=1e-6)


DOSES = {
    "condition": (lambda t: when(t < 0.7, 0, when(t < 0.701, 1e3, 0)), "switch 'time<0.7'"),
    "periodic": (lambda t: when(t + 4.3 - 5 * pyo.floor((t + 4.3) / 5) < 1e-3, 1e3, 0), "switch"),
    "square": (lambda t: when((t - 0.7) ** 2 < 1e-6, 500, 0), "term in the equation of 'x'"),
    "pulse": (lambda t: 1e3 * pyo.exp(-math.pi * (1e3 * (t - 0.7)) ** 2), "term in the equation"),
    "table": (ocp.Lookup([0, 0.7, 0.71, 0.72, 9], [0, 0, 100, 0, 0]), "term in the equation"),
}


@pytest.mark.parametrize("name", DOSES)
def test_a_dose_between_nodes_gets_one_warning_and_the_search_plans_for_it(name):
    dose, message = DOSES[name]
    written = problem(lambda m, t, x, u: u + dose(t))
    mpc = ocp.MPC(written, 0.5)
    with pytest.warns(ocp.OcpWarning, match=f"{message}.*short dose.*ICRS") as caught:
        plan(mpc, 0), plan(mpc, 0.5)
    assert len(caught) == 1
    found = plan(ocp.MPC(written, 0.5, SEARCH), 0.5)
    assert found == pytest.approx(best(np.ones(3), 0.5), abs=2e-3)


def test_a_plan_that_crosses_a_jump_gets_a_warning_and_the_search_is_exact():
    written = problem(lambda m, t, x, u: u + when(x < 0.2, 0, 1))
    with pytest.warns(ocp.OcpWarning, match=r"'x<0.2' in the equation of 'x' is crossed.*ICRS"):
        plan(ocp.MPC(written, 0.5), 0)
    mpc = ocp.MPC(written, 0.5, SEARCH)
    u = plan(mpc, 0)[0]
    assert mpc.steps[-1].predicted.sample("x", 0.5) == pytest.approx(0.5 * u + 0.5 - 0.2 / u, 1e-6)


def test_a_step_that_fails_at_a_jump_names_it():
    written = problem(lambda m, t, x, u: when(u > 0.5, u + 5, u))
    written.limit = ocp.FinalConstraint(lambda m, t: m.x[t] == 2)
    with pytest.raises(ocp.SolveError, match=r"switch, such as '0.5<u' in .*ICRS"):
        plan(ocp.MPC(written, 1.5), 0)


@pytest.mark.parametrize(
    ("rate", "feed"),
    [
        (lambda m, t, x, u: u - when(x < 0.2, x, 2 * x - 0.2), 0),
        (lambda m, t, x, u: u + when(x < 50, 0, 1), 0),
        (lambda m, t, x, u: u + pyo.sin(t) * pyo.exp(-t), math.sin),
        (lambda m, t, x, u: u, ocp.Signal([0, 0.7], [0, 1])),
        (lambda m, t, x, u: u, ocp.Signal([0, 0.5, 1], [0, 1, 0])),
    ],
    ids=["corner", "far switch", "smooth", "step", "whole sample"],
)
def test_what_the_mesh_describes_gets_no_warning(rate, feed, recwarn):
    mpc = ocp.MPC(problem(rate, feed=feed), 0.5)
    for t in np.arange(0, 3, 0.5):
        plan(mpc, t)
    assert not [each for each in recwarn if each.category is ocp.OcpWarning]


@pytest.mark.parametrize("method", [None, SEARCH], ids=["collocation", "search"])
@pytest.mark.parametrize(
    "feed",
    [
        ocp.Signal([0, 2.2, 2.201], [0, 1e3, 0]),
        ocp.Signal([0, 2, 2.001], [0, 1e3, 0]),
        lambda time: 50.0 * (2.2 < time < 2.22),
    ],
    ids=["between nodes", "on a node", "function"],
)
def test_a_short_dose_in_a_disturbance_gets_one_warning(feed, method):
    mpc = ocp.MPC(problem(lambda m, t, x, u: u, feed=feed), 0.5, method)
    with pytest.warns(ocp.OcpWarning, match=r"'feed' has a pulse between .* 2 and 2.5") as caught:
        for t in np.arange(0, 2, 0.5):
            plan(mpc, t)
    assert len(caught) == 1
