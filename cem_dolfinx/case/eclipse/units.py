"""The units of a deck's numbers."""

from dataclasses import dataclass

from cem_dolfinx.case.units import Kind, si_factor

CENTIPOISE = 1e-3


def millidarcy() -> float:
    return si_factor("mD", Kind.PERMEABILITY)


@dataclass(frozen=True)
class Units:
    """What a number of each kind is multiplied by to be in SI units."""

    length: float
    time: float
    pressure: float
    density: float
    volume: float  # in the reservoir, and of a liquid at the surface
    gas_volume: float

    @classmethod
    def of(cls, system: str | None) -> "Units":
        length, time, pressure, density, volume, gas = _SYSTEMS[system or "METRIC"].split()
        return cls(
            si_factor(length, Kind.LENGTH),
            si_factor(time, Kind.TIME),
            si_factor(pressure, Kind.PRESSURE),
            si_factor(density, Kind.DENSITY),
            si_factor(f"{volume}/s", Kind.RATE),
            si_factor(f"{gas}/s", Kind.RATE) * (1000 if system == "FIELD" else 1),
        )

    @property
    def transmissibility(self) -> float:
        return CENTIPOISE * self.volume / self.time / self.pressure


_SYSTEMS = {
    "METRIC": "m day bar kg/m3 m3 m3",
    "FIELD": "ft day psi lb/ft3 bbl ft3",
    "LAB": "cm h atm g/cc cc cc",
    "PVT-M": "m day atm kg/m3 m3 m3",
}
