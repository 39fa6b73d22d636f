"""For the demos on general meshes: making or reading a mesh, and comparing two solutions."""

from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, io, mesh
from dolfinx.fem.petsc import NonlinearProblem
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from scipy.spatial import Delaunay

from cem_dolfinx import MultiscaleSpace, TransientProblem

DIRECT = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "snes_error_if_not_converged": True,
}
_TIGHT = {"snes_rtol": 1e-9, "snes_atol": 0.0, "snes_stol": 1e-9}
_HOLES = ((0.5, 0.35, 0.14), (1.05, 0.7, 0.17), (1.55, 0.3, 0.12))  # x, y and radius


def section_with_holes(comm: MPI.Comm, spacing: float) -> mesh.Mesh:
    """Unstructured triangles on [0, 2] x [0, 1], less three discs."""
    points, cells = np.empty((0, 2)), np.empty((0, 3), dtype=np.int64)
    if comm.rank == 0:
        count = round(1 / spacing)
        grid = np.stack(np.mgrid[: 2 * count + 1, : count + 1], axis=-1) / count
        inside = grid[1:-1, 1:-1]
        inside += np.random.default_rng(1).uniform(-0.3, 0.3, inside.shape) * spacing
        points = grid.reshape(-1, 2)
        for *centre, radius in _HOLES:
            angles = np.linspace(0, 2 * np.pi, round(2 * np.pi * radius / spacing), endpoint=False)
            rim = centre + radius * np.column_stack([np.cos(angles), np.sin(angles)])
            clear = np.linalg.norm(points - centre, axis=1) > radius + spacing / 2
            points = np.concatenate([points[clear], rim])
        cells = Delaunay(points).simplices.astype(np.int64)
        for *centre, radius in _HOLES:
            cells = cells[np.linalg.norm(points[cells].mean(axis=1) - centre, axis=1) > radius]
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    return mesh.create_mesh(comm, cells, ufl.Mesh(element), points)


def cube_of_tetrahedra(comm: MPI.Comm, count: int) -> mesh.Mesh:
    """The unit cube: the Delaunay mesh of about 2 count^3 shaken points."""
    points, cells = np.empty((0, 3)), np.empty((0, 4), dtype=np.int64)
    if comm.rank == 0:
        corners, centres = (np.mgrid[:n, :n, :n].reshape(3, -1).T for n in (count + 1, count))
        points = np.concatenate([corners, centres + 0.5]) / count
        shifts = np.random.default_rng(1).uniform(-0.2, 0.2, points.shape) / count
        points += shifts * (points > 0) * (points < 1)
        cells = Delaunay(points).simplices.astype(np.int64)
        cells = cells[np.abs(np.linalg.det(np.diff(points[cells], axis=1))) > 1e-9 / count**3]
    element = basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,))
    return mesh.create_mesh(comm, cells, ufl.Mesh(element), points)


def read_mesh(path: Path) -> mesh.Mesh:
    if path.suffix == ".msh":
        from dolfinx.io.gmsh import read_from_msh  # only this needs Gmsh

        return read_from_msh(path, MPI.COMM_WORLD, gdim=2).mesh
    with io.XDMFFile(MPI.COMM_WORLD, path, "r") as file:
        return file.read_mesh()


def compared(
    space: MultiscaleSpace,
    energy: ufl.Form,
    coefficient: fem.Function,
    found: fem.Function,
    exact: fem.Function,
    name: str,
) -> tuple[dict[str, Any], Figure]:
    """The error and the sizes, and a figure, for first-order solutions on triangles."""
    V = space.function_space
    comm, components = V.mesh.comm, V.dofmap.index_map_bs
    error, size = (
        comm.allreduce(fem.assemble_scalar(fem.form(energy(f, f)))) for f in (found - exact, exact)
    )
    numbers = {
        "energy": float(np.sqrt(error / size)),
        "dofs": space.dimension,
        "fine_dofs": V.dofmap.index_map.size_global * components,
    }

    return numbers, drawn(coefficient, found, exact, name)


def drawn(coefficient: fem.Function, found: fem.Function, exact: fem.Function, name: str) -> Figure:
    """The coefficient, two first-order solutions on triangles, and their difference."""
    V = found.function_space
    comm, components = V.mesh.comm, V.dofmap.index_map_bs
    fields = [f.x.array.reshape(-1, components) for f in (exact, found)]
    fields.append(fields[1] - fields[0])
    values = [f[:, 0] if components == 1 else np.linalg.norm(f, axis=1) for f in fields]
    rock = coefficient.x.array[coefficient.function_space.dofmap.list[:, 0]]
    rock, *values = zip(*comm.allgather((rock, *values)), strict=True)
    triangulation = _triangulation(V)

    figure = Figure(figsize=(13, 6.5), layout="constrained")
    titles = "Coefficient", f"Fine {name}", f"Multiscale {name}", "Difference"
    for axes, title, field in zip(figure.subplots(2, 2).flat, titles, [rock, *values], strict=True):
        if field is rock:
            style = {"facecolors": np.concatenate(rock), "norm": LogNorm(), "cmap": "cividis"}
            image = axes.tripcolor(*triangulation, **style)
        else:
            image = axes.tripcolor(*triangulation, np.concatenate(field), shading="gouraud")
        axes.set(title=title, aspect="equal")
        figure.colorbar(image)
    return figure


def drawn_on_cells(fields: dict[str, fem.Function]) -> Figure:
    """By title, functions that are constant on each triangle. Those of both signs centre on 0."""
    domain = next(iter(fields.values())).function_space.mesh
    triangulation = _triangulation(fem.functionspace(domain, ("Lagrange", 1)))
    figure = Figure(figsize=(5.5 * len(fields), 4.5), layout="constrained")
    for axes, (title, field) in zip(figure.subplots(1, len(fields)), fields.items(), strict=True):
        own = field.x.array[field.function_space.dofmap.list[:, 0]]
        values, style = np.concatenate(domain.comm.allgather(own)), {"cmap": "cividis"}
        if values.min() < 0 < values.max():
            reach = np.quantile(np.abs(values), 0.99)
            style = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
        figure.colorbar(axes.tripcolor(*triangulation, facecolors=values, **style))
        axes.set(title=title, aspect="equal")
    return figure


def _triangulation(V: fem.FunctionSpace) -> tuple[np.ndarray, ...]:
    """x, y and the triangles of all ranks, for a first-order space."""
    pieces = V.mesh.comm.allgather((V.tabulate_dof_coordinates()[:, :2], V.dofmap.list))
    points, cells = zip(*pieces, strict=True)
    firsts = np.cumsum([0, *map(len, points)])
    triangles = np.concatenate([own + first for own, first in zip(cells, firsts, strict=False)])
    return *np.concatenate(points).T, triangles


def against_plain_dolfinx(
    problem: TransientProblem,
    F: ufl.Form,
    previous: fem.Function,
    dt: fem.Constant,
    energies: dict[str, ufl.Form],
) -> tuple[dict[str, Any], fem.Function, fem.Function]:
    """Take the problem's steps, and then the same steps of F with DOLFINx's own direct solver.

    Give the numbers, with the relative error of all steps in each of some energy forms, and the
    last multiscale and fine states.
    """
    u, space = problem.u, problem.space
    comm, initial, found = u.function_space.mesh.comm, u.x.array.copy(), u.copy()
    states = []
    while problem.estimated_error is None:  # the last step sets it
        start = problem.time
        step = problem.advance()
        states.append((step.time - start, u.x.array.copy()))

    fine = NonlinearProblem(
        F, u, bcs=space.bcs, petsc_options_prefix="fine_", petsc_options=DIRECT | _TIGHT
    )
    forms = [[fem.form(a(f, f)) for f in (found - u, u)] for a in energies.values()]
    squares = np.zeros((len(energies), 2))
    u.x.array[:] = initial
    for dt.value, found.x.array[:] in states:
        previous.x.array[:] = u.x.array
        fine.solve()
        squares += [[fem.assemble_scalar(form) for form in pair] for pair in forms]
    errors = np.sqrt(np.divide(*comm.allreduce(squares).T))
    numbers = dict(zip(energies, errors.tolist(), strict=True)) | {
        "estimate": problem.estimated_error,
        "dofs": problem.dimension,
        "fine_dofs": u.x.petsc_vec.getSize(),
    }
    return numbers, found, u
