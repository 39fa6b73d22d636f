"""Several functions, each on a region of blocks of its own, handled as one array."""

import copy
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from petsc4py import PETSc

from cem_dolfinx.arrays import Floats, Indices, Mask, Sparse, offsets_of, row_of, runs
from cem_dolfinx.blocks.functions import BlockFunctions
from cem_dolfinx.blocks.layout import BlockLayout
from cem_dolfinx.parallel import destroy_with, summed


class Regions:
    """`supports[block, n]` says whether a block is in region n. Everything here is collective.

    *Values* are those of a `BlockFunctions` with one function for each region, so work and
    memory follow the regions' size.
    """

    def __init__(self, layout: BlockLayout, supports: Sparse) -> None:
        self.layout, self.count = layout, supports.shape[1]
        own = sp.csr_array(supports)[layout.blocks].sorted_indices()
        columns = [row_of(own, block) for block in range(len(layout.blocks))]
        self._functions = BlockFunctions(layout, self.count, columns)
        self._blocks = np.repeat(np.arange(len(layout.blocks)), np.diff(own.indptr))
        self._columns, self._sizes = own.indices, np.diff(layout.starts)[self._blocks]
        self._starts = offsets_of(self._sizes)
        self.size = int(self._starts[-1])

    def functions(self, values: NDArray[Any]) -> BlockFunctions:
        functions = copy.copy(self._functions)
        functions.values = values
        return functions

    def values_of(self, fields: Floats | Sparse) -> Floats:
        """Column n of some block vectors on region n."""
        if isinstance(fields, np.ndarray):
            rows = runs(self.layout.starts, self._blocks)
            return np.asarray(fields[rows, self.spread(np.arange(self.count))])
        entries, values = sp.coo_array(fields), np.zeros(self.size)
        blocks = np.searchsorted(self.layout.starts, entries.row, side="right") - 1
        keys = self._blocks * self.count + self._columns
        pieces = np.searchsorted(keys, blocks * self.count + entries.col)
        values[self._starts[pieces] + entries.row - self.layout.starts[blocks]] = entries.data
        return values

    def spread(self, numbers: NDArray[Any]) -> NDArray[Any]:
        """Each region's number at each of its values."""
        return np.repeat(numbers[self._columns], self._sizes)

    def times(self, matrix: Sparse, values: Floats) -> Floats:
        return self.functions(values).times(matrix).values

    def tested(self, tests: BlockFunctions, loads: Floats) -> Floats:
        """The products [test, region]."""
        return summed(self.layout.comm, tests.products(self.functions(loads)))

    def dots(self, fields: Floats, loads: Floats) -> Floats:
        """One product for each region."""
        pieces = np.add.reduceat(fields * loads, self._starts[:-1]) if self.size else fields
        return summed(self.layout.comm, np.bincount(self._columns, pieces, self.count))


class AssembledRegions(Regions):
    """An *assembled* vector has each dof of each region once."""

    def __init__(self, layout: BlockLayout, supports: Sparse) -> None:
        super().__init__(layout, supports)
        self.rows = runs(layout.starts, self._blocks).astype(np.int32)  # in a block vector

        places, self._assembled_starts = self._numbering()
        self.assembled = PETSc.Vec().createMPI((self._assembled_starts[-1], None), comm=layout.comm)
        self._copies = PETSc.Vec().createSeq(self.size, comm=PETSc.COMM_SELF)
        chosen = PETSc.IS().createGeneral(places.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self.assembled, chosen, self._copies, None)
        chosen.destroy()
        destroy_with(self, self._scatter, self.assembled, self._copies)
        # A dof is inside a region that has all its copies.
        shares = np.where(layout.fixed, 0.0, 1 / layout.multiplicity)
        self.inside = self.assemble(shares[self.rows]) > 1 - 1e-9

    def fields(self, values: Floats) -> Floats:
        """The functions as columns of block vectors."""
        fields = np.zeros((self.layout.size, self.count))
        fields[self.rows, self.spread(np.arange(self.count))] = values
        return fields

    def assembled_dots(self, first: Floats, second: Floats) -> Floats:
        starts = self._assembled_starts.tolist()
        local = [first[a:b] @ second[a:b] for a, b in pairwise(starts)]
        return summed(self.layout.comm, local)

    def spread_assembled(self, numbers: Floats | Mask) -> Floats:
        return np.repeat(numbers, np.diff(self._assembled_starts))

    def assemble(self, loads: Floats) -> Floats:
        """Add up the copies of each dof."""
        self._add_up(loads, self.assembled)
        total: Floats = self.assembled.array_r.copy()
        return total

    def copied(self, assembled: Floats) -> Floats:
        """The values of an assembled field."""
        self.assembled.array_w[:] = assembled
        self._scatter.scatter(self.assembled, self._copies)
        values: Floats = self._copies.array_r.copy()
        return values

    def apply(self, operator: Callable[[Floats], Floats], x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = A x for assembled vectors, given A on values."""
        self._scatter.scatter(x, self._copies)
        self._add_up(operator(self._copies.array_r), y)

    def _add_up(self, loads: Floats, total: PETSc.Vec) -> None:
        total.zeroEntries()
        self._copies.placeArray(loads)
        self._scatter.scatter(self._copies, total, addv=True, mode=PETSc.ScatterMode.REVERSE)
        self._copies.resetArray()

    def _numbering(self) -> tuple[Indices, Indices]:
        """Each value's place in an assembled vector, and where each region starts on this rank.

        A dof stays with the rank that owns it in the mesh.
        """
        layout, comm = self.layout, self.layout.comm
        firsts = offsets_of(comm.allgather(layout.owned_size))
        dofs = layout.dofs.astype(np.int64)
        owners = np.searchsorted(firsts, dofs, side="right") - 1
        keys = self.spread(np.arange(self.count)) * firsts[-1] + dofs[self.rows]
        order = np.argsort(owners.astype(np.int32)[self.rows], kind="stable")
        ends = np.cumsum(np.bincount(owners[self.rows], minlength=comm.size))[:-1]
        asked = comm.alltoall(np.split(keys[order], ends))
        distinct, numbers = np.unique(np.concatenate(asked), return_inverse=True)
        numbers += comm.exscan(len(distinct)) or 0
        answers = np.split(numbers, np.cumsum([len(part) for part in asked])[:-1])
        places = np.empty(self.size, dtype=np.int64)
        places[order] = np.concatenate(comm.alltoall(answers))
        return places, np.searchsorted(distinct, np.arange(self.count + 1) * firsts[-1])


def blocks_near(layout: BlockLayout, loads: Sparse, layers: int) -> Sparse:
    """[block, load], by columns: those within `layers` of one that the load touches. Collective."""
    entries = sp.coo_array(loads)
    pairs = np.unique(layout.copy_blocks[entries.row] * loads.shape[1] + entries.col)
    found = np.divmod(np.concatenate(layout.comm.allgather(pairs)), loads.shape[1] or 1)
    shape = layout.block_count, loads.shape[1]
    near = sp.csr_array((np.ones(len(found[0]), dtype=bool), found), shape=shape)
    for _ in range(min(layers, layout.block_count)):
        near = layout.touching @ near
    return sp.csc_array(near).sorted_indices()
