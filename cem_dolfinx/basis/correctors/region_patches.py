"""Patch solves on regions of blocks. A region may lie on several ranks, and one solves on it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cem_dolfinx.arrays import Floats, Indices, Sparse, row_of
from cem_dolfinx.basis.patch_operator import PatchOperator
from cem_dolfinx.blocks.functions import BlockFunctions
from cem_dolfinx.blocks.layout import BlockLayout
from cem_dolfinx.parallel import fail_together

_RTOL = 0.02
_BATCH = 500  # blocks of regions for each rank at a time: bounds the memory

type _Pieces = dict[int, Floats]  # some columns on each block


class RegionPatches:
    """`supports` is indexed [block, region], and stored by columns. Everything is collective."""

    def __init__(
        self, layout: BlockLayout, supports: Sparse, patches: Callable[[Indices], PatchOperator]
    ) -> None:
        self._layout, self._supports = layout, supports
        holders = [layout.owner[row_of(supports, n)] for n in range(supports.shape[1])]
        self._owners = np.array([np.bincount(ranks, minlength=1).argmax() for ranks in holders])
        own = np.flatnonzero(self._owners == layout.comm.rank)
        self._operator = patches(np.unique(supports[:, own].indices))
        # Striding gives each batch its share of every rank's regions.
        count = min(supports.nnz // (_BATCH * layout.comm.size) + 1, len(holders))
        order = np.argsort(self._owners, kind="stable")
        self.batches = [np.sort(order[n::count]) for n in range(count)]

    def solve(
        self, loads: BlockFunctions, numbers: Indices, exchanges: BlockFunctions | None
    ) -> None:
        """Replace each load by B^-1 times it. Load n is on the region `numbers[n]`, which rise.

        `exchanges` has a diagonal for each of these regions, to add to B there.
        """
        layout = self._layout
        parcels: list[list[Any]] = [[] for _ in range(layout.comm.size)]
        places = {}
        for index in np.flatnonzero(np.diff(loads.column_starts)).tolist():
            block, (columns, values) = int(layout.blocks[index]), loads.on_block(index)
            regions, firsts = np.unique(numbers[columns], return_index=True)
            for n, rows in enumerate(np.split(values, firsts[1:])):
                own = np.zeros(0) if exchanges is None else exchanges.on_block(index)[1][n]
                places[regions[n], block] = rows
                parcel = regions[n], block, rows.T, own[:, None] if own.any() else None
                parcels[self._owners[regions[n]]].append(parcel)
        tasks: dict[int, tuple[_Pieces, _Pieces]] = {}
        for region, block, load, own in self._exchanged(parcels):
            its_loads, its_exchanges = tasks.setdefault(region, ({}, {}))
            its_loads[block] = load
            if own is not None:
                its_exchanges[block] = own

        parcels = [[] for _ in range(layout.comm.size)]
        with fail_together(layout.comm):
            for region, (its_loads, its_exchanges) in tasks.items():
                blocks = row_of(self._supports, region)
                patch, solution = self._operator.solve_on(blocks, its_loads, _RTOL, its_exchanges)
                pieces = np.split(patch.on_blocks(solution), patch.starts[1:-1])
                for block, piece in zip(blocks.tolist(), pieces, strict=True):
                    parcels[layout.owner[block]].append((region, block, piece))
        for region, block, piece in self._exchanged(parcels):
            places[region, block][:] = piece.T

    def _exchanged(self, parcels: list[list[Any]]) -> list[Any]:
        """What the ranks send to this one. Its own parcel is not copied."""
        comm = self._layout.comm
        own, parcels[comm.rank] = parcels[comm.rank], []
        return own + [item for parcel in comm.alltoall(parcels) for item in parcel]
