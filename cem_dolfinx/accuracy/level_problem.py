"""The estimator's coarse problem, which finds the error that is flat across neighbourhoods.

Too few layers leave the level of a whole channel wrong. A local problem holds that channel at zero
on its edge, and so sees next to nothing. Here each piece of a channel in a block, and the rock
around it, is free to take its own level.
"""

import numpy as np
import scipy.sparse as sp
import scipy.sparse.csgraph
import scipy.sparse.linalg

from cem_dolfinx import kernels
from cem_dolfinx.arrays import Floats, Indices, Sparse
from cem_dolfinx.blocks.forms import BlockForms
from cem_dolfinx.blocks.layout import BlockLayout
from cem_dolfinx.parallel import summed

_STRONG = 0.01  # a coupling that joins two dofs, as a part of the larger diagonal entry
_LEVEL = 300.0  # the most that the diagonal may vary within a piece, where the rock varies smoothly
_SHIFT = 1e-14  # times the diagonal: keeps rounding out of a closed region that stores nothing
_CELLS_PER_SWEEP = 3


class LevelProblem:
    """The operator is `step` less `released released^T`. Everything here is collective."""

    def __init__(self, forms: BlockForms, step: Sparse, released: Sparse) -> None:
        self._layout = layout = forms.layout
        self._step, self._stiffness, self._released = step, forms.stiffness, released
        diagonal = layout.sum_to_mesh(step.diagonal())
        free = ~layout.fixed_on_mesh & (diagonal > 0)
        self._shift = _SHIFT * diagonal
        # With the rows' absolute sums for Jacobi's weights, the spectrum ends at 1.
        sums = layout.sum_to_mesh(kernels.multiply(abs(step), np.ones(layout.size)))
        self._weights = np.divide(1, sums, where=free, out=np.zeros(len(free)))[:, None]
        side = layout.comm.allreduce(len(layout.cell_blocks)) / layout.block_count
        self._sweeps = int(np.ceil(side ** (1 / layout.V.mesh.topology.dim) / _CELLS_PER_SWEEP))

        pieces, count = _pieces(layout, step)
        pieces[~free] = -1
        self._members = _membership(pieces, count)
        copies = _membership(layout.to_blocks(pieces.astype(float)).astype(int), count)
        own = copies.T.tocsr() @ (step @ copies) + sp.diags_array(self._members.T @ self._shift)
        ties: Sparse = sum(layout.comm.allgather(self._members.T @ released))
        matrix = sum(layout.comm.allgather(own)) - ties @ ties.T
        matrix += sp.diags_array((matrix.diagonal() == 0) * 1.0)  # for pieces without a free dof
        self._factor = scipy.sparse.linalg.splu(
            matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )

    def levels(self, residuals: Floats) -> Floats:
        """The best solution that is constant on each piece, for each column of owned values."""
        loads = summed(self._layout.comm, self._members.T @ residuals)
        levels: Floats = self._members @ self._factor.solve(loads)
        return levels

    def solve(self, residuals: Floats) -> tuple[Floats, Floats]:
        """The levels with their jumps smoothed, and their products as in `LocalProblems.solve`."""
        z, update = self.levels(residuals), np.zeros(residuals.shape)
        # Chebyshev's polynomials of the fourth kind leave the least energy for their degree.
        for n in range(1, self._sweeps + 1):
            descent = self._weights * self._times(self._step, z)
            update = ((2 * n - 3) * update - (8 * n - 4) * descent) / (2 * n + 1)
            z += update
        images = self._times(self._step, z), self._times(self._stiffness, z), residuals
        return z, summed(self._layout.comm, [z.T @ image for image in images])

    def block_energies(self, fields: Floats) -> Floats:
        """The energy of some columns of owned values together, on each block."""
        layout = self._layout
        copies = layout.to_blocks(fields)
        density = np.einsum("ij,ij->i", copies, kernels.multiply(self._stiffness, copies))
        energies = np.bincount(layout.copy_blocks, density, layout.block_count)
        return summed(layout.comm, energies).clip(0)

    def _times(self, matrix: Sparse, fields: Floats) -> Floats:
        layout = self._layout
        image = layout.sum_to_mesh(kernels.multiply(matrix, layout.to_blocks(fields)))
        image += self._shift[:, None] * fields
        if self._released.shape[1]:
            image -= self._released @ summed(layout.comm, self._released.T @ fields)
        return image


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
