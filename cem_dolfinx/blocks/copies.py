"""Copies of some entries of a distributed vector."""

from functools import cache, partial

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from cem_dolfinx.arrays import Floats, Indices
from cem_dolfinx.parallel import destroy_with

_TOGETHER = 8  # columns of one message; PETSc keeps a buffer for each width that it has seen


class Copies:
    """Each rank owns `size` entries, and copies those numbered `wanted`. All is collective.

    Arrays may have several columns. A loop can give its own contiguous array for the result.
    """

    def __init__(self, comm: MPI.Comm, size: int, wanted: Indices) -> None:
        self.owned = PETSc.Vec().createMPI((size, None), comm=comm)
        self.starts: Indices = self.owned.getOwnershipRanges().astype(np.int64)  # of the ranks
        owners = np.searchsorted(self.starts, wanted, "right") - 1
        sources = np.column_stack([owners, wanted - self.starts[owners]]).astype(PETSc.IntType)
        self._graph, self._size, self._count = PETSc.SF().create(comm), size, len(wanted)
        self._graph.setGraph(size, None, sources.ravel())
        self._graph.setUp()
        self.destroy = destroy_with(self, self._graph, self.owned)

    def of(self, owned: Floats, out: Floats | None = None) -> Floats:
        assert len(owned) == self._size
        copies = np.empty((self._count, *owned.shape[1:])) if out is None else out
        return self._move(owned, copies, MPI.REPLACE)

    def added(self, copies: Floats, out: Floats | None = None) -> Floats:
        """The sum of each owned entry's copies."""
        return self._combined(copies, MPI.SUM, out)

    def largest(self, copies: Floats) -> Floats:
        """The largest of each owned entry's copies, none of which may be negative."""
        return self._combined(copies, MPI.MAX, None)

    def _combined(self, copies: Floats, operation: MPI.Op, out: Floats | None) -> Floats:
        assert len(copies) == self._count
        owned = np.empty((self._size, *copies.shape[1:])) if out is None else out
        owned.fill(0.0)
        return self._move(copies, owned, operation)

    def _move(self, source: Floats, target: Floats, operation: MPI.Op) -> Floats:
        graph, width = self._graph, int(np.prod(source.shape[1:]))
        begin, end = graph.reduceBegin, graph.reduceEnd
        if operation is MPI.REPLACE:
            begin, end = graph.bcastBegin, graph.bcastEnd
        contiguous = partial(np.ascontiguousarray, dtype=np.float64)
        for first in range(0, width, _TOGETHER):
            part = np.s_[:, first : first + _TOGETHER]
            given, found = (contiguous(a.reshape(len(a), width)[part]) for a in (source, target))
            row = _row_type(given.shape[1])
            begin(row, given, found, operation)
            end(row, given, found, operation)
            if width > _TOGETHER:
                target.reshape(len(target), width)[part] = found
        return target


@cache
def _row_type(width: int) -> MPI.Datatype:
    return MPI.DOUBLE if width == 1 else MPI.DOUBLE.Create_contiguous(width).Commit()
