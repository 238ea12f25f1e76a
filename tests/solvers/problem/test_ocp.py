"""The continuous problem, as a value that needs no Pyomo model."""

import dataclasses
import math

import casadi as ca
import pytest
from pytest import approx

import pyomo_ocp as ocp
from pyomo_ocp.formulations.problem import read
from pyomo_ocp.formulations.terms import Cost, Horizon
from pyomo_ocp.models.structure import Variable
from pyomo_ocp.solvers.dae.dynamics import Dynamics
from pyomo_ocp.solvers.problem.ocp import ContinuousOcp
from pyomo_ocp.solvers.problem.reading import translate


@pytest.fixture
def regulator():
    """Least integral of x² + u² under dx/dt = k u. Riccati's equation gives x(0)² tanh(k) / k."""
    x, u, k, x0, t = map(ca.SX.sym, ["x", "u", "k", "x0", "t"])
    rate, stage = ca.Function("rate", [u, k], [k * u]), ca.Function("stage", [x, u], [x**2 + u**2])
    variables = (
        Variable("x", "state", 1.0),
        Variable("u", "control", 0.0, bounds=(-3, 3)),
        Variable("k", "parameter", 1.0),
    )
    dynamics = Dynamics(variables, ca.vertcat(x, u, k, x0, t), ode=rate(u, k))
    return ContinuousOcp(dynamics, Horizon(1, 1, 1), [Cost("stage", "integral", stage(x, u))])


def optimum(problem, method=None):
    solution = ocp.solve(problem, method)
    assert solution.verified
    return solution.objective


@pytest.mark.parametrize("method", [ocp.Collocation(), ocp.ICRS(0)], ids=["collocation", "icrs"])
def test_a_problem_of_casadi_functions_alone_is_solved(regulator, method):
    assert optimum(regulator, method) == approx(math.tanh(1), rel=1e-4)


def test_other_parameters_give_another_problem_and_leave_the_first(regulator):
    other = regulator.with_parameters({"k": 2, "x(0)": 1.5})
    assert optimum(other) == approx(1.5**2 * math.tanh(2) / 2, rel=1e-4)
    assert optimum(regulator.with_parameters({"u.lower": 0})) == approx(1, rel=1e-4)
    assert optimum(regulator) == approx(math.tanh(1), rel=1e-4)


def test_a_problem_cannot_be_changed(regulator):
    with pytest.raises(dataclasses.FrozenInstanceError):
        regulator.sign = -1
    with pytest.raises(ValueError, match="read-only"):
        regulator.parameters.values[0] = 2


def test_a_steady_start_follows_the_parameters():
    m = ocp.Process()
    m.x, m.k, m.u = ocp.State(initial="steady"), ocp.Parameter(2), ocp.Control(initial=3)
    m.ode(m.x, lambda m, t: m.k * m.u[t] - m.x[t])
    problem = ocp.OptimalControl(m, 1)
    problem.cost = ocp.FinalCost(lambda m, t: m.x[t] ** 2)
    continuous = translate(read(problem))
    other = continuous.with_parameters({"k": 5, "u(0-)": 2}).parameters
    assert other.values[other.places["x(0)"]] == approx([10])
    with pytest.raises(ocp.ModelError, match="follows from the equations"):
        continuous.with_parameters({"x(0)": 1})
