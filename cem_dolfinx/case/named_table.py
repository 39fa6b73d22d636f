"""A CSV table with named columns of words and of quantities, as people and spreadsheets save it."""

import csv
import io
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from difflib import get_close_matches

from cem_dolfinx.case.messages import listed, located, quoted, suggest, warn
from cem_dolfinx.case.units import Kind, si_factor, to_si
from cem_dolfinx.errors import InputError

type Columns = Mapping[str, Kind | None]
"""The kind of each column that is read; `None` for one of words."""

_DELIMITERS = ",;\t|"
_HEADING = re.compile(r"(.*?)\s*(?:[\[(]([^\[(]*)[\])])?", re.DOTALL)
_REMARK_HEADING = re.compile(r"|#.*|(remark|comment|note|description|reason|unnamed).*", re.DOTALL)
_QUANTITY = re.compile(r"([-+\u2212]?[.,]?\d[\d.,]*(?:[eEdD][-+]?\d+)?)\s*(.*)", re.DOTALL)
_MAY_BE_THOUSANDS = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}")
_DECIMAL_COMMA = re.compile(r"[-+\u2212]?\d*,\d+([eEdD][-+]?\d+)?")
# Units that mean the same in capitals. Not so mPa, mL or Mm3.
_CASELESS_UNITS = re.compile(
    r"(?<![A-Za-z])(s?m|ft|stb|bbl|bar(?:s?a|s|g)?|psi[ag]?|atm|s|sec|min|hr?|d|yr"
    r"|(?:second|minute|hour|day|week|year)s?)(?![A-Za-z])",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Row:
    """`cells` has every column that may be read, with "" where there is no value."""

    line: int
    cells: dict[str, str]


class NamedTable:
    """Titles and remarks, a line of headings, and rows. `names` are the columns that it has.

    A unit stands in the heading, in a row of units below it, or beside each number. Other columns
    are passed over: in silence if their heading calls them remarks, and else with a warning.
    """

    def __init__(self, content: str, columns: Columns, required: Collection[str]) -> None:
        """Each row needs a value in the `required` columns."""
        self._columns, self._required = columns, required
        self._units: dict[str, str] = {}
        lines = content.split("\n")
        first, self._delimiter = _find_headings(lines, columns)
        with located(f"line {first + 1}"):
            self._places = [self._read_heading(heading) for heading in self._split(lines[first])]
            self.names = [name for name in self._places if name]
            if missing := [name for name in required if name not in self.names]:
                raise InputError(f"the column {missing[0]!r} is missing")
        self.rows = list(self._read_rows(lines, first + 1))
        if not self.rows:
            raise InputError("the table has no rows")
        self._has_decimal_commas = any(
            _DECIMAL_COMMA.fullmatch(number) and not _MAY_BE_THOUSANDS.fullmatch(number)
            for number in self._numbers()
        )

    def value(self, row: Row, name: str) -> float | None:
        """In SI units; `None` for an empty cell."""
        cell, kind = row.cells[name], self._columns[name]
        assert kind is not None
        if not cell:
            return None
        with located(name):
            if (match := _QUANTITY.fullmatch(cell)) is None:
                return to_si(cell, kind)
            number, unit = match.groups()
            if self._has_decimal_commas and "." in number and _MAY_BE_THOUSANDS.fullmatch(number):
                raise InputError(f"{quoted(cell)} has a point, but other numbers have commas")
            if self._has_decimal_commas and _DECIMAL_COMMA.fullmatch(number):
                number = number.replace(",", ".")
            return to_si(f"{number} {_in_lower_case(unit) or self._units.get(name, '')}", kind)

    def _numbers(self) -> Iterator[str]:
        for name in self.names:
            for row in self.rows if self._columns[name] else ():
                if "," in row.cells[name] and (match := _QUANTITY.fullmatch(row.cells[name])):
                    yield match[1]

    def _split(self, line: str) -> list[str]:
        return _cells(line, self._delimiter)

    def _read_heading(self, heading: str) -> str | None:
        name, unit = _name_and_unit(heading)
        if name in self._units:
            raise InputError(f"two columns are named {name!r}")
        if name in self._columns:
            self._set_unit(name, unit)
            return name
        if _REMARK_HEADING.fullmatch(name):
            return None
        if unit or get_close_matches(name, self._columns, cutoff=0.7):
            raise InputError(f"unknown column {quoted(heading)}; {suggest(name, self._columns)}")
        warn(f"the column {quoted(heading)} is not read; those that are: {listed(self._columns)}")
        return None

    def _set_unit(self, name: str, unit: str) -> None:
        self._units[name], kind = _in_lower_case(unit), self._columns[name]
        if unit and kind:
            with located(name):
                si_factor(self._units[name], kind)

    def _read_rows(self, lines: list[str], start: int) -> Iterator[Row]:
        kept = [
            "" if self._is_remark(line, number) else line
            for number, line in enumerate(lines[start:], start + 1)
        ]
        text, is_first = io.StringIO("\n".join(kept)), True
        reader = csv.reader(text, delimiter=self._delimiter, skipinitialspace=True, strict=False)
        try:
            for found in reader:
                with located(f"line {start + reader.line_num}"):
                    cells = self._named(_trimmed(found))
                    if not any(cells.values()) or (is_first and self._read_units(cells)):
                        continue
                    if missing := [name for name in self._required if not cells[name]]:
                        raise InputError(f"{missing[0]}: the value is missing")
                is_first = False
                yield Row(start + reader.line_num, cells)
        except csv.Error as error:
            raise InputError(f"line {start + reader.line_num}: {error}") from None

    def _named(self, cells: list[str]) -> dict[str, str]:
        if len(cells) > len(self._places):
            raise InputError(f"{len(cells)} values under {len(self._places)} names")
        if any("\n" in cell and self._has_rows(cell) for cell in cells):
            raise InputError("a quote that opens above is not closed, and takes in further rows")
        named = {name: cell for name, cell in zip(self._places, cells, strict=False) if name}
        if self._delimiter == ",":
            self._refuse_split_numbers(cells)
        return dict.fromkeys(self._columns, "") | named

    def _has_rows(self, cell: str) -> bool:
        return any(self._is_like_a_row(line) for line in cell.split("\n")[1:])

    def _refuse_split_numbers(self, cells: list[str]) -> None:
        """A decimal comma among commas would leave its decimals in a column of remarks."""
        for place in range(1, len(cells)):
            before = self._places[place - 1]
            if (
                self._places[place] is None
                and before
                and self._columns[before]
                and re.fullmatch(r"[-+]?\d+,\d+", number := ",".join(cells[place - 1 : place + 1]))
            ):
                raise InputError(f"{before}: {number} may be one number; write it with a point")

    def _read_units(self, cells: dict[str, str]) -> bool:
        """Take the units from a row that has nothing else, and say whether it was one."""
        given = {name: cell.strip("[]() -") for name, cell in cells.items()}
        if any(re.search(r"^[-+.]?\d", u) if self._columns[n] else u for n, u in given.items()):
            return False
        for name, unit in given.items():
            if unit and self._units[name] not in ("", _in_lower_case(unit)):
                raise InputError(f"{name}: the heading has another unit than {quoted(unit)}")
            if unit:
                self._set_unit(name, unit)
        return True

    def _is_remark(self, line: str, number: int) -> bool:
        """`#` starts a remark, but for a name such as `#1` at the start of a whole row."""
        text = line.lstrip()
        if not text.startswith("#"):
            return False
        if text[1:2].strip(" \t#") and self._is_like_a_row(text[1:]):
            first = self._places[0]
            if text[1].isdigit() and not (first and self._columns[first]):
                return False
            warn(f"line {number} starts with #, and is taken as a remark. Quote such a name.")
        return True

    def _is_like_a_row(self, line: str) -> bool:
        cells = dict(zip(self._places, self._split(line), strict=False))
        return all(
            _QUANTITY.match(cells.get(name, "")) if self._columns[name] else cells.get(name)
            for name in self._required
        )


def same_letters(name: str) -> str:
    """One spelling for an accent, which some systems store apart from its letter."""
    return unicodedata.normalize("NFC", name)


def _find_headings(lines: list[str], columns: Columns) -> tuple[int, str]:
    """The first line that names two columns, and its delimiter."""
    for number, line in enumerate(lines):
        delimiter = max(_DELIMITERS, key=line.count)
        names = {_name_and_unit(cell)[0] for cell in _cells(line, delimiter)}
        if len(names & columns.keys()) > 1 and not line.lstrip().startswith("#"):
            return number, delimiter
    raise InputError(f"no line names the columns, which are among {listed(columns)}")


def _name_and_unit(heading: str) -> tuple[str, str]:
    match = _HEADING.fullmatch(heading)
    assert match is not None
    return re.sub(r"[\s-]+", "_", match[1].casefold()), (match[2] or "").strip()


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return _trimmed(next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []))
    except csv.Error:
        return []


def _trimmed(found: list[str]) -> list[str]:
    cells = [cell.strip() for cell in found]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _in_lower_case(unit: str) -> str:
    return _CASELESS_UNITS.sub(lambda match: match[0].lower(), unit)
