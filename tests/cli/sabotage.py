"""The command line with a fault in it: `python sabotage.py FAULT ARGUMENTS...`.

`kill:NAME:N` is a SIGKILL just before the N-th file of that name is put in place. The other faults
strike rank 1 alone, in its second step.
"""

import itertools
import os
import signal
import sys
from pathlib import Path

from mpi4py import MPI

from cem_dolfinx import cli
from cem_dolfinx.errors import SolverError
from cem_dolfinx.flow import Run


def kill_before(name: str, count: int) -> None:
    replace, seen = Path.replace, itertools.count(1)

    def replace_or_die(path: Path, target: Path) -> Path:
        if Path(target).name == name and next(seen) == count:
            os.kill(os.getpid(), signal.SIGKILL)
        return replace(path, target)

    Path.replace = replace_or_die


def fail_on_one_rank(fault: str) -> None:
    advance = Run.advance

    def advance_or_fail(run: Run):
        if run.step == 1 and MPI.COMM_WORLD.rank == 1:
            if fault == "interrupt":
                signal.signal(signal.SIGINT, signal.default_int_handler)
                signal.raise_signal(signal.SIGINT)
            raise {"bug": ZeroDivisionError, "solver": SolverError}[fault]("planted")
        return advance(run)

    Run.advance = advance_or_fail
    cli._SECONDS_TO_MEET = 0.1


if __name__ == "__main__":
    fault, *details = sys.argv[1].split(":")
    if fault == "kill":
        kill_before(details[0], int(details[1]))
    else:
        fail_on_one_rank(fault)
    sys.exit(cli.main(sys.argv[2:]))
