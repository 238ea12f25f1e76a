"""Steady states and linear models of processes with conditions."""

import pyomo.environ as pyo
import pytest

import pyomo_ocp as ocp

when = pyo.Expr_if


def process(rate, initial=0, **control):
    m = ocp.Process()
    m.x, m.u = ocp.State(initial=initial), ocp.Control(initial=0, **control)
    m.ode(m.x, lambda m, t: rate(m.x[t], m.u[t]))
    return m


@pytest.mark.parametrize(
    ("rate", "rest", "pole"),
    [
        (lambda x, u: when(x < 2, 5, 3) - x, 3, -1),
        (lambda x, u: when(x < 2, 1, 8 - 2 * x), 4, -2),
    ],
)
def test_a_steady_state_beyond_a_switch_has_the_linear_model_of_its_side(rate, rest, pole):
    steady = ocp.steady_state(process(rate))
    assert steady["x"] == pytest.approx(rest)
    assert ocp.linearize(process(rate), steady).poles == pytest.approx([pole])


@pytest.mark.parametrize("below", [lambda x: x < 0.7, lambda x: x <= 0.7], ids=["<", "<="])
def test_a_state_comes_to_rest_where_its_feed_is_cut_off(below):
    m = process(lambda x, u: when(below(x), 0.3 - 0.1 * x, 0))
    assert ocp.steady_state(m)["x"] == pytest.approx(0.7, rel=1e-5)


@pytest.mark.parametrize(
    "rate", [lambda x, u: when(x < 2, 1, -3), lambda x, u: when(x < 2, 3, 0) - x]
)
def test_a_relay_has_no_steady_state_and_is_named(rate):
    with pytest.raises(
        ocp.SolveError, match=r"No steady state.*switch 'x<2' in the equation of 'x'"
    ):
        ocp.steady_state(process(rate))


@pytest.mark.parametrize(
    ("rate", "switch"),
    [
        (lambda x, u: when(x < 2, 2 - x, 4 - 2 * x), "x<2"),
        (lambda x, u: when(x <= 2, 1, 0) - x, "x<=2"),
        (lambda x, u: when(u > 0, 3 * u, u) - x, "0<u"),
        (lambda x, u: pyo.floor(x) - x, r"loor\(x"),
    ],
    ids=["kink", "jump", "control", "floor"],
)
def test_a_linear_model_on_a_switch_is_refused_by_name(rate, switch):
    with pytest.raises(
        ocp.ModelError, match=f"on the switch '.*{switch}.*' in the equation of 'x'"
    ):
        ocp.linearize(process(rate, 2))


def test_a_switch_in_an_output_counts_only_if_that_is_asked_for():
    m = process(lambda x, u: u - x, 2)
    m.alarm = pyo.Expression(m.t, rule=lambda m, t: when(m.x[t] > 2, 1, 0))
    assert ocp.linearize(m).poles == pytest.approx([-1])
    with pytest.raises(ocp.ModelError, match="switch '2<x' in 'alarm'"):
        ocp.linearize(m, outputs=["alarm"])


@pytest.mark.parametrize(
    ("rate", "gain"),
    [
        (lambda x, u: when(x > 2, (x - 2) ** 2, 0) + u - x, 1),
        (lambda x, u: when(u >= 0, 3 * u, 0) - x, 3),
    ],
    ids=["smooth", "bound"],
)
def test_a_switch_that_leaves_one_linear_model_is_no_obstacle(rate, gain):
    model = ocp.linearize(process(rate, 2, bounds=(0, 1)))
    assert (model.A.item(), model.B.item()) == pytest.approx((-1, gain))
