"""Where a deck's wells are open to the rock: COMPDAT, and what changes single connections."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from cem_dolfinx.case.eclipse.syntax import Record, cell_index, choice, whole_number
from cem_dolfinx.case.eclipse.units import Units, millidarcy
from cem_dolfinx.case.eclipse.whole.items import positive
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.model import Completion, CornerPointGrid, Rock
from cem_dolfinx.flow.physics import hexahedra
from cem_dolfinx.flow.physics.wells import completion_index

type Cell = tuple[int, ...]
type Bounds = Sequence[int | None]  # None leaves that side open

_DEFAULT_DIAMETER = 0.3048


@dataclass
class Connection:
    number: int  # of its completion: by default its place in the order of input, from 1
    index: float
    completion: Completion | None  # if the index comes from the rock
    is_open: bool
    mobility: float  # over that of its cell
    d_factor: float  # the whole well's; if it is negative, the connection's own
    resistance: Callable[[], float]  # ln(r0 / radius) + skin, which only a D factor needs
    factor: float = 1.0  # of WPIMULT


@dataclass
class Connections:
    """One well's connections so far, in the order in which they were first given."""

    head: tuple[int, ...]  # the I and J that COMPDAT may leave out, from 0
    order: str = "TRACK"
    radius: float = _DEFAULT_DIAMETER / 2
    by_cell: dict[Cell, Connection] = field(default_factory=dict)
    inactive: dict[Cell, None] = field(default_factory=dict)
    d_factor: float = 0.0  # of WDFAC

    def non_darcy(self, connection: Connection) -> float:
        """Its skin for a unit of rate, over its resistance.

        A well's D factor is for the well's rate, of which each connection is taken to have its
        share by index. COMPDAT's factors take the place of WDFAC's.
        """
        has_own = any(each.d_factor for each in self.by_cell.values())
        if not (given := connection.d_factor if has_own else self.d_factor):
            return 0.0
        total = sum(each.index for each in self.by_cell.values())
        own = -given if given < 0 else given * total / connection.index
        return own / connection.resistance()

    def chosen(self, items: Sequence[str | None]) -> list[Connection]:
        """Those that match I, J, K and the first and last completion."""
        i, j, k, first, last = map(place_or_any, items)
        return self.within((i, j, k, first), (i, j, k, last))

    def within(self, lower: Bounds, upper: Bounds) -> list[Connection]:
        """Those whose I, J, K and completion lie between these, counted from 1."""
        return [
            connection
            for cell, connection in self.by_cell.items()
            if all(
                (low or 0) <= place <= (high or place)
                for low, place, high in zip(
                    lower, (*(n + 1 for n in cell), connection.number), upper, strict=True
                )
            )
        ]


def place_or_any(item: str | None) -> int | None:
    """A default, 0 and a negative number match any place."""
    if item is None or (item.startswith("-") and item[1:].isdecimal()):
        return None
    return whole_number(item, 0) or None


class CompletionReader:
    def __init__(
        self,
        grid: CornerPointGrid,
        rock: Rock,
        net: np.ndarray,
        units: Units,
        mobility_in_table: Callable[[int], float],
        is_gas: bool,
    ) -> None:
        """The rock's horizontal permeabilities hold the net-to-gross ratio `net` as a factor.

        `mobility_in_table` gives the mobility by a saturation table, over that in the cells.
        """
        self._grid, self._rock, self._net, self._units = grid, rock, net, units
        self._mobility_in_table, self._is_gas = mobility_in_table, is_gas

    def add(self, well: Connections, record: Record) -> None:
        _, i, j, top, bottom, status, table, *_, direction, _ = record.items(14)
        column = [
            str(head + 1) if item in (None, "0") else item
            for item, head in zip((i, j), well.head, strict=True)
        ]
        first, last = (cell_index([*column, k], self._grid.cells) for k in (top, bottom))
        if last < first:
            raise InputError(f"the layers {top} to {bottom} are not in rising order")
        axis = "XYZ".index(choice(direction, "Z", "X", "Y"))
        is_open = choice(status, "OPEN", "SHUT", "STOP") == "OPEN"
        factor, diameter, capacity, skin, non_darcy = record.numbers(12, start=7)
        d_factor = self.d_factor(non_darcy)
        if diameter is not None and diameter <= 0:
            raise InputError("the diameter (item 9) must be positive")
        units, number = self._units, place_or_any(table)
        given = positive(factor, units.transmissibility)
        is_cells_capacity = capacity == 0
        capacity = positive(capacity, millidarcy() * units.length)
        outer = positive(record.numbers(14, start=13)[0], units.length)
        well.radius = (positive(diameter, units.length) or _DEFAULT_DIAMETER) / 2
        mobility = 1.0 if number is None else self._mobility_in_table(number)
        for layer in range(first[2], last[2] + 1):
            cell = (*first[:2], layer)
            if not np.asarray(self._rock.active)[cell]:
                well.inactive[cell] = None
                continue
            how = Completion(axis, well.radius, skin or 0.0, float(self._net[cell]), outer)
            index = given or completion_index(self._grid, self._rock, cell, how, capacity)
            number = well.by_cell[cell].number if cell in well.by_cell else len(well.by_cell) + 1
            from_rock = None if given or capacity else how
            resistance = partial(self._resistance, cell, how, index, capacity, is_cells_capacity)
            well.by_cell[cell] = Connection(
                number, index, from_rock, is_open, mobility, d_factor, resistance
            )

    def d_factor(self, given: float | None) -> float:
        """In SI units. It acts on gas alone."""
        return (given or 0.0) * self._units.time / self._units.gas_volume if self._is_gas else 0.0

    def _resistance(
        self, cell: Cell, how: Completion, index: float, capacity: float | None, of_cell: bool
    ) -> float:
        """2 pi Kh over the index. Beside a given index, only a Kh of 0 asks for the cell's."""
        index_for = partial(completion_index, self._grid, self._rock, cell, how)
        if capacity is None:
            if not (per_capacity := index_for(1.0)):
                raise InputError("a D factor in a cell without permeability needs Kh (item 10)")
            capacity = (index_for(None) if of_cell else index) / per_capacity
        return 2 * np.pi * capacity / index

    def first_depth(self, cells: Sequence[Cell], head: tuple[int, ...], order: str) -> float:
        """That of the cell which COMPORD puts first. A track starts nearest to the well's head."""
        depths = [float(hexahedra.centres(self._grid.corners[cell])[2]) for cell in cells]
        if order == "TRACK":
            distances = [np.hypot(*np.subtract(cell[:2], head)) for cell in cells]
            return min(zip(distances, depths, strict=True))[1]
        return depths[0] if order == "INPUT" else min(depths)
