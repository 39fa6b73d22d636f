"""A two-level preconditioner whose coarse level is a multiscale space."""

import numpy as np
from petsc4py import PETSc

from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import single_threaded
from cem_dolfinx.petsc_options import default_options
from cem_dolfinx.solve.space import MultiscaleSpace, offline_of
from cem_dolfinx.solve.spaces.coarse import CoarseSpace

_SMOOTHER = {
    "ksp_type": "chebyshev",
    "ksp_max_it": 4,
    "ksp_norm_type": "none",
    "ksp_chebyshev_esteig": "0,0.03,0,1.1",
    "pc_type": "jacobi",
}


class MultiscalePreconditioner:
    """Smooth, correct in the multiscale space, smooth again. It is symmetric, so CG can use it.

    What the block modes leave out is well conditioned after Jacobi scaling, at any contrast. The
    operator must be the space's energy (with its reaction, and mass / time_scale), or near it,
    assembled with the same Dirichlet conditions.
    """

    def __init__(self, space: MultiscaleSpace) -> None:
        self._offline = offline_of(space)
        self._trial = CoarseSpace(self._offline.galerkin, self._offline.options.mass_factor)
        self._smoother: PETSc.KSP | None = None

    def attach(self, ksp: PETSc.KSP) -> None:
        """Become the preconditioner of a solver. The smoother's options end in `smoother_`."""
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(self)

    def setUp(self, pc: PETSc.PC) -> None:
        self._matrix = pc.getOperators()[1]
        if self._matrix.getLocalSize()[0] != self._offline.galerkin.layout.owned_size:
            raise InputError("the operator does not have the dofs of the multiscale space")
        self.destroy(pc)
        prefix = (pc.getOptionsPrefix() or "") + "smoother_"
        self._smoother = PETSc.KSP().create(pc.comm)
        self._smoother.setOptionsPrefix(prefix)
        self._smoother.setOperators(self._matrix)
        with default_options(prefix, _SMOOTHER):
            self._smoother.setFromOptions()
        self._smoother.setUp()
        self._work = self._matrix.createVecLeft()
        with single_threaded():
            self._coarse = self._trial.step_operator(self._offline.options.mass_factor, None)

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        assert self._smoother is not None
        self._smoother.setInitialGuessNonzero(False)
        self._smoother.solve(b, x)
        self._matrix.mult(x, self._work)
        residual = np.subtract(b.array_r, self._work.array_r)
        with single_threaded():
            correction = self._coarse.solve(self._trial.restrict(residual), 0.0)
        x.array[:] += self._trial.expand(correction)
        self._smoother.setInitialGuessNonzero(True)
        self._smoother.solve(b, x)

    def destroy(self, pc: PETSc.PC | None = None) -> None:
        """PETSc calls this with the solver's own `destroy`."""
        if self._smoother is not None:
            self._smoother.destroy()
            self._work.destroy()
        self._smoother = None
        self._trial.destroy()
