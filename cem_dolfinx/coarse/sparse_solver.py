"""Solvers for a distributed coarse matrix: a factorisation, or multigrid for a large one."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc
from scipy.sparse.linalg import splu

from cem_dolfinx.arrays import Floats, Sparse
from cem_dolfinx.errors import SolverError
from cem_dolfinx.messages import asked_of_root, listed_on_root
from cem_dolfinx.parallel import anywhere, destroy_with, fail_together, row_range
from cem_dolfinx.petsc_options import default_options, set_up_solver

FACTOR_LIMIT = 50_000  # unknowns
_SHIFT = 1e-14  # of the diagonal: dependent functions then get one of their equal answers
# Per cent of workspace to spare. MUMPS deals out its work as it goes, and many ranks may need more.
_MUMPS_MARGINS = 60, 250, 1000
_MULTIGRID = {
    "ksp_rtol": 1e-11,
    "ksp_atol": 0.0,
    "ksp_max_it": 500,
    "ksp_gmres_restart": 100,
    "pc_type": "gamg",
    "pc_mg_cycle_type": "w",
    "pc_gamg_threshold": 0.02,
    "pc_gamg_threshold_scale": 0.5,
    "pc_gamg_aggressive_coarsening": 1,  # the rows are long, and smoothing would fill the levels
    "pc_gamg_coarse_eq_limit": 500,
    # Undamped, the ranks' factors would not smooth a channel that crosses from one to the next.
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "bjacobi",
    "mg_levels_sub_pc_factor_shift_type": "positive_definite",
    "mg_coarse_sub_pc_factor_shift_type": "nonzero",
}
_SYMMETRIC = {"ksp_type": "cg", "ksp_norm_type": "natural", "mg_levels_sub_pc_type": "icc"}

type Solve = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Solving:
    """`nodal` makes T, where x = T y and y is like values at points, which suits multigrid.

    Where a few unknowns are coupled to thousands, `smoothed` aggregates would fill its levels.
    """

    prefix: str
    nodal: Callable[[], PETSc.Mat] | None = None
    smoothed: bool = True


def has_mumps() -> bool:
    return bool(PETSc.Sys.hasExternalPackage("mumps"))


def sparse_solver(matrix: PETSc.Mat, solving: Solving, symmetric: bool) -> Solve:
    """For each rank's rows of one load or of several. The solver is collective, as this is."""
    PETSc.garbage_cleanup(matrix.comm)  # in parallel, dropped factors wait for this
    options = PETSc.Options(solving.prefix)
    kind = options.getString("pc_type", "gamg" if matrix.size[0] > FACTOR_LIMIT else "")
    if kind == "gamg":
        return Multigrid(matrix, solving, symmetric)
    return _factored(matrix, solving.prefix, symmetric)


class Multigrid:
    """CG or GMRES with GAMG. If that fails, as for an indefinite Jacobian, the matrix is factored.

    Attributes:
        iterations: Those of the last solve.
    """

    def __init__(self, matrix: PETSc.Mat, solving: Solving, symmetric: bool) -> None:
        self._factor = partial(_factored, matrix, solving.prefix + "fallback_", symmetric)
        self._fallback: Solve | None = None
        self.iterations, shifted = 0, _shifted(matrix)
        self._nodal = solving.nodal() if solving.nodal else None
        operator = shifted if self._nodal is None else shifted.ptap(self._nodal)
        operator.setOption(PETSc.Mat.Option.SPD, symmetric)
        self._ksp = PETSc.KSP().create(matrix.comm)
        self._ksp.setOperators(operator)
        self._load, self._solution = operator.createVecs()
        options = _MULTIGRID | {"pc_gamg_agg_nsmooths": int(solving.smoothed)}
        if not set_up_solver(
            self._ksp, solving.prefix, options | (_SYMMETRIC if symmetric else {})
        ):
            self._fallback = self._factor()
        self._ksp.setErrorIfNotConverged(False)
        shifted.destroy()
        destroy_with(self, self._load, self._solution)

    def __call__(self, loads: Floats) -> Floats:
        x, load, solution = np.empty(loads.shape), self._load, self._solution
        for column in np.ndindex(loads.shape[1:]):
            if self._fallback is not None:
                break
            load.array_w[:] = solution.array_w[:] = loads[:, *column]
            if self._nodal is not None:
                self._nodal.multTranspose(solution, load)
            self._ksp.solve(load, solution)
            self.iterations = self._ksp.getIterationNumber()
            if self._nodal is not None:
                self._nodal.mult(solution, load)
            x[:, *column] = (solution if self._nodal is None else load).array_r
            if self._ksp.getConvergedReason() < 0 and np.isfinite(load.norm()):
                self._fallback = self._factor()
        return x if self._fallback is None else self._fallback(loads)


def _factored(matrix: PETSc.Mat, prefix: str, symmetric: bool) -> Solve:
    comm, shifted = matrix.comm.tompi4py(), _shifted(matrix)
    chosen = map(PETSc.Options(prefix).hasName, ("pc_type", "pc_factor_mat_solver_type"))
    if not (has_mumps() or any(chosen)):
        rows = rows_of(shifted)
        shifted.destroy()
        return _factored_on_root(comm, rows, symmetric)
    shifted.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
    options = {"ksp_type": "preonly", "pc_type": "cholesky" if symmetric else "lu"}
    options |= {"pc_factor_mat_solver_type": "mumps"} if has_mumps() else {}
    for margin in _MUMPS_MARGINS:
        ksp = PETSc.KSP().create(comm)
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(shifted)
        with default_options(prefix, options | {"mat_mumps_icntl_14": margin}):
            ksp.setFromOptions()
            ksp.setUp()
        if not anywhere(comm, reason := ksp.getPC().getFailedReason()):
            break
        ksp.destroy()
    else:
        raise SolverError(f"the coarse matrix could not be factored (PC reason {reason})")
    rows = shifted.getSizes()[0]
    shifted.destroy()

    def solve(loads: Floats) -> Floats:
        width = int(np.prod(loads.shape[1:]))
        load = PETSc.Mat().createDense((rows, (PETSc.DECIDE, width)), comm=comm)
        load.getDenseArray()[:] = loads.reshape(len(loads), width)
        load.assemble()
        solution = load.duplicate()
        ksp.matSolve(load, solution)
        x: Floats = np.array(solution.getDenseArray(), order="C").reshape(loads.shape)
        load.destroy()
        solution.destroy()
        if (reason := ksp.getConvergedReason()) < 0:
            raise SolverError(f"the coarse solve failed (KSP reason {reason})")
        return x

    return solve


def _factored_on_root(comm: MPI.Comm, rows: Sparse, symmetric: bool) -> Solve:
    """For a PETSc without MUMPS, whose own factors work on one rank only."""
    parts = listed_on_root(comm, rows)
    with fail_together(comm):
        substitute = serial_solver(sp.vstack(parts), symmetric) if parts else None
    own = row_range(rows.shape[1], comm.rank, comm.size)

    def solve(loads: Floats) -> Floats:
        pieces = listed_on_root(comm, loads)
        x = substitute(np.concatenate(pieces)) if substitute else loads
        return asked_of_root(comm, own, lambda asked: x[asked])

    return solve


def serial_solver(matrix: Sparse, symmetric: bool) -> Solve:
    """SciPy's SuperLU, on a whole matrix."""
    # Pivoting needs rows of like size, and the contrast makes them unlike.
    sizes = np.abs(matrix.diagonal())
    scale = 1 / np.sqrt(np.where(sizes > 0, sizes, 1.0))
    scaled = sp.diags_array(scale) @ matrix @ sp.diags_array(scale) + sp.diags_array(
        1.0 * (sizes == 0)
    )
    try:
        factor = splu(
            scaled.tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0 if symmetric else 0.01,
            options={"SymmetricMode": True},
        )
    except RuntimeError as error:
        raise SolverError(f"the coarse matrix could not be factored: {error}") from None
    return lambda loads: np.asarray((factor.solve((loads.T * scale).T).T * scale).T)


def rows_of(matrix: PETSc.Mat) -> Sparse:
    """This rank's rows."""
    return sp.csr_array(matrix.getValuesCSR()[::-1], shape=(matrix.local_size[0], matrix.size[1]))


def _shifted(matrix: PETSc.Mat) -> PETSc.Mat:
    """By a sum: `setDiagonal` would move the whole matrix for each entry that it lacks."""
    diagonal, rows = matrix.getDiagonal(), np.arange(*matrix.getOwnershipRange())
    starts, columns = (each.astype(PETSc.IntType) for each in (np.arange(len(rows) + 1), rows))
    values = np.where(diagonal.array_r == 0, 1.0, _SHIFT * diagonal.array_r)
    shift = PETSc.Mat().createAIJ(
        matrix.getSizes(), csr=(starts, columns, values), comm=matrix.comm
    )
    shifted = matrix.copy()
    shifted.axpy(1.0, shift, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    diagonal.destroy()
    shift.destroy()
    return shifted
