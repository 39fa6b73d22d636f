"""CEM-GMsFEM from DOLFINx, SLEPc and PETSc alone, in serial. Read this first.

    python demos/method_in_one_file.py

The equation is -div(kappa exp(p) grad p) = f in the unit square, with p = 0 on its edge. Thin
channels conduct 1000 times better than the rock. The method finds a few functions for each coarse
block, which know of those channels, and runs Newton's method in their span.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from petsc4py import PETSc
from slepc4py import SLEPc
from ufl import dx, grad, inner

CELLS, BLOCKS, MODES, LAYERS = 48, 6, 4, 3
SERIAL = MPI.COMM_SELF

domain = mesh.create_unit_square(SERIAL, CELLS, CELLS, mesh.CellType.quadrilateral)
V, DG0 = (fem.functionspace(domain, element) for element in (("Lagrange", 1), ("DG", 0)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
size = V.dofmap.index_map.size_local
edge = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.abs(x[:2] - 0.5).max(axis=0), 0.5))

x, y, _ = DG0.tabulate_dof_coordinates().T  # the middle of each cell
kappa, on_block = fem.Function(DG0), fem.Function(DG0)
in_channel = (np.abs((y + 0.2 * x) % 0.3 - 0.15) < 0.02) & (np.abs(x - 0.5) < 0.4)
kappa.x.array[:] = np.where(in_channel & (np.abs(y - 0.5) < 0.45), 1000.0, 1.0)
block_of_cell = (BLOCKS * np.column_stack([x, y])).astype(int)

energy = kappa * inner(grad(u), grad(v))  # a(u, v)
weight = kappa * 8 / 3 * BLOCKS**2 * u * v  # s(u, v), with the mean of the hats' |grad chi|^2
p = fem.Function(V)
F = (kappa * ufl.exp(p) * inner(grad(p), grad(v)) - 30 * v) * dx
a_K, s_K = fem.form(on_block * energy * dx), fem.form(on_block * weight * dx)
residual, jacobian = fem.form(F), fem.form(ufl.derivative(F, p))


def near(block: tuple[int, ...], layers: int) -> np.ndarray:
    """Which cells lie within so many layers of blocks from this one."""
    return np.abs(block_of_cell - block).max(axis=1) <= layers


def restricted(matrix: PETSc.Mat, dofs: np.ndarray) -> PETSc.Mat:
    matrix.assemble()
    chosen = PETSc.IS().createGeneral(dofs, SERIAL)
    return matrix.createSubMatrix(chosen, chosen)


def with_columns(columns: list[tuple[np.ndarray, np.ndarray]]) -> PETSc.Mat:
    """A sparse matrix, from the dofs and the values of each column."""
    starts = np.cumsum([0, *(len(dofs) for dofs, _ in columns)], dtype=PETSc.IntType)
    rows = (starts, *map(np.concatenate, zip(*columns, strict=True)))
    return PETSc.Mat().createAIJ((len(columns), size), csr=rows, comm=SERIAL).transpose()


def factored(matrix: PETSc.Mat) -> PETSc.KSP:
    solver = PETSc.KSP().create(SERIAL)
    solver.setOperators(matrix)
    solver.setType("preonly")
    solver.getPC().setType("lu")
    return solver


# 1. Modes. On each block K, solve a_K(phi, v) = lambda s_K(phi, v). Each channel in the block gives
# a small eigenvalue. A column of Q is s_K(phi, .), which measures how much of phi a function has.
eigenvalues, measures = [], []
for block in np.ndindex(BLOCKS, BLOCKS):
    on_block.x.array[:] = near(block, 0)
    dofs = np.unique(V.dofmap.list[near(block, 0)])
    A, S = (restricted(assemble_matrix(form), dofs) for form in (a_K, s_K))
    modes = SLEPc.EPS().create(SERIAL)
    modes.setOperators(A, S)
    modes.setType("lapack")
    modes.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    modes.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
    modes.solve()
    for mode in range(MODES):
        phi = S.createVecRight()
        eigenvalues.append(modes.getEigenpair(mode, phi).real)
        measures.append((dofs, (S @ phi).array / np.sqrt(phi.dot(S @ phi))))
Q = with_columns(measures)

# 2. Basis functions. Each minimises its energy plus |Q^T psi - e_j|^2 on a patch of blocks around
# its mode: (A + Q Q^T) psi = Q e_j. It falls off exponentially, so a few layers are enough.
A = assemble_matrix(fem.form(energy * dx))
A.assemble()
B, functions = A + Q.matTransposeMult(Q), []
for number, block in enumerate(np.ndindex(BLOCKS, BLOCKS)):
    outside = np.union1d(V.dofmap.list[~near(block, LAYERS)], edge)
    dofs = np.setdiff1d(V.dofmap.list, outside)
    solver = factored(restricted(B, dofs))
    for column in range(MODES * number, MODES * (number + 1)):
        psi = PETSc.Vec().createWithArray(Q.getColumnVector(column)[dofs], comm=SERIAL)
        solver.solve(psi.copy(), psi)
        functions.append((dofs, psi.array.copy()))


# 3. Newton's method for P^T F(P x) = 0, where the columns of P span the space.
def solution_in(P: PETSc.Mat) -> PETSc.Vec:
    p.x.array[:] = 0.0
    tested, step = P.createVecRight(), P.createVecRight()
    for _ in range(30):
        J = assemble_matrix(jacobian)
        J.assemble()
        P.multTranspose(assemble_vector(residual), tested)
        factored(J.ptap(P)).solve(tested, step)
        change = (P @ step).array.copy()
        p.x.array[:] -= change
        if np.abs(change).max() < 1e-9:
            return p.x.petsc_vec.copy()
    raise RuntimeError("Newton's method did not converge")


free = np.setdiff1d(V.dofmap.list, edge)
fine = solution_in(with_columns([(dof, np.ones(1)) for dof in free[:, None]]))
multiscale = solution_in(with_columns(functions))
error = np.sqrt((multiscale - fine).dot(A @ (multiscale - fine)) / fine.dot(A @ fine))
print(f"{len(functions)} unknowns in place of {len(free)}, at an energy error of {error:.2g}")
