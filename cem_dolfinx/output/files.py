"""Writes that leave a file whole, when the process is killed or the disk fills up."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

SCRATCH_NAME = ".cem-dolfinx-partial"  # one name will do: a folder has one writer at a time


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file to write, which takes the place of `path` only once it is complete."""
    scratch = path.with_name(SCRATCH_NAME)
    try:
        with scratch.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def insert(path: Path, data: bytes, closing: bytes) -> None:
    """Put `data` before the `closing` of an XML file. Spaces claim the room on the disk first."""
    start = path.stat().st_size - len(closing)
    append(path, b" " * len(data))
    with path.open("r+b", buffering=0) as file:
        file.seek(start)
        file.write(data + closing)


def append(path: Path, data: bytes) -> None:
    """Add all of `data` to a file, or none of it."""
    size = path.stat().st_size
    try:
        with path.open("ab") as file:
            file.write(data)
    except BaseException:
        os.truncate(path, size)
        raise
