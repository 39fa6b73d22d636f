"""A study's checkpoint: the result of each run so far, under a hash of what was asked of it.

A study makes the same requests in the same order each time, so it resumes by starting again and
finding their results here. The file is a line of JSON, and then for each result a line of JSON
and an array in NumPy's format.
"""

import hashlib
import io
import json
import os
import zlib
from pathlib import Path

import numpy as np

from cem_dolfinx.arrays import Floats
from cem_dolfinx.output.checkpoint import refusal
from cem_dolfinx.output.files import append, replacing

FORMAT_VERSION = 1

type Entry = tuple[Floats, str]
"""A result, and what its run warned of. A run that failed has an empty array and its error."""


class Journal:
    """On one rank. `identity` is a hash of what gives the requests their meaning."""

    def __init__(self, path: Path, identity: str, *, resume: bool) -> None:
        self._path = path
        self._places: dict[str, tuple[int, str]] = {}
        if resume and path.exists():
            self._read(identity)
        else:
            with replacing(path) as file:
                file.write(_line({"version": FORMAT_VERSION, "identity": identity}))

    def __len__(self) -> int:
        return len(self._places)

    def get(self, key: str) -> Entry | None:
        if key not in self._places:
            return None
        offset, note = self._places[key]
        with self._path.open("rb") as file:
            file.seek(offset)
            return np.load(file, allow_pickle=False), note

    def put(self, key: str, entry: Entry) -> None:
        stream = io.BytesIO()
        np.save(stream, entry[0], allow_pickle=False)
        data = stream.getvalue()
        line = _line({"key": key, "note": entry[1], "bytes": len(data), "crc": zlib.crc32(data)})
        offset = self._path.stat().st_size + len(line)
        append(self._path, line + data)
        self._places[key] = offset, entry[1]

    def _read(self, identity: str) -> None:
        with self._path.open("rb") as file:
            try:
                header = json.loads(file.readline())
                is_newer, is_ours = header["version"] > FORMAT_VERSION, header.get("identity")
            except (ValueError, KeyError, TypeError):
                raise refusal(self._path, "is damaged") from None
            if is_newer:
                known = f"and this program reads up to {FORMAT_VERSION}"
                raise refusal(self._path, f"has format version {header['version']}, {known}")
            if is_ours != identity:
                changed = "the model, a --set or the parameters have changed"
                raise refusal(self._path, f"is from another study: {changed}")
            while True:
                sound = file.tell()
                try:
                    line = json.loads(file.readline())
                    place = file.tell(), line["note"]
                    if zlib.crc32(file.read(line["bytes"])) != line["crc"]:
                        break
                    self._places[line["key"]] = place
                except (ValueError, KeyError, TypeError):
                    break
        os.truncate(self._path, sound)  # a kill may have cut the last result short


def key_of(*parts: object) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
        digest.update(b"|")
    return digest.hexdigest()


def _line(content: dict[str, object]) -> bytes:
    return json.dumps(content).encode() + b"\n"
