"""Nothing in a model is dropped in silence, and a missing value is never taken for false."""

import pyomo.environ as pyo
import pytest
from pyomo import dae, gdp, mpec
from pyomo.core.expr import MaxExpression

import pyomo_ocp as ocp


@pytest.mark.parametrize(
    "floor",
    [
        lambda m: pyo.Expr_if(m.q > 0, 3, 2),
        lambda m: pyo.Expr_if(m.q > 0, 3 * m.y, 2),
        lambda m: pyo.Expr_if(m.q, 3 * m.y, 2),
        lambda m: pyo.Expr_if(m.q == 1, 3 * m.y, 2),
        lambda m: pyo.Expr_if(pyo.inequality(0, 2 * m.q, 1), m.y, 2),
        lambda m: pyo.Expr_if(m.y > 0, pyo.Expr_if(m.q > 0, m.y, 1), 2),
        lambda m: pyo.Expr_if(m.p > 0, pyo.Expr_if(m.q > 0, 1, 2), 3),
        lambda m: MaxExpression((1, m.q)),
        lambda m: m.p**0.5 * (m.p / 2) ** m.q,
    ],
)
@pytest.mark.parametrize("kind", ["parameter", "fixed variable"])
def test_a_condition_without_a_value_is_an_error(solver, m, floor, kind):
    m.q = pyo.Param(mutable=True) if kind == "parameter" else pyo.Var()
    if kind != "parameter":
        m.q.fix()
    m.floor = pyo.Constraint(expr=m.x >= floor(m))
    with pytest.raises(ocp.ModelError, match="'floor' uses 'q', which has no value"):
        solver.solve(m)


def test_a_condition_is_judged_anew_at_each_solve(solver, m):
    m.q = pyo.Param(mutable=True)
    m.floor = pyo.Constraint(expr=m.x >= pyo.Expr_if(pyo.log(m.q) > 0, 3 * m.y, 7 * m.y))
    for value, x in [(None, "no value"), (2, 1.5), (-1, r"log\(-1\)"), (2, 1.5), (0.5, 1.75)]:
        m.q.value = value
        if isinstance(x, str):
            with pytest.raises(ocp.ModelError, match=x):
                solver.solve(m)
        else:
            solver.solve(m)
            assert m.x.value == pytest.approx(x)


def test_a_condition_in_a_branch_that_is_not_taken_needs_no_value(solver, m):
    m.q = pyo.Param(mutable=True)
    m.floor = pyo.Constraint(expr=m.x >= pyo.Expr_if(m.p > 0, 1.5, pyo.Expr_if(m.q > 0, m.y, 0)))
    solver.solve(m)
    assert m.x.value == pytest.approx(1.5)


@pytest.mark.parametrize(
    "domain",
    [
        pyo.Binary,
        pyo.NonNegativeIntegers,
        pyo.RangeSet(0, 3, 0.5),
        pyo.RangeSet(-2, 0, 0) | pyo.RangeSet(1.5, 3, 0),
    ],
    ids=["binary", "integer", "grid", "two ranges"],
)
def test_a_domain_with_gaps_is_refused_even_after_a_solve(either, m, domain):
    either.solve(m)
    m.x.domain = domain
    with pytest.raises(ocp.ModelError, match="'x' is not continuous"):
        either.solve(m)


def special_ordered_suffix(m):
    m.sosno = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.sosno[m.x] = m.sosno[m.y] = 1


def half_transformed(m):
    m.pair = mpec.Complementarity(expr=mpec.complements(m.x >= 0, m.y >= 0))
    pyo.TransformationFactory("mpec.standard_form").apply_to(m)


def boolean(m):
    m.on = pyo.BooleanVar()
    m.floor = pyo.Constraint(expr=m.x >= pyo.Expr_if(m.on, 1, 2))


def nested_disjunction(m):
    m.units = pyo.Block([1, 2])
    m.units[2].mode = gdp.Disjunction(expr=[[m.x <= 0], [m.y <= 0]])


def piecewise(m):
    m.x.bounds = 0, 2
    m.curve = pyo.Piecewise(m.y, m.x, pw_pts=[0, 1, 2], f_rule=[0, 2, 1], pw_constr_type="EQ")


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (special_ordered_suffix, "'sosno' declares special ordered sets"),
        (half_transformed, "'pair.c' is a complementarity condition"),
        (boolean, "Boolean variable 'on'"),
        (nested_disjunction, r"'units\[2\]\.mode.* is an active Disjunct"),
        (piecewise, "'curve.* is an active SOSConstraint"),
    ],
)
def test_what_is_discrete_in_another_form_is_refused_by_name(either, m, spoil, words):
    spoil(m)
    with pytest.raises(ocp.ModelError, match=words):
        either.solve(m)


def test_a_complementarity_that_is_transformed_is_honoured(solver, m):
    m.pair = mpec.Complementarity(expr=mpec.complements(m.x >= 0, m.y >= 0))
    pyo.TransformationFactory("mpec.simple_nonlinear").apply_to(m)
    m.cost.expr = (m.x - 1.2) ** 2 + m.y**2
    m.x.value = 2
    solver.solve(m)
    assert (m.x.value, m.y.value) == pytest.approx((2, 0), abs=1e-6)


def test_a_derivative_that_is_not_discretised_is_pointed_out(solver):
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.t)
    m.dx = dae.DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == 2)
    m.x[0].fix(0)
    with pytest.warns(ocp.OcpWarning, match="'dx' is not discretised"):
        solver.solve(m)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=2)
    solver.solve(m)
    assert m.x[1].value == pytest.approx(2)
