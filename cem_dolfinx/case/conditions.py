"""Place the initial state, boundaries, sources, wells, fractures and probes on the grid."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from cem_dolfinx.case import schema
from cem_dolfinx.case.grading import cells_at
from cem_dolfinx.case.indices import parse_cells, parse_path
from cem_dolfinx.case.messages import located, warn
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.model import (
    FACES,
    CellRange,
    CornerPointGrid,
    Fracture,
    Grid,
    Group,
    GroupControl,
    Hydrostatic,
    LinearPressure,
    Schedule,
    Source,
    Well,
    WellControl,
)

type Corner = tuple[float, float]
"""Where a box starts, in the coordinates of `at`."""


def initial_pressure(
    table: schema.InitialTable, grid: Grid
) -> float | LinearPressure | Hydrostatic:
    if not isinstance(table.pressure, schema.Faces):
        return table.pressure if table.depth is None else Hydrostatic(table.depth, table.pressure)
    if table.depth is not None:
        raise InputError("initial.depth: it needs a single initial.pressure, the one at that depth")
    ends = table.pressure.given()
    for axis in range(grid.dim):
        lower, upper = FACES[2 * axis : 2 * axis + 2]
        if ends.keys() == {lower, upper}:
            return LinearPressure(axis, ends[lower], ends[upper])
    raise InputError(
        f"initial.pressure: give the two ends of one axis of the {grid.dim}-D grid, "
        f"such as xmin and xmax; got {', '.join(ends) or 'none'}"
    )


def boundary(faces: schema.Faces[schema.BoundaryTable], grid: Grid) -> dict[str, float | Schedule]:
    pressures = {}
    for face, table in faces.given().items():
        if face not in FACES[: 2 * grid.dim]:
            raise InputError(f"boundary.{face}: a 2-D grid has no such face")
        changes = [(change.start, change.pressure) for change in table.schedule or ()]
        pressures[face] = _constant_or_schedule(table.pressure, changes)
    return pressures


def sources(tables: Sequence[schema.SourceTable], grid: Grid) -> tuple[Source, ...]:
    placed = []
    for number, table in enumerate(tables):
        cells = _cells(f"sources.{number}", table.cells, grid)
        changes = [(change.start, change.rate) for change in table.schedule or ()]
        placed.append(Source(cells, _constant_or_schedule(table.rate, changes)))
    return tuple(placed)


def wells(tables: Sequence[schema.WellTable], grid: Grid, corner: Corner) -> tuple[Well, ...]:
    _require_unique("wells", (table.name for table in tables))
    placed = []
    for number, table in enumerate(tables):
        rows = table.cells or [_at(f"wells.{number}", table.at, grid, corner)]
        with located(f"wells.{number}.cells"):
            cells = parse_path(rows, grid.cells)
        entries: Sequence[schema.Control] = table.schedule or [table]
        with located(f"wells.{number}"):
            controls = tuple(
                replace(
                    control,
                    uptime=entry.uptime or table.uptime or 1.0,
                    role=entry.role or table.role,
                    group=table.group,
                    guide_rate=table.guide_rate,
                    crossflow=table.crossflow,
                )
                for control, entry in zip(_controls(table), entries, strict=True)
            )
        if table.storage and any(control.shut for control in controls):
            warn(
                f"wells.{number}: shut closes the well at the rock, so its storage has no "
                "afterflow; a rate of 0 closes it at the surface"
            )
        indices = None if table.indices is None else tuple(table.indices)
        well = Well(table.name, cells, table.radius, controls, table.skin, indices)
        placed.append(replace(well, datum_depth=table.datum_depth, storage=table.storage))
    return tuple(placed)


def _controls(well: schema.WellTable) -> tuple[WellControl, ...]:
    """A limit beside the schedule serves each entry that it suits and that has none of its own.

    One pressure cannot bound flow both ways, so it suits the direction in which it is first used.
    """
    if well.schedule is None:
        return (WellControl(0.0, well.rate, well.pressure, well.pressure_limit, well.rate_limit),)
    controls, direction = [], 0.0
    for number, entry in enumerate(well.schedule):
        if entry.shut:
            controls.append(WellControl(entry.start, 0.0, shut=True))
            continue
        pressure_limit, rate_limit = entry.pressure_limit, entry.rate_limit
        if entry.rate is not None and pressure_limit is None and well.pressure_limit is not None:
            direction = direction or entry.rate
            if direction * entry.rate >= 0:
                pressure_limit = well.pressure_limit
            else:
                warn(
                    f"well {well.name!r}: schedule.{number} reverses the flow, so the well's "
                    "pressure_limit does not serve it. Give each direction's entries their own."
                )
        if entry.rate is None and rate_limit is None:
            rate_limit = well.rate_limit
        controls.append(
            WellControl(entry.start, entry.rate, entry.pressure, pressure_limit, rate_limit)
        )
    return tuple(controls)


def groups(tables: Sequence[schema.GroupTable]) -> tuple[Group, ...]:
    """A value beside a group's schedule serves each entry that has none of its own."""
    _require_unique("groups", (table.name for table in tables))

    def control(table: schema.GroupTable, entry: schema.GroupLimits, time: float) -> GroupControl:
        given = {
            key: value
            for holder in (table, entry)
            for key in schema.GroupLimits.model_fields
            if (value := getattr(holder, key)) is not None
        }
        return GroupControl(time, parent=table.parent, **given)

    return tuple(
        Group(
            table.name,
            tuple(control(table, entry, entry.start) for entry in table.schedule or ())
            or (control(table, table, 0.0),),
        )
        for table in tables
    )


def probes(
    tables: Sequence[schema.ProbeTable], grid: Grid, corner: Corner = (0.0, 0.0)
) -> dict[str, CellRange]:
    _require_unique("probes", (table.name for table in tables))
    placed = {}
    for number, table in enumerate(tables):
        key = f"probes.{number}"
        text = _at(key, table.at, grid, corner) if table.cells is None else table.cells
        placed[table.name] = _cells(key, text, grid)
    return placed


def fractures(tables: Sequence[schema.FractureTable], grid: Grid) -> tuple[Fracture, ...]:
    placed = []
    for number, table in enumerate(tables):
        _require_node(f"fractures.{number}.from", table.corner, grid)
        _require_node(f"fractures.{number}.to", table.opposite, grid)
        lower = tuple(map(min, table.corner, table.opposite))
        upper = tuple(map(max, table.corner, table.opposite))
        if sum(map(int.__eq__, lower, upper)) != 1:
            raise InputError(
                f"fractures.{number}: {table.corner} to {table.opposite} is not an axis-aligned "
                f"{'segment' if grid.dim == 2 else 'rectangle'}; "
                "from and to must agree in exactly one index"
            )
        placed.append(Fracture(lower, upper, table.aperture, table.permeability, table.porosity))
    return tuple(placed)


def _at(owner: str, point: list[float] | None, grid: Grid, corner: Corner) -> str:
    with located(f"{owner}.at"):
        if isinstance(grid, CornerPointGrid):
            raise InputError("in a corner-point grid, give cells in its place")
        return cells_at(point or [], grid, corner)


def _cells(owner: str, text: str, grid: Grid) -> CellRange:
    with located(f"{owner}.cells"):
        return parse_cells(text, grid.cells)


def _constant_or_schedule(
    constant: float | None, changes: Sequence[tuple[float, float]]
) -> float | Schedule:
    return Schedule(*zip(*changes, strict=True)) if constant is None else constant


def _require_unique(key: str, names: Iterable[str]) -> None:
    first_use: dict[str, int] = {}
    for number, name in enumerate(names):
        if first_use.setdefault(name, number) != number:
            raise InputError(f"{key}.{number}.name: {name!r} is taken by {key}.{first_use[name]}")


def _require_node(key: str, node: list[int], grid: Grid) -> None:
    if len(node) != grid.dim or not all(0 <= i <= n for i, n in zip(node, grid.cells, strict=True)):
        raise InputError(
            f"{key}: {node} is not a grid node; they run from {[0] * grid.dim} to {[*grid.cells]}"
        )
