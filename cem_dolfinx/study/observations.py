"""Observations, and their CSV table. See docs/studies.md."""

import datetime
from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from cem_dolfinx.case import Case
from cem_dolfinx.case.files import read_text
from cem_dolfinx.case.messages import located, quoted, suggest, warn
from cem_dolfinx.case.named_table import NamedTable, Row, same_letters
from cem_dolfinx.case.units import Kind
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow import FlowModel, WellControl
from cem_dolfinx.flow.physics.retargeting import role_of
from cem_dolfinx.study.dates import DateReader
from cem_dolfinx.study.heads import pressure_of_a_metre
from cem_dolfinx.study.schema import StudyFile

type Quantity = Literal["pressure", "rate", "head", "drawdown"]
type Controls = Mapping[str, Sequence[WellControl]]

SAME_TIME = 1e-6  # relative: a summary's times have single precision
_KINDS: dict[Quantity, Kind] = {
    "pressure": Kind.PRESSURE,
    "head": Kind.LENGTH,
    "drawdown": Kind.LENGTH,
    "rate": Kind.RATE,
}
_COLUMNS: dict[str, Kind | None] = {
    "time": Kind.TIME,
    **dict.fromkeys(("date", "name", "scenario", "group")),
    **{quantity + end: kind for quantity, kind in _KINDS.items() for end in ("", "_error")},
}


@dataclass(frozen=True)
class Observation:
    """In SI units. `place` says where it was read. The scenario "" is the model's own schedule."""

    place: str
    time: float
    name: str
    quantity: Quantity
    value: float
    error: float
    scenario: str = ""
    group: str = ""


def read_table(
    path: Path,
    case: Case,
    study: StudyFile,
    start: datetime.datetime | None,
    scenarios: Mapping[str, Controls],
) -> list[Observation]:
    content = read_text(path).content
    with located(path):
        table = NamedTable(content, _COLUMNS, required=("name",))
        if not ({"time", "date"} & set(table.names) and _KINDS.keys() & set(table.names)):
            raise InputError(
                "expected the columns time or date, name, and pressure, head, drawdown or rate"
            )
        if case.shown.heads and "pressure" in table.names:
            raise InputError("pressure: the case is in heads, so give head or drawdown")
        reader = _Reader(table, case.model, study, start, scenarios)
        found: list[Observation] = []
        for row in table.rows:
            with located(f"line {row.line}"):
                found += reader.observations(row)
        if at_start := [each for each in found if each.time == 0]:
            warn(
                f"{path}: {at_start[0].place}: values at time 0 are passed over, since no "
                "parameter changes them"
            )
        if len(at_start) == len(found):
            raise InputError("the table has no value after time 0")
        _warn_of_copies(path, found)
    return [each for each in found if each.time > 0]


def control_until(controls: Sequence[WellControl], time: float) -> WellControl:
    """The one that has held until that instant."""
    count = bisect_left(controls, time * (1 - SAME_TIME), key=lambda control: control.time)
    return controls[max(count - 1, 0)]


class _Reader:
    def __init__(
        self,
        table: NamedTable,
        model: FlowModel,
        study: StudyFile,
        start: datetime.datetime | None,
        scenarios: Mapping[str, Controls],
    ) -> None:
        self._table, self._study, self._start, self._scenarios = table, study, start, scenarios
        self._end, self._metre = sum(model.step_sizes), pressure_of_a_metre(model)
        self._wells, self._probes = {w.name: w.controls for w in model.wells}, model.probes
        self._names = {same_letters(name): name for name in (*self._wells, *model.probes)}
        self._dates = DateReader(row.cells["date"] for row in table.rows)

    def observations(self, row: Row) -> Iterator[Observation]:
        given = {q: v for q in _KINDS if (v := self._table.value(row, q)) is not None}
        if len(given.keys() - {"rate"}) > 1:
            raise InputError("give one of pressure, head and drawdown")
        for quantity, value in given.items():
            found = Observation(
                f"line {row.line}",
                self._time(row),
                self._name(row.cells["name"], quantity),
                quantity,
                value,
                self._error(row, quantity),
                self._scenario(same_letters(row.cells["scenario"])),
                row.cells["group"],
            )
            if quantity == "pressure" and value <= 0:
                raise InputError(f"pressure: {row.cells['pressure']} is not above zero")
            if quantity == "rate":
                self._check_sign(found)
            yield found

    def _name(self, given: str, quantity: Quantity) -> str:
        if (name := self._names.get(same_letters(given))) is None:
            known = suggest(given, self._names) if self._names else "the model has none"
            raise InputError(f"no well or probe {quoted(given)}; {known}")
        if name in self._probes and quantity == "rate" and name not in self._wells:
            raise InputError(f"{name} is a probe, which has no rate")
        if name in self._probes and quantity != "rate" and name in self._wells:
            raise InputError(f"both a well and a probe are named {name}; rename the probe")
        return name

    def _scenario(self, name: str) -> str:
        if name and not self._scenarios:
            raise InputError(f"scenario: {quoted(name)} needs a table, named by the key scenarios")
        if name and name not in self._scenarios:
            raise InputError(f"no scenario {quoted(name)}; {suggest(name, self._scenarios)}")
        if not name and self._scenarios and "scenario" not in self._table.names:
            raise InputError("the study has scenarios, so the table needs the column scenario")
        return name

    def _time(self, row: Row) -> float:
        time = self._table.value(row, "time")
        if time is None and not row.cells["date"]:
            raise InputError("the time or the date is missing")
        if time is None:
            if self._start is None:
                raise InputError(
                    "date: a case has no start date; give start = 2030-01-31 in the study"
                )
            with located("date"):
                time = (self._dates.read(row.cells["date"]) - self._start).total_seconds()
        if not 0 <= time <= self._end * (1 + SAME_TIME):
            raise InputError(
                f"day {time / 86400:g} is outside the model's schedule, which runs from day 0 to "
                f"day {self._end / 86400:g}"
            )
        return time

    def _error(self, row: Row, quantity: Quantity) -> float:
        """A pressure's error may be given as a head's, and the other way round."""
        sizes = {"pressure": 1.0, "head": self._metre, "drawdown": self._metre}
        sizes = {"rate": 1.0} if quantity == "rate" else {quantity: 1.0} | sizes
        for in_row in (True, False):
            for name, size in sizes.items():
                key = f"{name}_error"
                error = self._table.value(row, key) if in_row else getattr(self._study, key, None)
                if error is not None and error <= 0:
                    raise InputError(f"{key}: {row.cells[key]} is not above zero")
                if error is not None:
                    return error * size / sizes[quantity]
        in_study = f"{quantity}_error".replace("drawdown", "head")
        raise InputError(f"{quantity}_error: missing; give it here, or {in_study} in the study")

    def _check_sign(self, found: Observation) -> None:
        changed = self._scenarios.get(found.scenario, {})
        role = role_of(control_until(changed.get(found.name, self._wells[found.name]), found.time))
        if role and found.value * (1 if role == "producer" else -1) > 3 * found.error:
            raise InputError(
                f"rate: {found.name} is then {'a' if role == 'producer' else 'an'} {role}. Rates "
                "are positive into the rock, and negative out of it."
            )


def _warn_of_copies(path: Path, found: Sequence[Observation]) -> None:
    first: dict[Observation, str] = {}
    for each in found:
        if (place := first.setdefault(replace(each, place=""), each.place)) != each.place:
            warn(f"{path}: {each.place} repeats {place}, and counts as a second measurement")
            return
