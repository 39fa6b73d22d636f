import csv
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

from cem_dolfinx.study import figures

DECK = """\
RUNSPEC
DIMENS
 8 6 2 /
METRIC
WATER
UNIFOUT
START
 1 JAN 2030 /
WELLDIMS
 3 4 1 3 /
FAULTDIM
 2 /
REGDIMS
 2 /
GRID
INCLUDE
 'parts/grid.inc'
/
MULTFLT
 'F' 0.05 /
/
BOX
 1 2 1 2 1 1 /
MULTPV
 4*3 /
PROPS
PVTW
 200 1.02 4.5E-5 0.5 0 /
ROCK
 200 5E-5 /
DENSITY
 800 1020 1 /
REGIONS
FIPNUM
 48*1 48*2 /
SOLUTION
EQUIL
 2000 200 1000 0 /
SUMMARY
WBHP
/
WWPR
/
WWIR
/
BPR
 4 5 1 /
 7 2 2 /
/
SCHEDULE
WELSPECS
 'P' 'G' 2 2 1* WATER /
 'I' 'G' 7 5 1* WATER /
 'Q' 'G' 6 1 1* WATER /
/
COMPDAT
 'P' 2* 1 2 OPEN 2* 0.2 /
 'I' 7 5 1 1 OPEN 2* 0.2 /
 'Q' 2* 2 2 OPEN 2* 0.2 /
/
WCONPROD
 'P' OPEN WRAT 1* 150 3* 100 /
 'Q' OPEN BHP 5* 190 /
/
WCONINJE
 'I' WATER OPEN RATE 200 1* 300 /
/
INCLUDE
 'parts/steps.inc' /
COMPDAT
 'I' 7 5 1 2 OPEN 2* 0.2 /
/
INCLUDE
 'parts/steps.inc' /
DATES
 20 FEB 2030 /
 2 MAR 2030 /
/
END
"""
GRID = """\
DXV
 8*100 /
DYV
 6*100 /
DZV
 2*10 /
TOPS
 48*2000 /
PORO
 96*0.2 /
PERMX
 {} /
COPY
 PERMX PERMY /
 PERMX PERMZ /
/
FAULTS
 'F' 4 4 1 6 1 2 X /
/
"""
CASE = """\
[grid]
cells = [9, 7]
cell_size = "50 m"
thickness = "10 m"

[rock]
permeability = "50 mD"
porosity = 0.2

[fluid]
viscosity = "1 cP"
compressibility = "1e-4 1/bar"
reference_density = "1000 kg/m^3"
reference_pressure = "20 bar"

[initial]
pressure = "20 bar"

[boundary]
xmin = { pressure = "20 bar" }

[[wells]]
name = "A"
cells = "3, 2"
radius = "0.1 m"
rate = "-10 m^3/day"

[[wells]]
name = "B"
cells = "7, 4"
radius = "0.1 m"
rate = "0 m^3/day"

[[probes]]
name = "pit"
cells = "5, 3"

[time]
step = "6 h"
steps = 4
"""


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Writes files into the working folder, which has the models `TINY.DATA` and `tiny.toml`."""

    def write(name, text):
        if MPI.COMM_WORLD.rank == 0:
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        MPI.COMM_WORLD.Barrier()
        return Path(name)

    values = 30 * np.exp(0.5 * np.random.default_rng(0).normal(size=96))
    write("parts/grid.inc", GRID.format("\n ".join(f"{value:.4g}" for value in values)))
    write("parts/steps.inc", "TSTEP\n 2*10 /")
    write("TINY.DATA", DECK)
    write("tiny.toml", CASE)
    monkeypatch.chdir(tmp_path)
    return write


@pytest.fixture
def no_pictures(monkeypatch):
    """They take longer than the runs."""
    for name in ("draw_forecast", "draw_fit", "draw_ranking"):
        monkeypatch.setattr(figures, name, lambda *_: None)


@pytest.fixture
def column():
    """The numbers in one column of a CSV file, from the rows that have the given values."""

    def read(path, wanted, **given):
        with open(path) as file:
            rows = [row for row in csv.DictReader(file) if given.items() <= row.items()]
        return np.array([float(row[wanted]) for row in rows])

    return read
