"""Parse dates, periods and durations from text, as numbers of days."""

import re
from collections.abc import Sequence
from datetime import date, datetime

_EPOCH = date(1970, 1, 1).toordinal()
_DAY_SECONDS = 86_400
# POSIX's rule: the two-digit years from 69 are in the 1900s.
_CENTURY_PIVOT = 69
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    spelling: number for number, name in enumerate(_MONTHS.split(), 1) for spelling in (name, name[:3], name[:4])
}
# A time zone is ignored, so that the date is the local calendar date.
_TIME = (
    r"(?:[T ,]+(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?"
    r" ?(?P<half>[ap]m)?(?: ?(?:Z|UTC|GMT|[-+]\d\d:?\d\d))?)?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_LONG_YEAR = r"(?P<year>[12]\d{3})"
_NAMED_MONTH = r"(?P<month>[a-z]{3,9})\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_SPELLINGS = [
    re.compile(pattern + _TIME, re.IGNORECASE | re.ASCII)
    for pattern in (
        # pandas writes a week as its first and last days.
        rf"{_LONG_YEAR}(?P<sign>[-/.])(?P<month>\d\d?)(?P=sign)(?P<day>\d\d?)(?:/\d{{4}}-\d\d-\d\d)?",
        rf"(?P<first>\d\d?)(?P<sign>[-/.]) ?(?P<middle>\d\d?)(?P=sign) ?{_YEAR}",
        rf"{_WEEKDAY}{_DAY}[-/ ]?{_NAMED_MONTH}[-/ ,]*{_YEAR}",
        rf"{_WEEKDAY}{_NAMED_MONTH}[-/ ]{_DAY}[-/ ,]+{_YEAR}",
        rf"{_LONG_YEAR}[-/ ]{_NAMED_MONTH}(?:[-/ ]{_DAY})?",
        rf"{_NAMED_MONTH}[-/ ]{_YEAR}",
        rf"{_LONG_YEAR}[-/M](?P<month>\d\d)",
        rf"(?P<month>\d\d?)[-/]{_LONG_YEAR}",
        rf"{_LONG_YEAR}[- ]?Q(?P<quarter>[1-4])",
        rf"Q(?P<quarter>[1-4])[- /]{_LONG_YEAR}",
        rf"{_LONG_YEAR}-?W(?P<week>\d\d)",
        rf"{_LONG_YEAR}年(?P<month>\d\d?)月(?:(?P<day>\d\d?)日)?",
        r"(?P<year>(?:19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)",
    )
]
_DURATION = re.compile(r"(?P<days>-?\d+) days?,? \+?(?P<hour>\d+):(?P<minute>\d\d):(?P<second>[\d.]+)")


def is_date(text: str) -> bool:
    return not text.isalpha() and (read_date(text, True) is not None or read_date(text, False) is not None)


def read_date(text: str, day_first: bool) -> float | None:
    """Days since 1970, or None. `day_first` matters only in a spelling such as 01/02/2021."""
    if duration := _DURATION.fullmatch(text):
        return int(duration["days"]) + _time_of_day(duration.groupdict())
    for spelling in _SPELLINGS:
        if found := spelling.fullmatch(text):
            fields = found.groupdict()
            try:
                return _calendar_date(fields, day_first).toordinal() - _EPOCH + _time_of_day(fields)
            except ValueError:
                continue
    return None


def possible_orders(texts: Sequence[str]) -> list[bool]:
    """The values of `day_first` under which every text parses. Both are returned only if the dates then differ."""
    readings = {}
    for day_first in (True, False):
        days = []
        for text in texts:
            if (day := read_date(text, day_first)) is None:
                break
            days.append(day)
        else:
            readings[day_first] = days
    # By convention, dates written with full stops (01.02.2021) have the day first.
    if len(readings) == 2 and (readings[True] == readings[False] or all(text.count(".") == 2 for text in texts)):
        return [True]
    return list(readings)


def with_format(text: str, form: str) -> str | None:
    """Parse with a strptime format such as "%d/%m/%Y", and return the ISO date, or None if the text does not match."""
    try:
        return datetime.strptime(text, form).date().isoformat()
    except (ValueError, re.error):
        return None


def formats_like(text: str) -> list[str]:
    """The day-first and month-first strptime formats for a date such as 01/02/2021."""
    found = _SPELLINGS[1].fullmatch(text)
    if not found:
        return ["%d/%m/%Y", "%m/%d/%Y"]
    year = "%Y" if len(found["year"]) == 4 else "%y"
    time = re.sub("(?i)[ap]m", "%p", text[found.end("year") :])
    for field in ("%H", "%M", "%S"):
        time = re.sub(r"\d+", field, time, count=1)
    return [found["sign"].join([*order, year]) + time for order in (("%d", "%m"), ("%m", "%d"))]


def _calendar_date(fields: dict[str, str], day_first: bool) -> date:
    year = int(fields["year"])
    if len(fields["year"]) == 2:
        year += 1900 if year >= _CENTURY_PIVOT else 2000
    if "week" in fields:
        return date.fromisocalendar(year, int(fields["week"]), 1)
    if "quarter" in fields:
        return date(year, 3 * int(fields["quarter"]) - 2, 1)
    if "first" in fields and day_first:
        return date(year, int(fields["middle"]), int(fields["first"]))
    if "first" in fields:
        return date(year, int(fields["first"]), int(fields["middle"]))
    month = _MONTH_NUMBERS.get(fields["month"].lower()) or int(fields["month"])
    return date(year, month, int(fields.get("day") or 1))


def _time_of_day(fields: dict[str, str]) -> float:
    if fields["hour"] is None:
        return 0.0
    hour = int(fields["hour"])
    if fields.get("half"):
        hour = hour % 12 + (12 if fields["half"].lower() == "pm" else 0)
    return (3600 * hour + 60 * int(fields["minute"]) + float(fields["second"] or 0)) / _DAY_SECONDS
