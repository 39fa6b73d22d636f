"""Array types and index arithmetic that the method's modules share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.float64]
type Indices = NDArray[np.integer[Any]]
type Mask = NDArray[np.bool_]
type CsrArrays = tuple[
    NDArray[np.int32], NDArray[np.int32], NDArray[Any]
]  # starts, columns, values
type Sparse = Any  # scipy.sparse.csr_array, which has no type hints


def offsets_of(counts: Indices | list[int]) -> NDArray[np.int64]:
    """Where each of several consecutive runs starts, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)


def runs(offsets: Indices, chosen: Indices) -> NDArray[np.int64]:
    """The indices in the chosen runs, one run after another."""
    starts = offsets[chosen].astype(np.int64)
    counts = offsets[chosen + 1] - starts
    ends = np.cumsum(counts)
    total = int(ends[-1]) if len(ends) else 0
    indices: NDArray[np.int64] = np.arange(total) + np.repeat(starts - (ends - counts), counts)
    return indices


def positive_sums(starts: Indices, values: Floats) -> Floats:
    """The sum of the positive entries in each row of a CSR matrix that has no empty row."""
    return np.add.reduceat(np.maximum(values, 0.0), starts[:-1]) if len(values) else values


def scaled_values(matrix: Sparse, scale: Floats) -> Floats:
    """The entries of a CSR matrix, with its rows and its columns multiplied by `scale`."""
    values: Floats = np.repeat(scale, np.diff(matrix.indptr))
    values *= matrix.data
    values *= scale.take(matrix.indices)
    return values


def number_by_first_use(keys: Indices) -> tuple[NDArray[np.int32], NDArray[np.int64]]:
    """Number distinct keys in order of appearance. Also give where each first appears."""
    _, first, inverse = np.unique(keys.ravel(), return_index=True, return_inverse=True)
    order = np.argsort(first)
    number = np.empty(len(order), dtype=np.int32)
    number[order] = np.arange(len(order))
    return number[inverse].reshape(keys.shape), first[order]


def row_of(matrix: Sparse, row: int) -> NDArray[np.int32]:
    """The columns in one row of a CSR matrix."""
    columns: NDArray[np.int32] = matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]
    return columns
