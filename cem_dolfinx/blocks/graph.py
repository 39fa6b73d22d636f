"""Which blocks there are, who holds them, and which touch. Only rank 0 knows that of all."""

from itertools import pairwise

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.arrays import Floats, Indices, Sparse, offsets_of
from cem_dolfinx.messages import listed_on_root, routed


def dealt_blocks(comm: MPI.Comm, count: int, labels: Indices, midpoints: Floats) -> Indices:
    """On rank 0, the rank of each block, given every cell's block and midpoint. Collective."""
    present, places = np.unique(labels, return_inverse=True)
    sums = np.array([np.bincount(places, w, len(present)) for w in (None, *midpoints.T)], float)
    spread = np.sum((midpoints - (sums[1:] / sums[0]).T[places]) ** 2, axis=0)
    parts = listed_on_root(comm, (present, sums, spread))
    if not parts:
        return present[:0]
    blocks, sums = (np.concatenate([part[n] for part in parts], axis=-1) for n in (0, 1))
    ranks = np.repeat(np.arange(comm.size), [len(part[0]) for part in parts])
    cells, *moments = (np.bincount(blocks, each, count) for each in sums)
    # Distances count in blocks, not metres: the halo is so many blocks deep.
    widths = np.sqrt(sum(spread for _, _, spread in parts))
    centres = np.transpose(moments) / cells[:, None] / np.where(widths > 0, widths, 1.0)
    holdings, owners = sp.csr_array((sums[0], (blocks, ranks))), np.zeros(count, dtype=np.int32)

    def deal(chosen: Indices, first: int, end: int) -> None:
        """Halves of equal weight. Blocks stay on the side that has their cells, if they can."""
        if end - first == 1 or len(chosen) <= 1:
            owners[chosen] = first
            return
        middle, points, weights = (first + end) // 2, centres[chosen], cells[chosen]
        upper = holdings[chosen] @ (np.arange(holdings.shape[1]) >= middle)
        way = np.ptp(points, axis=0)
        if upper.any() and (weights - upper).any():
            way = np.average(points, 0, upper) - np.average(points, 0, weights - upper)
        along = points[:, np.argmax(np.abs(way) >= (1 - 1e-9) * np.abs(way).max())]
        along = np.round(along / (np.ptp(along) or 1.0), 9) * np.copysign(1, max(way, key=abs))
        order = np.lexsort((along, np.round(upper / weights, 1)))
        middles = np.cumsum(weights[order]) - weights[order] / 2
        cut = middles.searchsorted(weights.sum() * (middle - first) / (end - first))
        deal(chosen[order[:cut]], first, middle)
        deal(chosen[order[cut:]], middle, end)

    deal(np.arange(count), 0, comm.size)
    return owners


def neighbourhoods_of(
    comm: MPI.Comm, count: int, nodes: Indices, blocks: Indices, node_owners: Indices
) -> Sparse:
    """On rank 0, a row of blocks for each of the largest sets that share a node. Collective.

    The arguments list each node that is in several blocks, once for each of them.
    """
    nodes, blocks = routed(comm, node_owners, nodes, blocks)
    order = np.lexsort((blocks, nodes))
    starts = np.flatnonzero(np.diff(nodes[order], prepend=-1, append=-1))
    lengths, found = np.diff(starts), set[tuple[int, ...]]()
    for length in np.unique(lengths):
        rows = blocks[order[starts[:-1][lengths == length, None] + np.arange(length)]]
        distinct = np.unique(rows.view(f"V{rows[0].nbytes}")).view(rows.dtype)
        found |= set(map(tuple, distinct.reshape(-1, length).tolist()))
    parts = listed_on_root(comm, _largest(found))
    lone = {(block,) for block in range(count)} if parts else set()
    sets = _largest(lone.union(*parts))
    return _members(sets, np.array([b for each in sets for b in each], np.int32), count)


def _largest(found: set[tuple[int, ...]]) -> list[tuple[int, ...]]:
    """Those that no other contains, sorted."""
    sets = sorted(found)
    blocks, places = np.unique([b for each in sets for b in each], return_inverse=True)
    members = _members(sets, places, len(blocks))
    sizes, holders, kept = np.diff(members.indptr), members.T.tocsr(), []
    for first, last in pairwise([*range(0, len(sets), 4096), len(sets)]):
        common = (members[first:last] @ holders).tocoo()
        rows = first + common.row
        contained = rows[(common.data == sizes[rows]) & (rows != common.col)]
        kept += np.setdiff1d(np.arange(first, last), contained).tolist()
    return [sets[n] for n in kept]


def _members(sets: list[tuple[int, ...]], columns: Indices, count: int) -> Sparse:
    starts = offsets_of([len(each) for each in sets])
    return sp.csr_array((np.ones(len(columns), np.int32), columns, starts), (len(sets), count))
