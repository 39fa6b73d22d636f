"""Your own form, swept over its constants: heat in a composite, on unstructured tetrahedra.

    mpiexec -n 2 python demos/sweep.py [--full]

The fibres conduct less as they warm, and the matrix more, so there is no Kirchhoff transform:

    dT/dt = div(k(x, T) grad T) + two heaters,
    k = k_0 / (1 + a T) in the fibres,    k = k_0 exp(b T) in the matrix.

The bottom is held at T = 0. A scenario draws a, b and the heaters' powers. The reduced model runs
a few of them in the multiscale space, learns from those, and runs the others on a few cells.
"""

import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from matplotlib.figure import Figure
from meshes import cube_of_tetrahedra
from support import options_for, report
from ufl import exp, grad, inner

from cem_dolfinx import FineGrid, MultiscaleSpace, ReducedModel, TransientProblem
from cem_dolfinx.case import channel_field

options = options_for(__doc__, "sweep").parse_args()
n, blocks, count, steps = (37, 6, 200, [0.005] * 20) if options.full else (12, 3, 60, [0.01] * 10)
domain = cube_of_tetrahedra(MPI.COMM_WORLD, n)
dx, x = ufl.dx(degree=1), ufl.SpatialCoordinate(domain)
jit = {"cffi_extra_compile_args": ["-O3"], "cffi_libraries": ["m"]}

fibres = channel_field((24, 24, 24), contrast=1e3, seed=2)
k0 = fem.Function(fem.functionspace(domain, ("DG", 0)))
k0.interpolate(lambda x: fibres[tuple((x * 24).astype(int))])

V = fem.functionspace(domain, ("Lagrange", 1))
T, previous, trial, v = fem.Function(V), fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[2] == 0), V)]
a, b, dt = (fem.Constant(domain, 1.0) for _ in range(3))
powers = fem.Constant(domain, [1.0, 1.0])

spots = [exp(-((x - ufl.as_vector(c)) ** 2) / 0.03) for c in ((0.3, 0.3, 0.7), (0.7, 0.6, 0.4))]
k = k0 * ufl.conditional(k0 > 10, 1 / (1 + a * T), exp(b * T))
heating = inner(powers, ufl.as_vector(spots))
F = (((T - previous) / dt - heating) * v + k * inner(grad(T), grad(v))) * dx

energy = k0 * inner(grad(trial), grad(v)) * dx
space = MultiscaleSpace(
    energy, bcs=bcs, blocks=(blocks,) * 3, layers=1, mass=trial * v * ufl.dx, time_scale=0.025
)
stepping = {"steps": steps, "previous": previous, "dt": dt, "jit_options": jit}
problem = TransientProblem(F, T, space, outputs={"heat": T * dx}, **stepping)

# These lines are all that the reduced model adds.
random = np.random.default_rng(0)
scenarios = [
    {a: random.uniform(0, 2), b: random.uniform(0, 1), powers: random.uniform(50, 300, 2)}
    for _ in range(2 * count)
]
model = ReducedModel(problem)
started = time.perf_counter()
model.run(scenarios[:count])
trained = time.perf_counter()
results = model.run(scenarios[count:])
seconds = (time.perf_counter() - trained) / count

# Run three of the later scenarios on the fine grid. The first also sets its solver up.
fine = TransientProblem(F, T, FineGrid(V, bcs=bcs, energy=energy), **stepping)
found, errors, fine_seconds = fem.Function(V), [], []
norms = [fem.form(energy(f, f)) for f in (found - T, T)]
for number in range(3):
    for constant, value in scenarios[count + number].items():
        constant.value = value
    run, squares, spent = fine.restarted(), np.zeros(2), 0.0
    for step in range(len(steps)):
        began = time.perf_counter()
        run.advance()
        spent += time.perf_counter() - began
        found.x.array[:] = results.field(number, step).x.array
        squares += [domain.comm.allreduce(fem.assemble_scalar(norm)) for norm in norms]
    errors.append(float(np.sqrt(squares[0] / squares[1])))
    fine_seconds.append(spent)

figure = Figure(figsize=(11, 4), layout="constrained")
left, right = figure.subplots(1, 2)
left.plot(np.cumsum(steps), results.outputs["heat"].T, color="C0", alpha=0.3)
left.set(title=f"{count} scenarios", xlabel="Time", ylabel="Mean temperature")
right.plot(results.indicators, ".", label="indicator")
right.plot(errors, "kx", label="error, against the fine grid")
right.axhline(model.tolerance, color="C3", label="tolerance")
right.set(xlabel="Scenario", ylabel="Relative energy error", ylim=0)
right.legend()

numbers = {
    "fine_dofs": V.dofmap.index_map.size_global,
    "training_runs": model.trained,
    "modes": model.modes,
    "sampled_cells": model.sampled,
    "reduced_share": float(results.reduced.mean()),
    "energy": max(errors),
    "indicator": float(results.indicators[:3].max()),
    "seconds_for_the_first_scenarios": trained - started,
    "seconds_for_a_later_scenario": seconds,
    "seconds_for_a_warm_fine_run": min(fine_seconds[1:]),
}
report(options.out, numbers, figure)
