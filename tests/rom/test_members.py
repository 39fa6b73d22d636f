"""Scenarios that set Functions, and what no sample can see, against plain DOLFINx."""

import weakref

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from ufl import grad, inner

from cem_dolfinx import InputError, MultiscaleSpace, ReducedModel, TransientProblem
from cem_dolfinx.rom import learner, training

STEPS, TOLERANCE = [0.04] * 3, 0.03


class Pond:
    """Rain on rock with a channel. A small drain opens above a level."""

    def __init__(self, n=24):
        domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
        V, dx = fem.functionspace(domain, ("Lagrange", 1)), ufl.dx(degree=2)
        self.k = fem.Function(fem.functionspace(domain, ("DG", 0)))
        self.k.interpolate(lambda x: np.where((abs(x[1] - 0.8) < 0.05) & (x[0] > 0.2), 1e3, 1.0))
        self.u, self.old, self.inlet = u, old, _ = [fem.Function(V) for _ in range(3)]
        self.dt, self.rain, self.level = (fem.Constant(domain, c) for c in (0.04, 10.0, 9.0))
        v, w, x = ufl.TestFunction(V), ufl.TrialFunction(V), ufl.SpatialCoordinate(domain)
        here = ufl.conditional((x[0] - 0.6) ** 2 + (x[1] - 0.4) ** 2 < 0.03**2, 1e4, 0.0)
        drain = here * ufl.max_value(u - self.level, 0)
        self.F = ((u - old) / self.dt - self.rain + drain) * v * dx
        self.F += self.k * (1 + u**2) * inner(grad(u), grad(v)) * dx
        self.left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
        self.bcs = [fem.dirichletbc(self.inlet, self.left)]
        self.energy, self.mass = self.k * inner(grad(w), grad(v)) * dx, w * v * dx
        self.outputs = {"drained": drain * dx, "weighted": self.k * u * dx}
        self.space = MultiscaleSpace(
            self.energy, bcs=self.bcs, blocks=(3, 3), mass=self.mass, time_scale=0.2
        )

    def model(self, update=None, **options):
        self.u.x.array[:] = 0.0
        stepping = {"steps": STEPS, "previous": self.old, "dt": self.dt, "update": update}
        problem = TransientProblem(self.F, self.u, self.space, **stepping)
        return ReducedModel(problem, outputs=self.outputs, **options)

    def rock(self, seed):
        x, y, _ = self.k.function_space.tabulate_dof_coordinates().T
        a = np.random.default_rng(seed).normal(size=4)
        return self.k.x.array * np.exp(a @ [np.cos(3 * x), np.cos(3 * y), x * y, np.sin(5 * y)] / 2)

    def errors(self, scenario, results, number):
        """In energy, and the largest of the outputs at the last step."""
        fields = [results.field(number, step) for step in range(len(STEPS))]
        arrays = {key: key.value if hasattr(key, "value") else key.x.array for key in scenario}
        saved = {key: array.copy() for key, array in arrays.items()}
        for key, value in scenario.items():
            arrays[key][...] = value
        options = {"ksp_type": "preonly", "pc_type": "lu", "snes_error_if_not_converged": True}
        u, found = self.u, self.u.copy()
        fine = NonlinearProblem(
            self.F, u, bcs=self.bcs, petsc_options_prefix="f", petsc_options=options
        )
        u.x.array[:], squares = 0.0, np.zeros(2)
        for field in fields:
            self.old.x.array[:] = u.x.array
            fine.solve()
            found.x.array[:] = field.x.array - u.x.array
            squares += [total(self.energy(f, f)) for f in (found, u)]
        exact = np.array([total(form) for form in self.outputs.values()])
        ours = np.array([values[number, -1] for values in results.outputs.values()])
        for key, array in arrays.items():
            array[...] = saved[key]
        return np.sqrt(squares[0] / squares[1]), (np.abs(ours - exact) / (exact + 1e-12)).max()


def total(form):
    return MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(form)))


@pytest.mark.ranks(1, 2)
def test_a_drain_that_training_never_opened_is_seen():
    pond = Pond()
    model = pond.model()
    # Each number lies within the learnt range. Only together do they open the drain.
    dry = [{pond.rain: rain, pond.level: 0.15 * rain} for rain in np.linspace(2, 14, 12)]
    assert model.run(dry).reduced.sum() >= 8
    wet = {pond.rain: 14.0, pond.level: 0.4}
    results = model.run([wet])
    assert results.outputs["drained"][0, -1] > 1
    assert max(pond.errors(wet, results, 0)) < TOLERANCE


@pytest.mark.ranks(1, 2)
def test_members_come_one_at_a_time_and_build_no_basis(monkeypatch):
    """The sample is far too small for them, so the whole mesh must correct it."""
    monkeypatch.setattr(training, "_MOST", 150)
    monkeypatch.setattr(learner, "_MEMBER_SAMPLED", 0.0)
    pond, alive = Pond(), []

    def members():
        for seed in range(40):
            assert sum(each() is not None for each in alive) <= 1
            alive.append(weakref.ref(rock := pond.rock(seed)))
            yield {pond.k: rock, pond.rain: 8 + seed / 10}

    before, model = pond.k.x.array.copy(), pond.model()
    monkeypatch.setattr(pond.space, "update", lambda: pytest.fail("the basis was to stay"))
    results = model.run(members())
    assert np.array_equal(pond.k.x.array, before)
    assert results.reduced.sum() >= 32
    for number in np.argsort(results.indicators * results.reduced)[-3:].tolist():
        member = {pond.k: pond.rock(number), pond.rain: 8 + number / 10}
        assert max(pond.errors(member, results, number)) < TOLERANCE


def test_the_space_follows_a_member_whose_channels_have_moved():
    pond = Pond()
    x, y, _ = pond.k.function_space.tabulate_dof_coordinates().T
    moved = {pond.k: np.where((np.sin(25 * y) > 0.6) & (x > 0.1) & (x < 0.9), 1e6, 0.1)}
    results = pond.model(tolerance=0.01).run([moved])
    assert results.indicators[0] <= 0.01
    assert max(pond.errors(moved, results, 0)) < 0.01


@pytest.mark.ranks(1, 2)
def test_a_function_that_changes_and_returns_is_seen():
    pond = Pond(8)

    def pulse(start, end):
        pond.inlet.x.array[:] = end < 0.05

    for results in (pond.model(pulse).run([{pond.rain: 1.0}] * 9), pond.model().run([pulse])):
        assert not results.reduced.any()
        for step, value in enumerate((1, 0)):
            assert results.field(-1, step).x.array[pond.left] == pytest.approx(value)
    with pytest.raises(InputError, match="a Function that the problem's update sets too"):
        pond.model(pulse).run([{pond.inlet: 2.0}])


def test_scenarios_in_which_nothing_happens_end():
    pond = Pond(8)
    results = pond.model().run([{pond.rain: 0.0}] * 9 + [{pond.rain: 1.0}])
    assert not results.outputs["weighted"][:9].any()
    assert max(pond.errors({pond.rain: 1.0}, results, 9)) < TOLERANCE
