"""A run in a multiscale space."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from cem_dolfinx.accuracy.enrichment import online_functions, set_online_functions
from cem_dolfinx.arrays import Floats
from cem_dolfinx.basis.offline import Offline
from cem_dolfinx.basis.storage import holds_something
from cem_dolfinx.coarse.basis_matrix import DenseBase, Modal
from cem_dolfinx.coarse.galerkin import AddedFunctions
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.defaults import estimator_is_cheap, resolved_settings
from cem_dolfinx.flow.density import DensityStepper
from cem_dolfinx.flow.discretisation import Discretisation
from cem_dolfinx.flow.error_control import ErrorControl
from cem_dolfinx.flow.error_ledger import Estimators
from cem_dolfinx.flow.flow_correctors import FlowCorrectors
from cem_dolfinx.flow.flow_space import build_space
from cem_dolfinx.flow.forcing import Forcing, forcing_during
from cem_dolfinx.flow.model import FlowModel
from cem_dolfinx.flow.report import StepReport
from cem_dolfinx.flow.run import Run, State, make_stepper
from cem_dolfinx.flow.scenarios import Scenarios, run_scenarios
from cem_dolfinx.flow.settings import Formulation, MultiscaleSettings
from cem_dolfinx.flow.stepper import Frame, Outcome
from cem_dolfinx.parallel import single_threaded, warn
from cem_dolfinx.progress import Progress
from cem_dolfinx.solve.coarse import CoarseTrial, ModalTrial
from cem_dolfinx.solve.space import MultiscaleSpace, offline_of

_MODAL_LIMIT = 3200  # unknowns up to which diagonalising costs less than the basis


@dataclass(frozen=True)
class Prepared:
    """The offline work, which runs with other rates share."""

    space: MultiscaleSpace
    trial: CoarseTrial
    frame: Frame
    estimators: Estimators
    settings: MultiscaleSettings
    formulation: Formulation
    seconds: float
    loaded: bool


def prepare(
    flow: Discretisation,
    settings: MultiscaleSettings,
    formulation: Formulation,
    basis: Path | None,
    progress: Progress,
) -> Prepared:
    """Build or load the space, add its correctors, and factor the first step. Collective."""
    model, clock = flow.model, flow.untimed.sibling()
    settings = resolved_settings(model, settings)
    loaded = basis is not None and holds_something(flow.comm, basis)
    with clock.running():
        space = build_space(flow, settings, formulation, basis if loaded else None, progress)
        offline = offline_of(space)
        galerkin = offline.galerkin
        correctors = FlowCorrectors(flow, offline, settings.correctors, formulation)
        correctors.fit(progress)
        first = forcing_during(model, flow.potential, 0.0, model.step_sizes[0]).mass_factor
        modal = None
        if formulation == "density" and settings.tolerance is None:
            modal = _modal(offline, offline.options.mass_factor or first)
        galerkin.forget_step_matrices()
        trial = CoarseTrial(galerkin) if modal is None else ModalTrial(galerkin, modal)
        trial.step_operator(first, None)
        frame = correctors.frame(trial)
    if basis is not None and not loaded:
        space.save(basis)
    estimators = Estimators(galerkin.forms, flow.loads)
    return Prepared(space, trial, frame, estimators, settings, formulation, clock.seconds(), loaded)


def _modal(offline: Offline, mass_factor: float) -> Modal | None:
    galerkin = offline.galerkin
    if offline.modal is None and galerkin.basis.count <= _MODAL_LIMIT and galerkin.mass is not None:
        step, mass = galerkin.step_matrix(mass_factor).base, galerkin.mass.base
        if isinstance(step, DenseBase) and isinstance(mass, DenseBase):
            offline.modal = Modal.of(galerkin.layout.comm, step, mass, mass_factor)
    return offline.modal


class MultiscaleRun(Run):
    """Every method is collective. Get a run from `Reservoir.multiscale_run`."""

    def __init__(self, flow: Discretisation, model: FlowModel, prepared: Prepared) -> None:
        self._prepared, settings = prepared, prepared.settings
        self._setup = flow.untimed.sibling()
        with self._setup.running():
            set_online_functions(prepared.trial.galerkin, [])
            stepper = make_stepper(
                flow, prepared.trial, prepared.frame, prepared.formulation, "cem_"
            )
        super().__init__(flow, model, stepper, flow.untimed.sibling())
        self._online: list[AddedFunctions] = []
        self._version = prepared.trial.galerkin.version
        estimate = settings.estimate
        if estimate is None:
            estimate = prepared.formulation == "pressure" and estimator_is_cheap(model, settings)
        self._control = None
        if estimate or settings.tolerance is not None:
            self._control = ErrorControl(
                prepared.trial.galerkin,
                prepared.estimators,
                settings.tolerance,
                len(model.step_sizes),
                settings.bulk,
            )

    @property
    def space(self) -> MultiscaleSpace:
        """The space, to inspect."""
        return self._prepared.space

    def advance(self) -> StepReport:
        """Take the next step; in smaller ones if Newton fails."""
        with self._own_space():
            return super().advance()

    def summary(self) -> dict[str, Any]:
        """The "cem" object of `summary.json`."""
        prepared, settings, control = self._prepared, self._prepared.settings, self._control
        with self._own_space(), self._clock.running():
            estimate = None if control is None else control.ledger.estimate()
            localisation = None if control is None else control.ledger.localisation()
        dropped = prepared.space.smallest_dropped_eigenvalue
        summary = {
            "dofs": prepared.space.dimension,
            "offline_seconds": prepared.seconds + self._setup.seconds(),
            "online_seconds": self._clock.seconds(),
            **self._balance(),
            "smallest_dropped_eigenvalue": dropped if np.isfinite(dropped) else None,
            "estimated_energy_error": estimate,
            "estimated_localisation_error": localisation,
            "coarse_cells": list(settings.coarse_cells or ()),
            "layers": settings.layers,
            "basis_functions": prepared.trial.galerkin.basis.count,
            "basis_entries": self._flow.comm.allreduce(prepared.trial.galerkin.basis.values.size),
            "basis_loaded": prepared.loaded,
        }
        if control is not None and estimate is not None and settings.tolerance is not None:
            summary["tolerance"] = settings.tolerance
            summary["tolerance_met"] = estimate <= settings.tolerance
            summary["enrichment"] = [
                {
                    "step": int(step),
                    "pass": int(n),
                    "added": int(added),
                    "dofs": int(dofs),
                    "estimate": float(e),
                }
                for step, n, added, dofs, e in control.history
            ]
            if estimate > settings.tolerance:
                warn(
                    self._flow.comm,
                    f"multiscale.tolerance = {settings.tolerance:g} was not met: the estimate "
                    f"stopped at {estimate:.2g}. Use more layers or modes, a larger tolerance, "
                    "or the fine solver.",
                )
        return summary

    def indicators(self) -> Floats | None:
        """On rank 0, each cell's block's error indicator. Their squares sum to the estimate's."""
        if self._control is None:
            return None
        with self._clock.running():
            squares = self._control.ledger.block_indicators()
        labels = self._prepared.trial.galerkin.layout.labels
        return self._flow.mesh.gather_cells(np.sqrt(squares[labels]))

    def scenarios(
        self, *, source_rates: ArrayLike | None = None, well_rates: ArrayLike | None = None
    ) -> Scenarios:
        """Run many rate schedules from the initial state, each indexed [scenario, step, which].

        A well's rate counts in the steps in which the model holds that well at a rate. This
        needs the density formulation, and neither estimates errors nor enriches.
        """
        if not isinstance(self._stepper, DensityStepper) or self._prepared.settings.tolerance:
            raise InputError('scenarios needs formulation="density" and no tolerance; use rerun')
        with single_threaded():
            return run_scenarios(self._stepper.restarted(), self._model, source_rates, well_rates)

    @contextmanager
    def _own_space(self) -> Iterator[None]:
        """Reruns share one space, and each enriches it in its own way, so they take turns."""
        galerkin = self._prepared.trial.galerkin
        if galerkin.version != self._version:
            with self._clock.running():
                set_online_functions(galerkin, self._online)
                self._stepper.space_changed(self._stepper.x)
        try:
            yield
        finally:
            self._online, self._version = online_functions(galerkin), galerkin.version

    def _restarted(self, model: FlowModel) -> Self:
        return type(self)(self._flow, model, self._prepared)

    def _solve(self, forcing: Forcing) -> Outcome:
        if self._control is None:
            return super()._solve(forcing)
        return self._control.solve(self._stepper, forcing, self.step + 1)

    def _end_step(self) -> None:
        if self._control is not None:
            self._control.end_step(self._stepper)

    def _state(self) -> tuple[State, State]:
        fields, shared = super()._state()
        if self._control is not None:
            with self._own_space():
                more_fields, more_shared = self._control.state()
            fields, shared = fields | more_fields, shared | more_shared
        return fields, shared

    def _restore(self, fields: State, shared: State) -> None:
        if self._control is not None:
            with self._own_space():
                self._control.restore(self._stepper, fields, shared)
        super()._restore(fields, shared)
