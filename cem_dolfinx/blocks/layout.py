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
import scipy.sparse as sp
from petsc4py import PETSc

from cem_dolfinx.arrays import (
    Floats,
    Indices,
    Mask,
    Sparse,
    number_by_first_use,
    offsets_of,
)
from cem_dolfinx.blocks.element import CellDofs, unrolled
from cem_dolfinx.blocks.partition import cell_midpoints
from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import bisect, destroy_with, summed


class BlockLayout:
    """The blocks of a function space, dealt to the ranks. Everything here is collective."""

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
        self.block_count: int = max(comm.allgather(int(labels.max(initial=-1)))) + 1
        self.owner = self._deal_blocks()
        self.blocks = np.flatnonzero(self.owner == comm.rank)

        index_map, cells = V.dofmap.index_map, np.arange(len(labels))
        local_nodes = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
        block, origin, nodes = self.send_to_owners(
            cells,
            labels,
            V.mesh.topology.original_cell_index[cells],
            index_map.local_to_global(local_nodes)[V.dofmap.list[cells]],
        )
        self.cell_order = np.lexsort((origin, block))
        self.cell_blocks, nodes = block[self.cell_order], nodes[self.cell_order]
        self.cell_nodes, first = number_by_first_use(
            self.cell_blocks[:, None] * index_map.size_global + nodes
        )
        self.nodes = nodes.ravel()[first]
        self.node_blocks = self.cell_blocks[first // nodes.shape[1]]
        in_cell = unrolled(first % nodes.shape[1], self.dofs_per_node)
        self.copy_components = self.cell_dofs.components[in_cell].astype(np.int16)
        node_starts = np.searchsorted(self.node_blocks, [*self.blocks, self.block_count])
        self.starts = (node_starts * self.dofs_per_node).astype(np.int64)
        self.dofs = unrolled(self.nodes, self.dofs_per_node)
        self.size = len(self.dofs)

        self.owned_size: int = index_map.size_local * self.dofs_per_node
        self._owned = PETSc.Vec().createMPI((self.owned_size, None), comm=comm)
        self._copies = PETSc.Vec().createSeq(self.size, comm=PETSc.COMM_SELF)
        chosen = PETSc.IS().createGeneral(self.dofs.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._owned, chosen, self._copies, None)
        chosen.destroy()
        self.destroy = destroy_with(self, self._scatter, self._owned, self._copies)
        self.multiplicity = self.to_blocks(self.sum_to_mesh(np.ones(self.size)))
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
        return np.array(labels.array, dtype=np.int64)

    def among_blocks(self, blocks: Indices) -> Mask:
        """Which of all blocks any rank names."""
        return summed(self.comm, np.bincount(blocks, minlength=self.block_count)) > 0

    def send_to_owners(self, cells: Indices, *rows: Any) -> list[Any]:
        """Send each row of each array to the rank that holds the block of that row's cell."""
        target = self.owner[self.labels_with_ghosts[cells]]
        parcels = [[array[target == rank] for array in rows] for rank in range(self.comm.size)]
        return [np.concatenate(part) for part in zip(*self.comm.alltoall(parcels), strict=True)]

    def to_blocks(self, field: Floats) -> Floats:
        """Copy a field's owned values, or several columns of them, to the blocks."""
        return self._move(field, self._owned, self._copies, PETSc.ScatterMode.FORWARD)

    def sum_to_mesh(self, load: Floats) -> Floats:
        """Add up the copies of a load."""
        return self._move(load, self._copies, self._owned, PETSc.ScatterMode.REVERSE)

    def max_to_mesh(self, values: Floats) -> Floats:
        """The largest of each dof's copies, none of which may be negative."""
        mode, largest = PETSc.ScatterMode.REVERSE, PETSc.InsertMode.MAX_VALUES
        return self._move(values, self._copies, self._owned, mode, largest)

    def field_to_mesh(self, field: Floats) -> Floats:
        """The owned values of a field on the blocks."""
        return self.sum_to_mesh((field.T / self.multiplicity).T)

    def load_to_blocks(self, load: Floats) -> Floats:
        """Share a load's owned values evenly among their copies."""
        return (self.to_blocks(load).T / self.multiplicity).T

    def _move(
        self,
        values: Floats,
        source: PETSc.Vec,
        target: PETSc.Vec,
        mode: int,
        combine: int = PETSc.InsertMode.ADD_VALUES,
    ) -> Floats:
        moved = np.empty((target.getLocalSize(), *values.shape[1:]))
        for column in np.ndindex(values.shape[1:]):
            source.array_w[:] = values[:, *column]
            target.zeroEntries()
            self._scatter.scatter(source, target, combine, mode)
            moved[:, *column] = target.array_r
        return moved

    def _deal_blocks(self) -> Indices:
        midpoints = cell_midpoints(self.V.mesh)
        totals = [np.bincount(self.labels, w, self.block_count) for w in (None, *midpoints.T)]
        cells, *moments = summed(self.comm, np.array(totals))
        # Distances count in blocks, not metres: the halo is so many blocks deep.
        centres = np.transpose(moments) / cells[:, None]
        spread = [
            np.bincount(self.labels, offset**2, self.block_count)
            for offset in (midpoints - centres[self.labels]).T
        ]
        widths = np.sqrt(summed(self.comm, np.sum(spread, axis=1)))
        return bisect(centres / np.where(widths > 0, widths, 1.0), cells, self.comm.size)

    @cached_property
    def neighbourhoods(self) -> Sparse:
        """A row of blocks for each coarse node: the largest sets of blocks that share a dof."""
        shared = self.multiplicity[:: self.dofs_per_node] > 1
        nodes, blocks = self.nodes[shared], self.node_blocks[shared]
        target = nodes % self.comm.size
        parcels = [(nodes[target == r], blocks[target == r]) for r in range(self.comm.size)]
        nodes, blocks = map(np.concatenate, zip(*self.comm.alltoall(parcels), strict=True))
        order = np.lexsort((blocks, nodes))
        ends = np.flatnonzero(np.diff(nodes[order], append=-1)) + 1
        ordered = blocks[order].tolist()
        found = {tuple(ordered[a:b]) for a, b in zip([0, *ends], ends, strict=False)}
        found |= {(block,) for block in self.blocks.tolist()}
        sets = sorted(set().union(*self.comm.allgather(found)))
        sizes = np.array([len(members) for members in sets])
        members = sp.csr_array(
            (np.ones(sizes.sum(), dtype=np.int32), np.concatenate(sets), offsets_of(sizes)),
            shape=(len(sets), self.block_count),
        )
        common = (members @ members.T).tocoo()
        contained = common.row[(common.data == sizes[common.row]) & (common.row != common.col)]
        return members[np.setdiff1d(np.arange(len(sets)), contained)]

    @cached_property
    def touching(self) -> Sparse:
        """Which of all blocks share a dof."""
        return (self.neighbourhoods.T @ self.neighbourhoods).astype(bool).tocsr()

    def patches(self, layers: int) -> Sparse:
        """A row of blocks for each of this rank's blocks: those within `layers` of it."""
        reach = self.touching[self.blocks]
        for _ in range(min(layers, self.block_count) - 1):
            reach = reach @ self.touching
        reach.sort_indices()
        return reach


def fixed_dofs(V: dolfinx.fem.FunctionSpace, bcs: Sequence[dolfinx.fem.DirichletBC]) -> Mask:
    """Which owned dofs these conditions fix."""
    fixed = np.zeros(V.dofmap.index_map.size_local * V.dofmap.index_map_bs, dtype=bool)
    for bc in bcs:
        if not V._cpp_object.contains(bc._cpp_object.function_space):
            raise InputError("bcs: a condition is not on the function space of the energy")
        dofs, _ = bc.dof_indices()
        fixed[dofs[dofs < len(fixed)]] = True
    return fixed
