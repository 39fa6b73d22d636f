"""Forms with dS integrals, against DOLFINx's own assembly and against the flow model."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from ufl import avg, dx, grad, inner, jump

from cem_dolfinx import InputError, MultiscaleProblem, MultiscaleSpace, flow
from cem_dolfinx.blocks.element import dof_points
from cem_dolfinx.blocks.submesh import diagonal_block
from cem_dolfinx.solve.space import offline_of

WORLD, GHOSTS = MPI.COMM_WORLD, {"ghost_mode": mesh.GhostMode.shared_facet}


def along_facets(u, v, side="+"):
    n = ufl.FacetNormal(ufl.domain.extract_unique_domain(v))
    return inner(grad(u) - n * ufl.dot(n, grad(u)), grad(v))(side)


def facets_where(domain, where):
    dim = domain.topology.dim - 1
    tags = mesh.meshtags(domain, dim, np.sort(mesh.locate_entities(domain, dim, where)), 1)
    return ufl.dS(1, domain=domain, subdomain_data=tags)


def check_block_matrices(space, energy):
    """They add up to the global matrix, and each is non-negative and holds the constants."""
    galerkin = offline_of(space).galerkin
    layout, blocks = galerkin.layout, galerkin.forms.energy
    matrix = assemble_matrix(fem.form(energy))
    matrix.assemble()
    x, y = matrix.createVecs()
    x.array[:] = np.random.default_rng(WORLD.rank).standard_normal(layout.owned_size)
    matrix.mult(x, y)
    found = layout.sum_to_mesh(blocks @ layout.to_blocks(x.array))
    assert found == pytest.approx(y.array, abs=1e-11 * y.norm())
    for index in range(len(layout.blocks)):
        block = diagonal_block(blocks, layout.span(index)).toarray()
        assert np.linalg.eigvalsh(block)[0] > -1e-11 * block.max()
        assert np.abs(block.sum(axis=1)).max() < 1e-11 * block.max()


@pytest.mark.ranks(1, 2)
def test_each_facet_counts_once_also_after_an_update():
    square = mesh.create_unit_square(WORLD, 6, 6, **GHOSTS)
    cube = mesh.create_unit_cube(WORLD, 3, 3, 2, mesh.CellType.tetrahedron, **GHOSTS)
    parts = [basix.ufl.element("P", "triangle", degree) for degree in (2, 1)]
    for domain, element in ((square, basix.ufl.mixed_element(parts)), (cube, ("P", 1, (3,)))):
        V, kappa = (
            fem.functionspace(domain, element),
            fem.Function(fem.functionspace(domain, ("DG", 0))),
        )
        kappa.interpolate(lambda x: 1 + 100 * x[0] * x[1])
        u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(domain)
        tangential = inner(grad(u) - ufl.outer(grad(u) * n, n), grad(v))("-")
        one_sided = avg(inner(grad(u)[0, :], grad(v)[0, :]))
        energy = inner(grad(u), grad(v)) * dx + (avg(kappa) * tangential + one_sided) * ufl.dS
        with MultiscaleSpace(energy, blocks=(3, 2, 1)[: domain.topology.dim]) as space:
            check_block_matrices(space, energy)
            kappa.interpolate(lambda x: 1 + 100 * x[0] * x[1] + 1e3 * (x[0] < 1 / 3) * (x[1] < 0.5))
            assert space.update()
            check_block_matrices(space, energy)


@pytest.mark.ranks(1, 2)
def test_a_jump_of_the_gradient_is_taken_inside_a_block_and_refused_between_two():
    domain = mesh.create_unit_square(WORLD, 8, 8, **GHOSTS)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    dS = facets_where(domain, lambda x: np.isclose(x[0], 0.5))
    energy = inner(grad(u), grad(v)) * dx + inner(jump(grad(u)), jump(grad(v))) * dS
    check_block_matrices(MultiscaleSpace(energy, blocks=(1, 2)), energy)
    with pytest.raises(InputError, match=r"energy: a dS integral couples .* normal gradient"):
        MultiscaleSpace(energy, blocks=(2, 2))


@pytest.mark.ranks(2)
def test_a_mesh_without_ghost_cells_is_refused():
    domain = mesh.create_unit_square(WORLD, 4, 4, ghost_mode=mesh.GhostMode.none)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    with pytest.raises(InputError, match="shared_facet"):
        MultiscaleSpace(inner(grad(u), grad(v)) * dx + along_facets(u, v) * ufl.dS, blocks=(2, 2))


@pytest.mark.ranks(1, 2)
def test_fractures_give_the_flow_models_answer_and_load_on_any_ranks(tmp_path):
    cells, aperture, permeability = 32, 1e-3, 1e7
    ends = ((4, 16), (28, 16)), ((11, 5), (11, 27))  # between two rows of blocks, and inside them
    model = flow.FlowModel(
        grid=flow.Grid.uniform((cells, cells), 1.0),
        rock=flow.Rock(1e-13, 0.2),
        fluid=flow.Fluid(1e-3, 0.0, 1000.0, 1e7),
        initial_pressure=1e7,
        step_sizes=(1.0,),
        boundary={"xmin": 2e7, "xmax": 1e7},
        fractures=tuple(flow.Fracture(*pair, aperture, 1e-13 * permeability) for pair in ends),
    )
    run = flow.Reservoir(model).fine_run()
    run.finish()
    expected = WORLD.bcast(run.pressure()) / 1e7

    def fractured(x):
        inside = [(np.subtract(a, 0.1) < x[:2].T) & (np.add(b, 0.1) > x[:2].T) for a, b in ends]
        return np.all(inside, axis=2).any(axis=0)

    def space_on(comm, factor=1.0, **options):
        box, shape = [[0, 0], [cells, cells]], mesh.CellType.quadrilateral
        domain = mesh.create_rectangle(comm, box, (cells, cells), shape, **GHOSTS)
        V, k = (
            fem.functionspace(domain, ("P", 1)),
            fem.Function(fem.functionspace(domain, ("DG", 0))),
        )
        # It differs between the sides of each fracture, with a mean of 1.
        k.interpolate(lambda x: factor * (1 + 0.5 * (-1) ** (x[0] // 1 + x[1] // 1)))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        fractures = aperture * permeability * avg(k) * along_facets(u, v)
        energy = inner(grad(u), grad(v)) * dx + fractures * facets_where(domain, fractured)
        bcs = [
            fem.dirichletbc(
                p, fem.locate_dofs_geometrical(V, lambda x, at=at: np.isclose(x[0], at)), V
            )
            for at, p in ((0, 2.0), (cells, 1.0))
        ]
        return energy, MultiscaleSpace(energy, bcs=bcs, blocks=(4, 4), **options)

    if WORLD.rank == 0:
        space_on(MPI.COMM_SELF)[1].save(tmp_path / "basis")
    WORLD.Barrier()
    with pytest.raises(InputError, match="different energy form"):
        space_on(WORLD, 2.0, load_from=tmp_path / "basis")
    for options in ({}, {"load_from": tmp_path / "basis"}):
        energy, space = space_on(WORLD, **options)
        p = fem.Function(space.function_space)
        MultiscaleProblem(ufl.action(energy, p), p, space, tolerance=1e-4).solve()
        nodes = np.rint(dof_points(space.function_space)[:, :2]).astype(int)
        difference = np.abs(p.x.array - expected[tuple(nodes.T)]).max()
        print(f"largest difference {difference:.1e} of the pressure drop")
        assert difference < 1e-4
        # The fracture between two rows of blocks gives a small eigenvalue on both of its sides.
        assert space.eigenvalues[9] == pytest.approx(space.eigenvalues[10], abs=1e-6)
