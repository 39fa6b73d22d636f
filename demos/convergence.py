"""The convergence theory: the error against H, layers, modes and contrast, and the basis's decay.

    mpiexec -n 2 python demos/convergence.py [--full]

The equation is the flow model without units, d(rho)/dt - div(kappa rho grad p) = f with
rho = exp(p), for a smooth f. No correctors are added, so this is the basis alone. The theory gives
order 1 in energy and 2 in L2 if the layers grow like log(1 / H), whatever the contrast.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from support import IS_ROOT, options_for, report
from ufl import exp, grad, inner

from cem_dolfinx import MultiscaleProblem, MultiscaleSpace
from cem_dolfinx.case import channel_field

options = options_for(__doc__, "convergence").parse_args()
n, block_counts = (256, (4, 8, 16, 32)) if options.full else (64, (4, 8, 16))
blocks, steps, dt = block_counts[-2], 3, 0.01

domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1))
kappa = fem.Function(fem.functionspace(domain, ("DG", 0)))
edge = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.abs(x[:2] - 0.5).max(axis=0), 0.5))
bcs = [fem.dirichletbc(0.0, edge, V)]

p, old, first, second = (fem.Function(V) for _ in range(4))
v, x, dx = ufl.TestFunction(V), ufl.SpatialCoordinate(domain), ufl.dx(degree=3)
source = 100 * ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])
F = ((exp(p) - exp(old)) / dt - source) * v * dx + kappa * exp(p) * inner(grad(p), grad(v)) * dx
energy = kappa * inner(grad(ufl.TrialFunction(V)), grad(v)) * dx
norms = [fem.form(first**2 * dx), fem.form(energy(first, first))]
direct = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
direct |= {"snes_error_if_not_converged": True, "snes_rtol": 1e-9, "snes_stol": 1e-7}
fine = NonlinearProblem(F, p, bcs=bcs, petsc_options_prefix="fine_", petsc_options=direct)


def final_state(problem: NonlinearProblem | MultiscaleProblem) -> np.ndarray:
    p.x.array[:] = 0.0
    for _ in range(steps):
        old.x.array[:] = p.x.array
        problem.solve()
    return p.x.array.copy()


def set_contrast(contrast: float) -> np.ndarray:
    """Change the rock, and return the fine solution in it."""
    field = channel_field((n, n), contrast=contrast, seed=3, background=1.0)
    kappa.interpolate(lambda x: field[tuple((x[:2] * n).astype(int))])
    return final_state(fine)


def sizes(values: np.ndarray) -> np.ndarray:
    first.x.array[:] = values
    return np.sqrt([domain.comm.allreduce(fem.assemble_scalar(norm)) for norm in norms])


def errors(exact: np.ndarray, count: int = blocks, layers: int = 4, modes: int = 4) -> list[float]:
    """The relative errors in L2 and in energy."""
    shape = {"blocks": (count, count), "layers": layers, "modes": modes}
    with MultiscaleSpace(energy, bcs=bcs, patch_rtol=1e-6, **shape) as space:
        found = final_state(MultiscaleProblem(F, p, space, corrector_tolerance=None))
    return (sizes(found - exact) / sizes(exact)).tolist()


exact = set_contrast(1e4)
studies = {
    "H": {1 / m: errors(exact, count=m, layers=int(np.log2(m)) + 2) for m in block_counts},
    "Layers": {m: errors(exact, layers=m) for m in (1, 2, 3, 4, 5)},
    "Modes": {m: errors(exact, modes=m) for m in (1, 2, 3, 4, 6, 8)},
}

# One basis function, with a patch as large as the domain: its largest value in each ring of blocks.
count = block_counts[-2]
with MultiscaleSpace(energy, bcs=bcs, blocks=(count,) * 2, layers=count, patch_rtol=1e-10) as space:
    function = space.basis_function(block=(count // 2) * (count + 1))
nodes = np.rint(V.tabulate_dof_coordinates()[:, :2] * n).astype(int)
magnitude = np.zeros((n + 1, n + 1))
magnitude[tuple(nodes.T)] = np.abs(function.x.array)
domain.comm.Allreduce(MPI.IN_PLACE, magnitude, MPI.MAX)
magnitude /= magnitude.max()
distance = np.abs(np.indices(magnitude.shape) * count / n - count // 2 - 0.5).max(axis=0)
decay = [magnitude[distance > ring - 0.5].max() for ring in range(count // 2 + 1)]

studies["Contrast"] = {c: errors(set_contrast(c)) for c in (1e0, 1e2, 1e4, 1e6, 1e8)}

figure = Figure(figsize=(14, 8), layout="constrained")
*plots, picture, profile = figure.subplots(2, 3).flat
for axes, (name, study) in zip(plots, studies.items(), strict=True):
    axes.semilogy(list(study), list(study.values()), "o-", label=["L2", "energy"])
    axes.set(xscale="log" if name in ("H", "Contrast") else "linear")
    axes.set(xlabel=name, ylabel="Relative error")
    axes.legend()
orders = np.polyfit(np.log(list(studies["H"])), np.log(list(studies["H"].values())), 1)[0]
plots[0].set_title(f"Fitted orders: {orders[0]:.2f} in L2, {orders[1]:.2f} in energy")
if IS_ROOT:
    shown = np.maximum(magnitude.T, 1e-6)
    figure.colorbar(picture.imshow(shown, norm=LogNorm(), origin="lower", extent=(0, 1, 0, 1)))
picture.set_title("The size of one basis function")
profile.semilogy(decay, "o-")
profile.set(xlabel="Layers of blocks from its own", ylabel="Largest value from there on")

numbers = {"l2_order": orders[0], "energy_order": orders[1], "decay": decay}
report(options.out, numbers | studies, figure)
