"""Wall-clock time that leaves out form compilation."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from cem_dolfinx.parallel import single_threaded


class Clock:
    """Adds up the time spent in `running` blocks. They nest: the inner clock stops the outer."""

    def __init__(self, comm: MPI.Comm, stack: list["Clock"]) -> None:
        self._comm, self._stack = comm, stack
        self.local_seconds = 0.0

    def sibling(self) -> "Clock":
        """A new clock that nests with this one."""
        return Clock(self._comm, self._stack)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Collective: ranks start together, so that none counts its wait for another's output."""
        self._comm.Barrier()
        start = time.perf_counter()
        self._stack.append(self)
        try:
            with single_threaded():
                yield
        finally:
            self._stack.pop()
            elapsed = time.perf_counter() - start
            self.local_seconds += elapsed
            if self._stack:
                self._stack[-1].local_seconds -= elapsed

    def seconds(self) -> float:
        """The time of the slowest rank. Collective."""
        return float(self._comm.allreduce(self.local_seconds, MPI.MAX))
