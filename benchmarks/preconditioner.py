"""CG with the two-level multiscale preconditioner, beside CG with tuned GAMG.

    mpiexec -n 2 python benchmarks/preconditioner.py

The problem is -div(kappa grad u) = 1 on a channel field, with u = 0 on one face. Both solvers
reduce their preconditioned residual by 1e-8. The last column is their difference in energy.
"""

import time
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc
from running import header, row

from cem_dolfinx import MultiscalePreconditioner, MultiscaleSpace
from cem_dolfinx.case import channel_field
from cem_dolfinx.petsc_options import STEADY_GAMG, default_options

WORLD = MPI.COMM_WORLD


def timed(work: Callable[..., object], *arguments: object) -> float:
    WORLD.Barrier()
    start = time.perf_counter()
    work(*arguments)
    return WORLD.allreduce(time.perf_counter() - start, MPI.MAX)


def compare(domain: mesh.Mesh, cells: tuple[int, ...], side: int, contrast: float) -> list[object]:
    V = fem.functionspace(domain, ("Lagrange", 1))
    kappa = fem.Function(fem.functionspace(domain, ("DG", 0)))
    field = channel_field(cells, contrast=contrast, seed=7, background=1.0)
    kappa.interpolate(lambda x: field[tuple((x[: len(cells)] * cells[0]).astype(int))])
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    energy = kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=2)
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]
    matrix = fem_petsc.assemble_matrix(fem.form(energy), bcs=bcs)
    matrix.assemble()
    load = fem_petsc.assemble_vector(fem.form(v * ufl.dx))
    load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    fem_petsc.set_bc(load, bcs)

    def multiscale(ksp: PETSc.KSP) -> None:
        blocks = tuple(n // side for n in cells)
        MultiscalePreconditioner(MultiscaleSpace(energy, bcs=bcs, blocks=blocks)).attach(ksp)
        ksp.setUp()

    def gamg(ksp: PETSc.KSP) -> None:
        with default_options("", STEADY_GAMG):
            ksp.setFromOptions()
            ksp.setUp()

    results, solutions = [], []
    for set_up in (multiscale, gamg):
        ksp, solution = PETSc.KSP().create(WORLD), matrix.createVecRight()
        ksp.setOperators(matrix)
        ksp.setType("cg")
        ksp.setTolerances(rtol=1e-8, max_it=2000)
        seconds = timed(set_up, ksp), timed(ksp.solve, load, solution)
        failed = "" if ksp.getConvergedReason() > 0 else ", failed"
        results += [f"{ksp.getIterationNumber()}{failed}", *seconds]
        solutions.append(solution)
        ksp.destroy()
    difference = solutions[0] - solutions[1]
    return [*results, float(np.sqrt(abs(difference.dot(matrix @ difference) / solution.dot(load))))]


if __name__ == "__main__":
    if WORLD.rank == 0:
        times = "Set-up (s)", "Solve (s)"
        header("Cells", "Contrast", "Iterations", *times, "GAMG's", *times, "Difference")
    square = mesh.create_unit_square(WORLD, 400, 400, mesh.CellType.quadrilateral)
    cube = mesh.create_unit_cube(WORLD, 48, 48, 48, mesh.CellType.hexahedron)
    for domain, cells, side, name in (
        (square, (400,) * 2, 10, "400²"),
        (cube, (48,) * 3, 6, "48³"),
    ):
        for contrast in (1e2, 1e4, 1e6, 1e8):
            results = compare(domain, cells, side, contrast)
            if WORLD.rank == 0:
                row(name, f"1e{np.log10(contrast):.0f}", *results)
