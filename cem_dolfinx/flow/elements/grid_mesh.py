"""The flowing cells of a box grid as a distributed DOLFINx mesh, and the way back to arrays."""

from functools import cache

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.ndimage
import scipy.sparse as sp
from dolfinx import fem
from numpy.typing import NDArray

from cem_dolfinx.arrays import Mask, Sparse
from cem_dolfinx.flow.discrete.flow_mesh import Amounts, FlowMesh, MeshShare
from cem_dolfinx.flow.model import CellRange, Grid
from cem_dolfinx.messages import asked_of_root
from cem_dolfinx.parallel import before, row_range


class GridMesh(FlowMesh):
    """Q1 elements. `nodes` holds the grid indices of the owned dofs."""

    def __init__(self, grid: Grid, flowing: Mask, comm: MPI.Comm, boxes: list[CellRange]) -> None:
        self.node_shape = tuple(n + 1 for n in grid.cells)
        shape = "quadrilateral" if grid.dim == 2 else "hexahedron"
        super().__init__(grid, comm, shape, _own_slab(grid, flowing, comm), boxes)
        del self.cell_nodes  # as large as the mesh
        self.nodes = tuple(
            i.astype(np.int32) for i in np.unravel_index(self.places, self.node_shape)
        )

    def on_cell_sets(self, amounts: Amounts) -> Sparse:
        """A column for each set, with a row for each owned cell."""
        return self.columns_at(np.ravel_multi_index(self.cells, self.grid.cells), amounts)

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


def _own_slab(grid: Grid, flowing: Mask, comm: MPI.Comm) -> MeshShare:
    """Each rank numbers some planes of cells, with a margin that shows the split nodes."""
    planes = row_range(grid.cells[0], comm.rank, comm.size)
    first = max(planes.start - 1, 0)
    slab = asked_of_root(comm, slice(first, planes.stop + 1), lambda part: flowing[part].copy())
    corners, places = number_nodes(slab)
    node_shape = tuple(n + 1 for n in grid.cells)
    cell_plane, node_plane = int(np.prod(grid.cells[1:])), int(np.prod(node_shape[1:]))
    cells, places = np.flatnonzero(slab) + first * cell_plane, places + first * node_plane
    own_cells = slice(*cells.searchsorted(np.multiply([planes.start, planes.stop], cell_plane)))
    ends = planes.start, planes.stop + (comm.rank == comm.size - 1)
    start, stop = places.searchsorted(np.multiply(ends, node_plane)).tolist()
    indices = np.unravel_index(places[start:stop], node_shape)
    points = np.column_stack([x[i] for x, i in zip(grid.nodes, indices, strict=True)])
    corners = corners[own_cells] + (before(comm, stop - start) - start)
    return MeshShare(corners, cells[own_cells], points, places[start:stop])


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
