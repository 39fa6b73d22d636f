import errno
import os
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

from cem_dolfinx.output.files import SCRATCH_NAME
from cem_dolfinx.output.results import Results

OUT = Path("results/case")
SABOTAGE = Path(__file__).with_name("sabotage.py")

BAD_INPUT = {
    "run missing.toml --out results/case": "missing.toml",
    "run case.toml --set rock.porosty=0.2": "porosty",
    "run case.toml --set multiscale.layers=2 --basis basis": "basis",
    "run case.toml --set time.steps=7 --resume": "another case",
    "run case.toml --out case.toml/below": "cannot write to the folder",
    "run case.toml --method coarse": "invalid choice",
    "check case.toml --set rock.permeability='0mD'": "rock",
}


@pytest.mark.ranks(1, 2)
def test_bad_input_gives_one_message_and_keeps_the_earlier_results(cli, contents):
    cli("run case.toml --basis basis")
    before = contents(OUT)
    for line, expected in BAD_INPUT.items():
        message = cli(line, status=2).err
        assert message.count("error: ") == 1, line
        assert expected in message
        assert "Traceback" not in message
    assert contents(OUT) == before


def test_a_failed_computation_leaves_its_good_steps_and_no_summary(cli):
    drained = "--set boundary={} wells.0.rate='-1000m^3/day' solver.formulation=density"
    assert "error: step 1" in cli(f"run case.toml --method fine --arrays {drained}", status=1).err
    assert not (OUT / "summary.json").exists()
    assert len(np.load(OUT / "pressure_fine.npy")) == 1


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("pieces", ["false", "true"])
def test_a_later_run_replaces_the_results_only_when_it_ends(cli, contents, monkeypatch, pieces):
    cli("run case.toml --method fine --arrays")
    before, add = contents(OUT), Results.add_checkpoint
    later = f"run case.toml --method fine --set time.steps=3 output.pieces={pieces}"
    for last, resuming in ((0, "Nothing to resume"), (2, "Resuming after step 2")):

        def add_or_fail(results, step, *more, last=last):
            if step > last:
                raise OSError(errno.ENOSPC, "No space left on device")
            add(results, step, *more)

        with monkeypatch.context() as patch:
            patch.setattr(Results, "add_checkpoint", add_or_fail)
            assert "earlier results in results/case are kept" in cli(later, status=1).err
            assert resuming in cli(f"{later} --resume", status=1).out
        assert before.items() <= contents(OUT).items()
    cli(f"{later} --resume")
    cli(f"{later} --out fresh")
    assert contents(OUT).keys() == contents("fresh").keys()
    assert contents(OUT)["fields.pvd"] == contents("fresh")["fields.pvd"]
    assert not (OUT / "unfinished").exists()


@pytest.mark.ranks(2)
@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_is_one_clear_error_on_all_ranks(cli):
    if MPI.COMM_WORLD.rank == 0:
        (OUT / "fields").mkdir(parents=True)
        (OUT / "fields" / SCRATCH_NAME).symlink_to("/dev/full")
    message = cli("run case.toml --method fine", status=1).err
    assert message.count("No space left on device") == 1
    assert f"cannot write to {OUT}" in message
    cli("run case.toml --method fine --resume")
    assert (OUT / "summary.json").exists()


def test_a_run_outlives_the_reader_of_its_messages(workdir):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "cem_dolfinx", "run", "case.toml", "--method", "fine"]
    with open(writer, "wb") as pipe:
        subprocess.run(command, stdout=pipe, env=dict(os.environ), timeout=300, check=True)
    assert (workdir / OUT / "summary.json").exists()


def test_mpiexec_passes_the_status_on(mpirun, workdir):
    result = mpirun(2, "-m", "cem_dolfinx", "run", "missing.toml", cwd=workdir, check=False)
    assert result.returncode == 2
    assert result.stderr.count("error: ") == 1


@pytest.mark.parametrize(
    ("fault", "status", "message"),
    [
        ("bug", 1, "ZeroDivisionError: planted"),
        ("solver", 1, "error: planted"),
        ("interrupt", 130, "interrupted; --resume"),
    ],
)
def test_a_failure_of_one_rank_ends_all(mpirun, workdir, fault, status, message):
    line = "run case.toml --method fine"
    result = mpirun(2, SABOTAGE, fault, *line.split(), cwd=workdir, check=False, timeout=300)
    assert result.returncode == status
    assert message in result.stderr
