"""Problems on which IPOPT, left to itself, fails or stops at a point that is no optimum."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ocp as ocp
from pyomo_ocp.solvers.dae.graphs import never_negative
from pyomo_ocp.solvers.dae.points import first_point
from pyomo_ocp.solvers.dae.translate import read_dynamics


@pytest.mark.parametrize("elements", [None, 10])
def test_a_guess_on_the_worst_point(integrator, elements):
    problem = ocp.OptimalControl(integrator(bounds=(-1, 1)), 1, pyo.maximize)
    problem.far = ocp.FinalCost(lambda m, t: m.x[t] ** 2)
    assert ocp.solve(problem, ocp.Collocation(elements)).objective == pytest.approx(1, rel=1e-4)


def test_a_saddle_of_a_parameter():
    m = ocp.Process()
    m.x = ocp.State(initial=0)
    m.k = ocp.Parameter(ocp.Free(-2, 2))
    m.ode(m.x, lambda m, t: m.k**2)
    problem = ocp.OptimalControl(m, 1)
    problem.miss = ocp.FinalCost(lambda m, t: (m.x[t] - 1) ** 2)
    assert abs(ocp.solve(problem).decisions["k"]) == pytest.approx(1, rel=1e-3)


def test_an_obstacle_dead_ahead():
    m = ocp.Process()
    m.x = ocp.State([0, 1], initial=[-2, 0])
    m.u = ocp.Control([0, 1])
    m.ode(m.x, lambda m, i, t: m.u[i, t])
    problem = ocp.OptimalControl(m, 1)
    problem.effort = ocp.Tracking(m.u, 0)
    problem.clear = ocp.PathConstraint(lambda m, t: m.x[0, t] ** 2 + m.x[1, t] ** 2 >= 1)
    problem.end = ocp.FinalConstraint(lambda m, t: [m.x[0, t] == 2, m.x[1, t] == 0])
    length = 2 * math.sqrt(3) + math.pi / 3  # two tangents and an arc
    assert ocp.solve(problem).objective == pytest.approx(length**2, rel=1e-4)


@pytest.mark.parametrize("sign", [1, -1])
def test_least_fuel(cart, sign):
    m = cart(bounds=(-1, 1))
    m.price = ocp.Parameter(2)
    problem = ocp.OptimalControl(m, 3, sign)
    problem.fuel = ocp.IntegralCost(lambda m, t: sign * m.price * abs(m.u[t]))
    problem.end = ocp.FinalConstraint(lambda m, t: [m.x[t] == 1, m.v[t] == 0])
    solution, fuel = ocp.solve(problem), sign * (3 - math.sqrt(5))
    assert [solution.objective / 2, solution.sensitivities["price"]] == pytest.approx(
        [fuel] * 2, rel=1e-4
    )


def test_a_budget_of_fuel(cart):
    problem = ocp.OptimalControl(cart(bounds=(-1, 1)), 3, pyo.maximize)
    problem.far = ocp.FinalCost(lambda m, t: m.x[t])
    problem.fuel = ocp.IntegralConstraint(lambda m, t: abs(m.u[t]), (None, 1))
    problem.still = ocp.FinalConstraint(lambda m, t: m.v[t] == 0)
    assert ocp.solve(problem).objective == pytest.approx(0.5 * 2.5, rel=1e-4)


def test_an_abs_that_is_rewarded_stays_an_abs(integrator):
    problem = ocp.OptimalControl(integrator(1, bounds=(-1, 1), guess=0.5), 1)
    problem.cost = ocp.IntegralCost(lambda m, t: abs(m.u[t] - 2) - abs(m.x[t]))
    assert ocp.solve(problem).objective == pytest.approx(1 - 1.5, rel=1e-4)


def fermenter():
    m = ocp.Process()
    m.cells = ocp.State(initial=1)
    m.sugar = ocp.State(initial=150)
    m.ethanol = ocp.State(initial=0)
    m.volume = ocp.State(initial=10)
    m.u = ocp.Control(bounds=(0, 12))

    def rate(m, t, most, inhibition, saturation):
        fed = m.sugar[t] / (saturation + m.sugar[t])
        return most * m.cells[t] * fed / (1 + m.ethanol[t] / inhibition)

    m.growth = pyo.Expression(m.t, rule=lambda m, t: rate(m, t, 0.408, 16, 0.22))
    m.d = pyo.Expression(m.t, rule=lambda m, t: m.u[t] / m.volume[t])
    m.ode(m.cells, lambda m, t: m.growth[t] - m.d[t] * m.cells[t])
    m.ode(m.sugar, lambda m, t: m.d[t] * (150 - m.sugar[t]) - 10 * m.growth[t])
    m.ode(m.ethanol, lambda m, t: rate(m, t, 1, 71.5, 0.44) - m.d[t] * m.ethanol[t])
    m.ode(m.volume, lambda m, t: m.u[t])
    return m


@pytest.mark.slow
def test_no_product_is_made_from_negative_sugar():
    problem = ocp.OptimalControl(fermenter(), ocp.Free(30, 100), pyo.maximize)
    problem.product = ocp.FinalCost(lambda m, t: m.ethanol[t] * m.volume[t])
    problem.vessel = ocp.FinalConstraint(lambda m, t: m.volume[t] <= 200)
    solution, search = ocp.solve(problem), ocp.solve(problem, ocp.ICRS(0, evaluations=60_000))
    assert solution.verified and solution.objective == pytest.approx(search.objective, rel=0.01)


def test_which_states_are_proved_never_negative():
    m = fermenter()
    rates = {
        "drained": lambda m, t: -m.u[t],
        "downstream": lambda m, t: m.drained[t],
        "rarely": lambda m, t: 11.99 - m.u[t],
        "barely": lambda m, t: 12 - m.u[t] - pyo.sqrt(m.barely[t]),
    }
    for name in reversed(rates):
        setattr(m, name, ocp.State(initial=1))
    for name, rule in rates.items():
        m.ode(name, rule)
    dynamics = read_dynamics(m)
    found = never_negative(dynamics, first_point(dynamics, {}, {})[None])
    proved = np.array([state.name for state in dynamics.states])[found]
    assert list(proved) == ["cells", "sugar", "ethanol", "volume", "barely"]


@pytest.mark.slow
def test_an_unbounded_horizon_is_named(integrator):
    problem = ocp.OptimalControl(integrator(bounds=(0, 1)), ocp.Free(1), pyo.maximize)
    problem.far = ocp.FinalCost(lambda m, t: m.x[t])
    with pytest.raises(ocp.SolveError, match=r"unbounded.* the horizon grows"):
        ocp.solve(problem)


@pytest.mark.slow
def test_a_state_that_escapes_under_every_control_is_named():
    m = ocp.Process()
    m.x = ocp.State(initial=1)
    m.u = ocp.Control(bounds=(0, 1))
    m.ode(m.x, lambda m, t: m.x[t] ** 2 + m.u[t])
    problem = ocp.OptimalControl(m, 2)
    problem.effort = ocp.Tracking("u", 0)
    with pytest.raises(ocp.SolveError, match=r"stops at time 0\.87.*'x'.*shorten the horizon"):
        ocp.solve(problem)
