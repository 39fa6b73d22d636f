"""Dates as people and spreadsheets write them. None is guessed."""

import datetime
import re
from collections.abc import Iterable

from cem_dolfinx.case.messages import quoted
from cem_dolfinx.errors import InputError

_MONTHS = [datetime.date(2000, n, 1).ctime()[4:7].lower() for n in range(1, 13)]  # in any locale
_DATE = re.compile(
    r"(?P<first>\w+)(?P<mark>[-./ ]) ?(?P<second>\w+?)[-./, ]+(?P<third>\d{1,4})"
    r"(?:[T, ]+(?P<clock>\d\d?:\d\d(?::\d\d(?:\.\d+)?)?) ?(?P<half>[ap]m)?)?",
    re.IGNORECASE | re.ASCII,
)


class DateReader:
    """Whether 03/04/2030 has its day first is told by the other dates of its column."""

    def __init__(self, column: Iterable[str]) -> None:
        self._orders: set[str] = set()
        for match in filter(None, map(_DATE.fullmatch, column)):
            first, second = match["first"], match["second"]
            if (first + second).isdecimal() and len(first) < 3:
                self._orders |= {"day"} if int(first) > 12 else set()
                self._orders |= {"month"} if int(second) > 12 else set()

    def read(self, text: str) -> datetime.datetime:
        fault = "is not a date with a year of four digits"
        if (match := _DATE.fullmatch(" ".join(text.split()))) is not None:
            try:
                if (parts := self._year_month_day(match)) is not None:
                    return datetime.datetime(*parts) + _time_of_day(match["clock"], match["half"])
                fault = "may have its day or its month first"
            except ValueError:
                pass
        raise InputError(f"{quoted(text)} {fault}; write it as in 2030-01-31 or 2030-01-31 14:30")

    def _year_month_day(self, match: re.Match[str]) -> tuple[int, int, int] | None:
        first, second, third = match["first"], match["second"], match["third"]
        if first.isdecimal() and len(first) == 4:
            return int(first), _month(second), int(third)
        if len(third) != 4:
            raise ValueError(third)
        orders = self._orders or ({"day"} if match["mark"] == "." else set())
        if not (first + second).isdecimal():
            orders = {"day" if first.isdecimal() else "month"}
        if len(orders) != 1 and int(first) != int(second):
            return None
        day, month = (first, second) if "day" in orders else (second, first)
        return int(third), _month(month), int(day)


def _month(word: str) -> int:
    return int(word) if word.isdecimal() else _MONTHS.index(word[:3].lower()) + 1


def _time_of_day(clock: str | None, half: str | None) -> datetime.timedelta:
    hours, minutes, seconds, *_ = *map(float, (clock or "0:0").split(":")), 0.0
    if hours > (12 if half else 24) or minutes >= 60 or seconds > 60:
        raise ValueError(clock)
    if half:
        hours = hours % 12 + 12 * (half.lower() == "pm")
    return datetime.timedelta(hours=hours, minutes=minutes, seconds=seconds)
