"""Tables in every method."""

import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo import dae
from scipy.integrate import quad
from scipy.interpolate import PchipInterpolator

import pyomo_ocp as ocp

# Its slope falls from 2 to 1 to 0.25.
YIELD = ocp.Lookup([0, 1, 2, 4], [0, 2, 3, 3.5], "linear", name="yield")
LOSS = ocp.Lookup([0, 1, 3, 6], [0, 0.5, 2.5, 7])


def process(rate, initial=0, **parameters):
    m = ocp.Process()
    m.x = ocp.State(initial=initial)
    m.u = ocp.Control(bounds=(0, 4), initial=0)
    for name, value in parameters.items():
        setattr(m, name, ocp.Parameter(value))
    m.ode(m.x, rate)
    return m


def harvest(table, price=0.7):
    """The best u is where the table's slope passes the price."""
    problem = ocp.OptimalControl(process(lambda m, t: table(m.u[t])), 2, pyo.maximize)
    problem.profit = ocp.FinalCost(lambda m, t: m.x[t])
    problem.spent = ocp.IntegralCost(lambda m, t: -price * m.u[t])
    return problem


def tank():
    return process(lambda m, t: m.u[t] - m.k * LOSS(m.x[t]), 0.5, k=1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["linear", "smooth"])
def test_a_state_crosses_hundreds_of_points(kind):
    xs = np.linspace(0, 3, 300)
    ys = 1 + xs + np.random.default_rng(0).uniform(0, 0.5, 300)
    speed = partial(np.interp, xp=xs, fp=ys) if kind == "linear" else PchipInterpolator(xs, ys)
    taken = sum(quad(lambda x: 1 / speed(x), *xs[k : k + 2])[0] for k in range(250))
    table = ocp.Lookup(xs, ys, kind)
    run = ocp.simulate(process(lambda m, t: table(m.x[t])), taken)
    assert run.sample("x", taken) == pytest.approx(xs[250], rel=1e-6)
    assert run.remarks == ()


@pytest.mark.parametrize("kind", ["linear", "smooth"])
def test_a_narrow_peak_in_a_table_of_time_is_not_stepped_over(kind):
    dose = ocp.Lookup([0, 812.3, 812.31, 812.32, 1000], [0, 0, 500, 0, 0], kind)
    run = ocp.simulate(process(lambda m, t: dose(m.time[t])), 1000)
    assert run.sample("x", 1000) == pytest.approx(5, rel=1e-6)


def test_a_narrow_peak_in_a_table_of_a_state_is_not_stepped_over():
    dose = ocp.Lookup([0, 812.3, 812.31, 812.32, 2000], [0, 0, 500, 0, 0])
    m = process(lambda m, t: 2)
    m.y = ocp.State(initial=0)
    m.ode(m.y, lambda m, t: dose(m.x[t]))
    assert ocp.simulate(m, 1000).sample("y", 1000) == pytest.approx(2.5, rel=1e-6)


def test_the_points_of_a_table_of_time_are_edges_of_the_mesh():
    hours, prices = np.arange(100) + 0.3, np.random.default_rng(0).uniform(1, 2, 100)
    price = ocp.Lookup(hours, prices, "linear")
    problem = ocp.OptimalControl(process(lambda m, t: m.u[t]), 4)
    problem.cost = ocp.IntegralCost(lambda m, t: price(24 * m.time[t] + 0.3) + (m.u[t] - 1) ** 2)
    solution = ocp.solve(problem)
    assert solution.verified
    assert solution.objective == pytest.approx(np.trapezoid(prices[:97]) / 24, rel=1e-7)


def test_collocation_meets_a_narrow_peak_in_a_table_of_time():
    dose = ocp.Lookup([0, 6.11, 6.12, 6.13, 10], [0, 0, 500, 0, 0], "linear")
    problem = ocp.OptimalControl(process(lambda m, t: dose(m.time[t]) - m.u[t]), 10)
    problem.effort = ocp.IntegralCost(lambda m, t: m.u[t] ** 2)
    problem.empty = ocp.FinalConstraint(lambda m, t: m.x[t] == 0)
    solution = ocp.solve(problem)
    assert solution.verified and solution.objective == pytest.approx(2.5, rel=2e-4)


def test_an_algebraic_inverts_a_table():
    m = process(lambda m, t: 1)
    m.z = ocp.Algebraic()
    m.law = pyo.Constraint(m.t, rule=lambda m, t: YIELD(m.z[t]) == m.x[t])
    assert ocp.simulate(m, 3.4).sample("z", [1, 2.5, 3.25]) == pytest.approx([0.5, 1.5, 3])


POINTS = np.linspace(0, 4, 120)
CORNERS = {
    "a point": (YIELD, 2, 3),
    "the held end": (ocp.Lookup([0, 1, 2], [0, 1, 2]), 2, 2),
    "one of many points": (ocp.Lookup(POINTS, np.log1p(3 * POINTS), "linear"), POINTS[33], None),
    "a line of a grid": (
        partial(ocp.Lookup(([0, 1], [0, 1, 4]), [[0, 1, 2], [0, 3, 3]], "linear"), 0.5),
        1,
        2,
    ),
}


@pytest.mark.parametrize("case", CORNERS)
def test_the_optimum_may_lie_on_a_corner(case):
    table, best, value = CORNERS[case]
    objective = 2 * ((value or math.log1p(3 * best)) - 0.7 * best)
    solution = ocp.solve(harvest(table))
    assert solution.verified and solution.remarks == ()
    assert solution.objective == pytest.approx(objective, rel=1e-5)
    assert solution.sample("u", [0.3, 1.7]) == pytest.approx(best, rel=1e-4)
    model = harvest(table).discretize(ocp.Collocation(elements=4))
    pyo.assert_optimal_termination(pyo.SolverFactory("ocp_ipopt").solve(model))
    assert pyo.value(model.objective) == pytest.approx(objective, rel=1e-5)


def test_a_corner_among_points_that_span_nine_decades():
    points = 10.0 ** np.arange(-6, 4)
    table, m = ocp.Lookup(points, np.abs(np.log10(points) + 5), "linear"), pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1e3), initialize=1)
    m.cost = pyo.Objective(expr=table(m.x))
    pyo.assert_optimal_termination(pyo.SolverFactory("ocp_ipopt").solve(m))
    assert pyo.value(m.cost) == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("kind", ["linear", "smooth"])
def test_a_table_given_as_a_signal_keeps_a_narrow_peak(kind):
    dose = ocp.Lookup([0, 812.3, 812.301, 812.302, 900], [0, 0, 5000, 0, 0], kind)
    run = ocp.simulate(process(lambda m, t: m.u[t]), 1000, {"u": dose})
    assert run.sample("x", 1000) == pytest.approx(5, rel=1e-6)


def test_a_state_comes_to_rest_on_a_corner():
    cost = ocp.Lookup([-2, 4, 7], [7, 1, 7], "linear")
    problem = ocp.OptimalControl(process(lambda m, t: m.u[t]), 3)
    problem.cost = ocp.IntegralCost(lambda m, t: cost(m.x[t]))
    solution = ocp.solve(problem)
    assert solution.verified and solution.objective == pytest.approx(5, rel=1e-4)


def test_a_demand_above_a_table_is_infeasible():
    problem = harvest(YIELD)
    problem.demand = ocp.FinalConstraint(lambda m, t: m.x[t] >= 8)
    with pytest.raises(ocp.SolveError, match="'demand'"):
        ocp.solve(problem)


@pytest.mark.slow
@pytest.mark.parametrize("table", [YIELD, ocp.Lookup([0, 2], [0, 3])])
def test_the_search_compiles_a_table(table):
    solution = ocp.solve(harvest(table), ocp.ICRS(seed=0, evaluations=20000))
    assert solution.verified and solution.objective == pytest.approx(3.2, rel=1e-3)
    assert solution.statistics["compiled"]


@pytest.mark.parametrize("method", [None, ocp.RealTime()])
def test_mpc_holds_an_input_on_a_corner(method):
    problem = harvest(YIELD)
    run = ocp.closed_loop(problem.process, ocp.MPC(problem, 0.5, method=method), 2)
    assert run.failures == 0
    assert run.sample("u", [0.2, 1.7]) == pytest.approx(2, rel=1e-4)


def test_two_arguments_of_a_free_parameter_and_time():
    gain = ocp.Lookup(([0, 1, 3], [0, 2]), [[0, 0], [1, 3], [0, 0]])
    m = process(lambda m, t: gain(m.k, m.time[t]), k=ocp.Free(0.1, 2.5))
    problem = ocp.OptimalControl(m, 2, pyo.maximize)
    problem.most = ocp.FinalCost(lambda m, t: m.x[t])
    solution = ocp.solve(problem)
    assert solution.verified and solution.objective == pytest.approx(4, rel=1e-6)


def test_steady_state_and_linearisation():
    loss = PchipInterpolator([0, 1, 3, 6], [0, 0.5, 2.5, 7])
    assert ocp.steady_state(tank(), {"u": 2.5})["x"] == pytest.approx(3)
    for x in (0, 2.2, 3, 6):
        assert pytest.approx(-loss(x, 1)) == ocp.linearize(tank(), {"x": x}).A


def test_diagnose_sees_through_a_table():
    m = process(lambda m, t: LOSS(m.x[t]) / (1 + YIELD(m.u[t])))
    m.z = ocp.Algebraic(guess=1)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: pyo.sqrt(YIELD(m.z[t])) / LOSS(m.z[t]) == 2)
    assert ocp.diagnose(m).ok
    m.again = pyo.Constraint(m.t, rule=lambda m, t: LOSS(m.z[t]) == m.x[t])
    assert sorted(ocp.diagnose(m).overdetermined) == ["again", "law"]


def exact_filling():
    """Times and levels under u = 4 and k = 1.3, by quadrature."""
    loss, levels = PchipInterpolator([0, 1, 3, 6], [0, 0.5, 2.5, 7]), np.linspace(0.5, 3.2, 15)
    return [quad(lambda x: 1 / (4 - 1.3 * loss(x)), 0.5, end)[0] for end in levels], levels


def test_a_fit_through_a_table():
    times, levels = exact_filling()
    found = ocp.fit(tank(), pd.DataFrame({"time": times, "x": levels, "u": 4}), ["k"])
    assert found.values["k"] == pytest.approx(1.3, rel=1e-5)


@pytest.mark.parametrize("kind", [ocp.EKF, ocp.MHE])
def test_an_estimator_through_a_table(kind):
    estimator = kind(tank(), {"x": 1e-4}, noise={}, estimate=["k"])
    for time, level in zip(*exact_filling(), strict=True):
        found = estimator.step(time, {"u": 4}, {"x": level})
    assert found["k"] == pytest.approx(1.3, rel=1e-3)


def test_a_plain_pyomo_model_with_a_table_is_adopted():
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 2))
    m.x = pyo.Var(m.t, initialize=0)
    m.dx = dae.DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == 2 - YIELD(m.x[t]))
    m.x[0].fix(0)
    run = ocp.simulate(ocp.Process.from_pyomo(m), 2)
    assert run.sample("x", 2) == pytest.approx(1 - math.exp(-4))


def test_a_process_with_a_table_travels_to_a_worker():
    m = process(lambda m, t: YIELD(m.time[t]))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        runs = ocp.sweep(partial(ocp.simulate, m), [2, 6], pool)
    assert [run.sample("x", run.final_time) for run in runs] == pytest.approx([3.5, 17])
    assert [len(run.remarks) for run in runs] == [0, 1]


@pytest.mark.parametrize(("outside", "end"), [("hold", 17), ("extend", 17.5)])
def test_a_result_says_that_it_left_a_table(outside, end, tmp_path):
    table = ocp.Lookup([0, 1, 2, 4], [0, 2, 3, 3.5], "linear", outside, name="feed")
    run = ocp.simulate(process(lambda m, t: table(m.time[t])), 6)
    assert run.sample("x", 6) == pytest.approx(end)
    run.save(tmp_path / "run.ocp")
    for text in (str(run), run._repr_html_(), str(ocp.load(tmp_path / "run.ocp"))):
        assert "outside its range, 0 to 4: its argument reaches 6 at time 6" in text
        assert "feed" in text and outside[:1] + ("eld" if outside == "hold" else "xtended") in text


def test_solutions_loops_and_fits_say_so_too(tmp_path):
    grid = ocp.Lookup(([0, 9], [1, 2]), [[1, 1], [1, 1]])
    problem = harvest(LOSS, price=0.1)
    problem.extra = ocp.IntegralCost(lambda m, t: grid(m.x[t], m.time[t]))
    ocp.solve(problem).save(tmp_path / "solution.ocp")
    assert "'extra' is read outside its range, 1 to 2: its second argument reaches 0" in str(
        ocp.load(tmp_path / "solution.ocp")
    )
    m = process(lambda m, t: m.k * YIELD(m.u[t] + 3), k=1)
    loop = ocp.closed_loop(m, ocp.Law(0.5, lambda t, y: {"u": 2}), 1)
    fit = ocp.fit(m, pd.DataFrame({"time": [0, 1, 2], "x": [0, 7, 14.1], "u": 2}), ["k"])
    assert "reaches 5" in str(loop) and "reaches 5" in str(fit)


def test_steady_states_and_linear_models_say_so_too():
    m = process(lambda m, t: YIELD(m.u[t] + 3) - m.x[t])
    assert "reaches 5" in str(ocp.steady_state(m, {"u": 2}))
    assert "reaches 5" in str(ocp.linearize(m, {"u": 2}))
    assert ocp.steady_state(m, {"u": 1}).remarks == ocp.linearize(m, {"u": 1}).remarks == ()


def test_a_table_counts_only_where_it_is_used():
    low, high = ocp.Lookup([0, 1], [1, 1]), ocp.Lookup([1, 5], [2, 2])
    m = process(lambda m, t: pyo.Expr_if(m.time[t] < 1, low(m.time[t]), high(m.time[t])))
    assert ocp.simulate(m, 4).remarks == ()
    assert len(ocp.simulate(m, 6).remarks) == 1
    problem, worth = harvest(YIELD), ocp.Lookup([1, 9], [1, 9], outside="extend")
    problem.profit = ocp.FinalCost(lambda m, t: worth(m.x[t]))
    solution = ocp.solve(problem)
    assert solution.objective == pytest.approx(3.2, rel=1e-5) and solution.remarks == ()
