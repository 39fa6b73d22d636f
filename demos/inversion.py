"""Your own form, fitted to data: a conductivity from a few temperatures, with its uncertainty.

mpiexec -n 2 python demos/inversion.py [--full]
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from support import options_for, report
from ufl import grad, inner

from cem_dolfinx import FineGrid, MultiscaleProblem
from cem_dolfinx.inverse import FormModel, Posterior, Prior, best_fit

ERROR, WIDTH = 0.005, 0.05  # of a temperature, and of a gauge

options = options_for(__doc__, "inversion").parse_args()
n, gauges = (80, 5) if options.full else (20, 3)
domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
V, dx = fem.functionspace(domain, ("Lagrange", 1)), ufl.dx(degree=3)
u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
kappa = fem.Function(fem.functionspace(domain, ("DG", 0)))
kappa.x.array[:] = 1.0
on_edge = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[:2] - 0.5), 0.5).any(axis=0))
F = (kappa * (1 + u**2) * inner(grad(u), grad(v)) - 10 * v) * dx
problem = MultiscaleProblem(F, u, FineGrid(V, bcs=[fem.dirichletbc(0.0, on_edge, V)]))

places = (np.argwhere(np.ones((gauges, gauges))) + 0.5) / gauges
offsets = [x - fem.Constant(domain, place.copy()) for place in places]
means = [u * ufl.exp(-inner(r, r) / WIDTH**2) / (np.pi * WIDTH**2) * dx for r in offsets]
model = FormModel(problem, means, [kappa])
points = model.points(kappa)
prior = Prior.field(points, spread=0.5, correlation_length=0.4)

truth = prior.draw(seed=1, member=0)
measured = model(truth)[0] + np.random.default_rng(0).normal(scale=ERROR, size=len(means))
fit = best_fit(model, prior, measured, ERROR)
spreads = Posterior(fit).spreads()

figure = Figure(figsize=(12, 3.6), layout="constrained")
fields = {"True ln κ": truth, "Best fit": fit.parameters, "Its standard deviation": spreads}
for axes, (title, values) in zip(figure.subplots(1, 3), fields.items(), strict=True):
    low, high = (0, 0.5) if values is spreads else (truth.min(), truth.max())
    figure.colorbar(axes.tripcolor(*points.T, values, vmin=low, vmax=high))
    axes.plot(*places.T, "w+")
    axes.set(title=title, aspect=1)
numbers = {
    "misfit": fit.misfit,
    "prior_error": float(np.sqrt(np.mean(truth**2))),
    "error": float(np.sqrt(np.mean((fit.parameters - truth) ** 2))),
    "expected_error": float(np.sqrt(np.mean(spreads**2))),
}
report(options.out, numbers, figure)
