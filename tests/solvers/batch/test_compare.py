import math
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_ocp as ocp
from pyomo_ocp.case_studies import fed_batch, van_der_pol
from pyomo_ocp.solvers.icrs.searcher import Searcher

SHORT = {"collocation": ocp.Collocation(), "search": ocp.ICRS(evaluations=2000)}


def test_a_row_tells_of_the_median_run():
    table = ocp.compare(van_der_pol.problem(), SHORT, [4, 5, 6], published={"best": 2.86726})
    alone = [ocp.solve(van_der_pol.problem(), ocp.ICRS(s, evaluations=2000)) for s in (4, 5, 6)]
    low, middle, high = sorted(solution.check.objective for solution in alone)
    row = table.loc["search"]
    assert isinstance(table, pd.DataFrame) and list(table["runs"]) == [1, 3]
    assert (row["best"], row["simulated"], row["spread"]) == (low, middle, high - low)
    assert table.loc["collocation", "objective"] == pytest.approx(2.86726, rel=1e-4)
    assert "best  2.86726" in str(table) and "search" in str(table[["objective"]])
    assert [panel.get_xlabel() for panel in table.plot().axes] == ["time", "evaluations", "seconds"]


def test_a_method_keeps_its_own_seed():
    table = ocp.compare(van_der_pol.problem(), {"a": ocp.ICRS(9, evaluations=100)})
    assert [solution.statistics["seed"] for solution in table.solutions["a"]] == [9]


def test_a_method_that_fails_gets_a_row_that_says_why(integrator):
    problem = ocp.OptimalControl(integrator(1), 1)
    problem.error, problem.effort = ocp.Tracking("x", 0), ocp.Tracking("u", 0)
    table = ocp.compare(problem, SHORT)
    assert list(table["verified"]) == [True, False] and math.isnan(table["objective"].iloc[1])
    assert "search: 3 of 3 runs: ICRS/DS needs finite bounds" in str(table)


def test_the_simulation_exposes_a_false_optimum():
    row = ocp.compare(fed_batch.problem(), {"coarse": ocp.Collocation(15)}).iloc[0]
    assert [row["objective"], row["simulated"]] == pytest.approx([31.15, 31.09], abs=0.005)
    assert not row["verified"] and "more elements" in row["message"]


def test_ctrl_c_keeps_the_rows_so_far(monkeypatch):
    burst = Searcher._burst

    def interrupted(searcher, *arguments):
        if searcher.evaluations > 500:
            raise KeyboardInterrupt
        burst(searcher, *arguments)

    monkeypatch.setattr(Searcher, "_burst", interrupted)
    table = ocp.compare(van_der_pol.problem(), SHORT | {"last": ocp.Hybrid()})
    assert list(table["status"]) == ["optimal", "interrupted", "not run"] and not table.complete
    with pytest.raises(KeyboardInterrupt):
        ocp.sweep(lambda seed: ocp.solve(van_der_pol.problem(), ocp.ICRS(seed)), [0, 1])


def dask_client():
    distributed = pytest.importorskip("dask.distributed")
    return distributed.Client(n_workers=2, threads_per_worker=1, dashboard_address=None)


@pytest.mark.parametrize(
    "make",
    [
        lambda: ThreadPoolExecutor(3),
        lambda: ProcessPoolExecutor(2, get_context("spawn")),
        dask_client,
    ],
    ids=["threads", "processes", "dask"],
)
@pytest.mark.slow
def test_results_do_not_depend_on_the_workers(make):
    def objectives(executor):
        table = ocp.compare(van_der_pol.problem(), SHORT, 4, executor)
        return [[solution.objective for solution in runs] for runs in table.solutions.values()]

    alone = objectives(None)
    with make() as executor:
        assert objectives(executor) == alone and len(set(alone[1])) == 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"methods": [ocp.ICRS()]}, "by label"),
        ({"methods": {"a": ocp.ICRS}}, "not a method"),
        ({"seeds": []}, "no seeds"),
        ({"executor": 2}, "not an executor"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ocp.ModelError, match=message):
        ocp.compare(van_der_pol.problem(), **arguments)


def recipe(dwell=1.0):
    """Fill to 2 at once, and top up in the cheap hour with an on/off pump."""
    m = ocp.Process()
    m.x, m.w = ocp.State(initial=0), ocp.Control(domain=pyo.Binary, initial=0)
    m.price = ocp.Disturbance(ocp.Signal([0, 4, 5], [2, 1, 3]))
    m.ode(m.x, lambda m, t: m.w[t])
    problem = ocp.Phases()
    problem.fill = ocp.OptimalControl(m, ocp.Free(1, 3))
    problem.fill.full = ocp.FinalConstraint(lambda m, t: m.x[t] >= 2)
    problem.fill.haste = ocp.MinimumTime(1.5)
    problem.top = ocp.OptimalControl(m, 4, intervals=8)
    problem.full = ocp.FinalConstraint(lambda m, t: m.x[t] >= 2.9)
    problem.top.bill = ocp.IntegralCost(lambda m, t: m.price[t] * m.w[t])
    problem.rest = ocp.MinimumDwell("w", dwell)
    return problem


@pytest.mark.slow
def test_phases_with_schedules_are_compared_and_drawn():
    methods = {"collocation": ocp.Collocation(), "search": ocp.ICRS(0)}
    with ThreadPoolExecutor(1) as pool:
        table = ocp.compare(recipe(), methods | {"paper": ocp.ICRS.paper(5, seed=0)}, None, pool)
    assert list(table["verified"]) == [True, True, False]
    assert list(table["objective"])[:2] == pytest.approx([4, 4], rel=1e-3)
    assert "cannot solve ocp.Phases" in table.loc["paper", "message"]
    assert table.plot().axes[0].get_yticks().tolist() == [0, 1]


def test_a_store_keeps_phases_and_the_relaxed_objective(tmp_path):
    calls = []

    def solve(dwell):
        calls.append(dwell)
        return ocp.solve(recipe(dwell), ocp.ICRS(0))

    (first,), (again,) = (ocp.sweep(solve, [1.0], store=tmp_path) for _ in range(2))
    assert calls == [1.0] and again.summary() == first.summary()
    assert again.relaxed == pytest.approx(3.9, rel=1e-2)
    assert again.phases["top"].sample("w", 4.5) == 1
