"""Cell fields that follow from the rock and a pressure."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cem_dolfinx.case.groundwater import ROCK_KEYS, Heads
from cem_dolfinx.flow.discrete.pressure_field import CellField, FlowField, PressureField
from cem_dolfinx.flow.model import FlowModel

type Floats = NDArray[np.float64]


def active_cells(model: FlowModel) -> NDArray[np.bool_]:
    return np.broadcast_to(model.rock.active, model.grid.cells).astype(bool)


def flow_fields(model: FlowModel, method: str, pressure: FlowField) -> dict[str, Any]:
    """The velocity, and the cells' pressure where the nodes alone would show it wrongly."""
    if isinstance(pressure, CellField):
        velocities = pressure.velocities.astype(np.float32)
        return {f"pressure_{method}": pressure.pressures, f"velocity_{method}": velocities}
    fields: dict[str, Any] = {f"velocity_{method}": darcy_velocity(model, pressure)}
    if pressure.split is not None:
        centres = np.where(active_cells(model), pressure.at_centres(), np.nan)
        fields[f"cell_pressure_{method}"] = centres
    return fields


def darcy_velocity(model: FlowModel, pressure: PressureField) -> NDArray[np.float32]:
    """-(k / mu) grad p at the cell centres, with three components; zero in inactive cells."""
    grid, active = model.grid, active_cells(model)
    factor = _mobility_over_permeability(model, pressure)
    velocity = np.zeros((*grid.cells, 3), dtype=np.float32)
    for axis, widths in enumerate(np.ix_(*grid.spacing)):
        slope = pressure.rise_along(axis) / widths
        velocity[..., axis] = -model.rock.permeability_along(axis) * factor * slope
    velocity[~active] = 0.0
    return velocity


def _mobility_over_permeability(model: FlowModel, pressure: PressureField) -> Any:
    """1 / mu, times what the pressure does to the permeability."""
    fluid, centres = model.fluid, pressure.at_centres()
    opening = np.exp(model.rock.permeability_modulus * (centres - fluid.reference_pressure))
    if fluid.table is None:
        return opening / fluid.viscosity
    pressures, densities, viscosities = np.array(fluid.table).T
    ratio = np.interp(centres, pressures, densities / viscosities)
    return opening * ratio / np.interp(centres, pressures, densities)


def in_heads(fields: dict[str, Any], heads: Heads) -> dict[str, Any]:
    """Heads for the pressures, and an aquifer's properties for those of the rock."""
    renamed = {}
    for name, values in fields.items():
        if name in ROCK_KEYS:
            key, _, factor = ROCK_KEYS[name]
            renamed[key] = values / factor
        elif "pressure" in name:
            renamed[name.replace("pressure", "head")] = heads.head(values)
        else:
            renamed[name] = values
    return renamed


def rock_fields(model: FlowModel, *, is_piece: bool = False) -> dict[str, NDArray[Any]]:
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
    if not active.all() or (is_piece and np.ndim(rock.active)):  # pieces have the same fields
        fields["active"] = active.astype(np.uint8)
    return fields
