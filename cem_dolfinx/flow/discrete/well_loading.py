"""The loading of a model whose wells have equations of their own."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.arrays import Floats, Indices, Sparse
from cem_dolfinx.errors import SolverError
from cem_dolfinx.flow.discrete.flow_loading import FlowLoading
from cem_dolfinx.flow.discrete.loads import Loads, WellNodes
from cem_dolfinx.flow.physics.forcing import Forcing
from cem_dolfinx.flow.wells.controls import WellControls
from cem_dolfinx.flow.wells.equations import WellEquations, WellState
from cem_dolfinx.flow.wells.inflow import Inflow

_SAFE_SLOPE = 0.5  # of the secant's: with less, Newton's step lands beyond twice the way
_UNCHOSEN = np.zeros(0, dtype=int)


class WellLoading(FlowLoading):
    """The wells' nodes are further columns, after those of `Loads`.

    The regime is the wells' active controls. Until `begin` has chosen them, they are those that
    bind at the readings that a method is given. The wells' limits on the pressure, those on the
    rate, and their nodes' index factors are further `controls`.

    Attributes:
        rock_factors: On the index of each cell of each well, for the next call of `set`.
    """

    regime: Indices

    def __init__(
        self, loads: Loads, nodes: WellNodes, inflow: Inflow, storage: Floats, **description: Any
    ) -> None:
        super().__init__(loads, sp.hstack([loads.on_nodes, nodes.columns]), **description)
        self._well_nodes, self._nodes = nodes, slice(loads.probes.stop, None)
        self._storage, self._inflow = storage, inflow
        self._cell_of_node = nodes.indices.indices[nodes.indices.indptr[:-1]]
        self.rock_factors: Floats | float = 1.0
        self._last: tuple[Floats, Indices, WellEquations, WellState] | None = None

    def set(self, forcing: Forcing) -> None:
        super().set(forcing)
        nodes, storage, by_rate = self._well_nodes, self._storage, forcing.by_rate
        given = zip(forcing.index_factors, self._loads.well_sizes, strict=True)
        factors = np.concatenate([[], *(np.broadcast_to(each, size) for each, size in given)])
        self._cell_factors = factors * self.rock_factors
        indices = nodes.indices @ self._cell_factors
        self._wells = WellEquations(self._inflow, nodes.wells, indices, storage, storage, np.inf)
        self._controls = WellControls(forcing, self._wells.is_open, self._loads.in_wells)
        limits = (np.nan_to_num(forcing.well_limits) * kind for kind in (by_rate, ~by_rate))
        self.controls = np.concatenate([self.controls, *limits, factors[self._cell_of_node]])
        self.regime = _UNCHOSEN

    def at_rest(self, readings: Floats) -> tuple[Floats, Floats]:
        stored = self._storage * readings[self._loads.wells]
        return stored, self._levels(readings[self._loads.wells], readings[self._loads.probes])

    def begin(self, readings: Floats, stored: Floats, duration: float, last: Indices) -> None:
        self._wells = replace(self._wells, stored=stored, duration=duration)
        self.regime = self._controls.binding(self._rates_at(readings))

    def switch(self, readings: Floats) -> bool:
        active = self.regime
        self.regime = self._controls.following(active, self._rates_at(readings))
        return not np.array_equal(active, self.regime)

    def amplitudes(self, readings: Floats) -> Floats:
        factors = np.zeros(len(readings))
        factors[self._loads.sources] = self._forcing.source_rates
        factors[self._nodes] = self._state(readings).flows.rates
        return factors

    def slopes(self, readings: Floats) -> tuple[Floats, Sparse, Sparse]:
        diagonal, left, right = self._state(readings).slopes()
        others = sp.csr_array((self._nodes.start, left.shape[1]))
        left, right = (sp.vstack([others, side], format="csc") for side in (left, right))
        return np.pad(diagonal, (self._nodes.start, 0)), left, right

    def safe_slopes(self, readings: Floats) -> tuple[Floats, Sparse, Sparse]:
        """Far below a well that holds its pressure, a cell of gas takes hardly less as it fills, or
        even more. There the slope of the secant to the well's pressure stands in."""
        (diagonal, left, right), state = self.slopes(readings), self._state(readings)
        if self._inflow.is_linear:
            own, secants = diagonal[self._nodes], state.flows.by_well
            is_held = state.controls.on_pressures[self._well_nodes.wells] > 0
            diagonal[self._nodes] = np.where(is_held & (own < _SAFE_SLOPE * secants), secants, own)
        return diagonal, left, right

    def stored(self, readings: Floats) -> Floats:
        return self._state(readings).stored

    def outputs(self, readings: Floats, reactions: Floats) -> Floats:
        loads, state = self._loads, self._state(readings)
        if not np.isfinite(state.pressures).all():
            raise SolverError("no pressure in a well gives its rate. Lower the rate.")
        controls = state.controls
        # A rate that is held is reported as it was given, without the solve's rounding.
        is_held = (controls.on_rates == np.eye(len(state.rates))).all(axis=1)
        rates = np.where(is_held & (controls.on_pressures == 0), controls.values, state.rates)
        pressures = np.where(loads.productivity > 0, loads.at_well_datums(state.pressures), np.nan)
        probes = loads.in_probes(readings[loads.probes])
        return self._joined(rates + 0.0, reactions, pressures, probes)

    def pulled_back(
        self, readings: Floats, on_amplitudes: Floats, on_outputs: Floats, on_stored: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The last is by each well's target, and then by the logarithm of each cell's index."""
        loads, state, weights = self._loads, self._state(readings), self.split(on_outputs)
        slopes = loads.datum_slopes(state.pressures)
        found = state.pulled_back(
            on_amplitudes[self._nodes],
            weights.well_rates,
            weights.well_pressures * slopes,
            on_stored,
        )
        on_readings = np.zeros(len(readings))
        on_readings[loads.wells], on_readings[self._nodes] = found.around, found.rock
        on_readings[loads.probes] = weights.probe_pressures
        targets = state.controls.is_target * found.values
        targets = np.where(self._forcing.by_rate, targets, targets / slopes)
        indices = state.equations.indices
        by_index = np.divide(found.indices, indices, where=indices > 0, out=0 * indices)
        by_cell = self._cell_factors * (by_index @ self._well_nodes.indices)
        return on_readings, found.stored, np.concatenate([targets, by_cell])

    def _well_rates(self, readings: Floats) -> Floats:
        return self._state(readings).rates

    def _rates_at(self, readings: Floats) -> Callable[[Floats], Floats]:
        return partial(self._wells.rates_at, readings[self._nodes])

    def _state(self, readings: Floats) -> WellState:
        last, active, wells = self._last, self.regime, self._wells
        if last and last[1] is active and last[2] is wells and np.array_equal(last[0], readings):
            return last[3]
        if not active.size:
            active = self._controls.binding(self._rates_at(readings))
        rock, around = readings[self._nodes], readings[self._loads.wells]
        state = wells.solved(rock, around, self._controls.equations(active))
        self._last = readings.copy(), self.regime, wells, state
        return state
