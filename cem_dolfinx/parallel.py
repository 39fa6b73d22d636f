"""Small MPI helpers that keep the ranks in step, also when one of them fails."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from cem_dolfinx.errors import CemWarning, InputError, SolverError


@contextmanager
def fail_together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the body raises on any. The body must not communicate."""
    try:
        yield
    except Exception as error:
        comm.allgather(_portable(error, comm.rank))
        raise
    for failure in comm.allgather(None):
        if failure is not None:
            raise failure


def _portable(error: Exception, rank: int) -> Exception:
    """A copy of the error that other ranks can unpickle."""
    for kind in (InputError, SolverError, OSError, MemoryError):
        if isinstance(error, kind):
            return kind(str(error))
    return RuntimeError(f"rank {rank} failed with {type(error).__name__}: {error}")


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Run `work` on rank 0 and give its result, or its error, to every rank."""
    with fail_together(comm):
        result = work() if comm.rank == 0 else None
    shared: T = comm.bcast(result)
    return shared


def summed(comm: MPI.Comm, local: NDArray[Any]) -> NDArray[np.float64]:
    """The sum of an array over the ranks."""
    total = np.array(local, dtype=np.float64, order="C")
    comm.Allreduce(MPI.IN_PLACE, total)
    return total


def warn(comm: MPI.Comm, message: str) -> None:
    """Give a warning once, not once for each rank."""
    with fail_together(comm):  # a warning filter may turn it into an error
        if comm.rank == 0:
            warnings.warn(message, CemWarning, stacklevel=3)
