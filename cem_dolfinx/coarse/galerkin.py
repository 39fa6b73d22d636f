"""The span of the basis and of functions added later, with its coarse matrices."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.arrays import Floats, Mask, Sparse, offsets_of
from cem_dolfinx.blocks.forms import BlockForms, MeshMatrices
from cem_dolfinx.blocks.functions import BlockFunctions
from cem_dolfinx.coarse.basis_matrix import DenseBase, project_base, sparse_base
from cem_dolfinx.coarse.matrix import CoarseMatrix
from cem_dolfinx.coarse.projection import Projection, collected
from cem_dolfinx.coarse.sparse_matrix import SparseBase
from cem_dolfinx.coarse.sparse_solver import Solving
from cem_dolfinx.coarse.update import BasisChange
from cem_dolfinx.parallel import row_range, summed

_STEP_MATRICES = 3  # factored matrices to keep, for runs that alternate between step sizes
_FEW_PARTS = 6
_PROJECTED_MATRICES = 3  # Jacobians to keep, for problems that take turns in one space


@dataclass(frozen=True, eq=False)
class AddedFunctions:
    """Functions added together. Prescribed ones carry boundary values and are not solved for."""

    key: str
    functions: BlockFunctions
    prescribed: bool = False


class GalerkinSpace:
    """Coordinates are the basis's, then each group's, as in a `Projection`.

    Everything here is collective.
    """

    def __init__(
        self,
        basis: BlockFunctions,
        forms: BlockForms,
        stiffness: CoarseMatrix,
        mass: CoarseMatrix | None,
        groups: Sequence[AddedFunctions],
        solving: Solving,
    ) -> None:
        self.basis, self.forms, self.layout = basis, forms, basis.layout
        self.stiffness, self.mass, self.groups = stiffness, mass, list(groups)
        self.mesh_matrices = MeshMatrices(forms)
        self._projected: dict[CoarseMatrix, tuple[Sparse, Sparse]] = {}  # with A and A^T
        self._steps: dict[float, CoarseMatrix] = {}
        self._solving = solving
        self.version = 0  # counts changes of the added functions
        self._projection = -1, Projection([basis])

    @classmethod
    def of_basis(
        cls, basis: BlockFunctions, forms: BlockForms, solving: Solving
    ) -> "GalerkinSpace":
        def projected(matrix: Sparse) -> CoarseMatrix:
            base = project_base(basis, matrix, True, solving)
            return CoarseMatrix(base, np.empty((basis.sharing.size, 0)))

        mass = projected(forms.mass) if "mass" in forms.forms else None
        return cls(basis, forms, projected(forms.stiffness), mass, [], solving)

    def after(self, change: BasisChange, forms: BlockForms, solving: Solving) -> "GalerkinSpace":
        """The span of a changed basis alone, with the matrices of the changed forms."""

        def projected(coarse: CoarseMatrix, old: Sparse, new: Sparse) -> CoarseMatrix:
            base = change.projected(coarse.base, old, new, solving)
            return CoarseMatrix(base, np.empty((change.new.sharing.size, 0)))

        stiffness = projected(self.stiffness, self.forms.stiffness, forms.stiffness)
        mass = None if self.mass is None else projected(self.mass, self.forms.mass, forms.mass)
        return GalerkinSpace(change.new, forms, stiffness, mass, [], solving)

    def add_to_stiffness(self, diagonal: Floats) -> None:
        """Add a diagonal matrix on the blocks, with few entries, to the coarse stiffness."""
        sharing, rows = self.basis.sharing, np.flatnonzero(diagonal)
        comm, count = sharing.comm, sharing.reach
        values = sp.hstack([part.at(rows) for part, _ in self.parts], format="csr")
        gain = (values.T @ (values * diagonal[rows, None])).tocsr()
        old, inner = self.stiffness.base, gain[:count, :count]
        base: DenseBase | SparseBase
        if isinstance(old, SparseBase):
            base = old.plus(sparse_base(sharing, inner, self._solving), 1.0)
        else:
            assert isinstance(old, DenseBase)
            base = DenseBase(old.array + summed(comm, inner.toarray()))
        border = self.stiffness.columns + collected(sharing, gain[:, count:].toarray())
        self.stiffness = CoarseMatrix(base, border)
        self.forget_step_matrices()

    @property
    def size(self) -> int:
        """The coordinates that this rank holds."""
        return len(self.stiffness.columns)

    @property
    def held(self) -> int:
        """Those of the basis among them."""
        return self.basis.sharing.size

    @property
    def count(self) -> int:
        """The functions of all ranks."""
        return self.basis.count + self.size - self.held

    def inner(self, first: Floats | Sparse, second: Floats) -> Floats:
        """first^T second, for coordinates in columns."""
        if self.basis.sharing.is_whole:
            return np.asarray(first.T @ second)
        n = self.held
        return self.stiffness.base.total(first[:n].T @ second[:n], first[n:].T @ second[n:])

    @property
    def free(self) -> Mask:
        """Which of the added functions are unknowns."""
        flags = np.array([not group.prescribed for group in self.groups], dtype=bool)
        return np.repeat(flags, [group.functions.count for group in self.groups])

    @property
    def parts(self) -> list[tuple[BlockFunctions, slice]]:
        """The basis and each group, with the range of its coordinates."""
        parts = [self.basis, *(group.functions for group in self.groups)]
        starts = offsets_of([part.sharing.size for part in parts])
        return [(part, slice(starts[n], starts[n + 1])) for n, part in enumerate(parts)]

    def span_of(self, key: str) -> slice | None:
        """The coordinates of a group, if it is there."""
        spans = (span for _, span in self.parts[1:])
        return next((s for g, s in zip(self.groups, spans, strict=True) if g.key == key), None)

    @property
    def projection(self) -> Projection:
        if self._projection[0] != self.version:
            self._projection = self.version, Projection([part for part, _ in self.parts])
        return self._projection[1]

    def step_matrix(self, mass_factor: float) -> CoarseMatrix:
        """The stiffness plus a multiple of the mass."""
        if self.mass is None or not mass_factor:
            return self.stiffness
        if mass_factor not in self._steps:
            if len(self._steps) == _STEP_MATRICES:
                del self._steps[next(iter(self._steps))]
            self._steps[mass_factor] = self.stiffness.plus(self.mass, mass_factor)
        return self._steps[mass_factor]

    def forget_step_matrices(self) -> None:
        self._steps.clear()

    def project(self, matrix: Sparse) -> CoarseMatrix:
        """P^T A P for any block-diagonal A. It follows the space while `follows` says so."""
        if len(self._projected) == _PROJECTED_MATRICES:
            self.forget(next(iter(self._projected)))
        empty = np.empty((self.held, 0))
        base = project_base(self.basis, matrix, False, self._solving)
        projected = CoarseMatrix(base, empty, empty)
        self._projected[projected] = matrix, matrix.T.tocsr()
        if self.groups:
            added = BlockFunctions.side_by_side([group.functions for group in self.groups])
            projected.append(*_products([self.basis, added], self._projected[projected], [added]))
        return projected

    def products_with(self, functions: BlockFunctions) -> list[Floats]:
        """[V, Z]^T A Z for this space V and some functions Z: for the stiffness, and the mass."""
        tests = [*(part for part, _ in self.parts), functions]
        return _products(tests, [self.forms.stiffness, self.forms.mass], [functions])

    def follows(self, projected: CoarseMatrix) -> bool:
        return projected in self._projected

    def forget(self, projected: CoarseMatrix) -> None:
        """Stop keeping a result of `project` up to date."""
        self._projected.pop(projected, None)

    def add(self, groups: Sequence[AddedFunctions]) -> None:
        """Extend the space, and border its matrices."""
        if not groups:
            return
        self.groups += groups
        self.version += 1
        new = [group.functions for group in groups]
        parts = [part for part, _ in self.parts]
        if self.mass is None:
            (stiffness,) = _products(parts, [self.forms.stiffness], new)
        else:
            stiffness, mass = _products(parts, [self.forms.stiffness, self.forms.mass], new)
            self.mass.append(mass)
            for factor, matrix in self._steps.items():
                matrix.append(stiffness + factor * mass)
        self.stiffness.append(stiffness)
        for projected, sides in self._projected.items():
            projected.append(*_products(parts, sides, new))

    def remove(self, unwanted: Callable[[AddedFunctions], bool]) -> Mask:
        """Drop some groups. Return which of the old coordinates remain."""
        kept = self._drop(unwanted)
        if not kept.all():
            self._recombine(np.eye(len(kept))[:, kept])
        return np.concatenate([np.ones(self.held, dtype=bool), kept])

    def replace_groups(self, groups: Sequence[AddedFunctions]) -> None:
        """Have just these added functions, in this order."""
        if self.groups == groups:
            return
        pairs = list(zip(self.groups, groups, strict=False))
        common = next((n for n, (a, b) in enumerate(pairs) if a is not b), len(pairs))
        self.remove(lambda group: group not in groups[:common])
        self.add(groups[common:])

    def fold(self, key: str, x: Floats, unwanted: Callable[[AddedFunctions], bool]) -> Mask:
        """Add the function with the coordinates x, which uses no basis function, and drop some
        groups. Return which of the old coordinates remain."""
        field = np.zeros(self.layout.size)
        for part, span in self.parts[1:]:
            if x[span].any():
                part.add_to(field, x[span])
        kept = self._drop(unwanted)
        functions = BlockFunctions.from_fields(self.layout, field[:, None])
        self.groups.append(AddedFunctions(key, functions))
        self._recombine(np.column_stack([np.eye(len(kept))[:, kept], x[self.held :]]))
        return np.concatenate([np.ones(self.held, dtype=bool), kept])

    def _drop(self, unwanted: Callable[[AddedFunctions], bool]) -> Mask:
        flags = np.array([not unwanted(group) for group in self.groups], dtype=bool)
        kept = np.repeat(flags, [group.functions.count for group in self.groups])
        self.groups = [group for group, flag in zip(self.groups, flags, strict=True) if flag]
        return kept

    def _recombine(self, combination: Floats) -> None:
        self.version += 1
        for matrix in (self.stiffness, self.mass, *self._projected, *self._steps.values()):
            if matrix is not None:
                matrix.recombine(combination)


def _products(
    tests: Sequence[BlockFunctions], matrices: Sequence[Sparse], trials: Sequence[BlockFunctions]
) -> list[Floats]:
    """T^T A Z for each matrix A, with the tests side by side in T and the trials in Z."""
    tests, trials = [tests[0], *_merged(tests[1:])], _merged(trials)
    totals = []
    for matrix in matrices:
        images = (trial.times(matrix) for trial in trials)
        own = np.hstack([np.vstack([test.products(z) for test in tests]) for z in images])
        totals.append(collected(tests[0].sharing, own))
    return totals


def _merged(parts: Sequence[BlockFunctions]) -> list[BlockFunctions]:
    """The same functions in fewer parts, since each pair of parts costs a pass over the blocks."""
    if len(parts) <= _FEW_PARTS:
        return list(parts)
    shares = (row_range(len(parts), n, _FEW_PARTS) for n in range(_FEW_PARTS))
    return [BlockFunctions.side_by_side(parts[share]) for share in shares]
