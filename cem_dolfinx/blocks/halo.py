"""A rank's copy of an operator on the blocks that its patches reach, and the patches in it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from cem_dolfinx import kernels
from cem_dolfinx.arrays import (
    CsrArrays,
    Floats,
    Indices,
    Sparse,
    number_by_first_use,
    offsets_of,
    runs,
)
from cem_dolfinx.blocks.layout import BlockLayout
from cem_dolfinx.kernels.lines import strong_couplings


@dataclass(frozen=True)
class Patch:
    """Some blocks, and the dofs among them that touch no other block and are not fixed."""

    blocks: Indices
    rows: NDArray[np.int32]  # the halo's numbers of those dofs
    places: NDArray[np.int32]  # for the dofs of each block in turn: the index in `rows`, or -1
    starts: Indices  # of each block in `places`
    scale: Floats  # of the Jacobi scaling

    def load_from(self, index: int, load: Floats) -> Floats:
        """The load of the patch's n-th block as a scaled right-hand side."""
        padded = np.zeros((len(self.rows) + 1, load.shape[1]))
        padded[self.places[self.starts[index] : self.starts[index + 1]]] = load
        return padded[:-1] * self.scale[:, None]

    def on_blocks(self, solution: Floats) -> Floats:
        """A scaled solution on the dofs of each block in turn."""
        padded = np.zeros((len(self.rows) + 1, solution.shape[1]))
        np.multiply(solution, self.scale[:, None], out=padded[:-1])
        return padded.take(self.places, axis=0)


class Halo:
    """The matrix [[A, Q], [Q^T, 0]] on some blocks, scaled so that A has a unit diagonal.

    `matrix` is A on this rank's blocks. `constraints` is Q there, with a column for each of the
    modes that `mode_starts` counts by block. Construction is collective.
    """

    def __init__(
        self,
        layout: BlockLayout,
        blocks: Indices,
        matrix: Sparse,
        constraints: Sparse | None = None,
        mode_starts: Indices | None = None,
    ) -> None:
        self.layout, self.blocks = layout, blocks
        ranks = range(layout.comm.size)
        asked = layout.comm.alltoall([blocks[layout.owner[blocks] == rank] for rank in ranks])
        asked = [np.searchsorted(layout.blocks, wanted) for wanted in asked]
        self._sent = [runs(layout.starts, wanted) for wanted in asked]
        sizes = np.concatenate(layout.comm.alltoall([np.diff(layout.starts)[a] for a in asked]))
        arrival = np.argsort(np.argsort(layout.owner[blocks], kind="stable"))
        self._order = runs(offsets_of(sizes), arrival)
        self._starts = offsets_of(sizes[arrival])
        self._dofs, self._first = number_by_first_use(self._fetch(layout.dofs))
        self.size = len(self._first)
        # A fixed dof asks for more blocks than any patch has, so it is never inside.
        needed = np.where(layout.fixed, layout.block_count + 1, layout.multiplicity)
        self._needed = self.values_of(needed).astype(np.int32)

        diagonal = np.bincount(self._dofs, self._fetch(matrix.diagonal()), self.size)
        self.scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        self._mode_starts = np.zeros(len(blocks) + 1, dtype=np.int64)
        border = None
        if constraints is not None and mode_starts is not None:
            self._mode_starts = offsets_of(np.diff(mode_starts)[blocks])
            border = self._border(constraints, runs(mode_starts, blocks))
        self.matrix = self._assembled(matrix, border)
        self.strong_couplings = strong_couplings(self.matrix, self.size)
        self._scratch: dict[str, NDArray[Any]] = {}
        self._row_lengths = np.diff(self.matrix[0])
        self.position = np.full(len(self._row_lengths), -1, dtype=np.int32)  # -1 between calls

    def values_of(self, field: Floats) -> Floats:
        """The halo's values of a block vector whose copies agree. Collective."""
        return self._fetch(field)[self._first]

    def sum_to_blocks(self, field: Floats) -> Floats:
        """Add up the ranks' fields on their halos into one block vector. Collective."""
        comm = self.layout.comm
        sizes = comm.alltoall([len(sent) for sent in self._sent])
        parts = np.split(field[self._arrived_dofs()], offsets_of(sizes)[1:-1])
        total = np.zeros((self.layout.size, *field.shape[1:]))
        for sent, part in zip(self._sent, comm.alltoall(parts), strict=True):
            total[sent] += part
        return total

    def patch(self, blocks: Indices) -> Patch:
        local = np.searchsorted(self.blocks, blocks)
        spans = zip(self._starts[local].tolist(), self._starts[local + 1].tolist(), strict=True)
        dofs = np.concatenate([self._dofs[start:stop] for start, stop in spans])
        rows, places = np.empty((2, len(dofs)), dtype=np.int32)
        found = kernels.call(
            "inner_dofs", len(dofs), dofs, self._needed, self.position, rows, places
        )
        rows = rows[:found]
        starts = offsets_of(self._starts[local + 1] - self._starts[local])
        return Patch(blocks, rows, places, starts, self.scale[rows])

    def companion(self, matrix: Sparse) -> CsrArrays:
        """Another block matrix on a halo without modes, in the same scaling. Collective."""
        return self._assembled(matrix, None)

    def matrix_on(self, patch: Patch) -> CsrArrays:
        """The matrix on a patch: its dofs, then the modes of its blocks."""
        rows, room = self.rows_of(patch)
        starts = np.empty(len(rows) + 1, dtype=np.int32)
        columns, values = np.empty(room, dtype=np.int32), np.empty(room)
        self.position[rows] = np.arange(len(rows))
        arrays = *self.matrix, starts, columns, values
        kernels.call("extract", len(rows), rows, self.position, *arrays, False)
        self.position[rows] = -1
        return starts, columns[: starts[-1]], values[: starts[-1]]

    def rows_of(self, patch: Patch) -> tuple[NDArray[np.int32], int]:
        """The rows of a patch's dofs and then of its modes, and the entries in them."""
        modes = runs(self._mode_starts, np.searchsorted(self.blocks, patch.blocks))
        rows = np.concatenate([patch.rows, self.size + modes], dtype=np.int32, casting="unsafe")
        return rows, int(self._row_lengths.take(rows).sum())

    def scratch(self, name: str, size: int, dtype: type) -> NDArray[Any]:
        """An array for one patch at a time. A new one for each would cost its page faults."""
        if name not in self._scratch or len(self._scratch[name]) < size:
            self._scratch[name] = np.empty(size, dtype)
        return self._scratch[name]

    def mean_penalty(self, patch: Patch) -> float:
        """The mean of the eigenvalues of Q Q^T on a patch that are not zero."""
        modes = runs(self._mode_starts, np.searchsorted(self.blocks, patch.blocks))
        return float(self._mode_squares[modes].mean()) if len(modes) else 0.0

    def _fetch(self, values: NDArray[Any]) -> NDArray[Any]:
        parts = self.layout.comm.alltoall([values[sent] for sent in self._sent])
        return np.concatenate(parts)[self._order]

    def _arrived_dofs(self) -> NDArray[np.int32]:
        dofs = np.empty_like(self._dofs)
        dofs[self._order] = self._dofs
        return dofs

    def _adder(self) -> Sparse:
        """The matrix that sums the copies of each dof, in the order in which they arrive."""
        dofs = self._arrived_dofs()
        arrays = np.ones(len(dofs)), dofs, np.arange(len(dofs) + 1, dtype=np.int32)
        return sp.csc_array(arrays, shape=(self.size, len(dofs))).tocsr()

    def _border(self, constraints: Sparse, chosen: Indices) -> CsrArrays:
        """[[0, Q], [Q^T, 0]] for the chosen columns of Q."""
        parts = self._sent_rows(lambda sent: constraints[sent])
        modes = self._adder() @ sp.vstack(parts, format="csr")[:, chosen]
        modes.data *= np.repeat(self.scale, np.diff(modes.indptr))
        self._mode_squares = np.bincount(modes.indices, modes.data**2, modes.shape[1])
        upper, lower = kernels.csr_arrays(modes), kernels.csr_arrays(modes.T.tocsr())
        return (
            np.concatenate([upper[0], lower[0][1:] + upper[0][-1]]),
            np.concatenate([upper[1] + np.int32(self.size), lower[1]]),
            np.concatenate([upper[2], lower[2]]),
        )

    def _sent_rows(self, rows: Callable[[Indices], Sparse]) -> list[Sparse]:
        """What each rank makes of the rows that it sends to this one."""
        comm = self.layout.comm
        parts: list[Sparse] = comm.alltoall(
            [None if rank == comm.rank else rows(sent) for rank, sent in enumerate(self._sent)]
        )
        parts[comm.rank] = rows(self._sent[comm.rank])
        return parts

    def _assembled(self, matrix: Sparse, border: CsrArrays | None) -> CsrArrays:
        parts = self._sent_rows(lambda sent: _principal(matrix, sent))
        firsts, ends = (
            offsets_of(n).tolist() for n in np.transpose([(p.shape[0], p.nnz) for p in parts])
        )
        starts = [[0], *(p.indptr[1:] + end for p, end in zip(parts, ends, strict=False))]
        columns = [p.indices + first for p, first in zip(parts, firsts, strict=False)]
        stacked = (
            *(np.concatenate(a, dtype=np.int32, casting="unsafe") for a in (starts, columns)),
            np.concatenate([part.data for part in parts]),
        )
        del parts, columns
        border = border or kernels.csr_arrays(sp.csr_array((self.size, self.size)))
        length, room = len(border[0]) - 1, len(stacked[1]) + len(border[1])
        result = np.empty(length + 1, np.int32), np.empty(room, np.int32), np.empty(room)
        copies = *kernels.csr_arrays(self._adder())[:2], self._arrived_dofs(), self.scale
        position = np.full(self.size, -1, dtype=np.int32)
        kernels.call("add_copies", self.size, length, *copies, *stacked, *border, position, *result)
        return result[0], result[1][: result[0][-1]], result[2][: result[0][-1]]


def _principal(matrix: Sparse, rows: Indices) -> Sparse:
    """A block-diagonal matrix on some whole blocks."""
    if len(rows) == matrix.shape[0]:
        return matrix
    part = matrix[rows]
    part.indices -= np.repeat(rows - np.arange(len(rows)), np.diff(part.indptr)).astype(np.int32)
    return sp.csr_array((part.data, part.indices, part.indptr), shape=(len(rows),) * 2)
