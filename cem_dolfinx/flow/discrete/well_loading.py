"""The loading of a model whose wells have equations of their own."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.arrays import Floats, Indices, Sparse
from cem_dolfinx.errors import InputError, SolverError
from cem_dolfinx.flow.discrete.flow_loading import FlowLoading
from cem_dolfinx.flow.discrete.loads import Loads, WellNodes
from cem_dolfinx.flow.model import Aquifer
from cem_dolfinx.flow.physics.aquifers import as_tank
from cem_dolfinx.flow.physics.forcing import Forcing
from cem_dolfinx.flow.wells.closures import Closures
from cem_dolfinx.flow.wells.controls import Lagged, WellControls
from cem_dolfinx.flow.wells.equations import WellEquations, WellState
from cem_dolfinx.flow.wells.inflow import Inflow
from cem_dolfinx.flow.wells.lagging import Lagging
from cem_dolfinx.flow.wells.regime import SHUT, STOPPED, Mode, Regime

_SAFE_SLOPE = 0.5  # of the secant's: with less, Newton's step lands beyond twice the way
_UNCHOSEN = np.zeros(0)


@dataclass(frozen=True)
class MeanDensity:
    """The density at the rock's mean pressure, over that at the datum, from a column's reading."""

    column: Sparse
    of_reading: Callable[[float], float]


class WellLoading(FlowLoading):
    """The wells' nodes are further columns, after those of `Loads`; and then that of the `mean`.

    The regime holds the numbers of a `Regime`. Until `begin` has chosen it, the wells hold what
    binds at the readings that a method is given. The wells' limits on the pressure, those on the
    rate, and their nodes' index factors are further `controls`.

    Only with a `mean` can it meet groups' targets, and limits on a reservoir rate or at the head.
    What it stores is then followed by the wells' readings, on which the next solve's guide rates
    and reservoir rates rest.

    Attributes:
        rock_factors: On the index of each cell of each well, for the next call of `set`.
    """

    regime: Floats
    _wells: WellEquations
    _closures: Closures

    def __init__(
        self,
        loads: Loads,
        nodes: WellNodes,
        inflow: Inflow,
        storage: Floats,
        datum: float,
        mean: MeanDensity | None,
        **description: Any,
    ) -> None:
        columns = [loads.on_nodes, nodes.columns, *([mean.column] if mean else [])]
        super().__init__(loads, sp.hstack(columns), **description)
        first, self._count = loads.probes.stop, len(storage)
        self._well_nodes, self._nodes = nodes, slice(first, first + len(nodes.wells))
        self._storage, self._inflow, self._datum, self._mean = storage, inflow, datum, mean
        self._remembered = slice(first if mean else self.columns.shape[1], None)
        self._cell_of_node = nodes.indices.indices[nodes.indices.indptr[:-1]]
        self.rock_factors: Floats | float = 1.0
        self._period: object = None
        self._last: tuple[Floats, Floats, WellEquations, WellState] | None = None

    def set(self, forcing: Forcing) -> None:
        super().set(forcing)
        factors = np.asarray(self.rock_factors).tobytes()
        period = forcing.controls, forcing.group_controls, forcing.time_tolerance, factors
        if period != self._period:
            self._period = None  # in case the next line fails
            self._period, self._limits = period, self._enter_period(forcing)
        self._wells = replace(self._wells, stored=self._storage, duration=np.inf)
        self._lagging: Lagging | None = None
        self.controls, self.regime = np.append(self.controls, self._limits), _UNCHOSEN

    def at_rest(self, readings: Floats) -> tuple[Floats, Floats]:
        around = readings[self._loads.wells].copy()
        around[self._loads.own_wells :] = 0.0  # the outside's unknown is its rise since then
        stored = np.append(self._storage * around, readings[self._remembered])
        return stored, self._levels(around, readings[self._loads.probes])

    def begin(self, readings: Floats, stored: Floats, duration: float, last: Floats) -> None:
        count, closures = self._count, self._closures
        self._wells = replace(self._wells, stored=stored[:count], duration=duration)
        if self._loads.outside and duration < np.inf:
            self._size_tanks(self._forcing.time + duration / 2)
        self._lagging = self._lagging_at(stored[count:])
        start = self._forcing.time - (duration / 2 if duration < np.inf else 0.0)
        before = Regime(last, count) if last.size else self._blank()
        regime, tested = closures.carried_over(before, start, duration)
        if tested.any():
            regime.closed[:] += closures.after_tests(tested, self._potentials(readings))
        self._choose(regime, readings)
        self.regime = regime.numbers
        if closures.has_rules and closures.has_grace:
            closures.note_start(self._reasons(readings))

    def switch(self, readings: Floats) -> bool:
        """Which wells are due to close is noted in the present regime: no equation rests on it."""
        present, closures = Regime(self.regime, self._count), self._closures
        if closures.has_rules:
            closures.note(present, self._reasons(readings), partial(self._potentials, readings))
        if self._controls.is_fixed:
            return False
        following = present.copy()
        self._choose(following, readings, present.active)
        if has_changed := not np.array_equal(present.numbers, following.numbers):
            self.regime = following.numbers
        return has_changed

    def events(self) -> tuple[bool, float]:
        return self._closures.has_event, self._closures.longest_step

    def modes(self, regime: Floats) -> list[Mode]:
        return Regime(regime, self._count).modes()[: self._loads.own_wells]

    def closing(self, regime: Floats) -> list[str | None]:
        return Regime(regime, self._count).closing()[: self._loads.own_wells]

    def amplitudes(self, readings: Floats) -> Floats:
        factors = np.zeros(len(readings))
        factors[self._loads.sources] = self._forcing.source_rates
        factors[self._nodes] = self._state(readings).flows.rates
        return factors

    def slopes(self, readings: Floats) -> tuple[Floats, Sparse, Sparse]:
        diagonal, left, right = self._state(readings).slopes()
        counts = self._nodes.start, len(readings) - self._nodes.stop
        before, after = (sp.csr_array((count, left.shape[1])) for count in counts)
        left, right = (sp.vstack([before, side, after], format="csc") for side in (left, right))
        return np.pad(diagonal, counts), left, right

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
        return np.append(self._state(readings).stored, readings[self._remembered])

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
        self,
        readings: Floats,
        on_amplitudes: Floats,
        on_outputs: Floats | None = None,
        on_stored: Floats | None = None,
    ) -> tuple[Floats, Floats, Floats]:
        """The last is by each well's target, and then by the logarithm of each cell's index."""
        loads, state = self._loads, self._state(readings)
        weights = self.split(np.zeros(self.output_count) if on_outputs is None else on_outputs)
        on_stored = 0 * self.stored(readings) if on_stored is None else on_stored
        slopes = loads.datum_slopes(state.pressures)
        found = state.pulled_back(
            on_amplitudes[self._nodes],
            np.append(weights.well_rates, weights.outside_rates),
            np.append(weights.well_pressures, weights.outside_pressures) * slopes,
            on_stored[: self._count],
        )
        on_readings = np.zeros(len(readings))
        on_readings[loads.wells], on_readings[self._nodes] = found.around, found.rock
        on_readings[loads.probes] = weights.probe_pressures
        on_readings[self._remembered] += on_stored[self._count :]
        forcing, active = self._forcing, Regime(self.regime, self._count).active
        targets = self._controls.holds_target(active) * found.values
        targets = np.where(
            forcing.by_rate, targets * forcing.uptimes * forcing.share, targets / slopes
        )
        on_start, on_indices = np.zeros(0), found.indices
        if (lagging := self._lagging) is not None:
            on_lagged = self._controls.pulled_back(active, lagging.lagged, state, found.values)
            earlier, on_mean = lagging.pulled_back(on_lagged)
            on_start, on_indices = np.append(earlier.rock, on_mean), on_indices + earlier.indices
            at_pressure = ~forcing.by_rate & ~lagging.potential.controls.on_rates.any(axis=1)
            targets += (
                at_pressure * earlier.values / loads.datum_slopes(lagging.potential.pressures)
            )
        indices = self._indices
        by_index = np.divide(on_indices, indices, where=indices > 0, out=0 * indices)
        by_cell = self._cell_factors * (by_index @ self._well_nodes.indices)
        return on_readings, np.append(found.stored, on_start), np.concatenate([targets, by_cell])

    def _well_rates(self, readings: Floats) -> Floats:
        return self._state(readings).rates

    def _enter_period(self, forcing: Forcing) -> Floats:
        """Set up what stays until a control changes. Gives its part of `controls`."""
        nodes, storage, by_rate = self._well_nodes, self._storage, forcing.by_rate
        factors = self._by_cell(forcing.index_factors) * self._by_cell(forcing.uptimes)
        self._cell_factors = factors * self.rock_factors
        non_darcy = None
        if any(control.non_darcy for control in forcing.controls):
            given = self._by_cell([control.non_darcy or 0.0 for control in forcing.controls])
            non_darcy = (given / self._by_cell(forcing.share * forcing.uptimes))[self._cell_of_node]
        self._indices = indices = nodes.indices @ self._cell_factors
        self._wells = WellEquations(
            self._inflow, nodes.wells, indices, storage, storage, np.inf, non_darcy
        )
        self._controls = WellControls(forcing, nodes.wells, self._loads.in_wells, self._datum)
        self._closures = Closures(forcing)
        limits = (np.nan_to_num(forcing.well_limits) * kind for kind in (by_rate, ~by_rate))
        numbers = *limits, factors[self._cell_of_node], self._further_limits(forcing)
        return np.concatenate(numbers)

    def _size_tanks(self, time: float) -> None:
        """Give each aquifer its productivity and its storage for a solve that ends then."""
        loads, share = self._loads, self._forcing.share
        factors, storage = np.ones(self._count), self._storage.copy()
        for well, each in enumerate(loads.outside, loads.own_wells):
            if isinstance(each, Aquifer):
                productivity, storage[well] = share * np.array(as_tank(each, time))
                factors[well] = productivity / loads.productivity[well]
        indices = self._indices * factors[self._well_nodes.wells]
        self._wells = replace(self._wells, indices=indices, storage=storage)

    def _by_cell(self, given: Any) -> Floats:
        """From a number, or one for each cell, for each well."""
        pairs = zip(given, self._loads.well_sizes, strict=True)
        return np.concatenate([[], *(np.broadcast_to(each, size) for each, size in pairs)])

    def _further_limits(self, forcing: Forcing) -> Floats:
        """For each well: its groups' targets, its reservoir rate and its limit at the head."""
        given = [
            (c.reservoir_rate_limit or 0, c.head_pressure_limit or 0) for c in forcing.controls
        ]
        if self._mean is None:
            if any(voidage for voidage, _ in given):
                raise InputError("well_controls: put a reservoir_rate_limit into the model itself")
            return np.zeros(0)
        targets = sum((t.most * t.followers for t in forcing.group_targets), np.zeros(self._count))
        return np.append(targets, given)

    def _blank(self) -> Regime:
        return Regime.blank(self._count, len(self._well_nodes.wells))

    def _lagging_at(self, remembered: Floats) -> Lagging | None:
        if self._mean is None:
            return None
        density, mean = self._mean.of_reading, float(remembered[-1])
        return Lagging(self._forcing, self._controls, self._wells, remembered[:-1], density, mean)

    def _lagged(self, readings: Floats) -> Lagged:
        lagging = self._lagging or self._lagging_at(readings[self._remembered])
        return lagging.lagged if lagging else Lagged(np.ones(self._count))

    def _choose(self, regime: Regime, readings: Floats, before: Indices | None = None) -> None:
        """Put into `regime` the controls that bind, or those that follow the ones `before`."""
        closed = np.where(regime.closed > 0, np.where(self._closures.stops, STOPPED, SHUT), 0)
        given = (
            self._wells,
            readings[self._nodes],
            readings[self._loads.wells],
            self._lagged(readings),
        )
        active = self._controls.binding(*given, closed)
        active = active if before is None else self._controls.following(before, active)
        regime.hold(active, self._controls.blocked(*given, active))

    def _reasons(self, readings: Floats) -> Floats:
        state, potentials = self._state(readings), partial(self._potentials, readings)
        overshoots = self._controls.overshoots(state.pressures)
        present = Regime(self.regime, self._count)
        return self._closures.reasons(present, state.rates, overshoots, potentials)

    def _potentials(self, readings: Floats) -> Floats:
        given = self._wells, readings[self._nodes], readings[self._loads.wells]
        state = self._controls.at_potential(*given)
        is_idle = (state.controls.values == 0) & (state.controls.on_pressures == 0)
        return np.where(is_idle, 0.0, np.abs(state.rates))

    def _solved(self, regime: Regime, readings: Floats) -> WellState:
        active = regime.active
        is_shut = (active == SHUT)[self._well_nodes.wells]
        wells = self._wells.without(regime.blocked | is_shut)
        controls = self._controls.equations(active, self._lagged(readings), wells)
        return wells.solved(readings[self._nodes], readings[self._loads.wells], controls)

    def _state(self, readings: Floats) -> WellState:
        last, numbers, wells = self._last, self.regime, self._wells
        if last and last[1] is numbers and last[2] is wells and np.array_equal(last[0], readings):
            return last[3]
        regime = Regime(numbers, self._count) if numbers.size else self._blank()
        if not numbers.size:
            self._choose(regime, readings)
        self._last = readings.copy(), numbers, wells, self._solved(regime, readings)
        return self._last[3]
