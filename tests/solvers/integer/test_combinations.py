"""Integer controls with the other features, against closed forms and searches by SciPy."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize

import pyomo_ocp as ocp
from pyomo_ocp.solvers.integer.scheduler import Scheduler

slow = pytest.mark.slow


def lag(drive=lambda m, t: m.w[t], **control):
    m = ocp.Process()
    m.x = ocp.State(initial=0)
    m.w = ocp.Control(**control or {"domain": pyo.Binary, "initial": 0})
    m.ode(m.x, lambda m, t: drive(m, t) - m.x[t])
    return m


def cart(**control):
    m = ocp.Process()
    m.x, m.v, m.w = ocp.State(initial=0), ocp.State(initial=0), ocp.Control(**control)
    m.ode(m.x, lambda m, t: m.v[t])
    m.ode(m.v, lambda m, t: m.w[t])
    return m


def attach(problem, **blocks):
    for name, block in blocks.items():
        setattr(problem, name, block)
    return problem


def solved(problem, method=None, **blocks):
    solution = ocp.solve(attach(problem, **blocks), method)
    assert solution.verified
    return solution


def error():
    return ocp.IntegralCost(lambda m, t: (m.x[t] - 0.5) ** 2)


def arrival():
    return ocp.FinalConstraint(lambda m, t: [m.x[t] == 1, m.v[t] == 0])


def lag_error(lengths, values):
    """What `error` costs under stretches of these lengths and values, exactly."""
    x = total = 0.0
    for h, w in zip(lengths, values, strict=True):
        a, b, decay = w - 0.5, x - w, math.exp(-h)
        total += a * a * h + 2 * a * b * (1 - decay) + b * b * (1 - decay**2) / 2
        x = w + b * decay
    return total


def best_timing(stretches, dwell=0.0):
    """The least `lag_error` over 4, if the control is on and off in turn."""
    values = [1 - k % 2 for k in range(stretches)]
    return minimize(
        lambda h: lag_error(h, values),
        np.full(stretches, 4 / stretches),
        bounds=[(dwell, 4)] * (stretches - 1) + [(0, 4)],
        constraints={"type": "eq", "fun": lambda h: h.sum() - 4},
        tol=1e-12,
    ).fun


def with_algebraic():
    m = ocp.Process()
    m.x, m.z, m.w = ocp.State(initial=0), ocp.Algebraic(), ocp.Control(values=[0, 2], initial=0)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] + m.z[t] ** 3 == m.w[t])
    m.ode(m.x, lambda m, t: m.z[t] - m.x[t])
    return ocp.OptimalControl(m, 4)


def with_condition():
    m = lag(lambda m, t: pyo.Expr_if(m.w[t] == 1, 1, 0), values=[0, 1, 2], initial=0)
    return ocp.OptimalControl(m, 4)


def with_gap():
    m = ocp.Process()
    m.x = ocp.State(initial=0)
    m.ode(m.x, lambda m, t: -m.x[t])
    first, last = ocp.OptimalControl(lag(), 2), ocp.OptimalControl(lag(), 2)
    return attach(ocp.Phases(), a=first, idle=ocp.OptimalControl(m, ocp.Free(0, 1)), b=last)


@pytest.mark.parametrize(
    "make", [with_condition, *(pytest.param(f, marks=slow) for f in (with_algebraic, with_gap))]
)
def test_other_ways_to_write_one_problem(make):
    solution = solved(make(), error=error(), wear=ocp.SwitchLimit("w", 4))
    assert solution.objective == pytest.approx(best_timing(4), rel=2e-4)
    assert solution.relaxed <= solution.objective


def test_a_dwell_time_runs_on_through_phases():
    lengths = {"a": 1.1, "b": 0.2, "c": 2.7}
    recipe = attach(ocp.Phases(), **{n: ocp.OptimalControl(lag(), h) for n, h in lengths.items()})
    solution = solved(recipe, error=error(), rest=ocp.MinimumDwell("w", 0.7))
    assert solution.objective == pytest.approx(
        min(best_timing(n, 0.7) for n in (4, 5, 6)), rel=2e-4
    )


@slow
def test_a_penalty_on_moves_is_a_price_on_free_switches():
    solution = solved(ocp.OptimalControl(lag(), 4), error=error(), wear=ocp.MovePenalty("w", 0.02))
    best = min(best_timing(n) + 0.02 * n for n in range(1, 9))
    assert solution.objective == pytest.approx(best, rel=2e-4)


@slow
def test_a_dwell_time_makes_the_fastest_cart_overshoot():
    problem = ocp.OptimalControl(cart(values=[-1, 0, 1], initial=0), ocp.Free(0.1, 10))
    solution = solved(
        problem, end=arrival(), haste=ocp.MinimumTime(), rest=ocp.MinimumDwell("w", 1.5)
    )
    assert solution.objective == pytest.approx(3 + math.sqrt(5), rel=1e-5)


def test_the_relaxed_optimum_may_lie_between_the_values():
    problem = ocp.OptimalControl(cart(values=[-1, 0, 1]), 3)
    solution = solved(problem, end=arrival(), effort=ocp.IntegralCost(lambda m, t: m.w[t] ** 2))
    assert (solution.objective, solution.relaxed) == pytest.approx((3 - math.sqrt(5), 4 / 9), 1e-4)
    assert solution.series["w"].curve.c.tolist() == [[1, 0, -1]]


def test_a_cycle_on_a_grid():
    problem = ocp.OptimalControl(lag(), 4, intervals=8)
    solution = solved(problem, error=error(), cycle=ocp.Periodic(), rest=ocp.MinimumDwell("w", 1))
    assert solution.objective == pytest.approx(1 - 2 * math.tanh(0.5), rel=1e-4)


def test_a_waypoint_and_its_sensitivity():
    there = ocp.PointConstraint(2, lambda m, t: m.x[t] == 0.5)
    fuel = ocp.IntegralCost(lambda m, t: m.w[t])
    solution = solved(ocp.OptimalControl(lag(), 4), there=there, fuel=fuel)
    # It takes -log(1 - x) to reach x.
    assert solution.objective == pytest.approx(math.log(2), rel=1e-5)
    assert solution.sensitivities["there"] == pytest.approx(2, rel=1e-3)
    assert "w.upper" not in solution.sensitivities


@pytest.mark.parametrize(("intervals", "best"), [(None, 3.2), (8, 2.5)])
def test_a_bound_that_is_a_signal(intervals, best):
    m = lag(domain=pyo.Binary, bounds=(0, ocp.Signal([0, 1.3, 2.1], [1, 0, 1])))
    problem = ocp.OptimalControl(m, 4, pyo.maximize, intervals=intervals)
    assert solved(problem, use=ocp.IntegralCost(lambda m, t: m.w[t])).objective == pytest.approx(
        best
    )


def test_a_rate_limit_on_a_grid():
    problem = ocp.OptimalControl(
        lag(domain=pyo.Integers, bounds=(0, 5), initial=0), 4, pyo.maximize, intervals=8
    )
    solution = solved(
        problem, use=ocp.IntegralCost(lambda m, t: m.w[t]), ramp=ocp.RateLimit("w", 2.5)
    )
    assert solution.series["w"].curve.c.tolist() == [[1, 2, 3, 4, 5, 5, 5, 5]]


def test_a_delayed_control_on_a_grid():
    m = ocp.Process()
    m.x, m.w = ocp.State(initial=0), ocp.Control(domain=pyo.Binary, initial=0)
    m.late = ocp.Delay(m.w, 0.7)
    m.ode(m.x, lambda m, t: m.late[t] - m.x[t])
    solution = solved(ocp.OptimalControl(m, 4, intervals=10), error=error())
    lengths = [0.7, *[0.4] * 8, 0.1]
    best = min(lag_error(lengths, [0, *w]) for w in itertools.product((0, 1), repeat=9))
    assert solution.objective == pytest.approx(best, rel=1e-4)


@slow
def test_two_units_share_a_demand_with_their_own_ranges():
    demand, low, high = [1, 5, 2.5, 7, 3.5, 1], [1, 3], [3, 6]
    m = ocp.Process()
    m.made, m.demand = ocp.State(initial=0), ocp.Disturbance(ocp.Signal(range(6), demand))
    m.on, m.q = ocp.Control([0, 1], domain=pyo.Binary), ocp.Control([0, 1], bounds=(0, 6))
    m.ode(m.made, lambda m, t: m.q[0, t] + m.q[1, t])
    solution = solved(
        ocp.OptimalControl(m, 6, intervals=6),
        met=ocp.PathConstraint(lambda m, t: m.q[0, t] + m.q[1, t] == m.demand[t]),
        least=ocp.PathConstraint(lambda m, t: [m.q[i, t] >= low[i] * m.on[i, t] for i in (0, 1)]),
        most=ocp.PathConstraint(lambda m, t: [m.q[i, t] <= high[i] * m.on[i, t] for i in (0, 1)]),
        fuel=ocp.IntegralCost(lambda m, t: m.q[0, t] ** 2 + 2 * m.q[1, t] + 2 * m.on[0, t]),
    )
    # The small unit alone at 1 and 2.5, the large alone at 5 and 3.5, and both at 7.
    assert solution.objective == pytest.approx(3 + 10 + 8.25 + 15 + 7 + 3, rel=1e-5)


@slow
def test_controls_of_which_one_is_on_switch_together():
    m = ocp.Process()
    m.x, m.w = ocp.State(initial=0), ocp.Control(["up", "down"], domain=pyo.Binary)
    m.ode(m.x, lambda m, t: m.w["up", t] * (1 - m.x[t]) - m.w["down", t] * m.x[t])
    one = ocp.PathConstraint(lambda m, t: m.w["up", t] + m.w["down", t] == 1)
    solution = solved(
        ocp.OptimalControl(m, 4), error=error(), one=one, wear=ocp.SwitchLimit("w", 3)
    )
    assert solution.objective == pytest.approx(best_timing(4), rel=2e-4)


def test_what_is_not_proven_impossible_is_not_called_infeasible():
    band = ocp.PathConstraint(lambda m, t: (-0.1, m.x[t], 0.5))
    end = ocp.FinalConstraint(lambda m, t: m.x[t] >= 0.4)
    problem = attach(ocp.OptimalControl(lag(), 4), band=band, end=end, wear=ocp.SwitchLimit("w", 0))
    with pytest.raises(ocp.SolveError, match=r"was found that keeps to 'end', 'wear' together"):
        ocp.solve(problem)


def test_an_interruption_returns_the_best_schedule_so_far(monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(Scheduler, "_by_simulation", interrupt)
    problem = attach(ocp.OptimalControl(lag(), 4), error=error(), wear=ocp.SwitchLimit("w", 4))
    with pytest.warns(ocp.OcpWarning, match="interrupted.*passes the check"):
        solution = ocp.solve(problem)
    assert solution.status == "interrupted" and solution.objective > 0.9999 * best_timing(4)


def test_without_any_time_the_values_are_still_allowed():
    problem = attach(ocp.OptimalControl(lag(values=[0.2, 0.9]), 4), error=error())
    with pytest.warns(ocp.OcpWarning, match="time_limit"):
        solution = ocp.solve(problem, ocp.Collocation(time_limit=1e-6))
    assert set(solution.sample("w")) <= {0.2, 0.9} and solution.relaxed is None


def test_a_guess_is_among_the_sequences(monkeypatch):
    monkeypatch.setattr(Scheduler, "_try", lambda *_, **__: 0)
    problem = attach(ocp.OptimalControl(lag(), 4), error=error())
    solution = ocp.solve(problem, guess={"w": ocp.Signal([0, 1, 2, 3], [1, 0, 1, 0])})
    assert solution.verified and solution.objective == pytest.approx(best_timing(4), rel=2e-4)
