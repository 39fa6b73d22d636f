"""Makes the stored files of a release, and what that release computes from them.

    python tests/stored/samples.py tests/stored/NAME.zip

The tests beside this file give the same commands and the same problem to today's code.
"""

import shutil
import sys
import tempfile
from contextlib import chdir
from pathlib import Path
from unittest import mock

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from cem_dolfinx import FineGrid, MultiscaleSpace, SolverError, TransientProblem, cli, flow
from cem_dolfinx.flow import Run

SETTINGS = "--basis basis --set multiscale.coarse_cells=[4,2,1] multiscale.modes=2"
RUN = f"run GAS.DATA --method both {SETTINGS}"
SCENARIOS = f"scenarios GAS.DATA schedules.csv --trained trained.npz {SETTINGS}"
STEPS_DONE = 2


def heat_problem(method: str) -> TransientProblem:
    """A conductivity that grows with u, in two materials, with a boundary value that rises."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 12, 12, mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, old, v, w = fem.Function(V), fem.Function(V), ufl.TestFunction(V), ufl.TrialFunction(V)
    dt, held = fem.Constant(domain, 0.0), fem.Constant(domain, 0.0)
    kappa = fem.Function(fem.functionspace(domain, ("DG", 0)))
    kappa.interpolate(lambda x: np.where(np.abs(x[1] - 0.45) < 0.05, 100.0, 1.0))
    left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    bcs = [fem.dirichletbc(held, left, V)]
    flux = kappa * (1 + u**2) * ufl.dot(ufl.grad(u), ufl.grad(v))
    if method == "fine":
        space = FineGrid(V, bcs=bcs)
    else:
        energy = kappa * ufl.dot(ufl.grad(w), ufl.grad(v)) * ufl.dx
        space = MultiscaleSpace(energy, bcs=bcs, blocks=(3, 3), modes=3, layers=2)

    def update(start: float, end: float) -> None:
        held.value = 10 * end

    return TransientProblem(
        ((u - old) / dt * v + flux) * ufl.dx,
        u,
        space,
        steps=[0.01, 0.01, 0.02, 0.02, 0.04],
        previous=old,
        dt=dt,
        bcs=bcs,
        update=update,
        outputs={"heat": u * ufl.dx},
    )


def pressure_drop_in_the_paper_s_preset(**settings) -> flow.MultiscaleRun:
    model = flow.FlowModel(
        grid=flow.Grid.uniform((9, 6), 20.0),
        rock=flow.Rock(np.where(np.indices((9, 6)).sum(axis=0) % 5 == 0, 1e-12, 1e-14), 0.2),
        fluid=flow.Fluid(5e-3, 1e-8, 850.0, 2e7),
        initial_pressure=flow.LinearPressure(0, 2.2e7, 2e7),
        boundary={"xmin": 2.2e7, "xmax": 2e7},
        step_sizes=(1e6,) * 3,
    )
    chosen = flow.MultiscaleSettings(preset="paper", coarse_cells=(3, 2), modes=3, **settings)
    return flow.Reservoir(model).multiscale_run(chosen, basis="paper_basis")


def store_a_basis_of_the_paper_s_preset() -> None:
    run = pressure_drop_in_the_paper_s_preset()
    run.finish()
    np.savetxt("expected/paper_pressure.txt", run.pressure())


def store_a_stopped_run() -> None:
    advance = Run.advance

    def advance_or_stop(run: Run):
        if run.step == STEPS_DONE:
            raise SolverError("stopped on purpose")
        return advance(run)

    with mock.patch.object(Run, "advance", advance_or_stop):
        assert cli.main([*RUN.split(), "--out", "stopped"]) == 1
    shutil.copytree("stopped", "scratch")
    assert cli.main([*RUN.split(), "--out", "scratch", "--resume"]) == 0
    shutil.copy("scratch/wells.csv", "expected")
    shutil.rmtree("scratch")


def store_a_trained_model() -> None:
    rates = np.linspace(2e4, 4e4, 12)
    rows = [f"s{n},{180 * (n % 2)},STEADY,{-rate:.0f}\n" for n, rate in enumerate(rates)]
    Path("schedules.csv").write_text("scenario,from [day],well,rate [m^3/day]\n" + "".join(rows))
    for _ in ("train", "use"):
        assert cli.main([*SCENARIOS.split(), "--out", "scratch"]) == 0
    shutil.copy("scratch/scenarios.csv", "expected")
    shutil.rmtree("scratch")


def store_a_state(method: str) -> None:
    problem = heat_problem(method)
    for _ in range(STEPS_DONE):
        problem.advance()
    np.savez(f"state_{method}.npz", **problem.state())
    heat = [step.outputs["heat"] for step in problem.finish()]
    np.savetxt(f"expected/heat_{method}.txt", heat)


if __name__ == "__main__":
    archive, deck = Path(sys.argv[1]).resolve(), Path(__file__).resolve().with_name("GAS.DATA")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        Path("expected").mkdir()
        shutil.copy(deck, folder)
        store_a_stopped_run()
        store_a_trained_model()
        store_a_basis_of_the_paper_s_preset()
        store_a_state("fine")
        store_a_state("cem")
        shutil.make_archive(str(archive.with_suffix("")), "zip", folder)
