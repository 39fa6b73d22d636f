"""The example study: a small gas field, and made-up pressures from a rock that differs from it."""

from pathlib import Path
from tempfile import TemporaryDirectory

from mpi4py import MPI

import numpy as np

from cem_dolfinx.case import load_case
from cem_dolfinx.case.examples import write_new_files
from cem_dolfinx.case.faulted import faulted_grid
from cem_dolfinx.flow import Reservoir
from cem_dolfinx.output.figure import BAR, DAY
from cem_dolfinx.study.parameters import Parameters
from cem_dolfinx.study.schema import read_study_file

NAME, SUMMARY = "study", "A gas field's deck, with measured pressures to match and rates to choose"
DECK, STUDY = "STUDY.DATA", "study.toml"

_CELLS = 15, 10, 3
_HIDDEN_ROCK = 7  # the seed of its draw from the study's prior
_OBSERVED_STEPS = 6
_ERROR = 0.5  # bar

_DECK = """\
-- Dry gas in a dome with two faults. The grid is in STUDY.GRDECL.
RUNSPEC
DIMENS
 15 10 3 /
METRIC
GAS
WATER
UNIFOUT
START
 1 JAN 2030 /
WELLDIMS
 3 3 1 3 /
FAULTDIM
 2 /
EQLDIMS
/
TABDIMS
/
GRID
INCLUDE
 'STUDY.GRDECL' /
MULTIPLY
 PERMX 0.5 /
 PERMY 0.5 /
/
PROPS
PVDG
 20 0.058 0.0128
 50 0.0223 0.0136
 100 0.0107 0.0152
 150 0.0070 0.0175
 200 0.0053 0.0203
 260 0.0043 0.0245 /
PVTW
 200 1.02 4.5E-5 0.5 0 /
SWFN
 0 0 0
 1 1 0 /
SGFN
 0 0 0
 1 1 0 /
ROCK
 200 5E-5 /
DENSITY
 800 1020 0.75 /
SOLUTION
EQUIL
 2050 200 3000 0 /
SUMMARY
WBHP
/
WGPR
/
BPR
 14 9 1 /
/
SCHEDULE
WELSPECS
 'P1' 'G' 3 3 1* GAS /
 'P2' 'G' 8 7 1* GAS /
 'P3' 'G' 13 4 1* GAS /
/
COMPDAT
 'P*' 2* 1 3 OPEN 2* 0.2 /
/
WCONPROD
 'P1' OPEN GRAT 2* 1E6 2* 60 /
 'P2' OPEN GRAT 2* 1E6 2* 60 /
 'P3' OPEN GRAT 2* 1E6 2* 60 /
/
TSTEP
 12*60 /
END
"""

_STUDY = """\
# What is uncertain in STUDY.DATA, what was measured in its first year, and what may be chosen.
version = 1
observations = "study_observed.csv"
members = 30
seed = 1

[[parameters]]
kind = "permeability"
over = "columns"
spread = 0.6  # of the factor's natural logarithm
correlation_length = "900 m"

[[parameters]]
kind = "pore_volume"
over = "all"
spread = 0.3

[[parameters]]
kind = "fault"
spread = 1.5

[optimise]
goal = "most volume"
discount_rate = 0.1  # a year
periods = 3
wells = [
    { name = "P1", rates = ["0 m3/day", "-3e6 m3/day"] },
    { name = "P2", rates = ["0 m3/day", "-3e6 m3/day"] },
    { name = "P3", rates = ["0 m3/day", "-3e6 m3/day"] },
]
limits = [
    { name = "FIELD", min_rate = "-6e6 m3/day" },  # production is negative
    { name = "BPR:14,9,1", min_pressure = "135 bar" },
]
"""


def write_example_study(folder: Path) -> None:
    """On one rank. Raises `InputError`, and writes nothing, if one of its files exists."""
    files = {"STUDY.GRDECL": faulted_grid(_CELLS), DECK: _DECK, STUDY: _STUDY}
    with TemporaryDirectory() as scratch:
        for name, text in files.items():
            Path(scratch, name).write_text(text)
        files = {"study_observed.csv": _observations(Path(scratch))} | files
    write_new_files(folder, {name: text.encode() for name, text in files.items()})


def _observations(folder: Path) -> str:
    model = load_case(folder / DECK).model
    parameters = Parameters(read_study_file(folder / STUDY).parameters, model)
    hidden = parameters.factors(parameters.prior.draw(_HIDDEN_ROCK, 0))
    run = Reservoir(model, comm=MPI.COMM_SELF).fine_run().rerun(factors=hidden)
    lines, noise = ["time [day],name,pressure [bar],pressure_error [bar]"], np.random.default_rng(0)
    for _ in range(_OBSERVED_STEPS):
        report = run.advance()
        for name, pressure in report.well_pressures.items():
            measured = pressure / BAR + noise.normal(scale=_ERROR)
            lines.append(f"{report.time / DAY:g},{name},{measured:.2f},{_ERROR}")
    return "\n".join(lines) + "\n"
