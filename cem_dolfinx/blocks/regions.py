"""Several functions, each on a region of blocks of its own, handled as one array."""

import copy
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from cem_dolfinx.arrays import Floats, Mask, Sparse, offsets_of, row_of, runs
from cem_dolfinx.blocks.copies import Copies
from cem_dolfinx.blocks.functions import BlockFunctions
from cem_dolfinx.blocks.layout import BlockLayout
from cem_dolfinx.messages import listed_on_root
from cem_dolfinx.parallel import before, on_root, summed


class Regions:
    """`supports[block, n]` says whether a block is in region n. Everything here is collective.

    *Values* are those of a `BlockFunctions` with one function for each region, so work and
    memory follow the regions' size.
    """

    def __init__(self, layout: BlockLayout, supports: Sparse) -> None:
        self.layout, self.count = layout, supports.shape[1]
        entries = sp.coo_array(supports)
        here = np.isin(entries.row, layout.blocks, kind="sort")
        places = layout.blocks.searchsorted(entries.row[here]), entries.col[here]
        own = sp.csr_array((entries.data[here], places), (len(layout.blocks), self.count))
        own.sort_indices()
        columns = [row_of(own, block) for block in range(len(layout.blocks))]
        self._functions = BlockFunctions(layout, self.count, columns)
        self._blocks = np.repeat(np.arange(len(layout.blocks)), np.diff(own.indptr))
        self._columns, self._sizes = own.indices, np.diff(layout.starts)[self._blocks]
        self._starts = offsets_of(self._sizes)
        self.size = int(self._starts[-1])

    def functions(self, values: NDArray[Any]) -> BlockFunctions:
        functions = copy.copy(self._functions)
        functions.values = values
        return functions

    def normalised(self, values: Floats, dtype: type = np.float64) -> BlockFunctions:
        """The functions, each with a Euclidean norm of 1."""
        sizes = np.sqrt(self.dots(values, values))
        scaled = values / self.spread(np.where(sizes > 0, sizes, 1.0))
        return self.functions(scaled.astype(dtype, copy=False))

    def values_of(self, fields: Floats | Sparse) -> Floats:
        """Column n of some block vectors on region n."""
        if isinstance(fields, np.ndarray):
            rows = runs(self.layout.starts, self._blocks)
            return np.asarray(fields[rows, self.spread(np.arange(self.count))])
        entries, values = sp.coo_array(fields), np.zeros(self.size)
        blocks = np.searchsorted(self.layout.starts, entries.row, side="right") - 1
        keys = self._blocks * self.count + self._columns
        pieces = np.searchsorted(keys, blocks * self.count + entries.col)
        values[self._starts[pieces] + entries.row - self.layout.starts[blocks]] = entries.data
        return values

    def spread(self, numbers: NDArray[Any]) -> NDArray[Any]:
        """Each region's number at each of its values."""
        return np.repeat(numbers[self._columns], self._sizes)

    def times(self, matrix: Sparse, values: Floats) -> Floats:
        return self.functions(values).times(matrix).values

    def tested(self, tests: BlockFunctions, loads: Floats) -> Floats:
        """The products [test, region]."""
        return tests.sharing.collected(tests.products(self.functions(loads)))

    def dots(self, fields: Floats, loads: Floats) -> Floats:
        """One product for each region."""
        pieces = np.add.reduceat(fields * loads, self._starts[:-1]) if self.size else fields
        return summed(self.layout.comm, np.bincount(self._columns, pieces, self.count))


class AssembledRegions(Regions):
    """So many regions of all blocks. An *assembled* vector has each dof of each region once."""

    def __init__(self, layout: BlockLayout, count: int) -> None:
        places = np.repeat(layout.blocks, count), np.tile(np.arange(count), len(layout.blocks))
        entries = np.ones(len(places[0]), dtype=bool), places
        super().__init__(layout, sp.coo_array(entries, shape=(layout.block_count, count)))
        self.rows = runs(layout.starts, self._blocks).astype(np.int32)  # in a block vector
        # One copy of each dof stands for it, so that both kinds of vector have the blocks' order.
        comm, names = (
            layout.comm,
            np.arange(layout.size, dtype=float) + before(layout.comm, layout.size),
        )
        leads = layout.to_blocks(layout.max_to_mesh(names)) == names
        size = int(leads.sum())
        places = leads * (np.cumsum(leads) - 1 + count * before(comm, size))
        first, stride = (
            layout.to_blocks(layout.sum_to_mesh(each)).astype(np.int64)[self.rows]
            for each in (places, leads * size)
        )
        self.copies = Copies(comm, count * size, first + self.spread(np.arange(count)) * stride)
        self._assembled_starts, self.assembled = size * np.arange(count + 1), self.copies.owned
        self.inside = np.tile(~layout.fixed[leads], count)

    def fields(self, values: Floats) -> Floats:
        """The functions as columns of block vectors."""
        fields = np.zeros((self.layout.size, self.count))
        fields[self.rows, self.spread(np.arange(self.count))] = values
        return fields

    def assembled_dots(self, first: Floats, second: Floats) -> Floats:
        starts = self._assembled_starts.tolist()
        local = [first[a:b] @ second[a:b] for a, b in pairwise(starts)]
        return summed(self.layout.comm, local)

    def spread_assembled(self, numbers: Floats | Mask) -> Floats:
        return np.repeat(numbers, np.diff(self._assembled_starts))

    def assemble(self, loads: Floats) -> Floats:
        """Add up the copies of each dof."""
        return self.copies.added(loads)

    def copied(self, assembled: Floats) -> Floats:
        """The values of an assembled field."""
        return self.copies.of(assembled)


def blocks_near(layout: BlockLayout, loads: Sparse, layers: int) -> Sparse:
    """[block, load], by columns: those within `layers` of one that the load touches. Collective."""
    entries = sp.coo_array(loads)
    pairs = np.unique(layout.copy_blocks[entries.row] * loads.shape[1] + entries.col)
    parts, touching = listed_on_root(layout.comm, pairs), layout.touching

    def around() -> Sparse:
        found = np.divmod(np.concatenate(parts), loads.shape[1] or 1)
        shape = layout.block_count, loads.shape[1]
        near = sp.csr_array((np.ones(len(found[0]), dtype=bool), found), shape=shape)
        for _ in range(min(layers, layout.block_count)):
            near = touching @ near
        return sp.csc_array(near).sorted_indices()

    return on_root(layout.comm, around)
