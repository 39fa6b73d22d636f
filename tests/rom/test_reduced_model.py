"""The reduced model of a user's form, against plain DOLFINx."""

import errno
import shutil
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from ufl import exp, grad, inner

from cem_dolfinx import (
    CemWarning,
    InputError,
    MultiscaleProblem,
    MultiscaleSpace,
    ReducedModel,
    TransientProblem,
)
from cem_dolfinx.rom import training

STEPS = [0.01, 0.01, 0.03, 0.03]


class Heat:
    """Nonlinear conduction in channels, with a heater, a radiating side and a warm inlet."""

    def __init__(self, n=24, comm=MPI.COMM_WORLD):
        self.comm = comm
        domain = mesh.create_unit_square(comm, n, n)
        V = fem.functionspace(domain, ("Lagrange", 1))
        self.kappa = fem.Function(fem.functionspace(domain, ("DG", 0)))
        self.kappa.interpolate(lambda x: np.where((x[1] % 0.5 < 0.1) & (x[0] > 0.25), 1e3, 1.0))
        self.u, self.old, v, w = (
            fem.Function(V),
            fem.Function(V),
            *map(ufl.Argument, [V, V], [0, 1]),
        )
        self.slope, self.power, self.inlet, self.dt = (fem.Constant(domain, 0.1) for _ in range(4))
        left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
        self.bcs = [fem.dirichletbc(self.inlet, left, V)]
        u, x, dx, ds = self.u, ufl.SpatialCoordinate(domain), ufl.dx(degree=2), ufl.ds(degree=2)
        k = self.kappa * exp(self.slope * u * ufl.conditional(self.kappa > 10, -1, 1))
        spot = exp(-((x[0] - 0.6) ** 2 + (x[1] - 0.3) ** 2) / 0.02)
        self.steady = (k * inner(grad(u), grad(v)) - self.power * spot * v) * dx + u**3 * v * ds
        self.F = self.steady + (u - self.old) / self.dt * v * dx
        self.energy = self.kappa * inner(grad(w), grad(v)) * dx
        self.space = MultiscaleSpace(
            self.energy, bcs=self.bcs, blocks=(4, 4), mass=w * v * dx, time_scale=0.1
        )
        self.outputs = {"mean": u * dx, "radiated": u**3 * ds}

    def model(self, **options):
        stepping = {"steps": STEPS, "previous": self.old, "dt": self.dt, "outputs": self.outputs}
        self.u.x.array[:] = 0.0
        return ReducedModel(TransientProblem(self.F, self.u, self.space, **stepping), **options)

    def scenarios(self, count, seed=0):
        draws = np.random.default_rng(seed).uniform([0, 20, 0.2], [1, 80, 0.6], (count, 3))
        return [dict(zip((self.slope, self.power, self.inlet), d, strict=True)) for d in draws]

    def errors(self, scenario, results, number, *, steady=False):
        """In energy, and the largest of the outputs at the last step."""
        options = {"ksp_type": "preonly", "pc_type": "lu", "snes_error_if_not_converged": True}
        u, found, F = self.u, self.u.copy(), self.steady if steady else self.F
        fine = NonlinearProblem(F, u, bcs=self.bcs, petsc_options_prefix="f", petsc_options=options)
        u.x.array[:], squares = 0.0, np.zeros(2)
        for step, self.dt.value in enumerate(STEPS[:1] if steady else STEPS):
            for constant, value in scenario.items():
                constant.value = value[step] if np.ndim(value) else value
            self.old.x.array[:] = u.x.array
            fine.solve()
            found.x.array[:] = results.field(number, step).x.array
            squares += [self.total(self.energy(f, f)) for f in (found - u, u)]
        ratios = [results.outputs[n][number, -1] / self.total(f) for n, f in self.outputs.items()]
        return np.sqrt(squares[0] / squares[1]), np.abs(np.subtract(ratios, 1)).max()

    def total(self, form):
        return self.comm.allreduce(fem.assemble_scalar(fem.form(form)))


@pytest.mark.ranks(1, 2)
def test_scenarios_meet_the_tolerance_and_those_far_outside_fall_back():
    heat = Heat()
    model, scenarios = heat.model(tolerance=0.02), heat.scenarios(40)
    results = model.run(scenarios)
    assert model.trained == np.sum(~results.reduced) < 16
    assert model.sampled < 2 * 24 * 24
    for number in np.flatnonzero(results.reduced)[:4]:
        energy, outputs = heat.errors(scenarios[number], results, number)
        assert energy < results.indicators[number] <= 0.02
        assert outputs < 0.04  # one of them is a cube

    usual = scenarios[0]
    outside = [usual | {heat.power: 600.0}, usual | {heat.inlet: -1.0}, usual | {heat.slope: -1.0}]
    outside += [usual | {heat.power: [80, 20, 80, 20], heat.inlet: [0.2, 0.6, 0.2, 0.6]}]
    results = model.run(outside)
    assert not results.reduced[:3].any()
    for number, scenario in enumerate(outside):
        assert heat.errors(scenario, results, number)[0] < 0.02


def test_a_sample_that_is_too_small_grows_and_serves_the_next_call(monkeypatch):
    monkeypatch.setattr(training, "_PER_MODE", 1)
    monkeypatch.setattr(training, "_FEWEST", 50)
    heat = Heat()
    model = heat.model(tolerance=0.02)
    model.run(heat.scenarios(30))
    assert model.sampled > 100
    assert model.run(heat.scenarios(30, seed=1)).reduced.sum() >= 28

    beyond = [heat.scenarios(1)[0] | {heat.power: 100.0}]
    assert [model.run(beyond).reduced[0] for _ in range(2)] == [False, True]


def test_a_steady_problem():
    heat = Heat()
    model = ReducedModel(MultiscaleProblem(heat.steady, heat.u, heat.space), outputs=heat.outputs)
    scenarios = heat.scenarios(40)
    results = model.run(scenarios)
    assert results.reduced.sum() > 20
    number = int(results.reduced.argmax())
    assert max(heat.errors(scenarios[number], results, number, steady=True)) < 0.025


@pytest.mark.ranks(2)
def test_a_model_saved_on_two_ranks_loads_on_one(tmp_path):
    heat, path = Heat(), tmp_path / "model.npz"
    model = heat.model()
    model.run(heat.scenarios(30))
    model.save(path)
    first = model.run(heat.scenarios(4, seed=1))
    alone = Heat(comm=MPI.COMM_SELF)
    second = alone.model(load_from=path).run(alone.scenarios(4, seed=1))
    assert first.reduced.any()
    assert second.reduced[first.reduced].all()
    assert second.outputs["radiated"] == pytest.approx(first.outputs["radiated"], rel=5e-3)


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_model_loads_and_a_stale_one_is_refused(tmp_path, version):
    sample = Path(__file__).with_name(f"reduced_model_version_{version}.npz")
    heat, path = Heat(8), shutil.copy(sample, tmp_path)
    model, scenarios = heat.model(load_from=path), heat.scenarios(3, seed=1)
    assert model.trained > 0
    results = model.run(scenarios)
    assert results.reduced.any()
    assert max(heat.errors(scenarios[1], results, 1)) < 0.025

    heat.F += heat.u * heat.F.arguments()[0] * ufl.dx
    with pytest.raises(InputError, match="is stale: its form"):
        heat.model(load_from=path)
    Path(path).write_bytes(sample.read_bytes()[:2000])
    with pytest.raises(InputError, match="damaged or cut short"):
        heat.model(load_from=path)
    with pytest.raises(InputError, match="is not a reduced model: it is left as it is"):
        model.save(path)


@pytest.mark.ranks(1, 2)
def test_scenarios_that_cannot_be_run_are_refused():
    heat = Heat(8)
    model = heat.model()
    with pytest.raises(InputError, match="one for each of the 4 steps"):
        model.run([{heat.power: [1.0, 2.0]}])
    with pytest.raises(InputError, match="scenario 1: a value is not finite"):
        model.run([{heat.power: 1.0}, {heat.power: np.nan}])
    with pytest.raises(InputError, match="is not in the form"):
        model.run([{fem.Constant(heat.u.function_space.mesh, 1.0): 2.0}])
    with pytest.raises(InputError, match="scenario 0 gives a Function values of shape"):
        model.run([{heat.kappa: np.ones(3)}])
    with pytest.raises(InputError, match="is not in the form, or is one of its states"):
        model.run([{heat.old: heat.u.x.array}])
    with pytest.raises(InputError, match="scenario 1: a value is not finite"):
        model.run(iter([{heat.kappa: 1.0}, {heat.kappa: np.inf * heat.kappa.x.array}]))


def test_a_scenario_keeps_no_value_of_the_one_before():
    heat = Heat(8)
    heat.power.value = 30.0
    means = heat.model().run([{heat.power: 60.0}, {heat.slope: 0.1}, {heat.power: 30.0}]).outputs
    assert means["mean"][1] == pytest.approx(means["mean"][2], rel=0.01)
    assert heat.power.value == 30.0


def test_training_is_saved_as_it_goes_and_a_failed_save_costs_no_result(tmp_path, monkeypatch):
    def interrupt(stage, done, count):
        if done:
            raise KeyboardInterrupt

    def fill(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    heat, path = Heat(8), tmp_path / "model.npz"
    with pytest.raises(KeyboardInterrupt):
        heat.model().run(heat.scenarios(5), save_to=path, progress=interrupt)
    model, before = heat.model(load_from=path), path.read_bytes()
    assert model.trained == 1

    monkeypatch.setattr(np, "savez", fill)
    with pytest.warns(CemWarning, match="could not be saved .* No space left"):
        assert (model.run(heat.scenarios(3), save_to=path).indicators < 0.03).all()
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [before]
