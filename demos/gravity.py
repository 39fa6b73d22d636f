"""Your own form on your own mesh: flow with gravity and a pressure-dependent permeability.

    mpiexec -n 2 python demos/gravity.py [--full] [--mesh section.msh]

A vertical section with holes is fed from the left. In scaled units, each step solves

    (rho - rho_old) / dt - div(rho k(p) (grad p - rho g)) = 0,
    rho = exp(c p),   k(p) = kappa exp(gamma p).

`--mesh` takes a Gmsh or XDMF mesh of the rectangle [0, 2] x [0, 1], with any holes.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from meshes import DIRECT, compared, read_mesh, section_with_holes
from support import options_for, report
from ufl import exp, grad, inner

from cem_dolfinx import MultiscaleProblem, MultiscaleSpace

parser = options_for(__doc__, "gravity")
parser.add_argument("--mesh", type=Path, help="a .msh or .xdmf file")
options = parser.parse_args()
spacing, parts = (1 / 256, 400) if options.full else (1 / 80, 64)
domain = read_mesh(options.mesh) if options.mesh else section_with_holes(MPI.COMM_WORLD, spacing)

# Wavy streaks, 1e4 times as permeable as the rock around them.
kappa = fem.Function(fem.functionspace(domain, ("DG", 0)))
kappa.interpolate(
    lambda x: np.where(
        ((x[1] + 0.05 * np.sin(7 * x[0])) % 0.2 < 0.03) & ((x[0] + 2 * x[1]) % 0.9 < 0.7), 1e4, 1.0
    )
)

V = fem.functionspace(domain, ("Lagrange", 1))
v, trial, dx = ufl.TestFunction(V), ufl.TrialFunction(V), ufl.dx(degree=2)
inlet, dt, steps = fem.Function(V), 0.01, 10
left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
bcs = [fem.dirichletbc(inlet, left)]


def residual(p: fem.Function, old: fem.Function) -> ufl.Form:
    density, gravity = exp(0.2 * p), ufl.as_vector([0.0, -1.0])
    flux = density * kappa * exp(0.5 * p) * (grad(p) - density * gravity)
    return (density - exp(0.2 * old)) / dt * v * dx + inner(flux, grad(v)) * dx


# The space needs only a linear likeness of the equation. A graph partitioner makes its blocks.
energy, mass = kappa * inner(grad(trial), grad(v)) * dx, 0.2 * trial * v * dx
space = MultiscaleSpace(energy, bcs=bcs, blocks=parts, mass=mass, time_scale=5 * dt)

p, old, exact, exact_old = (fem.Function(V) for _ in range(4))
multiscale = MultiscaleProblem(residual(p, old), p, space)
fine = NonlinearProblem(
    residual(exact, exact_old), exact, bcs=bcs, petsc_options_prefix="fine_", petsc_options=DIRECT
)
for function in (p, exact):
    function.interpolate(lambda x: 1 - x[1])  # nearly at rest

for step in range(1, steps + 1):
    inlet.interpolate(lambda x, t=step * dt: 1 - x[1] + 15 * t)
    old.x.array[:], exact_old.x.array[:] = p.x.array, exact.x.array
    multiscale.solve()
    fine.solve()

report(options.out, *compared(space, energy, kappa, p, exact, "pressure"))
