"""The tables of VFPPROD and VFPINJ, for the one phase that flows."""

from collections.abc import Sequence

import numpy as np

from cem_dolfinx.arrays import Floats
from cem_dolfinx.case.eclipse.edits import DATA, Edit
from cem_dolfinx.case.eclipse.syntax import Record, Statement, choice, whole_number
from cem_dolfinx.case.eclipse.units import Units
from cem_dolfinx.case.eclipse.whole.sections import Phase
from cem_dolfinx.case.eclipse.whole.targets import rate_unit
from cem_dolfinx.case.messages import located
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.model import Tubing, WellRole, along_line

KEYWORDS = {"producer": "VFPPROD", "injector": "VFPINJ"}
_LONGEST_AXIS = 10_000
# The ratios that have a finite value when only this phase flows.
_RATIOS = {"GAS": {"WGR": 0.0, "OGR": 0.0}, "WATER": {"WCT": 1.0, "GLR": 0.0, "GOR": 0.0}}


class TubingTables:
    """A table is read only when a well uses it."""

    def __init__(self, phase: Phase, unit_system: str) -> None:
        self._phase, self._system, self._units = phase, unit_system, Units.of(unit_system)
        self._statements: dict[tuple[str, int], Statement] = {}
        self._read: dict[tuple[str, int, float], Tubing] = {}

    def add(self, statement: Statement) -> None:
        with located(f"{statement.place}: {statement.keyword}"):
            number = whole_number(statement.records[0].items(1)[0] if statement.records else None)
        self._statements[statement.keyword, number] = statement
        self._read.clear()

    def tubing(self, role: WellRole, number: int, lift: float) -> Tubing:
        keyword = KEYWORDS[role]
        if (statement := self._statements.get((keyword, number))) is None:
            raise InputError(f"there is no table {number} of {keyword}")
        if (keyword, number, lift) not in self._read:
            with located(f"{statement.place}: {keyword}"):
                self._read[keyword, number, lift] = self._table(statement.records, role, lift)
        return self._read[keyword, number, lift]

    def _table(self, records: Sequence[Record], role: WellRole, lift: float) -> Tubing:
        header, count, is_gas = records[0], 5 if role == "producer" else 2, self._phase == "GAS"
        if len(records) <= count + 1 or (depth := header.numbers(2, start=1)[0]) is None:
            raise InputError("its datum depth, its axes or its pressures are missing")
        rates, heads, *others = axes = [_values(record) for record in records[1 : count + 1]]
        if not all(axis.size and (np.diff(axis) > 0).all() for axis in axes) or rates.size < 2:
            raise InputError("each axis must rise, and there must be two rates or more")
        if role == "producer":
            _, _, flow, water, gas, head, _, system, body = header.items(9)
            places = [self._ratio(water, others[0]), self._ratio(gas, others[1]), lift]
            choice(flow, "GAS" if is_gas else "LIQ")
        else:
            (_, _, flow, head, system, body), places = header.items(6), []
            choice(flow, "GAS" if is_gas else "WAT")
        choice(head, "THP"), choice(system, self._system), choice(body, "BHP")
        pressures = _body(records[count + 1 :], [len(axis) for axis in axes])
        for axis, place in zip(others, places, strict=True):
            pressures = along_line(axis, pressures.swapaxes(0, 1), place)
        units = self._units
        return Tubing(
            depth * units.length,
            tuple((rates * rate_unit(self._phase, units)).tolist()),
            tuple((heads * units.pressure).tolist()),
            tuple(map(tuple, (pressures * units.pressure).tolist())),
        )

    def _ratio(self, kind: str | None, axis: Floats) -> float:
        ratios = _RATIOS[self._phase]
        return float(axis[0]) if axis.size == 1 else ratios[choice(kind, *ratios)]


def _values(record: Record) -> Floats:
    values = Edit(DATA, "its values", record.place, data=record).values(_LONGEST_AXIS)
    if not np.isfinite(values).all():
        raise InputError(f"{record.place}: a value is missing")
    return values


def _body(records: Sequence[Record], lengths: list[int]) -> Floats:
    """Indexed by each axis after the first, and then by the rate."""
    rates, *shape = lengths
    rows = {}
    for record in records:
        if (values := _values(record)).size not in (0, len(shape) + rates):
            raise InputError(f"{record.place}: expected {len(shape)} indices and {rates} pressures")
        if values.size:
            rows[tuple(values[: len(shape)] - 1)] = values[len(shape) :]
    if len(rows) != np.prod(shape, dtype=float) or any(i not in rows for i in np.ndindex(*shape)):
        raise InputError("it needs one record for each combination of its axes")
    return np.reshape([rows[index] for index in np.ndindex(*shape)], (*shape, rates))
