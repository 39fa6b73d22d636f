"""The block eigenproblems a(phi, v) = lambda s(phi, v), solved by SLEPc."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from petsc4py import PETSc
from slepc4py import SLEPc

from cem_dolfinx.arrays import Floats, Indices, Sparse, scaled_values
from cem_dolfinx.basis.band import BandPencil, narrow_order
from cem_dolfinx.errors import SolverError

_DENSE_LIMIT = 64  # dofs up to which LAPACK beats Krylov-Schur
_SHIFT = -0.5
_RTOL = 1e-8
_ZERO = 1e-12  # eigenvalues have no dimension, and the first ordinary ones are near 1
_REPEATED = 1e-6  # relative distance within which eigenvalues count as one


@dataclass(frozen=True)
class ModeRule:
    """Keep `least` modes, and more while eigenvalues are below `threshold`, up to `most`.

    Past `plenty` modes, half the threshold holds: the cost grows with the square of their number.
    """

    least: int
    most: int
    threshold: float = 0.0
    plenty: int = 0
    per_component: bool = False  # whether the counts are those of one scalar component

    def fitted(self, components: int, room: int) -> "ModeRule":
        """The counts for a problem with so many components, and room for so many modes."""
        factor = components if self.per_component else 1
        least = min(factor * self.least, room)
        most = max(min(factor * self.most, room // 4), least)
        return ModeRule(least, most, self.threshold, factor * self.plenty)


@dataclass(frozen=True)
class Modes:
    """The kept eigenpairs of a block, s-orthonormal, and the first dropped eigenvalue."""

    values: Floats
    vectors: Floats
    dropped: float


def lowest_modes(
    energy: Sparse, weight: Sparse, points: Floats, rule: ModeRule, prefix: str
) -> Modes:
    """Solve one block. The kernel of the energy is always kept whole. Not collective."""
    scale = 1 / np.sqrt(weight.diagonal())
    pencil = _Pencil(_scaled(energy, scale), _scaled(weight, scale), points, prefix)
    size = len(scale)
    try:
        wanted, counted = rule.least, (0.0, -1)
        if rule.most > wanted:
            counted = rule.threshold, pencil.band.count_below(rule.threshold)
            count = counted[1]
            if count > rule.plenty > 0:
                count = max(pencil.band.count_below(rule.threshold / 2), rule.plenty)
            wanted = int(np.clip(count, wanted, rule.most))
        wanted = min(wanted, size)
        values, vectors = pencil.lowest(wanted, counted)
    finally:
        pencil.destroy()
    wanted = max(wanted, int(np.sum(values < _ZERO)))
    vectors = _canonical(values, vectors, pencil.weight)
    dropped = float(values[wanted]) if wanted < len(values) else np.inf
    return Modes(values[:wanted], scale[:, None] * vectors[:, :wanted], dropped)


def default_weight(energy: Sparse, points: Floats, parts: Indices) -> Sparse:
    """A lumped weight near kappa |grad chi|^2, read off any block's energy matrix.

    The second moment of a stiffness row is 2 dim kappa times the volume of its dof, and the
    squared gradients of a box's hat functions sum to 8 / (3 H^2) on average. Couplings between the
    `parts` of a mixed space have other units, and are left out.
    """
    extent = np.ptp(points, axis=0)
    spanned = extent > 1e-12 * extent.max()
    points = points[:, spanned] / extent[spanned]
    entries = energy.tocoo()
    distances = np.sum((points[entries.row] - points[entries.col]) ** 2, axis=1)
    if parts.any():
        distances *= parts[entries.row] == parts[entries.col]
    moments = np.bincount(entries.row, np.abs(entries.data) * distances, len(points))
    return sp.diags_array(moments * 4 / (3 * spanned.sum()), format="csr")


def _scaled(matrix: Sparse, scale: Floats) -> Sparse:
    values = scaled_values(matrix, scale)
    return sp.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)


def _just_above(value: float) -> float:
    return max(value, 0.0) * (1 + _REPEATED) + _ZERO


def _canonical(values: Floats, vectors: Floats, weight: Sparse) -> Floats:
    """Fix signs, and the basis of each repeated eigenvalue, so that rounding cannot choose."""
    overlaps = (weight @ vectors).T @ _probes(len(values), len(vectors))
    first = 0
    while first < len(values):
        last = max(int(np.searchsorted(values, _just_above(values[first]))), first + 1)
        if last == first + 1:
            vectors[:, first] *= np.copysign(1.0, overlaps[first, 0])
        else:
            rotation, triangle = np.linalg.qr(overlaps[first:last, : last - first])
            vectors[:, first:last] @= rotation * np.sign(triangle.diagonal())
        first = last
    return vectors


@lru_cache(maxsize=32)
def _probes(count: int, size: int) -> Floats:
    return np.random.default_rng(0).standard_normal((count, size)).T


class _Inverse:
    """The context of a PC: the solve in the shift-and-invert transformation."""

    def __init__(self, band: BandPencil) -> None:
        self._band = band

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._band.solve(x.array_r)


class _Pencil:
    """One block's pair of matrices in PETSc."""

    def __init__(self, energy: Sparse, weight: Sparse, points: Floats, prefix: str) -> None:
        self.energy, self.weight, self._prefix = energy, weight, prefix
        self._a, self._s = _to_petsc(energy), _to_petsc(weight)
        self.band = BandPencil(energy, weight, narrow_order(energy, points))
        self.band.factor(_SHIFT)

    def destroy(self) -> None:
        self._a.destroy()
        self._s.destroy()

    def lowest(self, wanted: int, counted: tuple[float, int]) -> tuple[Floats, Floats]:
        """At least the `wanted` lowest pairs, every copy of the last, and one beyond.

        Lanczos can miss a copy of a repeated eigenvalue. Counting by inertia shows that, and
        the search goes on in the complement of what was found. `counted` is a value, and the number
        of eigenvalues below it.
        """
        size = self.energy.shape[0]
        vectors, missing = np.empty((size, 0)), wanted + 1
        while missing > 0:
            if size <= max(_DENSE_LIMIT, 4 * (vectors.shape[1] + missing)):
                return self._ritz_pairs(self._solve(size, np.empty((size, 0))))
            values, vectors = self._ritz_pairs(np.hstack([vectors, self._solve(missing, vectors)]))
            cut = _just_above(values[wanted - 1])
            found = int(np.sum(values < cut))
            is_whole = cut <= counted[0] and np.sum(values < counted[0]) == counted[1]
            missing = 0 if is_whole else max(self.band.count_below(cut) - found, 0)
            missing += found == len(values)
        return values, vectors

    def _ritz_pairs(self, vectors: Floats) -> tuple[Floats, Floats]:
        """Rayleigh-Ritz parts the tiny eigenvalues that the shift has made alike."""
        projected = (vectors.T @ (matrix @ vectors) for matrix in (self.energy, self.weight))
        values, rotation = scipy.linalg.eigh(*projected, check_finite=False)
        return values, vectors @ rotation

    def _solve(self, count: int, known: Floats) -> Floats:
        size = len(known)
        eps = SLEPc.EPS().create(PETSc.COMM_SELF)
        eps.setOptionsPrefix(self._prefix)
        is_standard, kinds = self.weight.nnz == size, SLEPc.EPS.ProblemType  # it is scaled to 1
        eps.setOperators(self._a, None if is_standard else self._s)
        eps.setProblemType(kinds.HEP if is_standard else kinds.GHEP)
        vector = self._a.createVecRight()
        if count == size:
            eps.setType(SLEPc.EPS.Type.LAPACK)
        else:
            eps.setDimensions(count, min(2 * count + 12, size - known.shape[1]))
            eps.setTolerances(_RTOL, 200)
            eps.setTarget(_SHIFT)
            eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
            eps.setPurify(False)
            eps.getST().setType(SLEPc.ST.Type.SINVERT)
            eps.getST().setMatMode(SLEPc.ST.MatMode.SHELL)
            inner = eps.getST().getKSP()
            inner.setType("preonly")
            inner.getPC().setType("python")
            inner.getPC().setPythonContext(_Inverse(self.band))
            vector.array[:] = np.random.default_rng(known.shape[1] + 1).standard_normal(size)
            eps.setInitialSpace(vector)
            if known.size:
                eps.setDeflationSpace([_to_vec(column) for column in known.T])
        eps.setFromOptions()
        try:
            eps.solve()
            if eps.getConverged() < count:
                raise SolverError(
                    f"the eigensolver found {eps.getConverged()} of {count} modes "
                    f"(EPS reason {eps.getConvergedReason()})"
                )
            found = np.empty((size, eps.getConverged()))
            for index in range(found.shape[1]):
                eps.getEigenvector(index, vector)
                found[:, index] = vector.array_r
            return found
        finally:
            eps.destroy()
            vector.destroy()


def _to_petsc(matrix: Sparse) -> PETSc.Mat:
    starts, columns = (a.astype(PETSc.IntType) for a in (matrix.indptr, matrix.indices))
    result = PETSc.Mat().createAIJWithArrays(
        matrix.shape, (starts, columns, matrix.data), comm=PETSc.COMM_SELF
    )
    result.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return result


def _to_vec(values: Floats) -> PETSc.Vec:
    return PETSc.Vec().createWithArray(values.copy(), comm=PETSc.COMM_SELF)
