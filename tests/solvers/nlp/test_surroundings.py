"""IPOPT takes nothing from the working folder, and nothing from other threads."""

import io
import sys
import threading

import casadi as ca
import pyomo.environ as pyo
import pytest

import pyomo_ocp as ocp
from pyomo_ocp.solvers.threads import diverted


@pytest.fixture
def stray_options(tmp_path, monkeypatch):
    """An options file that would stop IPOPT at once and leave a trace. Gives the trace's path."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("max_iter 0\nobj_scaling_factor -1\noutput_file trace\n")
    return tmp_path / "trace"


@pytest.fixture
def problem(integrator):
    """The least effort that takes x from 0 to 1 in 2 is 1/2, at u = 1/2."""
    problem = ocp.OptimalControl(integrator(bounds=(-1, 1)), 2)
    problem.effort = ocp.IntegralCost(lambda m, t: m.u[t] ** 2)
    problem.end = ocp.FinalConstraint(lambda m, t: m.x[t] == 1)
    return problem


@pytest.fixture
def model():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.cost = pyo.Objective(expr=(m.x - 1) ** 2)
    return m


def in_another_thread(work):
    thread = threading.Thread(target=work)
    thread.start()
    thread.join()


def speak():
    print("out")
    print("err", file=sys.stderr)


def test_solve_and_mpc_ignore_a_stray_options_file(problem, stray_options):
    assert ocp.solve(problem).objective == pytest.approx(0.5)
    assert ocp.MPC(problem, dt=0.5).step(0, {"x": 0})["u"] == pytest.approx(0.5)
    assert not stray_options.exists()


def test_a_search_for_algebraics_ignores_a_stray_options_file(stray_options, monkeypatch):
    made, make = [], ca.nlpsol
    monkeypatch.setattr(ca, "nlpsol", lambda *given: made.append(given) or make(*given))
    m = ocp.Process()
    m.x, m.z = ocp.State(initial=0), ocp.Algebraic(bounds=(0, 5))
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] ** 2 == 4)  # flat at the guess of 0
    m.ode(m.x, lambda m, t: m.z[t] - m.x[t])
    assert ocp.steady_state(m)["x"] == pytest.approx(2)
    assert made and not stray_options.exists()


def test_an_options_file_that_is_named_is_read(problem, tmp_path):
    (tmp_path / "mine.opt").write_text(f"output_file {tmp_path / 'trace'}\nfile_print_level 5\n")
    ocp.solve(problem, ocp.Collocation(4, options={"option_file_name": str(tmp_path / "mine.opt")}))
    assert (tmp_path / "trace").exists()


def test_the_plugin_can_be_told_to_read_no_options_file(model, stray_options):
    pyo.SolverFactory("ocp_ipopt").solve(model, options={"option_file_name": ""})
    assert model.x.value == pytest.approx(1) and not stray_options.exists()


@pytest.mark.parametrize(("given", "used"), [({}, 0), ({"mumps_pivot_order": 2}, 2)])
def test_mumps_orders_without_metis_unless_told_otherwise(model, given, used, capsys):
    options = {"print_user_options": "yes"} | given
    pyo.SolverFactory("ocp_ipopt").solve(model, tee=True, options=options)
    assert f"mumps_pivot_order = {used}" in capsys.readouterr().out


def test_the_plugin_leaves_other_threads_their_output(model, tmp_path, capsys, monkeypatch):
    solver, stats = pyo.SolverFactory("ocp_ipopt"), ca.Function.stats
    solver.version()
    monkeypatch.setattr(ca.Function, "stats", lambda f: in_another_thread(speak) or stats(f))
    solver.solve(model, logfile=tmp_path / "log")
    assert capsys.readouterr() == ("out\n", "err\n")
    log = (tmp_path / "log").read_text()
    assert "Optimal Solution Found" in log and "out\n" not in log


def test_solve_leaves_other_threads_their_output(problem, capsys, monkeypatch):
    calls, make, call = [], ca.nlpsol, ca.Function.__call__

    def interrupted(function):
        return lambda *a, **k: calls.append(in_another_thread(speak)) or function(*a, **k)

    monkeypatch.setattr(ca, "nlpsol", interrupted(make))
    monkeypatch.setattr(ca.Function, "__call__", interrupted(call))
    ocp.solve(problem, ocp.Collocation(4))
    assert calls and capsys.readouterr() == ("out\n" * len(calls), "err\n" * len(calls))


def test_threads_may_end_their_diversions_in_any_order(capsys):
    stream, first, second = sys.stdout, io.StringIO(), io.StringIO()
    entered, left = threading.Event(), threading.Event()

    def later():
        with diverted("stdout", second):
            entered.set()
            left.wait()
            print("second")

    thread = threading.Thread(target=later)
    with diverted("stdout", first):
        thread.start()
        entered.wait()
        print("first")
        with diverted("stdout"):
            print("lost")
    print("shown")
    left.set()
    thread.join()
    assert (first.getvalue(), second.getvalue()) == ("first\n", "second\n")
    assert sys.stdout is stream and capsys.readouterr().out == "shown\n"


def test_a_target_may_write_to_the_standard_stream(capsys):
    class Loud(io.StringIO):
        def write(self, text):
            return sys.stdout.write(text.upper())

    with diverted("stdout", Loud()):
        print("quiet")
    assert capsys.readouterr().out == "QUIET\n"
