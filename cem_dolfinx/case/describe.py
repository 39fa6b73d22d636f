"""A case in words, for `cem-dolfinx check`."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from cem_dolfinx.case import groundwater
from cem_dolfinx.case.indices import format_cells
from cem_dolfinx.case.loader import Case
from cem_dolfinx.case.messages import format_shape
from cem_dolfinx.case.units import Kind, si_factor
from cem_dolfinx.flow.model import (
    Aquifer,
    CornerPointGrid,
    FlowModel,
    Fluid,
    Grid,
    Hydrostatic,
    LinearPressure,
    Schedule,
    Well,
)
from cem_dolfinx.flow.settings import MultiscaleSettings

type Row = tuple[str, str]
type Show = Callable[[ArrayLike], str]

_KINDS = {
    "m": Kind.LENGTH,
    "mm": Kind.LENGTH,
    "m/day": Kind.CONDUCTIVITY,
    "1/m": Kind.SPECIFIC_STORAGE,
    "mD": Kind.PERMEABILITY,
    "bar": Kind.PRESSURE,
    "m^3/day": Kind.RATE,
    "day": Kind.TIME,
    "s": Kind.TIME,
    "cP": Kind.VISCOSITY,
    "1/bar": Kind.COMPRESSIBILITY,
    "kg/m^3": Kind.DENSITY,
}
_LISTED_ITEMS = 12


def describe_case(case: Case) -> list[tuple[str, str]]:
    """Rows of a label and a text, in metric reservoir units. Ranges cover the active cells."""
    model = case.model
    time_unit = "day" if max(model.step_sizes) >= 3600 else "s"
    steps = f"{len(model.step_sizes):,} steps of {_span(model.step_sizes, time_unit)}"
    rows = [
        *_rock_rows(model),
        *_fluid_rows(model.fluid),
        *_condition_rows(model, "pressure", _bar),
    ]
    return [
        *_grid_rows(model.grid, model.rock.active),
        *(_aquifer_rows(model, case.shown.heads) if case.shown.heads else rows),
        ("Time", f"{steps}, {_span(sum(model.step_sizes), time_unit)} in all"),
        ("Multiscale", _settings(case.multiscale)),
        ("Formulation", case.formulation),
        ("Scheme", model.scheme),
    ]


def _span(values: ArrayLike, unit: str = "") -> str:
    """A value in SI units, or the range of several, written in `unit`."""
    scaled = np.asarray(values) / (si_factor(unit, _KINDS[unit]) if unit else 1.0)
    ends = dict.fromkeys(f"{end:.6g}" for end in (scaled.min(), scaled.max()))
    return f"{' to '.join(ends)} {unit}".strip()


def _bar(pressures: ArrayLike) -> str:
    return _span(pressures, "bar")


def _rate(rates: ArrayLike) -> str:
    return _span(rates, "m^3/day")


def _over_time(value: float | Schedule, show: Show) -> str:
    if isinstance(value, Schedule):
        return f"{show(value.values)} in {len(value.times)} periods"
    return show(value)


def _grid_rows(grid: Grid, active: ArrayLike) -> Iterator[Row]:
    if isinstance(grid, CornerPointGrid):
        yield from _corner_point_rows(grid, active)
        return
    nodes = math.prod(count + 1 for count in grid.cells)
    yield "Grid", f"{format_shape(grid.cells)} = {math.prod(grid.cells):,} cells, {nodes:,} nodes"
    yield "Cell size", " x ".join(_span(widths, "m") for widths in grid.spacing)
    box = " x ".join(_span(widths.sum(), "m") for widths in grid.spacing)
    yield "Box", box + (f", {_span(grid.thickness, 'm')} thick" if grid.dim == 2 else "")


def _corner_point_rows(grid: CornerPointGrid, active: ArrayLike) -> Iterator[Row]:
    yield "Grid", f"{format_shape(grid.cells)} = {math.prod(grid.cells):,} corner-point cells"
    yield "Mean cell size", " x ".join(_span(widths[0], "m") for widths in grid.spacing)
    yield "Depth", _span(grid.corners[np.broadcast_to(active, grid.cells)][..., 2], "m")
    steps = np.diff(np.unravel_index(grid.connections.pairs, grid.cells), axis=-1)
    distant = np.count_nonzero(np.abs(steps).sum(axis=0) > 1)
    yield "Connections", f"{len(grid.connections.pairs):,}, of which {distant:,} non-neighbour"


def _rock_rows(model: FlowModel) -> Iterator[Row]:
    rock = model.rock
    if not np.all(rock.active):
        yield "Active cells", f"{np.count_nonzero(rock.active):,} of {np.size(rock.active):,}"
    isotropic = rock.permeability_y is None and rock.permeability_z is None
    fields = [
        (f"Permeability {'' if isotropic else 'xyz'[axis]}", rock.permeability_along(axis), "mD")
        for axis in range(1 if isotropic else model.grid.dim)
    ]
    fields.append(("Porosity", rock.porosity, ""))
    for label, field in (
        ("Permeability modulus", rock.permeability_modulus),
        ("Rock compressibility", rock.compressibility),
    ):
        if np.any(field):
            fields.append((label, field, "1/bar"))
    for label, field, unit in fields:
        values = np.asarray(field)
        if values.ndim and isinstance(rock.active, np.ndarray):
            values = values[rock.active]
        text = _span(values, unit)
        if values.min() < values.max():
            text += f", mean {_span(values.mean(), unit)}"
            if unit == "mD":
                text += f", contrast {values.max() / values[values > 0].min():.3g}"
            if zeros := np.count_nonzero(values == 0):
                text += f", zero in {zeros:,} cell{'s' if zeros > 1 else ''}"
        yield label.strip(), text


def _aquifer_rows(model: FlowModel, heads: groundwater.Heads) -> Iterator[Row]:
    rock, active = model.rock, np.broadcast_to(model.rock.active, model.grid.cells)
    for name, (key, kind, factor) in groundwater.ROCK_KEYS.items():
        if (field := getattr(rock, name)) is not None:
            values = np.broadcast_to(field, active.shape)[active] / factor
            yield key.replace("_", " ").capitalize(), _span(values, kind.value[1])
    yield from _condition_rows(model, "head", lambda p: _span(heads.head(np.array(p)), "m"))


def _fluid_rows(fluid: Fluid) -> Iterator[Row]:
    density, pressure = _span(fluid.reference_density, "kg/m^3"), fluid.reference_pressure
    if fluid.table is None:
        yield "Viscosity", _span(fluid.viscosity, "cP")
        yield "Compressibility", _span(fluid.compressibility, "1/bar")
        surface = _span(fluid.reference_density * fluid.volume_factor, "kg/m^3")
        rates = "" if fluid.volume_factor == 1 else f"; rates are volumes at {surface}"
        yield "Density", f"{density} at {_span(pressure, 'bar')}{rates}"
        return
    pressures, densities, viscosities = zip(*fluid.table, strict=True)
    yield "Fluid table", f"{len(pressures):,} rows, {_span(pressures, 'bar')}"
    yield "Viscosity", _span(viscosities, "cP")
    yield "Compressibility", f"{_span(fluid.compressibility, '1/bar')} at {_span(pressure, 'bar')}"
    yield "Density", f"{_span(densities, 'kg/m^3')}; rates are volumes at {density}"


def _condition_rows(model: FlowModel, word: str, show: Show) -> Iterator[Row]:
    initial = model.initial_pressure
    if isinstance(initial, LinearPressure):
        ends = f"{show(initial.lower)} to {show(initial.upper)}"
        yield f"Initial {word}", f"{ends} along {'xyz'[initial.axis]}"
    elif isinstance(initial, Hydrostatic):
        given = f"{show(initial.pressure)} at a depth of {_span(initial.depth, 'm')}"
        yield f"Initial {word}", given
    else:
        yield f"Initial {word}", show(initial)
    if model.gravity or isinstance(model.grid, CornerPointGrid):
        yield "Gravity", f"{model.gravity:g} m/s^2" if model.gravity else "none"
    faces = [f"{face} at {_over_time(value, show)}" for face, value in model.boundary.items()]
    faces += [
        f"{'aquifer' if isinstance(each, Aquifer) else 'pressure'} on {len(each.cells):,} cells"
        for each in model.outside
    ]
    yield "Boundary", ", ".join(faces) or "closed"
    sources = [
        (f"Source {number}", f"cells {format_cells(s.cells)}, {_over_time(s.rate, _rate)}")
        for number, s in enumerate(model.sources)
    ]
    yield from _shortened("Sources", sources)
    yield from _shortened(
        "Wells", [(f"Well {well.name}", _well(well, word, show)) for well in model.wells]
    )
    probes = [(f"Probe {name}", f"cells {format_cells(box)}") for name, box in model.probes.items()]
    yield from _shortened("Probes", probes)
    if model.fractures:
        apertures = _span([fracture.aperture for fracture in model.fractures], "mm")
        permeabilities = _span([fracture.permeability for fracture in model.fractures], "mD")
        yield "Fractures", f"{len(model.fractures):,}, aperture {apertures}, {permeabilities}"


def _shortened(label: str, rows: list[Row]) -> Iterator[Row]:
    yield from rows[:_LISTED_ITEMS]
    if len(rows) > _LISTED_ITEMS:
        yield label, f"and {len(rows) - _LISTED_ITEMS:,} more"


def _well(well: Well, word: str, show: Show) -> str:
    parts = [f"cells {format_cells(well.cells)}", f"radius {_span(well.radius, 'm')}"]
    if well.skin:
        parts.append(f"skin {well.skin:g}")
    if well.storage:
        parts.append(f"storage {well.storage * 1e5:.6g} m^3/bar")
    if rates := [control.rate for control in well.controls if control.rate is not None]:
        parts.append(f"rate {_span(rates, 'm^3/day')}")
    if pressures := [control.pressure for control in well.controls if control.pressure is not None]:
        parts.append(f"{word} {show(pressures)}")
    if limits := [c.pressure_limit for c in well.controls if c.pressure_limit is not None]:
        parts.append(f"{word} limit {show(limits)}")
    if limits := [abs(c.rate_limit) for c in well.controls if c.rate_limit is not None]:
        parts.append(f"rate limit {_span(limits, 'm^3/day')}")
    if well.datum_depth is not None:
        parts.append(f"datum {_span(well.datum_depth, 'm')}")
    if len(well.controls) > 1:
        parts.append(f"{len(well.controls)} periods")
    return ", ".join(parts)


def _settings(settings: MultiscaleSettings) -> str:
    parts = [
        f"blocks {format_shape(settings.coarse_cells) if settings.coarse_cells else 'auto'}",
        f"modes {settings.modes}",
        f"layers {settings.layers or 'auto'}",
    ]
    if settings.preset != "default":
        parts.append(f"preset {settings.preset}")
    if settings.tolerance is not None:
        parts.append(f"tolerance {settings.tolerance:g}")
    if not settings.correctors:
        parts.append("no correctors")
    if settings.time_scale is not None:
        parts.append(f"time scale {_span(settings.time_scale, 'day')}")
    return ", ".join(parts)
