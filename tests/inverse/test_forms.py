"""A user's forms as a model: its gradient against differences, and a fit."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

from cem_dolfinx import FineGrid, MultiscaleProblem, TransientProblem
from cem_dolfinx.inverse import FormModel, Prior, best_fit


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("is_transient", [False, True], ids=["steady", "transient"])
def test_a_form_is_fitted_with_its_exact_gradient(is_transient):
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 6, 6)
    V, x = fem.functionspace(domain, ("Lagrange", 1)), ufl.SpatialCoordinate(domain)
    u, previous, kappa, v = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    source, dt, time = (fem.Constant(domain, value) for value in (3.0, 0.5, 0.0))
    kappa.x.array[:] = 0.5
    F = ((u - previous) / dt * v + kappa * (1 + u**2) * inner(grad(u), grad(v))) * dx
    F -= source * x[0] * v * dx
    if is_transient:
        problem = TransientProblem(
            F,
            u,
            FineGrid(V),
            steps=[0.1, 0.3],
            previous=previous,
            dt=dt,
            update=lambda _, end: time.value.fill(end),
        )
    else:
        problem = MultiscaleProblem(F, u, FineGrid(V))
    model = FormModel(
        problem, [u * dx, x[0] ** 2 * u * dx], [kappa, source], time=time, times=[0.1, 0.4]
    )
    prior = Prior.joined([Prior.field(model.points(kappa), 0.5, 0.6), Prior.independent([0.5])])
    truth, direction = prior.draw(1, 0), prior.draw(1, 1)
    observed, gradient = model(truth)
    assert observed.shape == (2 + 2 * is_transient,)
    ahead, behind = (model(truth + h * direction)[0] for h in (1e-3, -1e-3))
    weights = np.array([1.0, -2, 3, -5])[: len(observed)]
    assert gradient(weights) @ direction == pytest.approx(weights @ (ahead - behind) / 2e-3, 1e-3)
    fit = best_fit(model, prior, observed, 0.003 * observed)
    assert fit.misfit < 0.5
    assert fit.parameters[-1] == pytest.approx(truth[-1], abs=0.01)
