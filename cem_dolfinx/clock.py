"""Wall-clock time that leaves out form compilation."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from cem_dolfinx.parallel import single_threaded

_running: list["Clock"] = []


class Clock:
    """Adds up the time spent in `running` blocks. They nest: the inner clock stops the outer."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self.local_seconds = 0.0

    @contextmanager
    def running(self) -> Iterator[None]:
        """Collective: ranks start together, so that none counts its wait for another's output."""
        self._comm.Barrier()
        start = time.perf_counter()
        _running.append(self)
        try:
            with single_threaded():
                yield
        finally:
            _running.pop()
            elapsed = time.perf_counter() - start
            self.local_seconds += elapsed
            if _running:
                _running[-1].local_seconds -= elapsed

    def seconds(self) -> float:
        """The time of the slowest rank. Collective."""
        return float(self._comm.allreduce(self.local_seconds, MPI.MAX))


@contextmanager
def untimed() -> Iterator[None]:
    """Stop the running clock for the length of the block. Not collective."""
    with Clock(MPI.COMM_SELF).running():
        yield
