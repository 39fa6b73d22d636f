"""The pressure in every cell, also where the cells around a grid node differ about its value.

That happens where cells touch only at an edge or a corner, and beside rock that is active but
takes no part in the flow.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from cem_dolfinx.arrays import Floats, Indices, Mask
from cem_dolfinx.flow.elements.grid_mesh import corner_offsets, number_nodes
from cem_dolfinx.flow.model import FlowModel
from cem_dolfinx.flow.physics.potential import initial_excess


@dataclass(frozen=True)
class SplitCells:
    """The active cells that have a split node, with their own pressures at all their corners."""

    cells: tuple[Indices, ...]
    corners: Floats  # indexed [i, j, cell] or [i, j, k, cell], with 0 or 1 along each axis


@dataclass(frozen=True)
class PressureField:
    """`nodal` is `Run.pressure()`, which has one side's value at a split node."""

    nodal: Floats
    split: SplitCells | None = None

    def at_centres(self) -> Floats:
        return self._on_cells(None)

    def rise_along(self, axis: int) -> Floats:
        """From the middle of each cell's lower face to the middle of its upper face."""
        return self._on_cells(axis)

    def _on_cells(self, differenced: int | None) -> Floats:
        others = [axis for axis in range(self.nodal.ndim) if axis != differenced]

        def reduced(values: Floats) -> Floats:
            rises = values if differenced is None else np.diff(values, axis=differenced)
            return midway(rises, others)

        values = reduced(self.nodal)
        if self.split is not None:
            values[self.split.cells] = reduced(self.split.corners).ravel()
        return values


@dataclass(frozen=True)
class CellField:
    """The two-point scheme's pressures, and the mean Darcy velocity of each cell."""

    pressures: Floats
    velocities: Floats  # with a last axis of three

    def at_centres(self) -> Floats:
        return self.pressures


type FlowField = PressureField | CellField


class SplitNodes:
    """Where each corner of the cells at a split node finds its value. Not collective."""

    def __init__(self, model: FlowModel, flowing: Mask) -> None:
        grid = model.grid
        active = np.broadcast_to(model.rock.active, grid.cells).astype(bool)
        mesh_corners, grid_nodes = number_nodes(flowing)
        windows = [
            tuple(slice(o, o + n) for o, n in zip(offset, grid.cells, strict=True))
            for offset in corner_offsets(grid.dim)
        ]
        at_rest = np.zeros([n + 1 for n in grid.cells], dtype=bool)
        for window in windows:
            at_rest[window] |= active & ~flowing
        sides = np.bincount(grid_nodes, minlength=at_rest.size).reshape(at_rest.shape) + at_rest
        self._cells = np.nonzero(active & np.any([sides[w] > 1 for w in windows], axis=0))

        self._flowing = flowing[self._cells]
        rows = np.cumsum(flowing).reshape(grid.cells)[self._cells][self._flowing] - 1
        self._mesh_nodes = mesh_corners[rows].T.reshape(*(2,) * grid.dim, len(rows), order="F")
        offsets = np.indices((2,) * grid.dim)[..., None]
        self._initial = initial_excess(model, tuple(map(np.add, self._cells, offsets)))

    def cells(self, excess: Floats, datum: float) -> SplitCells | None:
        """From the pressure less the datum at all mesh nodes. None if no node is split."""
        corners = self._initial.copy()
        corners[..., self._flowing] = excess[self._mesh_nodes]
        return SplitCells(self._cells, corners + datum) if corners.size else None


def midway(nodal: Floats, axes: Iterable[int]) -> Floats:
    """The means of neighbouring values along each of `axes`."""
    for axis in axes:
        along = np.moveaxis(nodal, axis, 0)
        nodal = np.moveaxis(0.5 * (along[1:] + along[:-1]), 0, axis)
    return nodal
