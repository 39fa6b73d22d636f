"""The coarse matrix of a basis that has changed on a few blocks."""

from dataclasses import dataclass

import numpy as np

from cem_dolfinx import kernels
from cem_dolfinx.arrays import Floats, Indices, Mask, Sparse
from cem_dolfinx.blocks.functions import BlockFunctions
from cem_dolfinx.blocks.submesh import diagonal_block
from cem_dolfinx.coarse.basis_matrix import (
    BasisMatrix,
    DenseBase,
    dense_sum,
    project_base,
    sparse_base,
    sparse_sum,
)
from cem_dolfinx.coarse.sparse_matrix import SparseBase, summed_matrix, widened
from cem_dolfinx.coarse.sparse_solver import Solving
from cem_dolfinx.parallel import row_range, summed


@dataclass(frozen=True)
class BasisChange:
    """Two bases that agree outside some blocks, where their functions are only renumbered."""

    old: BlockFunctions
    new: BlockFunctions
    numbers: Indices  # the new number of each old function, or -1 if it has gone
    blocks: Mask  # of all ranks: those on which the functions differ
    changed: Mask  # those among them on which the matrices differ too

    def projected(
        self, base: BasisMatrix, old_matrix: Sparse, new_matrix: Sparse, solving: Solving
    ) -> DenseBase | SparseBase:
        """P^T A P of the new basis and matrix, from `base`, that of the old ones. Collective."""
        layout, size = self.new.layout, self.new.count
        comm, blocks = layout.comm, np.flatnonzero(self.blocks[layout.blocks]).tolist()
        kept = np.flatnonzero(self.numbers >= 0)
        gains = (self._gain(block, old_matrix, new_matrix) for block in blocks)
        if isinstance(base, DenseBase) and self.new.sharing.is_whole:
            total = summed(comm, dense_sum(size, gains))
            total = (total + total.T) / 2
            total[np.ix_(self.numbers[kept], self.numbers[kept])] += base.array[np.ix_(kept, kept)]
            return DenseBase(total)
        if isinstance(base, SparseBase) and not self.new.sharing.is_whole:
            numbers = self.numbers[row_range(self.old.count, comm.rank, comm.size)]
            rows = widened(base.rows[:, kept][numbers >= 0], self.numbers[kept], size)
            remaining = SparseBase(summed_matrix(comm, numbers[numbers >= 0], rows), solving)
            gain = sparse_sum(self.new, blocks, gains)
            return remaining.plus(sparse_base(self.new.sharing, gain + gain.T, solving), 0.5)
        return project_base(self.new, new_matrix, True, solving)

    def _gain(self, block: int, old_matrix: Sparse, new_matrix: Sparse) -> tuple[Indices, Floats]:
        """A matrix whose symmetric part is the change of P_K^T A_K P_K on the n-th block."""
        layout, (columns, values) = self.new.layout, self.new.on_block(block)
        old_columns, old_values = self.old.on_block(block)
        numbers, span = self.numbers[old_columns], layout.span(block)
        new, old = values.astype(np.float64), np.zeros(values.shape)
        old[columns.searchsorted(numbers[numbers >= 0])] = old_values[numbers >= 0]

        def product(tests: Floats, matrix: Sparse, trials: Floats) -> Floats:
            return tests @ kernels.multiply(diagonal_block(matrix, span), trials.T)

        places = self.new.places_on(block)[0]
        if self.changed[layout.blocks[block]]:
            return places, product(new, new_matrix, new) - product(old, old_matrix, old)
        return places, product(new + old, new_matrix, new - old)
