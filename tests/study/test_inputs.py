"""Study files, observations and checkpoints are read as they were meant, or refused."""

import shutil
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import resfo

from cem_dolfinx import CemWarning, InputError
from cem_dolfinx.study.inputs import read_inputs
from cem_dolfinx.study.journal import Journal
from cem_dolfinx.study.schema import read_study_file

DAY, BAR, HERE = 86400, 1e5, Path(__file__).parent
PARAMETER = '[[parameters]]\nkind = "pore_volume"\nspread = 0.3\n'
HEADINGS = "time [day],name,pressure [bar],pressure_error [bar],rate [m3/day],rate_error [m3/day]\n"


def read(study, model="TINY.DATA", overrides=()):
    return read_inputs(MPI.COMM_WORLD, Path(model), study, overrides, with_data=True)


def listed(inputs):
    return [(o.time / DAY, o.name, o.quantity, o.value, o.error) for o in inputs.observations]


@pytest.mark.parametrize(
    "table",
    [
        HEADINGS + "13.5,P,180.5,0.5,,\n20,P,,0.5,,\n31,Q,,,-86.4,8.64\n",
        "\ufeffDate;Name;Pressure (bar);Pressure error (bar);Rate;Rate error;Remark\r\n"
        "14.01.2030 12:00;P;180,5;0,5;;;new gauge\r\n01.02.2030;Q;;;-1 L/s;0,1 L/s;\r\n;;;;;;\r\n",
        "date\tname\tpressure\tpressure_error\trate\trate_error\n1/14/2030 12:00 PM\tP\t18.05 MPa\t"
        "50 kPa\n2/1/2030\tQ\t\t\t-1 L/s\t0.1 L/s\n".encode("utf-16"),
        "date,name,pressure [bar],rate [L/s]\n2030-01-14T12:00:00,P,180.5,\n1-Feb-2030,Q,,-1\n",
    ],
    ids=["plain", "european", "american", "errors in the study"],
)
def test_observations_as_people_save_them(write, table):
    write("Data.csv", table)
    text = 'observations = ".\\\\data.CSV"\r\npressure_error = "0.5 bar"\r\nrate_error = "0.1 L/s"'
    pressure, rate = listed(read(write("study.toml", text.encode("utf-16"))))
    assert pressure == pytest.approx((13.5, "P", "pressure", 180.5 * BAR, 0.5 * BAR))
    assert rate == pytest.approx((31, "Q", "rate", -1e-3, 1e-4))


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("10,PP,180,1", "no well or probe 'PP'"),
        ("61,P,180,1", "outside the model's schedule"),
        ("10,P,180,", "pressure_error: missing"),
        ("10,P,180,0", "not above zero"),
        ("10,P,-999,1", "not above zero"),
        ("10,P,,,150,3", "a producer"),
        ('10,"BPR:4,5,1",,,5,1', "a probe, which has no rate"),
        (",P,180,1", "time or the date is missing"),
        (",P,180,1,,,03/02/2030", "its day or its month first"),
        (",P,180,1,,,1 FEB 30", "year of four digits"),
        (",P,180,1,,,47500", "is not a date"),
    ],
)
def test_a_bad_row_is_refused_by_its_number(write, row, cause):
    write("data.csv", f"{HEADINGS.strip()},date\n10,P,180,1\n{row}\n")
    with pytest.raises(InputError, match=f"data.csv: line 3: .*{cause}"):
        read(write("study.toml", 'observations = "data.csv"'))


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("member=3", "unknown key"),
        ("parameters.0.over=SATNUM", "parameters.0: over: .*FIPNUM"),
        ("parameters.0.correlation_length=5 m", 'needs over = "columns"'),
        ('parameters.0={kind="fault", names=["G"], spread=1}', "no fault 'G'"),
        ("parameters.0.spread=0", "parameters.0.spread: must be above 0"),
    ],
)
def test_a_bad_key_is_named(write, override, cause):
    with pytest.raises(InputError, match=cause):
        read(write("study.toml", PARAMETER), overrides=[override])


def test_a_decks_history_gives_its_pressures_and_not_its_controls(write):
    history = (
        "WCONHIST\n 'P*' OPEN WRAT 0 150 0 3* 185 /\n/\nWCONINJH\n 'I' WATER OPEN 200 225 /\n/\n"
        "DATES\n 20 FEB"
    )
    write("TINY.DATA", Path("TINY.DATA").read_text().replace("DATES\n 20 FEB", history))
    with pytest.warns(CemWarning, match="0.4 bar is assumed"):
        first, second = listed(read(write("study.toml", PARAMETER)))
    assert first == pytest.approx((50, "P", "pressure", 185 * BAR, 0.4 * BAR))
    assert second == pytest.approx((50, "I", "pressure", 225 * BAR, 0.4 * BAR))


def test_a_summary_in_other_units_and_with_an_earlier_start(write):
    def texts(*words):
        return np.array([word.ljust(8).encode() for word in words])

    def integers(*values):
        return np.array(values, np.int32)

    specification = {
        "DIMENS  ": integers(5, 8, 6, 2, 0, 0),
        "KEYWORDS": texts("TIME", "WBHP", "WBHPH", "WWPR", "BPR"),
        "WGNAMES ": texts(":+:+:+:+", "P", "P", "Q", ":+:+:+:+"),
        "NUMS    ": integers(0, 0, 0, 0, 63),
        "UNITS   ": texts("DAYS", "PSIA", "PSIA", "STB/DAY", "PSIA"),
        "STARTDAT": integers(31, 12, 2029),
    }
    rows = [("PARAMS  ", np.float32(row)) for row in ([6, 1, 1, 1, 1], [11, 9, 2700, 100, 2800])]
    resfo.write("OLD.SMSPEC", list(specification.items()))
    resfo.write("OLD.UNSMRY", [("SEQHDR  ", integers(1)), *rows])
    errors = 'pressure_error = "1 bar"\nrate_error = "1 L/s"'
    study, psi = write("study.toml", f'observations = "OLD.UNSMRY"\n{errors}'), 6894.757
    expected = [
        (10, "BPR:7,2,2", "pressure", 2800 * psi, BAR),
        (10, "P", "pressure", 2700 * psi, BAR),
        (10, "Q", "rate", -15.898729 / DAY, 1e-3),
    ]
    assert listed(read(study)) == [pytest.approx(row) for row in expected]
    write("OLD.UNSMRY", Path("OLD.UNSMRY").read_bytes()[:-9])
    with pytest.raises(InputError, match="cut short"):
        read(study)


def test_a_study_file_of_version_1_opens_and_a_newer_one_is_refused():
    study = read_study_file(HERE / "version1.toml")
    assert study.parameters[0].correlation_length == [300, 200, 10]
    assert study.optimise.wells[0].rates == pytest.approx([0, -0.01])
    assert study.optimise.limits[0].given() == {"min_drawdown": 2}
    with pytest.raises(InputError, match="the study is in format 2"):
        read_study_file(HERE / "version1.toml", ["version=2", "novelty=1"])


def test_a_checkpoint_of_version_1_opens_even_if_a_kill_cut_it(tmp_path):
    path = Path(shutil.copy(HERE / "version1.checkpoint", tmp_path))
    journal = Journal(path, "sample", resume=True)
    assert journal.get("run")[0].tolist() == [[1.5, 2.5]]
    assert journal.get("failure")[1] == "diverged"
    path.write_bytes(path.read_bytes()[:-5])
    Journal(path, "sample", resume=True).put("later", (np.ones(1), ""))
    journal = Journal(path, "sample", resume=True)
    assert [journal.get(key) is None for key in ("run", "failure", "later")] == [False, True, False]
    with pytest.raises(InputError, match="from another study"):
        Journal(path, "other", resume=True)
    path.write_text('{"version": 2}\n')
    with pytest.raises(InputError, match="format version 2"):
        Journal(path, "sample", resume=True)
