"""In a block over time, a guess may use the time as a number. Nothing else may."""

import math
from functools import partial

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_ocp as ocp


def adopted(rule):
    """dx/dt = b.y, with a mutable Param f = t."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 2))
    m.x = pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.x[0].fix(0)
    m.f = pyo.Param(m.t, initialize=lambda m, t: t, mutable=True)
    m.b = pyo.Block(m.t, rule=rule)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.b[t].y)
    return ocp.Process.from_pyomo(m, [])


def end(rule):
    return ocp.simulate(adopted(rule), 2).sample("x", 2)


GUESSES = {
    "math": lambda m, t: math.exp(-2 * t),
    "numpy": lambda m, t: np.interp(t, [0, 2], [1, 3]),
    "branch": lambda m, t: 1 if t < 0.7 else 2,
    "value": lambda m, t: pyo.value(t),
    "param": lambda m, t: max(1, pyo.value(m.f[t])),
}


@pytest.mark.parametrize("name", GUESSES)
def test_a_guess_may_be_any_python(name, caplog):
    def rule(b, t, slope=3):
        b.k = pyo.Var(initialize=slope)
        b.k.fix()
        b.z = pyo.Var([1, 2], initialize=lambda b, k: math.sin(k * t))
        b.y = pyo.Var(initialize=GUESSES[name](b.model(), t), within=pyo.NonNegativeReals)
        b.law = pyo.Constraint(expr=b.y == b.k * t)

    assert end(rule) == pytest.approx(6) and not caplog.records


def ramp(b, t, *, slope):
    b.y = pyo.Var(initialize=math.cos(t))
    b.law = pyo.Constraint(expr=b.y == slope * t)


class Builder:
    slope = 3

    def rule(self, b, t):
        b.y = pyo.Var(initialize=math.cos(t))
        b.law = pyo.Constraint(expr=b.y == self.slope * t)


@pytest.mark.parametrize("rule", [partial(ramp, slope=3), Builder().rule])
def test_the_rule_may_be_a_partial_or_a_method(rule):
    assert end(rule) == pytest.approx(6)


def test_a_guess_may_be_set_later_from_an_expression():
    def rule(b, t):
        b.y = pyo.Var()
        b.y.value = 2 * t + b.model().f[t]
        b.law = pyo.Constraint(expr=b.y == 3 * t)

    assert end(rule) == pytest.approx(6)


def test_a_guess_that_is_then_fixed_is_refused():
    def rule(b, t):
        b.y = pyo.Var(initialize=100 if 1.3 < t < 1.31 else 0)
        b.y.fix()

    with pytest.raises(ocp.ModelError, match=r"'b\.y'"):
        adopted(rule)


# Each is zero at every point at which the rule is evaluated.
PULSES = {
    "branch": lambda m, t: 100 if 1.3 < pyo.value(t) < 1.31 else 0,
    "max": lambda m, t: max(0, pyo.value(100 - 1e4 * abs(t - 1.3))),
    "param": lambda m, t: 100 if 1.3 < pyo.value(m.f[t]) < 1.31 else 0,
    "attribute": lambda m, t: 100 if 1.3 < m.f[t].value < 1.31 else 0,
    "math": lambda m, t: max(0, math.cos(pyo.value(t) - 1.3) - 0.9999),
}


@pytest.mark.parametrize("name", PULSES)
@pytest.mark.parametrize("guess", [lambda t: 0, lambda t: t, math.sin], ids=["0", "t", "sin"])
def test_a_narrow_pulse_from_the_value_of_the_time_is_refused(name, guess):
    def rule(b, t):
        b.y = pyo.Var(initialize=guess(t))
        b.law = pyo.Constraint(rule=lambda b: b.y == PULSES[name](b.model(), t))

    with pytest.raises(ocp.ModelError, match="'b' branches on the time"):
        adopted(rule)
