"""The wells and the report steps of a deck's SCHEDULE section."""

import datetime
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase

import numpy as np

from cem_dolfinx.case import limits
from cem_dolfinx.case.eclipse.deck import Deck
from cem_dolfinx.case.eclipse.edits import DATA, Edit
from cem_dolfinx.case.eclipse.syntax import Record, cell_index, choice, whole_number
from cem_dolfinx.case.eclipse.units import Units
from cem_dolfinx.case.eclipse.whole.completions import Cell, CompletionReader, Completions
from cem_dolfinx.case.eclipse.whole.sections import Phase, more_phases
from cem_dolfinx.case.messages import listed, located, suggest, warn
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.model import CornerPointGrid, Rock, Well, WellControl, WellRole
from cem_dolfinx.flow.physics import hexahedra

_MONTHS = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]
DEFAULT_START = datetime.datetime(1983, 1, 1)
_ATMOSPHERE = 101325.0
_PRODUCED = {"WATER": ("WRAT", "LRAT"), "GAS": ("GRAT",)}
_RATE_MODES = ("ORAT", "WRAT", "GRAT", "LRAT")


@dataclass
class _WellSoFar:
    completions: Completions
    datum_depth: float | None
    status: str = "SHUT"
    role: WellRole | None = None
    rates: dict[str, float] = field(default_factory=dict)  # limits, by the name of their mode
    pressure: float | None = None
    history: list[tuple[WellControl, dict[Cell, float]]] = field(default_factory=list)

    def close_period(self, time: float) -> None:
        """Note what the well does from `time` on. It holds whichever of its limits binds."""
        indices = self.completions.open_indices()
        if self.status == "SHUT" or self.role is None or not indices:
            control = WellControl(rate=0.0, shut=True)
        elif self.status == "STOP":
            control = WellControl(rate=0.0)
        elif self.rates:
            rate = min(self.rates.values()) * (1 if self.role == "injector" else -1)
            control = WellControl(rate=rate + 0.0, pressure_limit=self.pressure if rate else None)
        elif self.pressure is not None:
            control = WellControl(pressure=self.pressure, role=self.role)
        else:
            raise InputError("an open injector has neither a rate nor a pressure")
        if not self.history and time > 0:
            self.history.append((WellControl(rate=0.0, shut=True), {}))
        if self.history and (replace(self.history[-1][0], time=0.0), self.history[-1][1]) == (
            control,
            indices,
        ):
            return
        self.history.append((replace(control, time=time), indices))


class ScheduleReader:
    """Construction reads the section: `steps` are the report steps, counted from `start`."""

    def __init__(self, deck: Deck, phase: Phase, grid: CornerPointGrid, rock: Rock) -> None:
        self._deck, self._phase, self._grid = deck, phase, grid
        self._units = units = Units.of(deck.unit_system)
        self._rate_unit = (units.gas_volume if phase == "GAS" else units.volume) / units.time
        self._completions = CompletionReader(grid, rock, deck.array("NTG", grid.cells), units)
        self._wells: dict[str, _WellSoFar] = {}
        self._time = 0.0
        self.steps: list[float] = []
        self.start = DEFAULT_START
        readers: dict[str, Callable[[Record], None]] = {
            "START": self._read_start,
            "WELSPECS": self._specify,
            "COMPDAT": self._complete,
            "WCONPROD": self._produce,
            "WCONHIST": self._produce_as_observed,
            "WCONINJE": self._inject,
            "WCONINJH": self._inject_as_observed,
            "WELOPEN": self._switch,
            "WELTARG": self._retarget,
            "TSTEP": self._read_steps,
            "DATES": lambda record: self._step(
                (_date(record) - self.start).total_seconds() - self._time
            ),
        }
        for statement in deck.statements:
            for record in statement.records if statement.keyword in readers else ():
                with located(f"{record.place}: {statement.keyword}"):
                    readers[statement.keyword](record)
        if not self.steps:
            raise InputError("the deck has no SCHEDULE section with TSTEP or DATES")

    def wells(self) -> Iterator[Well]:
        for name, well in self._wells.items():
            if inactive := [str(tuple(n + 1 for n in cell)) for cell in well.completions.inactive]:
                warn(f"well {name!r} is not open in its inactive cells: {listed(inactive)}")
            history = well.history or [(WellControl(rate=0.0, shut=True), {})]
            cells = tuple(dict.fromkeys(cell for _, indices in history for cell in indices))
            table = np.array([[indices.get(cell, 0.0) for cell in cells] for _, indices in history])
            largest = table.max(axis=0)
            controls = tuple(
                control
                if control.shut or np.array_equal(row, largest)
                else replace(control, index_factors=tuple((row / largest).tolist()))
                for (control, _), row in zip(history, table, strict=True)
            )
            if not cells:
                warn(f"well {name!r} is never open in a permeable, active cell, and stays shut")
            depth = self._first_depth(well) if well.datum_depth is None else well.datum_depth
            indices = tuple(largest.tolist())
            yield Well(name, cells, well.completions.radius, controls, 0.0, indices, depth)

    def _first_depth(self, well: _WellSoFar) -> float | None:
        """That of the shallowest of the cells nearest to the well's head."""
        head = [int(index or 0) - 1 for index in well.completions.head]
        places = [
            (np.hypot(*np.subtract(cell[:2], head)), hexahedra.centres(self._grid.corners[cell])[2])
            for cell in well.completions.indices
        ]
        return float(min(places)[1]) if places else None

    def _meant(self, record: Record) -> list[_WellSoFar]:
        pattern = record.items(1)[0] or ""
        wells = [w for n, w in self._wells.items() if n == pattern or fnmatchcase(n, pattern)]
        if not wells:
            advice = suggest(pattern, self._wells) if self._wells else "WELSPECS must come first"
            raise InputError(f"there is no well {pattern!r}; {advice}")
        return wells

    def _read_start(self, record: Record) -> None:
        self.start = _date(record) if any(record.items(3)) else DEFAULT_START

    def _read_steps(self, record: Record) -> None:
        for size in Edit(DATA, "TSTEP", record.place, data=record).values(limits.MAX_STEPS):
            self._step(float(size) * self._units.time)

    def _step(self, size: float) -> None:
        if not 0 < size < np.inf:
            raise InputError("each step must end after the one before it")
        if len(self.steps) == limits.MAX_STEPS:
            raise InputError(f"the limit is {limits.MAX_STEPS:,} steps")
        for name, well in self._wells.items():
            with located(f"well {name!r}"):
                well.close_period(self._time)
        self.steps.append(size)
        self._time += size

    def _specify(self, record: Record) -> None:
        name, _, i, j, _, _, _, inflow, _, crossflow = record.items(10)
        if name is None or not name.isprintable():
            raise InputError("the well's name is missing, or cannot be printed")
        with located(f"well {name!r}"):
            choice(inflow, "STD", "NO")
            if choice(crossflow, "YES", "NO") == "NO":
                raise InputError("a ban on crossflow (item 10) is not supported")
            (given,) = record.numbers(5, start=4)
            depth = None if given is None or given < 0 else given * self._units.length
            if name not in self._wells:
                cell_index([i, j, "1"], self._grid.cells)
                self._wells[name] = _WellSoFar(Completions((i, j)), depth)
            elif depth not in (None, self._wells[name].datum_depth):
                raise InputError("a change of its datum depth is not supported")
            elif i and j:
                self._wells[name].completions.head = i, j

    def _complete(self, record: Record) -> None:
        with located(f"well {record.items(1)[0]!r}"):
            for well in self._meant(record):
                self._completions.add(well.completions, record)

    def _produce(self, record: Record) -> None:
        _, status, given_mode = record.items(3)
        *rates, voidage, pressure, tubing = record.numbers(10, start=3)
        mode = choice(given_mode, "BHP", *_RATE_MODES)
        _refuse_other_limits(voidage, tubing)
        by_mode = dict(zip(_RATE_MODES, rates, strict=True))
        kept = {
            m: by_mode[m] or 0.0
            for m in _PRODUCED[self._phase]
            if by_mode[m] is not None or m == mode
        }
        least = _ATMOSPHERE if pressure is None else pressure * self._units.pressure
        self._control(record, status, "producer", kept, least)

    def _produce_as_observed(self, record: Record) -> None:
        _, status, given_mode = record.items(3)
        mode = choice(given_mode, *_PRODUCED[self._phase])
        _, water, gas = record.numbers(6, start=3)
        rate = (gas if self._phase == "GAS" else water) or 0.0
        self._control(record, status, "producer", {mode: rate}, _ATMOSPHERE)

    def _inject(self, record: Record) -> None:
        _, _, status, given_mode = record.items(4)
        rate, voidage, pressure, tubing = record.numbers(8, start=4)
        mode = choice(given_mode, "RATE", "BHP")
        _refuse_other_limits(voidage, tubing)
        rates = {"RATE": rate or 0.0} if rate is not None or mode == "RATE" else {}
        most = None if pressure is None else pressure * self._units.pressure
        self._control(record, status, "injector", rates, most)

    def _inject_as_observed(self, record: Record) -> None:
        items = record.items(12)
        choice(items[11], "RATE")
        (rate,) = record.numbers(4, start=3)
        self._control(record, items[2], "injector", {"RATE": rate or 0.0}, None)

    def _control(
        self,
        record: Record,
        status: str | None,
        role: WellRole,
        rates: dict[str, float],
        pressure: float | None,
    ) -> None:
        injected = (record.items(2)[1] or "").upper()
        if role == "injector" and injected[:3] != self._phase[:3]:
            raise more_phases(self._deck, f"{injected or 'nothing'} is injected")
        if min(rates.values(), default=0) < 0:
            raise InputError("a rate is negative")
        for well in self._meant(record):
            well.status, well.role = choice(status, "OPEN", "STOP", "SHUT"), role
            well.rates = {mode: rate * self._rate_unit for mode, rate in rates.items()}
            well.pressure = pressure

    def _switch(self, record: Record) -> None:
        _, given, *cells = record.items(7)
        status = choice(given, "OPEN", "STOP", "SHUT")
        for well in self._meant(record):
            if any(item is not None and not item.startswith("-") for item in cells):
                well.completions.switch(cells, is_open=status == "OPEN")
            else:
                well.status = status

    def _retarget(self, record: Record) -> None:
        mode, (value,) = choice(record.items(2)[1], "BHP", *_RATE_MODES), record.numbers(3, start=2)
        if value is None or value < 0:
            raise InputError("its value is missing or negative")
        for well in self._meant(record):
            if mode == "BHP":
                well.pressure = value * self._units.pressure
            elif mode in _PRODUCED[self._phase]:
                well.rates["RATE" if well.role == "injector" else mode] = value * self._rate_unit


def _refuse_other_limits(voidage: float | None, tubing: float | None) -> None:
    if voidage is not None or tubing:
        raise InputError("limits on reservoir volume (RESV) or tubing head (THP) are not supported")


def _date(record: Record) -> datetime.datetime:
    day, month, year, clock = record.items(4)
    number = _MONTHS.index(choice(month, *_MONTHS, "JLY").replace("JLY", "JUL")) + 1
    try:
        hours, minutes, seconds = map(float, (clock or "0:0:0").split(":"))
        midnight = datetime.datetime(whole_number(year), number, whole_number(day))
        return midnight + datetime.timedelta(hours=hours, minutes=minutes, seconds=seconds)
    except (ValueError, OverflowError):
        raise InputError(f"{day} {month} {year} {clock or ''} is not a date") from None
