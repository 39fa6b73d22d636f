from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem


@pytest.fixture
def channels():
    """Thin channels of the given contrast in the unit box, constant on each cell."""

    def make(domain, contrast):
        def value(x):
            along = (np.abs(x[1] % 0.25 - 0.1) < 0.03) & (np.abs(x[0] - 0.5) < 0.4)
            across = (np.abs(x[0] - 0.3) < 0.03) & (x[1] > 0.5) & (x[1] < 0.9)
            return np.where((along | across) & (x[2] % 0.5 < 0.2), contrast, 1.0)

        kappa = fem.Function(fem.functionspace(domain, ("DG", 0)))
        kappa.interpolate(value)
        return kappa

    return make


@pytest.fixture
def energy_error():
    def relative(energy, found, exact):
        squares = (fem.form(energy(f, f)) for f in (found - exact, ufl.as_ufl(exact)))
        error, size = (MPI.COMM_WORLD.allreduce(fem.assemble_scalar(form)) for form in squares)
        return np.sqrt(error / size)

    return relative
