"""Numbers in text files, with Fortran's `D` exponents and Eclipse's `N*value` repeats."""

import math
import re
from array import array

from cem_dolfinx.case.messages import quoted
from cem_dolfinx.errors import InputError

_PLAIN = str.maketrans("dD\u2212", "ee-")
_MAX_COUNT_DIGITS = 15


def parse_number(word: str) -> float:
    try:
        if "_" not in word:  # Python alone reads 1_0 as 10
            return float(word.translate(_PLAIN))
    except ValueError:
        pass
    grouped = re.search(r"\d[,'\s]", word)
    hint = "; write numbers with a decimal point and no other separator" if grouped else ""
    raise InputError(f"{quoted(word)} is not a number{hint}")


def split_repeat(word: str) -> tuple[int, str]:
    """The count and the value of `N*value`. The value of `N*` is empty."""
    count, star, value = word.partition("*")
    if not star:
        return 1, word
    count = count or "1"
    if not count.isdecimal() or len(count) > _MAX_COUNT_DIGITS or int(count) == 0:
        raise InputError(f"{quoted(word)} has an absurd repeat count")
    return int(count), value


def append_numbers(values: array[float], words: list[str], limit: int) -> None:
    """Append the words' numbers, NaN where one is left out. No repeat may go past `limit`."""
    for word in words:
        count, value = split_repeat(word)
        if count > 1 and len(values) + count > limit:
            raise InputError(f"the repeat {quoted(word)} goes past the limit of {limit:,} values")
        values.extend(array("d", [parse_number(value) if value else math.nan]) * count)


def append_line(values: array[float], line: str, limit: int) -> None:
    """Append a line of numbers between spaces. Nearly all lines take the short way."""
    words = line.split()
    try:
        plain = [] if "_" in line else list(map(float, words))
    except ValueError:
        plain = []
    if plain:
        values.extend(plain)
    else:
        append_numbers(values, words, limit)
