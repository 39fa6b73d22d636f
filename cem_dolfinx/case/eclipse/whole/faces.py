"""The faces of a box of cells, through which an aquifer or a boundary acts."""

from dataclasses import dataclass

import numpy as np

from cem_dolfinx.arrays import Floats, Mask
from cem_dolfinx.case.eclipse.syntax import Record, cell_index
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.model import CellIndex, CellList, CornerPointGrid, FlowModel, Hydrostatic
from cem_dolfinx.flow.physics import hexahedra
from cem_dolfinx.flow.physics.hydrostatics import pressure_below
from cem_dolfinx.flow.physics.network import cell_centres

_SIDES = {
    letter + sign: (axis, int(sign != "-"))
    for letters in ("XYZ", "IJK")
    for axis, letter in enumerate(letters)
    for sign in ("-", "+", "")
}


@dataclass(frozen=True)
class Faces:
    """Of active cells. Those that are `covered` have an active neighbour."""

    axis: int
    side: int
    cells: CellIndex
    covered: Mask

    @classmethod
    def read(cls, record: Record, model: FlowModel) -> "Faces":
        """From items 2 to 8. A default is the grid's end."""
        _, *box, name = record.items(8)
        if (name or "").upper() not in _SIDES:
            raise InputError(f"item 8: expected a face such as X- or I+, got {name or 'none'}")
        (axis, side), counts = _SIDES[(name or "").upper()], model.grid.cells
        first = cell_index([item or "1" for item in box[::2]], counts)
        last = cell_index([i or str(n) for i, n in zip(box[1::2], counts, strict=True)], counts)
        if np.greater(first, last).any():
            raise InputError("the box ends before it starts")
        active = np.broadcast_to(model.rock.active, counts).astype(bool)
        inside = active[tuple(slice(a, b + 1) for a, b in zip(first, last, strict=True))]
        places = np.argwhere(inside) + first
        beyond = places + 1 + (2 * side - 1) * np.eye(3, dtype=int)[axis]
        return cls(axis, side, tuple(places.T), np.pad(active, 1)[tuple(beyond.T)])

    def uncovered(self) -> "Faces":
        kept = ~self.covered
        return Faces(self.axis, self.side, tuple(i[kept] for i in self.cells), self.covered[kept])

    @property
    def listed(self) -> CellList:
        return tuple(map(tuple, np.transpose(self.cells).tolist()))

    def geometry(self, model: FlowModel) -> tuple[Floats, Floats]:
        """Each face's normal times its area, and the way to it from its cell's centre."""
        assert isinstance(model.grid, CornerPointGrid)
        corners = model.grid.corners[self.cells]
        areas = hexahedra.area_vectors(hexahedra.face(corners, self.axis, self.side))
        return areas, (2 * self.side - 1) * hexahedra.half_axes(corners, self.axis)


def initial_pressures(model: FlowModel, cells: CellIndex) -> Floats:
    start = model.initial_pressure
    if not isinstance(start, Hydrostatic):
        return np.asarray(start)[cells]
    heads = model.gravity * (cell_centres(model.grid, cells)[:, 2] - start.depth)
    return pressure_below(model.fluid, start.pressure, heads)
