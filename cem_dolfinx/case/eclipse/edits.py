"""One change to one cell array of a deck, and how it is carried out."""

import re
from array import array
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cem_dolfinx.case.eclipse import keywords
from cem_dolfinx.case.eclipse.syntax import Record
from cem_dolfinx.case.messages import format_shape, located
from cem_dolfinx.case.numerals import append_line, parse_number
from cem_dolfinx.errors import InputError

type Array = NDArray[np.float64]
type Box = tuple[int, ...] | None
"""I1, I2, J1, J2, K1, K2, inclusive and counted from 1. `None` is the whole grid."""

DATA = "data"
_ARITHMETIC = {
    "ADD": np.add,
    "MULTIPLY": np.multiply,
    "MINVALUE": np.maximum,
    "MAXVALUE": np.minimum,
}
# A single comma between digits may be a decimal mark, so it is left to be reported.
_SEPARATING_COMMA = re.compile(r",(?!\S)|(?<!\S),")
_COMMA_LIST = re.compile(r"[^\s,]+(,[^\s,]+){2,}|[^\s,]*\.[^\s,]*,[^\s,]+")


class Region(NamedTuple):
    labels: str  # an array such as MULTNUM
    number: int


@dataclass(frozen=True, eq=False)
class Edit:
    keyword: str  # an operation such as EQUALS, or DATA for a list of values
    target: str
    place: str
    box: Box = None
    operand: str = ""  # a number, or the array to copy
    data: Record | Array | None = None
    region: Region | None = None

    @property
    def operation(self) -> str:
        return keywords.REGION_OPERATIONS.get(self.keyword, self.keyword)

    @property
    def inputs(self) -> list[str]:
        """The other arrays that it reads."""
        copied = [self.operand] if self.operation == "COPY" else []
        return copied + ([self.region.labels] if self.region else [])

    @property
    def is_copied_down(self) -> bool:
        """Whether its values in the top layer also serve the cells below that have none."""
        at_top = self.box is None or self.box[4] == 1
        return self.keyword == DATA and self.target in keywords.FROM_THE_TOP and at_top

    @property
    def writes_nan(self) -> bool:
        if isinstance(self.data, Record):
            return any("nan" in line.text.lower() for line in self.data.lines)
        return self.data is not None and bool(np.isnan(self.data).any())

    def values(self, limit: int) -> Array:
        """The listed values, NaN where one is defaulted. No repeat may go past `limit`."""
        if not isinstance(self.data, Record):
            return np.asarray(self.data)
        values = array("d")
        for number, text in self.data.lines:
            try:
                append_line(values, _without_commas(text) if "," in text else text, limit)
            except InputError as error:
                hint = "; is the / before it missing?" if text[0].isalpha() else ""
                place = f"{self.data.path}: line {number}: {self.target}"
                raise InputError(f"{place}: {error}{hint}") from None
        return np.frombuffer(values)

    def apply(self, target: Array, arrays: dict[str, Array]) -> None:
        """Change `target` in place. `arrays` holds the inputs. NaN marks cells without a value."""
        with located(f"{self.place}: {self.target}"):
            box = box_slices(self.box, target.shape)
        if self.keyword == DATA:
            self._fill(target, box)
            return
        with located(f"{self.place}: {self.keyword}"):
            if self.keyword in keywords.OTHER_OPERATIONS:
                raise InputError(
                    f"it changes {self.target} and is not supported; "
                    "with grid.deck, name it in grid.ignore to go on without it"
                )
            for name in self.inputs:
                if name not in arrays:
                    raise InputError(f"{name} has no values yet")
            cells = arrays[self.region.labels] == self.region.number if self.region else box
            if self.operation == "COPY":
                target[cells] = arrays[self.operand][cells]
            elif self.operation == "EQUALS":
                target[cells] = parse_number(self.operand)
            elif np.isnan(target).all():
                raise InputError(f"{self.target} has no values yet")
            else:
                with np.errstate(all="ignore"):  # infinities are reported later, by cell
                    operate = _ARITHMETIC[self.operation]
                    target[cells] = operate(target[cells], parse_number(self.operand))

    def _fill(self, target: Array, box: tuple[slice, ...]) -> None:
        part, name = target[box], self.target
        values = self.values(part.size)
        top_layers = name in keywords.GEOMETRY and part[:, :, 0].size <= values.size < part.size
        if values.size != part.size and not top_layers:
            raise InputError(
                f"{self.place}: {name} has {values.size:,} values, "
                f"but {format_shape(part.shape)} cells need {part.size:,}"
            )
        padded = np.pad(values, (0, part.size - values.size), constant_values=np.nan)
        given = padded.reshape(part.shape, order="F")
        if np.isnan(values).any() and self.writes_nan:  # unlike "N*", it must not vanish
            part[...] = given
            return
        np.copyto(part, given, where=~np.isnan(given))
        if name in keywords.ZERO_IF_DEFAULTED:
            part[np.isnan(part)] = 0.0
        if self.is_copied_down:
            columns = target[box[:2]]
            np.copyto(columns, np.nan_to_num(given[:, :, :1]), where=np.isnan(columns))
        elif name in keywords.GEOMETRY - {"TOPS"}:  # sizes repeat those of the layer above
            for layer in range(1, target.shape[2]):
                below = target[:, :, layer]
                np.copyto(below, target[:, :, layer - 1], where=np.isnan(below))


def box_slices(box: Box, cells: tuple[int, ...]) -> tuple[slice, ...]:
    if box is None:
        return (slice(None),) * 3
    ranges = list(zip(box[::2], box[1::2], cells, strict=True))
    if not all(first <= last <= count for first, last, count in ranges):
        raise InputError(f"the box {list(box)} is not within {format_shape(cells)} cells")
    return tuple(slice(first - 1, last) for first, last, _ in ranges)


def _without_commas(text: str) -> str:
    words = _SEPARATING_COMMA.sub(" ", text).split()
    return " ".join(w.replace(",", " ") if _COMMA_LIST.fullmatch(w) else w for w in words)
