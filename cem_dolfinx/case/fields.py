"""A field file to an array: choose the reader, then shape and slice what it gives."""

import math
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cem_dolfinx.case import binary, limits
from cem_dolfinx.case.eclipse import keywords
from cem_dolfinx.case.eclipse.deck import Deck
from cem_dolfinx.case.eclipse.records import holds_records
from cem_dolfinx.case.files import read_text
from cem_dolfinx.case.gslib import GslibFile
from cem_dolfinx.case.indices import parse_index
from cem_dolfinx.case.messages import format_shape, listed, located, suggest
from cem_dolfinx.case.text_table import TextTable
from cem_dolfinx.errors import InputError
from cem_dolfinx.names import as_path

_SPE10_SHAPE = (60, 220, 85)
_SPE_PARTS = ("kx", "ky", "kz")
_DECK_SUFFIXES = (".grdecl", ".inc", ".data")
_BINARY_DECK_SUFFIXES = (".egrid", ".fegrid")
_FIRST_WORD = re.compile(r"^[ \t]*([A-Za-z][\w+-]*)(.*)", re.MULTILINE)
_RECORD_END = re.compile(r"(^|[\s\d.*'])/([ \t].*|--.*)?$", re.MULTILINE)
_CLOSED_NUMBERS = re.compile(r"^[-+.,*\d \tEeDd]*/([ \t].*|--.*)?$", re.MULTILINE)

type Shape = tuple[int, ...]


@dataclass(frozen=True)
class FieldRequest:
    key: str | None = None
    shape: Shape | None = None  # of the file's array, before `select`
    select: str | None = None
    transpose: bool = False
    cells: Shape | None = None  # of the grid that the result must fit

    @property
    def expected_shape(self) -> Shape | None:
        """The shape of the file's whole array, where it is known beforehand."""
        return self.shape or (self.cells if self.select is None else None)


class Field(NamedTuple):
    values: NDArray[np.float64]
    unit: str | None  # where the format fixes it


def read_field(
    path: str | os.PathLike[str],
    key: str | None = None,
    *,
    shape: tuple[int, ...] | None = None,
    select: str | None = None,
    transpose: bool = False,
) -> NDArray[np.float64]:
    """Read one array from a NumPy, MATLAB, HDF5, Eclipse, GSLIB or text file, in its own units.

    `key` names an array, an Eclipse keyword, a column, or `kx`, `ky` or `kz` of `spe_perm.dat`.
    A flat list is given `shape` with `i` fastest. The SPE10 files need no `shape`; other flat lists
    stay flat without it. `transpose` reverses the axes as stored. `select` is an index such as
    `":, :, 35"`, applied last. Raises `InputError`.
    """
    request = FieldRequest(key, None if shape is None else tuple(shape), select, transpose)
    return np.array(FieldReader().read(as_path(path), request).values, order="C")


class FieldReader:
    """Reads fields, and parses a text file once however many of its arrays are asked for."""

    def __init__(self) -> None:
        self._parsed: dict[Path, Deck | GslibFile | TextTable] = {}

    def read(self, path: Path, request: FieldRequest) -> Field:
        if request.shape is not None:
            with located("shape"):
                limits.require_room(math.prod(request.shape), "values")
        if binary.is_binary(path):
            with located(path):
                values = binary.read_array(path, request.key, lambda s: _require_size(s, request))
                return Field(_arrange(values.T if request.transpose else values, request), None)
        if path not in self._parsed:
            self._parsed[path] = _parse(path)
        source = self._parsed[path]
        if isinstance(source, Deck):
            keyword = source.choose_keyword(request.key)
            values = source.field(keyword, request.expected_shape)
            if keyword == "ACTNUM":  # dual-porosity models write 2 and 3
                values = np.where(values > 1, 1.0, values)
            with located(f"{path}: {keyword}"):
                values = _arrange(values.T if request.transpose else values, request)
            return Field(values, "mD" if keyword.startswith("PERM") else None)
        with located(path):
            if isinstance(source, GslibFile):
                values = source.field(request.key)
                return Field(_arrange(values.T if request.transpose else values, request), None)
            return Field(_arrange(_from_table(source, request), request), None)


def _parse(path: Path) -> Deck | GslibFile | TextTable:
    """The content decides which kind of file it is. The suffix only settles a doubt."""
    if holds_records(path):
        return Deck(path)
    if path.suffix.lower() in _BINARY_DECK_SUFFIXES:
        raise InputError(f"{path}: its contents are not those of an {path.suffix} file")
    content = read_text(path).content
    with located(path):
        if gslib := GslibFile.recognise(content):
            return gslib
        if not _is_deck(content, named_so=path.suffix.lower() in _DECK_SUFFIXES):
            return TextTable(content)
    return Deck(path)


def _is_deck(content: str, *, named_so: bool) -> bool:
    """Whether a keyword has a slash to close its data, or should have had one."""
    if not named_so and "/" not in content:
        return False
    known = keywords.ONE_RECORD | keywords.MANY_RECORDS | keywords.FILE_NAMES | keywords.SECTIONS
    for word in _FIRST_WORD.finditer(content):
        if word[1].upper() in known and not word[2].startswith((",", ";")):
            return named_so or bool(_RECORD_END.search(content, word.start()))
    first = _FIRST_WORD.search(content)
    return bool(first and _CLOSED_NUMBERS.search(content, first.end()))


def _from_table(table: TextTable, request: FieldRequest) -> NDArray[np.float64]:
    """A column, a third of a file in the SPE layout, a matrix, or all numbers in reading order."""
    key, expected = request.key, request.expected_shape
    limit = min(limits.max_values(), 3 * math.prod(expected or (limits.MAX_CELLS,)))
    if key is not None:
        if (column := table.column(key, expected)) is not None:
            return column
        if key.lower() in _SPE_PARTS and not table.names:
            return _spe_part(table.values(limit), key, expected)
        advice = suggest(key, table.names) if table.names else "no header row names the columns"
        raise InputError(f"there is no column {key!r}; {advice}")
    if len(table.names) > 1 and (expected is None or table.count_rows() == math.prod(expected)):
        raise InputError(f"give the key of one column: {listed(table.names)}")
    values = table.values(limit)
    if expected is not None and values.size != math.prod(expected):
        hint = table.count_hint(values.size, expected)
        raise InputError(_size_mismatch(values.size, expected) + hint)
    if values.size == 3 * math.prod(_SPE10_SHAPE) and expected is None:
        raise InputError('it holds the three permeabilities of SPE10; give key "kx", "ky" or "kz"')
    if expected is None:
        is_matrix = values.size != math.prod(_SPE10_SHAPE)
    else:
        is_matrix = sorted(values.shape) == sorted(_squeezed(expected))
    if request.transpose:
        values = values.T
    return values if is_matrix else values.ravel()


def _spe_part(values: NDArray[np.float64], key: str, shape: Shape | None) -> NDArray[np.float64]:
    if values.size % 3 or (shape is not None and values.size == math.prod(shape)):
        raise InputError(f"its {values.size:,} values are not kx, ky and kz in turn; drop the key")
    if values.shape[1:] == (3,):
        raise InputError(
            "three columns could be kx, ky and kz side by side or one after the other; "
            "add a header row that names the columns, or write one value on each line"
        )
    part: NDArray[np.float64] = values.reshape(3, -1)[_SPE_PARTS.index(key.lower())]
    return part


def _require_size(stored: Shape, request: FieldRequest) -> None:
    """Refuse an array by its header, before it is unpacked."""
    expected = request.expected_shape
    if expected is not None and math.prod(stored) != math.prod(expected):
        raise InputError(_shape_mismatch(stored, expected))
    limits.require_room(math.prod(stored), "values")


def _arrange(values: NDArray[np.float64], request: FieldRequest) -> NDArray[np.float64]:
    if request.shape is not None:
        values = _fit(values, request.shape)
    elif values.shape == (math.prod(_SPE10_SHAPE),) and request.expected_shape is None:
        values = _fit(values, _SPE10_SHAPE)
    if request.select is not None:
        with located("select"):
            if values.ndim == 1 and "," in request.select:
                raise InputError("the file holds a flat list; give its shape = [nx, ny, nz] too")
            values = np.asarray(values[parse_index(request.select, values.shape)])
    return values if request.cells is None else _fit(values, request.cells)


def _fit(values: NDArray[np.float64], shape: Shape) -> NDArray[np.float64]:
    stored = _squeezed(values.shape)
    if stored == _squeezed(shape) or stored == (math.prod(shape),):
        return values.reshape(shape, order="F")
    raise InputError(_shape_mismatch(values.shape, shape))


def _squeezed(shape: Shape) -> Shape:
    return tuple(length for length in shape if length != 1)


def _shape_mismatch(stored: Shape, wanted: Shape) -> str:
    if len(_squeezed(stored)) <= 1:
        return _size_mismatch(math.prod(stored), wanted)
    hint = ""
    if _squeezed(stored) == _squeezed(wanted)[::-1]:
        hint = "; it fits only when transposed, so add transpose = true if x is its last axis"
    elif sorted(_squeezed(stored)) == sorted(_squeezed(wanted)):
        hint = "; it fits only when transposed, so save it with its axes in x, y, z order"
    elif math.prod(stored) > math.prod(wanted):
        hint = "; use select to take a part of it"
    return f"the array is {format_shape(stored)}, but {format_shape(wanted)} is needed{hint}"


def _size_mismatch(count: int, wanted: Shape) -> str:
    return f"it holds {count:,} values, but {format_shape(wanted)} cells need {math.prod(wanted):,}"
