import math

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ocp as ocp

TIMES = np.linspace(0, 1, 14)


@pytest.mark.parametrize("scheme", ["radau", "legendre"])
@pytest.mark.parametrize("sign", [1, -1])
def test_costate_and_hamiltonian_of_a_regulator(integrator, scheme, sign):
    problem = ocp.OptimalControl(integrator(1), 1, sign)
    problem.cost = ocp.IntegralCost(lambda m, t: sign * (m.x[t] ** 2 + m.u[t] ** 2))
    solution = ocp.solve(problem, ocp.Collocation(scheme=scheme))
    costate, level = sign * 2 * np.sinh(1 - TIMES) / math.cosh(1), sign / math.cosh(1) ** 2
    assert solution.sample("costate.x", TIMES) == pytest.approx(costate, abs=1e-5)
    assert solution.sample("hamiltonian", TIMES) == pytest.approx([level] * 14, abs=1e-5)
    assert solution.sensitivities == pytest.approx({"x(0)": costate[0], "horizon": level})


def test_minimum_time(cart):
    problem = ocp.OptimalControl(cart(bounds=(-1, 1)), ocp.Free(0.1, 9))
    problem.time = ocp.MinimumTime()
    problem.there = ocp.FinalConstraint(lambda m, t: m.x[t] == 1)
    problem.still = ocp.FinalConstraint(lambda m, t: m.v[t] == 0)
    solution = ocp.solve(problem)
    times = 2 * TIMES
    expected = np.column_stack([-np.ones(14), times - 1])
    assert solution.sample("costate", times) == pytest.approx(expected, abs=0.02)
    assert solution.sample("hamiltonian", times) == pytest.approx([-1] * 14, abs=0.02)
    # The time is sqrt(2 d (1/up + 1/down)).
    found = [solution.sensitivities[name] for name in ("there", "u.upper", "u.lower")]
    assert found == pytest.approx([1, -0.5, 0.5], abs=0.02)


def test_a_parameter_matters_from_each_time_on():
    m = ocp.Process()
    m.x = ocp.State(initial=1)
    m.u = ocp.Control(bounds=(0, 2))
    m.k = ocp.Parameter(0.5)
    m.price = ocp.Parameter(3)
    m.ode(m.x, lambda m, t: m.k * m.u[t] * m.x[t])
    problem = ocp.OptimalControl(m, 1, pyo.maximize)
    problem.worth = ocp.FinalCost(lambda m, t: m.price * m.x[t])
    solution = ocp.solve(problem)
    for name, expected in [("k", 6 * (1 - TIMES)), ("price", 1 + 0 * TIMES)]:
        assert solution.sample(f"sensitivity.{name}", TIMES) == pytest.approx(
            math.e * expected, abs=1e-4
        )
    assert solution.sensitivities["u.upper"] == pytest.approx(1.5 * math.e, rel=1e-5)
    assert solution.sensitivities["u.lower"] == pytest.approx(0, abs=1e-5)
    figure = solution.plot("costate", "hamiltonian", "sensitivity.k")
    assert [a.get_ylabel() for a in figure.axes] == ["costate.x", "hamiltonian", "sensitivity.k"]
    assert "hamiltonian" in set(solution.to_frame(derived=True)) - set(solution.to_frame())


@pytest.mark.parametrize("name", ["x", "wall"])
def test_the_price_of_a_state_constraint(cart, name):
    problem = ocp.OptimalControl(cart(0, 1), 1)
    problem.effort = ocp.IntegralCost(lambda m, t: m.u[t] ** 2 / 2)
    problem.end = ocp.FinalConstraint(lambda m, t: [m.x[t] == 0, m.v[t] == -1])
    if name == "x":
        problem.process.x.setub(1 / 9)
    else:
        problem.wall = ocp.PathConstraint(lambda m, t: m.x[t] <= 1 / 9)
    solution = ocp.solve(problem)
    # The optimum is 4 / (9 limit), and each of the two junctions bears half.
    found = solution.sample(f"sensitivity.{name}.upper", [0, 0.5, 0.9])
    assert found == pytest.approx([-36, -18, 0], abs=0.05)


def test_the_price_of_a_budget_and_of_a_rate(cart, integrator):
    problem = ocp.OptimalControl(cart(), 1, pyo.maximize)
    problem.far = ocp.FinalCost(lambda m, t: m.x[t])
    problem.fuel = ocp.IntegralConstraint(lambda m, t: m.u[t] ** 2, (None, 3))
    solution = ocp.solve(problem)  # the distance is sqrt(fuel / 3)
    assert solution.sensitivities["fuel.upper"] == pytest.approx(1 / 6, rel=1e-4)
    assert solution.sample("hamiltonian", TIMES) == pytest.approx([1.5] * 14, rel=1e-4)
    problem = ocp.OptimalControl(integrator(initial=0), 3, pyo.maximize)
    problem.far = ocp.FinalCost(lambda m, t: m.x[t])
    problem.gently = ocp.RateLimit("u", 2)
    assert ocp.solve(problem).sensitivities["gently.upper"] == pytest.approx(4.5, rel=1e-4)


def test_a_search_has_no_costates(integrator):
    problem = ocp.OptimalControl(integrator(bounds=(0, 1)), 1)
    problem.cost = ocp.Tracking("x", 1)
    with pytest.raises(ocp.ModelError, match=r"no costate.*ocp\.Collocation"):
        ocp.solve(problem, ocp.ICRS(0, evaluations=100)).sample("costate.x")
