"""A case file to a `Case`: the checks that involve more than one key are made here."""

import dataclasses
import hashlib
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from cem_dolfinx.case import conditions, groundwater, limits, schema
from cem_dolfinx.case.document import overridden, read_document
from cem_dolfinx.case.eclipse.deck import Deck
from cem_dolfinx.case.eclipse.records import holds_records
from cem_dolfinx.case.eclipse.vectors import DeckVectors, read_vectors
from cem_dolfinx.case.eclipse.whole.identity import identifying
from cem_dolfinx.case.eclipse.whole.model import DeckConventions, read_whole_deck
from cem_dolfinx.case.files import read_text, require_file
from cem_dolfinx.case.grading import graded_grid, logarithmic_steps
from cem_dolfinx.case.messages import format_shape, located
from cem_dolfinx.case.plausibility import check_plausibility
from cem_dolfinx.case.presentation import (
    Presentation,
    case_presentation,
    deck_presentation,
    with_units,
)
from cem_dolfinx.case.reservoir import build_reservoir
from cem_dolfinx.case.units import Kind, rates_by_mass, to_si
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.model import STANDARD_GRAVITY, FlowModel, Fluid
from cem_dolfinx.flow.settings import Formulation, MultiscaleSettings
from cem_dolfinx.flow.validation import needs_two_points
from cem_dolfinx.names import as_path

_DECK_TIME_TOLERANCE = 0.005
_WELL_TEST_TIME_TOLERANCE = 0.001  # undivided, logarithmic steps put the derivative off by 5%


@dataclass(frozen=True, kw_only=True, eq=False)
class Case:
    """A checked case file, in SI units."""

    model: FlowModel
    multiscale: MultiscaleSettings
    formulation: Formulation
    output_every: int  # fields are written at every n-th step and the last; 0: first and last
    path: Path
    fingerprint: str  # a hash of the values above, the path excepted
    deck: DeckConventions | None = None  # if the case is a whole deck
    shown: Presentation = dataclasses.field(default_factory=Presentation)
    vectors: DeckVectors = dataclasses.field(default_factory=DeckVectors)
    output_pieces: bool | None = None  # whether each rank writes its own; None: for a large model


def load_case(path: str | os.PathLike[str], overrides: Sequence[str] = ()) -> Case:
    """Read a case file and its fields, or a deck. `overrides` are as for `--set`: `KEY=VALUE`.

    Raises `InputError`, naming the key, line or cell, and warns with `CemWarning` about values
    that are legal but unlikely. Does not communicate: every rank that calls it reads the files.
    """
    path = as_path(path)
    tables: schema.DeckOverrides | schema.CaseFile
    conventions, vectors = None, DeckVectors()
    if _is_deck(path):
        with located("--set"):
            tables = schema.validate(overridden({}, overrides), schema.DeckOverrides)
        deck = Deck(path, whole=True, ignored=tables.grid.ignore)
        with located(path):
            if tables.solver.scheme == "elements":
                raise InputError('solver.scheme: a whole deck needs "two-point"')
            model, conventions = read_whole_deck(deck)
            probes = conditions.probes(tables.probes, model.grid)
            model = dataclasses.replace(model, probes={**model.probes, **probes})
            shown, vectors = deck_presentation(conventions), read_vectors(deck, model, conventions)
    else:
        document = read_document(path, overrides)
        with located(path):
            in_pressures, heads = groundwater.in_pressures(document)
            with rates_by_mass(_reference_density(in_pressures)):
                tables = schema.validate(in_pressures, schema.CaseFile)
            model, shown = _build_model(tables, path.parent, heads)
    tolerance = tables.time.tolerance or _usual_time_tolerance(tables)
    model = dataclasses.replace(model, time_tolerance=None if tolerance == "off" else tolerance)
    with located(path), rates_by_mass(model.fluid.reference_density * model.fluid.volume_factor):
        shown = with_units(shown, tables.output.units)
        multiscale = _build_settings(tables.multiscale, model.grid.cells)
        check_plausibility(model, in_heads=shown.heads is not None)
    formulation, output_every = tables.solver.formulation, tables.output.every
    digest = hashlib.sha256()
    identity = model if conventions is None else identifying(model)
    for chunk in _serialize((identity, multiscale, formulation, output_every)):
        digest.update(chunk)
    return Case(
        model=model,
        multiscale=multiscale,
        formulation=formulation,
        output_every=output_every,
        path=path,
        fingerprint=digest.hexdigest(),
        deck=conventions,
        shown=shown,
        vectors=vectors,
        output_pieces=tables.output.pieces,
    )


def _usual_time_tolerance(tables: schema.DeckOverrides | schema.CaseFile) -> float | Literal["off"]:
    if isinstance(tables, schema.DeckOverrides):
        return _DECK_TIME_TOLERANCE
    return "off" if tables.time.first is None else _WELL_TEST_TIME_TOLERANCE


def _is_deck(path: Path) -> bool:
    if holds_records(path):
        raise InputError(f'{path} is no case; name it in a case file, as grid.deck = "{path.name}"')
    suffix = path.suffix.lower()
    if suffix == ".toml" or require_file(path) > limits.MAX_CASE_FILE_BYTES:
        return suffix != ".toml"
    content = read_text(path).content
    if re.search(r"^[ \t]*RUNSPEC\b", content, re.IGNORECASE | re.MULTILINE):
        return True
    return suffix in (".data", ".grdecl") and not re.search(r"^\[\w+\]", content, re.MULTILINE)


def _reference_density(document: Mapping[str, Any]) -> float | None:
    """Needed before the rates are read. If it is at fault, that is reported in its turn."""
    try:
        return to_si(document["fluid"]["reference_density"], Kind.DENSITY)
    except (InputError, KeyError, TypeError):
        return None


def _build_model(
    tables: schema.CaseFile, folder: Path, heads: groundwater.Heads | None
) -> tuple[FlowModel, Presentation]:
    step_sizes = _step_sizes(tables)
    graded, corner = graded_grid(tables) if tables.grid.graded else (None, (0.0, 0.0))
    grid, rock = build_reservoir(tables, folder, graded, in_heads=heads is not None)
    model = FlowModel(
        grid=grid,
        rock=rock,
        fluid=_build_fluid(tables.fluid),
        initial_pressure=conditions.initial_pressure(tables.initial, grid),
        step_sizes=step_sizes,
        boundary=conditions.boundary(tables.boundary, grid),
        sources=conditions.sources(tables.sources, grid),
        wells=conditions.wells(tables.wells, grid, corner),
        groups=conditions.groups(tables.groups),
        fractures=conditions.fractures(tables.fractures, grid),
        probes=conditions.probes(tables.probes, grid, corner),
        gravity=0.0 if tables.initial.depth is None else STANDARD_GRAVITY,
    )
    scheme = tables.solver.scheme or ("two-point" if needs_two_points(model) else "elements")
    return dataclasses.replace(model, scheme=scheme), case_presentation(model, heads, corner)


def _build_fluid(fluid: schema.FluidTable) -> Fluid:
    reference = fluid.reference_density, fluid.reference_pressure
    if fluid.table is not None:
        for key in ("viscosity", "compressibility"):
            if getattr(fluid, key) is not None:
                raise InputError(f"fluid.{key}: fluid.table takes its place; give one of the two")
        return Fluid.from_table(fluid.table, *reference)
    if fluid.viscosity is None or fluid.compressibility is None:
        key = "viscosity" if fluid.viscosity is None else "compressibility"
        raise InputError(f"fluid.{key}: missing; give viscosity and compressibility, or a table")
    return Fluid(fluid.viscosity, fluid.compressibility, *reference)


def _step_sizes(tables: schema.CaseFile) -> tuple[float, ...]:
    time = tables.time
    if time.model_fields_set & {"first", "end", "per_decade"}:
        if time.first is None or time.end is None or time.step or time.steps:
            raise InputError("time: logarithmic steps take first and end, and no step or steps")
        driven: list[Any] = [*tables.wells, *tables.sources, *tables.boundary.given().values()]
        changes = (entry.start for each in driven for entry in each.schedule or ())
        return logarithmic_steps(time.first, time.end, time.per_decade, changes)
    if time.step is None:
        raise InputError("time.step: missing; give it, or time.first and time.end")
    if time.steps is None and not isinstance(time.step, list):
        raise InputError("time.steps: missing; it may be left out only if time.step is a list")
    sizes = time.step if isinstance(time.step, list) else [time.step]
    count = time.steps or len(sizes)
    return tuple(sizes[:count] + sizes[-1:] * (count - len(sizes)))


def _build_settings(table: schema.MultiscaleTable, cells: tuple[int, ...]) -> MultiscaleSettings:
    blocks = None if table.coarse_cells is None else tuple(table.coarse_cells)
    if blocks and (len(blocks) != len(cells) or any(map(int.__gt__, blocks, cells))):
        raise InputError(
            f"multiscale.coarse_cells: {format_shape(blocks)} blocks do not fit a grid of "
            f"{format_shape(cells)} cells; give one number for each axis, at most its cells"
        )
    return dataclasses.replace(MultiscaleSettings(**dict(table)), coarse_cells=blocks)


def _serialize(value: object) -> Iterator[bytes]:
    """Bytes that differ whenever the values do, and are the same in every process."""
    if dataclasses.is_dataclass(value):
        yield type(value).__name__.encode()
        # Defaults are left out, so that a field added later does not outdate a checkpoint.
        for field in dataclasses.fields(value):
            item = getattr(value, field.name)
            if field.compare and (type(item) is not type(field.default) or item != field.default):
                yield from _serialize((field.name, item))
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype}{value.shape}".encode()
        yield value.tobytes()
    elif isinstance(value, Mapping):
        yield from _serialize(tuple(value.items()))
    elif isinstance(value, tuple):
        yield b"("
        for item in value:
            yield from _serialize(item)
        yield b")"
    else:
        yield f"{value!r},".encode()
