"""How a solve would change if it started from another state. The error in time is made of that."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cem_dolfinx.arrays import Floats
from cem_dolfinx.parallel import anywhere

if TYPE_CHECKING:
    from cem_dolfinx.solve.steps.nonlinear import NewtonStepper
    from cem_dolfinx.solve.steps.stepper import Stepper

_NUDGE = 1e-3  # of a change: so little of it acts linearly, and is far above rounding
_ROUNDING = 1e-12
_RTOL = 0.05  # of an iterative solve, whose result is only an estimate


@dataclass(frozen=True)
class Change:
    solution: Floats
    stored: Floats
    outputs: Floats


class Response(ABC):
    """Of the last solve, before it is accepted. Everything here is collective.

    A solution is a field, or else coordinates if the stepper's `vector`s are.
    """

    def __init__(self, stepper: "Stepper", outputs: Floats) -> None:
        self._stepper, self._trial, self._loading = stepper, stepper.trial, stepper.loading
        self.outputs, self.duration = outputs, stepper.duration or 0.0

    @abstractmethod
    def rate(self) -> Floats:
        """The solution's rate of change, in the form that `to` takes."""

    @abstractmethod
    def to(
        self, rate: Floats | None, shift: Floats | None, stored: Floats, guess: Floats | None
    ) -> Change:
        """To a start that is changed by duration * rate + shift, and by `stored` in the loading.

        Only the distance from the `guess` is solved for. The solve is rough, and its error would
        else pile up in what is handed from step to step.
        """

    def change(self) -> Floats:
        """Of the solution in this solve, where it is not prescribed."""
        stepper = self._stepper
        free = stepper.discrete.free if stepper.in_fields else None
        return self._whole_change() * (self._trial.unknowns if free is None else free)

    def _whole_change(self) -> Floats:
        end, start = self._stepper.vector(), self._stepper.start_vector()
        # New boundary values may have added a lift to the coordinates.
        return end - np.pad(start[: len(end)], (0, max(len(end) - len(start), 0)))

    def stored_rate(self) -> Floats:
        stepper = self._stepper
        return (self._loading.stored(stepper.readings) - stepper.stored_at_start) / self.duration

    def setting(self) -> Floats:
        return np.append(self.duration, self._loading.controls)

    def at_rest(self) -> Floats:
        """The loading's outputs for the state that the solve started from."""
        return self._loading.at_rest(self._stepper.start_readings())[1]

    def is_at_rest(self) -> bool:
        """Whether nothing but rounding has happened since the run began."""
        stepper = self._stepper
        if not stepper.in_fields:
            return False
        moved, size = stepper.travelled(), np.abs(stepper.unknown())
        is_moved = np.any(np.abs(moved) > self._loading.resolution + _ROUNDING * size)
        return not anywhere(stepper.equation.comm, is_moved)

    def fits(self, vector: Floats) -> bool:
        """Coordinates do not outlive their space."""
        return not self._trial.anywhere(len(vector) != len(self._stepper.vector()))

    def norms(self, error: Floats) -> Floats:
        """[0, part] is the norm of an error, and [1, part] that of the solution's change."""
        stepper = self._stepper
        if stepper.in_fields:
            return np.array([stepper.equation.norms(each) for each in (error, stepper.travelled())])
        squares = [self._trial.inner(x, self._trial.mass(x)) for x in (error, stepper.x)]
        return np.sqrt(np.abs(squares))[:, None]

    def _outputs(self, readings: Floats, residual: Floats) -> Floats:
        """The outputs' change, for changes of the readings and of the residual's coordinates."""
        reactions = self._stepper.discrete.boundary.reactions(residual)
        return self._loading.outputs(self._stepper.readings + _NUDGE * readings, _NUDGE * reactions)


class LinearResponse(Response):
    """From the linear model, which needs no fine-grid vector in a multiscale space."""

    def rate(self) -> Floats:
        return self._whole_change() / self.duration

    def to(
        self, rate: Floats | None, shift: Floats | None, stored: Floats, guess: Floats | None
    ) -> Change:
        stepper, trial = self._stepper, self._trial
        start = (0.0 if rate is None else self.duration * rate) + (0.0 if shift is None else shift)
        assert isinstance(start, np.ndarray)
        load = trial.restrict(trial.mass_load(start)) if stepper.in_fields else trial.mass(start)
        load, operator = stepper.mass_factor * load, stepper.step_operator()
        if guess is None or trial.is_direct:
            x = operator.solve(load, _RTOL)
        else:
            x = guess + operator.solve(load - operator.dot(guess), _RTOL)
        residual = operator.dot(x) - load if self._loading.shapes.shape[1] else load
        readings = trial.inner(stepper.discrete.columns(), x * stepper.slopes())
        outputs = self._outputs(readings, residual) - self._outputs(0 * readings, 0 * residual)
        solution = trial.expand(x) if stepper.in_fields else x
        return Change(solution, stored, np.nan_to_num(outputs / _NUDGE))


class FormResponse(Response):
    """From differences of the form's residual, and the Jacobian that Newton's method has kept."""

    _stepper: "NewtonStepper"

    def rate(self) -> Floats:
        """As the term that it is in the residual, so that storage may be nonlinear."""
        stepper = self._stepper
        return -stepper.residual_change([stepper.unknown()] * len(stepper.past()[0]), 0.0)

    def to(
        self, rate: Floats | None, shift: Floats | None, stored: Floats, guess: Floats | None
    ) -> Change:
        stepper, trial, loading = self._stepper, self._trial, self._loading
        readings, load = stepper.readings, 0.0 if rate is None else rate
        before = self._outputs(0 * readings, 0 * stepper.x), loading.stored(readings)
        with stepper.storing(_NUDGE * stored):
            start, known = (0.0 if each is None else each for each in (shift, guess))
            if shift is not None or guess is not None or stored.any():
                past = [field + _NUDGE * start for field in stepper.past()[0]]
                load = load - stepper.residual_change(past, _NUDGE * known) / _NUDGE
            assert isinstance(load, np.ndarray)
            operator, load = stepper.linearised(), trial.restrict(load)
            x = operator.solve(load, _RTOL)
            solution = known + trial.expand(x)
            residual = operator.dot(x) - load if loading.shapes.shape[1] else load
            moved = stepper.equation.readings(stepper.unknown() + _NUDGE * solution) - readings
            moved /= _NUDGE
            after = self._outputs(moved, residual), loading.stored(readings + _NUDGE * moved)
        outputs, stored = ((new - old) / _NUDGE for new, old in zip(after, before, strict=True))
        return Change(solution, stored, np.nan_to_num(outputs))
