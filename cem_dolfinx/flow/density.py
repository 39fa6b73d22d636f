"""The density formulation: linear in the potential, so a step is one solve."""

import copy
from typing import Any

import numpy as np

from cem_dolfinx.arrays import Floats
from cem_dolfinx.blocks.forms import MeshMatrices
from cem_dolfinx.errors import SolverError
from cem_dolfinx.flow.discretisation import Discretisation
from cem_dolfinx.flow.forcing import Forcing
from cem_dolfinx.flow.stepper import Frame, Outcome, Stepper
from cem_dolfinx.parallel import fail_together
from cem_dolfinx.solve.trial import Trial

_ROUNDING = 1e-13

DEPLETED = "the reservoir is depleted: the density falls to zero. Produce less, or add support."


class DensityStepper(Stepper):
    """In a multiscale space, a step touches no fine-grid vector."""

    stored: Floats  # the mass times the accepted potential
    _faces_when_stored: Floats | None  # None if `stored` is not the mass times `x`
    _field: Floats | None  # the potential of the last solve, once it is needed
    _old_field: Floats | None
    _mean: Any
    _new_mean: Any

    def __init__(self, flow: Discretisation, trial: Trial, frame: Frame) -> None:
        super().__init__(flow, trial, frame)
        self.continue_from(flow.initial_excess)
        # In a closed box with next to no storage, the matrix loses the mean to rounding. The
        # mass balance then sets it.
        self._level: tuple[Floats, Floats] | None = None
        if frame.constant is not None and flow.hardly_stores:
            pores = trial.mass(frame.constant)
            self._level = frame.constant, pores / trial.total(frame.constant @ pores)

    def restarted(self) -> "DensityStepper":
        return DensityStepper(self.flow, self.trial, self._frame)

    def repeated(self, count: int) -> "DensityStepper":
        """A copy that steps `count` scenarios from this state."""
        many = copy.copy(self)
        many.x, many.stored = (np.repeat(a[:, None], count, axis=1) for a in (self.x, self.stored))
        return many

    def solve(self, forcing: Forcing) -> Outcome:
        trial, loads, columns = self.trial, self.flow.loads, self.columns()
        values = self.flow.potential.from_excess(forcing.boundary_excess)
        x, self._on_faces = self._with_faces(self.x, values), values

        def residual(x: Floats, stored: Floats) -> Floats:
            supply = columns @ loads.amplitudes(forcing, trial.total(columns.T @ x))
            gain = forcing.mass_factor * (stored - self.stored)
            return np.asarray(trial.stiffness(x) + gain - supply)

        moved = self._faces_when_stored is None or (values != self._faces_when_stored).any()
        before = residual(x, trial.mass(x) if moved else self.stored)
        operator = self.step_operator(forcing)
        noise = _ROUNDING * float(np.sqrt(trial.total(np.array(np.vdot(x, x)))))
        x -= operator.solve(before, noise, self.rtol)
        if self._level is not None and forcing.by_rate.all():
            constant, average = self._level
            inflow = forcing.source_rates.sum(axis=0) + forcing.well_values.sum(axis=0)
            self._new_mean = self._mean + inflow / forcing.mass_factor / self.flow.pore_volume
            x += np.multiply.outer(constant, self._new_mean - trial.total(average @ x))
        self.x, self._new_stored, self._field = x, trial.mass(x), None
        means = trial.total(columns.T @ x)
        if not np.isfinite(means).all():
            raise SolverError("the linear solve gave values that are not finite")
        if self.flow.potential.depleted(loads.reported_potentials(forcing, means)):
            raise SolverError(DEPLETED)
        rates = self._face_rates(residual(x, self._new_stored)) if len(values) else values
        return Outcome(1, means, rates)

    def accept(self) -> None:
        self.stored, self._faces_when_stored = self._new_stored, self._on_faces
        self._mean, self._old_field = self._new_mean, self._field

    def excess(self) -> Floats:
        if self._old_field is None:
            self._old_field = self.unknown()
        with fail_together(self.flow.comm):
            if self.flow.potential.depleted(self._old_field):
                raise SolverError(DEPLETED)
        return self.flow.potential.to_excess(self._old_field)

    def unknown(self) -> Floats:
        if self._field is None:
            self._field = self.trial.expand(self.x)
        return self._field

    def fine_residual(self, forcing: Forcing, outcome: Outcome, matrices: MeshMatrices) -> Floats:
        assert self._old_field is not None, "fine residuals are needed at every step or at none"
        field, loads = self.unknown(), self.flow.loads
        supply = loads.on_nodes @ loads.amplitudes(forcing, outcome.means)
        residual: Floats = (
            matrices.step(field, forcing.mass_factor, field - self._old_field) - supply
        )
        return residual

    def continue_from(self, excess: Floats) -> None:
        self._old_field = self.flow.potential.from_excess(excess)
        self._field = None
        load = self._restrict_old_field()
        self._mean = self._new_mean = self.flow.comm.allreduce(load.sum()) / (
            self.flow.pore_volume or 1.0
        )

    def space_changed(self, x: Floats) -> None:
        super().space_changed(x)
        self._level = None
        self._restrict_old_field()

    def _restrict_old_field(self) -> Floats:
        assert self._old_field is not None
        load = self.flow.mass_times(self._old_field)
        stores = self.flow.comm.allreduce(int(load.any()))
        self.stored = self.trial.restrict(load) if stores else np.zeros(len(self.x))
        self._faces_when_stored = None
        return load
