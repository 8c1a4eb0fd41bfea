"""Dates as people spell them, turned into FHIR's form. Day and month are never guessed."""

import re
from collections.abc import Callable, Iterable
from datetime import date, datetime, time, tzinfo
from typing import Literal

from promsync.errors import InvalidResponseError

DateOrder = Literal["dmy", "mdy", "ymd"]

_NAMES = "january february march april may june july august september october november december"
_MONTHS = {spelling: number for number, name in enumerate(_NAMES.split(), 1) for spelling in (name, name[:3], name[:4])}
_TIME = re.compile(
    r"(?:T|,?\s+(?:at\s+)?)(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?\s*([ap]\.?m\.?)?\s*(Z|UTC|GMT|[+-]\d\d:?\d\d)?$",
    re.IGNORECASE,
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+", re.IGNORECASE)
_YEAR_LAST = re.compile(r"(\d{1,2})[-/. ]+(\d{1,2})[-/. ]+(\d{4}|\d\d)\b")
_FHIR = re.compile(r"\d{4}(-(0\d|1[0-2])(-\d\d(T\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d))?)?)?", re.ASCII)
_ZEROS = bytes.maketrans(b"123456789+", b"000000000-")
_USUAL_SHAPES = {b"0000-00-00", b"0000-00-00T00:00:00Z", b"0000-00-00T00:00:00-00:00", b"0000-00-00T00:00:00.000Z"}
_LONGEST = 64


def is_fhir_date(text: str) -> bool:
    # Quicker than a regular expression, and this is asked of every response.
    shape = text.encode("ascii", "replace").translate(_ZEROS)
    if shape not in _USUAL_SHAPES and not _FHIR.fullmatch(text):
        return False
    try:
        datetime.fromisoformat(text if len(text) > 7 else f"{text}-01-01"[:10])
    except ValueError:
        return False
    return True


def read_date(text: str, zone: tzinfo | None = None, order: Callable[[], DateOrder | None] | None = None) -> str:
    """A FHIR date or dateTime. FHIR allows no time without a zone, so such a time is left off."""
    try:
        if len(text) > _LONGEST:
            raise ValueError
        if re.fullmatch(r"\s*[2-6]\d{4}([.,]\d+)?\s*", text):
            # Excel counts days from 1900 or from 1904, and a CSV does not say which.
            raise InvalidResponseError("is a spreadsheet's day number; format the column as dates, and save it again")
        clock = _TIME.search(text := text.strip())
        day = _day(text[: clock.start()] if clock else text, order)
        if not 1900 <= day.year <= 2200:
            raise ValueError
        if clock is None:
            return day.isoformat()
        moment = datetime.combine(day, _time(clock, zone))
    except (ValueError, KeyError, OverflowError):
        raise InvalidResponseError("is not a date; write it as YYYY-MM-DD") from None
    return moment.isoformat() if moment.tzinfo else day.isoformat()


def evident_order(texts: Iterable[str]) -> DateOrder | None:
    """The order that a column proves by holding a day above 12, unless it proves both."""
    proven: set[DateOrder] = set()
    for text in texts:
        if match := _YEAR_LAST.match(text.strip()):
            # With dashes, 26-03-02 is as likely to start with the year.
            if int(match[1]) > 12 and (len(match[3]) == 4 or "-" not in match[0]):
                proven.add("dmy")
            if int(match[2]) > 12:
                proven.add("mdy")
    return proven.pop() if len(proven) == 1 else None


def _day(text: str, order: Callable[[], DateOrder | None] | None) -> date:
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b|\bof\b", "", _WEEKDAY.sub("", text).lower())
    if re.fullmatch(r"\d{8}", text):
        return date(int(text[:4]), int(text[4:6]), int(text[6:]))
    if re.search(r"[^-/.,\sa-z\d]", text):
        raise ValueError
    first, second, third = re.findall(r"\d+|[a-z]+", text)
    if len(first) == 4 and first.isdigit():
        return date(int(first), _MONTHS.get(second) or int(second), int(third))
    if len(third) not in (2, 4):
        raise ValueError
    year = int(third) if len(third) == 4 else datetime.strptime(third, "%y").year
    if first.isalpha():
        return date(year, _MONTHS[first], int(second))
    if second.isalpha():
        return date(year, _MONTHS[second], int(first))
    one, two = int(first), int(second)
    if len(third) == 4 and (one == two or max(one, two) > 12):
        return date(year, min(one, two), max(one, two))
    known = order() if order else None
    if known is None:
        raise InvalidResponseError(
            "could be day-first, month-first or year-first; "
            "say which with --date-order dmy, mdy or ymd (date_order in a job)"
        )
    if known == "ymd":
        return date(datetime.strptime(first, "%y").year, two, int(third))
    return date(year, two, one) if known == "dmy" else date(year, one, two)


def _time(clock: re.Match[str], zone: tzinfo | None) -> time:
    hour, half, offset = int(clock[1]), clock[4], clock[5]
    if half:
        if not 1 <= hour <= 12:
            raise ValueError
        hour = hour % 12 + (12 if half[0] in "pP" else 0)
    if offset:
        zone = time.fromisoformat("00:00" + ("Z" if offset.isalpha() else offset)).tzinfo
    return time(hour, int(clock[2]), int(clock[3] or 0), tzinfo=zone)
