"""The connections as a mesh of intervals, with a node for each flowing cell."""

from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.arrays import Floats, Indices, Mask, Sparse
from cem_dolfinx.flow.discrete.flow_mesh import FlowMesh
from cem_dolfinx.flow.model import FACES, Grid
from cem_dolfinx.flow.physics.network import CellNetwork

_INNER = -1


class GraphMesh(FlowMesh):
    """The nodes lie at their cells' indices, since only the forms know the true geometry.

    An outer node hangs on each cell at a pressure face, and on each cell that has no connection.
    It stores nothing. `grid_nodes` holds the cell of each node, and an interval belongs to the
    first of its two cells.

    Attributes:
        ends: The two nodes of each owned interval.
        sides: For each node, the number of its pressure face; negative if it is on none.
    """

    def __init__(
        self, grid: Grid, network: CellNetwork, flowing: Mask, comm: MPI.Comm, ease: Floats
    ) -> None:
        inner = np.flatnonzero(flowing)
        self._node_of_cell = np.full(flowing.size, -1)
        self._node_of_cell[inner] = np.arange(len(inner))
        kept = flowing.ravel()[network.pairs[:, 0]]
        pairs, conducted = self._node_of_cell[network.pairs[kept]], network.transmissibilities[kept]

        hung, sides, offsets = [], [np.full(len(inner), _INNER)], [np.zeros((len(inner), 3))]
        transmissibilities, is_joined = (
            [conducted],
            np.bincount(pairs.ravel(), None, len(inner)) > 0,
        )
        for number, (face, to_face) in enumerate([*network.faces.items(), (None, np.empty(0))]):
            nodes = np.flatnonzero(~is_joined if face is None else to_face[inner] > 0)
            axis, upper = divmod(FACES.index(face or "xmin"), 2)
            is_joined[nodes] = True
            hung.append(nodes)
            sides.append(np.full(len(nodes), _INNER - 1 if face is None else number))
            offsets.append(np.tile((upper - 0.5) * np.eye(3)[axis], (len(nodes), 1)))
            typical = np.median(conducted) if face is None and len(conducted) else 1e-12
            transmissibilities.append(
                to_face[inner[nodes]] if face else np.full(len(nodes), typical)
            )
        owners = np.concatenate(hung)
        outer = np.column_stack([owners, len(inner) + np.arange(len(owners))])
        pairs = np.concatenate([pairs, outer])

        self.grid_nodes = np.concatenate([inner, inner[owners]])
        self.sides, self._inner_count = np.concatenate(sides), len(inner)
        self._degrees = np.bincount(pairs.ravel())
        indices = np.column_stack(np.unravel_index(self.grid_nodes, grid.cells))
        points = indices + np.concatenate(offsets)[:, : grid.dim]
        super().__init__(
            grid, comm, "interval", pairs, indices[pairs[:, 0]], points.__getitem__, ease
        )

        self.ends = self.cell_nodes
        self.transmissibilities = np.concatenate(transmissibilities)[self.cell_numbers]
        shares = np.concatenate([network.first_shares[kept], np.ones(len(outer))])[
            self.cell_numbers
        ]
        self.first_shares = np.where(self.ends[:, 0] < self.ends[:, 1], shares, 1 - shares)
        self._dof_of_node = np.full(len(self.grid_nodes), -1)
        self._dof_of_node[self.dof_numbers] = np.arange(self.size)

    def at_ends(self, values: Any) -> Floats:
        """A number or a cell array, at the ends of each owned interval: shape (2, intervals)."""
        flat = np.broadcast_to(values, self.grid.cells).ravel()
        return np.asarray(flat[self.grid_nodes[self.ends.T]])

    def shared_out(self, amounts: Floats) -> Floats:
        """Like `at_ends`, but each cell's amount is divided among its intervals."""
        shares = (self.sides == _INNER) / self._degrees
        return np.asarray(self.at_ends(amounts.reshape(self.grid.cells)) * shares[self.ends.T])

    def at_dofs(self, values: Floats) -> Floats:
        return np.asarray(values.ravel()[self.grid_nodes[self.dof_numbers]])

    def columns(self, cells: Indices, columns: Indices, values: Floats, count: int) -> Sparse:
        """A matrix with a row for each owned dof, from entries by flat cell number."""
        nodes = self._node_of_cell[cells]
        here = (nodes >= 0) & (self._dof_of_node[nodes] >= 0)
        places = self._dof_of_node[nodes[here]], columns[here]
        return sp.csc_array((values[here], places), shape=(self.size, count))

    def onto_cells(self, values: Floats, elsewhere: Floats) -> Floats:
        """A cell array from the values at all nodes."""
        array = elsewhere.copy()
        array.flat[self.grid_nodes[: self._inner_count]] = values[: self._inner_count]
        return array

    def gather_cells(self, values: Floats) -> Floats | None:
        parts = self.comm.gather((self.grid_nodes[self.ends], self.cell_numbers, values))
        if parts is None:
            return None
        cells, numbers, values = (np.concatenate(column) for column in zip(*parts, strict=True))
        order, array = np.argsort(numbers), np.full(self.grid.cells, np.nan)
        for end in (np.max, np.min):  # a cell that starts no interval takes one that ends in it
            array.flat[end(cells[order], axis=1)] = values[order]
        return array
