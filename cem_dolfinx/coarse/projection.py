"""The projection matrix of a multiscale space as a PETSc `Mat`."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from cem_dolfinx.arrays import Floats, offsets_of
from cem_dolfinx.blocks.functions import BlockFunctions
from cem_dolfinx.blocks.layout import BlockLayout
from cem_dolfinx.parallel import joined, row_range, summed


class Projection:
    """Some sets of functions side by side. Every rank holds a coarse vector whole."""

    def __init__(self, parts: Sequence[BlockFunctions]) -> None:
        self._parts, self._layout = list(parts), parts[0].layout
        self._starts = offsets_of([part.count for part in parts])

    def expand(self, x: Floats) -> Floats:
        """P x, as owned dof values. Collective."""
        field = np.zeros((self._layout.size, *x.shape[1:]))
        for part, coefficients in zip(self._parts, np.split(x, self._starts[1:-1]), strict=True):
            part.add_to(field, coefficients)
        return self._layout.field_to_mesh(field)

    def restrict(self, load: Floats) -> Floats:
        """P^T times a load's owned values. Collective."""
        shared = self._layout.load_to_blocks(load)
        return summed(self._layout.comm, np.concatenate([p.tested(shared) for p in self._parts]))

    def matrix(self) -> PETSc.Mat:
        """A matrix that multiplies straight from the blocks' dense storage."""
        sizes = _sizes(self._layout, int(self._starts[-1]))
        matrix = PETSc.Mat().createPython(sizes, self, comm=self._layout.comm)
        matrix.setUp()
        return matrix

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.expand(joined(self._layout.comm, x.array_r))

    def multTranspose(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.restrict(x.array_r)[slice(*y.getOwnershipRange())]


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
    matrix.setSizes(_sizes(layout, functions.count))
    matrix.setType("aij")
    rows, columns = (a.astype(PETSc.IntType) for a in (layout.dofs[entries.row], entries.col))
    matrix.setPreallocationCOO(rows, columns)
    matrix.setValuesCOO(entries.data)
    return matrix


def _sizes(layout: BlockLayout, count: int) -> tuple[tuple[int, None], tuple[int, int]]:
    own = row_range(count, layout.comm.rank, layout.comm.size)
    return (layout.owned_size, None), (own.stop - own.start, count)
