import json
import math
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

from pyomo_ocp.case_studies import flow_heater
from pyomo_ocp.cli import main

COMMAND = [sys.executable, "-m", "pyomo_ocp"]


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    return lambda *arguments: CliRunner().invoke(main, arguments, catch_exceptions=False)


@pytest.fixture
def study(run, tmp_path):
    """Writes the example study with one piece of its text replaced."""

    def write(old="", new="", encoding="utf-8"):
        path = tmp_path / "mine.py"
        assert run("new", "mine.py").exit_code == 0
        assert old in path.read_text("utf-8")
        path.write_text(path.read_text("utf-8").replace(old, new), encoding)
        return "mine.py"

    return write


def test_list(run):
    names = {line.split()[0] for line in run("list").stdout.splitlines()}
    assert {"van-der-pol", "plug-flow", "fed-batch"} <= names


def test_solve_writes_its_results(run, tmp_path):
    result = run("solve", "van-der-pol", "--json", "--out", "a/b")
    report, folder = json.loads(result.stdout), tmp_path / "a/b"
    assert (result.exit_code, result.stderr) == (0, "")
    assert report["objective"] == pytest.approx(2.86726, rel=1e-4)
    assert (report["verified"], report["status"], report["method"]) == (
        True,
        "optimal",
        "collocation",
    )
    assert json.loads((folder / "summary.json").read_text()) == report
    assert list(pd.read_csv(folder / "trajectory.csv")) == ["time", "x1", "x2", "u"]
    assert (folder / "trajectory.png").read_bytes().startswith(b"\x89PNG")


RECIPE = """
import pyomo.environ as pyo
import pyomo_ocp as ocp

def process(pumped=True):
    m = ocp.Process()
    m.V, m.k = ocp.State(initial=0), ocp.Parameter(2)
    if pumped:
        m.w = ocp.Control(domain=pyo.Binary)
    m.ode(m.V, lambda m, t: m.k * m.w[t] if pumped else -1)
    return m

def problem():
    recipe = ocp.Phases()
    recipe.fill = ocp.OptimalControl(process(), 3, intervals=3)
    recipe.fill.bill = ocp.IntegralCost(lambda m, t: m.time[t] * m.w[t])
    recipe.drain = ocp.OptimalControl(process(False), 3)
    recipe.left = ocp.FinalConstraint(lambda m, t: m.V[t] >= 0)
    return recipe

def methods():
    return {"collocation": ocp.Collocation(), "coarse": ocp.Collocation(3)}

def scenarios():
    return {"plan": lambda: ocp.solve(problem())}
"""


@pytest.mark.parametrize("command", ["solve", "run"])
def test_phases_and_a_schedule_are_reported(run, tmp_path, command):
    # Two hours of pumping cost 1/2 + 3/2, and the relaxed one and a half 1/2 + 3/4.
    (tmp_path / "recipe.py").write_text(RECIPE)
    result = run(command, "recipe.py", "--json", "--out", "out")
    report = json.loads(result.stdout, parse_constant=pytest.fail)
    assert (result.exit_code, result.stderr) == (0, "")
    assert [report["objective"], report["relaxed"]] == pytest.approx([2, 1.25], rel=1e-5)
    assert report["phases"]["drain"] == {"start_time": 3, "final_time": 6}
    table = pd.read_csv(tmp_path / "out/trajectory.csv")
    assert set(table["w"][table["time"] < 3]) == {0, 1}
    assert table["w"][table["time"] >= 3].isna().all()
    table[table["time"] < 3].to_csv("filling.csv", index=False)
    fitted = json.loads(run("fit", "recipe.py", "filling.csv", "--json").stdout)
    assert fitted["values"]["k"] == pytest.approx(2, rel=1e-4)


def test_methods_are_compared_on_phases_and_a_schedule(run, tmp_path):
    (tmp_path / "recipe.py").write_text(RECIPE)
    result = run("compare", "recipe.py", "--json", "--out", "out")
    rows = json.loads(result.stdout)["methods"]
    assert [(row["verified"], round(row["simulated"], 4)) for row in rows] == [(True, 2)] * 2
    assert (tmp_path / "out/comparison.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("method", ["icrs", "hybrid"])
def test_solve_by_a_search(run, method):
    result = run("solve", "plug-flow", "--method", method, "--seed", "7", "--json")
    report = json.loads(result.stdout)
    assert (result.exit_code, report["method"], report["statistics"]["seed"]) == (0, method, 7)
    assert report["objective"] == pytest.approx(0.0480557, rel=1e-4)


@pytest.mark.slow
def test_compare_writes_its_results(run, tmp_path):
    result = run("compare", "plug-flow", "--seeds", "1", "--json", "--out", "out")
    report, labels = json.loads(result.stdout), ["collocation", "icrs-paper", "icrs", "hybrid"]
    assert result.exit_code == 0 and report["published"]["best known"] == 0.0480557
    assert [row["method"] for row in report["methods"]] == labels
    assert [row["simulated"] for row in report["methods"]] == pytest.approx([0.04805] * 4, rel=2e-3)
    for name in ("comparison.csv", "trajectory.csv"):
        assert list(pd.read_csv(tmp_path / "out" / name)["method"].unique()) == labels
    assert (tmp_path / "out/comparison.png").read_bytes().startswith(b"\x89PNG")


def test_compare_takes_a_studys_own_methods_and_fails_if_all_do(run, study):
    methods = "== 600)\n    return problem\ndef methods():\n    return {'[b]': ocp.Collocation()}"
    result = run("compare", study("== 60)\n    return problem", methods), "--out", "out")
    assert result.exit_code == 1 and "[b]: The problem is infeasible" in result.stdout


@pytest.mark.filterwarnings("default::pyomo_ocp.OcpWarning")
def test_a_coarse_mesh_exits_with_one(run):
    result = run("solve", "fed-batch", "--elements", "15", "--json")
    assert result.exit_code == 1 and not json.loads(result.stdout)["verified"]
    assert result.stderr.startswith("Warning: The solution is not verified")


def test_the_number_of_starts_can_be_set(run):
    result = run("solve", "van-der-pol", "--starts", "2", "--json")
    assert json.loads(result.stdout)["statistics"]["starts"] == 2


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_new_study_runs_however_it_was_saved(run, study, encoding):
    result = run("solve", study(encoding=encoding))
    assert result.exit_code == 0 and "optimal, verified" in result.stdout


def test_new_overwrites_nothing(run, tmp_path):
    (tmp_path / "mine.py").write_text("mine")
    assert run("new", "mine.py").exit_code == 2
    assert (tmp_path / "mine.py").read_text() == "mine"


@pytest.mark.parametrize(
    ("old", "new", "status", "message"),
    [
        ("== 60", "== 600", 1, "infeasible: the nearest trajectory found still breaks 'target'"),
        ("    m.ode(", "    (", 2, "no equation for the derivative of the state 'T'"),
        ("m.Q[t] ** 2", "m.P[t] ** 2", 2, "line 24: 'effort' fails with AttributeError"),
        ("Parameter(42", "Parameter(float('nan')", 2, "line 14: The value of 'C' is NaN"),
        ("(0, 300)", "(300, 0)", 2, "line 13: The bounds of 'Q' are reversed"),
        ("horizon=10", "horizon=ten", 2, "line 23: NameError"),
        ("return m\n", "return m m\n", 2, "line 18: SyntaxError"),
        ("def problem", "def task", 2, "no function problem()"),
        ("return problem", "pass", 2, "returns nothing"),
    ],
)
def test_faults_give_a_message_and_no_traceback(run, study, old, new, status, message):
    result = run("solve", study(old, new), "--json")
    assert result.exit_code == status
    assert message in result.stderr and message in json.loads(result.stdout)["error"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["van-der-poll"], "Did you mean 'van-der-pol'"),
        (["absent.py"], "no file absent.py"),
        (["plug-flow", "--elements", "0"], "--elements"),
    ],
)
def test_bad_arguments_exit_with_two(run, arguments, message):
    result = run("solve", *arguments)
    assert result.exit_code == 2 and message in result.stderr


def test_a_failed_solve_still_writes_its_last_iterate(run, study, tmp_path):
    assert run("solve", study("== 60", "== 600"), "--out", "out").exit_code == 1
    assert json.loads((tmp_path / "out/summary.json").read_text())["status"] == "infeasible"


def test_a_pipe_gets_the_result_alone(study):
    noise = "import os\nprint('a')\nos.write(1, b'b')\nimport pyomo_ocp"
    name = study("import pyomo_ocp", noise)
    done = subprocess.run([*COMMAND, "solve", name, "--json"], capture_output=True, text=True)
    assert json.loads(done.stdout)["verified"] and done.stderr == "a\nb"


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_a_terminal_shows_progress():
    ours, theirs = os.openpty()
    command, environment = [*COMMAND, "solve", "plug-flow"], os.environ | {"TERM": "xterm"}
    subprocess.run(command, stdout=subprocess.DEVNULL, stderr=theirs, env=environment, check=True)
    assert b"elements" in os.read(ours, 10_000)
    os.close(ours)
    os.close(theirs)


def test_importing_the_package_leaves_the_heavy_libraries_alone():
    heavy = {"idaes", "numba", "pandas", "matplotlib", "sklearn"}
    script = f"import sys; from pyomo_ocp import *; print(sorted({heavy} & sys.modules.keys()))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"


def test_run_writes_its_results(run, tmp_path):
    result = run("run", "reactors", "--scenario", "exothermic", "--json", "--out", "a")
    report, table = json.loads(result.stdout), pd.read_csv(tmp_path / "a/trajectory.csv")
    assert (result.exit_code, report["steps"], report["failures"]) == (0, 60, 0)
    assert table["T"].iloc[-1] == pytest.approx(350, abs=0.01)
    assert (tmp_path / "a/trajectory.png").exists()


def test_an_unknown_scenario_lists_the_others(run):
    result = run("run", "flow-heater", "--scenario", "step")
    assert result.exit_code == 2 and "step-mpc" in result.stderr


def test_fit_the_sample_data(run, tmp_path):
    files = map(str, Path(flow_heater.__file__).parent.glob("flow_heater_*.csv"))
    result = run("fit", "flow-heater", *files, "--json", "--out", "a")
    lower, upper = json.loads(result.stdout)["intervals"]["b1"]
    assert result.exit_code == 0 and 0.031 < lower < 0.0314 < upper < 0.032
    assert {"y", "u", "measured.y"} <= set(pd.read_csv(tmp_path / "a/trajectory.csv"))


def test_fit_takes_the_option_that_an_ambiguous_file_needs(run, study, tmp_path):
    rows = [f"{t}\t100\t{45 - 25 * math.exp(-4 * t / 50):.3f}".replace(".", ",") for t in range(9)]
    (tmp_path / "log.txt").write_text("\n".join(["time\tQ\tT", *rows]))
    command = "fit", study(), "log.txt", "-p", "C,UA", "--json"
    refused = run(*command)
    assert refused.exit_code == 2 and "decimal" in refused.stderr
    found = json.loads(run(*command, "--read", "decimal=,").stdout)["values"]
    assert found == pytest.approx({"C": 50, "UA": 4}, rel=2e-3)


def test_fit_takes_an_experiment_from_each_sheet(run, study, tmp_path):
    with pd.ExcelWriter(tmp_path / "runs.xlsx") as book:
        for Q in (100, 200):
            rises = [Q / 4 * (1 - math.exp(-4 * t / 50)) for t in range(9)]
            table = pd.DataFrame({"time": range(9), "Q": Q, "T": [20 + rise for rise in rises]})
            table.to_excel(book, sheet_name=f"at {Q}", index=False)
    command = "fit", study(), "runs.xlsx", "-p", "C,UA", "--out", "a"
    assert "--read" in run(*command).stderr
    assert run(*command, "--read", "sheet=at 100", "--read", "sheet=at 200").exit_code == 0
    assert set(pd.read_csv(tmp_path / "a/trajectory.csv")["Q"]) == {100, 200}


def test_the_solver_is_known_before_any_name_is_used():
    script = (
        "import sys, pyomo_ocp, pyomo.environ as pyo; assert 'scipy' not in sys.modules; "
        "print(pyo.SolverFactory('ocp_ipopt').available(), 'solve' in dir(pyomo_ocp))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "True True\n"
