"""The search on models with switches, pulses and roots, against closed forms."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize_scalar

import pyomo_ocp as ocp

when = pyo.Expr_if


def process(rate, initial=0, **control):
    m = ocp.Process()
    m.x, m.u = ocp.State(initial=initial), ocp.Control(**{"bounds": (0, 1)} | control)
    m.ode(m.x, lambda m, t: rate(m.time[t], m.x[t], m.u[t]))
    return m


def most(m, horizon, **more):
    problem = ocp.OptimalControl(m, horizon, pyo.maximize, **more)
    problem.level = ocp.FinalCost(lambda m, t: m.x[t])
    return problem


def search(problem, evaluations=3000, **settings):
    solution = ocp.solve(problem, ocp.ICRS(0, evaluations=evaluations, **settings))
    assert solution.verified and solution.statistics["compiled"]
    return solution


def test_the_time_of_a_switch_is_a_decision():
    m = ocp.Process()
    m.x, m.s = ocp.State(initial=0), ocp.Parameter(ocp.Free(0, 2, 0.4))
    m.ode(m.x, lambda m, t: when(m.time[t] < m.s, 1, 0))
    problem = ocp.OptimalControl(m, 2)
    problem.miss = ocp.FinalCost(lambda m, t: (m.x[t] - 1.3) ** 2 + 1)
    solution = search(problem)
    assert solution.objective == pytest.approx(1, abs=1e-8)
    assert solution.parameters["s"] == pytest.approx(1.3, abs=1e-4)


def test_a_state_is_driven_across_its_switch_at_the_best_time():
    m = process(lambda t, x, u: when(x < 1, u, 4), bounds=(0, 10), guess=1.2)
    m.rate = pyo.Expression(m.t, rule=lambda m, t: when(m.x[t] < 1, 0, 4))
    problem = ocp.OptimalControl(m, 1)
    problem.effort = ocp.IntegralCost(lambda m, t: m.u[t] ** 2)
    problem.level = ocp.FinalCost(lambda m, t: -m.x[t])
    solution = search(problem, 60_000)
    assert solution.objective == pytest.approx(-1, abs=1e-3)
    assert solution.check.objective_error < 1e-6
    assert solution.sample("x", 0.5) == pytest.approx(1, abs=0.05)
    rates = solution.sample("rate", np.linspace(0, 1, 2001))
    assert np.minimum(np.abs(rates), np.abs(rates - 4)).max() < 1e-9


def hat(s):
    return (abs(1 - abs(s)) + 1 - abs(s)) / 2


def logistic(s):
    return 1 / (1 + pyo.exp(-s))


DOSES = {
    "dose": (lambda t: when(t < 20, 0, when(t < 20.1, 50, 0)), 5),
    "range": (lambda t: when(pyo.inequality(37.3, t, 37.3001), 2e4, 0), 2),
    "square": (lambda t: when((t - 20.05) ** 2 <= 1e-8, 1e4, 0), 2),
    "distance": (lambda t: when(abs(t - 20.05) <= 1e-3, 1e3, 0), 2),
    "sine": (lambda t: when(pyo.sin(t) >= 0.999999, 1, 0), 16 * math.acos(0.999999)),
    "periodic": (lambda t: when(t / 5 - pyo.floor(t / 5) < 0.002, 100, 0), 10),
    "gauss": (lambda t: 1e3 * pyo.exp(-(((t - 33.3) / 1e-3) ** 2)), math.sqrt(math.pi)),
    "peak": (lambda t: when(pyo.exp(-(((t - 33.3) / 1e-3) ** 2)) > math.exp(-1), 1e3, 0), 2),
    "table": (ocp.Lookup([0, 20, 20.01, 20.02, 48], [0, 0, 100, 0, 0]), 1),
    "tanh": (lambda t: 1e3 * (pyo.tanh(1e3 * (t - 47.1) + 1) - pyo.tanh(1e3 * (t - 47.1) - 1)), 4),
    "hat": (lambda t: 1e3 * hat((t - 20.05) / 1e-3), 1),
    "logistic": (lambda t: logistic(10 * (t - 40)) - logistic(10 * (t - 40.2)), 0.2),
}
# Corners in a state are left to error control, whose estimate across one is too low.
KINKED = ("hat", "table")


@pytest.mark.slow
@pytest.mark.parametrize("clock", ["time", "state"])
@pytest.mark.parametrize("name", DOSES)
def test_a_short_dose_is_given_in_full(name, clock):
    dose, area = DOSES[name]
    m = ocp.Process()
    m.x, m.age = ocp.State(initial=0), ocp.State(initial=0)
    m.gain = ocp.Parameter(ocp.Free(0, 1))
    m.ode(m.age, lambda m, t: 1)
    m.ode(m.x, lambda m, t: m.gain * dose((m.time if clock == "time" else m.age)[t]))
    assert search(
        most(m, 48), 200, tolerance=1e-8 if name in KINKED and clock == "state" else 1e-6
    ).objective == pytest.approx(area, rel=1e-4)


def test_a_state_that_only_grazes_its_threshold_switches():
    m = ocp.Process()
    m.h, m.v, m.x = ocp.State(initial=0), ocp.State(initial=1), ocp.State(initial=0)
    m.gain = ocp.Parameter(ocp.Free(0, 1))
    m.ode(m.h, lambda m, t: m.v[t])
    m.ode(m.v, lambda m, t: -1)
    m.ode(m.x, lambda m, t: when(m.h[t] > 0.5 - 5e-7, m.gain, 0))
    assert search(most(m, 7), 200).objective == pytest.approx(2e-3, rel=1e-4)


def test_a_condition_on_a_control_counts_in_a_cost():
    # Above a half, each unit costs more than it brings.
    problem = most(process(lambda t, x, u: u, guess=0.9), 2)
    problem.tariff = ocp.IntegralCost(lambda m, t: when(m.u[t] > 0.5, 1 - 2 * m.u[t], 0))
    assert search(problem, points=3).objective == pytest.approx(1, rel=1e-3)


def test_a_charge_counts_for_the_time_that_a_state_is_above_its_threshold():
    problem = most(process(lambda t, x, u: u, bounds=(0, 4)), 1, intervals=1)
    problem.charge = ocp.IntegralCost(lambda m, t: -(m.u[t] ** 2) / 4 - when(m.x[t] > 0.1, 1, 0))
    best = minimize_scalar(lambda u: u**2 / 4 - u + 1 - 0.1 / u, bounds=(1, 4))
    problem.start = ocp.FinalConstraint(lambda m, t: m.x[t] >= 1)
    assert search(problem).objective == pytest.approx(-best.fun, rel=1e-5)


@pytest.mark.parametrize(
    ("limit", "intervals", "exact"),
    [
        (lambda t, x, u: u <= when(t <= 1, 0.25, 1), 2, 1.25),
        (lambda t, x, u: u <= when(t < 1, 1, 0.25), 2, 1.25),
        (lambda t, x, u: x <= when(pyo.inequality(1.3, t, 1.3001), 0.65, 9), 1, 1.3 / 1.3001),
        (lambda t, x, u: x <= when(t == 1.3, 0.65, 9), 1, 1),
        (lambda t, x, u: x <= when(t >= 2, 0.65, 9), 1, 0.65),
    ],
    ids=["rises", "falls", "moment", "instant", "end"],
)
def test_a_limit_holds_on_its_own_side_of_a_switch(limit, intervals, exact):
    problem = most(process(lambda t, x, u: u), 2, intervals=intervals)
    problem.limit = ocp.PathConstraint(lambda m, t: limit(m.time[t], m.x[t], m.u[t]))
    assert search(problem).objective == pytest.approx(exact, rel=1e-3)


def test_an_algebraic_jumps_with_its_condition():
    m = ocp.Process()
    m.x, m.q, m.u = ocp.State(initial=0), ocp.Algebraic(guess=1), ocp.Control(bounds=(0, 1))
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.q[t] ** 3 + m.q[t] == when(m.x[t] < 1, 2, 10))
    m.ode(m.x, lambda m, t: m.u[t] * m.q[t] * (1 + m.x[t]))
    solution = search(most(m, 1, intervals=1), 300)
    assert solution.objective == pytest.approx(2 * math.exp(2 - 2 * math.log(2)) - 1, rel=1e-5)
    around = math.log(2) + np.array([-1e-4, 1e-4])
    assert solution.sample("q", around) == pytest.approx([1, 2], rel=1e-5)


def test_a_branch_may_be_undefined_where_it_is_not_taken():
    def rate(t, x, u):
        return u * when(t < 1, when(pyo.log(1 - t) > -1, 0, -(1 - t) * pyo.log(1 - t)), 0)

    solution = search(most(process(rate), 2, intervals=1), 300)
    assert solution.objective == pytest.approx(0.75 * math.exp(-2), rel=1e-5)


def test_trials_that_chatter_fail_and_the_rest_are_searched():
    m = process(lambda t, x, u: when(x < 2, u, -3), guess=0.9)
    problem = ocp.OptimalControl(m, 6, intervals=1)
    problem.miss = ocp.FinalCost(lambda m, t: (m.x[t] - 1.9) ** 2)
    solution = search(problem)
    assert solution.statistics["failed_evaluations"] > 0
    assert solution.sample("u", 0) == pytest.approx(1.9 / 6, rel=1e-4)


def test_trials_that_switch_ever_faster_fail_too():
    # The swings shorten without end, and only a push of more than one holds the mass on one side.
    m = ocp.Process()
    m.x, m.v, m.u = ocp.State(initial=0.01), ocp.State(initial=0), ocp.Control(bounds=(0, 2))
    m.ode(m.x, lambda m, t: m.v[t])
    m.ode(m.v, lambda m, t: m.u[t] + when(m.x[t] > 0, -1, 1) - 10 * m.v[t])
    solution = search(most(m, 20, intervals=1), 300)
    assert solution.statistics["failed_evaluations"] > 0
    assert solution.objective == pytest.approx(2, rel=1e-5)


def test_a_search_in_which_every_trial_chatters_names_the_switch():
    problem = most(process(lambda t, x, u: when(x < 2, 1 + u, -3)), 6)
    with pytest.raises(ocp.SolveError, match=r"switch 'x<2' in the equation of 'x' chatters"):
        ocp.solve(problem, ocp.ICRS(0, evaluations=500))


def test_a_tank_is_drained_to_empty():
    problem = ocp.OptimalControl(process(lambda t, x, u: -2 * u * pyo.sqrt(x), initial=1), 3)
    problem.held = ocp.IntegralCost(lambda m, t: m.x[t])
    solution = search(problem, points=3)
    assert solution.objective == pytest.approx(1 / 3, rel=1e-4)
    assert solution.statistics["failed_evaluations"] == 0


def test_tanks_are_filled_from_empty():
    m = ocp.Process()
    m.upper, m.x, m.u = ocp.State(initial=0), ocp.State(initial=0), ocp.Control(bounds=(0, 0.5))
    m.ode(m.upper, lambda m, t: m.u[t] - 0.25 * pyo.sqrt(m.upper[t]))
    m.ode(m.x, lambda m, t: 0.25 * pyo.sqrt(m.upper[t]) - 0.5 * pyo.sqrt(m.x[t]))
    solution = search(most(m, 600, intervals=1), 300)
    assert solution.objective == pytest.approx(1, rel=1e-5)
    assert solution.statistics["failed_evaluations"] == 0


def test_a_root_of_a_truly_negative_number_fails_its_trial():
    m = process(lambda t, x, u: -u, initial=1, guess=0.1)
    problem = ocp.OptimalControl(m, 2, intervals=1)
    problem.cost = ocp.IntegralCost(lambda m, t: pyo.sqrt(m.x[t]) + m.u[t] * 1.3)
    best = minimize_scalar(
        lambda u: (1 - (1 - 2 * u) ** 1.5) / (1.5 * u) + 2.6 * u, bounds=(0, 0.5)
    )
    assert search(problem).objective == pytest.approx(best.fun, rel=1e-4)


@pytest.mark.parametrize("name", ["square", "gauss"])
def test_a_model_that_cannot_be_compiled_gets_its_dose_too(name, monkeypatch):
    monkeypatch.setattr("pyomo_ocp.solvers.icrs.compiled.machine.MOST_OPERATIONS", 1)
    dose, area = DOSES[name]
    problem = most(process(lambda t, x, u: u, guess=1), 48, intervals=1)
    problem.dose = ocp.IntegralCost(lambda m, t: dose(m.time[t]))
    solution = ocp.solve(problem, ocp.ICRS(0, evaluations=10))
    assert not solution.statistics["compiled"]
    assert solution.objective == pytest.approx(48 + area, rel=1e-4)
