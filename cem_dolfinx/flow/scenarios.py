"""Many schedules for one model."""

from bisect import bisect_right
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from cem_dolfinx.arrays import Floats
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.flow_problem import FlowProblem
from cem_dolfinx.flow.model import FlowModel
from cem_dolfinx.flow.physics.forcing import Forcing, change_times, forcing_at
from cem_dolfinx.flow.physics.potential import Potential

_AT_ONCE = 32  # scenarios whose coordinates fit in the processor's cache together


@dataclass(frozen=True)
class Scenarios:
    """By name, indexed [scenario, step]: pressures at the steps' ends, and mean rates."""

    times: Floats
    well_pressures: dict[str, Floats]
    probe_pressures: dict[str, Floats]
    well_rates: dict[str, Floats]


class Schedules:
    """Values indexed [scenario, step, which], in place of the model's own."""

    def __init__(
        self,
        model: FlowModel,
        potential: Potential,
        source_rates: ArrayLike | None,
        well_rates: ArrayLike | None,
        well_pressures: ArrayLike | None,
    ) -> None:
        self._model, self._potential, steps = model, potential, len(model.step_sizes)
        self._sources = _checked("source_rates", source_rates, steps, len(model.sources))
        self._rates = _checked("well_rates", well_rates, steps, len(model.wells))
        self._pressures = _checked("well_pressures", well_pressures, steps, len(model.wells))
        counts = {len(a) for a in (self._sources, self._rates, self._pressures) if a is not None}
        if len(counts) != 1:
            raise InputError(
                "give source_rates, well_rates or well_pressures, for the same number of scenarios"
            )
        self.count, self.times = counts.pop(), np.cumsum(model.step_sizes)
        self._usual: dict[float, Forcing] = {}

    def breaks(self) -> list[float]:
        """The model's changes that the given values leave in force."""
        model = self._model
        sources = model.sources if self._sources is None else ()
        times = set(change_times(replace(model, sources=sources, wells=())))
        for well in model.wells:
            for old, new in pairwise(well.controls):
                given = self._pressures if new.rate is None else self._rates
                differs = given is None and replace(old, time=new.time) != new
                if differs or (old.rate is None) != (new.rate is None):
                    times.add(new.time)
        return sorted(times)

    def forcing(self, chosen: int | slice, start: float, end: float) -> Forcing:
        """That of one scenario, or of several, with a column for each."""
        time, potential = (start + end) / 2, self._potential
        if time not in self._usual:
            self._usual[time] = forcing_at(self._model, potential, time)
        usual, step = self._usual[time], bisect_right(self.times, time)
        columns = np.shape(range(self.count)[chosen])

        def values(given: Floats | None, own: Floats, factor: float, offset: float) -> Floats:
            if given is None:
                return np.broadcast_to(own, (*columns, len(own)))
            return factor * given[chosen, step] - offset

        rates = values(self._rates, usual.well_values, potential.reference_share, 0.0)
        pressures = values(self._pressures, usual.well_values, 1.0, potential.datum)
        return replace(
            usual,
            source_rates=values(self._sources, usual.source_rates, potential.reference_share, 0).T,
            well_values=np.where(usual.by_rate, rates, pressures).T,
        )


def run_scenarios(
    problem: FlowProblem,
    source_rates: ArrayLike | None,
    well_rates: ArrayLike | None,
    well_pressures: ArrayLike | None,
) -> Scenarios:
    """Collective."""
    model, potential = problem.model, problem.flow.potential
    schedules = Schedules(model, potential, source_rates, well_rates, well_pressures)

    def update(batch: slice, start: float, end: float) -> None:
        problem.loading.set(schedules.forcing(batch, start, end))

    shape = schedules.count, len(model.step_sizes)
    rates, pressures = np.empty((2, len(model.wells), *shape))
    probes, breaks = np.empty((len(model.probes), *shape)), schedules.breaks()
    for first in range(0, schedules.count, _AT_ONCE):
        batch = slice(first, min(first + _AT_ONCE, schedules.count))
        copies = problem.transient.restarted(
            update=partial(update, batch), breaks=breaks, copies=batch.stop - first
        )
        for step, solved in enumerate(copies.finish()):
            found = problem.in_si_units(solved.parts)
            rates[:, batch, step], pressures[:, batch, step] = (
                found.well_rates,
                found.well_pressures,
            )
            probes[:, batch, step] = found.probe_pressures
    names = [well.name for well in model.wells]
    return Scenarios(
        schedules.times,
        dict(zip(names, pressures, strict=True)),
        dict(zip(model.probes, probes, strict=True)),
        dict(zip(names, rates, strict=True)),
    )


def _checked(name: str, values: ArrayLike | None, steps: int, count: int) -> Floats | None:
    if values is None:
        return None
    array = np.asarray(values, dtype=np.float64)
    if array.shape[1:] != (steps, count):
        raise InputError(
            f"{name}: expected the shape (scenarios, {steps}, {count}), got {array.shape}"
        )
    if not np.isfinite(array).all():
        raise InputError(f"{name}: a value is not finite")
    return array
