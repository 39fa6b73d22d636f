"""Sources, wells, probes and pressure faces as vectors on the mesh."""

import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from numpy.typing import NDArray

from cem_dolfinx.arrays import Floats, Indices, Sparse
from cem_dolfinx.flow.forcing import Forcing
from cem_dolfinx.flow.grid_mesh import GridMesh
from cem_dolfinx.flow.model import FACES, CellRange, FlowModel
from cem_dolfinx.flow.wells import well_indices


class Loads:
    """One column for each source, then each well, then each probe. Each column sums to 1.

    A column is both the load of a unit rate and the row that gives the mean over its cells.
    """

    def __init__(self, model: FlowModel, mesh: GridMesh, flowing: NDArray[np.bool_]) -> None:
        grid = model.grid
        self.volumes = np.prod(
            [h[i] for h, i in zip(grid.spacing, mesh.cells, strict=True)], axis=0
        )
        counts = np.cumsum([len(model.sources), len(model.wells), len(model.probes)])
        self.sources, self.wells, self.probes = map(slice, [0, *counts], counts)

        def by_volume(cells: CellRange) -> tuple[Indices, Floats]:
            widths = np.ix_(*(h[s] for h, s in zip(grid.spacing, cells, strict=True)))
            volumes = np.prod(np.broadcast_arrays(*widths), axis=0) * flowing[cells]
            return mesh.locate(cells, volumes / volumes.sum())

        indices = [well_indices(model, n, flowing) for n in range(len(model.wells))]
        self.productivity = np.array([wi.sum() for wi in indices]) / model.fluid.viscosity
        shares = [by_volume(source.cells) for source in model.sources]
        shares += [
            mesh.locate(w.cells, wi / wi.sum()) for w, wi in zip(model.wells, indices, strict=True)
        ]
        shares += [by_volume(cells) for cells in model.probes.values()]
        self.on_cells = _columns(shares, len(self.volumes))
        self.on_nodes = mesh.spread(self.on_cells)

        # A node on two faces is shared between them.
        on_face = np.zeros((mesh.size, len(model.boundary)))
        for column, face in enumerate(model.boundary):
            axis, upper = divmod(FACES.index(face), 2)
            on_face[:, column] = mesh.nodes[axis] == upper * grid.cells[axis]
        self.fixed = on_face.any(axis=1)
        self.faces = sp.csc_array(on_face / np.maximum(on_face.sum(axis=1, keepdims=True), 1))
        marked = fem.Function(mesh.space)
        marked.x.array[: mesh.size] = self.fixed
        marked.x.scatter_forward()
        self.bcs = [
            fem.dirichletbc(0.0, np.flatnonzero(marked.x.array).astype(np.int32), mesh.space)
        ]

    def amplitudes(self, forcing: Forcing, means: Floats) -> Floats:
        """The factor of each column in the equations, given each column's mean potential.

        A well gives productivity * (its potential - the mean), and the stiffness holds the
        second term.
        """
        factors = np.zeros(means.shape)
        factors[self.sources] = forcing.source_rates
        factors[self.wells] = (self.productivity * self._well_potentials(forcing, means).T).T
        return factors

    def reported_potentials(self, forcing: Forcing, means: Floats) -> Floats:
        """The means, but for each well the potential inside it."""
        potentials = means.copy()
        potentials[self.wells] = self._well_potentials(forcing, means)
        return potentials

    def _well_potentials(self, forcing: Forcing, means: Floats) -> Floats:
        values = forcing.well_values.T
        return np.where(forcing.by_rate, means[self.wells].T + values / self.productivity, values).T


def _columns(entries: list[tuple[Indices, Floats]], size: int) -> Sparse:
    columns = [
        sp.csc_array((values, rows, [0, len(rows)]), shape=(size, 1)) for rows, values in entries
    ]
    return sp.hstack([sp.csc_array((size, 0)), *columns], format="csc")
