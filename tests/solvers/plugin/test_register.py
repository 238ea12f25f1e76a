"""Unmodified Pyomo and IDAES code runs after `register_as_ipopt`."""

import io
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from xml.etree import ElementTree

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as ContribFactory
from pyomo.contrib.solver.common.results import Results

REGISTER = "import pyomo_ocp; pyomo_ocp.register_as_ipopt()"
IDAES = "import idaes.core.solvers as solvers"
DEFAULTS = "solvers.use_idaes_solver_configuration_defaults()"
USE_IDAES = """
import pyomo.environ as pyo
from idaes.core.solvers.features import nlp

for name in (None, "ipopt", "ipopt_v2"):
    solver = solvers.get_solver(name, {"max_iter": 50}, {"linear_presolve": False})
    assert type(solver).__module__.startswith("pyomo_ocp")
    assert (solver.options["tol"], solver.options["max_iter"]) == (1e-6, 50)
    model, x = nlp()
    pyo.assert_optimal_termination(solver.solve(model))
    assert abs(model.x.value - x) < 1e-6
    if name:
        assert ("tol" in pyo.SolverFactory(name).options) == defaults
"""


def python(*arguments, **settings):
    return subprocess.run([sys.executable, *arguments], text=True, capture_output=True, **settings)


def test_importing_takes_no_name_and_no_heavy_library():
    script = """
import sys, pyomo_ocp, pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory
assert "ocp_ipopt" in pyo.SolverFactory
classes = [pyo.SolverFactory.get_class(name) for name in ("ipopt", "ipopt_v2")]
classes.append(SolverFactory.get_class("ipopt"))
assert all(cls.__module__.startswith("pyomo.") for cls in classes)
pyomo_ocp.register_as_ipopt()
assert not {"idaes", "numba", "pandas", "matplotlib", "sklearn"} & set(sys.modules)
"""
    done = python("-c", script)
    assert done.returncode == 0, done.stderr


def test_both_names_solve(either, m):
    assert either.available() and either.version() >= (3, 14)
    assert pyo.check_optimal_termination(either.solve(m)) and m.x.value == pytest.approx(1)


def test_the_newer_factory_gives_its_own_interface(registered, valley):
    solver, log = ContribFactory("ipopt", solver_options={"tol": 1e-10}), io.StringIO()
    results = solver.solve(valley, tee=log)
    assert isinstance(results, Results) and results.solution_status.name == "optimal"
    assert (valley.x.value, valley.y.value) == pytest.approx((1, 1))
    assert "Optimal Solution Found" in log.getvalue() == results.solver_log
    assert len(results.extra_info.iteration_log) == results.extra_info.iteration_count + 1
    assert results.solver_version == solver.version() and not solver.config.tee
    assert results.solver_config.solver_options["tol"] == 1e-10


@pytest.mark.slow
@pytest.mark.parametrize(
    "steps",
    [
        (REGISTER, IDAES),
        (IDAES, REGISTER),
        (REGISTER, IDAES, DEFAULTS),
        (IDAES, DEFAULTS, REGISTER),
    ],
    ids=["before", "after", "before wrapping", "after wrapping"],
)
def test_idaes_finds_it_in_any_order(steps):
    done = python("-c", "\n".join([*steps, f"defaults = {DEFAULTS in steps}", USE_IDAES]))
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("package", "path", "expected"),
    [
        ("pyomo", "contrib/mpc/examples/cstr/tests", {"test_mpc_simulation"}),
        (
            "idaes",
            "models/unit_models/tests/test_cstr.py",
            {"test_initialize", "test_solve", "test_solution", "test_block_triangularization"},
        ),
    ],
)
@pytest.mark.slow
def test_their_own_reactor_tests_pass(package, path, expected, tmp_path):
    tests = Path(find_spec(package).origin).parent / path
    script = f"{REGISTER}; import pytest; pytest.main()"
    arguments = [str(tests), "-p", "no:cacheprovider", "--junitxml=report.xml"]
    done = python("-B", "-c", script, *arguments, cwd=tmp_path)
    passed, faults = set(), {}
    for case in ElementTree.parse(tmp_path / "report.xml").iter("testcase"):
        messages = [part.get("message") for part in case if part.get("message") is not None]
        if not messages:
            passed.add(case.get("name"))
        elif "pynumero" not in messages[0].lower():
            faults[case.get("name")] = messages
    assert not faults and expected <= passed, done.stdout
