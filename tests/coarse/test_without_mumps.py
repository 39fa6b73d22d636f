from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from petsc4py import PETSc

from cem_dolfinx.coarse import sparse_solver
from cem_dolfinx.coarse.sparse_matrix import SparseBase, summed_matrix
from cem_dolfinx.parallel import row_range


@pytest.mark.ranks(1, 2)
def test_the_sparse_coarse_solve_needs_no_factor_from_petsc(monkeypatch):
    monkeypatch.setattr(sparse_solver, "has_mumps", lambda: False)
    monkeypatch.delattr(PETSc, "KSP")
    random, comm = np.random.default_rng(0), MPI.COMM_WORLD
    own = row_range(41, comm.rank, comm.size)
    scale = 10 ** random.uniform(-10, -5, 41)  # as in SI units, at a high contrast
    for symmetric in (True, False):
        sparse = random.random((41, 41)) * (random.random((41, 41)) < 0.1)
        dense = (sparse @ sparse.T if symmetric else sparse) + np.eye(41)
        dense *= np.outer(scale, scale)
        rows = summed_matrix(comm, np.arange(41)[own], sp.csr_array(dense[own]))
        matrix = SparseBase(rows, sparse_solver.Solving("test_"), symmetric)
        x = random.uniform(1, 2, (41, 3)) / scale[:, None]
        assert_allclose(matrix.solve((dense @ x)[own]), x[own], rtol=1e-9)
        assert_allclose(matrix.solve((dense @ x)[own, 0]), x[own, 0], rtol=1e-9)
