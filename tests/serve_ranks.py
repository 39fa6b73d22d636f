"""A long-lived MPI job, which runs Python command lines in turn and so imports DOLFINx once.

Rank 0 reads each request from a line of its input: JSON with the `arguments` after `python`, the
`cwd`, further variables in `env`, and a `folder`. There each rank leaves `output.RANK`, and rank 0
leaves `done` once all have succeeded. A failure on any rank ends the job, since the others may be
waiting for that rank.
"""

import gc
import json
import os
import runpy
import sys
import time
import traceback
import warnings
from contextlib import chdir
from pathlib import Path
from unittest import mock

from mpi4py import MPI

from petsc4py import PETSc

WORLD = MPI.COMM_WORLD


def next_request(requests) -> dict | None:
    line = requests.readline() if WORLD.rank == 0 else None
    arrival = WORLD.Ibarrier()
    while not arrival.Test():  # a blocking call would keep a core busy
        time.sleep(0.02)
    return json.loads(WORLD.bcast(line) or "null")


def run_as_python_would(arguments: list[str]) -> None:
    is_module = arguments[0] == "-m"
    argv = arguments[1:] if is_module else arguments
    first = Path.cwd() if is_module else Path(argv[0]).resolve().parent
    with (
        mock.patch.object(sys, "argv", argv),
        mock.patch.object(sys, "path", [str(first), *sys.path]),
        warnings.catch_warnings(),
    ):
        try:
            (runpy.run_module if is_module else runpy.run_path)(argv[0], run_name="__main__")
        except SystemExit as stop:
            if stop.code:
                raise


def serve(request: dict) -> None:
    folder = Path(request["folder"])
    with open(folder / f"output.{WORLD.rank}", "w") as output:
        for stream in sys.stdout, sys.stderr:
            stream.flush()
            os.dup2(output.fileno(), stream.fileno())
    with chdir(request["cwd"]), mock.patch.dict(os.environ, request["env"]):
        run_as_python_would(request["arguments"])
    gc.collect()
    PETSc.garbage_cleanup()  # or communicators run out
    WORLD.Barrier()
    if WORLD.rank == 0:
        (folder / "done").touch()


if __name__ == "__main__":
    requests = os.fdopen(os.dup(0))
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    sys.stdout.reconfigure(line_buffering=True)
    try:
        while request := next_request(requests):
            serve(request)
    except BaseException:
        traceback.print_exc()
        WORLD.Abort(1)
        os._exit(1)  # MPICH returns from Abort before the launcher acts
