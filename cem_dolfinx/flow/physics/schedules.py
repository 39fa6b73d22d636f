"""Many schedules for one model, as arrays."""

from bisect import bisect_right
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from cem_dolfinx.arrays import Floats
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.model import FlowModel
from cem_dolfinx.flow.physics.forcing import Forcing, change_times, forcing_at
from cem_dolfinx.flow.physics.potential import Potential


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
        for step, end in enumerate(self.times if self._pressures is not None else ()):
            assert self._pressures is not None
            held = ~forcing_at(model, potential, end - model.step_sizes[step] / 2).by_rate
            for scenario, well in np.argwhere((self._pressures[:, step] <= 0) & held)[:1]:
                raise InputError(
                    f"well_pressures: scenario {scenario} holds {model.wells[well].name} at "
                    f"{self._pressures[scenario, step, well]:g} Pa in step {step + 1}. An absolute "
                    "pressure is above zero."
                )

    def drives(self) -> Floats:
        """[scenario, source or well]: the largest size of each given rate."""
        given = [np.abs(a).max(axis=1) for a in (self._sources, self._rates) if a is not None]
        return np.hstack([np.empty((self.count, 0)), *given])

    def breaks(self) -> list[float]:
        """The model's changes that the given values leave in force."""
        model = self._model
        sources = model.sources if self._sources is None else ()
        times = set(change_times(replace(model, sources=sources, wells=())))
        for well in model.wells:
            for old, new in pairwise(well.controls):
                given = self._pressures if new.rate is None else self._rates
                if given is not None and (old.rate is None) == (new.rate is None):
                    old = replace(old, rate=new.rate, pressure=new.pressure)
                if replace(old, time=new.time) != new:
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
