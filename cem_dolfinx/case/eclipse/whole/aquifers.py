"""A deck's analytic aquifers: AQUFETP, AQUCT with AQUTAB, and AQUANCON."""

from collections.abc import Iterator

import numpy as np

from cem_dolfinx.arrays import Floats
from cem_dolfinx.case.eclipse.deck import Deck
from cem_dolfinx.case.eclipse.syntax import Record, whole_number
from cem_dolfinx.case.eclipse.units import Units, millidarcy
from cem_dolfinx.case.eclipse.whole.faces import Faces, initial_pressures
from cem_dolfinx.case.eclipse.whole.items import is_yes, not_negative, positive, refuse_items
from cem_dolfinx.case.eclipse.whole.properties import Properties, read_table
from cem_dolfinx.case.messages import located, warn
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.model import Aquifer, FlowModel, cell_index
from cem_dolfinx.flow.physics.aquifers import endless_influence
from cem_dolfinx.flow.physics.hydrostatics import pressure_below
from cem_dolfinx.flow.physics.network import cell_centres, cell_extents

type Shares = dict[tuple[int, ...], float]

_ENDLESS_TIMES = np.logspace(-6, 12, 361)  # dimensionless
_BUILT_IN_TIMES = 0.01, 1000.0  # the ends of other simulators' table of the endless aquifer
_ROUNDED = 1e-3  # of a table's value: by so much its tangent may pass below the origin


class AquiferReader:
    def __init__(self, deck: Deck, model: FlowModel, properties: Properties) -> None:
        self._deck, self._model, self._properties = deck, model, properties
        self._units = Units.of(deck.unit_system)

    def aquifers(self) -> Iterator[Aquifer]:
        given: dict[int, tuple[str, Record]] = {}
        for keyword in ("AQUFETP", "AQUCT"):
            for record in self._deck.records(keyword):
                with located(f"{record.place}: {keyword}"):
                    if any(items := record.items(9)):
                        if (number := whole_number(items[0])) in given:
                            raise InputError(f"aquifer {number} is defined twice")
                        given[number] = keyword, record
        connected: dict[int, Shares] = {number: {} for number in given}
        for record in self._deck.records("AQUANCON"):
            with located(f"{record.place}: AQUANCON"):
                self._connect(record, connected)
        for number, (keyword, record) in given.items():
            if shares := {cell: share for cell, share in connected[number].items() if share}:
                with located(f"{record.place}: {keyword}"):
                    aquifer = self._aquifer(keyword, record, shares)
                yield aquifer
            else:
                warn(f"{record.place}: {keyword}: AQUANCON joins aquifer {number} to no open face")

    def _connect(self, record: Record, connected: dict[int, Shares]) -> None:
        if (number := whole_number(record.items(1)[0])) not in connected:
            if any(keyword.startswith("AQU") for keyword in self._deck.ignored):
                return
            raise InputError(f"no AQUFETP or AQUCT defines aquifer {number}")
        faces, shares = Faces.read(record, self._model), connected[number]
        if not is_yes(record.items(11)[10], default=False):
            faces = faces.uncovered()
        elif faces.covered.any():
            warn(
                f"{record.place}: AQUANCON joins faces between active cells. OPM Flow differs: it "
                "leaves them out."
            )
        area, factor = record.numbers(10, start=8)
        area = not_negative(area, self._units.length**2)
        factor = 1.0 if factor is None else not_negative(factor, 1.0)
        areas = np.delete(cell_extents(self._model.grid, faces.cells), faces.axis, 1).prod(axis=1)
        for cell, own in zip(faces.listed, areas.tolist(), strict=True):
            if any(cell in other for other in connected.values() if other is not shares):
                counted = tuple(index + 1 for index in cell)
                raise InputError(f"cell {counted} is joined to another aquifer already")
            # As in other simulators, a cell that is named again gains only an area that is given.
            added = own * (cell not in shares) if area is None else area
            shares[cell] = (shares.get(cell, 0.0) + added) * factor

    def _aquifer(self, keyword: str, record: Record, shares: Shares) -> Aquifer:
        model, units = self._model, self._units
        table_item, salt_item = (7, 8) if keyword == "AQUFETP" else (10, 12)
        refuse_items(record, range(salt_item, salt_item + 1))
        table = whole_number(record.items(table_item)[-1] or "1")
        self._properties.require_same_fluid(table, table_item)
        depth, given = record.numbers(3, start=1)
        if depth is None:
            raise InputError("item 2 is missing")
        cells, weights = cell_index(tuple(shares), model.grid), tuple(shares.values())
        heads = model.gravity * (cell_centres(model.grid, cells)[:, 2] - depth * units.length)
        if (pressure := positive(given, units.pressure)) is None:
            at_datum = pressure_below(model.fluid, initial_pressures(model, cells), -heads)
            pressure = float(np.average(at_datum, weights=weights))
        times, drops = (
            self._fetkovich(record)
            if keyword == "AQUFETP"
            else self._carter_tracy(record, pressure)
        )
        columns = pressure_below(model.fluid, pressure, heads), times, drops
        return Aquifer(tuple(shares), weights, *(tuple(column.tolist()) for column in columns))

    def _fetkovich(self, record: Record) -> tuple[Floats, Floats]:
        units = self._units
        volume, compressibility, productivity = _positive_items(record, 4, (None,) * 3)
        storage = volume * compressibility * units.volume / units.pressure
        productivity *= units.volume / units.time / units.pressure
        return np.array([0, storage / productivity]), np.array([1, 2]) / productivity

    def _carter_tracy(self, record: Record, pressure: float) -> tuple[Floats, Floats]:
        units, fluid, steps = self._units, self._model.fluid, self._model.step_sizes
        permeability, porosity, compressibility, radius, thickness, angle = _positive_items(
            record, 4, (None, 1.0, None, None, None, 360.0)
        )
        viscosity = fluid.viscosity
        if fluid.table is not None:
            viscosity = float(np.interp(pressure, *np.transpose(fluid.table)[::2]))
        capacity = porosity * compressibility / units.pressure * (radius * units.length) ** 2
        time = viscosity * capacity / (permeability * millidarcy())
        storage = np.radians(angle) * thickness * units.length * capacity
        if (number := whole_number(record.items(11)[10] or "1")) > 1:
            times, drops = self._influence_table(number)
        else:
            times, drops = _ENDLESS_TIMES, endless_influence(_ENDLESS_TIMES)
            if steps[0] < _BUILT_IN_TIMES[0] * time or sum(steps) > _BUILT_IN_TIMES[1] * time:
                warn(
                    f"{record.place}: AQUCT: the aquifer is endless at all times. OPM Flow "
                    "differs: it extrapolates a table of dimensionless times from 0.01 to 1000."
                )
        return times * time, drops * time / storage

    def _influence_table(self, number: int) -> tuple[Floats, Floats]:
        """The deck's tables are counted from 2."""
        records = self._deck.records("AQUTAB")
        if number - 2 >= len(records):
            raise InputError(f"item 11: AQUTAB has no table {number}; its first is number 2")
        times, drops = read_table(record := records[number - 2], "AQUTAB", 2).T
        slopes = np.diff(drops) / np.diff(times)
        is_convex = drops[1:] - slopes * times[1:] < -_ROUNDED * drops[1:]
        if not slopes.size or times[0] < 0 or drops[1] <= 0 or ((slopes < 0) | is_convex).any():
            raise InputError(
                f"{record.place}: AQUTAB needs two or more rows, whose pressure is positive, does "
                "not fall, and rises no faster than in proportion to the time"
            )
        return times, drops


def _positive_items(record: Record, first: int, defaults: tuple[float | None, ...]) -> list[float]:
    given, values = record.numbers(first - 1 + len(defaults), start=first - 1), list[float]()
    for item, default in zip(given, defaults, strict=True):
        if (value := default if item is None else item) is None or value <= 0:
            raise InputError(f"item {first + len(values)} is missing, or not positive")
        values.append(value)
    return values
