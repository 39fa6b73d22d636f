"""A flow model on its mesh."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property, partial

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.arrays import Floats
from cem_dolfinx.flow.defaults import crossing_ease
from cem_dolfinx.flow.discrete.flow_mesh import FlowMesh, boxes_of
from cem_dolfinx.flow.discrete.forms import FlowForms, RockFunctions
from cem_dolfinx.flow.discrete.loads import Loads, WellNodes
from cem_dolfinx.flow.discrete.pressure_field import FlowField
from cem_dolfinx.flow.discrete.rock_map import Coefficients, RockMap
from cem_dolfinx.flow.discrete.well_loading import MeanDensity
from cem_dolfinx.flow.model import FlowModel
from cem_dolfinx.flow.outline import ON_RANK_ZERO, cropped, made_on_root
from cem_dolfinx.flow.physics.connectivity import FlowingCells, flowing_cells
from cem_dolfinx.flow.physics.hydrostatics import density_at
from cem_dolfinx.flow.physics.laws import at_datum, nonlinear_key
from cem_dolfinx.flow.physics.potential import Potential
from cem_dolfinx.flow.wells.inflow import Inflow, MeanMobility
from cem_dolfinx.messages import asked_of_root, only_on_root
from cem_dolfinx.parallel import on_root, summed


class Discretisation(ABC):
    """The mesh, the loads and the forms, which all runs of a model share. All is collective.

    `model` is the `given` one, or the linear model that agrees with it at the datum. Only rank 0
    has their cell arrays, and those of `flowing`.
    """

    mesh: FlowMesh
    loads: Loads
    forms: FlowForms
    initial_excess: Floats
    is_everywhere = True  # whether every rank was given the model, and so wants whole results

    def __init__(self, model: FlowModel, comm: MPI.Comm) -> None:
        self.given, self.comm, fluid = model, comm, model.fluid
        self.nonlinear_key = on_root(comm, lambda: nonlinear_key(model))
        self.model = linear = (
            made_on_root(comm, lambda: at_datum(model)) if self.nonlinear_key else model
        )
        elsewhere = FlowingCells(ON_RANK_ZERO, ON_RANK_ZERO, 0)
        flowing = only_on_root(comm, lambda: flowing_cells(linear), elsewhere)
        self.flowing = replace(flowing, regions=comm.bcast(flowing.regions))
        density = fluid.reference_density * fluid.volume_factor
        self.potential = on_root(comm, lambda: Potential.of(linear, density))
        self._boxes = on_root(
            comm, lambda: boxes_of(flowing.mask, crossing_ease(linear), comm.size)
        )
        self._discretise()
        self._node_volumes = self.forms.assembled(self.forms.pore_volumes(self.forms.rock))
        self.pore_volume = float(summed(comm, self._node_volumes.sum()))

    @cached_property
    def hardly_stores(self) -> bool:
        """Whether the box is closed, with next to no storage beside its transmissibility."""
        model = self.model
        if model.boundary or self.flowing.regions > 1 or not self.pore_volume:
            return False
        transmissibility = self._total_transmissibility() / model.fluid.viscosity
        storage = model.fluid.compressibility * self.pore_volume / max(model.step_sizes)
        return bool(0 < storage < 1e-8 * transmissibility)

    def mass_gained(self, excess: Floats, nodal: bool, rock: RockFunctions) -> tuple[float, float]:
        """The net and the gross gain since the start, as volumes at the datum density.

        `nodal` says that the potential is linear between the nodes, and not the pressure.
        """
        if nodal:
            gain = self.potential.from_excess(excess) - self.potential.from_excess(
                self.initial_excess
            )
            gains = self.potential.compressibility * gain * self._node_volumes
        else:
            gains = self.forms.gains(excess, rock)
        net, gross = summed(self.comm, [gains.sum(), np.abs(gains).sum()])
        return float(net), float(gross)

    def pressures(self, excess: Floats) -> Floats:
        """At the owned dofs."""
        return self.potential.datum + excess

    def mean_density(self) -> MeanDensity:
        """At the mean pressure by pore volume."""
        weights, fluid = self._node_volumes / self.pore_volume, self.given.fluid
        at_rest, raised = (self.pressures(np.full(len(weights), u)) for u in (0.0, 1.0))
        start = float(summed(self.comm, weights @ at_rest))
        at_datum = density_at(fluid, self.potential.datum)
        return MeanDensity(
            sp.csc_array((weights * (raised - at_rest))[:, None]),
            lambda reading: float(density_at(fluid, start + reading) / at_datum),
        )

    def inflow(self, nodes: WellNodes) -> Inflow:
        """The law of the flow between a well and its nodes."""
        return MeanMobility(self.forms.law, nodes.moduli)

    @property
    @abstractmethod
    def rock_map(self) -> RockMap: ...

    @abstractmethod
    def region(self, label: int) -> Floats:
        """1 at the owned dofs of one of the flowing regions, and 0 at the others."""

    @abstractmethod
    def pressure_on_grid(self, excess: Floats) -> Floats | None:
        """On rank 0, the pressure at the grid's nodes or cells."""

    @abstractmethod
    def pressure_field(self, excess: Floats, rock: Coefficients | None) -> FlowField | None: ...

    @abstractmethod
    def pressure_piece(self, excess: Floats, rock: Coefficients | None) -> FlowField:
        """The field in this rank's box."""

    @cached_property
    def piece(self) -> FlowModel:
        """The model in this rank's box."""
        return asked_of_root(self.comm, self.mesh.box, partial(cropped, self.given))

    @abstractmethod
    def _discretise(self) -> None:
        """Make the mesh, the loads, the forms and the initial state."""

    @abstractmethod
    def _total_transmissibility(self) -> float: ...
