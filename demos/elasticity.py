"""Your own form: linear elasticity of a soft beam with fibres 1e4 times as stiff.

    mpiexec -n 2 python demos/elasticity.py [--full]

The beam is clamped on the left and bends under its own weight, in plane strain.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from meshes import DIRECT, compared
from support import options_for, report
from ufl import div, dx, grad, inner, sym

from cem_dolfinx import MultiscaleProblem, MultiscaleSpace
from cem_dolfinx.case import channel_field

options = options_for(__doc__, "elasticity").parse_args()
n = 192 if options.full else 64
domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [2, 1]], [2 * n, n])

fibres = channel_field((2 * n, n), contrast=1e4, seed=2, background=1.0)
young, poisson = fem.Function(fem.functionspace(domain, ("DG", 0))), 0.3
young.interpolate(lambda x: fibres[tuple((x[:2] * n).astype(int))])
shear = young / (2 * (1 + poisson))
lame = 2 * shear * poisson / (1 - 2 * poisson)

V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
v, trial = ufl.TestFunction(V), ufl.TrialFunction(V)
clamped = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
bcs = [fem.dirichletbc(np.zeros(2), clamped, V)]
energy = (2 * shear * inner(sym(grad(trial)), sym(grad(v))) + lame * div(trial) * div(v)) * dx


def residual(u: fem.Function) -> ufl.Form:
    return ufl.action(energy, u) - inner(ufl.as_vector([0.0, -0.01]), v) * dx


space = MultiscaleSpace(energy, bcs=bcs, blocks=(n // 6, n // 12), layers=3)
u, exact = fem.Function(V), fem.Function(V)
MultiscaleProblem(residual(u), u, space).solve()
NonlinearProblem(
    residual(exact), exact, bcs=bcs, petsc_options_prefix="fine_", petsc_options=DIRECT
).solve()

report(options.out, *compared(space, energy, young, u, exact, "displacement"))
