"""A multiscale space as the space of a time stepper. Every rank holds coordinates whole."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from dolfinx import fem
from petsc4py import PETSc

from cem_dolfinx.arrays import Floats, Mask, Sparse
from cem_dolfinx.coarse.basis_matrix import DiagonalBase, Modal, row_range
from cem_dolfinx.coarse.galerkin import GalerkinSpace
from cem_dolfinx.coarse.matrix import CoarseMatrix
from cem_dolfinx.parallel import destroy_with, joined, summed
from cem_dolfinx.solve.trial import LinearOperator, LowRank, Scaled


class CoarseTrial:
    """Coordinates multiply the basis functions and the added functions."""

    is_direct = True

    def __init__(self, galerkin: GalerkinSpace) -> None:
        self.galerkin, self._comm = galerkin, galerkin.layout.comm
        self._version = -1  # of the space that the projection matrix stands for
        self._free_projection: Callable[[], object] = lambda: None

    def destroy(self) -> None:
        self._free_projection()
        self._version = -1

    def expand(self, x: Floats) -> Floats:
        projection, coarse, fine = self._current_projection()
        coarse.array_w[:] = self.own(x)
        projection.mult(coarse, fine)
        field: Floats = fine.array_r.copy()
        return field

    def restrict(self, load: Floats) -> Floats:
        projection, coarse, fine = self._current_projection()
        fine.array_w[:] = load
        projection.multTranspose(fine, coarse)
        return self.whole(coarse.array_r)

    def track(self, loads: Sparse) -> Callable[[], Any]:
        galerkin, layout = self.galerkin, self.galerkin.layout
        columns = [sp.csc_array((layout.size, 0))]
        for column in range(loads.shape[1]):
            columns.append(sp.csc_array(layout.load_to_blocks(loads[:, [column]].toarray())))
        shared = sp.hstack(columns, format="csr")
        known: dict[Any, Floats] = {}
        version, stacked = -1, np.empty(0)

        def coordinates() -> Floats:
            nonlocal known, version, stacked
            if version != galerkin.version:
                known = {
                    part: known[part] if part in known else summed(self._comm, part.tested(shared))
                    for part, _ in galerkin.parts
                }
                version, stacked = galerkin.version, np.concatenate(list(known.values()))
            return stacked

        return coordinates

    def total(self, products: Floats) -> Floats:
        return products

    def own(self, x: Floats) -> Floats:
        return x[row_range(len(x), self._comm.rank, self._comm.size)]

    def whole(self, own: Floats) -> Floats:
        return joined(self._comm, own)

    def stiffness(self, x: Floats) -> Floats:
        return self.galerkin.stiffness.dot(x)

    def mass(self, x: Floats) -> Floats:
        return np.zeros(x.shape) if self.galerkin.mass is None else self.galerkin.mass.dot(x)

    def step_operator(self, mass_factor: float, coupling: LowRank | None) -> LinearOperator:
        return _Direct(self.galerkin.step_matrix(mass_factor), self.galerkin.free, coupling)

    def jacobian(self, form: fem.Form | None, coupling: LowRank | None) -> LinearOperator:
        galerkin = self.galerkin
        if form is not None:
            galerkin.project_jacobian(galerkin.forms.submeshes.assemble(form))
        return _Direct(galerkin.jacobian or galerkin.stiffness, galerkin.free, coupling)

    def scaled(self, operator: LinearOperator, factors: Floats) -> LinearOperator:
        total, count = summed(self._comm, np.array([factors.sum(), len(factors)]))
        return Scaled(operator, total / count)

    def _current_projection(self) -> tuple[PETSc.Mat, PETSc.Vec, PETSc.Vec]:
        if self._version != self.galerkin.version:
            self._free_projection()
            matrix = self.galerkin.projection.matrix()
            self._projection = matrix, matrix.createVecRight(), matrix.createVecLeft()
            self._free_projection = destroy_with(self, *self._projection)
            self._version = self.galerkin.version
        return self._projection


class ModalTrial(CoarseTrial):
    """Coordinates in which a step of any size costs no more than a diagonal solve.

    The space must not change afterwards.
    """

    def __init__(self, galerkin: GalerkinSpace, modal: Modal) -> None:
        super().__init__(galerkin)
        assert galerkin.mass is not None
        self._vectors = modal.vectors
        self._stiffness, self._mass = (
            CoarseMatrix(DiagonalBase(diagonal), self._transformed(self._vectors.T, matrix.columns))
            for diagonal, matrix in (
                (modal.stiffness, galerkin.stiffness),
                (modal.mass, galerkin.mass),
            )
        )

    def expand(self, x: Floats) -> Floats:
        return super().expand(self._transformed(self._vectors, x))

    def restrict(self, load: Floats) -> Floats:
        return self._transformed(self._vectors.T, super().restrict(load))

    def track(self, loads: Sparse) -> Callable[[], Any]:
        coordinates = self._transformed(self._vectors.T, super().track(loads)())
        return lambda: coordinates

    def stiffness(self, x: Floats) -> Floats:
        return self._stiffness.dot(x)

    def mass(self, x: Floats) -> Floats:
        return self._mass.dot(x)

    def step_operator(self, mass_factor: float, coupling: LowRank | None) -> LinearOperator:
        return _Direct(self._stiffness.plus(self._mass, mass_factor), self.galerkin.free, coupling)

    @staticmethod
    def _transformed(matrix: Floats, x: Floats) -> Floats:
        return np.concatenate([matrix @ x[: len(matrix)], x[len(matrix) :]])


class _Direct:
    """A factored coarse matrix. The Woodbury identity adds the coupling."""

    def __init__(self, matrix: CoarseMatrix, free: Mask, coupling: LowRank | None) -> None:
        self._matrix, self._coupling, self._solve = matrix, coupling, matrix.solver(free)
        if coupling is not None:
            self._responses = self._solve(coupling.left)
            capacitance = np.eye(coupling.left.shape[1]) - coupling.right.T @ self._responses
            self._inverse = scipy.linalg.pinv(capacitance, rtol=1e-15)

    def dot(self, x: Floats) -> Floats:
        product = self._matrix.dot(x)
        if self._coupling is not None:
            product -= self._coupling.left @ (self._coupling.right.T @ x)
        return product

    def solve(self, load: Floats, accuracy: float = 0.0, rtol: float = 0.0) -> Floats:
        x = self._solve(load)
        if self._coupling is not None:
            x += self._responses @ (self._inverse @ (self._coupling.right.T @ x))
        return x
