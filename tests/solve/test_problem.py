import gc
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, io, mesh
from dolfinx.fem.petsc import NonlinearProblem
from petsc4py import PETSc
from ufl import dx, grad, inner

from cem_dolfinx import CemWarning, InputError, MultiscaleProblem, MultiscaleSpace, SolverError

WORLD = MPI.COMM_WORLD
DIRECT = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "snes_error_if_not_converged": True,
}


def on_left(V, value):
    return fem.dirichletbc(
        value,
        fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9),
        *([] if isinstance(value, fem.Function) else [V]),
    )


def diffusion(domain, kappa, degree=1):
    V = fem.functionspace(domain, ("Lagrange", degree))
    v, left = ufl.TestFunction(V), fem.Function(V)
    left.interpolate(lambda x: 0.3 * x[1])

    def residual(u):
        return kappa * (1 + u**2) * inner(grad(u), grad(v)) * dx(degree=2 * degree) - v * dx(
            degree=2 * degree
        )

    return V, kappa * inner(grad(ufl.TrialFunction(V)), grad(v)) * dx, residual, [on_left(V, left)]


def both_solutions(V, energy, residual, bcs, **options):
    found, exact = fem.Function(V), fem.Function(V)
    with MultiscaleSpace(energy, bcs=bcs, **options) as space:
        MultiscaleProblem(residual(found), found, space).solve()
        assert space.dimension < V.dofmap.index_map.size_global * V.dofmap.index_map_bs / 3
    NonlinearProblem(
        residual(exact), exact, bcs=bcs, petsc_options_prefix="exact_", petsc_options=DIRECT
    ).solve()
    return found, exact


@pytest.mark.ranks(1, 2)
def test_cell_types_and_degrees(channels, energy_error):
    kinds = mesh.CellType
    for domain, degree in (
        (mesh.create_unit_square(WORLD, 32, 32, kinds.triangle), 1),
        (mesh.create_unit_square(WORLD, 16, 16, kinds.quadrilateral), 2),
        (mesh.create_unit_cube(WORLD, 7, 7, 7, kinds.tetrahedron), 2),
        (mesh.create_unit_cube(WORLD, 12, 12, 12, kinds.hexahedron), 1),
    ):
        V, energy, residual, bcs = diffusion(domain, channels(domain, 1e4), degree)
        solutions = both_solutions(
            V, energy, residual, bcs, blocks=(4, 3, 2)[: domain.topology.dim]
        )
        assert energy_error(energy, *solutions) < 0.02


@pytest.mark.ranks(1, 3)
def test_blocks_from_a_partitioner_and_from_tags_on_a_mesh_from_a_file(
    channels, energy_error, tmp_path
):
    with io.XDMFFile(WORLD, tmp_path / "mesh.xdmf", "w") as file:
        file.write_mesh(mesh.create_unit_square(WORLD, 32, 32, diagonal=mesh.DiagonalType.crossed))
    with io.XDMFFile(WORLD, tmp_path / "mesh.xdmf", "r") as file:
        domain = file.read_mesh()
    cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
    domain.topology.create_connectivity(2, 2)
    i, j = (mesh.compute_midpoints(domain, 2, cells)[:, :2] * 4).astype(np.int32).T
    in_two_pieces = mesh.meshtags(domain, 2, cells, 100 * (i % 2) + j)
    V, energy, residual, bcs = diffusion(domain, channels(domain, 1e4))
    for blocks in (14, in_two_pieces):
        assert energy_error(energy, *both_solutions(V, energy, residual, bcs, blocks=blocks)) < 0.02


@pytest.mark.ranks(1, 2)
def test_vectors_with_a_condition_on_one_component_and_a_robin_term(channels, energy_error):
    domain = mesh.create_unit_square(WORLD, 32, 32)
    V, stiffness = fem.functionspace(domain, ("Lagrange", 1, (2,))), channels(domain, 1e4)
    v = ufl.TestFunction(V)
    bottom = mesh.locate_entities_boundary(domain, 1, lambda x: x[1] < 1e-9)
    left = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] < 1e-9)
    ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, np.sort(bottom), 1))
    bcs = [fem.dirichletbc(0.1, fem.locate_dofs_topological(V.sub(0), 1, left), V.sub(0))]

    def elastic(u):
        return stiffness * inner(ufl.sym(grad(u)), ufl.sym(grad(v))) * dx + 5 * inner(u, v) * ds(1)

    energy = elastic(ufl.TrialFunction(V))
    solutions = both_solutions(V, energy, lambda u: elastic(u) + v[1] * dx, bcs, blocks=(4, 4))
    assert energy_error(energy, *solutions) < 0.02


@pytest.mark.ranks(1, 2)
def test_boundary_values_that_vary_in_space_and_time(channels, energy_error):
    domain = mesh.create_unit_square(WORLD, 32, 32)
    V, kappa, dt = fem.functionspace(domain, ("Lagrange", 1)), channels(domain, 1e4), 0.01
    trial, v, left = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    energy, bcs = kappa * inner(grad(trial), grad(v)) * dx, [on_left(V, left)]
    found, exact, found_old, exact_old = (fem.Function(V) for _ in range(4))

    def residual(u, old):
        return (u - old) / dt * v * dx + kappa * (1 + u**2) * inner(grad(u), grad(v)) * dx

    space = MultiscaleSpace(energy, bcs=bcs, blocks=(4, 4), mass=trial * v * dx, time_scale=5 * dt)
    problem = MultiscaleProblem(residual(found, found_old), found, space)
    fine = NonlinearProblem(
        residual(exact, exact_old),
        exact,
        bcs=bcs,
        petsc_options_prefix="exact_",
        petsc_options=DIRECT,
    )
    start, fixed = space.dimension, bcs[0].dof_indices()[0]
    for step in range(14):  # a moving bump needs more lifts than the problem keeps
        left.interpolate(lambda x, step=step: np.exp(-30 * (x[1] - step / 14) ** 2))
        found_old.x.array[:], exact_old.x.array[:] = problem.solve().x.array, fine.solve().x.array
        assert found.x.array[fixed] == pytest.approx(left.x.array[fixed], abs=1e-9)
        assert energy_error(energy, found, exact) < 0.02
    assert space.dimension <= start + 19


@pytest.fixture
def small(channels):
    domain = mesh.create_unit_square(WORLD, 12, 12)
    return diffusion(domain, channels(domain, 1e2))


@pytest.mark.ranks(1, 2)
def test_solver_failures_are_raised_on_every_rank(small):
    V, energy, residual, bcs = small
    for prefix, option, message in (
        ("patch_", "ksp_max_it", "patch solve"),
        ("block_", "eps_max_it", "eigensolver"),
    ):
        options = PETSc.Options(f"failing_{prefix}")
        options[option], options["eps_tol"] = 1, 1e-300
        with pytest.raises(SolverError, match=message):
            MultiscaleSpace(energy, bcs=bcs, blocks=(1, 2), options_prefix="failing_")
        del options[option], options["eps_tol"]
    u, space = fem.Function(V), MultiscaleSpace(energy, bcs=bcs, blocks=(3, 3))
    u.x.array[:] = 7.0
    with pytest.raises(SolverError, match="DIVERGED_MAX_IT"):
        MultiscaleProblem(residual(u), u, space, petsc_options={"snes_max_it": 1}).solve()
    assert (u.x.array == 7.0).all()


def test_a_line_search_rescues_a_bad_start(small):
    V, energy, _, _ = small
    u, v = fem.Function(V), ufl.TestFunction(V)
    u.x.array[:] = 3.0  # from here, full Newton steps on the arctangent diverge
    F = energy(v, u) + ufl.atan(u - 0.3) * v * dx(degree=2)
    space = MultiscaleSpace(energy, blocks=(2, 2), reaction=ufl.TrialFunction(V) * v * dx)
    assert MultiscaleProblem(F, u, space).solve().x.array == pytest.approx(0.3, abs=1e-6)


@pytest.mark.ranks(1, 2)
def test_the_units_of_the_residual_do_not_matter(channels):
    domain = mesh.create_unit_square(WORLD, 24, 24)
    V, energy, residual, bcs = diffusion(domain, channels(domain, 1e4))
    factor, solutions = fem.Constant(domain, 1.0), []
    for factor.value in (1.0, 1e-13, -1e9):
        u = fem.Function(V)
        F = ufl.Form([i.reconstruct(factor * i.integrand()) for i in residual(u).integrals()])
        space = MultiscaleSpace(energy, bcs=bcs, blocks=(4, 4))
        solutions.append(MultiscaleProblem(F, u, space).solve().x.array.copy())
        assert solutions[-1] == pytest.approx(solutions[0], abs=1e-6)


def test_an_energy_unlike_the_equation_is_corrected_or_gives_a_warning(channels, energy_error):
    domain = mesh.create_unit_square(WORLD, 32, 32)
    V, energy, residual, bcs = diffusion(domain, channels(domain, 1e4))
    u, laplacian = fem.Function(V), inner(grad(ufl.TrialFunction(V)), grad(ufl.TestFunction(V)))
    space = MultiscaleSpace(laplacian * dx, bcs=bcs, blocks=(4, 4))
    with pytest.warns(CemWarning, match="more like the Jacobian") as caught:
        MultiscaleProblem(residual(u), u, space, corrector_tolerance=None).solve()
    assert caught[0].filename == __file__
    solutions = both_solutions(V, laplacian * dx, residual, bcs, blocks=(4, 4))
    assert energy_error(energy, *solutions) < 0.02


@pytest.mark.parametrize(
    ("element", "name"),
    [
        (("DG", 1), "discontinuous"),
        (("Lagrange", 3), "degree 3"),
        (("RT", 1), "RT"),
        (("Lagrange", 1, (2, 2)), "tensor"),
        (None, "discontinuous"),
    ],
)
def test_unsupported_spaces_are_refused_by_name(element, name):
    mixed = basix.ufl.mixed_element([basix.ufl.element(f, "triangle", 1) for f in ("P", "DG")])
    V = fem.functionspace(mesh.create_unit_square(WORLD, 2, 2), element or mixed)
    with pytest.raises(InputError, match=name):
        MultiscaleSpace(inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * dx, blocks=(1, 1))


def test_wrong_forms_are_refused_by_name(small):
    V, energy, residual, bcs = small
    u, v = energy.arguments()[::-1]
    for form, options, message in (
        (energy + u * v * ufl.dP, {}, "vertex"),
        (energy + u.dx(0) * v * dx, {}, "not symmetric"),
        (-energy, {}, "negative"),
        (v * dx, {}, "bilinear"),
        (energy, {"blocks": (2, 2, 2)}, "blocks"),
        (energy, {"layers": 0}, "layers"),
    ):
        with pytest.raises(InputError, match=message):
            MultiscaleSpace(form, **({"blocks": (2, 2)} | options))
    w = fem.Function(V)
    with pytest.raises(InputError, match="same dofs"):
        MultiscaleProblem(residual(w), w, MultiscaleSpace(energy, blocks=(2, 2)), bcs=bcs)


@pytest.mark.ranks(2)
def test_fifty_cycles_leak_neither_memory_nor_communicators(channels, request):
    statm = Path("/proc/self/statm")
    if not statm.exists():
        pytest.skip("reads the memory in use from /proc")
    pages, contexts = [], []
    gc.freeze()  # each collection would otherwise visit all that is imported
    request.addfinalizer(gc.unfreeze)
    for _ in range(50):
        domain = mesh.create_unit_square(WORLD, 48, 48)
        V, energy, residual, bcs = diffusion(domain, channels(domain, 1e4))
        u = fem.Function(V)
        MultiscaleProblem(residual(u), u, MultiscaleSpace(energy, bcs=bcs, blocks=(4, 4))).solve()
        gc.collect()
        PETSc.garbage_cleanup(WORLD)
        pages.append(int(statm.read_text().split()[1]))
        probes = [WORLD.Dup() for _ in range(20)]  # their handles rise if others are never freed
        contexts.append(max(probe.py2f() & 0xFFFF for probe in probes))
        for probe in probes:
            probe.Free()
    print(f"growth {(pages[-1] - pages[9]) / 256:.1f} MB, handles {contexts[9]} to {contexts[-1]}")
    assert (pages[-1] - pages[9]) * 4096 < 8e6
    assert contexts[-1] <= contexts[9] + 20
