"""A saved basis: a folder of plain `.npy` arrays and a JSON manifest. See docs/saved-basis.md."""

import json
import os
import shutil
import uuid
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from cem_dolfinx.arrays import Floats, offsets_of
from cem_dolfinx.basis.auxiliary import Auxiliary
from cem_dolfinx.basis.offline import Offline
from cem_dolfinx.basis.patch_operator import PatchOptions
from cem_dolfinx.basis.rescaling import Rescaling
from cem_dolfinx.blocks.forms import BlockForms
from cem_dolfinx.blocks.functions import BlockFunctions
from cem_dolfinx.blocks.layout import BlockLayout
from cem_dolfinx.blocks.sharing import Distributed
from cem_dolfinx.coarse.basis_matrix import DenseBase, Modal
from cem_dolfinx.coarse.galerkin import AddedFunctions, GalerkinSpace
from cem_dolfinx.coarse.matrix import CoarseMatrix
from cem_dolfinx.coarse.sparse_matrix import SparseBase, summed_matrix
from cem_dolfinx.coarse.sparse_solver import Solving
from cem_dolfinx.errors import InputError, SolverError
from cem_dolfinx.messages import from_root, listed_on_root, to_root
from cem_dolfinx.parallel import fail_together, holds_something, on_root, row_range

FORMAT_VERSION = 2
_FORMAT = "cem_dolfinx basis"
_MANIFEST = "basis.json"
_EXCHANGE, _REACTION, _WELLS = "exchange form", "reaction form", "set of wells"
_WEIGHT = "weight form"
_SAME_EXCHANGE = 1e-14

type _Arrays = dict[str, NDArray[Any]]


def save(folder: Path, offline: Offline, fingerprint: Mapping[str, str]) -> None:
    """Write beside `folder` and rename, so that it appears whole or not at all. Collective."""
    comm = offline.galerkin.layout.comm
    if holds_something(comm, folder):
        raise InputError(f"{folder} is not empty: a basis is saved only to a new or empty folder")
    folder = folder.resolve()
    scratch = folder.with_name(f".{folder.name}.{comm.bcast(uuid.uuid4().hex[:8])}.partial")
    arrays = _shared_arrays(offline)
    arrays |= {f"{name}.{comm.rank}": array for name, array in _own_arrays(offline).items()}

    def finish() -> None:
        manifest = {
            "format": _FORMAT,
            "version": FORMAT_VERSION,
            "fingerprint": dict(fingerprint),
            "shards": comm.size,
            "groups": [[g.key, g.functions.count, g.prescribed] for g in offline.galerkin.groups],
            "checksums": {name: value for part in checksums for name, value in part.items()},
        }
        with open(scratch / _MANIFEST, "w", encoding="utf-8") as file:
            json.dump(manifest, file, indent=1)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(folder)

    try:
        on_root(comm, lambda: scratch.mkdir(parents=True))
        with fail_together(comm):
            written = {name: _write(scratch / f"{name}.npy", a) for name, a in arrays.items()}
        checksums = listed_on_root(comm, written)
        on_root(comm, finish)
    except OSError as error:
        on_root(comm, lambda: shutil.rmtree(scratch, ignore_errors=True))
        raise SolverError(f"the basis could not be saved to {folder}: {error}") from None


def load(
    folder: Path, forms: BlockForms, options: PatchOptions, fingerprint: Mapping[str, str]
) -> Offline:
    """Read this rank's blocks, however many ranks wrote them. Collective."""
    layout = forms.layout
    with _refused_if_damaged(folder, layout):
        reader = _Reader(folder, layout, fingerprint)
    reader.find_blocks()
    if reader.holds_exchange:
        forms = BlockForms(layout, {_as_reaction(n): form for n, form in forms.forms.items()})
    with _refused_if_damaged(folder, layout):
        finish, exchange = reader.offline(forms, options), reader.exchange()
    offline = finish()
    change = forms.exchange - exchange
    change[np.abs(change) <= _SAME_EXCHANGE * exchange] = 0.0
    if layout.comm.allreduce(int(change.any())):
        offline.galerkin.add_to_stiffness(change)
        offline.modal = None
    return offline


def saved_fingerprint(folder: Path) -> dict[str, str]:
    """Empty if it cannot be read: `load` says why."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        return dict(json.loads((folder / _MANIFEST).read_text(encoding="utf-8"))["fingerprint"])
    return {}


def _as_reaction(name: str) -> str:
    return {"exchange": "reaction", _EXCHANGE: _REACTION}.get(name, name)


@contextmanager
def _refused_if_damaged(folder: Path, layout: BlockLayout) -> Iterator[None]:
    with fail_together(layout.comm):
        try:
            yield
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, IndexError, EOFError) as error:
            raise _refusal(folder, f"is damaged or cut short ({error})") from None


def _refusal(folder: Path, reason: str) -> InputError:
    return InputError(f"the basis in {folder} {reason}. Delete it, or name another folder.")


def _write(path: Path, array: NDArray[Any]) -> int:
    array = np.ascontiguousarray(array)
    with open(path, "wb") as file:
        np.save(file, array, allow_pickle=False)
        file.flush()
        os.fsync(file.fileno())
    return zlib.crc32(array)


def _matrices(galerkin: GalerkinSpace) -> dict[str, CoarseMatrix]:
    return {"stiffness": galerkin.stiffness} | ({"mass": galerkin.mass} if galerkin.mass else {})


def _shared_arrays(offline: Offline) -> _Arrays:
    """On rank 0. Collective."""
    auxiliary, galerkin, q = offline.auxiliary, offline.galerkin, offline.auxiliary.constraints
    layout, comm = galerkin.layout, galerkin.layout.comm
    arrays: _Arrays = {
        "mode_starts": offsets_of(layout.on_all_blocks(auxiliary.counts)),
        "dropped": layout.on_all_blocks(auxiliary.dropped),
        "eigenvalues": to_root(comm, q.count, q.columns, auxiliary.eigenvalues),
    }
    for name, matrix in _matrices(galerkin).items():
        arrays[f"{name}_border"] = matrix.columns
        if isinstance(matrix.base, DenseBase):
            arrays[name] = matrix.base.array
        else:
            right, corner = np.split(matrix.columns, [galerkin.held])
            arrays[f"{name}_border"] = np.vstack([*listed_on_root(comm, right), corner])
    if offline.modal is not None:
        arrays |= {f"modal_{name}": array for name, array in vars(offline.modal).items()}
    return {} if comm.rank else arrays


def _own_arrays(offline: Offline) -> _Arrays:
    galerkin = offline.galerkin
    layout = galerkin.layout
    arrays: _Arrays = {"blocks": layout.blocks}
    named = {"basis": galerkin.basis, "constraints": offline.auxiliary.constraints}
    named |= {f"group{n}": group.functions for n, group in enumerate(galerkin.groups)}
    if "exchange" in galerkin.forms.forms:
        named["exchange"] = BlockFunctions.from_fields(layout, galerkin.forms.exchange[:, None])
    for name, functions in named.items():
        arrays[f"{name}_starts"] = np.array([functions.column_starts, functions.value_starts])
        arrays[f"{name}_columns"], arrays[f"{name}_values"] = functions.columns, functions.values
    if offline.scaling is not None:
        arrays["scaling"], arrays["node_starts"] = offline.scaling.matrices, layout.point_starts
    for name, matrix in _matrices(galerkin).items():
        if isinstance(matrix.base, SparseBase):
            rows = matrix.base.rows
            arrays[f"{name}_starts"], arrays[f"{name}_columns"] = rows.indptr, rows.indices
            arrays[f"{name}_values"] = rows.data
    return arrays


class _Reader:
    """Reads and checks the files that one rank needs. Only `find_blocks` is collective."""

    def __init__(self, folder: Path, layout: BlockLayout, fingerprint: Mapping[str, str]) -> None:
        self._folder, self._layout = folder, layout
        self._open: _Arrays = {}
        if not (folder / _MANIFEST).is_file():
            raise _refusal(folder, f"has no {_MANIFEST}, so it is incomplete or not a basis")
        self._manifest = manifest = json.loads((folder / _MANIFEST).read_text(encoding="utf-8"))
        if manifest["format"] != _FORMAT:
            raise _refusal(folder, "is not a cem_dolfinx basis")
        if manifest["version"] > FORMAT_VERSION:
            raise InputError(
                f"the basis in {folder} has the newer format version {manifest['version']}, and "
                f"this release reads up to {FORMAT_VERSION}. Upgrade cem_dolfinx."
            )
        saved, fingerprint = dict(manifest["fingerprint"]), dict(fingerprint)
        # Version 1 had no exchange: wells were a reaction, and the flow model named them too.
        self.holds_exchange = _REACTION in saved and _REACTION not in fingerprint
        if self.holds_exchange:
            fingerprint = {_as_reaction(name): value for name, value in fingerprint.items()}
        if _WELLS in saved and _WELLS not in fingerprint:
            if self.holds_exchange and saved[_REACTION] != fingerprint.get(_REACTION):
                fingerprint[_WELLS] = ""
            else:
                del saved[_WELLS]
            if manifest["version"] == 1:  # and the weight was the paper's, of the same rock
                saved[_WEIGHT] = fingerprint.get(_WEIGHT)
        for name in sorted({**fingerprint, **saved}, key=lambda name: name.endswith(" form")):
            if name == _EXCHANGE:
                continue
            if saved.get(name) != fingerprint.get(name):
                raise _refusal(folder, f"is stale: it was built with a different {name}")
        # [block, (shard, place in it)]
        self._all_homes = np.zeros((0 if layout.comm.rank else layout.block_count, 2), dtype=int)
        for shard in () if layout.comm.rank else range(manifest["shards"]):
            blocks = self._copy(f"blocks.{shard}")
            self._all_homes[blocks] = np.column_stack([0 * blocks + shard, np.arange(len(blocks))])

    def find_blocks(self) -> None:
        self._homes = from_root(self._layout.comm, self._all_homes, self._layout.blocks).tolist()

    def offline(self, forms: BlockForms, options: PatchOptions) -> Callable[[], Offline]:
        """Read everything, and give the collective rest of the work."""
        checksums, layout = self._manifest["checksums"], self._layout
        count = int(self._array("mode_starts")[-1])
        constraints = self._functions("constraints", count)
        values, dropped = self._array("eigenvalues"), self._array("dropped")
        auxiliary = Auxiliary(values[constraints.columns], dropped[layout.blocks], constraints)
        solving = auxiliary.solving(options.prefix)
        groups = [
            AddedFunctions(key, self._functions(f"group{n}", size), prescribed)
            for n, (key, size, prescribed) in enumerate(self._manifest["groups"])
        ]
        stiffness = self._matrix("stiffness", count, solving)
        mass = self._matrix("mass", count, solving) if "mass" in forms.forms else lambda: None
        basis = self._functions("basis", count)
        scaling = modal = None
        if "scaling.0" in checksums:
            pieces = [
                self._array(f"scaling.{s}")[slice(*self._array(f"node_starts.{s}")[n : n + 2])]
                for s, n in self._homes
            ]
            scaling = Rescaling(
                self._layout, np.concatenate([self._array("scaling.0")[:0], *pieces])
            )
        if "modal_vectors" in checksums:
            modal = Modal(*(self._copy(f"modal_{n}") for n in ("vectors", "stiffness", "mass")))

        def finish() -> Offline:
            if "stiffness" not in checksums:
                basis.share(Distributed(layout.comm, count, basis.columns))
            galerkin = GalerkinSpace(basis, forms, stiffness(), mass(), groups, solving)
            return Offline(options, auxiliary, scaling, galerkin, modal)

        return finish

    def exchange(self) -> Floats:
        """The one that the saved coarse stiffness holds."""
        diagonal = np.zeros(self._layout.size)
        if "exchange_values.0" in self._manifest["checksums"]:
            self._functions("exchange", 1).add_to(diagonal, np.ones(1))
        return diagonal

    def _array(self, name: str) -> NDArray[Any]:
        if name not in self._open:
            array = np.load(self._folder / f"{name}.npy", mmap_mode="r", allow_pickle=False)
            if zlib.crc32(array) != self._manifest["checksums"][name]:
                raise ValueError(f"{name}.npy fails its checksum")
            self._open[name] = np.asarray(array)
        return self._open[name]

    def _copy(self, name: str) -> NDArray[Any]:
        self._array(name)
        return self._open.pop(name).copy()

    def _functions(self, name: str, count: int) -> BlockFunctions:
        def piece(kind: str, shard: int, index: int) -> NDArray[Any]:
            starts = self._array(f"{name}_starts.{shard}")[int(kind == "values")]
            return self._array(f"{name}_{kind}.{shard}")[starts[index] : starts[index + 1]]

        columns = [piece("columns", *home) for home in self._homes]
        dtype = piece("values", *self._homes[0]).dtype if self._homes else np.float64
        functions = BlockFunctions(self._layout, count, columns, dtype)
        for block, home in enumerate(self._homes):
            functions.on_block(block)[1].ravel()[:] = piece("values", *home)
        self._open.clear()  # mapped pages count as memory in use
        return functions

    def _matrix(self, name: str, size: int, solving: Solving) -> Callable[[], CoarseMatrix]:
        if name in self._manifest["checksums"]:
            return partial(CoarseMatrix, DenseBase(self._copy(name)), self._copy(f"{name}_border"))
        comm, shards = self._layout.comm, self._manifest["shards"]
        own = row_range(size, comm.rank, comm.size)
        pieces = [sp.csr_array((0, size))]
        for shard in range(shards):
            held = row_range(size, shard, shards)
            first, last = max(own.start, held.start), min(own.stop, held.stop)
            if first < last:
                arrays = [
                    self._copy(f"{name}_{k}.{shard}") for k in ("values", "columns", "starts")
                ]
                rows = sp.csr_array(tuple(arrays), shape=(held.stop - held.start, size))
                pieces.append(rows[first - held.start : last - held.start])
        rows, numbers = sp.vstack(pieces, format="csr"), np.arange(own.start, own.stop)
        whole = self._array(f"{name}_border")
        border = np.vstack([whole[own], whole[size:]])
        return lambda: CoarseMatrix(SparseBase(summed_matrix(comm, numbers, rows), solving), border)
