"""The estimator on residuals whose exact error is known. No multiscale basis takes part."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg
import ufl
from dolfinx import fem, mesh

from cem_dolfinx.accuracy.estimator import Estimator
from cem_dolfinx.blocks.forms import BlockForms
from cem_dolfinx.blocks.functions import BlockFunctions
from cem_dolfinx.blocks.layout import BlockLayout

CELLS, SIDE = 48, 6
X, Y = np.indices((CELLS + 1, CELLS + 1)).reshape(2, -1)


class Square:
    """Unit cells, held at x = 0, with two long channels. Its arrays list all nodes, in order."""

    def __init__(self, contrast):
        self.kappa = np.ones((CELLS, CELLS))
        self.kappa[5:44, 14] = self.kappa[8:40, 16] = contrast
        domain = mesh.create_rectangle(
            MPI.COMM_WORLD, [[0, 0], [CELLS] * 2], [CELLS] * 2, mesh.CellType.quadrilateral
        )
        V = fem.functionspace(domain, ("Lagrange", 1))
        k = fem.Function(fem.functionspace(domain, ("DG", 0)))
        k.interpolate(lambda x: self.kappa[tuple(x[:2].astype(int))])
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        energy = fem.form(k * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx)
        bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 0.5), V)
        cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
        i, j = mesh.compute_midpoints(domain, 2, cells)[:, :2].T.astype(int) // SIDE
        self.layout = BlockLayout(V, i * (CELLS // SIDE) + j, [bc])
        self.forms = BlockForms(self.layout, {"energy": energy})
        x, y = np.rint(V.tabulate_dof_coordinates()[: self.layout.owned_size, :2].T).astype(int)
        self.owned = x * (CELLS + 1) + y

    def matrix(self):
        cell = np.array([[4, -1, -1, -2], [-1, 4, -2, -1], [-1, -2, 4, -1], [-2, -1, -1, 4]]) / 6
        first = np.flatnonzero((X < CELLS) & (Y < CELLS))
        nodes = first[:, None] + [0, 1, CELLS + 1, CELLS + 2]
        places = np.repeat(nodes, 4, axis=1).ravel(), np.tile(nodes, 4).ravel()
        return sp.csr_array((np.outer(self.kappa, cell).ravel(), places))

    def squared_norm(self, load, inside):
        """The squared energy of the solution that is zero outside some nodes."""
        inside = np.flatnonzero(inside & (X > 0))
        matrix = self.matrix()[inside][:, inside].tocsc()
        return load[inside] @ scipy.sparse.linalg.spsolve(matrix, load[inside])

    def estimated_squares(self, load):
        estimator = Estimator(self.forms, 0.0, sp.csc_array((len(self.owned), 0)), None)
        responses = estimator.solve(load[self.owned, None])
        return MPI.COMM_WORLD.bcast(estimator.squares_if_lasting(responses, 1))


LOADS = {
    "one channel": 1.0 * ((Y == 14) & (X == 20)),
    "channel against channel": 1.0 * (X == 20) * ((Y == 14) * 1.0 - (Y == 17)),
    "smooth": np.cos(np.pi * Y / CELLS),
    "rough": (-1.0) ** (X + Y),
    "random": np.random.default_rng(0).normal(size=len(X)),
}


@pytest.mark.ranks(1, 3)
def test_any_residual_is_estimated_at_any_contrast():
    for contrast in (1, 1e3, 1e8):
        square = Square(contrast)
        for name, load in LOADS.items():
            ratio = square.estimated_squares(load).sum() / square.squared_norm(load, X > 0)
            assert 0.7 < np.sqrt(ratio) < 2.2, (name, contrast)


def test_the_rough_estimate_of_very_unlike_residuals_is_a_fair_lower_bound_on_each():
    square = Square(1e4)
    loads = [load * 1e4**n for n, load in enumerate(LOADS.values())]
    estimator = Estimator(square.forms, 0.0, sp.csc_array((len(square.owned), 0)), None)
    columns = np.column_stack([*loads, 0 * X])[square.owned]
    *found, nothing = estimator.rough_squares(columns, np.ones(6, dtype=int))
    ratios = np.sqrt(np.divide(found, [square.squared_norm(load, X > 0) for load in loads]))
    assert nothing == 0
    assert 0.7 < ratios.min() <= ratios.max() <= 1 + 1e-9


def test_only_the_flat_problem_sees_the_level_of_a_channel():
    square, load = Square(1e8), LOADS["one channel"]
    squares = square.estimated_squares(load) / square.squared_norm(load, X > 0)
    assert squares[:-1].sum() < 1e-4
    assert 0.5 < squares[-1] <= 1  # a Galerkin solution cannot overshoot


@pytest.mark.ranks(1, 2)
def test_local_squares_are_dual_norms_on_the_neighbourhoods():
    square, load, last = Square(1), LOADS["random"], CELLS // SIDE - 1

    def around(nodes, corner):
        """The domain's edge is no edge of a neighbourhood."""
        distance = np.abs(nodes - corner * SIDE)
        return (distance < SIDE) | ((distance == SIDE) & (nodes % CELLS == 0))

    exact = [
        square.squared_norm(load, around(X, i) & around(Y, j))
        for i in range(1, last + 1)
        for j in range(1, last + 1)
    ]
    assert square.estimated_squares(load)[:-1] == pytest.approx(exact, rel=0.05)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_products_of_block_functions_match_dense_ones(dtype):
    square, random = Square(1e2), np.random.default_rng(1)
    layout, matrix = square.layout, square.forms.energy
    functions, dense = [], []
    for count, kind in ((7, dtype), (10, np.float64)):
        columns = [np.flatnonzero(random.random(count) < random.random()) for _ in layout.blocks]
        functions.append(BlockFunctions(layout, count, columns, kind))
        functions[-1].values[:] = random.normal(size=len(functions[-1].values))
        dense.append(np.zeros((layout.size, count)))
        functions[-1].add_to(dense[-1], np.eye(count))
    products = functions[0].products(functions[1].times(matrix))
    assert products == pytest.approx(dense[0].T @ matrix @ dense[1], rel=1e-9)
    field, load, x = np.zeros(layout.size), random.normal(size=layout.size), random.normal(size=7)
    functions[0].add_to(field, x)
    assert field == pytest.approx(dense[0] @ x)
    assert functions[0].tested(load) == pytest.approx(load @ dense[0])
