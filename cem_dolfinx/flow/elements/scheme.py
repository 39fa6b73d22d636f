"""A flow model in Q1 elements."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.arrays import Floats
from cem_dolfinx.flow.defaults import crossing_ease
from cem_dolfinx.flow.discrete.discretisation import Discretisation
from cem_dolfinx.flow.discrete.pressure_field import PressureField, SplitNodes
from cem_dolfinx.flow.elements.element_checks import leak_warning
from cem_dolfinx.flow.elements.element_forms import ElementForms
from cem_dolfinx.flow.elements.element_loads import ElementLoads
from cem_dolfinx.flow.elements.grid_mesh import GridMesh, corner_offsets
from cem_dolfinx.flow.physics.potential import initial_excess
from cem_dolfinx.parallel import summed, warn


class Elements(Discretisation):
    mesh: GridMesh
    loads: ElementLoads

    def _discretise(self) -> None:
        model, flowing = self.model, self.flowing.mask
        self.mesh = GridMesh(model.grid, flowing, self.comm, crossing_ease(model))
        if message := leak_warning(model, flowing):
            warn(self.comm, message)
        self.loads = ElementLoads(model, self.mesh, flowing)
        self.forms = ElementForms(self.given, model, self.mesh, flowing, self.loads)
        self.initial_excess = initial_excess(model, self.mesh.nodes)

    def region(self, label: int) -> Floats:
        cells = (self.flowing.labels[self.mesh.cells] == label).astype(float)
        return np.asarray(self.mesh.spread(sp.csc_array(cells[:, None])).toarray()[:, 0] > 0, float)

    def pressure_on_grid(self, excess: Floats) -> Floats | None:
        """On rank 0, the pressure at all grid nodes; NaN at those that touch no active cell."""
        values = self.mesh.gather(excess)
        if values is None:
            return None
        grid, shape = self.model.grid, self.mesh.node_shape
        pressure = np.full(shape, np.nan)
        if not self.flowing.mask.all():
            touched = np.zeros(shape, dtype=bool)
            for offset in corner_offsets(grid.dim):
                window = tuple(slice(o, o + n) for o, n in zip(offset, grid.cells, strict=True))
                touched[window] |= np.asarray(self.model.rock.active, dtype=bool)
            pressure[touched] = initial_excess(self.model, np.nonzero(touched))
        pressure.ravel()[self.mesh.grid_nodes] = values
        pressure += self.potential.datum
        return pressure

    def pressure_field(self, excess: Floats) -> PressureField | None:
        nodal, values = self.pressure_on_grid(excess), self.mesh.gather(excess)
        if nodal is None or values is None:
            return None
        return PressureField(nodal, self._split_nodes.cells(values, self.potential.datum))

    @cached_property
    def _split_nodes(self) -> SplitNodes:
        return SplitNodes(self.model, self.flowing.mask)

    def _total_transmissibility(self) -> float:
        model, mesh = self.model, self.mesh
        widths = [h[i] for h, i in zip(model.grid.spacing, mesh.cells, strict=True)]
        along = (
            mesh.on_cells(model.rock.permeability_along(a)) / h**2 for a, h in enumerate(widths)
        )
        return float(summed(self.comm, sum(along) @ self.loads.volumes))
