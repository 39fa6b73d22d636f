"""A starting guess for the next time step, from the steps before it."""

from collections.abc import Callable

import numpy as np

from cem_dolfinx.arrays import Floats

_DEPTH = 5


class Predictor:
    """Under steady forcing, increments follow a short linear recurrence: fit it and continue it."""

    def __init__(self, inner: Callable[[Floats, Floats], Floats]) -> None:
        """`inner` is that of the trial space."""
        self._inner = inner
        self._increments: list[Floats] = []

    def clear(self) -> None:
        self._increments.clear()

    def record(self, increment: Floats) -> None:
        self._increments = [*self._increments[-_DEPTH:], increment]

    def next_increment(self) -> Floats | float:
        if len(self._increments) < 2:
            return 0.0
        history = np.array(self._increments)
        # Differences of growing order are far better conditioned than the increments.
        count = len(history) - 1
        differences = np.array([np.diff(np.eye(count), n, axis=0)[-1] for n in range(count)])
        earlier = differences @ history[:-1]
        gram = self._inner(earlier.T, np.vstack([earlier, history[-1]]).T)
        scale = 1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
        scaled = gram[:, :-1] * scale * scale[:, None]
        weights = scale * np.linalg.lstsq(scaled, scale * gram[:, -1], rcond=1e-13)[0]
        guess: Floats = (weights @ differences) @ history[1:]
        sizes = [self._inner(each, each) for each in (guess, history[-1])]
        return guess if sizes[0] <= 4 * sizes[1] else 0.0
