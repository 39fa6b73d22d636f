"""A rank's copy of an operator on the blocks that its patches reach, and the patches in it."""

from dataclasses import dataclass
from itertools import pairwise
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
from cem_dolfinx.messages import exchanged, places_by_rank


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
    modes that `mode_counts` counts by block. Construction is collective.
    """

    def __init__(
        self,
        layout: BlockLayout,
        blocks: Indices,
        matrix: Sparse,
        constraints: Sparse | None = None,
        mode_counts: Indices | None = None,
    ) -> None:
        self.layout, self.blocks = layout, blocks
        comm, owners = layout.comm, layout.owners_of(blocks)
        wanted = {rank: blocks[places] for rank, places in places_by_rank(owners).items()}
        asked = exchanged(comm, {comm.rank: blocks[:0]} | wanted)
        self._asked = {rank: np.searchsorted(layout.blocks, each) for rank, each in asked.items()}
        self._sent = {rank: runs(layout.starts, each) for rank, each in self._asked.items()}
        lengths = exchanged(comm, {r: np.diff(layout.starts)[a] for r, a in self._asked.items()})
        self._arriving = {rank: int(each.sum()) for rank, each in lengths.items()}
        sizes = np.concatenate(list(lengths.values()))
        arrival = np.argsort(np.argsort(owners, kind="stable"))
        self._order = runs(offsets_of(sizes), arrival).astype(np.int32)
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
        if constraints is not None and mode_counts is not None:
            counts = exchanged(comm, {rank: mode_counts[a] for rank, a in self._asked.items()})
            arrived = np.concatenate(list(counts.values()))
            self._mode_starts = offsets_of(arrived[arrival])
            chosen = runs(offsets_of(arrived), arrival)
            border = self._border(constraints, offsets_of(mode_counts), chosen)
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
        ends = np.cumsum(list(self._arriving.values()))[:-1]
        parts = dict(zip(self._arriving, np.split(field[self._arrived_dofs()], ends), strict=True))
        total = np.zeros((self.layout.size, *field.shape[1:]))
        for rank, part in exchanged(self.layout.comm, parts).items():
            total[self._sent[rank]] += part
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

    def mode_counts(self, patch: Patch) -> Indices:
        """For each of a patch's blocks."""
        return np.diff(self._mode_starts)[np.searchsorted(self.blocks, patch.blocks)]

    def mean_penalty(self, patch: Patch) -> float:
        """The mean of the eigenvalues of Q Q^T on a patch that are not zero."""
        modes = runs(self._mode_starts, np.searchsorted(self.blocks, patch.blocks))
        return float(self._mode_squares[modes].mean()) if len(modes) else 0.0

    def _fetch(self, values: NDArray[Any]) -> NDArray[Any]:
        parts = exchanged(self.layout.comm, {r: values[sent] for r, sent in self._sent.items()})
        return np.concatenate(list(parts.values()))[self._order]

    def _arrived_dofs(self) -> NDArray[np.int32]:
        dofs = np.empty_like(self._dofs)
        dofs[self._order] = self._dofs
        return dofs

    def _adder(self) -> Sparse:
        """The matrix that sums the copies of each dof, in the order in which they arrive."""
        dofs = self._arrived_dofs()
        arrays = np.ones(len(dofs)), dofs, np.arange(len(dofs) + 1, dtype=np.int32)
        return sp.csc_array(arrays, shape=(self.size, len(dofs))).tocsr()

    def _border(self, constraints: Sparse, starts: Indices, chosen: Indices) -> CsrArrays:
        """[[0, Q], [Q^T, 0]], with the arriving modes in the chosen order."""
        sent = {r: constraints[self._sent[r]][:, runs(starts, a)] for r, a in self._asked.items()}
        parts = list(exchanged(self.layout.comm, sent).values())
        shape = np.sum([part.shape for part in parts], axis=0)
        stacked = sp.csr_array(_stacked(parts)[::-1], shape=tuple(shape))
        del sent, parts
        modes = self._adder() @ stacked[:, chosen]
        modes.data *= np.repeat(self.scale, np.diff(modes.indptr))
        self._mode_squares = np.bincount(modes.indices, modes.data**2, modes.shape[1])
        upper, lower = kernels.csr_arrays(modes), kernels.csr_arrays(modes.T.tocsr())
        return (
            np.concatenate([upper[0], lower[0][1:] + upper[0][-1]]),
            np.concatenate([upper[1] + np.int32(self.size), lower[1]]),
            np.concatenate([upper[2], lower[2]]),
        )

    def _assembled(self, matrix: Sparse, border: CsrArrays | None) -> CsrArrays:
        sent = {rank: _principal(matrix, rows) for rank, rows in self._sent.items()}
        parts = list(exchanged(self.layout.comm, sent).values())
        del sent
        stacked = _stacked(parts)
        del parts
        border = border or kernels.csr_arrays(sp.csr_array((self.size, self.size)))
        length, room = len(border[0]) - 1, len(stacked[1]) + len(border[1])
        result = np.empty(length + 1, np.int32), np.empty(room, np.int32), np.empty(room)
        copies = *kernels.csr_arrays(self._adder())[:2], self._arrived_dofs(), self.scale
        position = np.full(self.size, -1, dtype=np.int32)
        kernels.call("add_copies", self.size, length, *copies, *stacked, *border, position, *result)
        return result[0], result[1][: result[0][-1]], result[2][: result[0][-1]]


def _stacked(parts: list[Sparse]) -> CsrArrays:
    """The block-diagonal matrix of some others."""
    firsts, ends = (offsets_of(n) for n in np.transpose([(p.shape[1], p.nnz) for p in parts]))
    starts = [[0], *(p.indptr[1:] + end for p, end in zip(parts, ends, strict=False))]
    columns = np.concatenate([part.indices for part in parts], dtype=np.int32, casting="unsafe")
    for first, (start, end) in zip(firsts.tolist(), pairwise(ends), strict=False):
        columns[start:end] += first
    values = np.concatenate([part.data for part in parts])
    return np.concatenate(starts, dtype=np.int32, casting="unsafe"), columns, values


def _principal(matrix: Sparse, rows: Indices) -> Sparse:
    """A block-diagonal matrix on some whole blocks."""
    if len(rows) == matrix.shape[0]:
        return matrix
    part = matrix[rows]
    part.indices -= np.repeat(rows - np.arange(len(rows)), np.diff(part.indptr)).astype(np.int32)
    return sp.csr_array((part.data, part.indices, part.indptr), shape=(len(rows),) * 2)
