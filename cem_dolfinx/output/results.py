"""All the files of one run, from its first step to its summary."""

import json
import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from cem_dolfinx.case import Case
from cem_dolfinx.case.messages import warn
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.discrete.pressure_field import CellField, FlowField
from cem_dolfinx.flow.model import CellRange, CornerPointGrid, FlowModel
from cem_dolfinx.flow.report import StepReport
from cem_dolfinx.output import folder as names
from cem_dolfinx.output.arrays import GrowingArray
from cem_dolfinx.output.checkpoint import (
    Checkpoint,
    RunIdentity,
    State,
    read_checkpoint,
    refusal,
    write_checkpoint,
)
from cem_dolfinx.output.eclipse import EclipseFiles
from cem_dolfinx.output.fields import Floats, rock_fields
from cem_dolfinx.output.folder import OutputFolder
from cem_dolfinx.output.history import History
from cem_dolfinx.output.measures import Measures
from cem_dolfinx.output.outcome import Outcome, outcomes
from cem_dolfinx.output.pieces import MOST_CELLS, Piece, folder_of, index_of
from cem_dolfinx.output.report import write_report
from cem_dolfinx.output.series import FieldSeries
from cem_dolfinx.output.summary import Summary, write_summary
from cem_dolfinx.output.vtk import suffix_for, write_grid
from cem_dolfinx.output.well_test import tested_periods, write_well_test


class Results:
    """Construction touches no file, so every rank can ask what a step needs. Rank 0 writes,
    but for the methods with a `piece`, which every rank calls.

    After `open`, nothing changes until `begin`: bad input found in between costs no results. Nor
    does a run that fails: beside an earlier one's results, it writes to a folder of its own.
    """

    def __init__(self, path: Path, case: Case, identity: RunIdentity) -> None:
        model, pieces = case.model, case.output_pieces
        self._case, self._model, self._identity = case, model, identity
        self._methods = ("cem", "fine") if identity.method == "both" else (identity.method,)
        self._measures = Measures(model, self._methods)
        is_large = math.prod(model.grid.cells) > MOST_CELLS
        self.write_to(path, in_pieces=is_large if pieces is None else pieces)
        self.resumed: Checkpoint | None = None
        self._out = self._folder = OutputFolder(path, self._patterns())

    def write_to(self, path: Path, *, in_pieces: bool) -> None:
        """`open` settles both on rank 0, and the other ranks must be told."""
        model, methods, self.path = self._model, self._methods, path
        self.series = FieldSeries(path, model, self._case.output_every, self._case.shown.heads)
        self.series.in_pieces = in_pieces
        self._history = History(path, model, methods)
        shape = tuple(count + (model.scheme == "elements") for count in model.grid.cells)
        self._arrays = {
            method: GrowingArray(path / names.ARRAYS[method], shape)
            for method in (methods if self._identity.arrays else ())
        }
        self._eclipse = {
            method: EclipseFiles(path, method, self._case)
            for method in (methods if isinstance(model.grid, CornerPointGrid) else ())
        }

    def _patterns(self) -> list[str]:
        suffix = suffix_for(self._model)
        patterns = [names.SUMMARY, names.CHECKPOINT, names.SERIES, names.SLICE_FIGURE]
        patterns += names.PIECE_FILES if self.series.in_pieces else [names.SERIES_FILES[suffix]]
        patterns += [name for method in self._eclipse for name in names.ECLIPSE[method]]
        patterns += [names.ARRAYS[method] for method in self._arrays]
        patterns += [names.REPORT, *(names.TABLES[table.kind] for table in self._history.tables)]
        if self._history.tables:
            patterns.append(names.HISTORY_FIGURE)
        if tested_periods(self._model):
            patterns += names.WELL_TEST
        if "cem" in self._methods:
            patterns += [names.INDICATOR_FIELD[suffix], names.INDICATOR_FIGURE]
        return patterns

    def open(self, *, resume: bool) -> int:
        """Reserve the folder, and return the number of steps that need not be taken again."""
        self._out.reserve()
        if resume and (found := self._checkpoint()):
            self._folder, self.resumed = found
            self.write_to(self._folder.path, in_pieces=bool(self.resumed.shards))
            self._out.patterns = self._folder.patterns = self._patterns()
            self._refuse_losses(self.resumed.step)
            return self.resumed.step
        if self._out.holds_work():
            self._folder = self._out.unfinished()
            self._folder.refuse_foreign_files()
            self.write_to(self._folder.path, in_pieces=self.series.in_pieces)
        return 0

    def _checkpoint(self) -> tuple[OutputFolder, Checkpoint] | None:
        """That of a run which is to replace an earlier one, or else that of the earlier one."""
        later, refusals = self._out.unfinished(), []
        for folder in (later, self._out):
            if (path := folder.path / names.CHECKPOINT).exists():
                try:
                    return folder, read_checkpoint(path, self._identity)
                except InputError as error:
                    refusals.append(error)
        stopped_at_once = later.has_begun() and not (later.path / names.CHECKPOINT).exists()
        if refusals and not stopped_at_once:
            raise refusals[0]
        return None

    def _refuse_losses(self, step: int) -> None:
        """The checkpoint's own step and the grid are written again; earlier steps cannot be."""
        lost = self.series.lost(step - 1)
        lost += [array.path for array in self._arrays.values() if not array.holds(step)]
        count = self.series.count_up_to(step - 1)
        lost += [files.restart_path for files in self._eclipse.values() if not files.holds(count)]
        if lost and self.finished_summary() is None:
            raise refusal(lost[0], "is missing or cut short")

    def finished_summary(self) -> Summary | None:
        """The summary, if the run to resume had come to its end."""
        if self.resumed is None or self.resumed.step < len(self._model.step_sizes):
            return None
        try:
            summary: Summary = json.loads((self.path / names.SUMMARY).read_bytes())
        except (OSError, ValueError):
            return None
        return summary

    def begin(self) -> None:
        """Delete an earlier run's results, or, on resuming, the fields from the checkpoint on."""
        if self.resumed is None:
            self._folder.clear()
            self._history.start({})
            self._measures.start({}, 0)
            for array in self._arrays.values():
                array.start()
            for files in self._eclipse.values():
                files.start()
        else:
            self.series.rewind(self.resumed.step - 1)
            self._history.start(self.resumed.states.get("history", {}))
            self._measures.start(self.resumed.states.get("measures", {}), self.resumed.step + 1)
            self._folder.claim()
            if self._eclipse and "measures" not in self.resumed.states:
                warn(
                    "an older release began this run, so its steps so far have no averages: they "
                    "are empty in report.csv, and 0 in Eclipse's summary"
                )
            for array in self._arrays.values():
                array.rewind(self.resumed.step)
            for files in self._eclipse.values():
                files.rewind(self.series.count_up_to(self.resumed.step - 1))

    def needs_pressures(self, step: int) -> bool:
        """Whether rank 0 needs the whole fields."""
        is_written = bool(self._eclipse) or not self.series.in_pieces
        return bool(self._arrays) or (is_written and self.series.includes(step))

    def needs_cell_pressures(self, step: int) -> bool:
        """Whether it needs them without the rest of the fields, for Eclipse's summary."""
        return bool(self._eclipse) and not self.needs_pressures(step)

    def piece(self, rank: int, box: CellRange, model: FlowModel, boxes: list[CellRange]) -> Piece:
        return Piece(self.path, rank, self._model.grid, box, model, boxes)

    def add_step(
        self,
        step: int,
        reports: Mapping[str, StepReport],
        pressures: Mapping[str, FlowField],
        in_cells: Mapping[str, Floats],
    ) -> None:
        """The mappings are by method. Step 0 has no reports, nor has one that is written again."""
        if reports:
            self._history.add(reports)
        if reports or not step:
            in_cells = in_cells or {
                method: field.at_centres() for method, field in pressures.items()
            }
            self._measures.add(self._history.times[step - 1] if step else 0.0, reports, in_cells)
        for method, array in self._arrays.items():
            field = pressures[method]
            array.append(field.pressures if isinstance(field, CellField) else field.nodal)
        if self.series.includes(step):
            if self.series.in_pieces:
                self.series.add_to_index(step)
            else:
                self.series.write(step, pressures)
            for method, files in self._eclipse.items():
                files.add_pressures(step, pressures[method].at_centres())

    def add_shard(self, piece: Piece, step: int, states: Mapping[str, State]) -> None:
        """The rows of a checkpoint that is yet to be added. Rank 0's go into that itself."""
        if piece.rank:
            path = self._shard(piece.rank, step)
            path.parent.mkdir(parents=True, exist_ok=True)
            write_checkpoint(path, self._identity, Checkpoint(step, states, 1))

    def add_checkpoint(self, step: int, states: Mapping[str, State], shards: int = 0) -> None:
        own = {"history": self._history.state(), "measures": self._measures.state()}
        checkpoint = Checkpoint(step, {**states, **own}, shards)
        write_checkpoint(self.path / names.CHECKPOINT, self._identity, checkpoint)
        for path in self.path.glob(f"{names.PIECES}/*/checkpoint_*.npz") if shards else ():
            if path.name != self._shard(0, step).name:
                path.unlink()

    def resumed_states(self, step: int, shards: range) -> dict[str, State]:
        """What this rank has read of the checkpoint, with the rows of some further shards."""
        states = {name: dict(s) for name, s in self.resumed.states.items()} if self.resumed else {}
        for shard in filter(None, shards):
            for owner, rows in read_checkpoint(
                self._shard(shard, step), self._identity
            ).states.items():
                own = states.setdefault(owner, {})
                own |= {n: np.concatenate([own.get(n, a[:0]), a]) for n, a in rows.items()}
        return states

    def _shard(self, rank: int, step: int) -> Path:
        return folder_of(self.path, rank) / f"checkpoint_{step:05d}.npz"

    def add_indicators(self, indicators: Floats, piece: Piece | None = None) -> None:
        model = piece.model if piece else self._model
        path = self.path / names.INDICATOR_FIELD[suffix_for(model)]
        cellwise = {"error_indicator": indicators, **rock_fields(model, is_piece=piece is not None)}
        if piece is None:
            write_grid(path, model, nodal={}, cellwise=cellwise)
        else:
            piece.write(index_of(path), nodal={}, cellwise=cellwise)

    def add_closing_fields(
        self, pressures: Mapping[str, FlowField], indicators: Floats | None
    ) -> None:
        """The report, the pictures, the error indicators, and the summary in Eclipse's format."""
        # Matplotlib is slow to import, and only one rank draws.
        from cem_dolfinx.output.curves import draw_history, draw_well_test
        from cem_dolfinx.output.slices import draw_indicators, draw_slices

        path, model, shown, runs = self.path, self._model, self._case.shown, self.outcomes()
        for method, files in self._eclipse.items():
            files.write_summary(runs[method])
        write_report(path / names.REPORT, self._case, runs)
        draw_slices(path / names.SLICE_FIGURE, model, pressures, shown)
        if self._history.tables:
            draw_history(path / names.HISTORY_FIGURE, shown, runs)
        if tested_periods(model):
            table, figure = names.WELL_TEST
            write_well_test(path / table, shown, runs)
            draw_well_test(path / figure, shown, runs)
        if indicators is not None:
            if not self.series.in_pieces:
                self.add_indicators(indicators)
            draw_indicators(path / names.INDICATOR_FIGURE, model, indicators, shown)

    def outcomes(self) -> dict[str, Outcome]:
        return outcomes(self._model, self._history, self._measures)

    def add_summary(self, summary: Summary) -> None:
        """The last file to be written: it marks a finished run."""
        write_summary(self.path / names.SUMMARY, summary)

    def publish(self) -> None:
        """Let a finished run replace the earlier one, if there is one."""
        if self._folder is not self._out:
            self._out.take_over(self._folder)

    def close(self) -> None:
        self._out.release()
