import resource
from contextlib import contextmanager

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cem_dolfinx.output.arrays import GrowingArray
from cem_dolfinx.output.files import append, replacing

LIMIT = 100_000


@contextmanager
def files_stop_growing():
    """Like a full disk, this lets a write get part of the way."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (LIMIT, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def replace(path, data):
    with replacing(path) as file:
        file.write(data)


@pytest.mark.parametrize("write", [append, replace])
def test_a_failed_write_leaves_the_file_as_it_was(tmp_path, write):
    path = tmp_path / "file"
    path.write_bytes(b"before")
    with pytest.raises(OSError, match="too large"), files_stop_growing():
        write(path, bytes(2 * LIMIT))
    assert path.read_bytes() == b"before"
    assert list(tmp_path.iterdir()) == [path]


def test_an_array_loads_after_every_row(tmp_path):
    rows = np.asfortranarray(np.random.default_rng(0).random((12, 3, 2)))
    array = GrowingArray(tmp_path / "a.npy", (3, 2))
    array.start()
    for count, row in enumerate(rows, start=1):
        array.append(row)
        assert_array_equal(np.load(array.path), rows[:count])


def test_an_array_continues_after_a_torn_row(tmp_path):
    first = GrowingArray(tmp_path / "a.npy", (2,))
    first.start()
    for value in range(3):
        first.append(np.full(2, value))
    append(first.path, b"torn")
    assert np.load(first.path).shape == (3, 2)

    second = GrowingArray(first.path, (2,))
    assert second.holds(3)
    assert not second.holds(4)
    second.rewind(2)
    second.append(np.full(2, 7.0))
    assert_array_equal(np.load(first.path), [[0, 0], [1, 1], [7, 7]])
