"""A block's matrices in band storage. At this size that factors ten times faster than sparse."""

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import reverse_cuthill_mckee

from cem_dolfinx import kernels
from cem_dolfinx.arrays import Floats, Indices, Sparse
from cem_dolfinx.errors import InputError


def narrow_order(matrix: Sparse, points: Floats) -> Indices:
    """The dofs in the order that gives the narrowest band, of those tried."""
    extent = np.ptp(points, axis=0)
    places = np.round((points - points.min(axis=0)) / np.where(extent > 0, extent, 1.0), 9)
    layers = [len(np.unique(along)) for along in places.T]
    by_position = np.lexsort(places.T[np.argsort(layers, kind="stable")])
    if np.prod(layers) <= len(points):  # a full box of points: nothing beats going layer by layer
        return by_position
    rows = np.repeat(np.arange(len(points)), np.diff(matrix.indptr))

    def width(order: Indices) -> int:
        place = np.argsort(order)
        return int(np.abs(place[rows] - place[matrix.indices]).max())

    return min(by_position, reverse_cuthill_mckee(matrix, symmetric_mode=True), key=width)


class BandPencil:
    """The symmetric matrices A - shift S."""

    def __init__(self, energy: Sparse, weight: Sparse, order: Indices) -> None:
        self._order, self._place = order, np.argsort(order)
        entries = []
        for matrix in (energy, weight):
            rows = np.repeat(self._place, np.diff(matrix.indptr))
            columns = self._place[matrix.indices]
            upper = columns >= rows
            entries.append((rows[upper], (columns - rows)[upper], matrix.data[upper]))
        self._width = 1 + max(int(offsets.max(initial=0)) for _, offsets, _ in entries)
        self._entries = [
            (rows * self._width + offsets, values) for rows, offsets, values in entries
        ]
        self._factor = np.empty(0)

    def count_below(self, shift: float) -> int:
        """The number of eigenvalues below the shift, by Sylvester's law of inertia."""
        band = self._shifted(shift)
        return int(kernels.call("negative_pivots", *band.shape, band))

    def factor(self, shift: float) -> None:
        self._factor, info = scipy.linalg.lapack.dpbtrf(
            self._shifted(shift).T, lower=1, overwrite_ab=1
        )
        if info:
            raise InputError("the energy form, or its weight, is negative for some functions")

    def solve(self, load: Floats) -> Floats:
        """Solve with the matrix that was factored last."""
        solution: Floats = scipy.linalg.lapack.dpbtrs(self._factor, load[self._order], lower=1)[0]
        return solution[self._place]

    def _shifted(self, shift: float) -> Floats:
        band, (energy, weight) = np.zeros(len(self._order) * self._width), self._entries
        band[energy[0]] = energy[1]
        band[weight[0]] -= shift * weight[1]
        return band.reshape(-1, self._width)
