"""Integer problems whose optima are known from other solvers, or by enumeration."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ocp as ocp

PRICES = [3, 3, 2, 2, 2, 3, 5, 8, 9, 8, 6, 5, 4, 4, 5, 6, 8, 11, 12, 10, 7, 5, 4, 3]


def fishing(switches=None, intervals=None):
    m = ocp.Process()
    m.x, m.y = ocp.State(initial=0.5), ocp.State(initial=0.7)
    m.w = ocp.Control(domain=pyo.Binary, initial=0)
    m.ode(m.x, lambda m, t: m.x[t] * (1 - m.y[t] - 0.4 * m.w[t]))
    m.ode(m.y, lambda m, t: m.y[t] * (m.x[t] - 1 - 0.2 * m.w[t]))
    problem = ocp.OptimalControl(m, 12, intervals=intervals)
    problem.cost = ocp.IntegralCost(lambda m, t: (m.x[t] - 1) ** 2 + (m.y[t] - 1) ** 2)
    if switches is not None:
        problem.wear = ocp.SwitchLimit("w", switches)
    return problem


def pump(intervals=24):
    m = ocp.Process()
    m.V = ocp.State(initial=3, bounds=(1, 7))
    m.w = ocp.Control(domain=pyo.Binary, initial=0)
    m.price = ocp.Disturbance(ocp.Signal(range(24), PRICES))
    m.ode(m.V, lambda m, t: 2.2 * m.w[t] - 1)
    problem = ocp.OptimalControl(m, 24, intervals=intervals)
    problem.bill = ocp.IntegralCost(lambda m, t: m.price[t] * m.w[t])
    problem.refill = ocp.FinalConstraint(lambda m, t: m.V[t] >= 3)
    return problem


def burner():
    m = ocp.Process()
    m.x, m.y = ocp.State(initial=0, bounds=(None, 1.05)), ocp.State(initial=0)
    m.u = ocp.Control(values=[0, 0.4, 1])
    m.ode(m.x, lambda m, t: 2 * m.u[t] - m.x[t] - 0.5 * m.x[t] ** 3)
    m.ode(m.y, lambda m, t: m.x[t] - m.y[t])
    problem = ocp.OptimalControl(m, 5, intervals=10)
    problem.cost = ocp.IntegralCost(lambda m, t: (m.y[t] - 0.8) ** 2 + 0.05 * m.u[t])
    return problem


def stretches(solution, name):
    """The times at which a control's stretches start, and their values."""
    curve = solution.series[name].curve
    assert solution.verified and solution.series[name].role == "control" and len(curve.c) == 1
    new = np.diff(curve.c[0], prepend=np.nan) != 0
    return curve.x[:-1][new], curve.c[0, new]


def test_fishing_with_two_switches():
    solution = ocp.solve(fishing(2))
    times, values = stretches(solution, "w")
    assert solution.relaxed == pytest.approx(1.34408, rel=2e-4)
    assert solution.objective == pytest.approx(1.382755, rel=1e-4)
    assert times == pytest.approx([0, 2.612, 4.341], abs=2e-3) and values.tolist() == [0, 1, 0]
    assert "relaxed" in str(solution) and not solution.statistics["proven"]


@pytest.mark.slow
@pytest.mark.parametrize(("switches", "best"), [(6, 1.346318), (None, 1.34408)])
def test_fishing_with_more_switches(switches, best):
    solution = ocp.solve(fishing(switches))
    _, values = stretches(solution, "w")
    assert solution.objective == pytest.approx(best, rel=1e-3)
    assert set(values) == {0, 1} and len(values) <= 1 + (switches or np.inf)


@pytest.mark.parametrize(("dwell", "best"), [(0, 41), (3, 45)])
def test_the_pump_is_scheduled_exactly(dwell, best):
    problem = pump()
    problem.rest = ocp.MinimumDwell("w", dwell)
    solution = ocp.solve(problem)
    times, values = stretches(solution, "w")
    assert solution.objective == pytest.approx(best, abs=1e-9) and set(values) == {0, 1}
    assert solution.statistics["proven"]
    assert np.diff(times[int(values[0] == 0) :]).min() >= dwell - 1e-9


def test_an_impossible_request_names_only_the_limits_in_conflict():
    problem = pump()
    problem.wear, problem.rest = ocp.SwitchLimit("w", 4), ocp.MinimumDwell("w", 2)
    problem.cap = ocp.IntegralConstraint(lambda m, t: m.w[t], (0, 20))
    with pytest.raises(ocp.SolveError, match=r"is infeasible.*'bounds of V'.*'wear'") as error:
        ocp.solve(problem)
    assert "rest" not in str(error.value) and "'cap'" not in str(error.value)


def test_the_burner_finds_the_best_of_all_sequences():
    solution = ocp.solve(burner())
    assert solution.verified and solution.objective == pytest.approx(0.623883, rel=1e-5)
    values = solution.series["u"].curve(np.arange(0.25, 5, 0.5))
    assert values.tolist() == [1, 0.4, 0.4, 1, 0.4, 0.4, 0.4, 1, 0, 0]
