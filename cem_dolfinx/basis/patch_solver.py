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
from cem_dolfinx.kernels.lines import PENALTY_SHARE, empty_lines

_SINGLE_PRECISION_RTOL = 1e-4  # a solve this rough does not notice products in single precision
_OMEGA = 1.15  # of the over-relaxation
_SINGLE_PRECISION_SHIFT = 1e-4  # about the smallest eigenvalue, which rounding must leave alone

type VecMap = Callable[[PETSc.Vec, PETSc.Vec], None]


def solve_relaxed(
    halo: Halo,
    patch: Patch,
    loads: Floats,
    rtol: float,
    prefix: str,
    guess: Floats | None = None,
    diagonal: Floats | None = None,
) -> Floats:
    """Solve (A + diagonal + Q Q^T) x = loads, in the halo's scaling."""
    if not loads.any():
        return np.zeros(loads.shape)
    relaxation = _Relaxation(halo, patch, loads.shape[1], rtol >= _SINGLE_PRECISION_RTOL, diagonal)
    start = None if guess is None else relaxation.mapped("GUESS", guess)
    found = _conjugate_gradients(
        relaxation.product, relaxation.mapped("LOAD", loads), rtol, prefix, start
    )
    return relaxation.mapped("SOLUTION", found)


class _Relaxation:
    """A patch's operator with SSOR along lines built in: see kernels/relaxation.h."""

    def __init__(
        self, halo: Halo, patch: Patch, width: int, single: bool, diagonal: Floats | None
    ) -> None:
        rows, entries = halo.rows_of(patch)
        size, length = len(patch.rows), len(rows) + 1
        room = (entries + 3 * length + 3) // 4 * 4
        shift = PENALTY_SHARE * halo.mean_penalty(patch)
        self._fields = {
            "lines": empty_lines(size, shift, _OMEGA) | {"extra": diagonal},
            "modes": len(rows) - size,
            "single": single and shift > _SINGLE_PRECISION_SHIFT,
            "room": room,
            "lower_starts": np.empty(length, np.int32),
            "upper_starts": np.empty(length, np.int32),
            "columns": halo.scratch("columns", 2 * room, np.int32),
            "values": halo.scratch("values", 2 * room, np.float64),
            "work": halo.scratch("work", 12 * (length + 1), np.float64),
        }
        self._structure = kernels.structure("relaxation", **self._fields)
        matrices = *halo.matrix, *halo.strong_couplings
        kernels.call("prepare_relaxation", self._structure, rows, halo.position, *matrices)
        self._relax = kernels.bound("relax", self._structure, width)

    def product(self, x: Floats, y: Floats) -> None:
        self._relax(kernels.library().RELAXED_PRODUCT, x, y)

    def mapped(self, kind: str, vectors: Floats) -> Floats:
        """A load or a guess for CG, or the solution that CG's stands for."""
        result = np.empty(vectors.shape)
        task = getattr(kernels.library(), f"RELAXED_{kind}")
        self._relax(task, np.ascontiguousarray(vectors), result)
        return result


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
    """Without a preconditioner: `apply` has it built in."""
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
