"""A model as the two-point scheme sees it: cells with pore volumes, and their connections."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from cem_dolfinx.flow.model import (
    FACES,
    CellIndex,
    Connections,
    CornerPointGrid,
    FlowModel,
    Grid,
    Rock,
)
from cem_dolfinx.flow.physics import hexahedra
from cem_dolfinx.flow.physics.fractures import fracture_sides
from cem_dolfinx.flow.physics.hexahedra import Array


@dataclass(frozen=True, eq=False)
class CellNetwork:
    """Cell arrays are flat, in the order of `np.ravel`, and cover inactive cells too."""

    centres: Array  # (cells, 3); the last is the depth
    volumes: Array
    pore_volumes: Array  # zero in inactive cells
    pairs: NDArray[np.int64]  # (connections, 2): active cells, the lower number first
    transmissibilities: Array  # positive: volume rate times viscosity, over pressure drop
    axes: NDArray[np.int64]
    first_shares: Array  # the part of each connection's resistance that lies in its first cell
    faces: dict[str, Array]  # each cell's transmissibility to a side that is held at a pressure


@dataclass(frozen=True, eq=False)
class RockShares:
    """What of a network comes from its rock, and so follows a factor on that. Fractures do not."""

    kept: NDArray[np.bool_]  # of the grid's connections: those that the network has
    rock_halves: Array
    other_halves: Array
    fixed: Array
    pore_volumes: Array
    faces: dict[str, Array]


def cell_network(model: FlowModel) -> CellNetwork:
    grid = model.grid
    connections, permeability, pores, kept = _conducting(model)
    halves = _halves(connections, permeability)[kept]
    return CellNetwork(
        cell_centres(grid).reshape(-1, 3),
        cell_volumes(grid).ravel(),
        pores,
        connections.pairs[kept],
        in_series(halves) + connections.fixed[kept],
        connections.axes[kept],
        _first_shares(halves),
        _faces(model, permeability),
    )


def rock_shares(model: FlowModel) -> RockShares:
    connections, permeability, _, kept = _conducting(model)
    _, of_rock, pores, _ = _conducting(replace(model, fractures=()))
    halves, rock = (_halves(connections, each)[kept] for each in (permeability, of_rock))
    fixed = connections.fixed[kept]
    return RockShares(kept, rock, halves - rock, fixed, pores, _faces(model, of_rock))


def _conducting(model: FlowModel) -> tuple[Connections, Array, Array, NDArray[np.bool_]]:
    """With the fractures: the connections, the permeabilities and the pore volumes; and which
    connections conduct."""
    grid, rock = model.grid, model.rock
    active = np.broadcast_to(rock.active, grid.cells).astype(bool)
    permeability, pores = permeabilities(grid, rock), cell_volumes(grid) * rock.porosity
    if isinstance(grid, CornerPointGrid):
        connections, pores = grid.following_rock or grid.connections, pores * grid.pore_multipliers
    else:
        connections = _box_connections(grid)
    if model.fractures:
        connections = _tied(connections, _add_fractures(model, active, permeability, pores))
    kept = transmissibilities(connections, permeability) > 0
    kept &= active.ravel()[connections.pairs].all(axis=1)
    return connections, permeability, np.where(active, pores, 0.0).ravel(), kept


def _faces(model: FlowModel, permeability: Array) -> dict[str, Array]:
    return {
        name: (_to_side(model.grid, name) * permeability[FACES.index(name) // 2]).ravel()
        for name in model.boundary
    }


def permeabilities(grid: Grid, rock: Rock) -> Array:
    """Along each axis: shape `(dim, *cells)`, and zero in inactive cells."""
    along = (np.where(rock.active, rock.permeability_along(a), 0.0) for a in range(grid.dim))
    return np.array([np.broadcast_to(values, grid.cells) for values in along])


def transmissibilities(connections: Connections, permeability: Array) -> Array:
    return np.asarray(in_series(_halves(connections, permeability)) + connections.fixed)


def _halves(connections: Connections, permeability: Array) -> Array:
    flat = permeability.reshape(len(permeability), -1)
    return np.asarray(connections.halves * flat[connections.axes[:, np.newaxis], connections.pairs])


def _first_shares(halves: Array) -> Array:
    total = halves.sum(axis=1)
    return np.asarray(np.divide(halves[:, 1], total, out=np.full(len(total), 0.5), where=total > 0))


def in_series(conductances: Array) -> Array:
    """Of the conductances along the last axis."""
    with np.errstate(divide="ignore", over="ignore"):
        return np.asarray(1 / (1 / conductances).sum(axis=-1))


def cell_extents(grid: Grid, cells: CellIndex = ()) -> Array:
    """The sizes along the three axes, on a last axis, of some cells or of all."""
    if isinstance(grid, CornerPointGrid):
        return hexahedra.extents(grid.corners[cells])
    return _at_cells(grid, cells, grid.spacing, grid.thickness)


def cell_volumes(grid: Grid, cells: CellIndex = ()) -> Array:
    if isinstance(grid, CornerPointGrid):
        return grid.volumes[cells]
    return np.asarray(cell_extents(grid, cells).prod(axis=-1))


def cell_centres(grid: Grid, cells: CellIndex = ()) -> Array:
    """x, y and depth, on a last axis, of some cells or of all."""
    if isinstance(grid, CornerPointGrid):
        return hexahedra.centres(grid.corners[cells])
    return _at_cells(grid, cells, tuple((x[1:] + x[:-1]) / 2 for x in grid.nodes), 0.0)


def _at_cells(grid: Grid, cells: CellIndex, along_axes: tuple[Array, ...], third: float) -> Array:
    indices = cells or np.indices(grid.cells, sparse=True)
    columns = [*(values[i] for values, i in zip(along_axes, indices, strict=True)), np.array(third)]
    return np.stack(np.broadcast_arrays(*columns[:3]), axis=-1)


def _box_halves(grid: Grid, axis: int) -> Array:
    extents = cell_extents(grid)
    return np.asarray(2 * extents.prod(axis=-1) / extents[..., axis] ** 2)


def _box_connections(grid: Grid) -> Connections:
    numbers = np.arange(np.prod(grid.cells)).reshape(grid.cells)
    parts = []
    for axis in range(grid.dim):
        pairs = np.stack([np.delete(numbers, end, axis).ravel() for end in (-1, 0)], axis=1)
        halves = _box_halves(grid, axis).ravel()[pairs]
        parts.append((pairs, np.full(len(pairs), axis), halves, np.zeros(len(pairs))))
    return Connections(*map(np.concatenate, zip(*parts, strict=True)))


def _to_side(grid: Grid, name: str) -> Array:
    """Area over distance from each cell of the outermost layer to a side, and zero elsewhere."""
    axis, side = divmod(FACES.index(name), 2)
    layer = (slice(None),) * axis + (-side,)
    halves = np.zeros(grid.cells)
    if isinstance(grid, CornerPointGrid):
        corners = grid.corners[layer]
        areas = hexahedra.area_vectors(hexahedra.face(corners, axis, side))
        found = hexahedra.area_over_distance(areas, hexahedra.half_axes(corners, axis))
        halves[layer] = np.nan_to_num(found, posinf=0.0)
    else:
        halves[layer] = _box_halves(grid, axis)[layer]
    return halves


def _add_fractures(
    model: FlowModel, active: NDArray[np.bool_], permeability: Array, pores: Array
) -> Array:
    """Give the cells beside each fracture their share of it, in `permeability` and `pores`.

    Returns the transmissibility, from each cell to the next along each axis, that ties the two
    sides together: as strongly as the fracture joins neighbours along itself.
    """
    ties = np.zeros(permeability.shape)
    extents = cell_extents(model.grid)
    for fracture, face, cells, share in fracture_sides(model, active):
        normal, upper = divmod(face, 2)
        width = np.where(share > 0, extents[cells][..., normal], 1.0)
        filled = share * fracture.aperture / width  # the part of the cell's volume
        volume = extents[cells].prod(axis=-1)
        pores[cells] += filled * volume * fracture.porosity
        for axis in set(range(model.grid.dim)) - {normal}:
            permeability[axis][cells] += filled * fracture.permeability
        if upper:
            ties[normal][cells] += 2 * filled * fracture.permeability * volume / width**2
    return ties


def _tied(connections: Connections, ties: Array) -> Connections:
    """Each face's tie goes to the connections through it, by area. A sealed face stays sealed."""
    faces = connections.axes * ties[0].size + connections.pairs[:, 0]
    areas = connections.halves[:, 0]
    totals = np.bincount(faces, areas)[faces]
    shares = np.divide(areas, totals, out=np.zeros(len(areas)), where=totals > 0)
    return replace(connections, fixed=connections.fixed + shares * ties.ravel()[faces])
