"""Accented names in a locale that cannot spell them. The file system is then taken as UTF-8."""

import os
from collections.abc import Sequence
from pathlib import Path

from cem_dolfinx.errors import InputError


def as_path(name: str | os.PathLike[str]) -> Path:
    """A path that the system's calls accept."""
    try:
        os.fsencode(name)
    except UnicodeEncodeError:
        return Path(os.fsdecode(os.fspath(name).encode("utf-8", "surrogateescape")))
    return Path(name)


def as_text(name: str) -> str:
    """The letters of an argument or a file's name, whose bytes the locale could not decode."""
    return name.encode("utf-8", "surrogateescape").decode("utf-8", "surrogateescape")


def labels_of(names: Sequence[str] | None, count: int) -> list[str]:
    """What messages call the scenarios: their names, or else their numbers."""
    if names is not None and len(names) != count:
        raise InputError(f"names: expected one for each of the {count} scenarios")
    return list(map(str, range(count)) if names is None else map(repr, names))
