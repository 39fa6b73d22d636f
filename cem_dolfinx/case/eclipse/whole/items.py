"""Kinds of item that several keywords of the schedule have."""

from typing import overload

from cem_dolfinx.case.eclipse.syntax import Record, choice
from cem_dolfinx.errors import InputError


def is_yes(item: str | None, *, default: bool) -> bool:
    return default if item is None else choice(item, "YES", "Y", "NO", "N")[0] == "Y"


@overload
def not_negative(given: float, unit: float) -> float: ...
@overload
def not_negative(given: None, unit: float) -> None: ...
def not_negative(given: float | None, unit: float) -> float | None:
    """In SI units."""
    if given is not None and given < 0:
        raise InputError(f"{given:g} is negative")
    return None if given is None else given * unit


def positive(given: float | None, unit: float) -> float | None:
    """In SI units, for an item of which 0 or less means its default."""
    return given * unit if given is not None and given > 0 else None


def refuse_items(record: Record, numbers: range) -> None:
    """Further limits, which may be left out or 0."""
    for number, given in zip(numbers, record.numbers(numbers[-1], numbers[0] - 1), strict=True):
        if given:
            raise InputError(f"item {number} is not supported")


def uptime(record: Record) -> float:
    """Item 2 of WEFAC or GEFAC."""
    (given,) = record.numbers(2, start=1)
    if given is not None and not 0 < given <= 1:
        raise InputError(f"the factor must be above 0 and at most 1, got {given:g}")
    return given or 1.0
