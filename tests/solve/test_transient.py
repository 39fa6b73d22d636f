from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh
from ufl import grad, inner

from cem_dolfinx import (
    CemWarning,
    FineGrid,
    InputError,
    LinearModel,
    Loading,
    MultiscaleSpace,
    SolverError,
    TransientProblem,
)

WORLD = MPI.COMM_WORLD
dx = ufl.dx(degree=2)


class Plate:
    """Nonlinear heat flow in a square that is held at x = 0."""

    def __init__(self, channels, comm=WORLD, cells=24):
        domain = mesh.create_unit_square(comm, cells, cells)
        self.V = V = fem.functionspace(domain, ("Lagrange", 1))
        self.kappa, self.v, self.w = (
            channels(domain, 1e3),
            ufl.TestFunction(V),
            ufl.TrialFunction(V),
        )
        self.dt, self.heating, self.wall = (fem.Constant(domain, 0.0) for _ in range(3))
        left = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
        self.bcs = [fem.dirichletbc(self.wall, left, V)]
        self.energy = self.kappa * inner(grad(self.w), grad(self.v)) * dx
        self.mass = self.w * self.v * dx

    def space(self):
        return MultiscaleSpace(
            self.energy, bcs=self.bcs, blocks=(4, 4), layers=1, mass=self.mass, time_scale=0.1
        )

    def update(self, start, end):
        self.heating.value, self.wall.value = 4.0 * (start < 0.05 - 1e-9), end

    def problem(self, space, steps=(0.02,) * 6, **options):
        u, old = fem.Function(self.V), fem.Function(self.V)
        flux = self.kappa * (1 + 4 * u**2) * inner(grad(u), grad(self.v))
        F = (((u - old) / self.dt - self.heating) * self.v + flux) * dx
        options = {"update": self.update, "breaks": [0.05], "outputs": {"heat": u * dx}} | options
        return TransientProblem(F, u, space, steps=steps, previous=old, dt=self.dt, **options)

    def error(self, multiscale, fine):
        squares = np.zeros(2)
        for _ in range(multiscale.step, 6):
            multiscale.advance()
            fine.advance()
            for n, f in enumerate((multiscale.u - fine.u, fine.u)):
                squares[n] += WORLD.allreduce(fem.assemble_scalar(fem.form(self.energy(f, f))))
        return np.sqrt(squares[0] / squares[1])


@pytest.mark.ranks(1, 2)
def test_the_estimate_is_summed_over_the_steps(channels):
    plate = Plate(channels)
    space, grid = plate.space(), FineGrid(plate.V, bcs=plate.bcs)
    for options, bound in (({"corrector_tolerance": None}, 0.05), ({"tolerance": 1e-3}, 1e-3)):
        multiscale = plate.problem(space, **options)
        error = plate.error(multiscale, plate.problem(grid))
        assert error < bound
        assert 0.9 < multiscale.estimated_error / error < 1.6


def test_the_rock_may_change_between_steps(channels):
    plate = Plate(channels)
    before = plate.kappa.x.array.copy()
    after = before[::-1].copy()

    def update(start, end):
        plate.update(start, end)
        plate.kappa.x.array[:] = after if start > 0.07 else before

    multiscale = plate.problem(plate.space(), update=update)
    error = plate.error(multiscale, plate.problem(FineGrid(plate.V, bcs=plate.bcs), update=update))
    assert error < multiscale.estimated_error < 0.02


def test_a_poor_run_warns_at_its_end(channels):
    plate = Plate(channels)
    poor = MultiscaleSpace(plate.energy, bcs=plate.bcs, blocks=(3, 3), layers=1, variant="relaxed")
    for estimate in (True, "sampled"):
        with pytest.warns(CemWarning, match="the estimated energy error is"):
            plate.problem(poor, corrector_tolerance=None, estimate=estimate).finish()


@pytest.mark.ranks(1, 2)
def test_a_step_is_split_at_a_break_and_functionals_are_reported(channels):
    plate = Plate(channels)
    plate.bcs = []
    for space in (FineGrid(plate.V), plate.space()):
        steps = plate.problem(space).finish()
        assert [len(step.parts) for step in steps] == [1, 1, 2, 1, 1, 1]
        heat = [4 * min(step.time, 0.05) for step in steps]
        assert [step.outputs["heat"] for step in steps] == pytest.approx(heat, rel=1e-5)


def test_a_step_that_fails_is_halved(channels):
    plate = Plate(channels, cells=8)
    grid, few = FineGrid(plate.V, bcs=plate.bcs), {"snes_max_it": 4}
    options = {"breaks": (), "update": lambda start, end: setattr(plate.heating, "value", 40.0)}
    step = plate.problem(grid, [0.5], petsc_options=few, **options).advance()
    lengths = [length for length, _ in step.parts]
    assert len(lengths) > 1
    assert sum(lengths) == 0.5
    whole = plate.problem(grid, lengths, **options).finish()[-1]
    assert step.outputs == pytest.approx(whole.outputs, rel=1e-5)
    hopeless = plate.problem(grid, [0.5], petsc_options={"snes_max_it": 1}, **options)
    with pytest.raises(SolverError, match=r"step 1: .*in 256 parts"):
        hopeless.advance()
    with pytest.raises(SolverError, match="failed already"):
        hopeless.advance()


@pytest.mark.ranks(1, 2)
def test_a_state_continues_on_any_number_of_ranks(channels):
    plate, alone = Plate(channels), Plate(channels, MPI.COMM_SELF)
    first, second = plate.problem(plate.space()), alone.problem(alone.space())
    for _ in range(3):
        first.advance()
    second.restore(WORLD.bcast(first.state()))
    assert second.time == first.time
    assert second.finish()[-1].outputs == pytest.approx(first.finish()[-1].outputs, rel=1e-4)
    assert second.estimated_error == pytest.approx(first.estimated_error, rel=0.1)
    with pytest.raises(InputError, match="not that of a problem on this"):
        first.restarted().restore({"field_u": np.zeros(3), "step": 1})


@pytest.mark.ranks(1, 2)
def test_a_standing_wave_keeps_its_exact_phase():
    domain = mesh.create_unit_square(WORLD, 32, 32, mesh.CellType.quadrilateral)
    V, dt, step = fem.functionspace(domain, ("Lagrange", 1)), fem.Constant(domain, 0.0), 0.02
    u, old, older, shape = (fem.Function(V) for _ in range(4))
    v, w = ufl.TestFunction(V), ufl.TrialFunction(V)
    shape.interpolate(lambda x: np.cos(np.pi * x[0]) * np.cos(np.pi * x[1]))
    frequency = np.sqrt(2) * np.pi
    u.x.array[:], older.x.array[:] = shape.x.array, np.cos(frequency * step) * shape.x.array
    middle = (u + 2 * old + older) / 4
    F = ((u - 2 * old + older) / dt**2 * v + inner(grad(middle), grad(v))) * dx
    space = MultiscaleSpace(inner(grad(w), grad(v)) * dx, blocks=(4, 4))
    options = {"previous": [old, older], "dt": dt, "outputs": {"height": 4 * u * shape * dx}}
    problem = TransientProblem(F, u, space, steps=[step] * 40, tolerance=0.01, **options)
    heights = [found.outputs["height"] for found in problem.finish()]
    assert heights == pytest.approx(np.cos(frequency * step * np.arange(1, 41)), abs=0.01)
    assert problem.estimated_error < 0.01
    with pytest.raises(InputError, match="all steps must be alike"):
        problem.restarted(steps=[step, 2 * step])


class Heater(Loading):
    power = 0.0

    def amplitudes(self, readings):
        return np.full(readings.shape, self.power)


@pytest.mark.ranks(1, 2)
def test_a_users_linear_model_runs_as_the_flow_model_does(channels):
    plate = Plate(channels)
    points = plate.V.tabulate_dof_coordinates()[: plate.V.dofmap.index_map.size_local]
    column = np.linalg.norm(points - [0.75, 0.5, 0], axis=1) < 1e-9
    heater = Heater(sp.csc_array(column[:, None] * 1.0), column_names=["heater"])
    plate.bcs, readings = [], []
    for space in (plate.space(), FineGrid(plate.V, energy=plate.energy, mass=plate.mass)):
        u = fem.Function(plate.V)
        problem = TransientProblem(
            None,
            u,
            space,
            steps=[0.02] * 5,
            update=lambda start, end: setattr(heater, "power", 1 + end),
            outputs={"heat": 3 * u * dx},
            loading=heater,
            linear=LinearModel(capacity=3.0),
        )
        steps = problem.finish()
        assert steps[-1].outputs["heat"] == pytest.approx(0.02 * 5.3, rel=1e-5)
        readings.append([step.parts[0][1][0] for step in steps])
    assert readings[0] == pytest.approx(readings[1], rel=1e-3)


def test_wrong_arguments_are_refused_by_name(channels):
    plate = Plate(channels, cells=4)
    u, old, grid = fem.Function(plate.V), fem.Function(plate.V), FineGrid(plate.V)
    F = (u - old) / plate.dt * plate.v * dx
    usual = {"steps": [1.0], "previous": old, "dt": plate.dt}
    for change, message in (
        ({"steps": [1.0, -1.0]}, "steps"),
        ({"previous": u}, "previous"),
        ({"previous": fem.Function(plate.V)}, "does not depend on `previous`"),
        ({"dt": plate.wall}, "does not depend on dt"),
        ({"outputs": {"load": F}}, "'load'"),
        ({"tolerance": 2.0}, "tolerance"),
        ({"linear": LinearModel()}, "`energy` and `mass`"),
    ):
        with pytest.raises(InputError, match=message):
            TransientProblem(F, u, grid, **(usual | change))
