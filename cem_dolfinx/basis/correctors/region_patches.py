"""Patch solves on regions of blocks. A region may lie on several ranks, and one solves on it."""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from cem_dolfinx.arrays import Floats, Indices, Sparse, row_of
from cem_dolfinx.basis.patch_operator import PatchOperator
from cem_dolfinx.blocks.functions import BlockFunctions
from cem_dolfinx.blocks.layout import BlockLayout
from cem_dolfinx.messages import Piece, exchanged_pieces
from cem_dolfinx.parallel import fail_together

_RTOL = 0.02
_BATCH = 500  # blocks of regions for each rank at a time: bounds the memory
_MOST_REGIONS = 256  # at a time, since each takes a coarse vector

type _Pieces = dict[int, Floats]  # some columns on each block


class RegionPatches:
    """`supports` is indexed [block, region], and stored by columns. Everything is collective."""

    def __init__(
        self, layout: BlockLayout, supports: Sparse, patches: Callable[[Indices], PatchOperator]
    ) -> None:
        self._layout, self._supports = layout, supports
        self._holders = dict(
            zip(supports.indices.tolist(), layout.owners_of(supports.indices).tolist(), strict=True)
        )
        holders = [
            [self._holders[block] for block in row_of(supports, n).tolist()]
            for n in range(supports.shape[1])
        ]
        self._owners = np.array([np.bincount(ranks or [0]).argmax() for ranks in holders])
        own = np.flatnonzero(self._owners == layout.comm.rank)
        self._operator = patches(np.unique(supports[:, own].indices))
        # Striding gives each batch its share of every rank's regions.
        count = max(supports.nnz // (_BATCH * layout.comm.size), len(holders) // _MOST_REGIONS)
        count = min(count + 1, len(holders))
        order = np.argsort(self._owners, kind="stable")
        self.batches = [np.sort(order[n::count]) for n in range(count)]

    def solve(
        self, loads: BlockFunctions, numbers: Indices, exchanges: BlockFunctions | None
    ) -> None:
        """Replace each load by B^-1 times it. Load n is on the region `numbers[n]`, which rise.

        `exchanges` has a diagonal for each of these regions, to add to B there.
        """
        layout = self._layout
        parcels: dict[int, list[Piece]] = defaultdict(list)
        places = {}
        for index in np.flatnonzero(np.diff(loads.column_starts)).tolist():
            block, (columns, values) = int(layout.blocks[index]), loads.on_block(index)
            regions, firsts = np.unique(numbers[columns], return_index=True)
            for n, rows in enumerate(np.split(values, firsts[1:])):
                own = np.zeros(0) if exchanges is None else exchanges.on_block(index)[1][n]
                places[regions[n], block], parcel = rows, parcels[self._owners[regions[n]]]
                parcel.append(((regions[n], 0, block), rows.T))
                if own.any():
                    parcel.append(((regions[n], 1, block), own[:, None]))
        tasks: dict[int, tuple[_Pieces, _Pieces]] = defaultdict(lambda: ({}, {}))
        for (region, kind, block), piece in exchanged_pieces(layout.comm, parcels):
            tasks[region][kind][block] = piece

        parcels = defaultdict(list)
        with fail_together(layout.comm):
            for region, (its_loads, its_exchanges) in tasks.items():
                blocks = row_of(self._supports, region)
                patch, solution = self._operator.solve_on(blocks, its_loads, _RTOL, its_exchanges)
                pieces = np.split(patch.on_blocks(solution), patch.starts[1:-1])
                for block, piece in zip(blocks.tolist(), pieces, strict=True):
                    parcels[self._holders[block]].append(((region, block), piece))
        for (region, block), piece in exchanged_pieces(layout.comm, parcels):
            places[region, block][:] = piece.T
