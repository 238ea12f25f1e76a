"""The check must fail when it should, and failed solves must say why."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ocp as ocp
from pyomo_ocp.case_studies import fed_batch, van_der_pol


def unverified(problem, method):
    with pytest.warns(ocp.OcpWarning, match="not verified.*more elements"):
        solution = ocp.solve(problem, method)
    assert not solution.verified and "NOT verified" in str(solution)
    return solution


def test_a_coarse_mesh_claims_more_than_the_simulation_gives():
    solution = unverified(fed_batch.problem(), ocp.Collocation(elements=15))
    assert solution.objective == pytest.approx(31.15, abs=0.005)
    assert solution.check.objective == pytest.approx(31.09, abs=0.005)


def test_a_wrong_quadrature_alone_fails(integrator):
    problem = ocp.OptimalControl(integrator(bounds=(1, 1)), 3)
    problem.cost = ocp.IntegralCost(lambda m, t: pyo.exp(-5 * m.x[t]))
    check = unverified(problem, ocp.Collocation(elements=1)).check
    assert check.objective == pytest.approx((1 - math.exp(-15)) / 5)
    assert check.state_error < 1e-8 < 1e-3 < check.objective_error


@pytest.mark.parametrize("offset", [0, 300])
def test_a_wrong_state_alone_fails_whatever_its_offset(integrator, offset):
    m = integrator()
    m.T = ocp.State(initial=offset + 1)
    m.ode(m.T, lambda m, t: -20 * (m.T[t] - offset))
    problem = ocp.OptimalControl(m, 1)
    problem.cost = ocp.FinalCost(lambda m, t: (m.x[t] - 1) ** 2 + 1)
    problem.effort = ocp.Tracking("u", 0)
    check = unverified(problem, ocp.Collocation(elements=4)).check
    assert check.state_name == "T" and check.objective_error < 1e-8


def test_a_violation_between_the_nodes_alone_fails(integrator):
    problem = ocp.OptimalControl(integrator(), 1)
    problem.effort = ocp.Tracking("u", 1)
    problem.dip = ocp.PathConstraint(
        lambda m, t: m.x[t] <= 2 - 1.9 * pyo.exp(-(((m.time[t] - 0.4) / 0.02) ** 2))
    )
    check = unverified(problem, ocp.Collocation(elements=1)).check
    assert check.violation_name == "dip"
    assert check.violation_time == pytest.approx(0.4, abs=0.005)
    assert ocp.solve(problem).sample("x", 0.4) < 0.1 + 2e-3


def test_an_unstable_plant_is_checked_in_pieces_and_says_so():
    m = ocp.Process()
    m.x = ocp.State(initial=1)
    m.u = ocp.Control()
    m.ode(m.x, lambda m, t: m.x[t] + m.u[t])
    problem = ocp.OptimalControl(m, 50)
    problem.cost = ocp.IntegralCost(lambda m, t: m.x[t] ** 2 + m.u[t] ** 2)
    solution = ocp.solve(problem)
    assert solution.objective == pytest.approx(1 + math.sqrt(2), rel=1e-4)
    assert solution.check.restarted and "unstable" in str(solution)
    unverified(problem, ocp.Collocation(elements=10))


def test_growth_from_a_small_seed_is_no_excuse_to_restart():
    m = ocp.Process()
    m.x = ocp.State(initial=1e-8)
    m.ode(m.x, lambda m, t: m.x[t] * (1 - m.x[t]))
    problem = ocp.OptimalControl(m, 20)
    problem.end = ocp.FinalCost(lambda m, t: m.x[t])
    solution = ocp.solve(problem)
    assert not solution.check.restarted
    assert solution.objective == pytest.approx(1 / (1 + (1e8 - 1) * math.exp(-20)), rel=1e-4)


def test_an_infeasible_problem_names_the_conflict(integrator):
    problem = ocp.OptimalControl(integrator(bounds=(-1, 1)), 2)
    problem.effort = ocp.Tracking("u", 0)
    problem.slack = ocp.PathConstraint(lambda m, t: m.x[t] >= -7)
    problem.arrive = ocp.FinalConstraint(lambda m, t: m.x[t] == 5)
    message = "infeasible.* breaks 'arrive' by 3 at time 2. Relax.* bounds of 'u'"
    with pytest.raises(ocp.SolveError, match=message) as caught:
        ocp.solve(problem)
    last = caught.value.solution
    assert (last.status, last.verified) == ("infeasible", False)
    assert np.isfinite(last.sample("x", 1))


def test_both_sides_of_a_conflict_are_named(integrator):
    m = integrator()
    m.x.setub(1)
    problem = ocp.OptimalControl(m, 2)
    problem.effort = ocp.Tracking("u", 0)
    problem.arrive = ocp.FinalConstraint(lambda m, t: m.x[t] >= 2)
    with pytest.raises(ocp.SolveError, match="'bounds of x'") as caught:
        ocp.solve(problem)
    caught.match("'arrive'")


def test_a_start_that_breaks_a_constraint_is_named(integrator):
    problem = ocp.OptimalControl(integrator(x=2), 2)
    problem.effort = ocp.Tracking("u", 0)
    problem.low = ocp.PathConstraint(lambda m, t: m.x[t] <= 1)
    with pytest.raises(ocp.SolveError, match=r"infeasible.*'low' by 1 at time 0"):
        ocp.solve(problem)


def test_an_unbounded_objective_names_the_control(integrator):
    problem = ocp.OptimalControl(integrator(), 1)
    problem.end = ocp.FinalCost(lambda m, t: m.x[t])
    with pytest.raises(ocp.SolveError, match=r"unbounded.*'u'"):
        ocp.solve(problem)


def test_an_iteration_limit_keeps_the_last_iterate():
    with pytest.raises(ocp.SolveError, match="Raise the limit") as caught:
        ocp.solve(van_der_pol.problem(), ocp.Collocation(options={"max_iter": 2}))
    assert caught.value.solution.status == "iteration_limit"
