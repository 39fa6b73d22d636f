"""The pressure formulation: Newton's method on the UFL residual."""

from typing import Any

import dolfinx
import numpy as np
from dolfinx import fem

from cem_dolfinx.arrays import Floats
from cem_dolfinx.blocks.forms import MeshMatrices
from cem_dolfinx.flow.discretisation import Discretisation
from cem_dolfinx.flow.forcing import Forcing
from cem_dolfinx.flow.stepper import Frame, Outcome, Stepper
from cem_dolfinx.parallel import summed
from cem_dolfinx.solve.newton import Newton, NewtonFailure
from cem_dolfinx.solve.predictor import Predictor
from cem_dolfinx.solve.trial import LinearOperator, Trial

_LINEAR_RTOL = 1e-4


class PressureStepper(Stepper):
    """The first Jacobian is the linear form's operator times the density, which is nearly exact.

    The true Jacobian replaces it only when Newton slows.
    """

    _old_field: Floats  # the accepted excess pressure
    _field: Floats  # that of the present iterate
    _x_of_residual: Floats  # the last iterate whose residual was assembled
    _coarse_residual: Floats

    def __init__(self, flow: Discretisation, trial: Trial, frame: Frame, prefix: str) -> None:
        super().__init__(flow, trial, frame)
        # A channel's level is the small difference of terms that are larger by the contrast.
        noise = min(2e-14 * flow.felt_contrast, 1e-4)
        self._newton = Newton(flow.comm, prefix, {"snes_rtol": self.rtol}, noise)
        self._predictor = Predictor(trial.total)
        self._prefix = prefix
        self._vector = fem.create_vector(flow.mesh.space)
        self._jacobian: LinearOperator | None = None
        self._jacobian_key: Any = None
        self._last_forcing: Forcing | None = None
        self._nonlinear_part: Floats | float = 0.0  # of the last step's residual
        self._flow_at = np.empty(0), np.empty(0)  # the last x, and the stiffness times it
        self._predicted: Floats | None = None
        self.continue_from(flow.initial_excess)

    def solve(self, forcing: Forcing) -> Outcome:
        forms, trial = self.flow.forms, self.trial
        self._forcing, forms.mass_factor.value = forcing, forcing.mass_factor
        forms.assign(forms.old_excess, self._old_field)
        if not forcing.resembles(self._last_forcing):
            self._predictor.clear()
            self._newton.forget_rate()
        if self._jacobian_key != forcing.operator_key:
            self._jacobian, self._jacobian_key = None, None
        guess = self._guess(self._with_faces(self.x, forcing.boundary_excess))
        try:
            own, iterations = self._newton.solve(self, trial.own(guess), self._old_field)
        except NewtonFailure:
            self._last_forcing = self._jacobian_key = None
            self._field = self._old_field
            raise
        self.x, self._on_faces = trial.whole(own), forcing.boundary_excess
        rates = forcing.boundary_excess
        if len(rates):
            # The last update is so small that its effect on the residual is linear.
            update = self.x - self._x_of_residual
            rates = self._face_rates(self._coarse_residual + self._linearisation().dot(update))
        return Outcome(iterations, self._means(), rates)

    def accept(self) -> None:
        self._old_field, self._last_forcing = self._field, self._forcing
        self._x_is_current = True
        if self._predicted is None:
            return
        if not self.trial.is_direct:
            self._predictor.record(self.x - self._predicted)
            return
        nonlinear_part = -self._linear_residual(self.x)
        self._predictor.record(nonlinear_part - self._nonlinear_part)
        self._nonlinear_part = nonlinear_part

    def excess(self) -> Floats:
        return self._old_field

    def unknown(self) -> Floats:
        return self._field

    def fine_residual(self, forcing: Forcing, outcome: Outcome, matrices: MeshMatrices) -> Floats:
        to_potential, loads = self.flow.potential.from_excess, self.flow.loads
        update = to_potential(self._field) - to_potential(self._field_of_residual)
        supply = loads.amplitudes(forcing, outcome.means) - self._amplitudes
        change = matrices.step(update, forcing.mass_factor, update) - loads.on_nodes @ supply
        residual: Floats = self._fine_residual + change
        return residual

    def continue_from(self, excess: Floats) -> None:
        self._old_field = self._field = excess
        self._x_is_current = excess is self.flow.initial_excess

    def restarted(self) -> "PressureStepper":
        return PressureStepper(self.flow, self.trial, self._frame, self._prefix)

    def space_changed(self, x: Floats) -> None:
        super().space_changed(x)
        self._jacobian = self._last_forcing = None
        self._x_is_current, self._nonlinear_part = False, 0.0
        self._flow_at = np.empty(0), np.empty(0)

    def move_to(self, x: Floats) -> Floats:
        self._present = self.trial.whole(x).copy()
        self._field = self.trial.expand(self._present)
        return self._field

    def residual(self) -> Floats:
        forms, vector = self.flow.forms, self._vector
        forms.assign(forms.excess, self._field)
        self._amplitudes = self.flow.loads.amplitudes(self._forcing, self._means())
        forms.set_supply(self._amplitudes)
        vector.array[:] = 0.0
        for term in forms.compiled_residual:
            fem.assemble_vector(vector.array, term)
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        self._fine_residual = vector.array[: len(self._field)].copy()
        self._coarse_residual = self.trial.restrict(self._fine_residual)
        self._x_of_residual, self._field_of_residual = self._present, self._field
        return self.trial.own(self._coarse_residual)

    def relinearise(self) -> None:
        self._jacobian_key = self._forcing.operator_key
        self._jacobian = self._true_jacobian(self.flow.compiled_jacobian())

    def apply_jacobian(self, x: Floats) -> Floats:
        return self.trial.own(self._linearisation().dot(self.trial.whole(x)))

    def solve_jacobian(self, residual: Floats, accuracy: float) -> Floats:
        load = self.trial.whole(residual)
        return self.trial.own(self._linearisation().solve(load, accuracy, _LINEAR_RTOL))

    def _guess(self, x: Floats) -> Floats:
        """The fine solver extrapolates the solution.

        A coarse solve costs far less than a residual. So there the linear form takes the step,
        and only what it misses, which is small and smooth in time, is extrapolated.
        """
        self._predicted = x if self._x_is_current else None
        if self._predicted is None:
            return x
        if not self.trial.is_direct:
            return x + self._predictor.next_increment()
        self._old_x = self.x
        residual = (
            self._linear_residual(x) + self._nonlinear_part + self._predictor.next_increment()
        )
        change = self.trial.scaled(self.step_operator(self._forcing), self._density())
        return x - change.solve(residual, 0.0, 0.0)

    def _linear_residual(self, x: Floats) -> Floats:
        trial, forcing, columns = self.trial, self._forcing, self.columns()
        if not np.array_equal(x, self._flow_at[0]):
            self._flow_at = x, trial.stiffness(x)
        residual: Floats = self._flow_at[1] - columns @ self.flow.loads.amplitudes(
            forcing, columns.T @ x
        )
        if (x != self._old_x).any():
            residual += forcing.mass_factor * trial.mass(x - self._old_x)
        return residual

    def _linearisation(self) -> LinearOperator:
        if self._jacobian_key is None:
            return self.trial.scaled(self.step_operator(self._forcing), self._density())
        self._jacobian = self._jacobian or self._true_jacobian(None)
        return self._jacobian

    def _true_jacobian(self, form: fem.Form | None) -> LinearOperator:
        right = None
        if self._forcing.by_rate.any():
            right = self.trial.track(
                (self.flow.loads.on_nodes * self._density()[:, None]).tocsc()
            )()
        return self.trial.jacobian(form, self._coupling(self._forcing, right))

    def _density(self) -> Floats:
        return np.exp(self.flow.potential.compressibility * self._field)

    def _means(self) -> Floats:
        columns = self.flow.loads.on_nodes
        weights = columns.data * self.flow.potential.from_excess(self._field[columns.indices])
        owners = np.repeat(np.arange(columns.shape[1]), np.diff(columns.indptr))
        return summed(self.flow.comm, np.bincount(owners, weights, columns.shape[1]))
