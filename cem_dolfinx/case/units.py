"""Quantities such as "5 cP" to SI numbers, with units spelt as reservoir engineers spell them."""

import math
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum
from functools import cache
from typing import Any

import pint

from cem_dolfinx.case.messages import quoted, suggest
from cem_dolfinx.errors import InputError

# Pint's own registry reads mD as millidebye, cp as a cup and bbl as 31.5 gallons. This one has no
# prefixes and holds only the names below: "name = definition = alias = ...".
_DEFINITIONS = """
m = [length] = meter = metre = meters = metres
kg = [mass]
s = [time] = sec = second = seconds
percent = 0.01
km = 1e3 * m
cm = 1e-2 * m
mm = 1e-3 * m
um = 1e-6 * m = micron
ft = 0.3048 * m = foot = feet
inch = ft / 12 = in = inches
g = 1e-3 * kg
lb = 0.45359237 * kg = lbm
ms = 1e-3 * s
min = 60 * s = minute = minutes
h = 60 * min = hr = hour = hours
day = 24 * h = d = days
week = 7 * day = weeks
year = 365.25 * day = yr = years
Pa = kg / m / s ** 2
mPa = 1e-3 * Pa
kPa = 1e3 * Pa
MPa = 1e6 * Pa
GPa = 1e9 * Pa
bar = 1e5 * Pa = bara = barsa = bars
atm = 101325 * Pa
psi = 9.80665 * lb * m / s ** 2 / inch ** 2 = psia
P = 0.1 * Pa * s = poise
cP = 1e-2 * P = cp = centipoise
D = 1e-7 * Pa * m ** 2 / atm = darcy = Darcy
mD = 1e-3 * D = md = millidarcy
uD = 1e-6 * D
nD = 1e-9 * D
L = 1e-3 * m ** 3 = l = liter = litre
mL = 1e-3 * L = ml = cc
bbl = 9702 * inch ** 3 = stb = STB = rb = RB
gal = 231 * inch ** 3 = gallon = gallons
gpm = gal / min
scf = ft ** 3 = SCF
Mscf = 1e3 * scf = MSCF = mscf = Mcf
MMscf = 1e6 * scf = MMSCF = mmscf = MMcf
t = 1e3 * kg = tonne = tonnes
""".strip().splitlines()

_NAMES = [
    name for line in _DEFINITIONS for place, name in enumerate(line.split(" = ")) if place != 1
]
_GAUGE_UNITS = {"psig": "psia", "barg": "bar"}
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?)\s*(.*)", re.DOTALL)
_POWER = re.compile(r"([A-Za-z]+)(?:\^?(-?[1-9]))?")
_MAX_UNIT_LENGTH = 40
_density: ContextVar[float | None] = ContextVar("density", default=None)


class Kind(Enum):
    """A physical dimension: its SI unit, and units to name in a message."""

    LENGTH = ("m", "m", "ft")
    TIME = ("s", "day", "h")
    PRESSURE = ("Pa", "bar", "psi")
    PERMEABILITY = ("m^2", "mD", "m^2")
    VISCOSITY = ("Pa*s", "cP", "Pa*s")
    COMPRESSIBILITY = ("1/Pa", "1/bar", "1/psi")
    DENSITY = ("kg/m^3", "kg/m^3", "lb/ft^3")
    RATE = ("m^3/s", "m^3/day", "stb/day")
    WELL_INDEX = ("m^3", "mD*m", "mD*ft")
    WELLBORE_STORAGE = ("m^3/Pa", "m^3/bar", "bbl/psi")
    CONDUCTIVITY = ("m/s", "m/day", "ft/day")
    SPECIFIC_STORAGE = ("1/m", "1/m", "1/ft")
    FRACTION = ("1", "%")

    @property
    def hint(self) -> str:
        name = self.name.lower().replace("_", " ")
        return f"a {name} is in units such as {' or '.join(self.value[1:])}"


def to_si(quantity: object, kind: Kind) -> float:
    """The value in SI units of a string that holds a number and its unit."""
    if isinstance(quantity, int | float) and not isinstance(quantity, bool):
        quantity = str(quantity)
    match = _QUANTITY.fullmatch(_plain(quantity)) if isinstance(quantity, str) else None
    if match is None:
        example = f'"1 {kind.value[1]}"'
        raise InputError(f"expected a number and a unit, as in {example}, got {quoted(quantity)}")
    number, unit = match.groups()
    if not unit:
        raise InputError(f'{number} has no unit; write it as in "{number} {kind.value[1]}"')
    if re.match(r"[,.'_]?\d", unit) and not re.match(r"1\s*/", unit):
        raise InputError(
            f"cannot read the number in {quoted(quantity)}; "
            "write it with a decimal point and without thousands separators"
        )
    value = float(number.lower().replace("d", "e")) * si_factor(unit, kind)
    if not math.isfinite(value):
        raise InputError(f"{quoted(quantity)} is too large")
    return value


@contextmanager
def rates_by_mass(density: float | None) -> Iterator[None]:
    """In the body, a rate may be a mass per time, which stands for a volume at this density."""
    token = _density.set(density)
    try:
        yield
    finally:
        _density.reset(token)


def si_factor(unit: str, kind: Kind) -> float:
    """What a number in this unit is multiplied by to be in SI units."""
    return _si_factor(unit, kind, _density.get() if kind is Kind.RATE else None)


@cache
def _si_factor(unit: str, kind: Kind, density: float | None) -> float:
    one = _parse_unit(unit, kind)
    if density and one.is_compatible_with("kg / s"):
        return float(one.m_as("kg / s")) / density
    try:
        return float(one.m_as(_parse_unit(kind.value[0], kind).units))
    except pint.DimensionalityError:
        raise InputError(f"{quoted(unit)} is the wrong kind of unit; {kind.hint}") from None


def _plain(text: str) -> str:
    """Spell superscripts, typographic signs and odd spaces in ASCII."""
    text = re.sub(r"(?<=\d)(?=[⁻⁰¹²³⁴-⁹])", "^", text)  # 10³ must not become 103
    text = unicodedata.normalize("NFKC", text).replace("**", "^")
    return text.translate(str.maketrans("\u2212\u2013\u03bc\u00b7\u22c5", "--u**")).strip()


def _parse_unit(unit: str, kind: Kind) -> Any:
    """One of a unit, as a Pint quantity. Pint's own parser would evaluate any arithmetic."""
    text = re.sub(r"\s*\^\s*", "^", _plain(unit)).replace("%", "percent")
    text = re.sub(r"\b[sS]m(?=\^?3)", "m", text)  # the standard cubic metre
    product = _registry().Quantity(1.0)
    for place, group in enumerate(text.split("/")):
        factors = re.split(r"[\s*.]+", group.strip())
        if place == 0 and factors in ([""], ["1"]):
            continue
        for factor in factors:
            match = _POWER.fullmatch(factor)
            if match is None or len(text) > _MAX_UNIT_LENGTH:
                raise InputError(f"cannot read the unit {quoted(unit)}; {kind.hint}")
            _require_known(match[1], kind)
            exponent = int(match[2] or 1) * (-1 if place else 1)
            product = product * _registry().Quantity(1.0, match[1]) ** exponent
    return product


def _require_known(name: str, kind: Kind) -> None:
    if absolute := _GAUGE_UNITS.get(name.lower()):
        raise InputError(f"{name} is a gauge pressure; give the absolute pressure, in {absolute}")
    if name not in _NAMES:
        advice = suggest(name, _NAMES)
        raise InputError(f"unknown unit {name!r}; {advice if '?' in advice else kind.hint}")


@cache
def _registry() -> Any:
    registry: Any = pint.UnitRegistry(None)
    for definition in _DEFINITIONS:
        registry.define(definition)
    return registry
