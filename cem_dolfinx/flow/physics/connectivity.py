"""Which cells take part in the flow, and whether the sources and wells can act on them."""

from dataclasses import dataclass

import numpy as np
import scipy.ndimage
import scipy.sparse.csgraph
from numpy.typing import NDArray

from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.model import (
    FACES,
    CellIndex,
    CellRange,
    FlowModel,
    OpenFace,
    Schedule,
    cell_index,
)
from cem_dolfinx.flow.physics.fractures import fracture_sides
from cem_dolfinx.flow.physics.network import cell_network


@dataclass(frozen=True)
class FlowingCells:
    """`mask` marks the cells to mesh. Other active cells keep their initial pressure."""

    mask: NDArray[np.bool_]
    labels: NDArray[np.int32]  # of the regions, which have no face in common; 0 off the mask
    regions: int


def face_cells(face: str, dim: int) -> CellRange:
    """The layer of cells, or of nodes, along a face of the box."""
    axis, upper = divmod(FACES.index(face), 2)
    layer = slice(-1, None) if upper else slice(0, 1)
    return tuple(layer if along == axis else slice(None) for along in range(dim))


def flowing_cells(model: FlowModel) -> FlowingCells:
    """Leave out impermeable cells, and pockets whose pressure nothing would determine."""
    grid, rock = model.grid, model.rock
    active = np.broadcast_to(rock.active, grid.cells).astype(bool)
    conducts = np.zeros(grid.cells, dtype=bool)
    for axis in range(grid.dim):
        conducts |= np.asarray(rock.permeability_along(axis)) > 0
    stores = np.broadcast_to(np.asarray(rock.porosity) > 0, grid.cells).copy()
    for fracture, _, cells, share in fracture_sides(model, active):
        conducts[cells] |= (share > 0) & (fracture.permeability > 0)
        stores[cells] |= (share > 0) & (fracture.porosity > 0)
    if model.scheme == "elements":
        labels, count = scipy.ndimage.label(active & conducts)
    else:
        labels, count = _connected_regions(model, active & conducts)

    determined = np.zeros(count + 1, dtype=bool)
    fluid = model.fluid
    expands = fluid.table[-1][1] > fluid.table[0][1] if fluid.table else fluid.compressibility > 0
    determined[labels[stores & (expands | (np.asarray(rock.compressibility) > 0))]] = True
    for face in model.boundary:
        determined[labels[face_cells(face, grid.dim)]] = True
    for well in model.wells:
        if all(c.pressure is not None and not (c.rate_limit or c.role) for c in well.controls):
            determined[labels[cell_index(well.cells, grid)]] = True
    for each in model.outside:
        if not isinstance(each, OpenFace) or all(rise is not None for _, rise in each.rises):
            determined[labels[cell_index(each.cells, grid)]] = True
    determined[0] = False
    _refuse_trapped_rates(model, labels, determined)
    mask = determined[labels]

    why = (
        "inactive, impermeable, or in a closed region that stores nothing "
        "(its porosity or the compressibility is zero)"
    )
    if not mask.any():
        raise InputError(f"rock: no cell can take part in the flow: each is {why}")
    keys = [f"sources.{n}" for n in range(len(model.sources))]
    keys += [f"wells.{n}" for n in range(len(model.wells))]
    keys += [f"outside.{n}" for n in range(len(model.outside))]
    for key, driven in zip(keys, model.driven_cells, strict=True):
        if driven[0].size and not mask[driven].any():
            raise InputError(f"{key}.cells: each of these cells is {why}")
    for name, cells in model.probes.items():
        if not mask[cells].any():
            raise InputError(f"probes: each cell of {name!r} is {why}")
    for face in model.boundary:
        if not mask[face_cells(face, grid.dim)].any():
            raise InputError(f"boundary.{face}: each cell on this face is inactive or impermeable")
    return FlowingCells(mask, labels * mask, int(determined.sum()))


def _refuse_trapped_rates(
    model: FlowModel, labels: NDArray[np.int32], determined: NDArray[np.bool_]
) -> None:
    """Name a source or well that drives only closed regions which store nothing."""
    driven = [
        (f"sources.{n}", "the source", s.rate.values if isinstance(s.rate, Schedule) else [s.rate])
        for n, s in enumerate(model.sources)
    ]
    driven += [
        (f"wells.{n}", f"well {well.name!r}", [control.rate or 0.0 for control in well.controls])
        for n, well in enumerate(model.wells)
    ]
    for (key, name, rates), cells in zip(driven, model.driven_cells, strict=False):
        if labels[cells].any() and not determined[labels[cells]].any() and any(rates):
            daily = max(rates, key=abs) * 86400
            cause = "rock.porosity" if model.fluid.compressibility else "fluid.compressibility"
            raise InputError(
                f"{key}.rate: the {daily:g} m^3/day of {name} have nowhere to go: "
                "its region is closed, and stores nothing "
                f"because {cause} is zero. Even with other rates to balance it, nothing would set "
                "the pressure. Give a compressibility, or hold a boundary or a well at a pressure."
            )


def _connected_regions(
    model: FlowModel, permeable: NDArray[np.bool_]
) -> tuple[NDArray[np.int32], int]:
    """Labels from 1 for the cells that connections join. A lone cell gets one if it is driven."""
    pairs, size = cell_network(model).pairs, permeable.size
    graph = scipy.sparse.coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), (size, size))
    count, labels = scipy.sparse.csgraph.connected_components(graph, directed=False)
    involved = np.zeros(permeable.shape, dtype=bool)
    places: list[CellIndex | CellRange] = [*model.driven_cells, *model.probes.values()]
    for cells in places + [face_cells(face, model.grid.dim) for face in model.boundary]:
        involved[cells] = permeable[cells]
    involved.flat[pairs] = True
    return (labels.reshape(involved.shape) + 1) * involved, count
