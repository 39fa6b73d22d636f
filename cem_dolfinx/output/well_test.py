"""A well test's log-log plot: the change of pressure in each flow period, and its derivative."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from cem_dolfinx.case.presentation import Presentation
from cem_dolfinx.flow.model import FlowModel
from cem_dolfinx.flow.physics.forcing import has_further_limits
from cem_dolfinx.output.fields import Floats
from cem_dolfinx.output.files import replacing
from cem_dolfinx.output.history import as_csv, as_text
from cem_dolfinx.output.measures import control_before
from cem_dolfinx.output.outcome import Outcome
from cem_dolfinx.output.report import Column, rounded

_LEAST_GROWTH = 10.0  # from a period's first step to its longest, for it to be a test
_LEAST_STEPS = 5


@dataclass(frozen=True)
class Period:
    """The steps from one change of the wells' rates to the next."""

    steps: slice  # of an outcome's rows; the one before them is the period's start
    is_recovery: bool
    rates: tuple[tuple[float, float], ...]  # each change so far: its time, and its size


@dataclass(frozen=True)
class Response:
    period: Period
    name: str  # of a well or a probe
    elapsed: Floats
    change: Floats
    derivative: Floats  # by the logarithm of the superposition time


def tested_periods(model: FlowModel) -> list[Period]:
    """Those whose steps grow, and in which every well is given a rate."""
    sizes = np.array(model.step_sizes)
    if not model.wells or has_further_limits(model) or sizes.max() < _LEAST_GROWTH * sizes.min():
        return []
    times = np.cumsum([0.0, *sizes])
    rates = np.array([[control_before(w, t).rate for w in model.wells] for t in times], dtype=float)
    rates[0] = 0.0
    starts = np.flatnonzero((np.diff(rates, axis=0) != 0).any(axis=1))
    periods, changes = [], []
    for start, stop in pairwise([*starts.tolist(), len(sizes)]):
        changes.append((float(times[start]), float((rates[start + 1] - rates[start]).sum())))
        if np.isnan(changes[-1][1]):  # a well holds a pressure, so later rates are not known
            break
        own = sizes[start:stop]
        if changes[-1][1] and len(own) >= _LEAST_STEPS and own.max() >= _LEAST_GROWTH * own[0]:
            periods.append(
                Period(slice(start + 1, stop + 1), not rates[stop].any(), tuple(changes))
            )
    return periods


def responses(outcome: Outcome) -> Iterator[Response]:
    model = outcome.model
    names = [*(well.name for well in model.wells), *model.probes]
    pressures = np.hstack([outcome.well_pressures, outcome.probe_pressures])
    for period in tested_periods(model):
        times, (start, jump) = outcome.times[period.steps], period.rates[-1]
        superposition = sum(size / jump * np.log(times - time) for time, size in period.rates)
        for name, own in zip(names, pressures.T, strict=True):
            change = np.sign(jump) * (own[period.steps] - own[period.steps.start - 1])
            # Through three points, as Bourdet's. The superposition time itself may turn back.
            slopes = (
                np.gradient(v, np.log(times - start), edge_order=2) for v in (change, superposition)
            )
            yield Response(period, name, times - start, change, np.divide(*slopes))


def write_well_test(path: Path, shown: Presentation, outcomes: Mapping[str, Outcome]) -> None:
    rows: list[list[object]] = []
    difference = shown.pressure._replace(zero=0.0)
    for method, outcome in outcomes.items():
        for response in responses(outcome):
            start = np.full(len(response.elapsed), response.period.rates[-1][0])
            columns = [
                Column("from", shown.time, start),
                Column("elapsed", shown.time, response.elapsed),
                Column("change", difference, response.change),
                Column("derivative", difference, response.derivative),
            ]
            rows = rows or [["method", "name", *(column.heading for column in columns)]]
            table = np.transpose([column.unit.of(column.values) for column in columns]).tolist()
            rows += [[method, as_text(response.name), *map(rounded, row)] for row in table]
    with replacing(path) as file:
        file.write(as_csv(rows))
