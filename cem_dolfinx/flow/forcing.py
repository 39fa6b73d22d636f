"""What drives the flow during one step."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from cem_dolfinx.arrays import Floats, Mask
from cem_dolfinx.flow.model import FlowModel, Schedule, Well
from cem_dolfinx.flow.potential import Potential

_SAME_TIME = 1e-9  # of a step: a change this close to a step's end belongs to the next step


@dataclass(frozen=True)
class Forcing:
    """Rates are means over the step, at the datum density. Pressures are those at its end."""

    duration: float
    mass_factor: float  # compressibility over duration
    boundary_excess: Floats
    source_rates: Floats
    by_rate: Mask  # for each well
    well_values: Floats  # the rate, or else the potential in the well

    @property
    def operator_key(self) -> tuple[float, bytes]:
        """Steps with the same key have the same linear operator."""
        return self.mass_factor, self.by_rate.tobytes()

    def resembles(self, other: "Forcing | None") -> bool:
        return other is not None and all(
            np.allclose(a, b, rtol=1e-9, atol=0)
            for a, b in zip(vars(self).values(), vars(other).values(), strict=True)
        )


def forcing_during(
    model: FlowModel, potential: Potential, start: float, duration: float
) -> Forcing:
    end, share = start + duration, potential.reference_share
    last_moment = end - _SAME_TIME * duration
    boundary = [_value_at(value, last_moment) for value in model.boundary.values()]
    by_rate, values = np.zeros(len(model.wells), dtype=bool), np.zeros(len(model.wells))
    for index, well in enumerate(model.wells):
        control = [c for c in well.controls if c.time <= last_moment][-1]
        if control.pressure is None:
            by_rate[index], values[index] = (
                True,
                share * _mean(_rates_of(well, last_moment), start, end),
            )
        else:
            values[index] = potential.from_excess(np.array(control.pressure - potential.datum))
    return Forcing(
        duration,
        potential.compressibility / duration,
        np.array(boundary) - potential.datum,
        share * np.array([_mean(source.rate, start, end) for source in model.sources]),
        by_rate,
        values,
    )


def step_parts(model: FlowModel, start: float, duration: float) -> list[tuple[float, float]]:
    """The start and length of each part of a step, which is cut where a well's control changes
    between rate and pressure."""
    margin = _SAME_TIME * duration
    cuts = {
        after.time - start
        for well in model.wells
        for before, after in pairwise(well.controls)
        if (before.rate is None) != (after.rate is None)
        and margin < after.time - start < duration - margin
    }
    return [(start + a, b - a) for a, b in pairwise([0.0, *sorted(cuts), duration])]


def _rates_of(well: Well, until: float) -> Schedule:
    controls = [control for control in well.controls if control.time <= until]
    return Schedule(tuple(c.time for c in controls), tuple(c.rate or 0.0 for c in controls))


def _value_at(value: float | Schedule, time: float) -> float:
    if not isinstance(value, Schedule):
        return value
    return value.values[int(np.searchsorted(value.times, time, side="right")) - 1]


def _mean(value: float | Schedule, start: float, end: float) -> float:
    if not isinstance(value, Schedule):
        return value
    spans = np.diff(np.clip([*value.times, np.inf], start, end))
    spans[spans < _SAME_TIME * (end - start)] = 0.0
    return float(spans / spans.sum() @ value.values)
