"""The search over the schedules of integer controls, against closed forms and enumeration."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ocp as ocp

SHORT = ocp.ICRS(0, evaluations=10_000)


def tank(x=0, limits=(None, None), gain=1, leak=0, **control):
    m = ocp.Process()
    m.x = ocp.State(initial=x, bounds=limits)
    m.w = ocp.Control(**{"values": [0, 1]} | control)
    m.ode(m.x, lambda m, t: gain * m.w[t] - leak * m.x[t])
    return m


def following(wanted):
    """The time for which w differs from a function of time, if both are 0 or 1."""
    return ocp.IntegralCost(lambda m, t: (m.w[t] - wanted(m.time[t])) ** 2)


def pulse(start, end):
    return lambda t: pyo.Expr_if(IF=pyo.inequality(start, t, end), THEN=1, ELSE=0)


def solved(problem, optimum, method=SHORT, rel=1e-3):
    solution = ocp.solve(problem, method)
    assert solution.verified
    assert solution.objective == pytest.approx(optimum, rel=rel, abs=1e-9)
    return solution


def best_by_enumeration(values, targets, first, dwell, count, most):
    """Of x' = w - x over unit intervals, with the squared errors at their ends."""
    best = math.inf
    for sequence in itertools.product(values, repeat=len(targets)):
        switches = np.flatnonzero(np.diff(sequence, prepend=first))
        if len(switches) <= count and np.all(np.diff(switches) >= dwell):
            steps = itertools.accumulate(sequence, lambda x, w: w + (x - w) / math.e, initial=0)
            states = np.array(list(steps))[1:]
            best = min(best, np.sum((states - targets) ** 2) if states.max() <= most else math.inf)
    return best


@pytest.mark.parametrize("seed", range(8))
def test_random_schedules_are_the_best_of_all_also_when_cut_into_phases(seed):
    rng = np.random.default_rng(seed)
    values, targets = [0, 0.4, 1], rng.random(8)
    dwell, count, cut = rng.integers(1, 4), int(rng.integers(2, 6)), int(rng.integers(1, 8))
    m = tank(limits=(None, 0.9), leak=1, values=values, initial=0)
    if seed % 2:
        problem = ocp.Phases()
        problem.a = ocp.OptimalControl(m, cut, intervals=cut)
        problem.b = ocp.OptimalControl(m, 8 - cut, intervals=8 - cut)
    else:
        problem = ocp.OptimalControl(m, 8, intervals=8)
    for k, target in enumerate(targets):
        cost = ocp.PointCost(k + 1, lambda m, t, target=target: (m.x[t] - target) ** 2)
        setattr(problem, f"miss{k}", cost)
    problem.rest, problem.wear = ocp.MinimumDwell("w", dwell), ocp.SwitchLimit("w", count)
    best = best_by_enumeration(values, targets, 0, dwell, count, 0.9)
    solution = solved(problem, best, ocp.ICRS(seed, evaluations=6000), rel=1e-5)
    assert set(solution.sample("w", np.linspace(0, 8, 101))) <= set(values)
    assert solution.relaxed <= solution.objective


def test_a_dwell_time_stretches_a_pulse_also_across_a_boundary():
    m = tank(initial=0)
    recipe = ocp.Phases()
    recipe.a, recipe.b = ocp.OptimalControl(m, ocp.Free(2.2, 2.8)), ocp.OptimalControl(m, 3)
    recipe.miss, recipe.rest = following(pulse(2, 3)), ocp.MinimumDwell("w", 1.3)
    solution = solved(recipe, 0.3)
    assert solution.sample("x", solution.final_time) >= 1.3 * (1 - 1e-6)


def test_the_rules_of_a_phase_end_with_it():
    m = tank(initial=0)
    recipe = ocp.Phases()
    recipe.a, recipe.b = ocp.OptimalControl(m, 2.5), ocp.OptimalControl(m, 3)
    recipe.miss = following(pulse(2, 3))
    recipe.a.rest, recipe.b.wear = ocp.MinimumDwell("w", 1.3), ocp.SwitchLimit("w", 1)
    assert ocp.solve(recipe, SHORT).objective < 1e-3
    recipe.b.wear = ocp.SwitchLimit("w", 0)
    solved(recipe, 1)


def test_a_count_runs_on_through_a_phase_without_the_control():
    m, idle = tank(initial=0), ocp.Process()
    idle.x = ocp.State()
    idle.ode(idle.x, lambda m, t: 0)
    recipe = ocp.Phases()
    recipe.a, recipe.b = ocp.OptimalControl(m, 2), ocp.OptimalControl(idle, 1)
    recipe.c = ocp.OptimalControl(m, 1.5)
    recipe.a.miss, recipe.c.miss = following(lambda t: 1), following(lambda t: 0)
    recipe.wear = ocp.SwitchLimit("w", 1)
    solved(recipe, 1.5)


def test_a_switch_that_other_values_force_is_counted():
    recipe = ocp.Phases()
    recipe.a = ocp.OptimalControl(tank(initial=0), 1)
    recipe.b = ocp.OptimalControl(tank(values=[2, 3]), 1)
    recipe.miss, recipe.wear = following(lambda t: 1), ocp.SwitchLimit("w", 1)
    solved(recipe, 2)
    recipe.wear = ocp.SwitchLimit("w", 0)
    with pytest.raises(ocp.SolveError, match="breaks 'wear' by 1 at time 1"):
        ocp.solve(recipe, ocp.ICRS(0, evaluations=500))


def test_least_time_with_thrusters():
    m = ocp.Process()
    m.x, m.v = ocp.State(initial=0), ocp.State(initial=0, bounds=(None, 1))
    m.w = ocp.Control(domain=pyo.Integers, bounds=(-1, 1))
    m.ode(m.x, lambda m, t: m.v[t])
    m.ode(m.v, lambda m, t: m.w[t])
    problem = ocp.OptimalControl(m, ocp.Free(1, 10))
    problem.haste, problem.wear = ocp.MinimumTime(), ocp.SwitchLimit("w", 3)
    problem.there = ocp.FinalConstraint(lambda m, t: [m.x[t] == 3, m.v[t] == 0])
    solution = solved(problem, 4, ocp.ICRS(0, evaluations=30_000))
    assert solution.sample("w", [0.5, 2, 3.5]).tolist() == [1, 0, -1]


def test_a_schedule_beside_a_continuous_control():
    # Each unit of x costs 1 from w, and 2 u at the margin from u: so u = 1/2, and w gives the rest.
    m = ocp.Process()
    m.x, m.u = ocp.State(initial=0), ocp.Control(bounds=(0, 3))
    m.w = ocp.Control(domain=pyo.Binary)
    m.ode(m.x, lambda m, t: m.u[t] + m.w[t])
    problem = ocp.OptimalControl(m, 4)
    problem.cost = ocp.IntegralCost(lambda m, t: m.u[t] ** 2 + m.w[t])
    problem.there = ocp.FinalConstraint(lambda m, t: m.x[t] == 3.5)
    assert solved(problem, 2.5).relaxed == pytest.approx(2.5, rel=1e-3)
    problem.intervals = 4  # w gives 1 or 2
    assert solved(problem, 2.5625).relaxed == pytest.approx(2.5, rel=1e-3)


def test_two_controls_that_exclude_each_other():
    m = ocp.Process()
    m.x, m.w, m.v = ocp.State(initial=0), *(ocp.Control(domain=pyo.Binary) for _ in "wv")
    m.ode(m.x, lambda m, t: m.time[t] * m.w[t] + (3 - m.time[t]) * m.v[t])
    problem = ocp.OptimalControl(m, 4, sense=pyo.maximize)
    problem.one = ocp.PathConstraint(lambda m, t: m.w[t] + m.v[t] <= 1)
    problem.far = ocp.FinalCost(lambda m, t: m.x[t])
    solved(problem, 10.25)


@pytest.mark.parametrize("intervals", [None, 5])
def test_a_signal_forbids_some_hours(intervals):
    m = tank(values=[0, 1, 2], bounds=(0, ocp.Signal([0, 1, 3], [2, 0, 1.5])))
    problem = ocp.OptimalControl(m, 5, intervals=intervals, sense=pyo.maximize)
    problem.far = ocp.FinalCost(lambda m, t: m.x[t])
    solved(problem, 4)


def test_a_rate_limit_needs_a_grid():
    m = tank(values=range(100), initial=0)
    problem = ocp.OptimalControl(m, 4, intervals=4, sense=pyo.maximize)
    problem.far, problem.slow = ocp.FinalCost(lambda m, t: m.x[t]), ocp.RateLimit("w", 7.5)
    solved(problem, 70)
    problem.intervals = None
    with pytest.raises(ocp.ModelError, match=r"'slow' limits the rate of 'w'.*intervals=N"):
        ocp.solve(problem, SHORT)


@pytest.mark.parametrize(("weight", "optimum"), [(0.2, 0.4), (0.6, 1.03)])
def test_each_switch_pays_for_its_move(weight, optimum):
    problem = ocp.OptimalControl(tank(initial=0), 5)
    problem.miss, problem.moves = following(pulse(2, 3.03)), ocp.MovePenalty("w", weight)
    solved(problem, optimum)


def test_a_guess_keeps_its_switching_times():
    problem = ocp.OptimalControl(tank(), 5)
    problem.miss = following(pulse(2, 2.01))
    guess = {"w": ocp.Signal([0, 2, 2.01], [0, 1, 0])}
    assert ocp.solve(problem, ocp.ICRS(0, evaluations=3), guess=guess).objective < 1e-9


def lag_of_a_switch():
    # On from 1 to 2 is the only way to x(1) = 0 and x(2) = 1.
    problem = ocp.OptimalControl(tank(initial=0), 3)
    problem.miss = ocp.PointCost(1, lambda m, t: m.x[t])
    problem.gain = ocp.PointCost(2, lambda m, t: -m.x[t] / 2)
    problem.cost = ocp.IntegralCost(lambda m, t: m.w[t] / 10)
    return problem


def test_the_hybrid_polishes_switching_times():
    solution = solved(lag_of_a_switch(), -0.4, ocp.Hybrid(0, evaluations=500), rel=1e-5)
    assert solution.relaxed == pytest.approx(-0.4, rel=1e-3)


def test_schedules_are_searched_without_machine_code_too(monkeypatch):
    monkeypatch.setattr("pyomo_ocp.solvers.icrs.compiled.machine.MOST_OPERATIONS", 1)
    problem = lag_of_a_switch()
    problem.intervals = 6
    assert not solved(problem, -0.4, ocp.ICRS(0, evaluations=300)).statistics["compiled"]


def test_an_impossible_schedule_names_the_limits():
    problem = ocp.OptimalControl(tank(limits=(0, 1), values=[-1, 1]), 5)
    problem.cost, problem.rest = ocp.FinalCost(lambda m, t: m.x[t]), ocp.MinimumDwell("w", 2)
    with pytest.raises(ocp.SolveError, match=r"breaks 'bounds of x'.*held to 'rest'"):
        ocp.solve(problem, ocp.ICRS(0, evaluations=2000))
    with pytest.raises(ocp.ModelError, match="published ICRS/DS cannot choose the integer 'w'"):
        ocp.solve(problem, ocp.ICRS.paper(5))
