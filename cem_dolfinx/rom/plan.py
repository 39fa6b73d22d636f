"""What a scenario sets, found before any is run, so that a bad one costs no work."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from cem_dolfinx.arrays import Floats
from cem_dolfinx.dolfinx_private import wrapped
from cem_dolfinx.errors import InputError
from cem_dolfinx.kernels.integrals import assign
from cem_dolfinx.parallel import anywhere, fail_together
from cem_dolfinx.rom.scenario import PreparedScenario, Scenario, is_function
from cem_dolfinx.rom.sweep import Record, Sweep, Update

type Coefficients = Callable[[], AbstractContextManager[object]]

_TIMED = 2  # the first scenarios of a call tell whether its steps are too long


@dataclass(frozen=True)
class Plan:
    """A scenario without its arrays. A member is one that has Functions of its own.

    Attributes:
        coefficients: Within this, the form's Functions have the scenario's values. Collective.
        features: As `Sweep.features`.
        is_reducible: Not if a Function changes in time, or one of a boundary condition at all.
        checks_time: Whether its run estimates the error in time, also without a tolerance for it.
    """

    label: str
    update: Update
    coefficients: Coefficients
    features: Floats
    is_member: bool
    is_reducible: bool
    breaks: list[float] | None
    checks_time: bool

    def begin(self, sweep: Sweep) -> Record:
        """Make the sweep ready for a run of this, and give that run's record."""
        sweep.set_breaks(self.breaks)
        return Record(time_error=0.0 if self.checks_time else None)


def plan_of(
    sweep: Sweep, scenarios: Sequence[Scenario], number: int, label: str, breaks: list[float] | None
) -> Plan:
    """Collective."""
    scenario, comm = scenarios[number], sweep.equation.comm
    update: Any = scenario
    coefficients: Coefficients | None = None
    given: dict[int, Floats] = {}
    if isinstance(scenario, PreparedScenario):
        update, coefficients = scenario.update, scenario.coefficients
        breaks = list(scenario.breaks()) if scenario.breaks else breaks
    elif isinstance(scenario, Mapping):
        update = {key: np.array(v, float) for key, v in scenario.items() if not is_function(key)}
        with fail_together(comm):
            given = _arrays(sweep, scenario, label)
        coefficients = partial(_given_functions, sweep, scenarios, number, label) if given else None
    elif not callable(scenario):
        raise InputError(f"scenario {label}: expected a mapping or a function")
    sweep.set_breaks(breaks)
    is_fixed = isinstance(scenario, PreparedScenario) or not (callable(update) or sweep.has_update)
    if is_fixed and not given:
        has_own_breaks = isinstance(scenario, PreparedScenario) and scenario.breaks is not None
        features = sweep.features(update, bool, at_breaks=has_own_breaks)
        is_reducible = sweep.keeps_boundary_functions()
    else:
        with _assigned(sweep, given), sweep.watching_functions() as (look, changed):
            is_reducible = sweep.keeps_boundary_functions()
            features = sweep.features(update, bool if is_fixed else look)
        if anywhere(comm, changed & given.keys()):
            raise InputError(f"scenario {label} sets a Function that the problem's update sets too")
        is_reducible &= not changed
    if not np.isfinite(features).all():
        raise InputError(f"scenario {label}: a value is not finite")
    is_reducible = not anywhere(comm, not is_reducible)
    found = features, coefficients is not None, is_reducible, breaks, number < _TIMED
    return Plan(label, update, coefficients or nullcontext, *found)


def _arrays(sweep: Sweep, scenario: Mapping[Any, Any], label: str) -> dict[int, Floats]:
    """The owned values that a scenario gives, by their places in the sweep's `functions`."""
    arrays: dict[int, Floats] = {}
    for key, value in scenario.items():
        if not is_function(key):
            continue
        # A boundary condition keeps only the inside of its Function.
        places = [n for n, f in enumerate(sweep.functions) if f is key or f is wrapped(key)]
        if not places:
            raise InputError(
                f"scenario {label} sets a Function that is not in the form, or is one of its states"
            )
        array = np.asarray(value.x.array if is_function(value) else value, dtype=np.float64)
        owned = key.x.index_map.size_local * key.x.block_size
        if array.shape not in ((), (owned,), key.x.array.shape):
            raise InputError(
                f"scenario {label} gives a Function values of shape {array.shape}: expected "
                f"{key.x.array.shape}, like its x.array"
            )
        array = array[:owned].copy() if array.ndim else np.full(owned, array)
        if not np.isfinite(array).all():
            raise InputError(f"scenario {label}: a value is not finite")
        arrays |= dict.fromkeys(places, array)
    return arrays


def _given_functions(
    sweep: Sweep, scenarios: Sequence[Any], number: int, label: str
) -> AbstractContextManager[None]:
    return _assigned(sweep, _arrays(sweep, scenarios[number], label))


@contextmanager
def _assigned(sweep: Sweep, arrays: Mapping[int, Floats]) -> Iterator[None]:
    saved = {place: sweep.functions[place].x.array.copy() for place in arrays}
    try:
        for place, array in arrays.items():
            assign(sweep.functions[place], array)
        yield
    finally:
        for place, values in saved.items():
            sweep.functions[place].x.array[:] = values
