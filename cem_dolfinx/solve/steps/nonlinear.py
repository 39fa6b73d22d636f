"""A step by Newton's method on the form's residual."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from cem_dolfinx.arrays import Floats
from cem_dolfinx.blocks.assembled import MeshOperator
from cem_dolfinx.blocks.forms import MeshMatrices
from cem_dolfinx.errors import NewtonFailure
from cem_dolfinx.solve.spaces.coarse import ProjectedJacobian
from cem_dolfinx.solve.spaces.trial import LinearOperator, Scaled, jacobi_weights
from cem_dolfinx.solve.steps.convergence import Tolerances
from cem_dolfinx.solve.steps.newton import Newton
from cem_dolfinx.solve.steps.predictor import Predictor, Recurrence
from cem_dolfinx.solve.steps.stepper import Discrete, Solved, Stepper

_SAME_STEP = 1.5  # a Jacobian serves step sizes within this factor
_MENDED = 10.0  # times Newton's tolerance: one iteration removes such an error of the guess


@dataclass(frozen=True)
class _Jacobian:
    operator: LinearOperator
    duration: float | None
    regime: bytes


@dataclass(frozen=True)
class _Evaluated:
    """The last iterate whose residual was assembled."""

    x: Floats
    field: Floats
    readings: Floats
    amplitudes: Floats
    fine: Floats
    coarse: Floats


@dataclass(frozen=True)
class _LastStep:
    """In coordinates."""

    increment: Floats
    mass_factor: float
    loads: Floats
    version: int  # of the trial space


class NewtonStepper(Stepper):
    """With a linear model, its operator is the first Jacobian, until Newton's method slows."""

    _fields: list[Floats]  # the accepted ones
    _durations: list[float]
    _holds_past: bool  # whether x stands for the newest of them
    _field: Floats  # that of the present iterate
    _evaluated: _Evaluated
    _was_close: bool  # whether that iterate may stand for the solution

    def __init__(
        self,
        discrete: Discrete,
        x: Floats,
        matrices: MeshMatrices | None,
        prefix: str,
        options: Mapping[str, Any],
        tolerances: Tolerances,
    ) -> None:
        super().__init__(discrete, x)
        self.is_direct, self.patience = self.trial.is_direct, 12 if self.trial.is_direct else 3
        self.predicts = True  # whether earlier steps may predict the next
        self._matrices, self._model = matrices, self.equation.linear
        self._newton = Newton(self.equation.comm, prefix, options, tolerances)
        self._predictor = Predictor(self.trial.inner)
        self._jacobian: _Jacobian | None = None
        self._duration: float | None = None
        self._flowed = self._flowing = 0.0  # in and out: before this step, and in it
        self._scale: float | None = None  # set once the step has been solved
        self._controls = self._last_controls = np.empty(0)
        self._unpredicted: Floats | None = None  # the start of the step, if x stands for it
        self._last_step: _LastStep | None = None
        self._harmless_misfit = _MENDED * tolerances.change
        self._foreseen: tuple[Floats, Floats] | None = None  # the guess, and its field
        self._slope_at: tuple[Floats, Floats | float] = np.empty(0), 1.0  # the last field's

    def solve(self, duration: float | None) -> Solved:
        trial, predicted, start = self.trial, None, self.x
        self.equation.set_past(self._fields, [duration or 0.0, *self._durations])
        if self._scale is None:
            start = self._begin(duration)
            self.x = self._guess(start)
            predicted = None if self.x is start else trial.own(self.x - start)
        else:
            self._newton.forget_rate()
        solve = partial(self._newton.solve, self, before=self._fields[0], scale=self._scale)
        try:
            result = solve(trial.own(self.x), predicted=predicted)
        except NewtonFailure:
            self._drop_jacobian()
            result = solve(trial.own(start), careful=True)
        self.x, self._scale, self._was_close = trial.whole(result.x), result.scale, result.was_close
        if trial.anywhere(not np.array_equal(self.x, self._present)):
            self.move_to(result.x)
        reactions = np.empty(0)
        if self.loading.shapes.shape[1]:
            # The last update is so small that its effect on the residual is linear.
            change = self._linearised().dot(self.x - self._evaluated.x)
            reactions = self.discrete.boundary.reactions(self._evaluated.coarse + change)
        self._readings = self.equation.readings(self._field)
        outputs = self.loading.outputs(self._readings, reactions)
        return Solved(result.iterations, outputs, result.unresolved)

    def accept(self) -> None:
        self._record_step()
        kept, self._flowed = max(len(self.equation.previous), 1), self._flowed + self._flowing
        self._fields = [self._field, *self._fields][:kept]
        self._durations = [self._duration or 0.0, *self._durations][:kept]
        self._scale, self._last_controls, self._holds_past = None, self._controls, True

    def discard(self) -> None:
        self._field, self._scale, self._holds_past = self._fields[0], None, False
        self._last_controls = np.empty(0)
        self._drop_jacobian()

    def past(self) -> tuple[list[Floats], list[float]]:
        return self._fields, self._durations

    def continue_from(self, fields: list[Floats], durations: list[float], *, held: bool) -> None:
        self._fields, self._durations, self._field = fields, durations, fields[0]
        self._holds_past, self._scale = held, None
        if not held:
            self._forget_steps()

    def unknown(self) -> Floats:
        return self._field

    def fine_residual(self) -> Floats:
        assert self._matrices is not None
        last, transformed = self._evaluated, self.equation.transformed
        residual = last.fine
        if not self._was_close:
            update = transformed(self._field) - transformed(last.field)
            change = self.loading.amplitudes(self._readings) - last.amplitudes
            residual = residual + self._matrices.step(update, self.mass_factor, update)
            residual -= self.loading.columns @ change
        slope = self._model and self._model.slope  # for the error of u, not of its transform
        return np.asarray(residual / slope(self._field) if slope else residual)

    def linearisation(self, at: Floats | None) -> ProjectedJacobian:
        if self._jacobian is None or at is not None:
            self.relinearise(at)
        assert self._jacobian is not None
        assert isinstance(self._jacobian.operator, ProjectedJacobian)
        return self._jacobian.operator

    def kept_jacobian(self) -> MeshOperator | None:
        operator = self._jacobian.operator if self._jacobian else None
        return operator.operator if isinstance(operator, ProjectedJacobian) else None

    def space_changed(self, x: Floats) -> None:
        super().space_changed(x)
        if self._steps_linearly:
            self._unpredicted = None
            self._forget_steps()

    def destroy(self) -> None:
        super().destroy()
        self._drop_jacobian()

    def move_to(self, x: Floats) -> Floats:
        self._present = self.trial.whole(x).copy()
        foreseen, self._foreseen = self._foreseen, None
        if foreseen and not self.trial.anywhere(not np.array_equal(foreseen[0], self._present)):
            self._field = foreseen[1]
        else:
            self._field = self.trial.expand(self._present)
        return self._field

    def residual(self) -> Floats:
        readings = self.equation.readings(self._field)
        amplitudes = self.loading.amplitudes(readings)
        fine = self.equation.residual(self._field, amplitudes)
        coarse = self.trial.restrict(fine)
        self._evaluated = _Evaluated(self._present, self._field, readings, amplitudes, fine, coarse)
        return self.trial.own(np.where(self.trial.unknowns, coarse, 0.0))

    def relinearise(self, at: Floats | None = None) -> None:
        self._drop_jacobian()
        assemble = partial(self.equation.jacobian, self._field if at is None else at)
        operator = self.trial.jacobian(assemble)
        self._jacobian = _Jacobian(operator, self._duration, self.regime.tobytes())

    def weights(self) -> Floats:
        return self.trial.own(jacobi_weights(self._linearised(), self.trial.unknowns))

    def relative_energy(self, update: Floats) -> float:
        energy = self.trial.energy(self._present, roughly=True)
        return float(np.sqrt(self.trial.energy(update) / energy)) if energy else 0.0

    def imbalance(self) -> float:
        constant, last = self.trial.constant(), self._evaluated
        if constant is None or not (self._duration and self.equation.has_loading):
            return 0.0
        reactions = self.discrete.boundary.reactions(last.coarse)
        self._flowing = self._duration * (
            self.loading.throughput(last.readings) + np.abs(reactions).sum()
        )
        net = self.trial.inner(constant * self.trial.unknowns, last.coarse)
        return float(abs(net) * self._duration / (self._flowed + self._flowing or np.inf))

    def apply_jacobian(self, x: Floats) -> Floats:
        product = self._linearised().dot(self.trial.whole(x))
        return self.trial.own(np.where(self.trial.unknowns, product, 0.0))

    def solve_jacobian(self, residual: Floats, rtol: float) -> Floats:
        return self.trial.own(self._linearised().solve(self.trial.whole(residual), rtol))

    @property
    def _steps_linearly(self) -> bool:
        return self._model is not None and self.is_direct

    @property
    def _predicted_count(self) -> int:
        """The coordinates whose meaning stays from step to step."""
        return len(self.x) if self.discrete.lasting is None else self.discrete.lasting

    def _begin(self, duration: float | None) -> Floats:
        """The coordinates of the accepted state, with the new boundary values."""
        self._duration, jacobian = duration, self._jacobian
        self._controls = np.concatenate([[duration or 0.0], self.regime, self.loading.controls])
        if self._model is not None and duration:
            self.mass_factor = self._model.capacity / duration
        alike = len(self._controls) == len(self._last_controls)
        if not (alike and np.allclose(self._controls, self._last_controls, rtol=1e-9, atol=0)):
            self._predictor.clear()
            self._newton.forget_rate()
        if self._model is None:  # the form's own data may have changed in any way
            self._newton.forget_rate()
        ratio = duration / jacobian.duration if jacobian and jacobian.duration and duration else 1
        if not 1 / _SAME_STEP < ratio < _SAME_STEP:
            self._drop_jacobian()
        self._old_x, x = self.x, self.discrete.boundary.imposed(self.x)
        is_continued = self._holds_past and len(x) == len(self._old_x)
        if not self._holds_past:
            x = self.trial.closest(self._fields[0], x)
        self._unpredicted = x if is_continued else None
        return x

    def _record_step(self) -> None:
        if self._unpredicted is None:
            self._forget_steps()
        elif self._steps_linearly:
            increment, version = self.x - self._old_x, self.trial.version
            self._predictor.record(increment, self._field - self._fields[0])
            loads = self.linear_loads(self.x)
            self._last_step = _LastStep(increment, self.mass_factor, loads, version)
        else:
            shared = min(len(self.x), len(self._unpredicted), self._predicted_count)
            self._predictor.record(self.x[:shared] - self._unpredicted[:shared])

    def _forget_steps(self) -> None:
        self._predictor.clear()
        self._last_step = None

    def _guess(self, x: Floats) -> Floats:
        if self._last_step and self._last_step.version != self.trial.version:
            self._forget_steps()
        if self._unpredicted is None or not self.predicts:
            return x
        fit, guess = self._predictor.fitted(), x
        if fit is not None:
            guess = (
                x + np.pad(fit.increment, (0, len(x) - len(fit.increment))) * self.trial.unknowns
            )
        return self._corrected(guess, fit) if self._steps_linearly else guess

    def _corrected(self, guess: Floats, fit: Recurrence | None) -> Floats:
        """Let the linear model add what the recurrence misses: that costs less than a residual.

        Where it misses next to nothing, it gives the guess's field too, with no product with P.
        """
        trial, last, old = self.trial, self._last_step, self._old_x
        loads = self.linear_loads(old)
        # The earlier steps solved their equations, so only what differs from them is left.
        residual = (last.loads if last else trial.stiffness(old)) - loads
        lifted = np.where(trial.unknowns, 0.0, guess - old - (fit.increment if fit else 0.0))
        if trial.anywhere(lifted.any()):
            residual += self.step_operator().dot(lifted)
        is_steady = not trial.anywhere(residual.any())
        if fit and is_steady and fit.relative_misfit <= self._harmless_misfit:
            field = self._predictor.field_after(self._fields[0], fit)
            self._foreseen = None if field is None else (guess, field)
            return guess
        if last:
            residual -= last.mass_factor * trial.mass(fit.misfit if fit else last.increment)
        # In the storage of earlier steps, the slope cancels.
        return guess - (self.step_operator() if is_steady else self._linear_operator()).solve(
            residual, 0.0
        )

    def _linear_operator(self) -> LinearOperator:
        slope = self._model and self._model.slope
        if not slope:
            return self.step_operator()
        if self._slope_at[0] is not self._field:
            self._slope_at = self._field, self.trial.factors(slope, self._field)
        return Scaled(self.step_operator(), self._slope_at[1])

    def _linearised(self) -> LinearOperator:
        if self._jacobian is not None and self._jacobian.regime != self.regime.tobytes():
            self._drop_jacobian()
        if self._jacobian is None:
            if self._model is not None:
                return self._linear_operator()
            self.relinearise()
        assert self._jacobian is not None
        return self._jacobian.operator

    def _drop_jacobian(self) -> None:
        if self._jacobian is not None and isinstance(self._jacobian.operator, ProjectedJacobian):
            self._jacobian.operator.destroy()
        self._jacobian = None
