"""Sources, wells and pressure faces as the loading of a transient problem."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from cem_dolfinx import Loading
from cem_dolfinx.arrays import Floats, Mask, Sparse
from cem_dolfinx.errors import SolverError
from cem_dolfinx.flow.discrete.loads import Loads
from cem_dolfinx.flow.physics.forcing import Forcing
from cem_dolfinx.flow.physics.potential import Potential
from cem_dolfinx.flow.wells.regime import Mode

DEPLETED = "the reservoir is depleted: the density falls to zero. Produce less, or add support."


@dataclass(frozen=True)
class Outputs:
    """Rates into the rock at the datum density, and pressures less the datum."""

    source_rates: Floats
    well_rates: Floats
    face_rates: Floats
    well_pressures: Floats
    probe_pressures: Floats
    outside_rates: Floats = field(default_factory=lambda: np.zeros(0))  # of open faces only
    outside_pressures: Floats = field(default_factory=lambda: np.zeros(0))


class FlowLoading(Loading, ABC):
    """The columns begin with those of `Loads`.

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
        ends, own = np.cumsum([sources, wells, self.shapes.shape[1], wells]), self._loads.own_wells
        given, rates, faces, pressures, probes = np.split(outputs, ends)
        outside = rates[own:], pressures[own:]
        return Outputs(given, rates[:own], faces, pressures[:own], probes, *outside)

    def rates(self, readings: Floats) -> Floats:
        return np.concatenate([self._forcing.source_rates, self._well_rates(readings)])

    def modes(self, regime: Any) -> list[Mode]:
        """What each well holds."""
        return ["rate" if by_rate else "pressure" for by_rate in regime]

    def closing(self, regime: Any) -> list[str | None]:
        """For each well that has closed by itself or is about to: the limit for which it does."""
        return [None] * len(self._loads.productivity)

    @abstractmethod
    def _well_rates(self, readings: Floats) -> Floats: ...

    def _levels(self, in_wells: Floats, in_probes: Floats) -> Floats:
        """The outputs for these unknowns, with NaN for each rate."""
        loads = self._loads
        pressures = np.concatenate([loads.at_well_datums(in_wells), loads.in_probes(in_probes)])
        return np.pad(pressures, (self.output_count - len(pressures), 0), constant_values=np.nan)

    def _joined(self, rates: Floats, faces: Floats, pressures: Floats, probes: Floats) -> Floats:
        return np.concatenate([self._forcing.source_rates, rates, faces, pressures, probes])


class LinearLoading(FlowLoading):
    """For a model that is linear in the potential, of which the readings are means.

    A well gives productivity * (its potential - the mean), and the stiffness holds the second term.
    The regime is which wells hold a rate.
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

    def at_rest(self, readings: Floats) -> tuple[Floats, Floats]:
        excess = self._potential.to_excess(readings)
        return np.zeros(0), self._levels(excess[self._loads.wells], excess[self._loads.probes])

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
