"""Sources, wells, probes and pressure faces as vectors on a mesh of elements."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.arrays import Floats, Indices, Mask, Sparse
from cem_dolfinx.flow.discrete.loads import Loads, WellNodes
from cem_dolfinx.flow.elements.grid_mesh import GridMesh
from cem_dolfinx.flow.model import FACES, CellIndex, FlowModel


class ElementLoads(Loads):
    def __init__(self, model: FlowModel, mesh: GridMesh, flowing: Mask) -> None:
        super().__init__(model, flowing)
        self._mesh, grid = mesh, model.grid
        self.volumes = np.prod(
            [h[i] for h, i in zip(grid.spacing, mesh.cells, strict=True)], axis=0
        )
        self.on_cells = _columns([mesh.locate(*each) for each in self.shares], len(self.volumes))
        self.on_nodes = mesh.spread(self.on_cells)
        on_face = np.zeros((mesh.size, len(model.boundary)), dtype=bool)
        for column, face in enumerate(model.boundary):
            axis, upper = divmod(FACES.index(face), 2)
            on_face[:, column] = mesh.nodes[axis] == upper * grid.cells[axis]
        self._hold(mesh, on_face)

    def on_dofs(self, amounts: list[tuple[CellIndex, Floats]]) -> Sparse:
        located = [self._mesh.locate(*each) for each in amounts]
        return self._mesh.spread(_columns(located, len(self.volumes)))

    def well_nodes(self, modulus: Any) -> WellNodes:
        """Each well's index, shared among the corners of its cells."""
        mesh = self._mesh
        entries, index_map = self.on_cells[:, self.wells].tocoo(), mesh.space.dofmap.index_map
        corners = mesh.space.dofmap.list[entries.row]
        dofs, count = index_map.local_to_global(corners.ravel()), corners.shape[1]
        own = entries.col, mesh.on_cells(modulus)[entries.row], entries.data / count
        rows = np.column_stack([dofs, *(np.repeat(values, count) for values in own)])
        rows = np.concatenate(mesh.comm.allgather(rows))
        distinct, places = np.unique(rows[:, :3], axis=0, return_inverse=True)
        dofs, wells = distinct[:, :2].astype(int).T
        shares = np.bincount(places.ravel(), rows[:, 3], len(dofs))
        local = dofs - index_map.local_range[0]
        here = np.flatnonzero((local >= 0) & (local < mesh.size))
        columns = sp.csc_array((np.ones(len(here)), (local[here], here)), (mesh.size, len(dofs)))
        return WellNodes(columns, wells, shares * self.productivity[wells], distinct[:, 2])


def _columns(entries: list[tuple[Indices, Floats]], size: int) -> Sparse:
    columns = [
        sp.csc_array((values, rows, [0, len(rows)]), shape=(size, 1)) for rows, values in entries
    ]
    return sp.hstack([sp.csc_array((size, 0)), *columns], format="csc")
