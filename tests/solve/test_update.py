"""A space that follows its coefficients, against a new build and against fine solves."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem, assemble_matrix
from ufl import dx, grad, inner

from cem_dolfinx import InputError, MultiscaleProblem, MultiscaleSpace
from cem_dolfinx.solve.space import offline_of

DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
BLOCKS, SIDE = 8, 5


class Rock:
    """Diffusion, or elasticity, on 8 x 8 blocks whose stiffness changes in place."""

    def __init__(self, channels, shape=(), **options):
        domain = mesh.create_unit_square(MPI.COMM_WORLD, *[BLOCKS * SIDE] * 2)
        self.V = V = fem.functionspace(domain, ("Lagrange", 1, shape))
        self.kappa, self.factor = channels(domain, 1e4), fem.Constant(domain, 1.0)
        self.u, self.v = u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        strain = (lambda w: ufl.sym(grad(w))) if shape else grad
        self.a = self.energy = self.factor * self.kappa * inner(strain(u), strain(v)) * dx
        self.L = (v[1] if shape else v) * dx
        dofs = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
        self.bcs = [fem.dirichletbc(np.full(shape, 3.0), dofs, V)]
        self.options = {"blocks": (BLOCKS, BLOCKS), "bcs": self.bcs, **options}
        if "time_scale" in options:
            self.options["mass"] = inner(u, v) * dx
            self.a = self.energy + inner(u, v) * dx

    def space(self, **options):
        return MultiscaleSpace(self.energy, **(self.options | options))

    def set_block(self, block, values):
        points = self.kappa.function_space.tabulate_dof_coordinates()[:, :2]
        cells = (points * BLOCKS * SIDE).astype(int) - SIDE * np.array(block)
        inside = ((cells >= 0) & (cells < SIDE)).all(axis=1)
        self.kappa.x.array[inside] = np.broadcast_to(values, (SIDE, SIDE))[tuple(cells[inside].T)]

    def error(self, space, energy_error):
        found, options = fem.Function(self.V), {"petsc_options": DIRECT}
        F = ufl.action(self.a, found) - self.L
        MultiscaleProblem(F, found, space, corrector_tolerance=None).solve()
        fine = LinearProblem(self.a, self.L, bcs=self.bcs, petsc_options_prefix="fine_", **options)
        return energy_error(self.energy, found, fine.solve())

    def check_coarse_matrix(self, space):
        matrix, P = assemble_matrix(fem.form(self.energy)), space.projection(aij=True)
        matrix.assemble()
        product, base = matrix.ptap(P), offline_of(space).galerkin.stiffness.base
        x, y = product.createVecs()
        probe = np.cos(np.arange(x.getSize()))
        own = slice(*x.getOwnershipRange())
        x.array[:] = probe[own]
        product.mult(x, y)
        assert (
            base.dot(probe)[own] if hasattr(base, "array") else base.dot(probe[own])
        ) == pytest.approx(y.array, abs=1e-8)


def spots(contrast):
    """Six inclusions, which need more modes than a plain block has."""
    values = np.ones((SIDE, SIDE))
    values[::4, ::2] = contrast
    return values


@pytest.mark.ranks(1, 2)
def test_updates_are_local_and_as_accurate_as_a_build(channels, energy_error):
    for shape, options in (
        ((), {}),
        ((), {"layers": 1, "time_scale": 1.0}),
        ((2,), {"layers": 1, "time_scale": 1.0}),
        ((), {"layers": 1, "variant": "constraint"}),
    ):
        rock, solved = Rock(channels, shape, **options), {}
        space = rock.space(progress=lambda stage, _, total, log=solved: log.update({stage: total}))
        assert not space.update()
        counts = [len(values) for values in space.eigenvalues]
        changes = ((5, 4), spots(1e4)), ((0, 2), 1e4), ((2, 2), 0.1), ((4, 4), spots(1e3))
        for revision, (block, values) in enumerate(changes, 1):
            rock.set_block(block, values)
            assert space.update()
            assert not space.update()
            assert offline_of(space).revision == revision
            assert rock.V.mesh.comm.allreduce(solved["eigenproblems"]) == 1
            assert rock.V.mesh.comm.allreduce(solved["basis functions"]) <= 25
        built = rock.space()
        assert [len(values) for values in space.eigenvalues] != counts
        assert np.concatenate(space.eigenvalues) == pytest.approx(np.concatenate(built.eigenvalues))
        rock.check_coarse_matrix(space)
        errors = [rock.error(each, energy_error) for each in (space, built)]
        print(shape, options, errors)
        assert errors[0] < 1.1 * errors[1]


@pytest.mark.ranks(1, 2)
def test_a_loaded_basis_with_a_sparse_coarse_matrix(channels, energy_error, tmp_path, monkeypatch):
    monkeypatch.setattr("cem_dolfinx.blocks.sharing.WHOLE_LIMIT", 10)
    rock = Rock(channels, layers=1)
    rock.space().save(tmp_path / "before")
    space = rock.space(load_from=tmp_path / "before")
    rock.set_block((1, 3), spots(1e4))
    assert space.update()
    rock.check_coarse_matrix(space)
    assert rock.error(space, energy_error) < 1.15 * rock.error(rock.space(), energy_error)
    space.save(tmp_path / "after")
    assert rock.space(load_from=tmp_path / "after").dimension == space.dimension
    with pytest.raises(InputError, match="different energy form"):
        rock.space(load_from=tmp_path / "before")


def test_changes_everywhere_give_the_basis_of_a_build(channels):
    rock = Rock(channels, layers=1)
    space = rock.space()

    def rescale():
        rock.factor.value = 1e-12

    def reverse():
        rock.kappa.x.array[:] = 1e4 / rock.kappa.x.array

    def outgrow_single_precision():
        rock.set_block((4, 4), 1e10)

    for change in (rescale, reverse, outgrow_single_precision):
        change()
        assert space.update()
        found, built = (each.basis_function(9, 1).x.array for each in (space, rock.space()))
        assert np.array_equal(found, built)


def test_a_reaction_that_appears_in_a_constant_on_a_few_cells(channels, energy_error):
    rock, solved = Rock(channels, layers=1), {}
    rate, x = fem.Constant(rock.V.mesh, 0.0), ufl.SpatialCoordinate(rock.V.mesh)
    reaction = ufl.conditional(ufl.And(x[0] > 0.9, x[1] > 0.9), rate, 0) * rock.u * rock.v * dx
    rock.a = rock.energy + reaction
    rock.options["reaction"] = reaction
    space = rock.space(progress=lambda stage, _, total: solved.update({stage: total}))
    for rate.value in (1e4, 10.0, 0.0):
        assert space.update()
        assert solved["eigenproblems"] == 1
        assert rock.error(space, energy_error) < 1.1 * rock.error(rock.space(), energy_error)


@pytest.mark.ranks(1, 2)
def test_a_failed_update_leaves_the_space_as_it_was(channels):
    rock = Rock(channels, layers=1)
    space, before = rock.space(), rock.kappa.x.array.copy()
    rock.set_block((6, 6), -1.0)
    for _ in range(2):
        with pytest.raises(InputError, match="negative on block 54"):
            space.update()
    assert rock.V.mesh.comm.allreduce(int((rock.kappa.x.array < 0).sum())) >= 2 * SIDE**2
    rock.kappa.x.array[:] = before
    assert not space.update()
    rock.check_coarse_matrix(space)
