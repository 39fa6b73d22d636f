"""The scenarios that a reduced model takes, and how it keeps many of them in little memory."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from cem_dolfinx.arrays import Floats
from cem_dolfinx.parallel import fail_together
from cem_dolfinx.spool import Spool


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


class _Spooled(Sequence[Scenario]):
    """Construction is collective."""

    def __init__(self, comm: MPI.Comm, scenarios: Iterable[Scenario]) -> None:
        self._arrays = Spool[Floats]()
        self._scenarios: list[Any] = []  # a Function's value is its number among the arrays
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
        return {key: self._arrays[v] if is_function(key) else v for key, v in scenario.items()}

    def _stored(self, scenario: Any) -> Iterator[tuple[Any, Any]]:
        for key, value in scenario.items():
            array = np.array(value.x.array if is_function(value) else value, dtype=np.float64)
            if is_function(key):
                self._arrays.append(array)
            yield key, len(self._arrays) - 1 if is_function(key) else array
