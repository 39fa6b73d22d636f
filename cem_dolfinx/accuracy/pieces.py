"""Each block cut into its channels and the rock around them, each with a level of its own."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
import scipy.sparse.csgraph
import scipy.sparse.linalg

from cem_dolfinx.arrays import Floats, Indices, Sparse
from cem_dolfinx.blocks.layout import BlockLayout
from cem_dolfinx.parallel import summed

_STRONG = 0.01  # a coupling that joins two dofs, as a part of the larger diagonal entry
_LEVEL = 300.0  # the most that the diagonal may vary within a piece, where the rock varies smoothly
SHIFT = 1e-14  # times the diagonal: keeps rounding out of a closed region that stores nothing


class Pieces:
    """The strongly coupled sets of a block-diagonal matrix. Everything here is collective."""

    def __init__(self, layout: BlockLayout, matrix: Sparse) -> None:
        self._comm = layout.comm
        pieces, count = _pieces(layout, matrix)
        pieces[layout.fixed_on_mesh | ~(layout.sum_to_mesh(matrix.diagonal()) > 0)] = -1
        self._members = _membership(pieces, count)
        self._copies = _membership(layout.to_blocks(pieces.astype(float)).astype(int), count)

    def solver(
        self, matrix: Sparse, left: Sparse, right: Sparse, *, definite: bool
    ) -> Callable[[Floats], Floats]:
        """Galerkin solutions that are constant on each piece, for columns of owned values.

        The operator is the sum of the blocks of `matrix`, less left right^T.
        """
        comm, members, copies = self._comm, self._members, self._copies
        own = copies.T.tocsr() @ (matrix @ copies)
        own += sp.diags_array(copies.T @ (SHIFT * matrix.diagonal()))
        left, right = (sum(comm.allgather(members.T @ side)) for side in (left, right))
        levels = sum(comm.allgather(own)) - left @ right.T
        levels += sp.diags_array((levels.diagonal() == 0) * 1.0)  # for pieces without a free dof
        factor = scipy.sparse.linalg.splu(
            levels.tocsc(),
            "MMD_AT_PLUS_A",
            diag_pivot_thresh=0 if definite else 1e-3,
            options={"SymmetricMode": True},
        )
        return lambda loads: np.asarray(members @ factor.solve(summed(comm, members.T @ loads)))


def _pieces(layout: BlockLayout, matrix: Sparse) -> tuple[Indices, int]:
    """Split each block into strongly coupled sets. Give each owned dof's set, and the count."""
    diagonal = matrix.diagonal().clip(np.finfo(float).tiny)
    blocks, components = layout.copy_blocks, layout.copy_components
    # Each component has its own units, and takes its own levels.
    top = np.zeros((layout.block_count, layout.component_count))
    np.maximum.at(top, (blocks, components), diagonal)
    level = ((np.log(top[blocks, components]) - np.log(diagonal)) / np.log(_LEVEL)).astype(np.int16)
    level = level * layout.component_count + components
    # Both ends must find a coupling strong, so the sets are the strongly connected components.
    lengths = np.diff(matrix.indptr)
    strong = np.abs(matrix.data) >= np.repeat(_STRONG * diagonal, lengths)
    strong &= np.repeat(level, lengths) == level[matrix.indices]
    graph = sp.csr_array((strong, matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape)
    graph.eliminate_zeros()
    _, sets = scipy.sparse.csgraph.connected_components(graph, connection="strong")

    # A set is named by its block and its first dof there, which is the same on any number of ranks.
    first = np.unique(sets, return_index=True)[1]
    places = first - np.repeat(layout.starts[:-1], np.diff(layout.starts))[first]
    names = (blocks[first].astype(np.int64) << 30) + places
    known = np.sort(np.concatenate(layout.comm.allgather(names)))
    # A dof on a block face goes with a block that holds it stiffly. Rounding must not break ties.
    stiff = diagonal > 0.41 * layout.to_blocks(layout.max_to_mesh(diagonal))
    numbers = np.where(stiff, known.searchsorted(names)[sets], 0.0)
    return layout.max_to_mesh(numbers).astype(int), len(known)


def _membership(pieces: Indices, count: int) -> Sparse:
    """A matrix with a 1 in each row whose piece is not negative."""
    inside = pieces >= 0
    starts = np.concatenate([[0], np.cumsum(inside)], dtype=np.int32)
    arrays = np.ones(starts[-1]), pieces[inside].astype(np.int32), starts
    return sp.csr_array(arrays, shape=(len(pieces), count))
