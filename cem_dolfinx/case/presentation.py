"""The terms in which a case's results are shown: its units, its calendar and its names."""

import datetime
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from cem_dolfinx.case import groundwater, schema
from cem_dolfinx.case.eclipse.units import Units
from cem_dolfinx.case.eclipse.whole.model import DeckConventions
from cem_dolfinx.case.messages import located
from cem_dolfinx.case.units import Kind, si_factor
from cem_dolfinx.flow.model import FlowModel

_DAY, _HOUR = 86400.0, 3600.0


class Unit(NamedTuple):
    name: str
    size: float  # in SI units
    zero: float = 0.0  # the SI value that is shown as 0

    def of(self, values: Any) -> Any:
        return (values - self.zero) / self.size


_BAR, _METRE, _DAYS = Unit("bar", 1e5), Unit("m", 1.0), Unit("days", _DAY)
_CUBIC_METRE, _DAILY = Unit("m³", 1.0), Unit("m³/day", 1 / _DAY)


@dataclass(frozen=True, kw_only=True)
class Presentation:
    """By default, metric units without a calendar."""

    pressure: Unit = _BAR  # or head
    rate: Unit = _DAILY
    volume: Unit = _CUBIC_METRE
    length: Unit = _METRE
    time: Unit = _DAYS
    start: datetime.datetime | None = None
    heads: groundwater.Heads | None = None
    corner: tuple[float, float] = (0.0, 0.0)  # of a box, in the coordinates of `at`
    is_gas: bool = False

    @property
    def pressure_name(self) -> str:
        return "head" if self.heads else "pressure"

    @property
    def is_graded(self) -> bool:
        """Then the grid stands for endless rock, and an average over it means nothing."""
        return any(self.corner)

    def date(self, time: float) -> datetime.datetime:
        """It stops at the end of the calendar."""
        assert self.start is not None
        latest = (datetime.datetime.max - self.start).days * _DAY
        return self.start + datetime.timedelta(seconds=min(time, latest))


def time_unit(duration: float) -> Unit:
    """One that suits a run of this many seconds."""
    units = (_DAYS, Unit("hours", _HOUR))
    return next((unit for unit in units if duration >= 2 * unit.size), Unit("s", 1.0))


def deck_presentation(deck: DeckConventions) -> Presentation:
    units, is_gas = Units.of(deck.unit_system), deck.phase == "GAS"
    pressure, length, *volumes = {
        "METRIC": ("bar", "m", "sm³", "sm³"),
        "FIELD": ("psia", "ft", "stb", "Mscf"),
    }[deck.unit_system]
    volume = Unit(volumes[is_gas], units.gas_volume if is_gas else units.volume)
    return Presentation(
        pressure=Unit(pressure, units.pressure),
        rate=Unit(f"{volume.name}/day", volume.size / _DAY),
        volume=volume,
        length=Unit(length, units.length),
        start=deck.start,
        is_gas=is_gas,
    )


def case_presentation(
    model: FlowModel, heads: groundwater.Heads | None = None, corner: tuple[float, float] = (0, 0)
) -> Presentation:
    table = model.fluid.table
    # A gas's density is about proportional to its pressure, and a liquid's hardly changes.
    is_gas = table is not None and (table[-1][1] / table[0][1]) ** 2 * table[0][0] > table[-1][0]
    time = time_unit(sum(model.step_sizes))
    shown = Presentation(time=time, heads=heads, corner=corner, is_gas=is_gas)
    return with_units(shown, schema.OutputUnits())


def with_units(shown: Presentation, chosen: schema.OutputUnits) -> Presentation:
    """After `output.units`. A head is a length, and a volume takes the unit of the rate."""
    kinds = {"pressure": Kind.PRESSURE, "rate": Kind.RATE, "length": Kind.LENGTH, "time": Kind.TIME}
    units: dict[str, Any] = {}
    for key, kind in kinds.items():
        if (name := getattr(chosen, key)) is not None:
            with located(f"output.units.{key}"):
                units[key] = Unit(name, si_factor(name, kind))
    if chosen.rate is not None and chosen.rate.count("/") == 1:
        amount = chosen.rate.partition("/")[0].strip()
        with located("output.units.rate"):
            units["volume"] = Unit(amount, si_factor(f"{amount}/s", Kind.RATE))
    if shown.heads:
        length = units.get("length", shown.length)
        size = groundwater.WEIGHT * length.size
        units["pressure"] = Unit(length.name, size, shown.heads.pressure(0.0))
    return replace(shown, **units)
