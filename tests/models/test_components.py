"""Each of Pyomo's components and domains is honoured or refused by name."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr.numeric_expr import UnaryFunctionExpression
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity, complements
from pyomo.network import Arc, Port

import pyomo_ocp as ocp

TOOLS = (Disjunct, Disjunction, Complementarity, complements, Arc, Port)


class Novel(ActiveComponent):
    """A type of component that no list can know."""

    def __init__(self):
        super().__init__(ctype=Novel)

    def construct(self, data=None):
        self._constructed = True


def native():
    m = ocp.Process()
    m.x = ocp.State(initial=0)
    m.u = ocp.Control(bounds=(-1, 1))
    m.ode(m.x, lambda m, t: m.u[t])
    return m


def plain():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t, bounds=(-1, 1))
    m.dx = DerivativeVar(m.x)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t])
    m.x[0].fix(0)
    return m


def least(m):
    """The least x(2) under x' = u."""
    process = m if isinstance(m, ocp.Process) else ocp.Process.from_pyomo(m, ["u"])
    problem = ocp.OptimalControl(process, 2)
    problem.low = ocp.FinalCost(lambda m, t: m.x[t])
    solution = ocp.solve(problem)
    assert solution.verified
    return solution.objective


both = pytest.mark.parametrize("build", [native, plain])
PIECES = "m.x, m.u, pw_pts=[-1, 0, 1], f_rule=[1, 0, 1], pw_constr_type='EQ'"
REFUSED = {
    "Disjunction": "Disjunction(expr=[[m.u[1] == 0], [m.u[1] == 1]])",
    "Disjunct": "Disjunct()",
    "Complementarity": "Complementarity(m.t, rule=lambda _, t: complements(m.x[t]>=0, m.u[t]>=0))",
    "SOSConstraint": "pyo.SOSConstraint(var=m.u, sos=1)",
    "LogicalConstraint": "pyo.LogicalConstraint(expr=pyo.lor(m.u[1] >= 1, m.x[1] >= 1))",
    "Piecewise": f"pyo.Piecewise(m.t, {PIECES})",
    "Arc": "Arc(ports=(m.inlet, m.outlet))",
    "Novel": "Novel()",
}


@both
@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("kind", REFUSED)
def test_a_component_that_would_be_dropped_is_refused(build, nested, kind):
    m = build()
    m.inlet, m.outlet = Port(initialize={"v": m.x}), Port(initialize={"v": m.u})
    m.part = pyo.Block()
    (m.part if nested else m).extra = eval(REFUSED[kind], globals() | {"m": m})
    with pytest.raises(ocp.ModelError, match=f"the {kind} '{'part.' * nested}extra'"):
        least(m)


@both
def test_what_is_deactivated_or_relates_nothing_is_no_obstacle(build):
    m = build()
    m.off = pyo.Block()
    m.off.sos = pyo.SOSConstraint(var=m.u, sos=1)
    m.off.deactivate()
    m.either = Complementarity(expr=complements(m.x[1] >= 0, m.u[1] >= 0))
    m.either.deactivate()
    m.scaling_factor, m.sosno = pyo.Suffix(), pyo.Suffix()
    m.check = pyo.BuildCheck(rule=lambda m: True)
    m.unused = pyo.ExternalFunction(math.erf)
    assert least(m) == pytest.approx(-2, abs=1e-6)
    m.sosno[m.u[1]] = 1
    with pytest.raises(ocp.ModelError, match="Suffix 'sosno'"):
        least(m)


@both
@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("m.f(m.x[t])", "external function f"),
        ("UnaryFunctionExpression((m.x[t],), 'erf', math.erf)", "uses erf"),
        ("pyo.Expr_if(m.on, 1, 0)", "BooleanVar 'on'"),
    ],
)
def test_an_operation_that_is_not_known_raises(build, term, message):
    m = build()
    m.f = pyo.ExternalFunction(math.erf)
    if "m.on" in term:
        m.on = pyo.BooleanVar()
    rule = eval(f"lambda m, t: m.u[t] >= {term}", globals() | {"_": UnaryFunctionExpression})
    m.limit = pyo.Constraint(m.t, rule=rule)
    with pytest.raises(ocp.ModelError, match=message):
        least(m)


@both
@pytest.mark.parametrize(
    "domain", [pyo.Binary, pyo.Integers, pyo.RangeSet(0, 3), pyo.Set(initialize=[0, 0.4])]
)
def test_a_discrete_state_is_refused(build, domain):
    m = build()
    domain.construct()
    m.x.domain = domain
    with pytest.raises(ocp.ModelError, match="'x' is not continuous: its domain is"):
        least(m)


@both
@pytest.mark.parametrize(
    ("domain", "expected"),
    [(pyo.NonNegativeReals, 0), (pyo.UnitInterval, 0), (pyo.RangeSet(-0.25, 4, 0), -0.5)],
)
def test_a_continuous_domain_is_a_bound(build, domain, expected):
    m = build()
    m.u.domain = domain
    assert least(m) == pytest.approx(expected, abs=1e-6)


def test_a_domain_and_a_signal_both_hold():
    m = ocp.Process()
    m.x = ocp.State(initial=0)
    m.u = ocp.Control(bounds=(lambda time: time - 1, 5))
    m.ode(m.x, lambda m, t: m.u[t])
    m.u.domain = pyo.NonNegativeReals
    assert least(m) == pytest.approx(0.5, abs=1e-4)


def test_a_mutable_param_as_a_bound_is_read_at_each_solve():
    m = ocp.Process()
    m.most, m.floor = (pyo.Param(initialize=value, mutable=True) for value in (1, -10))
    m.x = ocp.State(initial=0, bounds=(m.floor, None))
    m.u = ocp.Control(bounds=(-m.most, m.most))
    m.ode(m.x, lambda m, t: m.u[t])
    assert least(m) == pytest.approx(-2, abs=1e-6)
    m.most = 3
    assert least(m) == pytest.approx(-6, abs=1e-6)
    m.floor = -4
    assert least(m) == pytest.approx(-4, abs=1e-6)


def test_a_mutable_param_in_a_range_or_a_budget_is_read_at_each_solve():
    m = native()
    m.most = pyo.Param(initialize=0.5, mutable=True)
    m.limit = pyo.Constraint(m.t, rule=lambda m, t: (-m.most, m.u[t], m.most))
    problem = ocp.OptimalControl(m, 2)
    problem.low = ocp.FinalCost(lambda m, t: m.x[t])
    assert ocp.solve(problem).objective == pytest.approx(-1, abs=1e-6)
    m.most = 0.25
    assert ocp.solve(problem).objective == pytest.approx(-0.5, abs=1e-6)
    problem.budget = ocp.IntegralConstraint(lambda m, t: m.u[t], (-m.most, None))
    m.most = 0.1
    assert ocp.solve(problem).objective == pytest.approx(-0.1, abs=1e-6)


A = np.array([[0.0, 1.0], [-1.0, 0.0]])
SKIP = "pyo.Constraint.Skip"


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ("m.a = DerivativeVar(m.x, wrt=(m.t, m.t))", "'a' is a second derivative.*Add a state"),
        ("m.der(m.der(m.x))", r"m.der\(m.x\) is a second derivative.*Add a state"),
        ("m.ode(m.y, lambda m, i, t: (A @ m.y[:, t])[i])", r"'y' fails.*one row.*sum\(A"),
        ("m.ode(m.y, lambda m, i, t: (A @ m.y)[i])", r"'y' returns an array.*sum\(A"),
        ("m.ode(m.y, lambda m, i, t: A @ m.y[i, t])", r"'y' fails.*one row.*sum\(A"),
        ("m.ode(m.y, lambda m, i, t: A.tolist() @ m.y)", r"'y' fails.*one row.*sum\(A"),
        ("p.c = ocp.IntegralCost(lambda m, t: m.y[:, t] @ A @ m.y[:, t])", "'c' fails.*one row"),
        ("m.add_component('z', ocp.State(initial=0))", r"'z' is an ocp.State.*setattr\(m, 'z'"),
        ("m.add_component('z', native())", r"'z' is an ocp.Process.*setattr\(m, 'z'"),
        ("m.x[1].setub(0)", "'x' has a bound at one point.*FinalConstraint"),
        ("m.u[0].setub(0)", "'u' has a bound at one point"),
        (
            f"m.c = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= 0 if t == 1 else {SKIP})",
            "'c' .* last point .*FinalConstraint",
        ),
        (
            f"p.c = ocp.PathConstraint(lambda m, t: {SKIP} if t != m.t.last() else m.x[t] <= 0)",
            "'c' .* last point .*FinalConstraint",
        ),
        ("m._f = pyo.Expression(m.t, rule=lambda m, t: t * (1 - t))", "'_f' .* bare index"),
        ("p.c = ocp.IntegralCost(lambda m, t: np.array([1, 1, 5])[t] * m.u[t])", "bare index"),
    ],
)
def test_the_message_names_the_cause_and_the_remedy(mistake, message):
    m = native()
    if "m.y" in mistake:
        m.y = ocp.State([0, 1], initial=1)
    p = ocp.OptimalControl(m, 2)
    p.cost = ocp.Tracking("x", 1)
    with pytest.raises(ocp.ModelError, match=message):
        exec(mistake, globals() | {"m": m, "p": p})
        ocp.solve(p)


@pytest.mark.parametrize(
    "row",
    [
        lambda m, i, t: sum(A[i, j] * m.x[j, t] for j in m.rows),
        lambda m, i, t: (A @ [m.x[j, t] for j in m.rows])[i],
        lambda m, i, t: (A @ m.x)[i, t],
    ],
)
def test_a_matrix_product_written_by_rows(row):
    m = ocp.Process()
    m.rows = pyo.RangeSet(0, 1)
    m.x = ocp.State(m.rows, initial=[0, 1])
    m.ode(m.x, row)
    assert ocp.simulate(m, 1).sample("x[0]", 1) == pytest.approx(math.sin(1))


def test_a_rule_may_keep_its_expressions_by_time():
    m = native()
    kept = {t: m.x[t] + m.u[t] for t in m.t}
    m.limit = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] - kept[t] <= 0.5)
    assert least(m) == pytest.approx(-0.5, abs=1e-6)
