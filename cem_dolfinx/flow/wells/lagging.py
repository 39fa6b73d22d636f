"""Guide rates and the mean density, from the state at the start of a solve."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cem_dolfinx.arrays import Floats
from cem_dolfinx.flow.physics.forcing import Forcing
from cem_dolfinx.flow.wells.controls import Lagged, WellControls
from cem_dolfinx.flow.wells.equations import WellEquations, WellWeights

_LEAST_GUIDE = 1e-30  # so that wells without any potential share equally
_STEP = 10.0  # Pa, for the slope of the density


class Lagging:
    """As in OPM Flow, a well's own uptime changes its flowing rate, and not its share."""

    def __init__(
        self,
        forcing: Forcing,
        controls: WellControls,
        wells: WellEquations,
        rock: Floats,
        density: Callable[[float], float],
        mean: float,
    ) -> None:
        """`density` is a function of the reading `mean`."""
        given = np.array([control.guide_rate for control in forcing.controls], dtype=float)
        own_uptimes = np.array([control.uptime for control in forcing.controls])
        around = wells.by_well(rock) / wells.by_well(np.ones(len(rock))).clip(1)
        self.potential = controls.at_potential(replace(wells, duration=np.inf), rock, around)
        self._factors = np.isnan(given) * forcing.well_roles / own_uptimes
        guides = np.nan_to_num(given) * forcing.share * forcing.uptimes / own_uptimes
        guides += self._factors * self.potential.rates
        self.lagged = Lagged(np.maximum(guides, _LEAST_GUIDE), density(mean))
        self._density_slope = (density(mean + _STEP) - density(mean - _STEP)) / (2 * _STEP)

    def pulled_back(self, on: Lagged) -> tuple[WellWeights, float]:
        """A number's derivatives by what the potentials rest on, and by the mean's reading."""
        on_rates = on.guides * self._factors * (self.lagged.guides > _LEAST_GUIDE)
        nothing, no_flows = np.zeros(len(on_rates)), 0 * self.potential.flows.rates
        weights = self.potential.pulled_back(no_flows, on_rates, nothing, nothing)
        return weights, on.density * self._density_slope
