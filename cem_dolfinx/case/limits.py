"""What is refused before it is allocated. `docs/case-file.md` states the same limits."""

import math

from cem_dolfinx.errors import InputError
from cem_dolfinx.machine import machine_memory

MAX_STEPS = 999_999
MAX_CELLS = 2**31 - 1
MAX_CASE_FILE_BYTES = 32 * 2**20
MAX_INCLUDES = 1000
MAX_INCLUDE_DEPTH = 32

BYTES_PER_VALUE = 64  # five rock fields, and the copies made while one of them is read
BYTES_PER_CORNER_POINT_CELL = 1500  # its corners and connections, while they are worked out
BYTES_PER_CHARACTER = 16  # text is held as lines, and then as numbers


def max_values() -> int:
    """The most cells in a grid, or values in a field."""
    return min(MAX_CELLS, machine_memory() // BYTES_PER_VALUE)


def require_memory(needed: int, what: str) -> None:
    if needed > (memory := machine_memory()):
        raise InputError(
            f"{what} would need {needed / 1e9:.3g} GB of memory, "
            f"and this machine has {memory / 1e9:.3g} GB"
        )


def require_room_for_corners(cells: tuple[int, ...]) -> None:
    count = math.prod(cells)
    require_memory(BYTES_PER_CORNER_POINT_CELL * count, f"a corner-point grid of {count:,} cells")


def require_room(count: int, noun: str) -> None:
    """Refuse a number of cells or values that is absurd or cannot fit in memory."""
    if count > MAX_CELLS:
        raise InputError(f"too many {noun}: the limit is {MAX_CELLS:,}")
    require_memory(count * BYTES_PER_VALUE, f"{count:,} {noun}")
