"""Rules are read at the solve, but a variable that changed between attachments is kept."""

import copy
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ocp as ocp

# With x(2) anywhere in [0, 2], two targets are best met halfway: 2 * 0.4².
BOTH = 0.32
TARGETS = {"a": 0.2, "b": 1.0}


@pytest.fixture
def problem(integrator):
    return ocp.OptimalControl(integrator(bounds=(0, 1)), 2)


def best(problem):
    solution = ocp.solve(problem)
    assert solution.verified
    return solution.objective


def test_costs_attached_in_a_loop_keep_their_targets(problem):
    for name, target in TARGETS.items():
        setattr(problem, name, ocp.FinalCost(lambda m, t: (m.x[t] - target) ** 2))  # noqa: B023
    target = 7
    assert best(problem) == pytest.approx(BOTH, abs=1e-6)
    assert best(copy.deepcopy(problem)) == pytest.approx(BOTH, abs=1e-6)
    with ThreadPoolExecutor(1) as pool:  # the problem is pickled for any executor
        table = ocp.compare(problem, {"sent": ocp.Collocation()}, executor=pool)
    assert table["objective"].item() == pytest.approx(BOTH, abs=1e-6)


@pytest.mark.parametrize(
    ("before", "change", "rule"),
    [
        ("", "", "lambda m, t: (m.x[t] - target) ** 2"),
        ("", "", "lambda m, t: sum((m.x[t] - target) ** 2 for _ in [0])"),
        ("def miss(x): return x - target", "", "lambda m, t: miss(m.x[t]) ** 2"),
        ("def f(n): return f(n - 1) if n else target", "", "lambda m, t: (m.x[t] - f(3)) ** 2"),
        ("def f(m, t, n): return (m.x[t] - target) ** n", "", "partial(f, n=2)"),
        ("aim = {}", "aim['x'] = target", "lambda m, t: (m.x[t] - aim['x']) ** 2"),
        ("aim = np.zeros(1)", "aim[0] = target", "lambda m, t: (m.x[t] - aim[0]) ** 2"),
        ("aim = SimpleNamespace()", "aim.x = target", "lambda m, t: (m.x[t] - aim.x) ** 2"),
    ],
)
def test_a_script_may_share_the_variable_in_any_way(problem, before, change, rule):
    script = f"""{before}
for name, target in TARGETS.items():
    {change}
    setattr(problem, name, ocp.FinalCost({rule}))"""
    tools = {"np": np, "partial": partial, "SimpleNamespace": SimpleNamespace}
    exec(script, globals() | tools | {"problem": problem})
    assert best(problem) == pytest.approx(BOTH, abs=1e-6)


def test_constraints_and_references_keep_theirs(problem):
    problem.far = ocp.FinalCost(lambda m, t: -m.x[t])
    for name, most in [("tight", 0.25), ("loose", 0.75)]:
        setattr(problem, name, ocp.PathConstraint(lambda m, t: m.u[t] <= most))  # noqa: B023
    assert best(problem) == pytest.approx(-0.5, abs=1e-6)
    del problem.far, problem.tight, problem.loose
    for name, target in TARGETS.items():
        setattr(problem, name, ocp.Tracking("u", lambda time: target))  # noqa: B023
    assert best(problem) == pytest.approx(2 * BOTH, abs=1e-6)


def test_problems_made_in_a_loop_keep_theirs(problem):
    problems = []
    for target in (3, 4):
        problems.append(copy.copy(problem))
        problems[-1].miss = ocp.FinalCost(lambda m, t: (m.x[t] - target) ** 2)  # noqa: B023
    assert list(map(best, problems)) == pytest.approx([1, 4], abs=1e-5)


def test_any_other_variable_is_read_at_the_solve(problem):
    weight = 1
    for name, target in TARGETS.items():
        rule = lambda m, t: weight * (m.x[t] - target) ** 2  # noqa: B023, E731
        setattr(problem, name, ocp.FinalCost(rule))
    weight = 10
    assert best(problem) == pytest.approx(10 * BOTH, abs=1e-5)
    del problem.a  # the rule that is left shares its target with none
    target = 3
    assert best(problem) == pytest.approx(10, abs=1e-5)


def test_a_rule_that_is_replaced_does_not_count(problem):
    for target in TARGETS.values():
        problem.miss = ocp.FinalCost(lambda m, t: (m.x[t] - target) ** 2)  # noqa: B023
    target = 4
    assert best(problem) == pytest.approx(4, abs=1e-5)


def test_a_mutable_param_is_no_python_variable(problem):
    m = problem.process
    m.aim = pyo.Param(mutable=True)
    for name, target in TARGETS.items():
        m.aim = target
        setattr(problem, name, ocp.FinalCost(lambda m, t: (m.x[t] - m.aim) ** 2))
    m.aim = 3
    assert best(problem) == pytest.approx(2, abs=1e-5)


def test_a_block_on_the_process_draws_a_warning(problem):
    problem.miss = ocp.Tracking("x", 1)
    problem.process.low = ocp.PathConstraint(lambda m, t: m.x[t] <= 0.5)
    with pytest.warns(ocp.OcpWarning, match="'low' is assigned to the process.*problem.low"):
        ocp.solve(problem)
