"""The `scenarios` command, and its table of schedules."""

import csv
import errno
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
from matplotlib.image import imread

from cem_dolfinx import CemWarning, InputError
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
@pytest.mark.pictures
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


@pytest.mark.ranks(1, 2)
def test_a_depleted_linear_scenario_costs_no_other(cli):
    rows = "".join(f"s{n},0 day,P1,{-0.1 * n:.1f} m^3/day\n" for n in range(4))
    write("table.csv", HEADER + rows + "s2,3 day,P1,-1e9 m^3/day\n")
    said = cli('scenarios case.toml table.csv --set solver.formulation="density"', status=1)
    assert "scenario 's2' failed: step 4: the reservoir is depleted" in said.err
    rates = column("results/case-table/scenarios.csv", "rate_m3_per_s").reshape(4, 6) * 86400
    expected = np.outer([0, -0.1, -0.2, -0.3], np.ones(6))
    expected[2, 3:] = np.nan
    assert rates == pytest.approx(expected, nan_ok=True)


def test_a_full_disk_leaves_the_earlier_results(cli, monkeypatch):
    def fill(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    line, folder = "scenarios case.toml table.csv", Path("results/case-table")
    write("table.csv", HEADER + "a,0 day,P1,-1 m^3/day\n")
    cli(line)
    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    write("table.csv", HEADER + "b,0 day,P1,-2 m^3/day\n")
    monkeypatch.setattr("cem_dolfinx.cli.scenarios.draw_spread", fill)
    assert "No space left" in cli(line, status=1).err
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == before


def read(text, **changes):
    write("table.csv", text)
    return read_schedules(Path("table.csv"), replace(load_case("case.toml").model, **changes))


def rates_of(table):
    return [[(c.time / 86400, c.rate) for c in each["P1"]] for each in table.well_controls]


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
        ("scenario;from;well;rate [L/s]\na;0,0 d;P1;1.500", "has a point, but other numbers"),
        ("scenario,from,well,rate [L/s],note\na,0 d,P1,1,5", "line 2: rate: 1,5 may be one number"),
        ('scenario,from,well,rate,note\na,0 d,P1,1 L/s,"x\nb,0 d,P1,1 L/s', "quote .* not closed"),
        ("scenario,from,well,rate [ML/DAY]\n", "unknown unit 'ML'"),
        (HEADER + "a,0 day,P1,1 L/s\n#2,1 day\nb,0 day,P1,", "line 4: give a rate or a pressure"),
    ],
)
def test_faults_of_the_table(workdir, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_units_in_the_headings_and_rows_in_any_order(workdir):
    text = "\ufeff# a remark\r\nWell;From (day);Scenario;Rate [L/s];\r\nP1;4;b;2;\r\nP1;1;b;1\r\n"
    table = read(text + 'P1;5;"a;1";3 m^3/s\r\n;;;;\r\n')
    assert table.names == ["b", "a;1"]
    first, second = rates_of(table)
    assert np.array(first) == pytest.approx(np.array([(0, -1e-5), (1, 1e-3), (4, 2e-3)]))
    assert np.array(second) == pytest.approx(np.array([(0, -1e-5), (5, 3.0)]))


def test_a_table_as_a_spreadsheet_saves_it(workdir):
    text = "Plans for 2031\n\nScenario;Comment;FROM [DAY];Well;Rate [SM3/DAY]\n"
    names = ["#1", "Straße", "Strasse", "m²", "m2", "Å", "å"]
    text += "".join(f"{name};a, b;0;P1;{n + 1},728\n" for n, name in enumerate(names))
    table = read(text + "# old;;0;P1;1\n#1;;2,0;P1;8,64\n")
    assert table.names == names
    assert [each[0][1] * 86400 for each in rates_of(table)] == pytest.approx(1.728 + np.arange(7))
    assert rates_of(table)[0][1] == pytest.approx((2, 1e-4))


def test_heads_rates_by_mass_and_limits(workdir):
    model, path = load_case("case.toml").model, Path("table.csv")
    write(path, "scenario,from,well,rate [t/day],head [m]\na,0 d,P1,-17,-3")
    heads = SimpleNamespace(pressure=lambda head: 1e7 + 1e4 * head)
    ((control,),) = read_schedules(path, model, heads=heads).well_controls[0].values()
    assert control.rate * 86400 == pytest.approx(-17e3 / model.fluid.reference_density)
    assert control.pressure_limit == pytest.approx(1e7 - 3e4)
    with pytest.raises(InputError, match=r"line 2: a limit needs solver\.formulation"):
        read_schedules(path, model, heads=heads, takes_limits=False)


def test_what_is_passed_over_is_named(workdir):
    with pytest.warns(CemWarning, match="the column 'skin' is not read"):
        read("scenario,from,well,rate,skin\na,0 d,P1,1 L/s,3")
    with pytest.warns(CemWarning, match="line 2 starts with #, and is taken as a remark"):
        assert read(HEADER + "#low,0 d,P1,1 L/s\nb,0 d,P1,1 L/s").names == ["b"]


def test_a_table_whose_results_cannot_fit_is_refused_before_its_rows_are_applied(workdir):
    rows = "".join(f"s{n},0 d,no such well,1 L/s\n" for n in range(20_000))
    with pytest.raises(InputError, match="20,000 scenarios of 10,000 steps give more results"):
        read(HEADER + rows, step_sizes=(86400.0,) * 10_000)
