from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
from coarse_solver import coarse_matrix
from numpy.testing import assert_allclose

from cem_dolfinx.blocks.assembled import MeshOperator
from cem_dolfinx.coarse.sparse_matrix import SparseBase, summed_matrix
from cem_dolfinx.coarse.sparse_solver import Solving, has_mumps
from cem_dolfinx.errors import SolverError
from cem_dolfinx.parallel import row_range
from cem_dolfinx.solve.spaces.multigrid import IterativeOperator, KeptPreconditioner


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


@pytest.mark.ranks(1, 2)
def test_a_matrix_that_defeats_the_set_up_of_multigrid_is_factored():
    """Its squares underflow, as those of an emptied reservoir's Jacobian do."""
    comm, size = MPI.COMM_WORLD, 2000
    rows = sp.diags_array([-1e-170, 3e-170, -1e-170], offsets=[-1, 0, 1], shape=(size,) * 2).tocsr()
    x, own = np.random.default_rng(0).normal(size=size), row_range(size, comm.rank, comm.size)
    coarse, fine = (summed_matrix(comm, np.arange(size), rows / comm.size) for _ in range(2))
    load = 1e85 * (rows @ x)[own]
    assert_allclose(SparseBase(coarse, Solving("t_"), True).solve(load), 1e85 * x[own], rtol=1e-6)

    def fine_solution(**options):
        fixed, operator = np.zeros(len(load), dtype=bool), MeshOperator(fine.copy())
        kinds = {"lumped": False, "conservative": False, "direct": False}
        kept = KeptPreconditioner("t_", options, fixed, **kinds)
        try:
            return IterativeOperator(operator, None, kept, definite=False).solve(load, 1e-9)
        finally:
            kept.release()

    assert_allclose(fine_solution(), 1e85 * x[own], rtol=1e-6)
    with pytest.raises(SolverError, match="singular"):
        fine_solution(pc_type="gamg")


def test_a_factorisation_that_runs_out_of_workspace_is_repeated(monkeypatch):
    if not has_mumps():
        pytest.skip("needs MUMPS")
    monkeypatch.setattr("cem_dolfinx.coarse.sparse_solver.FACTOR_LIMIT", 10_000)
    # Tiny diagonal entries delay the pivots, which the analysis cannot foresee.
    line = sp.diags_array([1.0, 1e-9, 1.1], offsets=[-1, 0, 1], shape=(40, 40))
    rows, x = sp.kronsum(line, 3 * line).tocsr(), np.random.default_rng(0).normal(size=1600)

    def solution(*margins):
        monkeypatch.setattr("cem_dolfinx.coarse.sparse_solver._MUMPS_MARGINS", margins)
        matrix = summed_matrix(MPI.COMM_SELF, np.arange(1600), rows)
        return SparseBase(matrix, Solving("t_"), False).solve(rows @ x)

    with pytest.raises(SolverError, match="could not be factored"):
        solution(0)
    assert_allclose(solution(0, 1000), x, atol=1e-6)
