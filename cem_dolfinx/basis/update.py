"""The basis after its forms have changed on a few blocks.

The functions of a changed block are solved for afresh. Every other function that lives on such a
block keeps its mode, and is corrected by a solve with its residual. That correction decays
away from the change as a basis function does from its block, so it is cut off at the same distance,
or sooner for a function that is small there already. Outside that region nothing changes.
"""

from collections import defaultdict
from dataclasses import dataclass
from itertools import chain

import numpy as np

from cem_dolfinx import kernels
from cem_dolfinx.arrays import Floats, Mask, runs
from cem_dolfinx.basis.auxiliary import Auxiliary
from cem_dolfinx.basis.patch_operator import PatchOperator, PatchOptions
from cem_dolfinx.basis.reach import Reach
from cem_dolfinx.basis.rescaling import Rescaling, constant_fields
from cem_dolfinx.blocks.forms import BlockForms
from cem_dolfinx.blocks.functions import BlockFunctions, collect_patch_functions
from cem_dolfinx.blocks.halo import Patch
from cem_dolfinx.blocks.layout import BlockLayout
from cem_dolfinx.blocks.sharing import Sharing, sharing_for
from cem_dolfinx.blocks.submesh import diagonal_block
from cem_dolfinx.coarse.update import BasisChange
from cem_dolfinx.messages import Piece, exchanged_pieces
from cem_dolfinx.parallel import smallest
from cem_dolfinx.progress import Progress

_REACTED_RTOL = 1e-6
_CORNER = 8  # in uniform rock, the diagonal is this many times smaller at a corner of the domain


@dataclass(frozen=True)
class Basis:
    """The basis functions, with all that they were made from and that was made with them."""

    forms: BlockForms
    auxiliary: Auxiliary
    functions: BlockFunctions
    scaling: Rescaling | None
    completion: Floats | None  # 1 less the extension of 1, where the basis does not span that


class BasisUpdate:
    """One update. It leaves the old basis as it is. Everything here is collective."""

    def __init__(
        self,
        old: Basis,
        forms: BlockForms,
        auxiliary: Auxiliary,
        options: PatchOptions,
        reach: Reach,
    ) -> None:
        self._old, self._forms, self._auxiliary = old, forms, auxiliary
        self._options, self._reach = options, reach
        self._layout = layout = forms.layout
        self._unscaling = None if old.scaling is None else old.scaling.inverse()
        before, after = old.auxiliary.all_starts(), auxiliary.all_starts()
        self._owners = np.repeat(np.arange(layout.block_count), np.diff(before))
        kept = np.flatnonzero(~reach.fresh)
        self._numbers = np.full(before[-1], -1)
        self._numbers[runs(before, kept)] = runs(after, kept)

        # The extension of the boundary values must stay the very one that a lift would give.
        on_boundary = layout.among_blocks(layout.copy_blocks[layout.fixed])
        self._extended = reach.reached & on_boundary & (old.scaling is not None)
        self._islands = [] if old.completion is None else reach.own_islands()
        needed = [*reach.regions, *self._islands, reach.patches_of(self._extended)]
        halo = np.unique(np.concatenate(needed))
        self._operator = PatchOperator(forms, auxiliary, options, halo)
        self._touched = layout.among_blocks(halo)
        self._own_touched = np.flatnonzero(self._touched[layout.blocks]).tolist()

    def needs_completion(self) -> bool:
        """Whether the forms have gained a reaction, which the old basis did not allow for."""
        if self._old.scaling is None or self._old.completion is not None:
            return False
        return bool(self._layout.comm.allreduce(int(self._operator.reactions().any())))

    def run(self, progress: Progress) -> tuple[Basis, BasisChange]:
        changes = self._changes(progress)
        scaling, completion = self._rescaling(changes)
        functions = self._changed_functions(changes, scaling)
        change = BasisChange(
            self._old.functions, functions, self._numbers, self._touched, self._reach.changed
        )
        return Basis(self._forms, self._auxiliary, functions, scaling, completion), change

    def _unscaled(self, index: int, rows: Mask | slice) -> Floats:
        """Some of the old functions on this rank's n-th block, as the patch solves gave them."""
        values: Floats = self._old.functions.on_block(index)[1][rows].astype(np.float64)
        if self._unscaling is not None:
            self._unscaling.apply(values, index)
        return values

    def _changes(self, progress: Progress) -> BlockFunctions:
        """The fresh functions, and the corrections of the others, before the rescaling."""
        layout, reach, operator = self._layout, self._reach, self._operator
        residuals, rtols, done = self._residuals(), self._tolerances(), 0

        def solve(task: int) -> tuple[Patch, Floats]:
            nonlocal done
            progress("basis functions", done, len(reach.own))
            done += 1
            index = reach.own[task]
            block = layout.blocks[index]
            if reach.fresh[block]:
                return operator.solve_modes(index)
            region = reach.regions[task]
            return operator.correct_modes(index, region, residuals.pop(block), rtols[index])

        firsts, widths = self._auxiliary.firsts[reach.own], self._auxiliary.counts[reach.own]
        dtype = self._old.functions.values.dtype
        changes = collect_patch_functions(layout, firsts, widths, reach.regions, solve, dtype)
        progress("basis functions", done, len(reach.own))
        return changes

    def _tolerances(self) -> Floats:
        """For the corrections of each of this rank's blocks.

        A channel's function must all but vanish in another channel, whose level may be far from
        its own. A solve from zero gives that by itself. A correction must remove what is there, to
        the energy that the same values would have in the softest rock.
        """
        layout, ratios = self._layout, np.ones(len(self._layout.blocks))
        diagonal = layout.to_blocks(layout.sum_to_mesh(self._operator.energy.diagonal()))
        parts = layout.cell_dofs.parts[layout.copy_components]
        for part in np.unique(layout.cell_dofs.parts):  # each has its own units
            softest = smallest(layout.comm, diagonal[parts == part].min(initial=np.inf))
            stiffest = np.maximum.reduceat(diagonal * (parts == part), layout.starts[:-1])
            ratios = np.minimum(ratios, _CORNER * softest / stiffest)
        return self._options.rtol * np.sqrt(ratios)

    def _residuals(self) -> dict[int, dict[int, Floats]]:
        """Those of each block's functions, block by block.

        What the first solve left counts too, since it may lie in a channel that is now cut off.
        A patch that ends at the change has no such far side, and takes the changed dofs alone.
        """
        layout, functions = self._layout, self._old.functions
        inside = self._reach.changed[layout.copy_blocks].astype(float)
        affected = layout.to_blocks(layout.sum_to_mesh(inside)) > 0
        parcels: dict[int, list[Piece]] = defaultdict(list)
        for index in self._own_touched:
            block, owners = layout.blocks[index], self._owners[functions.on_block(index)[0]]
            rows = self._reach.corrects(owners, block)
            here = affected[layout.span(index), None]
            if not here.any():
                rows &= self._reach.passes[owners]
            if rows.any():
                images = -self._times_operator(index, self._unscaled(index, rows).T)
                if (own := owners[rows] == block).any():
                    images[:, own] += self._operator.mode_loads(index)
                images *= here | self._reach.passes[owners[rows]]
                named, firsts = np.unique(owners[rows], return_index=True)
                for owner, piece in zip(named, np.split(images, firsts[1:], axis=1), strict=True):
                    parcels[self._reach.owners[owner]].append(((owner, block), piece))
        return _delivered(layout, parcels)

    def _times_operator(self, index: int, fields: Floats) -> Floats:
        """The n-th block's own part of B times the columns of `fields`."""
        matrix = diagonal_block(self._operator.energy, self._layout.span(index))
        constraints: Floats = self._auxiliary.constraints.on_block(index)[1]
        product = kernels.multiply(matrix, fields)
        product += constraints.T @ (self._options.penalty * (constraints @ fields))
        return product

    def _rescaling(self, changes: BlockFunctions) -> tuple[Rescaling | None, Floats | None]:
        """Follow the sum of the localised constants: basis functions, `reacted` and `outer`."""
        layout, old, constants = self._layout, self._old, constant_fields(self._layout)
        if self._unscaling is None:
            return None, None
        before, after = (
            auxiliary.coordinates(Sharing(layout.comm, auxiliary.constraints.count), constants)
            for auxiliary in (old.auxiliary, self._auxiliary)
        )
        total, outer_change = constants.copy(), self._outer_change(constants)
        self._unscaling.apply(total.T)
        outer = None
        if old.completion is not None:
            outer = constants - old.completion
            self._unscaling.apply(outer.T)
            total += self._reacted_change(total - outer, before)
            outer += outer_change
        total += outer_change
        changes.add_to(total, after)
        for index in self._own_touched:
            columns = old.functions.on_block(index)[0]
            gone = self._numbers[columns] < 0
            total[layout.span(index)] -= self._unscaled(index, gone).T @ before[columns[gone]]
        scaling = Rescaling.of(layout, total)
        if outer is None:
            return scaling, None
        scaling.apply(outer.T)
        return scaling, constants - outer

    def _outer_change(self, constants: Floats) -> Floats:
        if not self._extended.any():
            return np.zeros(constants.shape)
        chosen, halo = self._extended, self._reach.patches_of(self._extended)
        earlier = PatchOperator(self._old.forms, self._old.auxiliary, self._options, halo)
        return self._operator.extend(constants, chosen) - earlier.extend(constants, chosen)

    def _reacted_change(self, inner: Floats, coefficients: Floats) -> Floats:
        """The correction of B^-1 E 1, which is what the old functions leave of `inner`."""
        layout, loads = self._layout, self._operator.reactions()
        islands = chain(*layout.comm.allgather(self._islands))
        firsts = {block: island[0] for island in islands for block in island}
        parcels: dict[int, list[Piece]] = defaultdict(list)
        for index in self._reach.own:
            span, block = layout.span(index), layout.blocks[index]
            columns = self._old.functions.on_block(index)[0]
            reacted = inner[span] - self._unscaled(index, slice(None)).T @ coefficients[columns]
            residual = loads[span] - self._times_operator(index, reacted)
            parcels[self._reach.owners[firsts[block]]].append(((firsts[block], block), residual))
        residuals = _delivered(layout, parcels)

        def solve(task: int) -> tuple[Patch, Floats]:
            island = self._islands[task]
            return self._operator.solve_on(island, residuals[island[0]], _REACTED_RTOL)

        zeros, count = np.zeros(len(self._islands), dtype=int), layout.component_count
        change = np.zeros(inner.shape)
        solutions = collect_patch_functions(layout, zeros, zeros + count, self._islands, solve)
        solutions.add_to(change, np.eye(count))
        return change

    def _changed_functions(
        self, changes: BlockFunctions, scaling: Rescaling | None
    ) -> BlockFunctions:
        layout, old = self._layout, self._old.functions
        indices = range(len(layout.blocks))
        numbers = [self._numbers[old.on_block(index)[0]] for index in indices]
        columns = [n[n >= 0] for n in numbers]
        for index in self._own_touched:
            columns[index] = np.union1d(columns[index], changes.on_block(index)[0])
        count = self._auxiliary.constraints.count
        functions = BlockFunctions(layout, count, columns, old.values.dtype)
        functions.share(sharing_for(layout.comm, count, functions.columns))
        for index in indices:
            named, stored = functions.on_block(index)
            if not self._touched[layout.blocks[index]]:
                stored[:] = old.on_block(index)[1]
                continue
            kept, values = numbers[index] >= 0, np.zeros(stored.shape)
            values[named.searchsorted(numbers[index][kept])] = self._unscaled(index, kept)
            changed, change = changes.on_block(index)
            values[named.searchsorted(changed)] += change
            if scaling is not None:
                scaling.apply(values, index)
            stored[:] = values
        return functions


def _delivered(
    layout: BlockLayout, parcels: dict[int, list[Piece]]
) -> dict[int, dict[int, Floats]]:
    """Send each rank its loads, and sort what arrives by task and block."""
    loads: dict[int, dict[int, Floats]] = defaultdict(dict)
    for (task, block), load in exchanged_pieces(layout.comm, parcels):
        loads[task][block] = load
    return loads
