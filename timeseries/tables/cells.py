"""What the steps of reading a table share: the options, the cells, and where they came from."""

import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from ..errors import DataError

_NO_VALUE = ["", "-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", "?", "NaN", "-nan", "NaT"]
_NO_VALUE += ["NA", "<NA>", "N/A", "n.a.", "#N/A", "#NV", "null", "none", "missing"]
MISSING = frozenset(
    spelling for word in _NO_VALUE for spelling in (word, word.lower(), word.upper(), word.title())
)
_NUMERIC = re.compile(r"[-+\u2212\u2013.,]*\d[-+\u2212\u2019\d .,:/'eE]*")
_DATED = re.compile(r"\d:\d\d|^\d\d?\W+[A-Za-z]{3,9}\W+\d{2,4}$|^[A-Za-z]{3,9}\W+\d\d?\W+\d{4}$")


@dataclass(frozen=True)
class Options:
    """The arguments of `read_table`."""

    columns: Sequence[str] = ()
    time: str | None = None
    ignore: Sequence[str] = ()
    missing: Sequence[str] = ()
    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    clock: str | None = None
    timezone: str | None = None
    header_line: int | None = None
    last_line: int | None = None
    pad: bool = False


@dataclass(frozen=True)
class Place:
    """Where rows came from: a file and their lines in it, or a DataFrame and their labels."""

    source: str
    lines: np.ndarray
    word: str = "line"

    def fault(self, row: int, message: str) -> DataError:
        """The error for the row at position `row`."""
        return DataError(f"{self.source}, {self.word} {self.lines[row]}: {message}")

    def refuse(self, bad: np.ndarray, message: str) -> None:
        """Raise the error for the first row that is `bad`, if there is one."""
        if bad.any():
            raise self.fault(int(bad.argmax()), message)

    def only(self, rows: Any) -> "Place":
        """The place of some of the rows."""
        return Place(self.source, self.lines[rows], self.word)


@dataclass(frozen=True)
class Grid:
    """All cells of a file as text, titles and footers included."""

    place: Place
    cells: np.ndarray
    widths: np.ndarray | None = None  # how many fields each row of a text file has
    numbers: np.ndarray | None = None  # what a sheet stores as a number; NaN elsewhere
    decimal: str | None = None  # the mark to assume where the numbers do not show it


@dataclass(eq=False)
class Column:
    """One column. A cell that is stored as a number is in `numbers`, and empty in `cells`."""

    header: str
    cells: np.ndarray
    numbers: np.ndarray
    units: str = ""
    name: str = field(default="", init=False)

    def filled(self) -> np.ndarray:
        """The positions of the cells that hold text."""
        return np.flatnonzero(self.cells != "")


def tidy(text: str) -> str:
    """Text with single plain spaces inside and none around it."""
    return " ".join(text.split())


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number, a clock time or a date."""
    return bool(_NUMERIC.fullmatch(cell) or _DATED.search(cell))


def as_number(value: Any) -> float:
    """A stored number as a float, and NaN for anything else."""
    return float(value) if isinstance(value, Real) else np.nan


def as_text(value: Any) -> str:
    """A stored value as a text file would hold it."""
    if value is None:
        return ""
    if isinstance(value, dt.timedelta):
        minutes, rest = divmod(value, dt.timedelta(minutes=1))
        return f"{minutes // 60}:{minutes % 60:02}:{rest.seconds:02}.{rest.microseconds:06}"
    if isinstance(value, dt.datetime):
        # Spreadsheets store a plain date as its midnight.
        return str(value).removesuffix(" 00:00:00")
    return tidy(str(value))


def too_large(what: str, limit: float) -> DataError:
    """The error for a file past the size limit."""
    return DataError(
        f"{what}, above the limit of {limit:,.0f} bytes. Split or thin the file, or raise the "
        "limit with read_table(..., max_bytes=...) or the environment variable PYOMO_OCP_MAX_BYTES."
    )


def check_area(source: str, rows: int, width: int, limit: float) -> None:
    """Refuse a file that one stray far cell would blow up to a huge rectangle."""
    if rows * width * 2 > limit:
        raise too_large(f"{source} spans {rows:,} rows of {width:,} cells, two bytes each", limit)
