"""Messages between a few ranks. Large arrays travel as raw buffers, of any length."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np

from cem_dolfinx.arrays import Indices, offsets_of
from cem_dolfinx.parallel import fail_together

_ROOT_TAG, _EXCHANGE_TAG = 7300, 7301
_EXCHANGES = MPI.Comm.Create_keyval()

type Piece = tuple[tuple[int, ...], Any]  # some whole numbers that name a matrix, and that matrix


def exchanged[T](comm: MPI.Comm, parcels: Mapping[int, T]) -> dict[int, T]:
    """Send each parcel to its rank, and give those that arrive, by rising rank. Collective.

    No rank needs to know who sends to it: a barrier that does not block tells when all is in.
    """
    arrived = {rank: parcel for rank, parcel in parcels.items() if rank == comm.rank}
    if comm.size == 1:
        return arrived
    # A fast rank may be one exchange ahead, so two tags take turns.
    turn = 1 - (comm.Get_attr(_EXCHANGES) or 0)
    comm.Set_attr(_EXCHANGES, turn)
    wide, tag, status = _wide(comm), _EXCHANGE_TAG + turn, MPI.Status()
    sends = [wide.issend(each, rank, tag) for rank, each in parcels.items() if rank != comm.rank]
    barrier = None
    while barrier is None or not barrier.Test():
        if comm.Iprobe(MPI.ANY_SOURCE, tag, status):
            source = status.Get_source()
            arrived[source] = wide.recv(None, source, tag)
        elif barrier is None and pkl5.Request.testall(sends)[0]:
            barrier = comm.Ibarrier()
        else:
            os.sched_yield()
    return dict(sorted(arrived.items()))


def exchanged_pieces(comm: MPI.Comm, parcels: Mapping[int, Sequence[Piece]]) -> Iterator[Piece]:
    """`exchanged` for many small matrices, which travel to each rank in one buffer."""
    packed = {
        rank: (
            np.array([(*key, *matrix.shape) for key, matrix in pieces]),
            np.concatenate([matrix.ravel() for _, matrix in pieces]),
        )
        for rank, pieces in parcels.items()
        if pieces and rank != comm.rank
    }
    arrived = exchanged(comm, packed)
    del packed
    yield from parcels.get(comm.rank, ())
    for table, values in arrived.values():
        ends = np.cumsum(table[:, -2] * table[:, -1])[:-1]
        for (*key, rows, columns), flat in zip(table.tolist(), np.split(values, ends), strict=True):
            yield tuple(key), flat.reshape(rows, columns)


def places_by_rank(targets: Indices) -> dict[int, Indices]:
    """Where each rank occurs among the targets."""
    order, counts = np.argsort(targets, kind="stable"), np.bincount(targets)
    ranks = np.flatnonzero(counts)
    return dict(zip(ranks.tolist(), np.split(order, np.cumsum(counts[ranks])), strict=False))


def routed(comm: MPI.Comm, targets: Indices, *arrays: Any) -> list[Any]:
    """Send row n of each array to the rank `targets[n]`, and join what arrives. Collective.

    An array that neither loses nor gains a row is not copied.
    """
    parcels = {comm.rank: list(arrays)}
    if (targets != comm.rank).any():
        places = {comm.rank: targets[:0]} | places_by_rank(targets)
        parcels = {rank: [array[rows] for array in arrays] for rank, rows in places.items()}
    arrived = list(exchanged(comm, parcels).values())
    return (
        arrived[0] if len(arrived) == 1 else list(map(np.concatenate, zip(*arrived, strict=True)))
    )


class Lookup:
    """Some rows of the arrays that the ranks' own ones make, one after another. Collective."""

    def __init__(self, comm: MPI.Comm, size: int, rows: Indices) -> None:
        """This rank's own arrays have `size` rows."""
        self._comm, self._size = comm, size
        starts = offsets_of(comm.allgather(size))
        self._own = np.subtract(rows, starts[comm.rank], dtype=np.int64)  # most rows, as a rule
        foreign = np.flatnonzero((self._own < 0) | (self._own >= size))
        self._own[foreign] = 0
        ranks = np.searchsorted(starts, rows[foreign], "right") - 1
        self._places = {rank: foreign[at] for rank, at in places_by_rank(ranks).items()}
        wanted = {rank: rows[at] - starts[rank] for rank, at in self._places.items()}
        self._asked = exchanged(comm, wanted)

    def __call__(self, own: Any) -> Any:
        found = (own if len(own) else np.zeros((1, *own.shape[1:]), own.dtype))[self._own]
        parcels = {rank: own[at] for rank, at in self._asked.items()}
        for rank, values in exchanged(self._comm, parcels).items():
            found[self._places[rank]] = values
        return found

    def counts(self) -> Any:
        """For each row, how often all ranks together have named it."""
        counts = np.bincount(self._own, minlength=self._size)
        counts[:1] -= sum(map(len, self._places.values()))
        for asked in self._asked.values():
            np.add.at(counts, asked, 1)
        return self(counts)


def asked_of_root[Q, A](comm: MPI.Comm, question: Q, answer: Callable[[Q], A]) -> A:
    """Rank 0 answers each rank's question in turn. Its error is raised on all. Collective."""
    wide, failures = _wide(comm), list[Exception]()

    def attempt(asked: Q) -> Any:
        try:
            return None if failures else answer(asked)
        except Exception as error:
            failures.append(error)

    if comm.rank:
        wide.send(question, 0, _ROOT_TAG)
        own: A = wide.recv(None, 0, _ROOT_TAG)
    else:
        own = attempt(question)
        for rank in range(1, comm.size):
            wide.send(attempt(wide.recv(None, rank, _ROOT_TAG)), rank, _ROOT_TAG)
    with fail_together(comm):
        if failures:
            raise failures[0]
    return own


def from_root(comm: MPI.Comm, table: Any, rows: Indices) -> Any:
    """Some rows of an array that only rank 0 need hold. Collective."""
    return asked_of_root(comm, rows, lambda asked: table[asked])


def to_root(comm: MPI.Comm, size: int, rows: Any, values: Any, fill: float = 0) -> Any:
    """On rank 0, an array with every rank's rows; on the others, one with no row. Collective."""
    whole = np.full((0 if comm.rank else size, *values.shape[1:]), fill, values.dtype)
    asked_of_root(comm, (rows, values), lambda given: whole.__setitem__(*given))
    return whole


def only_on_root[T](comm: MPI.Comm, make: Callable[[], T], elsewhere: Any = None) -> T:
    """Like `on_root`, but the other ranks get `elsewhere` in place of the result. Collective."""
    with fail_together(comm):
        return elsewhere if comm.rank else make()


def listed_on_root[T](comm: MPI.Comm, own: T) -> list[T]:
    """On rank 0, every rank's item; on the others, none. Collective."""
    items: list[T] = []
    asked_of_root(comm, own, items.append)
    return items


def _wide(comm: MPI.Comm) -> pkl5.Intracomm:
    return pkl5.Intracomm(comm)
