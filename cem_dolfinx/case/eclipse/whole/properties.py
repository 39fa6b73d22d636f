"""The fluid, the rock's compressibility and the initial state of a whole deck."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from cem_dolfinx.case.eclipse.deck import Deck
from cem_dolfinx.case.eclipse.edits import DATA, Edit
from cem_dolfinx.case.eclipse.syntax import Record
from cem_dolfinx.case.eclipse.units import CENTIPOISE, Units
from cem_dolfinx.case.eclipse.whole.sections import Phase, more_phases
from cem_dolfinx.case.messages import located
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.model import STANDARD_GRAVITY, CornerPointGrid, Fluid, Hydrostatic, Rock
from cem_dolfinx.flow.physics import hexahedra
from cem_dolfinx.flow.physics.hexahedra import Array
from cem_dolfinx.flow.physics.hydrostatics import pressure_below

_ATMOSPHERE = 101325.0
_ROUNDED_SATURATION = 1e-9
_MOST_TABLE_VALUES = 10**6
_WATER_COMPRESSIBILITY, _WATER_VISCOSITY = 4e-10, 0.5  # PVTW's defaults, in 1/Pa and cP


class Properties:
    """What PROPS, REGIONS and SOLUTION say."""

    def __init__(self, deck: Deck, phase: Phase, grid: CornerPointGrid, rock: Rock) -> None:
        self._deck, self._phase, self._grid, self._rock = deck, phase, grid, rock
        self._units = Units.of(deck.unit_system)
        self._active = np.asarray(rock.active)
        given = {statement.keyword for statement in deck.statements}
        self.gravity = 0.0 if "NOGRAV" in given else STANDARD_GRAVITY
        self.has_idle_water = phase == "GAS" and "WATER" in given
        if ("EQUIL" in given) == deck.has("PRESSURE"):
            raise InputError("the SOLUTION section needs either EQUIL or PRESSURE")

    def fluid_and_rock(self) -> tuple[Fluid, Rock]:
        reference, compressibility = _ATMOSPHERE, 0.0
        if self._deck.records("ROCK"):
            pressure, slope = self._row("ROCK", (_ATMOSPHERE / self._units.pressure, 0.0))
            reference, compressibility = (
                pressure * self._units.pressure,
                slope / self._units.pressure,
            )
        if self._phase == "WATER":
            fluid = self.water(reference if compressibility else None)
            return fluid, replace(self._rock, compressibility=compressibility)
        saturation, relative = self.idle_water if self.has_idle_water else (0.0, 1.0)
        porosity = self._rock.porosity * (1 - saturation)
        if saturation:  # the water expands into the gas's share of the pores
            swelling = saturation * self.water(None).compressibility
            compressibility = (compressibility + swelling) / (1 - saturation)
        # The reference moves to the middle of the run, where the solvers take their scales.
        # Stored bases and checkpoints rest on this porosity, to the last digit.
        middle = self._typical_pressure()
        porosity = porosity * np.exp(compressibility * (middle - reference))
        rock = replace(self._rock, porosity=porosity, compressibility=compressibility)
        return self._gas(middle, relative), rock

    def initial_pressure(self, fluid: Fluid) -> Hydrostatic | Array:
        cells = self._grid.cells
        if self._deck.has("PRESSURE"):
            pressures = self._deck.array("PRESSURE", cells) * self._units.pressure
            if (bad := self._active & ~(np.isfinite(pressures) & (pressures > 0))).any():
                cell = tuple(int(index) + 1 for index in np.argwhere(bad)[0])
                raise InputError(f"PRESSURE is missing or not positive in cell {cell}")
            return np.where(self._active, pressures, pressures[self._active].mean())
        regions = self._regions("EQLNUM")
        states = {n: self._equilibrium(n, regions == n) for n in np.unique(regions[self._active])}
        if len(set(states.values())) == 1:
            return states.popitem()[1]
        depths, pressures = hexahedra.centres(self._grid.corners)[..., 2], np.zeros(cells)
        for number, state in states.items():
            chosen = self._active & (regions == number)
            heads = self.gravity * (depths[chosen] - state.depth)
            pressures[chosen] = pressure_below(fluid, state.pressure, heads)
        return np.where(self._active, pressures, pressures[self._active].mean())

    def mobility_in_table(self, number: int) -> float:
        """The fluid's mobility by one of the saturation tables, over that in the cells."""
        if not self.has_idle_water:
            return 1.0
        saturation, relative = self.idle_water
        of_water, of_gas, _ = self._saturation_tables(number)
        if np.interp(saturation - _ROUNDED_SATURATION, *of_water) > 0:
            raise more_phases(self._deck, f"water is mobile in saturation table {number} (item 7)")
        return float(np.interp(saturation, *of_gas)) / relative

    def require_same_fluid(self, number: int, item: int = 11) -> None:
        """Refuse a PVT table for a well or an aquifer that is not that of the cells."""
        for keyword in ("PVDG" if self._phase == "GAS" else "PVTW", "DENSITY"):
            if _values(self._record(keyword, number)) != _values(self._only_record(keyword)):
                raise InputError(
                    f"table {number} of {keyword} (item {item}) is not that of the cells"
                )

    def _typical_pressure(self) -> float:
        if self._deck.has("PRESSURE"):
            pressures = self._deck.array("PRESSURE", self._grid.cells)[self._active]
            return float(np.nan_to_num(pressures).mean()) * self._units.pressure
        first = int(self._regions("EQLNUM")[self._active].min())
        return (
            _numbers(self._record("EQUIL", first), "EQUIL", (0.0, None))[1] * self._units.pressure
        )

    def water(self, reference: float | None) -> Fluid:
        """Water whose reference pressure, which is also the rock's, may be another than PVTW's."""
        units = self._units
        defaults = None, 1, _WATER_COMPRESSIBILITY * units.pressure, _WATER_VISCOSITY, 0
        pressure, factor, slope, viscosity, thickening = self._row("PVTW", defaults)
        if min(factor, viscosity) <= 0 or slope < 0:
            raise InputError(
                "PVTW: its volume factor, compressibility or viscosity is not positive"
            )
        pressure, viscosity = pressure * units.pressure, viscosity * CENTIPOISE
        slope, thickening = slope / units.pressure, thickening / units.pressure
        surface, reference = self._surface_density(1), pressure if reference is None else reference
        if not thickening:
            factor *= float(np.exp(slope * (pressure - reference)))
            return Fluid(viscosity, slope, surface / factor, reference, volume_factor=factor)
        rises = np.linspace(0, 4 * max(pressure, self._typical_pressure()), 33) - pressure
        columns = surface / factor * np.exp(slope * rises), viscosity * np.exp(thickening * rises)
        return Fluid.from_table(np.transpose([rises + pressure, *columns]), surface, reference)

    def _gas(self, reference: float, relative_permeability: float) -> Fluid:
        units, surface = self._units, self._surface_density(2)
        record = self._only_record("PVDG")
        pressures, factors, viscosities = read_table(record, "PVDG", 3).T
        with located(f"{record.place}: PVDG"), np.errstate(divide="ignore"):
            densities = surface / (factors * units.volume / units.gas_volume)
            viscosities = viscosities * CENTIPOISE / relative_permeability
            rows = np.transpose([pressures * units.pressure, densities, viscosities])
            return Fluid.from_table(rows, surface, reference)

    def _surface_density(self, item: int) -> float:
        defaults = (600.0, 999.014, 1.0)
        given = self._row("DENSITY", tuple(value / self._units.density for value in defaults))[item]
        if given <= 0:
            raise InputError(f"DENSITY: item {item + 1} must be positive")
        return given * self._units.density

    def _saturation_tables(self, number: int | None = None) -> tuple[Array, Array, Array]:
        """Water's and gas's relative permeability, and the capillary pressure.

        Each is two rows: rising saturations of water, and the values. By default they are those
        of the cells.
        """

        def table(keyword: str, columns: int) -> Array:
            record = (
                self._record(keyword, number) if number else self._only_record(keyword, "SATNUM")
            )
            return read_table(record, keyword, columns).T

        if self._deck.records("SGWFN"):
            gas, of_gas, of_water, capillary = table("SGWFN", 4)[:, ::-1]
            water = 1 - gas
            return (
                np.array([water, of_water]),
                np.array([water, of_gas]),
                np.array([water, capillary]),
            )
        if self._deck.records("GSF"):
            gas, of_gas, capillary = table("GSF", 3)[:, ::-1]
            return table("WSF", 2), np.array([1 - gas, of_gas]), np.array([1 - gas, capillary])
        by_water, (gas, of_gas, _) = table("SWFN", 3), table("SGFN", 3)[:, ::-1]
        return by_water[:2], np.array([1 - gas, of_gas]), by_water[::2]

    @cached_property
    def idle_water(self) -> tuple[float, float]:
        """The saturation of water that cannot move, and the gas's relative permeability there."""
        of_water, of_gas, _ = self._saturation_tables()
        saturations = of_water[0, :1]
        if self._deck.has("PRESSURE"):
            name = "SWAT" if self._deck.has("SWAT") or not self._deck.has("SGAS") else "SGAS"
            given = self._deck.array(name, self._grid.cells)[self._active]
            if not np.isfinite(given).all():
                raise InputError("with PRESSURE, GAS and WATER, every cell needs SWAT or SGAS")
            saturations = given if name == "SWAT" else 1 - given
        if (
            np.interp(saturations.max() - _ROUNDED_SATURATION, *of_water) > 0
            or np.ptp(saturations) > 1e-6
        ):
            raise more_phases(self._deck, "its water is mobile, or its saturation is not uniform")
        relative = float(np.interp(saturations[0], *of_gas))
        if not (relative > 0 and 0 <= saturations[0] < 1):
            raise more_phases(self._deck, "its gas cannot move")
        return float(saturations[0]), relative

    def _equilibrium(self, region: int, cells: np.ndarray) -> Hydrostatic:
        units, record = self._units, self._record("EQUIL", region)
        depth, pressure, contact, entry = _numbers(record, "EQUIL", (0.0, None, 0.0, 0.0))
        depth, contact = depth * units.length, contact * units.length
        pressure, entry = pressure * units.pressure, entry * units.pressure
        if not self.has_idle_water:
            return Hydrostatic(depth, pressure)
        water, gas = self.water(None), self._gas(pressure, 1.0)
        if depth > contact:  # the datum's pressure is the water's
            rise = np.array(self.gravity * (contact - depth))
            depth, pressure = contact, float(pressure_below(water, pressure, rise)) + entry
        # Unless item 9 is 0, a cell's saturation is a mean over its height.
        corners, at_centres = self._grid.corners[self._active & cells], record.items(9)[8] == "0"
        deepest = (hexahedra.centres(corners) if at_centres else corners)[..., 2].max()
        head = np.array(self.gravity * (deepest - contact))
        at_contact = float(
            pressure_below(gas, pressure, np.array(self.gravity * (contact - depth)))
        )
        capillary = pressure_below(gas, at_contact, head)
        capillary -= pressure_below(water, at_contact - entry, head)
        if deepest > contact or capillary < self._saturation_tables()[2][1].max() * units.pressure:
            reason = (
                f"{record.place}: EQUIL: cells lie below the gas-water contact or just above it"
            )
            raise more_phases(self._deck, reason)
        return Hydrostatic(depth, pressure)

    def _regions(self, name: str) -> np.ndarray:
        given = self._deck.array(name, self._grid.cells)
        return np.nan_to_num(given, nan=1.0).astype(np.int64)

    def _record(self, keyword: str, region: int) -> Record:
        """An empty record repeats the one before it."""
        statements = [s for s in self._deck.statements if s.keyword == keyword]
        if not statements:
            raise InputError(f"the deck has no {keyword}")
        records = statements[-1].records
        if not 1 <= region <= len(records):
            raise InputError(
                f"{statements[-1].place}: {keyword} has no closed record for region {region}"
            )
        filled = [r for r in records[:region] if any(line.text for line in r.lines)]
        return filled[-1] if filled else records[0]

    def _only_record(self, keyword: str, regions: str = "PVTNUM") -> Record:
        numbers = np.unique(self._regions(regions)[self._active])
        records = [self._record(keyword, number) for number in numbers]
        if len({_values(record) for record in records}) > 1:
            raise InputError(
                f"{records[0].place}: {keyword} differs between the regions of {regions}, "
                "which is not supported"
            )
        return records[0]

    def _row(self, keyword: str, defaults: tuple[float | None, ...]) -> list[float]:
        return _numbers(self._only_record(keyword), keyword, defaults)


def _values(record: Record) -> tuple[float | None, ...]:
    values = Edit(DATA, "a table", record.place, data=record).values(_MOST_TABLE_VALUES)
    return tuple(None if np.isnan(value) else value for value in values.tolist())


def _numbers(record: Record, keyword: str, defaults: tuple[float | None, ...]) -> list[float]:
    values: list[float] = []
    with located(f"{record.place}: {keyword}"):
        for given, default in zip(record.numbers(len(defaults)), defaults, strict=True):
            if (value := default if given is None else given) is None:
                raise InputError(f"item {len(values) + 1} is missing")
            values.append(value)
    return values


def read_table(record: Record, keyword: str, columns: int) -> Array:
    """Defaulted entries lie on the line between their neighbours."""
    values = Edit(DATA, keyword, record.place, data=record).values(_MOST_TABLE_VALUES)
    if not values.size or values.size % columns:
        raise InputError(f"{record.place}: {keyword} needs rows of {columns} values")
    table = values.reshape(-1, columns).copy()
    if np.isnan(table[[0, -1]]).any() or not (np.diff(table[:, 0]) > 0).all():
        raise InputError(
            f"{record.place}: {keyword}: its first column must rise, and its first and last rows "
            "may have no defaults"
        )
    for column in table.T[1:]:
        known = ~np.isnan(column)
        column[~known] = np.interp(table[~known, 0], table[known, 0], column[known])
    return table
