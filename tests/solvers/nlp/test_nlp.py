"""Translation and assembly, against Pyomo's own values and CasADi's own derivatives."""

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.calculus.derivatives import differentiate

import pyomo_ocp as ocp
from pyomo_ocp.models.expressions import operator_name, walk
from pyomo_ocp.solvers.dae.translate import operation
from pyomo_ocp.solvers.nlp.assembly import Kernel, Nlp

UNARY = [
    lambda a: -a,
    abs,
    pyo.sin,
    pyo.cos,
    pyo.atan,
    lambda a: pyo.tan(pyo.sin(a)),
    lambda a: pyo.exp(pyo.cos(a)),
    lambda a: pyo.log(1 + a**2),
    lambda a: pyo.log10(1 + a**2),
    lambda a: pyo.sqrt(1 + a**2),
    lambda a: pyo.asin(pyo.sin(a) / 2),
    lambda a: pyo.acos(pyo.sin(a) / 2),
]
BINARY = [
    lambda a, b: a + b,
    lambda a, b: a - 2.5 * b,
    lambda a, b: a * b,
    lambda a, b: a / (2 + pyo.sin(b)),
    lambda a, b: (2 + pyo.sin(a)) ** pyo.cos(b),
]
# Pyomo evaluates these, but does not differentiate them.
VALUES_ONLY = [
    lambda a, b: pyo.Expr_if(a <= b, a, 2 * b),
    lambda a, b: pyo.Expr_if(pyo.inequality(-1, a, 1, strict=True), a, b),
    lambda a, b: pyo.tanh(a) + pyo.sinh(pyo.sin(b)) - pyo.cosh(pyo.cos(a)),
    lambda a, b: pyo.asinh(a) + pyo.acosh(2 + b**2) + pyo.atanh(pyo.sin(a) / 2),
    lambda a, b: pyo.ceil(a) + 2 * pyo.floor(b),
]


def random_expression(rng, leaves, binary, depth):
    if not depth:
        return leaves[rng.integers(len(leaves))]
    parts = [random_expression(rng, leaves, binary, depth - 1) for _ in range(2)]
    combined = binary[rng.integers(len(binary))](*parts)
    return UNARY[rng.integers(len(UNARY))](combined)


@pytest.mark.parametrize("seed", range(40))
def test_translated_expressions_equal_pyomos(seed):
    rng, m, smooth = np.random.default_rng(seed), pyo.ConcreteModel(), seed % 2
    m.x = pyo.Var(range(3), initialize=dict(enumerate(rng.normal(size=3))))
    m.named = pyo.Expression(expr=m.x[0] * m.x[1])
    variables, x = list(m.x.values()), ca.SX.sym("x", 3)
    binary = BINARY if smooth else BINARY + VALUES_ONLY
    expression = random_expression(rng, [*variables, m.named], binary, depth=3)
    found = walk(
        expression,
        lambda leaf: x[leaf.index()] if hasattr(leaf, "index") else ca.SX(leaf),
        lambda node, operands: operation(operator_name(node), "e")(*operands),
        lambda node: True,
    )
    value, slope = ca.Function("f", [x], [found, ca.gradient(found, x)])(list(m.x[:].value))
    assert float(value) == pytest.approx(pyo.value(expression), rel=1e-12)
    if smooth:
        expected = differentiate(expression, wrt_list=variables, mode="reverse_numeric")
        assert slope.full().ravel() == pytest.approx(expected, rel=1e-9, abs=1e-12)


def test_assembled_derivatives_equal_casadis():
    rng, nlp, s = np.random.default_rng(0), Nlp(), ca.SX.sym("s", 3)
    decisions = nlp.decisions(-np.inf, np.inf, np.zeros(6), rng.uniform(0.5, 2, 6))
    quantities = nlp.quantities(rng.normal(size=9))
    nlp.link(rng.choice(quantities, 15), rng.choice(decisions, 15), rng.normal(size=15))
    rows = np.append(0, nlp.rows(0, 0, rng.uniform(0.5, 2, 4)))
    nlp.add_linear(rng.choice(rows, 7), rng.choice(quantities, 7), rng.normal(size=7))
    kernel = Kernel(s, ca.vertcat(s[0] * ca.sin(s[2]), s[1] ** 3), np.ones(3, dtype=bool))
    nlp.add(
        kernel, rng.choice(quantities, (8, 3)), rng.choice(rows, (8, 2)), rng.normal(size=(8, 2))
    )
    ours = nlp.functions()
    theirs = ours["nlp"].factory(
        "theirs",
        ["x", "p", "lam:f", "lam:g"],
        ["grad:f:x", "jac:g:x", "triu:hess:gamma:x:x"],
        {"gamma": ["f", "g"]},
    )
    at, weights = (rng.normal(size=6), nlp.offsets), (0.7, rng.normal(size=4))
    found = [ours["grad_f"](*at)[1], ours["jac_g"](*at)[1], ours["hess_lag"](*at, *weights)]
    for one, other in zip(found, theirs(*at, *weights), strict=True):
        assert one.full().any() and one.full() == pytest.approx(other.full())


def test_the_hessian_of_a_large_dense_kernel():
    # The Hessian of exp(a x) is exp(a x) times the outer product of a.
    x, a = ca.SX.sym("x", 60), np.linspace(-1, 2, 60)
    kernel = Kernel(x, ca.exp(ca.dot(ca.DM(a), x)), np.ones(60, dtype=bool))
    found = kernel.hessian(np.full(60, 0.01), 3).full()
    assert found == pytest.approx(3 * np.exp(0.01 * a.sum()) * np.outer(a, a))


def test_the_pyomo_solver_on_hock_and_schittkowskis_problem_71():
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    m.f = pyo.Objective(expr=x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2])
    m.product = pyo.Constraint(expr=pyo.prod(x.values()) >= 25)
    m.sphere = pyo.Constraint(expr=sum(v**2 for v in x.values()) == 40)
    solver = pyo.SolverFactory("ocp_ipopt")
    pyo.assert_optimal_termination(solver.solve(m))
    assert pyo.value(m.f) == pytest.approx(17.0140173)
    m.far = pyo.Constraint(expr=x[0] >= 6)
    assert solver.solve(m).solver.termination_condition == pyo.TerminationCondition.infeasible
    x[1].domain = pyo.Integers
    with pytest.raises(ocp.ModelError, match=r"'x\[1\]' is not continuous"):
        solver.solve(m)
