"""Which rock matters to the pressure at one point? One adjoint solve tells, for every cell.

mpiexec -n 2 python demos/gradient.py [--full]
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from meshes import drawn_on_cells
from support import options_for, report
from ufl import dx, grad, inner

from cem_dolfinx import MultiscaleProblem, MultiscaleSpace, taylor_test
from cem_dolfinx.case import channel_field

options = options_for(__doc__, "gradient").parse_args()
n = 192 if options.full else 48
domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
V, cells = fem.functionspace(domain, ("Lagrange", 1)), fem.functionspace(domain, ("DG", 0))
log_kappa, rock = fem.Function(cells), np.log(channel_field((n, n), contrast=1e3, seed=2))
log_kappa.interpolate(lambda x: rock[tuple((x[:2] * n).astype(int))])
bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)), V)]

u, v, (x, y) = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
F = ufl.exp(log_kappa) * (1 + u**2) * inner(grad(u), grad(v)) * dx - 100 * v * dx
gauge = u * ufl.exp(-400 * ((x - 0.7) ** 2 + (y - 0.4) ** 2)) * dx(degree=2)
energy = ufl.exp(log_kappa) * inner(grad(ufl.TrialFunction(V)), grad(v)) * dx
space = MultiscaleSpace(energy, bcs=bcs, blocks=(n // 8, n // 8), follow=False)


def evaluate(problem: MultiscaleProblem) -> tuple[float, list[np.ndarray]]:
    problem.solve()
    return problem.gradient(gauge, [log_kappa])


sensitivity = fem.Function(cells)
sensitivity.x.array[:] = evaluate(MultiscaleProblem(F, u, space))[1][0]
# With no correctors the space is fixed, and the gradient is exact for it.
fixed = MultiscaleProblem(F, u, space, corrector_tolerance=None)
orders = taylor_test(lambda: evaluate(fixed), [log_kappa])
figure = drawn_on_cells({"ln κ": log_kappa, "d gauge / d ln κ": sensitivity})
report(options.out, {"least_taylor_order": float(orders.min())}, figure)
