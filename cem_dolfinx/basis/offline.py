"""Everything that the offline stage produces, and the order in which it is built."""

from dataclasses import dataclass, field, replace

import numpy as np

from cem_dolfinx.arrays import Floats, Indices, Mask
from cem_dolfinx.basis.auxiliary import Auxiliary, solve_blocks
from cem_dolfinx.basis.correctors.solves import Correctors
from cem_dolfinx.basis.patch_operator import PatchOperator, PatchOptions
from cem_dolfinx.basis.reach import Reach
from cem_dolfinx.basis.rescaling import Rescaling, constant_fields
from cem_dolfinx.basis.spectral import ModeRule
from cem_dolfinx.basis.update import Basis, BasisUpdate
from cem_dolfinx.blocks.forms import BlockForms
from cem_dolfinx.blocks.functions import BlockFunctions
from cem_dolfinx.coarse.basis_matrix import Modal
from cem_dolfinx.coarse.galerkin import AddedFunctions, GalerkinSpace
from cem_dolfinx.machine import return_freed_memory
from cem_dolfinx.parallel import anywhere, largest, smallest
from cem_dolfinx.progress import Progress

CONSTANTS = "constants"  # the group that completes the basis so that it holds the constants
_SINGLE_PRECISION_CONTRAST = 1e6  # above this, rounding to float32 would show in the energy


@dataclass
class Offline:
    """The inside of a `MultiscaleSpace`, for this package's solvers. All is collective."""

    options: PatchOptions
    auxiliary: Auxiliary
    scaling: Rescaling | None
    galerkin: GalerkinSpace
    modal: Modal | None = None
    _operator: PatchOperator | None = field(default=None, repr=False)
    revision: int = 0  # rises with each update, which replaces all of the above but the options

    @classmethod
    def build(
        cls, forms: BlockForms, rule: ModeRule, options: PatchOptions, progress: Progress
    ) -> "Offline":
        auxiliary = solve_blocks(forms, rule, options.prefix + "block_", progress)
        return cls._from_modes(forms, auxiliary, options, progress)

    @classmethod
    def _from_modes(
        cls, forms: BlockForms, auxiliary: Auxiliary, options: PatchOptions, progress: Progress
    ) -> "Offline":
        return_freed_memory()
        layout, operator = forms.layout, PatchOperator(forms, auxiliary, options)
        basis, reacted = operator.basis(_storage_type(forms, options), progress)
        scaling = completion = None
        if options.variant == "rescaled":
            # Without localisation, the basis, `reacted` and `outer` would add up to the constants.
            constants = constant_fields(layout)
            inner, outer = reacted.copy(), operator.extend(constants)
            basis.add_to(inner, auxiliary.coordinates(basis.sharing, constants))
            scaling = Rescaling.of(layout, inner + outer)
            for block in range(len(layout.blocks)):
                scaling.apply(basis.on_block(block)[1], block)
            if "mass" in forms.forms or layout.comm.allreduce(int(reacted.any())):
                scaling.apply(outer.T)
                completion = constants - outer
        del operator
        return_freed_memory()
        progress("coarse matrices", 0, 1)
        galerkin = GalerkinSpace.of_basis(basis, forms, auxiliary.solving(options.prefix))
        _complete(galerkin, completion)
        progress("coarse matrices", 1, 1)
        return cls(options, auxiliary, scaling, galerkin)

    def update(self, rule: ModeRule, progress: Progress) -> bool:
        """Follow the present data of the forms, and say whether that changed a block.

        The added functions are dropped. A failure leaves everything as it was.
        """
        forms, changed = self.galerkin.forms.updated()
        if not changed.any():
            self.galerkin.forms = forms
            return False
        prefix = self.options.prefix + "block_"
        auxiliary = solve_blocks(forms, rule, prefix, progress, (self.auxiliary, changed))
        self.release_patches()
        new = self._corrected(forms, auxiliary, changed, progress)
        new = new or self._from_modes(forms, auxiliary, self.options, progress)
        new.revision = self.revision + 1
        new.galerkin.version += self.galerkin.version + 1
        vars(self).update(vars(new))
        return True

    def _corrected(
        self, forms: BlockForms, auxiliary: Auxiliary, changed: Mask, progress: Progress
    ) -> "Offline | None":
        """The result of an update near the changed blocks, unless all patches must be solved."""
        galerkin, layout = self.galerkin, forms.layout
        reach = Reach(layout, changed, self.options)
        is_single = self.storage_type is np.float32
        needs_double = _storage_type(forms, self.options) is np.float64
        if not reach.is_small or (is_single and needs_double):
            return None
        completion = None
        for group in galerkin.groups:
            if group.key == CONSTANTS:
                completion = np.zeros((layout.size, group.functions.count))
                group.functions.add_to(completion, np.eye(group.functions.count))
        old = Basis(galerkin.forms, self.auxiliary, galerkin.basis, self.scaling, completion)
        update = BasisUpdate(old, forms, auxiliary, self.options, reach)
        if update.needs_completion():
            return None
        new, change = update.run(progress)
        progress("coarse matrices", 0, 1)
        galerkin = galerkin.after(change, forms, auxiliary.solving(self.options.prefix))
        _complete(galerkin, new.completion)
        progress("coarse matrices", 1, 1)
        return Offline(self.options, auxiliary, new.scaling, galerkin)

    def correctors(self, mass_factor: float | None = None) -> Correctors:
        """For the energy A + mass_factor M; by default that of the basis."""
        options = self.options
        if mass_factor not in (None, options.mass_factor):
            options = replace(options, mass_factor=mass_factor, layers=1)

        def patches(blocks: Indices) -> PatchOperator:
            known = self._operator
            if known is None or known.options != options or not known.reaches(blocks):
                self._operator = known = None  # two halos at once would set the peak memory
                self._operator = PatchOperator(self.galerkin.forms, self.auxiliary, options, blocks)
            assert self._operator is not None
            return self._operator

        return Correctors(self.galerkin, self.auxiliary, self.scaling, options, patches)

    @property
    def storage_type(self) -> type:
        """That of the basis, which is exact enough for correctors too."""
        is_single = self.galerkin.basis.values.dtype == np.float32
        return np.float32 if anywhere(self.galerkin.layout.comm, is_single) else np.float64

    def release_patches(self) -> None:
        """Free the halo. It is built again if another corrector is needed."""
        self._operator = None


def _complete(galerkin: GalerkinSpace, completion: Floats | None) -> None:
    if completion is not None:
        functions = BlockFunctions.from_fields(galerkin.layout, completion)
        galerkin.add([AddedFunctions(CONSTANTS, functions)])


def _storage_type(forms: BlockForms, options: PatchOptions) -> type:
    diagonal = forms.basis_step(0.0).diagonal() + options.mass_factor * forms.mass.diagonal()
    layout, single = forms.layout, options.rtol >= 1e-6
    parts = layout.cell_dofs.parts[layout.copy_components]
    for part in np.unique(layout.cell_dofs.parts):  # each has its own units
        entries = diagonal[parts == part]
        top, bottom = entries.max(initial=0.0), entries.min(initial=np.inf)
        single &= largest(layout.comm, top) < _SINGLE_PRECISION_CONTRAST * smallest(
            layout.comm, bottom
        )
    return np.float32 if single else np.float64
