"""Where a deck's wells are open to the rock: COMPDAT, and WELOPEN for single cells."""

from dataclasses import dataclass, field

import numpy as np

from cem_dolfinx.case.eclipse.syntax import Record, cell_index, choice, whole_number
from cem_dolfinx.case.eclipse.units import Units, millidarcy
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.model import CornerPointGrid, Rock
from cem_dolfinx.flow.physics import hexahedra
from cem_dolfinx.flow.physics.wells import peaceman_radius

type Cell = tuple[int, ...]

_DEFAULT_DIAMETER = 0.3048


@dataclass
class Completions:
    """One well's cells so far, in the order in which they were first given."""

    head: tuple[str | None, str | None]  # the I and J that COMPDAT may leave out
    radius: float = _DEFAULT_DIAMETER / 2
    indices: dict[Cell, float] = field(default_factory=dict)
    closed: set[Cell] = field(default_factory=set)
    inactive: dict[Cell, None] = field(default_factory=dict)

    def open_indices(self) -> dict[Cell, float]:
        return {c: index for c, index in self.indices.items() if index and c not in self.closed}

    def switch(self, items: list[str | None], *, is_open: bool) -> None:
        """Open or close the cells that match I, J and K, of which 0 or a default matches any."""
        if any(item not in (None, "0") and not item.startswith("-") for item in items[3:]):
            raise InputError("completion numbers are not supported; give I, J and K")
        wanted = [0 if i is None or i.startswith("-") else whole_number(i, 0) for i in items[:3]]
        for cell in self.indices:
            if all(want in (0, index + 1) for want, index in zip(wanted, cell, strict=True)):
                (self.closed.discard if is_open else self.closed.add)(cell)


class CompletionReader:
    def __init__(self, grid: CornerPointGrid, rock: Rock, net: np.ndarray, units: Units) -> None:
        """The rock's horizontal permeabilities hold the net-to-gross ratio `net` as a factor."""
        self._grid, self._rock, self._net, self._units = grid, rock, net, units

    def add(self, well: Completions, record: Record) -> None:
        _, i, j, top, bottom, status, *_, direction, _ = record.items(14)
        column = [
            head if item in (None, "0") else item
            for item, head in zip((i, j), well.head, strict=True)
        ]
        first, last = (cell_index([*column, k], self._grid.cells) for k in (top, bottom))
        if last < first:
            raise InputError(f"the layers {top} to {bottom} are not in rising order")
        axis = "XYZ".index(choice(direction, "Z", "X", "Y"))
        is_open = choice(status, "OPEN", "SHUT", "STOP") == "OPEN"
        given = record.numbers(12, start=7) + record.numbers(14, start=13)
        if given[4]:
            raise InputError("a D factor (item 12) is not supported")
        if given[1] is not None and given[1] <= 0:
            raise InputError("the diameter (item 9) must be positive")
        well.radius = (given[1] * self._units.length if given[1] else _DEFAULT_DIAMETER) / 2
        for layer in range(first[2], last[2] + 1):
            cell = (*first[:2], layer)
            if not np.asarray(self._rock.active)[cell]:
                well.inactive[cell] = None
                continue
            well.indices[cell] = self._index(cell, axis, well.radius, given)
            (well.closed.discard if is_open else well.closed.add)(cell)

    def _index(self, cell: Cell, axis: int, radius: float, given: list[float | None]) -> float:
        """The given connection factor, or Peaceman's from whatever else is given."""
        units = self._units
        factor, _, flow_capacity, skin, _, outer = given
        if factor is not None and factor > 0:
            return factor * units.transmissibility
        net = self._net[cell] or 1.0
        sizes = hexahedra.extents(self._grid.corners[cell]) * [1, 1, self._net[cell]]
        along = [
            np.broadcast_to(self._rock.permeability_along(a), self._grid.cells) for a in range(3)
        ]
        permeability = np.array([values[cell] for values in along]) / [net, net, 1]
        across = [other for other in range(3) if other != axis]
        if flow_capacity is not None and flow_capacity > 0:
            flow_capacity *= millidarcy() * units.length
        else:
            flow_capacity = np.sqrt(permeability[across].prod()) * sizes[axis]
        if outer is not None and outer > 0:
            outer *= units.length
        elif permeability[across].all() and flow_capacity:
            outer = float(peaceman_radius(*sizes[across], *permeability[across]))
        else:
            return 0.0
        if (resistance := np.log(max(outer / radius, 1.0)) + (skin or 0.0)) <= 0:
            raise InputError(
                f"with its skin, the well is wider than cell {tuple(n + 1 for n in cell)} allows"
            )
        return float(2 * np.pi * flow_capacity / resistance)
