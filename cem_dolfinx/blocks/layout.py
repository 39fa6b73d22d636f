"""Which rank holds which block, and how vectors move between the mesh and the blocks.

A *block vector* lists the dofs of a rank's blocks, block after block, so a dof on a block face
appears once for each of its blocks. A field has the same value in all its copies; a load is the
sum of its copies. Blocks, and the dofs in a block, are ordered the same on any number of ranks.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np

from cem_dolfinx.arrays import (
    Floats,
    Indices,
    Mask,
    Sparse,
    number_by_first_use,
    offsets_of,
)
from cem_dolfinx.blocks.copies import Copies
from cem_dolfinx.blocks.element import CellDofs, unrolled
from cem_dolfinx.blocks.graph import dealt_blocks, neighbourhoods_of
from cem_dolfinx.blocks.partition import cell_midpoints
from cem_dolfinx.dolfinx_private import is_condition_on
from cem_dolfinx.errors import InputError
from cem_dolfinx.messages import asked_of_root, from_root, routed, to_root
from cem_dolfinx.parallel import largest, summed


class BlockLayout:
    """The blocks of a function space, dealt to the ranks. Everything here is collective.

    Tables of all blocks have their rows on rank 0 alone.
    """

    def __init__(
        self,
        V: dolfinx.fem.FunctionSpace,
        labels: Indices,
        bcs: Sequence[dolfinx.fem.DirichletBC],
    ) -> None:
        self.V, self.labels = V, labels
        self.comm = comm = V.mesh.comm
        self.dofs_per_node: int = V.dofmap.index_map_bs  # 1 in a mixed space
        self.cell_dofs = CellDofs.of(V)
        self.component_count = len(self.cell_dofs.parts)
        self.block_count: int = int(largest(comm, labels.max(initial=-1))) + 1
        self.all_owners = owners = dealt_blocks(
            comm, self.block_count, labels, cell_midpoints(V.mesh)
        )
        self.blocks = asked_of_root(comm, comm.rank, lambda rank: np.flatnonzero(owners == rank))
        present, places = np.unique(self.labels_with_ghosts, return_inverse=True)
        self._cell_owners = self.owners_of(present)[places]

        index_map, cells = V.dofmap.index_map, np.arange(len(labels))
        local_nodes = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
        block, origin, nodes = self.send_to_owners(
            cells,
            labels,
            V.mesh.topology.original_cell_index[cells],
            index_map.local_to_global(local_nodes)[V.dofmap.list[cells]],
        )
        self.cell_order = np.lexsort((origin, block)).astype(np.int32)
        self.cell_blocks, nodes = block[self.cell_order], nodes[self.cell_order]
        self.cell_nodes, first = number_by_first_use(
            self.cell_blocks[:, None] * index_map.size_global + nodes
        )
        node_blocks = self.cell_blocks[first // nodes.shape[1]]
        in_cell = unrolled(first % nodes.shape[1], self.dofs_per_node)
        self.copy_components = self.cell_dofs.components[in_cell].astype(np.int16)
        node_starts = np.searchsorted(node_blocks, [*self.blocks, self.block_count])
        self.starts = (node_starts * self.dofs_per_node).astype(np.int64)
        self.dofs = unrolled(nodes.ravel()[first], self.dofs_per_node)
        self.size = len(self.dofs)
        self.cell_blocks = self.cell_blocks.astype(np.int32)

        self.owned_size: int = index_map.size_local * self.dofs_per_node
        self._copies = Copies(comm, self.owned_size, self.dofs)
        self.destroy, self._mesh_starts = self._copies.destroy, self._copies.starts
        self._counts = np.maximum(self.sum_to_mesh(np.ones(self.size)), 1.0)
        self.multiplicity = self.to_blocks(self._counts)
        self.fixed_on_mesh = fixed_dofs(V, bcs)
        self.fixed = self.to_blocks(self.fixed_on_mesh.astype(float)) > 0

    @property
    def copy_blocks(self) -> Indices:
        """The block of each entry of a block vector."""
        return np.repeat(self.blocks, np.diff(self.starts))

    @cached_property
    def point_dofs(self) -> Indices:
        """[point, component]: the entries of a block vector at each point of each block, or -1."""
        if not self.V.ufl_element().is_mixed:
            return np.arange(self.size, dtype=np.int32).reshape(-1, self.component_count)
        table = self.cell_dofs.at_each_point()
        dofs = np.where(table >= 0, self.cell_nodes[:, table], -1).reshape(-1, table.shape[1])
        distinct: Indices = dofs[np.unique(dofs.max(axis=1), return_index=True)[1]]
        return distinct

    @cached_property
    def point_starts(self) -> Indices:
        """Where each of this rank's blocks starts in `point_dofs`, and where the last one ends."""
        return np.asarray(np.searchsorted(self.point_dofs.max(axis=1), self.starts))

    def span(self, local_block: int) -> slice:
        """Where this rank's n-th block lies in a block vector."""
        return slice(self.starts[local_block], self.starts[local_block + 1])

    @cached_property
    def labels_with_ghosts(self) -> Indices:
        """The block of each of this rank's cells, and of its ghost cells."""
        topology = self.V.mesh.topology
        labels = dolfinx.la.vector(topology.index_map(topology.dim))
        labels.array[: len(self.labels)] = self.labels
        labels.scatter_forward()
        return np.array(labels.array, dtype=np.int32)

    def owners_of(self, blocks: Indices) -> Indices:
        return np.asarray(from_root(self.comm, self.all_owners, blocks))

    def on_all_blocks(self, own: Any) -> Any:
        """The table of all blocks, from each rank's rows for its own."""
        return to_root(self.comm, self.block_count, self.blocks, own)

    def numbered(self, counts: Indices) -> tuple[Indices, int]:
        """Number so many items of each own block, block by block: its first, and the total."""
        starts = offsets_of(self.on_all_blocks(counts))
        return from_root(self.comm, starts, self.blocks), self.comm.bcast(int(starts[-1]))

    def block_sums(self, values: Floats) -> Floats:
        """The sum of a block vector over each of this rank's blocks."""
        return np.add.reduceat(values, self.starts[:-1]) if self.size else values

    def among_blocks(self, blocks: Indices) -> Mask:
        """On every rank, which of all blocks any rank names."""
        return summed(self.comm, np.bincount(blocks, minlength=self.block_count)) > 0

    def send_to_owners(self, cells: Indices, *rows: Any) -> list[Any]:
        """Send each row of each array to the rank that holds the block of that row's cell."""
        return routed(self.comm, self._cell_owners[cells], *rows)

    def mesh_owners(self, dofs: Indices) -> Indices:
        """The rank that owns each of some global dofs. Not collective."""
        return np.asarray(np.searchsorted(self._mesh_starts, dofs, "right") - 1)

    def to_blocks(self, field: Floats) -> Floats:
        """Copy a field's owned values, or several columns of them, to the blocks."""
        return self._copies.of(field)

    def sum_to_mesh(self, load: Floats) -> Floats:
        """Add up the copies of a load."""
        return self._copies.added(load)

    def max_to_mesh(self, values: Floats) -> Floats:
        """The largest of each dof's copies, none of which may be negative."""
        return self._copies.largest(values)

    def field_to_mesh(self, field: Floats) -> Floats:
        """The owned values of a field on the blocks."""
        total = self.sum_to_mesh(field)
        np.divide(total.T, self._counts, out=total.T)
        return total

    def load_to_blocks(self, load: Floats) -> Floats:
        """Share a load's owned values evenly among their copies."""
        return self.to_blocks((load.T / self._counts).T)

    @cached_property
    def neighbourhoods(self) -> Sparse:
        """A table with a row of blocks for each coarse node: the largest sets that share a dof."""
        step = self.dofs_per_node
        shared = self.multiplicity[::step] > 1
        nodes, blocks = self.dofs[::step][shared], self.copy_blocks[::step][shared]
        return neighbourhoods_of(
            self.comm, self.block_count, nodes, blocks, self.mesh_owners(nodes)
        )

    @cached_property
    def touching(self) -> Sparse:
        """The table of which blocks share a dof."""
        members = self.neighbourhoods
        return members if self.comm.rank else (members.T @ members).astype(bool).tocsr()

    def patches(self, layers: int) -> Sparse:
        """A row of blocks for each of this rank's blocks: those within `layers` of it."""
        touching = self.touching

        def around(blocks: Indices) -> Sparse:
            reach = touching[blocks]
            for _ in range(min(layers, self.block_count) - 1):
                reach = reach @ touching
            return reach.sorted_indices()

        return asked_of_root(self.comm, self.blocks, around)


def fixed_dofs(V: dolfinx.fem.FunctionSpace, bcs: Sequence[dolfinx.fem.DirichletBC]) -> Mask:
    """Which owned dofs these conditions fix."""
    fixed = np.zeros(V.dofmap.index_map.size_local * V.dofmap.index_map_bs, dtype=bool)
    for bc in bcs:
        if not is_condition_on(bc, V):
            raise InputError("bcs: a condition is not on the function space of the energy")
        dofs, _ = bc.dof_indices()
        fixed[dofs[dofs < len(fixed)]] = True
    return fixed
