"""Many schedules on one basis: as copies of a linear run, or by a reduced model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import batched
from pathlib import Path
from typing import Any

import numpy as np

from cem_dolfinx import PreparedScenario, ReducedModel, TransientProblem
from cem_dolfinx.arrays import Floats, Mask
from cem_dolfinx.errors import InputError, SolverError, require_fraction
from cem_dolfinx.flow.flow_problem import FlowProblem
from cem_dolfinx.flow.physics.laws import nonlinear_key
from cem_dolfinx.flow.physics.schedules import Schedules
from cem_dolfinx.flow.rocks import Rocks
from cem_dolfinx.flow.scenario_warnings import warn_of_closures, warn_of_field, warn_of_pressures
from cem_dolfinx.flow.validation import check_forcing
from cem_dolfinx.names import labels_of
from cem_dolfinx.parallel import on_root, warn
from cem_dolfinx.progress import Progress
from cem_dolfinx.time_scales import mean_over

_AT_ONCE = 32  # scenarios whose coordinates fit in the processor's cache together


@dataclass(frozen=True)
class Scenarios:
    """By name, indexed [scenario, step]: pressures at the steps' ends, and mean rates.

    Attributes:
        final_well_rates: Those at the steps' ends.
        indicators: For each scenario, its estimated relative error.
        reduced: For each scenario, whether the reduced model ran it, not the multiscale space.
    """

    times: Floats
    well_pressures: dict[str, Floats]
    probe_pressures: dict[str, Floats]
    well_rates: dict[str, Floats] = field(default_factory=dict)
    indicators: Floats = field(default_factory=lambda: np.empty(0))
    reduced: Mask = field(default_factory=lambda: np.empty(0, dtype=bool))
    _pressure: Callable[[int, int], Floats | None] | None = field(default=None, repr=False)
    final_well_rates: dict[str, Floats] = field(default_factory=dict)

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
    is_at_hand: Mask  # whether a scenario's fields cost little
    time_error: float  # the largest estimate


class ScenarioRunner:
    """Keeps what scenarios on one basis have taught. Everything here is collective."""

    def __init__(self, *, enriches: bool) -> None:
        self._enriches = enriches
        self._models: dict[object, ReducedModel] = {}
        self._estimates: dict[object, tuple[float, float]] = {}  # of linear runs, in space and time

    def run(
        self,
        problem: FlowProblem,
        schedules: Schedules,
        rocks: Rocks,
        *,
        names: Sequence[str] | None,
        tolerance: float,
        trained: Path | None,
        progress: Progress,
    ) -> Scenarios:
        flow, model = problem.flow, problem.model
        require_fraction("tolerance", tolerance)
        labels = labels_of(names, schedules.count)
        rocks.put_back()
        is_general = rocks.differ_from_the_model
        if schedules.changes_controls:
            is_general |= on_root(flow.comm, lambda: _check_controls(problem, schedules, labels))
        if is_general and not problem.is_general:
            problem = problem.in_general().restarted(model)
        if problem.formulation != "density":
            found = self._reduced(problem, schedules, rocks, names, tolerance, trained, progress)
        else:
            if trained is not None:
                warn(flow.comm, f"a linear model needs no training: {trained} is left alone")
            found = self._linear(problem, schedules, labels, tolerance, progress)
        rates = problem.in_si_units([(1.0, found.means)]).well_rates
        ends, wells = problem.in_si_units([(1.0, found.ends)]), [well.name for well in model.wells]

        def excess(scenario: int, step: int) -> Floats:
            return problem.to_excess(found.unknown(scenario, step)[: flow.mesh.size])

        pressures = np.concatenate([ends.well_pressures, ends.probe_pressures])
        warn_of_pressures(flow, pressures, labels)
        problem.warn_of_long_steps(found.time_error)
        if found.is_at_hand.any():
            # Of the fields, one is looked at: that of the scenario that is driven hardest.
            swings = np.nan_to_num(np.abs(pressures - flow.potential.datum)).sum(axis=(0, 2))
            n = int(np.lexsort((schedules.drives().sum(axis=1), swings, found.is_at_hand))[-1])
            in_wells = ends.well_pressures[:, n]
            warn_of_field(flow, schedules.model(n), labels[n], in_wells, partial(excess, n))
        return Scenarios(
            schedules.times,
            dict(zip(wells, ends.well_pressures, strict=True)),
            dict(zip(model.probes, ends.probe_pressures, strict=True)),
            dict(zip(wells, rates, strict=True)),
            found.indicators,
            found.reduced,
            lambda *at: flow.pressure_on_grid(excess(*at)),
            dict(zip(wells, ends.well_rates, strict=True)),
        )

    def _reduced(
        self,
        problem: FlowProblem,
        schedules: Schedules,
        rocks: Rocks,
        names: Sequence[str] | None,
        tolerance: float,
        trained: Path | None,
        progress: Progress,
    ) -> _Found:
        key = problem.model.step_sizes, problem.is_general, tolerance, trained
        if key not in self._models:
            is_saved = trained is not None and on_root(problem.flow.comm, trained.exists)
            self._models[key] = ReducedModel(
                problem.transient,
                tolerance=tolerance,
                load_from=trained if is_saved else None,
                loading_groups=_kinds_of_output(problem),
            )

        def update(number: int, start: float, end: float) -> None:
            problem.set(schedules.forcing(number, start, end), rocks.present)

        updates = [
            PreparedScenario(partial(update, n), rocks.of(n), partial(schedules.change_times, n))
            for n in range(schedules.count)
        ]
        results = self._models[key].run(updates, names=names, save_to=trained, progress=progress)
        warn_of_closures(problem, results.regimes, labels_of(names, schedules.count))
        means, ends = (
            np.moveaxis(table, -1, 0)
            if table.shape[-1]
            else np.full((problem.loading.output_count, *table.shape[:2]), np.nan)
            for table in (results.loading_means, results.loading_ends)
        )

        def unknown(scenario: int, step: int) -> Floats:
            rocks.put_back()
            return np.asarray(results.field(scenario, step).x.array)

        time_error = np.fmax.reduce(results.time_errors, initial=0.0)
        about = results.indicators, results.reduced, unknown, results.has_fields, time_error
        return _Found(means, ends, *about)

    def _linear(
        self,
        problem: FlowProblem,
        schedules: Schedules,
        labels: Sequence[str],
        tolerance: float,
        progress: Progress,
    ) -> _Found:
        runs, count, comm = _LinearRuns(problem, schedules), schedules.count, problem.flow.comm
        kinds: dict[object, list[int]] = {}
        for number in range(count):
            kinds.setdefault(schedules.kind(number), []).append(number)
        alone = self._enriches or problem.transient.time_tolerance is not None
        done, size = 0, 1 if alone else _AT_ONCE
        for batch in (batch for numbers in kinds.values() for batch in batched(numbers, size)):
            progress("Scenarios", done, count)
            runs.run(list(batch), alone=alone, estimate=None if self._enriches else False)
            done += len(batch)
        progress("Scenarios", count, count)
        if runs.failures:
            first = min(runs.failures)
            others = f"; so did {len(runs.failures) - 1:,} more" * (len(runs.failures) > 1)
            warn(comm, f"scenario {labels[first]} failed: {runs.failures[first]}{others}")
        drives, indicators = schedules.drives() > 0, runs.indicators
        for kind, numbers in () if self._enriches else kinds.items():
            if not (good := [n for n in numbers if n not in runs.failures]):
                continue
            # The error of a linear run depends on what drives it, not on how hard.
            key = problem.model.step_sizes, kind, drives[good].any(axis=0).tobytes()
            if key not in self._estimates:
                # The last: the first is often the model's own, to which the space is fitted.
                number = good[np.argsort(drives[good].sum(axis=1), kind="stable")[-1]]
                checked = runs.started(number, estimate="sampled")
                checked.finish()
                self._estimates[key] = checked.estimated_error or 0.0, checked.time_error or 0.0
            indicators[good], time_error = self._estimates[key]
            runs.time_error = max(runs.time_error, time_error)
        is_good = np.array([n not in runs.failures for n in range(count)], dtype=bool)
        if (worst := indicators[is_good].max(initial=0.0)) > tolerance:
            warn(
                comm,
                f"the scenarios' estimated energy error is up to {worst:.2g}, which is "
                "above their tolerance. Raise multiscale.layers, or set multiscale.tolerance.",
            )
        reduced = np.zeros(count, dtype=bool)
        return _Found(
            runs.means, runs.ends, indicators, reduced, runs.unknown, is_good, runs.time_error
        )


class _LinearRuns:
    """Scenarios as runs of a linear model. One that fails has NaN from that step on."""

    def __init__(self, problem: FlowProblem, schedules: Schedules) -> None:
        self._problem, self._schedules, self._breaks = problem, schedules, schedules.breaks()
        shape = 2, problem.loading.output_count, schedules.count, len(schedules.times)
        self.means, self.ends = np.full(shape, np.nan)
        self.indicators = np.full(schedules.count, np.inf)
        self.failures: dict[int, str] = {}
        self.time_error = 0.0

    def run(self, numbers: list[int], *, alone: bool, estimate: bool | None = None) -> None:
        """Several scenarios are copies of one run. If that fails, each half is tried."""
        chosen = numbers[0] if alone else numbers
        run = self.started(chosen, copies=None if alone else len(numbers), estimate=estimate)
        try:
            for step in range(len(self._schedules.times)):
                parts = run.advance().parts
                self.means[:, chosen, step] = mean_over(parts)
                self.ends[:, chosen, step] = parts[-1][1]
            self.indicators[chosen] = run.estimated_error or 0.0
            self.time_error = max(self.time_error, run.time_error or 0.0)
        except SolverError as error:
            if not (half := len(numbers) // 2):
                self.failures[numbers[0]] = str(error)
                return
            self.run(numbers[:half], alone=False)
            self.run(numbers[half:], alone=False)

    def started(self, chosen: int | list[int], **options: Any) -> TransientProblem:
        update = partial(_update, self._problem, self._schedules, chosen)
        breaks = self._breaks if isinstance(chosen, list) else self._schedules.change_times(chosen)
        return self._problem.transient.restarted(update=update, breaks=breaks, **options)

    def unknown(self, scenario: int, step: int) -> Floats:
        again = self.started(scenario, estimate=False)
        for _ in range(step + 1):
            again.advance()
        return np.array(again.solution().x.array)


def _kinds_of_output(problem: FlowProblem) -> list[bool]:
    """For each of the loading's outputs, whether it is a pressure and not a rate."""
    places = problem.loading.split(np.arange(count := problem.loading.output_count, dtype=float))
    pressures = {*places.well_pressures, *places.outside_pressures, *places.probe_pressures}
    return [n in pressures for n in range(count)]


def _check_controls(problem: FlowProblem, schedules: Schedules, labels: Sequence[str]) -> bool:
    """Say whether some scenario needs the general equation."""
    needs_general = problem.is_general
    for number, label in enumerate(labels):
        model = schedules.model(number)
        try:
            check_forcing(model)
        except InputError as error:
            raise InputError(f"scenario {label}: {error}") from None
        if not needs_general and (key := nonlinear_key(model)):
            needs_general = True
            if problem.formulation == "density":
                raise InputError(
                    f"scenario {label}: with {key} the model is no longer linear in the density. "
                    'Use the "pressure" formulation.'
                )
    return needs_general


def _update(
    problem: FlowProblem, schedules: Schedules, chosen: int | list[int], start: float, end: float
) -> None:
    if isinstance(chosen, list):
        problem.set(schedules.forcings(chosen, start, end), problem.rock)
    else:
        problem.set(schedules.forcing(chosen, start, end), problem.rock)
