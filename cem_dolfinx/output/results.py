"""All the files of one run, from its first step to its summary."""

import json
import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from cem_dolfinx.case.eclipse.whole.model import DeckConventions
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
from cem_dolfinx.output.pieces import MOST_CELLS, Piece, folder_of, index_of
from cem_dolfinx.output.series import FieldSeries
from cem_dolfinx.output.summary import Summary, write_summary
from cem_dolfinx.output.vtk import suffix_for, write_grid


class Results:
    """Construction touches no file, so every rank can ask what a step needs. Rank 0 writes,
    but for the methods with a `piece`, which every rank calls.

    After `open`, nothing changes until `begin`: bad input found in between costs no results.
    """

    def __init__(
        self,
        path: Path,
        model: FlowModel,
        identity: RunIdentity,
        every: int,
        deck: DeckConventions | None = None,
        pieces: bool | None = None,
    ) -> None:
        self._path, self._model, self._identity = path, model, identity
        methods = ("cem", "fine") if identity.method == "both" else (identity.method,)
        self.series = FieldSeries(path, model, every)
        is_large = math.prod(model.grid.cells) > MOST_CELLS
        self.series.in_pieces = is_large if pieces is None else pieces
        self._history = History(path, model, methods)
        shape = tuple(count + (model.scheme == "elements") for count in model.grid.cells)
        saved = methods if identity.arrays else ()
        self._arrays = {
            method: GrowingArray(path / names.ARRAYS[method], shape) for method in saved
        }
        deck = deck or DeckConventions(phase="GAS" if model.fluid.table else "WATER")
        self._eclipse = {
            method: EclipseFiles(path, method, model, deck)
            for method in (methods if isinstance(model.grid, CornerPointGrid) else ())
        }
        self.resumed: Checkpoint | None = None

        patterns = [names.SUMMARY, names.CHECKPOINT, names.SERIES]
        patterns += (
            names.PIECE_FILES if self.series.in_pieces else [names.SERIES_FILES[suffix_for(model)]]
        )
        patterns += [name for method in self._eclipse for name in names.ECLIPSE[method]]
        patterns += [names.SLICE_FIGURE, *(names.ARRAYS[method] for method in saved)]
        if self._history.tables:
            patterns += [
                names.HISTORY_FIGURE,
                *(names.TABLES[t.kind] for t in self._history.tables),
            ]
        if "cem" in methods:
            patterns += [names.INDICATOR_FIELD[suffix_for(model)], names.INDICATOR_FIGURE]
        self._folder = OutputFolder(path, patterns)

    def open(self, *, resume: bool) -> int:
        """Reserve the folder, and return the number of steps that need not be taken again."""
        self._folder.reserve()
        source = self._path / names.CHECKPOINT
        if not (resume and source.exists()):
            return 0
        self.resumed = read_checkpoint(source, self._identity)
        step, self.series.in_pieces = self.resumed.step, bool(self.resumed.shards)
        lost = self.series.missing(step)
        lost += [array.path for array in self._arrays.values() if not array.holds(step + 1)]
        count = self.series.count_up_to(step)
        lost += [files.restart_path for files in self._eclipse.values() if not files.holds(count)]
        if lost and self.finished_summary() is None:
            raise refusal(lost[0], "is missing or cut short")
        return step

    def finished_summary(self) -> Summary | None:
        """The summary, if the run to resume had come to its end."""
        if self.resumed is None or self.resumed.step < len(self._model.step_sizes):
            return None
        try:
            summary: Summary = json.loads((self._path / names.SUMMARY).read_bytes())
        except (OSError, ValueError):
            return None
        return summary

    def begin(self) -> None:
        """Delete an earlier run's results, or, on resuming, those after the checkpoint."""
        if self.resumed is None:
            self._folder.clear()
            self._history.start({})
            for array in self._arrays.values():
                array.start()
            for files in self._eclipse.values():
                files.start()
        else:
            self.series.rewind(self.resumed.step)
            self._history.start(self.resumed.states.get("history", {}))
            for array in self._arrays.values():
                array.rewind(self.resumed.step + 1)
            for files in self._eclipse.values():
                files.rewind(self.series.count_up_to(self.resumed.step))

    def needs_pressures(self, step: int) -> bool:
        """Whether rank 0 needs the whole fields."""
        is_written = bool(self._eclipse) or not self.series.in_pieces
        return bool(self._arrays) or (is_written and self.series.includes(step))

    def piece(self, rank: int, box: CellRange, model: FlowModel, boxes: list[CellRange]) -> Piece:
        return Piece(self._path, rank, self._model.grid, box, model, boxes)

    def add_step(
        self, step: int, reports: Mapping[str, StepReport], pressures: Mapping[str, FlowField]
    ) -> None:
        """Both mappings are by method. Step 0 has no reports."""
        if reports:
            self._history.add(reports)
        for method, array in self._arrays.items():
            field = pressures[method]
            array.append(field.pressures if isinstance(field, CellField) else field.nodal)
        if self.series.includes(step):
            if self.series.in_pieces:
                self.series.list_up_to(step)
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
        checkpoint = Checkpoint(step, {**states, "history": self._history.state()}, shards)
        write_checkpoint(self._path / names.CHECKPOINT, self._identity, checkpoint)
        for path in self._path.glob(f"{names.PIECES}/*/checkpoint_*.npz") if shards else ():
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
        return folder_of(self._path, rank) / f"checkpoint_{step:05d}.npz"

    def add_indicators(self, indicators: Floats, piece: Piece | None = None) -> None:
        model = piece.model if piece else self._model
        path = self._path / names.INDICATOR_FIELD[suffix_for(model)]
        cellwise = {"error_indicator": indicators, **rock_fields(model, is_piece=piece is not None)}
        if piece is None:
            write_grid(path, model, nodal={}, cellwise=cellwise)
        else:
            piece.write(index_of(path), nodal={}, cellwise=cellwise)

    def add_closing_fields(
        self, pressures: Mapping[str, FlowField], indicators: Floats | None
    ) -> None:
        """The pictures, the error indicators, and the summary in Eclipse's format."""
        # Matplotlib is slow to import, and only one rank draws.
        from cem_dolfinx.output.curves import draw_history
        from cem_dolfinx.output.slices import draw_indicators, draw_slices

        path, model = self._path, self._model
        for files in self._eclipse.values():
            files.write_summary(self._history)
        draw_slices(path / names.SLICE_FIGURE, model, pressures)
        if self._history.tables:
            draw_history(path / names.HISTORY_FIGURE, self._history)
        if indicators is not None:
            if not self.series.in_pieces:
                self.add_indicators(indicators)
            draw_indicators(path / names.INDICATOR_FIGURE, model, indicators)

    def add_summary(self, summary: Summary) -> None:
        """The last file to be written: it marks a finished run."""
        write_summary(self._path / names.SUMMARY, summary)

    def close(self) -> None:
        self._folder.release()
