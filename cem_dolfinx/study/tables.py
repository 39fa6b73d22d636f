"""A study's tables and fields. Each function is for rank 0."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from cem_dolfinx.arrays import Floats
from cem_dolfinx.case.groundwater import Heads
from cem_dolfinx.flow import FlowModel
from cem_dolfinx.output.files import replacing
from cem_dolfinx.output.history import PRESSURE, RATE, as_csv, as_text
from cem_dolfinx.output.vtk import suffix_for, write_grid
from cem_dolfinx.study.chosen_rates import ChosenRates
from cem_dolfinx.study.observations import Observation
from cem_dolfinx.study.parameters import CELL_KINDS, Parameters
from cem_dolfinx.study.simulator import Rows

_QUANTITIES = {"pressure": PRESSURE, "rate": RATE, "head": "head_m", "drawdown": "drawdown_m"}


@dataclass(frozen=True)
class Forecast:
    """`best` is indexed [row, step], and `members` has one such array for each."""

    rows: Rows
    times: Floats
    best: Floats
    members: Sequence[Floats] = ()
    numbers: Sequence[int] = ()

    @cached_property
    def band(self) -> Floats:
        """q10, q50 and q90; NaN without members."""
        if not self.members:
            return np.full((3, *self.best.shape), np.nan)
        return np.asarray(np.quantile(self.members, [0.1, 0.5, 0.9], axis=0))


def write_csv(path: Path, header: str, rows: Iterable[Sequence[object]]) -> None:
    with replacing(path) as file:
        file.write(f"{header}\n".encode())
        file.write(as_csv([as_text(v) if isinstance(v, str) else v for v in row] for row in rows))


def write_forecast(folder: Path, forecast: Forecast, heads: Heads | None) -> None:
    def lines(*arrays: Floats) -> Iterator[list[object]]:
        table = np.array(arrays)
        for name, quantity, row in forecast.rows.forecast():
            shown = {quantity: table[:, row]}
            if heads and quantity == "pressure":
                shown["head"] = heads.head(table[:, row])
            for key, values in shown.items():
                for numbers in np.column_stack([forecast.times, values.T]).tolist():
                    yield [name, _QUANTITIES[key], *numbers]

    header = "name,quantity,time_s,best,q10,q50,q90"
    write_csv(folder / "forecast.csv", header, lines(forecast.best, *forecast.band))
    if forecast.members:
        pairs = zip(forecast.numbers, forecast.members, strict=True)
        rows = ([number + 1, *line] for number, member in pairs for line in lines(member))
        write_csv(folder / "members.csv", "member,name,quantity,time_s,value", rows)


def write_fit(path: Path, observations: Sequence[Observation], columns: dict[str, Floats]) -> None:
    write_csv(
        path,
        ",".join(["scenario,name,quantity,time_s,observed,error", *columns]),
        (
            [o.scenario, o.name, _QUANTITIES[o.quantity], o.time, o.value, o.error, *values]
            for o, values in zip(
                observations, np.transpose([*columns.values()]).tolist(), strict=True
            )
        ),
    )


def parameter_rows(
    parameters: Parameters, vector: Floats, spreads: Floats
) -> list[tuple[str, float, float, float]]:
    """The name, the factor, and the spread before and after.

    A field has two rows: its geometric mean with the typical spread, and its best known place.
    """
    rows, before = [], parameters.prior.spreads
    for group in parameters.groups:
        own = np.array([vector, before, spreads])[:, group.entries]
        named = (
            list(zip(group.labels(), own.T, strict=False))
            or [
                (f"{group.title}, on average", own.mean(axis=1)),
                (f"{group.title}, where best known", own[:, np.argmin(own[2])]),
            ][: 1 if np.isnan(own[2]).any() else 2]
        )
        rows += [(name, float(np.exp(x)), float(old), float(new)) for name, (x, old, new) in named]
    return rows


def write_factors(
    folder: Path, model: FlowModel, parameters: Parameters, vector: Floats, spreads: Floats
) -> None:
    """The factors on the rock for ParaView, and the spreads of each table's logarithms."""
    factors, fields = parameters.factors(vector), {}
    for kind in CELL_KINDS:
        for number, group in enumerate(parameters.of_kind(kind)):
            fields[f"{kind}_factor"] = np.asarray(getattr(factors, kind))
            if not np.isnan(spreads).any():
                fields[f"{kind}_spread{f'_{number + 1}' * bool(number)}"] = group.on_cells(spreads)
    if fields:
        write_grid(folder / f"factors{suffix_for(model)}", model, nodal={}, cellwise=fields)


def write_rates(path: Path, rates: ChosenRates, choice: Floats) -> None:
    """As a table of schedules, which the command `scenarios` reads."""
    starts, values = rates.times[rates.edges[:-1]] / 86400, choice * rates.largest[:, None] * 86400
    write_csv(
        path,
        "scenario,from [day],well,rate [m^3/day]",
        (
            ["optimised", start, name, rate + 0.0]
            for name, own in zip(rates.names, values.tolist(), strict=True)
            for start, rate in zip(starts.tolist(), own, strict=True)
        ),
    )
