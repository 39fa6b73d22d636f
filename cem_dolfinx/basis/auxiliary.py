"""The auxiliary space: the lowest modes of every block."""

from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.arrays import Floats, Indices, Sparse, offsets_of
from cem_dolfinx.basis.spectral import ModeRule, default_weight, lowest_modes
from cem_dolfinx.blocks.functions import BlockFunctions
from cem_dolfinx.blocks.layout import BlockLayout
from cem_dolfinx.blocks.submesh import diagonal_block
from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import fail_together
from cem_dolfinx.progress import Progress


@dataclass(frozen=True)
class Auxiliary:
    """The modes phi, numbered block by block, and the constraints S phi."""

    mode_starts: Indices
    eigenvalues: Floats
    dropped: Floats  # the first dropped eigenvalue of each block
    constraints: BlockFunctions

    def constraint_matrix(self) -> Sparse:
        """Q, with a row for each entry of a block vector."""
        q, layout = self.constraints, self.constraints.layout
        sizes = np.repeat(np.diff(layout.starts), np.diff(q.column_starts))
        firsts = np.repeat(layout.starts[:-1], np.diff(q.column_starts))
        rows = np.arange(len(q.values)) + np.repeat(firsts - offsets_of(sizes)[:-1], sizes)
        entries = q.values, (rows.astype(np.int32), np.repeat(q.columns, sizes))
        return sp.csr_array(entries, shape=(layout.size, q.count))


def solve_blocks(
    layout: BlockLayout,
    energy: Sparse,
    weight: Sparse | None,
    rule: ModeRule,
    prefix: str,
    progress: Progress,
) -> Auxiliary:
    """Solve every block's eigenproblem. Collective."""
    points = _dof_points(layout)
    found, constraints = [], []
    progress("eigenproblems", 0, len(layout.blocks))
    with fail_together(layout.comm):
        for index, block in enumerate(layout.blocks.tolist()):
            span = layout.span(index)
            a = diagonal_block(energy, span)
            s = default_weight(a, points[span]) if weight is None else diagonal_block(weight, span)
            _check_block(a, s, block)
            # A sliver of a block cannot carry more modes than its share of the dofs.
            room = max(int(np.sum(1 / layout.multiplicity[span])), 1)
            least = min(rule.least, room)
            fitted = replace(rule, least=least, most=max(min(rule.most, room // 4), least))
            found.append(lowest_modes(a, s, points[span], fitted, prefix))
            constraints.append(s @ found[-1].vectors)
            progress("eigenproblems", index + 1, len(layout.blocks))

    local = [
        (b, modes.values, modes.dropped) for b, modes in zip(layout.blocks, found, strict=True)
    ]
    _, values, dropped = zip(*sorted(chain(*layout.comm.allgather(local))), strict=True)
    starts = offsets_of([len(kept) for kept in values])

    columns = [np.arange(starts[block], starts[block + 1]) for block in layout.blocks]
    stored = BlockFunctions(layout, int(starts[-1]), columns)
    for index, array in enumerate(constraints):
        stored.on_block(index)[1][:] = array.T
    return Auxiliary(starts, np.concatenate(values), np.array(dropped), stored)


def _dof_points(layout: BlockLayout) -> Floats:
    points = np.repeat(layout.V.tabulate_dof_coordinates(), layout.components, axis=0)
    return layout.to_blocks(points[: layout.owned_size])


def _check_block(energy: Sparse, weight: Sparse, block: int) -> None:
    for name, matrix in (("energy", energy), ("weight", weight)):
        if not np.isfinite(matrix.data).all():
            raise InputError(f"the {name} form is not finite on block {block}")
    if (energy.diagonal() < 0).any():
        raise InputError(f"the energy form is negative on block {block}")
    if (weight.diagonal() <= 0).any():
        raise InputError(f"the energy form or its weight is not positive on all of block {block}")
    probe = np.cos(np.arange(energy.shape[0])) / np.sqrt(weight.diagonal())
    if np.any(np.abs(energy @ probe - probe @ energy) > 1e-9 * (abs(energy) @ np.abs(probe))):
        raise InputError(f"the energy form is not symmetric on block {block}")
