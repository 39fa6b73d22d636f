"""The few dofs that some sparse loads touch, in a numbering that all ranks share."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.arrays import Floats, Indices, Sparse, offsets_of
from cem_dolfinx.blocks.assembled import loads_on_blocks
from cem_dolfinx.blocks.functions import BlockFunctions
from cem_dolfinx.blocks.layout import BlockLayout


@dataclass(frozen=True)
class Nodes:
    """The dofs of each load in turn. Only `picks` differs between the ranks."""

    picks: Sparse  # [entry of a block vector, node]: a unit load at each
    starts: Indices  # of each load's nodes
    weights: Floats  # the load at each

    @classmethod
    def of(cls, layout: BlockLayout, loads: Sparse) -> "Nodes":
        """For sparse columns of owned values. Collective."""
        comm, entries = layout.comm, sp.coo_array(loads, copy=True)
        entries.eliminate_zeros()
        parts = comm.allgather((entries.col, entries.data))
        columns, weights = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(columns, kind="stable")
        first = sum(len(part) for part, _ in parts[: comm.rank])
        numbers = np.argsort(order)[first : first + entries.nnz]
        shape = loads.shape[0], len(order)
        picks = sp.coo_array((np.ones(entries.nnz), (entries.row, numbers)), shape=shape)
        starts = offsets_of(np.bincount(columns, minlength=loads.shape[1]))
        return cls(loads_on_blocks(layout, picks), starts, weights[order])

    @property
    def spans(self) -> list[slice]:
        """The nodes of each load."""
        return list(map(slice, self.starts[:-1].tolist(), self.starts[1:].tolist()))

    def loads(self, patterns: Sequence[Floats]) -> Sparse:
        """Loads on the blocks, from some columns of values at the nodes of each load."""
        return sp.csr_array(
            self.picks @ sp.block_diag(list(map(sp.coo_array, patterns)), format="csc")
        )

    def values_of(self, functions: BlockFunctions, factors: Floats | None = None) -> Sparse:
        """[node, function], with each function times its factor. Collective."""
        rows, sharing = np.flatnonzero(np.diff(self.picks.indptr)), functions.sharing
        own = (self.picks[rows].T.tocsr() @ functions.at(rows)).sorted_indices()
        if factors is not None:
            own.data *= sharing.spread(factors)[own.indices]
        arrays = own.data, sharing.numbers(own.indices), own.indptr
        return sum(sharing.comm.allgather(sp.csr_array(arrays, (own.shape[0], functions.count))))
