"""Summary vectors and INIT files against OPM Flow's; well tests against exact solutions."""

import csv
import json
import math
from pathlib import Path

import numpy as np
import pytest
import resfo
from numpy.testing import assert_allclose
from opm_flow import STRICT, read_summary, simulate_deck
from scipy.special import exp1, k0e, k1e

from cem_dolfinx.case import load_case, write_example
from cem_dolfinx.case.faulted import faulted_grid
from cem_dolfinx.output.vectors import written_keywords

DECK = """RUNSPEC
DIMENS
 12 8 5 /
{units}
{phases}
UNIFOUT
START
 1 JAN 2030 /
WELLDIMS
 3 9 3 3 /
FAULTDIM
 9 /
EQLDIMS
/
TABDIMS
 4* 2 /
GRID
INIT
MAPAXES
 90 2100 100 2000 200 2010 /
{grid}
EQUALS
 ACTNUM 0 2 2 7 7 4 4 /
 NTG 0.7 1 12 1 8 1 2 /
/
PROPS
PVTW
 2000 1.03 4E-6 0.6 0 /
ROCK
 1500 5E-6 /
DENSITY
 {densities} /
{tables}
REGIONS
FIPNUM
 200*1 280*2 /
SOLUTION
EQUIL
 2010 2000 {contact} 0 /
SUMMARY
FPR
FWIP
FGIP
FOE
F{p}PT
F{p}IR
{lists}
SCHEDULE
WELSPECS
 P1 NORTH 7 5 1950 {phase} /
 P2 SOUTH 11 1 1* {phase} /
 I1 NORTH 1 7 1* {phase} /
/
COMPDAT
 P1 2* 1 2 OPEN 2* 0.3 /
 P2 11 1 2 2 OPEN 2* 0.3 3* Y /
 P2 11 2 2 2 OPEN 2* 0.3 3* Y /
 I1 2* 4 5 OPEN 2* 0.3 /
/
WEFAC
 P1 0.9 /
 I1 0.8 /
/
GEFAC
 NORTH 0.7 /
/
WCONPROD
 P1 OPEN {p}RAT 1* 900 900 2* 1850 /
 P2 OPEN BHP 5* 1800 /
/
TSTEP
 2 8 50 /
WCONINJE
 I1 {phase} OPEN RATE 1500 1* 2100 /
/
WELOPEN
 P1 SHUT /
/
TSTEP
 2*30 /
END
"""
GAS_TABLES = """PVDG
 1000 2.8 0.014
 1800 1.5 0.016
 2000 1.35 0.0165
 2400 1.14 0.018 /
SWFN
 0.2 0 0
 1 1 0 /
SGFN
 0 0 0
 0.8 0.9 0 /"""


def deck_text(phase, units):
    p, is_gas = phase[0], phase == "GAS"
    by_place = f"RPR RWIP R{p}IP WBHP WBP WBP4 WBP5 WBP9 WMCTL WOPR W{p}PR W{p}IT G{p}PR G{p}IT"
    return DECK.format(
        units=units,
        phase=phase,
        p=p,
        phases="GAS\nWATER" if is_gas else "WATER",
        grid=faulted_grid((12, 8, 5)).replace("GRIDUNIT\n METRES /", ""),
        densities="50 63 0.05" if is_gas else "800 1010 0.8",
        tables=GAS_TABLES * is_gas,
        contact=9000 * is_gas,
        lists="\n".join(f"{keyword}\n/" for keyword in by_place.split()),
    )


def columns(path, **wanted):
    with Path(path).open(encoding="utf-8", newline="") as file:
        rows = [row for row in csv.DictReader(file) if wanted.items() <= row.items()]
    words = ("method", "date", "name")
    return {
        key: [row[key] for row in rows]
        if key in words
        else np.array([float(row[key] or "nan") for row in rows])
        for key in rows[0]
    }


def arrays(folder, stem):
    files = (resfo.read(Path(folder, f"{stem}.{suffix}")) for suffix in ("EGRID", "INIT"))
    return {name.strip(): values for file in files for name, values in file}


@pytest.mark.parametrize(("phase", "units"), [("WATER", "METRIC"), ("GAS", "FIELD")])
def test_vectors_and_rock_agree_with_opm(cli, workdir, phase, units):
    pytest.importorskip("opm.simulators")
    (deck := workdir / "A.DATA").write_text(deck_text(phase, units))
    (opm := workdir / "opm").mkdir()
    simulate_deck(deck, opm, 5, *STRICT)
    printed = cli("run A.DATA --method fine --out out --set output.every=0 time.tolerance=off")
    missing = "FOE, WOPR" if phase == "GAS" else "FGIP, FOE, WOPR"
    assert printed.err.count(f"not written: {missing}\n") == 1

    theirs, ours = read_summary(opm / "A.SMSPEC"), read_summary(workdir / "out/FINE.SMSPEC")
    written = written_keywords(phase, load_case(deck).vectors)
    assert {key.partition(":")[0] for key in ours} - {"TIME"} <= written
    report = columns("out/report.csv")
    titled = {heading.partition(" [")[0]: values for heading, values in report.items()}
    compared = [key for key in theirs if key.partition(":")[0] in written]
    assert len(compared) > 30
    for key in compared:
        # OPM lets the idle water creep.
        is_idle = phase == "GAS" and "IP" in key
        limit = 0.005 * (theirs[key][0] if is_idle else np.ptp(theirs[key]))
        assert_allclose(ours[key], theirs[key], 1e-6, limit, err_msg=key)
        assert_allclose(titled[key][1:], ours[key], 1e-6, err_msg=key)
    assert report["date"][::5] == ["2030-01-01", "2030-05-01"]
    assert f"FPR [{'psia' if units == 'FIELD' else 'bar'}]" in report
    assert f"{titled['FPR'][-1]:.5g}" in printed.out.partition("Average pressure")[2][:60]

    theirs, ours = arrays(opm, "A"), arrays("out", "FINE")
    for name in [
        "MAPAXES",
        "PORV",
        "DEPTH",
        "DZ",
        "NTG",
        "PORO",
        "PERMX",
        "PERMZ",
        "TRANX",
        "TRANY",
        "FIPNUM",
    ]:
        assert_allclose(ours[name], theirs[name], 2e-3, 1e-5, err_msg=name)
    ours, theirs = (
        dict(zip(zip(own["NNC1"], own["NNC2"], strict=True), own["TRANNNC"], strict=True))
        for own in (ours, theirs)
    )
    assert len(theirs) > 20
    assert {pair: ours.get(pair) for pair in theirs} == pytest.approx(theirs, rel=2e-3, abs=1e-5)


def test_a_resumed_run_writes_its_lost_grid_and_all_its_averages(cli, workdir, contents):
    (workdir / "A.DATA").write_text(deck_text("WATER", "METRIC"))
    line = "run A.DATA --method fine --out out --set output.every=0 time.tolerance=off"
    cli(line)
    whole = contents("out")
    for name in ("summary.json", "FINE.EGRID", "FINE.INIT", "FINE.UNSMRY", "report.csv"):
        Path("out", name).unlink()
    assert "Resuming after step 5" in cli(f"{line} --resume").out
    for name in ("FINE.EGRID", "FINE.INIT", "FINE.UNRST", "FINE.UNSMRY", "report.csv"):
        assert Path("out", name).read_bytes() == whole[name], name


TUBING = """VFPPROD
 1 2000 GAS WGR OGR THP ' ' /
 0 50000 /
 1000 2000 /
 0 /
 0 /
 0 /
 1 1 1 1 1100 1600 /
 2 1 1 1 2200 2700 /
WELSPECS"""


def test_the_tubing_head_pressure_follows_the_table(cli, workdir):
    text = deck_text("GAS", "FIELD").replace("WELSPECS", TUBING).replace("WMCTL", "WMCTL\n/\nWTHP")
    text = text.replace("11 1 1*", "11 1 2000").replace("5* 1800 /", "5* 1800 1550 1 /")
    (workdir / "A.DATA").write_text(text)
    cli("run A.DATA --method fine --out out --set time.tolerance=off")
    found = {key: values[1:] for key, values in columns("out/report.csv").items()}
    at_head, rates = found["WTHP:P2 [psia]"], found["WGPR:P2 [Mscf/day]"]
    assert_allclose(1.1 * at_head + rates / 100, found["WBHP:P2 [psia]"], rtol=1e-7)
    assert set(found["WMCTL:P2"]) == {6, 7}
    assert_allclose(at_head[found["WMCTL:P2"] == 6], 1550, rtol=1e-4)


def stehfest(transform, times, terms=14):
    half, choose = terms // 2, math.comb
    weights = [
        (-1) ** (n + half)
        * sum(
            k ** (half + 1) * choose(half, k) * choose(2 * k, k) * choose(k, n - k)
            for k in range((n + 1) // 2, min(n, half) + 1)
        )
        / math.factorial(half)
        for n in range(1, terms + 1)
    ]
    rates = math.log(2) / times
    return rates * sum(weight * transform(n * rates) for n, weight in enumerate(weights, start=1))


def test_a_well_test_with_storage_and_skin_is_exact_with_its_derivative(cli, workdir):
    assert len(write_example("welltest", workdir).read_text().splitlines()) <= 40
    assert cli("run welltest.toml --method fine --out out").err == ""
    mobility, capacity, height, radius = 50 * 9.869233e-16 / 1e-3, 0.2 * 5e-10, 20.0, 0.1
    rate, skin, storage, shut_in = 200 / 86400, 3.0, 0.02 / 1e5, 24 * 3600.0

    def transform(s):  # of the rate of fall of the well's pressure, in bar
        x = radius * np.sqrt(s * capacity / mobility)
        resistance = (k0e(x) / (x * k1e(x)) + skin) / (2 * np.pi * mobility * height)
        return rate / (1 / resistance + storage * s) / 1e5

    def drop(times):
        return stehfest(lambda s: transform(s) / s, times)

    for start in (0, 24):
        found = columns("out/well_test.csv", **{"from [h]": f"{start:.1f}"})
        elapsed = 3600 * found["elapsed [h]"]
        change, derivative = drop(elapsed), elapsed * stehfest(transform, elapsed)
        if start:
            total = shut_in + elapsed
            change += drop(np.array(shut_in)) - drop(total)
            derivative = (derivative - elapsed * stehfest(transform, total)) * total / shut_in
        assert elapsed[-1] / elapsed[0] > 8e4
        assert_allclose(found["change [bar]"], change, rtol=0.01)
        assert_allclose(found["derivative [bar]"], derivative, rtol=0.01)
    assert Path("out/well_test.png").exists()


SIOUX_FLATS = """
grid = { graded = { smallest = "1.5 m", reach = "3 km" }, thickness = "50 ft" }
rock = { conductivity = "282.8 m/day", specific_storage = "4.209e-3 1/m" }
initial.head = "-3 m"
wells = [{ name = "pump", at = ["0 ft", "0 ft"], radius = "0.5 ft", rate = "-1211.84 gal/min" }]
probes = [
    { name = "obs100", at = ["100 ft", "0 ft"] },
    { name = "obs200", at = ["200 ft", "0 ft"] },
    { name = "obs400", at = ["400 ft", "0 ft"] },
]
time = { first = "30 s", end = "2045 min", per_decade = 8 }
output = { every = 0, units = { time = "s" } }
"""


def test_the_sioux_flats_test_in_heads_follows_theis(cli, workdir, read_vtr):
    (workdir / "sioux.toml").write_text(SIOUX_FLATS)
    assert "Conductivity" in cli("check sioux.toml").out
    assert cli("run sioux.toml --method fine --out out").err == ""
    transmissivity, storativity, rate = 282.8 / 86400 * 15.24, 4.209e-3 * 15.24, 0.0764555
    report = columns("out/report.csv")
    for name, distance in (("obs100", 30.48), ("obs200", 60.96), ("obs400", 121.92)):
        theis = exp1(distance**2 * storativity / (4 * transmissivity * report["time [s]"][1:]))
        theis *= rate / (4 * np.pi * transmissivity)
        assert_allclose(report[f"{name} drawdown [m]"][1:], theis, atol=0.01 * theis[-1])
        assert_allclose(report[f"{name} head [m]"][1:], -3 - theis, atol=0.01 * theis[-1])
    fields = read_vtr(max(Path("out/fields").iterdir()))
    assert fields["head_fine"].max() == pytest.approx(-3, abs=1e-4)
    assert_allclose(fields["conductivity"], 282.8 / 86400, rtol=1e-6)
    result = json.loads(Path("out/summary.json").read_text())["fine"]["result"]
    assert result["produced_m3"] == pytest.approx(rate * 122700, rel=1e-5)
