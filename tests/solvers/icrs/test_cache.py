"""Machine code that is kept on disk is run only if it is whole."""

import importlib
import os
import subprocess
import sys

import numba
import pytest

from pyomo_ocp.solvers.icrs.compiled.cache import cached

SIGNATURE = numba.float64(numba.float64)
DAMAGE = {
    "cut short": lambda data: data[: len(data) // 2],
    "emptied": lambda data: b"",
    "zeroed within": lambda data: data[:200] + bytes(len(data[200:900])) + data[900:],
    "one bit": lambda data: data[:-40] + bytes([data[-40] ^ 1]) + data[-39:],
}


@pytest.fixture
def square(tmp_path, monkeypatch):
    (tmp_path / "kept.py").write_text("def square(x):\n    return x * x\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    yield importlib.import_module("kept").square
    del sys.modules["kept"]


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_compiled_again_and_then_used(square, tmp_path, ending, damage):
    cached(numba.njit, square, SIGNATURE)
    (path,) = tmp_path.rglob(f"*.{ending}")
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    for loads in (0, 1):
        compiled = cached(numba.njit, square, SIGNATURE)
        assert compiled(3.0) == 9 and compiled.stats.cache_hits.total() == loads


@pytest.mark.slow
def test_the_search_outlives_a_damaged_cache(tmp_path):
    script = """
import pyomo_ocp as ocp
from pyomo_ocp.case_studies import van_der_pol
solution = ocp.solve(van_der_pol.problem(), ocp.ICRS(0, evaluations=50))
print(solution.statistics["compiled"], solution.verified, solution.objective)
"""
    command = [sys.executable, "-c", script]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    first = subprocess.check_output(command, text=True, env=environment)
    paths = list(tmp_path.rglob("*.nbc"))
    for path in paths:
        path.write_bytes(DAMAGE["zeroed within"](path.read_bytes()))
    assert paths and first.startswith("True")
    assert subprocess.check_output(command, text=True, env=environment) == first
