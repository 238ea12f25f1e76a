"""Whatever varies with time in a plain Pyomo.DAE model is read rightly, or refused by name."""

import io
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

import pyomo_ocp as ocp

adopt = ocp.Process.from_pyomo
SKIP = pyo.Constraint.Skip


def hump(t):
    """Zero at both ends of [0, 2], so the points of the time set show nothing of it."""
    return t * (2 - t)


def base(start=0, **control):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(start, start + 2))
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t, **control)
    m.dx = DerivativeVar(m.x)
    m.x[start].fix(0)
    return m


def law(m, rate=lambda m, t: m.u[t]):
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == rate(m, t))
    return m


def printed(model):
    stream = io.StringIO()
    model.pprint(stream)
    return stream.getvalue()


def end(process, horizon=2):
    return ocp.simulate(process, horizon).sample("x", horizon)


def most(process, cost=ocp.FinalCost, horizon=2):
    problem = ocp.OptimalControl(process, horizon, pyo.maximize)
    problem.gain = cost(lambda m, t: m.x[t])
    solution = ocp.solve(problem)
    assert solution.verified
    return solution.objective


def build(lines):
    """A model from a few statements on `m`. Its rules see that as a global name."""
    scope = globals() | {"m": base(), "Integral": Integral, "np": np}
    exec(lines, scope)
    return scope["m"]


def block(body, rate="m.b[t].f"):
    return (
        f"def rule(b, t):\n {body}\nm.b = pyo.Block(m.t, rule=rule)\nlaw(m, lambda m, t: {rate})\n"
    )


def named(kind, rule, more="", rate="m.f[t]"):
    return f"m.f = pyo.{kind}(m.t, {rule}{more}); law(m, lambda m, t: {rate})\n"


MUTABLE = ", mutable=True"
# A model, and its x(2).
RATES = [
    (named("Expression", "rule=lambda m, t: t * (2 - t)"), 4 / 3),
    (named("Expression", "rule=lambda m, t: t", rate="m.f[t] + t"), 4),
    (named("Expression", "rule=lambda m, t: t - m.x[t]"), 1 + math.exp(-2)),
    (
        "m.g = pyo.Expression([1, 3], m.t, rule=lambda m, k, t: k * hump(t))\n"
        + named("Expression", "rule=lambda m, t: m.g[3, t] - t * m.g[1, t]"),
        4 - 4 / 3,
    ),
    (named("Expression", "rule=lambda m, t: np.sin(np.pi * t / 2)"), 4 / math.pi),
    (named("Expression", "rule=lambda m, t: np.exp(t)", rate="m.f[t] * t"), 1 + math.exp(2)),
    (named("Expression", "rule=lambda m, t: 100 if 0.5 < t < 0.51 else 0"), 1),
    (named("Expression", "rule=lambda m, t: np.interp(t, [0, 1, 2], [0, 3, 0])"), 3),
    (named("Param", "default=lambda m, t: hump(t)", MUTABLE), 4 / 3),
    (named("Param", "initialize=lambda m, t: [1, 2, 7][int(t)]", MUTABLE), 3),
    (named("Param", "initialize=lambda m, t: 3"), 6),
    (named("Param", "initialize=lambda m, t: 3", MUTABLE, "pyo.value(m.f[t]) * t"), 6),
    (named("Param", "initialize={0: 3, 2: 3}", rate="m.f[t] + hump(t)"), 6 + 4 / 3),
    (named("Param", "initialize=1", MUTABLE) + "m.f[:] = 4", 8),
    (
        f"m.g = pyo.Param(m.t, initialize=lambda m, t: hump(t){MUTABLE})\n"
        + named("Param", "initialize=lambda m, t: 3 * m.g[t]", MUTABLE),
        4,
    ),
    (named("Var", "initialize=lambda m, t: np.exp(t)") + "m.f.fix()", math.exp(2) - 1),
    (named("Var", "initialize=lambda m, t: hump(t)") + "m.f.fix(2)", 4),
    (block("b.f = pyo.Expression(expr=hump(t))"), 4 / 3),
    (block(f"b.k = pyo.Param(default=3{MUTABLE}); b.f = pyo.Expression(expr=b.k * t)"), 6),
    (block("b.f = pyo.Var(initialize=t); b.c = pyo.Constraint(expr=b.f == hump(t))"), 4 / 3),
    (block("b.f = pyo.Var(); b.c = pyo.Constraint(expr=b.f + m.x[t] == t)"), 1 + math.exp(-2)),
    (block("b.f = pyo.Expression(expr=1)\n if t == 0: b.c = pyo.Constraint(expr=m.x[t] == 5)")
     + "m.x[0].unfix()", 7),
    ("m.law = pyo.Constraint(m.t, rule=lambda _, t: m.dx[t] == hump(t))", 4 / 3),
    ("m.law = pyo.Constraint(m.t, rule=lambda m, t: t == m.dx[t])", 2),
    ("m.law = pyo.Constraint(m.t, rule=lambda m, t: (m.dx[t], hump(t)))", 4 / 3),
    ("m.law = pyo.Constraint(m.t, rule=lambda m, t: SKIP if t <= 0 else m.dx[t] == t)", 2),
    (
        "m.law = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == 5 if t == 0 else m.dx[t] == t)\n"
        "m.x[0].unfix()",
        7,
    ),
    ("law(m, lambda m, t: pyo.Expr_if(t < 0.5, 4, m.x[t] ** 0 * t))", 2 + 1.875),
    ("table = ocp.Lookup([0, 1, 2], [0, 3, 0], 'linear'); law(m, lambda m, t: table(t))", 3),
    (
        "table = ocp.Lookup([0, 100], [1, -99], 'linear'); law(m, lambda m, t: table(m.x[t]))",
        1 - math.exp(-2),
    ),
]  # fmt: skip


@pytest.mark.parametrize(("lines", "expected"), RATES, ids=range(len(RATES)))
def test_a_rate_follows_the_time_and_the_model_stays(lines, expected):
    model = build(lines)
    before = printed(model)
    assert end(adopt(model)) == pytest.approx(expected, rel=1e-6)
    assert printed(model) == before


def bounded(rule):
    return f"m = base(bounds=lambda m, t: {rule}); law(m)\n"


def limited(rule):
    return f"m = law(base(bounds=(-1, 1))); m.c = pyo.Constraint(m.t, rule=lambda m, t: {rule})\n"


# A model, and the most x(2).
LIMITS = [
    (bounded("(0, 1 + t)"), 4),
    (bounded("(None, 1 + hump(t))"), 2 + 4 / 3),
    (bounded("(None, 1 + np.sin(np.pi * t / 2))"), 2 + 4 / math.pi),
    (bounded("(0, 3 if 0.5 <= t < 0.75 else 1)"), 2.5),
    (bounded("(-1, t)") + "m.u.domain = pyo.UnitInterval", 1.5),
    (bounded("(0, 0) if t == 0 else (0, 2)"), 4),
    (
        f"m.cap = pyo.Param(m.t, initialize=lambda m, t: hump(t){MUTABLE}); del m.u\n"
        "m.u = pyo.Var(m.t, bounds=lambda m, t: (0, 3 * m.cap[t])); law(m)",
        4,
    ),
    (limited("m.u[t] <= hump(t) / 2"), 2 / 3),
    (limited("(-1, m.u[t], t / 2)"), 1),
    (limited("m.x[t] <= 0.5 if t > 0 else SKIP"), 0.5),
    (limited("m.x[t] <= 0.5 if t else SKIP"), 0.5),
    (
        "m = law(base(units=pyo.units.m, bounds=lambda m, t: (0, (1 + t) * pyo.units.km)))",
        4000,
    ),
    (limited("m.x[t] <= 0") + "m.c.deactivate()", 2),
    ("law(m); m.dx[:].setub(0.25); m.u.setub(1)", 0.5),
    ("m = law(base(domain=lambda m, t: pyo.UnitInterval))", 2),
    ("m = law(base(domain=pyo.Binary)); m.u.domain = pyo.UnitInterval", 2),
]


@pytest.mark.parametrize(("lines", "expected"), LIMITS)
def test_a_limit_follows_the_time(lines, expected):
    assert most(adopt(build(lines), ["u"])) == pytest.approx(expected, rel=2e-4)


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ("m.x[t] <= 0 if t == m.t.last() else SKIP", 1),
        ("SKIP if t < 2 else m.x[t] == t - 1", 1.75),  # up until 1.5, then down to 1
    ],
)
def test_a_constraint_that_is_skipped_before_the_end_holds_only_there(rule, expected):
    process = adopt(build(limited(rule)), ["u"])
    assert most(process, ocp.IntegralCost) == pytest.approx(expected, rel=2e-4)
    with pytest.raises(ocp.ModelError, match=r"'c' holds only at .* horizon of 2"):
        most(process, horizon=3)


def test_time_is_the_models_own_when_it_starts_later():
    m = base(start=1, bounds=lambda m, t: (0, np.sqrt(t)))
    m.f = pyo.Expression(m.t, rule=lambda m, t: t**2)
    law(m, lambda m, t: m.u[t] + m.f[t])
    assert most(adopt(m, [m.u])) == pytest.approx((3**1.5 - 1) * 2 / 3 + 26 / 3, rel=2e-4)


def test_a_comparison_with_the_last_time_still_holds_past_it():
    assert end(adopt(law(base(), lambda m, t: pyo.Expr_if(t <= 2, 1, 0))), 3) == pytest.approx(2)


def test_rules_may_reach_the_model_through_an_object():
    class Builder:
        def __init__(self):
            self.m = base(bounds=(-1, 1))
            self.m.law = pyo.Constraint(self.m.t, rule=lambda _, t: self.rate(t))
            self.m.c = pyo.Constraint(self.m.t, rule=self.limit)

        def rate(self, t):
            return self.m.dx[t] == self.m.u[t] + hump(t)

        def limit(self, _, t):
            return self.m.u[t] <= t / 2

    assert most(adopt(Builder().m, ["u"])) == pytest.approx(1 + 4 / 3, rel=2e-4)


def test_a_bound_follows_the_signal_that_replaces_its_param():
    m = base()
    m.cap = pyo.Param(m.t, initialize=1, mutable=True)
    for t in m.t:
        m.u[t].setub(2 * m.cap[t])
    process = adopt(law(m), [m.u], disturbances={m.cap: ocp.Signal([0, 1], [1, 3])})
    assert most(process) == pytest.approx(8, rel=2e-4)


@pytest.mark.parametrize("rate", [lambda m, t: m.u[t], lambda m, t: m.u[t] + 0.5 * m.cap - 1])
def test_a_param_in_a_bound_cannot_change_unnoticed(rate):
    m = base()
    m.cap = pyo.Param(initialize=2, mutable=True)
    m.u.setub(m.cap)
    process = adopt(law(m, rate), [m.u])
    assert most(process) == pytest.approx(4, rel=1e-6)
    process.cap = 3
    with pytest.raises(ocp.ModelError, match=r"'cap' has changed.* bound of 'u'"):
        most(process)


def test_assigning_to_an_adopted_part_takes_effect_or_is_refused():
    m = base()
    m.part, m.rigid = pyo.Block(), pyo.Param(initialize=1)
    m.part.k = pyo.Param(initialize=1, mutable=True)
    m.part.rigid = pyo.Param(initialize=1)
    process = adopt(law(m, lambda m, t: m.part.k * m.rigid * m.part.rigid))
    process.part.k = 3
    assert end(process) == pytest.approx(6)
    for holder in (process, process.part):
        with pytest.raises(ocp.ModelError, match="rigid' is"):
            holder.rigid = 2


def test_an_objective_is_not_taken_for_the_cost():
    m = build(limited("m.x[t] <= 1"))
    m.area = Integral(m.t, wrt=m.t, rule=lambda m, t: t * m.x[t])
    m.goal = pyo.Objective(expr=m.area)
    problem = ocp.OptimalControl(adopt(m, [m.u]), 2)
    with pytest.raises(ocp.ModelError, match=r"Objective 'goal' .* not adopted"):
        ocp.solve(problem)
    problem.cost = ocp.FinalCost(lambda m, t: m.area)
    with pytest.raises(ocp.ModelError, match=r"Integral 'area' is not adopted.*IntegralCost"):
        ocp.solve(problem)


def test_an_integral_over_a_length_counts_all_its_points():
    m = base()
    m.z = ContinuousSet(bounds=(0, 2))
    m.total = Integral(m.z, m.t, wrt=m.z, rule=lambda m, z, t: hump(z) * t)
    law(m, lambda m, t: m.total[t])
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, wrt=m.z, nfe=2)
    assert end(adopt(m)) == pytest.approx(2)  # the trapezoids under the hump make 1


BRANCHES, VARIES, DIFFER = "branches on the time", "is not one formula", "is fixed at values"
PULSE = "initialize=lambda m, t: 9 if 0.5 < t < 0.6 else 0"
REFUSED = [
    ("law(m, lambda m, t: np.interp(t, [0, 1, 2], [0, 3, 0]))", f"'law' {BRANCHES}.*Lookup"),
    ("law(m, lambda m, t: np.sin(np.pi * t))", f"'law' {BRANCHES}"),
    ("law(m, lambda m, t: hump(pyo.value(t)))", f"'law' {BRANCHES}"),
    ("law(m, lambda m, t: {0: 1, 2: 1}.get(t, 5))", f"'law' {VARIES}"),
    ("law(m, lambda m, t: t + m.x[2])", f"'law' {VARIES}"),
    ("law(m, lambda m, t: m.x[m.t.prev(t)] if t > 0 else 0)", f"'law' {VARIES}"),
    ("law(m, lambda m, t: t + int(t == 2))", f"'law' {VARIES}"),
    ("law(m, lambda m, t: t * hump(m.t.at(m.t.ord(t))))", f"'law' {VARIES}"),
    (named("Expression", "rule=lambda m, t: m.x[t] * np.sin(np.pi * t)"), f"'f' {BRANCHES}"),
    (named("Param", "default=lambda m, t: hump(t)"), "'f' varies in time.*mutable"),
    (named("Param", "initialize={0: 1, 2: 1}, default=0", MUTABLE), "'f' has a value of its own"),
    (named("Param", "initialize=lambda m, t: t", MUTABLE) + "m.f[2] = 0", f"'f' {DIFFER}"),
    (named("Var", "initialize=lambda m, t: hump(t)") + "m.f.fix()", f"'f' {DIFFER}"),
    (block(f"b.f = pyo.Param(initialize=hump(t){MUTABLE})"), f"'b.f' {DIFFER}"),
    (block("b.f = pyo.Param(initialize=hump(t))"), f"'law' {VARIES}"),
    (block("b.f = pyo.Var(); b.f.fix(pyo.exp(-1e8 * (t - 1) ** 2))"), f"'b.f' {DIFFER}"),
    (block("b.f = pyo.Expression(expr=1 if 0.5 < t < 0.51 else 0)"), f"'b' {BRANCHES}"),
    (block("if t == 2: b.c = pyo.Constraint(expr=m.x[t] <= 0)", "1"), f"'b' {BRANCHES}"),
    (named("Param", PULSE, MUTABLE, "pyo.value(m.f[t])"), f"'law' {BRANCHES}"),
    (named("Param", PULSE, MUTABLE, "1 if m.f[t].value > 1 else 0"), f"'law' {BRANCHES}"),
    ("law(m, lambda m, t: sum(map(hump, m.t)))", f"'law' {VARIES}"),
    (
        "m = law(base(domain=lambda m, t: pyo.Binary if 0.5 < t < 0.6 else pyo.Reals))",
        f"'u' {BRANCHES}",
    ),
    (limited("m.x[t] <= 0 if 0.5 < t < 0.51 else SKIP"), f"'c' {BRANCHES}"),
    (limited("m.x[t] <= 0 if 0 < t < 2 else SKIP"), f"'c' {VARIES}"),
    (limited("m.x[t] <= 0 if t >= 1 else SKIP"), f"'c' {BRANCHES}"),
    (limited("m.x[t] <= 0 if t != 2 else SKIP"), f"'c' {VARIES}"),
    (limited("m.x[t] <= (0 if t in m.t.bounds() else 1)"), f"'c' {VARIES}"),
    (limited("m.x[t] <= 1") + "m.c[2].deactivate()", f"'c' {VARIES}"),
    ("law(m); m.c = pyo.Constraint(m.t); m.c[2] = m.x[2] <= 0", f"'c' {VARIES}"),
    ("law(m); m.x[2].setub(0)", "upper bound of 'x' differs in time.*FinalConstraint"),
    (bounded("(0, 0 if t == 2 else 1)"), "upper bound of 'u' has a value of its own"),
    (bounded("(0, None if t < 1 else 1)"), "upper bound of 'u' differs in time"),
    (
        f"m = law(base()); m.f = pyo.Param(m.t, default=lambda m, t: 9 * (t < 2){MUTABLE})\n"
        "m.c = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= m.f[t])",
        "'f' steps at the last time",
    ),
    ("law(m); m.dx[2].fix(0)", "'dx' is fixed at some times"),
    ("law(m); m.u[2].fix(0)", "'u' is fixed at some times"),
    ("law(m); m.du = DerivativeVar(m.u, bounds=(-1, 1))", "'du' is .* that of an input"),
    ("law(m); m.u[2].domain = pyo.Binary", "'u' is not continuous: its domain is Binary"),
    ("m = law(base(domain=pyo.Binary)); m.u[2].domain = pyo.Reals", "'u' is not continuous"),
    (
        "m.z = pyo.Var(m.t, domain=pyo.Binary); law(m, lambda m, t: m.z[t])\n"
        "m.c = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] == m.u[t])",
        "'z' is not continuous: its domain is Binary. Only a control",
    ),
    (
        "m.a = Integral(m.t, wrt=m.t, rule=lambda m, t: hump(t)); law(m, lambda m, t: m.a)",
        "'law' uses the Integral 'a'",
    ),
    (
        "m.a = Integral(m.t, wrt=m.t, rule=lambda m, t: m.u[t]); law(m)\n"
        "m.c = pyo.Constraint(expr=m.a <= 1)",
        "'c' uses the Integral 'a'.*IntegralConstraint",
    ),
    (
        "law(m); m.k = pyo.Var(); m.c = pyo.Constraint(expr=m.k == m.x[0] + 1)",
        "'c' constrains the free variable 'k'",
    ),
    (
        "m.a = DerivativeVar(m.x, wrt=(m.t, m.t))\n"
        "m.c = pyo.Constraint(m.t, rule=lambda m, t: m.a[t] == m.u[t])",
        "'a' is a second derivative.*Add a state",
    ),
    (
        "m.a = DerivativeVar(m.dx); m.c = pyo.Constraint(m.t, rule=lambda m, t: m.a[t] == m.u[t])",
        "'a' is a second derivative.*Add a state",
    ),
]


@pytest.mark.parametrize(("lines", "message"), REFUSED)
def test_what_cannot_be_read_is_refused_by_name(lines, message, capfd):
    model = build(lines)
    with pytest.raises(ocp.ModelError, match=message):
        adopt(model, ["u"])
    assert capfd.readouterr() == ("", "")


STEPPED = [
    ("m = law(base(domain=pyo.Binary))", [0, 1]),
    ("m = law(base(within=pyo.Boolean, initialize=0.5)); m.u[0].fix(1)", [0, 1]),
    ("m = law(base(domain=pyo.NonNegativeIntegers, bounds=(-4, 2.5)))", [0, 1, 2]),
    ("m = law(base(domain=pyo.RangeSet(2, 4)))", [2, 3, 4]),
    ("m = law(base(domain=pyo.RangeSet(0, 6, 3)))", [0, 3, 6]),
    ("law(m); m.s = pyo.Set(initialize=[0, 1, 0.4]); m.u.domain = m.s", [0, 0.4, 1]),
    ("law(m); m.s = pyo.Set(initialize=[0, 1, 5]); m.u.domain = m.s", [0, 1, 5]),
    ("m = law(base(domain=lambda m, t: pyo.Binary))", [0, 1]),
]


@pytest.mark.parametrize(("lines", "values"), STEPPED)
def test_a_control_keeps_its_discrete_domain(lines, values):
    run = ocp.simulate(adopt(build(lines), ["u"]), 2, {"u": values[-1]})
    assert run.series["u"].values == tuple(values)
    assert run.sample("x", 2) == pytest.approx(2 * values[-1])


def test_an_adopted_binary_is_scheduled():
    # One whole unit of time on leaves x at 1, which is the nearest to 0.7.
    problem = ocp.OptimalControl(adopt(law(base(domain=pyo.Binary)), ["u"]), 2, intervals=2)
    problem.miss = ocp.FinalCost(lambda m, t: (m.x[t] - 0.7) ** 2)
    solution = ocp.solve(problem)
    assert solution.verified and solution.objective == pytest.approx(0.09)
    assert sum(data.is_binary() for data in problem.discretize().u.values()) == 2


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize("role", ["disturbances", "controls"])
def test_an_immutable_param_is_no_input(timed, role):
    m = base()
    m.d = pyo.Param(*[m.t] * timed, initialize=1)
    law(m, lambda m, t: m.d[t] if timed else m.d)
    with pytest.raises(ocp.ModelError, match=r"'d'.*mutable=True"):
        adopt(m, **{role: {"d": 2.0}})
