import shutil
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

from cem_dolfinx.cli import main


@dataclass(frozen=True)
class Outcome:
    out: str
    err: str


@pytest.fixture
def workdir(tmp_path, monkeypatch) -> Path:
    """The working folder, with a tiny `case.toml` in it."""
    if MPI.COMM_WORLD.rank == 0:
        shutil.copy(Path(__file__).with_name("case.toml"), tmp_path)
        field = 10 ** np.random.default_rng(0).uniform(1, 3, (12, 8))
        np.save(tmp_path / "permeability.npy", field)
    MPI.COMM_WORLD.Barrier()
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def cli(workdir, capsys, unrendered):
    """Runs a command line in this process, on all its ranks, and joins what they print."""

    def run(line: str, status: int = 0) -> Outcome:
        try:
            own = main(line.split())
        except SystemExit as stop:
            own = stop.code
        statuses, outs, errs = zip(
            *MPI.COMM_WORLD.allgather((own, *capsys.readouterr())), strict=True
        )
        assert set(statuses) == {status}, errs
        return Outcome("".join(outs), "".join(errs))

    return run


@pytest.fixture
def contents():
    """Gives the bytes of every file below a folder."""
    return lambda folder: {
        str(path.relative_to(folder)): path.read_bytes()
        for path in Path(folder).rglob("*")
        if path.is_file()
    }
