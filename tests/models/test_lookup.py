"""Tables as functions: their values, their derivatives and their refusals."""

import copy
import pickle

import casadi as ca
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import replace_expressions
from pyomo.util.check_units import assert_units_consistent
from scipy import interpolate as scipy

import pyomo_ocp as ocp
from pyomo_ocp.solvers.dae.lookups import interpolate
from pyomo_ocp.solvers.dae.switches import Switches

X, Y = np.array([0, 1, 1.5, 4, 7]), np.array([0, 0, 2, 2.5, -1])
SECOND = np.array([-1, 0, 0.2, 3])
GRID = np.random.default_rng(0).normal(size=(5, 4))
FORMS = pytest.mark.parametrize(
    ("kind", "outside"), [(k, o) for k in ("smooth", "linear") for o in ("hold", "extend")]
)


def compiled(table):
    """The value and the gradient that the solvers work with, of a row for each argument."""
    x = ca.SX.sym("x", len(table.axes))
    value = interpolate(table, *ca.vertsplit(x))
    function = ca.Function("table", [x], [value, ca.gradient(value, x)])
    return lambda *rows: [each.full().squeeze() for each in function(np.vstack(rows))]


@FORMS
def test_values_and_slopes_are_those_of_scipy(kind, outside):
    line = scipy.make_interp_spline(X, Y, k=1)
    curve = scipy.PchipInterpolator(X, Y) if kind == "smooth" else line
    at = np.linspace(-2, 9, 200)
    inside = at.clip(0, 7)
    slopes = curve(inside, 1) * ((at == inside) | (outside == "extend"))
    values = curve(inside) + slopes * (at - inside)
    table = ocp.Lookup(X, Y, kind, outside)
    assert table(at) == pytest.approx(values, abs=1e-13)
    assert compiled(table)(at) == [pytest.approx(each, abs=1e-13) for each in (values, slopes)]
    assert table(X).tolist() == compiled(table)(X)[0].tolist() == Y.tolist()


@FORMS
def test_the_slope_on_a_point_is_that_of_its_sides_within_the_table(kind, outside):
    values = Y + X
    sides = np.pad(np.diff(values) / np.diff(X), 1, mode="edge")
    smooth = scipy.PchipInterpolator(X, values)(X, 1)
    expected = smooth if kind == "smooth" else (sides[1:] + sides[:-1]) / 2
    assert compiled(ocp.Lookup(X, values, kind, outside))(X)[1] == pytest.approx(expected)


@FORMS
def test_a_table_is_no_switch_and_hides_no_nan(kind, outside):
    table, x = ocp.Lookup(X, Y, kind, outside), ca.SX.sym("x")
    assert len(Switches(x, interpolate(table, x))) == 0
    assert np.isnan([table(np.nan), compiled(table)([np.nan])[0]]).all()


def test_small_values_beside_large_ones_keep_their_digits():
    table = ocp.Lookup([1e-9, 2e-9, 3e-9, 4e-9], [1e12, 1, 3e-12, 1e-12], "linear")
    value, slope = compiled(table)([3.5e-9])
    assert [table(3.5e-9) / 2e-12, value / 2e-12, slope / -2e-3] == pytest.approx([1, 1, 1])


@FORMS
def test_two_arguments_give_a_bilinear_function_exactly(kind, outside):
    def law(a, b):
        return 1 + 2 * a - b + 0.3 * a * b

    table = ocp.Lookup((X, SECOND), law(X[:, None], SECOND), kind, outside)
    a, b = np.random.default_rng(1).uniform([-2, -3], [9, 5], (300, 2)).T
    expected = law(a, b) if outside == "extend" else law(a.clip(0, 7), b.clip(-1, 3))
    assert table(a, b) == pytest.approx(expected)
    assert compiled(table)(a, b)[0] == pytest.approx(expected)


def test_a_linear_grid_is_that_of_scipy():
    a, b = np.random.default_rng(2).uniform([0, -1], [7, 3], (300, 2)).T
    expected = scipy.RegularGridInterpolator((X, SECOND), GRID)((a, b))
    assert ocp.Lookup((X, SECOND), GRID, "linear")(a, b) == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(5))
def test_a_smooth_grid_stays_within_each_cell_and_has_no_kink(seed):
    rng = np.random.default_rng(seed)
    grid = np.exp(3 * rng.normal(size=(5, 4))).cumsum(axis=0).cumsum(axis=1) if seed else GRID
    table, shares = ocp.Lookup((X, SECOND), grid), np.linspace(0, 1, 30)
    assert table(X[:, None], SECOND) == pytest.approx(grid)
    for i, j in np.ndindex(4, 3):
        a, b = np.interp(i + shares, range(5), X), np.interp(j + shares, range(4), SECOND)
        values, corners = table(a[:, None], b), grid[i : i + 2, j : j + 2]
        assert [values.min(), values.max()] == pytest.approx([corners.min(), corners.max()])
    at = rng.uniform(0, 3, 3), rng.uniform(0, 3, 2)
    for a, b, da, db in [(X[1:-1], at[0], 1e-10, 0), (at[1], SECOND[1:-1], 0, 1e-10)]:
        before, after = (compiled(table)(a + side * da, b + side * db) for side in (-1, 1))
        assert before[0] == pytest.approx(table(a, b))
        assert before[1] == pytest.approx(after[1], abs=1e-6 * np.abs(grid).max())


def test_it_takes_what_users_have_and_keeps_its_own_copy():
    frame, values = pd.DataFrame({"T": [400, 350, 300], "cp": [4, 2, 1]}), np.array([4.0, 2, 1])
    table, other = (ocp.Lookup(frame["T"], y, "linear") for y in (frame["cp"], values))
    values[:] = 0
    assert type(table(325)) is float and table(325) == other(325) == 1.5
    assert table([[300], [375]]).tolist() == [[1], [3]]
    assert table(frame["T"]).tolist() == [4, 2, 1]
    assert pickle.loads(pickle.dumps(table))(375) == 3


def test_pyomo_evaluates_prints_copies_and_replaces_it():
    table, m = ocp.Lookup([0, 2], [1, 5], name="cp"), pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], initialize={0: 0.5, 1: 1}, units=pyo.units.K)
    m.p = pyo.Param(initialize=1, mutable=True)
    m.y = pyo.Var(bounds=(0, table(m.p)))
    m.e = pyo.Expression(expr=table(m.x[0]) * pyo.units.J)
    m.p = 2
    assert (pyo.value(m.e), m.y.ub, str(table(m.x[0]))) == (2, 5, "cp(x[0])")
    assert [pyo.value(each) for each in table([m.x[1], 0])] == [3, 1]
    assert pyo.value(replace_expressions(table(m.x[0]), {id(m.x[0]): m.x[1]})) == 3
    assert replace_expressions(table(m.p), {id(m.p): 0.5}) == 2
    for other in (m.clone(), copy.deepcopy(m), pickle.loads(pickle.dumps(m))):
        other.x[0] = 2
        assert (pyo.value(other.e), pyo.value(m.e)) == (5, 2)
    assert_units_consistent(m)
    assert pyo.value(pyo.units.convert(m.e, pyo.units.kJ)) == pytest.approx(0.002)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 2, 1, 3], [1, 2, 3, 4]), "out of order: 1 follows 2"),
        (([0, 1, 1], [1, 2, 3]), "hold 1 twice"),
        (([0, 1, 2], [1, 2]), "3 points, but 2 values"),
        (([0, 1], 2), "2 points, but 1 values"),
        (([0], [1]), "two or more"),
        (([0, 1], [1, None]), r"values of a Lookup hold nan at \[1\]"),
        (([0, np.inf], [1, 2]), "points of a Lookup hold inf"),
        (([0, 1], np.ma.masked_equal([1, -999], -999)), "hold nan"),
        ((["low", "high"], [1, 2]), "not a table of real numbers"),
        ((pd.date_range("2024", periods=2), [1, 2]), "not a table of real numbers"),
        (([0, 1], [1, pyo.Var()]), "multiply its result by a parameter"),
        (((X, SECOND), GRID.T), "5 by 4 points, but 4 by 5 values.*transpose"),
        (((X, SECOND), [[1], [1, 2]]), "rows of equal length"),
        (((X, [0, 2, 1, 3]), GRID), "second points of a Lookup are out of order"),
        (((X, X, X), np.ones((5, 5, 5))), "3 axes"),
        ((X, Y, "cubic"), "Choose from 'smooth', 'linear'"),
        ((X, Y, "linear", "wrap"), "Choose from 'hold', 'extend'"),
    ],
)
def test_a_bad_table_is_refused(arguments, message):
    with pytest.raises(ocp.ModelError, match=message):
        ocp.Lookup(*arguments)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda m, t: np.interp(m.x[t], X, Y), r"ocp\.Lookup"),
        (lambda m, t: scipy.interp1d(X, Y)(2 * m.time[t]), r"ocp\.Lookup"),
        (lambda m, t: scipy.CubicSpline(X, Y)(m.x[t]), r"ocp\.Lookup"),
        (lambda m, t: ocp.Lookup(X, Y)(m.x[t], 1), "takes one argument, and was given 2"),
        (lambda m, t: ocp.Lookup(X, Y)(m.x), "all of 'x'. Index it"),
        (lambda m, t: ocp.Lookup(X, Y)(m.x[t] > 1), "numbers or Pyomo expressions"),
        (lambda m, t: ocp.Lookup(X, Y)("x"), "numbers or Pyomo expressions"),
        (lambda m, t: ocp.Lookup(X, Y)(t), "bare index t"),
        (lambda m, t: ocp.Lookup(X, Y)(t) * m.x[t], "bare index t"),
        (lambda m, t: ocp.Lookup((X, X), np.eye(5))(m.x[t], t), "bare index t"),
        (lambda m, t: ocp.Lookup(X, Y + (t > 0))(m.x[t]), "one formula for every instant"),
    ],
)
def test_a_bad_use_is_refused(rule, message):
    m = ocp.Process()
    m.x = ocp.State(initial=0)
    with pytest.raises(ocp.ModelError, match=message):
        m.ode(m.x, rule)
        ocp.simulate(m, 1)


def test_units_are_checked_around_a_table():
    m, table = ocp.Process(time_units="s"), ocp.Lookup([0, 10], [2, 2])
    m.T = ocp.State(initial=1, units="K")
    m.h = ocp.Parameter(1, units="m")
    m.ode(m.T, lambda m, t: table(m.T[t]))
    assert ocp.simulate(m, 1).sample("T", 1) == pytest.approx(3)
    m.odd = pyo.Expression(m.t, rule=lambda m, t: table(m.T[t] + m.h))
    with pytest.raises(ocp.ModelError, match="adds K to m"):
        ocp.simulate(m, 1)
