"""Reading tables of measurements, from files as loggers and spreadsheets save them."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import errors
from ..errors import DataError, ModelError, choice, optional, positive, warn, whole
from ..names import name_of
from .cells import Options, Place, too_large
from .layout import Body, body

if TYPE_CHECKING:
    import pandas as pd

MAX_BYTES = 200_000_000
_CHOICES = {
    "decimal": (".", ","),
    "date_order": ("dmy", "mdy", "ymd"),
    "clock": ("h:m", "m:s", "days"),
}


def read_table(
    path: str | os.PathLike,
    *,
    columns: Sequence[str] | None = None,
    time: str | None = None,
    ignore: Sequence[str] = (),
    missing: Sequence[str | float] = (),
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    clock: str | None = None,
    timezone: str | None = None,
    header_line: int | None = None,
    last_line: int | None = None,
    pad: bool = False,
    max_bytes: float | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV or xlsx file into floats, with `time` first and units in `attrs["units"]`.

    Headers that match a name in `columns` apart from case and spaces get its spelling. The other
    options settle what a file leaves open; the `DataError` for such a file names the one to use.
    """
    from .columns import to_frame

    options = Options(
        columns=[name_of(name) for name in _several(columns)],
        time=time,
        ignore=[str(name) for name in _several(ignore)],
        missing=[str(mark) for mark in _several(missing)],
        sheet=sheet,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        date_order=date_order,
        clock=clock,
        timezone=timezone,
        header_line=header_line,
        last_line=last_line,
        pad=pad,
    )
    _check(options)
    frame = to_frame(_file_body(path, options, _limit(max_bytes)), options)
    frame.attrs["source"] = Path(path).name
    return frame


def experiments(data: Any, columns: Sequence[str]) -> list[pd.DataFrame]:
    """A clean table for each experiment in `data`: a path, a DataFrame, or a list of them.

    Headers are matched to `columns`, which need not all be there. Time is finite and does not
    fall. `attrs` holds the `units` and, for messages, the `source`.
    """
    import pandas as pd

    from .columns import frame_body, to_frame

    single = isinstance(data, str | bytes | dict | pd.DataFrame) or not isinstance(data, Iterable)
    options = Options(columns=list(columns))
    frames = []
    for k, item in enumerate([data] if single else data, 1):
        if isinstance(item, pd.DataFrame):
            source = str(item.attrs.get("source", f"experiment {k}"))
            table = frame_body(item, source)
        else:
            table = _file_body(item, options, _limit(None))
            source = Path(item).name
        frame = to_frame(table, options)
        _check_order(frame["time"].to_numpy(), table.place)
        frame.attrs["source"] = source
        frames.append(frame)
    if not frames:
        raise DataError("There is no experiment. Give a path, a DataFrame, or a list of them.")
    _compare_units(frames, ["time", *columns])
    return frames


def _compare_units(frames: list[pd.DataFrame], names: list[str]) -> None:
    for name in names:
        sources = {frame.attrs["units"].get(name): frame.attrs["source"] for frame in frames}
        stated = [f"{units} in {source}" for units, source in sources.items() if units]
        if len(stated) > 1:
            warn(
                f"'{name}' has the units {' and '.join(stated)}. Nothing is converted, so give "
                "every experiment the same units."
            )


def _several(given: Any) -> list:
    if given is None:
        return []
    return [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)


def _check(options: Options) -> None:
    for name, allowed in _CHOICES.items():
        if getattr(options, name) is not None:
            choice(getattr(options, name), allowed, name)
    for name in ("header_line", "last_line"):
        optional(whole, getattr(options, name), name)
    for name in ("time", "sheet", "encoding", "delimiter", "timezone"):
        if not isinstance(getattr(options, name), str | None):
            raise ModelError(f"{name} is {getattr(options, name)!r}. Give a string.")
    delimiter = options.delimiter
    if delimiter is not None and (len(delimiter.encode()) != 1 or delimiter in '"\r\n'):
        raise ModelError(f"delimiter is {delimiter!r}. Give one character, such as ';'.")


def _limit(given: float | None) -> float:
    if given is None:
        return errors.limit("PYOMO_OCP_MAX_BYTES", MAX_BYTES)
    return positive(given, "max_bytes")


def _file_body(path: Any, options: Options, limit: float) -> Body:
    """The table in a file, whose kind is told by its content since loggers misname theirs."""
    data = _contents(path, limit)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(
            f"{path} is an xls workbook or one with a password, which cannot be read. "
            "Save the table as xlsx, without a password, or as CSV."
        )
    if data.startswith(b"PK\x03\x04"):
        from .sheets import sheet_grid

        return body(sheet_grid(data, str(path), options, limit), options)
    from .text import text_grid

    return body(text_grid(data, str(path), options, limit), options)


def _contents(path: Any, limit: float) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise DataError(
            f"Data cannot be read from a {type(path).__name__}. Give the path of a file; "
            "fitting also takes a DataFrame."
        )
    try:
        with Path(path).expanduser().open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            if size > limit:
                raise too_large(f"{path} has {size:,} bytes", limit)
            # A pipe states no size.
            data = file.read(size or int(limit) + 1)
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    if len(data) > limit:
        raise too_large(f"{path} has at least {len(data):,} bytes", limit)
    return data


def _check_order(times: np.ndarray, place: Place) -> None:
    falls = np.diff(times) < 0
    if falls.any():
        row = int(falls.argmax()) + 1
        raise place.fault(
            row,
            f"time falls from {times[row - 1]:g} to {times[row]:g}. Sort the rows, or give each "
            "run as an experiment of its own. If the clocks went back, read the file with "
            "read_table(..., timezone=...).",
        )
