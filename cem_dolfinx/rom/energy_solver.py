"""Rough solves with the matrix of a multiscale space's own energy, A + M / time_scale."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.arrays import Floats
from cem_dolfinx.coarse.projection import Projection
from cem_dolfinx.errors import SolverError
from cem_dolfinx.parallel import summed
from cem_dolfinx.rom.snapshots import Snapshots
from cem_dolfinx.rom.sweep import Sweep


class EnergySolver:
    """Conjugate gradients, with Jacobi's step and a constant on each aggregate. Collective."""

    def __init__(self, sweep: Sweep, snapshots: Snapshots) -> None:
        self._snapshots, self._sweep, diagonal = snapshots, sweep, snapshots.diagonal
        self._inverse = np.divide(snapshots.free, diagonal, where=diagonal > 0, out=0 * diagonal)
        self._on_aggregates: Callable[[Floats], Floats] = np.zeros_like
        none = sp.csc_array((len(diagonal), 0))
        with suppress(SolverError):  # singular, on every rank alike: Jacobi's step must do
            solver = sweep.setup.aggregates.solver
            self._on_aggregates = solver(snapshots.step_matrix, none, none, definite=False)

    def solve(self, load: Floats, iterations: int, *, with_basis: bool) -> tuple[Floats, Floats]:
        """The solution, and the matrix times that. `with_basis` starts from the multiscale one."""
        snapshots, free = self._snapshots, self._snapshots.free
        solution, direction, rest, last = 0 * load, 0 * load, load, np.inf
        for number in range(-with_basis, iterations):
            if number < 0:
                step = free * self._in_basis(rest)
            else:
                step = self._inverse * rest + free * self._on_aggregates(rest)
            square = float(summed(snapshots.comm, step @ rest))
            direction = step + square / last * direction
            image = free * snapshots.product(direction)
            curvature = float(summed(snapshots.comm, direction @ image))
            if square > 0 and curvature > 0:
                length, last = square / curvature, np.inf if number < 0 else square
                solution, rest = solution + length * direction, rest - length * image
        return solution, load - rest

    def _in_basis(self, load: Floats) -> Floats:
        galerkin = self._sweep.setup.galerkin
        assert galerkin is not None
        projection = Projection([galerkin.basis])
        with suppress(SolverError):
            coarse = galerkin.step_matrix(self._snapshots.mass_factor).base
            return projection.expand(coarse.solve(projection.restrict(load)))
        return 0 * load
