"""The cell arrays of a deck, each worked out on request from the keywords that lead to it."""

import math
from array import array
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cem_dolfinx.case import limits
from cem_dolfinx.case.eclipse import keywords
from cem_dolfinx.case.eclipse.syntax import Record, Statement, read_statements
from cem_dolfinx.case.messages import format_shape, listed, located, quoted, suggest
from cem_dolfinx.case.numerals import append_line, parse_number
from cem_dolfinx.errors import InputError

type Box = tuple[int, ...] | None
"""I1, I2, J1, J2, K1, K2, inclusive and counted from 1. `None` is the whole grid."""

_DATA = "data"
_ARITHMETIC = {
    "ADD": np.add,
    "MULTIPLY": np.multiply,
    "MINVALUE": np.maximum,
    "MAXVALUE": np.minimum,
}


@dataclass(frozen=True)
class Edit:
    """One change to one array."""

    operation: str  # a keyword such as EQUALS, or _DATA for a list of values
    target: str
    record: Record
    box: Box = None
    operand: str = ""  # a number, or the array to copy


class Deck:
    """The part of a deck, or of an include file, before its PROPS section."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.cells: tuple[int, ...] | None = None
        self.length_unit: str | None = None
        self.places: dict[str, str] = {}  # where each keyword or array that may matter first stands
        self._edits: list[Edit] = []
        self._box: Box = None
        self._in_runspec = False
        for statement in read_statements(path):
            self._take(statement)

    def has(self, name: str) -> bool:
        return any(edit.target == name for edit in self._edits)

    def choose_keyword(self, key: str | None) -> str:
        names = list(dict.fromkeys(edit.target for edit in self._edits))
        with located(self.path):
            if not names:
                raise InputError("it has no keyword with cell values before the PROPS section")
            if key is None and len(names) > 1:
                raise InputError(f"give the keyword to read as the key: {listed(names)}")
            if key is not None and key.upper() not in names:
                raise InputError(f"it has no keyword {key!r}; {suggest(key, names)}")
        return names[0] if key is None else key.upper()

    def field(self, name: str, fallback_shape: tuple[int, ...] | None) -> NDArray[np.float64]:
        """One array. It is flat if neither the deck nor the caller knows the grid."""
        if "IMPORT" in self.places:
            raise InputError(f"{self.places['IMPORT']}: IMPORT may change {name}; not supported")
        if cells := self.cells or fallback_shape:
            return self.array(name, (*cells, 1, 1)[:3])
        edits = self._edits_behind(name, ())
        if edits[0].operation != _DATA or any(edit.box for edit in edits):
            raise InputError(f"{self.path}: it has no DIMENS, so give shape = [nx, ny, nz]")
        count = len(_read_values(edits[0], limits.max_values()))
        return self.array(name, (count, 1, 1)).ravel()

    def array(
        self, name: str, cells: tuple[int, ...], ignored: Collection[str] = ()
    ) -> NDArray[np.float64]:
        """An array after all operations on it. Cells that never get a value hold NaN."""
        arrays: dict[str, NDArray[np.float64]] = {}
        for edit in self._edits_behind(name, ignored):
            if edit.target not in arrays:
                with located(edit.record.place):
                    limits.require_memory(8 * math.prod(cells) * (len(arrays) + 3), "its arrays")
                default = 1.0 if edit.target in keywords.ONE_BY_DEFAULT else np.nan
                arrays[edit.target] = np.full(cells, default)
            with located(f"{edit.record.place}: {edit.target}"):
                box = _slices(edit.box, cells)
            if edit.operation == _DATA:
                _fill(arrays[edit.target][box], edit)
            else:
                with located(f"{edit.record.place}: {edit.operation}"):
                    _operate(edit, box, arrays)
            if edit.target in keywords.GEOMETRY - {"TOPS"} and edit.operation == _DATA:
                _extend_downwards(arrays[edit.target])
        return arrays.get(name, np.ones(cells))

    def widths(self, name: str, count: int) -> NDArray[np.float64]:
        """The values of DXV, DYV or DZV."""
        return self.array(name, (count, 1, 1)).ravel()

    def _edits_behind(self, name: str, ignored: Collection[str]) -> list[Edit]:
        needed, edits = {name}, []
        for edit in reversed(self._edits):
            if edit.target in needed and edit.operation not in ignored:
                edits.append(edit)
                if edit.operation == "COPY":
                    needed.add(edit.operand)
        return edits[::-1]

    def _take(self, statement: Statement) -> None:
        keyword, records = statement.keyword, statement.records
        if keyword in ("RUNSPEC", "GRID", "EDIT"):
            self._in_runspec, self._box = keyword == "RUNSPEC", None
        elif keyword in keywords.LENGTH_UNITS:
            self.length_unit = keywords.LENGTH_UNITS[keyword]
        elif keyword in ("DIMENS", "SPECGRID", "GRIDUNIT", "BOX"):
            with located(f"{statement.place}: {keyword}"):
                self._take_setting(keyword, records[0])
        elif keyword == "ENDBOX":
            self._box = None
        elif keyword in keywords.OPERATIONS or keyword in keywords.OTHER_OPERATIONS:
            self._take_operations(keyword, records)
        elif self._in_runspec and keyword not in keywords.ONE_RECORD:
            if keyword in keywords.UNSUPPORTED_IN_RUNSPEC:
                self.places.setdefault(keyword, statement.place)
        elif keyword not in keywords.HARMLESS:
            self.places.setdefault(keyword, statement.place)
            if records and keyword not in keywords.MANY_RECORDS:
                box = None if keyword in keywords.AXIS_WIDTHS else self._box
                self._edits.append(Edit(_DATA, keyword, records[0], box))

    def _take_setting(self, keyword: str, record: Record) -> None:
        if keyword == "BOX":
            self._box = self._read_box(record.items(6), None)
        elif keyword == "GRIDUNIT":
            name = (record.items(1)[0] or "METRES").upper()
            if name not in keywords.GRID_UNITS:
                raise InputError(f"unknown unit {name!r}; {suggest(name, keywords.GRID_UNITS)}")
            self.length_unit = keywords.GRID_UNITS[name]
        else:
            self.cells = tuple(_positive_integer(item) for item in record.items(3))
            limits.require_room(math.prod(self.cells), "cells")

    def _take_operations(self, keyword: str, records: list[Record]) -> None:
        box = self._box
        for record in records:
            with located(f"{record.place}: {keyword}"):
                first, second, *bounds = record.items(8)
                if first is None or second is None:
                    raise InputError("a record is incomplete; does a lone / close the list?")
                if keyword in keywords.OPERATIONS:
                    box = self._read_box(bounds, box)
            target, operand = first.upper(), second.upper()
            if keyword == "COPY" or keywords.OTHER_OPERATIONS.get(keyword) == 1:
                target, operand = operand, target
            self.places.setdefault(target, record.place)
            self._edits.append(Edit(keyword, target, record, box, operand))

    def _read_box(self, items: list[str | None], previous: Box) -> Box:
        """A record without a box keeps the previous one."""
        if not any(items):
            return previous
        if all(items):
            return tuple(_positive_integer(item) for item in items)
        # Simulators disagree on whether single defaults come from the grid or the previous box.
        whole = [bound for count in self.cells or () for bound in (1, count)]
        if not whole or any(
            item is None and previous is not None and previous[place] != whole[place]
            for place, item in enumerate(items)
        ):
            raise InputError("the defaults in this box are ambiguous; give all six indices")
        return tuple(_positive_integer(i or str(w)) for i, w in zip(items, whole, strict=True))


def _positive_integer(item: str | None) -> int:
    if item is None or not item.isdecimal() or len(item) > 18 or int(item) == 0:
        raise InputError(f"expected a whole number from 1 up, got {quoted(item or '')}")
    return int(item)


def _slices(box: Box, cells: tuple[int, ...]) -> tuple[slice, ...]:
    if box is None:
        return (slice(None),) * 3
    ranges = list(zip(box[::2], box[1::2], cells, strict=True))
    if not all(first <= last <= count for first, last, count in ranges):
        raise InputError(f"the box {list(box)} is not within {format_shape(cells)} cells")
    return tuple(slice(first - 1, last) for first, last, _ in ranges)


def _read_values(edit: Edit, limit: int) -> NDArray[np.float64]:
    values = array("d")
    for number, text in edit.record.lines:
        try:
            append_line(values, text, limit)
        except InputError as error:
            hint = "; is the / before it missing?" if text[0].isalpha() else ""
            place = f"{edit.record.path}: line {number}: {edit.target}"
            raise InputError(f"{place}: {error}{hint}") from None
    return np.frombuffer(values)


def _fill(part: NDArray[np.float64], edit: Edit) -> None:
    values = _read_values(edit, part.size)
    nx, ny, nz = part.shape
    layers, remainder = divmod(values.size, nx * ny)
    if remainder or not (layers == nz or (edit.target in keywords.GEOMETRY and 0 < layers < nz)):
        raise InputError(
            f"{edit.record.place}: {edit.target} has {values.size:,} values, "
            f"but {format_shape(part.shape)} cells need {part.size:,}"
        )
    given = values.reshape((nx, ny, layers), order="F")
    # "N*" leaves cells as they are, but a NaN that is written out must not vanish.
    written_nan = np.isnan(values).any() and any("nan" in x.text.lower() for x in edit.record.lines)
    np.copyto(part[:, :, :layers], given, where=written_nan | ~np.isnan(given))


def _extend_downwards(sizes: NDArray[np.float64]) -> None:
    """Cell sizes that are left out repeat those of the layer above."""
    for layer in range(1, sizes.shape[2]):
        below = sizes[:, :, layer]
        np.copyto(below, sizes[:, :, layer - 1], where=np.isnan(below))


def _operate(edit: Edit, box: tuple[slice, ...], arrays: dict[str, NDArray[np.float64]]) -> None:
    part = arrays[edit.target][box]
    if edit.operation == "EQUALS":
        part[...] = parse_number(edit.operand)
    elif edit.operation == "COPY":
        if edit.operand not in arrays:
            raise InputError(f"{edit.operand} has no values yet")
        part[...] = arrays[edit.operand][box]
    elif edit.operation in _ARITHMETIC:
        if np.isnan(arrays[edit.target]).all():
            raise InputError(f"{edit.target} has no values yet")
        with np.errstate(all="ignore"):  # infinities are reported later, by cell
            _ARITHMETIC[edit.operation](part, parse_number(edit.operand), out=part)
    else:
        raise InputError(
            f"it changes {edit.target} and is not supported; "
            "with grid.deck, name it in grid.ignore to go on without it"
        )
