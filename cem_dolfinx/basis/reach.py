"""The blocks and patches that a change of the forms reaches."""

import numpy as np
from scipy.sparse.csgraph import connected_components, dijkstra

from cem_dolfinx.arrays import Indices, Mask, row_of
from cem_dolfinx.basis.patch_operator import PatchOptions
from cem_dolfinx.blocks.layout import BlockLayout
from cem_dolfinx.parallel import summed

_MOST_WORK = 0.4  # of a build's patch solves: beyond this, correcting saves nothing


class Reach:
    """Where a change is felt. Masks cover the blocks of all ranks. Construction is collective."""

    def __init__(self, layout: BlockLayout, changed: Mask, options: PatchOptions) -> None:
        self._layout, self.changed, layers = layout, changed, options.layers
        self._touching, self.owners = layout.comm.bcast((layout.touching, layout.all_owners))
        self._distance = dijkstra(
            self._touching, indices=np.flatnonzero(changed), unweighted=True, min_only=True
        )
        self._patches = layout.patches(layers)
        self.reached: Mask = self._distance <= layers
        self.passes: Mask = self._distance < layers  # its patch goes on beyond the change
        # A correction would have to keep the constraints, so that variant solves afresh.
        self.fresh = self.reached if options.variant == "constraint" else changed
        self._radius = np.where(self.fresh, np.inf, layers + 1 - self._distance)
        self.own: list[int] = np.flatnonzero(self.reached[layout.blocks]).tolist()
        self.regions = [self._region(index) for index in self.own]
        work = [sum(map(len, self.regions)), self._patches.nnz]
        self.is_small = bool(np.divide(*summed(layout.comm, work)) <= _MOST_WORK)

    def corrects(self, owners: Indices, block: int) -> Mask:
        """Whether the functions of these blocks, which live on `block`, are corrected there."""
        near = self._distance[block] <= self._radius[owners]
        return np.asarray(near & self.reached[owners] & ~self.fresh[owners])

    def patches_of(self, chosen: Mask) -> Indices:
        """The blocks of the patches of those of this rank's blocks that are chosen."""
        blocks: Indices = self._patches[np.flatnonzero(chosen[self._layout.blocks])].indices
        return np.unique(blocks)

    def own_islands(self) -> list[Indices]:
        """The connected sets of reached blocks whose first block is on this rank."""
        layout, blocks = self._layout, np.flatnonzero(self.reached)
        count, sets = connected_components(self._touching[blocks][:, blocks], directed=False)
        islands = [blocks[sets == number] for number in range(count)]
        return [island for island in islands if self.owners[island[0]] == layout.comm.rank]

    def _region(self, index: int) -> Indices:
        blocks = row_of(self._patches, index)
        return np.asarray(
            blocks[self._distance[blocks] <= self._radius[self._layout.blocks[index]]]
        )
