import json
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cem_dolfinx.errors import SolverError
from cem_dolfinx.flow import Run

SABOTAGE = Path(__file__).with_name("sabotage.py")
WHOLE, BROKEN = Path("whole"), Path("broken")
RUN = "run case.toml --method both --arrays"
PASCALS = 3.0  # either run may be off by the solvers' 1e-6 of a change of 1e6 Pa, step after step


def assert_valid_so_far(read_vtr) -> int:
    """Every file loads and agrees with the unbroken run. Returns the length of the series."""
    entries = list(ElementTree.parse(BROKEN / "fields.pvd").iter("DataSet"))
    for name in ("pressure_cem", "pressure_fine"):
        expected, pressures = (np.load(folder / f"{name}.npy") for folder in (WHOLE, BROKEN))
        assert_allclose(pressures, expected[: len(pressures)], rtol=0, atol=PASCALS)
        for entry in entries:
            step = round(float(entry.get("timestep")) / 86400)
            assert_allclose(read_vtr(BROKEN / entry.get("file"))[name], pressures[step], rtol=0)
    for table in WHOLE.glob("*s.csv"):
        expected, rows = (
            np.loadtxt(path, delimiter=",", skiprows=1, usecols=(0, 1, 4, -1))
            for path in (table, BROKEN / table.name)
        )
        assert_allclose(rows, expected[: len(rows)], rtol=1e-5)
    return len(entries)


def assert_same_results(read_vtr, contents):
    assert_valid_so_far(read_vtr)
    whole, broken = contents(WHOLE), contents(BROKEN)
    assert set(broken) == set(whole)
    assert broken["fields.pvd"] == whole["fields.pvd"]
    assert len(broken["pressure_cem.npy"]) == len(whole["pressure_cem.npy"])
    for name in ("wells.csv", "report.csv"):
        assert broken[name].count(b"\n") == whole[name].count(b"\n")
    assert b'""' not in broken["report.csv"] or b'""' in whole["report.csv"]
    expected, summary = (json.loads(files["summary.json"]) for files in (whole, broken))
    assert summary["errors"] == pytest.approx(expected["errors"], rel=1e-3)
    estimate = expected["cem"]["estimated_energy_error"]
    assert summary["cem"]["estimated_energy_error"] == pytest.approx(estimate, rel=1e-3)
    for method in ("cem", "fine"):
        assert len(summary[method]["newton_iterations"]) == 6
        assert summary[method]["mass_balance"] < 1e-5


def test_a_run_killed_four_times_matches_an_unbroken_one(
    mpirun, on_ranks, workdir, read_vtr, contents
):
    on_ranks(2, "-m", "cem_dolfinx", *RUN.split(), "--out", WHOLE, cwd=workdir)
    resume = [*RUN.split(), "--out", BROKEN, "--resume"]
    for moment, start, length in (
        ("checkpoint.npz:1", "Nothing to resume", 2),
        ("step_00003.vtr:1", "Nothing to resume", 3),
        ("checkpoint.npz:3", "Resuming after step 2", 6),
        ("summary.json:1", "Resuming after step 4", 7),
    ):
        killed = mpirun(2, SABOTAGE, f"kill:{moment}", *resume, cwd=workdir, check=False)
        assert killed.returncode != 0
        assert start in killed.stdout
        assert assert_valid_so_far(read_vtr) == length
        assert not (BROKEN / "summary.json").exists()
    assert "Resuming after step 6" in on_ranks(2, "-m", "cem_dolfinx", *resume, cwd=workdir)
    assert_same_results(read_vtr, contents)


@pytest.fixture
def stopped_in_step_four(cli, monkeypatch):
    advance = Run.advance

    def advance_or_stop(run):
        if run.step == 3:
            raise SolverError("planted")
        return advance(run)

    def stop(line):
        with monkeypatch.context() as patch:
            patch.setattr(Run, "advance", advance_or_stop)
            cli(f"{line} --out {BROKEN}", status=1)

    return stop


def test_a_run_resumes_on_other_ranks_from_between_two_field_steps(
    cli, on_ranks, workdir, stopped_in_step_four, monkeypatch, read_vtr, contents
):
    line = f"{RUN} --set output.every=0 solver.formulation=density"
    cli(f"{line} --out {WHOLE}")
    monkeypatch.setattr("cem_dolfinx.cli.run._SECONDS_BETWEEN_CHECKPOINTS", -1.0)
    stopped_in_step_four(line)
    resumed = on_ranks(
        2, "-m", "cem_dolfinx", *line.split(), "--out", BROKEN, "--resume", cwd=workdir
    )
    assert "Resuming after step 3" in resumed
    assert_same_results(read_vtr, contents)


@pytest.mark.parametrize("lost", ["pressure_fine.npy", "fields/step_00002.vtr"])
def test_a_run_that_has_lost_a_file_is_not_resumed(cli, stopped_in_step_four, lost):
    stopped_in_step_four(RUN)
    (BROKEN / lost).unlink()
    assert f"{lost} is missing" in cli(f"{RUN} --out {BROKEN} --resume", status=2).err


def test_a_truncated_field_is_written_again_or_named(cli, stopped_in_step_four, read_vtr, contents):
    cli(f"{RUN} --out {WHOLE}")
    stopped_in_step_four(RUN)
    earlier = BROKEN / "fields/step_00002.vtr"
    whole = earlier.read_bytes()
    earlier.write_bytes(whole[:-100])
    assert "00002.vtr is missing or cut" in cli(f"{RUN} --out {BROKEN} --resume", status=2).err
    earlier.write_bytes(whole)
    (BROKEN / "fields/step_00003.vtr").write_bytes(whole[:50])  # the checkpoint's own step
    cli(f"{RUN} --out {BROKEN} --resume")
    assert_same_results(read_vtr, contents)


def test_resuming_a_finished_run_changes_nothing(cli, contents):
    cli(f"{RUN} --out {WHOLE}")
    before = contents(WHOLE)
    printed = cli(f"{RUN} --out {WHOLE} --resume").out
    assert "finished already" in printed
    assert "Energy error" in printed
    assert contents(WHOLE) == before
