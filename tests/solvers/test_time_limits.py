import math
import time

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ocp as ocp
from pyomo_ocp.case_studies import van_der_pol
from pyomo_ocp.solvers import progress
from pyomo_ocp.solvers.icrs.compiled import machine
from pyomo_ocp.solvers.icrs.plant import Plant
from pyomo_ocp.solvers.simulation.stepper import Stepper


class Clock:
    """A second passes with each piece that is integrated, and with each burst of a search."""

    now = 0.0

    def ticking(self, function):
        def counted(*arguments):
            self.now += 1
            return function(*arguments)

        return counted


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    monkeypatch.setattr(time, "perf_counter", lambda: clock.now)
    monkeypatch.setattr(Stepper, "__call__", clock.ticking(Stepper.__call__))
    monkeypatch.setattr(Plant, "search", clock.ticking(Plant.search))
    return clock


def long_record():
    """Each of its simulations takes a thousand pieces."""
    m = ocp.Process()
    m.x = ocp.State(initial=1)
    m.u = ocp.Control(bounds=(-1, 1))
    m.draw = ocp.Disturbance(ocp.Signal(np.arange(1000) / 100, 1e-4 * np.cos(np.arange(1000))))
    m.ode(m.x, lambda m, t: m.u[t] + m.draw[t] - pyo.sin(m.x[t]))
    problem = ocp.OptimalControl(m, 10)
    problem.cost = ocp.IntegralCost(lambda m, t: m.x[t] ** 2 + m.u[t] ** 2)
    return problem


def test_the_earlier_deadline_stands_until_its_block_ends(monkeypatch):
    monkeypatch.setattr(time, "perf_counter", lambda: 10.0)
    with progress.deadline(12), progress.deadline(None), progress.deadline(20):
        assert progress.time_left() == 2
        with progress.deadline(9), pytest.raises(progress.OutOfTimeError):
            progress.check_time()
        progress.check_time()
    assert progress.time_left() == math.inf


@pytest.mark.parametrize(
    "method",
    [
        ocp.Collocation(tolerance=1e-14, time_limit=1000),
        ocp.Euler(tolerance=1e-14, time_limit=1000),
        ocp.ICRS(0, time_limit=1500),
        ocp.ICRS.paper(5, seed=0, time_limit=1000),
        ocp.Hybrid(0, collocation=ocp.Collocation(tolerance=1e-14), time_limit=1500),
    ],
    ids=["collocation", "euler", "icrs", "paper", "hybrid"],
)
def test_a_time_limit_returns_the_best_point_so_far(method, clock):
    with pytest.warns(ocp.OcpWarning, match="time_limit"):
        solution = ocp.solve(van_der_pol.problem(), method)
    assert clock.now <= method.time_limit + 5
    guessed = ocp.simulate(van_der_pol.process(), 5).to_frame()
    at_first = np.trapezoid((guessed[["x1", "x2", "u"]] ** 2).sum(axis=1), guessed["time"])
    assert solution.status == "time_limit" and not solution.verified
    assert solution.check.passed or isinstance(method, ocp.Euler)
    assert 2.867 < solution.objective < at_first


@pytest.mark.parametrize("kind", [ocp.Collocation, ocp.Euler, ocp.ICRS, ocp.Hybrid])
def test_a_time_limit_cuts_the_simulation_of_the_guess_short(kind, clock):
    with pytest.warns(ocp.OcpWarning, match="no time to check it"):
        solution = ocp.solve(long_record(), kind(time_limit=100))
    assert clock.now <= 110
    assert solution.status == "time_limit" and not solution.check.passed
    assert "not made, for lack of time" in str(solution)


@pytest.mark.parametrize(
    "make",
    [
        lambda limit: ocp.Collocation(100, time_limit=limit),
        lambda limit: ocp.ICRS(0, evaluations=20, time_limit=limit),
    ],
    ids=["collocation", "icrs"],
)
def test_a_check_that_is_cut_short_verifies_nothing(make, clock):
    whole = ocp.solve(long_record(), make(None))
    limit, clock.now = clock.now - 200, 0.0
    with pytest.warns(ocp.OcpWarning, match="no time to check it"):
        solution = ocp.solve(long_record(), make(limit))
    assert whole.verified and not solution.verified and clock.now <= limit + 5
    assert solution.objective == pytest.approx(whole.objective)


@pytest.fixture
def uncompiled(monkeypatch):
    def refuse(function):
        raise machine.CompileError("it is too large")

    monkeypatch.setattr(machine, "compile_model", refuse)


@pytest.mark.parametrize("kind", [ocp.Collocation, ocp.ICRS])
def test_a_controller_does_not_simulate_past_its_limit(kind, clock, uncompiled):
    mpc = ocp.MPC(van_der_pol.problem(), 0.5, kind(time_limit=4.5), on_failure="plan")
    mpc.step(0, {"x1": 0, "x2": 1})
    mpc.reset()
    clock.now = 0.0
    mpc.step(0, {"x1": 0, "x2": 1})
    assert clock.now <= 6 and mpc.steps[-1].status == "time_limit"


def test_a_search_that_is_not_compiled_says_that_it_had_no_time(clock, uncompiled):
    with pytest.raises(ocp.SolveError, match="time_limit passed before any point"):
        ocp.solve(long_record(), ocp.ICRS(0, time_limit=100))
    assert clock.now <= 110


def test_a_time_limit_before_any_solution_returns_the_last_iterate():
    with pytest.warns(ocp.OcpWarning, match="time_limit"):
        solution = ocp.solve(van_der_pol.problem(), ocp.Collocation(time_limit=1e-9))
    assert solution.status == "time_limit" and solution.statistics["iterations"] == 0
