"""Problems with several local optima, as stated in Luus, Iterative Dynamic Programming (2000)."""

import pyomo.environ as pyo
import pytest

import pyomo_ocp as ocp

# For each rate constant, the coefficients of 1, u, u² and u³.
CATALYST = [
    (0.002918487, -0.008045787, 0.006749947, -0.001416647),
    (9.509977, -35.00994, 42.83329, -17.33333),
    (26.82093, -95.56079, 113.0398, -44.29997),
    (208.7241, -719.8052, 827.7466, -316.6655),
    (1.350005, -6.850027, 12.16671, -6.666689),
    (0.01921995, -0.0794532, 0.1105666, -0.05033333),
    (0.1323596, -0.4696255, 0.5539323, -0.2166664),
    (7.339981, -25.27328, 29.93329, -11.99999),
    (-0.3950534, 1.679353, -1.777829, 0.4974987),
    (-2.504665e-5, 0.01005854, -0.01986696, 0.00983347),
]
# For each reaction, the species that it uses and the one that it makes.
REACTIONS = [(1, 2), (2, 3), (2, 5), (5, 2), (5, 4), (4, 5), (6, 5), (5, 6), (5, 7), (7, 5)]


def stirred_tank():
    """Lapidus and Luus (1967). A local optimum lies at 0.244."""
    m = ocp.Process()
    m.x1 = ocp.State(initial=0.09)
    m.x2 = ocp.State(initial=0.09)
    m.u = ocp.Control(bounds=(0, 5), guess=0.5)
    m.rate = pyo.Expression(
        m.t, rule=lambda m, t: (m.x2[t] + 0.5) * pyo.exp(25 * m.x1[t] / (m.x1[t] + 2))
    )
    m.ode(m.x1, lambda m, t: m.rate[t] - (2 + m.u[t]) * (m.x1[t] + 0.25))
    m.ode(m.x2, lambda m, t: 0.5 - m.x2[t] - m.rate[t])
    problem = ocp.OptimalControl(m, 0.78)
    problem.cost = ocp.IntegralCost(lambda m, t: m.x1[t] ** 2 + m.x2[t] ** 2 + 0.1 * m.u[t] ** 2)
    return problem, 0.133094


def catalyst_blend():
    """Luus, Dittrich and Keil (1992). The next best of its many optima is 10.0527."""
    m = ocp.Process()
    m.x = ocp.State(range(1, 8), initial=[1, 0, 0, 0, 0, 0, 0])
    m.u = ocp.Control(bounds=(0.6, 0.9), guess=0.75)

    def balance(m, i, t):
        return sum(
            ((i == made) - (i == used))
            * sum(c * m.u[t] ** n for n, c in enumerate(k))
            * m.x[used, t]
            for k, (used, made) in zip(CATALYST, REACTIONS, strict=True)
            if i in (used, made)
        )

    m.ode(m.x, balance)
    problem = ocp.OptimalControl(m, 2000, pyo.maximize, intervals=10)
    problem.benzene = ocp.FinalCost(lambda m, t: 1000 * m.x[7, t])
    return problem, 10.0942


@pytest.mark.parametrize(
    ("case", "seeds"),
    [
        (stirred_tank, 1),
        pytest.param(stirred_tank, 10, marks=pytest.mark.slow),
        pytest.param(catalyst_blend, 10, marks=pytest.mark.slow),
    ],
)
def test_the_hybrid_finds_the_optimum_that_one_start_misses(case, seeds):
    problem, optimum = case()
    local = ocp.solve(problem, ocp.Collocation(starts=1))
    assert local.verified
    sign = -1 if case is catalyst_blend else 1
    assert sign * (local.objective - optimum) > 0.1 * optimum
    if case is stirred_tank:
        assert local.objective == pytest.approx(0.244, abs=5e-4)
    solutions = [ocp.solve(problem, ocp.Hybrid(seed)) for seed in range(seeds)]
    found = [s.verified and s.objective == pytest.approx(optimum, rel=2e-4) for s in solutions]
    assert sum(found) >= 0.9 * seeds


@pytest.mark.parametrize("sense", [1, -1])
def test_a_mesh_that_cannot_follow_the_search_loses_to_it(integrator, sense):
    problem = ocp.OptimalControl(integrator(bounds=(0, 1)), 1, sense)
    problem.miss = ocp.IntegralCost(lambda m, t: sense * (1 + (m.u[t] - m.time[t]) ** 2))
    solution = ocp.solve(problem, ocp.Hybrid(0, evaluations=5000, collocation=ocp.Collocation(2)))
    assert solution.verified and sense * solution.objective == pytest.approx(1, rel=1e-4)
    assert sense * solution.rivals[0] == pytest.approx(1 + 1 / 48)  # two steps under a ramp
    assert "no better by collocation" in str(solution)


def test_a_switch_between_the_knots_is_left_to_the_search(cart):
    problem = ocp.OptimalControl(cart(bounds=(-1, 1)), 2, pyo.maximize)
    problem.far = ocp.FinalCost(lambda m, t: m.x[t])
    problem.still = ocp.FinalConstraint(lambda m, t: m.v[t] <= 0)
    solution = ocp.solve(problem, ocp.Hybrid(0, evaluations=30_000, collocation=ocp.Collocation(3)))
    assert solution.verified and solution.objective == pytest.approx(1, rel=1e-3)
    assert solution.rivals[0] == pytest.approx(8 / 9)  # push, coast and brake for a third each


def test_collocation_is_kept_where_the_search_gains_only_by_missing_a_target(cart):
    problem = ocp.OptimalControl(cart(bounds=(-10, 10)), 1)
    problem.effort = ocp.Tracking("u", 0)
    problem.end = ocp.FinalConstraint(lambda m, t: [m.x[t] == 1, m.v[t] == 0])
    solution = ocp.solve(problem, ocp.Hybrid(0, evaluations=30_000))
    assert solution.objective == pytest.approx(12, rel=1e-6) and solution.sensitivities
