"""Your own form: a well drains a fractured rock, as two continua that exchange fluid.

    mpiexec -n 2 python demos/dual_continuum.py [--full]

For the changes of pressure f in the fractures and m in the matrix, in SI units:

    S_f df/dt = div(k_f / mu grad f) - T (f - m) - well,
    S_m dm/dt = div(k_m / mu grad m) + T (f - m).

Each continuum has channels of its own. The well draws on the fractures, which an aquifer holds at
the initial pressure on the left. The matrix is closed.

The exchange has no derivatives, so it is the space's `reaction`: each continuum keeps its own
modes, and the basis functions carry the exchange.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from meshes import against_plain_dolfinx, drawn
from support import DAY, MILLIDARCY, options_for, report
from ufl import dx, grad, inner

from cem_dolfinx import MultiscaleSpace, TransientProblem
from cem_dolfinx.case import channel_field

STORAGES, TRANSFER, VISCOSITY = (1e-11, 2e-10), 1e-15, 1e-3
SIDE, RATE, STEPS = 1000.0, 2e-5, [0.5 * DAY] * 8  # the rate is for each metre of thickness

options = options_for(__doc__, "dual_continuum").parse_args()
n = 192 if options.full else 72
domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [SIDE, SIDE]], [n, n])


def rock(millidarcies: float, contrast: float, seed: int) -> fem.Function:
    field = channel_field((n, n), contrast=contrast, seed=seed, background=millidarcies)
    function = fem.Function(fem.functionspace(domain, ("DG", 0)))
    function.interpolate(lambda x: MILLIDARCY * field[tuple((x[:2] * n / SIDE).astype(int))])
    return function


permeabilities = rock(10.0, 1e4, seed=1), rock(0.1, 1e2, seed=2)

linear = basix.ufl.element("Lagrange", "triangle", 1)
W = fem.functionspace(domain, basix.ufl.mixed_element([linear, linear]))
left = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 0))
bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(W.sub(0), 1, left), W.sub(0))]

p, q = ufl.TrialFunction(W), ufl.TestFunction(W)
flows = [k / VISCOSITY * inner(grad(p[i]), grad(q[i])) * dx for i, k in enumerate(permeabilities)]
mass = sum(storage * p[i] * q[i] for i, storage in enumerate(STORAGES)) * dx
exchange = TRANSFER * (p[0] - p[1]) * (q[0] - q[1]) * dx

pressure, previous, dt = fem.Function(W), fem.Function(W), fem.Constant(domain, STEPS[0])
offset, radius = ufl.SpatialCoordinate(domain) - ufl.as_vector([0.8 * SIDE, 0.3 * SIDE]), 20.0
well = RATE / (np.pi * radius**2) * ufl.exp(-inner(offset, offset) / radius**2)
F = ufl.action(sum(flows) + exchange, pressure) + well * q[0] * dx
F += ufl.replace(mass, {p: (pressure - previous) / dt})

space = MultiscaleSpace(
    sum(flows),
    bcs=bcs,
    blocks=(n // 12, n // 12),
    reaction=exchange,
    mass=mass,
    time_scale=5 * STEPS[0],
)
problem = TransientProblem(F, pressure, space, steps=STEPS, previous=previous, dt=dt)

energies = {"energy": flows[0], "matrix_energy": flows[1]}
numbers, *states = against_plain_dolfinx(problem, F, previous, dt, energies)
in_matrix = [each.sub(1).collapse() for each in states]
report(options.out, numbers, drawn(permeabilities[0], *in_matrix, "matrix pressure (Pa)"))
