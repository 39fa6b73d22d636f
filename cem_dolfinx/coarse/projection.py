"""The projection matrix of a multiscale space as a PETSc `Mat`."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from cem_dolfinx.arrays import Floats, Sparse, offsets_of
from cem_dolfinx.blocks.functions import BlockFunctions
from cem_dolfinx.blocks.sharing import Sharing
from cem_dolfinx.parallel import joined, row_range, summed


class Projection:
    """The basis and some added sets of functions, side by side. Everything is collective.

    A coarse vector has the basis coefficients that this rank holds, and then all the others.
    """

    def __init__(self, parts: Sequence[BlockFunctions]) -> None:
        self._parts, self._layout, self._basis = list(parts), parts[0].layout, parts[0].sharing
        self._starts = offsets_of([part.sharing.size for part in parts])
        self._added = int(self._starts[-1]) - self._basis.size
        self.count = self._basis.count + self._added

    def expand(self, x: Floats) -> Floats:
        """P x, as owned dof values."""
        field = np.zeros((self._layout.size, *x.shape[1:]))
        for part, coefficients in zip(self._parts, np.split(x, self._starts[1:-1]), strict=True):
            part.add_to(field, coefficients)
        return self._layout.field_to_mesh(field)

    def restrict(self, load: Floats) -> Floats:
        """P^T times a load's owned values."""
        return self.tested(self._layout.load_to_blocks(load))

    def tested(self, loads: Floats | Sparse) -> Floats:
        """P^T times loads on the blocks."""
        return collected(self._basis, np.concatenate([p.tested(loads) for p in self._parts]))

    def own(self, x: Floats) -> Floats:
        """This rank's share of a PETSc vector. The last rank has the added functions'."""
        comm = self._layout.comm
        if self._basis.is_whole:
            return x[row_range(len(x), comm.rank, comm.size)]
        return x if comm.rank == comm.size - 1 else x[: self._basis.size]

    def whole(self, own: Floats) -> Floats:
        """The inverse of `own`."""
        comm = self._layout.comm
        if self._basis.is_whole:
            return joined(comm, own, self.count)
        x = np.pad(own, (0, self._starts[-1] - len(own)))
        comm.Bcast(x[self._basis.size :], comm.size - 1)
        return x

    def matrix(self) -> PETSc.Mat:
        """A matrix that multiplies straight from the blocks' dense storage."""
        own = len(self.own(np.empty(self._starts[-1])))
        sizes = (self._layout.owned_size, None), (own, self.count)
        matrix = PETSc.Mat().createPython(sizes, self, comm=self._layout.comm)
        matrix.setUp()
        return matrix

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.expand(self.whole(x.array_r))

    def multTranspose(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.own(self.restrict(x.array_r))


def collected(basis: Sharing, parts: Floats) -> Floats:
    """A coarse vector, from each rank's parts for the reached basis and the added functions."""
    if basis.is_whole:
        return summed(basis.comm, parts)
    reached, added = np.split(parts, [basis.reach])
    return np.concatenate([basis.collected(reached), summed(basis.comm, added)])


def aij_matrix(functions: BlockFunctions) -> PETSc.Mat:
    """A copy of the functions, as the columns of a matrix in PETSc's sparse format."""
    layout = functions.layout
    pieces = [sp.csr_array((0, functions.count))]
    for block in range(len(layout.blocks)):
        columns, values = functions.on_block(block)
        piece = sp.csr_array(values.T / layout.multiplicity[layout.span(block), None])
        arrays = piece.data, columns[piece.indices], piece.indptr
        pieces.append(sp.csr_array(arrays, shape=(piece.shape[0], functions.count)))
    entries = sp.vstack(pieces).tocoo()
    matrix = PETSc.Mat().create(layout.comm)
    own = row_range(functions.count, layout.comm.rank, layout.comm.size)
    matrix.setSizes(((layout.owned_size, None), (own.stop - own.start, functions.count)))
    matrix.setType("aij")
    rows, columns = (a.astype(PETSc.IntType) for a in (layout.dofs[entries.row], entries.col))
    matrix.setPreallocationCOO(rows, columns)
    matrix.setValuesCOO(entries.data)
    return matrix
