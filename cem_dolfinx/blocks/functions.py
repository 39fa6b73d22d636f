"""Functions of local support, stored as one dense array for each block."""

import copy
from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from cem_dolfinx import kernels
from cem_dolfinx.arrays import Floats, Indices, Sparse, offsets_of, runs
from cem_dolfinx.blocks.halo import Patch
from cem_dolfinx.blocks.layout import BlockLayout
from cem_dolfinx.blocks.sharing import Sharing
from cem_dolfinx.messages import exchanged_pieces, routed
from cem_dolfinx.parallel import fail_together, largest, summed

_PATCHES_PER_ROUND = 64  # bounds the values that wait to be sent


class BlockFunctions:
    """`count` functions. On each of this rank's blocks, `columns` names those that are not zero.

    Coefficients are those that a rank holds, and its parts of products those that it reaches: see
    `sharing`. Where that is distributed, `add_to` and `add_to_each` are collective.
    """

    def __init__(
        self,
        layout: BlockLayout,
        count: int,
        columns: Sequence[Indices],
        dtype: DTypeLike = np.float64,
    ) -> None:
        self.layout, self.count = layout, count
        self.column_starts = offsets_of([len(named) for named in columns])
        self.columns = np.concatenate([[], *columns]).astype(np.int32)
        self.value_starts = offsets_of(np.diff(self.column_starts) * np.diff(layout.starts))
        self.values = np.zeros(self.value_starts[-1], dtype=dtype)
        self.share(Sharing(layout.comm, count))

    def share(self, sharing: Sharing) -> None:
        self.sharing, self.places = sharing, sharing.places(self.columns)

    @classmethod
    def from_fields(
        cls, layout: BlockLayout, fields: Floats, dtype: DTypeLike = np.float64
    ) -> "BlockFunctions":
        """Store the columns of an array of block vectors, without the blocks where they vanish."""
        pieces = [fields[layout.span(block)].T for block in range(len(layout.blocks))]
        named = [np.flatnonzero(piece.any(axis=1)) for piece in pieces]
        functions = cls(layout, fields.shape[1], named, dtype)
        for block, piece in enumerate(pieces):
            columns, values = functions.on_block(block)
            values[:] = piece[columns]
        return functions

    def on_block(self, block: int) -> tuple[Indices, Any]:
        """The functions on this rank's n-th block, and a view with a row of values for each."""
        columns = self.columns[self.column_starts[block] : self.column_starts[block + 1]]
        values = self.values[self.value_starts[block] : self.value_starts[block + 1]]
        size = self.layout.starts[block + 1] - self.layout.starts[block]
        return columns, values.reshape(len(columns), size)

    def places_on(self, block: int) -> tuple[Indices, Any]:
        """As `on_block`, with the functions' places among the reached ones."""
        places = self.places[self.column_starts[block] : self.column_starts[block + 1]]
        return places, self.on_block(block)[1]

    def add_to(self, field: Floats, coefficients: Floats) -> None:
        """Add a combination of the functions to a block vector, or several to several."""
        coefficients = self.sharing.spread(coefficients)
        if field.ndim == 1:
            self._run("expand", np.ascontiguousarray(coefficients), field)
            return
        for block in np.flatnonzero(np.diff(self.column_starts)).tolist():
            columns, values = self.places_on(block)
            field[self.layout.span(block)] += values.T @ coefficients[columns]

    def add_to_each(self, sums: "BlockFunctions", coefficients: Floats) -> None:
        """Add the n-th column's combination to the n-th of `sums`, on the blocks that it has."""
        storage = sums.column_starts, sums.columns, sums.values
        reached = np.ascontiguousarray(self.sharing.spread(coefficients))
        self._run("add_combinations", *storage, sums.count, reached)

    def tested(self, load: Floats | Sparse) -> Floats:
        """This rank's part of the functions' products with a load, or with columns of loads."""
        products = np.zeros((self.sharing.reach, *load.shape[1:]))
        if load.ndim == 1:
            self._run("restrict_to", np.ascontiguousarray(load), products)
            return products
        busy = np.diff(self.column_starts) > 0
        if not isinstance(load, np.ndarray):
            busy &= np.diff(load.indptr[self.layout.starts]) > 0
        for block in np.flatnonzero(busy).tolist():
            (columns, values), span = self.places_on(block), self.layout.span(block)
            if isinstance(load, np.ndarray):
                products[columns] += values @ load[span]
                continue
            ends = load.indptr[span.start : span.stop + 1]
            rows, entries = np.flatnonzero(np.diff(ends)), slice(ends[0], ends[-1])
            loads, places = np.unique(load.indices[entries], return_inverse=True)
            dense = np.zeros((len(rows), len(loads)))
            dense[np.repeat(np.arange(len(rows)), np.diff(ends)[rows]), places] = load.data[entries]
            products[columns[:, None], loads] += values[:, rows] @ dense
        return products

    def at(self, rows: Indices) -> Sparse:
        """[row, reached function]: the values at some sorted entries of a block vector."""
        starts, reach = self.layout.starts, self.sharing.reach
        pieces = [sp.csr_array((0, reach))]
        bounds = np.searchsorted(rows, starts)
        for block in np.flatnonzero(np.diff(bounds)).tolist():
            columns, values = self.places_on(block)
            chosen = values[:, rows[bounds[block] : bounds[block + 1]] - starts[block]].T
            ends = np.arange(len(chosen) + 1) * len(columns)
            arrays = chosen.astype(np.float64).ravel(), np.tile(columns, len(chosen)), ends
            pieces.append(sp.csr_array(arrays, shape=(len(chosen), reach)))
        return sp.vstack(pieces, format="csr")

    @classmethod
    def side_by_side(cls, parts: Sequence["BlockFunctions"]) -> "BlockFunctions":
        """The functions of all parts, numbered in turn."""
        if len(parts) == 1:
            return parts[0]
        layout, firsts = parts[0].layout, offsets_of([part.count for part in parts])
        pieces: list[list[Any]] = [[] for _ in layout.blocks]
        for part, first in zip(parts, firsts, strict=False):
            for block in np.flatnonzero(np.diff(part.column_starts)).tolist():
                columns, values = part.on_block(block)
                pieces[block].append((columns + first, values))
        named = [np.concatenate([[], *(columns for columns, _ in own)]) for own in pieces]
        dtype = np.result_type(*{part.values.dtype for part in parts})
        whole = cls(layout, int(firsts[-1]), named, dtype)
        for block, own in enumerate(pieces):
            if own:
                np.concatenate([values for _, values in own], out=whole.on_block(block)[1])
        return whole

    def split(self, counts: Sequence[int]) -> list["BlockFunctions"]:
        """The inverse of `side_by_side`, for parts of so many functions."""
        sizes = np.repeat(np.diff(self.layout.starts), np.diff(self.column_starts))
        starts, parts = offsets_of(sizes), []
        for first, end in pairwise(offsets_of(list(counts)).tolist()):
            chosen, part = (
                np.flatnonzero((self.columns >= first) & (self.columns < end)),
                copy.copy(self),
            )
            part.count, part.columns = end - first, self.columns[chosen] - np.int32(first)
            part.column_starts = np.searchsorted(chosen, self.column_starts)
            part.value_starts = offsets_of(sizes[chosen])[part.column_starts]
            part.values = self.values[runs(starts, chosen)]
            part.share(Sharing(self.layout.comm, part.count))
            parts.append(part)
        return parts

    def times(self, matrix: Sparse) -> "BlockFunctions":
        """The loads that a block-diagonal matrix makes of the functions."""
        images, starts = copy.copy(self), self.layout.starts
        images.values = np.empty(len(self.values))
        storage = len(starts) - 1, starts, self.column_starts, np.asarray(self.values, np.float64)
        work = np.empty(16 * np.diff(starts).max(initial=0))
        arrays = kernels.csr_arrays(matrix)
        kernels.call("multiply_functions", *storage, *arrays, images.values, work)
        return images

    def products(self, loads: "BlockFunctions") -> Floats:
        """This rank's part of the functions' products with some results of `times`."""
        products = np.zeros((self.sharing.reach, loads.count))
        storage = loads.column_starts, loads.columns, loads.values
        self._run("add_products", *storage, loads.count, products)
        return products

    def _run(self, kernel: str, *arguments: Any) -> None:
        blocks, single = len(self.layout.blocks), self.values.dtype == np.float32
        storage = self.layout.starts, self.column_starts, self.places, self.values
        kernels.call(kernel, blocks, *storage, single, *arguments)


def collect_patch_functions(
    layout: BlockLayout,
    first_columns: Indices,
    widths: Indices,
    supports: Sequence[Indices],
    solve: Callable[[int], tuple[Patch, Floats]],
    dtype: DTypeLike = np.float64,
) -> BlockFunctions:
    """Run this rank's patch solves, and store each solution with the owners of its blocks.

    Solve n lives on the blocks `supports[n]`, and gives the `widths[n]` functions numbered from
    `first_columns[n]`. Collective.
    """
    comm = layout.comm
    reach = [len(blocks) for blocks in supports]
    table = np.column_stack(
        [np.concatenate([[], *supports]), np.repeat(first_columns, reach), np.repeat(widths, reach)]
    ).astype(np.int64)
    reached, places = np.unique(table[:, 0], return_inverse=True)
    owners = layout.owners_of(reached)
    owner_of = dict(zip(reached.tolist(), owners.tolist(), strict=True))
    (table,) = routed(comm, owners[places], table)
    blocks, firsts, counts = table[np.lexsort((table[:, 1], table[:, 0]))].T
    ends = offsets_of(counts)
    columns = np.arange(ends[-1]) + np.repeat(firsts - ends[:-1], counts)
    bounds = ends[np.searchsorted(blocks, [*layout.blocks, layout.block_count])]
    functions = BlockFunctions(
        layout,
        int(summed(comm, np.sum(widths))),
        [columns[start:stop] for start, stop in pairwise(bounds)],
        dtype,
    )
    views = {int(block): functions.on_block(n) for n, block in enumerate(layout.blocks)}

    def store(block: int, first: int, piece: Any) -> None:
        named, values = views[block]
        row = named.searchsorted(first)
        values[row : row + len(piece)] = piece

    # Striding gives every round the same mix of cheap and costly patches, so no rank idles.
    rounds = -(-int(largest(comm, len(supports))) // _PATCHES_PER_ROUND)
    for turn in range(rounds):
        parcels: dict[int, list[Any]] = defaultdict(list)
        with fail_together(comm):
            for task in range(turn, len(supports), rounds):
                patch, solution = solve(task)
                rows = patch.on_blocks(solution).T.astype(dtype, order="C")
                first, starts = int(first_columns[task]), patch.starts.tolist()
                for block, start, stop in zip(
                    patch.blocks.tolist(), starts, starts[1:], strict=False
                ):
                    if block in views:
                        store(block, first, rows[:, start:stop])
                    else:
                        parcels[owner_of[block]].append(
                            ((block, first), rows[:, start:stop].copy())
                        )
        for (block, first), piece in exchanged_pieces(comm, parcels):
            store(block, first, piece)
    return functions
