"""Which control each well holds, and the equations that say so."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cem_dolfinx.arrays import Floats, Indices, Mask
from cem_dolfinx.flow.physics.forcing import Forcing

# What a well holds. The first two are the sides of its range of rates.
LEAST_RATE, GREATEST_RATE, PRESSURE, SHUT = -1, 1, 0, 2

type RatesAt = Callable[[Floats], Floats]
"""The wells' rates at the given unknowns in the wells, with the rock as it is."""


@dataclass(frozen=True)
class ActiveControls:
    """One equation for each well: on_rates @ rates + on_pressures * pressures = values.

    Attributes:
        is_target: Whether the value is the control's own rate or pressure, and not a limit.
    """

    on_rates: Floats
    on_pressures: Floats
    values: Floats
    is_target: Mask


class WellControls:
    """Those of one period. A well holds a pressure for as long as its rate stays in a range.

    Nothing here has a memory: the active controls are an argument, with a code for each well.
    """

    def __init__(
        self, forcing: Forcing, is_open: Mask, in_wells: Callable[[Floats], Floats]
    ) -> None:
        """`in_wells` gives the unknown in each well from its bottom-hole pressure."""
        by_rate, values, limits = forcing.by_rate, forcing.well_values, forcing.well_limits
        is_fixed = by_rate & (np.isnan(limits) | (values == 0))
        most = np.where(by_rate, np.abs(values), np.nan_to_num(limits, nan=np.inf))
        roles = np.where(by_rate, np.sign(values), forcing.well_roles)
        self._least, self._greatest = np.where(
            is_fixed, values, np.where([roles > 0, roles < 0], 0.0, [-most, most])
        )
        self._held = in_wells(np.where(by_rate, np.nan_to_num(limits), values))
        self._is_open, self._by_rate, self._targets = is_open, by_rate, values

    def binding(self, rates_at: RatesAt) -> Indices:
        """The controls that hold if the rock stays as it is."""
        active = np.where(self._least == self._greatest, GREATEST_RATE, PRESSURE)
        has_limit = np.isfinite(self._least) | np.isfinite(self._greatest)
        if np.any(has_limit & (active == PRESSURE)):
            rates = rates_at(self._held)
            active[(active == PRESSURE) & (rates < self._least)] = LEAST_RATE
            active[rates > self._greatest] = GREATEST_RATE
        return np.where(self._is_open, active, SHUT)

    def following(self, active: Indices, rates_at: RatesAt) -> Indices:
        """The controls to try next, after a solve with the `active` ones.

        The range in which a well holds its pressure can be so narrow that the solves would go back
        and forth over it. So a well does not jump from one side of its range to the other.
        """
        binding = self.binding(rates_at)
        return np.where(binding * active == LEAST_RATE * GREATEST_RATE, PRESSURE, binding)

    def equations(self, active: Indices) -> ActiveControls:
        """A shut well's equation is left to the caller, who knows the rock's pressure."""
        by_rate = np.isin(active, (LEAST_RATE, GREATEST_RATE))
        rates = np.where(active == LEAST_RATE, self._least, self._greatest)
        values = np.where(by_rate, rates, self._held)
        is_target = np.where(self._by_rate, by_rate & (values == self._targets), active == PRESSURE)
        on_rates = by_rate.astype(float)
        return ActiveControls(np.diag(on_rates), 1 - on_rates, values, is_target)
