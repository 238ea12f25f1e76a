"""Forty named expressions, each using the one before twice. Written out, they have 2⁴⁰ leaves."""

import math

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_ocp as ocp

DEPTH = 40


def chain(m, first, *sets, name="e", step=lambda part: 0.5 * part + part / 2):
    """By default each is the mean of the one before and itself, so the last equals `first`."""
    rule = first
    for k in range(DEPTH):
        m.add_component(f"{name}{k}", pyo.Expression(*sets, rule=rule))

        def rule(m, *index, before=f"{name}{k}"):
            return step(m.component(before)[index or None])

    return lambda m, *index: m.component(f"{name}{DEPTH - 1}")[index or None]


def native(k="1/s", **more):
    m = ocp.Process(time_units="s")
    m.x = ocp.State(initial=1, units="m")
    m.u = ocp.Control(bounds=(0, 1), units="m/s")
    m.k = ocp.Parameter(1, units=k)
    last = chain(m, lambda m, t: m.k * m.x[t], m.t, **more)
    m.ode(m.x, lambda m, t: m.u[t] - last(m, t))
    return m


def plain():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t, bounds=(0, 1))
    m.dx = DerivativeVar(m.x)
    m.x[0].fix(1)
    return m


def adopted():
    m = plain()
    last = chain(m, lambda m, t: m.x[t] + t, m.t)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - last(m, t) + t)
    return ocp.Process.from_pyomo(m, [m.u])


def lowest(m):
    """x' = u - x from 1, where x may not fall below a half."""
    problem = ocp.OptimalControl(m, 1)
    problem.low = ocp.FinalCost(lambda m, t: m.x[t] + 0 * m.e39[t])
    problem.floor = ocp.FinalConstraint(lambda m, t: m.x[t] >= 0.5)
    problem.loose = ocp.PathConstraint(lambda m, t: m.e39[t] <= 10)
    return problem


@pytest.mark.parametrize("build", [native, adopted])
def test_they_are_simulated_solved_and_discretised(build):
    m = build()
    assert ocp.simulate(m, 1, inputs={"u": 0}).sample("x", 1) == pytest.approx(math.exp(-1))
    solution = ocp.solve(lowest(m))
    assert solution.verified and solution.objective == pytest.approx(0.5, abs=1e-6)
    model = lowest(m).discretize(ocp.Collocation(2))
    pyo.assert_optimal_termination(pyo.SolverFactory("ocp_ipopt").solve(model))
    assert model.x[1].value == pytest.approx(0.5, abs=1e-6)


def test_their_units_are_checked():
    with pytest.raises(ocp.ModelError, match="units of 'x_ode' are inconsistent"):
        ocp.simulate(native("kg", step=lambda part: part + part), 1)


def test_they_may_be_a_limit_and_stand_in_a_message():
    m = native()
    m.least = pyo.Param(initialize=0.75, mutable=True)
    floor = chain(m, lambda m: m.least, name="f")
    problem = lowest(m)
    problem.floor = ocp.FinalConstraint(lambda m, t: m.x[t] >= floor(m))
    assert ocp.solve(problem).objective == pytest.approx(0.75, abs=1e-6)
    problem.wrong = ocp.FinalCost(lambda m, t: m.e39[t] <= 1)
    with pytest.raises(ocp.ModelError, match="'wrong' returns a long formula"):
        ocp.solve(problem)


def test_they_are_differentiated_where_they_tie_two_states():
    m = plain()
    m.y = pyo.Var(m.t)
    m.dy = DerivativeVar(m.y)
    last = chain(m, lambda m, t: 3 * m.x[t], m.t)
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.u[t])
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == m.u[t] - m.y[t])
    m.tie = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == last(m, t))
    found = ocp.simulate(ocp.Process.from_pyomo(m), 1).sample("y", 1)
    assert found == pytest.approx(3 * math.exp(-0.75))


def test_the_pyomo_solver_takes_them():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=0)
    last = chain(m, lambda m: m.x)
    m.floor = pyo.Constraint(expr=last(m) >= 1)
    m.cost = pyo.Objective(expr=(last(m) + 2) ** 2)
    pyo.assert_optimal_termination(pyo.SolverFactory("ocp_ipopt").solve(m))
    assert m.x.value == pytest.approx(1, abs=1e-6)
