"""The limits of an optimisation, each on a sum of a run's curves at the ends of some steps."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cem_dolfinx.arrays import Floats, Indices
from cem_dolfinx.case.eclipse.whole.names import matching
from cem_dolfinx.case.messages import located, quoted, suggest
from cem_dolfinx.errors import InputError
from cem_dolfinx.study.heads import pressure_of_a_metre
from cem_dolfinx.study.observations import SAME_TIME
from cem_dolfinx.study.schema import LimitTable
from cem_dolfinx.study.simulator import Simulator

_FIELD = "FIELD"
_LEAST_SCALE = 1e-6  # of a bound, for a curve that rests on it


@dataclass(frozen=True)
class Limit:
    """`sign` is 1 for a greatest value, and −1 for a least. A well's own has its `well`."""

    title: str
    rows: tuple[int, ...]
    steps: Indices
    bounds: Floats
    sign: float
    is_rate: bool = False
    well: int | None = None

    def curve(self, curves: Floats) -> Floats:
        return np.asarray(curves[list(self.rows)].sum(axis=0))

    def excess(self, curves: Floats) -> Floats:
        """By how much it is broken in each step. A well with no open cell breaks no limit."""
        return np.nan_to_num(self.sign * (self.curve(curves)[self.steps] - self.bounds))

    def scale(self, curves: Floats) -> float:
        """The largest rate, or the range of the pressures, with the bounds."""
        seen = np.concatenate([self.curve(curves), self.bounds, np.zeros(int(self.is_rate))])
        spread = np.nanmax(seen) - np.nanmin(seen)
        return float(max(spread, _LEAST_SCALE * np.abs(self.bounds).max()) or 1.0)


def given_limits(simulator: Simulator, tables: list[LimitTable], first: int) -> Iterator[Limit]:
    """They hold from the step `first` on, since no chosen rate acts before it."""
    ends = np.cumsum(simulator.inputs.case.model.step_sizes)
    for number, table in enumerate(tables):
        until = np.inf if table.until is None else table.until * (1 + SAME_TIME)
        steps = np.flatnonzero((ends >= table.start * (1 - SAME_TIME)) & (ends <= until))
        with located(f"optimise.limits.{number}"):
            if not (steps := steps[steps >= first]).size:
                raise InputError("no step with a chosen rate ends between its from and until")
            for key, bound in table.given().items():
                yield from _limits_of(simulator, table.name, key, bound, steps)


def _limits_of(
    simulator: Simulator, pattern: str, key: str, bound: float, steps: Indices
) -> Iterator[Limit]:
    """A pattern's rates are summed, and each of its pressures has the limit."""
    rows, sign, is_rate = simulator.rows, 1 if key.startswith("max") else -1, key.endswith("rate")
    known = rows.rate if is_rate else rows.pressure
    if not (names := matching(pattern, known) or rows.wells * (pattern == _FIELD)):
        kind = "well" if is_rate else "well or probe"
        raise InputError(
            f"{key}: no {kind} {quoted(pattern)}; {suggest(pattern, [*known, _FIELD])}"
        )
    bounds = np.full(len(steps), bound)
    if is_rate:
        yield Limit(
            f"{key} of {pattern}", tuple(map(known.__getitem__, names)), steps, bounds, sign, True
        )
        return
    inputs, metre = simulator.inputs, pressure_of_a_metre(simulator.inputs.case.model)
    if inputs.case.shown.heads and key.endswith("pressure"):
        raise InputError(f"{key}: the case is in heads, so limit the head or the drawdown")
    for name in names:
        row, title = known[name], f"{key} of {name}"
        if key.endswith("drawdown"):
            yield Limit(title, (row,), steps, simulator.at_rest[row] - metre * bounds, -sign)
        elif key.endswith("head"):
            yield Limit(title, (row,), steps, metre * (bounds + inputs.depths[name]), sign)
        else:
            yield Limit(title, (row,), steps, bounds, sign)
