"""Your own form on many random rocks: Monte Carlo with one basis.

    mpiexec -n 2 python demos/uncertain_rock.py [--full]

    dT/dt = div(k(x) (1 + T^2) grad T) + a heater,    k = k_0 exp(xi),

in a cube with channels, whose bottom is held at T = 0. xi is a Gaussian field of spread 1. The
members come from a generator, so only one is in memory at a time. A few run in the multiscale
space. The others run on a few modes and cells, and their residuals teach the modes what they lack.
"""

import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from support import options_for, report
from ufl import grad, inner

from cem_dolfinx import FineGrid, MultiscaleSpace, ReducedModel, TransientProblem
from cem_dolfinx.case import channel_field

LENGTH, WAVES = 0.5, 64  # xi has the covariance exp(-(r / LENGTH)^2)
parser = options_for(__doc__, "uncertain_rock")
parser.add_argument("--cells", type=int, help="along each edge, a multiple of 8")
options = parser.parse_args()
n, count, steps, compared = (64, 200, 20, 4) if options.full else (8, 32, 4, 2)
n = options.cells or n
domain = mesh.create_unit_cube(MPI.COMM_WORLD, n, n, n, mesh.CellType.hexahedron)
dx = ufl.dx(degree=2)
jit = {"cffi_extra_compile_args": ["-O3"], "cffi_libraries": ["m"]}

k = fem.Function(fem.functionspace(domain, ("DG", 0)))
cells = tuple((k.function_space.tabulate_dof_coordinates().T * n).astype(int))
k.x.array[:] = k0 = channel_field((n, n, n), contrast=1e3, seed=2)[cells]


def rock(member):
    """k_0 exp(xi), where xi is a sum of random waves."""
    random, centres = np.random.default_rng(member), (np.arange(n) + 0.5) / n
    numbers = random.normal(0, np.sqrt(2) / LENGTH, (3, WAVES, 1))
    along_x, along_y, along_z = np.exp(1j * numbers * centres)
    along_x = along_x * np.exp(2j * np.pi * random.random((WAVES, 1)))
    xi = np.tensordot(along_x[:, :, None] * along_y[:, None], along_z, (0, 0)).real
    return k0 * np.exp(np.sqrt(2 / WAVES) * xi[cells])


V = fem.functionspace(domain, ("Lagrange", 1))
T, previous, trial, v = fem.Function(V), fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[2], 0)), V)]
dt, heater = fem.Constant(domain, 1.0), fem.Function(k.function_space)
heater.interpolate(lambda x: 100 * np.exp(-np.sum((x.T - (0.4, 0.5, 0.7)) ** 2, axis=1) / 0.05))
F = (((T - previous) / dt - heater) * v + k * (1 + T**2) * inner(grad(T), grad(v))) * dx
energy = k * inner(grad(trial), grad(v)) * dx
outputs = {"mean": T * dx, "at_the_heater": heater * T * dx}
stepping = {"steps": [0.1 / steps] * steps, "previous": previous, "dt": dt, "outputs": outputs}

# These lines are all that the ensemble takes.
began = time.perf_counter()
space = MultiscaleSpace(
    energy,
    bcs=bcs,
    blocks=(max(n // 8, 2),) * 3,
    layers=1,
    mass=trial * v * dx,
    time_scale=0.5 / steps,
)
model = ReducedModel(TransientProblem(F, T, space, jit_options=jit, **stepping), tolerance=0.02)
results = model.run({k: rock(member)} for member in range(count))
seconds = time.perf_counter() - began

# The least sure members run on the fine grid too. The first sets its solver up.
checked = np.argsort(results.indicators * results.reduced)[-compared:]
fine = TransientProblem(F, T, FineGrid(V, bcs=bcs, energy=energy), jit_options=jit, **stepping)
exact, fine_seconds = [], []
for member in checked:
    k.x.array[:], began = rock(member), time.perf_counter()
    exact.append([list(step.outputs.values()) for step in fine.restarted().finish()])
    fine_seconds.append(time.perf_counter() - began)

ours = np.stack(list(results.outputs.values()), axis=-1)[checked]
errors = np.abs(ours - exact).max(axis=1) / np.abs(exact).max(axis=1)
times, figure = np.cumsum(stepping["steps"]), Figure(figsize=(11, 4), layout="constrained")
for axes, (name, curves), own in zip(
    figure.subplots(1, 2), results.outputs.items(), np.transpose(exact), strict=True
):
    axes.plot(times, curves.T, color="C0", alpha=0.2)
    axes.plot(times, own, "kx")
    axes.set(title=f"{count} members, and fine runs of {compared}", xlabel="Time", ylabel=name)

numbers = {
    "fine_dofs": V.dofmap.index_map.size_global,
    "training_runs": model.trained,
    "modes": model.modes,
    "reduced_members": int(results.reduced.sum()),
    "output_error": float(errors.max()),
    "indicator": float(results.indicators.max()),
    "seconds_with_the_set_up": seconds,
    "seconds_for_a_warm_fine_run": min(fine_seconds[1:]),
    "times_faster": count * min(fine_seconds[1:]) / seconds,
}
report(options.out, numbers, figure)
