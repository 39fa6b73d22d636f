"""The cell arrays of a deck, each worked out on request from the keywords that lead to it."""

import math
from collections.abc import Collection, Iterable
from pathlib import Path

import numpy as np

from cem_dolfinx.case import limits
from cem_dolfinx.case.eclipse import keywords
from cem_dolfinx.case.eclipse.edits import DATA, Array, Box, Edit, Region
from cem_dolfinx.case.eclipse.items import check_items
from cem_dolfinx.case.eclipse.records import holds_records, read_records
from cem_dolfinx.case.eclipse.syntax import (
    REQUEST,
    Record,
    Statement,
    finite_number,
    read_statements,
    whole_number,
)
from cem_dolfinx.case.messages import format_shape, listed, located, suggest, warn
from cem_dolfinx.errors import InputError

IN_EDIT = " in EDIT"  # a multiplier of that section is an array of its own
_SETTINGS = keywords.names(
    "DIMENS SPECGRID GRIDUNIT GRIDOPTS BOX MAPAXES MAPUNITS FILEUNIT GRIDHEAD"
)
_OPERATIONS = {*keywords.OPERATIONS, *keywords.REGION_OPERATIONS, *keywords.OTHER_OPERATIONS}
_COPIES = ("COPY", "COPYREG")


class Deck:
    """A deck, an include file or an EGRID. It ends before PROPS, unless it is read `whole`.

    Keywords named in `ignored` are left out. One that also stands in a later section, where it is
    not supported, stays in GRID and EDIT if it is supported there.
    """

    def __init__(self, path: Path, *, whole: bool = False, ignored: Collection[str] = ()) -> None:
        self.path = path
        self.cells: tuple[int, ...] | None = None
        self.unit_system: str | None = None
        self.places: dict[str, str] = {}  # where each grid keyword that may matter first stands
        self.statements: list[Statement] = []  # all but the operations on arrays
        self.ignored = [name.strip().upper() for name in ignored]
        self.requests: list[str] = []  # of SUMMARY
        self.map_points: list[float] | None = None
        self.map_unit: str | None = None
        self.is_on_the_map = False
        self._whole = whole
        self._grid_unit: str | None = None
        self._default_regions = "FLUXNUM"
        self._edits: list[Edit] = []
        self._box: Box = None
        self._kept_in_grid: set[str] = set()
        if holds_records(path):
            self._import(path, "GRID")
            return
        statements: Iterable[Statement] = read_statements(path, whole=whole)
        if self.ignored:
            statements = list(statements)
            self._kept_in_grid = _named_later(statements) & keywords.IN_A_GRID
        for statement in statements:
            if not self._ignores(statement.keyword, statement.section):
                self._take(statement)

    @property
    def length_unit(self) -> str | None:
        """That of the grid's geometry."""
        return self._grid_unit or keywords.UNIT_SYSTEMS.get(self.unit_system or "")

    def has(self, name: str) -> bool:
        return any(edit.target in (name, name + IN_EDIT) for edit in self._edits)

    def records(self, *wanted: str) -> list[Record]:
        """The records of some keywords, in the deck's order."""
        return [r for s in self.statements if s.keyword in wanted for r in s.records]

    def array_names(self) -> list[str]:
        return list(dict.fromkeys(edit.target.removesuffix(IN_EDIT) for edit in self._edits))

    def choose_keyword(self, key: str | None) -> str:
        names = self.array_names()
        with located(self.path):
            if not names:
                raise InputError("it has no keyword with cell values before the PROPS section")
            if key is None and len(names) > 1:
                raise InputError(f"give the keyword to read as the key: {listed(names)}")
            if key is not None and key.upper() not in names:
                raise InputError(f"it has no keyword {key!r}; {suggest(key, names)}")
        return names[0] if key is None else key.upper()

    def field(self, name: str, fallback_shape: tuple[int, ...] | None) -> Array:
        """One array. It is flat if neither the deck nor the caller knows the grid."""
        if (cells := self.cells or fallback_shape) and name not in keywords.NOT_BY_CELL:
            return self.array(name, (*cells, 1, 1)[:3])
        edits = self._edits_behind(name)
        if not edits or edits[0].keyword != DATA or any(edit.box for edit in edits):
            raise InputError(f"{self.path}: it has no DIMENS, so give shape = [nx, ny, nz]")
        return self.listed(name, len(edits[0].values(limits.max_values())))

    def array(self, name: str, cells: tuple[int, ...]) -> Array:
        """An array after all operations on it. Cells that never get a value hold NaN."""
        values = self.edited(name, cells)
        if name in keywords.MULTIPLIERS:
            values *= self.edited(name + IN_EDIT, cells)
        return values

    def edited(self, name: str, cells: tuple[int, ...], **start: Array) -> Array:
        """The result of an array's own edits. `start` holds values that a simulator works out."""
        arrays = {target: values.copy() for target, values in start.items()}

        def blank(target: str) -> Array:
            limits.require_memory(8 * math.prod(cells) * (len(arrays) + 4), "its arrays")
            known = target.removesuffix(IN_EDIT) in keywords.ONE_BY_DEFAULT
            return np.full(cells, 1.0 if known else np.nan)

        for edit in self._edits_behind(name):
            with located(edit.place):
                if edit.target not in arrays:
                    arrays[edit.target] = blank(edit.target)
                if edit.region and edit.region.labels == "MULTNUM" and "MULTNUM" not in arrays:
                    arrays["MULTNUM"] = blank("MULTNUM")
            target = arrays[edit.target]
            unset = np.isnan(target) if edit.is_copied_down and edit.target == "PORO" else None
            edit.apply(target, arrays)
            if unset is not None and edit.box and name != "ACTNUM":
                # OPM Flow copies no porosity from an inactive cell, and so drops the cells below.
                unset[:, :, : edit.box[5]] = False
                target[unset & (self.edited("ACTNUM", cells)[:, :, :1] == 0)] = np.nan
        return arrays[name] if name in arrays else blank(name)

    def listed(self, name: str, count: int) -> Array:
        """The values of a keyword such as DXV or ZCORN, which are not one to a cell."""
        edits = self._edits_behind(name)
        if len(edits) != 1 or edits[0].keyword != DATA:
            return self.array(name, (count, 1, 1)).ravel()
        values = edits[0].values(count)
        if values.size != count:
            raise InputError(
                f"{edits[0].place}: {name} has {values.size:,} values, but the grid needs {count:,}"
            )
        return values

    def copies(self, source: str, target: str) -> bool:
        return any(source in edit.inputs for edit in self._edits_behind(target))

    def writes_nan(self, name: str) -> bool:
        """Whether a NaN in an array may stand in the deck, and not mark a cell without a value."""
        return any(edit.writes_nan for edit in self._edits_behind(name))

    def _edits_behind(self, name: str) -> list[Edit]:
        needed, edits = {name}, []
        for edit in reversed(self._edits):
            if edit.target in needed:
                edits.append(edit)
                needed.update(edit.inputs)
        return edits[::-1]

    def _ignores(self, name: str, section: str) -> bool:
        return name in self.ignored and (
            section in keywords.LATER_SECTIONS or name not in self._kept_in_grid
        )

    def _take(self, statement: Statement) -> None:
        keyword, records, section = statement.keyword, statement.records, statement.section
        # A field is read from any file, whatever stands between the keywords that are known.
        if self._whole or statement.unclosed is None:
            check_items(statement)
        if keyword == REQUEST:
            self.requests.append(records[0].lines[0].text)
        elif keyword in keywords.SECTIONS or keyword == "ENDBOX":
            self._box = None
        elif keyword in keywords.UNIT_SYSTEMS:
            self.unit_system = keyword
        elif keyword in _SETTINGS:
            with located(f"{statement.place}: {keyword}"):
                self._take_setting(keyword, records[0].items(6), records[0].place)
        elif statement.file is not None:
            with located(f"{statement.place}: {keyword}"):
                self._import(statement.file, section)
        elif keyword in _OPERATIONS:
            self._take_operations(statement)
        else:
            self.statements.append(statement)
            later = section in keywords.LATER_SECTIONS
            if keyword in keywords.ARRAYS or (keywords.is_region(keyword) and records):
                self._add_data(keyword, statement.place, records[0], section)
            elif section == "RUNSPEC" and keyword not in keywords.UNSUPPORTED_IN_RUNSPEC:
                pass
            elif keyword not in keywords.HARMLESS and not later:
                self.places.setdefault(keyword, statement.place)
                if len(records) == 1 and keyword not in keywords.MANY_RECORDS | keywords.ONE_RECORD:
                    self._add_data(keyword, statement.place, records[0], section)

    def _add_data(self, name: str, place: str, data: Record | Array, section: str) -> None:
        box = None if name in keywords.NOT_BY_CELL else self._box
        self._add(Edit(DATA, _target(name, section), place, box, data=data), section)

    def _add(self, edit: Edit, section: str) -> None:
        name = edit.target.removesuffix(IN_EDIT)
        if self._ignores(name, section):
            return
        if section not in keywords.LATER_SECTIONS:
            self.places.setdefault(name, edit.place)
        elif edit.keyword != DATA:  # so that the reader of that section can judge it
            self.statements.append(Statement(name, edit.place, section))
        self._edits.append(edit)

    def _import(self, path: Path, section: str) -> None:
        for name, values in read_records(path):
            if self._ignores(name, section):
                continue
            if name in _SETTINGS:
                given = values[1:4] if name == "GRIDHEAD" else values[:6]
                words = [str(word).strip() or None for word in given.astype(str)]
                with located(f"{path}: {name}"):
                    self._take_setting(name, (words + [None] * 6)[:6], str(path))
            elif name in keywords.UNSUPPORTED_IN_RUNSPEC:
                self.places.setdefault(name, str(path))
            elif values.dtype.kind in "fi" and name not in keywords.HARMLESS:
                self._add_data(name, str(path), values.astype(np.float64), section)
                if section in keywords.LATER_SECTIONS:
                    self.statements.append(Statement(name, str(path), section))

    def _take_setting(self, keyword: str, items: list[str | None], place: str) -> None:
        first, second, *_ = items
        if keyword == "BOX":
            self._box = self._read_box(items, None, place)
        elif keyword == "GRIDUNIT":
            self._grid_unit = _length_unit(first)
            self.is_on_the_map = (second or "").upper() == "MAP"
        elif keyword == "MAPUNITS":
            self.map_unit = _length_unit(first)
        elif keyword == "MAPAXES":
            self.map_points = [finite_number(item or "0") for item in items]
        elif keyword == "FILEUNIT":
            if self.unit_system and (first or "").upper() not in ("", self.unit_system):
                raise InputError(
                    f"this file is in {first} units, and the deck in {self.unit_system}"
                )
        elif keyword == "GRIDOPTS":
            self._default_regions = "FLUXNUM" if second in (None, "0") else "MULTNUM"
        else:
            self._set_cells(tuple(whole_number(item) for item in items[:3]))
            is_radial = keyword == "SPECGRID" and (items[4] or "F").upper() in ("T", "1")
            if is_radial and "RADIAL" not in self.ignored:
                self.places.setdefault("RADIAL", place)

    def _set_cells(self, cells: tuple[int, ...]) -> None:
        limits.require_room(math.prod(cells), "cells")
        if self._whole:
            limits.require_room_for_corners(cells)
        if self.cells not in (None, cells):
            raise InputError(
                f"{format_shape(cells)} cells, but the deck has {format_shape(self.cells or ())}"
            )
        self.cells = cells

    def _take_operations(self, statement: Statement) -> None:
        keyword, box, region = statement.keyword, self._box, None
        for record in statement.records:
            with located(f"{record.place}: {keyword}"):
                first, second, *bounds = record.items(8)
                if first is None or (second is None and keyword not in keywords.OTHER_OPERATIONS):
                    raise InputError("a record is incomplete; does a lone / close the list?")
                if keyword in keywords.OPERATIONS:
                    box = self._read_box(bounds, box, record.place)
                elif keyword in keywords.REGION_OPERATIONS:
                    labels = region_set(bounds[1]) if bounds[1] else self._default_regions
                    region, box = Region(labels, whole_number(bounds[0], 0)), None
            target, operand = first.upper(), (second or "").upper()
            if keyword in _COPIES:
                target, operand = operand, target
            elif keyword in keywords.OPERATIONS:
                target = _target(target, statement.section)
            edit = Edit(keyword, target, record.place, box, operand, region=region)
            self._add(edit, statement.section)

    def _read_box(self, items: list[str | None], previous: Box, place: str) -> Box:
        """A record without a box keeps the previous one. Single defaults are the grid's ends."""
        if not any(items):
            return previous
        if all(items):
            return tuple(whole_number(item) for item in items)
        if self.cells is None:
            raise InputError("this box has defaults, but there is no DIMENS; give all six indices")
        whole = [bound for count in self.cells for bound in (1, count)]
        if previous and any(
            not i and p != w for i, p, w in zip(items, previous, whole, strict=True)
        ):
            warn(
                f"{place}: the defaults in this box are taken from the whole grid, as in OPM Flow, "
                "and not from the box before it; give all six indices to be sure"
            )
        return tuple(whole_number(i or str(w)) for i, w in zip(items, whole, strict=True))


def _length_unit(given: str | None) -> str:
    name = (given or "METRES").upper()
    if name not in keywords.GRID_UNITS:
        raise InputError(f"unknown unit {name!r}; {suggest(name, keywords.GRID_UNITS)}")
    return keywords.GRID_UNITS[name]


def _named_later(statements: Iterable[Statement]) -> set[str]:
    """The keywords of the sections after EDIT, and the arrays that their operations change."""
    names = set()
    for statement in statements:
        if statement.section in keywords.LATER_SECTIONS:
            names.add(keyword := statement.keyword)
            if keyword in _OPERATIONS:
                with located(f"{statement.place}: {keyword}"):
                    targets = (r.items(2)[keyword in _COPIES] for r in statement.records)
                    names.update(target.upper() for target in targets if target)
    return names


def region_set(letter: str) -> str:
    if letter.upper() not in keywords.REGION_SETS:
        raise InputError(f"expected the regions M, F or O, got {letter!r}")
    return keywords.REGION_SETS[letter.upper()]


def _target(name: str, section: str) -> str:
    return name + IN_EDIT if section == "EDIT" and name in keywords.MULTIPLIERS else name
