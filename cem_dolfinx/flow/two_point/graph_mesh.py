"""The connections as a mesh of intervals, with a node for each flowing cell."""

from typing import Any

from mpi4py import MPI

import numpy as np

from cem_dolfinx.arrays import Floats, Indices, Mask, Sparse
from cem_dolfinx.flow.discrete.flow_mesh import Amounts, FlowMesh, MeshShare
from cem_dolfinx.flow.model import FACES, CellRange, Grid
from cem_dolfinx.flow.physics.network import CellNetwork
from cem_dolfinx.messages import asked_of_root, only_on_root, to_root
from cem_dolfinx.parallel import row_range

_INNER = -1


class Graph:
    """The whole mesh. Its nodes lie at their cells' indices: only the forms know the geometry.

    An outer node hangs on each cell at a pressure face, and on each cell that has no connection.
    It stores nothing. `grid_nodes` holds the cell of each node, and an interval belongs to the
    first of its two cells.

    Attributes:
        sides: For each node, the number of its pressure face; negative if it is on none.
    """

    def __init__(self, grid: Grid, network: CellNetwork, flowing: Mask) -> None:
        self._grid, inner = grid, np.flatnonzero(flowing)
        node_of_cell = np.full(flowing.size, -1)
        node_of_cell[inner] = np.arange(len(inner))
        kept = flowing.ravel()[network.pairs[:, 0]]
        pairs, conducted = node_of_cell[network.pairs[kept]], network.transmissibilities[kept]

        hung, sides, offsets = (
            [],
            [np.full(len(inner), _INNER)],
            [np.zeros((len(inner), 3), np.float32)],
        )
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
        self._pairs, self._offsets = np.concatenate([pairs, outer]), np.concatenate(offsets)
        self.grid_nodes = np.concatenate([inner, inner[owners]])
        self.sides, self.inner_count = np.concatenate(sides), len(inner)
        self._kept = kept
        self._degrees = np.bincount(self._pairs.ravel())
        self._transmissibilities = np.concatenate(transmissibilities)
        self._first_shares = np.concatenate([network.first_shares[kept], np.ones(len(outer))])

    def share(self, rank: int, ranks: int) -> MeshShare:
        pairs = self._pairs[row_range(len(self._pairs), rank, ranks)]
        nodes = row_range(len(self.grid_nodes), rank, ranks)
        indices = np.column_stack(np.unravel_index(self.grid_nodes[nodes], self._grid.cells))
        points = indices + self._offsets[nodes, : self._grid.dim].astype(float)
        return MeshShare(pairs, self.grid_nodes[pairs[:, 0]], points, self.grid_nodes[nodes])

    def sources(self) -> Indices:
        """For each interval, its place among the network's transmissibilities, followed by those of
        its faces; -1 if it only holds a cell that has no connection."""
        sides, cells = (each[self.inner_count :] for each in (self.sides, self.grid_nodes))
        to_faces = len(self._kept) + sides * int(np.prod(self._grid.cells)) + cells
        return np.append(np.flatnonzero(self._kept), np.where(sides >= 0, to_faces, -1))

    def on_intervals(self, numbers: Indices) -> tuple[Floats, Floats]:
        return self._transmissibilities[numbers], self._first_shares[numbers]

    def on_nodes(self, numbers: Indices) -> tuple[Indices, Floats]:
        """Their cells, and the part of a cell's amount that each of a node's intervals takes."""
        return self.grid_nodes[numbers], (self.sides[numbers] == _INNER) / self._degrees[numbers]


class GraphMesh(FlowMesh):
    """`grid_nodes` and `sides` are those of the `Graph`, on rank 0."""

    def __init__(
        self,
        grid: Grid,
        network: CellNetwork,
        flowing: Mask,
        comm: MPI.Comm,
        boxes: list[CellRange],
    ) -> None:
        graph = only_on_root(comm, lambda: Graph(grid, network, flowing))
        share = asked_of_root(comm, comm.rank, lambda rank: graph.share(rank, comm.size))
        super().__init__(grid, comm, "interval", share, boxes)
        ends = vars(self).pop("cell_nodes").T
        self.transmissibilities, shares = asked_of_root(
            comm, self.cell_numbers, lambda numbers: graph.on_intervals(numbers)
        )
        self.is_in_order = ends[0] < ends[1]
        self.first_shares = np.where(self.is_in_order, shares, 1 - shares)
        self.end_cells, self.end_shares = asked_of_root(comm, ends, lambda n: graph.on_nodes(n))
        self.dof_sides = asked_of_root(comm, self.dof_numbers, lambda numbers: graph.sides[numbers])
        if comm.rank == 0:
            self.grid_nodes, self.sides = graph.grid_nodes, graph.sides
            self._inner_count = graph.inner_count

    def at_ends(self, values: Any) -> Floats:
        """A number or a cell array, at the ends of each owned interval: shape (2, intervals)."""
        return self.at(self.end_cells, values)

    def shared_out(self, amounts: Floats) -> Floats:
        """Like `at_ends`, but each cell's amount is divided among its intervals."""
        return np.asarray(self.at_ends(amounts) * self.end_shares)

    def at_dofs(self, values: Any) -> Floats:
        return self.at(self.places, values)

    def on_cell_sets(self, amounts: Amounts) -> Sparse:
        """A column for each set, with a row for each owned dof."""
        return self.columns_at(np.where(self.dof_sides == _INNER, self.places, -1), amounts)

    def onto_cells(self, values: Floats, elsewhere: Floats) -> Floats:
        """On rank 0, a cell array from the values at all nodes."""
        array = elsewhere.copy()
        array.flat[self.grid_nodes[: self._inner_count]] = values[: self._inner_count]
        return array

    def gather_cells(self, values: Floats) -> Floats | None:
        count = self.mesh.topology.index_map(1).size_global
        cells = to_root(self.comm, count, self.cell_numbers, self.end_cells.T)
        values = to_root(self.comm, count, self.cell_numbers, values)
        if self.comm.rank:
            return None
        array = np.full(self.grid.cells, np.nan)
        for end in (np.max, np.min):  # a cell that starts no interval takes one that ends in it
            array.flat[end(cells, axis=1)] = values
        return array
