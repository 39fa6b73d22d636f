"""Where Newton's method starts a step: the predictor's guess, which a linear model may correct."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cem_dolfinx.arrays import Floats
from cem_dolfinx.solve.spaces.trial import LinearOperator
from cem_dolfinx.solve.steps.predictor import Predictor, Recurrence
from cem_dolfinx.solve.steps.stepper import Discrete, Stepper

_MENDED = 10.0  # times Newton's tolerance: one iteration removes such an error of the guess


@dataclass(frozen=True)
class Start:
    """The accepted state."""

    field: Floats
    old: Floats  # its coordinates
    x: Floats  # the same, with the new boundary values


@dataclass(frozen=True)
class Guess:
    x: Floats
    field: Floats | None = None  # if it is known without an expansion


class Extrapolation:
    """Continues the coordinates that keep their meaning: by a recurrence, where the steps have been
    equal, or else at their last rate of change. Everything here is collective."""

    def __init__(self, discrete: Discrete) -> None:
        self._trial, self._lasting = discrete.trial, discrete.lasting
        self._predictors = [Predictor(discrete.trial.inner) for _ in range(2)]
        self.stage = 0  # each stage of a scheme has increments of its own
        self.elapsed = 0.0  # the time that the present solve moves on
        self._rate: Floats | None = None
        self._with_this_data = 0  # solves

    @property
    def _predictor(self) -> Predictor:
        return self._predictors[self.stage]

    def controls_changed(self) -> None:
        self._rate, self._with_this_data = None, 0
        self.step_changed()

    def step_changed(self) -> None:
        for predictor in self._predictors:
            predictor.clear()

    def space_changed(self) -> bool:
        """Whether the present step can still be recorded."""
        return True

    def forget(self) -> None:
        self.controls_changed()

    def record(self, start: Start, stepper: Stepper) -> None:
        shared = slice(min(len(stepper.x), len(start.x)))
        increment = (stepper.x[shared] - start.x[shared])[: self._lasting]
        self._predictor.record(increment)
        self._with_this_data += 1
        if self.elapsed and self._with_this_data > 1:  # the first holds a jump, which is over
            self._rate = increment / self.elapsed

    def guess(
        self, start: Start, stepper: Stepper, jacobian: Callable[[], LinearOperator]
    ) -> Guess:
        """`jacobian` gives that of the linear model, if there is one."""
        fit = self._predictor.fitted()
        if fit is None and self._rate is not None:
            return Guess(self._moved(start.x, self.elapsed * self._rate))
        return Guess(self._continued(start.x, fit))

    def _continued(self, x: Floats, fit: Recurrence | None) -> Floats:
        return x if fit is None else self._moved(x, fit.increment)

    def _moved(self, x: Floats, increment: Floats) -> Floats:
        return x + np.pad(increment, (0, len(x) - len(increment))) * self._trial.unknowns


@dataclass(frozen=True)
class _LastStep:
    """In coordinates."""

    increment: Floats
    mass_factor: float
    loads: Floats
    version: int  # of the trial space


class CorrectedExtrapolation(Extrapolation):
    """A coarse solve costs far less than a residual, so the linear model adds what is missed.

    Where that is next to nothing, the earlier fields give the guess's, with no product with P.
    """

    def __init__(self, discrete: Discrete, tolerance: float) -> None:
        """`tolerance` is Newton's, as a part of the step's change."""
        super().__init__(discrete)
        self._harmless = _MENDED * tolerance
        self._last: _LastStep | None = None

    def space_changed(self) -> bool:
        self.forget()
        return False

    def forget(self) -> None:
        super().forget()
        self._last = None

    def record(self, start: Start, stepper: Stepper) -> None:
        increment, loads = stepper.x - start.old, stepper.linear_loads(stepper.x)
        self._predictor.record(increment, stepper.unknown() - start.field)
        self._last = _LastStep(increment, stepper.mass_factor, loads, self._trial.version)

    def guess(
        self, start: Start, stepper: Stepper, jacobian: Callable[[], LinearOperator]
    ) -> Guess:
        trial = self._trial
        if self._last and self._last.version != trial.version:
            self.forget()
        last, fit = self._last, self._predictor.fitted()
        x = self._continued(start.x, fit)
        # The earlier steps solved their equations, so only what differs from them is left.
        residual = last.loads if last else trial.stiffness(start.old)
        residual = residual - stepper.linear_loads(start.old)
        lifted = np.where(trial.unknowns, 0.0, x - start.old - (fit.increment if fit else 0.0))
        if trial.anywhere(lifted.any()):
            residual += stepper.step_operator().dot(lifted)
        is_steady = not trial.anywhere(residual.any())
        if fit and is_steady and fit.relative_misfit <= self._harmless:
            return Guess(x, self._predictor.field_after(start.field, fit))
        if last:
            residual -= last.mass_factor * trial.mass(fit.misfit if fit else last.increment)
        # The transform's slope cancels out of the storage of earlier steps.
        operator = stepper.step_operator() if is_steady else jacobian()
        return Guess(x - operator.solve(residual, 0.0))
