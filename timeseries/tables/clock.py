"""From clock times and dates to seconds since the first row."""

import datetime as dt
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..errors import DataError
from .cells import Column, Options, Place, is_value

_DAY = 86400
_STAMP = re.compile(
    r"^(?:(?:([^:\n]*)[Tt _])?(\d{1,6}):([0-5]?\d)(?::([0-5]?\d|60))?([.,]\d+)?"
    r"(?![\d:])(.*)|(.*))$",
    re.MULTILINE | re.ASCII,
)
_COMPACT = re.compile(r"((?:19|20)\d{6})[T _]?(\d\d)(\d\d)(\d\d)")
_DATE = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})\.?")
_TAIL = re.compile(r"(?:([AP])\.? ?M\.?)? ?(?:UHR|H)?(.*)")
_OFFSET = re.compile(r"(?:UTC|GMT)?([-+])(\d\d?):?(\d\d)?")
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3}
_ZONES |= {"EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
# Raises the error for the first row that is marked, if any is, and gives the cause.
Refuse = Callable[[np.ndarray, str], None]


@dataclass(frozen=True)
class _Parts:
    """The parts of each time stamp, as text that is empty where a stamp lacks the part."""

    dates: np.ndarray
    hours: np.ndarray
    minutes: np.ndarray
    seconds: np.ndarray
    fractions: np.ndarray
    tails: np.ndarray


def is_clock(cell: str) -> bool:
    """Whether a cell holds a clock time or a date rather than a number."""
    grouped = re.fullmatch(r"\d{1,3}(\.\d{3})+", cell)
    dated = _DATE.fullmatch(cell) or (is_value(cell) and re.search(":|[A-Za-z]{3}", cell))
    return bool((dated and not grouped) or _COMPACT.fullmatch(cell))


def elapsed(time: Column, date: Column | None, place: Place, options: Options) -> np.ndarray:
    """Seconds from the first row. `date` is a separate column of dates, if there is one."""

    def refuse(bad: np.ndarray, cause: str) -> None:
        for row in np.flatnonzero(bad)[:1]:
            shown = f"{date.cells[row]} {time.cells[row]}" if date else time.cells[row]
            raise place.fault(row, f"the time '{shown.strip()}' {cause}")

    parts = _parts(time.cells)
    dates = parts.dates if date is None or parts.dates[0] else date.cells
    dated = dates != ""
    refuse(dated != dated[0], "differs in form from the first. Use one.")
    tails, zones = _tails(parts.tails, refuse)
    form = options.clock
    if form not in ("h:m", "m:s"):
        form = _form(parts, time.units, bool(dated[0] or tails.any()), refuse)
    whole = _time_of_day(parts, tails, form, refuse)
    if not dated[0]:
        whole = _past_midnight(whole - zones, form, refuse)
    else:
        whole += _DAY * _days(dates, options.date_order, parts.hours[0] != "", refuse)
        stated = any(_TAIL.sub(r"\2", tail.strip().upper()) for tail in set(parts.tails))
        whole = whole - zones if stated else _universal(whole, options.timezone, place)
    fractions = _each(parts.fractions, lambda text: float("0." + text[1:]))
    return np.round((whole - whole[0]) + (fractions - fractions[0]), 9)


def _parts(cells: np.ndarray) -> _Parts:
    text = "\n".join(cells)
    if _COMPACT.match(cells[0]):
        text = _COMPACT.sub(r"\1 \2:\3:\4", text)
    found = np.array(_STAMP.findall(text), dtype=object)
    return _Parts(found[:, 0] + found[:, 6], *found.T[1:6])


def _each(texts: np.ndarray, convert: Callable[[str], float]) -> np.ndarray:
    """Convert each distinct text once: a million stamps have few dates, hours and zones."""
    codes, distinct = pd.factorize(texts)
    return np.array([convert(text) for text in distinct], dtype=float)[codes]


def _tails(tails: np.ndarray, refuse: Refuse) -> tuple[np.ndarray, np.ndarray]:
    """What follows the clock: 1 for AM and 2 for PM, and the zone's offset in seconds."""
    halves = {tail: _TAIL.sub(r"\1", tail.strip().upper()) for tail in set(tails)}
    zones = {tail: _TAIL.sub(r"\2", tail.strip().upper()).strip() for tail in halves}
    # One zone throughout cancels out, whatever it is.
    single = len(set(zones.values())) == 1 and re.fullmatch("[A-Z]{0,5}", zones[tails[0]])
    offsets = _each(tails, lambda tail: 0 if single else _offset(zones[tail]))
    cause = "has no known time zone. Write the offset in every row, as in 12:00:00+01:00."
    refuse(np.isnan(offsets), cause)
    return _each(tails, lambda tail: ["", "A", "P"].index(halves[tail])), offsets


def _offset(zone: str) -> float:
    match = _OFFSET.fullmatch(zone)
    if match is None:
        return 3600 * _ZONES.get(zone, np.nan)
    return int(match[1] + "1") * (3600 * int(match[2]) + 60 * int(match[3] or 0))


def _form(parts: _Parts, units: str, of_day: bool, refuse: Refuse) -> str:
    """Whether a time with one colon counts hours and minutes, or minutes and seconds."""
    short = parts.seconds == ""
    if of_day or not short.any() or re.fullmatch(r"h+(:m+)?", units, re.IGNORECASE):
        return "h:m"
    if not re.match(r"m+:s+", units, re.IGNORECASE) and (parts.fractions[short] == "").all():
        remedy = "Say which, with read_table(..., clock='h:m') or clock='m:s'."
        refuse(short, f"could be hours and minutes, or minutes and seconds. {remedy}")
    return "m:s"


def _time_of_day(parts: _Parts, halves: np.ndarray, form: str, refuse: Refuse) -> np.ndarray:
    fields = parts.hours, parts.minutes, parts.seconds
    hours, minutes, seconds = (_each(texts, lambda text: int(text or 0)) for texts in fields)
    short = parts.seconds == ""
    wrong = (halves > 0) & (hours > 12)
    wrong |= (parts.dates != "") & (hours > 24)
    if form == "h:m":
        wrong |= short & (parts.fractions != "")
    refuse(wrong, "is not a time of day. Correct it.")
    hours = np.where(halves > 0, hours % 12 + 12 * (halves - 1), hours)
    whole = 3600 * hours + 60 * minutes + seconds
    return np.where(short, whole / 60, whole) if form == "m:s" else whole


def _past_midnight(whole: np.ndarray, form: str, refuse: Refuse) -> np.ndarray:
    """Add a day wherever a clock without dates starts again; an hour if it shows no hours."""
    period = 3600 if form == "m:s" and whole.max() < 3600 else _DAY
    steps = np.diff(whole, prepend=whole[0])
    restarts = (steps < -period / 2) & (steps > -period)
    wrong = (steps < 0) & ~restarts
    if restarts.any():
        # Just after midnight, 23:59 is more likely a late row than the next evening.
        wrong |= steps > period / 2
    refuse(
        wrong,
        "may be before the one above it, and without dates it is not clear whether a day has "
        "passed. Sort the rows, or add the dates.",
    )
    return whole + period * np.cumsum(restarts)


def _days(dates: np.ndarray, order: str | None, clocked: bool, refuse: Refuse) -> np.ndarray:
    """The day of each date since 1970, if every possible order gives the same intervals."""
    if order is None and not clocked and re.fullmatch(r"[0-2]?\d\.[0-5]\d\.[0-5]\d", dates[0]):
        cause = "could be a clock or a date. Write colons, or give date_order='dmy'."
        refuse(dates == dates[0], cause)
    orders = [order] if order else ["dmy", "mdy", "ymd"]
    readings = [_reading(dates, candidate, order is not None) for candidate in orders]
    valid = [days for days in readings if not np.isnan(days).any()]
    if not valid:
        row = max(int(np.isnan(days).argmax()) for days in readings)
        cause = "has no valid date. Correct it, to a form such as 2024-05-31 14:00:00."
        refuse(np.arange(len(dates)) == row, cause)
    for other in valid[1:]:
        remedy = "Say which, with read_table(..., date_order='dmy'), 'mdy' or 'ymd'."
        differs = other - other[0] != valid[0] - valid[0][0]
        refuse(differs, f"could have its day or its month first. {remedy}")
    return valid[0]


def _reading(dates: np.ndarray, order: str, given: bool) -> np.ndarray:
    def day(text: str) -> float:
        try:
            return (_date(text.strip(" ,"), order, given) - dt.date(1970, 1, 1)).days
        except ValueError:
            return np.nan

    return _each(dates, day)


def _date(text: str, order: str, given: bool) -> dt.date:
    match = _DATE.fullmatch(text)
    if match is None:
        return _spelt_date(text)
    if len(match[1]) == 4:
        order = "ymd"
    elif match[2] == "." and not given:
        order = "dmy"
    fields = dict(zip(order, map(int, match.group(1, 3, 4)), strict=True))
    year = fields["y"] if fields["y"] > 99 else 1969 + (fields["y"] - 69) % 100
    return dt.date(year, fields["m"], fields["d"])


def _spelt_date(text: str) -> dt.date:
    """A date such as 20240531 or 31 May 2024."""
    if len(re.findall(r"\d+", text)) != 2 or not re.search("[A-Za-z]{3}", text):
        return dt.date.fromisoformat(text)
    with warnings.catch_warnings(action="ignore"):
        return pd.to_datetime(text, dayfirst=True).date()


def _universal(whole: np.ndarray, timezone: str | None, place: Place) -> np.ndarray:
    """Local times without the jumps of daylight saving."""
    if timezone is None:
        return whole
    local = pd.DatetimeIndex(whole.astype("int64").astype("datetime64[s]"))
    try:
        zoned = local.tz_localize(timezone, ambiguous="infer")
    except Exception as error:  # which kind depends on pandas' library of zones
        raise DataError(
            f"{place.source}: the times do not fit timezone={timezone!r} ({error}). Give a zone "
            "such as 'Europe/Berlin', or write the offset in every row."
        ) from error
    return zoned.as_unit("s").asi8.astype(float)
