"""GSLIB (Geo-EAS) text files, which SGeMS also exports: a title, the names, and rows of values."""

import math
import re

import numpy as np
from numpy.typing import NDArray

from cem_dolfinx.case import limits
from cem_dolfinx.case.binary import choose_name, without_missing
from cem_dolfinx.case.messages import format_shape
from cem_dolfinx.case.text_table import TextTable, is_number, on_their_grid
from cem_dolfinx.errors import InputError

_COUNT = re.compile(r"\s*([1-9]\d{0,4})((?:[\s,]+[-+.\d][-+.\dEe]*)*)(?:[\s,]+\D.*)?[\s,]*")
_SIZES = r"([1-9]\d{0,8})"
_STATED_SHAPE = re.compile(  # as "3 2 1" with nothing else, or as SGeMS's "name (3x2x1)"
    rf"^\s*{_SIZES}[\s,]+{_SIZES}[\s,]+{_SIZES}[\s,]*$|\({_SIZES} ?x ?{_SIZES} ?x ?{_SIZES}\)"
)
_LIKELY_SHAPE = re.compile(rf"(?<![\w.]){_SIZES}[\sx]+{_SIZES}[\sx]+{_SIZES}(?![\w.])")


class GslibFile:
    def __init__(self, lines: list[str], header: list[int]) -> None:
        """`header` numbers the lines of the title, of the count and of each name."""
        self._title, self._count, *names = (lines[number] for number in header)
        self._names = [name.strip().strip('"') for name in names]
        data = "\n" * (header[-1] + 1) + "\n".join(lines[header[-1] + 1 :])
        values = TextTable(data).values(limits.max_values())
        uneven = len(names) > 1 and values.shape[1:] not in ((), (len(names),))
        if values.size % len(names) or uneven:
            raise InputError(
                f"its {values.size:,} values do not fill rows of {len(names)}, one for each name; "
                "the file may be cut short"
            )
        self._columns = without_missing(values.reshape(-1, len(names)).T)

    @classmethod
    def recognise(cls, content: str) -> "GslibFile | None":
        head = content[:100_000].split("\n")
        filled = [number for number, line in enumerate(head) if line.strip()]
        # The title may be blank, and is then the line before the count.
        for start in (1, 0) if filled and filled[0] else (1,):
            count = _COUNT.fullmatch(head[filled[start]]) if len(filled) > start else None
            if count is None:
                continue
            names, rest = np.split(filled[start + 1 :], [int(count[1])])
            if len(rest) and _is_row(head[rest[0]]) and not any(_is_row(head[n]) for n in names):
                title = filled[0] if start else 0
                return cls(content.split("\n"), [title, filled[start], *names.tolist()])
        return None

    def field(self, key: str | None) -> NDArray[np.float64]:
        """One variable. It has the file's shape, if any, and a fourth axis for realisations."""
        words = [name.split()[0].casefold() for name in self._names]
        if key is not None and key not in self._names and words.count(key.casefold()) == 1:
            key = self._names[words.index(key.casefold())]
        name = choose_name(key, self._names)
        if self._names.count(name) > 1:
            raise InputError(f"more than one variable is named {name!r}")
        values: NDArray[np.float64] = self._columns[self._names.index(name)]
        others = set(words) - {name.casefold()}  # a permeability may be called k
        for axes in ("ijk", "xyz"):
            if axes[0] in others and axes[1] in others:
                places = self._columns[[words.index(axis) for axis in axes if axis in others]]
                return on_their_grid(values, places)
        shape = self._shape(values.size)
        if shape is None:
            return values
        if values.size % math.prod(shape):
            raise InputError(
                f"its header says {format_shape(shape)} cells, but it has {values.size:,} rows; "
                "the file may be cut short"
            )
        several = values.size > math.prod(shape)
        return values.reshape((*shape, -1) if several else shape, order="F")

    def _shape(self, rows: int) -> tuple[int, ...] | None:
        sizes = self._count.replace(",", " ").split()[1:4]
        if len(sizes) == 3 and all(re.fullmatch(_SIZES, size) for size in sizes):
            return tuple(map(int, sizes))
        if stated := _STATED_SHAPE.search(self._title):
            return tuple(int(size) for size in stated.groups() if size)
        likely = (tuple(map(int, sizes)) for sizes in _LIKELY_SHAPE.findall(self._title))
        return next((shape for shape in likely if math.prod(shape) == rows), None)


def _is_row(line: str) -> bool:
    return is_number(re.split(r"[\s,;]+", line.strip())[0])
