"""Sources, wells, probes and pressure faces as vectors on the mesh."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from cem_dolfinx.arrays import Floats, Indices, Mask, Sparse
from cem_dolfinx.flow.discrete.flow_mesh import FlowMesh
from cem_dolfinx.flow.model import CellIndex, CellRange, FlowModel, cell_index
from cem_dolfinx.flow.physics.network import cell_volumes
from cem_dolfinx.flow.physics.wells import well_indices


@dataclass(frozen=True)
class WellNodes:
    """The nodes of all wells. Only the columns differ between the ranks."""

    columns: Sparse  # each picks one dof
    wells: Indices
    indices: Floats  # over the viscosity at the datum
    moduli: Floats


class Loads(ABC):
    """One column for each source, then each well, then each probe. Each column sums to 1.

    A column is both the load of a unit rate and the row that gives the mean over its cells. Under
    gravity the unknown is not the pressure less the datum, and a subclass converts between them.
    """

    on_nodes: Sparse

    def __init__(self, model: FlowModel, flowing: Mask) -> None:
        grid = model.grid
        counts = np.cumsum([len(model.sources), len(model.wells), len(model.probes)])
        self.sources, self.wells, self.probes = map(slice, [0, *counts], counts)

        def by_volume(box: CellRange) -> tuple[CellIndex, Floats]:
            cells = cell_index(box, grid)
            return cells, cell_volumes(grid, cells) * flowing[cells]

        indices = [well_indices(model, n, flowing).ravel() for n in range(len(model.wells))]
        self.productivity = np.array([wi.sum() for wi in indices]) / model.fluid.viscosity
        weights = [by_volume(source.cells) for source in model.sources]
        weights += zip(model.driven_cells[self.wells], indices, strict=True)
        weights += [by_volume(cells) for cells in model.probes.values()]
        self.shares = [(cells, each / (each.sum() or 1.0)) for cells, each in weights]

    @abstractmethod
    def on_dofs(self, amounts: list[tuple[CellIndex, Floats]]) -> Sparse:
        """A column of owned values for each set of cells, with their amounts. Collective."""

    @abstractmethod
    def well_nodes(self, modulus: Any) -> WellNodes:
        """Collective."""

    def in_wells(self, excess: Floats) -> Floats:
        """The unknown in each well, from its bottom-hole pressure less the datum."""
        return excess

    def at_well_datums(self, unknown: Floats) -> Floats:
        """The inverse of `in_wells`."""
        return unknown

    def on_faces(self, excess: Floats) -> Floats:
        return excess

    def in_probes(self, readings: Floats) -> Floats:
        """The probes' pressures less the datum."""
        return readings

    def _hold(self, mesh: FlowMesh, on_face: Mask) -> None:
        """Fix the dofs that [dof, face] marks. One on two faces is shared between them."""
        self.fixed = on_face.any(axis=1)
        self.faces = sp.csc_array(on_face / np.maximum(on_face.sum(axis=1, keepdims=True), 1))
        marked = fem.Function(mesh.space)
        marked.x.array[: mesh.size] = self.fixed
        marked.x.scatter_forward()
        self.bcs = [
            fem.dirichletbc(0.0, np.flatnonzero(marked.x.array).astype(np.int32), mesh.space)
        ]
