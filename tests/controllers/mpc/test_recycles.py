import math
from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_ocp as ocp


def recycle(delay=0.75, history=None, algebraic=False, **control):
    m = ocp.Process()
    m.x = ocp.State(initial=1)
    m.u = ocp.Control(**{"initial": 0} | control)
    if algebraic:
        m.y = ocp.Algebraic()
        m.mix = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == m.x[t] + 0.5 * m.u[t])
    m.back = ocp.Delay(m.y if algebraic else m.x, delay, history)
    m.ode(m.x, lambda m, t: m.u[t] - m.back[t])
    problem = ocp.OptimalControl(m, 2)
    problem.cost = ocp.IntegralCost(lambda m, t: (m.x[t] - 0.5) ** 2 + 0.2 * m.u[t] ** 2)
    return problem


@pytest.mark.parametrize("method", [None, ocp.RealTime()], ids=str)
def test_a_batch_with_a_recycle_has_the_published_optimum(method):
    m = ocp.Process()
    m.x, m.u = ocp.State(initial=1), ocp.Control(initial=0)
    m.back, m.late = ocp.Delay(m.x, 1), ocp.Delay(m.u, 2)
    m.ode(m.x, lambda m, t: m.back[t] * m.late[t])
    problem = ocp.OptimalControl(m, 3)
    problem.cost = ocp.IntegralCost(lambda m, t: m.x[t] ** 2 + m.u[t] ** 2)
    table = ocp.compare_controllers(
        m, {"mpc": ocp.MPC(problem, 0.1, method, end=3)}, 3, cost=problem
    )
    assert table.loc["mpc", "cost"] == approx(2 + math.tanh(1), rel=2e-4)


@pytest.mark.parametrize(
    "how",
    [
        {},
        {"delay": 0.6, "history": lambda t: 1 - t},
        {"delay": 0.1},
        {"algebraic": True, "history": 0},
    ],
    ids=["whole samples", "a history", "within a sample", "of an algebraic"],
)
def test_a_later_plan_predicts_what_the_plant_does_under_it(how):
    problem = recycle(**how)
    mpc = ocp.MPC(problem, 0.25, ocp.Collocation(40))  # with an edge wherever a corner comes back
    ocp.closed_loop(problem.process, mpc, 1.5)
    for k in (1, 5):
        inputs = [step.inputs["u"] for step in mpc.steps[:k]] + [*mpc.steps[k].plan.inputs[:, 0]]
        signal = ocp.Signal(0.25 * np.arange(len(inputs)), inputs)
        run = ocp.simulate(problem.process, 0.25 * len(inputs), inputs={"u": signal})
        times = np.linspace(0, 2, 9)
        expected = run.sample("x", 0.25 * k + times)
        assert mpc.steps[k].predicted.sample("x", times) == approx(expected, abs=2e-6)


def test_the_past_is_the_measured_one_across_a_failed_step():
    mpc = ocp.MPC(recycle(), 0.25, on_failure="plan")
    for t, x in zip([10, 10.25, 10.5, 10.75], [3, 2, math.nan, 5], strict=True):
        mpc.step(t, {"x": x})
    assert mpc.steps[0].predicted.sample("back", 0.5) == approx(3)
    assert mpc.steps[-1].predicted.sample("back", [0, 0.25, 0.75]) == approx([3, 2, 5])


def test_an_integer_control_allows_for_what_comes_back():
    problem = recycle(0.5, domain=pyo.Binary)
    mpc = ocp.MPC(problem, 0.25, ocp.Euler())
    mpc.step(0, {"x": 1})

    def cost(inputs):
        x = [1.0] * 3
        for u in inputs:
            x.append(x[-1] + 0.25 * (u - x[-3]))
        return 0.25 * (np.sum((np.array(x[2:-1]) - 0.5) ** 2) + 0.2 * sum(inputs))

    assert mpc.steps[-1].plan.objective == approx(min(map(cost, product([0, 1], repeat=8))))


def test_the_search_refuses_a_recycle():
    with pytest.raises(ocp.ModelError, match=r"'back' delays 'x'.*ocp\.Collocation"):
        ocp.MPC(recycle(bounds=(0, 1)), 0.25, ocp.ICRS())
