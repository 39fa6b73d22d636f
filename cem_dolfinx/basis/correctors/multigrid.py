"""Solves with the energy E itself on all blocks, where those with B are slow.

Unlike a solve with B, one such solve leaves nothing to a further pass.
"""

import numpy as np
from petsc4py import PETSc

from cem_dolfinx.arrays import Floats, Mask, Sparse, positive_sums
from cem_dolfinx.basis.correctors.region_solver import RegionSolver
from cem_dolfinx.blocks.layout import BlockLayout
from cem_dolfinx.blocks.regions import AssembledRegions
from cem_dolfinx.parallel import anywhere
from cem_dolfinx.petsc_options import M_MATRIX_GAMG, set_up_solver

# The aggregates depend on the ranks. Solved so far, the correctors do not.
_CG = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_rtol": 1e-4, "ksp_max_it": 200}
_ROUNDING = 1e-12  # of the diagonal
_LEAST_DOFS = 20_000
_MOST_ITERATIONS = 25  # iterations with B that cost as much as a solve by multigrid


def suits_multigrid(layout: BlockLayout, energy: Sparse) -> bool:
    """Whether a problem is large and scalar, with no positive coupling. Collective."""
    if layout.component_count > 1 or layout.V.dofmap.index_map.size_global < _LEAST_DOFS:
        return False
    positive = positive_sums(energy.indptr, energy.data)
    return not anywhere(layout.comm, np.any(positive > (1 + _ROUNDING) * energy.diagonal()))


class SwitchingSolver:
    """Solves with B until that is slow, then CG with GAMG on E, and B again should that fail.

    Everything is collective.
    """

    def __init__(
        self, regions: AssembledRegions, energy: Sparse, with_b: RegionSolver, prefix: str
    ) -> None:
        self._regions, self._energy, self._with_b, self._prefix = regions, energy, with_b, prefix
        self._ksp, self._has_failed = PETSc.KSP(), False

    def close(self) -> None:
        self._ksp.destroy()

    def solve(self, residual: Floats, allowed: Floats) -> Floats:
        """As `RegionSolver.solve`, perhaps with E in the place of B."""
        if not self._ksp:
            values, is_solved = self._with_b.attempt(residual, allowed, _MOST_ITERATIONS)
            if is_solved:
                return values
            self._set_up()
        if not self._has_failed:
            values = self._by_multigrid(residual, self._with_b.squared_norms(residual) > allowed)
        return self._with_b.solve(residual, allowed) if self._has_failed else values

    def _set_up(self) -> None:
        matrix = _assembled(self._regions.layout, self._energy)
        self._ksp.create(matrix.comm).setOperators(matrix)
        self._has_failed = not set_up_solver(self._ksp, self._prefix, M_MATRIX_GAMG | _CG)
        self._ksp.setErrorIfNotConverged(False)
        matrix.destroy()

    def _by_multigrid(self, residual: Floats, is_busy: Mask) -> Floats:
        regions, layout = self._regions, self._regions.layout
        fields, is_free = regions.fields(regions.copied(residual)), ~layout.fixed_on_mesh
        fields[:, ~is_busy] = 0.0
        x, load = self._ksp.getOperators()[0].createVecs()
        for n in np.flatnonzero(is_busy):
            load.array_w[:] = layout.field_to_mesh(fields[:, n]) * is_free
            self._ksp.solve(load, x)
            if self._ksp.getConvergedReason() < 0:
                self._has_failed = True
                break
            fields[:, n] = layout.to_blocks(x.array_r * is_free)
        x.destroy()
        load.destroy()
        return regions.values_of(fields)


def _assembled(layout: BlockLayout, energy: Sparse) -> PETSc.Mat:
    """The sum of the blocks' matrices. A fixed dof keeps only its diagonal."""
    entries = energy.tocoo()
    rows, columns = entries.row, entries.col
    kept = (rows == columns) | ~(layout.fixed[rows] | layout.fixed[columns])
    matrix = PETSc.Mat().create(layout.comm)
    matrix.setSizes(((layout.owned_size, None),) * 2)
    matrix.setType("aij")
    dofs = layout.dofs.astype(PETSc.IntType)
    matrix.setPreallocationCOO(dofs[rows[kept]], dofs[columns[kept]])
    matrix.setValuesCOO(entries.data[kept])
    return matrix
