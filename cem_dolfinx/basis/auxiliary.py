"""The auxiliary space: the lowest modes of every block."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cem_dolfinx.arrays import Floats, Indices, Mask, Sparse, offsets_of
from cem_dolfinx.basis.spectral import ModeRule, Modes, default_weight, lowest_modes
from cem_dolfinx.blocks.element import dof_points
from cem_dolfinx.blocks.forms import BlockForms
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
    forms: BlockForms,
    rule: ModeRule,
    prefix: str,
    progress: Progress,
    earlier: tuple[Auxiliary, Mask] | None = None,
) -> Auxiliary:
    """Solve every block's eigenproblem, or those that have changed since an earlier result.

    Collective.
    """
    layout = forms.layout
    old, changed = earlier or (None, np.ones(layout.block_count, dtype=bool))
    with forms.submeshes.sharing_patterns():
        energy, weight = forms.energy, forms.assemble("weight", None if old is None else changed)
        forms.mass  # noqa: B018  (it is needed later, and cheaper now)
    points = layout.to_blocks(dof_points(layout.V)[: layout.owned_size])
    parts = layout.cell_dofs.parts[layout.copy_components]
    tasks = np.flatnonzero(changed[layout.blocks]).tolist()
    found, constraints = {}, {}
    progress("eigenproblems", 0, len(tasks))
    with fail_together(layout.comm):
        for done, index in enumerate(tasks, 1):
            span, block = layout.span(index), int(layout.blocks[index])
            a = diagonal_block(energy, span)
            if weight is None:
                s = default_weight(a, points[span], parts[span])
            else:
                s = diagonal_block(weight, span)
            _check_block(a, s, parts[span], block)
            modes = _block_modes(layout, span, a, s, points[span], rule, prefix)
            found[block], constraints[index] = (modes.values, modes.dropped), (s @ modes.vectors).T
            progress("eigenproblems", done, len(tasks))

    spectra = {}
    if old is not None:
        kept = np.split(old.eigenvalues, old.mode_starts[1:-1])
        spectra = dict(enumerate(zip(kept, old.dropped, strict=True)))
        before = {n: old.constraints.on_block(n)[1] for n in range(len(layout.blocks))}
        constraints = before | constraints
    for part in layout.comm.allgather(found):
        spectra |= part
    values, dropped = zip(*(spectra[block] for block in range(layout.block_count)), strict=True)
    starts = offsets_of([len(kept) for kept in values])

    columns = [np.arange(starts[block], starts[block + 1]) for block in layout.blocks]
    stored = BlockFunctions(layout, int(starts[-1]), columns)
    for index, array in constraints.items():
        stored.on_block(index)[1][:] = array
    return Auxiliary(starts, np.concatenate(values), np.array(dropped), stored)


def _block_modes(
    layout: BlockLayout,
    span: slice,
    energy: Sparse,
    weight: Sparse,
    points: Floats,
    rule: ModeRule,
    prefix: str,
) -> Modes:
    """The modes of a block: those of each set of parts that the forms do not couple, in turn.

    No mode then mixes such parts, so a coupled equation may give each any factor or sign.
    """
    components, found = layout.copy_components[span], []
    for dofs in _uncoupled(layout.cell_dofs.parts[components], energy, weight):
        a, s = (m if isinstance(dofs, slice) else m[dofs][:, dofs] for m in (energy, weight))
        # A sliver of a block cannot carry more modes than its share of the dofs.
        room = max(int(np.sum(1 / layout.multiplicity[span][dofs])), 1)
        fitted = rule.fitted(len(np.unique(components[dofs])), room)
        modes = lowest_modes(a, s, points[dofs], fitted, prefix)
        vectors = np.zeros((len(points), len(modes.values)))
        vectors[dofs] = modes.vectors
        found.append((modes.values, vectors, modes.dropped))
    values, columns, dropped = zip(*found, strict=True)
    return Modes(np.concatenate(values), np.hstack(columns), min(dropped))


def _uncoupled(parts: Indices, *matrices: Sparse) -> list[Indices | slice]:
    """The dofs of each set of parts that the matrices join."""
    if not parts.any():
        return [slice(None)]
    joined = np.zeros((parts.max() + 1,) * 2, dtype=bool)
    for matrix in matrices:
        rows, columns = matrix.nonzero()
        joined[parts[rows], parts[columns]] = True
    count, sets = connected_components(joined, directed=False)
    return [np.flatnonzero(sets[parts] == number) for number in range(count)]


def _check_block(energy: Sparse, weight: Sparse, parts: Indices, block: int) -> None:
    for name, matrix in (("energy", energy), ("weight", weight)):
        if not np.isfinite(matrix.data).all():
            raise InputError(f"the {name} form is not finite on block {block}")
    if (energy.diagonal() < 0).any():
        raise InputError(f"the energy form is negative on block {block}")
    if (lacking := parts[weight.diagonal() <= 0]).size:
        where = f", in part {lacking[0]} of the mixed space" if parts.any() else ""
        raise InputError(
            f"the energy form or its weight is not positive on all of block {block}{where}"
        )
    probe = np.cos(np.arange(energy.shape[0])) / np.sqrt(weight.diagonal())
    if np.any(np.abs(energy @ probe - probe @ energy) > 1e-9 * (abs(energy) @ np.abs(probe))):
        raise InputError(f"the energy form is not symmetric on block {block}")
