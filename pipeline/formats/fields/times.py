"""Times in payloads: ISO 8601, a number since the epoch, and what else programs write unambiguously."""

import re
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from pipeline.columns.records import Floats
from pipeline.columns.strings import bounds_of, lengths_of
from pipeline.epoch import LARGEST, UNITS, epoch_seconds
from pipeline.formats.fields.iso_times import iso_seconds

TimeParser = Callable[[str], float]

_LONGEST = 100
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NUMBER = re.compile(r"[+-]?[0-9]+(\.[0-9]*)?")
_COMPACT_DATE = re.compile(r"(19|20)[0-9]{2}(0[1-9]|1[0-2])(0[1-9]|[12][0-9]|3[01])")
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_CLOCK = r"(?P<clock>\d\d:\d\d(?::\d\d(?:[.,]\d+)?)?)"
_ZONE = r" ?(?:Z|UTC?|GMT|(?:UTC|GMT)?(?P<offset>[-+]\d\d(?::?\d\d)?)(?: [-+A-Z0-9]{3,5})?)?"
_WEEKDAY = r"(?:(?:MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]*,? )?"
_YEAR, _DAY, _MONTH = r"(?P<year>\d{4})", r"(?P<day>\d\d?)", f"(?P<month>{'|'.join(_MONTHS)})"
_SPELLINGS = [
    re.compile(pattern, re.ASCII)
    for pattern in (
        # Go's `time.String` and `log`, and nginx's error log.
        rf"{_YEAR}[-/](?P<month>\d\d)[-/]{_DAY}[ T]{_CLOCK}{_ZONE}(?: M=[-+][\d.]+)?",
        # Access logs, HTTP and mail.
        rf"\[?{_WEEKDAY}{_DAY}[-/ ]{_MONTH}[-/ ]{_YEAR}[: ]{_CLOCK}{_ZONE}\]?",
        # C's `asctime`, Unix's `date` and Java's `Date`.
        rf"{_WEEKDAY}{_MONTH} +{_DAY} {_CLOCK}{_ZONE} {_YEAR}",
        # JavaScript's `Date`.
        rf"{_WEEKDAY}{_MONTH} {_DAY},? {_YEAR} {_CLOCK}{_ZONE}(?: \(.*\))?",
    )
]
_NAMED_ZONE = re.compile(r"(.*\d[Zz]?)\[([\w+-]+(?:/[\w+-]+)*)\]", re.ASCII)
# Whole seconds and nanoseconds, as Protobuf, Log4j, Jackson, Gson and Rust name them.
_PAIRS = (
    ("seconds", "nanos"),
    ("epochSecond", "nanoOfSecond"),
    ("epochSecond", "nano"),
    ("secs_since_epoch", "nanos_since_epoch"),
)


def read_time(time: object, parse_time: TimeParser | None = None) -> float:
    """Epoch seconds, or ValueError. `parse_time` gets the text that is in no form known here."""
    if isinstance(time, str) and len(text := time.strip()) <= _LONGEST:
        if _NUMBER.fullmatch(text) and not _COMPACT_DATE.fullmatch(text):
            return read_time(float(text))
        try:
            return read_time(_moment(text))
        except ValueError:
            if parse_time is None:
                raise
            return parse_time(text)
    if isinstance(time, datetime):
        return ((time if time.tzinfo else time.replace(tzinfo=UTC)) - _EPOCH).total_seconds()
    if isinstance(time, date):
        return (time - _EPOCH.date()).total_seconds()
    with suppress(OverflowError, TypeError):
        if isinstance(time, int | float) and not isinstance(time, bool):
            for unit in UNITS:
                if abs(float(time)) < LARGEST * unit:
                    return float(time) / unit
        if isinstance(time, list) and 3 <= len(time) <= 7 and {*map(type, time)} == {int} and time[0] > 999:
            # Jackson's year, month, day, hour, minute, second and nanosecond.
            return read_time(datetime(*time[:6]) + timedelta(microseconds=sum(time[6:]) // 1000))
        if isinstance(time, dict):
            return _from_object(time)
    raise ValueError("not a time")


def _moment(text: str) -> datetime:
    with suppress(ValueError):
        return datetime.fromisoformat(text.upper())
    if named := _NAMED_ZONE.fullmatch(text):
        moment = datetime.fromisoformat(named[1].upper())
        with suppress(LookupError, OSError):
            return moment if moment.tzinfo else moment.replace(tzinfo=ZoneInfo(named[2]))
    for spelling in _SPELLINGS:
        if found := spelling.fullmatch(text.upper()):
            month = _MONTHS.index(found["month"]) + 1 if found["month"].isalpha() else int(found["month"])
            day = f"{found['year']}-{month:02}-{int(found['day']):02}"
            return datetime.fromisoformat(f"{day}T{found['clock']}{found['offset'] or ''}")
    raise ValueError("not a time")


def _from_object(time: dict[str, Any]) -> float:
    for whole, part in _PAIRS:
        if whole in time and time.keys() <= {whole, part} and (part in time or len(time) == 1):
            with suppress(ValueError):
                return read_time(int(time[whole]) + int(time.get(part, 0)) / 1e9)
    if time.keys() in ({"$date"}, {"$numberLong"}):  # MongoDB's
        return read_time(*time.values())
    raise ValueError("not a time")


def read_times(times: Sequence[Any], kinds: Collection[type]) -> Floats:
    """`read_time` for cells of these kinds, with NaN where it would raise. Numbers may be mixed with null."""
    if {int, float}.issuperset(kinds):
        with suppress(OverflowError):
            return epoch_seconds(np.fromiter(times, np.float64, len(times)))
    seconds = np.full(len(times), np.nan)
    if {str}.issuperset(kinds) and (lengths := lengths_of(times)).max() <= _LONGEST:
        # A question mark for each other character keeps the bounds true.
        text, bounds = "".join(times).encode("ascii", "replace"), bounds_of(lengths)
        if text.isdigit() and lengths.min() > len("YYYYMMDD"):
            return epoch_seconds(np.fromiter(map(float, times), np.float64, len(times)))
        iso_seconds(np.frombuffer(text, np.uint8), bounds[:-1], bounds[1:], seconds)
    previous, last = None, np.nan
    for position in np.isnan(seconds).nonzero()[0].tolist():
        # The slow spellings are mostly to the second, so neighbours share them.
        if not (type(time := times[position]) is str and time == previous):
            try:
                previous, last = time, read_time(time)
            except ValueError:
                previous, last = time, np.nan
        seconds[position] = last
    return seconds
