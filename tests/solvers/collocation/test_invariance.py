"""Neither units nor the order of declaration may change an answer or its verdict."""

import math
import warnings
from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ocp as ocp

# Initial states, rates, the control, the horizon, the blocks and the optimum, in plain units.
CASES = {
    "van der Pol": (
        [0, 1],
        lambda x, u: [(1 - x[1] ** 2) * x[0] - x[1] + u, x[0]],
        (-0.3, 1, 0.5),
        5,
        {ocp.IntegralCost: lambda x, u: x[0] ** 2 + x[1] ** 2 + u**2},
        2.86726,
    ),
    "plug flow": (
        [1, 0],
        lambda x, u: [u * (10 * x[1] - x[0]), -u * (10 * x[1] - x[0]) - (1 - u) * x[1]],
        (0, 1, 0.5),
        1,
        {ocp.FinalCost: lambda x, u: x[0] + x[1] - 1},
        -0.0480557,
    ),
    "state constraint, unbounded control": (
        [0, 1],
        lambda x, u: [x[1], u],
        (-math.inf, math.inf, 0),
        1,
        {
            ocp.IntegralCost: lambda x, u: u**2 / 2,
            ocp.PathConstraint: lambda x, u: x[0] <= 1 / 9,
            ocp.FinalConstraint: lambda x, u: [x[0] == 0, x[1] == -1],
        },
        4,
    ),
    "minimum time from rest": (
        [0, 0],
        lambda x, u: [x[1], u],
        (-1, 2, 0),
        (0.1, 10),
        {
            ocp.IntegralCost: lambda x, u: 1,
            ocp.FinalConstraint: lambda x, u: [x[0] == 3, x[1] == 0],
        },
        3,
    ),
    "all zero at first": (
        [0, 0],
        lambda x, u: [x[1], u],
        (-math.inf, math.inf, 0),
        1,
        {
            ocp.IntegralCost: lambda x, u: u**2,
            ocp.FinalConstraint: lambda x, u: [x[0] == 1, x[1] == 0],
        },
        12,
    ),
}


def build(case, units, order=(0, 1)):
    """The problem in other units of its two states, its control, time and cost."""
    start, rates, (lower, upper, guess), horizon, blocks, optimum = CASES[case]
    *sizes, push, second, money = units
    m = ocp.Process()
    for k in order:
        setattr(m, f"x{k}", ocp.State(initial=start[k] * sizes[k]))
    m.u = ocp.Control(bounds=(lower * push, upper * push), guess=guess * push)

    def plain(m, t):
        return [m.x0[t] / sizes[0], m.x1[t] / sizes[1]], m.u[t] / push

    for k in order:
        m.ode(f"x{k}", lambda m, t, k=k: rates(*plain(m, t))[k] * sizes[k] / second)
    horizon = np.multiply(horizon, second)
    problem = ocp.OptimalControl(m, ocp.Free(*horizon) if horizon.ndim else horizon)
    for kind, rule in list(blocks.items())[:: order[1] - order[0]]:
        weight = {ocp.IntegralCost: money / second, ocp.FinalCost: money}.get(kind)

        def scaled(m, t, rule=rule, weight=weight):
            return weight * rule(*plain(m, t)) if weight else rule(*plain(m, t))

        setattr(problem, kind.__name__, kind(scaled))
    return problem, optimum * money


ONE_AT_A_TIME = [
    tuple(np.where(np.arange(5) == k, f, 1.0)) for k, f in product(range(5), (1e-6, 1e6))
]
AT_RANDOM = [tuple(10 ** np.random.default_rng(seed).uniform(-6, 6, 5)) for seed in range(4)]


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    "k", [*(pytest.param(k, marks=pytest.mark.slow) for k in range(10)), *range(10, 14)]
)
def test_units_and_order_change_nothing(case, k):
    problem, optimum = build(case, (ONE_AT_A_TIME + AT_RANDOM)[k], (1, 0) if k % 3 else (0, 1))
    solution = ocp.solve(problem)
    assert solution.verified and solution.objective == pytest.approx(optimum, rel=1e-4, abs=0)


@pytest.mark.parametrize("units", ONE_AT_A_TIME)
def test_a_coarse_mesh_fails_in_any_units(units):
    with warnings.catch_warnings(action="ignore"):
        plain, other = (
            ocp.solve(build("van der Pol", each)[0], ocp.Collocation(3))
            for each in ([1] * 5, units)
        )
    assert not plain.verified and not other.verified
    assert other.check.state_error == pytest.approx(plain.check.state_error, rel=1e-3)


@pytest.mark.parametrize("units", AT_RANDOM[:2])
def test_the_search_in_other_units(units):
    problem, optimum = build("minimum time from rest", units)
    solution = ocp.solve(problem, ocp.ICRS(0))
    assert solution.verified and solution.objective == pytest.approx(optimum, rel=0.01, abs=0)


@pytest.mark.parametrize(("size", "weight"), list(product([1e-6, 1, 1e6], repeat=2)))
def test_the_units_of_an_algebraic_and_of_its_equation(size, weight, integrator):
    m = integrator(1)
    m.z = ocp.Algebraic()
    m.law = pyo.Constraint(
        m.t,
        rule=lambda m, t: (
            weight * (m.z[t] / size + (m.z[t] / size) ** 3 - m.x[t] - m.x[t] ** 3) == 0
        ),
    )
    problem = ocp.OptimalControl(m, 1)
    problem.cost = ocp.IntegralCost(lambda m, t: (m.z[t] / size) ** 2 + m.u[t] ** 2)
    solution = ocp.solve(problem)
    assert solution.verified and solution.objective == pytest.approx(math.tanh(1), rel=1e-4)
