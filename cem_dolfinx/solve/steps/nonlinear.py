"""A step by Newton's method on the form's residual."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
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
from cem_dolfinx.solve.steps.guess import CorrectedExtrapolation, Extrapolation, Guess, Start
from cem_dolfinx.solve.steps.kept_jacobian import KeptJacobian
from cem_dolfinx.solve.steps.newton import Newton, NewtonResult
from cem_dolfinx.solve.steps.response import FormResponse, Response
from cem_dolfinx.solve.steps.stepper import Discrete, Memory, Solved, Stepper

_EAGER_SWITCHES = 6  # of a step's controls, after which each set of them is solved to the end
_MOST_SWITCHES = 30


@dataclass(frozen=True)
class _Evaluated:
    """The last iterate whose residual was assembled."""

    x: Floats
    field: Floats
    readings: Floats
    amplitudes: Floats
    rates: Floats
    fine: Floats
    coarse: Floats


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
        self.is_direct, self.jacobian_cost = self.trial.is_direct, 12 if self.trial.is_direct else 3
        self.predicts = True  # whether earlier steps may predict the next
        self._matrices, self._model = matrices, self.equation.linear
        self._newton = Newton(self.equation.comm, prefix, options, tolerances)
        self._guesses = Extrapolation(discrete)
        if self._model is not None and self.is_direct and not self.equation.is_staged:
            self._guesses = CorrectedExtrapolation(discrete, tolerances.change)
        self._jacobian = KeptJacobian(discrete)
        self._carry = 0.0
        self._flowed = self._flowing = 0.0  # in and out: before this step, and in it
        self._scale: float | None = None  # set once the step has been solved
        self._controls = self._last_controls = np.empty(0)
        self._start: Start | None = None  # of the step, if coordinates stand for it
        self._guess: Guess | None = None  # until Newton's method has moved to it
        self._slope_at: tuple[Floats, Floats | float] = np.empty(0), 1.0  # the last field's

    def solve(self, duration: float | None, carry: float = 0.0) -> Solved:
        """SNES solves P^T F(P x) = 0, through the two methods below."""
        trial, predicted, start = self.trial, None, self.x
        self._carry, self._guesses.stage = carry, int(carry != 0)
        self._guesses.elapsed = (duration or 0.0) * (1 + carry)
        self.equation.set_past(self._fields, [duration or 0.0, *self._durations], carry)
        if self._scale is None:
            start = self.x = self._begin(duration)
            if self._start and self.predicts:
                self._guess = self._guesses.guess(self._start, self, self._linear_operator)
                self.x = self._guess.x
            predicted = None if self.x is start else trial.own(self.x - start)
        else:
            self._newton.forget_rate()
        try:
            result = self._settled(self.x, predicted, careful=False)
        except NewtonFailure:
            self._jacobian.drop()
            self.loading.regime = self._first_regime.copy()
            result = self._settled(start, None, careful=True)
        self._scale, self._was_close = result.scale, result.was_close
        reactions = np.empty(0)
        if self.loading.shapes.shape[1]:
            # The last update is so small that its effect on the residual is linear.
            change = self.linearised().dot(self.x - self._evaluated.x)
            reactions = self.discrete.boundary.reactions(self._evaluated.coarse + change)
        outputs = self.loading.outputs(self.readings, reactions)
        gain = self.loading.stored(self.readings) - self.stored_at_start
        return Solved(
            result.iterations,
            outputs,
            result.unresolved,
            gain / (duration or np.inf),
            not np.array_equal(self._first_regime, self.regime),
            *self.loading.events(),
        )

    def move_to(self, x: Floats) -> Floats:
        """u = P x."""
        self._present = self.trial.whole(x).copy()
        guess, self._guess = self._guess, None
        field = guess.field if guess else None
        if guess and field is not None and self.trial.anywhere((guess.x != self._present).any()):
            field = None
        self._field = self.trial.expand(self._present) if field is None else field
        self.readings = self.equation.readings(self._field)
        return self._field

    def residual(self) -> Floats:
        """P^T F(u). On the fine grid, P is the identity."""
        readings = self.readings
        amplitudes = self.loading.amplitudes(readings)
        fine = self.equation.residual(self._field, amplitudes)
        coarse = self.trial.restrict(fine)
        loading = readings, amplitudes, self.loading.rates(readings)
        self._evaluated = _Evaluated(self._present, self._field, *loading, fine, coarse)
        return self.trial.own(np.where(self.trial.unknowns, coarse, 0.0))

    def accept(self) -> None:
        if self._start:
            self._guesses.record(self._start, self)
        else:
            self._guesses.forget()
        kept, self._flowed = max(len(self.equation.previous), 1), self._flowed + self._flowing
        self._fields = [self._field, *self._fields][:kept]
        self._durations = [self.duration or 0.0, *self._durations][:kept]
        self._scale, self._last_controls, self._holds_past = None, self._controls, True
        assert self.memory is not None
        stored = self.loading.stored(self.readings), self.memory.stored[0]
        self.memory = Memory(stored, self.regime)

    def discard(self) -> None:
        self._field, self._scale, self._holds_past = self._fields[0], None, False
        self._last_controls = np.empty(0)
        self._jacobian.drop()

    def past(self) -> tuple[list[Floats], list[float]]:
        return self._fields, self._durations

    def continue_from(self, fields: list[Floats], durations: list[float], *, held: bool) -> None:
        self._fields, self._durations, self._field = fields, durations, fields[0]
        self._holds_past, self._scale, self.memory = held, None, None
        if not held:
            self._guesses.forget()

    def unknown(self) -> Floats:
        return self._field

    def start_coordinates(self) -> Floats:
        return self._start_x

    @property
    def controls(self) -> Floats | None:
        if not self.equation.is_in_rates:
            return None
        return np.append(self._controls[1:], self.equation.given_constants())

    def slopes(self) -> Floats | float:
        slope = self._model and self._model.slope
        if slope and self._slope_at[0] is not self._field:
            self._slope_at = self._field, self.trial.factors(slope, self._field)
        return self._slope_at[1]

    def response(self, solved: Solved) -> Response:
        return FormResponse(self, solved.outputs) if self.in_fields else super().response(solved)

    def residual_change(self, past: list[Floats], move: Floats | float) -> Floats:
        """Of the last residual, if the step had started from these fields, and its field moved."""
        last, durations = self._evaluated, [self.duration or 0.0, *self._durations]
        self.equation.set_past(past, durations, self._carry)
        residual = self.equation.residual_at(last.field + move, {})
        self.equation.set_past(self._fields, durations, self._carry)
        return residual - last.fine

    @contextmanager
    def storing(self, more: Floats) -> Iterator[None]:
        """For a while, the loading has started the step with so much more."""

        def begin(stored: Floats) -> None:
            if more.any():
                regime = self.regime
                self._begin_loading(stored=stored)
                self.loading.regime = regime

        begin(self.stored_at_start + more)
        try:
            yield
        finally:
            begin(self.stored_at_start)

    def fine_residual(self) -> Floats:
        assert self._matrices is not None
        last, transformed = self._evaluated, self.equation.transformed
        residual = last.fine
        if not self._was_close:
            update = transformed(self._field) - transformed(last.field)
            change = self.loading.amplitudes(self.readings) - last.amplitudes
            residual = residual + self._matrices.step(update, self.mass_factor, update)
            residual -= self.loading.columns @ change
        slope = self._model and self._model.slope  # for the error of u, not of its transform
        return np.asarray(residual / slope(self._field) if slope else residual)

    def linearisation(self, at: Floats | None) -> ProjectedJacobian:
        if at is not None:
            self.relinearise(at)
        operator = self._jacobian.at(self._field, self.duration)
        assert isinstance(operator, ProjectedJacobian)
        return operator

    def kept_jacobian(self) -> MeshOperator | None:
        operator = self._jacobian.operator
        return operator.operator if isinstance(operator, ProjectedJacobian) else None

    def space_changed(self, x: Floats) -> None:
        super().space_changed(x)
        if not self._guesses.space_changed():
            self._start = None

    def destroy(self) -> None:
        super().destroy()
        self._jacobian.drop()

    def relinearise(self, at: Floats | None = None) -> None:
        self._jacobian.renew(self._field if at is None else at, self.duration)

    def weights(self) -> Floats:
        return self.trial.own(jacobi_weights(self.linearised(), self.trial.unknowns))

    def relative_energy(self, update: Floats) -> float:
        energy = self.trial.energy(self._present, roughly=True)
        return float(np.sqrt(self.trial.energy(update) / energy)) if energy else 0.0

    def imbalance(self) -> float:
        constant, last = self.trial.constant(), self._evaluated
        if constant is None or not (self.duration and self.equation.has_loading):
            return 0.0
        reactions = self.discrete.boundary.reactions(last.coarse)
        self._flowing = self.duration * (np.abs(last.rates).sum() + np.abs(reactions).sum())
        net = self.trial.inner(constant * self.trial.unknowns, last.coarse)
        return float(abs(net) * self.duration / (self._flowed + self._flowing or np.inf))

    def rates(self) -> Floats:
        last = self._evaluated
        if last.field is self._field or not last.rates.size:
            return last.rates
        return self.loading.rates(self.readings)

    def apply_jacobian(self, x: Floats) -> Floats:
        product = self.linearised().dot(self.trial.whole(x))
        return self.trial.own(np.where(self.trial.unknowns, product, 0.0))

    def solve_jacobian(self, residual: Floats, rtol: float) -> Floats:
        return self.trial.own(self.linearised().solve(self.trial.whole(residual), rtol))

    def _settled(self, x: Floats, predicted: Floats | None, *, careful: bool) -> NewtonResult:
        """Solve with fixed controls, and choose them again, until they stay: an active-set method.

        At first the choice follows each iterate. That saves work, and a rate that the rock cannot
        deliver has no solution to wait for.
        """
        trial, loading = self.trial, self.loading
        solve = partial(self._newton.solve, self, before=self._fields[0], careful=careful)
        scale, solved = self._scale, set()
        for switches in range(_MOST_SWITCHES):
            is_eager = switches < _EAGER_SWITCHES
            interrupts = (lambda: loading.switch(self.readings)) if is_eager else bool
            result = solve(trial.own(x), predicted=predicted, scale=scale, interrupts=interrupts)
            self.x = x = trial.whole(result.x)
            if trial.anywhere(not np.array_equal(x, self._present)):
                self.move_to(result.x)
            if not result.was_interrupted:
                active = self.regime
                solved.add(active.tobytes())
                # Back at controls that were left, the choice lies within the solver's tolerance.
                if not loading.switch(self.readings) or (
                    self.regime.tobytes() in solved and np.sum(active != self.regime) == 1
                ):
                    loading.regime = active
                    return result
            scale, predicted = result.scale or scale, None if result.scale else predicted
            self._newton.forget_rate()
        raise NewtonFailure("the wells' controls do not settle")

    def _begin(self, duration: float | None) -> Floats:
        """The coordinates of the accepted state, with the new boundary values."""
        self.duration, last = duration, self.memory
        readings = self.equation.readings(self._fields[0])
        if last is None:
            stored = self.loading.at_rest(readings)[0]
            self.memory = last = Memory((stored, stored), np.zeros(0, dtype=int))
        self.stored_at_start = last.stored[0] + self._carry * (last.stored[0] - last.stored[1])
        self._begin_loading = partial(
            self.loading.begin, readings, duration=duration or np.inf, last=last.regime
        )
        self._begin_loading(stored=self.stored_at_start)
        self._first_regime = self.regime.copy()
        self._controls = np.concatenate([[duration or 0.0], self.regime, self.loading.controls])
        if self._model is not None and duration:
            self.mass_factor = self._model.capacity / duration
        alike = np.zeros(1, dtype=bool)
        if len(self._controls) == len(self._last_controls):
            alike = np.isclose(self._controls, self._last_controls, rtol=1e-9, atol=0)
        if not alike.all():
            is_step_alone = len(alike) == len(self._controls) and alike[1:].all()
            (self._guesses.step_changed if is_step_alone else self._guesses.controls_changed)()
            self._newton.forget_rate()
        if self._model is None:  # the form's own data may have changed in any way
            self._newton.forget_rate()
        old, x = self.x, self.discrete.boundary.imposed(self.x)
        is_continued = self._holds_past and len(x) == len(old)
        if not self._holds_past:
            x = self.trial.closest(self._fields[0], x)
        self._start = Start(self._fields[0], old, x) if is_continued else None
        self._start_x = old if is_continued else x
        return x

    def _linear_operator(self) -> LinearOperator:
        if not (self._model and self._model.slope):
            return self.step_operator()
        return Scaled(self.step_operator(), self.slopes())

    def linearised(self) -> LinearOperator:
        if self._model is not None and not self._jacobian.serves(self.duration):
            return self._linear_operator()
        return self._jacobian.at(self._field, self.duration)
