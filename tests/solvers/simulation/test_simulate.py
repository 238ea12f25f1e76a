import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.special import lambertw

import pyomo_ocp as ocp


def one_state(rule, initial):
    m = ocp.Process()
    m.x = ocp.State(initial=initial)
    m.ode(m.x, rule)
    return m


def test_inputs_initial_values_and_parameters_are_replaced():
    m = ocp.Process()
    m.x = ocp.State()
    m.u = ocp.Control(guess=1)
    m.d = ocp.Disturbance(0)
    m.k = ocp.Parameter(1)
    m.ode(m.x, lambda m, t: m.k * m.u[t] + m.d[t])
    assert ocp.simulate(m, 2, initial={"x": 1}).sample("x", 2) == pytest.approx(3)
    inputs = {m.u: ocp.Signal([0, 0.5], [0, 4]), "d": math.cos}
    run = ocp.simulate(m, 2, inputs, initial={m.x: 0}, parameters={"k": 3})
    assert run.sample("x", 2) == pytest.approx(3 * 4 * 1.5 + math.sin(2), rel=1e-8)


def test_a_long_oscillation_is_accurate_between_the_rows(cart):
    m = ocp.Process()
    m.x, m.v = ocp.State(initial=0), ocp.State(initial=1)
    m.ode(m.x, lambda m, t: m.v[t])
    m.ode(m.v, lambda m, t: -m.x[t])
    times = np.random.default_rng(1).uniform(0, 500, 999)
    assert ocp.simulate(m, 500).sample("x", times) == pytest.approx(np.sin(times), abs=1e-5)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_accuracy_does_not_depend_on_the_unit(unit):
    m = one_state(lambda m, t: unit * m.time[t] ** 3 - m.x[t], 0)
    exact = 5**3 - 3 * 5**2 + 6 * 5 - 6 + 6 * math.exp(-5)
    assert ocp.simulate(m, 5).sample("x", 5) / unit == pytest.approx(exact, rel=1e-7)


def test_robertsons_stiff_kinetics_as_a_dae():
    def rates(a, b, c):
        return [-0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b**2]

    m = ocp.Process()
    m.y = ocp.State([0, 1], initial=[1, 0])
    m.c = ocp.Algebraic()
    m.ode(m.y, lambda m, i, t: rates(*m.y[:, t], m.c[t])[i])
    m.total = pyo.Constraint(m.t, rule=lambda m, t: sum(m.y[:, t]) + m.c[t] == 1)
    times = [1e-3, 0.4, 40, 4e3]
    reference = solve_ivp(
        lambda t, y: rates(*y, 1 - sum(y)), (0, 4e3), [1, 0], "Radau", times, rtol=1e-10, atol=1e-15
    )
    assert ocp.simulate(m, 4e3).sample("y", times) == pytest.approx(reference.y.T, rel=1e-5)


def test_implicit_equations_with_a_mass_matrix():
    mass, stiffness = np.array([[2, 1], [1, 3]]), np.array([[1, -1], [0, 2]])
    m = ocp.Process()
    m.x = ocp.State([0, 1], initial=1)
    m.balance = pyo.Constraint(
        [0, 1],
        m.t,
        rule=lambda m, i, t: (
            sum(mass[i, j] * m.der(m.x)[j, t] + stiffness[i, j] * m.x[j, t] for j in (0, 1)) == 0
        ),
    )
    exact = expm(-3 * np.linalg.solve(mass, stiffness)) @ [1, 1]
    assert ocp.simulate(m, 3).sample("x", 3) == pytest.approx(exact, rel=1e-7)


def test_derivatives_may_use_each_other():
    m = ocp.Process()
    m.a, m.b, m.c = (ocp.State(initial=0) for _ in range(3))
    m.ode(m.c, lambda m, t: 2 * m.der(m.a)[t])
    m.ode(m.a, lambda m, t: 1 + m.der(m.b)[t] / 2)
    m.ode(m.b, lambda m, t: m.der(m.a)[t])
    run = ocp.simulate(m, 3)
    assert [run.sample(name, 3) for name in "abc"] == pytest.approx([6, 6, 12])


def test_algebraics_jump_with_an_input_and_need_no_guess():
    m = ocp.Process()
    m.x = ocp.State(initial=0)
    m.u = ocp.Control()
    m.z = ocp.Algebraic()
    m.ode(m.x, lambda m, t: m.z[t])
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] + pyo.log(m.z[t]) == m.u[t])
    run = ocp.simulate(m, 2, {"u": ocp.Signal([0, 1], [8, -6])})
    roots = lambertw(np.exp([8, -6])).real
    assert run.sample("z", [0, 1]) == pytest.approx(roots)
    assert run.sample("x", 2) == pytest.approx(roots.sum())


def test_bounds_choose_the_root_of_an_algebraic():
    m = ocp.Process()
    m.x = ocp.State(initial=4)
    m.z = ocp.Algebraic(bounds=(None, 0))
    m.ode(m.x, lambda m, t: m.z[t])
    m.root = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] ** 2 == m.x[t])
    assert ocp.simulate(m, 2).sample("x", 2) == pytest.approx(1)


def test_switches_and_named_expressions():
    m = one_state(lambda m, t: pyo.Expr_if(m.time[t] <= 1.3, 1, -abs(m.x[t])), 0)
    m.ratio = pyo.Expression(m.t, rule=lambda m, t: m.x[t] / m.time[t])
    assert ocp.simulate(m, 3).sample("ratio", 3) == pytest.approx(1.3 * math.exp(-1.7) / 3)


def test_a_blow_up_keeps_what_came_before():
    with pytest.raises(ocp.SolveError, match=r"stops at time (1|0\.9999).* 'x'") as caught:
        ocp.simulate(one_state(lambda m, t: m.x[t] ** 2, 1), 3)
    assert caught.value.solution.sample("x", [0.5, 0.95]) == pytest.approx([2, 20], rel=1e-5)


def test_a_nan_is_named_with_its_time():
    m = one_state(lambda m, t: pyo.sqrt(1.7 - m.time[t]), 0)
    with pytest.raises(ocp.SolveError, match=r"'x' is NaN at time 1\.7\d*: sqrt"):
        ocp.simulate(m, 3)


def test_an_algebraic_with_no_solution_is_named():
    m = one_state(lambda m, t: 1, 0)
    m.z = ocp.Algebraic()
    m.never = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] ** 2 == -1)
    with pytest.raises(ocp.ModelError, match="'never' cannot be solved for 'z' at time 0"):
        ocp.simulate(m, 1)


@pytest.mark.parametrize("varying", [False, True])
def test_a_stiff_mass_matrix_from_rest(varying):
    # M dx/dt = -1e4 (x - u), where M has the eigenvalue 3 along (1, 1).
    m = ocp.Process()
    m.x = ocp.State([0, 1], initial=7)
    m.u = ocp.Disturbance(ocp.Signal([0, 1], [7, 8]))
    m.two = ocp.Parameter(2)

    def balance(m, i, t):
        held = (m.two if varying else 2) * m.der(m.x)[i, t] + m.der(m.x)[1 - i, t]
        return held == -1e4 * (m.x[i, t] - m.u[t])

    m.balance = pyo.Constraint([0, 1], m.t, rule=balance)
    found = ocp.simulate(m, 10).sample("x[0]", [1, 1.0003, 10])
    assert found == pytest.approx([7, 8 - np.exp(-1), 8], abs=1e-5)
