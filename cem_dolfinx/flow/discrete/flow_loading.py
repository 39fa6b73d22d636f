"""Sources, wells and pressure faces as the loading of a transient problem."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from cem_dolfinx import Loading
from cem_dolfinx.arrays import Floats, Mask, Sparse
from cem_dolfinx.errors import SolverError
from cem_dolfinx.flow.discrete.loads import Loads, WellNodes
from cem_dolfinx.flow.physics.forcing import Forcing
from cem_dolfinx.flow.physics.laws import FluidLaw
from cem_dolfinx.flow.physics.potential import Potential

DEPLETED = "the reservoir is depleted: the density falls to zero. Produce less, or add support."

_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(6)
_WELL_ITERATIONS = 60


@dataclass(frozen=True)
class Outputs:
    """Rates into the rock at the datum density, and pressures less the datum."""

    source_rates: Floats
    well_rates: Floats
    face_rates: Floats
    well_pressures: Floats
    probe_pressures: Floats


@dataclass(frozen=True)
class WellState:
    bounds: Floats  # as `NonlinearLoading._binding` gives them
    pressures: Floats
    flows: Floats  # at each node


class FlowLoading(Loading, ABC):
    """The columns begin with those of `Loads`. The regime begins with which wells hold a rate.

    `controls` has a fixed length, and each slot keeps its meaning: the faces' pressures, the
    sources' rates, the wells' rates, their pressures, and which of the two each holds. What a well
    does not hold is 0.
    """

    _forcing: Forcing

    def __init__(self, loads: Loads, columns: Sparse, **description: Any) -> None:
        super().__init__(columns, loads.faces, **description)
        self._loads = loads
        self.regime = np.zeros(len(loads.productivity), dtype=bool)

    def set(self, forcing: Forcing) -> None:
        self._forcing = forcing
        self.boundary_values = self._loads.on_faces(forcing.boundary_excess)
        by_rate, values = forcing.by_rate, forcing.well_values.T
        rates, pressures = (np.where(kind, values, 0.0).T for kind in (by_rate, ~by_rate))
        numbers = forcing.boundary_excess, forcing.source_rates, rates, pressures, by_rate
        self.controls = np.concatenate([values.ravel() for values in numbers])

    @property
    def output_count(self) -> int:
        return int(self._loads.probes.stop + len(self._loads.productivity) + self.shapes.shape[1])

    def split(self, outputs: Floats) -> Outputs:
        """The parts of a step's outputs."""
        sources, wells = self._loads.sources.stop, len(self._loads.productivity)
        return Outputs(*np.split(outputs, np.cumsum([sources, wells, self.shapes.shape[1], wells])))

    def rates(self, readings: Floats) -> Floats:
        return np.concatenate([self._forcing.source_rates, self._well_rates(readings)])

    @abstractmethod
    def _well_rates(self, readings: Floats) -> Floats: ...

    def _joined(self, rates: Floats, faces: Floats, pressures: Floats, probes: Floats) -> Floats:
        return np.concatenate([self._forcing.source_rates, rates, faces, pressures, probes])


class LinearLoading(FlowLoading):
    """For a model that is linear in the potential, of which the readings are means.

    A well gives productivity * (its potential - the mean), and the stiffness holds the second term.
    """

    def __init__(
        self, loads: Loads, potential: Potential, in_potential: bool, **description: Any
    ) -> None:
        """`in_potential` says that the potential is the unknown, and not the pressure."""
        super().__init__(loads, loads.on_nodes, **description)
        self._potential, self._in_potential = potential, in_potential

    def set(self, forcing: Forcing) -> None:
        super().set(forcing)
        self.regime = forcing.by_rate
        if self._in_potential:
            self.boundary_values = self._potential.from_excess(forcing.boundary_excess)
        held = self._potential.from_excess((forcing.well_values.T * ~forcing.by_rate).T)
        self._offsets = held.T + forcing.by_rate * forcing.well_values.T / self._loads.productivity

    def amplitudes(self, readings: Floats) -> Floats:
        loads, factors = self._loads, np.zeros(readings.shape)
        factors[loads.sources] = self._forcing.source_rates
        factors[loads.wells] = (loads.productivity * self._in_wells(readings).T).T
        return factors

    def ties(self, regime: Mask) -> Sparse:
        """A well that holds its rate ties its cells together through its own pressure."""
        wells, count = np.flatnonzero(regime), self.columns.shape[1]
        values, rows = np.sqrt(self._loads.productivity[wells]), self._loads.wells.start + wells
        return sp.csc_array((values, rows, np.arange(len(wells) + 1)), shape=(count, len(wells)))

    def outputs(self, readings: Floats, reactions: Floats) -> Floats:
        inside = self._in_wells(readings)
        if self._potential.depleted(readings) or self._potential.depleted(inside):
            raise SolverError(DEPLETED)
        pressures = map(self._potential.to_excess, (inside, readings[self._loads.probes]))
        return self._joined(self._well_rates(readings), reactions, *pressures)

    def _well_rates(self, readings: Floats) -> Floats:
        inflow = self._loads.productivity * (self._offsets - readings[self._loads.wells].T)
        return np.where(self.regime, self._forcing.well_values.T, inflow).T

    def _in_wells(self, readings: Floats) -> Floats:
        return np.asarray((self._offsets + self.regime * readings[self._loads.wells].T).T)


class NonlinearLoading(FlowLoading):
    """Each node of a well gives its index times the integral of the mobility, from its own
    pressure to the well's. The mobility is the fluid's times exp(modulus * pressure).

    Every control is a pressure that the well holds for as long as its rate stays between two
    bounds. A well's nodes are further columns, after those of `Loads`. The wells' limits on the
    pressure, those on the rate, and their nodes' index factors are further controls.
    """

    def __init__(self, loads: Loads, nodes: WellNodes, law: FluidLaw, **description: Any) -> None:
        super().__init__(loads, sp.hstack([loads.on_nodes, nodes.columns]), **description)
        self._well_nodes, self._law, self._count = nodes, law, len(loads.productivity)
        self._nodes = slice(loads.probes.stop, None)
        self._last: tuple[Floats, Mask, WellState] | None = None

    def set(self, forcing: Forcing) -> None:
        super().set(forcing)
        by_rate, values, limits = forcing.by_rate, forcing.well_values, forcing.well_limits
        sizes = np.bincount(self._well_nodes.wells, minlength=self._count)
        given = zip(forcing.index_factors, sizes, strict=True)
        factors = np.concatenate([[], *(np.full(int(size), each) for each, size in given)])
        self._indices = self._well_nodes.indices * factors
        self._is_open = self._by_well(self._indices) > 0
        is_fixed = by_rate & (np.isnan(limits) | (values == 0))
        most = np.where(by_rate, np.abs(values), np.nan_to_num(limits, nan=np.inf))
        roles = np.where(by_rate, np.sign(values), forcing.well_roles)
        self._bounds = np.where(
            is_fixed, values, np.where([roles > 0, roles < 0], 0.0, [-most, most])
        )
        self._held = self._loads.in_wells(np.where(by_rate, np.nan_to_num(limits), values))
        given_limits = (np.nan_to_num(limits) * kind for kind in (by_rate, ~by_rate))
        self.controls = np.concatenate([self.controls, *given_limits, factors])
        self._last, self._releases = None, np.zeros(self._count, dtype=int)

    def amplitudes(self, readings: Floats) -> Floats:
        factors = np.zeros(len(readings))
        factors[self._loads.sources] = self._forcing.source_rates
        factors[self._nodes] = self._state(readings).flows
        return factors

    def slopes(self, readings: Floats) -> tuple[Floats, Sparse, Sparse]:
        wells, state = self._well_nodes.wells, self._state(readings)
        at_rock, at_well = self._tangents(readings[self._nodes], state.pressures[wells])
        diagonal, by_rate = np.zeros(len(readings)), self.regime[: self._count]
        diagonal[self._nodes] = at_rock
        tied = np.flatnonzero(by_rate[wells])
        places = self._nodes.start + tied, (np.cumsum(by_rate) - 1)[wells[tied]]
        shares = at_well[tied] / self._by_well(at_well)[wells[tied]]
        shape = len(readings), by_rate.sum()
        left, right = (sp.csc_array((side, places), shape) for side in (shares, at_rock[tied]))
        return diagonal, left, right

    def outputs(self, readings: Floats, reactions: Floats) -> Floats:
        loads, state = self._loads, self._solved(readings, self._binding(readings))
        if not np.isfinite(state.pressures).all():
            raise SolverError("no pressure in a well gives its rate. Lower the rate.")
        rates = np.where(state.bounds, self._rates_at(state.bounds), self._by_well(state.flows))
        pressures = np.where(loads.productivity > 0, loads.at_well_datums(state.pressures), np.nan)
        return self._joined(
            rates + 0.0, reactions, pressures, loads.in_probes(readings[loads.probes])
        )

    def _state(self, readings: Floats) -> WellState:
        """That of an iterate. The range in which a well holds its pressure can be so narrow that
        Newton's method would go back and forth over it. So a well does not jump from one bound to
        the other, and one that comes back to a bound keeps its pressure's slopes once more."""
        last = self._last
        if last and np.array_equal(last[0], readings) and np.array_equal(last[1], self.regime):
            return last[2]
        bounds = self._binding(readings)
        tied = bounds != 0
        if last:
            before = last[2].bounds
            bounds[before * bounds < 0] = 0
            self._releases += (before != 0) & (bounds == 0)
            tied = (bounds != 0) & ((before != 0) | (self._releases == 0))
        self.regime = np.concatenate([tied, self._indices > 0])
        self._last = readings.copy(), self.regime, self._solved(readings, bounds)
        return self._last[2]

    def _well_rates(self, readings: Floats) -> Floats:
        last = self._last
        is_known = last is not None and np.array_equal(last[0], readings)
        state = last[2] if last and is_known else self._solved(readings, self._binding(readings))
        return self._by_well(state.flows)

    def _binding(self, readings: Floats) -> Floats:
        """For each well: -1 if it holds its lower rate, 1 if its upper, and 0 if its pressure."""
        lower, upper = self._bounds
        if np.all((lower == upper) | np.isinf(self._bounds).all(axis=0)):  # no well can switch
            return np.asarray((lower == upper) & self._is_open, float)
        flows = self._flows(readings[self._nodes], self._held[self._well_nodes.wells])
        rates = self._by_well(flows)
        bounds = np.where((lower == upper) | (rates > upper), 1.0, np.where(rates < lower, -1.0, 0))
        return np.asarray(bounds * self._is_open)

    def _rates_at(self, bounds: Floats) -> Floats:
        return np.where(bounds < 0, self._bounds[0], np.where(bounds > 0, self._bounds[1], 0.0))

    def _solved(self, readings: Floats, bounds: Floats) -> WellState:
        """A well that no pressure gives its rate has NaN. A shut one has its cells' mean."""
        by_rate, values, rock = bounds != 0, self._rates_at(bounds), readings[self._nodes]
        wells = self._well_nodes.wells
        pressures = np.where(by_rate | ~self._is_open, readings[self._loads.wells], self._held)
        for _ in range(_WELL_ITERATIONS):
            flows = self._flows(rock, pressures[wells])
            if not by_rate.any():
                return WellState(bounds, pressures, flows)
            conductance = self._tangents(rock, pressures[wells])[1]
            total = np.where(by_rate, self._by_well(conductance), 1.0)
            step = by_rate * (values - self._by_well(flows)) / total
            unsettled = ~(np.abs(step) <= 1e-7 * np.abs(pressures) + 1e-300)
            # Beyond one e-fold of the mobility, its tangent is no guide.
            ahead = self._by_well(self._tangents(rock, (pressures + step)[wells])[1])
            step /= np.abs(np.log(np.where(by_rate, ahead, 1.0) / total)).clip(1, 50)
            pressures = pressures + step
            if not unsettled.any():
                return WellState(bounds, pressures, flows + conductance * step[wells])
        pressures[unsettled], flows[unsettled[wells]] = np.nan, np.nan
        return WellState(bounds, pressures, flows)

    def _tangents(self, rock: Floats, well: Floats) -> tuple[Floats, Floats]:
        """How the flows fall with the nodes' own values, and rise with the wells'."""
        return self._conductance(rock), self._conductance(well)

    def _flows(self, rock: Floats, well: Floats) -> Floats:
        points = rock + np.multiply.outer((_GAUSS_POINTS + 1) / 2, well - rock)
        return np.asarray((_GAUSS_WEIGHTS / 2 @ self._conductance(points)) * (well - rock))

    def _conductance(self, excess: Floats) -> Floats:
        rock = self._indices * np.exp(self._well_nodes.moduli * excess)
        return np.asarray(rock * self._law.mobility(excess))

    def _by_well(self, values: Floats) -> Floats:
        return np.bincount(self._well_nodes.wells, values, self._count).astype(float)
