"""A guess that costs nothing must still end in a solution. DOLFINx assembles the residuals here."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh
from ufl import grad, inner

from cem_dolfinx import FineGrid, LinearModel, Loading, MultiscaleSpace, TransientProblem
from cem_dolfinx.solve.spaces.coarse import CoarseSpace
from cem_dolfinx.solve.steps.predictor import Predictor

WORLD, STEPS, RATE = MPI.COMM_WORLD, 30, 0.05


class Heater(Loading):
    """It does not list its power among the controls."""

    power = 1.0

    def amplitudes(self, readings):
        return np.full(readings.shape, self.power)


class Slab:
    """Heat flow that is linear in exp(RATE u), held at x = 0."""

    def __init__(self, channels):
        domain = mesh.create_unit_square(WORLD, 24, 24)
        self.V = V = fem.functionspace(domain, ("Lagrange", 1))
        self.size, dx = V.dofmap.index_map.size_local, ufl.dx(degree=2)
        kappa, v, w = channels(domain, 1e3), ufl.TestFunction(V), ufl.TrialFunction(V)
        self.dt, self.hidden, self.wall = (fem.Constant(domain, 0.0) for _ in range(3))
        left = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
        self.forms = {
            "energy": kappa * inner(grad(w), grad(v)) * dx,
            "mass": w * v * dx,
            "bcs": [fem.dirichletbc(self.wall, left, V)],
        }
        self.space = MultiscaleSpace(**self.forms, blocks=(4, 4), layers=1, time_scale=0.1)
        self.u, self.old = fem.Function(V), fem.Function(V)
        new, old = ufl.exp(RATE * self.u), ufl.exp(RATE * self.old)
        flux = kappa * new * inner(grad(self.u), grad(v))
        self.F = (((new - old) / (RATE * self.dt) - self.hidden) * v + flux) * dx
        self.column = fem.assemble_vector(fem.form(v * dx))
        self.column.scatter_reverse(dolfinx.la.InsertMode.add)
        self.heater = Heater(sp.csc_array(self.column.array[: self.size, None]))

    def problem(self, space, update=None, steps=(0.02,) * STEPS, **options):
        self.u.x.array[:], self.hidden.value, self.wall.value, self.heater.power = 0, 0, 0, 1
        model = LinearModel(1.0, lambda u: np.expm1(RATE * u) / RATE, lambda u: np.exp(RATE * u))
        terms = {"previous": self.old, "dt": self.dt, "loading": self.heater, "linear": model}
        return TransientProblem(
            self.F, self.u, space, steps=steps, update=update, **terms, **options
        )

    def residual(self):
        vector = fem.assemble_vector(fem.form(self.F))
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        return (vector.array - self.heater.power * self.column.array)[: self.size]

    def tested(self, load):
        matrix = self.space.projection()
        coarse, fine = matrix.createVecs()
        fine.array_w[:] = load
        matrix.multTranspose(fine, coarse)
        size = coarse.norm()
        for each in (coarse, fine, matrix):
            each.destroy()
        return size


@pytest.mark.ranks(1, 2)
def test_every_step_solves_its_equation_whatever_changes_late(channels):
    slab = Slab(channels)
    changes = {
        "nothing": lambda time: None,
        "the form": lambda time: setattr(slab.hidden, "value", 2.0 * (time > 0.45)),
        "the loading": lambda time: setattr(slab.heater, "power", 1 - 2.0 * (time > 0.45)),
        "the boundary": lambda time: setattr(slab.wall, "value", max(time - 0.45, 0.0)),
    }
    for name, change in changes.items():
        steps = (0.02,) * 26 + (0.005, 0.05, 0.05, 0.05)
        problem = slab.problem(slab.space, lambda _, end, change=change: change(end), steps)
        for step in range(STEPS):
            problem.advance()
            assert slab.tested(slab.residual()) < 1e-4 * slab.tested(slab.heater.columns.data), (
                name,
                step,
            )


def test_a_smooth_run_needs_one_product_with_the_basis_a_step(channels, monkeypatch):
    slab, expand, products = Slab(channels), CoarseSpace.expand, []
    monkeypatch.setattr(CoarseSpace, "expand", lambda *a: products.append(1) or expand(*a))
    problem = slab.problem(slab.space)
    for _ in range(STEPS - 10):
        problem.advance()
    products.clear()
    iterations = sum(step.iterations for step in problem.finish())
    assert len(products) == iterations <= 11


def test_the_estimate_is_that_of_a_tight_solve_and_near_the_error(channels):
    slab, energies = Slab(channels), np.zeros(2)
    fine = slab.problem(FineGrid(slab.V, **slab.forms))
    fields = [fine.advance() and slab.u.copy() for _ in range(STEPS)]
    for estimate in ("sampled", True):
        tight = slab.problem(slab.space, estimate=estimate, petsc_options={"snes_rtol": 1e-10})
        tight.finish()
        usual, exact = slab.problem(slab.space, estimate=estimate), fem.Function(slab.V)
        squares = [fem.form(slab.forms["energy"](f, f)) for f in (slab.u - exact, exact)]
        for field in fields:
            usual.advance()
            exact.x.array[:] = field.x.array
            energies += [fem.assemble_scalar(square) for square in squares]
        assert usual.estimated_error == pytest.approx(tight.estimated_error, rel=0.01)
        assert 0.7 < usual.estimated_error / np.sqrt(energies[0] / energies[1]) < 2.5


def test_a_sum_of_few_decays_is_continued_exactly_and_its_field_too():
    random, predictor = np.random.default_rng(0), Predictor(lambda a, b: a.T @ b)
    modes, basis = random.normal(size=(20, 3)), random.normal(size=(50, 20))
    *earlier, following = (modes @ np.array([0.9, 0.5, 0.1]) ** n for n in range(9))
    for increment in earlier:
        predictor.record(increment, basis @ increment)
    fit = predictor.fitted()
    assert fit.increment == pytest.approx(following, abs=1e-7)
    assert fit.relative_misfit < 1e-7
    assert predictor.field_after(np.ones(50), fit) == pytest.approx(1 + basis @ fit.increment)
    predictor.record(following)
    assert predictor.field_after(np.ones(50), predictor.fitted()) is None
