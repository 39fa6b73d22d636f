"""The error itself, roughly: a few Krylov iterations on J e = -F(u), with the true Jacobian.

They need no symmetry and no definiteness, and they show whether they have converged. Each is a
cycle of block solves, levels and the multiscale space, so no fine system is factored.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from cem_dolfinx.accuracy.aggregates import Aggregates
from cem_dolfinx.arrays import Floats, Sparse, scaled_values
from cem_dolfinx.blocks.assembled import MeshOperator, OnBlocks
from cem_dolfinx.blocks.layout import BlockLayout
from cem_dolfinx.errors import SolverError
from cem_dolfinx.parallel import destroy_with, norm, summed

_ITERATIONS = {"ilu": 10, "lu": 50}  # with each kind of block solve, the cheap one first
_SETTLED = 0.3  # the most that the last iteration may change the error, in energy


class Linearisation(Protocol):
    """One Jacobian: on the mesh, on the blocks, and in the multiscale space."""

    @property
    def operator(self) -> MeshOperator: ...

    @property
    def blocks(self) -> OnBlocks: ...

    def solve_in_space(self, load: Floats) -> Floats:
        """The field in the space that answers a load."""


class DefectSolver:
    """Everything here is collective, and on owned dof values."""

    def __init__(
        self, layout: BlockLayout, jacobian: Linearisation, aggregates: Aggregates
    ) -> None:
        self.linearisation, self._layout = jacobian, layout
        operator, blocks = jacobian.operator, jacobian.blocks
        self._free = ~layout.fixed_on_mesh
        self._sizes = _row_sizes(layout, blocks.principal)
        sizes = layout.max_to_mesh(self._sizes)
        self._weights = self._plain_weights = np.divide(
            self._free, np.sqrt(sizes), where=sizes > 0, out=0 * sizes
        )
        self._levels: Callable[[Floats], Floats] = np.zeros_like
        with suppress(SolverError):  # singular, on every rank alike: it must do without
            self._levels = aggregates.solver(
                blocks.shares, operator.left, operator.right, definite=False
            )
        self._kind, self.cycles = "ilu", 0
        self._block_solver = _BlockSolver(layout, blocks.principal, self._sizes, self._kind)

    def emphasise(self, factors: Floats | float) -> None:
        """Weigh the residuals as the errors are weighed."""
        self._weights = factors * self._plain_weights

    def size(self, residual: Floats) -> float:
        """The norm in which residuals are compared: Jacobi's."""
        return norm(self._layout.comm, self._weights * residual)

    def best_length(self, before: Floats, after: Floats) -> float:
        """The factor on an update that would leave the least residual, if it is clearly not 1.

        Near 1 it errs on the short side, which would add up over the steps.
        """
        start, change = self._weights * before, self._weights * (before - after)
        overlap, square = summed(self._layout.comm, [start @ change, change @ change])
        length = float(overlap / square) if square / 4 < overlap < 4 * square else 1.0
        return 1.0 if 0.8 < length < 1.25 else length

    def solve(
        self, load: Floats, known: Floats, energy: Callable[[Floats], float], reduction: float
    ) -> tuple[Floats, bool]:
        """J^-1 load, and whether it has converged. The error that matters is `known` plus this."""
        solution, converged = self._iterate(load, known, energy, reduction)
        if not converged and self._kind == "ilu":
            self._kind, principal = "lu", self.linearisation.blocks.principal
            self._block_solver = _BlockSolver(self._layout, principal, self._sizes, self._kind)
            return self._iterate(load, known, energy, reduction)
        return solution, converged

    def _iterate(
        self, load: Floats, known: Floats, energy: Callable[[Floats], float], reduction: float
    ) -> tuple[Floats, bool]:
        """Generalised conjugate residuals, which stop on the energy as well as the residual."""
        comm, weights = self._layout.comm, self._weights
        solution, rest, start = np.zeros(len(load)), load * self._free, self.size(load)
        earlier: list[tuple[Floats, Floats]] = []
        for _ in range(_ITERATIONS[self._kind] if start else 0):
            direction = self._cycle(rest)
            image = self._times(direction)
            for before, its_image in earlier:
                overlap = summed(comm, (weights * image) @ (weights * its_image))
                direction, image = direction - overlap * before, image - overlap * its_image
            if not 0 < (size := self.size(image)) < np.inf:
                break
            direction, image = direction / size, image / size
            earlier.append((direction, image))
            length = summed(comm, (weights * rest) @ (weights * image))
            solution, rest = solution + length * direction, rest - length * image
            if (left := self.size(rest)) <= reduction * start and (
                left <= 1e-8 * start
                or length**2 * energy(direction) <= _SETTLED**2 * energy(known + solution)
            ):
                return solution, True
        return solution, not start

    def _times(self, field: Floats) -> Floats:
        return self.linearisation.operator.dot(field) * self._free

    def _cycle(self, load: Floats) -> Floats:
        self.cycles += 1
        z = self._block_solver.solve(load)
        for solve in (self._levels, self._block_solver.solve, self.linearisation.solve_in_space):
            z = z + solve(load - self._times(z))
        return z


class _BlockSolver:
    """Each block's principal submatrix, factored by PETSc. Blocks share their face dofs evenly."""

    def __init__(self, layout: BlockLayout, principal: Sparse, sizes: Floats, kind: str) -> None:
        self._layout = layout
        free = ~layout.fixed & (sizes > 0)
        self._scale = scale = np.divide(free, np.sqrt(sizes), where=free, out=0 * sizes)
        rows = np.repeat(np.arange(layout.size, dtype=np.int32), np.diff(principal.indptr))
        values = scaled_values(principal, scale)
        on_diagonal = np.flatnonzero(rows == principal.indices)
        values[on_diagonal] += ~free[rows[on_diagonal]]
        starts, columns = (a.astype(PETSc.IntType) for a in (principal.indptr, principal.indices))
        matrix = PETSc.Mat().createAIJWithArrays(
            principal.shape, (starts, columns, values), comm=PETSc.COMM_SELF
        )
        self._pc = PETSc.PC().create(PETSc.COMM_SELF)
        self._load, self._solution = matrix.createVecs()
        destroy_with(self, self._pc, matrix, self._load, self._solution)
        if layout.size:
            self._pc.setOperators(matrix)
            self._pc.setType(kind)
            self._pc.setFactorShift("inblocks", 1e-6)
            self._pc.setUp()

    def solve(self, load: Floats) -> Floats:
        self._load.array_w[:] = self._scale * self._layout.to_blocks(load)
        if self._layout.size:
            self._pc.apply(self._load, self._solution)
        return self._layout.field_to_mesh(self._scale * self._solution.array_r)


def _row_sizes(layout: BlockLayout, principal: Sparse) -> Floats:
    """The diagonal; in a saddle point problem, that of the Schur complement where it is larger."""
    sizes: Floats = np.abs(principal.diagonal())
    if not layout.V.ufl_element().is_mixed:
        return sizes
    parts = layout.cell_dofs.parts[layout.copy_components]
    rows = np.repeat(np.arange(layout.size), np.diff(principal.indptr))
    earlier = parts[principal.indices] < parts[rows]
    lower = sp.csr_array(
        (principal.data * earlier, principal.indices, principal.indptr), shape=principal.shape
    )
    inverse = np.divide(1, sizes, where=sizes > 0, out=0 * sizes)
    return np.asarray(np.maximum(sizes, abs(lower.multiply(principal.T)) @ inverse))
