"""All the files of one run, from its first step to its summary."""

import json
from collections.abc import Mapping
from pathlib import Path

from cem_dolfinx.case.eclipse.whole.model import DeckConventions
from cem_dolfinx.flow.discrete.pressure_field import CellField, FlowField
from cem_dolfinx.flow.model import CornerPointGrid, FlowModel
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
from cem_dolfinx.output.series import FieldSeries
from cem_dolfinx.output.summary import Summary, write_summary
from cem_dolfinx.output.vtk import suffix_for, write_grid


class Results:
    """Construction touches no file, so every rank can ask what a step needs; rank 0 writes.

    After `open`, nothing changes until `begin`: bad input found in between costs no results.
    """

    def __init__(
        self,
        path: Path,
        model: FlowModel,
        identity: RunIdentity,
        every: int,
        deck: DeckConventions | None = None,
    ) -> None:
        self._path, self._model, self._identity = path, model, identity
        methods = ("cem", "fine") if identity.method == "both" else (identity.method,)
        self.series = FieldSeries(path, model, every)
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
        patterns += [names.SERIES_FILES[suffix_for(model)]]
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
        step = self.resumed.step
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
        return bool(self._arrays) or self.series.includes(step)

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
            self.series.write(step, pressures)
            for method, files in self._eclipse.items():
                files.add_pressures(step, pressures[method].at_centres())

    def add_checkpoint(self, step: int, states: Mapping[str, State]) -> None:
        checkpoint = Checkpoint(step, {**states, "history": self._history.state()})
        write_checkpoint(self._path / names.CHECKPOINT, self._identity, checkpoint)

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
            cellwise = {"error_indicator": indicators, **rock_fields(model)}
            write_grid(
                path / names.INDICATOR_FIELD[suffix_for(model)], model, nodal={}, cellwise=cellwise
            )
            draw_indicators(path / names.INDICATOR_FIGURE, model, indicators)

    def add_summary(self, summary: Summary) -> None:
        """The last file to be written: it marks a finished run."""
        write_summary(self._path / names.SUMMARY, summary)

    def close(self) -> None:
        self._folder.release()
