"""A CSV table of well schedules, with a row for each change. See docs/scenarios.md."""

import re
from bisect import bisect_left
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cem_dolfinx.case.files import read_text
from cem_dolfinx.case.groundwater import Heads
from cem_dolfinx.case.messages import located, quoted, suggest, warn
from cem_dolfinx.case.named_table import NamedTable, Row, same_letters
from cem_dolfinx.case.units import Kind, rates_by_mass
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.model import FlowModel, WellControl
from cem_dolfinx.flow.physics.potential import datum_pressure
from cem_dolfinx.flow.physics.retargeting import Retargeting
from cem_dolfinx.flow.physics.schedules import require_room_for_results

_VALUES = {
    "rate": Kind.RATE,
    "pressure": Kind.PRESSURE,
    "pressure_limit": Kind.PRESSURE,
    "rate_limit": Kind.RATE,
}
_COLUMNS = {"scenario": None, "from": Kind.TIME, "well": None, **_VALUES}
_NARROW = {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # ASCII for its full-width forms
_NEAR = 1e-6  # of a step: a time so close to its start is that start


@dataclass(frozen=True)
class ScheduleTable:
    """For each scenario, its name and the controls of the wells that it changes."""

    names: list[str]
    well_controls: list[dict[str, tuple[WellControl, ...]]]


def read_schedules(
    path: Path, model: FlowModel, *, heads: Heads | None = None, takes_limits: bool = True
) -> ScheduleTable:
    """`heads` are those of a case that is given in heads."""
    if not model.wells:
        raise InputError("the case has no wells for the schedules to control")
    content = read_text(path).content
    fluid, columns = model.fluid, _COLUMNS | ({"head": Kind.LENGTH} if heads else {})
    with located(path), rates_by_mass(fluid.reference_density * fluid.volume_factor):
        table = NamedTable(content, columns, required=("scenario", "from", "well"))
        if not {"rate", "pressure", "head"} & set(table.names):
            raise InputError("expected the columns scenario, from and well, and rate or pressure")
        require_room_for_results(len({row.cells["scenario"] for row in table.rows}), model)
        reader = _Reader(table, model, heads, takes_limits)
        for row in table.rows:
            with located(f"line {row.line}"):
                reader.add(row)
    return reader.schedules()


class _Reader:
    def __init__(
        self, table: NamedTable, model: FlowModel, heads: Heads | None, takes_limits: bool
    ) -> None:
        self._table, self._heads, self._takes_limits = table, heads, takes_limits
        self._starts: list[float] = np.cumsum([0.0, *model.step_sizes]).tolist()
        datum = datum_pressure(model)
        self._wells = {same_letters(w.name): Retargeting(w, datum) for w in model.wells}
        self._targets: dict[str, dict[Retargeting, dict[float, WellControl]]] = {}
        self._spellings: dict[str, str] = {}

    def add(self, row: Row) -> None:
        if (well := self._wells.get(same_letters(name := row.cells["well"]))) is None:
            raise InputError(f"no well {quoted(name)}; {suggest(name, self._wells)}")
        scenario = self._spelt_alike(same_letters(row.cells["scenario"]))
        target = self._target(row, well)
        targets = self._targets.setdefault(scenario, {}).setdefault(well, {})
        if targets.setdefault(target.time, target) is not target:
            raise InputError("an earlier row has the same scenario, well and time")

    def schedules(self) -> ScheduleTable:
        scenarios: list[dict[str, tuple[WellControl, ...]]] = []
        closed = {}
        for name, wells in self._targets.items():
            if name.startswith("#") and name[1:] in self._targets:
                warn(f"{quoted(name)} is read as a scenario. A remark starts with # and a space.")
            scenarios.append({})
            for well, by_time in wells.items():
                targets = [by_time[time] for time in sorted(by_time)]
                scenarios[-1][well.name] = well.controls(targets)
                if (time := well.first_closure(targets, self._starts[-1])) is not None:
                    closed[well.name] = time
        for name, time in closed.items():
            warn(
                f"the case closes every connection of {name} at {time / 86400:g} day, so it is "
                "shut then whatever its rows ask"
            )
        return ScheduleTable(list(self._targets), scenarios)

    def _spelt_alike(self, name: str) -> str:
        plain = re.sub("[A-Z]+", lambda m: m[0].lower(), name.translate(_NARROW)).rstrip(".")
        if (first := self._spellings.setdefault(plain, name)) != name:
            raise InputError(
                f"the scenarios {quoted(first)} and {quoted(name)} look like one. Spell "
                "them alike, or name them apart."
            )
        return name

    def _target(self, row: Row, well: Retargeting) -> WellControl:
        time = self._step_start(self._table.value(row, "from") or 0.0)
        given = {name: self._table.value(row, name) for name in _VALUES}
        if self._heads and (head := self._table.value(row, "head")) is not None:
            if given["pressure"] is not None:
                raise InputError("give a head or a pressure, not both")
            given["pressure"] = self._heads.pressure(head)
        for name in ("pressure", "pressure_limit"):
            if (value := given[name]) is not None and value <= 0:
                raise InputError(
                    f"{name}: {row.cells[name] or row.cells['head']} is not above zero"
                )
        rate, pressure, pressure_limit, rate_limit = given.values()
        if rate is not None and pressure is not None and pressure_limit is None:
            pressure, pressure_limit = None, pressure
        if (rate is None) == (pressure is None):
            raise InputError("give a rate or a pressure, and at most one limit")
        held, limit, other = "rate", pressure_limit, rate_limit
        if rate is None:
            held, limit, other = "pressure", rate_limit, pressure_limit
        if other is not None:
            raise InputError("a pressure_limit goes with a rate, and a rate_limit with a pressure")
        if (own := well.kind_at(time)) not in (held, None) and limit is None:
            raise InputError(
                f"the case holds {well.name} at a {own} then, so give a {own}, or a limit too"
            )
        if limit is not None and not self._takes_limits:
            raise InputError('a limit needs solver.formulation = "pressure"')
        if rate != 0 and not well.can_flow_at(time):
            raise InputError(f"{well.name} has no open connection then")
        return WellControl(time, rate, pressure, pressure_limit, rate_limit)

    def _step_start(self, time: float) -> float:
        starts = self._starts
        after = min(max(bisect_left(starts, time), 1), len(starts) - 1)
        step = after if starts[after] - time < time - starts[after - 1] else after - 1
        step = min(step, len(starts) - 2)
        if abs(starts[step] - time) > _NEAR * (starts[step + 1] - starts[step]):
            raise InputError(
                f"from: no step starts at {time / 86400:g} day; the nearest is at "
                f"{starts[step] / 86400:g}"
            )
        return starts[step]
