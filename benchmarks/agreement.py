"""Whether 1, 2, 5 and 8 ranks give one answer, in both schemes, with wells and a tolerance.

    python benchmarks/agreement.py [CELLS ...]

Each number of ranks builds and saves a basis, and is stopped after three steps. The next loads that
basis and resumes that run. They write in pieces, and their coarse vectors are distributed however
few. The reference is an unbroken run on one rank, with neither.
"""

import json
import os
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from unittest import mock

import numpy as np
from running import SHARING_CORES, channel_case, header, launch, row

from cem_dolfinx.blocks import sharing
from cem_dolfinx.cli import main
from cem_dolfinx.errors import SolverError
from cem_dolfinx.flow import Run
from cem_dolfinx.output.results import Results

RANKS, SCHEMES = (1, 2, 5, 8), ("elements", "two-point")
SETTINGS = (
    "time.steps=6",
    "multiscale.tolerance=5e-4",
    "multiscale.layers=1",
    "multiscale.global_loads=2",
)


def command(case: Path, scheme: str, name: object, *options: str) -> int:
    out, basis = (case.parent / f"{kind} {scheme} {name}" for kind in ("out", "basis"))
    settings = [f"--set={each}" for each in (*SETTINGS, f"solver.scheme={scheme}")]
    files = str(case), f"--out={out}", f"--basis={basis}", "--arrays"
    with mock.patch.object(Results, "add_closing_fields"):  # the pictures take longer than the run
        return main(["run", *files, *settings, *options])


def stage(case: Path, begun: int, resumed: int) -> None:
    """On each rank. 0 stands for no run."""
    advance = Run.advance

    def advance_or_stop(run: Run):
        if run.step == 3:
            raise SolverError("stopped")
        return advance(run)

    with mock.patch.object(sharing, "WHOLE_LIMIT", 0):
        for scheme in SCHEMES:
            with mock.patch.object(Run, "advance", advance_or_stop):
                assert not begun or command(case, scheme, begun, "--set=output.pieces=true") == 1
            assert not resumed or command(case, scheme, resumed, "--resume") == 0


def differences(
    folder: Path, cells: tuple[int, ...], start: Callable, counts: tuple[int, ...] = RANKS
) -> Iterator[tuple]:
    """Of the pressures over their range, and of the estimates. `start` is like `launch`."""
    case = channel_case(folder, cells, 1e4, "wells")
    with warnings.catch_warnings(action="ignore"):
        assert not any(command(case, scheme, "whole") for scheme in SCHEMES)
    for ranks, begun, resumed in zip((*counts, 1), (*counts, 0), (0, *counts), strict=True):
        start(ranks, __file__, "stage", case, begun, resumed)
        for scheme in SCHEMES if resumed else ():
            outs = [folder / f"out {scheme} {name}" for name in ("whole", resumed)]
            exact, found = (np.load(out / "pressure_cem.npy") for out in outs)
            runs = [json.loads((out / "summary.json").read_text())["cem"] for out in outs]
            assert runs[1]["basis_loaded"]
            estimates = [run["estimated_energy_error"] for run in runs]
            added = sum(each["added"] for each in runs[1]["enrichment"])
            gaps = np.abs(found - exact).max() / np.ptp(exact), abs(estimates[1] / estimates[0] - 1)
            yield scheme, resumed, ranks, added, *map(float, gaps)


if __name__ == "__main__":
    if sys.argv[1:2] == ["stage"]:
        stage(Path(sys.argv[2]), *map(int, sys.argv[3:]))
        sys.exit()
    os.environ |= SHARING_CORES
    with tempfile.TemporaryDirectory() as scratch:
        shape = tuple(map(int, sys.argv[1:])) or (32, 24, 16)
        rows = list(differences(Path(scratch), shape, launch))
    header("Scheme", "Built on", "Resumed on", "Functions added", "Pressures", "Estimates")
    for each in rows:
        row(*each)
