"""The search over phases, points and cycles whose optima are known in closed form."""

import math

import pyomo.environ as pyo
import pytest

import pyomo_ocp as ocp

SHORT = ocp.ICRS(0, evaluations=12_000, points=5)
KINDS = []


def kind(function):
    KINDS.append(function)
    return function


def process(rate=lambda m, t: m.u[t], x=0, **control):
    m = ocp.Process()
    m.x = ocp.State(initial=x)
    m.u = ocp.Control(**{"bounds": (-4, 4)} | control)
    m.ode(m.x, rate)
    return m


def phases(*parts, sense=pyo.minimize, **blocks):
    recipe = ocp.Phases(sense)
    for name, (m, horizon) in zip("abc", parts, strict=False):
        setattr(recipe, name, ocp.OptimalControl(m, horizon))
    for name, block in blocks.items():
        setattr(recipe, name, block)
    return recipe


def effort():
    return ocp.IntegralCost(lambda m, t: m.u[t] ** 2)


def far():
    return ocp.FinalCost(lambda m, t: m.x[t])


def reach(x):
    return ocp.FinalConstraint(lambda m, t: m.x[t] == x)


@kind
def a_jump():
    # x ends at 2 u + v + 1, so u = 2 v.
    recipe = phases((process(), 1), (process(), 1), effort=effort(), there=reach(6))
    recipe.b.kick = ocp.Jump("x", lambda m, t: 2 * m.x[t] + 1)
    return recipe, 5


@kind
def a_budget_of_the_whole():
    fuel = ocp.IntegralConstraint(lambda m, t: m.u[t] ** 2, bounds=(None, 1))
    fast = process(lambda m, t: 2 * m.u[t])
    return phases((process(), 1), (fast, 1), sense=pyo.maximize, fuel=fuel, far=far()), 5**0.5


@kind
def a_shared_parameter():
    def aiming(target):
        m = ocp.Process()
        m.x, m.k = ocp.State(initial=0), ocp.Parameter(ocp.Free(-5, 5))
        m.ode(m.x, lambda m, t: (m.k - target) ** 2)
        return m

    return phases((aiming(1), 1), (aiming(4), 2), far=far()), 6


@kind
def a_signal_after_a_free_start():
    waiting, paying = ocp.Process(), ocp.Process()
    waiting.x, paying.x = ocp.State(initial=0), ocp.State()
    paying.price = ocp.Disturbance(ocp.Signal([0, 4, 5, 6], [9, 1, 2, 7]))
    waiting.ode(waiting.x, lambda m, t: 0)
    paying.ode(paying.x, lambda m, t: m.price[t] + 0.1 * m.time[t])
    return phases((waiting, ocp.Free(0, 10)), (paying, 2), far=far()), 4


@kind
def a_rate_limit_through_a_phase_that_vanishes():
    m = process(initial=0)
    recipe = phases((m, 1), (m, ocp.Free(0, 1)), (m, 1), sense=pyo.maximize, far=far())
    recipe.slow, recipe.b.haste = ocp.RateLimit("u", 1), ocp.MinimumTime(10)
    return recipe, 2


@kind
def a_rate_limit_into_narrower_bounds():
    # u rises to 1.5 and falls back to 1 in time for the second phase.
    wide, narrow = process(initial=0), process(bounds=(0, 1))
    slow = ocp.RateLimit("u", 1)
    return phases((wide, 2), (narrow, 1), sense=pyo.maximize, far=far(), slow=slow), 2.75


@kind
def a_cycle_through_phases():
    # It fills at full rate for one unit of time, and drains for another.
    filling = process(lambda m, t: m.u[t] - m.x[t], x=ocp.Free(0, 2), bounds=(0, 1))
    draining = process(lambda m, t: -m.x[t], bounds=(0, 0))
    blocks = {"cycle": ocp.Periodic(), "far": far()}
    return phases((filling, 1), (draining, 1), sense=pyo.maximize, **blocks), 1 / (1 + math.e)


@kind
def a_dae_with_a_new_state():
    m = ocp.Process()
    m.x, m.y, m.z = ocp.State(), ocp.State(initial=1), ocp.Algebraic(guess=1)
    m.cubic = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] ** 3 + m.z[t] == m.x[t])
    m.ode(m.x, lambda m, t: 0)
    m.ode(m.y, lambda m, t: (m.z[t] - 1) ** 2)
    recipe = phases((process(), 1), (m, 1), miss=ocp.FinalCost(lambda m, t: m.y[t]))
    recipe.a.effort = ocp.IntegralCost(lambda m, t: (m.u[t] - 2) ** 2)
    return recipe, 1


@kind
def a_waypoint_and_a_cost_at_a_point():
    problem = ocp.OptimalControl(process(), ocp.Free(2, 3))
    problem.effort, problem.via = effort(), ocp.PointConstraint(0.7, lambda m, t: m.x[t] == 0.7)
    problem.miss = ocp.PointCost(1.7, lambda m, t: (m.x[t] - 2.7) ** 2)
    return problem, 0.7 + 2


@kind
def a_point_after_a_free_start():
    # Standing still is paid for, so the second phase starts when it must.
    recipe = phases((process(bounds=(0, 0)), ocp.Free(0, 3)), (process(bounds=(0, 1)), 2))
    recipe.a.pay = ocp.IntegralCost(lambda m, t: -1)
    recipe.b.via = ocp.PointConstraint(2.5, lambda m, t: m.x[t] >= 1)
    return recipe, -1.5


@pytest.mark.parametrize("case", KINDS)
def test_the_search_meets_the_optimum(case):
    problem, optimum = case()
    solution = ocp.solve(problem, SHORT)
    assert solution.verified and solution.statistics["compiled"]
    assert solution.objective == pytest.approx(optimum, rel=2e-3)


@pytest.mark.parametrize("case", [a_jump, a_budget_of_the_whole, a_point_after_a_free_start])
def test_it_keeps_the_optimum_without_machine_code(case, monkeypatch):
    monkeypatch.setattr("pyomo_ocp.solvers.icrs.compiled.machine.MOST_OPERATIONS", 1)
    problem, optimum = case()
    for phase in problem.phases.values():
        phase.intervals = 2
    # A search that misread a link or a limit would leave the optimum.
    solution = ocp.solve(problem, ocp.ICRS(0, evaluations=120), guess=ocp.solve(problem))
    assert solution.verified and not solution.statistics["compiled"]
    assert solution.objective == pytest.approx(optimum, rel=2e-3)


def test_the_solution_shows_the_phases_and_their_links():
    solution = ocp.solve(a_jump()[0], SHORT)
    before = solution.phases["a"].sample("x", 1)
    assert before == pytest.approx(2, rel=1e-2)
    assert solution.sample("x", 1) == pytest.approx(2 * before + 1, rel=1e-12)
    assert "in 2 phases" in str(solution)
    assert ocp.solve(a_shared_parameter()[0], SHORT).decisions == pytest.approx({"k": 3}, rel=1e-3)


def test_the_hybrid_polishes_phases():
    solution = ocp.solve(a_jump()[0], ocp.Hybrid(0, evaluations=500))
    assert solution.verified and solution.objective == pytest.approx(5, rel=1e-6)
    assert solution.sample("costate.x", 1.5) == pytest.approx(-2, rel=1e-4)


def test_an_infeasible_recipe_names_what_is_broken_and_where():
    recipe = phases((process(), 1), (process(), 1), effort=effort())
    recipe.b.there = reach(9)
    with pytest.raises(ocp.SolveError, match=r"breaks 'b\.there' by 1 at time 2"):
        ocp.solve(recipe, SHORT)


def test_a_periodic_state_needs_a_range_and_is_told_how_to_get_one():
    def cycle(x):
        problem = ocp.OptimalControl(process(lambda m, t: m.u[t] - m.x[t], x), 2 * math.pi)
        problem.cycle = ocp.Periodic()
        problem.cost = ocp.IntegralCost(
            lambda m, t: (m.x[t] - pyo.sin(m.time[t])) ** 2 + 0.1 * m.u[t] ** 2
        )
        return problem

    remedy = r"initial value of 'x'.*periodic state as ocp\.State\(initial=ocp\.Free\(lower, upper"
    with pytest.raises(ocp.ModelError, match=remedy):
        ocp.solve(cycle(0), SHORT)
    solution = ocp.solve(cycle(ocp.Free(-2, 2)), ocp.ICRS(0, evaluations=30_000))
    assert solution.verified and solution.objective == pytest.approx(math.pi / 6, rel=5e-3)


@pytest.mark.parametrize(
    ("case", "reason"),
    [(a_budget_of_the_whole, r"ocp\.Phases"), (a_waypoint_and_a_cost_at_a_point, "'via'")],
)
def test_the_published_search_refuses_them(case, reason):
    with pytest.raises(
        ocp.ModelError, match=rf"published ICRS/DS cannot .*{reason}.*ocp\.ICRS\(\)"
    ):
        ocp.solve(case()[0], ocp.ICRS.paper(5))
