"""A coarse matrix of which each rank holds a range of rows."""

from functools import cached_property

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from cem_dolfinx.arrays import Floats, Indices, Sparse
from cem_dolfinx.coarse.sparse_solver import Solve, Solving, rows_of, sparse_solver
from cem_dolfinx.messages import exchanged, places_by_rank
from cem_dolfinx.parallel import destroy_with, holders_of, row_range, summed


class SparseBase:
    """It owns its PETSc matrix. Vectors are this rank's rows, and everything is collective."""

    def __init__(self, matrix: PETSc.Mat, solving: Solving, symmetric: bool = True) -> None:
        self._matrix, self._solving, self._symmetric = matrix, solving, symmetric
        self._comm = matrix.comm.tompi4py()
        self._x, self._y = matrix.createVecs()
        destroy_with(self, matrix, self._x, self._y)

    @property
    def rows(self) -> Sparse:
        return rows_of(self._matrix)

    def total(self, products: Floats, common: Floats) -> Floats:
        return summed(self._comm, products if self._comm.rank else products + common)

    def dot(self, x: Floats) -> Floats:
        product = np.empty(x.shape)
        for column in np.ndindex(x.shape[1:]):
            self._x.array_w[:] = x[:, *column]
            self._matrix.mult(self._x, self._y)
            product[:, *column] = self._y.array_r
        return product

    def diagonal(self) -> Floats:
        self._matrix.getDiagonal(self._y)
        return np.array(self._y.array_r)

    def plus(self, other: "SparseBase", factor: float) -> "SparseBase":
        matrix = self._matrix.copy()
        matrix.axpy(factor, other._matrix, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
        return SparseBase(matrix, self._solving, self._symmetric)

    def solve(self, b: Floats) -> Floats:
        return self.solver(b)

    @cached_property
    def solver(self) -> Solve:
        return sparse_solver(self._matrix, self._solving, self._symmetric)


def summed_matrix(comm: MPI.Comm, numbers: Indices, rows: Sparse) -> PETSc.Mat:
    """The square matrix to which each rank adds some rows, with these rising numbers."""
    size = rows.shape[1]
    held, parcels = row_range(size, comm.rank, comm.size), {}
    for rank, places in places_by_rank(holders_of(numbers, size, comm.size)).items():
        span = slice(places[0], places[-1] + 1)
        parcels[rank] = numbers[span], rows if len(places) == len(numbers) else rows[span]
    del rows
    total, arrived = sp.csr_array((held.stop - held.start, size)), exchanged(comm, parcels)
    del parcels
    for rank in list(arrived):
        named, part = arrived.pop(rank)
        starts = np.zeros(total.shape[0] + 1, part.indptr.dtype)
        starts[named - held.start + 1] = np.diff(part.indptr)
        part = sp.csr_array(
            (part.data, part.indices, starts.cumsum(dtype=starts.dtype)), total.shape
        )
        part.sort_indices()
        total = total + part if total.nnz else part
    arrays = (a.astype(PETSc.IntType, copy=False) for a in (total.indptr, total.indices))
    return PETSc.Mat().createAIJ((total.shape,) * 2, csr=(*arrays, total.data), comm=comm)


def widened(matrix: Sparse, numbers: Indices, size: int) -> Sparse:
    """A CSR matrix with its columns moved to these numbers, among so many."""
    arrays = matrix.data, numbers[matrix.indices], matrix.indptr
    return sp.csr_array(arrays, shape=(matrix.shape[0], size))
