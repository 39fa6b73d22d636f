"""The scenarios that a reduced model takes, and how it keeps many of them in little memory."""

import os
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from cem_dolfinx.arrays import Floats
from cem_dolfinx.errors import SolverError
from cem_dolfinx.parallel import fail_together


@dataclass(frozen=True)
class PreparedScenario:
    """A scenario whose `update` is known to change no Function, and never communicates.

    Within `coefficients()`, which is collective, the form's Functions have the scenario's values.
    If it has its own `breaks`, its data change at those times alone.
    """

    update: Callable[..., object] | Mapping[fem.Constant, Any]
    coefficients: Callable[[], AbstractContextManager[object]] | None = None
    breaks: Callable[[], Iterable[float]] | None = None


type Scenario = Callable[..., object] | Mapping[fem.Constant | fem.Function, Any] | PreparedScenario


def is_function(key: object) -> bool:
    return isinstance(key, fem.Function)


def readable_again(comm: MPI.Comm, scenarios: Iterable[Scenario]) -> Sequence[Scenario]:
    """A sequence is left as it is. Of any other iterable, the Functions' arrays go to disk."""
    return scenarios if isinstance(scenarios, Sequence) else _Spooled(comm, scenarios)


@dataclass(frozen=True)
class _OnDisk:
    offset: int
    shape: tuple[int, ...]


class _Spooled(Sequence[Scenario]):
    """Construction is collective."""

    def __init__(self, comm: MPI.Comm, scenarios: Iterable[Scenario]) -> None:
        self._descriptor: int | None = None
        self._end = 0
        self._scenarios: list[Scenario] = []
        for scenario in scenarios:
            with fail_together(comm):
                is_mapping = isinstance(scenario, Mapping)
                self._scenarios.append(dict(self._stored(scenario)) if is_mapping else scenario)

    def __len__(self) -> int:
        return len(self._scenarios)

    def __getitem__(self, number: Any) -> Any:
        scenario = self._scenarios[number]
        if not isinstance(scenario, Mapping):
            return scenario
        return {key: self._read(v) if isinstance(v, _OnDisk) else v for key, v in scenario.items()}

    def _stored(self, scenario: Any) -> Iterator[tuple[Any, Any]]:
        for key, value in scenario.items():
            array = np.array(value.x.array if is_function(value) else value, dtype=np.float64)
            yield key, self._write(array) if is_function(key) else array

    def _write(self, array: Floats) -> _OnDisk:
        try:
            if self._descriptor is None:
                with tempfile.TemporaryFile() as file:
                    self._descriptor = os.dup(file.fileno())
                weakref.finalize(self, os.close, self._descriptor)
            with open(self._descriptor, "wb", closefd=False) as file:
                file.write(array.tobytes())
        except OSError as error:
            raise SolverError(
                f"the scenarios' arrays cannot be kept in {tempfile.gettempdir()}: {error}. Set "
                "TMPDIR, or give a sequence that makes each scenario when it is asked for."
            ) from None
        self._end += array.nbytes
        return _OnDisk(self._end - array.nbytes, array.shape)

    def _read(self, place: _OnDisk) -> Floats:
        assert self._descriptor is not None
        data = os.pread(self._descriptor, 8 * int(np.prod(place.shape)), place.offset)
        return np.frombuffer(data).reshape(place.shape)
