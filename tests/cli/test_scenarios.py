"""The `scenarios` command, and its table of schedules."""

import csv
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from matplotlib.image import imread

from cem_dolfinx import InputError
from cem_dolfinx.case import load_case
from cem_dolfinx.case.schedule_table import read_schedules

HEADER = "scenario,from,well,rate\n"


def write(name, text):
    if MPI.COMM_WORLD.rank == 0:
        Path(name).write_text(text)
    MPI.COMM_WORLD.Barrier()


def column(path, name, **where):
    rows = csv.DictReader(Path(path).read_text().splitlines())
    return np.array([float(r[name]) for r in rows if all(r[k] == v for k, v in where.items())])


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("formulation", ["pressure", "density"])
def test_a_row_gives_the_run_of_a_case_with_that_schedule(cli, formulation):
    rows = "".join(f"s{n},{n % 4} day,P1,{-0.5 - 0.1 * n:.1f} m^3/day\n" for n in range(12))
    write("table.csv", HEADER + rows)
    line = f'scenarios case.toml table.csv --set solver.formulation="{formulation}"'
    assert "12 scenarios" in cli(line).out
    changed = '[{from="0day",rate="-0.864m^3/day"},{from="2day",rate="-1.1m^3/day"}]'
    write(
        "one.toml",
        Path("case.toml").read_text().replace('rate = "-0.864 m^3/day"', "schedule = " + changed),
    )
    cli("run one.toml --method fine")
    table = "results/case-table/scenarios.csv"
    rates, pressures = (column(table, n, scenario="s6") for n in ("rate_m3_per_s", "pressure_pa"))
    exact = column("results/one/wells.csv", "pressure_pa")
    assert rates * 86400 == pytest.approx([-0.864] * 2 + [-1.1] * 4)
    assert np.abs(pressures - exact).max() < 0.01 * np.abs(exact - 200e5).max()
    assert len(column(table, "indicator")) == 12 * 6
    assert imread("results/case-table/scenarios.png")[..., :3].std() > 0.05
    assert "holds the results of a run" in cli(line + " --out results/one", status=2).err


@pytest.mark.ranks(1, 2)
def test_a_bad_row_is_named_before_any_work(cli):
    write("table.csv", HEADER + "a,0 day,P1,-1 m^3/day\nb,0 day,P2,-1 m^3/day\n")
    said = cli("scenarios case.toml table.csv", status=2)
    assert "table.csv: line 3: no well 'P2'" in said.err
    assert not said.out
    assert not Path("results").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + "a,0.5 day,P1,-1 m^3/day", "line 2: from: no step starts at 0.5 day"),
        (HEADER + "a,6 day,P1,-1 m^3/day", "no step starts at 6 day; the nearest is at 5"),
        (HEADER + "a,0 day,P1,-1", "line 2: rate: -1 has no unit"),
        (HEADER + "a,0 day,P1,-1,5 m^3/day", "line 2: 5 values under 4 names"),
        (HEADER + "a,0 day,P1,1 L/s\n\na,0 h,P1,1 L/s", "line 4: an earlier row has the same"),
        (HEADER + ",0 day,P1,1 L/s", "line 2: scenario: the value is missing"),
        (HEADER + "low,0 day,P1,1 L/s\nLow.,1 day,P1,2 L/s", "line 3: .* look like one"),
        (HEADER, "the table has no rows"),
        ("scenario,from,well,pressure\na,0 day,P1,9 bar", "holds P1 at a rate then"),
        ("scenario,from,well,rates\n", "line 1: unknown column 'rates'; did you mean 'rate'"),
        ("scenario;from;well;rate [L/s]\na;0 d;P1;1,500", "line 2: rate: cannot read the number"),
        ("scenario,from,well,rate [bar]\n", "wrong kind of unit"),
    ],
)
def test_faults_of_the_table(workdir, text, message):
    write("table.csv", text)
    with pytest.raises(InputError, match=message):
        read_schedules(Path("table.csv"), load_case("case.toml").model)


def test_units_in_the_headings_and_rows_in_any_order(workdir):
    text = "\ufeff# a remark\r\nWell;From (day);Scenario;Rate [L/s];\r\nP1;4;b;2;\r\nP1;1;b;1\r\n"
    write("table.csv", text + 'P1;5;"a;1";3 m^3/s\r\n;;;;\r\n')
    table = read_schedules(Path("table.csv"), load_case("case.toml").model)
    assert table.names == ["b", "a;1"]
    expected = [[-1e-5, 1e-3, 1e-3, 1e-3, 2e-3, 2e-3], [-1e-5] * 5 + [3.0]]
    assert table.rates[..., 0] == pytest.approx(np.array(expected))
