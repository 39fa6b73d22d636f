"""Sources, wells, probes and pressure faces on the graph, where each cell is one node."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.arrays import Floats, Indices, Mask, Sparse
from cem_dolfinx.flow.discrete.flow_mesh import Amounts
from cem_dolfinx.flow.discrete.loads import Loads, WellNodes
from cem_dolfinx.flow.model import CellIndex, FlowModel, Hydrostatic
from cem_dolfinx.flow.physics.network import CellNetwork, cell_centres
from cem_dolfinx.flow.two_point.equilibrium import Column, Equilibrium
from cem_dolfinx.flow.two_point.graph_mesh import GraphMesh
from cem_dolfinx.messages import only_on_root
from cem_dolfinx.parallel import on_root


@dataclass(frozen=True)
class _Places:
    """The first six have an entry for each cell of each well."""

    cells: Indices
    wells: Indices
    indices: Floats
    static: Floats
    stretch: Floats
    offsets: Floats  # u of the outside at time 0; 0 in a well
    probe_offsets: Floats
    in_wells: Column
    on_faces: Column


class GraphLoads(Loads):
    """A well's or a face's unknown is u of `Equilibrium`, at the mean depth of its cells."""

    def __init__(
        self,
        model: FlowModel,
        mesh: GraphMesh,
        flowing: Mask,
        network: CellNetwork,
        equilibrium: Equilibrium,
    ) -> None:
        super().__init__(model, flowing, mesh.comm)
        self._mesh, comm = mesh, mesh.comm
        self._places = places = on_root(comm, lambda: self._located(model, network, equilibrium))
        self.static, self.stretch, self.offsets = places.static, places.stretch, places.offsets

        def amounts() -> list[tuple[CellIndex, Floats]]:
            probes = [
                (cells, shares * equilibrium.profile(cell_centres(model.grid, cells)[:, 2])[1])
                for cells, shares in self._shares[self.probes]
            ]
            return self._shares[: self.probes.start] + probes

        self.on_nodes = mesh.on_cell_sets(amounts)
        self.exchange = only_on_root(  # in each cell
            comm, lambda: np.bincount(places.cells, places.indices, flowing.size).astype(float)
        )
        self._hold(mesh, mesh.dof_sides[:, None] == np.arange(len(model.boundary)))

    def _located(self, model: FlowModel, network: CellNetwork, equilibrium: Equilibrium) -> _Places:
        """On rank 0."""
        depths, count, mesh = network.centres[:, 2], self.probes.stop, self._mesh
        numbers = [np.ravel_multi_index(cells, model.grid.cells) for cells, _ in self._shares]
        cells = np.concatenate([np.empty(0, np.int64), *numbers])
        columns = np.repeat(np.arange(count), [len(each) for each in numbers])
        shares = np.concatenate([[], *(shares for _, shares in self._shares)])
        static, stretch = equilibrium.profile(depths[cells])
        in_well = (columns < self.probes.start) & (columns >= self.wells.start)
        wells = columns[in_well] - self.wells.start
        means = np.bincount(columns, shares * depths[cells], count)[self.wells]
        given = [
            depths[own[:1]].sum() if well.datum_depth is None else well.datum_depth
            for well, own in zip(model.wells, numbers[self.wells], strict=False)
        ]
        given += [equilibrium.depth] * len(model.outside)
        is_outside, offsets = in_well & (columns >= self.wells.start + self.own_wells), 0 * static
        pressures = np.concatenate([[], *(each.pressures for each in model.outside)])
        excess = pressures - equilibrium.datum
        offsets[is_outside] = (excess - static[is_outside]) / stretch[is_outside]
        start = model.initial_pressure
        datum = start.depth if isinstance(start, Hydrostatic) else equilibrium.depth
        faces = [depths[mesh.grid_nodes[mesh.sides == n]].mean() for n in range(len(network.faces))]
        return _Places(
            cells[in_well],
            wells,
            shares[in_well] * self.productivity[wells],
            static[in_well],
            stretch[in_well],
            offsets[in_well],
            np.bincount(columns, shares * static, count)[self.probes],
            Column(equilibrium, np.array(given), means),
            Column(equilibrium, np.array(datum), np.array(faces)),
        )

    def on_dofs(self, amounts: Amounts) -> Sparse:
        return self._mesh.on_cell_sets(amounts)

    def well_nodes(self, modulus: Any) -> WellNodes:
        mesh, places = self._mesh, self._places
        each = np.transpose(np.unravel_index(places.cells, mesh.grid.cells))[:, :, None]
        columns = mesh.on_cell_sets(lambda: [(tuple(cell), np.ones(1)) for cell in each])
        moduli = np.nan_to_num(mesh.at(places.cells, modulus))
        own = np.arange(len(places.cells) + 1)
        indices = sp.csr_array((places.indices, own[:-1], own), shape=(len(own) - 1,) * 2)
        return WellNodes(columns, places.wells, indices, moduli)

    def in_wells(self, excess: Floats) -> Floats:
        return self._places.in_wells.to_unknown(excess)

    def at_well_datums(self, unknown: Floats) -> Floats:
        return self._places.in_wells.to_excess(unknown)

    def datum_slopes(self, unknown: Floats) -> Floats:
        return self._places.in_wells.excess_slopes(unknown)

    def on_faces(self, excess: Floats) -> Floats:
        return self._places.on_faces.to_unknown(excess)

    def in_probes(self, readings: Floats) -> Floats:
        return np.asarray(readings + self._places.probe_offsets)
