"""From text to numbers, with a decimal mark that the file proves rather than suggests."""

import re
from dataclasses import dataclass

import numpy as np

from .cells import Column, Place

_OTHER = {".": ",", ",": "."}
_FLAGS = re.MULTILINE | re.ASCII
_SWITCHES = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0}


def _number(mark: str) -> str:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{_OTHER[mark]}' ]\d{{3}})+)"
    return rf"[-+]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"


# A column is searched as one text, which is many times faster than cell by cell.
_UNFIT = {mark: re.compile(rf"^(?!{_number(mark)}$).+", _FLAGS) for mark in _OTHER}
_NO_NUMBER = re.compile(rf"^(?!(?:{_number('.')}|{_number(',')})$).+", _FLAGS)
_DOUBTFUL = {mark: re.compile(rf"^[-+]?[1-9]\d?\d?[{mark}]\d{{3}}$", _FLAGS) for mark in _OTHER}
_GROUPED = re.compile(r"[.,]\d{3}[.,]")


@dataclass(frozen=True)
class _Text:
    """The filled cells of a column, one a line, and the decimal marks that fit them all."""

    column: Column
    lines: str
    marks: list[str]

    def row(self, match: re.Match) -> int:
        return int(self.column.filled()[self.lines.count("\n", 0, match.start())])


def read_switches(column: Column) -> None:
    """Turn a column of true and false, or on and off, into ones and zeros."""
    filled = column.filled()
    if all(cell.lower() in _SWITCHES for cell in column.cells[filled]):
        column.numbers[filled] = [_SWITCHES[cell.lower()] for cell in column.cells[filled]]
        column.cells[filled] = ""


def read_numbers(columns: list[Column], place: Place, given: str | None, usual: str | None) -> None:
    """Fill in the columns' `numbers`. `usual` is the decimal mark to assume without evidence."""
    texts = [_text(column, place, given) for column in columns if len(column.filled())]
    proven = {text.marks[0] for text in texts if len(text.marks) == 1}
    for text in texts:
        mark = given or _mark(text, place, proven, usual)
        plain = text.lines.translate(str.maketrans(mark, ".", _OTHER[mark] + "' "))
        text.column.numbers[text.column.filled()] = np.array(plain.split("\n"), dtype=float)
    for column in columns:
        remedy = "Correct the cell or leave it empty."
        place.refuse(np.isinf(column.numbers), f"'{column.header}' is infinite. {remedy}")


def _text(column: Column, place: Place, given: str | None) -> _Text:
    lines = "\n".join(column.cells[column.filled()])
    lines = lines.replace("\u2212", "-").replace("\u2013", "-").replace("\u2019", "'")
    unfit = {mark: _UNFIT[mark].search(lines) for mark in given or _OTHER}
    text = _Text(column, lines, [mark for mark, match in unfit.items() if match is None])
    if text.marks:
        return text
    if match := _NO_NUMBER.search(lines):
        cell = column.cells[text.row(match)]
        raise place.fault(
            text.row(match),
            f"'{cell}' in column '{column.header}' is not a number. Correct it, or tell read_table "
            f"that it means no value (missing=[{cell!r}]) or to leave the column out "
            f"(ignore=[{column.header!r}]).",
        )
    match = max(filter(None, unfit.values()), key=lambda match: match.start())
    against = f"decimal={given!r}" if given else "the cells above it"
    raise place.fault(
        text.row(match),
        f"the decimal mark of '{match[0]}' in column '{column.header}' disagrees with {against}. "
        "Use one mark throughout.",
    )


def _mark(text: _Text, place: Place, proven: set[str], usual: str | None) -> str:
    """The decimal mark of a column, where a number like 1.234 can be read in only one way."""
    if len(text.marks) == 1:
        mark = text.marks[0]
        # Among 2,5 and 2,7 a 1.234 is as likely a slip as a thousand.
        doubt = None if _GROUPED.search(text.lines) else _DOUBTFUL[_OTHER[mark]].search(text.lines)
    elif len(proven) == 1:
        return next(iter(proven))
    else:
        mark = usual or "."
        doubt = _DOUBTFUL[","].search(text.lines)
        if doubt is None and (proven or usual is None):
            doubt = _DOUBTFUL["."].search(text.lines)
    if doubt is None:
        return mark
    raise place.fault(
        text.row(doubt),
        f"'{doubt[0]}' in column '{text.column.header}' could be {doubt[0].replace(',', '.')} or "
        f"{re.sub('[.,]', '', doubt[0])}. Say which mark is the decimal one, with "
        "read_table(..., decimal='.') or decimal=','.",
    )
