"""The `scenarios` command: a case and a table of schedules to a table of results. Collective."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from mpi4py import MPI

import numpy as np

from cem_dolfinx.case import Case
from cem_dolfinx.case.messages import listed
from cem_dolfinx.case.schedule_table import read_schedules
from cem_dolfinx.cli.run import require_memory, reservoir_of
from cem_dolfinx.errors import InputError, SolverError
from cem_dolfinx.flow import Scenarios
from cem_dolfinx.output.folder import CHECKPOINT, SCENARIO_FILES, SUMMARY, OutputFolder
from cem_dolfinx.output.scenarios import draw_spread, write_table
from cem_dolfinx.output.terminal import Terminal
from cem_dolfinx.parallel import on_root


@dataclass(frozen=True, kw_only=True)
class ScenarioOptions:
    schedules: Path
    out: Path
    tolerance: float
    basis: Path | None
    trained: Path | None


def run_scenarios(comm: MPI.Comm, terminal: Terminal, case: Case, options: ScenarioOptions) -> None:
    if not 0 < options.tolerance < 1:
        raise InputError(f"--tolerance: {options.tolerance} is not between 0 and 1")
    read = partial(read_schedules, takes_limits=case.formulation != "density")
    table = on_root(comm, lambda: read(options.schedules, case.model, heads=case.shown.heads))
    require_memory(comm, case, "cem")
    folder = OutputFolder(options.out, SCENARIO_FILES)
    try:
        on_root(comm, lambda: _reserve(folder))
        terminal.say(f"{case.path}: {len(table.names):,} scenarios from {options.schedules}")
        with terminal.progress() as progress:
            run = reservoir_of(comm, case).multiscale_run(
                case.multiscale,
                formulation=case.formulation,
                basis=options.basis,
                progress=progress,
            )
            found = run.scenarios(
                well_controls=table.well_controls,
                names=table.names,
                tolerance=options.tolerance,
                trained=options.trained,
                progress=progress,
            )
        on_root(comm, lambda: _write(folder, table.names, found))
    finally:
        folder.release()
    failed = np.flatnonzero(~np.isfinite(found.indicators))
    terminal.list(
        [
            ("In the multiscale space", f"{np.sum(~found.reduced):,}"),
            ("By the reduced model", f"{np.sum(found.reduced):,}"),
            ("Largest indicator", f"{found.indicators.max():.2g}"),
        ]
    )
    terminal.say(f"Results are in {options.out}")
    if len(failed):
        raise SolverError(
            f"{len(failed):,} of {len(table.names):,} scenarios failed, and have an infinite "
            f"indicator: {listed(repr(table.names[n]) for n in failed)}"
        )


def _reserve(folder: OutputFolder) -> None:
    folder.reserve()
    if any((folder.path / name).exists() for name in (SUMMARY, CHECKPOINT)):
        raise InputError(f"--out: {folder.path} holds the results of a run. Name another folder.")


def _write(folder: OutputFolder, names: list[str], found: Scenarios) -> None:
    """Earlier results go only once the new ones are whole."""
    try:
        with TemporaryDirectory(prefix=".cem-dolfinx-", dir=folder.path) as scratch:
            table, figure = (Path(scratch, name) for name in SCENARIO_FILES)
            write_table(table, names, found)
            draw_spread(figure, found)
            folder.clear()
            for path in (table, figure):
                path.replace(folder.path / path.name)
    except OSError as error:
        raise SolverError(f"cannot write to {folder.path}: {error}") from None
