"""What drives the flow during one part of a step, in which no schedule changes."""

from bisect import bisect_right
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from cem_dolfinx.arrays import Floats, Mask
from cem_dolfinx.flow.model import FlowModel, Schedule, WellControl
from cem_dolfinx.flow.physics.potential import Potential

_ROLES = {None: 0.0, "injector": 1.0, "producer": -1.0}


@dataclass(frozen=True)
class Forcing:
    """Rates are volumes at the datum density, and pressures are measured from the datum.

    For several scenarios at once, the rates and the wells' values have a column for each.
    """

    boundary_excess: Floats
    source_rates: Floats
    by_rate: Mask  # for each well
    well_values: Floats  # the rate, or else the pressure
    well_limits: Floats  # the pressure, or else the size of the rate; NaN for none
    well_roles: Floats  # 1 for a well that only injects, -1 for one that only produces, or 0
    index_factors: tuple[tuple[float, ...] | float, ...]  # 0 for a shut well


def forcing_at(model: FlowModel, potential: Potential, time: float) -> Forcing:
    share, datum = potential.reference_share, potential.datum
    controls = [
        well.controls[bisect_right(well.controls, time, key=lambda control: control.time) - 1]
        for well in model.wells
    ]
    return Forcing(
        np.array([_value_at(value, time) for value in model.boundary.values()]) - datum,
        share * np.array([_value_at(source.rate, time) for source in model.sources]),
        np.array([control.pressure is None for control in controls], dtype=bool),
        np.array(
            [
                share * (c.rate or 0.0) if c.pressure is None else c.pressure - datum
                for c in controls
            ]
        ),
        np.array([_limit(c, share, datum) for c in controls]),
        np.array([_ROLES[c.role] for c in controls]),
        tuple(0.0 if c.shut else c.index_factors or 1.0 for c in controls),
    )


def _limit(control: WellControl, share: float, datum: float) -> float:
    if control.pressure_limit is not None:
        return control.pressure_limit - datum
    return np.nan if control.rate_limit is None else share * abs(control.rate_limit)


def change_times(model: FlowModel) -> list[float]:
    """When a rate, a pressure or a well's control changes."""
    values = [*model.boundary.values(), *(source.rate for source in model.sources)]
    entries: list[list[tuple[float, object]]] = [
        list(zip(value.times, value.values, strict=True))
        for value in values
        if isinstance(value, Schedule)
    ]
    entries += [[(c.time, replace(c, time=0.0)) for c in well.controls] for well in model.wells]
    return sorted(
        {time for each in entries for (_, old), (time, new) in pairwise(each) if old != new}
    )


def _value_at(value: float | Schedule, time: float) -> float:
    return (
        value.values[bisect_right(value.times, time) - 1] if isinstance(value, Schedule) else value
    )
