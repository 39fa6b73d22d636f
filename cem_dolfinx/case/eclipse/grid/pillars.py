"""A grid's pillars and corner depths, from any of the ways in which a deck gives them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cem_dolfinx.case.eclipse.deck import Deck
from cem_dolfinx.case.messages import warn
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.physics.hexahedra import Array

_ROUNDING = 1e-2  # of the mean thickness: corners that are out of order by less are moved silently
_TWIST = 0.1  # of a cell's largest thickness


@dataclass(frozen=True, eq=False)
class Pillars:
    """Straight lines on which the corners lie: at depth z, x and y are `feet + z * slopes`."""

    feet: Array  # (nx + 1, ny + 1, 2)
    slopes: Array
    depths: Array  # of the corners: (nx, ny, nz, 2, 2, 2)

    @classmethod
    def through(cls, top: Array, bottom: Array, depths: Array) -> "Pillars":
        rise = (bottom - top)[..., 2:]
        slopes = np.zeros((*top.shape[:2], 2))
        np.divide((bottom - top)[..., :2], rise, out=slopes, where=rise != 0)
        return cls(top[..., :2] - slopes * top[..., 2:], slopes, depths)

    def ends(self) -> Array:
        """Each pillar's points at the grid's least and greatest depth."""
        depths = np.array([[self.depths.min()], [self.depths.max()]])
        places = self.feet[:, :, np.newaxis] + depths * self.slopes[:, :, np.newaxis]
        return np.concatenate([places, np.broadcast_to(depths, (*places.shape[:3], 1))], axis=-1)

    def corners(self) -> Array:
        nx, ny = self.depths.shape[:2]
        corners = np.empty((*self.depths.shape, 3))
        corners[..., 2] = self.depths
        for a, b in np.ndindex(2, 2):
            own = np.s_[a : nx + a, b : ny + b, np.newaxis, np.newaxis]
            depths = self.depths[:, :, :, a, b, :, np.newaxis]
            corners[:, :, :, a, b, :, :2] = self.feet[own] + depths * self.slopes[own]
        return corners


def cell_sizes(deck: Deck, cells: tuple[int, ...], axis: int) -> tuple[str, Array]:
    """The keyword that gives the cells' sizes along an axis, with its place, and the sizes."""
    keyword = f"D{'XYZ'[axis]}"
    if deck.has(keyword):
        sizes = deck.array(keyword, cells)
    elif deck.has(keyword := f"{keyword}V"):
        along = [count if other == axis else 1 for other, count in enumerate(cells)]
        sizes = np.broadcast_to(deck.listed(keyword, cells[axis]).reshape(along), cells)
    else:
        raise InputError(f"{deck.path} has no {keyword[:2]}; give grid.cell_size")
    return f"{deck.places[keyword]}: {keyword}", sizes


def read_pillars(deck: Deck, cells: tuple[int, ...], metres: float) -> Pillars:
    """`metres` is the deck's unit of length."""
    nx, ny, nz = cells
    if not (deck.has("COORD") or deck.has("ZCORN")):
        return _from_sizes(deck, cells, metres)
    lists = []
    for name, count in (("COORD", 6 * (nx + 1) * (ny + 1)), ("ZCORN", 8 * nx * ny * nz)):
        if not deck.has(name):
            raise InputError(
                f"{deck.path} has no {name}; a corner-point grid needs COORD and ZCORN"
            )
        values = deck.listed(name, count)
        if not (known := np.isfinite(values)).all():
            raise InputError(
                f"{deck.places[name]}: value {np.argmin(known) + 1:,} of {name} is not a number"
            )
        lists.append(values * metres)
    ends = lists[0].reshape(ny + 1, nx + 1, 2, 3).transpose(2, 1, 0, 3)
    depths = lists[1].reshape(nz, 2, ny, 2, nx, 2).transpose(4, 2, 0, 5, 3, 1)
    return Pillars.through(ends[0], ends[1], np.ascontiguousarray(depths))


def _from_sizes(deck: Deck, cells: tuple[int, ...], metres: float) -> Pillars:
    """As in OPM Flow, cells under TOPS have level faces, so that a dip becomes a staircase."""
    nx, ny, _ = cells
    sizes = []
    for axis in range(3):
        place, along = cell_sizes(deck, cells, axis)
        _refuse(~np.isfinite(along) | (along < 0), f"{place} is not a positive number in cell")
        sizes.append(along * metres)
    levels = np.pad(np.cumsum(sizes[2], axis=2), ((0, 0), (0, 0), (1, 0)))
    below_top = np.stack([levels[:, :, :-1], levels[:, :, 1:]], axis=-1)
    if deck.has("DEPTHZ"):
        name = "DEPTHZ"
        at_pillars = deck.listed(name, (nx + 1) * (ny + 1)).reshape(ny + 1, nx + 1).T * metres
        top = np.lib.stride_tricks.sliding_window_view(at_pillars, (2, 2))
    else:
        name = "TOPS"
        tops = deck.array(name, cells)[:, :, 0] * metres if deck.has(name) else np.zeros((nx, ny))
        at_pillars = np.pad(tops, (0, 1), mode="edge")
        top = np.broadcast_to(tops[..., np.newaxis, np.newaxis], (nx, ny, 2, 2))
    if not np.isfinite(top).all():
        raise InputError(f"{deck.places[name]}: {name} leaves a part of the top without a depth")
    ends = []
    for layer, drop in ((0, 0.0), (-1, np.pad(levels[:, :, -1], (1, 0), mode="edge"))):
        x, y = _offsets(sizes[0][:, :, layer]), _offsets(sizes[1][:, :, layer].T).T
        ends.append(np.stack([x, y, at_pillars + drop], axis=-1))
    depths = top[:, :, np.newaxis, :, :, np.newaxis] + below_top[:, :, :, np.newaxis, np.newaxis]
    return Pillars.through(ends[0], ends[1], depths)


def _offsets(widths: Array) -> Array:
    """The pillars' distances from the first, along a layer's first axis."""
    sums = np.pad(np.cumsum(widths, axis=0), ((1, 0), (0, 0)))
    return np.pad(sums, ((0, 0), (0, 1)), mode="edge")


def in_order(pillars: Pillars, active: NDArray[np.bool_]) -> Pillars:
    """Refuse twisted and negative active cells, and move the other corners down into order."""
    depths = pillars.depths
    heights = depths[..., 1] - depths[..., 0]
    slack = _ROUNDING * np.abs(heights[active]).mean()
    advice = "; depths must grow with K. Mend ZCORN, or make the cell inactive"
    negative = heights.mean(axis=(3, 4)) < -slack
    _refuse(active & negative, "the thickness is negative in cell", advice)
    twisted = heights.min(axis=(3, 4)) < -slack - _TWIST * heights.max(axis=(3, 4))
    _refuse(active & twisted, "the top and the bottom cross each other in the twisted cell", advice)

    down_pillars = np.moveaxis(depths, 2, 4)
    ordered = np.maximum.accumulate(down_pillars.reshape(*down_pillars.shape[:4], -1), axis=-1)
    ordered = np.ascontiguousarray(np.moveaxis(ordered.reshape(down_pillars.shape), 4, 2))
    if (moved := active & ((ordered - depths).max(axis=(3, 4, 5)) > slack)).any():
        warn(
            f"cell {_first(moved)} overlaps the one above it, or its top and bottom cross; "
            "as in OPM Flow, the corners were moved down into order"
        )
    return Pillars(pillars.feet, pillars.slopes, ordered)


def refuse_crossed_pillars(corners: Array, active: NDArray[np.bool_]) -> None:
    """Seen from above, a sound cell turns the grid's own way at three or four of its corners."""
    outline = corners[..., :2].mean(axis=-2)
    along_i, along_j = np.diff(outline, axis=3), np.diff(outline, axis=4)
    turns = along_i[..., 0] * along_j[..., 1] - along_i[..., 1] * along_j[..., 0]
    wrong = turns * np.median(np.sign(turns[active]) + 0.1) < 0
    wrong &= np.abs(turns) > 1e-6 * np.abs(turns[active]).mean()
    _refuse(
        active & (wrong.sum(axis=(3, 4)) >= 2),
        "the pillars cross, so that the volume is twisted or negative, in cell",
        ". Mend COORD, or make the cell inactive",
    )


def _first(chosen: NDArray[np.bool_]) -> str:
    """The first chosen cell, as a deck counts it."""
    k, j, i = np.unravel_index(np.argmax(chosen.T), chosen.T.shape)
    count = np.count_nonzero(chosen)
    return f"({i + 1}, {j + 1}, {k + 1})" + (f" and {count - 1:,} more" if count > 1 else "")


def _refuse(bad: NDArray[np.bool_], fault: str, advice: str = "") -> None:
    if bad.any():
        raise InputError(f"{fault} {_first(bad)}{advice}")
