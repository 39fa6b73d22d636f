"""`report.csv`: a row for each step and method, with a column for each result, in shown units."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cem_dolfinx.case import Case
from cem_dolfinx.case.eclipse.units import Units
from cem_dolfinx.case.presentation import Presentation, Unit
from cem_dolfinx.output.fields import Floats
from cem_dolfinx.output.files import replacing
from cem_dolfinx.output.history import as_csv, as_text
from cem_dolfinx.output.outcome import Outcome
from cem_dolfinx.output.vectors import Vector, summary_vectors

_DIGITS = 9


class Column(NamedTuple):
    title: str
    unit: Unit
    values: Floats

    @property
    def heading(self) -> str:
        """In the letters that any spreadsheet reads."""
        unit = self.unit.name.replace("³", "3")
        return as_text(f"{self.title} [{unit}]" if unit else self.title)


def write_report(path: Path, case: Case, outcomes: Mapping[str, Outcome]) -> None:
    shown, rows = case.shown, list[list[object]]()
    for method, outcome in outcomes.items():
        columns = [Column("time", shown.time, outcome.times)]
        columns += _deck_columns(case, outcome) if case.deck else _case_columns(shown, outcome)
        rows = rows or [["method", *["date"] * bool(shown.start), *(c.heading for c in columns)]]
        dates = _dates(shown, outcome.times)
        table = np.transpose([column.unit.of(column.values) for column in columns]).tolist()
        rows += [
            [method, *date, *map(rounded, row)] for date, row in zip(dates, table, strict=True)
        ]
    with replacing(path) as file:
        file.write(as_csv(rows))


def rounded(value: float) -> object:
    """Without the noise of a change of units. No value is an empty cell."""
    return float(f"{value:.{_DIGITS}g}") + 0.0 if np.isfinite(value) else ""


def _dates(shown: Presentation, times: Floats) -> list[list[str]]:
    if shown.start is None:
        return [[]] * len(times)
    dates = [shown.date(round(time)).isoformat(" ", "seconds") for time in times]
    length = 10 if all(date.endswith("00:00:00") for date in dates) else None
    return [[date[:length]] for date in dates]


def _deck_columns(case: Case, outcome: Outcome) -> Iterator[Column]:
    """Those that SUMMARY asks for, or all if it asks for none."""
    assert case.deck is not None
    shown, system, asked = case.shown, case.deck.unit_system, case.vectors.requests
    units: dict[str, Any] = vars(shown) | {
        "water": Unit("stb" if system == "FIELD" else "sm³", Units.of(system).volume),
        "number": Unit("", 1.0),
    }
    for vector in summary_vectors(outcome, case.deck.phase, case.vectors):
        if not asked or vector.keyword in (*asked, "FPR", "BPR"):
            yield Column(_title(vector, outcome), units[vector.quantity], vector.values)


def _title(vector: Vector, outcome: Outcome) -> str:
    place = vector.name or str(vector.number or "")
    if vector.keyword == "BPR":
        cell = np.unravel_index(vector.number - 1, outcome.model.grid.cells, order="F")
        place = ",".join(str(index + 1) for index in cell)
    return f"{vector.keyword}:{place}" if place else vector.keyword


def _case_columns(shown: Presentation, outcome: Outcome) -> Iterator[Column]:
    model = outcome.model

    def levels(name: str, pressures: Floats) -> Iterator[Column]:
        yield Column(f"{name} {shown.pressure_name}", shown.pressure, pressures)
        if shown.heads:
            unit = shown.pressure._replace(zero=0.0)
            yield Column(f"{name} drawdown", unit, pressures[0] - pressures)

    if not shown.is_graded:
        yield from levels("average", outcome.mean_pressures[:, 0])
    if shown.is_gas:
        yield Column("in place", shown.volume, outcome.in_place[:, 0])
    for number, well in enumerate(model.wells):
        yield from levels(well.name, outcome.well_pressures[:, number])
        yield Column(f"{well.name} rate", shown.rate, outcome.well_rates[:, number])
    for face, rates in zip(model.boundary, outcome.face_rates.T, strict=True):
        yield Column(f"{face} rate", shown.rate, rates)
    for name, pressures in zip(model.probes, outcome.probe_pressures.T, strict=True):
        yield from levels(name, pressures)
