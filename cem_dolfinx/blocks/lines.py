"""A preconditioner that solves along the lines of strongly coupled dofs in each block."""

import numpy as np

from cem_dolfinx import kernels
from cem_dolfinx.arrays import Floats, Sparse
from cem_dolfinx.blocks.functions import BlockFunctions
from cem_dolfinx.kernels.lines import PENALTY_SHARE, empty_lines, strong_couplings


class BlockLines:
    """The sum of each block's own line solves, weighted by its share of the diagonal.

    It stands for the inverse of `matrix` + penalty Q Q^T. Without lines it is Jacobi's, and
    `are_common` is false. Construction is collective.
    """

    def __init__(self, matrix: Sparse, constraints: BlockFunctions, penalty: float) -> None:
        self._layout = layout = constraints.layout
        self.diagonal = diagonal = matrix.diagonal()
        scale = np.divide(~layout.fixed, np.sqrt(diagonal), where=diagonal > 0, out=0 * diagonal)
        starts, columns, values = kernels.csr_arrays(matrix)
        scaled = np.empty(len(values))
        for span in map(layout.span, range(len(layout.blocks))):
            ends = starts[span.start : span.stop + 1]
            part = slice(ends[0], ends[-1])
            scaled[part] = (
                values[part] * scale[columns[part]] * np.repeat(scale[span], np.diff(ends))
            )
        strong = strong_couplings((starts, columns, scaled), layout.size)
        found, dofs = layout.comm.allreduce(np.array([len(strong[1]), layout.size]))
        self.are_common = bool(found > 0.1 * dofs)
        if not self.are_common:
            return
        whole = layout.to_blocks(layout.sum_to_mesh(diagonal))
        self._weights = np.divide(scale * diagonal, whole, where=whole > 0, out=0 * whole)
        self._order, self._inverse, self._link = (
            np.empty(layout.size, kind) for kind in (np.int32, np.float64, np.float64)
        )
        position = np.full(layout.size, -1, dtype=np.int32)
        for block in range(len(layout.blocks)):
            span = layout.span(block)
            rows = np.arange(span.start, span.stop, dtype=np.int32)
            squares = np.sum((constraints.on_block(block)[1] * scale[span]) ** 2, axis=1)
            lines = empty_lines(len(rows), PENALTY_SHARE * penalty * float(squares.mean()))
            lines |= {"order": self._order[span], "inverse": self._inverse[span]}
            structure = kernels.structure("lines", **lines | {"link": self._link[span]})
            kernels.call("find_lines", structure, rows, position, starts, columns, *strong)

    def solve(self, residuals: BlockFunctions) -> Floats:
        """In place, on the copies of an assembled residual. The results are to be added up."""
        starts, work = self._layout.starts, np.empty(residuals.count)
        storage = len(starts) - 1, starts, residuals.column_starts
        factors = self._order, self._inverse, self._link, self._weights
        kernels.call("solve_lines", *storage, *factors, residuals.values, work)
        return residuals.values
