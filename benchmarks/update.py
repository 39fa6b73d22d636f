"""The time and the error of `MultiscaleSpace.update` after the rock changes in one block of 512.

    python benchmarks/update.py [--cells 6] [--layers 1 2] [--transient]

The problem is -div(kappa grad u) = 1 on a channel field, with u = 0 on the face x = 0. A block gets
new rock, with channels of its own. Times are CPU seconds of rank 0. The errors are those of the
basis alone, without correctors, in energy against a fine solve.
"""

import argparse
import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from running import header, row

from cem_dolfinx import MultiscaleProblem, MultiscaleSpace
from cem_dolfinx.case import channel_field

BLOCKS, CONTRAST = 8, 1e4
CHANGED = {"centre": (4, 3, 4), "corner": (7, 7, 0), "near x = 0": (1, 3, 4)}
FINE = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-9, "ksp_error_if_not_converged": True}


def compare(side: int, layers: int, transient: bool) -> None:
    cells = (BLOCKS * side,) * 3
    domain = mesh.create_unit_cube(MPI.COMM_WORLD, *cells, mesh.CellType.hexahedron)
    V = fem.functionspace(domain, ("Lagrange", 1))
    kappa = fem.Function(fem.functionspace(domain, ("DG", 0)))
    rock, rng = (
        channel_field(cells, contrast=CONTRAST, seed=1, background=1.0),
        np.random.default_rng(0),
    )
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = energy = kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=2)
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]
    options = {"blocks": (BLOCKS,) * 3, "bcs": bcs, "layers": layers}
    if transient:
        options |= {"mass": u * v * ufl.dx, "time_scale": 0.1}
        a = energy + 10 * u * v * ufl.dx
    fine = LinearProblem(a, v * ufl.dx, bcs=bcs, petsc_options_prefix="fine_", petsc_options=FINE)

    def set_rock() -> None:
        kappa.interpolate(lambda x: rock[tuple((x * cells[0]).astype(int))])

    def error(space: MultiscaleSpace, exact: fem.Function) -> float:
        found = fem.Function(V)
        F = ufl.action(a, found) - v * ufl.dx
        MultiscaleProblem(F, found, space, corrector_tolerance=None).solve()
        forms = (fem.form(energy(f, f)) for f in (found - exact, exact))
        squares = [domain.comm.allreduce(fem.assemble_scalar(form)) for form in forms]
        return float(np.sqrt(squares[0] / squares[1]))

    set_rock()
    space = MultiscaleSpace(energy, **options)
    for name, block in CHANGED.items():
        new = rng.lognormal(size=(side,) * 3)
        new[:, 1, 1] = new[-2, :, -2] = CONTRAST
        rock[tuple(slice(side * n, side * (n + 1)) for n in block)] = new
        set_rock()
        times = [time.process_time()]
        space.update()
        times.append(time.process_time())
        space.update()
        times.append(time.process_time())
        with MultiscaleSpace(energy, **options) as built:
            update, idle, build = np.diff([*times, time.process_time()])
            exact = fine.solve()
            errors = error(space, exact), error(built, exact)
        row(layers, name, build, update, update / build, idle, *errors)
    space.destroy()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=6, help="along a block's side")
    parser.add_argument("--layers", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--transient", action="store_true", help="with a mass form")
    arguments = parser.parse_args()
    header("Layers", "Block", "Build", "Update", "Ratio", "No change", "Error", "Error of a build")
    for count in arguments.layers:
        compare(arguments.cells, count, arguments.transient)
