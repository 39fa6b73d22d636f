from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_equal

from cem_dolfinx.errors import InputError
from cem_dolfinx.output.checkpoint import (
    Checkpoint,
    RunIdentity,
    read_checkpoint,
    write_checkpoint,
)

STORED = Path(__file__).with_name("checkpoint_version_1.npz")  # never write it anew
IDENTITY = RunIdentity(fingerprint="abc", method="both", arrays=True)
STATES = {
    "cem": {"field_excess": np.array([1.5, -2.0]), "iterations": np.array([3, 2])},
    "errors": {"sums": np.arange(5.0)},
}


def test_the_stored_sample_and_a_new_file_read_alike(tmp_path):
    write_checkpoint(tmp_path / "new.npz", IDENTITY, Checkpoint(2, STATES))
    for path in (STORED, tmp_path / "new.npz"):
        checkpoint = read_checkpoint(path, IDENTITY)
        assert checkpoint.step == 2
        assert_equal(checkpoint.states, STATES)


def test_the_stored_sample_of_a_run_in_pieces():
    checkpoint = read_checkpoint(STORED.with_name("checkpoint_version_2.npz"), IDENTITY)
    assert (checkpoint.step, checkpoint.shards) == (2, 3)
    assert_equal(checkpoint.states, STATES | {"cem": STATES["cem"] | {"dof_numbers": [4, 0]}})


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"fingerprint": "abd"}, "another case"),
        ({"method": "cem"}, "--method both"),
        ({"arrays": False}, "with --arrays"),
    ],
)
def test_another_run_is_refused(change, reason):
    with pytest.raises(InputError, match=reason):
        read_checkpoint(STORED, replace(IDENTITY, **change))


def test_a_newer_format_is_refused(tmp_path):
    np.savez(tmp_path / "newer.npz", header=b'{"version": 99}')
    with pytest.raises(InputError, match="format version 99"):
        read_checkpoint(tmp_path / "newer.npz", IDENTITY)


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data.replace(np.float64(1.5).tobytes(), np.float64(2.5).tobytes()),
    ],
    ids=["empty", "cut short", "one value changed"],
)
def test_a_damaged_file_is_refused(tmp_path, damage):
    (tmp_path / "damaged.npz").write_bytes(damage(STORED.read_bytes()))
    with pytest.raises(InputError, match="is damaged"):
        read_checkpoint(tmp_path / "damaged.npz", IDENTITY)


def test_nothing_is_pickled_or_unpickled(tmp_path):
    objects = np.array([{}], dtype=object)
    with pytest.raises(ValueError, match="allow_pickle"):
        write_checkpoint(tmp_path / "a.npz", IDENTITY, Checkpoint(1, {"cem": {"x": objects}}))
    with np.load(STORED) as stored:
        np.savez(tmp_path / "b.npz", **stored, **{"cem.x": objects})
    with pytest.raises(InputError, match="allow_pickle"):
        read_checkpoint(tmp_path / "b.npz", IDENTITY)
