"""What a deck's schedule means. Unless a test says otherwise, the values are OPM Flow 2026.04's."""

from dataclasses import replace

import numpy as np
import pytest
from deck_agreement import EQUAL_STEPS, compare
from numpy.testing import assert_allclose

from cem_dolfinx import CemWarning, InputError
from cem_dolfinx.case import load_case
from cem_dolfinx.flow import Reservoir, Schedule
from cem_dolfinx.flow.physics.wells import follows_rock, well_indices

pytestmark = pytest.mark.filterwarnings(
    "ignore:the steps are too long", "ignore:.*cannot flow", "ignore:rounding leaves"
)

DAY = 86400.0
GRID = "DXV 5*100 /|DYV 5*100 /|DZV 4*20 /|TOPS 25*2000 /|PORO 100*0.2 /"
PERMEABILITY = "PERMX 100*20 /|PERMY 100*20 /|PERMZ 100*2 /"
FLUIDS = {
    "WATER": "PVTW|200 1.02 4E-5 0.5 0 /|SOLUTION|EQUIL|2000 200 1000 0 /",
    "GAS|WATER": "PVTW|200 1.02 4E-5 0.5 0 /|PVDG|50 0.024 0.014 100 0.0115 0.016 150 0.0076 0.018"
    "|200 0.0058 0.021 250 0.0048 0.024 /|SWFN|0.2 0 0 1 1 0 /|0.2 0 0 1 1 0 /"
    "|SGFN|0 0 0 0.8 0.9 0 /|0 0 0 0.8 0.3 0 /|SOLUTION|EQUIL|2000 200 3000 0 /",
}
GAS = "GAS|WATER"
WELL = "WELSPECS|P G 1 1 /|/"
COMPLETED = f"{WELL}|COMPDAT|P 1 1 1 4 OPEN 2* 0.2 /|/"
BY_RATE, BY_PRESSURE = "WCONPROD|P OPEN WRAT 1* 300 3* 50 /|/", "WCONPROD|P OPEN BHP 5* 190 /|/"
STEPS = "TSTEP|2*10 /"


@pytest.fixture
def load(tmp_path):
    """A model from a schedule whose lines are parted by |, and after any changes to the deck."""

    def model(schedule, *changes, phases="WATER"):
        text = (
            f"RUNSPEC|DIMENS|5 5 4 /|{phases}|START|1 JAN 2030 /|GRID|{GRID}|{PERMEABILITY}|PROPS|"
            f"ROCK|200 5E-5 /|DENSITY|800 1020 0.9 /|{FLUIDS[phases]}|SCHEDULE|{schedule}|END"
        )
        for old, new in zip(changes[::2], changes[1::2], strict=True):
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "A.DATA").write_text(text.replace("|", "\n"))
        return load_case(tmp_path / "A.DATA", EQUAL_STEPS).model

    return model


def daily_rates(model, name="P"):
    return [report.well_rates[name] * DAY for report in Reservoir(model).fine_run().finish()]


def completed(*layers, order="TRACK"):
    records = "|".join(f"P {place} OPEN 2* 0.2 /" for place in layers)
    return f"{WELL}|COMPORD|P {order} /|/|COMPDAT|{records}|/"


@pytest.mark.parametrize(
    ("schedule", "step", "rate"),
    [
        (
            f"{COMPLETED}|WCONHIST|P OPEN WRAT 0 1500 /|/|WELTARG|P BHP 170 /|/|{STEPS}"
            "|WCONHIST|P OPEN WRAT 0 1400 /|/",
            4,
            -109.6,
        ),
        (
            f"{COMPLETED}|WCONINJH|P WATER OPEN 1500 /|/|WELTARG|P BHP 230 /|/|{STEPS}"
            "|WCONINJH|P WATER OPEN 1400 /|/",
            4,
            103.0,
        ),
        (f"{COMPLETED}|WCONINJH|P WATER OPEN 300 /|/|{STEPS}|WCONINJH|P WATER OPEN /|/", 3, 300),
        (f"{completed('1 1 4 4')}|{BY_PRESSURE}|{STEPS}|COMPDAT|P 1 1 1 1 /|/", 1, -79.77),
        (f"{completed('1 1 4 4')}|COMPDAT|P 1 1 1 3 OPEN 2* 0.2 /|/|{BY_PRESSURE}", 1, -189.0),
        (f"{completed('1 1 4 4', '1 1 3 3', '1 1 2 2', order='INPUT')}|{BY_PRESSURE}", 1, -164.3),
        (f"{completed('1 1 4 4', '2 1 3 3', '3 1 2 2', order='DEPTH')}|{BY_PRESSURE}", 1, -145.8),
    ],
    ids=["limit", "injector's limit", "last rate", "recompleted", "split", "input", "depth"],
)
def test_history_controls_and_the_default_datum(load, schedule, step, rate):
    assert daily_rates(load(f"{schedule}|{STEPS}"))[step - 1] == pytest.approx(rate, rel=2e-3)


@pytest.mark.parametrize(
    "schedule",
    [
        f"{COMPLETED}|{BY_RATE}|WELOPEN|P SHUT 0 0 0 /|/|{STEPS}|WELOPEN|P OPEN 0 0 0 /|/",
        f"{WELL}|COMPDAT|P 1 1 1 4 SHUT /|/|{BY_RATE}|{STEPS}|COMPDAT|P 1 1 1 2 OPEN /|/",
        f"{WELL}|{BY_RATE}|COMPDAT|P 1 1 1 4 /|/|{STEPS}",
        f"{COMPLETED}|{BY_RATE}|WELOPEN|P SHUT /|/|{STEPS}|WELOPEN|P OPEN -1 -1 -1 /|/",
    ],
)
def test_open_connections_do_not_open_a_well(load, schedule):
    with pytest.warns(CemWarning, match="stays shut|acts on the connections"):
        (well,) = load(f"{schedule}|{STEPS}|WELOPEN|P OPEN /|/|{STEPS}").wells
    assert [(c.time, c.rate) for c in well.controls if not c.shut] == [(40 * DAY, -300 / DAY)]


def test_a_connection_has_its_own_saturation_table(load):
    model = load(f"{COMPLETED}|{BY_PRESSURE}|{STEPS}", "OPEN 2*", "OPEN 2 1*", phases=GAS)
    assert daily_rates(model)[0] == pytest.approx(-278764, rel=2e-3)


def test_pvdg_is_extrapolated_and_named_in_its_own_units(load):
    model = load(
        f"{COMPLETED}|{BY_PRESSURE}|{STEPS}",
        "2000 200 3",
        "2000 350 3",
        "5* 190",
        "5* 340",
        phases=GAS,
    )
    with pytest.warns(CemWarning, match="340 bar lies outside PVDG, which covers 50 to 250 bar"):
        assert daily_rates(model)[0] == pytest.approx(-577307, rel=2e-3)


@pytest.mark.parametrize(("closing", "gap"), [("SHUT", 223.68 - 186.35), ("STOP", 213.4 - 196.6)])
def test_a_well_that_cannot_flow_closes_as_welspecs_says(load, closing, gap):
    """Two zones at 180 and 230 bar. Only a stopped well goes on joining them."""
    model = load(
        f"{COMPLETED}|WCONPROD|P OPEN BHP 5* 240 /|/|TSTEP|4*10 /",
        *(
            "P G 1 1 /",
            f"P G 1 1 4* {closing} /",
            "EQUIL|2000 200 1000 0 /",
            "PRESSURE|50*180 50*230 /",
        ),
        *("PROPS", "MULTZ|25*1 25*0 50*1 /|PROPS"),
    )
    run = Reservoir(model).fine_run()
    run.finish()
    assert np.ptp(run.pressure()[2, 2]) / 1e5 == pytest.approx(gap, abs=0.1)


@pytest.mark.filterwarnings("ignore:.*point of closing")
def test_a_well_that_has_drained_the_rock_to_its_limit_stays_open(load):
    """Steps of second order pass the limit by a little. In the end it gives what is injected."""
    injector = "WELSPECS|I G 5 5 /|/|COMPDAT|I 5 5 1 4 /|/|WCONINJE|I WATER OPEN RATE 200 /|/"
    model = load(
        f"{COMPLETED}|WCONPROD|P OPEN BHP 5* 170 /|/|TSTEP|3*365 /|{injector}|TSTEP|2*200 /"
    )
    assert daily_rates(replace(model, time_tolerance=0.005))[-1] == pytest.approx(-200, rel=0.01)


def tank(load, schedule, tolerance=0.005):
    """360 m3/bar at 200 bar, behind a well of 10 m3/day/bar: the rate decays in 36 days."""
    well = "WELSPECS|P G 1 1 2000 /|/|COMPDAT|P 1 1 1 1 OPEN 1* 5 /|/"
    model = load(f"{well}|{schedule}", "100*20 /", "100*1E5 /", "100*2 /", "100*1E5 /")
    return replace(model, time_tolerance=tolerance)


@pytest.mark.parametrize("steps", [[365], [50, 15, 300]])
def test_a_well_closes_a_day_after_it_falls_below_its_least_rate_on_any_steps(load, steps):
    days = " ".join(map(str, steps))
    model = tank(load, f"{BY_PRESSURE}|WECON|P 12* 50 /|/|TSTEP|{days} /")
    exact = 36 * (100 / 1.02 - 50 * np.exp(-1 / 36))
    assert -np.dot(daily_rates(model), steps) == pytest.approx(exact, rel=0.01)


def test_a_closed_well_is_tested_on_time_within_a_long_step(load):
    """Injection lifts the tank over P's limit on day 36. The second test, on day 61, finds that."""
    injector = "WELSPECS|I G 5 5 /|/|COMPDAT|I 5 5 1 4 /|/|WCONINJE|I WATER OPEN RATE 98.04 /|/"
    producer = "WCONPROD|P OPEN BHP 5* 210 /|/|WTEST|P 30 P /|/"
    model = tank(load, f"{injector}|{producer}|TSTEP|100 /")
    exact = (100 * 39 + (610 / 3.6 - 200) * 36 * (1 - np.exp(-39 / 36))) / 1.02
    assert -100 * daily_rates(model)[0] == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize("tolerance", [0.005, 0.0005])
@pytest.mark.parametrize(
    ("days", "warning"), [(0.2, None), (0.8, "point of closing"), (3, "cannot flow")]
)
def test_a_well_outlasts_a_stop_of_less_than_a_day(load, recwarn, tolerance, days, warning):
    """The tank rises by 10 bar a day, so P's limit stops it for so many days of a long step."""
    injector = "WELSPECS|I G 5 5 /|/|COMPDAT|I 5 5 1 4 /|/|WCONINJE|I WATER OPEN RATE 3529 /|/"
    producer = f"WCONPROD|P OPEN BHP 5* {200 + 10 * days} /|/"
    model = tank(load, f"{injector}|{producer}|TSTEP|20 /", tolerance)
    (rate,) = daily_rates(model)
    said = [str(each.message) for each in recwarn if "'P'" in str(each.message)]
    assert [warning in each for each in said] == ([True] if warning else [])
    assert (rate == 0) if days > 1 else (rate < -500)


def test_a_well_that_had_stopped_by_itself_is_shut_when_the_deck_says_so(load):
    schedule = f"{COMPLETED}|WCONPROD|P OPEN BHP 5* 240 /|/|{STEPS}|WELOPEN|P SHUT /|/|{STEPS}"
    with pytest.warns(CemWarning, match="step 3: well 'P' had stopped.*OPM Flow differs"):
        reports = Reservoir(load(schedule, "P G 1 1 /", "P G 1 1 4* STOP /")).fine_run().finish()
    assert [report.well_modes["P"] for report in reports] == ["stopped"] * 2 + ["shut"] * 2


@pytest.mark.filterwarnings("error:.*OPM Flow")
def test_the_outer_of_two_targets_cuts_a_well_that_is_under_both(load):
    def schedule(follows):
        targets = f"GCONPROD|G WRAT 1* 200 2* RATE {follows} /|FIELD WRAT 1* 100 2* RATE /|/"
        return f"{COMPLETED}|{BY_RATE}|{targets}|{STEPS}"

    with pytest.warns(CemWarning, match="'P' keeps to the targets of both G and FIELD. OPM Flow"):
        model = load(schedule("YES"))
    assert daily_rates(model) == pytest.approx([-100, -100])
    assert daily_rates(load(schedule("NO"))) == pytest.approx([-200, -200])


@pytest.mark.filterwarnings("error:.*OPM Flow")
def test_a_new_pressure_control_under_a_group_target_is_named(load):
    start = f"{COMPLETED}|{BY_RATE}|GCONPROD|G WRAT 1* 100 2* RATE /|/|{STEPS}"
    with pytest.warns(CemWarning, match="'P' has its potential as its guide rate. OPM Flow"):
        model = load(f"{start}|WCONPROD|P OPEN BHP 5* 150 /|/|{STEPS}")
    assert daily_rates(model) == pytest.approx([-100] * 4)
    assert daily_rates(load(f"{start}|WCONPROD|P OPEN GRUP 5* 150 /|/|{STEPS}"))[-1] < 0


def test_where_opm_flow_does_otherwise_than_the_deck_says_it_is_named(load):
    with pytest.warns(CemWarning, match="OPM Flow differs"):
        model = load(
            f"{COMPLETED}|WCONINJE|P WATER OPEN BHP 2* 230 /|/|WELTARG|P WRAT 9 /|/|{STEPS}"
        )
    assert daily_rates(model) == pytest.approx([9, 9])
    with pytest.warns(CemWarning, match="no water can flow.*OPM Flow differs"):
        model = load(f"{COMPLETED}|{BY_RATE}|{STEPS}", phases=GAS)
    assert model.wells[0].controls[0].pressure == 50e5


def test_names_patterns_and_lists(load):
    wells = "WELSPECS|'P[1]' G 1 1 /|P1 G 2 2 /|P2 G 3 3 /|Q2 G 4 4 /|/|COMPDAT|'*' 2* 1 1 /|/"
    targets = (
        "WCONPROD|'*' OPEN WRAT 1* 100 /|/|WELSPECS|'P*' H /|/"
        "|WLIST|'*L' NEW '\\*2' /|'*L' DEL P2 /|/"
        "|WELTARG|'P[1]' WRAT 80 /|'*L' WRAT 60 /|/"
    )
    model = load(f"{wells}|{targets}|{STEPS}")
    rates = {well.name: -well.controls[0].rate * DAY for well in model.wells}
    assert rates == pytest.approx({"P[1]": 80, "P1": 100, "P2": 100, "Q2": 60})


def test_pvtw_has_defaults(load):
    fluid = load(STEPS, "200 1.02 4E-5 0.5 0 /", "200 /").fluid
    assert (fluid.volume_factor, fluid.compressibility, fluid.viscosity) == (1, 4e-10, 5e-4)


def test_tuning_and_nextstep_limit_the_steps(load):
    model = load(f"TUNING|1 5 /|/|/|{STEPS}|NEXTSTEP|2 YES /|TUNING|1* 7 /|/|/|{STEPS}")
    assert model.step_limits == Schedule((0, 20 * DAY), (5 * DAY, 7 * DAY))
    assert model.first_steps == {0: DAY, 20 * DAY: 2 * DAY, 30 * DAY: 2 * DAY}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("WRAT 1* 300", "ORAT 300 1*", "line 34: WCONPROD: well 'P': .*no such phase"),
        ("WRAT 1* 300", "WRAT 300 1*", "item 5 gives no target"),
        ("3* 50 /", "3* 50 3* 9 /", "item 13 is not supported"),
        (BY_RATE, "WCONINJE|P WATER OPEN GRUP /|/", "no limit, and no group gives it a target"),
        ("JAN 2030", "JAN 30", "line 6: START: 1 JAN 30 is not a plausible date"),
        ("JAN 2030", "JAN 2030 25:00:00", "is not a date"),
        ("2*10 /", "2*10 /|TSTEP|999999*1 /", "TSTEP: the limit is 999,999 steps"),
        ("|END", "|PVTW|200 /|END", "may change the answer: PVTW"),
        ("|END", "|SATNUM|100*2 /|END", "may change the answer: SATNUM"),
    ],
)
def test_a_slip_is_refused_with_its_place(load, old, new, message):
    with pytest.raises(InputError, match=message):
        load(f"{COMPLETED}|{BY_RATE}|{STEPS}", old, new)


def test_indices_that_came_from_the_rock_follow_it(load):
    """Against the deck with the same change. The first cell is completed in two ways."""
    schedule = (
        f"{WELL}|COMPDAT|P 1 1 1 1 OPEN 1* 5 /|P 1 1 2 2 OPEN 3* 300 /|P 1 1 3 4 OPEN 6* X /|/"
        f"|{BY_RATE}|{STEPS}|COMPDAT|P 1 1 1 1 OPEN 4* 2 /|/|WPIMULT|P 2 /|/|{STEPS}"
    )
    thin = "PORO 100*0.2 /", "PORO 100*0.2 /|NTG 100*0.5 /"
    model = load(schedule, *thin)
    expected = load(schedule, *thin, PERMEABILITY, "PERMX 100*5 /|PERMY 100*5 /|PERMZ 100*1 /")
    changed, everywhere = replace(model, rock=expected.rock), np.ones(model.grid.cells, dtype=bool)
    assert follows_rock(model, 0).tolist() == [False, False, True, True, True]
    assert_allclose(well_indices(changed, 0, everywhere), expected.wells[0].indices)
    found, wanted = (Reservoir(each).fine_run().finish()[-1] for each in (changed, expected))
    assert found.well_pressures == pytest.approx(wanted.well_pressures)

    own = replace(changed, wells=(replace(model.wells[0], indices=(1e-12,) * 5),))
    assert well_indices(own, 0, everywhere).tolist() == [1e-12] * 5
    assert not follows_rock(own, 0).any()


@pytest.mark.parametrize("seed", [1, 8, 23, 26, 27])
def test_a_random_deck_agrees_with_opm_flow(tmp_path, seed):
    pytest.importorskip("opm.simulators")
    outcome = compare(seed, tmp_path)
    assert outcome.verdict == "agrees", outcome


def test_a_case_file_has_groups_and_uptime(tmp_path):
    (tmp_path / "case.toml").write_text(
        """
        grid = { cells = [6, 6], cell_size = "50 m", thickness = "10 m" }
        rock = { permeability = "100 mD", porosity = 0.2 }
        initial.pressure = "200 bar"
        time = { step = "1 day", steps = 2 }
        [fluid]
        viscosity = "1 cP"
        compressibility = "1e-8 1/Pa"
        reference_density = "1000 kg/m^3"
        reference_pressure = "200 bar"
        [[groups]]
        name = "G"
        uptime = 0.5
        schedule = [{ from = "0 day", production = "30 m^3/day" }, { from = "1 day" }]
        [[wells]]
        name = "P"
        cells = "1, 1"
        radius = "0.1 m"
        rate = "-50 m^3/day"
        uptime = 0.8
        group = "G"
        """
    )
    assert daily_rates(load_case(tmp_path / "case.toml").model) == pytest.approx([-15, -20])


@pytest.mark.parametrize("sign", [-1, 1])
def test_a_limit_at_the_head_holds_on_the_tubing_table(load, sign):
    """OPM Flow cannot run this. The table has 100 bar of weight, and 1 for 100 m³/day."""
    low, high = (f"{head + 100} {head + 100 - 10 * sign}" for head in (50, 150))
    schedule = (
        f"VFPPROD|3 1900 LIQ WCT GOR /|0 1000 /|50 150 /|0 1 /|0 /|0 /|1 1 1 1 2*1 /|2 1 1 1 2*2 /"
        f"|1 2 1 1 {low} /|2 2 1 1 {high} /|WCONPROD|P OPEN THP 6* 60 3 /|/"
        if sign < 0
        else f"VFPINJ|3 1900 WAT /|0 1000 /|50 150 /|1 {low} /|2 {high} /"
        "|WCONINJE|P WATER OPEN THP 3* 120 3 /|/"
    )
    for report in Reservoir(load(f"{COMPLETED}|{schedule}|{STEPS}")).fine_run().finish():
        rate, column = report.well_rates["P"] * DAY, 1020 / 1.02 * 9.80665 * (2010 - 1900) / 1e5
        assert (report.well_modes["P"], np.sign(rate)) == ("tubing", sign)
        expected = 90 + 30 * sign + 100 - rate / 100 + column
        assert report.well_pressures["P"] / 1e5 == pytest.approx(expected, abs=0.03)
