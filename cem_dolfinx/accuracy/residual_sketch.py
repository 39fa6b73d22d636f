"""A low-rank record of the residuals of a run."""

from mpi4py import MPI

import numpy as np
import scipy.linalg

from cem_dolfinx.arrays import Floats
from cem_dolfinx.parallel import summed


class ResidualSketch:
    """The residuals of many steps, as `history` times a few `vectors`.

    Successive residuals are nearly dependent, so the local problems are solved for their
    principal components and not for each step.
    """

    _KEPT, _ROOM = 8, 14

    def __init__(self, comm: MPI.Comm, weights: Floats) -> None:
        """`weights` defines the norm in which components are ranked."""
        self._comm, self._weights = comm, weights
        self.vectors: list[Floats] = []
        self.history = np.empty((0, 0))
        self.lost = 0.0  # the squared norm of what was left out

    def add(self, residual: Floats) -> None:
        self.vectors.append(residual)
        self.history = scipy.linalg.block_diag(self.history, 1.0)
        if len(self.vectors) == self._ROOM:
            components, self.history, squares = self._components()
            self.vectors = list(components)
            self.lost += squares[self._KEPT :].sum()

    def principal(self) -> tuple[Floats, Floats]:
        """Columns, scaled up to make good what they leave out, and their history."""
        components, history, squares = self._components()
        total = squares.sum() + self.lost
        count = 4 if squares[:4].sum() >= 0.99 * total else self._KEPT
        scale = np.sqrt(total / squares[:count].sum()) if total else 0.0
        return components[:count].T * scale, history[:, :count]

    def _components(self) -> tuple[Floats, Floats, Floats]:
        vectors = np.array(self.vectors)
        weighted = vectors * self._weights
        squares, directions = np.linalg.eigh(summed(self._comm, weighted @ weighted.T))
        directions = self._comm.bcast(directions)[:, ::-1][:, : self._KEPT]
        return directions.T @ vectors, self.history @ directions, np.maximum(squares[::-1], 0.0)
