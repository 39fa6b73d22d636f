"""Your own form: the ground settles under a footing, by Biot's poroelasticity.

    mpiexec -n 2 python demos/biot.py [--full]

For the displacement u and the excess pore pressure p, in plane strain and SI units:

    -div(2 G eps(u) + lambda div(u) I - alpha p I) = 0,
    d(S p + alpha div u) / dt = div(k / mu grad p).

The elements are Taylor-Hood's. The base is fixed, the sides slide, and the top drains and carries
the load. Sand channels, 1e4 times as permeable as the clay, lead the water away.

The space's energy is the two diagonal terms, elasticity and Darcy's law; the coupling is left to
the residual. Its mass is the storage at a fixed mean stress, S + alpha^2 / (lambda + G).
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from meshes import against_plain_dolfinx, drawn
from support import DAY, options_for, report
from ufl import div, dx, grad, inner, sym

from cem_dolfinx import MultiscaleSpace, TransientProblem
from cem_dolfinx.case import channel_field

SHEAR, LAME, ALPHA, STORAGE, VISCOSITY = 4e6, 6e6, 1.0, 2e-10, 1e-3
SIDE, LOAD, STEPS = 20.0, 1e5, [2 * DAY] * 6

options = options_for(__doc__, "biot").parse_args()
n = 120 if options.full else 48
domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [SIDE, SIDE]], [n, n])
x, z = ufl.SpatialCoordinate(domain)

sand = channel_field((n, n), contrast=1e4, seed=2, background=1e-15)
permeability = fem.Function(fem.functionspace(domain, ("DG", 0)))
permeability.interpolate(lambda x: sand[tuple((x[:2] * n / SIDE).astype(int))])

quadratic = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
linear = basix.ufl.element("Lagrange", "triangle", 1)
W = fem.functionspace(domain, basix.ufl.mixed_element([quadratic, linear]))


def zero_on(component: fem.FunctionSpace, axis: int, place: float) -> fem.DirichletBC:
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[axis], place))
    return fem.dirichletbc(0.0, fem.locate_dofs_topological(component, 1, facets), component)


sideways, upwards, pressure = W.sub(0).sub(0), W.sub(0).sub(1), W.sub(1)
bcs = [zero_on(sideways, 0, 0), zero_on(sideways, 0, SIDE), zero_on(pressure, 1, SIDE)]
bcs += [zero_on(sideways, 1, 0), zero_on(upwards, 1, 0)]

state, previous, dt = fem.Function(W), fem.Function(W), fem.Constant(domain, STEPS[0])
(u, p), (old_u, old_p) = ufl.split(state), ufl.split(previous)
(trial_u, trial_p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)


def elastic(u: ufl.core.expr.Expr) -> ufl.Form:
    return (2 * SHEAR * inner(sym(grad(u)), sym(grad(v))) + LAME * div(u) * div(v)) * dx


def darcy(p: ufl.core.expr.Expr) -> ufl.Form:
    return permeability / VISCOSITY * inner(grad(p), grad(q)) * dx


footing = ufl.conditional(ufl.And(z > 0.999 * SIDE, x < SIDE / 4), LOAD, 0.0)
F = elastic(u) - ALPHA * p * div(v) * dx + footing * v[1] * ufl.ds
F += darcy(p) + (STORAGE * (p - old_p) + ALPHA * div(u - old_u)) / dt * q * dx

mass = (STORAGE + ALPHA**2 / (LAME + SHEAR)) * trial_p * q * dx
energies = {"elastic_energy": elastic(trial_u), "energy": darcy(trial_p)}
space = MultiscaleSpace(
    sum(energies.values()), bcs=bcs, blocks=(n // 8, n // 8), mass=mass, time_scale=5 * STEPS[0]
)
problem = TransientProblem(F, state, space, steps=STEPS, previous=previous, dt=dt)

numbers, *states = against_plain_dolfinx(problem, F, previous, dt, energies)
pressures = [each.sub(1).collapse() for each in states]
report(options.out, numbers, drawn(permeability, *pressures, "pressure (Pa)"))
