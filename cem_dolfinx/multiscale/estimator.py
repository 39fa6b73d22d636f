"""The a posteriori estimator: dual norms of the residual on the coarse neighbourhoods."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.linalg

from cem_dolfinx.errors import SolverError
from cem_dolfinx.multiscale import kernels
from cem_dolfinx.multiscale.arrays import CsrArrays, Floats, Indices, row_of
from cem_dolfinx.multiscale.block_forms import BlockForms
from cem_dolfinx.multiscale.halo import Halo, Patch
from cem_dolfinx.parallel import fail_together, summed

_RTOL = 0.05  # the squared norm converges like the square of this


@dataclass(frozen=True)
class LocalSolutions:
    """The solutions Z of this rank's local problems, and small matrices of their products."""

    solutions: list[Floats]
    step: Floats  # Z^T S Z for the step operator S, indexed [neighbourhood, column, column]
    stiffness: Floats  # Z^T A Z
    loads: Floats  # Z^T R


class LocalProblems:
    """The step operator on each neighbourhood of a coarse node, zero on its edge. Collective."""

    def __init__(self, forms: BlockForms, mass_factor: float) -> None:
        self.layout = layout = forms.layout
        self.mass_factor = mass_factor
        members = layout.neighbourhoods
        self.count: int = members.shape[0]
        # Taking turns among its blocks spreads the neighbourhoods between two ranks over both.
        turn = np.arange(self.count) % np.diff(members.indptr)
        owners = layout.owner[members.indices[members.indptr[:-1] + turn]]
        self.own: Indices = np.flatnonzero(owners == layout.comm.rank)
        reached = np.unique(members[self.own].indices)
        self.halo = Halo(layout, reached, forms.step(mass_factor))
        self._stiffness = self.halo.companion(forms.stiffness)
        self.patches: list[Patch] = [self.halo.patch(row_of(members, n)) for n in self.own.tolist()]

    def solve(self, residuals: Floats) -> LocalSolutions:
        """Solve with each column of owned values."""
        values = self.halo.values_of(self.layout.to_blocks(residuals))
        solutions = []
        step, stiffness, loads = np.empty((3, len(self.own), *(residuals.shape[1],) * 2))
        with fail_together(self.layout.comm):
            for n, patch in enumerate(self.patches):
                load, matrix = values[patch.rows] * patch.scale[:, None], self.halo.matrix_on(patch)
                solutions.append(z := _solved(matrix, load))
                step[n], loads[n] = z.T @ kernels.multiply(matrix, z), z.T @ load
                stiffness[n] = z.T @ kernels.multiply(
                    self.halo.matrix_on(patch, self._stiffness), z
                )
        return LocalSolutions(solutions, step, stiffness, loads)

    def squares_over_time(self, local: LocalSolutions, history: Floats, factors: Floats) -> Floats:
        """Each neighbourhood's squared energy error, summed over some steps.

        The residual of step n is the columns times `history[n]`. The local error is stepped
        through time, since in tight rock the errors of successive steps pile up.
        """
        sizes, directions = np.linalg.eigh(local.step)
        kept = sizes > 1e-10 * sizes[:, -1:]
        directions *= (kept / np.sqrt(np.where(kept, sizes, 1.0)))[:, None, :]
        stiffness, modes = np.linalg.eigh(_transposed(directions) @ local.stiffness @ directions)
        loads, stiffness = _transposed(directions @ modes) @ local.loads, stiffness.clip(1e-14, 1.0)
        error, squares = np.zeros(stiffness.shape), np.zeros(len(stiffness))
        for weights, factor in zip(history, factors, strict=True):
            mass = (1 - stiffness) * (factor / self.mass_factor if factor else 0.0)
            error = (loads @ weights + mass * error) / (stiffness + mass)
            squares += np.sum(stiffness * error**2, axis=1)
        return self._of_all(squares)

    def squares_if_lasting(self, local: LocalSolutions, steps: int) -> Floats:
        """Each neighbourhood's squared energy error, if one residual stayed for so many steps."""
        step, stiffness, load = (a[:, 0, 0] for a in (local.step, local.stiffness, local.loads))
        step = np.where(step > 0, step, 1.0)
        growth = 1 / np.maximum(stiffness / step, 1 / steps)
        return self._of_all(np.maximum(stiffness, 0.0) * (growth * load / step) ** 2)

    def on_blocks(self, squares: Floats) -> Floats:
        """Share each neighbourhood's square among its blocks."""
        members = self.layout.neighbourhoods
        shares: Floats = members.T @ (squares / np.diff(members.indptr))
        return shares

    def _of_all(self, own: Floats) -> Floats:
        squares = np.zeros(self.count)
        squares[self.own] = own
        return summed(self.layout.comm, squares)


def _transposed(matrices: Floats) -> Floats:
    return matrices.transpose(0, 2, 1)


def _solved(matrix: CsrArrays, load: Floats) -> Floats:
    """CG in compiled code: these problems are too small to pay for a KSP each."""
    size, width = load.shape
    solution, work = np.empty(load.shape), np.empty((2, size, width))
    arguments = size, *matrix, width, load.copy(), solution, work, _RTOL, 20 * size + 100
    if kernels.call("conjugate_gradients", *arguments) < 0:
        raise SolverError("a local problem of the error estimator did not converge")
    return solution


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
