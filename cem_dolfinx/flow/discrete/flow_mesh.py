"""What the two schemes' meshes share: their distribution, and the way to arrays and back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from cem_dolfinx.arrays import Floats, Indices, Mask, Sparse
from cem_dolfinx.dolfinx_private import adjacency_list
from cem_dolfinx.flow.model import CellIndex, CellRange, Grid
from cem_dolfinx.messages import Lookup, asked_of_root, only_on_root, to_root

type Amounts = Callable[[], list[tuple[CellIndex, Floats]]]
"""Gives some sets of cells, with an amount for each cell. Only rank 0 calls it."""


@dataclass(frozen=True)
class MeshShare:
    """A range of the mesh's cells and one of its nodes. The ranks' ranges follow each other."""

    corners: Indices  # [cell, corner]: nodes
    cells: Indices  # the flat number of each one's grid cell
    points: Floats
    places: Indices  # of each node in the grid, flat


class FlowMesh:
    """A mesh with its first-order space. All is collective, and cell arrays are those of rank 0.

    Attributes:
        box: This rank's part of the grid. It owns the mesh cells there.
        cells: The grid indices of the owned mesh cells.
        cell_numbers: Their numbers among all mesh cells, as `dof_numbers` are among all nodes.
        cell_nodes: The numbers of their nodes, in the order of the dofs.
        places: Those of the owned dofs, as in `MeshShare`.
    """

    def __init__(
        self, grid: Grid, comm: MPI.Comm, shape: str, share: MeshShare, boxes: list[CellRange]
    ) -> None:
        self.grid, self.comm, self.box = grid, comm, boxes[comm.rank]
        ranks = _ranks_of(np.unravel_index(share.cells, grid.cells), boxes)

        def partition(*_: Any) -> Any:
            return adjacency_list(ranks[:, None].copy())

        domain = ufl.Mesh(basix.ufl.element("Lagrange", shape, 1, shape=(grid.dim,)))
        self.mesh = mesh = dolfinx.mesh.create_mesh(
            comm,
            share.corners,
            domain,
            share.points,
            partition,
            max_facet_to_cell_links=None if shape == "interval" else 2,
        )
        self.space = fem.functionspace(mesh, ("Lagrange", 1))

        count = mesh.topology.index_map(mesh.topology.dim).size_local
        self.cell_numbers = mesh.topology.original_cell_index[:count]
        flat = Lookup(comm, len(share.cells), self.cell_numbers)(share.cells)
        self.cells = tuple(index.astype(np.int32) for index in np.unravel_index(flat, grid.cells))
        index_map = self.space.dofmap.index_map
        self.size: int = index_map.size_local
        self.node_count: int = index_map.size_global
        nodes = np.empty(self.size + index_map.num_ghosts, dtype=np.int64)
        self.cell_nodes = mesh.geometry.input_global_indices[mesh.geometry.dofmaps[0]]
        nodes[self.space.dofmap.list] = self.cell_nodes
        self.dof_numbers = nodes[: self.size]
        self.places = Lookup(comm, len(share.places), self.dof_numbers)(share.places)
        self._cell_spaces: dict[int, fem.FunctionSpace] = {}

    def on_cells(self, values: Any) -> Floats:
        """A number or a cell array, at the owned cells."""
        return self.at(np.ravel_multi_index(self.cells, self.grid.cells), values)

    def at(self, cells: Indices, values: Any) -> Floats:
        """A number or a cell array, flat or not, at the cells with these flat numbers."""
        shape = self.grid.cells

        def picked(asked: Indices) -> Floats:
            if np.ndim(values) == 0:
                return np.full(asked.shape, values, float)
            index = asked if np.ndim(values) == 1 else np.unravel_index(asked, shape)
            return np.asarray(values[index], float)

        return asked_of_root(self.comm, cells, picked)

    def columns_at(self, cells: Indices, amounts: Amounts) -> Sparse:
        """A column for each set of cells, and a row for each of these flat cell numbers."""
        given = only_on_root(self.comm, amounts, [])
        flat = [np.ravel_multi_index(index, self.grid.cells).ravel() for index, _ in given]
        known, rows = np.unique(np.concatenate([np.empty(0, np.int64), *flat]), return_inverse=True)
        columns = np.repeat(np.arange(len(given)), [len(each) for each in flat])
        values = np.concatenate([[], *(each.ravel() for _, each in given)])
        table = sp.csr_array((values, (rows, columns)), shape=(len(known), len(given)))

        def picked(asked: Indices) -> Sparse:
            found = np.flatnonzero(np.isin(asked, known, kind="sort"))
            entries = table[known.searchsorted(asked[found])].tocoo()
            places = found[entries.row], entries.col
            return sp.csc_array((entries.data, places), shape=(len(asked), len(given)))

        return asked_of_root(self.comm, cells, picked)

    def cell_function(self, *components: Floats) -> fem.Function:
        """A vector that is constant on each cell, from each component's values."""
        count = len(components)
        if count not in self._cell_spaces:
            self._cell_spaces[count] = fem.functionspace(self.mesh, ("DG", 0, (count,)))
        function = fem.Function(self._cell_spaces[count])
        dofs = function.function_space.dofmap.list[:, 0]
        function.x.array.reshape(-1, count)[dofs] = np.column_stack(components)
        return function

    def gather(self, field: Any) -> Any:
        """On rank 0, all ranks' owned values, in an order that does not depend on the ranks."""
        values = to_root(self.comm, self.node_count, self.dof_numbers, field)
        return None if self.comm.rank else values

    def gather_cells(self, values: Floats) -> Floats | None:
        """On rank 0, a cell array from the owned cells' values; NaN where there is no mesh."""
        shape = self.grid.cells
        flat = np.ravel_multi_index(self.cells, shape)
        array = to_root(self.comm, int(np.prod(shape)), flat, values, np.nan)
        return None if self.comm.rank else array.reshape(shape)


def on_cells_of(function: fem.Function, array: Floats | None = None) -> Floats:
    """[component, owned cell], from the array of a `cell_function` or from one like it."""
    space, array = function.function_space, function.x.array if array is None else array
    return np.asarray(array.reshape(-1, space.dofmap.bs)[space.dofmap.list[:, 0]].T)


def boxes_of(flowing: Mask, ease: Floats, ranks: int) -> list[CellRange]:
    """A box for each rank, with about as many flowing cells as any other.

    The boxes keep whole the axes along which a cell has the most `ease` of flow.
    """
    stretch = np.where(ease > 2 * ease.min(), ease / ease.min(), 1.0)

    def cut(box: CellRange, parts: int) -> list[CellRange]:
        if parts == 1:
            return [box]
        inside, axes = flowing[box], range(flowing.ndim)
        counts = [np.count_nonzero(inside, tuple(set(axes) - {axis})) for axis in axes]
        widths = np.array([np.count_nonzero(each) - 1 for each in counts]) / stretch
        axis, lower = int(np.argmax(widths >= (1 - 1e-9) * widths.max())), parts // 2
        middles = np.cumsum(counts[axis]) - counts[axis] / 2
        plane = box[axis].start + int(middles.searchsorted(counts[axis].sum() * lower / parts))
        halves = slice(box[axis].start, plane), slice(plane, box[axis].stop)
        first, second = ((*box[:axis], half, *box[axis + 1 :]) for half in halves)
        return cut(first, lower) + cut(second, parts - lower)

    return cut(tuple(slice(0, count) for count in flowing.shape), ranks)


def _ranks_of(cells: CellIndex, boxes: list[CellRange]) -> Indices:
    ranks = np.zeros(len(cells[0]), dtype=np.int32)
    spans = [(index.min(initial=np.iinfo(int).max), index.max(initial=-1)) for index in cells]
    for rank, box in enumerate(boxes):
        if all(
            low < part.stop and high >= part.start
            for (low, high), part in zip(spans, box, strict=True)
        ):
            inside = [
                (part.start <= i) & (i < part.stop) for i, part in zip(cells, box, strict=True)
            ]
            ranks[np.all(inside, axis=0)] = rank
    return ranks
