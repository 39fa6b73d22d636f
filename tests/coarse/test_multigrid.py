from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
from coarse_solver import coarse_matrix
from numpy.testing import assert_allclose

from cem_dolfinx.coarse.sparse_matrix import SparseBase, summed_matrix
from cem_dolfinx.coarse.sparse_solver import Solving
from cem_dolfinx.parallel import row_range


@pytest.fixture(autouse=True)
def _as_if_large(monkeypatch):
    monkeypatch.setattr("cem_dolfinx.blocks.sharing.WHOLE_LIMIT", 0)
    monkeypatch.setattr("cem_dolfinx.coarse.sparse_solver.FACTOR_LIMIT", 0)


@pytest.mark.ranks(2)
def test_it_agrees_with_a_dense_solve_in_few_iterations_at_any_contrast():
    comm = MPI.COMM_WORLD
    for contrast in (1e2, 1e8):
        matrix = coarse_matrix((16, 16), contrast)
        dense = np.vstack(comm.allgather(matrix.rows.toarray()))
        load = np.sqrt(dense.diagonal()) * np.random.default_rng(0).normal(size=len(dense))
        found = matrix.solve(load[row_range(len(load), comm.rank, comm.size)])
        exact = np.linalg.solve(dense, load)
        error = np.concatenate(comm.allgather(found)) - exact
        assert error @ dense @ error < 1e-10 * (exact @ load)
        assert 2 < matrix.solver.iterations < 25


def test_an_indefinite_matrix_is_factored_instead():
    size = 2000
    waves = sp.diags_array([-1.0, 1.1, -1.0], offsets=[-1, 0, 1], shape=(size, size), format="csr")
    matrix = SparseBase(summed_matrix(MPI.COMM_SELF, np.arange(size), waves), Solving("t_"), False)
    x = np.random.default_rng(0).normal(size=size)
    assert_allclose(matrix.solve(waves @ x), x, atol=1e-7)
