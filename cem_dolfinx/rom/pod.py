"""Every solution that has been learnt, in an orthonormal basis that only grows."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from cem_dolfinx.arrays import Floats, offsets_of
from cem_dolfinx.parallel import summed

MOST_VECTORS = 800
_DEPENDENT = 1e-13  # of the largest squared norm


class SnapshotBasis:
    """Fields are owned values in rows. Coordinates stay valid as it grows, padded with zeros.

    Everything here is collective.
    """

    def __init__(self, comm: MPI.Comm, size: int, product: Callable[[Floats], Floats]) -> None:
        """`product` applies the matrix of the inner product to a field."""
        self._comm, self._product = comm, product
        self.blocks: list[Floats] = [np.empty((0, size))]  # apart, so that growing copies nothing

    def __len__(self) -> int:
        return sum(map(len, self.blocks))

    def padded(self, coordinates: Floats) -> Floats:
        """Coordinates from an earlier size, along the last axis."""
        widths = [(0, 0)] * (coordinates.ndim - 1) + [(0, len(self) - coordinates.shape[-1])]
        return np.pad(coordinates, widths)

    def fields(self, coordinates: Floats, dofs: slice | np.ndarray = slice(None)) -> Floats:
        """The fields that rows of coordinates stand for, at some dofs. Not collective."""
        ends = offsets_of([len(block) for block in self.blocks])[1:-1]
        parts = np.split(self.padded(coordinates), ends, axis=-1)
        return np.asarray(sum(p @ b[:, dofs] for p, b in zip(parts, self.blocks, strict=True)))

    def tested(self, loads: Floats) -> Floats:
        """The products of rows of loads with every vector."""
        return summed(self._comm, np.hstack([loads @ block.T for block in self.blocks]))

    def split(self, fields: Floats) -> tuple[Floats, Floats]:
        """The coordinates of the fields' projections, and what those leave of them."""
        coordinates = self.tested(self._images(fields))
        return coordinates, fields - self.fields(coordinates)

    def learn(self, coordinates: Floats, rest: Floats, allowed: float) -> Floats:
        """Grow until the squared norms of the rest add up to `allowed`. Return new coordinates."""
        images = self._images(rest)
        squares, directions = _eigenpairs(self._comm, summed(self._comm, rest @ images.T))
        needed = (np.cumsum(squares[::-1])[::-1] > allowed) & (squares > _DEPENDENT * squares[0])
        count = min(int(needed.sum()), MOST_VECTORS - len(self))
        if not count:
            return coordinates
        # A second pass removes what rounding has left of the old vectors in the small new ones.
        _, new = self.split((directions[:, :count] / np.sqrt(squares[:count])).T @ rest)
        sizes, turns = _eigenpairs(self._comm, summed(self._comm, new @ self._images(new).T))
        new = (turns[:, sizes > 0.1] / np.sqrt(sizes[sizes > 0.1])).T @ new
        self.blocks.append(new)
        return np.hstack([coordinates, summed(self._comm, images @ new.T)])

    def _images(self, fields: Floats) -> Floats:
        return np.reshape([self._product(field) for field in fields], fields.shape)


def pod_modes(
    comm: MPI.Comm, snapshots: Floats, allowed: float, fewest: int, most: int
) -> tuple[Floats, Floats]:
    """The leading modes of some rows, in rows, and their singular values.

    The squares of those that are left out add up to `allowed`, unless `most` modes are too few.
    """
    _, values, modes = np.linalg.svd(snapshots, full_matrices=False)
    values, modes = comm.bcast((values, modes))  # signs must agree between the ranks
    count = np.clip(np.sum(np.cumsum(values[::-1] ** 2) > allowed), fewest, most)
    return modes[:count], values[:count]


def _eigenpairs(comm: MPI.Comm, gram: Floats) -> tuple[Floats, Floats]:
    values, vectors = comm.bcast(np.linalg.eigh((gram + gram.T) / 2))
    return np.maximum(values[::-1], 0.0), vectors[:, ::-1]
