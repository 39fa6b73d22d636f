"""Which corner-point cells touch, and over what area: across faults, and across pinch-outs."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from cem_dolfinx.case.eclipse.grid.pillars import Pillars
from cem_dolfinx.flow.physics import hexahedra
from cem_dolfinx.flow.physics.hexahedra import Array

type Pairs = NDArray[np.int64]
"""Flat cell numbers, of shape (n, 2). The first cell has the lower index along the axis."""

_CHUNK = 200_000  # faces at a time, to bound the memory


@dataclass(frozen=True)
class Pinch:
    """The items of the PINCH keyword."""

    thickness: float  # inactive cells up to this thick are bridged
    bridges_small_cells: bool  # also thicker ones, if MINPV has removed them
    largest_gap: float
    through_all_cells: bool  # the bridged cells' permeability counts
    least_multiplier: bool  # the least MULTZ on the way counts, and not the top cell's


@dataclass(frozen=True)
class Dropped:
    """The cells that are inactive though the deck gives them rock."""

    too_small: NDArray[np.bool_]  # for MINPV
    collapsed: NDArray[np.bool_]  # without volume, where there is no MINPV


def lateral_contacts(pillars: Pillars, active: NDArray[np.bool_], axis: int) -> tuple[Pairs, Array]:
    """The cells of neighbouring columns whose faces overlap, and the overlaps' area vectors."""
    numbers = np.arange(active.size).reshape(active.shape)
    depths, feet, slopes = pillars.depths, pillars.feet, pillars.slopes
    if axis == 1:
        numbers, feet, slopes = numbers.swapaxes(0, 1), feet.swapaxes(0, 1), slopes.swapaxes(0, 1)
        depths = depths.transpose(1, 0, 2, 4, 3, 5)
    layers = active.shape[2]
    # Each has the shape (pairs of columns, layers, the two pillars, top and bottom).
    near, far = (z.reshape(-1, layers, 2, 2) for z in (depths[:-1, :, :, 1], depths[1:, :, :, 0]))
    lines = np.stack([feet, slopes], axis=2)[1:-1]
    lines = np.stack([lines[:, :-1], lines[:, 1:]], axis=2).reshape(-1, 2, 2, 2)

    first, second = _candidates(near, far)
    pairs = np.stack([numbers[:-1].ravel()[first], numbers[1:].ravel()[second]], axis=1)
    chosen = active.ravel()[pairs].all(axis=1)
    pairs, first, second = pairs[chosen], first[chosen], second[chosen]
    ones, others = near.reshape(-1, 2, 2), far.reshape(-1, 2, 2)
    areas = np.empty((len(pairs), 3))
    for start in range(0, len(pairs), _CHUNK):
        part = slice(start, start + _CHUNK)
        areas[part] = _overlaps(
            ones[first[part]], others[second[part]], lines[first[part] // layers]
        )
    touching = areas.any(axis=1)
    return pairs[touching], areas[touching]


def _candidates(near: Array, far: Array) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The faces, by flat number, of which neither lies above the other on both pillars."""
    columns = np.arange(len(near))[:, np.newaxis]

    def rank(pillar: int, of: int, among: int) -> NDArray[np.int64]:
        # Complex numbers sort by their real part first, so one search serves all columns.
        keys = (columns + 1j * far[:, :, pillar, among]).ravel()
        wanted = (columns + 1j * near[:, :, pillar, of]).ravel()
        return np.searchsorted(keys, wanted, side="right" if among else "left")

    start = np.minimum(rank(0, of=0, among=1), rank(1, of=0, among=1))
    stop = np.maximum(rank(0, of=1, among=0), rank(1, of=1, among=0))
    counts = np.maximum(stop - start, 0)
    first = np.repeat(np.arange(len(counts)), counts)
    return first, np.arange(len(first)) + np.repeat(start + counts - np.cumsum(counts), counts)


def _overlaps(near: Array, far: Array, lines: Array) -> Array:
    """The area vectors of the overlaps of faces between two pillars.

    Each edge's depth is linear in s, from 0 at one pillar to 1 at the other. An overlap lies under
    both tops and over both bottoms, so it has at most six vertices.
    """

    def crossing(difference: Array) -> Array:
        change = difference[:, 0] - difference[:, 1]
        return np.divide(difference[:, 0], change, out=np.zeros(len(change)), where=change != 0)

    start, stop = np.zeros(len(near)), np.ones(len(near))
    for room in (near[:, :, 1] - far[:, :, 0], far[:, :, 1] - near[:, :, 0]):
        start = np.where(room[:, 0] < 0, np.maximum(start, crossing(room)), start)
        stop = np.where(room[:, 1] < 0, np.minimum(stop, crossing(room)), stop)
    stop = np.maximum(start, stop)

    def vertex(s: Array, edge: int) -> Array:
        weights = np.stack([1 - s, s], axis=1)
        both = np.vecdot(near[:, :, edge], weights), np.vecdot(far[:, :, edge], weights)
        depth = (np.minimum if edge else np.maximum)(*both)
        on_pillars = lines[:, :, 0] + depth[:, np.newaxis, np.newaxis] * lines[:, :, 1]
        return np.column_stack([np.einsum("np,npx->nx", weights, on_pillars), depth])

    kinks = [np.clip(crossing(near[:, :, edge] - far[:, :, edge]), start, stop) for edge in (0, 1)]
    outline = [vertex(s, 0) for s in (start, kinks[0], stop)]
    outline += [vertex(s, 1) for s in (stop, kinks[1], start)]
    spokes = [point - outline[0] for point in outline[1:]]
    areas = np.sum([np.cross(a, b) for a, b in pairwise(spokes)], axis=0) / 2
    return np.where((start < stop)[:, np.newaxis], areas, 0.0)


def vertical_contacts(
    corners: Array, active: NDArray[np.bool_], dropped: Dropped, pinch: Pinch | None
) -> Pairs:
    """Each active cell and the next below it, unless cells that PINCH does not bridge lie between.

    As in OPM Flow, an empty gap is bridged too, except beside a collapsed cell, or under the
    cell that follows a thin or small one.
    """
    numbers = np.flatnonzero(active)
    pairs = np.stack([numbers[:-1], numbers[1:]], axis=1)
    pairs = pairs[np.ptp(pairs // active.shape[2], axis=1) == 0]
    adjacent = pairs[:, 1] == pairs[:, 0] + 1
    depths = corners[..., 2].reshape(-1, 4, 2)
    gaps = depths[pairs[:, 1], :, 0] - depths[pairs[:, 0], :, 1]
    thin = hexahedra.extents(corners)[..., 2] <= (pinch.thickness if pinch else 0.0)
    removed = (~active & thin & ~dropped.collapsed) | dropped.too_small
    follows_removed = np.pad(removed[..., :-1], ((0, 0), (0, 0), (1, 0))).ravel()

    def none_between(cells: NDArray[np.bool_]) -> NDArray[np.bool_]:
        return np.asarray(np.diff(np.cumsum(cells)[pairs], axis=1)[:, 0] == 0)

    kept = ~(adjacent & follows_removed[pairs[:, 0]]) & none_between(dropped.collapsed)
    kept |= ~gaps.any(axis=1)
    if pinch is None:
        return np.asarray(pairs[kept & adjacent])
    kept &= none_between(~active & ~(thin | (dropped.too_small & pinch.bridges_small_cells)))
    kept &= (gaps.min(axis=1) < pinch.largest_gap) | (gaps.min(axis=1) <= 0)
    return np.asarray(pairs[kept])
