"""The fine-grid space, solved by CG with algebraic multigrid. It is the rival in benchmarks."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc

from cem_dolfinx.arrays import Floats, Mask, Sparse
from cem_dolfinx.errors import SolverError
from cem_dolfinx.parallel import destroy_with, summed
from cem_dolfinx.petsc_options import default_options
from cem_dolfinx.solve.trial import LinearOperator, LowRank, Scaled

TUNED_GAMG = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.02,
    "mg_levels_ksp_max_it": 1,
    "pc_gamg_coarse_eq_limit": 200,
    "mg_coarse_sub_pc_factor_shift_type": "nonzero",
}
# At high contrast the short estimate of the spectrum can be too low, and the cycle indefinite.
STEADY_GAMG = TUNED_GAMG | {"pc_gamg_esteig_ksp_max_it": 25}
_CG = {
    "ksp_type": "cg",
    "ksp_max_it": 2000,
    "ksp_divtol": 1e30,
    "ksp_guess_type": "fischer",
    "ksp_guess_fischer_model": "1,30",
}
_GMRES = {"ksp_type": "gmres", "ksp_max_it": 500, "ksp_gmres_restart": 60}
_HIERARCHY_RANGE = 4.0  # a hierarchy serves step sizes within this factor of its own


class FineTrial:
    """Coordinates are the owned dof values."""

    is_direct = False

    def __init__(self, stiffness: fem.Form, mass: fem.Form, fixed: Mask, prefix: str) -> None:
        self._stiffness, self._mass = _assembled(stiffness), _assembled(mass)
        self._comm, self._fixed, self._prefix = stiffness.mesh.comm, fixed, prefix
        self._x, self._y = self._stiffness.createVecs()
        destroy_with(self, self._stiffness, self._mass, self._x, self._y)
        self._multigrid: _Multigrid | None = None
        self._multigrid_factor, self._released = 0.0, np.empty(0)

    def expand(self, x: Floats) -> Floats:
        return x.copy()

    def restrict(self, load: Floats) -> Floats:
        return load

    def track(self, loads: Sparse) -> Callable[[], Any]:
        return lambda: loads

    def total(self, products: Floats) -> Floats:
        return summed(self._comm, products)

    def own(self, x: Floats) -> Floats:
        return x

    def whole(self, own: Floats) -> Floats:
        return own

    def stiffness(self, x: Floats) -> Floats:
        return self._times(self._stiffness, x)

    def mass(self, x: Floats) -> Floats:
        return self._times(self._mass, x)

    def step_operator(self, mass_factor: float, coupling: LowRank | None) -> LinearOperator:
        matrix = self._stiffness.copy()
        matrix.axpy(mass_factor, self._mass, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        operator = _Iterative(matrix, self._fixed, coupling)
        low, high = sorted((mass_factor, self._multigrid_factor))
        alike = np.array_equal(operator.released, self._released)
        alike = self._comm.allreduce(alike, MPI.LAND) and high <= _HIERARCHY_RANGE * low
        if self._multigrid is None or not alike:
            self._multigrid = _Multigrid(operator, self._prefix)
            self._multigrid_factor, self._released = mass_factor, operator.released
        operator.prepare(self._multigrid, self._prefix, _CG)
        return operator

    def jacobian(self, form: fem.Form | None, coupling: LowRank | None) -> LinearOperator:
        assert form is not None, "the fine space never changes, so no Jacobian is taken up again"
        operator = _Iterative(_assembled(form), self._fixed, coupling)
        self._multigrid = self._multigrid or _Multigrid(operator, self._prefix)
        operator.prepare(self._multigrid, self._prefix, _GMRES)
        return operator

    def scaled(self, operator: LinearOperator, factors: Floats) -> LinearOperator:
        return Scaled(operator, factors)

    def _times(self, matrix: PETSc.Mat, x: Floats) -> Floats:
        self._x.array_w[:] = x
        matrix.mult(self._x, self._y)
        product: Floats = self._y.array_r.copy()
        return product


def _assembled(form: fem.Form) -> PETSc.Mat:
    matrix = fem_petsc.assemble_matrix(form)
    matrix.assemble()
    return matrix


class _Coupled:
    """The context of a PETSc matrix with a low-rank term."""

    def __init__(self, matrix: PETSc.Mat, coupling: LowRank | None, free: Mask | bool) -> None:
        self._matrix, self._coupling, self._free = matrix, coupling, free

    def mult(self, mat: PETSc.Mat | None, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._matrix.mult(x, y)
        if self._coupling is not None:
            weights = summed(x.comm.tompi4py(), self._coupling.right.T @ x.array_r)
            y.array[:] -= (self._coupling.left @ weights) * self._free


class _Multigrid:
    """The context of a preconditioner whose hierarchy also serves nearby matrices."""

    def __init__(self, operator: "_Iterative", prefix: str) -> None:
        self._prefix = prefix
        self.build(operator, TUNED_GAMG)

    def build(self, operator: "_Iterative", options: dict[str, Any]) -> None:
        matrix = operator.sparse_stand_in()
        self._pc, self.options = PETSc.PC().create(matrix.comm), options
        self.release = destroy_with(self, self._pc, matrix)  # PETSc itself would call a `destroy`
        self._pc.setOptionsPrefix(self._prefix)
        self._pc.setOperators(matrix)
        with default_options(self._prefix, options):
            self._pc.setFromOptions()
            self._pc.setUp()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._pc.apply(x, y)


class _Iterative:
    def __init__(self, matrix: PETSc.Mat, fixed: Mask, coupling: LowRank | None) -> None:
        self._fixed, self._full = fixed, _Coupled(matrix, coupling, True)
        self._x, self._y = matrix.createVecs()
        self.eliminated = matrix
        if matrix.comm.tompi4py().allreduce(int(fixed.sum())):
            self.eliminated = matrix.copy()
            rows = matrix.getOwnershipRange()[0] + np.flatnonzero(fixed)
            self.eliminated.zeroRowsColumns(
                rows.astype(PETSc.IntType), matrix.getDiagonal().max()[1]
            )
        destroy_with(self, matrix, self.eliminated, self._x, self._y)
        self._coupled = _Coupled(self.eliminated, coupling, ~fixed)
        self.released = np.zeros(len(fixed))
        if coupling is not None:
            self.released = np.asarray(coupling.left.sum(axis=1)).ravel() * ~fixed

    def sparse_stand_in(self) -> PETSc.Mat:
        """A new matrix, with the coupling lumped onto the diagonal.

        Without it a well would seem to hold its channel's level, and a wrong level would pass.
        """
        matrix = self.eliminated.copy()
        self._x.array_w[:] = -self.released
        matrix.setDiagonal(self._x, PETSc.InsertMode.ADD_VALUES)
        return matrix

    def prepare(self, multigrid: _Multigrid, prefix: str, options: dict[str, Any]) -> None:
        self._multigrid, self._prefix, self._options = multigrid, prefix, options
        comm = self.eliminated.comm
        operator = PETSc.Mat().createPython(self.eliminated.getSizes(), self._coupled, comm=comm)
        operator.setUp()
        self._ksp = PETSc.KSP().create(comm)
        self._ksp.setOptionsPrefix(prefix)
        with default_options(prefix, options):
            self._ksp.setFromOptions()
        self._ksp.getPC().setType("python")
        self._ksp.getPC().setPythonContext(multigrid)
        self._ksp.setOperators(operator)
        destroy_with(self, self._ksp, operator)

    def dot(self, x: Floats) -> Floats:
        self._x.array_w[:] = x
        self._full.mult(None, self._x, self._y)
        product: Floats = self._y.array_r.copy()
        return product

    def solve(self, load: Floats, accuracy: float, rtol: float) -> Floats:
        self._y.array_w[:] = np.where(self._fixed, 0.0, load)
        self._ksp.setTolerances(rtol=rtol, atol=accuracy)
        self._ksp.solve(self._y, self._x)
        if (reason := self._ksp.getConvergedReason()) >= 0:
            return np.where(self._fixed, 0.0, self._x.array_r)
        if self._multigrid.options is not STEADY_GAMG:
            self._multigrid.release()
            self._multigrid.build(self, STEADY_GAMG)
            self.prepare(self._multigrid, self._prefix, self._options)
        elif self._options is not _GMRES:
            self.prepare(self._multigrid, self._prefix, _GMRES)
        else:
            raise SolverError(
                f"the fine linear solve failed after {self._ksp.getIterationNumber()} iterations "
                f"(KSP reason {reason})"
            )
        return self.solve(load, accuracy, rtol)
