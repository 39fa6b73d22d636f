"""A multiscale space as a trial space."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from cem_dolfinx.arrays import Floats, Mask, Sparse
from cem_dolfinx.basis.offline import CONSTANTS
from cem_dolfinx.blocks.assembled import BlockSplitter, MeshOperator, OnBlocks, loads_on_blocks
from cem_dolfinx.coarse.basis_matrix import DiagonalBase, Modal
from cem_dolfinx.coarse.galerkin import GalerkinSpace
from cem_dolfinx.coarse.matrix import CoarseMatrix
from cem_dolfinx.parallel import anywhere, destroy_with, summed
from cem_dolfinx.solve.spaces.trial import Assembler, LinearOperator, Tracked


class CoarseSpace:
    """Coordinates multiply the basis functions and the added functions."""

    is_direct = True

    def __init__(self, galerkin: GalerkinSpace, mass_factor: float) -> None:
        """`mass_factor` is that of the patch problems."""
        self.galerkin, self._comm, self._mass_factor = galerkin, galerkin.layout.comm, mass_factor
        self._version = -1  # of the space that the projection matrix stands for
        self._free_projection: Callable[[], object] = lambda: None
        self._splitter: BlockSplitter | None = None

    def destroy(self) -> None:
        self._free_projection()
        self._version = -1

    @property
    def version(self) -> int:
        return self.galerkin.version

    @property
    def unknowns(self) -> Mask:
        return np.concatenate([np.ones(self.galerkin.held, dtype=bool), self.galerkin.free])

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

    def closest(self, field: Floats, x: Floats) -> Floats:
        if not self._comm.allreduce(int(field.any() or x.any())):
            return x
        operator = self.step_operator(self._mass_factor, None)
        load = self.restrict(self.galerkin.mesh_matrices.step(field, self._mass_factor, field))
        return x + operator.solve(load - operator.dot(x), 0.0)

    def constant(self) -> Floats | None:
        span = self.galerkin.span_of(CONSTANTS)
        return None if span is None else np.eye(1, self.galerkin.size, span.start)[0]

    def track(self, loads: Sparse) -> Tracked:
        galerkin, shared = self.galerkin, loads_on_blocks(self.galerkin.layout, loads)
        known: dict[Any, Floats] = {}
        version, stacked = -1, np.empty(0)

        def coordinates() -> Floats:
            nonlocal known, version, stacked
            if version != galerkin.version:
                known = {
                    part: known[part]
                    if part in known
                    else part.sharing.collected(part.tested(shared))
                    for part, _ in galerkin.parts
                }
                version, stacked = galerkin.version, np.concatenate(list(known.values()))
            return stacked

        return coordinates

    def inner(self, first: Floats | Sparse, second: Floats) -> Floats:
        return self.galerkin.inner(first, second)

    def anywhere(self, flag: object) -> bool:
        return bool(flag) if self.galerkin.basis.sharing.is_whole else anywhere(self._comm, flag)

    def own(self, x: Floats) -> Floats:
        return self.galerkin.projection.own(x)

    def whole(self, own: Floats) -> Floats:
        return self.galerkin.projection.whole(own)

    def stiffness(self, x: Floats) -> Floats:
        return self.galerkin.stiffness.dot(x)

    def mass(self, x: Floats) -> Floats:
        return np.zeros(x.shape) if self.galerkin.mass is None else self.galerkin.mass.dot(x)

    def mass_load(self, field: Floats) -> Floats:
        return self.galerkin.mesh_matrices.step(np.zeros(len(field)), 1.0, field)

    def energy(self, x: Floats, *, roughly: bool = False) -> float:
        return 0.0

    def step_operator(self, mass_factor: float, ties: Tracked | None) -> LinearOperator:
        return _Direct(self.galerkin, lambda: self.galerkin.step_matrix(mass_factor), ties, ties)

    def jacobian(self, assemble: Assembler) -> "ProjectedJacobian":
        return ProjectedJacobian(self, assemble)

    def splitter(self, sample: PETSc.Mat) -> BlockSplitter:
        self._splitter = self._splitter or BlockSplitter(self.galerkin.layout, sample)
        return self._splitter

    @cached_property
    def total_mass(self) -> float:
        """Of the constant 1; 0 if the space has no mass."""
        if self.galerkin.mass is None:
            return 0.0
        return float(
            summed(self._comm, self.mass_load(np.ones(self.galerkin.layout.owned_size)).sum())
        )

    def factors(self, function: Callable[[Floats], Floats], field: Floats) -> float:
        total, count = summed(self._comm, np.array([field.sum(), len(field)]))
        return float(function(np.array([total / count]))[0])

    def _current_projection(self) -> tuple[PETSc.Mat, PETSc.Vec, PETSc.Vec]:
        if self._version != self.galerkin.version:
            self._free_projection()
            matrix = self.galerkin.projection.matrix()
            self._projection = matrix, matrix.createVecRight(), matrix.createVecLeft()
            self._free_projection = destroy_with(self, *self._projection)
            self._version = self.galerkin.version
        return self._projection


class ModalSpace(CoarseSpace):
    """Coordinates in which a step of any size costs no more than a diagonal solve.

    They hold for the added functions that the space has now.
    """

    def __init__(self, galerkin: GalerkinSpace, mass_factor: float, modal: Modal) -> None:
        super().__init__(galerkin, mass_factor)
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

    def track(self, loads: Sparse) -> Tracked:
        coordinates = self._transformed(self._vectors.T, super().track(loads)())
        return lambda: coordinates

    def stiffness(self, x: Floats) -> Floats:
        return self._stiffness.dot(x)

    def mass(self, x: Floats) -> Floats:
        return self._mass.dot(x)

    def step_operator(self, mass_factor: float, ties: Tracked | None) -> LinearOperator:
        matrix = self._stiffness.plus(self._mass, mass_factor)
        return _Direct(self.galerkin, lambda: matrix, ties, ties)

    @staticmethod
    def _transformed(matrix: Floats, x: Floats) -> Floats:
        return np.concatenate([matrix @ x[: len(matrix)], x[len(matrix) :]])


class _Direct:
    """A coarse matrix less left right^T, which the Woodbury identity adds to its factor.

    It follows the space: a change of the added functions factors only their border again.
    """

    def __init__(
        self,
        galerkin: GalerkinSpace,
        matrix: Callable[[], CoarseMatrix],
        left: Tracked | None,
        right: Tracked | None,
    ) -> None:
        self._galerkin, self._source, self._sides = galerkin, matrix, (left, right)
        self._version = -1
        self._follow()

    def dot(self, x: Floats) -> Floats:
        self._follow()
        return self._matrix.dot(x) - self._left @ self._galerkin.inner(self._right, x)

    def diagonal(self) -> Floats:
        self._follow()
        return self._diagonal

    def solve(self, load: Floats, rtol: float) -> Floats:
        self._follow()
        x = self._solve(load)
        if self._left.shape[1]:
            x += self._responses @ (self._inverse @ self._galerkin.inner(self._right, x))
        return x

    def _follow(self) -> None:
        if self._version == self._galerkin.version:
            return
        self._matrix = self._source()
        self._solve, self._diagonal = (
            self._matrix.solver(self._galerkin.free),
            self._matrix.diagonal(),
        )
        none = np.empty((len(self._diagonal), 0))
        self._left, self._right = (none if side is None else side() for side in self._sides)
        if self._left.shape[1]:
            self._responses = self._solve(self._left)
            capacitance = np.eye(self._left.shape[1]) - self._galerkin.inner(
                self._right, self._responses
            )
            self._inverse = scipy.linalg.pinv(capacitance, rtol=1e-15, check_finite=False)
        self._version = self._galerkin.version


class ProjectedJacobian(_Direct):
    """P^T J P, and J itself for the error estimate.

    The projection is most of its cost. So it can be `adapted` to another step size and to other
    controls: by a multiple of the space's mass, and by a term of low rank.
    """

    def __init__(self, space: CoarseSpace, assemble: Assembler) -> None:
        self._space, self._assemble, self._galerkin = space, assemble, space.galerkin
        self._shares = self.blocks.shares
        self._projected = self._galerkin.project(self._shares)
        self._mass_change, self._base = 0.0, self._projected.base
        sides = (self.operator.left, self.operator.right)
        left, right = (space.track(side) if side.shape[1] else None for side in sides)
        super().__init__(self._galerkin, self._present, left, right)

    @cached_property
    def operator(self) -> MeshOperator:
        return self._assemble(False)

    @cached_property
    def blocks(self) -> OnBlocks:
        return self._space.splitter(self.operator.matrix).split(self.operator.matrix)

    def adapted(
        self, assemble: Assembler, mass_change: float, left: Tracked | None, right: Tracked | None
    ) -> "ProjectedJacobian":
        """It takes this one's place. `mass_change` counts from the Jacobian that was projected."""
        other, mass = copy.copy(self), self._galerkin.mass
        self._release()
        for name in ("operator", "blocks"):
            vars(other).pop(name, None)
        if mass_change != self._mass_change and mass is not None:
            other._base = self._projected.base.plus(mass.base, mass_change)
        other._assemble, other._mass_change = assemble, mass_change
        _Direct.__init__(other, self._galerkin, other._present, left, right)
        return other

    def solve_in_space(self, load: Floats) -> Floats:
        return self._space.expand(self.solve(self._space.restrict(load), 0.0))

    def destroy(self) -> None:
        self._galerkin.forget(self._projected)
        self._release()

    def _release(self) -> None:
        if "operator" in vars(self):
            self.operator.destroy()
        vars(self).pop("_source", None)  # it refers back to this, which would outlive its use

    def _present(self) -> CoarseMatrix:
        galerkin = self._galerkin
        if not galerkin.follows(self._projected):
            self._projected = galerkin.project(self._shares)
        if not self._mass_change or galerkin.mass is None:
            return self._projected
        return self._projected.plus(galerkin.mass, self._mass_change, self._base)
