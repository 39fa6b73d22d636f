from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

from cem_dolfinx import MultiscalePreconditioner, MultiscaleSpace


@pytest.mark.ranks(1, 2)
def test_iterations_do_not_grow_with_the_contrast(channels, energy_error):
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 64, 64)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)), V)]
    iterations = []
    for contrast in (1e2, 1e5, 1e8):
        a = channels(domain, contrast) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        iterative, direct = (
            LinearProblem(
                a, v * ufl.dx, bcs=bcs, petsc_options_prefix=prefix, petsc_options=options
            )
            for prefix, options in (
                ("two_level_", {"ksp_type": "cg", "ksp_rtol": 1e-8}),
                (
                    "direct_",
                    {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
                ),
            )
        )
        MultiscalePreconditioner(MultiscaleSpace(a, bcs=bcs, blocks=(8, 8))).attach(
            iterative.solver
        )
        assert energy_error(a, iterative.solve(), direct.solve()) < 1e-4
        iterations.append(iterative.solver.getIterationNumber())
    assert max(iterations) <= min(1.5 * iterations[0], 20)
