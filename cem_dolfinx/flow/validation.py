"""Checks of a model, however it was made."""

import numpy as np

from cem_dolfinx.arrays import Mask
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.model import (
    FACES,
    CellRange,
    CornerPointGrid,
    FlowModel,
    Hydrostatic,
    LinearPressure,
    Schedule,
    ShutIn,
    Well,
    WellControl,
    cell_index,
    check_fluid_table,
    is_range,
)
from cem_dolfinx.flow.physics.connectivity import flowing_cells
from cem_dolfinx.flow.physics.groups import GroupTree
from cem_dolfinx.flow.physics.wells import well_indices

_LARGEST_EXPONENT = 50.0


def check_model(model: FlowModel) -> None:
    """Raise `InputError` for a model that cannot be solved. Not collective."""
    _check_rock(model)
    _check_places(model)
    _check_start(model)
    check_forcing(model)
    flowing = flowing_cells(model)
    for index in range(len(model.wells)):
        well_indices(model, index, flowing.mask)


def check_wells(model: FlowModel, flowing: Mask) -> None:
    """The same for a model that was checked with other wells."""
    _check_places(model)
    check_forcing(model)
    for index in range(len(model.wells)):
        well_indices(model, index, flowing)


def needs_two_points(model: FlowModel) -> str | None:
    """What in the model elements cannot represent, if anything."""
    controls = [control for well in model.wells for control in well.controls]
    present = {
        "a corner-point grid": isinstance(model.grid, CornerPointGrid),
        "gravity": model.gravity != 0,
        "an initial pressure for each cell": isinstance(model.initial_pressure, np.ndarray),
        "an aquifer or an open face": bool(model.outside),
        "a well's given indices": any(well.indices is not None for well in model.wells),
        "a well's index factors": any(c.index_factors is not None for c in controls),
        "a well's non-Darcy factors": any(c.non_darcy is not None for c in controls),
    }
    return next((name for name, is_present in present.items() if is_present), None)


def initial_range(model: FlowModel) -> tuple[float, float]:
    """The least and the greatest of the given initial pressures."""
    start = model.initial_pressure
    if isinstance(start, LinearPressure):
        return min(start.lower, start.upper), max(start.lower, start.upper)
    if isinstance(start, np.ndarray):
        given = start[np.broadcast_to(model.rock.active, start.shape).astype(bool)]
        return float(given.min()), float(given.max())
    pressure = start.pressure if isinstance(start, Hydrostatic) else start
    return pressure, pressure


def check_forcing(model: FlowModel) -> None:
    """Check what may change between the scenarios of one basis."""
    _check_positive("time.step", model.step_sizes)
    if (longest := model.step_limits) is not None:
        finite = np.minimum(longest.values, max(model.step_sizes))
        _check_positive("step_limits", _values("step_limits", Schedule(longest.times, (*finite,))))
    if model.first_steps:
        _check_positive("first_steps", list(model.first_steps.values()))
    if model.scheme == "elements" and (obstacle := needs_two_points(model)):
        raise InputError(f'solver.scheme: elements cannot represent {obstacle}. Use "two-point".')
    pressures = list(initial_range(model))
    for face, value in model.boundary.items():
        pressures += _values(f"boundary.{face}", value)
    for index, source in enumerate(model.sources):
        _values(f"sources.{index}.rate", source.rate)
    for index, well in enumerate(model.wells):
        for control in well.controls:
            if fault := _fault_of(control, len(cell_index(well.cells, model.grid)[0])):
                raise InputError(f"wells.{index}: {fault}")
        if model.gravity and well.datum_depth is None and any(c.tubing for c in well.controls):
            raise InputError(f"wells.{index}: with gravity, tubing needs a datum_depth")
        times = tuple(control.time for control in well.controls)
        _values(
            f"wells.{index}",
            Schedule(times, tuple(c.rate or c.pressure or 0.0 for c in well.controls)),
        )
        pressures += [c.pressure for c in well.controls if c.pressure is not None]
    _check_groups(model)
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


def _fault_of(control: WellControl, cells: int) -> str | None:
    by_rate, factors = control.rate is not None, np.array(control.index_factors or [1.0] * cells)
    limits = [control.rate_limit, control.pressure_limit, control.head_pressure_limit]
    shut_in = control.shut_in or ShutIn()
    sizes = [control.reservoir_rate_limit, control.guide_rate, shut_in.least_rate]
    sizes += [shut_in.test_interval, *(control.non_darcy or ())]
    needs_role = {
        "a ban on crossflow": not control.crossflow,
        "a limit at the head": control.head_pressure_limit is not None,
        "a well in a group": control.group is not None,
    }
    has_role = by_rate or control.role is not None
    faults = {
        "each control needs either a rate or a pressure": by_rate == (control.pressure is not None),
        "a pressure_limit goes with a rate": not by_rate and control.pressure_limit is not None,
        "a rate_limit goes with a pressure": by_rate and control.rate_limit is not None,
        "a limit is not finite": not np.isfinite([limit or 0.0 for limit in limits]).all(),
        "a size is negative or not finite": not all(0 <= (size or 0) < np.inf for size in sizes),
        "uptime must be above 0, and at most 1": not 0 < control.uptime <= 1,
        "non_darcy needs a number for each cell": len(control.non_darcy or factors) != len(factors),
        "head_pressure_limit needs tubing": control.head_pressure_limit is not None
        and control.tubing is None,
        **{
            f"with a pressure, {what} needs a role": is_used and not has_role
            for what, is_used in needs_role.items()
        },
        'the role is "producer" or "injector"': control.role not in (None, "producer", "injector"),
        "a shut well needs a rate of 0": control.shut and control.rate != 0,
        "index_factors needs a number from 0 up for each cell, and one above 0": not control.shut
        and not (
            len(factors) == cells and np.all((factors >= 0) & (factors < np.inf)) and factors.any()
        ),
    }
    return next((fault for fault, is_present in faults.items() if is_present), None)


def _check_groups(model: FlowModel) -> None:
    if len({group.name for group in model.groups}) < len(model.groups):
        raise InputError("groups: two groups have the same name")
    for index, group in enumerate(model.groups):
        times = tuple(control.time for control in group.controls)
        _values(f"groups.{index}", Schedule(times, times))
        for control in group.controls:
            for name, value in vars(control).items():
                if isinstance(value, float | int) and not 0 <= value < np.inf:
                    raise InputError(f"groups.{index}.{name}: it is negative or not finite")
            if not 0 < control.uptime <= 1:
                raise InputError(f"groups.{index}.uptime: it must be above 0, and at most 1")
    names = {None, *(group.name for group in model.groups)}
    for index, well in enumerate(model.wells):
        for unknown in {control.group for control in well.controls} - names:
            raise InputError(f"wells.{index}.group: there is no group {unknown!r}")
    for time in {control.time for group in model.groups for control in group.controls}:
        tree = GroupTree(model, time)
        for group in model.groups:
            tree.lineage(group.name)


def _check_start(model: FlowModel) -> None:
    start, grid = model.initial_pressure, model.grid
    if model.scheme not in ("elements", "two-point"):
        raise InputError(f'solver.scheme: expected "elements" or "two-point", got {model.scheme!r}')
    if not 0 <= model.gravity < np.inf or (model.gravity and grid.dim == 2):
        raise InputError("initial.depth: gravity needs a 3-D grid, and may not be negative")
    if isinstance(start, np.ndarray) and start.shape != grid.cells:
        raise InputError(f"initial.pressure: shape {start.shape} does not fit {grid.cells} cells")
    depth = start.depth if isinstance(start, Hydrostatic) else 0.0
    if not np.isfinite([depth, *initial_range(model)]).all():
        raise InputError("initial.pressure: a value is not finite")


def _check_well_cells(key: str, well: Well, model: FlowModel) -> None:
    shape = model.grid.cells
    if not is_range(well.cells):
        for cell in well.cells:
            if np.shape(cell) != (len(shape),) or not np.all(
                (np.array(cell) >= 0) & np.less(cell, shape)
            ):
                raise InputError(f"{key}.cells: {cell} is outside the grid of {shape} cells")
    cells = np.transpose(cell_index(well.cells, model.grid))
    if well.from_rock is None and len(np.unique(cells, axis=0)) < len(cells):
        raise InputError(f"{key}.cells: a cell is listed twice")
    given = np.array(well.indices if well.indices is not None else [0.0] * len(cells))
    if len(given) != len(cells) or not np.all((given >= 0) & (given < np.inf)):
        raise InputError(
            f"{key}.indices: expected a value from 0 up for each of {len(cells)} cells"
        )
    if well.datum_depth is not None and not np.isfinite(well.datum_depth):
        raise InputError(f"{key}.datum_depth: it is not finite")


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
    _check_positive("fluid.volume_factor", fluid.volume_factor)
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
    ranges |= {f"wells.{n}.cells": w.cells for n, w in enumerate(model.wells) if is_range(w.cells)}
    for key, chosen in ranges.items():
        if len(chosen) != len(cells) or not all(isinstance(part, slice) for part in chosen):
            raise InputError(f"{key}: expected one slice for each of the {len(cells)} axes")
        if not all(range(size)[part] for size, part in zip(cells, chosen, strict=True)):
            raise InputError(f"{key}: no cell of the grid is in this range")
    if len({well.name for well in model.wells}) < len(model.wells):
        raise InputError("wells: two wells have the same name")
    for index, well in enumerate(model.wells):
        _check_positive(f"wells.{index}.radius", well.radius)
        if not 0 <= well.storage < np.inf:
            raise InputError(f"wells.{index}.storage: must be finite, and at least 0")
        _check_well_cells(f"wells.{index}", well, model)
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
