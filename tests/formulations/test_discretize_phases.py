"""The Pyomo models of points, cycles and phases, held to closed forms."""

import math

import pyomo.environ as pyo
import pytest

import pyomo_ocp as ocp

METHODS = [ocp.Collocation(8, controls="linear"), ocp.Collocation(8, 3, "legendre", "collocation")]


def optimum(model):
    pyo.assert_optimal_termination(pyo.SolverFactory("ocp_ipopt").solve(model))
    return pyo.value(model.objective)


def effort():
    return ocp.IntegralCost(lambda m, t: m.u[t] ** 2)


def at_rest(place):
    return ocp.FinalConstraint(lambda m, t: [m.x[t] == place, m.v[t] == 0])


def walk(speed):
    m = ocp.Process()
    m.x, m.y = ocp.State(initial=0), ocp.State(initial=0)
    m.a = ocp.Control(bounds=(-math.pi, math.pi), guess=0.5)
    m.ode(m.x, lambda m, t: speed * pyo.cos(m.a[t]))
    m.ode(m.y, lambda m, t: speed * pyo.sin(m.a[t]))
    return ocp.OptimalControl(m, ocp.Free(0, 5))


def beach(idle=False):
    recipe = ocp.Phases()
    recipe.sand = walk(1)
    recipe.sand.shore = ocp.FinalConstraint(lambda m, t: m.y[t] == 1)
    if idle:
        recipe.mud = walk(0.5)
    recipe.road = walk(2)
    recipe.there = ocp.FinalConstraint(lambda m, t: [m.x[t] == 3, m.y[t] == 2])
    recipe.haste = ocp.MinimumTime()
    return recipe


def halves(first, second, horizons=(1, 1), **settings):
    recipe = ocp.Phases()
    recipe.one = ocp.OptimalControl(first, horizons[0], **settings)
    recipe.two = ocp.OptimalControl(second, horizons[1], **settings)
    return recipe


@pytest.mark.parametrize("method", [*METHODS, None, ocp.Collocation(7, controls="linear")])
def test_a_waypoint(cart, method):
    problem = ocp.OptimalControl(cart(), 2)
    problem.effort, problem.back = effort(), at_rest(0)
    problem.visit = ocp.PointConstraint(1, lambda m, t: m.x[t] == 1)
    model = problem.discretize(method)
    assert optimum(model) == pytest.approx(24, rel=1e-5)
    assert pyo.value(model.visit[1].body) == pytest.approx(1)


@pytest.mark.parametrize("method", [*METHODS, ocp.Euler(5)])
def test_points_on_a_free_horizon(integrator, method):
    # Each straight leg costs its rise squared over its time: 1/0.3 + 1/0.7 + 4/(T - 1) + T.
    problem = ocp.OptimalControl(integrator(), ocp.Free(0.1, 20))
    problem.effort, problem.haste = effort(), ocp.MinimumTime()
    problem.up = ocp.PointConstraint(0.3, lambda m, t: m.x[t] == 1)
    problem.down = ocp.PointConstraint(1, lambda m, t: m.x[t] == 0)
    problem.start = ocp.PointCost(0, lambda m, t: m.x[t] + 5)
    problem.end = ocp.FinalConstraint(lambda m, t: m.x[t] == 2)
    model = problem.discretize(method)
    assert optimum(model) == pytest.approx(1 / 0.3 + 1 / 0.7 + 5 + 5, rel=1e-6)
    times = [pyo.value(time) for time in model.time.values()]
    assert times[-1] == pytest.approx(3, rel=1e-5)
    assert {0.3, 1.0} <= {round(time, 9) for time in times}


def test_a_rate_limit_holds_in_stretched_elements(integrator):
    # From u = 0 at the rate 1, x = t²/2 reaches 2 at time 2, and is 1/8 at the point.
    problem = ocp.OptimalControl(integrator(initial=0), ocp.Free(0, 10))
    problem.haste, problem.slew = ocp.MinimumTime(), ocp.RateLimit("u", 1)
    problem.seen = ocp.PointCost(0.5, lambda m, t: 0.01 * m.x[t])
    problem.end = ocp.FinalConstraint(lambda m, t: m.x[t] == 2)
    assert optimum(problem.discretize()) == pytest.approx(2 + 0.01 / 8, rel=1e-6)


@pytest.mark.parametrize("horizon", [2, ocp.Free(2, 3)])
def test_at_a_point_the_later_value_counts(integrator, horizon):
    m = integrator(bounds=(0, 0))
    m.d, m.z = ocp.Disturbance(ocp.Signal([0, 0.7], [1, 5])), ocp.Algebraic()
    m.twice = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] == 2 * m.d[t])
    problem = ocp.OptimalControl(m, horizon)
    problem.seen = ocp.PointCost(0.7, lambda m, t: m.z[t] + m.time[t])
    assert optimum(problem.discretize(ocp.Collocation(4))) == pytest.approx(10.7)


def test_a_cycle():
    m = ocp.Process()
    m.x, m.u = ocp.State(initial=7), ocp.Control()
    m.ode(m.x, lambda m, t: m.u[t] - m.x[t])
    whole, recipe = ocp.OptimalControl(m, 2 * math.pi), halves(m, m, (2, 2 * math.pi - 2))
    for problem in (whole, recipe):
        problem.cycle = ocp.Periodic()
        problem.cost = ocp.IntegralCost(
            lambda m, t: (m.x[t] - pyo.sin(m.time[t])) ** 2 + 0.1 * m.u[t] ** 2
        )
        assert optimum(problem.discretize()) == pytest.approx(math.pi / 6, rel=1e-4)


@pytest.mark.parametrize("idle", [False, True])
def test_snells_law_on_a_beach(idle):
    model = beach(idle).discretize(ocp.Collocation(3))
    assert optimum(model) == pytest.approx(2.464128, abs=1e-5)
    assert pyo.value(model.haste) == pyo.value(model.road.time[1])
    assert pyo.value(model.sand.time[1]) == pytest.approx(1.128635, abs=1e-5)
    assert pyo.value(model.road.time[0]) == pytest.approx(1.128635, abs=1e-5)


def test_a_jump_and_a_fixed_total_time(cart):
    heavy = ocp.Process()
    heavy.x, heavy.v, heavy.u = ocp.State(), ocp.State(), ocp.Control()
    heavy.ode(heavy.x, lambda m, t: m.v[t])
    heavy.ode(heavy.v, lambda m, t: m.u[t] / 2)
    recipe = halves(cart(), heavy, (ocp.Free(0.1, 3), ocp.Free(0.1, 3)))
    recipe.one.reach = ocp.FinalConstraint(lambda m, t: m.x[t] == 1)
    recipe.two.pick = ocp.Jump("v", lambda m, t: m.v[t] / 2)
    recipe.effort, recipe.stop = effort(), at_rest(2)
    recipe.due = ocp.FinalConstraint(lambda m, t: m.time[t] == 3)
    model = recipe.discretize()
    assert optimum(model) == pytest.approx(4, rel=1e-5)
    assert pyo.value(model.one.time[1]) == pytest.approx(1.160889, abs=1e-4)
    assert optimum(model.clone()) == pytest.approx(4, rel=1e-5)


def test_a_budget_and_a_parameter_are_the_wholes(integrator):
    # With ∫u² ≤ 3 over three units of time u = 1, so 3k - k² is largest at k = 1.5.
    def process(upper):
        m = ocp.Process()
        m.x, m.u, m.k = ocp.State(initial=0), ocp.Control(), ocp.Parameter(ocp.Free(0.1, upper))
        m.ode(m.x, lambda m, t: m.k * m.u[t])
        return m

    for upper, best in ((5, 2.25), (1, 2)):
        recipe = halves(process(5), process(upper), (1, 2))
        recipe.sense = pyo.maximize
        recipe.fuel = ocp.IntegralConstraint(lambda m, t: m.u[t] ** 2, (None, 3))
        recipe.far = ocp.FinalCost(lambda m, t: m.x[t] - m.k**2)
        model = recipe.discretize(ocp.Collocation(2))
        assert optimum(model) == pytest.approx(best, rel=1e-6)
        assert len(model.fuel) == 1


@pytest.mark.parametrize("first", [1.5, ocp.Free(1.5, 4)])
def test_signals_and_points_count_from_the_first_start(integrator, first):
    # The second phase runs from 1.5 to 3.5: it pays ∫t = 5, and x = t is 2 at the point.
    m = integrator(bounds=(1, 1))
    m.d = ocp.Disturbance(ocp.Signal([0, 10], [0, 10], kind="linear"))
    recipe = halves(m, m, (first, 2))
    recipe.two.bill = ocp.IntegralCost(lambda m, t: m.d[t])
    recipe.two.seen = ocp.PointCost(2, lambda m, t: m.x[t] + m.d[t])
    recipe.two.late = ocp.FinalCost(lambda m, t: m.time[t] - m.time[0] + m.x[0])
    model = recipe.discretize(ocp.Collocation(4))
    optimum(model)
    costs = [pyo.value(cost) for cost in (model.two.bill, model.two.seen, model.two.late)]
    assert costs == pytest.approx([5, 4, 3.5], rel=1e-5)


@pytest.mark.parametrize("method", [ocp.Collocation(), ocp.Euler(3)])
def test_moves_run_on_through_phases(integrator, method):
    whole = ocp.OptimalControl(integrator(initial=0), 2, intervals=6)
    recipe = halves(integrator(initial=0), integrator(initial=0), intervals=3)
    for problem in (whole, recipe):
        problem.moves, problem.slew = ocp.MovePenalty("u", 1), ocp.RateLimit("u", 0.9)
        problem.there = ocp.FinalConstraint(lambda m, t: m.x[t] == 1.9)
    expected = ocp.solve(whole, ocp.Collocation(6)).objective
    assert optimum(recipe.discretize(method)) == pytest.approx(expected, rel=1e-6)


def test_a_simulation_starts_the_phases(integrator):
    m = integrator(guess=2)
    recipe = halves(m, m, (1, 3))
    recipe.effort = effort()
    model = recipe.discretize(guess=ocp.simulate(m, 4))
    assert [model.two.x[0].value, model.two.x[1].value] == pytest.approx([2, 8])
    with pytest.raises(ocp.ModelError, match="Give discretize a solution or a simulation"):
        recipe.discretize(guess={"u": 1})


def test_a_name_of_pyomos_gains_an_underscore(integrator):
    recipe = ocp.Phases()
    recipe.load = ocp.OptimalControl(integrator(x=3), 1)
    recipe.load.u = effort()
    model = recipe.discretize()
    assert model.load_.x[0].value == 3
    assert model.load_.u_.ctype is pyo.Expression


def test_what_no_smooth_model_can_say_is_refused(integrator):
    seen = ocp.PointCost(1, lambda m, t: m.x[t])
    problem = ocp.OptimalControl(integrator(), ocp.Free(1, 3), intervals=4)
    problem.seen = seen
    with pytest.raises(ocp.ModelError, match=r"'seen' cannot be discretised.*control intervals"):
        problem.discretize()
    problem.intervals = None
    with pytest.raises(ocp.ModelError, match="at least 2 elements"):
        problem.discretize(ocp.Collocation(1))
    recipe = halves(integrator(), integrator(), (ocp.Free(0, 2), 2))
    recipe.seen = seen
    with pytest.raises(ocp.ModelError, match=r"'seen' cannot be discretised.*in which phase"):
        recipe.discretize()
