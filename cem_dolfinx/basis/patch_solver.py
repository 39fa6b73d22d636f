"""The patch problems, solved by PETSc's CG for several right-hand sides at once.

The right-hand sides are stacked into one vector, so all of them get the same CG polynomial. The
inexact solve is then still linear, and a combination of solutions solves the combined problem.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg
from petsc4py import PETSc

from cem_dolfinx import kernels
from cem_dolfinx.arrays import Floats
from cem_dolfinx.blocks.halo import Halo, Patch
from cem_dolfinx.errors import SolverError

_SINGLE_PRECISION_RTOL = 1e-4  # a solve this rough does not notice products in single precision

type VecMap = Callable[[PETSc.Vec, PETSc.Vec], None]


def solve_relaxed(
    halo: Halo, patch: Patch, loads: Floats, rtol: float, prefix: str, guess: Floats | None = None
) -> Floats:
    """Solve (A + Q Q^T) x = loads, in the halo's scaling."""
    single = rtol >= _SINGLE_PRECISION_RTOL
    matrix = halo.matrix_on(patch, single=single)
    size, width = loads.shape
    modes = len(matrix[0]) - 1 - size
    work = (
        np.empty((size + modes + 1, 8), np.float32) if single else np.empty((size + modes, width))
    )
    kernel = "multiply_relaxed_single" if single else "multiply_relaxed"
    product = kernels.bound(kernel, size, modes, *matrix, width)

    def apply(x: Floats, y: Floats) -> None:
        product(x, y, work)

    return _conjugate_gradients(apply, loads, rtol, prefix, guess)


def solve_constrained(halo: Halo, patch: Patch, modes: slice, rtol: float, prefix: str) -> Floats:
    """Minimise x^T A x subject to Q^T x = e_j for each j in `modes`, by projected CG."""
    size = len(patch.rows)
    starts, columns, values = halo.matrix_on(patch)
    matrix = sp.csr_array((values, columns, starts), shape=(len(starts) - 1,) * 2)
    energy, q, q_transposed = matrix[:size, :size], matrix[:size, size:], matrix[size:, :size]
    try:
        gram = scipy.sparse.linalg.splu((q_transposed @ q).tocsc(), permc_spec="MMD_AT_PLUS_A")
    except RuntimeError:
        raise SolverError(
            "the constraints of a patch are dependent: use fewer modes or larger blocks"
        ) from None

    def projected_energy(x: Floats) -> Floats:
        y = kernels.multiply(energy, x)
        y -= kernels.multiply(q, gram.solve(kernels.multiply(q_transposed, y)))
        return y

    def apply(x: Floats, y: Floats) -> None:
        y[:] = projected_energy(x.reshape(size, -1)).ravel()

    targets = np.eye(q.shape[1], modes.stop - modes.start, -modes.start)
    feasible = kernels.multiply(q, gram.solve(targets))
    return feasible - _conjugate_gradients(apply, projected_energy(feasible), rtol, prefix)


class Shell:
    """The context of a PETSc matrix, and of its preconditioner."""

    def __init__(self, multiply: VecMap, precondition: VecMap | None = None) -> None:
        self._multiply, self.precondition = multiply, precondition

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._multiply(x, y)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        assert self.precondition is not None
        self.precondition(x, y)


def run_cg(
    shell: Shell,
    b: PETSc.Vec,
    x: PETSc.Vec,
    prefix: str,
    rtol: float,
    *,
    from_guess: bool = False,
    done: Callable[[], bool] | None = None,
) -> None:
    """Solve for x until the residual has fallen by `rtol`, or `done` says so."""
    operator = PETSc.Mat().createPython((b.getSizes(),) * 2, shell, comm=b.comm)
    operator.setUp()
    ksp = PETSc.KSP().create(b.comm)
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(operator)
    ksp.setType("cg")
    ksp.getPC().setType("none" if shell.precondition is None else "python")
    if shell.precondition is not None:
        ksp.getPC().setPythonContext(shell)
    ksp.setNormType(PETSc.KSP.NormType.NATURAL)
    ksp.setTolerances(rtol=rtol, atol=0.0, divtol=1e12, max_it=20_000)
    if done is not None:
        ksp.setConvergenceTest(lambda *_: done())
    ksp.setInitialGuessNonzero(from_guess)
    ksp.setFromOptions()
    try:
        ksp.solve(b, x)
        if ksp.getConvergedReason() < 0:
            raise SolverError(
                f"a patch solve failed after {ksp.getIterationNumber()} iterations "
                f"(KSP reason {ksp.getConvergedReason()})"
            )
    finally:
        ksp.destroy()
        operator.destroy()


def _conjugate_gradients(
    apply: Callable[[Floats, Floats], None],
    loads: Floats,
    rtol: float,
    prefix: str,
    guess: Floats | None = None,
) -> Floats:
    """Without a preconditioner: the halo has applied Jacobi already."""
    solution = np.zeros(loads.shape) if guess is None else guess.copy()
    if not loads.any():
        return solution
    b, x = (PETSc.Vec().createWithArray(a.ravel(), comm=PETSc.COMM_SELF) for a in (loads, solution))
    try:
        shell = Shell(lambda x, y: apply(x.array_r, y.array_w))
        run_cg(shell, b, x, prefix, rtol, from_guess=guess is not None)
    finally:
        b.destroy()
        x.destroy()
    return solution
