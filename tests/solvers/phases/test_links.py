"""What passes from one phase to the next. Each expected value is a closed form."""

import math
import time
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ocp as ocp
from pyomo_ocp.solvers.collocation.collocate import Collocator
from pyomo_ocp.solvers.problem.check import verify_chain
from pyomo_ocp.solvers.problem.reading import alternatives

EFFORT = ocp.IntegralCost(lambda m, t: m.u[t] ** 2)


def phases(*parts, sense=pyo.minimize, **blocks):
    """Phases a, b, ... of (process, horizon) pairs."""
    recipe = ocp.Phases(sense)
    for name, (process, horizon) in zip("abcdef", parts, strict=False):
        setattr(recipe, name, ocp.OptimalControl(process, horizon))
    for name, block in blocks.items():
        setattr(recipe, name, block)
    return recipe


def solved(problem, expected, *method, **how):
    solution = ocp.solve(problem, *method, **how)
    assert solution.verified
    assert solution.objective == pytest.approx(expected, rel=2e-4)
    return solution


def reach(value):
    return ocp.FinalConstraint(lambda m, t: m.x[t] == value)


def filling(rate, price=0):
    m = ocp.Process()
    m.x, m.bill, m.price = ocp.State(initial=0), ocp.Algebraic(), ocp.Disturbance(price)
    m.ode(m.x, lambda m, t: rate)
    m.meter = pyo.Constraint(m.t, rule=lambda m, t: m.bill[t] == rate * m.price[t])
    return m


@pytest.mark.slow
@pytest.mark.parametrize("guess", [0.5, 4.5, 9])
def test_a_phase_finds_the_cheap_hours_of_a_tariff(guess):
    price = ocp.Signal(range(12), [9, 8, 7, 6, 5, 1, 2, 6, 7, 8, 9, 10])
    wait, fill = (filling(0, price), ocp.Free(0, 10, guess=guess)), (filling(1, price), 2)
    solution = solved(phases(wait, fill, cost=ocp.IntegralCost(lambda m, t: m.bill[t])), 3)
    assert solution.phases["b"].start_time == pytest.approx(5)
    assert solution.sample("price", [4.5, 5.5, 6.5]) == pytest.approx([5, 1, 2])


def test_a_later_phase_reads_functions_of_time_on_the_clock_of_the_whole():
    # Two hours of filling are cheapest around the minimum at 3 pi / 2.
    wait, fill = (filling(0), ocp.Free(0, 6)), (filling(1, lambda t: 2 + math.sin(t)), 2)
    recipe = phases(wait, fill, cost=ocp.IntegralCost(lambda m, t: m.bill[t]))
    solution = solved(recipe, 4 - 2 * math.sin(1))
    assert solution.phases["b"].start_time == pytest.approx(1.5 * math.pi - 1, abs=1e-4)


@pytest.mark.parametrize("guess", [0.2, 2.8])
def test_a_switch_passes_from_one_phase_into_the_other(guess):
    def tank(speed):
        m = ocp.Process()
        m.x = ocp.State(initial=0)
        m.ode(m.x, lambda m, t: speed * pyo.Expr_if(m.x[t] >= 1, 2, 1))
        return m

    # Time at speed one is worth half of that at speed two, which costs its square.
    recipe = phases((tank(1), ocp.Free(0, 3, guess=guess)), (tank(2), ocp.Free(0, 3)))
    recipe.full, recipe.haste = reach(4), ocp.MinimumTime()
    recipe.b.wear = ocp.FinalCost(lambda m, t: (m.time[t] - m.time[0]) ** 2)
    solution = solved(recipe, 1.5 + 0.5 + 0.25)
    assert solution.phases["b"].duration == pytest.approx(0.5, abs=1e-4)


def test_a_budget_of_the_whole_is_shared_and_has_one_price(integrator):
    m, fast = integrator(), ocp.Process()
    fast.x, fast.u = ocp.State(), ocp.Control()
    fast.ode(fast.x, lambda m, t: 2 * m.u[t])
    recipe = phases((m, 1), (fast, 1), sense=pyo.maximize, far=ocp.FinalCost(lambda m, t: m.x[t]))
    recipe.fuel = ocp.IntegralConstraint(lambda m, t: m.u[t] ** 2, (None, 5))
    solution = solved(recipe, 5)  # the square root of five times the budget
    assert solution.sample("u", [0.5, 1.5]) == pytest.approx([1, 2], rel=1e-4)
    assert solution.sensitivities["fuel.upper"] == pytest.approx(0.5, rel=1e-4)


def test_parameters_of_one_name_are_chosen_once():
    def drifting(sign, lower):
        m = ocp.Process()
        m.x, m.k = ocp.State(initial=0), ocp.Parameter(ocp.Free(lower, 5))
        m.ode(m.x, lambda m, t: sign * m.k)
        return m

    miss = ocp.FinalCost(lambda m, t: (m.x[t] - 4) ** 2 + m.k**2)
    solution = solved(phases((drifting(1, 0), 3), (drifting(-1, 0), 1), miss=miss), 3.2)
    assert solution.decisions == pytest.approx({"k": 1.6})
    solved(phases((drifting(1, 0), 3), (drifting(-1, 2), 1), miss=miss), 4)


def test_states_come_and_go(integrator, cart):
    # The cart takes x over, and its own v starts at its initial value.
    recipe = phases((integrator(), 1), (cart(x=99, v=1), 1), (integrator(99), 1), effort=EFFORT)
    recipe.there = reach(8)
    solution = solved(recipe, 7**2 / (1 + 1 / 3 + 1))
    assert solution.sample("v", 1) == pytest.approx(1)
    assert np.isnan(solution.sample("v", [0.5, 2.5])).all()


def test_costates_and_sensitivities_pass_through_a_jump():
    m = ocp.Process()
    m.x, m.u, m.k = ocp.State(initial=0), ocp.Control(), ocp.Parameter(1)
    m.ode(m.x, lambda m, t: m.k * m.u[t])
    recipe = phases((m, 1), (m, 1), effort=EFFORT, there=reach(10))
    recipe.b.triple = ocp.Jump("x", lambda m, t: 3 * m.x[t])
    # The cost is (10 - 3 x(0))^2 / (10 k^2).
    solution = solved(recipe, 10)
    assert solution.sample("costate.x", [0.5, 1.5]) == pytest.approx([-6, -2], rel=1e-5)
    assert solution.sample("hamiltonian", [0.5, 1.5]) == pytest.approx([-9, -1], rel=1e-5)
    assert solution.sensitivities["x(0)"] == pytest.approx(-6, rel=1e-5)
    assert solution.sensitivities["k"] == pytest.approx(-20, rel=1e-5)
    assert solution.sample("sensitivity.k", [0, 1, 1.5]) == pytest.approx([-20, -2, -1], rel=1e-5)
    assert solution.sensitivities["b.horizon"] == pytest.approx(-1, rel=1e-5)


@pytest.mark.parametrize("idle", [False, True])
def test_a_rate_limit_holds_across_a_boundary(integrator, idle):
    m = integrator(initial=0)
    middle = [(m, ocp.Free(0, 1))] * idle
    recipe = phases((m, 1), *middle, (m, 1), sense=pyo.maximize)
    recipe.far, recipe.slow = ocp.FinalCost(lambda m, t: m.x[t]), ocp.RateLimit("u", 1)
    if idle:
        recipe.b.haste = ocp.MinimumTime(10)
    assert solved(recipe, 2).sample("u", 1.5) == pytest.approx(1.5, rel=1e-4)


def test_a_move_across_a_boundary_is_paid_for(integrator):
    m, blocks = integrator(initial=0), {"moves": ocp.MovePenalty("u"), "there": reach(14)}
    recipe = phases((m, 1), (m, 2), **blocks)
    recipe.a.intervals, recipe.b.intervals = 1, 2
    # The moves weigh 3, 2 and 1 in the distance.
    assert solved(recipe, 14).sample("u", [0.5, 1.5, 2.5]) == pytest.approx([3, 5, 6], rel=1e-5)


def test_references_and_bounds_go_by_the_clock_of_the_whole(integrator):
    ceiling = ocp.Signal([0, 2.5], [9, 1])
    m = integrator(bounds=(None, ceiling))
    for first in (1, ocp.Free(1, 1.2)):
        recipe = phases((m, first), (m, ocp.Free(1, 3)))
        recipe.end = ocp.FinalConstraint(lambda m, t: m.time[t] == 3)
        recipe.follow = ocp.Tracking("u", ocp.Signal([0, 1.5], [0, 3]))
        solved(recipe, 0.5 * 2**2)


def test_a_cycle_through_phases():
    def tank(feed):
        m = ocp.Process()
        m.x = ocp.State(initial=0)
        m.ode(m.x, lambda m, t: feed - m.x[t])
        return m

    recipe = phases((tank(1), 1), (tank(0), 1), cycle=ocp.Periodic())
    recipe.level = ocp.FinalCost(lambda m, t: m.x[t])
    solution = solved(recipe, 1 / (1 + math.e))
    assert solution.decisions["x(0)"] == pytest.approx(solution.objective)


def test_a_jump_is_held_within_the_bounds_of_its_state(integrator):
    m = integrator()
    small = ocp.Process()
    small.x = ocp.State(bounds=(None, 3))
    small.ode(small.x, lambda m, t: -1)
    recipe = phases((m, 1), (small, 1), sense=pyo.maximize, far=ocp.FinalCost(lambda m, t: m.x[t]))
    recipe.b.dose = ocp.Jump("x", lambda m, t: m.x[t] + 2)
    assert solved(recipe, 2).sensitivities["x.upper"] == pytest.approx(1, rel=1e-4)


def test_an_unstable_plant_is_checked_by_restarts():
    m = ocp.Process()
    m.x, m.u = ocp.State(initial=1), ocp.Control()
    m.ode(m.x, lambda m, t: m.x[t] + m.u[t])
    cost = ocp.IntegralCost(lambda m, t: m.x[t] ** 2 + m.u[t] ** 2)
    assert solved(phases(*[(m, 10)] * 3, cost=cost), 1 + math.sqrt(2)).check.restarted


@pytest.mark.parametrize(
    "method",
    [ocp.Collocation(5), ocp.Collocation(scheme="legendre", controls="collocation"), ocp.Euler(4)],
)
def test_every_kind_of_mesh(integrator, method):
    m = integrator()
    recipe = phases((m, 1), (m, ocp.Free(0, 9)), effort=EFFORT, there=reach(3))
    recipe.haste, recipe.b.back = ocp.MinimumTime(), ocp.Jump("x", lambda m, t: m.x[t] - 1)
    assert solved(recipe, 8, method).final_time == pytest.approx(4, rel=1e-4)


def test_guesses(integrator):
    m = integrator()
    recipe = phases((m, ocp.Free(0.5, 1)), (m, ocp.Free(0, 9)), effort=EFFORT, there=reach(4))
    recipe.haste = ocp.MinimumTime()
    first = solved(recipe, 8)
    for guess in first, ocp.simulate(m, 4, inputs={"u": 1}), {"u": 1, "x": lambda t: t}:
        assert solved(recipe, 8, guess=guess).statistics["start"] == "the given guess"
    alone = ocp.OptimalControl(m, 2)
    alone.effort, alone.there = EFFORT, reach(4)
    solved(alone, 8, guess=first.phases["b"])
    with pytest.raises(ocp.ModelError, match="no variable to guess named 'w'"):
        ocp.solve(recipe, guess={"w": 1})


def test_the_check_runs_straight_through_and_finds_a_missed_jump_or_budget(integrator):
    m = integrator()
    recipe = phases((m, 1), (m, 1), effort=EFFORT, there=reach(2))
    recipe.fuel = ocp.IntegralConstraint(lambda m, t: m.u[t], (None, 2.5))
    (chain,) = alternatives(recipe)
    found = Collocator(chain, ocp.Collocation(), time.perf_counter()).outcome()
    answers, scales = found.answers, found.scales
    assert verify_chain(chain, answers, scales)[0].passed

    recipe.fuel = replace(recipe.fuel, bounds=(None, 1.5))  # which each phase alone would meet
    check = verify_chain(alternatives(recipe)[0], answers, scales)[0]
    assert not check.passed and check.violation_name == "fuel"

    recipe.fuel = replace(recipe.fuel, bounds=(None, 2.5))
    recipe.b.spill = ocp.Jump("x", lambda m, t: m.x[t] - 0.1)
    check = verify_chain(alternatives(recipe)[0], answers, scales)[0]
    assert check.state_error == pytest.approx(0.1 / 2, rel=1e-3)
    assert (check.violation_name, check.violation_time) == ("there", 2)


@pytest.mark.parametrize(
    "rule",
    [
        lambda m, i, t: m.c[i, t] + 2,
        lambda m, t: {"B": m.c["B", t] + 2, "A": 3},
        lambda m, t: [3, m.c["B", t] + 2],
    ],
)
def test_an_indexed_state_jumps(rule):
    m = ocp.Process()
    m.c = ocp.State(["A", "B"], initial={"A": 1, "B": 2})
    m.ode(m.c, lambda m, i, t: 0)
    recipe = phases((m, 1), (m, 1), worth=ocp.FinalCost(lambda m, t: m.c["A", t] + 3 * m.c["B", t]))
    recipe.b.dose = ocp.Jump(m.c, rule)
    solved(recipe, 15)


def test_a_jump_with_a_condition_is_just_triggered(integrator):
    m = integrator()
    recipe = phases((m, 1), (m, 1), effort=EFFORT, there=reach(5))
    recipe.b.prize = ocp.Jump("x", lambda m, t: m.x[t] + pyo.Expr_if(m.x[t] >= 1, 4, 0))
    solved(recipe, 1)


def test_the_size_of_a_jump_is_a_decision(integrator):
    m = integrator()
    m.dose = ocp.Parameter(ocp.Free(0, 10))
    price = ocp.FinalCost(lambda m, t: m.dose**2)
    recipe = phases((m, 1), (m, 1), effort=EFFORT, there=reach(3), price=price)
    recipe.b.add = ocp.Jump("x", lambda m, t: m.x[t] + m.dose)
    assert solved(recipe, 3).decisions == pytest.approx({"dose": 1})


def test_a_phase_that_vanishes_still_makes_its_jump(integrator):
    slow, fast = integrator(bounds=(-1, 1)), integrator(bounds=(-2, 2))
    parts = [(m, ocp.Free(0, 10)) for m in (fast, slow, slow)]
    recipe = phases(*parts, there=reach(5), haste=ocp.MinimumTime())
    recipe.b.one = ocp.Jump("x", lambda m, t: m.x[t] + 1)
    recipe.c.two = ocp.Jump("x", lambda m, t: m.x[t] + 2)
    solved(recipe, 1)


def test_a_short_phase_after_a_long_one(integrator):
    recipe = phases((integrator(), 1e4), (integrator(), 1e-4), effort=EFFORT, there=reach(2))
    recipe.a.half = reach(1)
    solved(recipe, 1e-4 + 1e4)


def test_rules_from_a_loop_keep_their_own_values(integrator):
    recipe = phases(effort=EFFORT)
    for k, target in enumerate([1, 3, 5]):
        phase = ocp.OptimalControl(integrator(), 1)
        phase.there = ocp.FinalConstraint(lambda m, t: m.x[t] == target)  # noqa: B023
        setattr(recipe, f"leg{k}", phase)
    solved(recipe, 1 + 4 + 4)
