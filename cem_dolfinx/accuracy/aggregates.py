"""Each block cut into its channels and the rock around them, each with a level of its own."""

import numpy as np
import scipy.sparse as sp
import scipy.sparse.csgraph

from cem_dolfinx.arrays import Indices, Sparse, offsets_of
from cem_dolfinx.blocks.layout import BlockLayout
from cem_dolfinx.blocks.sharing import Sharing, sharing_for
from cem_dolfinx.coarse.sparse_matrix import SparseBase, summed_matrix, widened
from cem_dolfinx.coarse.sparse_solver import Solve, Solving, serial_solver

_STRONG = 0.01  # a coupling that joins two dofs, as a part of the larger diagonal entry
_LEVEL = (
    300.0  # the most that the diagonal may vary within a aggregate, where the rock varies smoothly
)
_ROWS = 8192  # at a time, which spares memory
_SOLVING = Solving("cem_levels_", smoothed=False)
SHIFT = 1e-14  # times the diagonal: keeps rounding out of a closed region that stores nothing


class Aggregates:
    """The strongly coupled sets of a block-diagonal matrix. Everything here is collective."""

    def __init__(self, layout: BlockLayout, matrix: Sparse) -> None:
        aggregates, count = _aggregates(layout, matrix)
        aggregates[layout.fixed_on_mesh | ~(layout.sum_to_mesh(matrix.diagonal()) > 0)] = -1
        copies = layout.to_blocks(aggregates.astype(float)).astype(int)
        reached = np.union1d(aggregates, copies)
        sharing = sharing_for(layout.comm, count, reached[reached >= 0], layout.block_count)
        self._sharing = sharing
        self._members, self._copies = _membership(aggregates, sharing), _membership(copies, sharing)

    def solver(self, matrix: Sparse, left: Sparse, right: Sparse, *, definite: bool) -> Solve:
        """Galerkin solutions that are constant on each aggregate, for columns of owned values.

        The operator is the sum of the blocks of `matrix`, less left right^T.
        """
        sharing, members, copies = self._sharing, self._members, self._copies
        own = copies.T.tocsr() @ (matrix @ copies)
        own += sp.diags_array(copies.T @ (SHIFT * matrix.diagonal()))
        numbers = sharing.numbers(np.arange(sharing.reach))
        own = widened(own, numbers, sharing.count)
        if left.shape[1]:
            read = widened(sp.csr_array(right.T @ members), numbers, sharing.count)
            own -= members.T.tocsr() @ left @ sharing.comm.allreduce(read.sorted_indices())
        if sharing.is_whole:
            solve = serial_solver(sharing.comm.allreduce(own), definite)
        else:
            solve = SparseBase(summed_matrix(sharing.comm, numbers, own), _SOLVING, definite).solve
        return lambda loads: np.asarray(
            members @ sharing.spread(solve(sharing.collected(members.T @ loads)))
        )


def _aggregates(layout: BlockLayout, matrix: Sparse) -> tuple[Indices, int]:
    """Split each block into strongly coupled sets. Give each owned dof's set, and the count."""
    diagonal = matrix.diagonal().clip(np.finfo(float).tiny)
    blocks = np.repeat(np.arange(len(layout.blocks)), np.diff(layout.starts))
    components = layout.copy_components
    # Each component has its own units, and takes its own levels.
    top = np.zeros((len(layout.blocks), layout.component_count))
    np.maximum.at(top, (blocks, components), diagonal)
    level = ((np.log(top[blocks, components]) - np.log(diagonal)) / np.log(_LEVEL)).astype(np.int16)
    level = level * layout.component_count + components
    # Both ends must find a coupling strong, so the sets are the strongly connected components.
    lengths, columns = [np.zeros(1, np.int32)], [np.zeros(0, np.int32)]
    for row in range(0, layout.size, _ROWS):
        ends, rows = matrix.indptr[row : row + _ROWS + 1], slice(row, row + _ROWS)
        entries, counts = slice(ends[0], ends[-1]), np.diff(ends)
        strong = np.abs(matrix.data[entries]) >= np.repeat(_STRONG * diagonal[rows], counts)
        strong &= np.repeat(level[rows], counts) == level[matrix.indices[entries]]
        columns.append(matrix.indices[entries][strong])
        lengths.append(np.diff(np.cumsum(np.append(False, strong), dtype=np.int32)[ends - ends[0]]))
    starts, named = np.cumsum(np.concatenate(lengths), dtype=np.int32), np.concatenate(columns)
    graph = sp.csr_array((np.broadcast_to(1.0, len(named)), named, starts), shape=matrix.shape)
    del columns
    _, sets = scipy.sparse.csgraph.connected_components(graph, connection="strong")

    # A dof on a block face goes with a block that holds it stiffly. Rounding must not break ties.
    stiff = diagonal > 0.41 * layout.to_blocks(layout.max_to_mesh(diagonal))
    first = np.unique(sets, return_index=True)[1]
    names = _numbered(layout, first, blocks[first])[0][sets]
    is_chosen = stiff & (layout.to_blocks(layout.max_to_mesh(1.0 * stiff * names)) == names)
    # On a graph, most sets are single copies that have all gone with another block.
    used, places = np.unique(sets[is_chosen], return_inverse=True)
    names, count = _numbered(layout, first[used], blocks[first[used]])
    numbers = np.zeros(layout.size)
    numbers[is_chosen] = names[places]
    return layout.max_to_mesh(numbers).astype(int), count


def _numbered(layout: BlockLayout, first: Indices, blocks: Indices) -> tuple[Indices, int]:
    """Number sets by their block and their first dof, which is the same on any ranks."""
    counts = np.bincount(blocks, minlength=len(layout.blocks))
    firsts, count = layout.numbered(counts)
    return np.argsort(np.argsort(first)) + (firsts - offsets_of(counts)[:-1])[blocks], count


def _membership(aggregates: Indices, sharing: Sharing) -> Sparse:
    """A matrix with a 1 in each row whose aggregate is not negative."""
    inside = aggregates >= 0
    starts = np.concatenate([[0], np.cumsum(inside)], dtype=np.int32)
    arrays = np.ones(starts[-1]), sharing.places(aggregates[inside]).astype(np.int32), starts
    return sp.csr_array(arrays, shape=(len(aggregates), sharing.reach))
