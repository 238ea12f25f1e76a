import shutil
import subprocess
import sys
import uuid
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pyomo_ocp as ocp
from pyomo_ocp.case_studies import van_der_pol


def counted(calls):
    def square(case):
        calls.append(case)
        return np.square(case)

    return square


def test_one_failing_case_loses_no_other_and_is_tried_again(tmp_path):
    for _ in range(2):
        with pytest.warns(ocp.OcpWarning, match="1 of 3 cases failed.*ZeroDivisionError"):
            results = ocp.sweep(lambda k: 1 / k, {"a": 2, "b": 0, "c": 4}, store=tmp_path)
        assert (results["a"], results["c"], results["b"].case) == (0.5, 0.25, 0)
        assert not results["b"] and len(list(tmp_path.iterdir())) == 2


def test_a_sweep_resumes_after_a_kill(tmp_path):
    script = """
import os, sys, pyomo_ocp as ocp
def square(case):
    return os._exit(9) if case == 3 else case**2
ocp.sweep(square, range(5), store=sys.argv[1])
"""
    assert subprocess.run([sys.executable, "-c", script, tmp_path]).returncode == 9
    calls = []
    assert ocp.sweep(counted(calls), np.arange(5)[::-1], store=tmp_path) == [16, 9, 4, 1, 0]
    assert calls == [4, 3]


def test_repeated_and_damaged_cases_are_run(tmp_path):
    calls = []
    ocp.sweep(counted(calls), [2], store=tmp_path)
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.warns(ocp.OcpWarning, match="run again"):
        assert ocp.sweep(counted(calls), [2, 2], store=tmp_path) == [4, 4]
    assert calls == [2, 2, 2]


def test_a_store_of_another_function_is_noticed(tmp_path):
    ocp.sweep(counted([]), [2], store=tmp_path)
    with pytest.warns(ocp.OcpWarning, match=r"made by square\(\), not by abs\(\)"):
        ocp.sweep(abs, [2], store=tmp_path)


def test_what_a_store_cannot_hold(tmp_path):
    with pytest.warns(ocp.OcpWarning, match="returned but not kept"):
        assert ocp.sweep(range, [2], store=tmp_path) == [range(2)]
    with pytest.raises(ocp.ModelError, match=r"holds a OptimalControl.*name each"):
        ocp.sweep(ocp.solve, [van_der_pol.problem()], store=tmp_path)


@pytest.mark.slow
def test_a_sweep_on_a_dask_cluster(tmp_path):
    distributed = pytest.importorskip("dask.distributed")

    def solve(elements):
        return ocp.solve(van_der_pol.problem(), ocp.Collocation(elements, controls="constant"))

    with (
        distributed.LocalCluster(n_workers=2, dashboard_address=None) as cluster,
        distributed.Client(cluster) as client,
        pytest.warns(ocp.OcpWarning, match="number of elements is 0"),
    ):
        first = ocp.sweep(solve, [10, 0, 100], client.get_executor(), tmp_path)
    again = ocp.sweep(solve, [10, 100], store=tmp_path)
    assert [s.objective for s in again] == pytest.approx([2.9261, 2.86778], abs=5e-5)
    assert [s.statistics for s in again] == [s.statistics for s in first if s]


def test_a_store_of_version_1_still_knows_its_cases(tmp_path):
    # It holds the least ∫x² + u² for dx/dt = u from x = 1, which is tanh(1), by each method.
    shutil.copytree(Path(__file__).parent / "saved/version-1", tmp_path / "store")
    methods = [
        ocp.Collocation(),
        ocp.Euler(),
        ocp.ICRS(0),
        ocp.ICRS.paper(5, seed=0),
        ocp.Hybrid(0),
    ]

    def regulate(method):
        raise AssertionError("The store should have had this case.")

    found = ocp.sweep(regulate, methods, store=tmp_path / "store")
    assert [each.method for each in found] == ["collocation", "euler", "icrs", "icrs", "hybrid"]
    assert [each.objective for each in found] == pytest.approx([np.tanh(1)] * 5, rel=5e-3)


@pytest.mark.parametrize("cases", [[1, 1, 1], {"a": None, "b": None, "c": None}])
def test_dask_runs_a_repeated_case_each_time(cases):
    distributed = pytest.importorskip("dask.distributed")
    with distributed.Client(processes=False, dashboard_address=None) as client:
        runs = [ocp.sweep(lambda _: uuid.uuid4().hex, cases, client) for _ in range(2)]
    draws = [draw for run in runs for draw in (run if cases == [1, 1, 1] else run.values())]
    assert len(set(draws)) == 6


CALLS = []


def scaled(case, factor=1, table=None):
    CALLS.append(case)
    return factor * case if table is None else float(np.sum(table(case)))


def lookup(table, case):
    return scaled(case, table=table.iloc.__getitem__)


@dataclass
class Scaler:
    factor: float

    def run(self, case):
        return scaled(case, self.factor)


@pytest.mark.parametrize(
    "times",
    [
        lambda k: partial(scaled, factor=k),
        lambda k: partial(Scaler.run, Scaler(k)),
        lambda k: Scaler(k).run,
        lambda k: partial(scaled, table=ocp.Lookup([0, 4], [0, 4 * k])),
        lambda k: partial(lookup, pd.DataFrame({"y": k * np.arange(4)})),
    ],
    ids=["keyword", "position", "method", "lookup", "frame"],
)
def test_a_store_tells_apart_what_a_function_is_bound_to(times, tmp_path):
    CALLS.clear()
    for factor in (2, 5, 2, 5):
        assert ocp.sweep(times(factor), [1, 3], store=tmp_path) == [factor, 3 * factor]
    assert CALLS == [1, 3, 1, 3]


def test_a_partial_does_not_take_the_results_of_the_plain_function(tmp_path):
    functions = [scaled, partial(scaled, factor=3), partial(scaled, table=np.square), scaled]
    assert [ocp.sweep(each, [2], store=tmp_path) for each in functions] == [[2], [6], [4], [2]]


def test_a_store_warns_of_an_argument_that_it_cannot_recognise(tmp_path):
    ocp.sweep(partial(scaled, table=lambda x: x), [2], store=tmp_path)
    with pytest.warns(ocp.OcpWarning, match="cannot tell whether they were made with this func"):
        ocp.sweep(partial(scaled, table=lambda x: -x), [2], store=tmp_path)


def test_a_store_of_version_1_resumes_for_the_first_partial_that_asks(tmp_path):
    shutil.copytree(Path(__file__).parent / "saved/version-1", tmp_path / "store")

    def regulate(method, weight):
        return weight

    def run(weight):
        return ocp.sweep(partial(regulate, weight=weight), [ocp.Euler()], store=tmp_path / "store")

    assert run(1)[0].method == "euler"
    assert run(2) == [2] and run(1)[0].method == "euler"
