"""Checks of a model, however it was made."""

import numpy as np

from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.connectivity import flowing_cells
from cem_dolfinx.flow.model import (
    FACES,
    CellRange,
    FlowModel,
    LinearPressure,
    Schedule,
    check_fluid_table,
)
from cem_dolfinx.flow.wells import well_indices

_LARGEST_EXPONENT = 50.0


def check_model(model: FlowModel) -> None:
    """Raise `InputError` for a model that cannot be solved. Not collective."""
    _check_rock(model)
    _check_places(model)
    check_forcing(model)
    flowing = flowing_cells(model)
    for index in range(len(model.wells)):
        well_indices(model, index, flowing.mask)


def check_forcing(model: FlowModel) -> None:
    """Check what may change between the scenarios of one basis."""
    _check_positive("time.step", model.step_sizes)
    start = model.initial_pressure
    pressures = [start.lower, start.upper] if isinstance(start, LinearPressure) else [start]
    for face, value in model.boundary.items():
        pressures += _values(f"boundary.{face}", value)
    for index, source in enumerate(model.sources):
        _values(f"sources.{index}.rate", source.rate)
    for index, well in enumerate(model.wells):
        if any((c.rate is None) == (c.pressure is None) for c in well.controls):
            raise InputError(f"wells.{index}: each control needs either a rate or a pressure")
        times = tuple(control.time for control in well.controls)
        _values(
            f"wells.{index}",
            Schedule(times, tuple(c.rate or c.pressure or 0.0 for c in well.controls)),
        )
        pressures += [c.pressure for c in well.controls if c.pressure is not None]
    spread = np.abs(np.array(pressures) - model.fluid.reference_pressure).max()
    fluid, rock = model.fluid, model.rock
    for key, changed, slope in (
        ("fluid.compressibility", "density", 0.0 if fluid.table else fluid.compressibility),
        ("rock.compressibility", "pore volume", rock.compressibility),
        ("rock.permeability_modulus", "permeability", rock.permeability_modulus),
    ):
        if not np.abs(np.where(rock.active, slope, 0.0)).max() * spread <= _LARGEST_EXPONENT:
            raise InputError(
                f"{key}: with these pressures the {changed} would change by more "
                f"than a factor of exp({_LARGEST_EXPONENT:g}). Check the units."
            )


def _check_positive(key: str, values: object) -> None:
    array = np.asarray(values, dtype=float)
    if not array.size or not (np.isfinite(array) & (array > 0)).all():
        raise InputError(f"{key}: expected positive, finite values")


def _values(key: str, value: float | Schedule) -> list[float]:
    schedule = value if isinstance(value, Schedule) else Schedule((0.0,), (value,))
    times, values = schedule.times, schedule.values
    if len(times) != len(values) or tuple(times[:1]) != (0,) or not (np.diff(times) > 0).all():
        raise InputError(
            f"{key}: a schedule needs a value for each time, and times that rise from 0"
        )
    if not np.isfinite(values).all():
        raise InputError(f"{key}: a value is not finite")
    return list(values)


def _check_rock(model: FlowModel) -> None:
    grid, fluid = model.grid, model.fluid
    if grid.dim not in (2, 3):
        raise InputError(f"grid.cells: expected 2 or 3 axes, got {grid.dim}")
    for widths in (*grid.spacing, grid.thickness):
        _check_positive("grid.cell_size", widths)
    _check_positive("fluid.viscosity", fluid.viscosity)
    if not 0 <= fluid.compressibility < np.inf:
        raise InputError("fluid.compressibility: expected zero or a positive value")
    if fluid.table is not None:
        check_fluid_table(fluid.table)
    for name, values in vars(model.rock).items():
        if values is None:
            continue
        if np.shape(values) not in ((), grid.cells):
            raise InputError(
                f"rock.{name}: shape {np.shape(values)} does not fit {grid.cells} cells"
            )
    active = np.asarray(model.rock.active, dtype=bool)
    for name, values in vars(model.rock).items():
        signed = name == "permeability_modulus"
        if values is None:
            continue
        if (bad := ~(np.isfinite(values) & (signed | (values >= 0))) & active).any():
            cell = tuple(np.argwhere(np.broadcast_to(bad, grid.cells))[0].tolist())
            fault = "not finite" if signed else "negative or not finite"
            raise InputError(f"rock.{name}: the value in cell {cell} is {fault}")


def _check_places(model: FlowModel) -> None:
    cells = model.grid.cells
    for face in model.boundary:
        if face not in FACES[: 2 * len(cells)]:
            raise InputError(
                f"boundary.{face}: expected one of {', '.join(FACES[: 2 * len(cells)])}"
            )
    ranges: dict[str, CellRange] = {f"probes.{name}": r for name, r in model.probes.items()}
    ranges |= {f"sources.{n}.cells": source.cells for n, source in enumerate(model.sources)}
    ranges |= {f"wells.{n}.cells": well.cells for n, well in enumerate(model.wells)}
    for key, chosen in ranges.items():
        if len(chosen) != len(cells) or not all(isinstance(part, slice) for part in chosen):
            raise InputError(f"{key}: expected one slice for each of the {len(cells)} axes")
        if not all(range(size)[part] for size, part in zip(cells, chosen, strict=True)):
            raise InputError(f"{key}: no cell of the grid is in this range")
    if len({well.name for well in model.wells}) < len(model.wells):
        raise InputError("wells: two wells have the same name")
    for index, well in enumerate(model.wells):
        _check_positive(f"wells.{index}.radius", well.radius)
    for index, fracture in enumerate(model.fractures):
        lower, upper = np.array(fracture.lower), np.array(fracture.upper)
        fits = len(lower) == len(upper) == len(cells)
        if not (
            fits
            and np.sum(lower == upper) == 1
            and np.all((lower >= 0) & (lower <= upper) & (upper <= cells))
        ):
            raise InputError(
                f"fractures.{index}: expected a flat rectangle of faces inside the grid"
            )
        _check_positive(f"fractures.{index}.aperture", fracture.aperture)
        if not (0 <= fracture.permeability < np.inf and 0 <= fracture.porosity < np.inf):
            raise InputError(f"fractures.{index}: a value is negative or not finite")
