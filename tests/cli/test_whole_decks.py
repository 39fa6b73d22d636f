"""Whole decks through the command, against OPM Flow and OPM's readers."""

import csv
import json
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from numpy.testing import assert_allclose
from opm_flow import STRICT, read_summary, simulate_deck

from cem_dolfinx.case import load_case
from cem_dolfinx.case.faulted import faulted_grid
from cem_dolfinx.errors import SolverError
from cem_dolfinx.flow import Run

WORLD = MPI.COMM_WORLD
STEPS = 9
EQUAL_STEPS = "--set time.tolerance=off"
DECK = """RUNSPEC
DIMENS
 15 10 5 /
{units}
{phases}
UNIFOUT
START
 1 JAN 2030 /
WELLDIMS
 3 9 1 3 /
FAULTDIM
 9 /
EQLDIMS
/
TABDIMS
/
GRID
{grid}
EQUALS
 ACTNUM 0 2 2 8 8 4 4 /
 NTG 0.7 1 15 1 10 1 2 /
/
PROPS
PVTW
 {p[200]} 1.03 {c} 0.6 0 /
ROCK
 {p[150]} {c} /
DENSITY
 {densities} /
{tables}
SOLUTION
EQUIL
 2010 {p[200]} {contact} 0 /
SUMMARY
WBHP
/
W{phase[0]}PR
/
W{phase[0]}IR
/
BPR
 8 5 2 /
/
SCHEDULE
WELSPECS
 P1 G 8 6 1950 {phase} /
 P2 G 13 2 1* {phase} /
 I1 G 2 8 1* {phase} /
/
COMPDAT
 P1 2* 1 4 OPEN 2* 0.3 1* 1.5 /
 P2 13 2 2 2 OPEN 2* 0.3 3* Y /
 P2 13 3 2 2 OPEN 1* 6 0.3 /
 I1 2* 1 2 OPEN 2* 0.3 /
 I1 2* 4 5 OPEN 2* 0.3 /
/
WCONPROD
 P1 OPEN {phase[0]}RAT 1* {q} {q} 2* {p[140]} /
 P2 OPEN BHP 5* {p[135]} /
/
TSTEP
 2 8 2*30 /
WCONINJE
 I1 {phase} OPEN RATE {q} 1* {p[260]} /
/
WELOPEN
 P1 SHUT /
/
DATES
 1 APR 2030 /
 1 MAY 2030 /
/
WELOPEN
 P1 OPEN /
 P1 SHUT 0 0 1 /
/
WCONPROD
 P2 OPEN BHP 5* {p[280]} /
/
TSTEP
 3*20 /
END
"""
READ_RESTART = """
import json
from opm.io.ecl import EGrid, ERst
grid, restart = EGrid("FINE.EGRID"), ERst("FINE.UNRST")
cells = [grid.ijk_from_active_index(n) for n in range(grid.active_cells)]
last = restart["PRESSURE", restart.report_steps[-1]].tolist()
print(json.dumps([restart.report_steps, cells, last, grid.cellvolumes().sum()]))
"""


def deck_text(phase="WATER", units="METRIC"):
    """Limits that bind and release, a shut-in, a late well, and a producer that has to stop."""
    is_field, is_gas = units == "FIELD", phase == "GAS"
    bar, factor = (14.5, 178.1) if is_field else (1.0, 1.0)
    rows = [f" {p * bar} {factor * (1 / p + 3e-4)} {0.012 + p / 25e3}" for p in range(20, 400, 30)]
    tables = "\n".join(["PVDG", *rows, "/\nSWFN\n 0.2 0 0\n 1 1 0 /\nSGFN\n 0 0 0\n 0.8 0.9 0 /"])
    return DECK.format(
        units=units,
        phase=phase,
        phases="GAS\nWATER" if is_gas else "WATER",
        grid=faulted_grid((15, 10, 5)).replace("GRIDUNIT\n METRES /", ""),
        p={bars: bars * bar for bars in (135, 140, 150, 200, 260, 280)},
        c=5e-5 / bar,
        densities="50 63 0.05" if is_field else "800 1010 0.8",
        tables=tables * is_gas,
        contact=3000 if is_gas else 1000,
        q={"WATER": (1500, 1200), "GAS": (1.5e7, 3e4)}[phase][is_field],
    )


def write_deck(text):
    if WORLD.rank == 0:
        Path("MODEL.DATA").write_text(text)
    WORLD.Barrier()


def well_results(folder, method):
    pressures, rates = defaultdict(list), defaultdict(list)
    with Path(folder, "wells.csv").open() as file:
        for row in csv.DictReader(file):
            if row["method"] == method:
                pressures[row["well"]].append(float(row["pressure_pa"]))
                rates[row["well"]].append(float(row["rate_m3_per_s"]))
    return pressures, rates


@pytest.mark.parametrize(("phase", "units"), [("WATER", "METRIC"), ("GAS", "FIELD")])
def test_a_deck_agrees_with_opm_flow(cli, workdir, phase, units):
    pytest.importorskip("opm.simulators")
    write_deck(deck_text(phase, units))
    outcome = cli(f"run MODEL.DATA --method both --out out {EQUAL_STEPS}")
    lines = outcome.err.splitlines()
    inactive, *others = (line for line in lines if "no phase for GRAT" not in line)
    assert inactive == "warning: well 'I1' is not open in its inactive cells: (2, 8, 4)"
    assert all("well 'P2' cannot flow" in line or "too long" in line for line in others)
    theirs = simulate_deck(Path("MODEL.DATA"), workdir, STEPS, *STRICT)
    for method in ("fine", "cem"):
        pressures, rates = well_results("out", method)
        assert max(theirs.misfits(pressures, rates)) < 0.005
        assert rates["I1"][:4] + rates["P1"][4:6] + rates["P2"][6:] == [0] * 9
    ours, expected = (read_summary(workdir / f"{name}.SMSPEC") for name in ("out/FINE", "MODEL"))
    for key in ("TIME", "BPR:8,5,2", f"W{phase[0]}PR:P1", f"W{phase[0]}IR:I1"):
        assert_allclose(ours[key], expected[key], atol=0.005 * expected[key].max())


def test_a_well_that_cannot_flow_stays_shut(cli):
    write_deck(deck_text(units="FIELD").replace(f"5* {135 * 14.5}", "5* 2680"))
    outcome = cli(f"run MODEL.DATA --method fine --out out {EQUAL_STEPS}")
    assert "step 3: well 'P2' cannot flow" in outcome.err
    assert np.sign(well_results("out", "fine")[1]["P2"][:6]).tolist() == [-1, -1, 0, 0, 0, 0]


@pytest.mark.parametrize("phase", ["WATER", "GAS"])
def test_a_deck_without_wells_stays_at_rest(cli, phase):
    write_deck(deck_text(phase).partition("WELSPECS")[0] + "TSTEP\n 1 1000 /")
    assert not cli("run MODEL.DATA --method both --arrays --out out").err
    for method in ("cem", "fine"):
        pressures = np.load(f"out/pressure_{method}.npy")
        assert_allclose(pressures[-1], pressures[0], rtol=1e-12)


def test_spe1_agrees_with_opm_flow(cli, workdir, shared):
    pytest.importorskip("opm.simulators")
    deck = shared / "data/spe1/SPE1CASE1_WATER.DATA"
    write_deck(deck.read_text())
    cli(f"run MODEL.DATA --method both --out out {EQUAL_STEPS}")
    theirs = simulate_deck(deck, workdir, 12, *STRICT)
    for method in ("fine", "cem"):
        assert max(theirs.misfits(*well_results("out", method))) < 0.005


@pytest.mark.filterwarnings("ignore:well")
@pytest.mark.pictures
def test_the_fields_open_in_opm_and_in_vtk(cli):
    pytest.importorskip("opm")
    xml = pytest.importorskip("vtkmodules.vtkIOXML")
    from vtkmodules.util.numpy_support import vtk_to_numpy

    write_deck(deck_text())
    cli("run MODEL.DATA --method fine --arrays --out out --set output.every=4")
    pressures, grid = np.load("out/pressure_fine.npy"), load_case("MODEL.DATA").model.grid
    assert pressures.shape == (STEPS + 1, 15, 10, 5)
    active = np.isfinite(pressures[-1])

    command = [sys.executable, "-c", READ_RESTART]
    done = subprocess.run(command, cwd="out", capture_output=True, check=True, timeout=300)
    steps, cells, bars, volume = json.loads(done.stdout)
    assert (steps, len(cells)) == ([0, 4, 8, 9], active.sum())
    assert_allclose(bars, pressures[-1][*np.transpose(cells)] / 1e5, rtol=1e-6)
    assert volume == pytest.approx(grid.volumes.sum(), rel=1e-4)

    reader = xml.vtkXMLUnstructuredGridReader()
    reader.SetFileName(f"out/fields/step_{STEPS:05d}.vtu")
    reader.Update()
    mesh = reader.GetOutput()
    indices, values = (
        vtk_to_numpy(mesh.GetCellData().GetArray(n)) for n in ("ijk", "pressure_fine")
    )
    assert_allclose(values, pressures[-1][*indices.T], rtol=0)
    corners = vtk_to_numpy(mesh.GetPoints().GetData())[
        vtk_to_numpy(mesh.GetCells().GetConnectivityArray()).reshape(-1, 8)
    ]
    assert_allclose(
        corners.mean(axis=1), grid.corners[active.T.nonzero()[::-1]].mean(axis=(1, 2, 3))
    )
    assert (np.linalg.det(corners[:, [1, 3, 4]] - corners[:, :1]) > -1e-6).all()


@pytest.mark.ranks(2)
def test_a_deck_resumes(cli, monkeypatch):
    write_deck(deck_text())
    command, advance = "run MODEL.DATA --set output.every=5 --method both --out", Run.advance
    cli(f"{command} whole")

    def fail_late(run):
        if run.step == 5:
            raise SolverError("stopped")
        return advance(run)

    with monkeypatch.context() as patch:
        patch.setattr(Run, "advance", fail_late)
        cli(f"{command} broken", 1)
    assert "Resuming after step 5" in cli(f"{command} broken --resume").out
    for method in ("cem", "fine"):
        for whole, broken in zip(
            *(well_results(f, method) for f in ("whole", "broken")), strict=True
        ):
            assert_allclose(list(broken.values()), list(whole.values()), rtol=1e-3)
    assert Path("broken/CEM.UNRST").stat().st_size == Path("whole/CEM.UNRST").stat().st_size


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\nWATER\n", "\nWATER\nOIL\n", 'grid.deck = "MODEL.DATA"'),
        ("WELOPEN\n P1 SHUT /", "WTMULT\n P1 WRAT 2 /", "may change the answer: WTMULT at"),
        ("P2 G 13 2", "P2 G 16 2", "well 'P2': cell (16, 2, 1) is outside the grid"),
        ("I1 2* 4 5", "I1 2* 4 6", "well 'I1': cell (2, 8, 6) is outside the grid"),
        ("P2 OPEN BHP", "P3 OPEN BHP", "there is no well 'P3'"),
        ("P2 OPEN BHP", "P2 OPEN CRAT", "CRAT is not supported"),
        ("1 MAY 2030", "1 FEB 2030", "each step must end after"),
        ("I1 WATER OPEN", "I1 GAS OPEN", "GAS is injected"),
    ],
)
def test_a_deck_that_cannot_run_gets_one_message(cli, old, new, message):
    write_deck(deck_text().replace(old, new))
    (line,) = [
        line for line in cli("check MODEL.DATA", 2).err.splitlines() if "warning" not in line
    ]
    assert message in line


def test_mobile_water_is_refused_and_reports_are_passed_over(cli):
    write_deck(deck_text("GAS").replace(" 3000 0 /", " 2050 0 /"))
    assert "gas-water contact" in cli("check MODEL.DATA", 2).err
    write_deck(deck_text().replace("SCHEDULE", "SCHEDULE\nRPTRST\n BASIC=2 /\nTUNING\n/\n/\n/"))
    assert "layers 3" in cli("check MODEL.DATA --set multiscale.layers=3").out
