"""The search on processes with delayed states."""

import math

import pyomo.environ as pyo
import pytest

import pyomo_ocp as ocp


def test_the_published_recycle():
    # Göllmann, Kern and Maurer (2009).
    m = ocp.Process()
    m.x, m.u = ocp.State(initial=1), ocp.Control(bounds=(-2, 2), initial=0)
    m.back, m.late = ocp.Delay(m.x, 1), ocp.Delay(m.u, 2)
    m.ode(m.x, lambda m, t: m.back[t] * m.late[t])
    problem = ocp.OptimalControl(m, 3)
    problem.cost = ocp.IntegralCost(lambda m, t: m.x[t] ** 2 + m.u[t] ** 2)
    for method, rel in (
        (ocp.ICRS(0, evaluations=8000), 1e-4),
        (ocp.Hybrid(0, evaluations=500), 1e-5),
    ):
        solution = ocp.solve(problem, method)
        assert solution.verified and solution.statistics["compiled"]
        assert solution.objective == pytest.approx(2 + math.tanh(1), rel=rel)


def oscillator(length=math.pi / 2, stiff=False):
    """With the history of a cosine, x' = -x(t - π/2) stays one."""
    m = ocp.Process()
    m.x, m.length = ocp.State(initial=1), ocp.Parameter(length)
    m.back = ocp.Delay(m.x, m.length, history=math.sin)
    m.ode(m.x, lambda m, t: -m.back[t])
    if stiff:
        m.fast = ocp.State(initial=1)
        m.ode(m.fast, lambda m, t: 1e6 * (m.x[t] - m.fast[t]))
    return m


@pytest.mark.parametrize("integrator", ["Runge-Kutta", "Rosenbrock"])
def test_each_integrator_reads_its_past_accurately(integrator):
    problem = ocp.OptimalControl(oscillator(stiff=integrator == "Rosenbrock"), 10)
    problem.cost = ocp.FinalCost(lambda m, t: m.x[t])
    solution = ocp.solve(problem, ocp.ICRS(0, evaluations=1, tolerance=1e-8))
    assert solution.verified and solution.statistics["integrator"] == integrator
    assert solution.objective == pytest.approx(math.cos(10), abs=2e-7)
    assert solution.sample("back", 7) == pytest.approx(math.sin(7), abs=1e-6)


def test_a_free_initial_value_is_the_history_and_a_free_horizon_is_allowed():
    # x = x(0) (1 + t + (t - 1)²/2) between 1 and 2.
    m = ocp.Process()
    m.x = ocp.State(initial=ocp.Free(0, 2))
    m.back = ocp.Delay(m.x, 1)
    m.ode(m.x, lambda m, t: m.back[t])
    problem = ocp.OptimalControl(m, ocp.Free(0.1, 5))
    problem.haste = ocp.MinimumTime()
    problem.grown = ocp.FinalConstraint(lambda m, t: m.x[t] >= 5.25)
    solution = ocp.solve(problem, ocp.ICRS(0, evaluations=4000))
    assert solution.verified and solution.objective == pytest.approx(1.5, rel=1e-3)


@pytest.mark.parametrize("kind", [ocp.ICRS, ocp.Hybrid])
def test_a_length_is_chosen_without_machine_code(kind):
    # x' = 1 + x(t - L) from rest gives x(2) = 2 + (2 - L)²/2, for L of at least 1.
    m = ocp.Process()
    m.x, m.length = ocp.State(initial=0), ocp.Parameter(ocp.Free(1, 2))
    m.back = ocp.Delay(m.x, m.length)
    m.ode(m.x, lambda m, t: 1 + m.back[t])
    problem = ocp.OptimalControl(m, 2)
    problem.cost = ocp.FinalCost(lambda m, t: m.x[t] + 0.7 * m.length)
    solution = ocp.solve(problem, kind(0, evaluations=100))
    assert solution.verified and "length of a delay" in solution.statistics["fallback"]
    assert solution.decisions["length"] == pytest.approx(1.3, abs=0.01)
    assert solution.objective == pytest.approx(2 + 0.245 + 0.91, rel=1e-4)


def test_a_delayed_algebraic_is_followed_without_machine_code():
    # The flow is 1 until time 1 and 1 + k after it, so x(2) = 2 + k.
    m = ocp.Process()
    m.x, m.flow, m.k = ocp.State(initial=0), ocp.Algebraic(), ocp.Parameter(ocp.Free(0, 1))
    m.back = ocp.Delay(m.flow, 1, history=0)
    m.mixer = pyo.Constraint(m.t, rule=lambda m, t: m.flow[t] == 1 + m.k * m.back[t])
    m.ode(m.x, lambda m, t: m.flow[t])
    problem = ocp.OptimalControl(m, 2, sense=pyo.maximize)
    problem.gain = ocp.FinalCost(lambda m, t: m.x[t] - 2 * m.k**2)
    solution = ocp.solve(problem, ocp.ICRS(0, evaluations=100))
    assert solution.verified and "algebraic" in solution.statistics["fallback"]
    assert solution.objective == pytest.approx(2.125, rel=1e-4)
