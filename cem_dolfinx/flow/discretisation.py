"""A flow model on its mesh."""

from functools import cached_property

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem

from cem_dolfinx.arrays import Floats
from cem_dolfinx.flow.connectivity import flowing_cells
from cem_dolfinx.flow.defaults import crossing_ease
from cem_dolfinx.flow.forms import FlowForms
from cem_dolfinx.flow.grid_mesh import GridMesh, corner_offsets
from cem_dolfinx.flow.laws import at_datum, nonlinear_key
from cem_dolfinx.flow.loads import Loads
from cem_dolfinx.flow.model import FlowModel
from cem_dolfinx.flow.potential import Potential, initial_excess
from cem_dolfinx.flow.pressure_field import PressureField, SplitNodes
from cem_dolfinx.parallel import summed


class Discretisation:
    """The mesh, the loads and the forms, which all runs of a model share. All is collective.

    `model` is the `given` one, or the linear model that agrees with it at the datum.
    """

    def __init__(self, model: FlowModel, comm: MPI.Comm) -> None:
        self.given, self.comm, self.nonlinear_key = model, comm, nonlinear_key(model)
        self.model = model = at_datum(model)
        self.flowing = flowing_cells(model)
        self.potential = Potential.of(model, self.given.fluid.reference_density)
        self.mesh = GridMesh(model.grid, self.flowing.mask, comm, crossing_ease(model))
        self.loads = Loads(model, self.mesh, self.flowing.mask)
        self.forms = FlowForms(self.given, model, self.mesh, self.flowing.mask, self.loads)
        self.initial_excess = initial_excess(model, self.mesh.nodes)
        volumes = fem.assemble_vector(self.forms.compile(self.forms.pore_volumes()))
        volumes.scatter_reverse(dolfinx.la.InsertMode.add)
        self._node_volumes = volumes.array[: self.mesh.size].copy()
        self.pore_volume = float(summed(comm, self._node_volumes.sum()))

    @cached_property
    def hardly_stores(self) -> bool:
        """Whether the box is closed, with next to no storage beside its transmissibility."""
        model, mesh = self.model, self.mesh
        if model.boundary or self.flowing.regions > 1 or not self.pore_volume:
            return False
        widths = [h[i] for h, i in zip(model.grid.spacing, mesh.cells, strict=True)]
        along = (
            mesh.on_cells(model.rock.permeability_along(a)) / h**2 for a, h in enumerate(widths)
        )
        transmissibility = (
            summed(self.comm, sum(along) @ self.loads.volumes) / model.fluid.viscosity
        )
        storage = model.fluid.compressibility * self.pore_volume / max(model.step_sizes)
        return bool(0 < storage < 1e-8 * transmissibility)

    def mass_gained(self, excess: Floats, nodal: bool) -> tuple[float, float]:
        """The net and the gross gain since the start, as volumes at the datum density.

        `nodal` says that the potential is linear between the nodes, and not the pressure.
        """
        if nodal:
            gain = self.potential.from_excess(excess) - self.potential.from_excess(
                self.initial_excess
            )
            gains = self.potential.compressibility * gain * self._node_volumes
            local = [gains.sum(), np.abs(gains).sum()]
        else:
            self.forms.assign(self.forms.excess, excess)
            local = [fem.assemble_scalar(form) for form in self._gains]
        net, gross = summed(self.comm, np.array(local))
        return float(net), float(gross)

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

    @cached_property
    def _gains(self) -> list[fem.Form]:
        return [
            self.forms.compile(self.forms.stored(measure)) for measure in (lambda gain: gain, abs)
        ]
