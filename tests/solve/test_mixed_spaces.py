"""Mixed spaces, against direct solves on the fine grid."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import dx, grad, inner

from cem_dolfinx import InputError, MultiscaleProblem, MultiscaleSpace
from cem_dolfinx.blocks.element import component_of_dofs, dof_points
from cem_dolfinx.solve.space import offline_of

DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def mixed_space(cells, *parts):
    domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    elements = [basix.ufl.element("P", "triangle", degree, shape=shape) for degree, shape in parts]
    return fem.functionspace(domain, basix.ufl.mixed_element(elements))


def side(V, axis):
    return mesh.locate_entities_boundary(V.mesh, 1, lambda x: x[axis] < 1e-9)


def held(part, axis, value):
    return fem.dirichletbc(value, fem.locate_dofs_topological(part, 1, side(part, axis)), part)


def both_solutions(a, L, space):
    found = fem.Function(space.function_space)
    MultiscaleProblem(ufl.action(a, found) - L, found, space).solve()
    fine = LinearProblem(a, L, bcs=space.bcs, petsc_options_prefix="exact_", petsc_options=DIRECT)
    return found, fine.solve()


@pytest.mark.ranks(1, 2)
def test_taylor_hood_with_conditions_on_a_part_and_on_one_component(
    channels, energy_error, tmp_path
):
    V = mixed_space(20, (2, (2,)), (1, ()))
    (u, p), (v, q), kappa = ufl.TrialFunctions(V), ufl.TestFunctions(V), channels(V.mesh, 1e4)
    Q, _ = V.sub(1).collapse()
    inlet = fem.Function(Q)
    inlet.interpolate(lambda x: 1 + x[1])
    dofs = fem.locate_dofs_topological((V.sub(1), Q), 1, side(V, 0))
    bcs = [held(V.sub(0).sub(axis), axis, 0.1 * axis) for axis in (0, 1)]
    bcs.append(fem.dirichletbc(inlet, dofs, V.sub(1)))

    def elastic(u, v):
        return inner(ufl.sym(grad(u)), ufl.sym(grad(v))) * dx

    def darcy(p, q):
        return kappa * inner(grad(p), grad(q)) * dx

    energy = elastic(u, v) + darcy(p, q)
    with MultiscaleSpace(energy, bcs=bcs, blocks=(4, 4)) as space:
        space.save(tmp_path / "basis")
    with MultiscaleSpace(energy, bcs=bcs, blocks=(4, 4), load_from=tmp_path / "basis") as space:
        a = energy + (ufl.div(u) * q - p * ufl.div(v)) * dx
        found, exact = both_solutions(a, (v[1] + q) * dx, space)
        assert space.dimension < V.dofmap.index_map.size_global / 8
        layout = offline_of(space).galerkin.layout
    for form, mine, right in zip((elastic, darcy), ufl.split(found), ufl.split(exact), strict=True):
        assert energy_error(form, mine, right) < 0.02

    marked, points = fem.Function(V), dof_points(V)[: layout.owned_size]
    marked.sub(0).interpolate(lambda x: np.array([x[0], 10 + x[0]]))
    marked.sub(1).interpolate(lambda x: 20 + x[0])
    expected = 10 * component_of_dofs(layout.V) + points[:, 0]
    assert layout.component_count == 3
    assert marked.x.array[: layout.owned_size] == pytest.approx(expected)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("exchange_in", ["energy", "reaction"])
def test_the_span_of_the_basis_does_not_depend_on_the_units_of_a_part(channels, exchange_in):
    V = mixed_space(16, (1, ()), (1, ()))
    unit, kappa = fem.Constant(V.mesh, 1.0), channels(V.mesh, 1e4)
    (p, r), (q, s) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
    flow = (kappa * inner(grad(p), grad(q)) + unit**2 * inner(grad(r), grad(s))) * dx
    exchange = 30 * (p - unit * r) * (q - unit * s) * dx
    forms = {"energy": flow, "reaction": exchange}
    if exchange_in == "energy":
        forms = {"energy": flow + exchange}
    bcs, answers = [held(V.sub(0), 0, 0.0)], []
    for unit.value in (1.0, 1e-9, 1e9):
        with MultiscaleSpace(**forms, bcs=bcs, blocks=(4, 4), patch_rtol=1e-10) as space:
            galerkin = offline_of(space).galerkin
            units = np.where(component_of_dofs(galerkin.layout.V) == 1, unit.value, 1.0)
            solve = galerkin.stiffness.solver(galerkin.free)
            answer = galerkin.projection.expand(solve(galerkin.projection.restrict(units)))
        answers.append(answer * units)
        assert answers[-1] == pytest.approx(answers[0], rel=1e-5, abs=1e-8)


def test_a_part_without_energy_is_named():
    V = mixed_space(4, (1, ()), (1, ()))
    (p, _), (q, _) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
    with pytest.raises(InputError, match="part 1 of the mixed space"):
        MultiscaleSpace(inner(grad(p), grad(q)) * dx, blocks=(2, 2))
