"""Results in Eclipse's binary formats: the grid, its rock, a restart file and a summary."""

import datetime
import io
import os
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import resfo

from cem_dolfinx.case import Case
from cem_dolfinx.case.eclipse.units import Units, millidarcy
from cem_dolfinx.case.eclipse.whole.model import DeckConventions
from cem_dolfinx.case.presentation import deck_presentation
from cem_dolfinx.case.units import Kind, si_factor
from cem_dolfinx.flow.model import CornerPointGrid
from cem_dolfinx.flow.physics import network
from cem_dolfinx.output.fields import Floats, active_cells
from cem_dolfinx.output.files import append, replacing
from cem_dolfinx.output.folder import ECLIPSE
from cem_dolfinx.output.measures import pore_volumes
from cem_dolfinx.output.outcome import Outcome
from cem_dolfinx.output.vectors import summary_vectors

type Record = tuple[str, Any]

_NO_WELL = ":+:+:+:+"
_MAP_UNITS = {"m": "METRES", "ft": "FEET", "cm": "CM"}
_UNIT_NAMES = {  # length, pressure, liquid, gas
    "METRIC": ("METRES", "BARSA", "SM3", "SM3"),
    "FIELD": ("FEET", "PSIA", "STB", "MSCF"),
}


class EclipseFiles:
    """One method's files, in the units of the deck."""

    def __init__(self, folder: Path, method: str, case: Case) -> None:
        model = case.model
        deck = case.deck or DeckConventions(phase="GAS" if model.fluid.table else "WATER")
        assert isinstance(model.grid, CornerPointGrid)
        self._model, self._grid, self._deck, self._vectors = model, model.grid, deck, case.vectors
        self._paths = {Path(name).suffix[1:]: folder / name for name in ECLIPSE[method]}
        self.restart_path = self._paths["UNRST"]
        self._units, self._unit_names = Units.of(deck.unit_system), _UNIT_NAMES[deck.unit_system]
        self._unit_code = list(_UNIT_NAMES).index(deck.unit_system) + 1
        self._times = np.cumsum([0.0, *model.step_sizes])

    def start(self) -> None:
        self._write_grid()
        self._write("UNRST", [])

    def add_pressures(self, step: int, pressures: Floats) -> None:
        append(self.restart_path, self._restart_step(step, pressures))

    def holds(self, count: int) -> bool:
        """Whether the restart file has so many steps."""
        path = self.restart_path
        return path.is_file() and path.stat().st_size >= count * self._step_size

    def rewind(self, count: int) -> None:
        self._write_grid()
        os.truncate(self.restart_path, count * self._step_size)

    def write_summary(self, outcome: Outcome) -> None:
        units, is_gas = self._units, self._deck.phase == "GAS"
        _, pressure, *volumes = self._unit_names
        volume = units.gas_volume if is_gas else units.volume
        by_quantity = {
            "pressure": (pressure, units.pressure),
            "rate": (f"{volumes[is_gas]}/DAY", volume / units.time),
            "volume": (volumes[is_gas], volume),
            "water": (volumes[0], units.volume),
            "number": ("", 1.0),
        }
        curves = [("TIME", _NO_WELL, 0, "DAYS", outcome.times / units.time)]
        for vector in summary_vectors(outcome, self._deck.phase, self._vectors):
            unit, size = by_quantity[vector.quantity]
            name = vector.name or _NO_WELL
            curves.append((vector.keyword, name, vector.number, unit, vector.values / size))
        keywords, names, numbers, unit_names, values = zip(*curves, strict=True)
        specification = [
            ("INTEHEAD", _integers(self._unit_code, 100)),
            ("RESTART", _texts([""] * 9)),
            ("DIMENS", _integers(len(curves), *self._grid.cells, 0, -1)),
            ("KEYWORDS", _texts(keywords)),
            ("WGNAMES", _texts(names)),
            ("NUMS", _integers(*numbers)),
            ("UNITS", _texts(unit_names)),
            ("STARTDAT", _integers(*_calendar(self._deck.start))),
        ]
        self._write("SMSPEC", specification)
        steps = (
            [("SEQHDR", _integers(n + 1)), ("MINISTEP", _integers(n)), ("PARAMS", _reals(row))]
            for n, row in enumerate(np.nan_to_num(np.transpose(values))[1:])
        )
        self._write("UNSMRY", [record for step in steps for record in step])

    def _write_grid(self) -> None:
        """The EGRID and the INIT file, which share the list of non-neighbour connections."""
        grid, header, length = self._grid, np.zeros(100, np.int32), self._units.length
        is_on_map = grid.map_axes is not None and grid.map_axes.is_applied
        depths = grid.corners[..., 2].transpose(2, 5, 1, 4, 0, 3)
        along_axes, distant_pairs, distant = self._transmissibilities()
        geometry = [
            ("FILEHEAD", _placed(header, {0: 3, 1: 2007, 6: 1})),
            *self._map_records(),
            ("GRIDUNIT", _texts([self._unit_names[0], "MAP" if is_on_map else ""])),
            ("GRIDHEAD", _placed(header, dict(enumerate((1, *grid.cells))) | {24: 1, 25: 1})),
            ("COORD", _reals(grid.pillars.swapaxes(0, 1) / length)),
            ("ZCORN", _reals(depths / length)),
            ("ACTNUM", self._active.ravel(order="F").astype(np.int32)),
            ("ENDGRID", header[:0]),
        ]
        rock = [*self._headers(0), *self._rock_records()]
        rock += [(f"TRAN{a}", self._listed(t)) for a, t in zip("XYZ", along_axes, strict=True)]
        rock += [(name, labels.T[self._active.T]) for name, labels in grid.regions.items()]
        if len(distant):
            geometry.append(("NNCHEAD", _placed(header[:10], {0: len(distant)})))
            geometry += zip(("NNC1", "NNC2"), distant_pairs.T.astype(np.int32) + 1, strict=True)
            rock.append(("TRANNNC", _reals(distant)))
        self._write("EGRID", geometry)
        self._write("INIT", rock)

    def _map_records(self) -> Iterator[Record]:
        if axes := self._grid.map_axes:
            yield "MAPUNITS", _texts([_MAP_UNITS[axes.unit]])
            yield "MAPAXES", _reals(np.array(axes.points) / si_factor(axes.unit, Kind.LENGTH))

    def _rock_records(self) -> Iterator[Record]:
        """As the deck gives them: the model's rock holds NTG, and leaves out idle water."""
        grid, rock, units = self._grid, self._model.rock, self._units
        share, net = (
            self._vectors.pore_share,
            1.0 if grid.net_to_gross is None else grid.net_to_gross,
        )
        yield "PORV", _reals(pore_volumes(self._model).T / share / units.volume)
        yield "DEPTH", self._listed(network.cell_centres(grid)[..., 2] / units.length)
        for name, sizes in zip("XYZ", np.moveaxis(network.cell_extents(grid), 3, 0), strict=True):
            yield f"D{name}", self._listed(sizes / units.length)
        yield "NTG", self._listed(net)
        net = np.where(np.greater(net, 0), net, 1.0)
        yield "PORO", self._listed(rock.porosity / share / net)
        for axis in range(3):
            permeability = rock.permeability_along(axis) / (net if axis < 2 else 1.0) / millidarcy()
            yield f"PERM{'XYZ'[axis]}", self._listed(permeability)

    def _transmissibilities(self) -> tuple[Floats, Any, Floats]:
        """Each cell's to the next along each axis; the other pairs, with I fastest; and theirs."""
        grid, pairs = self._grid, self._grid.connections.pairs
        permeability = network.permeabilities(grid, self._model.rock)
        values = network.transmissibilities(grid.connections, permeability)
        values = values / self._units.transmissibility
        indices = np.unravel_index(pairs, grid.cells)
        steps = np.abs(np.diff(indices, axis=2)[..., 0])
        is_near = steps.sum(axis=0) == 1
        along_axes = np.zeros((3, self._active.size))
        along_axes[steps.argmax(axis=0)[is_near], pairs[is_near, 0]] = values[is_near]
        distant = np.sort(np.ravel_multi_index(indices, grid.cells, order="F")[~is_near], axis=1)
        return along_axes.reshape(3, *grid.cells), distant, values[~is_near]

    @cached_property
    def _active(self) -> Any:
        return active_cells(self._model)

    @cached_property
    def _step_size(self) -> int:
        return len(self._restart_step(0, np.zeros(self._grid.cells)))

    def _listed(self, values: Any) -> np.ndarray:
        """Those of the active cells, with I fastest."""
        return _reals(np.broadcast_to(values, self._grid.cells).T[self._active.T])

    def _headers(self, step: int) -> list[Record]:
        active, time = self._active, float(self._times[step])
        date = deck_presentation(self._deck).date(time)
        items = {2: self._unit_code, 14: 4 if self._deck.phase == "GAS" else 2, 68: step, 94: 100}
        items |= zip((8, 9, 10, 11), (*active.shape, int(active.sum())), strict=True)
        items |= zip((64, 65, 66, 206, 207, 410), _calendar(date), strict=True)
        return [
            ("INTEHEAD", _placed(np.zeros(411, np.int32), items)),
            ("LOGIHEAD", np.zeros(121, dtype=bool)),
            ("DOUBHEAD", _placed(np.zeros(229), {0: time / self._units.time})),
        ]

    def _restart_step(self, step: int, pressures: Floats) -> bytes:
        return _encoded(
            [
                ("SEQNUM", _integers(step)),
                *self._headers(step),
                ("STARTSOL", resfo.MESS),
                ("PRESSURE", self._listed(pressures / self._units.pressure)),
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
