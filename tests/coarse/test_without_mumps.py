from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from petsc4py import PETSc

from cem_dolfinx.coarse import basis_matrix
from cem_dolfinx.parallel import row_range


@pytest.mark.ranks(1, 2)
def test_the_sparse_coarse_solve_needs_no_factor_from_petsc(monkeypatch):
    monkeypatch.setattr(basis_matrix, "has_mumps", lambda: False)
    monkeypatch.delattr(PETSc, "KSP")
    random, comm = np.random.default_rng(0), MPI.COMM_WORLD
    own = row_range(41, comm.rank, comm.size)
    scale = 10 ** random.uniform(-10, -5, 41)  # as in SI units, at a high contrast
    for symmetric in (True, False):
        sparse = random.random((41, 41)) * (random.random((41, 41)) < 0.1)
        dense = (sparse @ sparse.T if symmetric else sparse) + np.eye(41)
        dense *= np.outer(scale, scale)
        matrix = basis_matrix.SparseBase(comm, sp.csr_array(dense[own]), "test_", symmetric)
        x = random.uniform(1, 2, (41, 3)) / scale[:, None]
        assert_allclose(matrix.solve(dense @ x), x, rtol=1e-9)
        assert_allclose(matrix.solve(dense @ x[:, 0]), x[:, 0], rtol=1e-9)
