"""A CSV table of well schedules, with a row for each change. See docs/scenarios.md."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from cem_dolfinx.arrays import Floats
from cem_dolfinx.case.files import read_text
from cem_dolfinx.case.messages import located, quoted, suggest
from cem_dolfinx.case.units import Kind, si_factor, to_si
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.model import FlowModel

_KINDS = {"from": Kind.TIME, "rate": Kind.RATE, "pressure": Kind.PRESSURE}
_COLUMNS = ("scenario", "well", *_KINDS)
_HEADING = re.compile(r"(.*?)\s*(?:[\[(](.*)[\])])?", re.DOTALL)
_NEAR = 1e-6  # of a step: a time so close to its start is that start


@dataclass(frozen=True)
class ScheduleTable:
    """The arrays are indexed [scenario, step, well], and hold the model's own values elsewhere."""

    names: list[str]
    rates: Floats
    pressures: Floats


def read_schedules(path: Path, model: FlowModel) -> ScheduleTable:
    if not model.wells:
        raise InputError("the case has no wells for the schedules to control")
    starts, wells = np.cumsum([0.0, *model.step_sizes]), [well.name for well in model.wells]
    own = _own_values(model, starts)
    changes: dict[str, dict[tuple[int, int], tuple[str, float]]] = {}
    spellings: dict[str, str] = {}
    content = read_text(path).content
    with located(path):
        for line, row in _rows(content):
            with located(f"line {line}"):
                if row["well"] not in wells:
                    raise InputError(
                        f"no well {quoted(row['well'])}; {suggest(row['well'], wells)}"
                    )
                name = row["scenario"]
                plain = unicodedata.normalize("NFKC", name).casefold().rstrip(".")
                if (first := spellings.setdefault(plain, name)) != name:
                    raise InputError(
                        f"the scenarios {quoted(first)} and {quoted(name)} look like one. Spell "
                        "them alike, or name them apart."
                    )
                place = _step_at(_value(row, "from"), starts), wells.index(row["well"])
                change = _change(row, "rate" if np.isnan(own["pressure"][place]) else "pressure")
                if changes.setdefault(name, {}).setdefault(place, change) is not change:
                    raise InputError("an earlier row has the same scenario, well and time")
        if not changes:
            raise InputError("the table has no rows")
    values = {kind: np.repeat(np.nan_to_num(a)[None], len(changes), 0) for kind, a in own.items()}
    for number, scenario in enumerate(changes.values()):
        for (step, well), (kind, value) in sorted(scenario.items()):
            values[kind][number, step:, well] = value
    return ScheduleTable(list(changes), values["rate"], values["pressure"])


def _own_values(model: FlowModel, starts: Floats) -> dict[str, Floats]:
    """[step, well], with NaN for the kind of value that a well does not hold."""
    values = np.empty((2, len(model.step_sizes), len(model.wells)))
    for number, well in enumerate(model.wells):
        values[..., number] = np.array(
            [[well.controls[0].rate], [well.controls[0].pressure]], float
        )
        for old, new in pairwise(well.controls):
            if (old.rate, old.pressure) != (new.rate, new.pressure) and new.time < starts[-1]:
                with located(f"the case's own schedule of {well.name}"):
                    step = _step_at(new.time, starts, may_end=True)
                values[:, step:, number] = np.array([[new.rate], [new.pressure]], float)
    return {"rate": values[0], "pressure": values[1]}


def _rows(content: str) -> Iterator[tuple[int, dict[str, str]]]:
    """The line and the cells of each row. A unit in a heading is put after its column's numbers."""
    lines = ["" if line.lstrip().startswith("#") else line for line in content.split("\n")]
    first = next((line for line in lines if line.strip(" \t,;")), "")
    delimiter = max(",;\t|", key=first.count)
    text = io.StringIO("\n".join(lines))
    reader, units = csv.reader(text, delimiter=delimiter, skipinitialspace=True), None
    try:
        for found in reader:
            cells = [cell.strip() for cell in found]
            while cells and not cells[-1]:
                cells.pop()
            with located(f"line {reader.line_num}"):
                if cells and units is None:
                    units = _units(cells)
                    continue
                row = _named(cells, units) if cells and units else None
            if row:
                yield reader.line_num, row
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}") from None


def _units(headings: list[str]) -> dict[str, str]:
    units: dict[str, str] = {}
    for heading in headings:
        match = _HEADING.fullmatch(heading)
        assert match is not None
        name, unit = match[1].casefold(), match[2] or ""
        if name not in _COLUMNS:
            raise InputError(f"unknown column {quoted(heading)}; {suggest(name, _COLUMNS)}")
        if name in units:
            raise InputError(f"two columns are named {name!r}")
        if unit and name in _KINDS:
            si_factor(unit, _KINDS[name])
        units[name] = unit if name in _KINDS else ""
    if not ({"scenario", "from", "well"} <= units.keys() and {"rate", "pressure"} & units.keys()):
        raise InputError("expected the columns scenario, from and well, and rate or pressure")
    return units


def _named(cells: list[str], units: dict[str, str]) -> dict[str, str]:
    if len(cells) > len(units):
        raise InputError(f"{len(cells)} values under {len(units)} names")
    row = dict.fromkeys(_COLUMNS, "")
    for (name, unit), cell in zip(units.items(), cells, strict=False):
        is_bare = re.fullmatch(r"[-+\u2212\d.,eEdD]*[\d.]", cell)
        row[name] = f"{cell} {unit}".strip() if is_bare else cell
    if missing := [name for name in ("scenario", "from", "well") if not row[name]]:
        raise InputError(f"{missing[0]}: the value is missing")
    return row


def _value(row: dict[str, str], name: str) -> float:
    with located(name):
        return to_si(row[name], _KINDS[name])


def _change(row: dict[str, str], held: str) -> tuple[str, float]:
    if [kind for kind in ("rate", "pressure") if row[kind]] != [held]:
        raise InputError(f"the case holds {row['well']} at a {held} then, so give a {held} alone")
    value = _value(row, held)
    if held == "pressure" and value <= 0:
        raise InputError(f"pressure: {row[held]} is not above zero")
    return held, value


def _step_at(time: float, starts: Floats, *, may_end: bool = False) -> int:
    step = int(np.abs(starts - time).argmin())
    size = np.diff(starts)[min(step, len(starts) - 2)]
    if abs(starts[step] - time) > _NEAR * size or (step == len(starts) - 1 and not may_end):
        nearest = starts[min(step, len(starts) - 2)]
        raise InputError(
            f"from: no step starts at {time / 86400:g} day; the nearest is at {nearest / 86400:g}"
        )
    return step
