"""Your own form: rain soaks into a soil with coarse lenses, by Richards' equation.

    mpiexec -n 2 python demos/richards.py [--full]

The unknown is the hydraulic head H = h + z, for the pressure head h and the height z:

    d theta(h) / dt = div(K_s k_r(h) grad H).

Van Genuchten's laws, with Mualem's conductivity, m = 1 - 1 / n and s = (alpha |h|)^n, are

    S = (1 + s)^-m,    theta = theta_r + (theta_s - theta_r) S,
    k_r = sqrt(S) (1 - (s / (1 + s))^m)^2.

The soil starts at rest above a water table at z = 0, and rain falls on the middle of its top.
The space is built once, from the equation linearised at that state. Units are metres and days.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from meshes import against_plain_dolfinx, drawn
from support import options_for, report
from ufl import grad, inner

from cem_dolfinx import MultiscaleSpace, TransientProblem
from cem_dolfinx.case import channel_field

ALPHA, N, RESIDUAL, SATURATED = 2.0, 2.0, 0.05, 0.4
RAIN, STEPS = 0.02, [0.25] * 8

options = options_for(__doc__, "richards").parse_args()
n = 144 if options.full else 48
domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [2, 1]], [2 * n, n])
dx, ds, (x, z) = ufl.dx(degree=2), ufl.ds(degree=2), ufl.SpatialCoordinate(domain)

lenses = channel_field((2 * n, n), contrast=1e3, seed=3, background=0.1)
conductivity = fem.Function(fem.functionspace(domain, ("DG", 0)))
conductivity.interpolate(lambda x: lenses[tuple((x[:2] * n).astype(int))])


def van_genuchten(head: ufl.core.expr.Expr) -> tuple[ufl.core.expr.Expr, ufl.core.expr.Expr]:
    """The water content and the conductivity at a hydraulic head."""
    m, s = 1 - 1 / N, (ALPHA * ufl.max_value(z - head, 1e-9)) ** N
    saturation = (1 + s) ** -m
    relative = ufl.sqrt(saturation) * (1 - (s / (1 + s)) ** m) ** 2
    return RESIDUAL + (SATURATED - RESIDUAL) * saturation, conductivity * relative


V = fem.functionspace(domain, ("Lagrange", 1))
head, previous, at_rest = fem.Function(V), fem.Function(V), fem.Function(V)
trial, v, dt = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(domain, STEPS[0])
bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 0)), V)]

(content, K), (old_content, _) = van_genuchten(head), van_genuchten(previous)
rain = ufl.conditional(ufl.And(z > 0.999, abs(x - 1) < 0.5), RAIN, 0.0)
F = ((content - old_content) / dt * v + K * inner(grad(head), grad(v))) * dx - rain * v * ds

# `at_rest` never changes. With `head` in its place, every step would rebuild the space.
resting_content, resting_K = van_genuchten(at_rest)
energy = resting_K * inner(grad(trial), grad(v)) * dx
mass = ufl.derivative(resting_content * v * dx, at_rest, trial)
space = MultiscaleSpace(
    energy, bcs=bcs, blocks=(n // 6, n // 12), mass=mass, time_scale=5 * STEPS[0]
)
problem = TransientProblem(F, head, space, steps=STEPS, previous=previous, dt=dt)

numbers, found, exact = against_plain_dolfinx(problem, F, previous, dt, {"energy": energy})
numbers["largest_rise_m"] = domain.comm.allreduce(exact.x.array.max(), MPI.MAX)
report(options.out, numbers, drawn(conductivity, found, exact, "head (m)"))
