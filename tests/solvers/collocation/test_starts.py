"""Problems with several local optima, and the starts that find them."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize_scalar

import pyomo_ocp as ocp
from pyomo_ocp.case_studies import van_der_pol


def wells(x, exp=np.exp):
    return -exp(-4 * (x - 0.5) ** 2) - 2 * exp(-4 * (x + 2) ** 2)


def least(function, lower, upper):
    return minimize_scalar(function, bounds=(lower, upper), options={"xatol": 1e-10}).fun


# The cheapest way to any x(1) is at a constant speed.
DEEP, SHALLOW = (least(lambda x: 0.01 * x**2 + wells(x), *near) for near in [(-3, -1), (0, 1)])


@pytest.fixture
def two_wells(integrator):
    def make(sense=1, intervals=None, **control):
        problem = ocp.OptimalControl(integrator(**control), 1, sense, intervals=intervals)
        problem.effort = ocp.IntegralCost(lambda m, t: sense * 0.01 * m.u[t] ** 2)
        problem.depth = ocp.FinalCost(lambda m, t: sense * wells(m.x[t], pyo.exp))
        return problem

    return make


@pytest.mark.parametrize(
    ("sense", "bounds"), [(1, (-3, 3)), (-1, (-3, 3)), (1, (None, None)), (1, (-1e4, 1e4))]
)
def test_the_deeper_well_is_found_and_the_other_reported(two_wells, sense, bounds, tmp_path):
    solution = ocp.solve(two_wells(sense, bounds=bounds))
    assert solution.verified and sense * solution.objective == pytest.approx(DEEP, rel=1e-4)
    assert solution.rivals[0] == pytest.approx(sense * SHALLOW, rel=1e-3)
    assert f"local optima near {sense * SHALLOW:.5g}" in str(solution)
    solution.save(tmp_path / "wells.ocp")
    assert ocp.load(tmp_path / "wells.ocp").rivals == solution.rivals


@pytest.mark.parametrize("free", ["parameter", "initial value", "horizon"])
def test_starts_spread_over_every_kind_of_decision(free):
    m = ocp.Process()
    m.k = ocp.Parameter(ocp.Free(-3, 3) if free == "parameter" else -1 * (free == "horizon"))
    m.x = ocp.State(initial={"parameter": 0, "initial value": ocp.Free(-3, 3), "horizon": 2}[free])
    m.ode(m.x, lambda m, t: m.k)
    problem = ocp.OptimalControl(m, ocp.Free(0.1, 6, guess=1.7) if free == "horizon" else 1)
    problem.depth = ocp.FinalCost(lambda m, t: wells(m.x[t], pyo.exp))
    assert ocp.solve(problem, ocp.Collocation(starts=1)).objective == pytest.approx(-1, rel=1e-4)
    assert ocp.solve(problem).objective == pytest.approx(-2, rel=1e-4)
    if free == "parameter":
        assert ocp.solve(problem, guess={"k": 0.3}).objective == pytest.approx(-1, rel=1e-4)


def test_starts_reach_each_quadrant():
    m = ocp.Process()
    m.x = ocp.State([0, 1], initial=0)
    m.u = ocp.Control([0, 1], bounds=(-3, 3))
    m.ode(m.x, lambda m, i, t: m.u[i, t])
    for side in [(1, -1), (-1, 1)]:
        problem = ocp.OptimalControl(m, 1)
        problem.depth = ocp.FinalCost(
            lambda m, t, side=side: (
                -pyo.exp(-4 * sum(m.x[i, t] ** 2 for i in (0, 1)))
                - 2 * pyo.exp(-2 * sum((m.x[i, t] - 2 * side[i]) ** 2 for i in (0, 1)))
            )
        )
        assert ocp.solve(problem).objective == pytest.approx(-2, rel=1e-4)


def test_a_guess_and_a_fixed_mesh_take_one_start_unless_told(two_wells):
    problem = two_wells(bounds=(-3, 3))
    for elements, guess in [(None, {"u": 0.1}), (10, None)]:
        one = ocp.solve(problem, ocp.Collocation(elements), guess=guess)
        assert one.statistics["starts"] == 1 and not one.rivals and "rivals" not in str(one)
        assert one.objective == pytest.approx(SHALLOW, rel=1e-4)
        more = ocp.solve(problem, ocp.Collocation(elements, starts=7), guess=guess)
        assert more.statistics["starts"] == 7 and more.objective == pytest.approx(DEEP, rel=1e-4)


def test_a_controller_takes_one_start(two_wells):
    mpc = ocp.MPC(two_wells(bounds=(-3, 3)), 0.25, ocp.Collocation(starts=5))
    assert mpc.step(0, {"x": 0})["u"] == pytest.approx(0.5, abs=0.01)


def test_a_quadratic_cost_takes_one_start_only_if_it_is_convex(integrator):
    problem = ocp.OptimalControl(integrator(bounds=(-1, 1), guess=0.5), 1)
    problem.miss = ocp.FinalCost(lambda m, t: (m.x[t] - 0.1) ** 2)
    assert ocp.solve(problem).statistics["starts"] == 1
    problem.sense = pyo.maximize
    solution = ocp.solve(problem)
    assert [solution.objective, *solution.rivals] == pytest.approx([1.1**2, 0.9**2], rel=1e-4)


def test_a_large_mesh_takes_fewer_starts(two_wells):
    assert ocp.solve(two_wells(intervals=3000, bounds=(-3, 3))).statistics["starts"] == 1


def test_starts_repeat_and_one_optimum_has_no_rivals():
    first, again = (ocp.solve(van_der_pol.problem()) for _ in range(2))
    assert first.statistics["starts"] == 5 and not first.rivals
    assert first.statistics["start"] == "a simulation of the guess"
    objectives = [[step["objective"] for step in s.statistics["history"]] for s in (first, again)]
    assert objectives[0] == objectives[1]


def test_a_start_that_wins_only_on_the_coarse_mesh_is_not_returned(integrator):
    # The way to the deep well crosses a ridge, which costs 0.8 |u|, between two nodes.
    problem = ocp.OptimalControl(integrator(bounds=(-3, 3)), 1, intervals=1)
    problem.depth = ocp.FinalCost(lambda m, t: wells(m.x[t], pyo.exp))
    height = 0.8 / (0.002 * np.sqrt(np.pi))
    problem.toll = ocp.IntegralCost(
        lambda m, t: height * pyo.exp(-(((m.x[t] + 1.038) / 0.002) ** 2)) * m.u[t] ** 2
    )
    solution = ocp.solve(problem)
    coarse = [step["objective"] for step in solution.statistics["history"][:5]]
    best = least(wells, 0, 1)
    assert min(coarse) < best - 0.1
    assert solution.verified and solution.objective == pytest.approx(best, rel=1e-4)
    assert all(rival > best for rival in solution.rivals)


@pytest.mark.parametrize("starts", [0, 2.5, "many"])
def test_the_number_of_starts_is_checked(starts):
    with pytest.raises(ocp.ModelError, match="number of starts"):
        ocp.Collocation(starts=starts)
