"""Values that are legal, but are more likely a slip in a unit or an exponent."""

from collections.abc import Iterator

import numpy as np

from cem_dolfinx.case.messages import listed, warn
from cem_dolfinx.case.units import Kind
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.model import FlowModel, Schedule, cell_index
from cem_dolfinx.flow.validation import initial_range

_USUAL_RANGES = {  # in SI units; wide enough for a core plug or a basin, and for gas or bitumen
    Kind.LENGTH: (1e-6, 1e5),
    Kind.TIME: (1e-6, 1e15),
    Kind.PRESSURE: (0.0, 1e9),
    Kind.PERMEABILITY: (1e-24, 1e-4),
    Kind.VISCOSITY: (1e-6, 1e4),
    Kind.COMPRESSIBILITY: (0.0, 1e-4),
    Kind.DENSITY: (1e-2, 2e4),
    Kind.RATE: (-1e4, 1e4),
}
_MAX_DENSITY_EXPONENT = 50.0


def check_plausibility(model: FlowModel, *, in_heads: bool = False) -> None:
    quantities = list(_quantities(model))
    for key, kind, value in quantities:
        if kind is Kind.PRESSURE and model.fluid.table is None:
            _require_finite_density(key, value, model)
    reported = set()
    for key, kind, value in quantities:
        low, high = _USUAL_RANGES[kind]
        if not low <= value <= high and key not in reported:
            reported.add(key)
            unit = kind.value[0]
            warn(
                f"{key}: {value:.3g} {unit} is outside the usual range of {low:g} to {high:g} "
                f"{unit}; check the number and its unit"
            )
    porosities = {} if in_heads else {"rock.porosity": float(np.max(model.rock.porosity))}
    porosities |= {f"fractures.{n}.porosity": f.porosity for n, f in enumerate(model.fractures)}
    for key, porosity in porosities.items():
        if porosity > 1:
            warn(f"{key}: {porosity:g} is above 1 and is used as it is; it may be in per cent")
    active = np.broadcast_to(model.rock.active, model.grid.cells)
    for well in model.wells:
        cells = cell_index(well.cells, model.grid)
        inactive = np.transpose(cells)[active[cells] == 0].tolist()
        if 0 < len(inactive) < len(cells[0]):
            names = listed([str(cell) for cell in inactive])
            warn(f"well {well.name!r} is not open in its inactive cells: {names}")


def _require_finite_density(key: str, pressure: float, model: FlowModel) -> None:
    exponent = model.fluid.compressibility * (pressure - model.fluid.reference_pressure)
    if abs(exponent) > _MAX_DENSITY_EXPONENT:
        raise InputError(
            f"{key}: the density at this pressure would be exp({exponent:.3g}) times the reference "
            "density; check it, fluid.compressibility and fluid.reference_pressure"
        )


def _quantities(model: FlowModel) -> Iterator[tuple[str, Kind, float]]:
    for widths in model.grid.spacing:
        yield from _extremes("grid.cell_size", Kind.LENGTH, (widths.min(), widths.max()))
    for name in ("permeability", "permeability_y", "permeability_z"):
        # Tight cells are common; a wrong unit shows in the largest value.
        if (field := getattr(model.rock, name)) is not None and (largest := np.max(field)) > 0:
            yield f"rock.{name}", Kind.PERMEABILITY, largest
    for name in ("permeability_modulus", "compressibility"):
        yield f"rock.{name}", Kind.COMPRESSIBILITY, np.abs(getattr(model.rock, name)).max()
    if model.fluid.table is None:
        yield "fluid.viscosity", Kind.VISCOSITY, model.fluid.viscosity
        yield "fluid.compressibility", Kind.COMPRESSIBILITY, model.fluid.compressibility
    else:
        kinds = Kind.PRESSURE, Kind.DENSITY, Kind.VISCOSITY
        for kind, column in zip(kinds, zip(*model.fluid.table, strict=True), strict=True):
            yield from _extremes("fluid.table", kind, column)
    yield "fluid.reference_density", Kind.DENSITY, model.fluid.reference_density
    yield "fluid.reference_pressure", Kind.PRESSURE, model.fluid.reference_pressure
    yield from _extremes("initial.pressure", Kind.PRESSURE, initial_range(model))
    yield from _extremes("time.step", Kind.TIME, model.step_sizes)
    for face, pressure in model.boundary.items():
        yield from _extremes(f"boundary.{face}.pressure", Kind.PRESSURE, pressure)
    for number, source in enumerate(model.sources):
        yield from _extremes(f"sources.{number}.rate", Kind.RATE, source.rate)
    for number, fracture in enumerate(model.fractures):
        if fracture.permeability > 0:
            yield f"fractures.{number}.permeability", Kind.PERMEABILITY, fracture.permeability
    for number, well in enumerate(model.wells):
        for control in well.controls:
            if control.rate is not None:
                yield f"wells.{number}.rate", Kind.RATE, control.rate
            if control.pressure is not None:
                yield f"wells.{number}.pressure", Kind.PRESSURE, control.pressure
            if control.pressure_limit is not None:
                yield f"wells.{number}.pressure_limit", Kind.PRESSURE, control.pressure_limit


def _extremes(
    key: str, kind: Kind, given: float | tuple[float, ...] | Schedule
) -> Iterator[tuple[str, Kind, float]]:
    values = given.values if isinstance(given, Schedule) else given
    yield key, kind, float(np.min(values))
    yield key, kind, float(np.max(values))
