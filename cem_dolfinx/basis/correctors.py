"""Functions that carry what is sharp in the data: sources, boundary values, an initial state."""

from collections.abc import Callable, Iterable
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from cem_dolfinx import kernels
from cem_dolfinx.arrays import Floats, Sparse
from cem_dolfinx.basis.auxiliary import Auxiliary
from cem_dolfinx.basis.chains import ACCURACY, Chains
from cem_dolfinx.basis.patch_operator import PatchOperator, PatchOptions
from cem_dolfinx.basis.region_solver import RegionSolver
from cem_dolfinx.basis.rescaling import Rescaling
from cem_dolfinx.blocks.regions import Regions
from cem_dolfinx.coarse.galerkin import GalerkinSpace
from cem_dolfinx.parallel import summed
from cem_dolfinx.progress import Progress

STEPS_PER_TIME_SCALE = 5
_POLE_RATIO = 10.0  # one chain serves the steps within the root of this from its own


def chain_poles(basis_factor: float, step_factors: Iterable[float]) -> list[float]:
    """The mass factors s at which chains for A + s M serve steps with the given mass factors.

    The first is that of the basis, and even steps need no other. The rest are whole powers of ten
    from it, so that a saved chain serves other steps too. They leave no gap, since the response
    to a change passes through every time scale from the shortest step on.
    """
    factors = np.fromiter(step_factors, float)
    if not (basis_factor and factors.any()):
        return [basis_factor]
    ratios = factors[factors > 0] / (STEPS_PER_TIME_SCALE * basis_factor)
    powers = np.round(np.log(ratios) / np.log(_POLE_RATIO)).astype(int)
    others = [n for n in range(powers.min(), powers.max() + 1) if n]
    return [basis_factor * _POLE_RATIO**n for n in [0, *others]]


class Correctors:
    """Solves with B on top of a basis. Arrays are block vectors, in columns. All is collective.

    `patches` gives the patch operator for these options, which few methods need.
    """

    def __init__(
        self,
        galerkin: GalerkinSpace,
        auxiliary: Auxiliary,
        scaling: Rescaling | None,
        options: PatchOptions,
        patches: Callable[[], PatchOperator],
    ) -> None:
        self._galerkin, self._auxiliary, self._layout = galerkin, auxiliary, galerkin.layout
        self._scaling, self._options, self._patches = scaling, options, patches

    def extend(self, values: Floats) -> Floats:
        """Functions of low energy that keep the given values at the fixed dofs."""
        return self._rescaled(self._patches().extend(values))

    def of_residual(self, residual: Floats, solution: Floats, accuracy: float) -> Floats:
        """One corrector for what a solution leaves; zero if that is below `accuracy` everywhere."""
        layout, stiffness = self._layout, self._galerkin.forms.stiffness
        shared = layout.load_to_blocks(layout.sum_to_mesh(residual[:, None]))
        energy = summed(layout.comm, solution @ kernels.multiply(stiffness, solution))
        norms = summed(layout.comm, self._patches().block_norms(shared).sum(axis=0))
        return self._swept(shared, accuracy**2 * (np.abs(energy) + norms))[:, 0]

    def chains(
        self, loads: Floats, lifts: Floats, states: Floats, length: int, progress: Progress
    ) -> Floats:
        """`length` correctors for each load, on all blocks, indexed [dof, load, link]."""
        layout = self._layout
        regions = Regions(layout, sp.csr_array(np.ones((layout.block_count, loads.shape[1]), bool)))
        lifted, uneven = (
            regions.values_of(fields) if layout.comm.allreduce(int(fields.any())) else None
            for fields in (lifts, states)
        )
        links = self._chains_on(regions, sweeps=not self._options.global_solves).links(
            regions.values_of(loads), lifted, uneven, length, partial(progress, "correctors")
        )
        return np.stack([regions.fields(link) for link in links], axis=-1)

    @cached_property
    def _energy(self) -> Sparse:
        return self._galerkin.forms.step(self._options.mass_factor)

    def _chains_on(self, regions: Regions, sweeps: bool) -> Chains:
        galerkin, options = self._galerkin, self._options
        constraints, prefix = self._auxiliary.constraints, options.prefix + "patch_"
        solver = RegionSolver(regions, self._energy, None, constraints, options.penalty, prefix)

        def swept(residual: Floats, allowed: Floats) -> Floats:
            shared = regions.fields(regions.copied(residual)) / self._layout.multiplicity[:, None]
            return regions.values_of(self._swept(shared, allowed))

        coarse = galerkin.step_matrix(options.mass_factor).base
        relax = swept if sweeps else solver.solve
        return Chains(galerkin, options.mass_factor, regions, solver, relax, coarse.solve)

    def _swept(self, residual: Floats, allowed: Floats) -> Floats:
        """One sweep of patch solves, on residuals with equal parts in the copies of each dof."""
        patches = self._patches()
        norms = patches.block_norms(residual)
        # All blocks together may leave the allowed squared norm, so each may leave its share.
        shares = allowed / self._layout.block_count
        rtols = np.sqrt(np.divide(shares, norms, where=norms > 0, out=np.full(norms.shape, np.inf)))
        # What the basis leaves of a residual hardly reaches past the next block: one layer will do.
        return self._rescaled(patches.sweep(residual, np.maximum(rtols, ACCURACY), 1))

    def _rescaled(self, fields: Floats) -> Floats:
        if self._scaling is not None:
            self._scaling.apply(fields.T)
        return fields
