"""The cells of a delimited text file."""

import csv
import io
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..errors import DataError
from ..files import code_page_guessed, decode, likely_encoding
from .cells import Grid, Options, Place, check_area, is_value, tidy
from .layout import HEAD, Header, find_header, no_table

# The comma comes late, because the other forms have commas in their numbers.
_DELIMITERS = ("\t", ";", "|", ",", " ")
# What the western and central European code pages agree on, where it stands as they would use it.
_LETTERS = "[äöüßéáíóúçâîôëÄÖÜÉ]{1,2}"
_WESTERN = re.compile(rf"[°µ·±‰€]|[²³](?![a-z])|(?<=[A-Za-z]){_LETTERS}|{_LETTERS}(?=[A-Za-z])")


def text_grid(data: bytes, source: str, options: Options, limit: float) -> Grid:
    """Decode and split a file."""
    text = _decoded(data, source, options)
    guessed = options.encoding is None and code_page_guessed(data, text)
    text = re.sub("[\ufeff\u200b\x1a]", "", text).replace("\r\n", "\n").replace("\r", "\n")
    declared = re.match(r'"?sep=(.)"?[,;\t ]*\n', text, re.IGNORECASE)
    delimiter = options.delimiter or (declared[1] if declared else None)
    head = "\n".join(text.split("\n", HEAD)[:HEAD])
    delimiter, line = _delimiter(head, [delimiter] if delimiter else _DELIMITERS, source, options)
    # Titles are cut off unread, since their quotes need not pair up.
    text = _separated(text.split("\n", line - 1)[-1], delimiter)
    grid = _split(text, "\t" if delimiter == " " else delimiter, line, source, limit)
    if guessed:
        _check_code_page(grid, data, options)
    return grid


def _decoded(data: bytes, source: str, options: Options) -> str:
    try:
        return decode(data, source, options.encoding)
    except DataError as error:
        if options.encoding is not None or b"\0" in data:
            raise
        hint = f"read_table(..., encoding='{likely_encoding(data)}')"
        raise DataError(f"{error} Or name its encoding, which may be {hint}.") from None


def _separated(text: str, delimiter: str) -> str:
    """Columns that are aligned by spaces get tabs. Units stay with their names."""
    if delimiter != " ":
        return text
    gap = re.compile(r"(?<![#%\])]) (?![\[(])|(?<=[\])]) (?!\[.*\] \w)")
    return "\n".join(gap.sub("\t", tidy(line)) for line in text.split("\n"))


def _delimiter(
    head: str, candidates: list[str] | tuple[str, ...], source: str, options: Options
) -> tuple[str, int]:
    """The delimiter under which the file has a header, and that header's line."""
    found: list[tuple[str, Header]] = []
    for delimiter in candidates:
        # Spaces split titles and headers too, so they are the last resort.
        if delimiter == " " and found:
            break
        lines = _separated(head, delimiter).split("\n")
        rows = list(_single_lines(lines, "\t" if delimiter == " " else delimiter))
        header = find_header(rows, range(1, len(rows) + 1), options)
        if header is not None and header.named:
            return delimiter, header.row + 1
        if header is not None:
            found.append((delimiter, header))
    if not found:
        raise no_table(source)
    return found[0][0], found[0][1].row + 1


def _single_lines(lines: list[str], delimiter: str) -> Iterator[list[str]]:
    """The cells of each line. A header with line breaks in its quotes stands at its first line."""
    taken = 0
    for k, line in enumerate(lines):
        if taken:
            taken -= 1
            yield [""]
            continue
        following = (text + "\n" for text in lines[k : k + 10])
        reader = csv.reader(following, delimiter=delimiter, skipinitialspace=True, strict=True)
        try:
            row = next(reader)
            taken = reader.line_num - 1
        except csv.Error:
            row = [cell.strip('" ') for cell in line.split(delimiter)]
        yield [tidy(cell) for cell in row] or [""]


def _split(text: str, delimiter: str, first_line: int, source: str, limit: float) -> Grid:
    lines, widths = _survey(text, delimiter, first_line, source)
    check_area(source, len(widths), int(widths.max()), limit)
    try:
        frame = pd.read_csv(
            io.BytesIO(text.encode()),
            sep=delimiter,
            names=range(widths.max()),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
        )
    except pd.errors.ParserError:
        raise _open_quote(source, lines[-1]) from None
    cells = np.empty(frame.shape, dtype=object, order="F")
    for k in frame:
        cells[:, k] = _tidied(frame[k].to_numpy())
    decimal = "." if delimiter == "," else None
    return Grid(Place(source, lines), cells, widths=widths, decimal=decimal)


def _tidied(cells: np.ndarray) -> np.ndarray | list[str]:
    """Most columns have no spaces at all, which is quick to see."""
    joined = "".join(cells)
    return cells if joined.split() == [joined] else [tidy(cell) for cell in cells]


def _survey(text: str, delimiter: str, line: int, source: str) -> tuple[np.ndarray, np.ndarray]:
    """The line and the number of fields of each row, neither of which pandas tells."""
    if '"' not in text:
        widths = [row.count(delimiter) + 1 for row in text.removesuffix("\n").split("\n")]
        return line + np.arange(len(widths)), np.array(widths)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    starts = [0]
    widths = []
    try:
        for row in reader:
            if reader.line_num > starts[-1] + 1 and _holds_rows(row, delimiter):
                raise _open_quote(source, line + starts[-1])
            starts.append(reader.line_num)
            widths.append(len(row))
    except csv.Error:
        raise _open_quote(source, line + starts[-1]) from None
    return line + np.array(starts[:-1]), np.array(widths)


def _holds_rows(row: list[str], delimiter: str) -> bool:
    """Whether a stray quote has drawn the following rows into a cell."""
    inner = [line for cell in row for line in cell.split("\n")[1:]]
    return any(delimiter in line and is_value(line.split(delimiter)[0].strip()) for line in inner)


def _open_quote(source: str, line: int) -> DataError:
    return DataError(f'{source}, line {line}: a quote (") is not closed. Close or remove it.')


def _check_code_page(grid: Grid, data: bytes, options: Options) -> None:
    """Refuse names and units whose letters depend on a code page that the file does not state."""
    for k, row in enumerate(grid.cells[:2]):
        if k and any(map(is_value, row)):
            return
        for cell in row:
            rest = cell
            for name in options.columns:
                rest = rest.replace(name, "")
            if not _WESTERN.sub("", rest).isascii():
                raise grid.place.fault(
                    k,
                    f"the file does not state its code page, and '{cell}' depends on it. Save it "
                    "as UTF-8, or pass encoding='cp1252' to read_table if that reads right; "
                    f"otherwise it may be encoding='{likely_encoding(data)}'.",
                )
