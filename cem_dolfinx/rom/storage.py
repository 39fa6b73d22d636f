"""A saved reduced model: one `.npz` file of plain arrays. See docs/scenarios.md."""

import json
import os
import time
import uuid
import zipfile
import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from cem_dolfinx.errors import InputError, SolverError
from cem_dolfinx.kernels.integrals import assign
from cem_dolfinx.names import as_path
from cem_dolfinx.parallel import fail_together, on_root, warn
from cem_dolfinx.rom.reduction import Reduction
from cem_dolfinx.rom.sample import Sample
from cem_dolfinx.rom.snapshots import Ranges, Snapshots, TrainingRun
from cem_dolfinx.rom.sweep import Sweep
from cem_dolfinx.rom.training import PodBasis, Samples
from cem_dolfinx.solve.state import StateExchange

FORMAT_VERSION = 2  # version 1 had a second sample, which checked the first
_FORMAT = "cem_dolfinx reduced model"
_SAVING_SHARE = 0.1  # of the time: the most that saves on the way may take


class Saver:
    """Saves a model as it learns, so that a killed run loses little. Everything is collective."""

    def __init__(
        self,
        comm: MPI.Comm,
        path: str | Path | None,
        save: Callable[[Path], None],
        state: Callable[[], object],
    ) -> None:
        """`state` changes whenever there is something new to save."""
        self._comm, self._path = comm, None if path is None else as_path(path)
        self._save, self._state, self._saved = save, state, state()
        self._due, self._has_warned = 0.0, False
        if self._path is not None and not on_root(comm, self._path.exists):
            save(self._path)  # a path that cannot be written must fail before the long work

    def save_if_due(self) -> None:
        is_new = self._path is not None and self._saved != self._state()
        if is_new and self._comm.bcast(time.monotonic() >= self._due):
            self.save()

    def save(self) -> None:
        if self._path is None or self._saved == self._state():
            return
        start = time.monotonic()
        try:
            self._save(self._path)
            self._saved = self._state()
        except (SolverError, InputError) as error:
            if not self._has_warned:
                warn(self._comm, f"{error}. The scenarios' results are not affected.")
            self._has_warned = True
        self._due = start + (time.monotonic() - start) / _SAVING_SHARE


def save(
    path: Path,
    sweep: Sweep,
    snapshots: Snapshots,
    reduction: Reduction | None,
    about: Mapping[str, Any],
) -> None:
    """Write beside `path` and rename, so that it appears whole or not at all. Collective."""
    arrays: dict[str, Any] = {
        f"run{n}_{name}": value
        for n, run in enumerate(snapshots.runs)
        for name, value in vars(run).items()
    }
    if reduction is not None:
        modes, samples = reduction.modes, reduction.samples
        arrays |= {
            "modes": modes.vectors,
            "singular_values": modes.values,
            **vars(reduction.ranges),
        }
        for number, sample in enumerate([samples.solved, None, *samples.outputs]):
            if sample is not None:
                arrays |= {f"sample{number}_{name}": value for name, value in vars(sample).items()}
    manifest = {"format": _FORMAT, "version": FORMAT_VERSION, "runs": len(snapshots.runs), **about}
    arrays |= {"manifest": json.dumps(manifest), "probe": _probe(sweep, snapshots)}
    vectors = {"library": np.vstack(snapshots.basis.blocks).T, "fixed": snapshots.fixed.T}
    gathered = StateExchange(sweep.equation.u.function_space, None).gather(vectors, arrays)

    def write() -> None:
        if path.exists() and not _is_a_model(path):
            raise InputError(f"{path} exists, and is not a reduced model: it is left as it is")
        scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
        try:
            with open(scratch, "wb") as file:
                np.savez(file, **(gathered or {}))
                file.flush()
                os.fsync(file.fileno())
            scratch.replace(path)
        except OSError as error:
            raise SolverError(f"the reduced model could not be saved to {path}: {error}") from None
        finally:
            with suppress(OSError):
                scratch.unlink()

    on_root(snapshots.comm, write)


def load(
    path: Path, sweep: Sweep, snapshots: Snapshots, fingerprint: Mapping[str, str], tolerance: float
) -> tuple[Reduction | None, dict[str, Any]]:
    """Fill the snapshots, and return the reduction and what `save` was told. Collective."""
    arrays = None
    with fail_together(snapshots.comm):
        if snapshots.comm.rank == 0:
            arrays = _read(path, fingerprint)
    vectors, shared = StateExchange(sweep.equation.u.function_space, None).scatter(arrays)
    manifest = json.loads(str(shared["manifest"]))
    snapshots.basis.blocks.append(vectors["library"].T.copy())
    for number in range(manifest["runs"]):
        names = {field.name: f"run{number}_{field.name}" for field in fields(TrainingRun)}
        values = {name: shared[key] for name, key in names.items() if key in shared}
        values |= {"size": float(values["size"]), "is_whole": bool(values.get("is_whole", True))}
        snapshots.runs.append(TrainingRun(**values))
    saved = shared["probe"]
    if vectors["fixed"].T.shape == snapshots.fixed.shape and snapshots.fits(sweep):
        snapshots.fixed[: snapshots.lift_count] = vectors["fixed"].T[: snapshots.lift_count]
        probe = _probe(sweep, snapshots)
        if (
            probe.shape == saved.shape
            and (
                np.abs(probe - saved) <= 1e-6 * np.abs(saved).max(axis=1, keepdims=True, initial=0)
            ).all()
        ):
            return _reduction(shared, sweep, snapshots, tolerance), manifest
    raise _refusal(path, "is stale: its form, loading, outputs or initial state were different")


def _reduction(
    arrays: Mapping[str, Any], sweep: Sweep, snapshots: Snapshots, tolerance: float
) -> Reduction | None:
    if "modes" not in arrays:
        return None

    def sample(number: int) -> Sample | None:
        names = arrays.get(f"sample{number}_names")
        return None if names is None else Sample(names, arrays[f"sample{number}_weights"])

    solved, _, *outputs = map(sample, range(2 + len(sweep.outputs)))
    assert solved is not None
    modes = PodBasis(snapshots, arrays["modes"], arrays["singular_values"])
    ranges = Ranges(arrays["low"], arrays["high"])
    return Reduction(sweep, snapshots, modes, Samples(solved, outputs), ranges, tolerance)


def _probe(sweep: Sweep, snapshots: Snapshots) -> Any:
    """Rows of numbers that change with the form, its functions, the loading and the outputs."""
    if not snapshots.runs:
        return np.empty((0, 0))
    run, basis = snapshots.runs[0], snapshots.basis
    sweep.set_constants(run.constants[-1])
    state = (
        basis.fields(run.coordinates[-1])
        + run.boundaries[-1] @ snapshots.fixed[: snapshots.lift_count]
    )
    for function, field in zip(sweep.states[1:], sweep.initial * 2, strict=False):
        assign(function, field)
    outputs = sweep.outputs_at(0.9 * state)
    columns = sweep.equation.loading.columns
    loads = [
        sweep.form.assemble_vector(),
        columns @ np.ones(columns.shape[1]),
        *sweep.boundary_shapes(),
    ]
    loads[2:] = map(snapshots.product, loads[2:])
    rows = basis.tested(np.array(loads))[:, :8]
    return np.vstack([rows, np.outer(outputs, np.ones(rows.shape[1]))])


def _read(path: Path, fingerprint: Mapping[str, str]) -> dict[str, Any]:
    try:
        with np.load(path, allow_pickle=False) as file:
            manifest = json.loads(str(file["manifest"]))
            if manifest["format"] != _FORMAT:
                raise _refusal(path, "is something else")
            if manifest["version"] > FORMAT_VERSION:
                raise InputError(
                    f"the reduced model in {path} has the newer format version "
                    f"{manifest['version']}, and this release reads up to {FORMAT_VERSION}. "
                    "Upgrade cem_dolfinx."
                )
            for name in {**fingerprint, **manifest["fingerprint"]}:
                if manifest["fingerprint"].get(name) != fingerprint.get(name):
                    raise _refusal(path, f"is stale: it was trained with a different {name}")
            return dict(file)
    except InputError:
        raise
    except (
        OSError,
        ValueError,
        KeyError,
        TypeError,
        EOFError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise _refusal(path, f"is missing, damaged or cut short ({error})") from None


def _is_a_model(path: Path) -> bool:
    try:
        with np.load(path, allow_pickle=False) as file:
            return bool(json.loads(str(file["manifest"]))["format"] == _FORMAT)
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        return False


def _refusal(path: Path, reason: str) -> InputError:
    return InputError(f"the reduced model in {path} {reason}. Delete it, or name another file.")
