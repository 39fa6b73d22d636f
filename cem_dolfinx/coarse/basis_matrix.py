"""The coarse matrix of the basis functions: dense when small, distributed and sparse when not."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, Protocol, Self

from mpi4py import MPI

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from cem_dolfinx import kernels
from cem_dolfinx.arrays import Floats, Indices, Sparse
from cem_dolfinx.blocks.functions import BlockFunctions
from cem_dolfinx.blocks.sharing import Sharing
from cem_dolfinx.blocks.submesh import diagonal_block
from cem_dolfinx.coarse.sparse_matrix import SparseBase, summed_matrix, widened
from cem_dolfinx.coarse.sparse_solver import Solving
from cem_dolfinx.errors import SolverError
from cem_dolfinx.parallel import fail_together, joined, row_range

# Slivers of blocks can give dependent functions. A tiny shift picks one of the equal answers.
_SHIFTS = (0.0, 1e-14, 1e-12, 1e-10)


class BasisMatrix(Protocol):
    """A square matrix whose methods are collective, on the coefficients that a rank holds."""

    def total(self, products: Floats, common: Floats) -> Floats:
        """Complete products of such vectors, plus a term that all ranks have up to rounding.

        Nearly dependent functions magnify rounding, so the result has the same bits on all.
        """

    def dot(self, x: Floats) -> Floats: ...
    def solve(self, b: Floats) -> Floats: ...
    def diagonal(self) -> Floats: ...
    def plus(self, other: Self, factor: float) -> Self: ...


class DiagonalBase:
    def __init__(self, entries: Floats) -> None:
        self._entries = entries

    def total(self, products: Floats, common: Floats) -> Floats:
        return products + common

    def dot(self, x: Floats) -> Floats:
        return (x.T * self._entries).T

    def solve(self, b: Floats) -> Floats:
        return (b.T / self._entries).T

    def diagonal(self) -> Floats:
        return self._entries

    def plus(self, other: "DiagonalBase", factor: float) -> "DiagonalBase":
        return DiagonalBase(self._entries + factor * other._entries)


class DenseBase:
    """Every rank holds the matrix and its factor."""

    def __init__(self, array: Floats, symmetric: bool = True) -> None:
        self.array, self._symmetric = array, symmetric

    def total(self, products: Floats, common: Floats) -> Floats:
        return products + common

    def dot(self, x: Floats) -> Floats:
        if self._symmetric and x.ndim == 1:  # reads half of the matrix
            return np.asarray(scipy.linalg.blas.dsymv(1.0, self.array.T, x))
        return self.array @ x

    def solve(self, b: Floats) -> Floats:
        return self._factored(b)

    def diagonal(self) -> Floats:
        return self.array.diagonal()

    def plus(self, other: "DenseBase", factor: float) -> "DenseBase":
        array = factor * other.array
        array += self.array
        return DenseBase(array, self._symmetric)

    def _shifted(self, shift: float) -> Floats:
        array, diagonal = self.array.copy(), self.diagonal()
        np.fill_diagonal(array, np.where(diagonal == 0, 1.0, diagonal * (1 + shift)))
        return array

    @cached_property
    def cholesky(self) -> Floats:
        """The lower factor."""
        for shift in _SHIFTS:
            factor: Floats = self._shifted(shift)
            if shift:  # on very flat cells, rounding may have spoilt one triangle alone
                factor = (factor + factor.T) / 2
            factor, info = scipy.linalg.lapack.dpotrf(factor.T, lower=True, overwrite_a=True)
            if info == 0:
                return factor
        raise SolverError("the coarse matrix is not positive definite")

    @cached_property
    def _factored(self) -> Callable[[Floats], Floats]:
        if self._symmetric:
            lower, blas = self.cholesky, scipy.linalg.blas
            band = _narrow_band(lower)

            def substitute(b: Floats) -> Any:
                if b.ndim > 1:
                    return scipy.linalg.cho_solve((lower, True), b, check_finite=False)
                # For one vector, the time is that of reading the factor.
                if band is not None:
                    return scipy.linalg.lapack.dpbtrs(band, b, lower=1)[0]
                return blas.dtrsv(lower, blas.dtrsv(lower, b, lower=1), lower=1, trans=1)

            return substitute
        # Pivoting needs rows of like size, and the contrast makes them unlike.
        array = self._shifted(_SHIFTS[1])
        scale = 1 / np.sqrt(np.abs(array.diagonal()))
        array *= scale
        array *= scale[:, None]
        lu = scipy.linalg.lu_factor(array, overwrite_a=True, check_finite=False)
        return lambda b: (
            (scipy.linalg.lu_solve(lu, (b.T * scale).T, check_finite=False).T * scale).T
        )


def _narrow_band(lower: Floats) -> Floats | None:
    """A lower triangle in LAPACK's band storage, if that is smaller."""
    size = len(lower)
    width = size and scipy.linalg.bandwidth(lower)[0] + 1
    if 2 * width >= size:
        return None
    band = np.zeros((width, size), order="F")
    for column in range(size):
        band[: size - column, column] = lower[column : column + width, column]
    return band


@dataclass(frozen=True)
class Modal:
    """Combinations of the basis, in columns, that make its stiffness and its mass diagonal."""

    vectors: Floats
    stiffness: Floats
    mass: Floats

    @classmethod
    def of(cls, comm: MPI.Comm, step: DenseBase, mass: DenseBase, mass_factor: float) -> "Modal":
        """`step` is stiffness + mass_factor * mass. It is definite where neither of them is."""
        # Signs of eigenvectors must agree between the ranks, so one rank decides.
        vectors, masses = np.empty(step.array.shape), np.empty(len(step.array))
        with fail_together(comm):
            if comm.rank == 0:
                reduced, _ = scipy.linalg.lapack.dsygst(mass.array.T, step.cholesky, lower=True)
                masses[:], vectors[:] = scipy.linalg.eigh(
                    reduced, driver="evd", overwrite_a=True, check_finite=False
                )
        comm.Bcast(masses)
        comm.Bcast(vectors)
        own = vectors[:, row_range(len(masses), comm.rank, comm.size)]
        own = scipy.linalg.solve_triangular(step.cholesky, own, trans="T", lower=True)
        masses = np.maximum(masses, 0.0)
        return cls(
            joined(comm, own.T, len(masses)).T, np.maximum(1 - mass_factor * masses, 0.0), masses
        )


def project_base(
    basis: BlockFunctions, matrix: Sparse, symmetric: bool, solving: Solving
) -> DenseBase | SparseBase:
    """The sum over the blocks of P_K^T A_K P_K, with dense P_K. Collective."""
    comm, blocks = basis.layout.comm, range(len(basis.layout.blocks))
    products = (block_product(basis, matrix, block, symmetric) for block in blocks)
    if basis.sharing.is_whole:
        total = dense_sum(basis.count, products)
        comm.Allreduce(MPI.IN_PLACE, total)
        return DenseBase(total, symmetric)
    return sparse_base(basis.sharing, sparse_sum(basis, blocks, products), solving, symmetric)


def sparse_base(
    sharing: Sharing, part: Sparse, solving: Solving, symmetric: bool = True
) -> SparseBase:
    """The sum of each rank's matrix on the functions that it reaches. Collective."""
    numbers = sharing.numbers(np.arange(sharing.reach))
    part = widened(part, numbers, sharing.count)
    return SparseBase(summed_matrix(sharing.comm, numbers, part), solving, symmetric)


def dense_sum(size: int, products: Iterable[tuple[Indices, Floats]]) -> Floats:
    """Add up some results of `block_product`."""
    total = np.zeros((size, size))
    for columns, product in products:
        kernels.call("add_to_dense", len(columns), columns, product, size, total)
    return total


def sparse_sum(
    basis: BlockFunctions, blocks: Sequence[int], products: Iterable[tuple[Indices, Floats]]
) -> Sparse:
    """Add up the results of `block_product` on some of this rank's blocks."""
    size = basis.sharing.reach
    incidence = sp.csr_array(
        (np.ones(len(basis.columns), dtype=bool), basis.places, basis.column_starts),
        shape=(len(basis.layout.blocks), size),
    )[np.array(blocks, dtype=int)]
    pattern = incidence.T.tocsr() @ incidence
    pattern.sort_indices()
    starts, named = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int32)
    del pattern
    values = np.zeros(len(named))
    for columns, product in products:
        kernels.call("add_to_sparse", len(columns), columns, product, starts, named, values)
    if len(named) <= np.iinfo(np.int32).max:
        starts = starts.astype(np.int32)
    return sp.csr_array((values, named, starts), shape=(size, size))


def block_product(
    basis: BlockFunctions, matrix: Sparse, block: int, symmetric: bool
) -> tuple[Indices, Floats]:
    """The places of the functions on this rank's n-th block, and P_K^T A_K P_K."""
    columns, values = basis.places_on(block)
    functions = values.T.astype(np.float64, order="C")
    image = kernels.multiply(diagonal_block(matrix, basis.layout.span(block)), functions)
    count = len(columns)
    if not symmetric or count < 128:
        return columns, functions.T @ image
    # Panels of the upper triangle save a third of the work.
    product = np.empty((count, count))
    edges = np.linspace(0, count, 4).astype(int)
    for start, stop in pairwise(edges):
        product[start:stop, start:] = functions[:, start:stop].T @ image[:, start:]
        product[stop:, start:stop] = product[start:stop, stop:].T
    return columns, product
