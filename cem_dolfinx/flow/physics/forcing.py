"""What drives the flow during one part of a step, in which no schedule changes."""

from bisect import bisect_right
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from cem_dolfinx.arrays import Floats, Mask
from cem_dolfinx.flow.model import (
    FlowModel,
    Group,
    GroupControl,
    Schedule,
    Well,
    WellControl,
    along_line,
)
from cem_dolfinx.flow.physics.aquifers import with_outside_as_wells
from cem_dolfinx.flow.physics.groups import GroupTarget, GroupTree, direction, has_limit
from cem_dolfinx.flow.physics.hydrostatics import pressure_below
from cem_dolfinx.flow.physics.potential import Potential


@dataclass(frozen=True)
class Forcing:
    """Rates are volumes at the datum density, and pressures are measured from the datum.

    A well's rates are means over time, and so hold its uptime.

    For several scenarios at once, the rates and the wells' values have a column for each.
    """

    boundary_excess: Floats
    source_rates: Floats
    by_rate: Mask  # for each well
    well_values: Floats  # the rate, or else the pressure
    well_limits: Floats  # the pressure, or else the size of the rate; NaN for none
    well_roles: Floats  # 1 for a well that only injects, -1 for one that only produces, or 0
    index_factors: tuple[tuple[float, ...] | float, ...]  # 0 for a shut well
    time: float
    time_tolerance: float
    controls: list[WellControl]  # as they were given
    group_controls: dict[str, GroupControl]
    share: float  # a volume at the datum density, over that at the reference density
    uptimes: Floats  # each well's own, times its groups'
    group_targets: list[GroupTarget]
    tubing: dict[
        int, Floats
    ]  # by well: sizes of its rate from 0 up, and its pressure limit at each


def forcing_at(model: FlowModel, potential: Potential, time: float) -> Forcing:
    share, datum = potential.reference_share, potential.datum
    model = with_outside_as_wells(model, datum)
    tree = GroupTree(model, time)
    controls, uptimes = tree.wells, np.array(tree.well_uptimes())
    scaled = list(zip(controls, share * uptimes, strict=True))
    return Forcing(
        np.array([_value_at(value, time) for value in model.boundary.values()]) - datum,
        share * np.array([_value_at(source.rate, time) for source in model.sources]),
        np.array([control.pressure is None for control in controls], dtype=bool),
        np.array(
            [s * (c.rate or 0.0) if c.pressure is None else c.pressure - datum for c, s in scaled]
        ),
        np.array([_limit(control, scale, datum) for control, scale in scaled]),
        np.array([direction(control) for control in controls]),
        tuple(0.0 if c.shut else c.index_factors or 1.0 for c in controls),
        time,
        model.time_tolerance or 0.0,
        controls,
        tree.controls,
        share,
        uptimes,
        tree.targets(),
        {
            number: _tubing_curve(model, model.wells[number], control) * [[scale], [1]]
            - [[0], [datum]]
            for number, (control, scale) in enumerate(scaled)
            if control.head_pressure_limit is not None
        },
    )


def _limit(control: WellControl, share: float, datum: float) -> float:
    if control.pressure_limit is not None:
        return control.pressure_limit - datum
    return np.nan if control.rate_limit is None else share * abs(control.rate_limit)


def _tubing_curve(model: FlowModel, well: Well, control: WellControl) -> Floats:
    """Rates, and the pressures at the well's datum for which its head is at the limit."""
    assert control.tubing is not None
    assert control.head_pressure_limit is not None
    tubing, rates = control.tubing, np.union1d(0.0, control.tubing.rates)
    given = tubing.curve(control.head_pressure_limit)
    pressures = np.array([along_line(tubing.rates, given, rate) for rate in rates])
    head = model.gravity * ((well.datum_depth or 0.0) - tubing.depth)
    return np.array([rates, pressure_below(model.fluid, pressures, head)])


def head_pressure(
    model: FlowModel, well: Well, control: WellControl, rate: float, pressure: float
) -> float:
    """At the head of a well's tubing, from its flowing rate and its bottom-hole pressure."""
    assert control.tubing is not None
    head = model.gravity * (control.tubing.depth - (well.datum_depth or 0.0))
    return control.tubing.head_pressure(rate, float(pressure_below(model.fluid, pressure, head)))


def has_further_limits(model: FlowModel) -> bool:
    """Whether a group has a target, or a well a limit on its reservoir rate or at its head."""
    return any(has_limit(c) for group in model.groups for c in group.controls) or any(
        c.reservoir_rate_limit is not None or c.head_pressure_limit is not None
        for well in model.wells
        for c in well.controls
    )


def change_times(model: FlowModel) -> list[float]:
    """When a rate, a pressure or a well's or a group's control changes."""
    values = [*model.boundary.values(), *(source.rate for source in model.sources)]
    entries: list[list[tuple[float, object]]] = [
        list(zip(value.times, value.values, strict=True))
        for value in values
        if isinstance(value, Schedule)
    ]
    holders: list[Well | Group] = [*with_outside_as_wells(model, 0.0).wells, *model.groups]
    entries += [[(c.time, replace(c, time=0.0)) for c in each.controls] for each in holders]
    return sorted(
        {time for each in entries for (_, old), (time, new) in pairwise(each) if old != new}
    )


def _value_at(value: float | Schedule, time: float) -> float:
    return (
        value.values[bisect_right(value.times, time) - 1] if isinstance(value, Schedule) else value
    )
