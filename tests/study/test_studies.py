"""The three studies on tiny models, against runs that do not pass through them."""

import json
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.special import exp1

from cem_dolfinx import CemWarning, InputError, SolverError
from cem_dolfinx.case import load_case
from cem_dolfinx.cli import main
from cem_dolfinx.flow import Factors, Reservoir, WellControl
from cem_dolfinx.study import Study
from cem_dolfinx.study.deck_writer import write_deck

DAY, BAR, METRE = 86400, 1e5, 9806.65
PLAIN_STEPS = ["time.tolerance=off"]
PARAMETERS = """
parameters = [
    { kind = "permeability", over = "FIPNUM", spread = 0.5 },
    { kind = "pore_volume", spread = 0.3 },
    { kind = "fault", spread = 1.0 },
    { kind = "well", names = ["I"], spread = 0.5 },
]
"""
TRUTH = [1.4, 0.7, 1.3, 2.0, 0.6]

pytestmark = pytest.mark.filterwarnings(
    "error::cem_dolfinx.errors.CemWarning", "ignore:.*the steps are too long"
)


def run(path, overrides=PLAIN_STEPS, **changes):
    return Reservoir(load_case(path, overrides).model).fine_run().rerun(**changes).finish()


def pressures(reports):
    return np.array([[*(r.well_pressures | r.probe_pressures).values()] for r in reports])


def write_observed(write, extra=""):
    """Of a deck edited by hand, the first in the middle of a step. Returns that deck's run."""
    deck = Path("TINY.DATA").read_text().replace("'F' 0.05", "'F' 0.1")
    edits = "".join(
        f" PERM{axis} {factor} 1 8 1 6 {k} {k} /\n"
        for axis in "XYZ"
        for k, factor in enumerate(TRUTH[:2], 1)
    )
    deck = deck.replace("BOX\n", f"MULTIPLY\n{edits} PORO 1.3 1 8 1 6 1 2 /\n/\nBOX\n")
    steps = DAY * np.array([4.0, 6, 10, 10, 10, 10, 10])
    reports = run(write("TRUE.DATA", deck), step_sizes=steps, factors=Factors(wells={"I": 0.6}))
    lines = ["time [s],name,pressure [Pa],pressure_error [Pa],rate [m3/s],rate_error [m3/s]"]
    for report in reports[:5]:
        for name, pressure in (report.well_pressures | report.probe_pressures).items():
            rate = report.final_well_rates["Q"]
            values = f",,{rate},1e-6" if name == "Q" else f"{pressure},2e3"
            lines.append(f'{report.time},"{name}",{values}')
    write("observed.csv", "\n".join(lines) + extra)
    return reports[1:]


@pytest.mark.ranks(1, 2)
def test_a_match_finds_the_rock_and_resumes_after_a_kill(write, no_pictures, column):
    truth = write_observed(write)
    study = write("study.toml", f'observations = "observed.csv"\nmembers = 8{PARAMETERS}')

    def kill(stage, done, total):
        if MPI.COMM_WORLD.bcast((stage, done) == ("members", 4)):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        Study("TINY.DATA", study, PLAIN_STEPS, progress=kill).match("out")
    summary = Study("TINY.DATA", study, PLAIN_STEPS).match("out", resume=True)
    assert summary["gradients"] == 0
    assert summary["fine_runs"] < 20
    assert summary["misfit"] < 0.05 < 1000 < summary["prior_misfit"]
    assert summary["model_file_difference"] < 1e-5
    found, spreads = (column("out/parameters.csv", name) for name in ("factor", "spread"))
    assert (np.abs(np.log(found / TRUTH)) < spreads).all()
    assert spreads.max() < 0.1
    low, best, high = (
        column("out/forecast.csv", name, name="P", quantity="pressure_pa")
        for name in ("q10", "best", "q90")
    )
    assert best == pytest.approx(pressures(truth)[:, 0], abs=0.02 * BAR)
    assert ((high - low > 0.002 * BAR) & (high - low < 0.2 * BAR)).all()
    again = Study("TINY.DATA", study, PLAIN_STEPS).match("out", resume=True)
    assert (again["fine_runs"], again["misfit"]) == (0, summary["misfit"])


def test_the_command_fits_in_a_multiscale_space_and_names_an_outlier(write, capsys):
    write_observed(write, "\n1728000,P,15e6,1e5")
    write("study.toml", f'observations = "observed.csv"\nmethod = "cem"{PARAMETERS}')
    line = "match TINY.DATA study.toml --out out --set members=0 time.tolerance=off"
    assert main([*line.split(), "multiscale.coarse_cells=[2,2,1]"]) == 0
    assert "line 27 (P, +" in capsys.readouterr().err
    summary = json.loads(Path("out/summary.json").read_text())
    assert summary["cem_runs"] > summary["fine_runs"]
    assert [each["factor"] for each in summary["factors"]] == pytest.approx(TRUTH, rel=0.05)
    assert {"fit.png", "forecast.png", "factors.vtu"} < {p.name for p in Path("out").iterdir()}
    assert main(["match", "out/MATCHED.DATA", "study.toml", "--out", "out"]) == 2
    assert main(["run", "out/MATCHED.DATA", "--out", "out"]) == 2


@pytest.mark.parametrize(("true", "given", "quantity"), [(50, 5, "pressure"), (5, 50, "rate")])
def test_a_fit_leaves_the_wrong_control(write, no_pictures, true, given, quantity):
    """In the model as given, no parameter changes the value that was observed."""
    limit = "wells.0.pressure_limit=16 bar"
    reports = run("tiny.toml", [limit, f"rock.permeability={true} mD"])
    values = [r.final_well_rates if quantity == "rate" else r.well_pressures for r in reports]
    unit, error = ("m3/s", 5e-7) if quantity == "rate" else ("Pa", 1e3)
    rows = [f"A,{r.time},{v['A']},{error}" for r, v in zip(reports, values, strict=True)]
    heading = f"name,time [s],{quantity} [{unit}],{quantity}_error [{unit}]"
    write("a.csv", "\n".join([heading, *rows]))
    text = 'observations = "a.csv"\nmembers = 0\nparameters = [{kind = "permeability", spread = 2}]'
    study = Study("tiny.toml", write("study.toml", text), [limit, f"rock.permeability={given} mD"])
    assert study.match("out")["factors"][0]["factor"] == pytest.approx(true / given, rel=0.01)


def test_two_pumping_tests_of_a_case_file(write, no_pictures, column):
    lines = ["scenario,time [s],name,drawdown [m],head [m]"]
    for pumped, other in ("AB", "BA"):
        controls = {pumped: [WellControl(rate=-20 / DAY)], other: [WellControl(rate=0.0)]}
        changes = ["rock.permeability=80 mD", "rock.porosity=0.15", "wells.0.skin=2"]
        for report in run("tiny.toml", changes, well_controls=controls):
            lines += [
                f"{pumped},{report.time},{name},{(20 * BAR - pressure) / METRE},"
                for name, pressure in report.well_pressures.items()
            ]
            lines.append(f"{pumped},{report.time},pit,,{report.probe_pressures['pit'] / METRE}")
    write("observed.csv", "\n".join(lines))
    write("tests.csv", "scenario,from [s],well,rate [m3/day]\nA,0,A,-20\nB,0,A,0\nB,0,B,-20")
    text = (
        'observations = "observed.csv"\nscenarios = "tests.csv"\nhead_error = "2 cm"\nmembers = 0\n'
        'cross_validation = "scenario"\nparameters = [{ kind = "permeability", spread = 1 },\n'
        '{ kind = "pore_volume", spread = 1 }, { kind = "well", names = ["A"], spread = 0.5 }]'
    )
    summary = Study("tiny.toml", write("study.toml", text)).match("out")
    model = load_case("out/MATCHED.toml").model
    found = model.rock.permeability / 9.869233e-16, model.rock.porosity, model.wells[0].skin
    assert found == pytest.approx((80, 0.15, 2), rel=0.01)
    # Only its own test tells a well's skin.
    missed = np.abs(column("out/fit.csv", "left_out") - column("out/fit.csv", "observed"))
    assert missed[:12:3].min() > 1 > 0.05 > missed[12:].max()
    assert summary["cross_validated_misfit"] > 100 > 0.1 > summary["misfit"]


def test_a_written_deck_runs_in_opm_flow_as_its_factors_and_rates_do_here(write, tmp_path):
    pytest.importorskip("opm.simulators")
    from opm_flow import STRICT, simulate_deck

    fields = np.exp(0.4 * np.random.default_rng(1).normal(size=(2, 8, 6, 2)))
    factors = Factors(*fields, faults={"F": 4.0}, wells={"I": 0.5, "P": 2.0})
    later = WellControl(30 * DAY, rate=-40 / DAY, pressure_limit=150 * BAR, role="producer")
    (tmp_path / "out").mkdir()
    case, deck = load_case("TINY.DATA"), tmp_path / "out/NEW.DATA"
    write_deck(deck, case, (), factors, {"Q": dict.fromkeys(range(3, 6), later)})
    controls = {"Q": [case.model.wells[2].controls[0], later]}
    expected = pressures(run("TINY.DATA", factors=factors, well_controls=controls))
    Path("parts/grid.inc").unlink()
    assert pressures(run(deck)) == pytest.approx(expected, abs=1e-4 * BAR)
    theirs = simulate_deck(deck, deck.parent, 6, *STRICT).well_pressures
    assert np.transpose([theirs[n] for n in "PIQ"]) == pytest.approx(
        expected[:, :3], abs=0.05 * BAR
    )


@pytest.mark.ranks(1, 2)
def test_an_ensemble_repeats_its_members_and_ranks_what_matters(write, no_pictures, column):
    text = 'parameters = [{kind = "well", spread = 0.5}, {kind = "pore_volume", spread = 0.001}]'
    study = write("study.toml", f"members = 12\nseed = 4\n{text}")
    summary = Study("tiny.toml", study).ensemble("out")
    assert summary["ranking"][0]["name"] == "well A"
    shares = column("out/ranking.csv", "share_there", most_in="pressure of A", name="well A")
    assert shares > 0.95
    of_a = {"name": "A", "quantity": "pressure_pa", "time_s": "86400.0"}
    values = column("out/members.csv", "value", **of_a)
    assert column("out/forecast.csv", "q90", **of_a) == pytest.approx(np.quantile(values, 0.9))
    Study("tiny.toml", study, ["members=3"]).ensemble("fewer")
    assert column("fewer/members.csv", "value", **of_a) == pytest.approx(values[:3], rel=1e-9)


@pytest.mark.ranks(1, 2)
def test_an_ensemble_in_a_reduced_model_agrees_with_fine_runs(write, no_pictures, column):
    study, blocks = (
        write("study.toml", f"members = 9{PARAMETERS}"),
        "multiscale.coarse_cells=[4,3,1]",
    )
    summary = Study("TINY.DATA", study, [*PLAIN_STEPS, blocks, "reduced_tolerance=0.01"]).ensemble(
        "out"
    )
    Study("TINY.DATA", study, PLAIN_STEPS).ensemble("fine")
    assert summary["reduced_runs"] > 0
    for quantity in ("pressure_pa", "rate_m3_per_s"):
        ours, fine = (
            column(f"{o}/members.csv", "value", quantity=quantity) for o in ("out", "fine")
        )
        assert ours == pytest.approx(fine, abs=0.01 * np.ptp(fine))


def test_an_ensemble_of_realisations_survives_one_that_fails(write, no_pictures, column):
    for number, porosity in ((2, 0.1), (10, 1e-7), (11, 0.3)):
        np.save(f"rock{number}.npy", np.full((9, 7), porosity))
    write(
        "closed.toml", Path("tiny.toml").read_text().replace('xmin = { pressure = "20 bar" }', "")
    )
    study = write("study.toml", 'realisations.porosity.file = "rock*.npy"')
    with pytest.warns(CemWarning, match="1 of 3 members are left out. Member 2"):
        summary = Study("closed.toml", study).ensemble("out")
    assert (summary["members"], summary["failed_members"]) == (2, [2])
    expected = pressures(run("closed.toml", ["rock.porosity=0.3"]))[:, 2]
    assert column("out/members.csv", "value", member="3", name="pit") == pytest.approx(expected)
    np.save("rock3.npy", np.zeros((9, 7)))
    with pytest.raises(InputError, match=r"rock3.npy: cell \[0, 0\]"):
        Study("closed.toml", study).ensemble("out")


DEWATERING = """
[optimise]
goal = "least pumping"
wells = [{ name = "A", rates = ["0 L/s", "-1 L/s"] }, { name = "B", rates = ["0 L/s", "-1 L/s"] }]
limits = [
    { name = "pit", min_drawdown = "4 m", from = "12 h" },
    { name = "B", min_pressure = "17 bar" },
]
"""


@pytest.mark.ranks(1, 2)
def test_the_least_pumping_is_that_of_a_response_matrix(write, no_pictures):
    start, responses = Reservoir(load_case("tiny.toml").model).fine_run(), []
    for pulse in np.eye(8).reshape(8, 2, 4):
        controls = {
            name: [WellControl(n * DAY / 4, -1e-4 * on) for n, on in enumerate(own)]
            for name, own in zip("AB", pulse, strict=True)
        }
        responses.append(20 * BAR - pressures(start.rerun(well_controls=controls).finish()))
    _, at_b, at_pit = np.transpose(responses) / 1e-4
    rows, sizes = np.vstack([-at_pit[1:], at_b]), [-4 * METRE] * 3 + [3 * BAR] * 4
    least = linprog(np.full(8, DAY / 4), rows / BAR, np.divide(sizes, BAR), bounds=(0, 1e-3)).fun
    summary = Study("tiny.toml", write("study.toml", DEWATERING)).optimise("out")
    assert summary["volume_m3"] == pytest.approx(least, rel=0.005)
    assert pressures(run("out/OPTIMISED.toml", []))[1:, 2].max() < 20 * BAR - 3.98 * METRE


AQUIFER = """
grid = { graded = { smallest = "3 m", reach = "900 m", growth = 2 }, thickness = "10 m" }
rock = { conductivity = "10 m/day", specific_storage = "1e-4 1/m" }
initial.head = "25 m"
wells = [{ name = "W", at = ["0 m", "0 m"], radius = "0.1 m", rate = "-5 L/s", head_limit = "9 m" }]
probes = [{ name = "O", at = ["30 m", "0 m"] }]
time = { first = "20 min", end = "4 h", per_decade = 2, tolerance = 0.02 }
"""


def test_an_aquifer_in_heads_is_matched_to_theis_and_then_pumped(write, no_pictures, column):
    def drawdown(time, rate=0.005, T=2e-3, S=5e-4):
        return rate / (4 * np.pi * T) * exp1(30**2 * S / (4 * T * time))

    rows = (f"O,{time},{25 - drawdown(time)}" for time in (600, 1500, 3000))
    write("a.csv", "\n".join(["name,time [s],head [m]", *rows]))
    text = (
        'observations = "a.csv"\nhead_error = "2 mm"\nparameters = [{kind = "permeability", '
        'spread = 1}, {kind = "pore_volume", spread = 1}]\n[optimise]\nfrom = "0 s"\nperiods = 1\n'
        'wells = [{name = "W", rates = ["0 L/s", "-30 L/s"]}]\n'
        'limits = [{name="O", min_head="23 m"}]'
    )
    summary = Study(write("a.toml", AQUIFER), write("study.toml", text)).optimise("out")
    assert summary["volume_m3"] == pytest.approx(14400 * 2 / drawdown(14400, 1), rel=0.03)
    assert summary["model_file_difference"] < 0.005
    assert column("out/forecast.csv", "best", name="O", quantity="head_m")[-1] == pytest.approx(
        23, 1e-3
    )


def test_limits_that_conflict_are_named(write, no_pictures):
    conflict = 'optimise.limits.2={name="FIELD", min_rate="-1 m3/day"}'
    with pytest.raises(SolverError, match=r"cannot all be met.*drawdown of pit.*min_rate of FIELD"):
        Study("tiny.toml", write("study.toml", DEWATERING), [conflict]).optimise("out")
    assert not json.loads(Path("out/summary.json").read_text())["feasible"]
    assert not Path("out/OPTIMISED.toml").exists()


def test_the_most_volume_holds_a_wells_own_limit(write, no_pictures):
    text = '[optimise]\nperiods = 2\nwells = [{ name = "P", rates = ["0 L/s", "-100 L/s"] }]'
    summary = Study("TINY.DATA", write("study.toml", text), PLAIN_STEPS).optimise("out")
    open_wide = run("TINY.DATA", well_controls={"P": [WellControl(pressure=100 * BAR)]})
    most = -10 * DAY * sum(report.well_rates["P"] for report in open_wide)
    assert summary["volume_m3"] == pytest.approx(most, rel=1e-3)
    with pytest.raises(SolverError, match="the least rate of P"):
        Study(
            "TINY.DATA", "study.toml", [*PLAIN_STEPS, "optimise.wells.0.rates.0=-90 L/s"]
        ).optimise("out")


def test_rates_over_members_keep_the_cap_in_every_one(write, no_pictures, column):
    text = (
        f'members = 3{PARAMETERS}[optimise]\nover = "members"\nperiods = 3\ndiscount_rate = 0.5\n'
        'wells = [{ name = "I", rates = ["0 L/s", "20 L/s"] }]\n'
        'limits = [{ name = "BPR:*", max_pressure = "205 bar" }]'
    )

    summary = Study("TINY.DATA", write("study.toml", text), PLAIN_STEPS).optimise("out")
    seen = [column("out/members.csv", "value", name=name) for name in ("BPR:4,5,1", "BPR:7,2,2")]
    by_period = np.reshape(seen, (6, 3, 2)).max(axis=(0, 2))
    assert by_period == pytest.approx(205 * BAR, abs=0.03 * BAR)
    assert summary["objective"] == pytest.approx(
        summary["volume_m3"] * 1.5 ** (-30 / 365), rel=0.01
    )
