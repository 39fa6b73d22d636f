"""How the ranks share the coefficients of some functions.

A rank *holds* `size` coefficients, and *reaches* those of the functions that live on its blocks.
"""

from mpi4py import MPI

import numpy as np

from cem_dolfinx.arrays import Floats, Indices
from cem_dolfinx.blocks.copies import Copies
from cem_dolfinx.parallel import row_range, summed

WHOLE_LIMIT = 5000  # basis functions up to which every rank holds coarse vectors and matrices whole
_USUAL_MODES = 4


class Sharing:
    """Every rank holds all `count` coefficients. Methods are collective, but for the first two."""

    is_whole = True

    def __init__(self, comm: MPI.Comm, count: int) -> None:
        self.comm, self.count, self.size, self.reach = comm, count, count, count

    def places(self, numbers: Indices) -> Indices:
        """Where some functions are among the reached ones."""
        return numbers

    def numbers(self, places: Indices) -> Indices:
        """The inverse of `places`."""
        return places

    def spread(self, held: Floats) -> Floats:
        """The reached coefficients."""
        return held

    def collected(self, reached: Floats) -> Floats:
        """The held products, from each rank's part of the reached ones."""
        return summed(self.comm, reached)


class Unshared(Sharing):
    """For functions that each live on one block: a rank holds just those that it reaches."""

    is_whole = False

    def __init__(self, comm: MPI.Comm, count: int, reached: Indices) -> None:
        super().__init__(comm, count)
        self._reached = np.unique(reached).astype(np.int32)
        self.size = self.reach = len(self._reached)

    def places(self, numbers: Indices) -> Indices:
        return self._reached.searchsorted(numbers).astype(np.int32)

    def numbers(self, places: Indices) -> Indices:
        return self._reached[places]

    def collected(self, reached: Floats) -> Floats:
        return reached


class Distributed(Unshared):
    """A rank holds its `row_range` of the coefficients. Construction is collective."""

    def __init__(self, comm: MPI.Comm, count: int, reached: Indices) -> None:
        super().__init__(comm, count, reached)
        held = row_range(count, comm.rank, comm.size)
        self.size = held.stop - held.start
        self._copies = Copies(comm, self.size, self._reached)

    def spread(self, held: Floats) -> Floats:
        return self._copies.of(held)

    def collected(self, reached: Floats) -> Floats:
        return self._copies.added(reached)


def sharing_for(comm: MPI.Comm, count: int, reached: Indices, blocks: int = 0) -> Sharing:
    """Functions on many `blocks` are distributed as a basis on them is, however few. Collective."""
    is_small = max(count, _USUAL_MODES * blocks) <= WHOLE_LIMIT
    return Sharing(comm, count) if is_small else Distributed(comm, count, reached)
