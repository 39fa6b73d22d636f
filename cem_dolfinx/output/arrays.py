"""A `.npy` file that grows by one step at a time, and loads at any moment."""

import io
import math
import os
from pathlib import Path

import numpy as np

from cem_dolfinx.output.fields import Floats
from cem_dolfinx.output.files import append, replacing


class GrowingArray:
    """The header never counts more rows than the file holds. NumPy ignores any further bytes."""

    def __init__(self, path: Path, row_shape: tuple[int, ...]) -> None:
        self.path, self._row_shape = path, row_shape
        self._rows = 0

    def start(self) -> None:
        with replacing(self.path) as file:
            file.write(self._header(0))

    def append(self, row: Floats) -> None:
        append(self.path, np.asarray(row, dtype="<f8").tobytes())
        self._declare(self._rows + 1)

    def holds(self, rows: int) -> bool:
        return self.path.is_file() and self.path.stat().st_size >= self._size(rows)

    def rewind(self, rows: int) -> None:
        """Keep the first `rows` rows of an existing file."""
        self._declare(rows)
        os.truncate(self.path, self._size(rows))

    def _declare(self, rows: int) -> None:
        with self.path.open("r+b") as file:
            file.write(self._header(rows))
            file.flush()
            os.fsync(file.fileno())
        self._rows = rows

    def _header(self, rows: int) -> bytes:
        """Of one length for any number of rows: NumPy leaves room for the first axis to grow."""
        header = io.BytesIO()
        description = {"descr": "<f8", "fortran_order": False, "shape": (rows, *self._row_shape)}
        np.lib.format.write_array_header_1_0(header, description)
        return header.getvalue()

    def _size(self, rows: int) -> int:
        return len(self._header(rows)) + 8 * rows * math.prod(self._row_shape)
