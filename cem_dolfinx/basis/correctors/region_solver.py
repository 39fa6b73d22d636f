"""The patch operator B = E + Q Q^T on several regions at once, solved by PETSc's CG.

Q Q^T holds what the basis can represent, so the iterations follow the cells along a block, and
neither the contrast nor the size of a region.
"""

from itertools import count

import numpy as np
from petsc4py import PETSc

from cem_dolfinx.arrays import Floats, Sparse
from cem_dolfinx.basis.patch_solver import Shell, run_cg
from cem_dolfinx.blocks.functions import BlockFunctions
from cem_dolfinx.blocks.lines import BlockLines
from cem_dolfinx.blocks.regions import AssembledRegions


class BlockOperator:
    """What all regions share: E and Q on the blocks. Construction is collective."""

    def __init__(self, energy: Sparse, constraints: BlockFunctions, penalty: float) -> None:
        self.energy, self.constraints, self.penalty = energy, constraints, penalty
        self.lines = BlockLines(energy, constraints, penalty)


class RegionSolver:
    """Everything is collective."""

    def __init__(self, regions: AssembledRegions, operator: BlockOperator, prefix: str) -> None:
        self._regions, self._operator, self._prefix = regions, operator, prefix
        diagonal = regions.assemble(operator.lines.diagonal[regions.rows])
        is_free = regions.inside & (diagonal > 0)
        self._jacobi = np.divide(1, diagonal, where=is_free, out=np.zeros(len(diagonal)))
        self._work = np.empty(regions.size)

    def energy_times(self, fields: Floats) -> Floats:
        return self._regions.times(self._operator.energy, fields)

    def squared_norms(self, residual: Floats) -> Floats:
        """Of an assembled residual in each region: the dual norm of the preconditioner."""
        regions = self._regions
        r, z = regions.assembled.duplicate(), regions.assembled.duplicate()
        r.array_w[:] = residual
        norms = self._precondition(r, z)
        r.destroy()
        z.destroy()
        return norms

    def solve(self, residual: Floats, allowed: Floats) -> Floats:
        """The values of B^-1 residual, until each region's squared norm is within `allowed`.

        A region that is there already gets zero.
        """
        return self.attempt(residual, allowed, np.inf)[0]

    def attempt(self, residual: Floats, allowed: Floats, iterations: float) -> tuple[Floats, bool]:
        """As `solve`, in at most so many iterations; and whether they were enough."""
        regions, counter = self._regions, count()
        busy = self.squared_norms(residual) > allowed
        if not busy.any():
            return np.zeros(regions.size), True
        sizes = np.sqrt(np.where(busy, allowed, 1.0))
        left = np.zeros(regions.count)

        def precondition(r: PETSc.Vec, z: PETSc.Vec) -> None:
            left[:] = self._precondition(r, z)

        def multiply(x: PETSc.Vec, y: PETSc.Vec) -> None:
            fields = regions.copies.of(x.array_r, self._work)
            regions.copies.added(self._relaxed_times(fields), y.array_w)

        b, x = regions.assembled.duplicate(), regions.assembled.duplicate()
        b.array_w[:] = residual * regions.spread_assembled(busy / sizes)
        try:
            run_cg(
                Shell(multiply, precondition),
                b,
                x,
                self._prefix,
                rtol=0.0,
                done=lambda: bool(left.max() <= 1) or next(counter) >= iterations,
            )
            values = regions.copied(x.array_r * regions.spread_assembled(sizes))
            return values, bool(left.max() <= 1)
        finally:
            b.destroy()
            x.destroy()

    def _precondition(self, r: PETSc.Vec, z: PETSc.Vec) -> Floats:
        """Returns the squared norms of r."""
        regions, lines = self._regions, self._operator.lines
        if lines.are_common:
            copies = regions.functions(regions.copies.of(r.array_r, self._work))
            regions.copies.added(lines.solve(copies), z.array_w)
        else:
            np.multiply(self._jacobi, r.array_r, out=z.array_w)
        return regions.assembled_dots(r.array_r, z.array_r)

    def _relaxed_times(self, fields: Floats) -> Floats:
        regions, operator, product = self._regions, self._operator, self.energy_times(fields)
        along_modes = operator.penalty * regions.tested(operator.constraints, fields)
        operator.constraints.add_to_each(regions.functions(product), along_modes)
        return product
