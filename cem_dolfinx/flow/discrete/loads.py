"""Sources, wells, probes and pressure faces as vectors on the mesh."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from cem_dolfinx.arrays import Floats, Indices, Mask, Sparse
from cem_dolfinx.flow.discrete.flow_mesh import Amounts, FlowMesh
from cem_dolfinx.flow.model import CellIndex, CellRange, FlowModel, cell_index
from cem_dolfinx.flow.physics.aquifers import outside_indices
from cem_dolfinx.flow.physics.network import cell_volumes
from cem_dolfinx.flow.physics.wells import well_indices
from cem_dolfinx.messages import only_on_root


@dataclass(frozen=True)
class WellNodes:
    """The nodes of all wells. Only the columns differ between the ranks."""

    columns: Sparse  # each picks one dof
    wells: Indices
    indices: Sparse  # [node, cell of a well]: over the viscosity at the datum
    moduli: Floats


class Loads(ABC):
    """One column for each source, then each well, then each probe. Each column sums to 1.

    A column is both the load of a unit rate and the row that gives the mean over its cells. Under
    gravity the unknown is not the pressure less the datum, and a subclass converts between them.
    The model's `outside` counts as further wells, after its `own_wells`.
    """

    on_nodes: Sparse

    def __init__(self, model: FlowModel, flowing: Mask, comm: MPI.Comm) -> None:
        self.own_wells, self.outside = len(model.wells), model.outside
        wells = self.own_wells + len(model.outside)
        counts = np.cumsum([len(model.sources), wells, len(model.probes)])
        self.sources, self.wells, self.probes = map(slice, [0, *counts], counts)
        weights = only_on_root(comm, lambda: _weights(model, flowing), [])
        totals = comm.bcast(np.array([each.sum() for _, each in weights]))
        self.productivity = totals[self.wells] / model.fluid.viscosity
        self.well_sizes: list[int] = comm.bcast([each.size for _, each in weights[self.wells]])
        self._shares = [(cells, each / (each.sum() or 1.0)) for cells, each in weights]  # on rank 0

    @abstractmethod
    def on_dofs(self, amounts: Amounts) -> Sparse:
        """A column of owned values for each set of cells. Collective."""

    @abstractmethod
    def well_nodes(self, modulus: Any) -> WellNodes:
        """Collective."""

    def in_wells(self, excess: Floats) -> Floats:
        """The unknown in each well, from its bottom-hole pressure less the datum."""
        return excess

    def at_well_datums(self, unknown: Floats) -> Floats:
        """The inverse of `in_wells`."""
        return unknown

    def datum_slopes(self, unknown: Floats) -> Floats:
        """The derivative of `at_well_datums`."""
        return np.ones(len(unknown))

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


def _weights(model: FlowModel, flowing: Mask) -> list[tuple[CellIndex, Floats]]:
    def by_volume(box: CellRange) -> tuple[CellIndex, Floats]:
        cells = cell_index(box, model.grid)
        return cells, cell_volumes(model.grid, cells) * flowing[cells]

    weights = [by_volume(source.cells) for source in model.sources]
    weights += well_weights(model, flowing)
    for each in model.outside:
        cells = cell_index(each.cells, model.grid)
        weights.append((cells, outside_indices(model, each) * flowing[cells]))
    return weights + list(map(by_volume, model.probes.values()))


def well_weights(model: FlowModel, flowing: Mask) -> list[tuple[CellIndex, Floats]]:
    """Each well's cells, and their indices."""
    return [
        (cell_index(well.cells, model.grid), well_indices(model, n, flowing).ravel())
        for n, well in enumerate(model.wells)
    ]
