"""Small MPI helpers that keep the ranks in step, also when one of them fails."""

import os
import sys
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import lru_cache
from pathlib import Path
from typing import Any, cast

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike, NDArray
from threadpoolctl import ThreadpoolController

from cem_dolfinx.arrays import Floats, Indices
from cem_dolfinx.errors import CemWarning, InputError, SolverError

_KEPT_MESHES: weakref.WeakSet[Any] = weakref.WeakSet()
_LIMITED_AT: list[int] = []  # the number of modules as each open `single_threaded` began
_PACKAGE = f"{Path(__file__).parent}{os.sep}"  # warnings point past it, at the user's line


@contextmanager
def fail_together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the body raises on any. The body must not communicate."""
    try:
        yield
    except Exception as error:
        _first_failure(comm, _portable(error, comm.rank))
        raise
    if (failure := _first_failure(comm, None)) is not None:
        raise failure


def _first_failure(comm: MPI.Comm, own: Exception | None) -> Exception | None:
    first = int(smallest(comm, comm.size if own is None else comm.rank))
    return None if first == comm.size else comm.bcast(own, first)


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


def holds_something(comm: MPI.Comm, folder: Path) -> bool:
    """Whether there is anything in a folder, or a file in its place. Collective."""
    return on_root(comm, lambda: folder.exists() and (not folder.is_dir() or any(folder.iterdir())))


def row_range(size: int, rank: int, ranks: int) -> slice:
    """The rows of an evenly shared matrix or vector that a rank holds."""
    return slice(size * rank // ranks, size * (rank + 1) // ranks)


def holders_of(rows: Indices, size: int, ranks: int) -> Indices:
    """The rank whose `row_range` has each of these rows."""
    return ((rows.astype(np.int64) + 1) * ranks - 1) // size


def summed(comm: MPI.Comm, local: ArrayLike) -> NDArray[np.float64]:
    """The sum of an array over the ranks."""
    total = np.array(local, dtype=np.float64, order="C")
    comm.Allreduce(MPI.IN_PLACE, total)
    return total


def largest(comm: MPI.Comm, local: ArrayLike) -> Any:
    """The greatest of the ranks' values, entry by entry."""
    top = np.array(local, dtype=np.float64, order="C")
    comm.Allreduce(MPI.IN_PLACE, top, MPI.MAX)
    return top[()]


def smallest(comm: MPI.Comm, local: ArrayLike) -> Any:
    return -largest(comm, np.negative(local))


def before(comm: MPI.Comm, count: int) -> int:
    """The sum of the lower ranks' counts."""
    total = np.array(count, dtype=np.int64)
    cast(MPI.Intracomm, comm).Scan(MPI.IN_PLACE, total)
    return int(total) - count


def anywhere(comm: MPI.Comm, flag: object) -> bool:
    """Whether it is true on any rank."""
    return bool(largest(comm, bool(flag)))


def joined(comm: MPI.Comm, own: Floats, size: int) -> Floats:
    """The whole of an array, on every rank, from each one's `row_range` of it."""
    whole = np.empty((size, *own.shape[1:]))
    counts = np.diff(size * np.arange(comm.size + 1) // comm.size) * whole[:1].size
    comm.Allgatherv(np.ascontiguousarray(own), (whole, counts.tolist()))
    return whole


def norm(comm: MPI.Comm, own: NDArray[np.float64]) -> float:
    """The Euclidean norm of a distributed array."""
    return float(np.sqrt(summed(comm, np.vdot(own, own))))


@lru_cache(maxsize=1)
def _thread_pools(modules: int) -> ThreadpoolController:
    """Found again when the number of modules has changed: an import can bring its own pool."""
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)

    return ThreadpoolController()


@contextmanager
def single_threaded() -> Iterator[None]:
    """One BLAS thread, also in a serial run: on small blocks, more only wait for each other."""
    modules = len(sys.modules)
    is_limited = _LIMITED_AT[-1:] == [modules]
    _LIMITED_AT.append(modules)
    try:
        with nullcontext() if is_limited else _thread_pools(modules).limit(limits=1):
            yield
    finally:
        _LIMITED_AT.pop()


def destroy_with(owner: object, *petsc_objects: Any) -> Callable[[], object]:
    """Destroy PETSc objects when their owner goes, or when the returned function is called.

    Left to petsc4py, parallel objects would wait for a clean-up and hold on to a communicator.
    """
    return weakref.finalize(owner, lambda: [item.destroy() for item in petsc_objects])


def keep_petsc_communicator(mesh: Any) -> None:
    """Keep PETSc's copy of a mesh's communicator for as long as the mesh lives. Collective.

    PETSc frees it with its last object, and ranks collect their garbage at different times. One
    rank would then make a new copy while the others went on with the old, and all would wait.
    """
    from petsc4py import PETSc

    if mesh not in _KEPT_MESHES:
        _KEPT_MESHES.add(mesh)
        destroy_with(mesh, PETSc.Vec().create(mesh.comm))


def warn(comm: MPI.Comm, message: str) -> None:
    """Give a warning once, not once for each rank."""
    with fail_together(comm):  # a warning filter may turn it into an error
        if comm.rank == 0:
            warnings.warn(message, CemWarning, skip_file_prefixes=(_PACKAGE,))
