"""The one format of saved results: a ZIP file of JSON and NumPy arrays. See docs/saving.md."""

import dataclasses
import io
import json
import math
import sys
import zipfile
from collections.abc import Mapping
from os import PathLike
from typing import Any, TypeVar

import numpy as np
from scipy.interpolate import PPoly

from . import files
from .errors import DataError, limit, positive, warn

FORMAT, VERSION = "pyomo-ocp", 1
MAX_BYTES = 1_000_000_000
_INDEX = "contents.json"

_Kind = TypeVar("_Kind", bound=type)
_kinds: dict[str, Any] = {}


def saved(kind: _Kind) -> _Kind:
    """Let a dataclass be saved. Its name and its fields' names become a part of the format."""
    _kinds[kind.__name__] = kind
    return kind


def save(value: Any, path: str | PathLike) -> None:
    """Write results and plain data, whole or not at all."""
    arrays: list[np.ndarray] = []
    contents = {"format": FORMAT, "version": VERSION, "value": encode(value, arrays)}
    with files.atomic(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(_INDEX, json.dumps(contents, allow_nan=False))
        for k, array in enumerate(arrays):
            with archive.open(f"{k}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def load(path: str | PathLike, *, max_bytes: float | None = None) -> Any:
    """Read what a result's `save` wrote, or a file of a sweep's store. No code in it is run.

    Args:
        path: The file.
        max_bytes: The most that it may unpack to. By default, the environment variable
            `PYOMO_OCP_MAX_BYTES`, or else 1 GB.

    Returns:
        The result as it was saved.

    Raises:
        DataError: The file is missing, damaged, of a newer format or too large.
    """
    most = limit("PYOMO_OCP_MAX_BYTES", MAX_BYTES) if max_bytes is None else max_bytes
    positive(most, "max_bytes")
    try:
        file = open(path, "rb")  # noqa: PTH123, SIM115
    except (OSError, TypeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise DataError(f"Cannot read {path}: {cause}. Check the path.") from error
    try:
        with file, zipfile.ZipFile(file) as archive:
            members = _Members(archive, path, most)
            contents = members.index()
            if contents["format"] != FORMAT or contents["version"] < 1:
                raise ValueError("another format")
            if contents["version"] > VERSION:
                raise DataError(
                    f"{path} has format version {contents['version']}, and this release reads up "
                    f"to {VERSION}. Upgrade pyomo-ocp to open the newer file."
                )
            return _decode(contents["value"], members)
    except DataError:
        raise
    except Exception as error:  # damage shows as an error of ZIP, zlib, JSON or NumPy
        raise DataError(
            f"{path} is damaged, or was not written by pyomo-ocp ({error}). "
            "Restore it from a copy, or save the result again."
        ) from error


class _Members:
    """Reads the members of a file, up to `most` bytes in all."""

    def __init__(self, archive: zipfile.ZipFile, path: str | PathLike, most: float) -> None:
        size = sum(member.file_size for member in archive.infolist())
        if size > most:
            raise DataError(
                f"{path} unpacks to {size:,} bytes, above the limit of {most:,.0f}. If you trust "
                "the file, raise the limit with load(..., max_bytes=...) or the environment "
                "variable PYOMO_OCP_MAX_BYTES."
            )
        self._archive = archive
        self._unread = {member.filename: member for member in archive.infolist()}

    def index(self) -> Any:
        """The contents of the index."""
        return json.loads(self._read(_INDEX))

    def array(self, number: int) -> np.ndarray:
        """The array with this number."""
        data = self._read(f"{number}.npy")
        return np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)

    def _read(self, name: str) -> bytes:
        # Each once, and no further than its stated size, or the limit would not hold.
        member = self._unread.pop(name)
        with self._archive.open(member) as file:
            return file.read(member.file_size)


def encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """A value as JSON, in which each object has one key: its kind. Arrays join `arrays`."""
    if isinstance(value, np.number | np.bool_ | np.str_):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return [encode(part, arrays) for part in value]
    if type(value) is np.ndarray and not value.dtype.hasobject:
        arrays.append(value)
        return {"array": len(arrays) - 1}
    kind, parts = _take_apart(value)
    return {kind: encode(parts, arrays)}


def _take_apart(value: Any) -> tuple[str, list]:
    pandas, name = sys.modules.get("pandas"), type(value).__name__
    if type(value) is tuple:
        return "tuple", list(value)
    if isinstance(value, complex):
        return "complex", [value.real, value.imag]
    if isinstance(value, Mapping):
        return "dict", [list(pair) for pair in value.items()]
    if isinstance(value, PPoly):
        return "curve", [value.x, value.c]
    if _kinds.get(name) is type(value):
        return name, [[f.name, getattr(value, f.name)] for f in dataclasses.fields(value)]
    if pandas and isinstance(value, pandas.Index):
        return "index", [_cells(value), list(value.names)]
    if pandas and isinstance(value, pandas.Series):
        return "column", [_cells(value), value.index, value.name, *_attrs(value)]
    if pandas and isinstance(value, pandas.DataFrame):
        columns = [_cells(column) for _, column in value.items()]
        return "table", [columns, value.index, value.columns, *_attrs(value)]
    raise DataError(
        f"A {name} cannot be saved. Use solutions, trajectories, numbers, text, arrays and "
        "DataFrames, and lists, tuples and dictionaries of them."
    )


def _attrs(table: Any) -> list[dict]:
    """The last part of a table, which is there only if it has `attrs`."""
    kept = {}
    for key, value in table.attrs.items():
        try:
            encode([key, value], [])
        except DataError as error:
            warn(f"A table is saved without its attrs[{key!r}]. {error}")
        else:
            kept[key] = value
    return [kept] if kept else []


def _cells(column: Any) -> np.ndarray | list:
    array = column.to_numpy()
    return array.tolist() if array.dtype.hasobject else array


def _decode(node: Any, members: _Members) -> Any:
    if isinstance(node, list):
        return [_decode(part, members) for part in node]
    if not isinstance(node, dict):
        return node
    ((kind, parts),) = node.items()
    if kind == "array":
        return members.array(parts)
    parts = _decode(parts, members)
    if kind in _kinds:
        return _kinds[kind](**dict(parts))
    if kind in ("index", "column", "table"):
        return _from_pandas(kind, *parts)
    if kind == "curve":
        return PPoly(parts[1], parts[0])
    if kind == "complex":
        return complex(*parts)
    return {"float": float, "tuple": tuple, "dict": dict}[kind](parts)


def _from_pandas(kind: str, cells: Any, *labels: Any) -> Any:
    import pandas as pd

    if kind == "index":
        return pd.Index(cells, tupleize_cols=len(labels[0]) > 1).set_names(labels[0])
    if kind == "column":
        table = pd.Series(cells, labels[0], name=labels[1])
    else:
        table = pd.DataFrame(dict(enumerate(cells)), labels[0]).set_axis(labels[1], axis=1)
    table.attrs.update(*labels[2:])
    return table
