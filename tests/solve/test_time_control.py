"""Steps that control their error, against exact solutions."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.integrate import solve_ivp
from ufl import dx, grad, inner

from cem_dolfinx import FineGrid, InputError, MultiscaleProblem, MultiscaleSpace, TransientProblem


@pytest.fixture(scope="module")
def V():
    return fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 8, 8), ("Lagrange", 1))


class Tank:
    """A uniform u with d exp(u) / dt = 3 sin(4 t) + 4 - 2 u^2, which is an ODE."""

    def __init__(self, V, lagged=False):
        self.u, self.old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        self.dt, self.source, self.V = fem.Constant(V.mesh, 1.0), fem.Constant(V.mesh, 0.0), V
        u = self.u
        self.F = (ufl.exp(u) - ufl.exp(self.old)) * v * dx
        sink = 2 * u * abs(self.old if lagged else u)
        self.F += self.dt * (inner(grad(u), grad(v)) + (sink - self.source) * v) * dx

    def update(self, start, end):
        self.source.value = 3 * np.sin(4 * end) + 4

    def problem(self, steps, **options):
        self.u.x.array[:] = 0.0
        given = {"previous": self.old, "dt": self.dt, "update": self.update, "steps": steps}
        outputs = {"u": self.u * dx}
        return TransientProblem(
            self.F, self.u, FineGrid(self.V), outputs=outputs, **given, **options
        )

    def error(self, steps, **options):
        times, problem = np.cumsum(steps), self.problem(steps, **options)
        found = [step.outputs["u"] for step in problem.finish()]

        def slope(t, u):
            return (3 * np.sin(4 * t) + 4 - 2 * u**2) / np.exp(u)

        exact = solve_ivp(slope, (0, times[-1]), [0.0], t_eval=times, rtol=1e-11, atol=1e-12).y[0]
        return np.abs(found - exact).max() / exact.max(), problem


def test_the_scheme_is_of_second_order_with_nonlinear_storage(V):
    errors = [
        Tank(V).error([1.0], time_tolerance=0.9, step_limits=[(0.0, size)])[0]
        for size in (1 / 10, 1 / 20, 1 / 40)
    ]
    np.testing.assert_allclose(-np.diff(np.log2(errors)), 2, atol=0.2)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-3])
def test_the_tolerance_is_met_on_long_uneven_steps(V, tolerance):
    error, problem = Tank(V).error([0.3, 2.0, 0.1, 1.5], time_tolerance=tolerance)
    assert error < problem.time_error < tolerance
    assert error > tolerance / 300
    assert Tank(V).error([0.3, 2.0, 0.1, 1.5])[0] > 0.05


@pytest.mark.ranks(1, 2)
def test_a_restored_run_takes_the_same_sub_steps(V):
    tank, steps = Tank(V), [0.3, 1.0, 0.5]
    whole = tank.problem(steps, time_tolerance=3e-3).finish()
    first = tank.problem(steps, time_tolerance=3e-3)
    first.advance()
    second = tank.problem(steps, time_tolerance=3e-3)
    second.restore(first.state())
    for found, expected in zip(second.finish(), whole[1:], strict=True):
        assert found.substeps == expected.substeps > 1
        assert found.outputs["u"] == pytest.approx(expected.outputs["u"], rel=1e-6)
    with pytest.raises(InputError, match="time tolerance"):
        tank.problem(steps).restore(first.state())


def test_a_form_that_is_no_step_of_backward_euler_is_refused(V):
    with pytest.raises(InputError, match="only in the time derivative"):
        Tank(V, lagged=True).problem([1.0], time_tolerance=0.01)


@pytest.mark.filterwarnings("ignore::cem_dolfinx.CemWarning")
def test_a_run_owns_what_it_adds(V):
    u, v, kappa = fem.Function(V), ufl.TestFunction(V), fem.Function(V)
    kappa.x.array[:] = 1.0
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 0.01), V)]
    energy = kappa * inner(grad(ufl.TrialFunction(V)), grad(v)) * dx
    space = MultiscaleSpace(energy, blocks=(2, 2), bcs=bcs, follow=False)
    F, size = (
        ufl.action(energy, u) - ufl.sin(9 * ufl.SpatialCoordinate(V.mesh)[1]) * v * dx,
        space.dimension,
    )

    def plain():
        u.x.array[:] = 0.0
        return MultiscaleProblem(F, u, space, corrector_tolerance=None).solve().x.array.copy()

    first, enriched = plain(), MultiscaleProblem(F, u, space, tolerance=1e-5)
    assert np.abs(enriched.solve().x.array - first).max() > 1e-3 * np.abs(first).max()
    assert space.dimension > size
    space.reset()
    assert space.dimension == size
    enriched.solve()
    np.testing.assert_allclose(plain(), first, atol=1e-7 * np.abs(first).max())

    basis = space.basis_function(0).x.array.copy()
    kappa.interpolate(lambda x: 1 + 9 * x[1])
    assert np.abs(plain()).max() < 0.9 * np.abs(first).max()
    assert np.array_equal(space.basis_function(0).x.array, basis)
