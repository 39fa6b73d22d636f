"""Many rate schedules at once, in the density formulation."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from cem_dolfinx.arrays import Floats
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.density import DensityStepper
from cem_dolfinx.flow.forcing import forcing_during, step_parts
from cem_dolfinx.flow.model import FlowModel

_AT_ONCE = 32  # scenarios whose coordinates fit in the processor's cache together


@dataclass(frozen=True)
class Scenarios:
    """Pressures at the ends of the steps, by name, indexed [scenario, step]."""

    times: Floats
    well_pressures: dict[str, Floats]
    probe_pressures: dict[str, Floats]


def run_scenarios(
    start: DensityStepper,
    model: FlowModel,
    source_rates: ArrayLike | None,
    well_rates: ArrayLike | None,
) -> Scenarios:
    """Step copies of a stepper that is at the initial state. Collective."""
    potential, loads = start.flow.potential, start.flow.loads
    sources = _checked("source_rates", source_rates, len(model.step_sizes), len(model.sources))
    wells = _checked("well_rates", well_rates, len(model.step_sizes), len(model.wells))
    counts = {len(rates) for rates in (sources, wells) if rates is not None}
    if len(counts) != 1:
        raise InputError("give source_rates, well_rates, or both for the same number of scenarios")
    count, times = counts.pop(), np.concatenate([[0.0], np.cumsum(model.step_sizes)])
    forcings = [
        [forcing_during(model, potential, *part) for part in step_parts(model, time, duration)]
        for time, duration in zip(times, model.step_sizes, strict=False)
    ]

    def chosen(given: Floats | None, batch: slice, step: int, usual: Floats) -> Floats:
        if given is None:
            return np.repeat(usual[:, None], batch.stop - batch.start, axis=1)
        return potential.reference_share * given[batch, step].T

    means = np.empty((loads.probes.stop, count, len(forcings)))
    for first in range(0, count, _AT_ONCE):
        batch = slice(first, min(first + _AT_ONCE, count))
        stepper = start.repeated(batch.stop - first)
        for step, parts in enumerate(forcings):
            for usual in parts:
                rates = chosen(wells, batch, step, usual.well_values)
                forcing = replace(
                    usual,
                    source_rates=chosen(sources, batch, step, usual.source_rates),
                    well_values=np.where(usual.by_rate, rates.T, usual.well_values).T,
                )
                outcome = stepper.solve(forcing)
                stepper.accept()
            means[:, batch, step] = loads.reported_potentials(forcing, outcome.means)
    pressures = potential.datum + potential.to_excess(means)
    return Scenarios(
        times[1:],
        dict(zip((well.name for well in model.wells), pressures[loads.wells], strict=True)),
        dict(zip(model.probes, pressures[loads.probes], strict=True)),
    )


def _checked(name: str, rates: ArrayLike | None, steps: int, count: int) -> Floats | None:
    if rates is None:
        return None
    array = np.asarray(rates, dtype=np.float64)
    if array.shape[1:] != (steps, count):
        raise InputError(
            f"{name}: expected the shape (scenarios, {steps}, {count}), got {array.shape}"
        )
    if not np.isfinite(array).all():
        raise InputError(f"{name}: a value is not finite")
    return array
