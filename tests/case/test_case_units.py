import pytest

from cem_dolfinx.case.units import Kind, to_si
from cem_dolfinx.errors import InputError

PSI = 6894.757293168
BARREL_PER_DAY = 0.158987294928 / 86400


@pytest.mark.parametrize(
    ("kind", "spellings", "expected"),
    [
        (Kind.PERMEABILITY, ["1 mD", "1md", "1e-3 D", "1D-3 darcy", "1000 µD"], 9.869232667e-16),
        (Kind.VISCOSITY, ["5 cP", "5 cp", "5 mPa·s", "5 mPa.s", "0.005 Pa s", ".005 Pa*s"], 5e-3),
        (Kind.PRESSURE, ["2 bar", "2 bara", "0.2 MPa", "+200\u00a0kPa"], 2e5),
        (Kind.PRESSURE, ["1 psi", "1 psia"], PSI),
        (Kind.COMPRESSIBILITY, ["3 1/psi", "3/psi", "3 psi^-1", "3 psi⁻¹", "3 psi**-1"], 3 / PSI),
        (Kind.RATE, ["-86400 m3/day", "\u221286400 m³/d", "-86400 Sm3/day", "-1 m^3 / s"], -1),
        (Kind.RATE, ["1 stb/day", "1 bbl/d", "1 STB/day"], BARREL_PER_DAY),
        (Kind.DENSITY, ["1 lb/ft3", "1 lbm/ft^3"], 16.01846337396),
        (Kind.LENGTH, ["1 ft", "12 in", "30.48 cm"], 0.3048),
        (Kind.TIME, ["7 day", "7d", "1 week", "168 h"], 604800),
    ],
)
def test_spellings(kind: Kind, spellings: list[str], expected: float) -> None:
    for spelling in spellings:
        assert to_si(spelling, kind) == pytest.approx(expected, rel=1e-9, abs=0), spelling


@pytest.mark.parametrize(
    ("quantity", "kind", "message"),
    [
        (20, Kind.LENGTH, "no unit"),
        ("20", Kind.LENGTH, "no unit"),
        ("1,5 m", Kind.LENGTH, "decimal point"),
        ("1 500 m", Kind.LENGTH, "thousands"),
        ("10³ m", Kind.LENGTH, "cannot read"),
        ("9**9**9 m", Kind.LENGTH, "cannot read"),
        ("1e999 m", Kind.LENGTH, "too large"),
        ("nan m", Kind.LENGTH, "expected a number"),
        (True, Kind.LENGTH, "expected a number"),
        ("5 bar", Kind.VISCOSITY, "wrong kind of unit.*cP"),
        ("5 PSI", Kind.PRESSURE, "did you mean 'psi'"),
        ("5 psig", Kind.PRESSURE, "gauge"),
    ],
)
def test_refusals(quantity: object, kind: Kind, message: str) -> None:
    with pytest.raises(InputError, match=message):
        to_si(quantity, kind)
