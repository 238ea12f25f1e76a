"""Mistakes of a new user. Each message must name the cause and the remedy."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import DerivativeVar

import pyomo_ocp as ocp

# What is done to a sound problem `p` with the process `m`; the cause; the remedy.
MISTAKES = [
    ("m.y = ocp.State(initial=0)", "no equation for .* state 'y'", r"m\.ode"),
    ("m.z = ocp.Algebraic()", "no equation for the algebraic 'z'", "pyo.Constraint"),
    ("m.y = ocp.State(); m.ode(m.y, lambda m, t: 1)", "'y' has no initial", "initial="),
    ("m.ode(m.x, lambda m, t: 1)", "too many equations: 'x_ode", "Remove one"),
    ("m.ode(m.u, lambda m, t: 1)", "'u' is not a state", "ocp.State"),
    ("m.y = ocp.State(initial=math.nan)", "'y' is NaN", "finite"),
    ("m.k = ocp.Parameter(math.nan)", "'k' is NaN", "finite"),
    ("m.k = ocp.Parameter()", "'k' has no value", "ocp.Parameter"),
    ("m.w = ocp.Control(bounds=(1, 0))", "'w' are reversed", r"\(lower, upper\)"),
    ("m.w = ocp.Control(bounds=1)", "bounds of 'w'", r"\(lower, upper\)"),
    ("m.k = ocp.Parameter(ocp.Free(2, 1))", "'k' are reversed", r"\(lower, upper\)"),
    ("p.horizon = ocp.Free(2, 1)", "horizon are reversed", r"\(lower, upper\)"),
    ("p.horizon = -1", "horizon is -1", "above zero"),
    ("m.y = ocp.State(1.0)", "1.0 is not one", "initial="),
    ("m.y = ocp.State(initial=0, guess=1)", "no argument 'guess'", "It takes initial"),
    ("m.y = ocp.State", "'y' lacks parentheses", r"ocp.State\("),
    ("m.y = ocp.State([1, 2], initial={3: 0})", "'y' has the index 3", "Use: 1, 2"),
    ("m.x = ocp.State(initial=1)", "already has a component 'x'", "another name"),
    ("m.y = pyo.Var(m.t)", "Var 'y'", "Give it a role"),
    ("m.d = pyo.Param(m.t, default=0)", "Param 'd'", "ocp.Disturbance"),
    ("m.o = pyo.Objective(expr=m.x[1])", "Objective 'o'", "ocp.IntegralCost"),
    ("m.s = DerivativeVar(m.u)", "DerivativeVar 's'", "ocp.State"),
    ("m.x[1].fix(1)", "'x' is fixed at a point", "ocp.FinalConstraint"),
    ("m.c = pyo.Constraint(expr=m.x[1] == 1)", "'c' constrains one point", "FinalConstraint"),
    ("p.c = ocp.IntegralCost(lambda m, t: m.y[t])", "'c' fails .* 'y'", "spelling"),
    ("p.c = ocp.IntegralCost(lambda m, t: m.x**2)", "'c' fails", r"m\.x\[t\]"),
    ("p.c = ocp.IntegralCost(lambda m, t: m.x)", "'c' returns all of 'x'", r"m\.x\[t\]"),
    ("p.c = ocp.IntegralCost(lambda m, t: math.exp(m.x[t]))", "'c' fails", "pyo.exp"),
    ("p.c = ocp.IntegralCost(lambda m, t: max(m.x[t], 0))", "'c' fails", "Expr_if"),
    ("p.c = ocp.IntegralCost(lambda m, t: m.x[t] ^ 2)", "'c' fails", r"\*\*"),
    ("p.c = ocp.IntegralCost(lambda t: t)", "'c' needs a rule", r"\(m, t\)"),
    ("p.c = ocp.IntegralCost(lambda m, t: None)", "'c' returns None", "Return a number"),
    ("p.c = ocp.IntegralCost(m.x[1] ** 2)", "takes a rule", "lambda m, t"),
    ("p.c = ocp.IntegralCost(lambda m, t: m.x[t] * math.nan)", "'c' uses .* NaN", "finite"),
    ("p.c = ocp.IntegralCost(lambda m, t: m.u[0])", r"'c' uses 'u\[0\]'", "rule's t"),
    ("p.c = ocp.FinalCost(lambda m, t: m.x[5])", "'c' fails", "rule's own t"),
    ("p.c = ocp.FinalCost(lambda m, t: other.x[t])", "'c' uses .* another process", "rule's own"),
    ("p.c = ocp.PathConstraint(lambda m, t: m.x[t] - 1)", "'c' .* not a relation", "<= 1"),
    ("p.c = ocp.PathConstraint(lambda m, t: (2, m.x[t], 1))", "'c' are reversed", "lower, upper"),
    ("p.c = ocp.IntegralConstraint(lambda m, t: m.u[t], (2, 1))", "'c' are reversed", "lower"),
    ("p.c = ocp.Tracking('X', 1)", "for 'c' to track named 'X'", "Did you mean 'x'"),
    ("p.c = ocp.Tracking('x', [1, 2])", "reference of 'c'", "ocp.Signal"),
    ("p.c = ocp.RateLimit('x', 1)", "no control for 'c' named 'x'", "Use one of: u"),
    ("p.c = ocp.MovePenalty('u', -1)", "weight of 'c'", "not negative"),
    ("p.c = ocp.MinimumTime()", "'c' .* horizon is fixed", "ocp.Free"),
    ("p.c = lambda m, t: m.x[t]", "'c' is not a cost or constraint", "ocp.IntegralCost"),
    ("del p.cost", "no cost", "ocp.IntegralCost"),
    ("ocp.solve(m)", "not Process", "ocp.OptimalControl"),
    ("ocp.solve(p, 'collocation')", "not a method", r"ocp.Collocation\(\)"),
    ("ocp.solve(p, ocp.Collocation(elements=0))", "elements is 0", "at least 1"),
    ("ocp.solve(p, ocp.Collocation(scheme='gauss'))", "'gauss'", "'legendre'"),
    ("ocp.solve(p, ocp.Collocation(options={'toll': 1}))", "toll", "manual"),
    ("ocp.solve(p, ocp.Collocation(10**12))", "above the limit", "PYOMO_OCP_MAX_SIZE"),
    ("p.intervals = 10**12; ocp.solve(p, ocp.ICRS())", "above the limit", "PYOMO_OCP_MAX_SIZE"),
    ("ocp.solve(p, ocp.Hybrid(collocation=ocp.Collocation(10**12)))", "above the", "MAX_SIZE"),
    ("m.y = ocp.State(range(10**12))", "'y' needs .* above the limit", "PYOMO_OCP_MAX_SIZE"),
    ("ocp.solve(p, guess=0.5)", "guess is a float", "dictionary"),
    ("ocp.solve(p, guess={'v': 1})", "to guess named 'v'", "Use one of: x, u"),
    ("m.d = ocp.Delay(m.u, 1)", "'d' needs the value of 'u' before", "initial="),
    ("m.d = ocp.Delay(m.x[0], 1)", "'d' delays 'x.0.', which is not a state", r"ocp.Delay\(m.u"),
    ("m.d = ocp.Delay(m.u, -1)", "length of 'd'", "not negative"),
    ("ocp.simulate(m, 1, inputs={'v': 1})", "named 'v'", "Use one of: u"),
    ("ocp.simulate(m, 1, initial={'x': math.nan})", "'x' is NaN", "finite"),
    (
        "m.y = ocp.State(initial=0); m.ode(m.y, lambda m, t: pyo.sqrt(m.y[t] - 2))",
        r"'y' is NaN at time 0: sqrt\(\(y-2\)\)",
        "Change the initial values",
    ),
    (
        "p.c = ocp.IntegralCost(lambda m, t: pyo.log(-1 - m.x[t] ** 2))",
        "'c' is NaN at time 0: log",
        "correct the expression",
    ),
    (
        "m.z = ocp.Algebraic(); m.y = ocp.State(initial=0); m.ode(m.y, lambda m, t: m.z[t]);"
        "m.tie = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == m.x[t])",
        "algebraic 'z', while 'tie' .* index above one",
        "Differentiate",
    ),
]


@pytest.mark.parametrize(("mistake", "cause", "remedy"), MISTAKES, ids=[m[0] for m in MISTAKES])
def test_the_message_names_cause_and_remedy(mistake, cause, remedy, integrator, capfd):
    m = integrator(bounds=(-1, 1))
    p = ocp.OptimalControl(m, horizon=2)
    p.cost = ocp.Tracking("x", 1)
    scope = {"m": m, "p": p, "other": integrator(), "DerivativeVar": DerivativeVar}
    with pytest.raises(ocp.ModelError, match=cause) as caught:
        exec(mistake, scope | {"ocp": ocp, "pyo": pyo, "math": math, "np": np})
        ocp.solve(p)
    caught.match(remedy)
    assert capfd.readouterr() == ("", "")


def test_a_refused_declaration_leaves_the_name_free():
    m = ocp.Process()
    with pytest.raises(ocp.ModelError):
        m.x = ocp.State(initial=0, bounds=(1, 0))
    m.x = ocp.State(initial=0)
    with pytest.raises(ocp.ModelError):
        m.ode(m.x, lambda m, t: m.missing[t])
    m.ode(m.x, lambda m, t: 2)
    assert ocp.simulate(m, 3).sample("x", 3) == pytest.approx(6)
