"""Pieces that every message about bad input is made of."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from cem_dolfinx.errors import CemWarning, InputError

_LISTED_CHOICES = 16
_QUOTED_CHARACTERS = 60


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put a key, a file or a line in front of any `InputError` from the body."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {str(error).removeprefix(f'{place}: ')}") from None


def warn(message: str) -> None:
    warnings.warn(message, CemWarning, stacklevel=2)


def suggest(word: str, choices: Iterable[str]) -> str:
    """Name the choice that was probably meant, or else list them."""
    names = list(choices)
    by_lower_case = {name.lower(): name for name in names}
    if close := difflib.get_close_matches(word.lower(), by_lower_case, n=1, cutoff=0.7):
        return f"did you mean {by_lower_case[close[0]]!r}?"
    return f"choose from {listed(names)}"


def listed(names: Iterable[str]) -> str:
    every = list(names)
    return ", ".join(every[:_LISTED_CHOICES]) + (", ..." if len(every) > _LISTED_CHOICES else "")


def quoted(value: object) -> str:
    """A value from the input, short and free of control characters."""
    text = repr(value)
    return text if len(text) <= _QUOTED_CHARACTERS else text[:_QUOTED_CHARACTERS] + "..."


def format_shape(shape: Iterable[int]) -> str:
    return " x ".join(str(length) for length in shape) or "()"
