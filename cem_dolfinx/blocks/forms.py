"""The user's forms: checked, compiled, and assembled on the blocks when first needed."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from cem_dolfinx import kernels
from cem_dolfinx.arrays import Floats, Sparse
from cem_dolfinx.blocks.layout import BlockLayout
from cem_dolfinx.blocks.submesh import BlockSubmeshes
from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import summed

type AnyForm = ufl.Form | fem.Form


def compiled_bilinear(
    form: AnyForm, name: str, V: fem.FunctionSpace, options: Mapping[str, Any]
) -> fem.Form:
    """Compile a bilinear form on V, or say why it cannot be carried to the blocks."""
    if isinstance(form, ufl.Form):
        _check_integrals(name, [integral.integral_type() for integral in form.integrals()])
        form = fem.form(form, **options)
    if not isinstance(form, fem.Form) or form.rank != 2:
        raise InputError(f"{name}: expected a bilinear form")
    if not all(V._cpp_object.contains(space) for space in form.function_spaces):
        raise InputError(f"{name}: its test and trial functions must be in the energy's space")
    _check_integrals(name, [kind.name for kind in form.integral_types])
    return form


def _check_integrals(name: str, kinds: list[str]) -> None:
    for kind in kinds:
        if kind not in ("cell", "exterior_facet"):
            raise InputError(f"{name}: {kind} integrals are not supported, only dx and ds")


class BlockForms:
    """Block-diagonal matrices of the forms that define a space. Everything is collective."""

    def __init__(self, layout: BlockLayout, forms: Mapping[str, fem.Form]) -> None:
        self.layout, self.forms = layout, forms

    @cached_property
    def submeshes(self) -> BlockSubmeshes:
        return BlockSubmeshes(self.layout)

    def assemble(self, name: str) -> Sparse | None:
        return self.submeshes.assemble(self.forms[name]) if name in self.forms else None

    @cached_property
    def energy(self) -> Sparse:
        return self.assemble("energy")

    @cached_property
    def stiffness(self) -> Sparse:
        """The energy, with the reaction if there is one."""
        reaction = self.assemble("reaction")
        return self.energy if reaction is None else self.energy + reaction

    @cached_property
    def mass(self) -> Sparse:
        mass = self.assemble("mass")
        return sp.csr_array((self.layout.size,) * 2) if mass is None else mass

    def step(self, mass_factor: float) -> Sparse:
        """The stiffness plus a multiple of the mass."""
        return self.stiffness + mass_factor * self.mass if mass_factor else self.stiffness


class MeshMatrices:
    """The same matrices, acting on owned dof values. Everything is collective."""

    def __init__(self, forms: BlockForms) -> None:
        self._forms, self._layout = forms, forms.layout

    def step(self, field: Floats, mass_factor: float, gain: Floats) -> Floats:
        """The stiffness times `field`, plus a multiple of the mass times `gain`."""
        copies = self._layout.to_blocks(field)
        product = kernels.multiply(self._forms.stiffness, copies)
        copies = copies if gain is field else self._layout.to_blocks(gain)
        product += mass_factor * kernels.multiply(self._forms.mass, copies)
        return self._layout.sum_to_mesh(product)

    def energy(self, field: Floats) -> float:
        """The squared energy norm."""
        copies = self._layout.to_blocks(field)
        local = float(copies @ kernels.multiply(self._forms.energy, copies))
        return max(float(self._layout.comm.allreduce(local)), 0.0)

    def block_energies(self, fields: Floats) -> Floats:
        """The squared energy norm of some columns together, on each block."""
        layout = self._layout
        copies = layout.to_blocks(fields)
        density = np.einsum("ij,ij->i", copies, kernels.multiply(self._forms.energy, copies))
        energies = np.bincount(layout.copy_blocks, density, layout.block_count)
        return summed(layout.comm, energies).clip(0)
