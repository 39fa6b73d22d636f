"""A deck's report steps, and its limits on the time steps within them."""

import datetime

import numpy as np

from cem_dolfinx.case import limits
from cem_dolfinx.case.eclipse.edits import DATA, Edit
from cem_dolfinx.case.eclipse.syntax import Record, whole_number
from cem_dolfinx.case.eclipse.whole.items import is_yes
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.model import Schedule

DEFAULT_START = datetime.datetime(1983, 1, 1)
_MONTHS = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]
_EARLIEST_YEAR = 1000  # an earlier one has lost a digit or its century


class ReportSteps:
    """`sizes` are those read so far, counted from `start`. They end at `time`."""

    def __init__(self, time_unit: float) -> None:
        self._unit = time_unit
        self.start, self.time = DEFAULT_START, 0.0
        self.sizes: list[float] = []
        self.first_steps: dict[float, float] = {}
        self._longest = {0.0: np.inf}
        self._first_of_each: float | None = None

    @property
    def limits(self) -> Schedule | None:
        if set(self._longest.values()) == {np.inf}:
            return None
        return Schedule(tuple(self._longest), tuple(self._longest.values()))

    def read_start(self, record: Record) -> None:
        self.start = _date(record) if any(record.items(3)) else DEFAULT_START

    def read_sizes(self, record: Record) -> None:
        sizes = Edit(DATA, "TSTEP", record.place, data=record).values(limits.MAX_STEPS)
        self._add((sizes * self._unit).tolist())

    def read_date(self, record: Record) -> None:
        self._add([(_date(record) - self.start).total_seconds() - self.time])

    def read_tuning(self, record: Record) -> None:
        """TUNING's first record. An item that is left out changes nothing."""
        first, longest = map(self._length, record.numbers(2))
        if first is not None:
            self.first_steps[self.time] = first
        if longest is not None:
            self._longest[self.time] = longest

    def read_next_step(self, record: Record) -> None:
        if (first := self._length(record.numbers(1)[0])) is None:
            raise InputError("item 1 is missing")
        repeats = is_yes(record.items(2)[1], default=False)
        self.first_steps[self.time], self._first_of_each = first, first if repeats else None

    def _length(self, given: float | None) -> float | None:
        if given is not None and given <= 0:
            raise InputError(f"a step of {given:g} is not positive")
        return None if given is None else given * self._unit

    def _add(self, sizes: list[float]) -> None:
        if len(self.sizes) + len(sizes) > limits.MAX_STEPS:
            raise InputError(f"the limit is {limits.MAX_STEPS:,} steps")
        for size in sizes:
            if not 0 < size < np.inf:
                raise InputError("each step must end after the one before it")
            if self._first_of_each is not None:
                self.first_steps.setdefault(self.time, self._first_of_each)
            self.time += size
        self.sizes += sizes


def _date(record: Record) -> datetime.datetime:
    day, month, year, clock = record.items(4)
    written = " ".join(item for item in (day, month, year, clock) if item)
    try:
        number = _MONTHS.index((month or "").upper().replace("JLY", "JUL")) + 1
        hours, minutes, seconds = map(float, (clock or "0:0:0").split(":"))
        if not (0 <= hours <= 24 and 0 <= minutes < 60 and 0 <= seconds <= 60):
            raise ValueError(clock)
        midnight = datetime.datetime(whole_number(year), number, whole_number(day))
        date = midnight + datetime.timedelta(hours=hours, minutes=minutes, seconds=seconds)
    except (ValueError, OverflowError):
        raise InputError(f"{written} is not a date") from None
    if date.year < _EARLIEST_YEAR:
        raise InputError(f"{written} is not a plausible date; give all four digits of the year")
    return date
