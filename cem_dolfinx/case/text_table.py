"""Plain text and CSV files of numbers, as scripts and spreadsheets write them."""

import csv
import math
import re
from array import array
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from cem_dolfinx.case.messages import format_shape, located, quoted
from cem_dolfinx.case.numerals import append_line, append_numbers, parse_number
from cem_dolfinx.errors import InputError

_COMMENT = re.compile(
    r'(?:^|(?<=[ \t]))(?:#(?![A-Z/]+[!?A0]|N/A)|--|!|//).*|^[ \t"]*%.*', re.MULTILINE
)
_NUMBER = re.compile(r"(\d+\*)?[-+\u2212]?([.,]?\d[\d.,]*([ed][-+]?\d+)?|nan|inf)", re.IGNORECASE)
_COULD_BE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_QUOTED_CELL = re.compile(r'(?:^|(?<=[,;\t]))"(?:[^"]|"")*+"(?=[,;\t]|$)', re.MULTILINE)
_SAMPLE_LINES = 200


class TextTable:
    """Title and header lines, and then rows of numbers. `names` are those of the columns."""

    def __init__(self, content: str) -> None:
        if '"' in content:
            content = _QUOTED_CELL.sub(_on_one_line, content)
        has_comments = any(mark in content for mark in ("#", "%", "--", "!", "//"))
        self._lines = (_COMMENT.sub("", content) if has_comments else content).split("\n")
        self._first = next((n for n, line in enumerate(self._lines) if _is_data(line)), -1)
        if self._first < 0:
            raise InputError("the file holds no numbers")
        # NumPy writes its header as a comment.
        headings = [x.lstrip("#%") for x in content.split("\n", self._first)[: self._first]]
        sample = self._lines[self._first : self._first + _SAMPLE_LINES]
        self._delimiter = _find_delimiter("\n".join(sample), "".join(headings))
        self._decimal_comma = "," in content and self._has_decimal_commas()
        self._values: NDArray[np.float64] | None = None
        self._headings = [self._split(heading) for heading in reversed(headings)]
        width = len(self._split(sample[0]))
        headers = [heading for heading in self._headings if len(heading) == width]
        self.names = [name for name in headers[0] if name] if headers else []

    def column(self, name: str, shape: tuple[int, ...] | None) -> NDArray[np.float64] | None:
        """A named column, with `i` fastest: sorted so, if there are columns `i`, `j` and `k`."""
        headings = ([cell.casefold() for cell in heading] for heading in self._headings)
        header = next((heading for heading in headings if name.casefold() in heading), None)
        if header is None:
            return None
        values = self._read_column(header, name.casefold())
        if "i" in header and "j" in header:
            axes = [axis for axis in "ijk" if axis in header and axis != name.casefold()]
            placed = on_their_grid(values, np.array([self._read_column(header, a) for a in axes]))
            if shape and np.squeeze(placed).shape != tuple(n for n in shape if n > 1):
                raise InputError(
                    f"its columns {', '.join(axes)} cover {format_shape(placed.shape)} cells, "
                    f"but {format_shape(shape)} are needed"
                )
            return placed.ravel(order="F")
        if "x" in header and "y" in header:
            x = self._read_column(header, "x")
            if np.ptp(x) > 0 and x[1] <= x[0]:
                raise InputError("the rows must run with x rising fastest, or have columns i, j, k")
        return values

    def count_rows(self) -> int:
        return sum(1 for _ in self._rows())

    def values(self, limit: int) -> NDArray[np.float64]:
        """Every number: a matrix if all of several rows are as long, and otherwise flat.

        No `N*value` may expand them to more than `limit`.
        """
        if self._values is None:
            self._values = self._read_values(limit)
        return self._values

    def _read_values(self, limit: int) -> NDArray[np.float64]:
        plain = self._delimiter is None and not self._decimal_comma
        if plain:
            with suppress(ValueError):  # NumPy is faster, but takes only even rows of plain numbers
                return np.loadtxt(self._lines[self._first :], comments=None, ndmin=1)
        numbers = array("d")
        widths = set()
        margin = 0 if plain else min(_leading_blanks(self._split(x)) for _, x in self._rows())
        for number, line in self._rows():
            before = len(numbers)
            try:
                if plain and '"' not in line:
                    append_line(numbers, line, limit)
                else:
                    cells = [self._with_point(cell) for cell in self._split(line)[margin:]]
                    append_numbers(numbers, cells, limit)
            except InputError as error:  # cheaper than a context for each of a million lines
                raise InputError(f"line {number}: {error}") from None
            widths.add(len(numbers) - before)
        flat = np.frombuffer(numbers)
        width = widths.pop()
        return flat if widths or width in (1, flat.size) else flat.reshape(-1, width)

    def count_hint(self, count: int, shape: tuple[int, ...]) -> str:
        """A likely reason for holding more or fewer numbers than `shape` needs."""
        if count == 3 * math.prod(shape):
            return '; if they are kx, ky and kz in turn, give key "kx", "ky" or "kz"'
        if self._delimiter == "," and self.count_rows() == math.prod(shape):
            return "; its commas were read as separators, so write decimals with a point"
        return f"; the numbers were read from line {self._first + 1} on" if self._first else ""

    def _rows(self) -> Iterator[tuple[int, str]]:
        for index in range(self._first, len(self._lines)):
            if self._lines[index].strip(' \t,;|"\u00a0'):
                yield index + 1, self._lines[index]

    def _read_column(self, header: list[str], name: str) -> NDArray[np.float64]:
        if header.count(name) > 1:
            raise InputError(f"more than one column is named {name!r}")
        position = header.index(name)
        numbers = array("d")
        for number, line in self._rows():
            cells = self._split(line)
            with located(f"line {number}"):
                # Between spaces, a missing value would shift the others to the wrong names.
                shifted = self._delimiter is None and len(cells) < len(header)
                if shifted or len(cells) > len(header):
                    hint = "; write decimals with a point" if self._delimiter == "," else ""
                    raise InputError(f"{len(cells)} values under {len(header)} names{hint}")
                cell = cells[position] if position < len(cells) else ""
                numbers.append(parse_number(self._with_point(cell)) if cell else math.nan)
        return np.frombuffer(numbers)

    def _split(self, line: str) -> list[str]:
        if self._delimiter is None:
            return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
        try:
            row = next(csv.reader([line], delimiter=self._delimiter, skipinitialspace=True), [])
        except csv.Error as error:
            raise InputError(f"cannot split {quoted(line)}: {error}") from None
        cells = [cell.strip() for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def _has_decimal_commas(self) -> bool:
        """Whether commas within cells are decimal marks. Raises if they may group thousands."""
        mark = '"' if self._delimiter == "," else ","
        doubtful = None
        for number, line in self._rows():
            for cell in self._split(line) if mark in line else ():
                if "," in cell and _NUMBER.fullmatch(cell):
                    if _COULD_BE_THOUSANDS.fullmatch(cell) or "." in cell or cell.count(",") > 1:
                        doubtful = doubtful or f"line {number}: {quoted(cell)}"
                    else:
                        return True
        if doubtful:
            raise InputError(
                f"{doubtful} may have a decimal comma or a thousands separator; "
                "save the numbers with decimal points and without separators"
            )
        return False

    def _with_point(self, cell: str) -> str:
        if self._decimal_comma and "." in cell:
            raise InputError(f"{quoted(cell)} has a point, but other numbers have decimal commas")
        return cell.replace(",", ".") if self._decimal_comma else cell


def on_their_grid(values: NDArray[np.float64], places: NDArray[np.float64]) -> NDArray[np.float64]:
    """The array that has each value at its place: a column of indices or coordinates."""
    if not (known := np.isfinite(places).all(axis=0)).all():
        raise InputError(f"row {np.argmin(known) + 1} of its values has no proper place")
    if np.unique(places, axis=1).shape != places.shape:
        raise InputError("two rows have the same i, j and k")
    shape = tuple(len(np.unique(along)) for along in places)
    if math.prod(shape) != values.size:
        raise InputError("its rows are scattered points, and not one for each cell of a grid")
    return values[np.lexsort(places)].reshape(shape, order="F")


def _words(line: str) -> list[str]:
    return re.findall(r'[^\s,;|"]+', line)


def _on_one_line(cell: re.Match[str]) -> str:
    """Spreadsheets keep a text cell's line breaks, and its comment marks, within its quotes."""
    return re.sub(r"\s+(?=[#!]|--|//)", "", cell[0].replace("\n", " "))


def _is_data(line: str) -> bool:
    """Whether a line is a row of numbers, perhaps with a label, and not a title or header."""
    numeric = [bool(_NUMBER.fullmatch(word)) for word in _words(line[:1000])]
    return 2 * sum(numeric) > len(numeric) or (any(numeric) and _is_labelled_row(line))


def _is_labelled_row(line: str) -> bool:
    cells = [cell.strip(' "') for cell in re.split(r"[,;\t]", line)]
    return len(cells) > 1 and bool(_NUMBER.fullmatch(cells[0]) or _NUMBER.fullmatch(cells[-1]))


def _leading_blanks(cells: list[str]) -> int:
    return next((place for place, cell in enumerate(cells) if cell), len(cells))


def is_number(word: str) -> bool:
    return bool(_NUMBER.fullmatch(word))


def _find_delimiter(sample: str, headings: str) -> str | None:
    """`None` stands for any run of spaces and tabs."""
    unquoted = re.sub(r'"[^"\n]*"', "0", sample)

    def numbers(separator: str) -> int:
        return sum(is_number(cell.strip()) for cell in re.split(f"[{separator}\n]", unquoted))

    # A mark within a text cell sets no number apart, as the true separator does.
    by_commas, by_spaces = numbers(","), numbers(" \t")
    for delimiter in ";|":
        rivals = by_commas if delimiter not in headings else 0, by_spaces
        if delimiter in unquoted and numbers(delimiter) >= max(rivals):
            return delimiter
    # A comma separates unless spaces or tabs already do, as in "1,5 2,5".
    spaced = re.search(r"\d[ \t]+[-+]?\d", unquoted) and not re.search(
        r",[ \t]|,$", unquoted, re.MULTILINE
    )
    only_tabs_above = "\t" in headings and "," not in headings and "\t" in unquoted
    if "," in unquoted and not only_tabs_above:
        named = "," in headings and by_commas > by_spaces
        if named or (not spaced and by_commas >= by_spaces):
            return ","
    # Tabs mark columns, which may be empty, only where they are not mere padding.
    rows = [line for line in unquoted.split("\n") if line.strip()]
    has_columns = "\t" in headings or "\t\t" in unquoted
    padded = re.search(r"(?<![^\s])[-+.\dEe]*\d +[-+.\d]", unquoted)
    is_grid = len({row.count("\t") for row in rows}) == 1 and not padded
    return "\t" if "\t" in unquoted and is_grid and has_columns else None
