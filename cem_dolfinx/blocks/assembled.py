"""A matrix that was assembled on the mesh, and the way from it to the blocks."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from cem_dolfinx import kernels
from cem_dolfinx.arrays import Floats, Indices, Sparse, offsets_of
from cem_dolfinx.blocks.layout import BlockLayout
from cem_dolfinx.messages import Lookup, exchanged, places_by_rank
from cem_dolfinx.parallel import before, destroy_with, summed


class MeshOperator:
    """matrix - left right^T on owned dof values. It owns the matrix. Everything is collective."""

    def __init__(self, matrix: PETSc.Mat, left: Sparse = None, right: Sparse = None) -> None:
        self.matrix, self.comm = matrix, matrix.comm.tompi4py()
        self._x, self._y = matrix.createVecs()
        none = sp.csc_array((self._x.getLocalSize(), 0))
        self.left, self.right = (none, none) if left is None else (left, right)
        self._read = self.right.T
        self.destroy = destroy_with(self, matrix, self._x, self._y)

    def dot(self, field: Floats) -> Floats:
        self._x.array_w[:] = field
        self.matrix.mult(self._x, self._y)
        product: Floats = self._y.array_r.copy()
        self.subtract_low_rank(field, product)
        return product

    def subtract_low_rank(self, field: Floats, product: Floats) -> None:
        if self.left.shape[1]:
            product -= self.left @ summed(self.comm, self._read @ field)

    def transposed(self) -> "MeshOperator":
        """It takes this one's place."""
        operator = MeshOperator(self.matrix.transpose(PETSc.Mat()), self.right, self.left)
        self.destroy()
        return operator

    def diagonal(self) -> Floats:
        """Of the matrix alone."""
        self.matrix.getDiagonal(self._y)
        diagonal: Floats = self._y.array_r.copy()
        return diagonal


@dataclass(frozen=True)
class OnBlocks:
    """Two block-diagonal matrices with one pattern."""

    principal: Sparse  # each block's principal submatrix
    shares: Sparse  # each entry divided among the blocks that hold it, so that they add up


class BlockSplitter:
    """Cuts matrices with the pattern of `sample` into blocks. Everything here is collective."""

    def __init__(self, layout: BlockLayout, sample: PETSc.Mat) -> None:
        dofs, places = np.unique(layout.dofs, return_inverse=True)
        count, starts, columns, names = _named_entries(sample, dofs)
        fetched = starts.astype(np.int32), columns.astype(np.int32), names
        position = np.full(len(dofs) + 1, -1, dtype=np.int32)
        pieces: list[tuple[Any, ...]] = [(np.empty(0, np.int32),) * 3]
        for block in range(len(layout.blocks)):
            rows = places[layout.span(block)].astype(np.int32)
            room = int((starts[rows + 1] - starts[rows]).sum())
            piece = np.empty(len(rows) + 1, np.int32), np.empty(room, np.int32), np.empty(room)
            position[rows] = np.arange(len(rows)) + layout.starts[block]
            kernels.call("extract", len(rows), rows, position, *fetched, *piece, False)
            position[rows] = -1
            used = slice(piece[0][-1])
            pieces.append((np.diff(piece[0]), piece[1][used], piece[2][used].astype(np.int64)))
        lengths, columns, sources = map(np.concatenate, zip(*pieces, strict=True))
        arrays = sources, columns, offsets_of(lengths).astype(np.int32)
        self._pattern = sp.csr_array(arrays, shape=(layout.size,) * 2)
        self._pattern.sort_indices()
        self._entries = Lookup(layout.comm, count, self._pattern.data)
        self._pattern.data = self._holders = self._entries.counts().astype(np.int16)

    def split(self, matrix: PETSc.Mat) -> OnBlocks:
        values = self._entries(matrix.getValuesCSR()[2])
        return OnBlocks(self._matrix(values), self._matrix(values / self._holders))

    def _matrix(self, values: Floats) -> Sparse:
        pattern = self._pattern
        return sp.csr_array((values, pattern.indices, pattern.indptr), shape=pattern.shape)


def _named_entries(matrix: PETSc.Mat, dofs: Indices) -> tuple[int, Indices, Indices, Floats]:
    """This rank's number of entries; and the rows of some dofs, of each entry's place among all.

    A column is a place among those dofs, or their number for any other.
    """
    comm, (starts, columns, _) = matrix.comm.tompi4py(), matrix.getValuesCSR()
    spans = np.column_stack([starts[:-1] + np.int64(before(comm, len(columns))), np.diff(starts)])
    firsts, lengths = Lookup(comm, len(spans), dofs)(spans).T
    starts = offsets_of(lengths)
    names = np.arange(starts[-1]) + np.repeat(firsts - starts[:-1], lengths)
    named = Lookup(comm, len(columns), names)(columns)
    places = dofs.astype(named.dtype).searchsorted(named)
    places[np.append(dofs, -1)[places] != named] = len(dofs)
    return len(columns), starts, places, names.astype(float)


def loads_on_blocks(layout: BlockLayout, loads: Sparse) -> Sparse:
    """`BlockLayout.load_to_blocks` for sparse columns. Collective."""
    comm, entries = layout.comm, loads.tocoo()
    rows = entries.row + np.int64(layout.V.dofmap.index_map.local_range[0] * layout.dofs_per_node)
    dofs, places = np.unique(layout.dofs, return_inverse=True)
    wanted = {rank: dofs[at] for rank, at in places_by_rank(layout.mesh_owners(dofs)).items()}
    parcels = {}
    for rank, asked in exchanged(comm, {comm.rank: dofs[:0]} | wanted).items():
        here = np.isin(rows, asked)
        parcels[rank] = rows[here], entries.col[here], entries.data[here]
    rows, columns, values = map(
        np.concatenate, zip(*exchanged(comm, parcels).values(), strict=True)
    )
    entries = values, (dofs.searchsorted(rows), columns)
    copies = sp.csr_array(entries, shape=(len(dofs), loads.shape[1]))[places]
    copies.data /= np.repeat(layout.multiplicity, np.diff(copies.indptr))
    return copies
