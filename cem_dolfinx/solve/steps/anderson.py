"""Anderson's mixing, which corrects a Jacobian that is kept."""

from mpi4py import MPI

import numpy as np

from cem_dolfinx.arrays import Floats
from cem_dolfinx.parallel import summed

_DEPTH = 8


class Anderson:
    """The last iterates of one solve, and their residuals. Collective."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._pairs: list[tuple[Floats, Floats]] = []

    def clear(self) -> None:
        self._pairs = []

    def mixed(self, x: Floats, residual: Floats, weights: Floats) -> tuple[Floats | float, Floats]:
        """A move within the last updates, and the weighted least residual that it leaves."""
        self._pairs = [*self._pairs[-_DEPTH:], (x, residual)]
        if len(self._pairs) == 1:
            return 0.0, residual
        moves, changes = (np.diff(column, axis=0) for column in zip(*self._pairs, strict=True))
        weighted = np.vstack([changes, residual]) * weights
        gram = summed(self._comm, weighted[:-1] @ weighted.T)
        if not (np.isfinite(gram).all() and (gram.diagonal() > 0).all()):
            return 0.0, residual
        scale = 1 / np.sqrt(gram.diagonal())
        scaled = gram[:, :-1] * scale * scale[:, None]
        mix = scale * np.linalg.lstsq(scaled, scale * gram[:, -1], rcond=1e-10)[0]
        return mix @ moves, residual - mix @ changes
