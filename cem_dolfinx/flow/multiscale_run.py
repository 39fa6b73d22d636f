"""A run in a multiscale space."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from cem_dolfinx import MultiscaleSpace
from cem_dolfinx.arrays import Floats
from cem_dolfinx.clock import Clock
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.defaults import estimator_is_cheap, resolved_settings
from cem_dolfinx.flow.discrete.discretisation import Discretisation
from cem_dolfinx.flow.discrete.rock_map import Coefficients
from cem_dolfinx.flow.factors import Factors
from cem_dolfinx.flow.flow_problem import FlowProblem
from cem_dolfinx.flow.flow_space import as_saved, build_space, lifts_on_patches
from cem_dolfinx.flow.model import FlowModel, Schedule, Well
from cem_dolfinx.flow.physics.laws import nonlinear_key
from cem_dolfinx.flow.physics.schedules import Schedules, WellControls
from cem_dolfinx.flow.placement import Placement, checked_candidates, place
from cem_dolfinx.flow.rocks import Rocks
from cem_dolfinx.flow.run import Run
from cem_dolfinx.flow.scenarios import ScenarioRunner, Scenarios
from cem_dolfinx.flow.settings import Formulation, MultiscaleSettings
from cem_dolfinx.names import as_path
from cem_dolfinx.parallel import holds_something, largest, on_root, warn
from cem_dolfinx.progress import Progress, silent

_ADVICE = (
    "Set multiscale.tolerance, raise multiscale.layers or multiscale.coarse_cells, or use the "
    "fine solver."
)


@dataclass(frozen=True)
class OfflineWork:
    """What runs with other rates share."""

    space: MultiscaleSpace
    settings: MultiscaleSettings
    is_estimated: bool
    seconds: float
    loaded: bool
    scenarios: ScenarioRunner
    checked: dict[object, float] = field(default_factory=dict)  # kinds of linear run: time errors


def multiscale_run(
    flow: Discretisation,
    settings: MultiscaleSettings,
    formulation: Formulation,
    basis: Path | None,
    progress: Progress,
    share_eigenvalues: bool,
) -> "MultiscaleRun":
    """Build or load the space, add its correctors, and factor the first step. Collective."""
    model, clock = flow.given, Clock(flow.comm)
    loaded = basis is not None and holds_something(flow.comm, basis)
    if basis is not None and loaded:
        settings = as_saved(flow, settings, basis)
    settings = on_root(flow.comm, lambda: resolved_settings(model, settings))
    estimate = settings.estimate
    if estimate is None:
        is_cheap = formulation == "pressure" and estimator_is_cheap(model, settings)
        estimate = is_cheap or flow.nonlinear_key is not None
    estimate = estimate or settings.tolerance is not None
    with clock.running():
        space = build_space(
            flow, settings, formulation, basis if loaded else None, progress, share_eigenvalues
        )
        problem = FlowProblem(
            flow,
            space,
            formulation,
            corrected=settings.correctors
            or ("lifts" if lifts_on_patches(flow, settings) else False),
            tolerance=settings.tolerance,
            corrector_tolerance=0.01 if settings.correctors else None,
            estimate=estimate or "sampled",
            bulk=settings.bulk,
            advice=_ADVICE,
            progress=progress,
        )
    if basis is not None and not loaded:
        space.save(basis)
    runner = ScenarioRunner(enriches=settings.tolerance is not None)
    offline = OfflineWork(space, settings, estimate, clock.seconds(), loaded, runner)
    return MultiscaleRun(problem, offline)


class MultiscaleRun(Run):
    """Every method is collective. Get a run from `Reservoir.multiscale_run`."""

    _balance_advice = (
        'The space lacks the constant, or rounding hides it. Use multiscale.preset = "default" '
        "with its correctors, or the fine solver."
    )

    def __init__(self, problem: FlowProblem, offline: OfflineWork, checked: bool = True) -> None:
        super().__init__(problem, Clock(problem.flow.comm))
        self._offline, self._checked = offline, checked

    @property
    def space(self) -> MultiscaleSpace:
        """The space, to inspect."""
        return self._offline.space

    def summary(self) -> dict[str, Any]:
        """The "cem" object of `summary.json`."""
        offline, settings, transient = (
            self._offline,
            self._offline.settings,
            self._problem.transient,
        )
        with self._clock.running():
            accuracy = transient.accuracy()
        full = accuracy if offline.is_estimated else None
        dropped = offline.space.smallest_dropped_eigenvalue
        seconds = [offline.seconds, self._clock.seconds()]
        # A linear run's check serves the later runs of its kind, as the basis does.
        check = float(largest(self._flow.comm, transient.check_seconds))
        seconds[self._problem.formulation != "density"] += check
        summary = {
            "dofs": transient.dimension,
            "offline_seconds": seconds[0],
            "online_seconds": seconds[1],
            **self._balance(),
            "smallest_dropped_eigenvalue": dropped if np.isfinite(dropped) else None,
            "estimated_energy_error": full and full.estimate,
            "estimated_localisation_error": full and full.localisation,
            "sampled_energy_error": None if full else accuracy and accuracy.estimate,
            "coarse_cells": list(settings.coarse_cells or ()),
            "layers": settings.layers,
            "basis_functions": self._flow.comm.bcast(sum(map(len, offline.space.eigenvalues))),
            "basis_entries": offline.space.stored_entries(),
            "basis_loaded": offline.loaded,
        }
        if full is not None and settings.tolerance is not None:
            summary["tolerance"] = settings.tolerance
            summary["tolerance_met"] = full.estimate <= settings.tolerance
            names = "step", "pass", "added", "dofs"
            summary["enrichment"] = [
                dict(zip(names, map(int, counts), strict=True), estimate=float(estimate))
                for *counts, estimate in full.passes
            ]
        return summary

    def indicators(self) -> Floats | None:
        """On rank 0, each cell's block's error indicator. Their squares sum to the estimate's."""
        if not self._offline.is_estimated:
            return None
        with self._clock.running():
            accuracy = self._problem.transient.accuracy()
        assert accuracy is not None
        assert accuracy.indicators is not None
        return self._flow.mesh.gather_cells(accuracy.indicators)

    def scenarios(
        self,
        *,
        source_rates: ArrayLike | None = None,
        well_rates: ArrayLike | None = None,
        well_pressures: ArrayLike | None = None,
        well_controls: Sequence[WellControls] | None = None,
        factors: Iterable[Factors] | None = None,
        names: Sequence[str] | None = None,
        tolerance: float = 0.03,
        trained: str | Path | None = None,
        progress: Progress = silent,
    ) -> Scenarios:
        """Run many schedules from the initial state, each indexed [scenario, step, which].

        In each step, a well takes the kind of value that the model holds it at, and a rate opens a
        shut well. Or `well_controls` has what `rerun` takes, for each scenario. So has
        `factors`, alone or beside those; they are read one at a time. Warnings call the scenarios
        by their `names`.

        The pressure formulation trains a `ReducedModel` to the `tolerance`, and keeps it for the
        next call. It is loaded from the file `trained` if that exists, and is saved as it learns.
        """
        problem, path = self._problem, None if trained is None else as_path(trained)
        rocks = Rocks(problem, factors)
        arrays = source_rates, well_rates, well_pressures, well_controls
        schedules = Schedules(self._model, self._flow.potential, *arrays, rocks.count)
        return self._offline.scenarios.run(
            problem,
            schedules,
            rocks,
            names=names,
            tolerance=tolerance,
            trained=path,
            progress=progress,
        )

    def placement(self, candidates: Sequence[Well], *, progress: Progress = silent) -> Placement:
        """Run the model from its initial state once for each candidate, with that one well added.

        The model must be linear in the density. The runs are not checked by the estimator.
        """
        flow, problem, offline = self._flow, self._problem, self._offline
        wells = checked_candidates(flow, candidates)
        if not offline.settings.correctors:
            raise InputError("candidates: they need multiscale.correctors, and the default preset")
        if problem.rock is not None:
            raise InputError("candidates: they need the model's own rock, with no factors")
        if self._model.time_tolerance is not None:
            warn(flow.comm, "placement takes the steps as given, whatever the time tolerance")
        if problem.formulation != "density":
            problem = FlowProblem(flow, offline.space, "density", estimate=False)
        return place(problem.restarted(self._model), wells, progress)

    @property
    def _estimates_in_general(self) -> bool | Literal["sampled"]:
        """Correctors come with the estimate, and other rock or other loads need them."""
        return self._offline.is_estimated or self._offline.settings.estimate is None or "sampled"

    @property
    def _is_checked(self) -> bool:
        return self._checked

    @property
    def _time_error(self) -> float:
        """An unchecked run has that of the run of its kind that was checked."""
        own = self._problem.transient.time_error
        return self._offline.checked.get(_kind_of(self._model), 0.0) if own is None else own

    def _check_end(self) -> None:
        super()._check_end()
        # With local correctors, the model's own schedule has some more, and vouches for no other.
        is_local = len(self._model.driven_cells) > self._offline.settings.global_loads
        is_fitted = is_local and self._model is self._flow.given
        if not is_fitted and (self._problem.transient.estimated_error or 0.0) < 0.02:
            self._offline.checked[_kind_of(self._model)] = self._time_error

    def _restarted(self, model: FlowModel, rock: Coefficients | None) -> Self:
        """A linear run like one that was found good is not checked: that costs more than it."""
        offline = self._offline
        if (
            rock
            or self._problem.is_general
            or on_root(self._flow.comm, lambda: nonlinear_key(model))
        ):
            is_estimated = self._estimates_in_general is True
            problem = self._problem.restarted(model, self._estimates_in_general, rock)
            return type(self)(problem, replace(offline, is_estimated=is_estimated))
        is_known = self._problem.formulation == "density" and _kind_of(model) in offline.checked
        is_sampled = not (offline.is_estimated or is_known)
        problem = self._problem.restarted(model, "sampled" if is_sampled else offline.is_estimated)
        return type(self)(problem, offline, offline.is_estimated or is_sampled)


def _kind_of(model: FlowModel) -> object:
    """What the error of a linear run depends on: its steps, and what drives it, not how hard."""
    rates = [s.rate.values if isinstance(s.rate, Schedule) else (s.rate,) for s in model.sources]
    wells = [
        frozenset("pressure" if c.rate is None else bool(c.rate) for c in well.controls)
        for well in model.wells
    ]
    return model.step_sizes, tuple(map(any, rates)), tuple(wells)
