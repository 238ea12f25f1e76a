"""Optimal control with delayed states, against closed forms and direct shooting in NumPy."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize

import pyomo_ocp as ocp
from pyomo_ocp.solvers.collocation import delays


def goellmann(unit=1.0):
    """Göllmann, Kern and Maurer (2009), whose least cost is 2 + tanh 1."""
    m = ocp.Process()
    m.x, m.u = ocp.State(initial=1), ocp.Control(initial=0)
    m.x_late, m.u_late = ocp.Delay(m.x, unit), ocp.Delay(m.u, 2 * unit)
    m.ode(m.x, lambda m, t: m.x_late[t] * m.u_late[t] / unit)
    problem = ocp.OptimalControl(m, 3 * unit)
    problem.cost = ocp.IntegralCost(lambda m, t: (m.x[t] ** 2 + m.u[t] ** 2) / unit)
    return problem


@pytest.mark.parametrize("unit", [1.0, 3600.0, 1e-3])
def test_the_published_recycle(unit):
    solution = ocp.solve(goellmann(unit))
    assert solution.verified and solution.objective == pytest.approx(2 + math.tanh(1), rel=1e-6)
    times = np.linspace(0.05, 0.95, 7)
    expected = -np.sinh(1 - times) / math.cosh(1)
    assert solution.sample("u", times * unit) == pytest.approx(expected, abs=1e-3)


def regulator(gains, horizon=2.0, history=None):
    """x' = u + the sum of gain x(t - lag), from one. The cost is the integral of x² + u²."""
    m = ocp.Process()
    m.x, m.u = ocp.State(initial=1), ocp.Control()
    for k, lag in enumerate(gains):
        setattr(m, f"late{k}", ocp.Delay(m.x, lag, history))
    terms = [(f"late{k}", gain) for k, gain in enumerate(gains.values())]
    m.ode(m.x, lambda m, t: m.u[t] + sum(gain * m.component(n)[t] for n, gain in terms))
    problem = ocp.OptimalControl(m, horizon)
    problem.cost = ocp.IntegralCost(lambda m, t: m.x[t] ** 2 + m.u[t] ** 2)
    return problem


def by_least_squares(gains, horizon=2.0, history=1.0, step=0.01):
    """The least cost of `regulator` by the midpoint rule on two grids, extrapolated."""
    found = []
    for h in (step, step / 2):
        count = round(horizon / h)
        # Each row is a value, as multiples of the controls and of one.
        unit = np.eye(count + 1)
        x, middles = unit[-1], []
        for k in range(count):
            back = [(k - round(lag / h), gain) for lag, gain in gains.items()]
            rate = unit[k] + sum(
                g * (middles[j] if j >= 0 else history * unit[-1]) for j, g in back
            )
            middles.append(x + h * rate / 2)
            x = x + h * rate
        rows = np.vstack([middles, unit[:-1]])
        found.append(h * np.linalg.lstsq(rows[:, :-1], -rows[:, -1])[1][0])
    return (4 * found[1] - found[0]) / 3


@pytest.mark.parametrize(
    ("gains", "history"),
    [({0.37: 1.0}, None), ({0.37: -2.0}, 0.0), ({0.23: 1.0, 0.71: -1.5}, 2.0), ({3.0: 1.0}, None)],
)
def test_delays_that_do_not_divide_the_horizon(gains, history):
    solution = ocp.solve(regulator(gains, history=history))
    expected = by_least_squares(gains, history=1.0 if history is None else history)
    assert solution.verified and solution.objective == pytest.approx(expected, rel=2e-5)
    lag, times = next(iter(gains)), np.linspace(0.5, 2, 9)
    earlier = solution.sample("x", np.maximum(times - lag, 0))
    assert solution.sample("late0", times) == pytest.approx(earlier, abs=1e-9)


@pytest.mark.parametrize("lag", [0.0, 1e-6])
def test_a_very_short_delay_is_as_none(lag):
    riccati = 1 / (math.sqrt(2) / math.tanh(2 * math.sqrt(2)) - 1)
    solution = ocp.solve(regulator({lag: 1.0}))
    assert solution.verified and solution.objective == pytest.approx(riccati, rel=1e-5)


def test_the_costate_and_the_initial_values_sensitivity_count_what_returns():
    solution, times = ocp.solve(regulator({0.37: 1.0})), np.linspace(0.1, 1.9, 7)
    # The cost is quadratic in x(0), which is the history too.
    assert solution.sensitivities["x(0)"] == pytest.approx(2 * solution.objective, rel=1e-6)
    expected = -2 * solution.sample("u", times)
    assert solution.sample("costate.x", times) == pytest.approx(expected, abs=5e-3)


def test_an_unstable_recycle_is_checked_with_restarts():
    solution = ocp.solve(regulator({0.4: 3.0}, 16.0))
    assert solution.verified and solution.check.restarted
    expected = by_least_squares({0.4: 3.0}, 6.0, step=0.02)  # by when all has decayed
    assert solution.objective == pytest.approx(expected, rel=1e-4)


def test_the_check_does_not_believe_the_answers_delayed_states(monkeypatch):
    earlier = delays.Mesh.earlier
    monkeypatch.setattr(delays.Mesh, "earlier", lambda m, lag, held: earlier(m, lag * 1.2, held))
    with pytest.warns(UserWarning, match="not verified"):
        solution = ocp.solve(regulator({0.5: 1.0}), ocp.Collocation(40))
    assert solution.check.state_error > 1e-2


def rates(c, heat, back, u, exp):
    """A stirred tank, of which 40 % of the outflow returns."""
    reaction = 0.8 * c * exp(heat)
    return 0.6 + 0.4 * back - c - reaction, reaction + u - 1.5 * heat


def reactor():
    m = ocp.Process()
    m.c, m.heat = ocp.State(initial=1.0), ocp.State(initial=0.0)
    m.u, m.back = ocp.Control(bounds=(-0.3, 0.8)), ocp.Delay(m.c, 0.7, history=0.0)

    def both(m, t):
        return rates(m.c[t], m.heat[t], m.back[t], m.u[t], pyo.exp)

    m.ode(m.c, lambda m, t: both(m, t)[0])
    m.ode(m.heat, lambda m, t: both(m, t)[1])
    problem = ocp.OptimalControl(m, 3.0, intervals=6)
    problem.cost = ocp.IntegralCost(lambda m, t: 10 * (m.c[t] - 0.3) ** 2 + 0.1 * m.u[t] ** 2)
    return problem


def shot(controls, h):
    """The reactor's cost under each column of controls, by Heun's method of steps."""
    zero, lag = np.zeros(controls.shape[1:]), round(0.7 / h)
    y, past, total = np.array([zero + 1, zero]), [zero + 1], zero
    for k in range(round(3 / h)):
        u = controls[int((k + 0.5) * h / 0.5)]
        first, last = past[k - lag : k - lag + 2] if k >= lag else (0, 0)
        slope = np.array(rates(*y, first, u, np.exp))
        new = y + h / 2 * (slope + rates(*(y + h * slope), last, u, np.exp))
        total = total + h * (5 * (y[0] - 0.3) ** 2 + 5 * (new[0] - 0.3) ** 2 + 0.1 * u**2)
        y = new
        past.append(y[0])
    return total


def test_a_recycle_reactor_agrees_with_direct_shooting():
    def cost(u):
        steps = u[:, None] + 1e-20j * np.eye(len(u))
        values = (4 * shot(steps, 0.01) - shot(steps, 0.02)) / 3
        return values[0].real, values.imag * 1e20

    best = minimize(cost, np.zeros(6), jac=True, bounds=[(-0.3, 0.8)] * 6, tol=1e-10)
    solution = ocp.solve(reactor())
    assert solution.verified and solution.objective == pytest.approx(best.fun, rel=2e-5)
    assert solution.sample("u", np.arange(0.25, 3, 0.5)) == pytest.approx(best.x, abs=2e-3)


def test_a_free_initial_value_is_the_history_too():
    m = ocp.Process()
    m.x = ocp.State(initial=ocp.Free(-5, 5))
    m.late = ocp.Delay(m.x, 1.0)
    m.ode(m.x, lambda m, t: m.late[t])
    problem = ocp.OptimalControl(m, 2.0)
    problem.miss = ocp.FinalCost(lambda m, t: (m.x[t] - 7) ** 2)
    solution = ocp.solve(problem)
    assert solution.verified and solution.decisions["x(0)"] == pytest.approx(7 / 3.5, abs=1e-5)


def test_a_recycled_flow_is_a_delayed_algebraic():
    """Half of the flow returns, so feed that enters early is counted again and again."""
    m = ocp.Process()
    m.total, m.flow, m.feed = ocp.State(initial=0), ocp.Algebraic(), ocp.Control()
    m.back = ocp.Delay(m.flow, 0.8, history=0.0)
    m.mix = pyo.Constraint(m.t, rule=lambda m, t: m.flow[t] == m.feed[t] + m.back[t] / 2)
    m.ode(m.total, lambda m, t: m.flow[t])
    problem = ocp.OptimalControl(m, 3.0, sense=pyo.maximize)
    problem.gain = ocp.IntegralCost(lambda m, t: m.flow[t] - m.feed[t] ** 2 / 2)
    solution = ocp.solve(problem)
    expected = np.dot([0.8, 0.8, 0.8, 0.6], np.square([1, 1.5, 1.75, 1.875])) / 2
    assert solution.verified and solution.objective == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_a_switch_moves_what_returns_after_it():
    """x rises at the rate p up to one, and then slowly. What returns counts from time 0.6 on."""
    m = ocp.Process()
    m.x, m.total, m.p = ocp.State(initial=0), ocp.State(initial=0), ocp.Parameter(ocp.Free(0.7, 3))
    m.late = ocp.Delay(m.x, 0.6)
    m.ode(m.x, lambda m, t: pyo.Expr_if(m.x[t] <= 1, m.p, 0.2))
    m.ode(m.total, lambda m, t: m.late[t])
    problem = ocp.OptimalControl(m, 2.6, sense=pyo.maximize)
    problem.gain = ocp.FinalCost(lambda m, t: m.total[t] - 0.4 * m.p)
    solution, p = ocp.solve(problem), np.linspace(0.7, 3, 100_001)
    gains = 0.5 / p + (2 - 1 / p) + 0.1 * (2 - 1 / p) ** 2 - 0.4 * p
    assert solution.verified and solution.objective == pytest.approx(gains.max(), rel=2e-5)
    assert solution.decisions["p"] == pytest.approx(p[gains.argmax()], rel=5e-3)


def test_a_switch_on_a_delayed_state():
    """An alarm at x = 1 closes the valve 0.5 later."""
    m = ocp.Process()
    m.x, m.p = ocp.State(initial=0), ocp.Parameter(ocp.Free(0.7, 3))
    m.seen = ocp.Delay(m.x, 0.5)
    m.ode(m.x, lambda m, t: pyo.Expr_if(m.seen[t] <= 1, m.p, 0))
    problem = ocp.OptimalControl(m, 3.0)
    problem.miss = ocp.FinalCost(lambda m, t: (m.x[t] - 2) ** 2 + m.p**2 / 4)
    solution = ocp.solve(problem)
    assert solution.verified and solution.objective == pytest.approx(0.5, rel=1e-4)
    assert solution.decisions["p"] == pytest.approx(1.0, rel=5e-3)


@pytest.mark.slow
def test_the_switching_times_of_a_pump_in_a_recycle_cannot_be_improved():
    m = ocp.Process()
    m.x, m.miss, m.on = ocp.State(initial=0), ocp.State(initial=0), ocp.Control(domain=pyo.Binary)
    m.back = ocp.Delay(m.x, 0.7)
    m.ode(m.x, lambda m, t: m.on[t] - m.x[t] + 0.4 * m.back[t])
    m.ode(m.miss, lambda m, t: (m.x[t] - 0.8) ** 2)
    problem = ocp.OptimalControl(m, 4)
    problem.cost, problem.few = ocp.FinalCost(lambda m, t: m.miss[t]), ocp.SwitchLimit("on", 3)
    solution = ocp.solve(problem)
    starts = solution.series["on"].curve.x[:-1]
    assert solution.verified and len(starts) == 4
    for move in 0.02 * np.vstack([np.eye(4)[1:], -np.eye(4)[1:]]):
        other = ocp.simulate(m, 4, {"on": ocp.Signal(starts + move, [1, 0, 1, 0])})
        assert other.sample("miss", 4.0) > solution.objective


def cycle(state_lag, control_lag, **more):
    """x' = u(t - control_lag) - x - 0.5 x(t - state_lag), which is to follow a sine."""
    m = ocp.Process()
    m.x, m.u = ocp.State(initial=3), ocp.Control(initial=1, bounds=(-9, 9))
    m.back, m.arrived = ocp.Delay(m.x, state_lag), ocp.Delay(m.u, control_lag)
    m.ode(m.x, lambda m, t: m.arrived[t] - m.x[t] - 0.5 * m.back[t])
    problem = ocp.OptimalControl(m, 2 * math.pi, **more)
    problem.cycle = ocp.Periodic()
    problem.cost = ocp.IntegralCost(
        lambda m, t: (m.x[t] - pyo.sin(m.time[t])) ** 2 + 0.1 * m.u[t] ** 2
    )
    return problem


@pytest.mark.parametrize(("state_lag", "control_lag"), [(1.3, 0.0), (0.0, 0.9), (7.5, 8.1)])
def test_in_a_cycle_the_history_is_the_end(state_lag, control_lag):
    gain = np.exp(-1j * control_lag) / (1j + 1 + 0.5 * np.exp(-1j * state_lag))
    share, times = 0.1 / (0.1 + abs(gain) ** 2), np.linspace(0.05, 6.2, 9)
    solution = ocp.solve(cycle(state_lag, control_lag))
    assert solution.verified and solution.objective == pytest.approx(math.pi * share, rel=1e-4)
    expected = (1 - share) * np.sin(times - state_lag)
    assert solution.sample("back", times) == pytest.approx(expected, abs=2e-3)
    expected = np.imag((1 - share) / gain * np.exp(1j * (times - control_lag)))
    assert solution.sample("arrived", times) == pytest.approx(expected, abs=2e-2)


def test_a_cycle_with_delays_is_refused_where_it_cannot_be_closed():
    problem = cycle(1.3, 0.9)
    for use in (lambda: ocp.MPC(problem, 0.5), lambda: problem.discretize(ocp.Collocation(5))):
        with pytest.raises(ocp.ModelError, match=r"delay '(back|arrived)' .*periodic"):
            use()


def test_a_free_horizon_is_refused_by_name():
    with pytest.raises(ocp.ModelError, match="free horizon where 'late0' delays 'x'"):
        ocp.solve(regulator({0.5: 1.0}, ocp.Free(1, 3)))
