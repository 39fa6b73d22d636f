"""The time series that ParaView opens."""

from collections.abc import Mapping
from itertools import accumulate
from pathlib import Path

from cem_dolfinx.case.groundwater import Heads
from cem_dolfinx.flow.discrete.pressure_field import FlowField, PressureField
from cem_dolfinx.flow.model import FlowModel
from cem_dolfinx.output.fields import flow_fields, in_heads, rock_fields
from cem_dolfinx.output.folder import SERIES, SERIES_FILES
from cem_dolfinx.output.pieces import Piece, files_of, index_of
from cem_dolfinx.output.vtk import (
    add_to_collection,
    is_whole,
    suffix_for,
    write_collection,
    write_grid,
)


class FieldSeries:
    """A file at step 0, at every `every`-th step and at the last, and an index of those written."""

    def __init__(
        self, folder: Path, model: FlowModel, every: int, heads: Heads | None = None
    ) -> None:
        self._folder, self._model, self._heads = folder, model, heads
        self.in_pieces = False
        self._times = [float(time) for time in accumulate(model.step_sizes, initial=0.0)]
        last = len(model.step_sizes)
        self._steps = dict.fromkeys([*range(0, last, every or last), last])

    def includes(self, step: int) -> bool:
        return step in self._steps

    def count_up_to(self, step: int) -> int:
        return sum(written <= step for written in self._steps)

    def write(
        self, step: int, pressures: Mapping[str, FlowField], piece: Piece | None = None
    ) -> None:
        """Add a step, given the pressure of each method. A piece's is not listed yet."""
        model, path = piece.model if piece else self._model, self._folder / self._name(step)
        nodal, cellwise = {}, rock_fields(model, is_piece=piece is not None)
        for method, pressure in pressures.items():
            if isinstance(pressure, PressureField):
                nodal[f"pressure_{method}"] = pressure.nodal
            cellwise |= flow_fields(model, method, pressure)
        if self._heads:
            nodal, cellwise = in_heads(nodal, self._heads), in_heads(cellwise, self._heads)
        if piece is not None:
            piece.write(path, nodal=nodal, cellwise=cellwise)
            return
        path.parent.mkdir(exist_ok=True)
        write_grid(path, model, nodal=nodal, cellwise=cellwise)
        self.add_to_index(step)

    def add_to_index(self, step: int) -> None:
        if step:
            add_to_collection(self._folder / SERIES, self._times[step], self._name(step))
        else:
            self._list_up_to(0)

    def lost(self, step: int) -> list[Path]:
        """The files up to `step` that are not there, or are cut short."""
        paths = (path for n in self._steps if n <= step for path in self._files(n))
        return [path for path in paths if not is_whole(path)]

    def rewind(self, step: int) -> None:
        """Drop what comes after `step`."""
        self._list_up_to(step)
        for path in [path for n in self._steps if n > step for path in self._files(n)]:
            path.unlink(missing_ok=True)

    def _files(self, step: int) -> list[Path]:
        path = self._folder / self._name(step)
        return files_of(path) if self.in_pieces else [path]

    def _name(self, step: int) -> str:
        name = Path(SERIES_FILES[suffix_for(self._model)].replace("*", f"{step:05d}"))
        return (index_of(name) if self.in_pieces else name).as_posix()

    def _list_up_to(self, step: int) -> None:
        members = ((self._times[n], self._name(n)) for n in self._steps if n <= step)
        write_collection(self._folder / SERIES, members)
