"""A flow model in the two-point scheme."""

from dataclasses import fields
from functools import cached_property

import numpy as np

from cem_dolfinx.arrays import Floats
from cem_dolfinx.flow.discrete.discretisation import Discretisation
from cem_dolfinx.flow.discrete.loads import WellNodes
from cem_dolfinx.flow.discrete.pressure_field import CellField
from cem_dolfinx.flow.discrete.rock_map import Coefficients
from cem_dolfinx.flow.model import FACES, Aquifer, CellRange, CornerPointGrid
from cem_dolfinx.flow.outline import ON_RANK_ZERO
from cem_dolfinx.flow.physics import hexahedra
from cem_dolfinx.flow.physics.hydrostatics import density_at
from cem_dolfinx.flow.physics.network import CellNetwork, cell_extents, cell_network
from cem_dolfinx.flow.two_point.equilibrium import Equilibrium, initial_unknown
from cem_dolfinx.flow.two_point.graph_forms import GraphForms
from cem_dolfinx.flow.two_point.graph_loads import GraphLoads
from cem_dolfinx.flow.two_point.graph_mesh import GraphMesh
from cem_dolfinx.flow.two_point.graph_rock import GraphRock
from cem_dolfinx.flow.wells.inflow import CellMobility, Inflow, WithOutside
from cem_dolfinx.messages import asked_of_root, only_on_root
from cem_dolfinx.parallel import on_root, summed


class TwoPointScheme(Discretisation):
    mesh: GraphMesh
    loads: GraphLoads

    def _discretise(self) -> None:
        model, flowing, comm = self.model, self.flowing.mask, self.comm
        elsewhere = CellNetwork(*[ON_RANK_ZERO] * len(fields(CellNetwork)))
        self._network = network = only_on_root(comm, lambda: cell_network(model), elsewhere)
        equilibrium = on_root(comm, lambda: Equilibrium.of(self.given))
        self.mesh = mesh = GraphMesh(model.grid, network, flowing, comm, self._boxes)
        self.loads = loads = GraphLoads(model, mesh, flowing, network, equilibrium)
        self._initial = only_on_root(comm, lambda: initial_unknown(self.given, equilibrium))
        self.initial_excess = start = mesh.at_dofs(self._initial)
        self.forms = GraphForms(self.given, model, mesh, network, loads, equilibrium, start)
        self._static, self._stretch = only_on_root(
            comm, lambda: equilibrium.profile(network.centres[:, 2]), (ON_RANK_ZERO,) * 2
        )
        self._profile = mesh.at_dofs(self._static), mesh.at_dofs(self._stretch)

    def inflow(self, nodes: WellNodes) -> Inflow:
        """It matches the flux between two cells."""
        loads = self.loads
        if self.forms.has_potential and not loads.outside:
            return super().inflow(nodes)
        inflow = CellMobility(self.forms.law, nodes.moduli, loads.static, loads.stretch)
        if not loads.outside:
            return inflow
        is_aquifer = [False] * loads.own_wells + [isinstance(e, Aquifer) for e in loads.outside]
        return WithOutside(inflow, loads.offsets, np.array(is_aquifer)[nodes.wells])

    @cached_property
    def rock_map(self) -> GraphRock:
        return GraphRock(self.model, self.mesh, self.forms, self._network, self.flowing.mask)

    def region(self, label: int) -> Floats:
        return np.asarray(self.mesh.at_dofs(self.flowing.labels) == label, float)

    def pressures(self, excess: Floats) -> Floats:
        static, stretch = self._profile
        return self.potential.datum + static + stretch * excess

    def pressure_on_grid(self, excess: Floats) -> Floats | None:
        """On rank 0, the cells' pressures; NaN in inactive cells."""
        values = self.mesh.gather(excess)
        return None if values is None else self._in_cells(values)

    def pressure_field(self, excess: Floats, rock: Coefficients | None) -> CellField | None:
        if (values := self.mesh.gather(excess)) is None:
            return None
        pressures = self._in_cells(values)
        network = self.rock_map.network(rock.factors) if rock and rock.factors else self._network
        return CellField(pressures, self._velocities(pressures, values, network))

    def pressure_piece(self, excess: Floats, rock: Coefficients | None) -> CellField:
        """Only rank 0 has the network that gives the velocities."""
        whole = self.pressure_field(excess, rock)

        def cut(box: CellRange) -> CellField:
            assert whole is not None
            return CellField(whole.pressures[box].copy(), whole.velocities[box].copy())

        return asked_of_root(self.comm, self.mesh.box, cut)

    def _total_transmissibility(self) -> float:
        return float(summed(self.comm, self.mesh.transmissibilities.sum()))

    def _in_cells(self, values: Floats) -> Floats:
        unknown = self.mesh.onto_cells(values, self._initial)
        excess = (self._static + self._stretch * unknown.ravel()).reshape(unknown.shape)
        return np.where(self.model.rock.active, self.potential.datum + excess, np.nan)

    def _velocities(self, pressures: Floats, values: Floats, network: CellNetwork) -> Floats:
        """Each face's outflow times the way to it, summed, over the cell's volume."""
        grid, given, mesh = self.model.grid, self.given, self.mesh
        excess = np.nan_to_num(pressures.ravel() - self.potential.datum)
        densities = density_at(given.fluid, self.potential.datum + excess)
        opening = np.exp(
            np.broadcast_to(given.rock.permeability_modulus, grid.cells).ravel() * excess
        )
        mobility = self.forms.law.mobility(excess) * opening / self.model.fluid.viscosity
        mobility *= density_at(given.fluid, self.potential.datum) / densities

        first, second = network.pairs.T
        heads = given.gravity * (network.centres[second, 2] - network.centres[first, 2])
        drops = excess[first] - excess[second] + heads * (densities[first] + densities[second]) / 2
        flows = network.transmissibilities * drops * mobility[np.where(drops > 0, first, second)]
        flows *= self.flowing.mask.ravel()[first]
        through = np.zeros((3, excess.size))  # the flows in at one face and out at the other, added
        for cells in (first, second):
            np.add.at(through, (network.axes, cells), flows)
        unknown = mesh.onto_cells(values, self._initial).ravel()
        for number, (face, to_face) in enumerate(network.faces.items()):
            (axis, upper), cells = (
                divmod(FACES.index(face), 2),
                mesh.grid_nodes[mesh.sides == number],
            )
            drops = self._stretch[cells] * (unknown[cells] - values[mesh.sides == number])
            through[axis, cells] += (2 * upper - 1) * to_face[cells] * drops * mobility[cells]

        through = (through / np.where(network.volumes > 0, network.volumes, np.inf)).T
        through = through.reshape(*grid.cells, 3)
        if not isinstance(grid, CornerPointGrid):
            return np.asarray(through * cell_extents(grid) / 2)
        return np.asarray(np.einsum("...a,...ax->...x", through, self._half_axes))

    @cached_property
    def _half_axes(self) -> Floats:
        grid = self.model.grid
        assert isinstance(grid, CornerPointGrid)
        return np.stack([hexahedra.half_axes(grid.corners, axis) for axis in range(3)], axis=-2)
