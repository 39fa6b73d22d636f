"""A flow model on its mesh."""

from functools import cached_property

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from cem_dolfinx.arrays import Floats
from cem_dolfinx.clock import Clock
from cem_dolfinx.flow.connectivity import flowing_cells
from cem_dolfinx.flow.defaults import contrast
from cem_dolfinx.flow.forms import FlowForms
from cem_dolfinx.flow.grid_mesh import GridMesh, corner_offsets
from cem_dolfinx.flow.loads import Loads
from cem_dolfinx.flow.model import FlowModel
from cem_dolfinx.flow.potential import Potential, initial_excess
from cem_dolfinx.flow.pressure_field import PressureField, SplitNodes
from cem_dolfinx.flow.settings import Formulation
from cem_dolfinx.parallel import summed


class Discretisation:
    """The mesh, the loads and the forms, which all runs of a model share. All is collective."""

    def __init__(self, model: FlowModel, comm: MPI.Comm) -> None:
        self.model, self.comm = model, comm
        self.flowing = flowing_cells(model)
        self.felt_contrast = contrast(model, felt=True)
        self.potential = Potential.of(model)
        self.mesh = GridMesh(model.grid, self.flowing.mask, comm)
        self.loads = Loads(model, self.mesh, self.flowing.mask)
        self.forms = FlowForms(model, self.mesh, self.flowing.mask, self.loads)
        self.initial_excess = initial_excess(model, self.mesh.nodes)
        self.untimed = Clock(comm, [])
        self._mass_load = self.compile(self.forms.mass_load())
        self.pore_volume = float(summed(comm, self.mass_times(np.ones(self.mesh.size)).sum()))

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

    def initial_unknown(self, formulation: Formulation) -> Floats:
        excess = self.initial_excess
        return self.potential.from_excess(excess) if formulation == "density" else excess

    def compile(self, form: ufl.Form) -> fem.Form:
        with self.untimed.running():
            return self.forms.compile(form)

    def compiled_jacobian(self) -> fem.Form:
        with self.untimed.running():
            return self.forms.compiled_jacobian

    def mass_times(self, field: Floats) -> Floats:
        if not self.comm.allreduce(int(field.any())):
            return np.zeros(len(field))
        self.forms.assign(self.forms.old_excess, field)
        vector = fem.assemble_vector(self._mass_load)
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        load: Floats = vector.array[: self.mesh.size].copy()
        return load

    def mass_gained(self, excess: Floats, nodal: bool) -> tuple[float, float]:
        """The net and the gross gain since the start, as volumes at the datum density.

        `nodal` says that the potential is linear between the nodes, and not the pressure.
        """
        if nodal:
            gain = self.potential.from_excess(excess) - self.potential.from_excess(
                self.initial_excess
            )
            gains = gain * self.mass_times(np.ones(len(gain)))
            local = [gains.sum(), np.abs(gains).sum()]
        else:
            self.forms.assign(self.forms.excess, excess)
            local = [fem.assemble_scalar(form) for form in self._gains]
        net, gross = self.potential.compressibility * summed(self.comm, np.array(local))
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
        return [self.compile(self.forms.stored(measure)) for measure in (lambda gain: gain, abs)]
