"""Many schedules for one model. Each is that model with other plain controls."""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from cem_dolfinx.arrays import Floats
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.model import FlowModel, Schedule, Well, WellControl
from cem_dolfinx.flow.physics.forcing import Forcing, change_times, forcing_at
from cem_dolfinx.flow.physics.potential import Potential
from cem_dolfinx.flow.physics.retargeting import Retargeting
from cem_dolfinx.machine import machine_memory

type WellControls = Mapping[str, Sequence[WellControl]]

MOST_RESULTS = 10**8  # scenarios times steps times wells: a table of some 7 GB
_BYTES_PER_RESULT = 200  # its rate and pressure, and the controls behind them, with their copies


def require_room_for_results(count: int, model: FlowModel) -> None:
    steps, places = len(model.step_sizes), len(model.wells) + len(model.sources) + len(model.probes)
    most = min(MOST_RESULTS, machine_memory() // _BYTES_PER_RESULT) // (steps * max(places, 1))
    if count > max(most, 1):
        raise InputError(
            f"{count:,} scenarios of {steps:,} steps give more results than fit in memory. Run "
            f"at most {max(most, 1):,} at a time, or take fewer steps."
        )


class Schedules:
    """The arrays are indexed [scenario, step, which], and stand in for the model's own values."""

    def __init__(
        self,
        model: FlowModel,
        potential: Potential,
        source_rates: ArrayLike | None = None,
        well_rates: ArrayLike | None = None,
        well_pressures: ArrayLike | None = None,
        well_controls: Sequence[WellControls] | None = None,
        count: int | None = None,
    ) -> None:
        """`count` is that of the scenarios, if something else has told it."""
        self._model, self._potential, steps = model, potential, len(model.step_sizes)
        self._sources = _checked("source_rates", source_rates, model, len(model.sources))
        self._rates = _checked("well_rates", well_rates, model, len(model.wells))
        self._pressures = _checked("well_pressures", well_pressures, model, len(model.wells))
        self._controls, self._arrays = well_controls, (self._sources, self._rates, self._pressures)
        counts = {len(a) for a in (*self._arrays, well_controls) if a is not None}
        if len(counts := counts | ({count} if count is not None else set())) != 1:
            raise InputError(
                "give source_rates, well_rates, well_pressures, well_controls or factors, for the "
                "same number of scenarios"
            )
        if well_controls is not None and not (self._rates is None and self._pressures is None):
            raise InputError("well_controls: they cannot be given beside the wells' arrays")
        self.count, self.times = counts.pop(), np.cumsum(model.step_sizes)
        require_room_for_results(self.count, model)
        self._starts: list[float] = [0.0, *self.times[: steps - 1].tolist()]
        self._wells = [Retargeting(well, potential.datum) for well in model.wells]
        self._usual: dict[float, Forcing] = {}
        self.model = lru_cache(maxsize=64)(self._model_of)
        self._check_pressures()
        for number, controls in enumerate(well_controls or ()):
            if unknown := controls.keys() - {well.name for well in model.wells}:
                raise InputError(f"well_controls: scenario {number}: no well {min(unknown)!r}")

    @property
    def changes_controls(self) -> bool:
        """Whether the scenarios may differ in more than their values."""
        return self._controls is not None

    def drives(self) -> Floats:
        """[scenario, source or well]: the largest size of each given rate."""
        given = [np.abs(a).max(axis=1) for a in (self._sources, self._rates) if a is not None]
        if self._controls is not None:
            wells = map(self._wells_of, range(self.count))
            sizes = [[max(abs(c.rate or 0) for c in w.controls) for w in each] for each in wells]
            given.append(np.reshape(sizes, (self.count, -1)))
        return np.hstack([np.empty((self.count, 0)), *given])

    def change_times(self, number: int) -> list[float]:
        return change_times(self.model(number))

    def breaks(self) -> list[float]:
        """The times within steps at which some scenario changes."""
        model = self._model
        sources = model.sources if self._sources is None else ()
        times = set(change_times(replace(model, sources=sources, wells=())))
        if self._controls is not None or self._within_steps(change_times(model)):
            for number in range(self.count):
                times.update(change_times(replace(model, sources=(), wells=self._wells_of(number))))
        return self._within_steps(sorted(times))

    def kind(self, number: int) -> object:
        """What scenarios share if they can run together: when each well holds a rate."""
        if self._controls is None:
            return None
        return tuple(
            tuple(
                (new.time, new.rate is None)
                for old, new in zip((None, *well.controls), well.controls, strict=False)
                if old is None or (old.rate is None) != (new.rate is None)
            )
            for well in self._wells_of(number)
        )

    def forcing(self, number: int, start: float, end: float) -> Forcing:
        return forcing_at(self.model(number), self._potential, (start + end) / 2)

    def forcings(self, numbers: list[int], start: float, end: float) -> Forcing:
        """With a column for each of some scenarios of one `kind`. The model must be linear."""
        time, potential = (start + end) / 2, self._potential
        if self._controls is not None:
            each = [self.forcing(number, start, end) for number in numbers]
            rates, values = zip(*((f.source_rates, f.well_values) for f in each), strict=True)
            return replace(each[0], source_rates=np.array(rates).T, well_values=np.array(values).T)
        if time not in self._usual:
            self._usual[time] = forcing_at(self._model, potential, time)
        usual, step = self._usual[time], bisect_right(self.times, time)

        def columns(given: Floats | None, own: Floats, factor: float, offset: float) -> Floats:
            if given is None:
                return np.broadcast_to(own, (len(numbers), len(own)))
            return factor * given[numbers, step] - offset

        share = potential.reference_share
        by_rate = columns(self._rates, usual.well_values, share, 0.0)
        by_pressure = columns(self._pressures, usual.well_values, 1.0, potential.datum)
        return replace(
            usual,
            source_rates=columns(self._sources, usual.source_rates, share, 0.0).T,
            well_values=np.where(usual.by_rate, by_rate, by_pressure).T,
        )

    def _model_of(self, number: int) -> FlowModel:
        sources = self._model.sources
        if self._sources is not None:
            starts, rates = tuple(self._starts), self._sources[number].T.tolist()
            pairs = zip(sources, rates, strict=True)
            sources = tuple(replace(s, rate=Schedule(starts, tuple(r))) for s, r in pairs)
        return replace(self._model, sources=sources, wells=self._wells_of(number))

    def _wells_of(self, number: int) -> tuple[Well, ...]:
        wells = self._model.wells
        if self._controls is not None:
            given = self._controls[number]
            return tuple(replace(w, controls=tuple(given.get(w.name, w.controls))) for w in wells)
        if self._rates is None and self._pressures is None:
            return wells
        return tuple(
            replace(well, controls=self._wells[which].controls(self._targets(number, which)))
            for which, well in enumerate(wells)
        )

    def _targets(self, number: int, which: int) -> list[WellControl]:
        well, targets = self._wells[which], list[WellControl]()
        for time in sorted({*self._starts, *well.times}):
            kind = well.kind_at(time) or "rate"
            given = self._rates if kind == "rate" else self._pressures
            step = bisect_right(self._starts, time) - 1
            value = None if given is None else float(given[number, step, which])
            held = (value, None) if kind == "rate" else (None, value)
            if not targets or held != (targets[-1].rate, targets[-1].pressure):
                targets.append(WellControl(time, *held))
        return targets

    def _within_steps(self, times: Sequence[float]) -> list[float]:
        starts = set(self._starts)
        return [time for time in times if time not in starts and time < self.times[-1]]

    def _check_pressures(self) -> None:
        if self._pressures is None or (self._pressures > 0).all():
            return
        for step, end in enumerate(self.times):
            middle = end - self._model.step_sizes[step] / 2
            held = np.array([well.kind_at(middle) == "pressure" for well in self._wells])
            for scenario, well in np.argwhere((self._pressures[:, step] <= 0) & held)[:1]:
                raise InputError(
                    f"well_pressures: scenario {scenario} holds {self._wells[well].name} at "
                    f"{self._pressures[scenario, step, well]:g} Pa in step {step + 1}. An absolute "
                    "pressure is above zero."
                )


def _checked(name: str, values: ArrayLike | None, model: FlowModel, count: int) -> Floats | None:
    if values is None:
        return None
    array, steps = np.asarray(values, dtype=np.float64), len(model.step_sizes)
    if array.shape[1:] != (steps, count):
        raise InputError(
            f"{name}: expected the shape (scenarios, {steps}, {count}), got {array.shape}"
        )
    require_room_for_results(len(array), model)
    if not np.isfinite(array).all():
        raise InputError(f"{name}: a value is not finite")
    return array
