"""The estimator's coarse problem, which finds the error that is flat across neighbourhoods.

Too few layers leave the level of a whole channel wrong. A local problem holds that channel at zero
on its edge, and so sees next to nothing. Here each aggregate of a channel in a block, and the rock
around it, is free to take its own level.
"""

from functools import cached_property

import numpy as np

from cem_dolfinx import kernels
from cem_dolfinx.accuracy.aggregates import SHIFT, Aggregates
from cem_dolfinx.arrays import Floats, Sparse
from cem_dolfinx.blocks.forms import BlockForms
from cem_dolfinx.parallel import summed

_CELLS_PER_SWEEP = 3


class LevelProblem:
    """The operator is `step` less `released released^T`. Everything here is collective."""

    def __init__(self, forms: BlockForms, step: Sparse, released: Sparse) -> None:
        self._layout = layout = forms.layout
        self._step, self._stiffness, self._released = step, forms.stiffness, released
        self.diagonal = layout.sum_to_mesh(step.diagonal())
        self._shift = SHIFT * self.diagonal[:, None]
        side = layout.comm.allreduce(len(layout.cell_blocks)) / layout.block_count
        self._sweeps = int(np.ceil(side ** (1 / layout.V.mesh.topology.dim) / _CELLS_PER_SWEEP))

        self.levels = Aggregates(layout, step).solver(step, released, released, definite=True)

    def solve(self, residuals: Floats) -> tuple[Floats, Floats]:
        """The levels with their jumps smoothed, and their products as in `LocalProblems.solve`."""
        z, update = self.levels(residuals), np.zeros(residuals.shape)
        # Chebyshev's polynomials of the fourth kind leave the least energy for their degree.
        for n in range(1, self._sweeps + 1):
            descent = self._weights * self.step_times(z)
            update = ((2 * n - 3) * update - (8 * n - 4) * descent) / (2 * n + 1)
            z += update
        images = self.step_times(z), self.stiffness_times(z), residuals
        return z, summed(self._layout.comm, [z.T @ image for image in images])

    def step_times(self, fields: Floats) -> Floats:
        return self._times(self._step, fields)

    def stiffness_times(self, fields: Floats) -> Floats:
        return self._times(self._stiffness, fields)

    @cached_property
    def _weights(self) -> Floats:
        """With the rows' absolute sums for Jacobi's weights, the spectrum ends at 1."""
        layout, sizes = self._layout, (*kernels.csr_arrays(self._step)[:2], np.abs(self._step.data))
        sums = layout.sum_to_mesh(kernels.multiply(sizes, np.ones(layout.size)))
        free = ~layout.fixed_on_mesh & (self.diagonal > 0)
        return np.asarray(np.divide(1, sums, where=free, out=np.zeros(len(free)))[:, None])

    def _times(self, matrix: Sparse, fields: Floats) -> Floats:
        layout = self._layout
        image = layout.sum_to_mesh(kernels.multiply(matrix, layout.to_blocks(fields)))
        image += self._shift * fields
        if self._released.shape[1]:
            image -= self._released @ summed(layout.comm, self._released.T @ fields)
        return image
