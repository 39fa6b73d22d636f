"""Files that a release has stored still open, and continue to the results of that release."""

import csv
import runpy
import shutil
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

from cem_dolfinx import cli

HERE = Path(__file__).parent
SAMPLES = runpy.run_path(str(HERE / "samples.py"))


@pytest.fixture(params=["release_0.1.0"], autouse=True)
def _among_stored_files(request, tmp_path, monkeypatch, unrendered):
    if MPI.COMM_WORLD.rank == 0:
        shutil.unpack_archive(HERE / f"{request.param}.zip", tmp_path)
    MPI.COMM_WORLD.Barrier()
    monkeypatch.chdir(tmp_path)


def assert_same_wells(found, expected, tolerance, **where):
    """Pressures and rates agree to this part of their range."""
    tables = [
        [
            row
            for row in csv.DictReader(Path(path).read_text().splitlines())
            if where.items() <= row.items()
        ]
        for path in (found, expected)
    ]
    for name, share in ("time_s", 1e-12), ("pressure_pa", tolerance), ("rate_m3_per_s", tolerance):
        values, released = (np.array([float(row[name]) for row in rows]) for rows in tables)
        assert values == pytest.approx(released, abs=share * np.ptp(released)), name


def basis_files():
    return {path.name: path.read_bytes() for path in Path("basis").iterdir()}


@pytest.mark.ranks(1, 2)
def test_a_deck_resumes_in_its_basis_with_the_steps_that_it_began_with(capsys):
    """With divided steps, the rates would differ by several per cent."""
    before = basis_files()
    assert cli.main([*SAMPLES["RUN"].split(), "--out", "stopped", "--resume"]) == 0
    assert "Resuming after step 2" in MPI.COMM_WORLD.bcast(capsys.readouterr().out)
    assert_same_wells("stopped/wells.csv", "expected/wells.csv", 5e-4, method="fine")
    assert_same_wells("stopped/wells.csv", "expected/wells.csv", 2e-3, method="cem")
    assert basis_files() == before


@pytest.mark.ranks(1, 2)
def test_a_deck_s_trained_model_answers_without_new_training(capsys):
    line = f"{SAMPLES['SCENARIOS']} --set time.tolerance=off --out found"
    assert cli.main(line.split()) == 0
    printed = MPI.COMM_WORLD.bcast(capsys.readouterr().out)
    assert "By the reduced model 12" in " ".join(printed.split())
    assert_same_wells("found/scenarios.csv", "expected/scenarios.csv", 2e-3)


def test_the_released_command_line_still_runs_with_that_model():
    assert cli.main(f"{SAMPLES['SCENARIOS']} --out found".split()) == 0


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(("method", "tolerance"), [("fine", 1e-5), ("cem", 1e-3)])
def test_a_transient_state_continues(method, tolerance):
    problem = SAMPLES["heat_problem"](method)
    with np.load(f"state_{method}.npz") as state:
        problem.restore(dict(state))
    assert problem.step == 2
    heat = [step.outputs["heat"] for step in problem.finish()]
    assert heat == pytest.approx(np.loadtxt(f"expected/heat_{method}.txt"), rel=tolerance)


@pytest.mark.filterwarnings("ignore::cem_dolfinx.CemWarning")
def test_a_basis_of_the_paper_s_preset_serves_both_liftings():
    start, pressures = SAMPLES["pressure_drop_in_the_paper_s_preset"], []
    for run in start(lifting="linear"), start():
        run.finish()
        assert run.summary()["basis_loaded"]
        pressures.append(run.pressure())
    assert pressures[0] == pytest.approx(np.loadtxt("expected/paper_pressure.txt"), abs=10.0)
    shutil.rmtree("paper_basis")
    anew = start()
    anew.finish()
    assert pressures[1] == pytest.approx(anew.pressure(), abs=10.0)
    assert np.abs(pressures[1] - pressures[0]).max() > 1e4
