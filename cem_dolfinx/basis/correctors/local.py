"""Correctors that live on the blocks near their load, in time and in memory.

For a load f with the coarse solution P x, the corrector is z = B^-1 (f - E P x) on a region of
blocks. The residual vanishes on the basis, so z falls off within a layer or two. A sequence goes on
with the load M (P x + z).

A well also joins the rock along its bore, which the basis knows nothing of. That crossflow gets a
corrector for each way in which the basis functions differ much along the well.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.arrays import Floats, Indices, Sparse, offsets_of
from cem_dolfinx.basis.correctors.region_patches import RegionPatches
from cem_dolfinx.basis.patch_operator import PatchOperator
from cem_dolfinx.blocks.functions import BlockFunctions
from cem_dolfinx.blocks.nodes import Nodes
from cem_dolfinx.blocks.regions import Regions
from cem_dolfinx.coarse.galerkin import GalerkinSpace
from cem_dolfinx.parallel import summed

_MOMENTS = 3
_STORED = np.float32  # a corrector is not more exact
_CROSSFLOW = 0.01  # the energy of a flow through the well, over that of the functions that drive it
_CANDIDATE_CROSSFLOW = 1e-4  # its correctors are not kept, so it can afford more


@dataclass(frozen=True)
class _Moment:
    """P x + z on each region: x in columns, and the values of P x and of z."""

    x: Floats
    coarse: Floats
    z: Floats


class LocalCorrectors:
    """For loads with the regions `supports`, indexed [block, load]. Everything is collective."""

    def __init__(
        self,
        galerkin: GalerkinSpace,
        mass_factor: float,
        supports: Sparse,
        patches: Callable[[Indices], PatchOperator],
    ) -> None:
        self._galerkin, self._layout, self._supports = galerkin, galerkin.layout, supports
        self._patches = RegionPatches(galerkin.layout, supports, patches)
        self._coarse = galerkin.step_matrix(mass_factor).base
        self._energy = galerkin.forms.step(mass_factor)
        self._length = _MOMENTS if mass_factor else 1
        self.batches = self._patches.batches

    def solve(
        self,
        batch: Indices,
        nodes: Nodes,
        *,
        crossflow: bool = True,
        balance: Floats | None = None,
        exchanging: bool = False,
    ) -> list[BlockFunctions]:
        """The correctors of each load in one of the `batches`.

        `balance` is a unit load on the blocks that takes up each load's sum. `exchanging` says that
        each load is also a diagonal, which it alone adds to E.
        """
        galerkin, sequence = self._galerkin, Regions(self._layout, self._supports[:, batch])
        patterns = [nodes.weights[span, None] for span in nodes.spans]
        own = sequence.functions(sequence.values_of(nodes.loads(patterns))) if exchanging else None
        if crossflow:
            patterns = list(self._with_crossflow(nodes, exchanging))
        widths = [pattern.shape[1] for pattern in patterns]
        regions = Regions(self._layout, self._supports[:, np.repeat(batch, widths)])
        loads = nodes.loads(patterns)
        values, tested = regions.values_of(loads), galerkin.basis.tested(loads)
        if balance is not None:
            sums = np.concatenate([pattern.sum(axis=0) for pattern in patterns])
            copies = np.broadcast_to(balance[:, None], (len(balance), len(sums)))
            values -= regions.values_of(copies) * regions.spread(sums)
            tested -= np.outer(galerkin.basis.tested(balance), sums)
        tested = galerkin.basis.sharing.collected(tested)
        moment = self._moment(regions, np.repeat(batch, widths), values, tested, own)
        found = [regions.normalised(moment.z, _STORED).split(widths)]

        is_load = np.isin(np.arange(regions.count), offsets_of(widths))
        chosen = regions.spread(is_load)
        moment = _Moment(moment.x[:, is_load], moment.coarse[chosen], moment.z[chosen])
        for _ in range(1, self._length):
            assert galerkin.mass is not None
            values = sequence.times(galerkin.forms.mass, moment.z)
            tested = galerkin.mass.base.dot(moment.x) + sequence.tested(galerkin.basis, values)
            values += sequence.times(galerkin.forms.mass, moment.coarse)
            moment = self._moment(sequence, batch, values, tested, own)
            found.append(sequence.normalised(moment.z, _STORED).split([1] * len(batch)))
        return [BlockFunctions.side_by_side(parts) for parts in zip(*found, strict=True)]

    def _moment(
        self,
        regions: Regions,
        numbers: Indices,
        loads: Floats,
        tested: Floats,
        exchanges: BlockFunctions | None,
    ) -> _Moment:
        """For loads on the regions with these numbers, which it overwrites, and P^T times them."""
        x, coarse = self._coarse.solve(tested), regions.functions(np.zeros(regions.size))
        self._galerkin.basis.add_to_each(coarse, x)
        loads -= coarse.times(self._energy).values
        self._patches.solve(regions.functions(loads), numbers, exchanges)
        return _Moment(x, coarse.values, loads)

    def _with_crossflow(self, nodes: Nodes, exchanging: bool) -> Iterator[Floats]:
        """[node, pattern] for each load: itself, and the flows that the basis drives through it."""
        layout, exchange, least = self._layout, nodes.weights, _CANDIDATE_CROSSFLOW
        if not exchanging:
            least = _CROSSFLOW
            whole = layout.to_blocks(layout.sum_to_mesh(self._galerkin.forms.exchange))
            exchange = summed(layout.comm, nodes.picks.T @ whole)
        energies = self._coarse.diagonal()
        factors = 1 / np.sqrt(np.where(energies > 0, energies, np.inf))
        values = nodes.values_of(self._galerkin.basis, factors)
        for span in nodes.spans:
            load, roots, near = (
                nodes.weights[span, None],
                np.sqrt(exchange[span, None]),
                values[span],
            )
            functions, places = np.unique(near.indices, return_inverse=True)
            if not (roots.any() and functions.size):
                yield load
                continue
            drops = sp.csr_array((near.data, places, near.indptr)).toarray()
            drops -= np.average(drops, axis=0, weights=exchange[span])
            flows, sizes, _ = np.linalg.svd(roots * drops, full_matrices=False)
            yield np.hstack([load, roots * flows[:, sizes**2 > least]])
