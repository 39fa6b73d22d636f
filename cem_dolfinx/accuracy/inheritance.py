"""Which functions of a form hold earlier solutions, and so carry their errors into this solve."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from cem_dolfinx.arrays import Floats
from cem_dolfinx.parallel import norm, summed

_SOLUTIONS = 3  # earlier ones that a function may be made of
_EXACT = 1e-6  # of a function: what a combination may leave of it


class Inheritance:
    """A function inherits if it is a copy or a linear combination of the last solutions and of the
    functions at the last solve, as in BDF and Newmark schemes. Everything here is collective.
    """

    def __init__(self, comm: MPI.Comm, functions: Sequence[fem.Function], size: int) -> None:
        self._comm, self._functions, self._size = comm, functions, size
        self.solutions: list[tuple[Floats, Floats]] = []  # with their errors, the newest first
        self._at_last_solve: list[tuple[Floats, Floats | None]] = []

    def errors(self) -> dict[fem.Function, Floats]:
        """The error that each function holds now, if it holds any."""
        if not self.solutions:
            return {}
        found = {f: self._error_of(f.x.array[: self._size]) for f in self._functions}
        return {function: error for function, error in found.items() if error is not None}

    def record(self, solution: Floats, error: Floats, held: dict[fem.Function, Floats]) -> None:
        """Remember a solve, in which the functions held the errors `held`."""
        if self._functions:
            self.solutions = [(solution, error), *self.solutions[: _SOLUTIONS - 1]]
            self._at_last_solve = [
                (f.x.array[: self._size].copy(), held.get(f)) for f in self._functions
            ]

    def _error_of(self, values: Floats) -> Floats | None:
        known: list[tuple[Floats, Floats | None]] = [*self.solutions, *self._at_last_solve]
        differs = summed(self._comm, [not np.array_equal(values, field) for field, _ in known])
        if not differs.all():
            return known[int(np.argmin(differs))][1]
        fields = np.array([field for field, _ in known])
        gram = summed(self._comm, fields @ np.vstack([fields, values]).T)
        scale = 1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
        scaled = gram[:, :-1] * scale * scale[:, None]
        weights = scale * np.linalg.lstsq(scaled, scale * gram[:, -1], rcond=1e-14)[0]
        if not norm(self._comm, values - weights @ fields) < _EXACT * norm(self._comm, values):
            return None
        terms = [w * e for w, (_, e) in zip(weights, known, strict=True) if e is not None]
        return np.asarray(np.sum(terms, axis=0))
