"""The searches with their default settings, on the studies that have phases or schedules."""

import pytest

import pyomo_ocp as ocp
from pyomo_ocp.case_studies import batch_recipe, heat_pump


@pytest.mark.slow
def test_the_search_finds_the_batch_recipe():
    solution = ocp.solve(batch_recipe.problem(), ocp.ICRS(0))
    assert solution.verified and solution.objective == pytest.approx(0.62474, rel=2e-4)
    assert solution.phases["heat"].duration == pytest.approx(11.25, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "margin"), [(ocp.ICRS, 0.04), (ocp.Hybrid, 1e-6)])
def test_the_heat_pump_is_scheduled_as_by_the_exact_linear_program(kind, margin):
    exact, solution = ocp.solve(heat_pump.problem()), ocp.solve(heat_pump.problem(), kind(0))
    assert solution.verified and solution.objective == pytest.approx(exact.objective, rel=margin)
    assert solution.relaxed == pytest.approx(exact.relaxed, rel=1e-3)
