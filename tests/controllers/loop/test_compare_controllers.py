import math
from types import SimpleNamespace

import numpy as np
from pytest import approx

import pyomo_ocp as ocp


def constant(u):
    return SimpleNamespace(dt=0.5, step=lambda t, v: {"u": u}, setpoints=lambda t: {"x": 1})


def test_costs_and_violations_match_closed_forms(lag, tracking):
    m, ways = lag(bounds=(None, 1.5)), {"one": constant(1), "two": constant(2)}
    table = ocp.compare_controllers(m, ways, 3)
    assert table.loc["one", "cost"] == approx((1 - math.exp(-6)) / 2)
    assert list(table["violation"]) == approx([0, 2 * (1 - math.exp(-3)) - 1.5])
    table = ocp.compare_controllers(m, ways, 3, cost=tracking(m))
    errors = 2 * (1 - np.exp(-0.5 * np.arange(1, 7))) - 1
    assert table.loc["two", "cost"] == approx(errors @ errors + 0.1 * 2**2)
    assert len(table.plot().axes[0].lines) == 2 + 1 + 1  # with the set point and the bound


def test_a_limit_that_one_controller_knows_judges_all(lag):
    careful = constant(1)
    careful.limits = {"x": (0, 1.5)}
    table = ocp.compare_controllers(lag(), {"careful": careful, "bold": constant(2)}, 3)
    assert table.loc["bold", "violation"] == approx(2 * (1 - math.exp(-3)) - 1.5)


def test_a_set_point_that_one_controller_has_judges_all(lag):
    ways = {"idle": ocp.Law(0.5, lambda t, values: {"u": 0}), "one": constant(1)}
    assert ocp.compare_controllers(lag(), ways, 3).loc["idle", "cost"] == approx(3)


def test_all_get_the_same_noise(lag):
    ways = {"a": constant(1), "b": constant(-1)}
    runs = ocp.compare_controllers(lag(), ways, 3, noise={"x": 1}).runs.values()
    a, b = ((run.sample("measured.x") - run.sample("x"))[:-1] for run in runs)
    assert a == approx(b) and a.std() > 0.05


def test_a_loop_that_fails_gets_a_row_that_says_why(lag, tracking):
    m, upset = lag(bounds=(None, 2)), {"d": ocp.Signal([0, 1], [0, 50])}
    ways = {
        how: ocp.MPC(tracking(m), 0.2, preview=False, on_failure=how) for how in ("raise", "plan")
    }
    table = ocp.compare_controllers(m, ways, 2, inputs=upset)
    assert list(table["status"]) == ["failed", "finished"]
    assert list(table["failures"]) == [1, 4]
    assert "raise: The step at time 1.2 failed" in str(table)
    assert math.isnan(table.loc["raise", "cost"]) and not table.succeeded
