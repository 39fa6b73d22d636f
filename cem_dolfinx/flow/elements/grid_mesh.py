"""The flowing cells of a box grid as a distributed DOLFINx mesh, and the way back to arrays."""

from functools import cache
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.ndimage
import scipy.sparse as sp
from dolfinx import fem
from numpy.typing import NDArray

from cem_dolfinx.arrays import Floats, Indices, Sparse
from cem_dolfinx.flow.discrete.flow_mesh import FlowMesh
from cem_dolfinx.flow.model import CellIndex, CellRange, Grid


class GridMesh(FlowMesh):
    """Q1 elements. `nodes` holds the grid indices of the owned dofs."""

    def __init__(
        self, grid: Grid, flowing: NDArray[np.bool_], comm: MPI.Comm, ease: Floats
    ) -> None:
        self.node_shape = tuple(n + 1 for n in grid.cells)
        corners, self.grid_nodes = number_nodes(flowing)

        def points(nodes: Any) -> Floats:
            indices = np.unravel_index(self.grid_nodes[nodes], self.node_shape)
            return np.column_stack([x[i] for x, i in zip(grid.nodes, indices, strict=True)])

        shape = "quadrilateral" if grid.dim == 2 else "hexahedron"
        super().__init__(grid, comm, shape, corners, np.argwhere(flowing), points, ease)
        del self.cell_nodes  # as large as the mesh
        self.nodes = np.unravel_index(self.grid_nodes[self.dof_numbers], self.node_shape)
        self._owned_cell = np.full(grid.cells, -1, dtype=np.int32)
        self._owned_cell[self.cells] = np.arange(len(self.cells[0]))

    def locate(self, cells: CellRange | CellIndex, values: Any) -> tuple[Indices, Floats]:
        """The owned ones of some cells, with their entries of an array over those cells."""
        found = self._owned_cell[cells]
        order = np.argsort(found[found >= 0])
        return found[found >= 0][order], values[found >= 0][order]

    def spread(self, amounts: Sparse) -> Sparse:
        """Loads that share each cell's amount evenly among its nodes: one for each column."""
        vector = fem.create_vector(self.space)
        columns = [sp.csc_array((self.size, 0))]
        for column in range(amounts.shape[1]):
            entries = amounts[:, [column]].tocoo()
            dofs = self.space.dofmap.list[entries.row]
            vector.array[:] = 0.0
            np.add.at(vector.array, dofs, entries.data[:, None] / dofs.shape[1])
            vector.scatter_reverse(dolfinx.la.InsertMode.add)
            columns.append(sp.csc_array(vector.array[: self.size, None]))
        return sp.hstack(columns, format="csc")


def corner_offsets(dim: int) -> list[tuple[int, ...]]:
    """The corners of a cell in DOLFINx's order."""
    return [offset[::-1] for offset in np.ndindex((2,) * dim)]


def number_nodes(flowing: NDArray[np.bool_]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The mesh nodes of each flowing cell, and the grid node of each mesh node.

    Cells that meet at a corner or an edge alone get separate nodes there, so that no fluid
    passes between them.
    """
    dim, shape = flowing.ndim, tuple(n + 1 for n in flowing.shape)
    windows = [
        tuple(slice(o, o + n) for o, n in zip(offset, flowing.shape, strict=True))
        for offset in corner_offsets(dim)
    ]
    pattern = np.zeros(shape, dtype=np.uint8)
    for corner, window in enumerate(windows):
        pattern[window] |= flowing.astype(np.uint8) << corner
    groups = _corner_groups(dim)
    copies = groups.max(axis=1)[pattern]
    before = (np.cumsum(copies) - copies.ravel()).reshape(shape)
    corners = [
        (before[window] + groups[pattern[window], corner] - 1)[flowing]
        for corner, window in enumerate(windows)
    ]
    return np.column_stack(corners), np.repeat(np.arange(copies.size), copies.ravel())


@cache
def _corner_groups(dim: int) -> NDArray[np.int64]:
    """For each pattern of cells around a node: the face-connected group of each, from 1."""
    bits = (np.arange(2 ** (2**dim))[:, None] >> np.arange(2**dim)) & 1
    return np.array(
        [scipy.ndimage.label(b.reshape((2,) * dim))[0].ravel() for b in bits], dtype=np.int64
    )
