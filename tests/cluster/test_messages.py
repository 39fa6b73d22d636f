from mpi4py import MPI

import numpy as np
import pytest
from numpy.testing import assert_equal

from cem_dolfinx.blocks.copies import Copies
from cem_dolfinx.blocks.graph import dealt_blocks
from cem_dolfinx.errors import InputError
from cem_dolfinx.messages import Lookup, asked_of_root, exchanged, routed
from cem_dolfinx.parallel import holders_of, row_range


@pytest.mark.ranks(1, 3)
def test_copies_of_any_shape_match_indexing_though_a_rank_owns_nothing():
    comm, random = MPI.COMM_WORLD, np.random.default_rng(0)
    own = {1: [slice(9)], 3: [slice(4), slice(0), slice(4, 9)]}[comm.size][comm.rank]
    wanted = [random.integers(9, size=count) for count in (14, 5, 0)[: comm.size]]
    copies = Copies(comm, len(range(9)[own]), wanted[comm.rank])
    for shape in ((), (0,), (1,), (3,), (8,), (19,), (2, 5)):
        whole = np.asfortranarray(random.random((9, *shape)))
        assert_equal(copies.of(whole[own]), whole[wanted[comm.rank]])
        values = [random.integers(99, size=(len(each), *shape)) for each in wanted]
        for ours, ufunc in ((copies.added, np.add), (copies.largest, np.maximum)):
            expected = np.zeros(whole.shape)
            ufunc.at(expected, np.concatenate(wanted), np.concatenate(values))
            assert_equal(ours(values[comm.rank]), expected[own])


@pytest.mark.ranks(3)
def test_parcels_arrive_in_their_own_round_and_an_error_reaches_all():
    comm = MPI.COMM_WORLD
    for turn, links in enumerate(np.random.default_rng(0).random((200, 3, 3)) < 0.4):
        size = 100_000 if turn % 20 == 0 else 1
        sent = {to: np.full(size, 10 * turn + comm.rank) for to in np.flatnonzero(links[comm.rank])}
        senders = np.flatnonzero(links[:, comm.rank])
        assert_equal(exchanged(comm, sent), {n: np.full(size, 10 * turn + n) for n in senders})

    numbers = np.arange(10)[row_range(10, comm.rank, 3)]
    assert_equal(
        routed(comm, numbers % 2, numbers)[0], np.arange(comm.rank, 10, 2) if comm.rank < 2 else []
    )
    lookup = Lookup(comm, len(numbers), np.array([9, 0, comm.rank + 1]))
    assert_equal(lookup(5 * numbers), [45, 0, 5 * comm.rank + 5])
    assert_equal(lookup.counts(), [3, 3, 1])
    assert_equal(holders_of(numbers, 10, 3), comm.rank)

    def refuse_rank_one(rank):
        if rank == 1:
            raise InputError("planted")

    with pytest.raises(InputError, match="planted"):
        asked_of_root(comm, comm.rank, refuse_rank_one)


@pytest.mark.ranks(3)
def test_blocks_are_dealt_evenly_and_stay_with_their_cells():
    comm, centres = MPI.COMM_WORLD, np.indices((10, 12)).reshape(2, -1).T.astype(float)
    for holders in (np.digitize(centres[:, 1], [4, 8])[::-1], np.zeros(120)):
        labels = np.flatnonzero(holders == comm.rank)
        owners = comm.bcast(dealt_blocks(comm, 120, labels, centres[labels]))
        assert_equal(np.bincount(owners), 40)
        assert not holders.any() or (owners == holders).all()
