"""A starting guess for the next time step, from the steps before it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import daxpy

from cem_dolfinx.arrays import Floats

_DEPTH = 5
_LARGEST_WEIGHTS = 1e3  # their sum multiplies the rounding of the fields


@dataclass(frozen=True)
class Recurrence:
    """Each increment as a combination of those before it."""

    weights: Floats
    increment: Floats  # the next one
    misfit: Floats  # what it misses of the last one
    relative_misfit: float


class Predictor:
    """Under steady forcing, increments follow a short linear recurrence: fit it and continue it."""

    def __init__(self, inner: Callable[[Floats, Floats], Floats]) -> None:
        """`inner` is that of the trial space."""
        self._inner = inner
        self._increments: list[Floats] = []
        self._fields: list[Floats] = []

    def clear(self) -> None:
        self._increments.clear()
        self._fields.clear()

    def record(self, increment: Floats, field: Floats | None = None) -> None:
        """`field` is the one that the increment stands for, if that is known."""
        self._increments = [*self._increments[-_DEPTH:], increment]
        self._fields = [] if field is None else [*self._fields, field][-_DEPTH:]

    def fitted(self) -> Recurrence | None:
        if len(self._increments) < 2:
            return None
        history = np.array(self._increments)
        # Differences of growing order are far better conditioned than the increments.
        count = len(history) - 1
        differences = np.array([np.diff(np.eye(count), n, axis=0)[-1] for n in range(count)])
        earlier = differences @ history[:-1]
        gram = self._inner(earlier.T, np.vstack([earlier, history[-1]]).T)
        scale = 1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
        scaled = gram[:, :-1] * scale * scale[:, None]
        fit = scale * np.linalg.lstsq(scaled, scale * gram[:, -1], rcond=1e-13)[0]
        weights, misfit = fit @ differences, history[-1] - fit @ earlier
        guess = weights @ history[1:]
        size, last, missed = (float(self._inner(v, v)) for v in (guess, history[-1], misfit))
        if not size <= 4 * last:
            return None
        return Recurrence(weights, guess, misfit, np.sqrt(missed / (last or np.inf)))

    def field_after(self, field: Floats, recurrence: Recurrence) -> Floats | None:
        """A field plus that of the next increment, if the recorded ones give it."""
        weights = recurrence.weights
        if len(self._fields) < len(weights) or np.abs(weights).sum() > _LARGEST_WEIGHTS:
            return None
        field = field.copy()
        for weight, increment in zip(weights, self._fields[-len(weights) :], strict=True):
            field = daxpy(increment, field, a=weight) if len(field) else field
        return field
