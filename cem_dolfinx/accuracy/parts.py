"""The parts of a mixed space have their own units, so each must count by its own energy."""

import numpy as np
import scipy.sparse.csgraph

from cem_dolfinx.arrays import Floats
from cem_dolfinx.blocks.element import component_of_dofs
from cem_dolfinx.blocks.forms import BlockForms, MeshMatrices
from cem_dolfinx.parallel import summed

_NOISE = 1e-14  # of the terms that cancel in an energy: a part with less is a constant


class Parts:
    """The sets of components that the energy does not couple. Everything here is collective."""

    def __init__(self, forms: BlockForms) -> None:
        layout, self._matrices = forms.layout, MeshMatrices(forms)
        of_component = layout.cell_dofs.parts
        self._comm, self.count = layout.comm, int(of_component.max()) + 1
        self._of_dofs = np.zeros(0, dtype=int)
        if self.count > 1:
            coupled, own = np.zeros((self.count,) * 2), of_component[layout.copy_components]
            rows, columns = forms.energy.nonzero()
            coupled[own[rows], own[columns]] = 1.0
            self.count, sets = scipy.sparse.csgraph.connected_components(
                summed(self._comm, coupled)
            )
            self._of_dofs = sets[of_component[component_of_dofs(layout.V)]]
            self._diagonal = layout.sum_to_mesh(forms.energy.diagonal())
        # A part that dies away keeps the scale of its largest energy so far.
        self._largest = self._present = np.zeros(self.count)

    def weights(self, field: Floats) -> Floats | float:
        """Factors for the dofs. With them, an error's energy over the field's is the sum of the
        parts' own such ratios."""
        if self.count == 1:
            return 1.0
        energies, terms = (
            summed(self._comm, np.bincount(self._of_dofs, field * load, self.count))
            for load in (self._matrices.energy_load(field), self._diagonal * field)
        )
        sizes = np.maximum(self._largest, energies * (energies > _NOISE * terms))
        self._present = sizes
        squares = np.divide(energies.sum(), sizes, where=sizes > 0, out=np.ones(self.count))
        return np.asarray(np.sqrt(np.maximum(squares, 1.0))[self._of_dofs])

    def accept(self) -> None:
        """The field of the last `weights` is a solution."""
        self._largest = self._present

    def apart(self, field: Floats) -> Floats:
        """A column for each part."""
        if self.count == 1:
            return field[:, None]
        return np.asarray(field[:, None] * (self._of_dofs[:, None] == np.arange(self.count)))
