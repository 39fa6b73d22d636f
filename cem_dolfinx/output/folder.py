"""The output folder: who may write to it, and which of its files a new run may delete."""

import fcntl
import os
import shutil
import tempfile
import time
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from cem_dolfinx.errors import InputError
from cem_dolfinx.output.files import replacing

SUMMARY = "summary.json"
CHECKPOINT = "checkpoint.npz"
SERIES = "fields.pvd"
SERIES_FILES = {suffix: f"fields/step_*{suffix}" for suffix in (".vtr", ".vtu")}
INDICATOR_FIELD = {suffix: f"indicators{suffix}" for suffix in SERIES_FILES}
PIECES = "pieces"
PIECE_FILES = (
    *("fields/step_*.pvt[ru]", "indicators.pvt[ru]"),
    *(f"{PIECES}/*/{name}" for name in ("checkpoint_*.npz", "step_*.vt[ru]", "indicators.vt[ru]")),
)
INDICATOR_FIGURE = "indicators.png"
SLICE_FIGURE = "slices.png"
HISTORY_FIGURE = "history.png"
REPORT = "report.csv"
WELL_TEST = "well_test.csv", "well_test.png"
ARRAYS = {"cem": "pressure_cem.npy", "fine": "pressure_fine.npy"}
ECLIPSE = {
    method: [
        f"{method.upper()}.{suffix}" for suffix in ("SMSPEC", "UNSMRY", "UNRST", "EGRID", "INIT")
    ]
    for method in ARRAYS
}
TABLES = {"well": "wells.csv", "face": "boundaries.csv", "probe": "probes.csv"}
UNFINISHED = "unfinished"
SCENARIO_FILES = ("scenarios.csv", "scenarios.png")
STUDY_CHECKPOINT = "study.checkpoint"
INCLUDED = "include"  # what a deck or a case file that a study writes refers to
STUDY_FILES = (
    *(STUDY_CHECKPOINT, "forecast.csv", "forecast.png", "members.csv", "ranking.csv"),
    *("ranking.png", "fit.csv", "fit.png", "parameters.csv", "factors.vt[ru]", "rates.csv"),
    *("MATCHED.DATA", "MATCHED.toml", "OPTIMISED.DATA", "OPTIMISED.toml", "GRID.INC"),
    f"{INCLUDED}/*",
)

# Deleted in this order, so that a file never outlives what it vouches for.
_RESULTS = (
    *(SUMMARY, CHECKPOINT, SERIES, *SERIES_FILES.values(), *PIECE_FILES),
    *(*INDICATOR_FIELD.values(), INDICATOR_FIGURE, SLICE_FIGURE, HISTORY_FIGURE),
    *ARRAYS.values(),
    *(*TABLES.values(), REPORT, *WELL_TEST),
    *SCENARIO_FILES,
    *STUDY_FILES,
    *(name for names in ECLIPSE.values() for name in names),
)
_LEDGER = ".cem-dolfinx-files"  # tells an earlier run's wells.csv from one of the user's
_MOVING = ".cem-dolfinx-moving"  # the results to be replaced are gone, and new ones are arriving
_LOCK_PATIENCE = 3.0  # seconds; the ranks of a killed run take a moment to go


class OutputFolder:
    """A folder into which one run writes the files that match `patterns`."""

    def __init__(self, path: Path, patterns: Collection[str]) -> None:
        self.path, self.patterns = path, patterns
        self._descriptor: int | None = None
        self._created = False

    def reserve(self) -> None:
        """Lock the folder and make sure that the run can write there. Changes no file."""
        try:
            self._created = not self.path.exists()
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock()
            with tempfile.TemporaryFile(dir=self.path, buffering=0) as probe:
                probe.write(b"\0")
            self.refuse_foreign_files()
        except OSError as error:
            reason = "it is a file" if self.path.is_file() else error.strerror
            raise InputError(f"--out: cannot write to the folder {self.path}: {reason}") from None

    def refuse_foreign_files(self) -> None:
        earlier = self._earlier_patterns()
        if STUDY_CHECKPOINT in earlier and STUDY_CHECKPOINT not in self.patterns:
            raise InputError(f"--out: {self.path} holds a study's results. Name another folder.")
        for pattern in self.patterns:
            if pattern not in earlier and (foreign := next(self.path.glob(pattern), None)):
                raise InputError(
                    f"--out: this run would overwrite {foreign}, which is not from an earlier run "
                    "in that folder. Move it away, or name another folder."
                )

    def clear(self) -> None:
        """Delete an earlier run's results, and nothing else."""
        self.path.mkdir(exist_ok=True)
        (self.path / _MOVING).unlink(missing_ok=True)
        for pattern in self._earlier_patterns():
            for path in self.path.glob(pattern):
                path.unlink()
        self._write_ledger(self.patterns)

    def claim(self) -> None:
        """On resuming: the release that began the run may have written fewer kinds of file."""
        self._write_ledger(dict.fromkeys([*self._earlier_patterns(), *self.patterns]))

    def holds_work(self) -> bool:
        """Whether an earlier run has finished here, or can be resumed."""
        marks = {SUMMARY, CHECKPOINT}.intersection(self._earlier_patterns())
        return any((self.path / name).exists() for name in marks)

    def unfinished(self) -> "OutputFolder":
        """Where a run writes until it can replace an earlier one."""
        return OutputFolder(self.path / UNFINISHED, self.patterns)

    def has_begun(self) -> bool:
        return (self.path / _LEDGER).exists()

    def take_over(self, finished: "OutputFolder") -> None:
        """Replace the results by those of another folder. After a kill, it can be repeated."""
        if not (mark := finished.path / _MOVING).exists():
            self.clear()
            mark.touch()
        for pattern in reversed(_RESULTS):
            for path in list(finished.path.glob(pattern)) if pattern in self.patterns else ():
                target = self.path / path.relative_to(finished.path)
                target.parent.mkdir(parents=True, exist_ok=True)
                shutil.move(path, target)
        for name in (_LEDGER, _MOVING):
            (finished.path / name).unlink(missing_ok=True)
        for folder, _, _ in os.walk(finished.path, topdown=False):
            with suppress(OSError):
                os.rmdir(folder)

    def release(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None
        if self._created:
            with suppress(OSError):
                self.path.rmdir()  # succeeds only if the run wrote nothing

    def _write_ledger(self, patterns: Collection[str]) -> None:
        with replacing(self.path / _LEDGER) as file:
            file.write("".join(f"{pattern}\n" for pattern in patterns).encode())

    def _earlier_patterns(self) -> list[str]:
        ledger = self.path / _LEDGER
        listed = ledger.read_bytes().split() if ledger.exists() else []
        return [pattern for pattern in _RESULTS if pattern.encode() in listed]

    def _lock(self) -> None:
        self._descriptor = os.open(self.path, os.O_RDONLY)
        deadline = time.monotonic() + _LOCK_PATIENCE
        while _locked_elsewhere(self._descriptor):
            if time.monotonic() > deadline:
                self._created = False
                raise InputError(f"--out: another run is writing to {self.path}")
            time.sleep(0.1)


def _locked_elsewhere(descriptor: int) -> bool:
    """Try to take the lock. Some network file systems have none, and there the run goes on."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False
