"""The built-in cases of a gas store, a well test and a pumping test."""

import numpy as np

from cem_dolfinx.case.faulted import faulted_grid

SUMMARIES = {
    "storage": "An Eclipse deck: three years of gas storage, run by targets for the field",
    "welltest": "A drawdown and a build-up with wellbore storage and skin, and their log-log plot",
    "pumping": "A pumping test and its recovery in a confined aquifer, in heads",
}

_WELL_TEST = """
[grid]  # cells grow from the well until they reach this far
graded = { smallest = "1 m", reach = "5 km" }
thickness = "20 m"

[rock]
permeability = "50 mD"
porosity = 0.2

[fluid]
viscosity = "1 cP"
compressibility = "5e-5 1/bar"
reference_density = "1000 kg/m^3"
reference_pressure = "250 bar"

[initial]
pressure = "250 bar"

[[wells]]
name = "W1"
at = ["0 m", "0 m"]
radius = "0.1 m"
skin = 3.0
storage = "0.02 m^3/bar"
schedule = [{ from = "0 h", rate = "-200 m^3/day" }, { from = "24 h", rate = "0 m^3/day" }]

[time]  # the steps start again from the first after each change
first = "1 s"
end = "72 h"

[output]
every = 0
units = { time = "h" }
"""

_PUMPING_TEST = """
[grid]  # cells grow from the well and the piezometers until they reach this far
graded = { smallest = "1 m", reach = "5 km" }
thickness = "12 m"

[rock]
conductivity = "30 m/day"
specific_storage = "4e-5 1/m"

[initial]
head = "35 m"

[[wells]]
name = "PW1"
at = ["0 m", "0 m"]
radius = "0.15 m"
schedule = [{ from = "0 min", rate = "-12 L/s" }, { from = "720 min", rate = "0 L/s" }]

[[probes]]
name = "OW 25 m"
at = ["25 m", "0 m"]

[[probes]]
name = "OW 100 m"
at = ["0 m", "100 m"]

[time]  # the steps start again from the first after each change
first = "6 s"
end = "1440 min"
per_decade = 15

[output]
every = 0
units = { time = "min", rate = "L/s" }
"""

_STORAGE = """
RUNSPEC
DIMENS
 30 20 6 /
METRIC
GAS
WATER
UNIFOUT
START
 1 APR 2030 /
WELLDIMS
 4 6 2 4 /
FAULTDIM
 2 /
TABDIMS
 4* 3 /
EQLDIMS
/

GRID
INIT
INCLUDE
 'storage.GRDECL' /

PROPS
PVDG
-- bar, rm3/sm3, cP
{gas} /
PVTW
 200 1.02 4.5E-5 0.5 0 /
SWFN
 0.2 0 0
 1 1 0 /
SGFN
 0 0 0
 0.8 0.9 0 /
ROCK
 200 5E-5 /
DENSITY
 800 1020 0.75 /

REGIONS
-- The three fault blocks, from west to east.
EQUALS
 FIPNUM 1 1 10 1 20 1 6 /
 FIPNUM 2 11 20 1 20 1 6 /
 FIPNUM 3 21 30 1 20 1 6 /
/

SOLUTION
EQUIL
 2020 140 3000 0 /

SUMMARY
FPR
FGIP
FGIR
FGPR
FGIT
FGPT
{lists}
SCHEDULE
WELSPECS
 W1 STORE 8 9 2020 GAS /
 W2 STORE 14 7 2020 GAS /
 W3 STORE 17 14 2020 GAS /
 W4 STORE 24 11 2020 GAS /
/
COMPDAT
 'W*' 2* 1 6 OPEN 2* 0.2 /
/
-- The wells are down for 5% of the time.
WEFAC
 'W*' 0.95 /
/
{years}END
"""

_YEAR = """
-- Summer {year}: 6 million sm3 a day go in, as long as the wells stay below 200 bar.
GCONPROD
 FIELD NONE /
/
GCONINJE
 FIELD GAS RATE 6E6 /
/
WCONINJE
 'W*' GAS OPEN GRUP 3E6 1* 200 /
/
{summer}
-- Winter: 8.5 million sm3 a day come out, as long as the wells stay above 125 bar.
GCONINJE
 FIELD GAS NONE /
/
GCONPROD
 FIELD GRAT 2* 8.5E6 /
/
WCONPROD
 'W*' OPEN GRUP 2* 4E6 2* 125 /
/
{winter}
"""


def field_example(name: str) -> dict[str, str]:
    """Its files by name. The case comes last."""
    if name != "storage":
        text = _WELL_TEST if name == "welltest" else _PUMPING_TEST
        return {f"{name}.toml": f"# {SUMMARIES[name]}.\n{text}"}
    years = (
        _YEAR.format(year=year, summer=_months(year, 5, 11), winter=_months(year, 12, 16))
        for year in (2030, 2031, 2032)
    )
    lists = "".join(
        f"{keyword}\n/\n" for keyword in ("RPR", "WBHP", "WBP9", "WGIR", "WGPR", "WMCTL")
    )
    deck = _STORAGE.format(gas=_gas_table(), lists=lists, years="".join(years))
    return {
        "storage.GRDECL": faulted_grid((30, 20, 6)),
        "storage.DATA": f"-- {SUMMARIES[name]}.\n{deck}",
    }


def _gas_table() -> str:
    """A made-up dry gas at 70 degrees Celsius."""
    bars = np.array([10, *range(20, 261, 20)])
    z = 1 - 1.3e-3 * bars + 3.6e-6 * bars**2
    factors, viscosities = z * 1.01325 / bars * 343.15 / 288.71, 0.0128 + 1.6e-7 * bars**2
    rows = zip(bars, factors, viscosities, strict=True)
    return "\n".join(f" {bar:3} {factor:.6f} {viscosity:.5f}" for bar, factor, viscosity in rows)


def _months(year: int, first: int, last: int) -> str:
    """Report steps up to the first day of each of these months, which go on into the next year."""
    names = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]
    dates = (f" 1 {names[(n - 1) % 12]} {year + (n > 12)} /\n" for n in range(first, last + 1))
    return f"DATES\n{''.join(dates)}/"
