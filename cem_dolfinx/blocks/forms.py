"""The user's forms: checked, compiled, and assembled on the blocks when first needed."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from cem_dolfinx import kernels
from cem_dolfinx.arrays import Floats, Mask, Sparse, runs
from cem_dolfinx.blocks.facets import require_ghost_cells
from cem_dolfinx.blocks.form_data import FormData
from cem_dolfinx.blocks.layout import BlockLayout
from cem_dolfinx.blocks.submesh import BlockSubmeshes, with_blocks_of
from cem_dolfinx.dolfinx_private import has_arguments_in
from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import summed

type AnyForm = ufl.Form | fem.Form


def compiled_bilinear(
    form: AnyForm, name: str, V: fem.FunctionSpace, options: Mapping[str, Any]
) -> fem.Form:
    """Compile a bilinear form on V, or say why it cannot be carried to the blocks."""
    if isinstance(form, ufl.Form):
        _check_integrals(name, [integral.integral_type() for integral in form.integrals()])
        if form.integrals_by_type("interior_facet"):
            require_ghost_cells(V.mesh, name)  # DOLFINx would raise on some ranks only
        form = fem.form(form, **options)
    if not isinstance(form, fem.Form) or form.rank != 2:
        raise InputError(f"{name}: expected a bilinear form")
    if not has_arguments_in(form, V):
        raise InputError(f"{name}: its test and trial functions must be in the energy's space")
    _check_integrals(name, [kind.name for kind in form.integral_types])
    if fem.IntegralType.interior_facet in form.integral_types:
        require_ghost_cells(V.mesh, name)
    return form


def _check_integrals(name: str, kinds: list[str]) -> None:
    for kind in kinds:
        if kind not in ("cell", "exterior_facet", "interior_facet"):
            raise InputError(f"{name}: {kind} integrals are not supported, only dx, ds and dS")


class BlockForms:
    """Block-diagonal matrices of the forms that define a space. Everything is collective.

    However late a matrix is assembled, it has the data that its form had when this was made.
    """

    def __init__(self, layout: BlockLayout, forms: Mapping[str, fem.Form]) -> None:
        self.layout, self.forms = layout, forms
        self._data = {name: FormData(form) for name, form in forms.items()}
        self._matrices: dict[str, Sparse] = {}

    @cached_property
    def submeshes(self) -> BlockSubmeshes:
        return BlockSubmeshes(self.layout)

    def assemble(self, name: str, chosen: Mask | None = None) -> Sparse | None:
        """A form's matrix, complete on all blocks or on the chosen ones."""
        if name not in self.forms:
            return None
        with self._data[name].restored():
            return self.submeshes.assemble(self.forms[name], name, chosen)

    def are_current(self) -> bool:
        """Whether every Function and Constant of the forms still has the same values."""
        current = all(data.is_current() for data in self._data.values())
        return not self.layout.comm.allreduce(int(not current))

    def updated(self) -> tuple["BlockForms", Mask]:
        """The forms with their present data, and which of all blocks that has changed."""
        layout, new = self.layout, BlockForms(self.layout, self.forms)
        new.submeshes = self.submeshes
        changes = {name: self._changed_blocks(name, new) for name in self.forms}
        for name, changed in changes.items():
            if name != "weight" and name not in new._matrices and not changed.all():
                part = new.assemble(name, changed) if changed.any() else None
                own = changed[layout.blocks]
                new._matrices[name] = with_blocks_of(self._matrix(name), part, layout.starts, own)
        return new, np.any(list(changes.values()), axis=0)

    def _changed_blocks(self, name: str, new: "BlockForms") -> Mask:
        layout, data = self.layout, self._data[name]
        if not layout.comm.allreduce(int(not data.constants_are_current())):
            return layout.among_blocks(layout.labels_with_ghosts[data.changed_cells()])
        # A Constant may belong to a few cells, and only the matrices can tell.
        before: Sparse
        after: Sparse
        before, after = (
            f.assemble(name) if name == "weight" else f._matrix(name) for f in (self, new)
        )
        return layout.among_blocks(layout.copy_blocks[np.diff((before != after).indptr) > 0])

    def _matrix(self, name: str) -> Sparse:
        if name not in self._matrices:
            matrix: Sparse = self.assemble(name)
            for other in self._matrices.values():
                if have_one_pattern(matrix, other):
                    matrix.indptr, matrix.indices = other.indptr, other.indices
            self._matrices[name] = matrix
        return self._matrices[name]

    @property
    def energy(self) -> Sparse:
        return self._matrix("energy")

    @cached_property
    def exchange(self) -> Floats:
        """The diagonal of that form's matrix, as a load on the blocks."""
        if "exchange" not in self.forms:
            return np.zeros(self.layout.size)
        matrix = self._matrix("exchange")
        diagonal: Floats = matrix.diagonal()
        rest = abs(matrix).sum(axis=1) - diagonal
        if self.layout.comm.allreduce(int(not np.all(rest <= 1e-9 * diagonal.max(initial=0.0)))):
            raise InputError(
                "exchange: its matrix must be diagonal, finite and not negative. Integrate at the "
                "nodes, or give the form as `reaction`."
            )
        return diagonal

    @cached_property
    def stiffness(self) -> Sparse:
        """The energy, with the reaction and the exchange."""
        return self._with_exchange(self.basis_step(0.0))

    @cached_property
    def mass(self) -> Sparse:
        return (
            self._matrix("mass") if "mass" in self.forms else sp.csr_array((self.layout.size,) * 2)
        )

    def step(self, mass_factor: float) -> Sparse:
        """The stiffness plus a multiple of the mass."""
        return matrix_sum(self.stiffness, self.mass, mass_factor)

    def basis_step(self, mass_factor: float) -> Sparse:
        """The same without the exchange: the energy of the basis."""
        matrix = matrix_sum(self.energy, self.mass, mass_factor)
        return matrix + self._matrix("reaction") if "reaction" in self.forms else matrix

    def _with_exchange(self, matrix: Sparse) -> Sparse:
        rows = np.flatnonzero(self.exchange)
        if not rows.size:
            return matrix
        entries = runs(matrix.indptr, rows)
        owners = np.repeat(rows, np.diff(matrix.indptr)[rows])
        on_diagonal = entries[matrix.indices[entries] == owners]
        if len(on_diagonal) < len(rows):
            return matrix + sp.diags_array(self.exchange)
        values = matrix.data.copy()
        values[on_diagonal] += self.exchange[rows]
        return sp.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)


def matrix_sum(first: Sparse, second: Sparse, factor: float) -> Sparse:
    """first + factor second. Where the two have one pattern, the sum shares it."""
    if not factor:
        return first
    if not have_one_pattern(first, second):
        return first + factor * second
    values = factor * second.data
    values += first.data
    return sp.csr_array((values, first.indices, first.indptr), shape=first.shape)


def have_one_pattern(first: Sparse, second: Sparse) -> bool:
    pairs = (first.indptr, second.indptr), (first.indices, second.indices)
    return all(
        a.shape == b.shape and (a.ctypes.data == b.ctypes.data or (a == b).all()) for a, b in pairs
    )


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
        return max(float(summed(self._layout.comm, local)), 0.0)

    def energy_load(self, field: Floats) -> Floats:
        """The energy's matrix times a field."""
        copies = self._layout.to_blocks(field)
        return self._layout.sum_to_mesh(kernels.multiply(self._forms.energy, copies))

    def block_energies(self, fields: Floats) -> Floats:
        """The squared energy norm of some columns together, on each of this rank's blocks."""
        layout = self._layout
        copies = layout.to_blocks(fields)
        density = np.einsum("ij,ij->i", copies, kernels.multiply(self._forms.energy, copies))
        return layout.block_sums(density).clip(0)
