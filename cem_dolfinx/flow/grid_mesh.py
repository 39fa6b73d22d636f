"""The flowing cells of a box grid as a distributed DOLFINx mesh, and the way back to arrays."""

from functools import cache
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import scipy.ndimage
import scipy.sparse as sp
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from cem_dolfinx.arrays import Floats, Indices, Sparse
from cem_dolfinx.flow.model import CellRange, Grid
from cem_dolfinx.parallel import bisect, row_range


class GridMesh:
    """The mesh, its Q1 space, and the grid indices of owned cells and dofs. All is collective."""

    def __init__(
        self, grid: Grid, flowing: NDArray[np.bool_], comm: MPI.Comm, ease: Floats
    ) -> None:
        """The ranks' shares keep whole the axes along which a cell has the most `ease` of flow."""
        self.grid, self.comm = grid, comm
        self.node_shape = tuple(n + 1 for n in grid.cells)
        cells = np.argwhere(flowing)
        corners, self.grid_nodes = number_nodes(flowing)
        own_cells, own_nodes = (
            row_range(len(a), comm.rank, comm.size) for a in (cells, self.grid_nodes)
        )
        indices = np.unravel_index(self.grid_nodes[own_nodes], self.node_shape)
        points = np.column_stack([x[i] for x, i in zip(grid.nodes, indices, strict=True)])
        ranks = bisect(
            cells / np.where(ease > 2 * ease.min(), ease / ease.min(), 1.0),
            np.ones(len(cells)),
            comm.size,
        )[own_cells]

        def partition(*_: Any) -> Any:
            return dolfinx.cpp.graph.AdjacencyList_int32(ranks[:, None].copy())

        shape = "quadrilateral" if grid.dim == 2 else "hexahedron"
        domain = ufl.Mesh(basix.ufl.element("Lagrange", shape, 1, shape=(grid.dim,)))
        self.mesh = mesh = dolfinx.mesh.create_mesh(
            comm, corners[own_cells], domain, points, partition
        )
        self.space = fem.functionspace(mesh, ("Lagrange", 1))
        count = mesh.topology.index_map(grid.dim).size_local
        self.cells = tuple(cells[mesh.topology.original_cell_index[:count]].T)

        index_map = self.space.dofmap.index_map
        self.size: int = index_map.size_local
        nodes = np.empty(self.size + index_map.num_ghosts, dtype=np.int64)
        nodes[self.space.dofmap.list] = mesh.geometry.input_global_indices[mesh.geometry.dofmaps[0]]
        self.dof_numbers = nodes[: self.size]
        self.nodes = np.unravel_index(self.grid_nodes[self.dof_numbers], self.node_shape)
        self._nodes_of_ranks = comm.gather(self.dof_numbers)
        self._cell_spaces: dict[int, fem.FunctionSpace] = {}

    def on_cells(self, values: Any) -> Floats:
        """A number or a cell array, at the owned cells."""
        return np.array(np.broadcast_to(values, self.grid.cells)[self.cells], dtype=np.float64)

    def cell_function(self, *components: Floats) -> fem.Function:
        """A vector that is constant on each cell, from each component's values."""
        count = len(components)
        if count not in self._cell_spaces:
            self._cell_spaces[count] = fem.functionspace(self.mesh, ("DG", 0, (count,)))
        function = fem.Function(self._cell_spaces[count])
        dofs = function.function_space.dofmap.list[:, 0]
        function.x.array.reshape(-1, count)[dofs] = np.column_stack(components)
        return function

    def locate(self, cells: CellRange, values: Any) -> tuple[Indices, Floats]:
        """The owned cells in a range, with their entries of an array over that range."""
        places = []
        for size, chosen, indices in zip(self.grid.cells, cells, self.cells, strict=True):
            place = np.full(size, -1)
            place[chosen] = np.arange(len(place[chosen]))
            places.append(place[indices])
        found = np.flatnonzero(np.min(places, axis=0) >= 0)
        return found, values[tuple(place[found] for place in places)]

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

    def gather(self, field: Floats) -> Floats | None:
        """On rank 0, all ranks' owned values, in an order that does not depend on the ranks."""
        parts = self.comm.gather(field)
        if parts is None or self._nodes_of_ranks is None:
            return None
        values = np.empty((len(self.grid_nodes), *field.shape[1:]))
        for nodes, part in zip(self._nodes_of_ranks, parts, strict=True):
            values[nodes] = part
        return values

    def gather_cells(self, values: Floats) -> Floats | None:
        """On rank 0, a cell array from the owned cells' values; NaN where there is no mesh."""
        parts = self.comm.gather((self.cells, values))
        if parts is None:
            return None
        array = np.full(self.grid.cells, np.nan)
        for cells, part in parts:
            array[cells] = part
        return array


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
