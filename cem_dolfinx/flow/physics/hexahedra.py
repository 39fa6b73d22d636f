"""The geometry of cells with eight corners.

Corners have the shape `(..., 2, 2, 2, 3)`: the sides along i, j and k, then x, y and depth.
"""

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[np.float64]


def centres(corners: Array) -> Array:
    return np.asarray(corners.mean(axis=(-4, -3, -2)))


def face(corners: Array, axis: int, side: int) -> Array:
    """The corners of one face of each cell, of shape `(..., 2, 2, 3)`."""
    return np.asarray(np.take(corners, side, axis=axis - 4))


def area_vectors(faces: Array) -> Array:
    """The normals, scaled by the area, of faces along i and k. Along j they point backwards."""
    diagonals = faces[..., 1, 1, :] - faces[..., 0, 0, :], faces[..., 0, 1, :] - faces[..., 1, 0, :]
    return np.cross(*diagonals) / 2


def half_axes(corners: Array, axis: int) -> Array:
    """The vector from each cell's centre to the centre of its upper face along an axis."""
    return np.asarray((face(corners, axis, 1) - face(corners, axis, 0)).mean(axis=(-3, -2)) / 2)


def volumes(corners: Array) -> Array:
    """Exact for trilinear cells, by the divergence theorem. Either handedness is positive."""
    total = np.zeros(corners.shape[:-4])
    for axis, sign in enumerate((1, -1, 1)):
        areas = area_vectors(face(corners, axis, 0)) + area_vectors(face(corners, axis, 1))
        total += sign * np.vecdot(areas, half_axes(corners, axis))
    return np.abs(total) / 3


def extents(corners: Array) -> Array:
    """The horizontal widths along i and j, and the vertical thickness: shape `(..., 3)`."""
    across = [np.linalg.norm(half_axes(corners, axis)[..., :2], axis=-1) for axis in (0, 1)]
    return np.asarray(2 * np.stack([*across, half_axes(corners, 2)[..., 2]], axis=-1))


def area_over_distance(areas: Array, to_face: Array) -> Array:
    """|A . d| / |d|^2: a half transmissibility for unit permeability. Infinite if d is zero."""
    squared = np.vecdot(to_face, to_face)
    flux = np.abs(np.vecdot(areas, to_face))
    return np.divide(flux, squared, out=np.full(flux.shape, np.inf), where=squared > 0)
