"""Factors on the rock of the two-point scheme."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from cem_dolfinx.arrays import Floats, Indices, Mask
from cem_dolfinx.flow.discrete.flow_mesh import on_cells_of
from cem_dolfinx.flow.discrete.forms import FlowForms
from cem_dolfinx.flow.discrete.rock_map import Coefficients, RockMap, RockWeights
from cem_dolfinx.flow.factors import CellFactors, faults_of
from cem_dolfinx.flow.model import FlowModel
from cem_dolfinx.flow.physics.network import CellNetwork, RockShares, in_series, rock_shares
from cem_dolfinx.flow.two_point.graph_mesh import Graph, GraphMesh
from cem_dolfinx.messages import from_root, only_on_root


class GraphRock(RockMap):
    """A factor f on a cell's permeability multiplies the rock's share of its half-transmissibility:

    T = (1 / (1 / h_1 + 1 / h_2) + fixed) * the faults' factors,    h = f * rock + fractures.
    """

    def __init__(
        self,
        model: FlowModel,
        mesh: GraphMesh,
        forms: FlowForms,
        network: CellNetwork,
        flowing: Mask,
    ) -> None:
        """`model` is that at the datum."""
        super().__init__(model, mesh, forms)
        self._mesh, self._network, self._flowing = mesh, network, flowing

    def network(self, factors: CellFactors) -> CellNetwork:
        """On rank 0."""
        network, shares, gain = self._network, self._shares, factors.permeability - 1
        halves = self._halves(factors)
        total = halves.sum(axis=1)
        return replace(
            network,
            transmissibilities=(in_series(halves) + shares.fixed) * self._on_faults(factors),
            first_shares=np.divide(halves[:, 1], total, out=0 * total + 0.5, where=total > 0),
            pore_volumes=network.pore_volumes + (factors.pore_volume - 1) * shares.pore_volumes,
            faces={face: all + gain * shares.faces[face] for face, all in network.faces.items()},
        )

    def _arrays(self, factors: CellFactors) -> list[Floats]:
        mesh, comm, sources = self._mesh, self._comm, self._sources
        network = only_on_root(comm, lambda: self.network(factors), self._network)
        is_real, inner = sources >= 0, self._is_inner
        table = only_on_root(
            comm, lambda: np.concatenate([network.transmissibilities, *network.faces.values()])
        )
        conducted = np.where(
            is_real, from_root(comm, table, sources * is_real), mesh.transmissibilities
        )
        values: list[Any] = [
            [conducted / self._model.fluid.viscosity],
            mesh.shared_out(network.pore_volumes),
        ]
        if len(self.functions) > 2:
            shares = mesh.first_shares.copy()
            found = from_root(comm, network.first_shares, sources[inner])
            shares[inner] = np.where(mesh.is_in_order[inner], found, 1 - found)
            values.append([shares])
        return [mesh.cell_function(*each).x.array for each in values]

    def _transposed(self, at: Coefficients, on_arrays: list[Floats]) -> RockWeights | None:
        mesh, sources, inner = self._mesh, self._sources, self._is_inner
        cells = int(np.prod(self._model.grid.cells))
        conducted, pores, *others = map(on_cells_of, self.functions, on_arrays)
        rows = self._row_count + cells * len(self._model.boundary)
        is_real = sources >= 0
        on_table = self._added_on_root(sources[is_real], conducted[0][is_real], rows)
        on_pores = self._added_on_root(mesh.end_cells, pores * mesh.end_shares, cells)
        signs = 2 * mesh.is_in_order[inner] - 1
        turned = signs * others[0][0][inner] if others else 0.0 * signs
        on_shares = self._added_on_root(sources[inner], turned, self._row_count)
        if at.factors is None:
            return None

        factors, shares, network = at.factors, self._shares, self.network(at.factors)
        on_table /= self._model.fluid.viscosity
        on_rows, on_faces = np.split(on_table, [self._row_count])
        halves, first = self._halves(factors), network.first_shares
        in_rock = shares.rock_halves * factors.permeability[network.pairs]
        in_rock = np.divide(in_rock, halves, out=0 * halves, where=halves > 0)
        # By the logarithms of the two halves: T's part in series has the shares of its resistance.
        series = on_rows * in_series(halves) * self._on_faults(factors)
        moved = on_shares * first * (1 - first)
        on_halves = np.column_stack([series * first - moved, series * (1 - first) + moved])
        permeability = np.bincount(network.pairs.ravel(), (on_halves * in_rock).ravel(), cells)
        for face, weights in zip(shares.faces.values(), on_faces.reshape(-1, cells), strict=True):
            permeability = permeability + weights * face * factors.permeability
        by_row = on_rows * network.transmissibilities
        return RockWeights(
            permeability.astype(float),
            on_pores * shares.pore_volumes * factors.pore_volume,
            {name: float(by_row[rows].sum()) for name, rows in self._faults.items()},
        )

    def _halves(self, factors: CellFactors) -> Floats:
        shares = self._shares
        return shares.rock_halves * factors.permeability[self._network.pairs] + shares.other_halves

    def _on_faults(self, factors: CellFactors) -> Floats:
        product = np.ones(len(self._network.pairs))
        for name, rows in self._faults.items():
            np.multiply.at(product, rows, factors.faults[name])
        return product

    @cached_property
    def _shares(self) -> RockShares:
        return rock_shares(self._model)

    @cached_property
    def _faults(self) -> dict[str, Indices]:
        """On rank 0, each one's rows in the network."""
        kept = self._shares.kept
        places = np.cumsum(kept) - 1
        listed = {name: np.asarray(rows) for name, rows in faults_of(self._model).items()}
        return {name: places[rows[kept[rows]]] for name, rows in listed.items()}

    @cached_property
    def _sources(self) -> Indices:
        """For each owned interval, as `Graph.sources`."""
        grid = self._model.grid
        graph = only_on_root(self._comm, lambda: Graph(grid, self._network, self._flowing))
        table = only_on_root(self._comm, lambda: graph.sources())
        return np.asarray(from_root(self._comm, table, self._mesh.cell_numbers))

    @cached_property
    def _row_count(self) -> int:
        return int(self._comm.bcast(only_on_root(self._comm, lambda: len(self._network.pairs))))

    @property
    def _is_inner(self) -> Mask:
        return (self._sources >= 0) & (self._sources < self._row_count)
