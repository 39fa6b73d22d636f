"""Factors on the rock of a mesh of elements."""

import numpy as np

from cem_dolfinx.arrays import Floats
from cem_dolfinx.flow.discrete.flow_mesh import FlowMesh, on_cells_of
from cem_dolfinx.flow.discrete.forms import FlowForms
from cem_dolfinx.flow.discrete.rock_map import Coefficients, RockMap, RockWeights
from cem_dolfinx.flow.factors import CellFactors
from cem_dolfinx.flow.model import FlowModel


class ElementRock(RockMap):
    """Each factor multiplies one coefficient in its own cell. Fractures stay as they are."""

    def __init__(self, model: FlowModel, mesh: FlowMesh, forms: FlowForms) -> None:
        super().__init__(model, mesh, forms)
        self._mesh, self._rock = mesh, forms.rock.functions

    def _arrays(self, factors: CellFactors) -> list[Floats]:
        both = (factors.permeability, factors.pore_volume) if factors else (None, None)
        return [
            self._mesh.cell_function(*(on_cells_of(given) * self._mesh.on_cells(values))).x.array
            for given, values in zip(self._rock, both, strict=True)
        ]

    def _transposed(self, at: Coefficients, on_arrays: list[Floats]) -> RockWeights | None:
        shape = self._model.grid.cells
        cells, count = np.ravel_multi_index(self._mesh.cells, shape), int(np.prod(shape))
        permeability, pores = (
            self._added_on_root(cells, on_cells_of(function, values * weights).sum(axis=0), count)
            for function, values, weights in zip(self.functions, at.arrays, on_arrays, strict=True)
        )
        return None if self._comm.rank else RockWeights(permeability, pores, {})
