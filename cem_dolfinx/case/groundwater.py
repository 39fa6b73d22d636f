"""A confined aquifer in heads, hydraulic conductivity and specific storage, as a flow of water.

A head stands for the pressure at one level far below, so gravity drops out. The specific storage
becomes the pore volume that would store as much of water as stiff as it really is. That keeps the
flow linear in the head, however large the storage, to 5e-6 for each metre of drawdown.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from cem_dolfinx.case.messages import located
from cem_dolfinx.case.units import Kind, to_si
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.model import STANDARD_GRAVITY

DENSITY, _VISCOSITY, _COMPRESSIBILITY = 1000.0, 1e-3, 4.5e-10
WEIGHT = DENSITY * STANDARD_GRAVITY  # pascals for a metre of head
PERMEABILITY_PER_CONDUCTIVITY = _VISCOSITY / WEIGHT
POROSITY_PER_STORAGE = 1 / (WEIGHT * _COMPRESSIBILITY)
ROCK_KEYS = {  # for each property of the model: its key, its kind, and the factor to the property
    **{
        f"permeability{axis}": (
            f"conductivity{axis}",
            Kind.CONDUCTIVITY,
            PERMEABILITY_PER_CONDUCTIVITY,
        )
        for axis in ("", "_y", "_z")
    },
    "porosity": ("specific_storage", Kind.SPECIFIC_STORAGE, POROSITY_PER_STORAGE),
}
_LEVEL_BELOW = 1000.0  # metres under the initial head, so that no pressure is negative
_HEAD_KEYS = {"head": "pressure", "head_limit": "pressure_limit"}
_OTHER_TERMS = {
    **{theirs: ours for ours, theirs in _HEAD_KEYS.items()},
    **{name: key for name, (key, _, _) in ROCK_KEYS.items()},
    "storage": "casing_radius",
}
_WITHOUT_MEANING = ("fluid", "depth", "datum_depth", "compressibility", "permeability_modulus")


@dataclass(frozen=True)
class Heads:
    """Converts between heads, in metres, and the model's pressures."""

    level: float  # at which the pressures are taken

    def pressure(self, head: Any) -> Any:
        return WEIGHT * (head - self.level)

    def head(self, pressure: Any) -> Any:
        return self.level + pressure / WEIGHT


def in_pressures(document: Mapping[str, Any]) -> tuple[Mapping[str, Any], Heads | None]:
    """A case file that has `initial.head`, with pressures for its heads and water for its fluid."""
    initial = document.get("initial")
    if not isinstance(initial, dict) or "head" not in initial:
        return document, None
    given = initial["head"]
    with located("initial.head"):
        ends = [
            to_si(h, Kind.LENGTH) for h in (given.values() if isinstance(given, dict) else [given])
        ]
    heads = Heads(min(ends, default=0.0) - _LEVEL_BELOW)
    water = {
        "viscosity": f"{_VISCOSITY} Pa*s",
        "compressibility": f"{_COMPRESSIBILITY} 1/Pa",
        "reference_density": f"{DENSITY} kg/m^3",
        "reference_pressure": f"{WEIGHT * _LEVEL_BELOW} Pa",
    }
    return {**_translated(document, heads, ()), "fluid": water}, heads


def _translated(value: Any, heads: Heads, path: tuple[str, ...]) -> Any:
    if path[:1] in (("output",), ("fractures",)):
        return value
    if isinstance(value, list):
        return [_translated(entry, heads, (*path, str(n))) for n, entry in enumerate(value)]
    if not isinstance(value, dict):
        return value
    table = {}
    for key, entry in value.items():
        with located(".".join((*path, key))):
            if key in _OTHER_TERMS:
                raise InputError(f"with initial.head, give {_OTHER_TERMS[key]} in its place")
            if key in _WITHOUT_MEANING:
                raise InputError("a case with initial.head has none; leave it out")
            if key in _HEAD_KEYS:
                table[_HEAD_KEYS[key]] = _as_pressure(entry, heads)
                continue
            if key == "casing_radius":
                table["storage"] = f"{math.pi * to_si(entry, Kind.LENGTH) ** 2 / WEIGHT!r} m^3/Pa"
                continue
        table[key] = _translated(entry, heads, (*path, key))
    return table


def _as_pressure(head: Any, heads: Heads) -> Any:
    if isinstance(head, dict):
        return {face: _as_pressure(value, heads) for face, value in head.items()}
    return f"{heads.pressure(to_si(head, Kind.LENGTH))!r} Pa"
