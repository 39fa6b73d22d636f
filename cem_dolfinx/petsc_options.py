"""PETSc options that belong to one solver."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc


@contextmanager
def default_options(prefix: str, options: Mapping[str, Any]) -> Iterator[None]:
    """Set options for the length of the block. Those from the command line take precedence."""
    database = PETSc.Options(prefix)
    added = [name for name in options if not database.hasName(name)]
    for name in added:
        database[name] = options[name]
    try:
        yield
    finally:
        for name in added:
            del database[name]
