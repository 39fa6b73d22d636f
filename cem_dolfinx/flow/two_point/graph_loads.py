"""Sources, wells, probes and pressure faces on the graph, where each cell is one node."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.arrays import Floats, Mask, Sparse
from cem_dolfinx.flow.discrete.flow_loading import NonlinearLoading, WellState
from cem_dolfinx.flow.discrete.loads import Loads, WellNodes
from cem_dolfinx.flow.model import CellIndex, FlowModel, Hydrostatic
from cem_dolfinx.flow.physics.network import CellNetwork
from cem_dolfinx.flow.two_point.equilibrium import Column, Equilibrium
from cem_dolfinx.flow.two_point.graph_mesh import GraphMesh

_STEP = 10.0  # Pa, for the slope of the mobility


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
        super().__init__(model, flowing)
        self._mesh = mesh
        depths, count = network.centres[:, 2], self.probes.stop
        numbers = [np.ravel_multi_index(cells, model.grid.cells) for cells, _ in self.shares]
        cells = np.concatenate([np.empty(0, np.int64), *numbers])
        columns = np.repeat(np.arange(count), [len(each) for each in numbers])
        shares = np.concatenate([[], *(shares for _, shares in self.shares)])
        static, stretch = equilibrium.profile(depths[cells])

        is_probe = columns >= self.probes.start
        self.on_nodes = mesh.columns(cells, columns, shares * np.where(is_probe, stretch, 1), count)
        self._probe_offsets = np.bincount(columns, shares * static, count)[self.probes]

        in_well = ~is_probe & (columns >= self.wells.start)
        self._cells, self._wells = cells[in_well], columns[in_well] - self.wells.start
        self._indices = shares[in_well] * self.productivity[self._wells]
        self.static, self.stretch = static[in_well], stretch[in_well]
        self.exchange = np.bincount(self._cells, self._indices, flowing.size).astype(float)

        means = np.bincount(columns, shares * depths[cells], count)[self.wells]
        given = [
            depths[own[:1]].sum() if well.datum_depth is None else well.datum_depth
            for well, own in zip(model.wells, numbers[self.wells], strict=True)
        ]
        self._in_wells = Column(equilibrium, np.array(given), means)
        start = model.initial_pressure
        self._on_faces = Column(
            equilibrium,
            np.array(start.depth if isinstance(start, Hydrostatic) else equilibrium.depth),
            np.array(
                [depths[mesh.grid_nodes[mesh.sides == n]].mean() for n in range(len(network.faces))]
            ),
        )
        sides = mesh.sides[mesh.dof_numbers]
        self._hold(mesh, sides[:, None] == np.arange(len(model.boundary)))

    def on_dofs(self, amounts: list[tuple[CellIndex, Floats]]) -> Sparse:
        numbers = [np.ravel_multi_index(cells, self._mesh.grid.cells) for cells, _ in amounts]
        columns = np.repeat(np.arange(len(amounts)), [len(each) for each in numbers])
        values = np.concatenate([values for _, values in amounts])
        return self._mesh.columns(np.concatenate(numbers), columns, values, len(amounts))

    def well_nodes(self, modulus: Any) -> WellNodes:
        count = len(self._cells)
        columns = self._mesh.columns(self._cells, np.arange(count), np.ones(count), count)
        moduli = np.broadcast_to(modulus, self._mesh.grid.cells).ravel()[self._cells]
        return WellNodes(sp.csc_array(columns), self._wells, self._indices, np.nan_to_num(moduli))

    def in_wells(self, excess: Floats) -> Floats:
        return self._in_wells.to_unknown(excess)

    def at_well_datums(self, unknown: Floats) -> Floats:
        return self._in_wells.to_excess(unknown)

    def on_faces(self, excess: Floats) -> Floats:
        return self._on_faces.to_unknown(excess)

    def in_probes(self, readings: Floats) -> Floats:
        return np.asarray(readings + self._probe_offsets)


class CellLoading(NonlinearLoading):
    """As in other simulators, a well's cell gives its index times its own mobility."""

    _loads: GraphLoads

    def _solved(self, readings: Floats, bounds: Floats) -> WellState:
        """The flows are linear in the well's pressure, so one correction finds it."""
        by_rate, rock, wells = bounds != 0, readings[self._nodes], self._well_nodes.wells
        pressures = np.where(by_rate | ~self._is_open, readings[self._loads.wells], self._held)
        conductance = self._of_cells(rock)
        flows = conductance * (pressures[wells] - rock)
        total = np.where(by_rate, self._by_well(conductance), 1.0)
        step = by_rate * (self._rates_at(bounds) - self._by_well(flows)) / total
        return WellState(bounds, pressures + step, flows + conductance * step[wells])

    def _flows(self, rock: Floats, well: Floats) -> Floats:
        return np.asarray(self._of_cells(rock) * (well - rock))

    def _tangents(self, rock: Floats, well: Floats) -> tuple[Floats, Floats]:
        below, conductance, above = self._of_cells(rock + _STEP * np.array([[-1], [0], [1]]))
        return conductance - (above - below) / (2 * _STEP) * (well - rock), conductance

    def _of_cells(self, unknown: Floats) -> Floats:
        stretch = self._loads.stretch
        return np.asarray(stretch * self._conductance(self._loads.static + stretch * unknown))
