"""Random Pyomo.DAE models with time in them are refused, or agree with Pyomo's collocation."""

import random

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

import pyomo_ocp as ocp

SKIP = pyo.Constraint.Skip


def shape(draw, start, numpy=False):
    """A function of time from 0 to about 1. Most are zero at both ends, where Pyomo first looks."""
    size, edge = draw.uniform(0.5, 1), start + draw.choice([0.5, 1, 1.5])
    table = ocp.Lookup([start, edge, start + 2], [0, size, 0], "linear")
    symbolic = [
        lambda t: size * (t - start) * (start + 2 - t),
        lambda t: size * (t - start) / 2,
        lambda t: size * pyo.sin(np.pi * (t - start) / 2) ** 2,
        lambda t: size * (t - start + edge - start - abs(t - edge)) / 3,
        lambda t: table(t),
    ]
    numeric = [
        lambda t: size * np.sin(np.pi * (t - start) / 2),
        lambda t: np.interp(t, [start, edge, start + 2], [0, size, 0]),
        lambda t: size * max(0, 1 - 2 * abs(t - edge)),
    ]
    return draw.choice(numeric if numpy or draw.random() < 0.15 else symbolic)


# Each puts `f` into a model, and returns what it adds to the rate, if anything.
def in_a_constraint(m, f, draw):
    edge = m.t.first() + draw.choice([0.5, 1.5, 2])
    return lambda m, t: f(t) * (1 + m.u[t] / 4) + pyo.Expr_if(t <= edge, 0.25, 0)


def in_an_expression(m, f, draw):
    gain = draw.choice([0, 0.5])
    m.inner = pyo.Expression(m.t, rule=lambda m, t: f(t) - gain * f(t) * m.x[t] if gain else f(t))
    m.outer = pyo.Expression(m.t, rule=lambda m, t: m.inner[t] + t * m.inner[t] / 4)
    return lambda m, t: m.outer[t] + t / 4


def in_a_param(m, f, draw):
    rule = {draw.choice(["initialize", "default"]): lambda m, t: f(t)}
    m.p = pyo.Param(m.t, mutable=draw.random() < 0.8, **rule)
    return lambda m, t: m.p[t]


def in_a_block(m, f, draw):
    way = draw.choice(["constraint", "constraint", "expression", "expression", "param", "fixed"])

    def rule(b, t):
        if way == "constraint":
            b.z = pyo.Var()
            b.law = pyo.Constraint(expr=2 * b.z + m.x[t] == f(t))
        elif way == "expression":
            b.z = pyo.Expression(expr=f(t) * m.u[t])
        elif way == "param":
            b.z = pyo.Param(initialize=f(t), mutable=True)
        else:
            b.z = pyo.Var()
            b.z.fix(f(t))

    m.b = pyo.Block(m.t, rule=rule)
    return lambda m, t: m.b[t].z


def in_a_bound(m, f, draw):
    on = draw.choice(["u", "x"])
    m.z = pyo.Var(m.t, bounds=lambda m, t: (None, 0.3 + f(t) / 2))
    m.tie = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] == m.component(on)[t])


def in_a_skip(m, f, draw):
    first, last = m.t.bounds()
    holds = draw.choice(
        [
            lambda t: t == last,
            lambda t: t >= last,
            lambda t: t != first,
            lambda t: t > first,
            lambda t: t > first + 1,
            lambda t: first < t < last,
        ]
    )
    m.c = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= 0.2 + f(t) / 2 if holds(t) else SKIP)


def in_a_fixed_variable(m, f, draw):
    m.d = pyo.Var(m.t, initialize=lambda m, t: f(t) + t / 4 * m.tilted)
    m.fixed_later.append(m.d)
    return lambda m, t: m.d[t]


def in_an_integral(m, f, draw):
    m.area = Integral(m.t, wrt=m.t, rule=lambda m, t: f(t) * m.u[t])
    if draw.random() < 0.3:
        m.budget = pyo.Constraint(expr=m.area <= 0.1)
    m.goal = pyo.Objective(expr=m.area)


PLACES = {
    "constraint": in_a_constraint,
    "expression": in_an_expression,
    "param": in_a_param,
    "block": in_a_block,
    "bound": in_a_bound,
    "skip": in_a_skip,
    "fixed": in_a_fixed_variable,
    "integral": in_an_integral,
}


def random_model(kind, seed):
    """x' = u - a x + what the places add, with u in [-4, 1]."""
    draw = random.Random(f"{kind} {seed}")
    start, decay = draw.choice([0, 0, 1]), draw.uniform(0.2, 1)
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=[start, start + 2] + [start + 1] * (draw.random() < 0.3))
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t, bounds=(-4, 1))
    m.dx = DerivativeVar(m.x)
    m.x[start].fix(0)
    m.fixed_later, m.tilted = [], draw.random() < 0.7
    first = draw.choice(["constraint", "expression", "param", "bound"]) if kind == "numpy" else kind
    places = dict.fromkeys([first, *draw.sample(list(PLACES), seed % 2)])
    terms = [PLACES[p](m, shape(draw, start, kind == "numpy" and p == first), draw) for p in places]

    @m.Constraint(m.t)
    def law(m, t):
        return m.dx[t] == m.u[t] - decay * m.x[t] + sum(term(m, t) for term in terms if term)

    for variable in m.fixed_later:
        variable.fix()
    return m


def by_pyomo(m):
    """The most integral of x, which a second state collects."""
    m.del_component("goal")
    m.sum = pyo.Var(m.t)
    m.rate = DerivativeVar(m.sum)
    m.collect = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == m.x[t])
    m.sum[m.t.first()].fix(0)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=32, ncp=2)
    for variable in m.fixed_later:
        variable.fix()
    m.most = pyo.Objective(expr=m.sum[m.t.last()], sense=pyo.maximize)
    pyo.assert_optimal_termination(pyo.SolverFactory("ocp_ipopt").solve(m))
    return pyo.value(m.most)


def agrees(kind, seed):
    """Whether a model is adopted. If so, its optimum is Pyomo's."""
    m = random_model(kind, seed)
    try:
        process = ocp.Process.from_pyomo(m, [m.u])
    except ocp.ModelError as error:
        assert any(f"'{name}" in str(error) for name in m.component_map()), error
        return False
    problem = ocp.OptimalControl(process, 2, pyo.maximize)
    problem.most = ocp.IntegralCost(lambda m, t: m.x[t])
    solution = ocp.solve(problem)
    assert solution.verified, (kind, seed)
    # Pyomo's mesh has no edge where a limit is met. A misreading is a hundred times larger.
    assert solution.objective == pytest.approx(by_pyomo(m), abs=3e-3), (kind, seed)
    return True


@pytest.mark.parametrize("kind", [*PLACES, "numpy"])
@pytest.mark.parametrize("count", [6, pytest.param(60, marks=pytest.mark.slow)])
def test_a_random_model_is_refused_or_agrees_with_pyomo(kind, count):
    adopted = sum(agrees(kind, seed) for seed in range(count))
    assert adopted >= count / 3
