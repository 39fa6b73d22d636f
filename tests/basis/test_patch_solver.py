"""Patch solves on cubes and on thin layers, against a direct solve."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh

from cem_dolfinx import MultiscaleSpace
from cem_dolfinx.basis import patch_operator, patch_solver


@pytest.fixture
def middle_patch(monkeypatch):
    """The arguments of the largest patch solve, for cells of a given shape."""

    def find(cell_size, cells=(9, 9, 9)):
        upper = np.multiply(cells, cell_size)
        box = mesh.create_box(MPI.COMM_SELF, [[0, 0, 0], upper], cells, mesh.CellType.hexahedron)
        kappa = fem.Function(fem.functionspace(box, ("DG", 0)))
        kappa.x.array[:] = np.exp(np.random.default_rng(0).normal(size=np.prod(cells)))
        V = fem.functionspace(box, ("Lagrange", 1))
        energy = kappa * ufl.dot(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V)))
        calls, solve = [], patch_solver.solve_relaxed
        monkeypatch.setattr(
            patch_operator, "solve_relaxed", lambda *a: calls.append(a[:3]) or solve(*a)
        )
        MultiscaleSpace(energy * ufl.dx, blocks=(3, 3, 3), layers=1, modes=16).destroy()
        return max(calls, key=lambda call: len(call[2]))

    return find


@pytest.mark.filterwarnings("ignore::cem_dolfinx.CemWarning")
@pytest.mark.parametrize("cell_size", [(1, 1, 1), (30, 30, 1), (1, 30, 10)])
def test_solves_reach_their_tolerance_in_a_few_iterations(middle_patch, monkeypatch, cell_size):
    halo, patch, loads = middle_patch(cell_size)
    starts, columns, values = halo.matrix_on(patch)
    size, both = len(loads), sp.csr_array((values, columns, starts)).toarray()
    matrix = both[:size, :size] + both[:size, size:] @ both[size:, :size]
    exact = np.linalg.solve(matrix, loads)
    products, product = [], patch_solver._Relaxation.product
    monkeypatch.setattr(
        patch_solver._Relaxation, "product", lambda *a: products.append(0) or product(*a)
    )

    def solve(rtol, guess=None):
        products.clear()
        error = patch_solver.solve_relaxed(halo, patch, loads, rtol, "test_", guess) - exact
        return np.sqrt(np.vdot(error, matrix @ error) / np.vdot(exact, loads)), len(products)

    error, iterations = solve(0.025)
    assert error < 0.1
    assert iterations <= 10
    assert solve(1e-10)[0] < 1e-8
    assert solve(1e-6, exact)[1] == 1
