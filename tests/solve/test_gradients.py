"""Taylor tests of the adjoint, for each kind of form and of parameter."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import avg, dS, ds, dx, grad, inner, jump

from cem_dolfinx import (
    CemWarning,
    FineGrid,
    InputError,
    MultiscaleProblem,
    MultiscaleSpace,
    TransientProblem,
    taylor_test,
)
from cem_dolfinx.solve.time import trajectory

TIGHT = {"petsc_options": {"snes_rtol": 1e-10}}
pytestmark = pytest.mark.filterwarnings("ignore:the (estimated energy|gradient may)")


@pytest.fixture(scope="module")
def domain():
    corners, ghosts = [(0.0, 0.0), (1.0, 0.4)], mesh.GhostMode.shared_facet
    return mesh.create_rectangle(MPI.COMM_WORLD, corners, (12, 12), ghost_mode=ghosts)


def function(domain, element, values):
    made = fem.Function(fem.functionspace(domain, element))
    made.interpolate(values)
    return made


def channels(domain):
    return function(domain, ("DG", 0), lambda x: np.where(x[1] % 0.2 < 0.04, 50.0, 1 + x[0]))


def left(x):
    return np.isclose(x[0], 0)


def space_of(kind, V, bcs, kappa):
    """A multiscale one is fixed: it follows no coefficient, and gets no corrector."""
    if kind == "fine":
        return FineGrid(V, bcs=bcs), TIGHT
    energy = kappa * inner(grad(ufl.TrialFunction(V)), grad(ufl.TestFunction(V))) * dx
    space = MultiscaleSpace(energy, blocks=(3, 3), bcs=bcs, layers=1, follow=False)
    return space, TIGHT | {"corrector_tolerance": None}


def assert_second_order(evaluate, parameters):
    """On one rank each alone, so that no large one can hide another. On more, all at once."""
    for some in [[each] for each in parameters] if MPI.COMM_WORLD.size == 1 else [parameters]:
        orders = taylor_test(lambda some=some: evaluate(some), some, size=0.01, halvings=2)
        np.testing.assert_allclose(orders, 2, atol=0.1)


def steady(problem, objective):
    def evaluate(parameters):
        problem.solve()
        return problem.gradient(objective, parameters)

    return evaluate


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("kind", ["fine", "fixed"])
def test_a_steady_form_with_convection_and_facets(domain, kind):
    V, kappa = fem.functionspace(domain, ("Lagrange", 1)), channels(domain)
    inlet = fem.Function(V)
    inlet.interpolate(lambda x: 1 + x[1])
    wind, robin, outlet = (fem.Constant(domain, value) for value in ((2.0, 1.0), 3.0, 0.4))
    target = function(domain, ("DG", 0), lambda x: x[0])
    bcs = [
        fem.dirichletbc(inlet, fem.locate_dofs_geometrical(V, left)),
        fem.dirichletbc(outlet, fem.locate_dofs_geometrical(V, lambda x: x[0] > 0.99), V),
    ]
    u, v = fem.Function(V), ufl.TestFunction(V)
    F = kappa * (1 + u**2) * inner(grad(u), grad(v)) * dx + inner(wind, grad(u)) * v * dx
    F += robin * u * v * ds + 1e-3 * avg(kappa) * inner(jump(grad(u)), jump(grad(v))) * dS
    space, options = space_of(kind, V, bcs, kappa)
    problem = MultiscaleProblem(F, u, space, **options)
    objective = (u - target) ** 2 * dx + robin * u**3 * ds
    assert_second_order(steady(problem, objective), [kappa, wind, robin, inlet, outlet, target])


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("kind", ["fine", "fixed"])
def test_a_mixed_form_with_a_vector(domain, kind):
    parts = [basix.ufl.element("Lagrange", "triangle", 1, shape=shape) for shape in ((2,), ())]
    V, kappa = fem.functionspace(domain, basix.ufl.mixed_element(parts)), channels(domain)
    moved = fem.Function(V.sub(0).collapse()[0])
    moved.interpolate(lambda x: [0.1 + x[1], 0.2 + 0 * x[1]])
    level, coupling = fem.Constant(domain, 0.5), fem.Constant(domain, 2.0)
    side = mesh.locate_entities_boundary(domain, 1, left)
    pairs = fem.locate_dofs_topological((V.sub(0), moved.function_space), 1, side)
    bcs = [
        fem.dirichletbc(moved, pairs, V.sub(0)),
        fem.dirichletbc(level, fem.locate_dofs_topological(V.sub(1), 1, side), V.sub(1)),
    ]
    w = fem.Function(V)
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(V)
    F = kappa * (inner(grad(u), grad(v)) + inner(grad(p), grad(q))) * dx
    F += (-coupling * p**2 * ufl.div(v) + u[0] * q) * dx
    space, options = space_of(kind, V, bcs, kappa)
    problem = MultiscaleProblem(F, w, space, **options)
    objective = (inner(u, u) + p**2) * dx
    assert_second_order(steady(problem, objective), [kappa, coupling, moved, level])


class Heating:
    """Nonlinear in its storage and its flux, with a source that `update` switches off."""

    def __init__(self, domain, kind, scheme="euler", steps=(0.02, 0.05, 0.01, 0.04)):
        self.V = V = fem.functionspace(domain, ("Lagrange", 1))
        self.kappa, self.u, self.old, self.older = channels(domain), *map(fem.Function, [V] * 3)
        self.wall, self.capacity, self.on, dt = (
            fem.Constant(domain, x) for x in (0.3, 2.0, 1.0, 1.0)
        )
        self.u.interpolate(lambda x: 0.3 + x[0])
        self.older.interpolate(lambda x: 0.3 + 0.9 * x[0])
        bcs = [fem.dirichletbc(self.wall, fem.locate_dofs_geometrical(V, left), V)]
        u, v, previous = self.u, ufl.TestFunction(V), [self.old]
        gain = ufl.exp(u) - ufl.exp(self.old)
        if scheme == "two states":
            previous, steps = [self.old, self.older], [0.02] * len(steps)
            gain = 1.5 * gain - 0.5 * (ufl.exp(self.old) - ufl.exp(self.older))
        self.F = self.capacity * gain / dt * v * dx - 5 * self.on * v * dx
        self.F += 0.1 * self.kappa * (1 + u**2) * inner(grad(u), grad(v)) * dx
        self.space, self.options = space_of(kind, V, bcs, self.kappa)
        self.options |= {"steps": steps, "previous": previous, "dt": dt, "update": self.update}
        if scheme == "sub-steps":  # the limit fixes them
            self.options = self.options | {"time_tolerance": 0.5, "step_limits": [(0.0, 0.01)]}
        self.objective = self.capacity * u**2 * dx

    def update(self, start, end):
        self.on.value = float(end < 0.0701)

    def __call__(self, parameters):
        with TransientProblem(self.F, self.u, self.space, **self.options) as problem:
            return problem.gradient(self.objective, parameters)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("kind", ["fine", "fixed"])
@pytest.mark.parametrize("scheme", ["euler", "two states", "sub-steps"])
def test_a_transient_form(domain, kind, scheme):
    run = Heating(domain, kind, scheme)
    earlier = [run.older] * (scheme == "two states")
    assert_second_order(run, [run.kappa, run.capacity, run.wall, run.u, *earlier])


def test_the_value_is_the_sum_over_the_steps_and_a_wrong_gradient_is_of_first_order(domain):
    run = Heating(domain, "fine")
    value, _ = run([run.capacity])
    wrong = taylor_test(
        lambda: (run([run.capacity])[0], [1.2 * run([run.capacity])[1][0]]), [run.capacity]
    )
    np.testing.assert_allclose(wrong, 1, atol=0.1)
    steps = TransientProblem(run.F, run.u, run.space, outputs={"g": run.objective}, **run.options)
    assert value == pytest.approx(sum(step.outputs["g"] for step in steps.finish()), rel=1e-9)


@pytest.mark.parametrize("scheme", ["two states", "sub-steps"])
def test_a_run_too_long_to_keep_is_replayed(domain, monkeypatch, scheme):
    run = Heating(domain, "fine", scheme, steps=[0.02] * (21 if scheme == "two states" else 6))
    _, expected = run([run.kappa, run.u])
    monkeypatch.setattr(trajectory, "_MEMORY", 0)
    counts, add = [], trajectory.Trajectory.add

    def counted(self, *arguments):
        add(self, *arguments)
        counts.append(len(self._states))

    monkeypatch.setattr(trajectory.Trajectory, "add", counted)
    for found, right in zip(run([run.kappa, run.u])[1], expected, strict=True):
        np.testing.assert_allclose(found, right, atol=1e-7 * np.abs(right).max())
    assert max(counts) <= 8 < 21 < len(counts)


@pytest.mark.ranks(1, 2)
def test_the_adjoint_gets_its_own_correctors_or_warns():
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 32, 32)
    V, kappa = fem.functionspace(domain, ("Lagrange", 1)), channels(domain)
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, left), V)]
    probe = function(domain, ("DG", 0), lambda x: np.hypot(x[0] - 0.6, x[1] - 0.3) < 0.04)
    u, v = fem.Function(V), ufl.TestFunction(V)
    F = kappa * inner(grad(u), grad(v)) * dx - v * dx
    energy = kappa * inner(grad(ufl.TrialFunction(V)), grad(v)) * dx
    space = MultiscaleSpace(energy, blocks=(4, 4), bcs=bcs)

    def gradient(space, **options):
        found = steady(MultiscaleProblem(F, u, space, **options), probe * u * dx)([kappa])[1][0]
        return np.concatenate(domain.comm.allgather(found * kappa.x.array))

    fine = gradient(FineGrid(V, bcs=bcs))
    assert np.abs(gradient(space) - fine).sum() < 0.03 * np.abs(fine).sum()
    if domain.comm.size == 1:
        with pytest.warns(CemWarning, match="gradient may be far"):
            gradient(space, corrector_tolerance=None)


def test_what_cannot_be_differentiated_is_refused(domain):
    run = Heating(domain, "fine")
    with pytest.raises(InputError, match=r"parameters\[1\]: neither F"):
        run([run.kappa, fem.Constant(domain, 1.0)])
    with pytest.raises(InputError, match="give u"):
        run([run.old])

    def drifting(start, end):
        run.kappa.x.array[:] *= 1.01

    run.options = run.options | {"update": drifting}
    with pytest.raises(InputError, match="from the time alone"):
        run([run.capacity])
    problem = MultiscaleProblem(run.F, run.u, run.space)
    with pytest.raises(InputError, match="solve"):
        problem.gradient(run.objective, [run.kappa])
    problem.solve()
    run.capacity.value = 3.0
    with pytest.raises(InputError, match="changed since"):
        problem.gradient(run.objective, [run.kappa])
