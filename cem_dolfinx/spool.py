"""A list in a temporary file, for more arrays than fit in memory."""

import os
import pickle
import tempfile
import weakref
from collections.abc import Sequence
from typing import Any

from cem_dolfinx.errors import SolverError


class Spool[T](Sequence[T]):
    """Each item is read anew when it is asked for. The file has no name, and goes with this."""

    def __init__(self) -> None:
        self._descriptor: int | None = None
        self._ends = [0]

    def __len__(self) -> int:
        return len(self._ends) - 1

    def __getitem__(self, number: Any) -> Any:
        number = range(len(self))[number]
        assert self._descriptor is not None
        start, end = self._ends[number : number + 2]
        return pickle.loads(os.pread(self._descriptor, end - start, start))

    def append(self, item: T) -> None:
        data = pickle.dumps(item)
        try:
            if self._descriptor is None:
                with tempfile.TemporaryFile() as file:
                    self._descriptor = os.dup(file.fileno())
                weakref.finalize(self, os.close, self._descriptor)
            with open(self._descriptor, "wb", closefd=False) as file:
                file.write(data)
        except OSError as error:
            raise SolverError(
                f"the scenarios' arrays cannot be kept in a temporary file: {error}. Set TMPDIR, "
                "or give a sequence that makes each scenario when it is asked for."
            ) from None
        self._ends.append(self._ends[-1] + len(data))
