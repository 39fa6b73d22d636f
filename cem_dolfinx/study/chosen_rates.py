"""The rates that an optimisation chooses: one for each of its wells in each period."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from cem_dolfinx.arrays import Floats, Mask
from cem_dolfinx.case.messages import quoted, suggest
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow import FlowModel, WellControl
from cem_dolfinx.flow.physics.groups import GroupTree, control_at
from cem_dolfinx.flow.physics.retargeting import Retargeting
from cem_dolfinx.study.limits import Limit
from cem_dolfinx.study.observations import SAME_TIME, Controls, control_until
from cem_dolfinx.study.schema import OptimiseTable
from cem_dolfinx.study.simulator import Rows


class ChosenRates:
    """A choice is indexed [well, period], and holds shares of each well's `largest` rate."""

    def __init__(
        self, table: OptimiseTable, model: FlowModel, pressure_at_rest: float, earliest: float
    ) -> None:
        """Without a `from`, the first period starts with the first step from `earliest` on."""
        self._model, self.times = model, np.cumsum([0.0, *model.step_sizes])
        self.edges = _edges(table, self.times, earliest)
        self.first, wells = self.edges[0], {well.name: well for well in model.wells}
        self.names = [well.name for well in table.wells]
        for number, name in enumerate(self.names):
            if name not in wells or name in self.names[:number]:
                fault = "it is there twice" if name in wells else suggest(name, wells)
                raise InputError(f"optimise.wells.{number}.name: {quoted(name)}; {fault}")
        self.largest = np.array([max(well.rates, key=abs) for well in table.wells])
        self.least = np.array([min(well.rates, key=abs) for well in table.wells]) / self.largest
        self.shape = len(self.names), len(self.edges) - 1
        self._wells = [Retargeting(wells[name], pressure_at_rest) for name in self.names]
        self._own = [wells[name].controls for name in self.names]
        steps = np.arange(len(model.step_sizes))
        periods = np.searchsorted(self.edges, steps, side="right") - 1
        flows = np.array([[w.can_flow_at(time) for time in self.times[:-1]] for w in self._wells])
        # [well, step, period]: whether that period's rate holds in the step.
        self.holds = flows[:, :, None] & (periods[:, None] == np.arange(self.shape[1]))
        for name, holds in zip(self.names, self.holds, strict=True):
            if not holds.any():
                raise InputError(f"optimise.wells: {name} has no open connection in any period")

    def controls(self, choice: Floats, limited: Mask | bool = True) -> Controls:
        """A well keeps its pressure limit only in the periods that are `limited`."""
        limited = np.broadcast_to(limited, self.shape)
        return {
            name: tuple(self._controls(number, choice[number], limited[number]))
            for number, name in enumerate(self.names)
        }

    def by_step(self, choice: Floats) -> dict[str, dict[int, WellControl]]:
        controls = self.controls(choice)
        return {
            name: {
                int(step): control_until(controls[name], self.times[step + 1])
                for step in np.flatnonzero(holds.any(axis=1))
            }
            for name, holds in zip(self.names, self.holds, strict=True)
        }

    def own_limits(self, rows: Rows) -> Iterator[Limit]:
        """The wells' pressure limits. A producer without one may not go below zero."""
        for number, (name, controls) in enumerate(self.by_step(np.ones(self.shape)).items()):
            sign = float(np.sign(self.largest[number]))
            bounds = {
                step: control.pressure_limit or 0.0
                for step, control in controls.items()
                if control.pressure_limit is not None or sign < 0
            }
            if bounds:
                steps, values = np.array(list(bounds)), np.array(list(bounds.values()))
                title = f"the pressure limit of {name}"
                yield Limit(title, (rows.pressure[name],), steps, values, sign, well=number)

    def like(self, rows: Rows, curves: Floats) -> Floats:
        """The choice that is nearest to what the wells gave in a run."""
        rates, sizes = curves[[rows.mean_rate[name] for name in self.names]], np.diff(self.times)
        durations = np.einsum("s,wsp->wp", sizes, self.holds)
        volumes = np.einsum("ws,wsp->wp", rates * sizes / self.largest[:, None], self.holds)
        return np.asarray(volumes / np.where(durations, durations, 1)).clip(self.least[:, None], 1)

    def shortfalls(self, rows: Rows, curves: Sequence[Floats]) -> dict[str, float]:
        """By how much each well falls below its range in some run, over its largest rate."""
        uptimes = np.transpose([GroupTree(self._model, t).well_uptimes() for t in self.times[:-1]])
        found = {}
        for number, name in enumerate(self.names):
            flowing = np.array(curves)[:, rows.rate[name]] / uptimes[rows.wells.index(name)]
            shares = flowing[:, self.holds[number].any(axis=1)] / self.largest[number]
            found[name] = float(self.least[number] - shares.min())
        return found

    def by_choice(self, by_rate: Floats) -> Floats:
        """Derivatives by the rates, [..., well, step], as those by the flattened choice."""
        found = np.einsum("...ws,wsp->...wp", by_rate * self.largest[:, None], self.holds)
        return np.asarray(found.reshape(*found.shape[:-2], -1))

    def _controls(self, number: int, shares: Floats, limited: Mask) -> Iterator[WellControl]:
        well, largest, starts = (
            self._wells[number],
            self.largest[number],
            self.times[self.edges[:-1]],
        )
        # Rates that differ keep the periods apart, and none is 0, which would leave a well shut.
        marks = [WellControl(float(time), largest * (n + 1)) for n, time in enumerate(starts)]
        for control in well.controls(marks):
            period = np.searchsorted(starts, control.time * (1 + SAME_TIME), side="right") - 1
            if period < 0 or not well.can_flow_at(control.time):
                yield control
                continue
            yield replace(
                control,
                rate=float(largest * shares[period]) + 0.0,
                pressure_limit=control.pressure_limit if limited[period] else None,
                follows_group=control_at(self._own[number], control.time).follows_group,
                role="injector" if largest > 0 else "producer",
            )


def _edges(table: OptimiseTable, times: Floats, earliest: float) -> list[int]:
    """The step with which each period starts, and the number of steps. Periods are near equal."""
    start, steps = earliest if table.start is None else table.start, len(times) - 1
    first = int(np.searchsorted(times, start * (1 - SAME_TIME)))
    if first >= steps:
        raise InputError(f"optimise: no step starts from day {start / 86400:g} on; add steps")
    if table.start is not None and times[first] > start * (1 + SAME_TIME):
        raise InputError(
            f"optimise.from: no step starts then; the next does at {times[first] / 86400:g} day"
        )
    count, edges = table.periods or steps - first, [first]
    if count > steps - first:
        raise InputError(f"optimise.periods: there are only {steps - first} steps to divide")
    for number, (_, end) in enumerate(pairwise(np.linspace(times[first], times[-1], count + 1)), 1):
        nearest = int(np.abs(times - end).argmin())
        edges.append(min(max(nearest, edges[-1] + 1), steps - count + number))
    return edges
