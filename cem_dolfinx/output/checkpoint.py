"""What `--resume` continues from: an `.npz` file of plain arrays and a JSON header.

Version 2 is for a run in pieces: each further rank has a file with its rows of the fields.
"""

import json
import zipfile
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cem_dolfinx.errors import InputError
from cem_dolfinx.output.files import replacing

FORMAT_VERSION = 2  # raise it when the meaning or the names of any run's state change

type State = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class RunIdentity:
    """What a run must share with the one that it continues."""

    fingerprint: str
    method: str
    arrays: bool


@dataclass(frozen=True)
class Checkpoint:
    step: int
    states: Mapping[str, State]  # by owner: a method, the errors or the history
    shards: int = 0  # the ranks of a run in pieces


def write_checkpoint(path: Path, identity: RunIdentity, checkpoint: Checkpoint) -> None:
    header = {"version": 1, "step": checkpoint.step, **asdict(identity)}
    if checkpoint.shards:
        header |= {"version": FORMAT_VERSION, "shards": checkpoint.shards}
    arrays = {
        f"{owner}.{name}": array
        for owner, state in checkpoint.states.items()
        for name, array in state.items()
    }
    arrays["header"] = np.array(json.dumps(header).encode())
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read_checkpoint(path: Path, identity: RunIdentity) -> Checkpoint:
    """Raises `InputError` if the file is damaged, or is from another run or format version."""
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            header = json.loads(archive["header"].item())
            if reason := _mismatch(header, identity):
                raise refusal(path, reason)
            states: dict[str, State] = {}
            for key in archive.files:
                owner, _, name = key.partition(".")
                if name:
                    states.setdefault(owner, {})[name] = archive[key]
            return Checkpoint(int(header["step"]), states, int(header.get("shards", 0)))
    except InputError:
        raise
    except (OSError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
        raise refusal(path, f"is damaged ({error})") from None


def refusal(path: Path, reason: str) -> InputError:
    return InputError(f"--resume: {path} {reason}. Leave out --resume to start again.")


def _mismatch(header: Mapping[str, Any], identity: RunIdentity) -> str | None:
    if not 1 <= header["version"] <= FORMAT_VERSION:
        return (
            f"has format version {header['version']}, and this program reads up to {FORMAT_VERSION}"
        )
    if header["fingerprint"] != identity.fingerprint:
        return "is from another case: the case file, one of its fields or a --set has changed"
    if header["method"] != identity.method:
        return f"is from a run with --method {header['method']}"
    if header["arrays"] != identity.arrays:
        return f"is from a run {'with' if header['arrays'] else 'without'} --arrays"
    return None
