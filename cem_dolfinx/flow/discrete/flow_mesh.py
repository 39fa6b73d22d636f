"""What the two schemes' meshes share: their distribution, and the way to arrays and back."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from cem_dolfinx.arrays import Floats, Indices
from cem_dolfinx.flow.model import Grid
from cem_dolfinx.parallel import bisect, row_range


class FlowMesh:
    """A mesh with its first-order space. All is collective.

    Attributes:
        cells: The grid indices of the owned mesh cells.
        cell_numbers: Their numbers among all mesh cells, as `dof_numbers` are among all nodes.
        cell_nodes: The numbers of their nodes, in the order of the dofs.
    """

    grid_nodes: Indices  # for each node, its place in the grid

    def __init__(
        self,
        grid: Grid,
        comm: MPI.Comm,
        shape: str,
        corners: Indices,
        cells: Indices,
        points: Callable[[Any], Floats],
        ease: Floats,
    ) -> None:
        """Each mesh cell has its nodes in `corners`, and its grid indices in `cells`.

        The ranks' shares keep whole the axes along which a cell has the most `ease` of flow.
        """
        self.grid, self.comm = grid, comm
        own_cells, own_nodes = (
            row_range(len(a), comm.rank, comm.size) for a in (cells, self.grid_nodes)
        )
        ranks = bisect(
            cells / np.where(ease > 2 * ease.min(), ease / ease.min(), 1.0),
            np.ones(len(cells)),
            comm.size,
        )[own_cells]

        def partition(*_: Any) -> Any:
            return dolfinx.cpp.graph.AdjacencyList_int32(ranks[:, None].copy())

        domain = ufl.Mesh(basix.ufl.element("Lagrange", shape, 1, shape=(grid.dim,)))
        self.mesh = mesh = dolfinx.mesh.create_mesh(
            comm,
            corners[own_cells],
            domain,
            points(own_nodes),
            partition,
            max_facet_to_cell_links=None if shape == "interval" else 2,
        )
        self.space = fem.functionspace(mesh, ("Lagrange", 1))
        count = mesh.topology.index_map(mesh.topology.dim).size_local
        self.cell_numbers = mesh.topology.original_cell_index[:count]
        self.cells = tuple(cells[self.cell_numbers].T)

        index_map = self.space.dofmap.index_map
        self.size: int = index_map.size_local
        nodes = np.empty(self.size + index_map.num_ghosts, dtype=np.int64)
        self.cell_nodes = mesh.geometry.input_global_indices[mesh.geometry.dofmaps[0]]
        nodes[self.space.dofmap.list] = self.cell_nodes
        self.dof_numbers = nodes[: self.size]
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
