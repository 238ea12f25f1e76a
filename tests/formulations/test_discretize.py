"""The Pyomo model of a problem. Solving it is also a second opinion on `solve`."""

import math

import pyomo.environ as pyo
import pytest

import pyomo_ocp as ocp
from pyomo_ocp.case_studies import fed_batch, van_der_pol

FORMS = [(s, c) for s in ("radau", "legendre") for c in ("constant", "linear", "collocation")]


def optimum(model):
    pyo.assert_optimal_termination(pyo.SolverFactory("ocp_ipopt").solve(model))
    return pyo.value(model.objective)


def freedom(model):
    variables = [v for v in model.component_data_objects(pyo.Var) if not v.fixed]
    equations = [c for c in model.component_data_objects(pyo.Constraint, active=True) if c.equality]
    return len(variables) - len(equations)


def every_block(horizon):
    tank = ocp.Process()
    tank.c = ocp.State(["A", "B"], initial={"A": 1, "B": ocp.Free(0, 0.1)}, bounds=(0, None))
    tank.u = ocp.Control(bounds=(0, 2), initial=0.2)
    tank.k = ocp.Parameter(ocp.Free(0.5, 2))
    tank.r = ocp.Algebraic(bounds=(0, 0.7))
    tank.gain = pyo.Param(initialize=1, mutable=True)
    tank.drive = pyo.Expression(tank.t, rule=lambda _, t: tank.gain * tank.u[t] * tank.c["A", t])
    tank.kinetics = pyo.Constraint(tank.t, rule=lambda m, t: m.r[t] + m.r[t] ** 3 == m.drive[t])
    tank.cap = pyo.Constraint(tank.t, rule=lambda m, t: m.u[t] <= 1.5 * m.k - m.c["B", t])
    tank.ode(tank.c, lambda m, i, t: {"A": -1, "B": 1}[i] * m.r[t])
    m = ocp.Process()
    m.tank = tank
    m.T = ocp.State(initial=0)
    m.d = ocp.Disturbance(ocp.Signal([0, 5], [0, 1], kind="linear"))
    m.heat = pyo.Constraint(m.t, rule=lambda m, t: 2 * m.der(m.T)[t] == m.tank.r[t] - m.d[t])
    problem = ocp.OptimalControl(m, horizon)
    problem.error = ocp.Tracking("tank.c[B]", lambda t: 1 - math.exp(-3 * t), weight=10)
    problem.samples = ocp.SampleCost(lambda m, t: m.T[t] ** 2)
    problem.size = ocp.FinalCost(lambda m, t: m.tank.k**2 / 10 + (m.time[t] - 2) ** 2)
    problem.moves = ocp.MovePenalty("tank.u", 0.01)
    problem.slew = ocp.RateLimit("tank.u", 3)
    problem.cool = ocp.PathConstraint(lambda m, t: m.T[t] <= 0.1, soft=5)
    problem.budget = ocp.IntegralConstraint(lambda m, t: m.tank.u[t], (None, 1.5))
    problem.left = ocp.FinalConstraint(lambda m, t: m.tank.c["A", t] >= 0.3)
    return problem


def test_van_der_pol_on_ten_elements():
    model = van_der_pol.problem().discretize(ocp.Collocation(elements=10))
    assert model.t.get_discretization_info()["scheme"] == "LAGRANGE-RADAU"
    assert freedom(model) == 10
    assert optimum(model) == pytest.approx(2.9261, abs=5e-5)
    assert model.u[0].value == pytest.approx(model.u[0.1].value)
    assert pyo.value(model.time[1]) == 5


@pytest.mark.parametrize(("scheme", "controls"), FORMS)
def test_nothing_dangles(scheme, controls):
    model = every_block(2).discretize(ocp.Collocation(4, scheme=scheme, controls=controls))
    # Two free values; the rate limit ties the first of five linear decisions to the input in force.
    assert freedom(model) == 2 + {"constant": 4, "linear": 4, "collocation": 12}[controls]


@pytest.mark.filterwarnings("ignore::pyomo_ocp.OcpWarning")
@pytest.mark.parametrize("horizon", [2, ocp.Free(1, 3)])
@pytest.mark.parametrize(("scheme", "controls"), FORMS)
def test_pyomo_and_solve_agree(scheme, controls, horizon):
    problem, method = every_block(horizon), ocp.Collocation(6, scheme=scheme, controls=controls)
    model, solution = problem.discretize(method), ocp.solve(problem, method)
    assert optimum(model) == pytest.approx(solution.objective, rel=1e-5)
    assert pyo.value(model.error) == pytest.approx(solution.costs["error"], rel=1e-4)
    assert model.tank.c["B", 1].value == pytest.approx(solution.sample("tank.c[B]")[-1], rel=1e-4)


@pytest.mark.parametrize("scheme", ["radau", "legendre"])
def test_integrals_use_the_schemes_own_weights(integrator, scheme):
    problem = ocp.OptimalControl(integrator(), 3)
    problem.cost = ocp.IntegralCost(lambda m, t: m.time[t] ** 4)
    model = problem.discretize(ocp.Collocation(2, scheme=scheme))
    assert pyo.value(model.objective) == pytest.approx(3**5 / 5, rel=1e-5)


def test_a_guess_starts_the_model():
    problem = fed_batch.problem()
    model = problem.discretize(ocp.Collocation(50), guess=ocp.simulate(problem.process, 15))
    assert model.x5[1].value == pytest.approx(1 + 0.5 * 15)
    assert optimum(model) == pytest.approx(32.653, abs=1e-3)


def test_a_polynomial_control_may_span_several_elements(cart):
    problem = ocp.OptimalControl(cart(), 1, intervals=1)
    problem.effort = ocp.IntegralCost(lambda m, t: m.u[t] ** 2)
    problem.there = ocp.FinalConstraint(lambda m, t: [m.x[t] == 1, m.v[t] == 0])
    model = problem.discretize(ocp.Collocation(3, controls="collocation"))
    assert optimum(model) == pytest.approx(12)
    assert [model.u[t].value for t in model.t] == pytest.approx(
        [6 - 12 * t for t in model.t], abs=1e-4
    )


@pytest.mark.parametrize("method", [None, ocp.Collocation(15, 3, "legendre", "collocation")])
def test_a_recycle(method):
    """Göllmann, Kern and Maurer (2009)."""
    m = ocp.Process()
    m.x, m.u, m.lag = ocp.State(initial=1), ocp.Control(initial=0), ocp.Parameter(1)
    m.old, m.late = ocp.Delay(m.x, m.lag), ocp.Delay(m.u, 2)
    m.ode(m.x, lambda m, t: m.old[t] * m.late[t])
    problem = ocp.OptimalControl(m, 3)
    problem.cost = ocp.IntegralCost(lambda m, t: m.x[t] ** 2 + m.u[t] ** 2)
    assert optimum(problem.discretize(method)) == pytest.approx(2 + math.tanh(1), rel=2e-4)


def echo(source, initial, history, horizon=2, length=0.73):
    """x' = 1 - x(t - length), where z is x too."""
    m = ocp.Process()
    m.x, m.z, m.lag = ocp.State(initial=initial), ocp.Algebraic(), ocp.Parameter(length)
    m.same = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] == m.x[t])
    m.old = ocp.Delay(m.component(source), m.lag, history)
    m.ode(m.x, lambda m, t: 1 - m.old[t])
    problem = ocp.OptimalControl(m, horizon)
    problem.last = ocp.FinalCost(lambda m, t: m.x[t])
    return problem


@pytest.mark.parametrize("method", [None, ocp.Collocation(scheme="legendre")])
@pytest.mark.parametrize(
    ("source", "initial", "history"),
    [("x", 2, None), ("x", 2, 0), ("z", 2, 0), ("x", "steady", None)],
)
def test_a_delayed_state_follows_the_method_of_steps(source, initial, history, method):
    start = 0 if initial == "steady" else 1  # of x - 1, which was `past` before
    past = start if history is None else history - 1
    first, second, third = 2, 2 - 0.73, 2 - 2 * 0.73
    expected = 1 + start * (1 - second + third**2 / 2)
    expected -= past * (first - second - (second**2 - third**2) / 2 + third**3 / 6)
    model = echo(source, initial, history).discretize(method)
    assert optimum(model) == pytest.approx(expected, abs=1e-6)


def test_eulers_steps_read_an_earlier_step():
    x = [0, 0, 2]  # two steps of history, and the start
    for _ in range(8):
        x.append(x[-1] + 0.25 * (1 - x[-3]))
    for source in ("x", "z"):
        model = echo(source, 2, 0, length=0.5).discretize(ocp.Euler(8))
        assert optimum(model) == pytest.approx(x[-1])


def test_a_delay_that_the_decisions_would_move_is_refused():
    with pytest.raises(ocp.ModelError, match=r"'old' delays 'x'.*free horizon"):
        echo("x", 2, None, horizon=ocp.Free(1, 2)).discretize()
    with pytest.raises(ocp.ModelError, match="The length of 'old' is free"):
        echo("x", 2, None, length=ocp.Free(0.1, 1)).discretize()
