"""What the wells, the pressure boundaries and the probes did at each step, as CSV tables."""

import csv
import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from pathlib import Path

import numpy as np

from cem_dolfinx.flow.model import FlowModel
from cem_dolfinx.flow.report import StepReport
from cem_dolfinx.output.fields import Floats
from cem_dolfinx.output.files import append, replacing
from cem_dolfinx.output.folder import TABLES

RATE, PRESSURE = "rate_m3_per_s", "pressure_pa"

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@dataclass
class Table:
    """The `quantities` of all places of one kind. Each step is `[method, place, quantity]`."""

    kind: str
    places: Sequence[str]
    quantities: Sequence[str]
    steps: list[Floats] = field(default_factory=list)


class History:
    """One table for each kind of place that the model has."""

    def __init__(self, folder: Path, model: FlowModel, methods: Sequence[str]) -> None:
        self._folder, self.methods = folder, methods
        self.times = [float(time) for time in accumulate(model.step_sizes)]
        tables = (
            Table("well", [well.name for well in model.wells], (RATE, PRESSURE)),
            Table("face", list(model.boundary), (RATE,)),
            Table("probe", list(model.probes), (PRESSURE,)),
        )
        self.tables = [table for table in tables if table.places]

    def start(self, earlier: Mapping[str, Floats]) -> None:
        """Write the tables anew, with the steps of an earlier `state`."""
        for table in self.tables:
            table.steps = list(earlier.get(table.kind, ()))
            with replacing(self._folder / TABLES[table.kind]) as file:
                header = ",".join(["step", "time_s", "method", table.kind, *table.quantities])
                file.write(f"{header}\n".encode())
                for index in range(len(table.steps)):
                    file.write(as_csv(self._rows(table, index)))

    def add(self, reports: Mapping[str, StepReport]) -> None:
        """Add a step, given the report of each method."""
        for table in self.tables:
            values = [
                [_values(reports[method], table.kind, place) for place in table.places]
                for method in self.methods
            ]
            table.steps.append(np.array(values))
            rows = self._rows(table, len(table.steps) - 1)
            append(self._folder / TABLES[table.kind], as_csv(rows))

    def state(self) -> dict[str, Floats]:
        return {table.kind: np.array(table.steps) for table in self.tables}

    def _rows(self, table: Table, index: int) -> Iterator[list[object]]:
        for method, by_place in zip(self.methods, table.steps[index].tolist(), strict=True):
            for place, values in zip(table.places, by_place, strict=True):
                yield [index + 1, self.times[index], method, as_text(place), *values]


def _values(report: StepReport, kind: str, place: str) -> list[float]:
    if kind == "well":
        return [report.well_rates[place], report.well_pressures[place]]
    return [(report.boundary_rates if kind == "face" else report.probe_pressures)[place]]


def as_text(name: str) -> str:
    """A spreadsheet would run a name like `=A1` as a formula, even in quotes."""
    return f"'{name}" if name.lstrip(" ").startswith(_FORMULA_STARTS) else name


def as_csv(rows: Iterable[list[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()
