"""The `[grid]` and `[rock]` tables to a `Grid` and a `Rock`."""

import math
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cem_dolfinx.case import groundwater, limits, schema
from cem_dolfinx.case.eclipse import keywords
from cem_dolfinx.case.eclipse.deck import Deck
from cem_dolfinx.case.eclipse.grid.description import DeckGrid
from cem_dolfinx.case.fields import FieldReader, FieldRequest
from cem_dolfinx.case.files import find_file
from cem_dolfinx.case.messages import located, warn
from cem_dolfinx.case.units import Kind, si_factor
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.model import CornerPointGrid, Grid, Rock, Scheme

type CellValues = float | NDArray[np.float64]


def build_reservoir(
    case: schema.CaseFile, folder: Path, graded: Grid | None = None, *, in_heads: bool = False
) -> tuple[Grid, Rock]:
    """`folder` is where relative paths start."""
    for name, (key, _, _) in groundwater.ROCK_KEYS.items():
        if getattr(case.rock, key) is not None and not in_heads:
            raise InputError(f"rock.{key}: it needs initial.head; with pressures, give rock.{name}")
        if (
            in_heads
            and key in ("conductivity", "specific_storage")
            and getattr(case.rock, key) is None
        ):
            raise InputError(f"rock.{key}: missing")
    grid_table, rock_table, has_depths = case.grid, case.rock, case.initial.depth is not None
    cells = None if grid_table.cells is None else tuple(grid_table.cells)
    cells = graded.cells if graded else cells
    if cells:
        with located("grid.cells"):
            limits.require_room(math.prod(cells), "cells")
    deck = None
    if grid_table.deck is not None:
        with located("grid.deck"):
            deck = DeckGrid(
                Deck(find_file(grid_table.deck, folder), ignored=grid_table.ignore), cells
            )
        cells = deck.cells
        for keyword in sorted(keywords.BOUNDARIES.intersection(deck.deck.places)):
            warn(f"grid.deck: {keyword} is passed over; the case file gives the boundaries")
    elif grid_table.ignore:
        raise InputError("grid.ignore: it names keywords of a deck, but there is no grid.deck")
    if cells is None:
        raise InputError(
            "grid.cells: missing; give it and grid.cell_size, or grid.deck, or grid.graded"
        )
    if grid_table.thickness is not None and len(cells) == 3:
        raise InputError("grid.thickness: only a 2-D grid has a thickness")
    for key in ("permeability_z", "conductivity_z"):
        if getattr(rock_table, key) is not None and len(cells) == 2:
            raise InputError(f"rock.{key}: a 2-D grid has only x and y")
    if deck is not None and _needs_corners(deck, grid_table, case.solver.scheme, has_depths):
        with located("grid.deck"):
            limits.require_room_for_corners(cells)
        rock = _RockBuilder(rock_table, cells, folder, deck).build()
        with located("grid.deck"):
            return deck.corner_point_grid(rock)
    grid = graded or Grid(_spacing(grid_table, cells, deck), grid_table.thickness or 1.0)
    return grid, _RockBuilder(rock_table, cells, folder, deck).build()


def deck_reservoir(deck: Deck) -> tuple[CornerPointGrid, Rock]:
    """The grid and rock of a whole deck, at their true depths."""
    grid = DeckGrid(deck)
    return grid.corner_point_grid(
        _RockBuilder(schema.RockTable(), grid.cells, deck.path.parent, grid).build()
    )


def _needs_corners(
    deck: DeckGrid, table: schema.GridTable, scheme: Scheme | None, at_true_depth: bool
) -> bool:
    with located("grid.deck"):
        if deck.beyond_a_box and table.cell_size is not None:
            raise deck.refusal("grid.cell_size makes a box, which cannot hold", deck.beyond_a_box)
        if deck.beyond_a_box and scheme == "elements":
            other_way = 'Set solver.scheme = "two-point". '
            raise deck.refusal("not supported by elements", deck.beyond_a_box, other_way)
        if table.cell_size is not None or scheme == "elements":
            return False
        return bool(deck.beyond_a_box) or not deck.has_even_sizes() or at_true_depth


def _spacing(
    table: schema.GridTable, cells: tuple[int, ...], deck: DeckGrid | None
) -> tuple[NDArray[np.float64], ...]:
    if table.cell_size is None:
        if deck is None:
            raise InputError("grid.cell_size: missing")
        with located("grid.deck"):
            return deck.spacing()
    sizes = table.cell_size if isinstance(table.cell_size, list) else [table.cell_size] * len(cells)
    if len(sizes) != len(cells):
        raise InputError(
            f"grid.cell_size: give one length, or one entry for each of the {len(cells)} axes; "
            f"got {len(sizes)}"
        )
    for axis, (widths, count) in enumerate(zip(sizes, cells, strict=True)):
        if isinstance(widths, list) and len(widths) != count:
            raise InputError(
                f"grid.cell_size.{axis}: {len(widths)} widths for {count} cells along {'xyz'[axis]}"
            )
    return tuple(np.full(n, widths, np.float64) for widths, n in zip(sizes, cells, strict=True))


class _RockBuilder:
    """Takes each property from its key, or else from the deck."""

    def __init__(
        self,
        table: schema.RockTable,
        cells: tuple[int, ...],
        folder: Path,
        deck: DeckGrid | None,
    ) -> None:
        self._table, self._cells, self._folder, self._deck = table, cells, folder, deck
        self._reader = FieldReader()
        self._read_before: dict[str, tuple[str, CellValues | None]] = {}
        self._active = self._read_active()
        if deck is not None and self._given("porosity") is None and not deck.deck.has("PORV"):
            self._drop_cells_without_pores()

    def build(self) -> Rock:
        return Rock(
            permeability=self._required("permeability", "PERMX", Kind.PERMEABILITY),
            porosity=self._required("porosity", "PORO", Kind.FRACTION),
            permeability_y=self._cross_permeability("permeability_y", "PERMY"),
            permeability_z=self._cross_permeability("permeability_z", "PERMZ"),
            active=self._active,
            permeability_modulus=self._per_pressure("permeability_modulus"),
            compressibility=self._per_pressure("compressibility"),
        )

    def _given(self, name: str) -> object:
        in_heads = self._table.conductivity is not None
        return getattr(self._table, groundwater.ROCK_KEYS[name][0] if in_heads else name)

    def _per_pressure(self, name: str) -> CellValues:
        values = self._checked(name, None, Kind.COMPRESSIBILITY)
        return 0.0 if values is None else values

    def _read_active(self) -> bool | NDArray[np.bool_]:
        origin, flags = self._read("active", "ACTNUM", Kind.FRACTION)
        if flags is None:
            return True
        with located(origin):
            _refuse_cells((flags != 0) & (flags != 1), flags, "is neither 0 nor 1")
            if not np.any(flags):
                raise InputError("no cell is active")
        return flags == 1 if isinstance(flags, np.ndarray) else True

    def _drop_cells_without_pores(self) -> None:
        """A deck's cell without pore volume is inactive, whatever its permeability."""
        origin, porosity = self._read("porosity", "PORO", Kind.FRACTION)
        if isinstance(porosity, np.ndarray) and (self._active & (porosity == 0)).any():
            self._active = self._active & (porosity != 0)
            if not np.any(self._active):
                raise InputError(f"{origin}: no active cell has any pore volume")

    def _required(self, name: str, keyword: str, kind: Kind) -> CellValues:
        values = self._checked(name, keyword, kind)
        if values is None:
            nor_in_deck = f", and the deck has no {keyword}" if self._deck else ""
            raise InputError(f"rock.{name}: missing{nor_in_deck}")
        return values

    def _cross_permeability(self, name: str, keyword: str) -> CellValues | None:
        if self._given(name) is None and self._given("permeability") is not None:
            return None  # an explicit rock.permeability replaces all of the deck's
        values = self._checked(name, keyword, Kind.PERMEABILITY)
        if values is None:
            warn(f"grid.deck has no {keyword}, so PERMX is used; set rock.{name} to choose")
        return values

    def _checked(self, name: str, keyword: str | None, kind: Kind) -> CellValues | None:
        origin, values = self._read(name, keyword, kind)
        if isinstance(values, np.ndarray):
            values = np.ascontiguousarray(np.where(self._active, values, 0.0))
            with located(origin):
                _refuse_cells(np.isnan(values), None, "has no value (NaN)")
                _refuse_cells(np.isinf(values), None, "is infinite")
                if name != "permeability_modulus":
                    _refuse_cells(values < 0, None, "is negative")
        return values

    def _read(self, name: str, keyword: str | None, kind: Kind) -> tuple[str, CellValues | None]:
        """Where a property comes from, and its values in SI units."""
        if name not in self._read_before:
            self._read_before[name] = self._read_anew(name, keyword, kind)
        return self._read_before[name]

    def _read_anew(
        self, name: str, keyword: str | None, kind: Kind
    ) -> tuple[str, CellValues | None]:
        if name in groundwater.ROCK_KEYS and self._table.conductivity is not None:
            key, kind, factor = groundwater.ROCK_KEYS[name]
            origin, values = self._read_anew(key, None, kind)
            return origin, None if values is None else values * factor
        given: schema.FieldFile | float | None = getattr(self._table, name)
        if given is None and keyword and self._deck is not None:
            with located("grid.deck"):
                return f"grid.deck: {keyword}", self._deck.rock(keyword)
        if not isinstance(given, schema.FieldFile):
            return f"rock.{name}", given
        with located(f"rock.{name}"):
            path = find_file(given.file, self._folder)
            shape = None if given.shape is None else tuple(given.shape)
            request = FieldRequest(given.key, shape, given.select, given.transpose, self._cells)
            field = self._reader.read(path, request)
        with located(f"rock.{name}.unit"):
            unit = given.unit or ("1" if kind is Kind.FRACTION else field.unit)
            if unit is None:
                raise InputError(f"missing, and {path.name} does not say; {kind.hint}")
            return f"rock.{name}: {path}", field.values * si_factor(unit, kind)


def _refuse_cells(bad: bool | NDArray[np.bool_], shown: CellValues | None, fault: str) -> None:
    if count := np.count_nonzero(bad):
        cell = np.unravel_index(np.argmax(bad), np.shape(bad))
        value = "" if shown is None else f": {np.asarray(shown)[cell]:g}"
        others = f" (the first of {count:,} such cells)" if count > 1 else ""
        raise InputError(f"cell {[int(index) for index in cell]} {fault}{value}{others}")
