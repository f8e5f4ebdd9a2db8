"""Reduce the many spellings of a date to a few, which `dates` then reads with pandas.

This module looks at one cell, and knows no calendar. Whether 02/03/21 is in February, and whether
02/30/21 exists, are questions for `dates`, which sees the whole column.
"""

import functools
import re
from typing import NamedTuple

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
).split()
MONTHS = [name[:3] for name in _MONTH_NAMES]
MONTH_ABBREVIATIONS = {name[:n]: name[:3] for name in _MONTH_NAMES for n in (3, 4, len(name))}
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday".split()
# Words that say nothing of the date. The "m" is that of 2021M01.
_FILLERS = {"st", "nd", "rd", "th", "of", "m"} | {day[:n] for day in _WEEKDAYS for n in (3, 4, 9)}
_WORDS_OF_DAYS = {*MONTH_ABBREVIATIONS, *_FILLERS, "q", "qtr", "h", "w", "wk", "week", "to"}
_WORD = re.compile("[a-z]+")

_CLOCK = (
    r"(?P<hour>\d\d?)(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m))"
    r"(?: ?(?P<half>[ap])\.?m\b\.?)?"
)
_ZONE_NAME = r"(?: ?(?:[a-z/_]+|\(.*\)))?"
_ZONE = rf"{_ZONE_NAME}(?: ?(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?{_ZONE_NAME}"
_END_OF_RANGE = r"(?: (?:-|–|to) .*\d.*|/\d{4}-\d\d-.*)"
_TIME_OF_DAY = re.compile(rf"{_CLOCK}{_ZONE}{_END_OF_RANGE}?")
_START_OF_CLOCK = re.compile(r"(?:t|,? | - |_|(?<=\d{4}):|(?<=日))(?=\d\d?(?::\d\d| ?[ap]\.?m\b))")

_MONTH = f"(?:{'|'.join(MONTHS)})"
_PLAIN_DAY = re.compile(
    rf"\d{{1,4}}-(?:\d\d?|{_MONTH})-\d{{1,4}}"  # 2021-01-31, 31-01-21, 31-jan-2021
    rf"|{_MONTH}-(?:\d\d?-)?\d{{1,4}}"  # jan-31-2021, jan-2021, jan-21
    rf"|\d{{1,4}}-{_MONTH}|\d{{4}}-\d\d?|\d\d?-\d{{4}}"  # 2021-jan, 2021-01, 01-2021
    r"|\d{4}-w-\d\d?-\d"  # an ISO week and its day
)
_LONGEST = 100  # characters, which a range of two dates with their zones stays within


class Spelling(NamedTuple):
    """A date taken apart.

    Attributes:
        day: Its fields in the written order, joined by hyphens: '31-jan-21', '2021-01'.
        seconds: The time of day.
        offset: The seconds by which its time zone is ahead of UTC, or 0 if it gives no number.
    """

    day: str
    seconds: float = 0.0
    offset: float = 0.0


def spelling(text: str) -> Spelling | None:
    """The parts of a written date, or None if it is none. A range or period gives its start.

    Example:
        >>> spelling("Sunday, January 31st, 2021 3:00 PM")
        Spelling(day='jan-31-2021', seconds=54000.0, offset=0.0)
        >>> spelling("2021 Q2").day
        '2021-apr'
    """
    if len(text) > _LONGEST:
        return None
    text = " ".join(text.casefold().split())
    if (cut := _START_OF_CLOCK.search(text)) is None:
        day = _plain_day(text)
        return None if day is None else Spelling(day)
    day_text = text[: cut.start()]
    if len(day_text) == 8 and day_text.isdecimal():  # without a clock, this would be a number
        day_text = f"{day_text[:4]}-{day_text[4:6]}-{day_text[6:]}"
    day, clock = _plain_day(day_text), time_of_day(text[cut.end() :])
    return None if day is None or clock is None else Spelling(day, *clock)


@functools.lru_cache(maxsize=1 << 17)  # holds every second of a day
def time_of_day(text: str) -> tuple[float, float] | None:
    """The seconds since midnight and the zone's offset, or None. 24:00 is the end of the day."""
    match = _TIME_OF_DAY.fullmatch(text.casefold())
    if match is None:
        return None
    hour, minute = int(match["hour"]), int(match["minute"] or 0)
    if hour > 24 or minute > 59:
        return None
    if match["half"]:
        hour = hour % 12 + (12 if match["half"] == "p" else 0)
    seconds = 3600 * hour + 60 * minute + float((match["second"] or "0").replace(",", "."))
    offset = 3600.0 * int(match["hours"] or 0) + 60 * int(match["minutes"] or 0)
    return seconds, -offset if match["sign"] == "-" else offset


@functools.lru_cache(maxsize=1 << 14)
def _plain_day(text: str) -> str | None:
    """A day, week, month or quarter in one of the forms of `_PLAIN_DAY`."""
    if _PLAIN_DAY.fullmatch(text):
        return text
    if not _WORDS_OF_DAYS.issuperset(_WORD.findall(text)):  # most text ends here, and quickly
        return None
    text = re.sub(f"{_END_OF_RANGE}$", "", text)
    text = re.sub("[年月日년월일]", "-", text)
    # Between bare numbers, a comma or a space parts cells and not the fields of a date.
    allowed = r"[a-z\d ,./'-]+" if re.search("[a-z]", text) else r"(?:\d+[./-] ?)+\d*"
    if not re.fullmatch(allowed, text):
        return None
    words = [word for word in re.findall(r"\d+|[a-z]+", text) if word not in _FILLERS]
    day = _first_day_of_period("-".join(MONTH_ABBREVIATIONS.get(word, word) for word in words))
    return day if _PLAIN_DAY.fullmatch(day) else None


def _first_day_of_period(day: str) -> str:
    """A quarter or a half year as its first month, and a week as its Monday."""
    day = re.sub(r"^([qhw]|wk|week)-(\d\d?)-(\d{4})$", r"\3-\1-\2", day)  # Q1 2021
    day = re.sub(r"^(\d)-([qh])-(\d{4})$", r"\3-\2-\1", day)  # 1Q2021
    if quarter := re.fullmatch(r"(\d{4})-(?:q|qtr)-0?([1-4])", day):
        return f"{quarter[1]}-{MONTHS[3 * (int(quarter[2]) - 1)]}"
    if half := re.fullmatch(r"(\d{4})-h-([12])", day):
        return f"{half[1]}-{MONTHS[6 * (int(half[2]) - 1)]}"
    if week := re.fullmatch(r"(\d{4})-(?:w|wk|week)-(\d\d?)", day):
        return f"{week[1]}-w-{week[2]}-1"
    return day
