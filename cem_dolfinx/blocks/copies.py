"""Copies of some entries of a distributed vector."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from cem_dolfinx.arrays import Floats, Indices
from cem_dolfinx.parallel import destroy_with


class Copies:
    """Each rank owns `size` entries, and copies those numbered `wanted`. All is collective.

    Arrays may have several columns.
    """

    def __init__(self, comm: MPI.Comm, size: int, wanted: Indices) -> None:
        self.owned = PETSc.Vec().createMPI((size, None), comm=comm)
        self._copies = PETSc.Vec().createSeq(len(wanted), comm=PETSc.COMM_SELF)
        chosen = PETSc.IS().createGeneral(wanted.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self.owned, chosen, self._copies, None)
        chosen.destroy()
        self.destroy = destroy_with(self, self._scatter, self.owned, self._copies)
        self.starts: Indices = self.owned.getOwnershipRanges().astype(np.int64)  # of the ranks

    def of(self, owned: Floats) -> Floats:
        return self._move(owned, self.owned, self._copies, None, "forward")

    def of_vector(self, owned: PETSc.Vec, out: Floats) -> Floats:
        """As `of`, for a loop in which new arrays would cost as much as the copying."""
        self._copies.placeArray(out)
        self._scatter.scatter(owned, self._copies, None, "forward")
        self._copies.resetArray()
        return out

    def add_into(self, copies: Floats, owned: PETSc.Vec) -> None:
        """As `added`, for such a loop."""
        owned.zeroEntries()
        self._copies.placeArray(copies)
        self._scatter.scatter(self._copies, owned, PETSc.InsertMode.ADD_VALUES, "reverse")
        self._copies.resetArray()

    def added(self, copies: Floats) -> Floats:
        """The sum of each owned entry's copies."""
        return self._move(copies, self._copies, self.owned, PETSc.InsertMode.ADD_VALUES, "reverse")

    def largest(self, copies: Floats) -> Floats:
        """The largest of each owned entry's copies, none of which may be negative."""
        return self._move(copies, self._copies, self.owned, PETSc.InsertMode.MAX_VALUES, "reverse")

    def _move(
        self, values: Floats, source: PETSc.Vec, target: PETSc.Vec, combine: int | None, mode: str
    ) -> Floats:
        moved = np.zeros((target.getLocalSize(), *values.shape[1:]))
        for column in np.ndindex(values.shape[1:]):
            given = np.require(values[:, *column], np.float64, ["C", "W"])
            found = np.ascontiguousarray(moved[:, *column])
            source.placeArray(given)
            target.placeArray(found)
            self._scatter.scatter(source, target, combine, mode)
            source.resetArray()
            target.resetArray()
            if column:
                moved[:, *column] = found
        return moved
