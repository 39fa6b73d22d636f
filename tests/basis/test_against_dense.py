"""The eigenpairs and the basis against a dense computation that shares no code with them."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh

from cem_dolfinx import MultiscaleSpace
from cem_dolfinx.basis.mode_cache import ModeCache
from cem_dolfinx.basis.spectral import ModeRule

CELLS, BLOCKS, SIDE, MODES = (12, 12, 4), (3, 3, 1), 4, 4
NODES = np.arange(13 * 13 * 5).reshape(13, 13, 5)


def field(contrast):
    """Block 0 is homogeneous. Two channels cross the others."""
    kappa = np.ones(CELLS)
    kappa[5:, 6, 1] = kappa[9, :, 3] = contrast
    return kappa


def forms(kappa):
    domain = mesh.create_box(
        MPI.COMM_WORLD, [[0, 0, 0], kappa.shape], kappa.shape, mesh.CellType.hexahedron
    )
    V = fem.functionspace(domain, ("Lagrange", 1))
    k = fem.Function(fem.functionspace(domain, ("DG", 0)))
    k.interpolate(lambda x: kappa[tuple(x.astype(int))])
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 0.5), V)
    return k * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, k / 6 * u * v * ufl.dx, bc


def on_grid(function):
    V = function.function_space
    owned = V.dofmap.index_map.size_local
    values = np.zeros(NODES.shape)
    values[tuple(np.rint(V.tabulate_dof_coordinates()[:owned].T).astype(int))] = function.x.array[
        :owned
    ]
    return V.mesh.comm.allreduce(values).ravel()


def dense_problem(kappa):
    """The global energy, each block's eigenvalues, and the constraints of its modes."""
    mass, stiff = np.array([[2, 1], [1, 2]]) / 6, np.array([[1, -1], [-1, 1]])
    cell_mass = np.kron(np.kron(mass, mass), mass)
    cell_energy = sum(
        np.kron(np.kron(x, y), z)
        for x, y, z in ((stiff, mass, mass), (mass, stiff, mass), (mass, mass, stiff))
    )
    energy, eigenvalues, constraints = np.zeros((NODES.size,) * 2), [], []
    for block in np.ndindex(BLOCKS):
        corner = SIDE * np.array(block)
        own = NODES[tuple(slice(c, c + SIDE + 1) for c in corner)].ravel()
        a, s = np.zeros((2, len(own), len(own)))
        for offset in np.ndindex((SIDE,) * 3):
            nodes = np.searchsorted(
                own, NODES[tuple(slice(c, c + 2) for c in corner + offset)].ravel()
            )
            a[np.ix_(nodes, nodes)] += kappa[tuple(corner + offset)] * cell_energy
            s[np.ix_(nodes, nodes)] += kappa[tuple(corner + offset)] / 6 * cell_mass
        energy[np.ix_(own, own)] += a
        values, vectors = scipy.linalg.eigh(a, s)
        eigenvalues.append(values[: MODES + 1])
        constraints.append(np.zeros((NODES.size, MODES)))
        constraints[-1][own] = s @ vectors[:, :MODES]
    return energy, np.array(eigenvalues), constraints


def dense_basis(energy, constraints, block, variant):
    """The functions of one block, with one layer."""
    i, j, _ = np.unravel_index(block, BLOCKS)
    members = [
        n for n, (a, b, _) in enumerate(np.ndindex(BLOCKS)) if max(abs(a - i), abs(b - j)) <= 1
    ]

    def inner(index):
        return slice(
            SIDE * (index - 1) + 1 if index > 1 else 0, SIDE * (index + 2) if index < 1 else None
        )

    free = np.setdiff1d(NODES[inner(i), inner(j)], NODES[0])
    a, q = energy[np.ix_(free, free)], np.hstack([constraints[n] for n in members])[free]
    target = np.eye(q.shape[1])[:, MODES * members.index(block) :][:, :MODES]
    scale = 1 / np.sqrt(a.diagonal())
    solved = scale[:, None] * np.linalg.solve(
        (a + q @ q.T) * scale * scale[:, None], scale[:, None] * q
    )
    basis = np.zeros((NODES.size, MODES))
    basis[free] = solved @ (
        target if variant == "relaxed" else np.linalg.solve(q.T @ solved, target)
    )
    return basis


@pytest.mark.ranks(1, 2)
def test_eigenpairs_and_both_forms_of_the_basis():
    for contrast in (1e3, 1e8):
        a, s, bc = forms(field(contrast))
        energy, eigenvalues, constraints = dense_problem(field(contrast))
        assert np.ptp(eigenvalues[0, 1:4]) < 1e-12  # the triple eigenvalue
        for variant in ("relaxed", "constraint"):
            options = {"modes": MODES, "layers": 1, "variant": variant, "patch_rtol": 1e-12}
            with MultiscaleSpace(a, weight=s, bcs=[bc], blocks=BLOCKS, **options) as space:
                assert np.array(space.eigenvalues) == pytest.approx(
                    eigenvalues[:, :MODES], abs=1e-6
                )
                assert space.smallest_dropped_eigenvalue == pytest.approx(eigenvalues[:, -1].min())
                for block in (0, 4, 7):
                    found = np.column_stack(
                        [on_grid(space.basis_function(block, m)) for m in range(MODES)]
                    )
                    exact = dense_basis(energy, constraints, block, variant)
                    # Modes are defined up to signs, and up to a rotation where eigenvalues repeat.
                    rotation, _ = scipy.linalg.orthogonal_procrustes(energy @ found, energy @ exact)
                    error = found @ rotation - exact
                    ratio = np.trace(error.T @ energy @ error) / np.trace(exact.T @ energy @ exact)
                    print(contrast, variant, block, np.sqrt(ratio))
                    assert np.sqrt(ratio) < 1e-5


@pytest.mark.parametrize("variant", ["relaxed", "constraint"])
def test_the_basis_decays_exponentially_with_the_layers(variant):
    kappa = np.ones((44, 4, 4))
    kappa[:, 1, 1] = 1e4
    a, s, bc = forms(kappa)
    options = {"weight": s, "bcs": [bc], "blocks": (11, 1, 1), "modes": 4, "variant": variant}
    functions = [
        MultiscaleSpace(a, layers=layers, patch_rtol=1e-12, **options).basis_function(5)
        for layers in (1, 2, 3, 4, 10)
    ]
    errors = []
    for function in functions[:-1]:
        function.x.array[:] -= functions[-1].x.array
        errors.append(np.sqrt(fem.assemble_scalar(fem.form(a(function, function)))))
    ratios = np.array(errors[1:]) / errors[:-1]
    print(variant, ratios)
    assert ratios.max() < 0.35
    assert ratios.max() < 1.5 * ratios.min()


@pytest.mark.ranks(1, 2)
def test_the_projection_matrix_holds_the_basis_functions():
    a, _, bc = forms(field(1e3))
    with MultiscaleSpace(a, bcs=[bc], blocks=BLOCKS, modes=3, layers=1) as space:
        function = space.basis_function(4, 2)
        matrices = space.projection(), space.projection(aij=True)
        restricted = []
        for matrix in matrices:
            x, y = matrix.createVecs()
            assert matrix.getSize() == (NODES.size, 27)
            x.setValue(4 * 3 + 2, 1.0)
            x.assemble()
            matrix.mult(x, y)
            assert y.array == pytest.approx(function.x.array[: len(y.array)], abs=1e-12)
            matrix.multTranspose(y, x)
            restricted.append(x.array.copy())
            matrix.destroy()
        assert restricted[0] == pytest.approx(restricted[1], abs=1e-12)


def test_blocks_share_their_modes_only_if_their_matrices_agree():
    def chain(conductances):
        steps = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(79, 80))
        return sp.csr_array(steps.T @ sp.diags_array(conductances) @ steps)

    weight, points = sp.eye_array(80, format="csr"), np.arange(80.0)[:, None]
    cache, even = ModeCache("cached_"), np.ones(79)
    first = cache.lowest_modes(chain(even), weight, points, ModeRule(3, 3))
    assert cache.lowest_modes(chain(even * (1 + 1e-15)), weight, points, ModeRule(3, 3)) is first
    assert len(cache.lowest_modes(chain(even), weight, points, ModeRule(4, 4)).values) == 4
    for stiffer, heavier in ((1 + 1e-6, 1.0), (1 + 1e-6, 2.0)):
        found = cache.lowest_modes(chain(stiffer * even), heavier * weight, points, ModeRule(3, 3))
        exact = stiffer / heavier * 4 * np.sin(np.pi * np.arange(1, 3) / 160) ** 2
        assert found.values[1:] == pytest.approx(exact, rel=1e-8)
