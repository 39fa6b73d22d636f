"""The fine grid's linear solver: Krylov iterations with a preconditioner that is kept."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from cem_dolfinx.arrays import Floats, Mask, positive_sums
from cem_dolfinx.blocks.assembled import MeshOperator
from cem_dolfinx.errors import SolverError
from cem_dolfinx.parallel import destroy_with, largest, summed
from cem_dolfinx.petsc_options import (
    M_MATRIX_GAMG,
    STEADY_GAMG,
    TUNED_GAMG,
    default_options,
    set_up_solver,
)

_CG = {
    "ksp_type": "cg",
    "ksp_norm_type": "natural",
    "ksp_guess_type": "fischer",
    "ksp_guess_fischer_model": "1,30",
}
_GMRES = {"ksp_type": "gmres", "ksp_gmres_restart": 60}
SMALL = 30_000  # dofs up to which a factorisation costs no more than a hundred iterations
_LARGEST_FACTORED = 600_000
_SLOWER = 1.7  # iterations for each digit, over those with a new preconditioner: build it again


class KeptPreconditioner:
    """The context of a PC that also serves nearby matrices, and that has stronger ones in reserve.

    Everything here is collective.
    """

    def __init__(
        self,
        prefix: str,
        options: Mapping[str, Any],
        fixed: Mask,
        *,
        lumped: bool,
        conservative: bool,
        direct: bool,
    ) -> None:
        """`options` are the user's. `direct` starts with a factorisation."""
        self.prefix, self.options, self.fixed = prefix, dict(options), fixed
        self.is_conservative = conservative  # whether the residuals add up to a balance
        self._kinds: list[dict[str, Any] | None] = [None]  # None is the factorisation
        if "pc_type" in options:
            self._kinds = [{}]
        elif not direct:
            self._kinds[:0] = [M_MATRIX_GAMG] if lumped else [TUNED_GAMG, STEADY_GAMG]
        self._pc: PETSc.PC = PETSc.PC()
        self._first_effort: float | None = None
        self.built_for: object = None  # an operator's token
        self.is_stale = True
        self.spread = 0.25  # the smallest eigenvalue of the preconditioned matrix over the largest

    def prepare(self, operator: "IterativeOperator", size: int) -> None:
        is_other = not self._kinds[0] and self.built_for is not operator.token
        while (self.is_stale or is_other) and not self._built(operator):
            if not self.strengthen(operator, size):
                self.release()
                raise SolverError("the fine matrix is singular, or too nearly so for its solver")

    def _built(self, operator: "IterativeOperator") -> bool:
        is_multigrid = bool(self._kinds[0])
        self.release()
        matrix = operator.stand_in(lumped=self._kinds[0] is M_MATRIX_GAMG, for_cycles=is_multigrid)
        self._pc = PETSc.PC().create(matrix.comm)
        PETSc.garbage_cleanup(matrix.comm)
        self._pc.setOperators(matrix)
        options = _factorisation() if self._kinds[0] is None else self._kinds[0]
        is_built = set_up_solver(self._pc, self.prefix, options | self.options)
        matrix.destroy()
        self.built_for, self.is_stale = operator.token, False
        self._first_effort, self.spread = None, 0.25
        return is_built

    def release(self) -> None:
        """Freeing a factorisation communicates, so no finaliser may do it: ranks collect their
        garbage at different times. PETSc's own clean-up takes care of a PC that was dropped."""
        self._pc.destroy()
        self.is_stale = True

    def most_iterations(self, size: int) -> int:
        return 100 if size <= SMALL else 1000

    def note_effort(self, iterations: int, rtol: float, token: object) -> None:
        if rtol <= 1e-2 and iterations > 3:
            effort = iterations / -np.log10(rtol)
            self._first_effort = self._first_effort or effort
            self.is_stale = effort > _SLOWER * self._first_effort and token is not self.built_for

    def strengthen(self, operator: "IterativeOperator", size: int) -> bool:
        """Prepare for another try after a failure, if anything is left to try."""
        if self.built_for is operator.token:
            if len(self._kinds) == 1 or (self._kinds[1] is None and size > _LARGEST_FACTORED):
                return False
            del self._kinds[0]
        self.is_stale = True
        return True

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._pc.apply(x, y)


class IterativeOperator:
    """A fine-grid matrix without its Dirichlet dofs. Everything here is collective."""

    def __init__(
        self,
        operator: MeshOperator,
        lumped: Callable[[], MeshOperator],
        preconditioner: KeptPreconditioner,
        *,
        definite: bool,
    ) -> None:
        self._operator, self._lumped, self._preconditioner = operator, lumped, preconditioner
        self._fixed, self.token = np.flatnonzero(preconditioner.fixed), object()
        self._diagonal, self._definite = operator.diagonal(), definite
        self._x, self._y = operator.matrix.createVecs()
        destroy_with(self, self._x, self._y)
        self._ksp: PETSc.KSP | None = None
        self._release_ksp: Callable[[], object] = lambda: None

    def dot(self, x: Floats) -> Floats:
        return self._operator.dot(x)

    def diagonal(self) -> Floats:
        return self._diagonal

    def stand_in(self, *, lumped: bool, for_cycles: bool) -> PETSc.Mat:
        """A new sparse matrix, with the low-rank term lumped onto the diagonal.

        Without that a well would seem to hold its channel's level, and a wrong level would pass.
        """
        operator = self._lumped() if lumped else self._operator
        drops = for_cycles and not lumped and is_near_an_m_matrix(operator)
        matrix = _thinned(operator.matrix, drops) if lumped or drops else operator.matrix.copy()
        self._x.array_w[:] = -(operator.left @ summed(operator.comm, operator.right.sum(axis=0)))
        matrix.setDiagonal(self._x, PETSc.InsertMode.ADD_VALUES)
        rows = matrix.getOwnershipRange()[0] + self._fixed
        top = largest(operator.comm, np.abs(self._diagonal).max(initial=0.0))
        matrix.zeroRowsColumns(rows.astype(PETSc.IntType), top)
        return matrix

    def solve(self, load: Floats, rtol: float) -> Floats:
        kept, size = self._preconditioner, self._x.getSize()
        self._y.array_w[:] = load
        self._y.array[self._fixed] = 0.0
        while True:
            kept.prepare(self, size)
            ksp, spread = self._solver(), kept.spread
            # CG sees the error through the preconditioner, which may hide it by so much.
            goal = rtol * np.sqrt(spread) if self._definite else rtol
            if "ksp_rtol" not in kept.options:
                ksp.setTolerances(rtol=goal)
                if self._definite and "ksp_atol" not in kept.options:
                    ksp.setConvergenceTest(_EnergyTest(self._y, goal))
            ksp.solve(self._y, self._x)
            reason, iterations = ksp.getConvergedReason(), ksp.getIterationNumber()
            if reason >= 0:
                if self._definite and iterations > 1:
                    top, bottom = ksp.computeExtremeSingularValues()
                    kept.spread = min(spread, max(bottom / top, 1e-8))
                if kept.spread > spread / 10:
                    if not self._definite:
                        kept.note_effort(iterations, goal, self.token)
                    return self._balanced(np.where(kept.fixed, 0.0, self._x.array_r), load)
                continue
            self._release_ksp()
            self._ksp = None
            if not kept.strengthen(self, size):
                if not self._definite:
                    raise SolverError(
                        f"the fine linear solve failed after {iterations} iterations "
                        f"(KSP reason {reason})"
                    )
                self._definite = False

    def _balanced(self, x: Floats, load: Floats) -> Floats:
        """Add the constant that makes the residuals add up to zero, so that mass is conserved.

        A well that is held at a pressure takes back nearly all of its load, and an error that is
        small beside that load can be large beside the flow.
        """
        if self._column_sums is None:
            return x
        free, sums = ~self._preconditioner.fixed, self._column_sums
        net, response = summed(self._operator.comm, [load @ free - sums @ x, sums @ free])
        return np.asarray(x + free * (net / response))

    @cached_property
    def _column_sums(self) -> Floats | None:
        """Of the free rows, if they stand clear of rounding."""
        operator, free = self._operator, ~self._preconditioner.fixed
        if not (self._definite or self._preconditioner.is_conservative):
            return None
        ones, image = operator.matrix.createVecs()
        ones.array_w[:] = free
        operator.matrix.multTranspose(ones, image)
        sums = image.array_r - operator.right @ summed(operator.comm, operator.left.T @ free)
        ones.destroy()
        image.destroy()
        response, size = summed(operator.comm, [sums @ free, np.abs(self._diagonal).sum()])
        return sums if response > 1e-11 * size else None

    def _solver(self) -> PETSc.KSP:
        if self._ksp is None:
            kept, matrix = self._preconditioner, self._operator.matrix
            context = _Eliminated(self._operator, self._fixed)
            shell = PETSc.Mat().createPython(matrix.getSizes(), context, comm=matrix.comm)
            shell.setUp()
            self._ksp = ksp = PETSc.KSP().create(matrix.comm)
            self._release_ksp = destroy_with(self, ksp, shell)
            ksp.setOptionsPrefix(kept.prefix)
            ksp.setTolerances(atol=0.0, divtol=1e30, max_it=kept.most_iterations(matrix.size[0]))
            own = {name: value for name, value in kept.options.items() if name.startswith("ksp_")}
            self._definite &= "ksp_type" not in own
            with default_options(kept.prefix, (_CG if self._definite else _GMRES) | own):
                ksp.setFromOptions()
            ksp.setErrorIfNotConverged(False)
            ksp.setComputeSingularValues(self._definite)
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(kept)
            ksp.setOperators(shell)
        return self._ksp


class _Eliminated:
    """The context of a matrix that acts on vectors that are zero at the fixed dofs."""

    def __init__(self, operator: MeshOperator, fixed: Any) -> None:
        self._operator, self._fixed = operator, fixed

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        operator = self._operator
        operator.matrix.mult(x, y)
        operator.subtract_low_rank(x.array_r, y.array)
        y.array[self._fixed] = 0.0


class _EnergyTest:
    """CG's stopping test. The guess tells the solution's energy, which would else cost a cycle."""

    def __init__(self, load: PETSc.Vec, rtol: float) -> None:
        self._load, self._rtol, self._goal = load, rtol, 0.0

    def __call__(self, ksp: PETSc.KSP, iteration: int, norm: float) -> bool:
        if not iteration:
            self._goal = self._rtol * np.sqrt(abs(ksp.getSolution().dot(self._load)) + norm**2)
        return bool(norm <= self._goal)


def _factorisation() -> dict[str, Any]:
    if PETSc.Sys.hasExternalPackage("mumps"):
        options = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
        return options | {"mat_mumps_icntl_14": 100}
    return {"pc_type": "redundant", "redundant_pc_factor_shift_type": "nonzero"}


def is_near_an_m_matrix(operator: MeshOperator) -> bool:
    """As on cubes, where smoothed aggregates of the matrix itself need far fewer iterations."""
    starts, _, values = operator.matrix.getValuesCSR()
    positive = positive_sums(starts, values)
    return not operator.comm.allreduce(int(np.any(positive > 1.3 * operator.diagonal())))


def _thinned(matrix: PETSc.Mat, drops_positive: bool) -> PETSc.Mat:
    """Without its zeros, and perhaps with its positive couplings moved onto the diagonal."""
    starts, columns, values = matrix.getValuesCSR()
    rows = np.repeat(np.arange(*matrix.getOwnershipRange(), dtype=columns.dtype), np.diff(starts))
    on_diagonal = columns == rows
    kept = np.flatnonzero((values < 0 if drops_positive else values != 0) | on_diagonal)
    if drops_positive:
        values[on_diagonal] = positive_sums(starts, values)
    arrays = kept.searchsorted(starts).astype(PETSc.IntType), columns[kept], values[kept]
    return PETSc.Mat().createAIJ(matrix.getSizes(), csr=arrays, comm=matrix.comm)
