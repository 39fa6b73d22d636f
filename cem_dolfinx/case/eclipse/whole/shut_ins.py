"""When a deck's well closes by itself, and when it is tried again: WECON and WTEST."""

from dataclasses import replace
from typing import Literal

from cem_dolfinx.case.eclipse.syntax import Record, choice
from cem_dolfinx.case.eclipse.units import Units
from cem_dolfinx.case.eclipse.whole.completions import place_or_any
from cem_dolfinx.case.eclipse.whole.items import is_yes, not_negative, positive
from cem_dolfinx.case.eclipse.whole.sections import Phase
from cem_dolfinx.case.eclipse.whole.targets import rate_unit
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.model import ShutIn

_LEAST_RATE_ITEM = {"GAS": 3, "WATER": 14}
_NEVER_REACHED = {"GAS": (4, 6, 11), "WATER": (5, 13)}  # ratios that are 0 with this phase alone
_LIMIT_ITEMS = 2, 3, 4, 5, 6, 11, 13, 14, 15, 16
_REASONS: dict[str, Literal["pressure", "rate"]] = {"P": "pressure", "E": "rate"}


def with_economic_limit(shut_in: ShutIn, record: Record, phase: Phase, units: Units) -> ShutIn:
    items, own = record.items(16), _LEAST_RATE_ITEM[phase]
    limits = {item: positive(record.numbers(item, start=item - 1)[0], 1) for item in _LIMIT_ITEMS}
    for item, limit in limits.items():
        if limit is not None and item not in (own, *_NEVER_REACHED[phase]):
            raise InputError(f"item {item} is not supported, only the least rate in item {own}")
    if is_yes(items[7], default=False) or items[8] is not None:
        raise InputError("ending the run, and a follow-on well (items 8, 9), are not supported")
    return replace(
        shut_in,
        least_rate=(limits[own] or 0.0) * rate_unit(phase, units),
        by_potential=choice(items[9], "RATE", "POTN") == "POTN",
    )


def with_tests(shut_in: ShutIn, record: Record, units: Units) -> ShutIn:
    """Nothing here closes a well for the reasons G, D or C, so they have nothing to test."""
    _, _, reasons, count = record.items(4)
    (interval,), (start_up,) = record.numbers(2, start=1), record.numbers(5, start=4)
    if interval is None or set(letters := (reasons or "").upper()) - set("PEGDC"):
        raise InputError("it needs an interval, and reasons from the letters P, E, G, D and C")
    if start_up:
        raise InputError("a start-up time (item 5) is not supported")
    return replace(
        shut_in,
        test_interval=not_negative(interval, units.time),
        tested_for=tuple(reason for letter, reason in _REASONS.items() if letter in letters),
        most_tests=place_or_any(count),
    )
