"""From columns of cells to a DataFrame of floats."""

import re

import numpy as np
import pandas as pd

from ..errors import DataError
from .cells import MISSING, Column, Options, Place, as_number, as_text, tidy
from .clock import elapsed, is_clock
from .headers import DATE, is_named, name_columns, split, time_rank
from .layout import Body
from .numbers import read_numbers, read_switches

_NOTES = re.compile(r"(comment|note|remark|kommentar|bemerkung|notiz)(s|e|en)?", re.IGNORECASE)
_RECENT_DAYS = (36526, 54789)  # the years 2000 to 2049


def to_frame(body: Body, options: Options) -> pd.DataFrame:
    """The table with `time` first, without the columns that hold no numbers."""
    columns = [column for column in body.columns if not is_named(column, options.ignore)]
    for column in columns:
        _blank_missing(column, options)
    columns = _headed(columns, body.place)
    name_columns(columns, options, body.where)
    time = next(column for column in columns if column.name == "time")
    others = [column for column in columns if column is not time]
    date = next((c for c in others if time_rank(c.header, options) == DATE), None)
    clocked = _is_clocked(time, body.place)
    for column in others:
        read_switches(column)
    kept = [c for c in others if not (clocked and c is date) and _is_measured(c, options)]
    _check_short_rows(body, [time, *kept], options)
    read_numbers(kept if clocked else [time, *kept], body.place, options.decimal, body.decimal)
    if clocked:
        time.numbers = elapsed(time, date and _as_text(date), body.place, options)
        time.units = "s"
    elif body.from_file:
        _read_day_numbers(time, body.place, options)
    frame = pd.DataFrame({column.name: column.numbers for column in [time, *kept]})
    frame.attrs["units"] = {c.name: c.units for c in [time, *kept] if c.units}
    return frame


def frame_body(frame: pd.DataFrame, source: str) -> Body:
    """A copy of a DataFrame's columns. Its index counts as one if it holds the time."""
    if frame.empty:
        raise DataError(f"{source} is empty. Give a table with a column 'time' and rows of data.")
    series = [(tidy(str(header)), values) for header, values in frame.items()]
    index = tidy(str(frame.index.name))
    timed = isinstance(frame.index, pd.DatetimeIndex | pd.TimedeltaIndex)
    if all(time_rank(header, Options()) is None for header, _ in series):
        if time_rank(index, Options()) is not None:
            series.append((index, frame.index.to_series()))
        elif timed:
            series.append(("time", frame.index.to_series()))
    filled = frame.notna().any(axis=1).to_numpy()
    if not filled.any():
        raise DataError(f"{source} has only empty rows. Give a table with rows of data.")
    units = frame.attrs.get("units", {})
    columns = [_column(header, values[filled], units.get(header, "")) for header, values in series]
    place = Place(source, frame.index.to_numpy()[filled], "row")
    return Body(columns, source, place, decimal=".", from_file=False)


def _column(header: str, values: pd.Series, units: str) -> Column:
    cells = np.full(len(values), "", dtype=object)
    if values.dtype.kind == "m":
        return Column(header, cells, np.array(values.dt.total_seconds(), dtype=float), "s")
    if values.dtype.kind in "biuf":
        return Column(header, cells, values.to_numpy(float, copy=True, na_value=np.nan), units)
    numbers = np.array([as_number(value) for value in values])
    texts = np.isnan(numbers) & values.notna().to_numpy()
    cells[texts] = [as_text(value) for value in values[texts]]
    return Column(header, cells, numbers, units)


def _blank_missing(column: Column, options: Options) -> None:
    marks = MISSING.union(map(str, options.missing))
    column.cells[pd.Series(column.cells, dtype=object).isin(marks).to_numpy()] = ""
    for mark in options.missing:
        # The marker -999 also stands for -999.0 and -999,00.
        if re.fullmatch(r"[-+]?\d+(\.\d+)?", str(mark)):
            column.numbers[column.numbers == float(mark)] = np.nan
            whole, _, fraction = str(mark).lstrip("+").partition(".")
            rest = rf"[.,]{fraction.rstrip('0')}0*" if fraction.rstrip("0") else r"([.,]0*)?"
            same = re.compile(rf"\+?{whole}{rest}")
            column.cells[np.array([bool(same.fullmatch(cell)) for cell in column.cells])] = ""


def _first_number(column: Column) -> int | None:
    """The first row in which a column holds a number, or text that starts like one."""
    stored = ~np.isnan(column.numbers)
    if stored.any():
        return int(stored.argmax())
    starts = re.compile(r"[-+\u2212\u2013<>]?[.,]?\d")
    found = (k for k, cell in enumerate(column.cells) if starts.match(cell) and not is_clock(cell))
    return next(found, None)


def _headed(columns: list[Column], place: Place) -> list[Column]:
    """The columns that have a header. The others may hold only notes, or the rows' numbers."""
    for k, column in enumerate(columns):
        row = None if column.header else _first_number(column)
        if row is not None and not (k == 0 and _counts_rows(column)):
            raise place.fault(
                row,
                f"'{_as_text(column).cells[row]}' stands in a column without a header. "
                "Give the column a header, or remove it.",
            )
    return [column for column in columns if column.header]


def _counts_rows(column: Column) -> bool:
    return all(cell.isdigit() for cell in _as_text(column).cells)


def _as_text(column: Column) -> Column:
    """The column with its stored numbers written out."""
    stored = ~np.isnan(column.numbers)
    cells = column.cells.copy()
    cells[stored] = [f"{value:.15g}" for value in column.numbers[stored]]
    return Column(column.header, cells, column.numbers)


def _is_clocked(time: Column, place: Place) -> bool:
    """Whether the time is told by clock or calendar. Every row must have one."""
    place.refuse(
        (time.cells == "") & np.isnan(time.numbers),
        f"the row has no '{time.header}'. Give it one or remove it; read_table(..., "
        "last_line=...) leaves out a footer.",
    )
    first = time.cells[0] or f"{time.numbers[0]:.15g}"
    if is_clock(first):
        time.cells = _as_text(time).cells
        return True
    return False


def _read_day_numbers(time: Column, place: Place, options: Options) -> None:
    """A spreadsheet's date that has lost its format is a number of days, such as 45443.58."""
    days = time.numbers
    if options.clock == "days":
        time.numbers = np.round((days - days[0]) * 86400, 3)
        time.units = "s"
        return
    recent = _RECENT_DAYS[0] < days.min() and days.max() < _RECENT_DAYS[1]
    # Seconds are logged in round steps, which are never round as parts of a day.
    uneven = np.abs(days - np.round(days, 4)).max() > 1e-9 and (np.diff(days) < 0.05).all()
    dated = re.match("dat", time.header, re.IGNORECASE)
    if options.time is None and not time.units and (dated or (recent and uneven)):
        raise place.fault(
            0,
            f"'{days[0]:.15g}' in column '{time.header}' may be a spreadsheet's number for a date. "
            "If so, pass clock='days' to read_table. If not, give the header its units, or pass "
            f"time={time.header!r}.",
        )


def _is_measured(column: Column, options: Options) -> bool:
    """Whether a column is one of numbers, even if it is empty or has faults."""
    if column.name in options.columns:
        return True
    if _NOTES.fullmatch(split(column.header)[0]):
        return False
    return not len(column.filled()) or _first_number(column) is not None


def _check_short_rows(body: Body, kept: list[Column], options: Options) -> None:
    if body.widths is None or options.pad:
        return
    positions = [k for k, column in enumerate(body.columns) if column in kept]
    short = body.widths <= max(positions)
    if short.any():
        row = int(short.argmax())
        raise body.place.fault(
            row,
            f"the row ends after {body.widths[row]} of {max(positions) + 1} cells, so it is not "
            "clear which are missing. Complete or remove it, or pass pad=True to read_table if "
            "the last ones are.",
        )
