"""The Pyomo models of integer controls, solved by HiGHS and Bonmin and held to enumeration."""

import itertools
import math

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler
from scipy import optimize

import pyomo_ocp as ocp

PRICES = [3, 3, 2, 2, 2, 3, 5, 8, 9, 8, 6, 5, 4, 4, 5, 6, 8, 11, 12, 10, 7, 5, 4, 3]
COARSE = ocp.Collocation(points=1)


def by_highs(model):
    """The least objective of a linear model, or None if it is infeasible."""
    form = LinearStandardFormCompiler().write(model, mixed_form=True)
    sides, rhs = np.array([row.bound_type for row in form.rows]), np.array(form.rhs, dtype=float)
    rows = form.A, np.where(sides > 0, -np.inf, rhs), np.where(sides < 0, np.inf, rhs)
    lower, upper = np.array([v.bounds for v in form.columns], dtype=float).T
    found = optimize.milp(
        form.c.toarray()[0],
        integrality=[v.is_integer() for v in form.columns],
        bounds=(np.nan_to_num(lower, nan=-np.inf), np.nan_to_num(upper, nan=np.inf)),
        constraints=optimize.LinearConstraint(*rows),
        options={"mip_rel_gap": 0},
    )
    assert found.status in (0, 2)
    return None if found.status else found.fun + form.c_offset[0]


def by_bonmin(model, folder):
    model.write(str(folder / "model.nl"))
    nl = ca.NlpBuilder()
    nl.import_nl(str(folder / "model.nl"))
    # CasADi's reader does not follow the order in which the format lists integer variables.
    model.write(str(folder / "named.nl"), io_options={"symbolic_solver_labels": True})
    whole = {v.name for v in model.component_data_objects(pyo.Var) if v.is_integer()}
    discrete = [name in whole for name in (folder / "named.col").read_text().splitlines()]
    nlp = {"x": ca.vertcat(*nl.x), "f": nl.f, "g": ca.vertcat(*nl.g)}
    quiet = {"bb_log_level": 0, "nlp_log_level": 0, "print_level": 0, "sb": "yes"}
    options = {"discrete": discrete, "expand": True, "calc_lam_p": False, "bonmin": quiet}
    solver = ca.nlpsol("minlp", "bonmin", nlp, options)
    found = solver(x0=nl.x_init, lbx=nl.x_lb, ubx=nl.x_ub, lbg=nl.g_lb, ubg=nl.g_ub)
    assert solver.stats()["success"]
    return float(found["f"])


def tank(prices, flow=2.2, **control):
    m = ocp.Process()
    m.V, m.w = ocp.State(initial=3, bounds=(1, 7)), ocp.Control(**control)
    m.price = ocp.Disturbance(ocp.Signal(range(len(prices)), prices))
    m.ode(m.V, lambda m, t: flow * m.w[t] - 1)
    return m


def hourly(m, hours):
    if len(hours) == 1:
        problem = ocp.OptimalControl(m, hours[0], intervals=hours[0])
    else:
        problem = ocp.Phases()
        for k, count in enumerate(hours):
            setattr(problem, f"shift{k}", ocp.OptimalControl(m, count, intervals=count))
    problem.bill = ocp.IntegralCost(lambda m, t: m.price[t] * m.w[t])
    problem.full = ocp.FinalConstraint(lambda m, t: m.V[t] >= 3)
    return problem


@pytest.mark.parametrize("hours", [[24], [7, 1, 16]])
@pytest.mark.parametrize(
    ("rule", "best"), [(None, 41), (ocp.MinimumDwell("w", 3), 45), (ocp.SwitchLimit("w", 4), None)]
)
def test_a_pump_against_a_tariff(hours, rule, best):
    problem = hourly(tank(PRICES, domain=pyo.Binary, initial=0), hours)
    if rule:
        problem.rule = rule
    model = problem.discretize()
    binaries = [v for v in model.component_data_objects(pyo.Var) if v.is_binary()]
    assert len(binaries) == 24 * (1 + bool(rule))
    assert by_highs(model) == (best and pytest.approx(best))


def by_enumeration(prices, values, initial, dwell, count):
    best = None
    for plan in itertools.product(values, repeat=len(prices)):
        before = plan[0] if initial is None else initial
        switches = np.flatnonzero(np.diff(plan, prepend=before))
        levels = 3 + np.cumsum(1.1 * np.array(plan) - 1)
        if len(switches) > count or (np.diff(switches) < dwell).any():
            continue
        if levels.min() >= 1 - 1e-9 and levels.max() <= 7 and levels[-1] >= 3 - 1e-9:
            best = min(np.dot(plan, prices), math.inf if best is None else best)
    return best


@pytest.mark.parametrize("seed", range(12))
def test_random_schedules_are_the_best_of_all(seed):
    rng = np.random.default_rng(seed)
    values, control = [
        ((0, 1, 2), {"domain": pyo.Integers, "bounds": (0, 2)}),
        ((0, 0.4, 2.5), {"values": [0, 0.4, 2.5]}),
        ((-1, 3), {"values": [-1, 3]}),
    ][seed % 3]
    prices, initial = rng.integers(-3, 10, 7).tolist(), [None, 4, *values][rng.integers(4)]
    dwell, count = rng.choice([0, 1, 2, 2.5]), int(rng.integers(1, 5))
    problem = hourly(tank(prices, 1.1, initial=initial, **control), [[7], [3, 4]][seed % 2])
    problem.dwell, problem.few = ocp.MinimumDwell("w", dwell), ocp.SwitchLimit("w", count)
    expected = by_enumeration(prices, values, initial, dwell, count)
    found = by_highs(problem.discretize(ocp.Euler() if seed % 4 == 1 else COARSE))
    assert found == (None if expected is None else pytest.approx(expected, abs=1e-6))


def test_a_phases_own_rule_counts_its_first_switch_and_no_other_phases():
    m = tank([-1, 1, -1, 1, -1, -1], 1, domain=pyo.Binary, initial=0)
    recipe = hourly(m, [4, 2])
    del recipe.full
    assert by_highs(recipe.discretize(COARSE)) == pytest.approx(-4)
    recipe.shift1.steady = ocp.SwitchLimit("w", 0)
    assert by_highs(recipe.discretize(COARSE)) == pytest.approx(-3)


def test_a_control_keeps_its_value_through_a_phase_that_lacks_it():
    m = tank([-1, -1, -1], 1, domain=pyo.Binary, initial=0)
    idle = ocp.Process()
    idle.V = ocp.State()
    idle.ode(idle.V, lambda m, t: 0)
    recipe = ocp.Phases()
    for name, process in (("early", m), ("pause", idle), ("late", m)):
        setattr(recipe, name, ocp.OptimalControl(process, 1, intervals=1))
    recipe.early.bill = recipe.late.bill = ocp.IntegralCost(lambda m, t: m.price[t] * m.w[t])
    recipe.once = ocp.SwitchLimit("w", 1)
    assert by_highs(recipe.discretize(COARSE)) == pytest.approx(-2)


def test_a_dwell_time_on_a_free_horizon(integrator, tmp_path):
    # The only way is up for one half and down for the other, and the first must last 2.
    problem = ocp.OptimalControl(
        integrator(values=[-1, 1], initial=-1), ocp.Free(1, 20), intervals=2
    )
    problem.haste, problem.dwell = ocp.MinimumTime(), ocp.MinimumDwell("u", 2)
    problem.above = ocp.PathConstraint(lambda m, t: m.x[t] >= -0.1)
    problem.back = ocp.FinalConstraint(lambda m, t: m.x[t] <= 0.1)
    assert by_bonmin(problem.discretize(ocp.Collocation(2)), tmp_path) == pytest.approx(4, rel=1e-5)


def test_a_burner_with_three_steps(tmp_path):
    m = ocp.Process()
    m.x, m.y = ocp.State(initial=0, bounds=(None, 1.05)), ocp.State(initial=0)
    m.u = ocp.Control(values=[0, 0.4, 1])
    m.ode(m.x, lambda m, t: 2 * m.u[t] - m.x[t] - 0.5 * m.x[t] ** 3)
    m.ode(m.y, lambda m, t: m.x[t] - m.y[t])
    problem = ocp.OptimalControl(m, 5, intervals=10)
    problem.cost = ocp.IntegralCost(lambda m, t: (m.y[t] - 0.8) ** 2 + 0.05 * m.u[t])
    model = problem.discretize(ocp.Collocation(10))
    assert by_bonmin(model, tmp_path) == pytest.approx(0.623883, rel=1e-4)


def test_fishing_relaxes_to_the_published_value():
    m = ocp.Process()
    m.x, m.y = ocp.State(initial=0.5), ocp.State(initial=0.7)
    m.w = ocp.Control(domain=pyo.Binary, initial=0)
    m.ode(m.x, lambda m, t: m.x[t] * (1 - m.y[t] - 0.4 * m.w[t]))
    m.ode(m.y, lambda m, t: m.y[t] * (m.x[t] - 1 - 0.2 * m.w[t]))
    problem = ocp.OptimalControl(m, 12)
    problem.cost = ocp.IntegralCost(lambda m, t: (m.x[t] - 1) ** 2 + (m.y[t] - 1) ** 2)
    model = problem.discretize(ocp.Collocation(120), guess=ocp.simulate(m, 12))
    assert sum(data.is_binary() for data in model.w.values()) == 120
    pyo.TransformationFactory("core.relax_integer_vars").apply_to(model)
    pyo.assert_optimal_termination(pyo.SolverFactory("ocp_ipopt").solve(model))
    assert pyo.value(model.objective) == pytest.approx(1.34408, rel=2e-4)


def test_an_integer_control_is_never_ramped(integrator):
    problem = ocp.OptimalControl(integrator(domain=pyo.Binary), 1)
    problem.far = ocp.FinalCost(lambda m, t: (m.x[t] - 0.5) ** 2)
    assert sum(data.is_binary() for data in problem.discretize().u.values()) == 20
    with pytest.raises(ocp.ModelError, match=r"'u' takes only some values.*controls='linear'"):
        problem.discretize(ocp.Collocation(controls="linear"))
