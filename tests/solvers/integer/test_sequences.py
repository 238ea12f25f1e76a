"""The rules of integer controls, on curves and on grids, and the search over sequences."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ocp as ocp
from pyomo_ocp.formulations.schedules import breaches
from pyomo_ocp.solvers.integer.grid import Grid, Rule
from pyomo_ocp.solvers.integer.sequences import evaluator, improve, rounded, search
from pyomo_ocp.solvers.problem.answer import Answer, with_costs
from pyomo_ocp.solvers.problem.chain import as_chain
from pyomo_ocp.solvers.problem.check import verify
from pyomo_ocp.solvers.problem.reading import alternatives
from pyomo_ocp.solvers.problem.scaling import Scaler
from pyomo_ocp.timeseries import curves


def stage(horizon, initial=0, control=True):
    m = ocp.Process()
    m.x = ocp.State(initial=0)
    if control:
        m.w = ocp.Control(domain=pyo.Binary, initial=initial)
    m.ode(m.x, lambda m, t: m.w[t] if control else 0)
    problem = ocp.OptimalControl(m, horizon)
    problem.cost = ocp.FinalCost(lambda m, t: m.x[t] + 1)
    return problem


@pytest.mark.parametrize(
    ("curve", "initial", "name"),
    [
        (curves.steps([0, 1, 3, 10], [0, 1, 0]), 0, None),
        (curves.steps([0, 1, 2, 3 - 1e-9, 10], [0, 1, 1, 0]), 0, None),
        (curves.steps([0, 1, 2.999, 10], [0, 1, 0]), 0, "rest"),
        (curves.steps([0, 1, 9.9, 10], [0, 1, 0]), 0, None),
        (curves.steps([0, 1, 10], [1, 0]), 0, "rest"),
        (curves.steps([0, 1, 10], [1, 0]), None, None),
        (curves.steps([0, 3, 6, 10], [1, 0, 1]), 0, "wear"),
        (curves.steps([0, 3, 6, 10], [1, 0, 1]), 1, None),
        (curves.steps([0, 3, 10], [0, 1 - 1e-6]), 0, "values of w"),
        (curves.lines(np.array([0, 3, 3.001, 10]), np.array([0, 0, 1, 1.0])), 0, "values of w"),
    ],
)
def test_the_check_reads_the_rules_from_the_curve(curve, initial, name):
    problem = stage(10, initial)
    problem.rest, problem.wear = ocp.MinimumDwell("w", 2), ocp.SwitchLimit("w", 2)
    (phase,) = alternatives(problem)
    inputs = phase.simulation_inputs(10.0, [curve], np.empty(0), np.zeros(1))
    run = phase.integrator.sketch(inputs)
    answer = with_costs(phase, Answer(run, run.edges, run.edges[-1:], [], []))
    check, _ = verify(phase, answer, Scaler(phase).of_answer(answer, None))
    assert (check.passed, check.violation_name) == (name is None, name)


def broken(recipe, *steps):
    inputs = [[curves.steps(*each)] if each[1] else [] for each in steps]
    phases = as_chain(alternatives(recipe)[0]).phases
    return {each.name for each in breaches(phases, inputs, [each[0][-1] for each in steps])}


@pytest.mark.parametrize("control", [True, False])
def test_rules_of_the_whole_run_through_a_phase_of_no_length(control):
    recipe = ocp.Phases()
    recipe.a, recipe.b, recipe.c = stage(5), stage(ocp.Free(0, 1), 0, control), stage(5)
    recipe.rest, recipe.wear = ocp.MinimumDwell("w", 2), ocp.SwitchLimit("w", 2)
    first, on = ([0, 4, 5], [0, 1]), ([0, 1e-9], [1] * control)
    assert broken(recipe, first, on, ([0, 1, 5], [1, 0])) == set()
    assert broken(recipe, first, on, ([0, 0.9, 5], [1, 0])) == {"rest"}
    assert broken(recipe, first, on, ([0, 5], [0])) == {"rest"}
    assert broken(recipe, first, on, ([0, 1, 4, 5], [1, 0, 1])) == {"wear"}
    if control:
        assert broken(recipe, first, ([0, 1e-9], [0]), ([0, 5], [1])) == {"rest", "wear"}


def test_a_rule_of_one_phase_counts_from_the_phase_before():
    recipe = ocp.Phases()
    recipe.a, recipe.b = stage(5), stage(5)
    recipe.b.wear = ocp.SwitchLimit("w", 0)
    assert broken(recipe, ([0, 4, 5], [0, 1]), ([0, 5], [1])) == set()
    assert broken(recipe, ([0, 4, 5], [0, 1]), ([0, 5], [0])) == {"b.wear"}


def keeps(sequence, before, dwell, count, remaining):
    times = [k for k, (a, b) in enumerate(itertools.pairwise([before, *sequence])) if a != b]
    early = times and times[0] < remaining
    return len(times) <= count and not early and all(np.diff(times) >= dwell)


def advance(k, x, values):
    x = 0.8 * x - 0.1 * x**3 + values @ np.array([[0.5], [-0.2]])
    return x, (x[:, 0] - np.sin(k)) ** 2 + 0.1 * values[:, 0], (x[:, 0] - 0.9).clip(0)


def test_the_search_finds_the_best_of_all_allowed_sequences():
    rules = [Rule(0, 2, 3, before=0.4, remaining=1), Rule(1, 3, 2, before=0)]
    grid = Grid(np.arange(8.0), [(0, 0.4, 1), (0, 1)], rules)
    first = [s for s in itertools.product((0, 0.4, 1), repeat=7) if keeps(s, 0.4, 2, 3, 1)]
    second = [s for s in itertools.product((0, 1), repeat=7) if keeps(s, 0, 3, 2, 0)]
    every = np.array(list(itertools.product(first, second))).transpose(0, 2, 1)
    others = np.array([[s, second[0]] for s in itertools.product((0, 0.4, 1), repeat=7)])
    assert grid.judge(others.transpose(0, 2, 1))[0].sum() == len(first)
    costs, violations = evaluator(advance, np.zeros(1))(every)
    best = costs[violations == 0].min()
    found = search(grid, advance, np.zeros(1), 5000)
    assert found.complete and found.costs[0] == pytest.approx(best)
    narrow = search(grid, advance, np.zeros(1), 40)
    assert not narrow.complete and grid.judge(narrow.sequences)[0].all()
    better = improve(grid, evaluator(advance, np.zeros(1)), narrow.sequences[0])
    assert better.violations[0] == 0 and better.costs[0] == pytest.approx(best, rel=0.01)


def test_rounding_keeps_the_integral_and_the_rules():
    grid = Grid(np.linspace(0, 1, 41), [(0, 1)], [Rule(0, dwell=0.1, before=0)])
    found = rounded(grid, np.full(40, 0.25))[:, 0]
    assert keeps(found, 0, 4, 40, 0) and np.abs(np.cumsum(found - 0.25)).max() <= 2
    assert rounded(Grid(grid.edges, [(1, 2)], [Rule(0, count=0, before=0)]), np.ones(40)) is None
