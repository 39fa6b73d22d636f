"""The sampled equation in the span of a few modes, in the terms of a Newton step.

A field is its coordinates here: those of the modes, of the lifts, and of the initial states.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from cem_dolfinx.arrays import Floats, Mask
from cem_dolfinx.errors import SolverError
from cem_dolfinx.parallel import summed
from cem_dolfinx.rom.sample import Rows, SampledForm, basis_at
from cem_dolfinx.rom.sweep import Sweep

_SOFT = 0.1  # a quantile: the very softest mode may be one that only a well or the storage holds


class Readings:
    """The loading's columns in coordinates. Construction is collective."""

    def __init__(self, sweep: Sweep, rows: Rows) -> None:
        equation = sweep.equation
        columns, self._model = equation.loading.columns.tocsr(), equation.linear
        used = np.flatnonzero(np.diff(columns.indptr))
        self.columns = summed(equation.comm, columns[used].T @ rows(used).T)  # [column, coordinate]
        if self._model is not None and self._model.transform is not None:
            V = equation.u.function_space
            first = V.dofmap.index_map.local_range[0] * V.dofmap.index_map_bs
            dofs = np.concatenate(equation.comm.allgather(used + first))
            self._nodal = basis_at(V, dofs, rows)
            self._weights = sp.vstack(equation.comm.allgather(columns[used])).T.tocsr()

    def at(self, x: Floats) -> Floats:
        if self._model is None or self._model.transform is None:
            return np.asarray(self.columns @ x)
        return np.asarray(self._weights @ self._model.transform(self._nodal @ x))

    def slopes(self, x: Floats) -> Floats:
        if self._model is None or self._model.slope is None:
            return self.columns
        return np.asarray(
            self._weights @ (self._model.slope(self._nodal @ x)[:, None] * self._nodal)
        )


@dataclass(frozen=True)
class Defect:
    """What the whole mesh adds to the sample's residual: its tangent at a state."""

    state: Floats
    value: Floats
    slopes: Floats

    def at(self, x: Floats) -> Floats:
        return np.asarray(self.value + self.slopes @ (x - self.state))


class SampledEquation:
    """Stands in for an `Equation`. It is not collective."""

    comm, linear, has_loading = MPI.COMM_SELF, None, False

    def __init__(
        self, sweep: Sweep, form: SampledForm, readings: Readings, products: Floats
    ) -> None:
        """`products` are the Euclidean ones of the fields that the coordinates multiply."""
        self._products = products
        self.defect: Defect | None = None
        self.form, self._readings, self._whole = form, readings, sweep.equation
        self.loading, self.previous = sweep.equation.loading, sweep.equation.previous

    def set_past(
        self, fields: Sequence[Floats], durations: Sequence[float], carry: float = 0.0
    ) -> None:
        self._whole.set_past((), durations, carry)
        for which, x in enumerate(fields[: len(self.previous)], 1):
            self.form.set_state(which, x)

    def readings(self, field: Floats) -> Floats:
        return self._readings.at(field)

    def norms(self, field: Floats) -> Floats:
        return np.sqrt(np.abs([field @ self._products @ field]))

    def transformed(self, values: Floats) -> Floats:
        return values

    def residual(self, field: Floats, amplitudes: Floats) -> Floats:
        self.form.set_state(0, field)
        residual = self.form.vector() - amplitudes @ self._readings.columns
        return np.asarray(residual + self.defect.at(field) if self.defect else residual)

    def residual_at(self, field: Floats, offsets: Mapping[Any, Floats]) -> Floats:
        return self.residual(field, self.loading.amplitudes(self.readings(field)))

    def jacobian(self, field: Floats, lumped: bool, *, exact: bool = False) -> Floats:
        self.form.set_state(0, field)
        columns, read = self._readings.columns, self._readings.slopes(field)
        slopes = self.loading.slopes if exact else self.loading.safe_slopes
        diagonal, left, right = slopes(self.readings(field))
        matrix = self.form.matrix() - (left.T @ columns).T @ (right.T @ read)
        if self.defect:
            matrix += self.defect.slopes
        if diagonal.any():
            matrix += columns.T @ (diagonal[:, None] * read)
        if not np.isfinite(matrix).all():
            raise SolverError("the reduced Jacobian is not finite")
        return np.asarray(matrix)


class DenseJacobian:
    def __init__(self, matrix: Floats, modes: int) -> None:
        self._matrix, self._modes = matrix, modes
        self._factor, self._pivots, info = scipy.linalg.lapack.dgetrf(matrix[:modes, :modes])
        if info:
            raise SolverError("the reduced Jacobian is singular")

    def dot(self, x: Floats) -> Floats:
        return np.asarray(self._matrix @ x)

    @cached_property
    def stiffness(self) -> float:
        """The modes have unit energy, so this is the form over that energy where it is soft."""
        values = scipy.linalg.svdvals(self._matrix[: self._modes, : self._modes])
        return float(np.quantile(values, _SOFT))

    def diagonal(self) -> Floats:
        return self._matrix.diagonal()

    def solve(self, load: Floats, rtol: float) -> Floats:
        x = np.zeros(load.shape)
        x[: self._modes] = scipy.linalg.lapack.dgetrs(
            self._factor, self._pivots, load[: self._modes]
        )[0]
        return x


class ModeSpace:
    """A trial space and its boundary, for a `SampledEquation`."""

    is_direct = True

    def __init__(
        self,
        start: Floats,
        lift_sizes: Floats,
        size: int,
        factors: Callable[[], Floats],
        shapes: int,
    ) -> None:
        """`start` is the initial state in the modes. The lifts are divided by `lift_sizes`."""
        self._start, self._lift_sizes, self._factors = start, lift_sizes, factors
        self._lifts, self._shapes = slice(len(start), len(start) + len(lift_sizes)), shapes
        self.last_jacobian: DenseJacobian | None = None
        self.unknowns: Mask = np.arange(size) < len(start)

    def expand(self, x: Floats) -> Floats:
        return x

    restrict = own = whole = expand
    anywhere = staticmethod(bool)

    def inner(self, first: Floats, second: Floats) -> Floats:
        return np.asarray(first.T @ second)

    def closest(self, field: Floats, x: Floats) -> Floats:
        is_initial = field[self._lifts.stop :].any()
        modes = self._start if is_initial else field[: len(self._start)]
        return np.concatenate([modes, x[len(modes) :]])

    def constant(self) -> None:
        return None

    def energy(self, x: Floats, *, roughly: bool = False) -> float:
        return 0.0

    def jacobian(self, assemble: Callable[[bool], Floats]) -> DenseJacobian:
        self.last_jacobian = DenseJacobian(assemble(False), len(self._start))
        return self.last_jacobian

    def imposed(self, x: Floats) -> Floats:
        x = x * self.unknowns
        x[self._lifts] = self._factors() * self._lift_sizes
        return x

    def reactions(self, residual: Floats) -> Floats:
        return (residual[self._lifts] * self._lift_sizes)[: self._shapes]
