"""Many schedules on one basis: as copies of a linear run, or by a reduced model."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cem_dolfinx import ReducedModel, TransientProblem
from cem_dolfinx.arrays import Floats, Mask
from cem_dolfinx.errors import InputError, require_fraction
from cem_dolfinx.flow.flow_problem import FlowProblem
from cem_dolfinx.flow.physics.schedules import Schedules
from cem_dolfinx.parallel import on_root, warn
from cem_dolfinx.progress import Progress
from cem_dolfinx.time_scales import mean_over

_AT_ONCE = 32  # scenarios whose coordinates fit in the processor's cache together


@dataclass(frozen=True)
class Scenarios:
    """By name, indexed [scenario, step]: pressures at the steps' ends, and mean rates.

    Attributes:
        indicators: For each scenario, its estimated relative energy error.
        reduced: For each scenario, whether the reduced model ran it, not the multiscale space.
    """

    times: Floats
    well_pressures: dict[str, Floats]
    probe_pressures: dict[str, Floats]
    well_rates: dict[str, Floats] = field(default_factory=dict)
    indicators: Floats = field(default_factory=lambda: np.empty(0))
    reduced: Mask = field(default_factory=lambda: np.empty(0, dtype=bool))
    _pressure: Callable[[int, int], Floats | None] | None = field(default=None, repr=False)

    def pressure(self, scenario: int, step: int = -1) -> Floats | None:
        """As `Run.pressure`, at the end of a step, counted from 0. Collective."""
        count, steps = len(self.indicators), len(self.times)
        if self._pressure is None or not (-count <= scenario < count and -steps <= step < steps):
            raise InputError(f"there is no step {step} of scenario {scenario}")
        return self._pressure(scenario % count, step % steps)


@dataclass(frozen=True)
class _Found:
    means: Floats  # [output, scenario, step] of the loading
    ends: Floats
    indicators: Floats
    reduced: Mask
    unknown: Callable[[int, int], Floats]


class ScenarioRunner:
    """Keeps what scenarios on one basis have taught. Everything here is collective."""

    def __init__(self, *, enriches: bool) -> None:
        self._enriches = enriches
        self._models: dict[object, ReducedModel] = {}
        self._estimates: dict[object, float] = {}  # of linear runs, by their steps and drives

    def run(
        self,
        problem: FlowProblem,
        schedules: Schedules,
        tolerance: float,
        trained: Path | None,
        progress: Progress,
    ) -> Scenarios:
        flow, model = problem.flow, problem.model
        require_fraction("tolerance", tolerance)
        if problem.formulation != "density":
            found = self._reduced(problem, schedules, tolerance, trained, progress)
        else:
            if trained is not None:
                warn(flow.comm, f"a linear model needs no training: {trained} is left alone")
            found = self._linear(problem, schedules, tolerance, progress)
        rates = problem.in_si_units([(1.0, found.means)]).well_rates
        ends, names = problem.in_si_units([(1.0, found.ends)]), [well.name for well in model.wells]

        def pressure(scenario: int, step: int) -> Floats | None:
            unknown = found.unknown(scenario, step)[: flow.mesh.size]
            return flow.pressure_on_grid(problem.to_excess(unknown))

        return Scenarios(
            schedules.times,
            dict(zip(names, ends.well_pressures, strict=True)),
            dict(zip(model.probes, ends.probe_pressures, strict=True)),
            dict(zip(names, rates, strict=True)),
            found.indicators,
            found.reduced,
            pressure,
        )

    def _reduced(
        self,
        problem: FlowProblem,
        schedules: Schedules,
        tolerance: float,
        trained: Path | None,
        progress: Progress,
    ) -> _Found:
        key = problem.model.step_sizes, tolerance, trained
        is_saved = trained is not None and on_root(problem.flow.comm, trained.exists)
        if key not in self._models:
            self._models[key] = ReducedModel(
                problem.transient, tolerance=tolerance, load_from=trained if is_saved else None
            )
        model, known = self._models[key], self._models[key].trained
        if trained is not None and not is_saved:
            model.save(trained)  # a path that cannot be written must fail before the long work
        updates = [partial(_update, problem, schedules, n) for n in range(schedules.count)]
        results = model.run(updates, breaks=schedules.breaks(), progress=progress)
        if trained is not None and model.trained > known:
            model.save(trained)
        means, ends = (
            np.moveaxis(table, -1, 0)
            if table.shape[-1]
            else np.full((problem.loading.output_count, *table.shape[:2]), np.nan)
            for table in (results.loading_means, results.loading_ends)
        )
        return _Found(
            means, ends, results.indicators, results.reduced, lambda *at: results.field(*at).x.array
        )

    def _linear(
        self, problem: FlowProblem, schedules: Schedules, tolerance: float, progress: Progress
    ) -> _Found:
        count, breaks, size = schedules.count, schedules.breaks(), 1 if self._enriches else _AT_ONCE
        means, ends = np.empty((2, problem.loading.output_count, count, len(schedules.times)))
        indicators = np.empty(count)

        def run(chosen: int | slice, **options: Any) -> TransientProblem:
            update = partial(_update, problem, schedules, chosen)
            return problem.transient.restarted(update=update, breaks=breaks, **options)

        for first in range(0, count, size):
            progress("Scenarios", first, count)
            last = min(first + size, count)
            chosen = first if self._enriches else slice(first, last)
            runs = run(chosen, copies=None if self._enriches else last - first)
            for step, solved in enumerate(runs.finish()):
                means[:, chosen, step] = mean_over(solved.parts)
                ends[:, chosen, step] = solved.parts[-1][1]
            indicators[chosen] = runs.estimated_error or 0.0
        progress("Scenarios", count, count)
        if count and not self._enriches:
            # The error of a linear run depends on what drives it, not on how hard.
            driven = schedules.drives() > 0
            key = problem.model.step_sizes, driven.any(axis=0).tobytes()
            if key not in self._estimates:
                # The last: the first is often the model's own, to which the space is fitted.
                checked = run(
                    int(np.argsort(driven.sum(axis=1), kind="stable")[-1]), estimate="sampled"
                )
                checked.finish()
                self._estimates[key] = checked.estimated_error or 0.0
            indicators[:] = self._estimates[key]
        if (indicators > tolerance).any():
            warn(
                problem.flow.comm,
                f"the scenarios' estimated energy error is up to {indicators.max():.2g}, which is "
                "above their tolerance. Raise multiscale.layers, or set multiscale.tolerance.",
            )

        def unknown(scenario: int, step: int) -> Floats:
            again = run(scenario, estimate=False)
            for _ in range(step + 1):
                again.advance()
            return np.array(again.solution().x.array)

        return _Found(means, ends, indicators, np.zeros(count, dtype=bool), unknown)


def _update(
    problem: FlowProblem, schedules: Schedules, chosen: int | slice, start: float, end: float
) -> None:
    problem.loading.set(schedules.forcing(chosen, start, end))
