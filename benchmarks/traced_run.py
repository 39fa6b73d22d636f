"""The `cem-dolfinx` command, with each rank's allocations and messages traced, for cluster.py.

    mpiexec -n 8 python benchmarks/traced_run.py FOLDER run CASE [options]

For each line of the package, it keeps the most memory that the line took through Python and NumPy,
and the largest message that it sent, or that a collective gave it. PETSc counts its own messages.
"""

import json
import pickle
import sys
import tracemalloc
from collections import Counter
from pathlib import Path

from mpi4py import MPI
from mpi4py.util import pkl5

import dolfinx
import numpy as np
from petsc4py import PETSc

import cem_dolfinx.cli.run  # before the trace starts
from cem_dolfinx.cli import main

PACKAGE = f"{Path(cem_dolfinx.__file__).parent}/"
HELPERS = tuple(PACKAGE + name for name in ("arrays.py", "messages.py", "parallel.py"))
allocations, messages, counts, partners = Counter(), Counter(), Counter(), set()


class Lines:
    """Charges the rise of the traced memory to the line that last began."""

    def __init__(self):
        self._place, self._start = None, 0

    def __call__(self, code, line):
        if not is_ours(code):
            return sys.monitoring.DISABLE
        peak = tracemalloc.get_traced_memory()[1]
        if peak - self._start > allocations[self._place]:
            allocations[self._place] = peak - self._start
        # Read again, so that no line is charged for the growth of that table.
        self._place, self._start = (code.co_filename, line), tracemalloc.get_traced_memory()[0]
        tracemalloc.reset_peak()
        return None


def is_ours(code):
    return code.co_filename.startswith(PACKAGE) and code.co_filename not in HELPERS


def note(kind, item):
    frame, buffers = sys._getframe(), []
    while frame.f_back and not is_ours(frame.f_code):
        frame = frame.f_back
    size = len(pickle.dumps(item, 5, buffer_callback=buffers.append))
    size += sum(buffer.raw().nbytes for buffer in buffers)
    place = frame.f_code.co_filename, frame.f_lineno
    messages[place] = max(messages[place], size)
    counts[kind] += 1


def collective(name):
    def traced(self, *arguments, **keywords):
        result = getattr(MPI.Intracomm, name)(self, *arguments, **keywords)
        arrays = (a[0] if isinstance(a, tuple) else a for a in arguments)
        note("collectives", [result, *(a for a in arrays if isinstance(a, np.ndarray))])
        return result

    return traced


def direct(name):
    plain = getattr(pkl5.Intracomm, name)

    def traced(self, item, rank, tag):
        note(name, item)
        partners.update([rank] * (name == "issend"))
        return plain(self, item, rank, tag)

    return traced


def by_name(table):
    return {f"{p[0].removeprefix(PACKAGE)}:{p[1]}": size for p, size in table.items() if p}


if __name__ == "__main__":
    folder, rank = Path(sys.argv.pop(1)), MPI.COMM_WORLD.rank
    names = "bcast allreduce allgather gather scatter alltoall Bcast Allreduce Allgatherv Scan"
    methods = {name: collective(name) for name in names.split()}
    methods["__module__"] = MPI.__name__  # PETSc knows a communicator by its class's name
    Traced = type("Intracomm", (MPI.Intracomm,), methods)
    MPI.COMM_WORLD = Traced(MPI.COMM_WORLD)
    dolfinx.mesh.Mesh.comm = property(lambda mesh: Traced(mesh._cpp_object.comm))
    pkl5.Intracomm.send, pkl5.Intracomm.issend = direct("send"), direct("issend")
    PETSc.Log.begin()
    event = PETSc.Log.Event("run")
    sys.monitoring.use_tool_id(3, "allocations")
    sys.monitoring.register_callback(3, sys.monitoring.events.LINE, Lines())
    tracemalloc.start()
    sys.monitoring.set_events(3, sys.monitoring.events.LINE)
    with event:
        status = main()
    sys.monitoring.set_events(3, 0)
    petsc = event.getPerfInfo()
    counts |= {"partners": len(partners), "PETSc's messages": round(petsc["numMessages"])}
    found = {"allocation": by_name(allocations), "message": by_name(messages), "counts": counts}
    (folder / f"trace.{rank}.json").write_text(json.dumps(found))
    sys.exit(status)
