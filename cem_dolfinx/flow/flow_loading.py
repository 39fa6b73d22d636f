"""Sources, wells and pressure faces as the loading of a transient problem."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from cem_dolfinx import Loading
from cem_dolfinx.arrays import Floats, Mask, Sparse
from cem_dolfinx.errors import SolverError
from cem_dolfinx.flow.forcing import Forcing
from cem_dolfinx.flow.laws import FluidLaw
from cem_dolfinx.flow.loads import Connections, Loads
from cem_dolfinx.flow.potential import Potential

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


class FlowLoading(Loading, ABC):
    """The columns begin with those of `Loads`. The regime says which wells hold a rate."""

    _forcing: Forcing

    def __init__(self, loads: Loads, columns: Sparse, **description: Any) -> None:
        super().__init__(columns, loads.faces, **description)
        self._loads = loads
        self.regime = np.zeros(len(loads.productivity), dtype=bool)

    def set(self, forcing: Forcing) -> None:
        self._forcing, self.regime = forcing, forcing.by_rate
        self.boundary_values = forcing.boundary_excess
        numbers = forcing.boundary_excess, forcing.source_rates, forcing.well_values
        self.controls = np.concatenate([values.ravel() for values in numbers])

    def split(self, outputs: Floats) -> Outputs:
        """The parts of a step's outputs."""
        sources, wells = self._loads.sources.stop, len(self.regime)
        return Outputs(*np.split(outputs, np.cumsum([sources, wells, self.shapes.shape[1], wells])))

    def throughput(self, readings: Floats) -> float:
        return float(
            np.abs(self._forcing.source_rates).sum() + np.abs(self._well_rates(readings)).sum()
        )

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

    A well's nodes are further columns, after those of `Loads`.
    """

    def __init__(
        self, loads: Loads, connections: Connections, law: FluidLaw, **description: Any
    ) -> None:
        super().__init__(loads, sp.hstack([loads.on_nodes, connections.columns]), **description)
        self._connections, self._law = connections, law
        self._nodes = slice(loads.probes.stop, None)
        self._last: tuple[Floats, Forcing, tuple[Floats, Floats]] | None = None

    def amplitudes(self, readings: Floats) -> Floats:
        factors = np.zeros(len(readings))
        factors[self._loads.sources] = self._forcing.source_rates
        factors[self._nodes] = self._solved(readings)[1]
        return factors

    def slopes(self, readings: Floats) -> tuple[Floats, Sparse, Sparse]:
        wells, in_wells = self._connections.wells, self._solved(readings)[0]
        at_rock, at_well = (self._conductance(p) for p in (readings[self._nodes], in_wells[wells]))
        diagonal = np.zeros(len(readings))
        diagonal[self._nodes] = at_rock
        tied = np.flatnonzero(self.regime[wells])
        places = self._nodes.start + tied, (np.cumsum(self.regime) - 1)[wells[tied]]
        shares, shape = at_well / self._by_well(at_well)[wells], (len(readings), self.regime.sum())
        left, right = (sp.csc_array((side[tied], places), shape) for side in (shares, at_rock))
        return diagonal, left, right

    def outputs(self, readings: Floats, reactions: Floats) -> Floats:
        pressures = self._solved(readings)[0]
        if not np.isfinite(pressures).all():
            raise SolverError("no pressure in a well gives its rate. Lower the rate.")
        probes = readings[self._loads.probes]
        return self._joined(self._well_rates(readings), reactions, pressures, probes)

    def _well_rates(self, readings: Floats) -> Floats:
        flows = self._by_well(self._solved(readings)[1])
        return np.where(self.regime, self._forcing.well_values, flows)

    def _solved(self, readings: Floats) -> tuple[Floats, Floats]:
        if (
            self._last is None
            or self._last[0] is not readings
            or self._last[1] is not self._forcing
        ):
            self._last = readings, self._forcing, self._solve(readings)
        return self._last[2]

    def _solve(self, readings: Floats) -> tuple[Floats, Floats]:
        """The pressure in each well, NaN if none gives its rate, and the flow at each node."""
        by_rate, values, rock = self.regime, self._forcing.well_values, readings[self._nodes]
        wells = self._connections.wells
        pressures = np.where(by_rate, readings[self._loads.wells], values)
        for _ in range(_WELL_ITERATIONS):
            flows = self._flows(rock, pressures[wells])
            if not by_rate.any():
                return pressures, flows
            conductance = self._conductance(pressures[wells])
            step = by_rate * (values - self._by_well(flows)) / self._by_well(conductance)
            unsettled = ~(np.abs(step) <= 1e-7 * np.abs(pressures) + 1e-300)
            # Beyond one e-fold of the mobility, its tangent is no guide.
            ahead = self._by_well(self._conductance((pressures + step)[wells]))
            step /= np.maximum(np.abs(np.log(ahead / self._by_well(conductance))), 1.0).clip(0, 50)
            pressures = pressures + step
            if not unsettled.any():
                return pressures, flows + conductance * step[wells]
        return np.where(unsettled, np.nan, pressures), np.where(unsettled[wells], np.nan, flows)

    def _flows(self, rock: Floats, well: Floats) -> Floats:
        points = rock + np.multiply.outer((_GAUSS_POINTS + 1) / 2, well - rock)
        return np.asarray((_GAUSS_WEIGHTS / 2 @ self._conductance(points)) * (well - rock))

    def _conductance(self, excess: Floats) -> Floats:
        rock = self._connections.indices * np.exp(self._connections.moduli * excess)
        return np.asarray(rock * self._law.mobility(excess))

    def _by_well(self, values: Floats) -> Floats:
        return np.bincount(self._connections.wells, values, len(self.regime)).astype(float)
