"""The span of the basis and of functions added later, with its coarse matrices."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cem_dolfinx.arrays import Floats, Mask, Sparse, offsets_of
from cem_dolfinx.blocks.forms import BlockForms, MeshMatrices
from cem_dolfinx.blocks.functions import BlockFunctions
from cem_dolfinx.coarse.basis_matrix import project_base
from cem_dolfinx.coarse.matrix import CoarseMatrix
from cem_dolfinx.coarse.projection import Projection
from cem_dolfinx.parallel import summed

_STEP_MATRICES = 3  # factored matrices to keep, for runs that alternate between step sizes


@dataclass(frozen=True, eq=False)
class AddedFunctions:
    """Functions added together. Prescribed ones carry boundary values and are not solved for."""

    key: str
    functions: BlockFunctions
    prescribed: bool = False


class GalerkinSpace:
    """Coordinates are the basis's, then each group's. Every rank holds them whole.

    Everything here is collective.
    """

    def __init__(
        self,
        basis: BlockFunctions,
        forms: BlockForms,
        stiffness: CoarseMatrix,
        mass: CoarseMatrix | None,
        groups: Sequence[AddedFunctions],
        prefix: str,
    ) -> None:
        self.basis, self.forms, self.layout = basis, forms, basis.layout
        self.stiffness, self.mass, self.groups = stiffness, mass, list(groups)
        self.mesh_matrices = MeshMatrices(forms)
        self.jacobian: CoarseMatrix | None = None
        self._block_jacobian: Sparse = None
        self._steps: dict[float, CoarseMatrix] = {}
        self._prefix = prefix
        self.version = 0  # counts changes of the added functions

    @classmethod
    def of_basis(cls, basis: BlockFunctions, forms: BlockForms, prefix: str) -> "GalerkinSpace":
        def projected(matrix: Sparse) -> CoarseMatrix:
            return CoarseMatrix(
                project_base(basis, matrix, True, prefix), np.empty((basis.count, 0))
            )

        mass = projected(forms.mass) if "mass" in forms.forms else None
        return cls(basis, forms, projected(forms.stiffness), mass, [], prefix)

    @property
    def size(self) -> int:
        return len(self.stiffness.columns)

    @property
    def free(self) -> Mask:
        """Which of the added functions are unknowns."""
        flags = np.array([not group.prescribed for group in self.groups], dtype=bool)
        return np.repeat(flags, [group.functions.count for group in self.groups])

    @property
    def parts(self) -> list[tuple[BlockFunctions, slice]]:
        """The basis and each group, with the range of its coordinates."""
        parts = [self.basis, *(group.functions for group in self.groups)]
        starts = offsets_of([part.count for part in parts])
        return [(part, slice(starts[n], starts[n + 1])) for n, part in enumerate(parts)]

    def span_of(self, key: str) -> slice | None:
        """The coordinates of a group, if it is there."""
        spans = (span for _, span in self.parts[1:])
        return next((s for g, s in zip(self.groups, spans, strict=True) if g.key == key), None)

    @property
    def projection(self) -> Projection:
        return Projection([part for part, _ in self.parts])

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

    def project_jacobian(self, matrix: Sparse) -> None:
        """Set `jacobian` from a block-diagonal matrix that need not be symmetric."""
        self.jacobian = None  # free its factor first
        empty = np.empty((self.basis.count, 0))
        base = project_base(self.basis, matrix, False, self._prefix)
        self.jacobian, self._block_jacobian = CoarseMatrix(base, empty, empty), matrix
        for count in range(1, len(self.groups) + 1):
            self._border_jacobian(count)

    def add(self, groups: Sequence[AddedFunctions]) -> None:
        """Extend the space, and border its matrices."""
        if not groups:
            return
        first = len(self.groups)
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
        for count in range(first + 1, len(self.groups) + 1):
            self._border_jacobian(count)

    def remove(self, unwanted: Callable[[AddedFunctions], bool]) -> Mask:
        """Drop some groups. Return which of the old coordinates remain."""
        flags = np.array([not unwanted(group) for group in self.groups], dtype=bool)
        kept = np.repeat(flags, [group.functions.count for group in self.groups])
        if not flags.all():
            self.groups = [group for group, flag in zip(self.groups, flags, strict=True) if flag]
            self._recombine(np.eye(len(kept))[:, kept])
        return np.concatenate([np.ones(self.basis.count, dtype=bool), kept])

    def merge_last(self, count: int, key: str, combination: Floats) -> None:
        """Replace the last `count` groups by combinations of their functions."""
        fields = np.zeros((self.layout.size, combination.shape[1]))
        start = self.parts[-count][1].start
        for part, span in self.parts[-count:]:
            part.add_to(fields, combination[span.start - start : span.stop - start])
        self.groups[-count:] = [
            AddedFunctions(key, BlockFunctions.from_fields(self.layout, fields))
        ]
        earlier = start - self.basis.count
        whole = np.eye(earlier + len(combination), earlier + combination.shape[1])
        whole[earlier:, earlier:] = combination
        self._recombine(whole)

    def _recombine(self, combination: Floats) -> None:
        self.version += 1
        for matrix in (self.stiffness, self.mass, self.jacobian, *self._steps.values()):
            if matrix is not None:
                matrix.recombine(combination)

    def _border_jacobian(self, groups: int) -> None:
        if self.jacobian is not None:
            parts = [part for part, _ in self.parts[: groups + 1]]
            both = [self._block_jacobian, self._block_jacobian.T.tocsr()]
            self.jacobian.append(*_products(parts, both, parts[-1:]))


def _products(
    tests: Sequence[BlockFunctions], matrices: Sequence[Sparse], trials: Sequence[BlockFunctions]
) -> list[Floats]:
    """T^T A Z for each matrix A, with the tests side by side in T and the trials in Z."""
    totals = []
    for matrix in matrices:
        images = (trial.times(matrix) for trial in trials)
        own = np.hstack([np.vstack([test.products(z) for test in tests]) for z in images])
        totals.append(summed(tests[0].layout.comm, own))
    return totals
