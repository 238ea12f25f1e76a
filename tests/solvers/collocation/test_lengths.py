"""A parameter as the length of a delay: fixed, changed, free and mistaken."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize_scalar

import pyomo_ocp as ocp
from pyomo_ocp.solvers.problem.reading import alternatives
from pyomo_ocp.solvers.solve import solve_quietly


def late(lag):
    m = ocp.Process()
    m.x, m.u = ocp.State(initial=1), ocp.Control(initial=0.5, bounds=(-4, 4))
    m.lag = ocp.Parameter(lag)
    m.arrived = ocp.Delay(m.u, m.lag)
    m.ode(m.x, lambda m, t: m.arrived[t])
    return m


def regulator(lag):
    problem = ocp.OptimalControl(late(lag), 2)
    problem.cost = ocp.IntegralCost(lambda m, t: m.x[t] ** 2 + m.u[t] ** 2)
    return problem


def least(lag):
    """The history acts until the lag; from there it is a regulator on the time that remains."""
    return 2 * ((1 + lag / 2) ** 3 - 1) / 3 + (1 + lag / 2) ** 2 * math.tanh(2 - lag)


def test_a_fixed_length_follows_its_parameter_and_has_no_sensitivity():
    problem = regulator(0.3)
    solution = ocp.solve(problem)
    assert solution.objective == pytest.approx(least(0.3), rel=1e-4)
    assert "lag" not in solution.sensitivities and "x(0)" in solution.sensitivities
    changed = alternatives(problem)[0].with_parameters({"lag": 0.55})
    problem.process.lag.fix(0.8)
    for lag, again in (
        (0.55, solve_quietly(changed, ocp.Collocation())),
        (0.8, ocp.solve(problem)),
    ):
        assert again.verified and again.objective == pytest.approx(least(lag), rel=1e-4)


def test_a_free_length_is_a_decision():
    problem = regulator(ocp.Free(0, 1.5))
    problem.pipe = ocp.FinalCost(lambda m, t: 0.5 / (0.1 + m.lag))
    best = minimize_scalar(lambda lag: least(lag) + 0.5 / (0.1 + lag), bounds=(0, 1.5))
    solution = ocp.solve(problem)
    assert solution.verified and solution.objective == pytest.approx(best.fun, rel=1e-5)
    assert solution.decisions["lag"] == pytest.approx(best.x, abs=3e-3)


def test_a_free_length_may_end_on_its_bound():
    solution = ocp.solve(regulator(ocp.Free(0.2, 1.5)))
    assert solution.decisions["lag"] == pytest.approx(0.2, abs=1e-12)
    assert solution.verified and solution.objective == pytest.approx(least(0.2), rel=1e-4)


def decay(lag):
    """x' = -x(t - lag), whose value at time 1 is (1 - lag)² / 2 for lags from a half to one."""
    m = ocp.Process()
    m.x, m.lag = ocp.State(initial=1), ocp.Parameter(lag)
    m.late = ocp.Delay(m.x, m.lag)
    m.ode(m.x, lambda m, t: -m.late[t])
    problem = ocp.OptimalControl(m, 1, sense=pyo.maximize)
    problem.long = ocp.FinalCost(lambda m, t: m.lag)
    return problem


@pytest.mark.slow
def test_a_constraint_may_limit_the_length_of_a_recycle():
    problem = decay(ocp.Free(0.5, 1))
    problem.left = ocp.FinalConstraint(lambda m, t: m.x[t] >= 0.04)
    solution = ocp.solve(problem)
    # The constraint holds to a solver's tolerance, and the length moves 3.5 times as far.
    assert solution.verified and solution.objective == pytest.approx(1 - 0.08**0.5, abs=5e-4)


def test_an_equality_that_only_one_length_meets_is_explained():
    problem = decay(ocp.Free(0.5, 1))
    problem.left = ocp.FinalConstraint(lambda m, t: m.x[t] == 0.04)
    with pytest.raises(ocp.SolveError, match=r"length 'lag' has a solution.*make the constraint"):
        ocp.solve(problem)


def test_a_loops_plant_may_have_another_length_than_its_controller():
    problem = regulator(0.2)
    loop = ocp.closed_loop(problem.process, ocp.MPC(problem, 0.25), 2, parameters={"lag": 0.6})
    times = np.arange(0.125, 1.3, 0.25)
    assert loop.sample("arrived", times + 0.6) == pytest.approx(loop.sample("u", times))
    assert loop.sample("x", 0.6) == pytest.approx(1.3)


def test_an_estimator_takes_the_length_that_it_is_given():
    ekf = ocp.EKF(late(0.2), {"x": 0.1}, parameters={"lag": 0.6})
    ekf.step(0.0, {"u": 0.5}, {"x": 1.0})
    assert ekf.step(1.0, {"u": 2.0}, {"x": math.nan})["x"] == pytest.approx(1 + 0.6 * 0.5 + 0.4 * 2)


MISTAKES = [
    ("m.d = ocp.Delay(m.x, -1)", "length of 'd' is -1", "not negative"),
    ("m.lag.fix(-1)", "length of 'arrived', 'lag', is -1", "not negative"),
    ("ocp.simulate(m, 1, parameters={'lag': -2})", "'lag', is -2", "not negative"),
    (
        "m.lag.unfix()",
        "'lag' is the length of 'arrived', and is free to be negative",
        "lower bound",
    ),
    ("m.lag.unfix(); m.lag.setlb(0)", "'lag' is the length of a delay", "two finite bounds"),
    ("m.d = ocp.Delay(m.x, ocp.Free(0, 1))", "length of 'd' is an ocp.Free", "ocp.Parameter"),
    ("m.d = ocp.Delay(m.x, 2 * m.lag)", r"is '2\*lag', which is not", "cannot be a formula"),
    ("m.d = ocp.Delay(m.x, m.u)", "is 'u', which is not an ocp.Parameter", "vary in time"),
    ("m.d = ocp.Delay(m.x, late(1).lag)", "not an ocp.Parameter of this process", "one parameter"),
    ("m.k = ocp.Parameter([1, 2], 1.0); m.d = ocp.Delay(m.x, m.k)", "other indices", "one member"),
    ("m.k = ocp.Parameter(1, units='kg'); m.d = ocp.Delay(m.x, m.k)", "in kg", "units of time"),
    ("m.d = ocp.Delay(m.arrived, 1)", "'d' delays 'arrived', which is not", "Pass a whole"),
    ("m.d = ocp.Delay(m.x, 1, history='zero')", "history of 'd'", "a number"),
    ("m.z = ocp.Algebraic(); m.d = ocp.Delay(m.z, 1)", "algebraic 'z' before", "history="),
    ("m.z = ocp.Algebraic(); m.d = ocp.Delay(m.z, 0, 1)", "length of 'd' is 0", "'z' itself"),
    ("m.d = ocp.Delay(m.x, 1); ocp.linearize(m)", "is a delay", "no finite linear model"),
    ("m.d = ocp.Delay(m.x, 1); ocp.EKF(m, ['x'])", "'d' delays 'x'", "chain of states"),
    ("m.d = ocp.Delay(m.x, 1); ocp.MHE(m, ['x'])", "'d' delays 'x'", "chain of states"),
    ("ocp.EKF(m, ['x'], estimate=['lag'])", "'lag' is the length of the delay", "ocp.fit"),
    ("ocp.MPC(p, 0.5).update(parameters={'lag': 1})", "cannot change from 0.3 to 1", "new one"),
    ("ocp.MPC(p, 0.5).step(0, {'x': 1, 'lag': 1})", "cannot change from 0.3 to 1", "new one"),
    ("ocp.MPC(regulator(ocp.Free(0, 1)), 0.5)", "cannot choose 'lag'", "Fix it"),
    (
        "m = ocp.Process(time_units='min'); m.x = ocp.State(initial=1); "
        "m.k = ocp.Parameter(30, units='s'); m.d = ocp.Delay(m.x, m.k); ocp.simulate(m, 1)",
        "'k' is the length of 'd' and is in s",
        "Give it in min",
    ),
    (
        "m.lag.unfix(); m.lag.bounds = 0, 1; m.k = ocp.Parameter(ocp.Free(0, 1)); "
        "m.d = ocp.Delay(m.x, m.k)",
        "'lag', 'k' are free",
        "Fix all but one",
    ),
]


@pytest.mark.parametrize(("code", "cause", "remedy"), MISTAKES)
def test_a_mistake_is_told_with_its_remedy(code, cause, remedy):
    problem = regulator(0.3)
    with pytest.raises(ocp.ModelError, match=f"{cause}.*{remedy}"):
        exec(f"{code}; ocp.solve(p)", globals() | {"p": problem, "m": problem.process})
