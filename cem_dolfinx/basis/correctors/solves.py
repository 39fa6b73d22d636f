"""The solves with the patch operator that make correctors: on all blocks, or near each load."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import cached_property, partial

import numpy as np

from cem_dolfinx.arrays import Floats, Indices, Sparse
from cem_dolfinx.basis.auxiliary import Auxiliary
from cem_dolfinx.basis.correctors.krylov import ACCURACY, KrylovSequences, Relaxation
from cem_dolfinx.basis.correctors.local import LocalCorrectors
from cem_dolfinx.basis.correctors.multigrid import SwitchingSolver, suits_multigrid
from cem_dolfinx.basis.correctors.region_solver import BlockOperator, RegionSolver
from cem_dolfinx.basis.patch_operator import PatchOperator, PatchOptions
from cem_dolfinx.basis.rescaling import Rescaling
from cem_dolfinx.blocks.functions import BlockFunctions
from cem_dolfinx.blocks.regions import AssembledRegions
from cem_dolfinx.coarse.galerkin import GalerkinSpace
from cem_dolfinx.progress import Progress


class Correctors:
    """Solves with B on top of a basis. Arrays are block vectors, in columns. All is collective.

    `patches` gives a patch operator for these options that reaches the given blocks.
    """

    def __init__(
        self,
        galerkin: GalerkinSpace,
        auxiliary: Auxiliary,
        scaling: Rescaling | None,
        options: PatchOptions,
        patches: Callable[[Indices], PatchOperator],
    ) -> None:
        self._galerkin, self._auxiliary, self._layout = galerkin, auxiliary, galerkin.layout
        self._scaling, self._options, self._patches = scaling, options, patches

    def extend(self, values: Floats) -> Floats:
        """Functions of low energy that keep the given values at the fixed dofs."""
        return self._rescaled(self._own_patches().extend(values))

    def krylov_sequences(
        self, loads: Floats, lifts: Floats, states: Floats, length: int, progress: Progress
    ) -> list[BlockFunctions]:
        """`length` correctors for each load, on all blocks. Each has a size near 1."""
        layout = self._layout
        regions = AssembledRegions(self._layout, loads.shape[1])
        lifted, uneven = (
            regions.values_of(fields) if layout.comm.allreduce(int(fields.any())) else None
            for fields in (lifts, states)
        )
        galerkin, factor = self._galerkin, self._options.mass_factor
        solver = RegionSolver(regions, self._operator, self._options.prefix + "patch_")
        coarse = galerkin.step_matrix(factor).base
        with self._relaxation(regions, solver) as relax:
            moments = KrylovSequences(
                galerkin, factor, regions, solver, relax, coarse.solve
            ).moments(
                regions.values_of(loads), lifted, uneven, length, partial(progress, "correctors")
            )
        each = [
            regions.normalised(moments.pop(0)).split([1] * regions.count) for _ in range(length)
        ]
        return [BlockFunctions.side_by_side(sequence) for sequence in zip(*each, strict=True)]

    def responses(self, residuals: Floats, rtol: float) -> Floats:
        """B^-1 times some loads, on all blocks at once."""
        regions = AssembledRegions(self._layout, residuals.shape[1])
        solver = RegionSolver(regions, self._operator, self._options.prefix + "patch_")
        left = regions.assemble(regions.values_of(residuals))
        return regions.fields(solver.solve(left, rtol**2 * solver.squared_norms(left)))

    def local(self, supports: Sparse) -> LocalCorrectors:
        """For loads that each have a region of blocks, given as [block, load]."""
        return LocalCorrectors(self._galerkin, self._options.mass_factor, supports, self._patches)

    def _own_patches(self) -> PatchOperator:
        return self._patches(np.unique(self._layout.patches(self._options.layers).indices))

    @cached_property
    def _operator(self) -> BlockOperator:
        energy = self._galerkin.forms.step(self._options.mass_factor)
        return BlockOperator(energy, self._auxiliary.constraints, self._options.penalty)

    @contextmanager
    def _relaxation(self, regions: AssembledRegions, solver: RegionSolver) -> Iterator[Relaxation]:
        options, energy = self._options, self._operator.energy

        def swept(residual: Floats, allowed: Floats) -> Floats:
            shared = regions.fields(regions.copied(residual)) / self._layout.multiplicity[:, None]
            return regions.values_of(self._swept(shared, allowed))

        if not options.global_solves:
            yield swept
        elif options.mass_factor and suits_multigrid(self._layout, energy):  # E is not singular
            prefix = options.prefix + "corrector_"
            with closing(SwitchingSolver(regions, energy, solver, prefix)) as switching:
                yield switching.solve
        else:
            yield solver.solve

    def _swept(self, residual: Floats, allowed: Floats) -> Floats:
        """One sweep of patch solves, on residuals with equal parts in the copies of each dof."""
        patches = self._own_patches()
        norms = patches.block_norms(residual)
        # All blocks together may leave the allowed squared norm, so each may leave its share.
        shares = allowed / self._layout.block_count
        rtols = np.sqrt(np.divide(shares, norms, where=norms > 0, out=np.full(norms.shape, np.inf)))
        # What the basis leaves of a residual hardly reaches past the next block: one layer will do.
        return self._rescaled(patches.sweep(residual, np.maximum(rtols, ACCURACY), 1, True))

    def _rescaled(self, fields: Floats) -> Floats:
        if self._scaling is not None:
            self._scaling.apply(fields.T)
        return fields
