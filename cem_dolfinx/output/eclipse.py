"""Results in Eclipse's binary formats: the grid, a restart file of pressures, and a summary."""

import datetime
import io
import os
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import resfo

from cem_dolfinx.case.eclipse.units import Units
from cem_dolfinx.case.eclipse.whole.model import DeckConventions
from cem_dolfinx.case.units import Kind, si_factor
from cem_dolfinx.flow.model import CornerPointGrid, FlowModel, cell_index
from cem_dolfinx.output.fields import Floats, active_cells
from cem_dolfinx.output.files import append, replacing
from cem_dolfinx.output.folder import ECLIPSE
from cem_dolfinx.output.history import History

type Record = tuple[str, Any]
type Curve = tuple[str, str, int, str, Floats]  # keyword, well, cell number, unit, values

_NO_WELL = ":+:+:+:+"
_MAP_UNITS = {"m": "METRES", "ft": "FEET", "cm": "CM"}
_UNIT_NAMES = {  # length, pressure, liquid, gas
    "METRIC": ("METRES", "BARSA", "SM3", "SM3"),
    "FIELD": ("FEET", "PSIA", "STB", "MSCF"),
}


class EclipseFiles:
    """One method's files, in the units of the deck."""

    def __init__(self, folder: Path, method: str, model: FlowModel, deck: DeckConventions) -> None:
        assert isinstance(model.grid, CornerPointGrid)
        self._method, self._model, self._grid, self._deck = method, model, model.grid, deck
        self._paths = {Path(name).suffix[1:]: folder / name for name in ECLIPSE[method]}
        self.restart_path = self._paths["UNRST"]
        self._units, self._unit_names = Units.of(deck.unit_system), _UNIT_NAMES[deck.unit_system]
        self._unit_code = list(_UNIT_NAMES).index(deck.unit_system) + 1
        self._times = np.cumsum([0.0, *model.step_sizes])

    def start(self) -> None:
        self.write_grid()
        self._write("UNRST", [])

    def write_grid(self) -> None:
        grid, header, length = self._grid, np.zeros(100, np.int32), self._units.length
        is_on_map = grid.map_axes is not None and grid.map_axes.is_applied
        depths = grid.corners[..., 2].transpose(2, 5, 1, 4, 0, 3)
        records = [
            ("FILEHEAD", _placed(header, {0: 3, 1: 2007, 6: 1})),
            *self._map_records(),
            ("GRIDUNIT", _texts([self._unit_names[0], "MAP" if is_on_map else ""])),
            ("GRIDHEAD", _placed(header, dict(enumerate((1, *grid.cells))) | {24: 1, 25: 1})),
            ("COORD", _reals(grid.pillars.swapaxes(0, 1) / length)),
            ("ZCORN", _reals(depths / length)),
            ("ACTNUM", active_cells(self._model).ravel(order="F").astype(np.int32)),
            ("ENDGRID", header[:0]),
        ]
        self._write("EGRID", records)

    def add_pressures(self, step: int, pressures: Floats) -> None:
        append(self.restart_path, self._restart_step(step, pressures))

    def holds(self, count: int) -> bool:
        """Whether the restart file has so many steps."""
        path = self.restart_path
        return path.is_file() and path.stat().st_size >= count * self._step_size

    def rewind(self, count: int) -> None:
        self.write_grid()
        os.truncate(self.restart_path, count * self._step_size)

    def write_summary(self, history: History) -> None:
        curves = list(self._curves(history))
        keywords, wells, cells, units, values = zip(*curves, strict=True)
        start = self._deck.start
        specification = [
            ("INTEHEAD", _integers(self._unit_code, 100)),
            ("RESTART", _texts([""] * 9)),
            ("DIMENS", _integers(len(curves), *self._grid.cells, 0, -1)),
            ("KEYWORDS", _texts(keywords)),
            ("WGNAMES", _texts(wells)),
            ("NUMS", _integers(*cells)),
            ("UNITS", _texts(units)),
            ("STARTDAT", _integers(*_calendar(start))),
        ]
        self._write("SMSPEC", specification)
        steps = (
            [("SEQHDR", _integers(n + 1)), ("MINISTEP", _integers(n)), ("PARAMS", _reals(row))]
            for n, row in enumerate(np.nan_to_num(np.transpose(values)))
        )
        self._write("UNSMRY", [record for step in steps for record in step])

    def _map_records(self) -> Iterator[Record]:
        if axes := self._grid.map_axes:
            yield "MAPUNITS", _texts([_MAP_UNITS[axes.unit]])
            yield "MAPAXES", _reals(np.array(axes.points) / si_factor(axes.unit, Kind.LENGTH))

    def _curves(self, history: History) -> Iterator[Curve]:
        model, units, is_gas = self._model, self._units, self._deck.phase == "GAS"
        _, pressure, *volumes = self._unit_names
        phase, volume = self._deck.phase[0], volumes[is_gas]
        method, days = history.methods.index(self._method), np.array(model.step_sizes) / units.time
        tables = {t.kind: np.array(t.steps)[:, method].transpose(1, 2, 0) for t in history.tables}
        yield "TIME", _NO_WELL, 0, "DAYS", self._times[1:] / units.time
        totals = {"I": 0 * days, "P": 0 * days}
        for well, (rates, pressures) in zip(model.wells, tables.get("well", ()), strict=True):
            yield "WBHP", well.name, 0, pressure, pressures / units.pressure
            daily = rates * units.time / (units.gas_volume if is_gas else units.volume)
            for way, flow in (("I", np.maximum(daily, 0)), ("P", np.maximum(-daily, 0))):
                totals[way] += flow
                yield f"W{phase}{way}R", well.name, 0, f"{volume}/DAY", flow
                yield f"W{phase}{way}T", well.name, 0, volume, np.cumsum(flow * days)
        for way, flow in totals.items():
            yield f"F{phase}{way}R", _NO_WELL, 0, f"{volume}/DAY", flow
            yield f"F{phase}{way}T", _NO_WELL, 0, volume, np.cumsum(flow * days)
        for box, (pressures,) in zip(model.probes.values(), tables.get("probe", ()), strict=True):
            cells = np.ravel_multi_index(cell_index(box, model.grid), model.grid.cells, order="F")
            if len(cells) == 1:
                yield "BPR", _NO_WELL, int(cells[0]) + 1, pressure, pressures / units.pressure

    @cached_property
    def _step_size(self) -> int:
        return len(self._restart_step(0, np.zeros(self._grid.cells)))

    def _restart_step(self, step: int, pressures: Floats) -> bytes:
        active, time = active_cells(self._model), float(self._times[step])
        latest = (datetime.datetime.max - self._deck.start).days * 86400.0
        date = self._deck.start + datetime.timedelta(seconds=min(time, latest))
        items = {2: self._unit_code, 14: 4 if self._deck.phase == "GAS" else 2, 68: step, 94: 100}
        items |= zip((8, 9, 10, 11), (*active.shape, int(active.sum())), strict=True)
        items |= zip((64, 65, 66, 206, 207, 410), _calendar(date), strict=True)
        return _encoded(
            [
                ("SEQNUM", _integers(step)),
                ("INTEHEAD", _placed(np.zeros(411, np.int32), items)),
                ("LOGIHEAD", np.zeros(121, dtype=bool)),
                ("DOUBHEAD", _placed(np.zeros(229), {0: time / self._units.time})),
                ("STARTSOL", resfo.MESS),
                ("PRESSURE", _reals(pressures.T[active.T] / self._units.pressure)),
                ("ENDSOL", resfo.MESS),
            ]
        )

    def _write(self, suffix: str, records: Iterable[Record]) -> None:
        with replacing(self._paths[suffix]) as file:
            file.write(_encoded(records))


def _encoded(records: Iterable[Record]) -> bytes:
    stream = io.BytesIO()
    resfo.write(stream, [(name.ljust(8), values) for name, values in records])
    return stream.getvalue()


def _placed(header: np.ndarray, items: dict[int, Any]) -> np.ndarray:
    filled = header.copy()
    filled[list(items)] = list(items.values())
    return filled


def _integers(*values: int) -> np.ndarray:
    return np.array(values, np.int32)


def _reals(values: Floats) -> np.ndarray:
    return values.astype(np.float32).ravel()


def _texts(words: Sequence[str]) -> np.ndarray:
    encoded = [word.encode("ascii", "replace")[:99] for word in words]
    width = max(8, *map(len, encoded))
    return np.array([word.ljust(width) for word in encoded])


def _calendar(date: datetime.datetime) -> tuple[int, ...]:
    microseconds = date.second * 10**6 + date.microsecond
    return date.day, date.month, date.year, date.hour, date.minute, microseconds
