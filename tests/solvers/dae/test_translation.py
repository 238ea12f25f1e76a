"""Models whose size or shape would defeat a plain recursion."""

import math

import casadi as ca
import pyomo.environ as pyo
import pytest

import pyomo_ocp as ocp
from pyomo_ocp.models.matching import Matching
from pyomo_ocp.solvers.dae.graphs import replay


def test_a_shared_subexpression_is_walked_once():
    # Written out, the last expression has 2**40 leaves. It equals x.
    m = ocp.Process()
    m.x = ocp.State(initial=1)
    m.mean = pyo.Expression(
        range(41),
        m.t,
        rule=lambda m, k, t: (m.mean[k - 1, t] + m.mean[k - 1, t]) / 2 if k else m.x[t],
    )
    m.ode(m.x, lambda m, t: -m.mean[40, t])
    assert ocp.simulate(m, 1).sample("x", 1) == pytest.approx(math.exp(-1), rel=1e-6)


def test_a_long_chain_of_equations_is_matched():
    # The last equation displaces every one before it.
    count = 5000
    matching = Matching([*([k, k + 1] for k in range(count)), [0]])
    assert matching.equation_of == {0: count} | {k + 1: k for k in range(count)}


def test_an_unknown_operation_is_refused():
    x = ca.SX.sym("x")
    inner = ca.Function("inner", [x], [x**3], {"never_inline": True})
    outer = ca.Function("outer", [x], [inner(x)])
    with pytest.raises(ocp.ModelError, match="operation"):
        replay(outer, lambda *_: 1.0, float, lambda *_: 1.0)
