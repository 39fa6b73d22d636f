"""Observations that come without errors: an Eclipse summary, and a deck's history keywords."""

import datetime
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import resfo

from cem_dolfinx.case import Case
from cem_dolfinx.case.eclipse.deck import Deck
from cem_dolfinx.case.eclipse.syntax import Record
from cem_dolfinx.case.eclipse.units import Units
from cem_dolfinx.case.eclipse.whole.names import WellNames
from cem_dolfinx.case.files import find_file, require_file
from cem_dolfinx.case.messages import listed, located, warn
from cem_dolfinx.case.units import Kind, si_factor
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow import FlowModel
from cem_dolfinx.flow.physics.groups import GroupTree
from cem_dolfinx.study.deck_text import time_steps
from cem_dolfinx.study.observations import SAME_TIME, Observation, Quantity, control_until
from cem_dolfinx.study.schema import StudyFile

SUMMARY_SUFFIXES = ".SMSPEC", ".UNSMRY", ".FSMSPEC", ".FUNSMRY"
_PRESSURE_ERROR = 0.01  # of the range of the observed pressures, unless the study gives one
_LEAST_PRESSURE_ERROR = 1e3
_RATE_ERROR = 0.02  # of the well's largest observed rate
_SAME_VALUE = 1e-5  # relative: a summary has single precision
_UNITS = {  # the size of each, and a unit that is known
    "BARSA": (1, "bar"),
    "BARS": (1, "bar"),
    "PSIA": (1, "psi"),
    "ATMA": (1, "atm"),
    "SM3/DAY": (1, "m3/day"),
    "STB/DAY": (1, "stb/day"),
    "MSCF/DAY": (1000, "ft3/day"),
    "DAYS": (1, "day"),
    "HOURS": (1, "h"),
}


def read_history(case: Case, deck: Deck, study: StudyFile) -> list[Observation]:
    """Each record of WCONHIST or WCONINJH holds at the end of the next report step."""
    assert case.deck is not None
    units, is_gas = Units.of(case.deck.unit_system), case.deck.phase == "GAS"
    rate_unit = (units.gas_volume if is_gas else units.volume) / units.time
    ends, step = np.cumsum(case.model.step_sizes), 0
    wells: list[str] = []
    names, found = WellNames(wells), {}

    def observe(record: Record, quantity: Quantity, item: int, unit: float) -> None:
        (value,) = record.numbers(item, start=item - 1)
        for name in names.matching(record.items(1)[0]) if value else ():
            time, given = float(ends[step]), (value or 0.0) * unit
            found[step, name, quantity] = Observation(record.place, time, name, quantity, given, 0)

    for statement in deck.statements:
        step += len(time_steps(statement))
        for record in statement.records if step < len(ends) else ():
            if statement.keyword == "WELSPECS":
                wells.append(record.items(1)[0] or "")
            elif statement.keyword == "WLIST":
                names.read_list(record)
            elif statement.keyword == "WCONHIST":
                observe(record, "pressure", 10, units.pressure)
                observe(record, "rate", 6 if is_gas else 5, -rate_unit)
            elif statement.keyword == "WCONINJH":
                observe(record, "pressure", 5, units.pressure)
                observe(record, "rate", 4, rate_unit)
    return _with_errors(list(found.values()), case.model, study)


def read_summary(
    path: Path, case: Case, study: StudyFile, start: datetime.datetime | None
) -> list[Observation]:
    """The report steps of WBHP, BPR and the wells' rates. A vector of history, WBHPH, wins."""
    with located(path):
        specification, table = _read_files(path)
        try:
            curves, begins = _curves(specification, table, case), _start(specification["STARTDAT"])
        except (KeyError, IndexError, TypeError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(f"it is damaged, or is no summary ({error!r})") from None
        if (times := curves.pop(("TIME", ""), None)) is None:
            raise InputError("it has no vector TIME")
    model = case.model
    times += (begins - (start or begins)).total_seconds()
    is_within = (times > 0) & (times <= sum(model.step_sizes) * (1 + SAME_TIME))
    if (times[~is_within] != 0).any():
        warn(f"{path}: {np.sum(~is_within)} report steps lie outside the model's schedule")
    known = {well.name for well in model.wells} | set(model.probes)
    if unknown := sorted({name for _, name in curves} - known):
        warn(f"{path}: the model has no well or probe {listed(unknown)}; passed over")
    found = [
        Observation(f"{path}: step {step + 1}", float(times[step]), name, quantity, value, 0)
        for name in sorted({name for _, name in curves} & known)
        for quantity, values in _quantities(curves, name, _phase(case))
        for step, value in enumerate(values.tolist())
        if is_within[step] and value and np.isfinite(value)  # 0 stands for no value, too
    ]
    return _with_errors(found, model, study)


def _phase(case: Case) -> str:
    return case.deck.phase[0] if case.deck else "G" if case.model.fluid.table else "W"


def _quantities(
    curves: dict[tuple[str, str], Any], name: str, phase: str
) -> Iterator[tuple[Quantity, Any]]:
    def curve(keyword: str) -> Any:
        history = curves.get((keyword + "H", name), np.zeros(1))
        return history if history.any() else curves.get((keyword, name), history)

    yield "pressure", curve("WBHP") + curve("BPR")
    yield "rate", curve(f"W{phase}IR") - curve(f"W{phase}PR")


def _read_files(path: Path) -> tuple[dict[str, Any], list[Any]]:
    """The specification, and the last row of each report step."""
    mark = "F" * path.suffix.upper().startswith(".F")
    first, unified = (
        find_file(f"{path.stem}.{mark}{s}", path.parent) for s in ("SMSPEC", "UNSMRY")
    )
    apart = sorted(
        f for f in path.parent.glob(f"*.{'A' if mark else 'S'}[0-9]*") if f.stem == path.stem
    )
    files, contents = [first, *([unified] if unified.exists() or not apart else apart)], []
    for file in files:
        require_file(file)
        try:
            contents.append([(name.strip(), np.asarray(a)) for name, a in resfo.read(file)])
        except Exception as error:  # on a damaged file, the library raises all kinds of errors
            raise InputError(f"{file.name} is damaged or cut short ({error})") from error
    rows: dict[int, Any] = {}
    step = 0
    for name, values in (record for content in contents[1:] for record in content):
        step += name == "SEQHDR"
        if name == "PARAMS":
            rows[step] = values
    return dict(contents[0]), list(rows.values())


def _curves(specification: dict[str, Any], rows: list[Any], case: Case) -> dict[Any, Any]:
    """By keyword and name, in SI units."""
    names = specification.get("WGNAMES", specification.get("NAMES"))
    texts = (specification["KEYWORDS"], names, specification["UNITS"])
    keywords, wells, units = (np.char.strip(np.asarray(a).astype(str)).tolist() for a in texts)
    phase, cells = _phase(case), tuple(specification["DIMENS"][1:4])
    kinds = {"TIME": Kind.TIME, "BPR": Kind.PRESSURE}
    for end in ("", "H"):
        kinds |= {f"WBHP{end}": Kind.PRESSURE} | {f"W{phase}{w}R{end}": Kind.RATE for w in "IP"}
    curves, table = {}, np.array(rows, dtype=float)
    for column, (keyword, name, unit) in enumerate(zip(keywords, wells, units, strict=True)):
        if keyword not in kinds or (keyword[0] == "W" and name.startswith(":+")):
            continue
        if keyword == "BPR":
            cell = np.unravel_index(specification["NUMS"][column] - 1, cells, order="F")
            name = "BPR:" + ",".join(str(index + 1) for index in cell)
        size, unit = _UNITS.get(unit.upper(), (1, unit))
        with located(keyword):
            values = table[:, column] * size * si_factor(unit, kinds[keyword])
        curves[keyword, "" if keyword == "TIME" else name] = values
    return curves


def _start(given: Any) -> datetime.datetime:
    day, month, year, hour, minute, microseconds = map(int, np.pad(given, (0, 3))[:6])
    return datetime.datetime(year, month, day, hour, minute) + datetime.timedelta(
        0, 0, microseconds
    )


def _with_errors(
    found: Sequence[Observation], model: FlowModel, study: StudyFile
) -> list[Observation]:
    """Without what the model holds a well at: that is its control, and no observation."""
    controls = {well.name: well.controls for well in model.wells}

    def tells(each: Observation) -> bool:
        if each.name not in controls:
            return True
        control = control_until(controls[each.name], each.time)
        held = (
            (control.rate, None)
            if each.quantity == "rate"
            else (control.pressure, control.pressure_limit)
        )
        return not any(v and abs(each.value / v - 1) < _SAME_VALUE for v in held)

    pressures, largest = [each.value for each in found if each.quantity == "pressure"], {}
    of_pressure = max(_PRESSURE_ERROR * float(np.ptp(pressures or [0])), _LEAST_PRESSURE_ERROR)
    for each in sorted(found, key=lambda each: abs(each.value)):
        largest[each.name, each.quantity] = abs(each.value)

    def error(each: Observation) -> float:
        if each.quantity == "pressure":
            return study.pressure_error or of_pressure
        return study.rate_error or _RATE_ERROR * largest[each.name, "rate"]

    def as_reported(each: Observation) -> Observation:
        """These rates are for the time in which a well flows, and a run's include its uptime."""
        uptime = 1.0
        if each.quantity == "rate":
            uptimes = GroupTree(model, each.time * (1 - SAME_TIME)).well_uptimes()
            uptime = uptimes[list(controls).index(each.name)]
        return replace(each, value=uptime * each.value, error=uptime * error(each))

    kept = [as_reported(each) for each in found if tells(each)]
    if study.pressure_error is None and any(each.quantity == "pressure" for each in kept):
        warn(f"the study has no pressure_error, so {of_pressure / 1e5:.2g} bar is assumed")
    if study.rate_error is None and any(each.quantity == "rate" for each in kept):
        warn(f"the study has no rate_error, so {_RATE_ERROR:.0%} of a well's largest is assumed")
    return kept
