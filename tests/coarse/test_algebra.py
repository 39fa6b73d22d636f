import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

from cem_dolfinx import kernels
from cem_dolfinx.accuracy.enrichment import mark
from cem_dolfinx.basis.spectral import ModeRule, lowest_modes
from cem_dolfinx.coarse.basis_matrix import DenseBase
from cem_dolfinx.coarse.matrix import CoarseMatrix


@pytest.mark.parametrize("width", [*range(1, 11), 16, 19, 45])
def test_the_kernel_multiplies_any_number_of_vectors(width):
    rng = np.random.default_rng(width)
    matrix = sp.csr_array(rng.random((30, 40)) * (rng.random((30, 40)) < 0.2))
    vectors = rng.standard_normal((40, width))
    assert kernels.multiply(matrix, vectors) == pytest.approx(matrix.toarray() @ vectors)


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("seed", range(5))
def test_a_bordered_solve_is_the_galerkin_solution_despite_dependent_functions(seed, symmetric):
    rng = np.random.default_rng(seed)
    operator = np.diag(rng.uniform(1, 2, 40)) + (0 if symmetric else 0.05 * rng.random((40, 40)))
    functions = rng.standard_normal((40, 17))
    functions[:, 12] = functions[:, 2] - 3 * functions[:, 10]
    functions[:, 14] = 0.0
    gram, empty = functions.T @ operator @ functions, np.empty((10, 0))
    matrix = CoarseMatrix(DenseBase(gram[:10, :10], symmetric), empty, None if symmetric else empty)
    for first, last in ((10, 13), (13, 17)):
        matrix.append(gram[:last, first:last], None if symmetric else gram.T[:last, first:last])
        matrix.solver(np.ones(last - 10, dtype=bool))
    combination = np.column_stack([np.eye(7)[:, :5], rng.standard_normal(7)])
    matrix.recombine(combination)
    functions = np.hstack([functions[:, :10], functions[:, 10:] @ combination])
    free = np.array([True, False, True, True, True, True])

    load = rng.standard_normal(40)
    x = matrix.solver(free)(functions.T @ load)
    span = scipy.linalg.orth(np.delete(functions, 11, axis=1))
    assert functions @ x == pytest.approx(
        span @ np.linalg.solve(span.T @ operator @ span, span.T @ load)
    )
    assert matrix.dot(x) == pytest.approx(functions.T @ operator @ functions @ x)


def test_every_copy_of_a_repeated_eigenvalue_is_found():
    """Six equal, separate chains have each eigenvalue six times."""
    chain = sp.diags_array(
        [-np.ones(39), [1, *[2] * 38, 1], -np.ones(39)], offsets=[-1, 0, 1], dtype=float
    )
    energy, weight = sp.block_diag([chain] * 6, format="csr"), sp.eye_array(240, format="csr") / 600
    modes = lowest_modes(energy, weight, np.arange(240.0)[:, None], ModeRule(4, 20, 5.0), "test_")
    first, second = 600 * (2 - 2 * np.cos(np.pi * np.array([1, 2]) / 40))
    assert modes.values == pytest.approx([0] * 6 + [first] * 6, abs=1e-9)
    assert modes.dropped == pytest.approx(second)
    assert modes.vectors.T @ weight @ modes.vectors == pytest.approx(np.eye(12), abs=1e-9)


def test_marking_takes_the_fewest_that_hold_the_bulk():
    squares = np.array([1.0, 5.0, 0.0, 3.0, 1.0])
    assert mark(squares, 0.7).tolist() == [False, True, False, True, False]
    assert mark(squares, 1.0).tolist() == [True, True, False, True, True]


def test_a_matrix_that_rounding_has_spoilt_in_one_triangle_is_factored():
    near = 1 - 1e-9
    for skew in (2e-9, -2e-9):
        base = DenseBase(np.array([[1.0, near + skew], [near - skew, 1.0]]))
        assert base.solve(np.array([2.0, 2.0])) == pytest.approx([1.0, 1.0], rel=1e-5)


@pytest.mark.parametrize("width", [0, 1, 7, 29])
def test_a_banded_matrix_is_solved_as_a_full_one_is(width):
    rng = np.random.default_rng(width)
    half = np.triu(np.tril(rng.random((30, 30)), width))
    matrix, loads = half + half.T + 40 * np.eye(30), rng.standard_normal((30, 2))
    exact = np.linalg.solve(matrix, loads)
    assert DenseBase(matrix).solve(loads[:, 0]) == pytest.approx(exact[:, 0])
    assert DenseBase(matrix).solve(loads) == pytest.approx(exact)
