"""Cell fields that follow from the rock and a nodal pressure."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cem_dolfinx.flow.model import FlowModel

type Floats = NDArray[np.float64]


def active_cells(model: FlowModel) -> NDArray[np.bool_]:
    return np.broadcast_to(model.rock.active, model.grid.cells).astype(bool)


def midway(nodal: Floats, axes: Iterable[int]) -> Floats:
    """The means of neighbouring values along each of `axes`."""
    for axis in axes:
        along = np.moveaxis(nodal, axis, 0)
        nodal = np.moveaxis(0.5 * (along[1:] + along[:-1]), 0, axis)
    return nodal


def darcy_velocity(model: FlowModel, pressure: Floats) -> NDArray[np.float32]:
    """-(k / mu) grad p at the cell centres, with three components; zero in inactive cells."""
    grid = model.grid
    velocity = np.zeros((*grid.cells, 3), dtype=np.float32)
    for axis, widths in enumerate(np.ix_(*grid.spacing)):
        across = [other for other in range(grid.dim) if other != axis]
        slope = midway(np.diff(pressure, axis=axis), across) / widths
        velocity[..., axis] = -model.rock.permeability_along(axis) / model.fluid.viscosity * slope
    velocity[~active_cells(model)] = 0.0
    return velocity


def rock_fields(model: FlowModel) -> dict[str, NDArray[Any]]:
    """The permeability, and whatever else sets one cell or one direction apart."""
    rock, active = model.rock, active_cells(model)
    given = {
        "permeability": rock.permeability,
        "permeability_y": rock.permeability_y,
        "permeability_z": rock.permeability_z,
        "porosity": rock.porosity if np.ndim(rock.porosity) else None,
    }
    fields: dict[str, NDArray[Any]] = {
        name: np.where(active, values, np.nan).astype(np.float32)
        for name, values in given.items()
        if values is not None
    }
    if not active.all():
        fields["active"] = active.astype(np.uint8)
    return fields
