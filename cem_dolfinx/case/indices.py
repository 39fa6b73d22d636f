"""NumPy-style index strings such as "0, 0, 2:5", checked against the shape that they index."""

import re
from itertools import product

from cem_dolfinx.case.messages import format_shape, quoted
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.model import CellList, CellRange, is_range

_INTEGER = r"\s*([-+]?\d{1,18})?\s*"
_ENTRY = re.compile(rf"{_INTEGER}(?:(:){_INTEGER}(?::{_INTEGER})?)?")


def parse_index(text: str, shape: tuple[int, ...]) -> tuple[int | slice, ...]:
    """One entry for each axis. Unlike in NumPy, a range may not be empty or overshoot."""
    entries = text.strip().removeprefix("[").removesuffix("]").split(",")
    if len(entries) != len(shape):
        raise InputError(
            f"{quoted(text)} has {len(entries)} indices, "
            f"but the shape {format_shape(shape)} needs {len(shape)}"
        )
    return tuple(_parse_entry(entry, length) for entry, length in zip(entries, shape, strict=True))


def parse_cells(text: str, cells: tuple[int, ...]) -> CellRange:
    """A box of cells, as slices with explicit bounds."""
    box = []
    for entry, length in zip(parse_index(text, cells), cells, strict=True):
        start, stop, step = (
            (entry, entry + 1, 1) if isinstance(entry, int) else entry.indices(length)
        )
        if step != 1:
            raise InputError(f"{quoted(text)} has a stride, but the cells must form one box")
        box.append(slice(start, stop))
    return tuple(box)


def parse_path(texts: list[str], cells: tuple[int, ...]) -> CellRange | CellList:
    """Straight rows of cells, one after the other. A single row without gaps stays a range."""
    path: list[tuple[int, ...]] = []
    for text in texts:
        entries = zip(parse_index(text, cells), cells, strict=True)
        ranges = [range(e, e + 1) if isinstance(e, int) else range(n)[e] for e, n in entries]
        if sum(len(along) > 1 for along in ranges) > 1:
            raise InputError(
                f"{quoted(text)} is not one straight row of cells; a well may have a range along "
                "one axis only, or a list of such rows"
            )
        if len(texts) == 1 and all(along.step == 1 for along in ranges):
            return parse_cells(text, cells)
        path += product(*ranges)
    return tuple(dict.fromkeys(path))  # the cell at a bend may end one row and start the next


def format_cells(box: CellRange | CellList) -> str:
    if not is_range(box):
        ends = " to ".join(dict.fromkeys(str(list(cell)) for cell in (*box[:1], *box[-1:])))
        return f"{ends} ({len(box)})" if box else "none"
    entries = (f"{s.start}" if s.stop == s.start + 1 else f"{s.start}:{s.stop}" for s in box)
    return f"[{', '.join(entries)}]"


def _parse_entry(entry: str, length: int) -> int | slice:
    entry = " ".join(entry.split())
    match = _ENTRY.fullmatch(entry)
    if match is None or not entry:
        raise InputError(f"{quoted(entry)} is neither an index such as 3 nor a range such as 2:5")
    start, stop, step = (None if part is None else int(part) for part in match.group(1, 3, 4))
    if match[2] is None and start is not None:
        if not -length <= start < length:
            raise InputError(f"index {start} is outside 0 to {length - 1}; indices start at 0")
        return start % length
    if any(bound is not None and abs(bound) > length for bound in (start, stop)):
        raise InputError(f"the range {entry} reaches outside 0:{length}")
    if step == 0 or not range(length)[start:stop:step]:
        raise InputError(f"the range {entry} is empty; ranges leave out their end, as in NumPy")
    return slice(start, stop, step)
