"""The patch operator B = E + Q Q^T on several regions at once, solved by PETSc's CG.

Q Q^T holds what the basis can represent, so the iterations follow the cells along a block, and
neither the contrast nor the size of a region.
"""

import numpy as np
from petsc4py import PETSc

from cem_dolfinx.arrays import Floats, Sparse
from cem_dolfinx.basis.patch_solver import Shell, run_cg
from cem_dolfinx.blocks.functions import BlockFunctions
from cem_dolfinx.blocks.regions import Regions


class RegionSolver:
    """`own` is a diagonal that each region adds to E, as values. Everything is collective."""

    def __init__(
        self,
        regions: Regions,
        energy: Sparse,
        own: Floats | None,
        constraints: BlockFunctions,
        penalty: float,
        prefix: str,
    ) -> None:
        self._regions, self._energy, self._own = regions, energy, own
        self._constraints, self._penalty, self._prefix = constraints, penalty, prefix
        diagonal = regions.assemble(energy.diagonal()[regions.rows] + (0 if own is None else own))
        free = regions.inside & (diagonal > 0)
        self._jacobi = np.divide(1, diagonal, where=free, out=np.zeros(len(free)))

    def energy_times(self, fields: Floats) -> Floats:
        product = self._regions.times(self._energy, fields)
        if self._own is not None:
            product += self._own * fields
        return product

    def squared_norms(self, residual: Floats) -> Floats:
        """Of an assembled residual in each region: the dual norm of Jacobi."""
        return self._regions.assembled_dots(residual, self._jacobi * residual)

    def solve(self, residual: Floats, allowed: Floats) -> Floats:
        """The values of B^-1 residual, until each region's squared norm is within `allowed`.

        A region that is there already gets zero.
        """
        regions = self._regions
        busy = self.squared_norms(residual) > allowed
        if not busy.any():
            return np.zeros(regions.size)
        sizes = np.sqrt(np.where(busy, allowed, 1.0))
        left = np.zeros(regions.count)

        def precondition(r: PETSc.Vec, z: PETSc.Vec) -> None:
            np.multiply(self._jacobi, r.array_r, out=z.array_w)
            left[:] = regions.assembled_dots(r.array_r, z.array_r)

        b, x = regions.assembled.duplicate(), regions.assembled.duplicate()
        b.array_w[:] = residual * regions.spread_assembled(busy / sizes)
        try:
            run_cg(
                Shell(lambda x, y: regions.apply(self._relaxed_times, x, y), precondition),
                b,
                x,
                self._prefix,
                rtol=0.0,
                done=lambda: bool(left.max() <= 1),
            )
            return regions.copied(x.array_r * regions.spread_assembled(sizes))
        finally:
            b.destroy()
            x.destroy()

    def _relaxed_times(self, fields: Floats) -> Floats:
        regions, product = self._regions, self.energy_times(fields)
        moments = self._penalty * regions.tested(self._constraints, fields)
        self._constraints.add_to_each(regions.functions(product), moments)
        return product
