"""Water beyond the grid. To the equations, an aquifer or an open face is one more well."""

from dataclasses import replace
from math import comb, factorial, log

import numpy as np
from scipy.special import k0e, k1e

from cem_dolfinx.arrays import Floats
from cem_dolfinx.flow.model import Aquifer, FlowModel, OpenFace, Well, WellControl, cell_index

# Of the influence function's value. With less, a tank's resistance or its capacity has no end.
_LEAST_RESISTANCE, _LEAST_DECLINE = 1e-4, 1e-9
_STEHFEST_PAIRS = 6  # six digits, beyond which rounding takes over


def with_outside_as_wells(model: FlowModel, datum: float) -> FlowModel:
    """For the controls only. Such a well's pressure is the `datum`, plus its rise since time 0."""

    def controls(each: Aquifer | OpenFace) -> tuple[WellControl, ...]:
        if isinstance(each, Aquifer):
            return (WellControl(rate=0.0),)
        return tuple(
            WellControl(time, rate=0.0, shut=True)
            if rise is None
            else WellControl(time, pressure=datum + rise)
            for time, rise in each.rises
        )

    if not model.outside:
        return model
    further = (Well("", each.cells, 0.0, controls(each)) for each in model.outside)
    return replace(model, wells=(*model.wells, *further), outside=())


def outside_indices(model: FlowModel, each: Aquifer | OpenFace) -> Floats:
    """Rate times viscosity over drawdown, for each cell. An aquifer's are for the first step."""
    if isinstance(each, OpenFace):
        along = np.broadcast_to(model.rock.permeability_along(each.axis), model.grid.cells)
        return np.asarray(along[cell_index(each.cells, model.grid)] * each.halves)
    productivity = as_tank(each, model.step_sizes[0])[0]
    return np.asarray(
        np.multiply(each.shares, productivity * model.fluid.viscosity / sum(each.shares))
    )


def as_tank(aquifer: Aquifer, time: float) -> tuple[float, float]:
    """The productivity and the storage of the tank whose influence function is the tangent to the
    aquifer's at this time. That is Carter and Tracy's method, and exact for Fetkovich's aquifer."""
    times, drops = aquifer.times, aquifer.drops
    upper = int(np.clip(np.searchsorted(times, time), 1, len(times) - 1))
    slope = (drops[upper] - drops[upper - 1]) / (times[upper] - times[upper - 1])
    resistance = drops[upper] - slope * times[upper]
    return (
        1 / (resistance if resistance > 0 else _LEAST_RESISTANCE * drops[upper]),
        1 / (slope or _LEAST_DECLINE * drops[upper] / times[upper]),
    )


def endless_influence(times: Floats) -> Floats:
    """Van Everdingen and Hurst's dimensionless pressure at the rim of an endless radial aquifer,
    for a constant rate. Its Laplace transform is inverted by Stehfest's method."""
    half, orders = _STEHFEST_PAIRS, np.arange(1, 2 * _STEHFEST_PAIRS + 1)
    weights = [
        (-1) ** (half + n)
        * sum(
            k ** (half + 1) * comb(half, k) * comb(2 * k, k) * comb(k, n - k)
            for k in range((n + 1) // 2, min(n, half) + 1)
        )
        / factorial(half)
        for n in orders.tolist()
    ]
    roots = np.sqrt(np.outer(log(2) / times, orders))
    return np.asarray(k0e(roots) / (roots**3 * k1e(roots)) @ weights * log(2) / times)
