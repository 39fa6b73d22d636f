"""The pressure in a column of fluid at rest: dp = density * gravity * dz."""

import numpy as np

from cem_dolfinx.arrays import Floats, Indices
from cem_dolfinx.flow.model import Fluid

_FLAT = 1e-40  # stands in for a slope of zero


def density_at(fluid: Fluid, pressure: Floats | float) -> Floats:
    """Outside a table, the density goes on along the nearest slope."""
    if fluid.table is None:
        rise = np.subtract(pressure, fluid.reference_pressure)
        return np.asarray(fluid.reference_density * np.exp(fluid.compressibility * rise))
    pressures, densities, slopes = _segments(fluid)
    row = _row(pressures, pressure)
    return np.asarray(densities[row] + slopes[row] * (pressure - pressures[row]))


def pressure_below(fluid: Fluid, pressure: Floats | float, head: Floats | float) -> Floats:
    """The pressure at `head` = gravity * (depth - the depth of `pressure`), exactly."""
    if fluid.table is None:
        c = fluid.compressibility or _FLAT
        return np.asarray(pressure - np.log1p(-c * density_at(fluid, pressure) * head) / c)
    pressures, densities, slopes = _segments(fluid)

    def from_row(row: Indices, to: Floats | float) -> Floats:
        return np.asarray(
            np.log1p(slopes[row] * (to - pressures[row]) / densities[row]) / slopes[row]
        )

    # The integral of dp / density rises by the head.
    at_rows = np.cumsum([0.0, *from_row(np.arange(len(slopes)), pressures[1:])])
    row = _row(pressures, pressure)
    integral = at_rows[row] + from_row(row, pressure) + head
    row = _row(at_rows, integral)
    rise = densities[row] * np.expm1(slopes[row] * (integral - at_rows[row])) / slopes[row]
    return np.where(np.equal(head, 0), pressure, pressures[row] + rise)


def _segments(fluid: Fluid) -> tuple[Floats, Floats, Floats]:
    pressures, densities, _ = np.array(fluid.table).T
    return pressures, densities, np.maximum(np.diff(densities) / np.diff(pressures), _FLAT)


def _row(column: Floats, values: Floats | float) -> Indices:
    return np.asarray(np.searchsorted(column[1:-1], values))
