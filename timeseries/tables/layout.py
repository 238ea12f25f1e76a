"""Finding the header, the units and the rows of data among titles, comments and footers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..errors import DataError
from .cells import MISSING, Column, Grid, Options, Place, is_value
from .headers import TIME_UNITS, time_rank

HEAD = 1000  # the header is looked for in this many rows
_NEAR = 20  # and the data begin within this many rows of it
_COMMENT = re.compile(r"(#(?![A-Z/0]+[!?]$)|//|%(?=.))+ ?")
_SUMMARY = re.compile(
    r"(grand )?(totals?|sum|summe|mean|average|avg|mittelwert|median|min(imum)?|max(imum)?"
    r"|std|stdev|count|rows|samples|end)\b",
    re.IGNORECASE,
)
Rows = Sequence[Sequence[str]]


@dataclass(frozen=True)
class Header:
    """The position of the header among the rows, and of the time among its cells."""

    row: int
    time: int
    named: bool  # whether a cell of it means time


@dataclass(frozen=True)
class Body:
    """The columns of a table, and where its header and rows stand."""

    columns: list[Column]
    where: str
    place: Place
    decimal: str | None = None
    widths: np.ndarray | None = None
    from_file: bool = True


def find_header(rows: Rows, lines: Sequence[int], options: Options) -> Header | None:
    """The header among the first `rows` of a file, if they hold a table."""
    allowed = [k for k in range(len(rows)) if options.header_line in (None, lines[k])]
    allowed = [k for k in allowed if sum(map(bool, rows[k])) > 1]
    wordy = [k for k in allowed if not any(map(is_value, rows[k]))]
    plain = [k for k in wordy if not _is_comment(rows[k])]
    for candidates in (plain, wordy):
        headers = _with_time(rows, candidates, options)
        for header, following in pairwise(headers):
            # One row of values under a header is a block of settings, not the table.
            repeated = list(rows[header.row]) == list(rows[following.row])
            if repeated or _count_data(rows[header.row : following.row], header.time) > 1:
                return header
        if headers:
            return headers[-1]
    # Channels may be named by numbers, but "Date, 2024-05-01" is a setting.
    numbered = [k for k in allowed if all(c.isdigit() or not is_value(c) for c in rows[k])]
    headers = _with_time(rows, numbered, options)
    if headers:
        return headers[-1]
    return _without_time(rows, plain) or _without_time(rows, wordy)


def body(grid: Grid, options: Options) -> Body:
    """Cut the table out of a grid."""
    place = grid.place
    header = find_header(grid.cells[:HEAD].tolist(), place.lines[:HEAD].tolist(), options)
    if header is None:
        raise no_table(place.source)
    names = _uncommented(grid.cells[header.row])
    rows = _data_rows(grid, header, options)
    units = [""] * len(names)
    if len(rows) and _is_units(grid.cells[rows[0]], header.time):
        units = [re.sub(r"^\[(.*)\]$|^\((.*)\)$", r"\1\2", u) for u in grid.cells[rows[0]]]
        rows = rows[1:]
    rows = _without_notes(grid, header, rows)
    if not len(rows):
        raise no_table(place.source)
    _check_long_rows(grid, header, rows)
    columns = [_column(grid, rows, k, names[k], units[k]) for k in range(len(names))]
    where = f"{place.source}, {place.word} {place.lines[header.row]}"
    widths = None if grid.widths is None else grid.widths[rows]
    return Body(columns, where, place.only(rows), grid.decimal, widths)


def no_table(source: str) -> DataError:
    """The error for a file in which no table is found."""
    return DataError(
        f"{source} has no header with rows of numbers under it in its first {HEAD} lines. Start it "
        "with a line such as 'time,u,y', or give read_table its delimiter=... or header_line=...."
    )


def _is_comment(row: Sequence[str]) -> bool:
    # A lone "#" heads a column of row numbers.
    return bool(_COMMENT.match(row[0])) and row[0] != "#" and row[0] not in MISSING


def _uncommented(row: Sequence[str] | np.ndarray) -> list[str]:
    names = list(row)
    if _is_comment(names):
        names[0] = _COMMENT.sub("", names[0], count=1)
    return names


def _count_data(rows: Rows, time: int) -> int:
    return sum(len(row) > time and is_value(row[time]) for row in rows)


def _with_time(rows: Rows, candidates: list[int], options: Options) -> list[Header]:
    """Those of the candidate rows that name a time, and have times below."""
    headers = []
    for k in candidates:
        ranks = [time_rank(cell, options) for cell in _uncommented(rows[k])]
        known = [rank for rank in ranks if rank is not None]
        if known and _count_data(rows[k + 1 : k + _NEAR], ranks.index(min(known))):
            headers.append(Header(k, ranks.index(min(known)), named=True))
    return headers


def _without_time(rows: Rows, candidates: list[int]) -> Header | None:
    """The first candidate that is as wide as the data below it."""
    for k in candidates:
        data = next((row for row in rows[k + 1 : k + _NEAR] if sum(map(is_value, row)) > 1), None)
        if data is not None and sum(map(bool, rows[k])) >= sum(map(bool, data)) - (not rows[k][0]):
            return Header(k, [is_value(cell) for cell in data].index(True), named=False)
    return None


def _data_rows(grid: Grid, header: Header, options: Options) -> np.ndarray:
    """The rows below the header that are neither empty nor comments."""
    kept = (grid.cells != "").any(axis=1)
    kept[: header.row + 1] = False
    if options.last_line is not None:
        kept &= grid.place.lines <= options.last_line
    first = grid.cells[:, 0]
    marked = [k for k in np.flatnonzero(kept).tolist() if first[k].startswith(("#", "//", "%"))]
    # In a first column of labels, "#3" is a label.
    labels = header.time > 0 and not any(map(is_value, first[kept][:HEAD]))
    for k in marked:
        labelled = labels and is_value(grid.cells[k, header.time])
        kept[k] = labelled or first[k] in MISSING or not _COMMENT.match(first[k])
    return np.flatnonzero(kept)


def _is_units(row: np.ndarray, time: int) -> bool:
    return bool(TIME_UNITS.fullmatch(row[time].strip("[]() "))) or not any(map(is_value, row))


def _without_notes(grid: Grid, header: Header, rows: np.ndarray) -> np.ndarray:
    """Leave out footers, repeated headers and lines of words, none of which hold a measurement."""
    end = len(rows)
    while end and not is_value(grid.cells[rows[end - 1], header.time]):
        end -= 1
    kept, lines = np.ones(len(rows), dtype=bool), grid.place.lines[rows]
    for k in range(end, len(rows)):
        apart = end > 0 and lines[k] - lines[end - 1] > k - end + 1
        kept[k] = not _is_footer(grid.cells[rows[k]], apart)
    repeats = [grid.cells[k].tolist() for k in (header.row, header.row + 1)]
    times = grid.cells[rows[:end], header.time].tolist()
    for k in [k for k, cell in enumerate(times) if not cell[:1].isdigit()]:
        row = grid.cells[rows[k]].tolist()
        if not is_value(times[k]):
            kept[k] = not _is_note(row, repeats)
    return rows[kept]


def _is_note(row: list[str], repeats: list[list[str]]) -> bool:
    """Several words side by side are no note: they may head a table of other columns."""
    words = [cell for cell in row if cell not in MISSING]
    if any(is_value(word) or word[0].isdigit() for word in words):
        return row == repeats[0]
    return len(words) < 2 or row in repeats


def _is_footer(row: np.ndarray, apart: bool) -> bool:
    label = next(cell for cell in row if cell)
    if label[0].isdigit():
        return bool(re.match(r"\d+ [A-Za-z]{4}", label)) and sum(map(bool, row)) == 1
    if not any(map(is_value, row[1:])):
        return True
    worded = label[0].isalpha() and label not in MISSING
    return worded and (apart or label.endswith(":") or bool(_SUMMARY.match(label)))


def _check_long_rows(grid: Grid, header: Header, rows: np.ndarray) -> None:
    if grid.widths is None:
        return
    expected = grid.widths[header.row]
    widths = grid.widths[rows]
    beyond = (grid.cells[rows, expected:] != "").any(axis=1)
    # A delimiter may end every row; in a single row it means that the cells have moved.
    beyond |= widths > max(expected, np.median(widths))
    if beyond.any():
        k = int(beyond.argmax())
        raise grid.place.fault(
            rows[k],
            f"the row has {widths[k]} cells and the header {expected}. Give each cell a header, "
            "and put quotes around text or numbers that contain the delimiter.",
        )


def _column(grid: Grid, rows: np.ndarray, k: int, header: str, units: str) -> Column:
    cells = grid.cells[rows, k]
    numbers = np.full(len(rows), np.nan) if grid.numbers is None else grid.numbers[rows, k]
    cells[~np.isnan(numbers)] = ""
    return Column(header, cells, numbers, units)
