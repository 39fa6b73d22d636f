"""Sources, wells, probes and pressure faces as vectors on a mesh of elements."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.arrays import Mask, Sparse
from cem_dolfinx.flow.discrete.flow_mesh import Amounts
from cem_dolfinx.flow.discrete.loads import Loads, WellNodes
from cem_dolfinx.flow.elements.grid_mesh import GridMesh
from cem_dolfinx.flow.model import FACES, FlowModel


class ElementLoads(Loads):
    def __init__(self, model: FlowModel, mesh: GridMesh, flowing: Mask) -> None:
        super().__init__(model, flowing, mesh.comm)
        self._mesh, grid = mesh, model.grid
        self.volumes = np.prod(
            [h[i] for h, i in zip(grid.spacing, mesh.cells, strict=True)], axis=0
        )
        self.on_cells = mesh.on_cell_sets(lambda: self._shares)
        self.on_nodes = mesh.spread(self.on_cells)
        on_face = np.zeros((mesh.size, len(model.boundary)), dtype=bool)
        for column, face in enumerate(model.boundary):
            axis, upper = divmod(FACES.index(face), 2)
            on_face[:, column] = mesh.nodes[axis] == upper * grid.cells[axis]
        self._hold(mesh, on_face)

    def on_dofs(self, amounts: Amounts) -> Sparse:
        return self._mesh.spread(self._mesh.on_cell_sets(amounts))

    def well_nodes(self, modulus: Any) -> WellNodes:
        """Each well's index, shared among the corners of its cells."""
        mesh = self._mesh
        index_map, wells = mesh.space.dofmap.index_map, self._shares[self.wells]
        entries = mesh.on_cell_sets(
            lambda: [
                (tuple(index[n : n + 1] for index in cells), shares[n : n + 1])
                for cells, shares in wells
                for n in range(len(shares))
            ]
        ).tocoo()
        corners = mesh.space.dofmap.list[entries.row]
        dofs, count = index_map.local_to_global(corners.ravel()), corners.shape[1]
        well = np.repeat(np.arange(len(self.well_sizes)), self.well_sizes)[entries.col]
        indices = entries.data / count * self.productivity[well]
        own = well, mesh.on_cells(modulus)[entries.row], entries.col, indices
        rows = np.column_stack([dofs, *(np.repeat(values, count) for values in own)])
        rows = np.concatenate(mesh.comm.allgather(rows))
        distinct, places = np.unique(rows[:, :3], axis=0, return_inverse=True)
        dofs, of_node = distinct[:, :2].astype(int).T
        shape = len(dofs), entries.shape[1]
        by_cell = sp.csr_array((rows[:, 4], (places.ravel(), rows[:, 3].astype(int))), shape)
        local = dofs - index_map.local_range[0]
        here = np.flatnonzero((local >= 0) & (local < mesh.size))
        columns = sp.csc_array((np.ones(len(here)), (local[here], here)), (mesh.size, len(dofs)))
        return WellNodes(columns, of_node, by_cell, distinct[:, 2])
