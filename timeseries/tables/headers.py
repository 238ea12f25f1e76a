"""From headers to names and units, and which column is time."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from ..errors import DataError
from ..names import listing
from .cells import Column, Options, is_value, tidy

TIME_UNITS = re.compile(
    r"[mµμun]?s|se[ck]s?|(milli)?seconds?|sekunden|mins?|minute[sn]?|h|hrs?|hours?|d|days?"
    r"|[hms]+(:[hms]+)+(\.\w+)?",
    re.IGNORECASE,
)
# A table with several of these takes its time from the first kind that it has.
_TIME_WORDS = (
    r"time",
    r"zeit|temps|tiempo|tempo|tijd|tid|czas|čas|aika|время|时间|時間"
    r"|elapsed(time)?|timeelapsed|(rel|relative|run)time|laufzeit",
    r"timestamp|date(and)?time|zeitstempel|datum(uhr)?zeit|uhrzeit|heure|hora|clock(time)?"
    r"|timeofday|(local|utc)time|timeutc",
    r"t",
    r"seconds|minutes|hours",
    r"date|datum|fecha",
)
DATE = len(_TIME_WORDS) - 1
_BRACKETS = re.compile(r"(.+?)( ?)(?:\[([^\[\]]*)\]|\((.*)\))")
_INDEX = re.compile(r"[\w'\" ]+(,[\w'\" ]+)*|-?[\d.]+", re.ASCII)
# Single letters are left out, since c[A] and c[K] are more likely species.
_PLAIN_UNITS = re.compile(r"m?bar|[hkM]?Pa|psi|[mkM][WJVA]|[mck]m|[mk]g|m[lL]|k?Hz|rpm|ppm|deg[CF]")


def split(header: str) -> tuple[str, str]:
    """The name and the units in a header: `T[1] [K]` has both, `c[A]` only a name."""
    header = unicodedata.normalize("NFC", header)
    timed = re.fullmatch(r"(.+?) ?(?:[_/, ]| in ) ?(\w+)", header)
    if timed and _rank(timed[1]) is not None and TIME_UNITS.fullmatch(timed[2]):
        return timed[1], timed[2]
    match = _BRACKETS.fullmatch(header)
    if match is None:
        name, _, units = header.partition(" / ")
        return (header, "") if _rank(header) is not None else (name, units)
    name, space, square, curved = match.groups()
    inside = tidy(square or curved or "")
    if square is None:
        return (header, "") if inside.isdigit() else (name, inside)
    measures = _rank(name) == 0 or _PLAIN_UNITS.fullmatch(inside) or name.endswith("]")
    measures = measures or (_rank(name) is not None and TIME_UNITS.fullmatch(inside))
    numbered = re.fullmatch(r"\d+( ?, ?\d+)*", inside)
    if not measures and (numbered or (not space and _INDEX.fullmatch(inside))):
        return f"{name}[{re.sub(' ?, ?', ',', inside)}]", ""
    return name, inside


def time_rank(header: str, options: Options) -> int | None:
    """How surely a header means time, from 0 upwards. None if it does not."""
    name, units = split(header)
    if options.time is not None:
        chosen = _key(options.time) in (_key(header), _key(name))
        return 0 if chosen else DATE if _rank(name) == DATE else None
    if name == "t" and units and not TIME_UNITS.fullmatch(units):
        return None
    return _rank(name)


def name_columns(columns: list[Column], options: Options, where: str) -> None:
    """Give each column its name and units. `where` is the header's place, for messages."""
    counts = Counter(split(column.header)[0] for column in columns)
    for column in columns:
        name, units = split(column.header)
        # "T (inlet)" beside "T (outlet)" is told apart only by its brackets.
        whole = counts[name] > 1 or column.header in options.columns
        column.name = column.header if whole else name
        if column.header not in options.columns:
            column.units = units or column.units
    time = _time_column(columns, options, where)
    others = [column for column in columns if column is not time]
    _match(others, [name for name in options.columns if name != "time"], where)
    time.name = "time"
    for name, count in Counter(column.name for column in columns).items():
        if count > 1:
            raise DataError(
                f"{where}: {count} columns are named '{name}'. Give each its own header."
            )


def is_named(column: Column, names: Sequence[str]) -> bool:
    """Whether one of `names` is the column's header or name, apart from case and spaces."""
    return any(_key(name) in (_key(column.header), _key(split(column.header)[0])) for name in names)


def _rank(name: str) -> int | None:
    if name == "T":
        return None
    word = re.sub(r"[ _./&+-]", "", name).lower()
    return next((k for k, words in enumerate(_TIME_WORDS) if re.fullmatch(words, word)), None)


def _key(name: str) -> str:
    return re.sub(r"""[\s'"]""", "", unicodedata.normalize("NFKC", name)).casefold()


def _time_column(columns: list[Column], options: Options, where: str) -> Column:
    ranks = [time_rank(column.header, options) for column in columns]
    allowed = [rank for rank in ranks if rank is not None and not (options.time and rank)]
    if allowed:
        found = [c for c, rank in zip(columns, ranks, strict=True) if rank == min(allowed)]
        found = [c for c in found if options.time in (c.header, c.name)] or found
    elif options.time is None:
        found = [c for c in columns if ":" in c.cells[0] and is_value(c.cells[0])]
    else:
        found = []
    if len(found) == 1:
        return found[0]
    cause = "several columns could be the time" if found else "no column is named 'time'"
    if options.time is not None and not found:
        cause = f"no column is named '{options.time}'"
    headers = listing([f"'{column.header}'" for column in found or columns])
    raise DataError(
        f"{where}: {cause}. Among {headers}, name one 'time' or choose it with "
        "read_table(..., time=...)."
    )


def _match(columns: list[Column], wanted: Sequence[str], where: str) -> None:
    """Give the spelling in `wanted` to the columns that differ from it in case and spaces."""
    taken = {column.name for column in columns}
    open_names = [name for name in dict.fromkeys(wanted) if name not in taken]
    loose = [column for column in columns if column.name not in wanted]
    families = Counter(column.name.partition("[")[0] for column in columns if "[" in column.name)
    readings = [_readings(column, families) for column in loose]
    for name in open_names:
        found = [k for k, reading in enumerate(readings) if _key(name) in reading]
        rivals = [other for other in open_names if _key(other) == _key(name)]
        if len(found) > 1 or (found and len(rivals) > 1):
            headers = " or ".join(f"'{loose[k].header}'" for k in found)
            raise DataError(
                f"{where}: it is not clear how {headers} matches {' or '.join(map(repr, rivals))}. "
                "Spell the header exactly as the name."
            )
        for k in found:
            loose[k].name = name
            loose[k].units = readings[k][_key(name)]


def _readings(column: Column, families: Counter[str]) -> dict[str, str]:
    """The names that a header could mean, each with the units that it then has."""
    name, units = split(column.header)
    readings = {_key(column.header): "" if units else column.units, _key(name): column.units}
    attached = re.fullmatch(r"(.+)\[([^\d\[\]][^\[\]]*)\]", name)
    # P[W] may be P in watts, but c[A] beside c[B] has an index.
    if attached and not column.units and families[attached[1]] < 2:
        readings[_key(attached[1])] = attached[2]
    return readings
