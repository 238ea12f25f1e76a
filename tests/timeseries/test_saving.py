"""What saving keeps of a table and of the file that it replaces, and what loading refuses."""

import io
import json
import os
import stat
import zipfile

import numpy as np
import pandas as pd
import pytest

import pyomo_ocp as ocp
from pyomo_ocp.timeseries import archive, files

POSIX = pytest.mark.skipif(os.name != "posix", reason="needs modes and symbolic links")
WRITERS = pytest.mark.parametrize(
    "write",
    [lambda path: archive.save("new", path), lambda path: files.write_text(path, "new")],
    ids=["result", "text"],
)


def test_a_file_that_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch):
    path = tmp_path / "zeros.ocp"
    archive.save(np.zeros(100_000), path)
    assert path.stat().st_size < 10_000
    with pytest.raises(ocp.DataError, match=r"unpacks to 800,\d+ bytes.*max_bytes"):
        ocp.load(path, max_bytes=100_000)
    monkeypatch.setenv("PYOMO_OCP_MAX_BYTES", "1e5")
    with pytest.raises(ocp.DataError, match="limit of 100,000"):
        ocp.load(path)
    assert ocp.load(path, max_bytes=1e6).shape == (100_000,)


def handmade(path, value, member):
    with zipfile.ZipFile(path, "w") as file:
        contents = {"format": "pyomo-ocp", "version": 1, "value": value}
        file.writestr("contents.json", json.dumps(contents))
        file.writestr("0.npy", member)
    return path


def test_a_small_file_cannot_ask_for_much_memory(tmp_path):
    header, whole = io.BytesIO(), io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**13,)}
    )
    np.save(whole, np.zeros(10))
    assert len(ocp.load(handmade(tmp_path / "once", [{"array": 0}], whole.getvalue()))) == 1
    for value, member in [({"array": 0}, header), ([{"array": 0}] * 2, whole)]:
        with pytest.raises(ocp.DataError, match="damaged"):
            ocp.load(handmade(tmp_path / "a", value, member.getvalue()))


def test_a_store_keeps_a_result_that_is_too_large_to_load(tmp_path, monkeypatch):
    ocp.sweep(np.zeros, [1000], store=tmp_path)
    monkeypatch.setenv("PYOMO_OCP_MAX_BYTES", "1000")
    with pytest.raises(ocp.DataError, match="PYOMO_OCP_MAX_BYTES"):
        ocp.sweep(np.zeros, [1000], store=tmp_path)


def test_a_table_of_measurements_keeps_its_units_and_source(tmp_path):
    (tmp_path / "log.csv").write_text("time [s],T [K]\n0,300\n1,301\n")
    for _ in range(2):  # the second time from the store
        (table,) = ocp.sweep(ocp.read_table, [tmp_path / "log.csv"], store=tmp_path / "store")
        assert table.attrs["units"] == {"time": "s", "T": "K"}
        assert table.attrs["source"].endswith("log.csv")


def test_a_column_keeps_the_attrs_that_can_be_saved(tmp_path):
    column = pd.Series([1.0, 2.0], name="T")
    column.attrs = {"range": (0, 5), "reader": print}
    with pytest.warns(ocp.OcpWarning, match=r"without its attrs\['reader'\]"):
        archive.save(column, tmp_path / "a")
    assert ocp.load(tmp_path / "a").attrs == {"range": (0, 5)}


@POSIX
@WRITERS
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_file_that_is_replaced_keeps_its_mode(tmp_path, write, mode):
    (path := tmp_path / "a").write_bytes(b"old")
    path.chmod(mode)
    write(path)
    assert stat.S_IMODE(path.stat().st_mode) == mode and path.read_bytes() != b"old"


@POSIX
@WRITERS
@pytest.mark.parametrize("exists", [True, False])
def test_a_symbolic_link_is_written_through(tmp_path, write, exists):
    (tmp_path / "runs").mkdir()
    target, link = tmp_path / "runs/7", tmp_path / "latest"
    if exists:
        target.write_bytes(b"old")
    link.symlink_to("runs/7")
    write(link)
    assert link.is_symlink() and target.read_bytes() not in (b"", b"old")
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["7", "latest", "runs"]
