import numpy as np
import pytest

import pyomo_ocp as ocp
from pyomo_ocp.case_studies import plug_flow, van_der_pol


@pytest.fixture
def two_valleys(integrator):
    """The state settles in the valley at -1 or in the one at 1."""
    problem = ocp.OptimalControl(integrator(0, bounds=(-5, 5), guess=0.3), 4)
    problem.cost = ocp.IntegralCost(lambda m, t: (m.x[t] ** 2 - 1) ** 2 + m.u[t] ** 2)
    return problem


def test_a_guess_chooses_the_valley(two_valleys, tmp_path):
    assert ocp.solve(two_valleys).sample("x", 4) > 0.9
    for guess in ({"u": -0.3}, {"x": -1}, ocp.simulate(two_valleys.process, 1, {"u": -1})):
        earlier = ocp.solve(two_valleys, guess=guess)
        assert earlier.sample("x", 4) < -0.9
    earlier.save(tmp_path / "earlier.ocp")
    two_valleys.horizon, guess = 6, ocp.load(tmp_path / "earlier.ocp")
    again = ocp.solve(two_valleys, guess=guess)
    assert again.sample("x", 6) < -0.9 and again.statistics["start"] == "the given guess"
    assert ocp.solve(two_valleys, ocp.ICRS(0, evaluations=30), guess=guess).sample("x", 6) < 0


def test_an_earlier_solution_saves_iterations():
    method = ocp.Collocation(40)
    first = ocp.solve(van_der_pol.problem(), method)
    again = ocp.solve(van_der_pol.problem(), method, guess=first)
    assert again.statistics["iterations"] < first.statistics["iterations"]
    assert again.objective == pytest.approx(first.objective)


def test_the_size_limit_can_be_moved(monkeypatch):
    monkeypatch.setenv("PYOMO_OCP_MAX_SIZE", "500")
    with pytest.raises(ocp.ModelError, match=r"900 unknowns, above the limit of 500"):
        ocp.solve(van_der_pol.problem(), ocp.Collocation(100))
    monkeypatch.setenv("PYOMO_OCP_MAX_SIZE", "1e3")
    assert ocp.solve(van_der_pol.problem(), ocp.Collocation(100)).verified


def test_a_singular_arc_does_not_chatter():
    # Along the arc the switching function and its two derivatives vanish, which fixes u.
    ratio = np.sqrt(0.1)
    singular = ratio * (1 + ratio) / (0.1 + (1 + ratio) ** 2)
    solution = ocp.solve(plug_flow.problem())
    arc = solution.sample("u", np.linspace(0.15, 0.71, 200))  # it runs from 0.136 to 0.725
    assert arc == pytest.approx([singular] * 200, abs=5e-3)
    assert np.abs(np.diff(solution.sample("u"))).sum() < 1.02  # it falls from 1 to 0


def test_elements_go_where_the_transient_is(integrator):
    problem = ocp.OptimalControl(integrator(1), 1000)
    problem.cost = ocp.IntegralCost(lambda m, t: m.x[t] ** 2 + m.u[t] ** 2)
    solution = ocp.solve(problem)
    widths = np.diff(solution.mesh)
    assert solution.objective == pytest.approx(1, rel=1e-4)
    assert widths[0] < 1 and widths[-1] > 10 and len(widths) < 200
