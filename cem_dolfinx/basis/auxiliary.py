"""The auxiliary space: the lowest modes of every block."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from petsc4py import PETSc
from scipy.sparse.csgraph import connected_components

from cem_dolfinx.arrays import Floats, Indices, Mask, Sparse, offsets_of
from cem_dolfinx.basis.mode_cache import ModeCache
from cem_dolfinx.basis.spectral import ModeRule, Modes, default_weight
from cem_dolfinx.blocks.element import dof_points
from cem_dolfinx.blocks.forms import BlockForms
from cem_dolfinx.blocks.functions import BlockFunctions
from cem_dolfinx.blocks.layout import BlockLayout
from cem_dolfinx.blocks.sharing import Sharing, Unshared
from cem_dolfinx.blocks.submesh import diagonal_block
from cem_dolfinx.coarse.sparse_matrix import summed_matrix, widened
from cem_dolfinx.coarse.sparse_solver import Solving
from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import fail_together
from cem_dolfinx.progress import Progress


@dataclass(frozen=True)
class Auxiliary:
    """The modes phi of this rank's blocks, and the constraints S phi.

    The modes of all ranks are numbered block by block.
    """

    eigenvalues: Floats
    dropped: Floats  # the first dropped eigenvalue of each block
    constraints: BlockFunctions

    def __post_init__(self) -> None:
        q = self.constraints
        q.share(Unshared(q.layout.comm, q.count, q.columns))

    @property
    def counts(self) -> Indices:
        return np.diff(self.constraints.column_starts)

    @property
    def firsts(self) -> Indices:
        """The number of each block's first mode."""
        q = self.constraints
        return np.array(q.columns[q.column_starts[:-1]], dtype=np.int64)

    def all_starts(self) -> Indices:
        """On every rank, the first mode of each of all blocks, and their total. Collective."""
        layout = self.constraints.layout
        return np.asarray(layout.comm.bcast(offsets_of(layout.on_all_blocks(self.counts))))

    def coordinates(self, sharing: Sharing, fields: Floats) -> Floats:
        """Q^T times some block vectors, shared like the basis's coefficients. Collective."""
        q, reached = self.constraints, np.zeros((sharing.reach, *fields.shape[1:]))
        reached[sharing.places(q.columns)] = q.tested(fields)
        return sharing.collected(reached)

    def constraint_matrix(self) -> Sparse:
        """Q, with a row for each entry of a block vector, and a column for each own mode."""
        return self.constraints.at(np.arange(self.constraints.layout.size))

    def solving(self, prefix: str) -> Solving:
        return Solving(prefix + "coarse_", self._nodal)

    def _nodal(self) -> PETSc.Mat:
        """The combinations of each block's modes that are 1 at one point and 0 at the others.

        The modes mix a block's channels. These part them, and they add up to the constant.
        """
        q, pieces = self.constraints, [sp.coo_array((0, 0))]
        for block in range(len(q.layout.blocks)):
            loads = q.on_block(block)[1]
            weights = np.abs(loads.sum(axis=1) @ loads)  # S 1, since the modes hold the constant
            weights += 1e-12 * weights.max() or 1.0
            order = scipy.linalg.qr(loads / np.sqrt(weights), mode="r", pivoting=True)[1]
            points = order[: len(loads)]
            pieces.append(sp.coo_array(np.linalg.inv((loads[:, points] / weights[points]).T)))
        rows = widened(sp.block_diag(pieces, format="csr"), q.columns, q.count)
        return summed_matrix(q.layout.comm, q.columns, rows)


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
    old, changed = earlier or (None, None)
    with forms.submeshes.sharing_patterns():
        energy, weight = forms.energy, forms.assemble("weight", changed)
        forms.mass  # noqa: B018  (it is needed later, and cheaper now)
    points = layout.to_blocks(dof_points(layout.V)[: layout.owned_size])
    parts = layout.cell_dofs.parts[layout.copy_components]
    tasks = [n for n, block in enumerate(layout.blocks) if changed is None or changed[block]]
    found, constraints, cache = {}, {}, ModeCache(prefix)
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
            modes = _block_modes(layout, span, a, s, points[span], rule, cache)
            found[index], constraints[index] = (modes.values, modes.dropped), (s @ modes.vectors).T
            progress("eigenproblems", done, len(tasks))

    for index in set(range(len(layout.blocks))) - found.keys():
        assert old is not None
        span = slice(*old.constraints.column_starts[index : index + 2])
        found[index] = old.eigenvalues[span], old.dropped[index]
        constraints[index] = old.constraints.on_block(index)[1]
    values, dropped = [found[n][0] for n in sorted(found)], [found[n][1] for n in sorted(found)]
    firsts, count = layout.numbered(np.array([len(kept) for kept in values], dtype=np.int64))
    columns = [first + np.arange(len(kept)) for first, kept in zip(firsts, values, strict=True)]
    stored = BlockFunctions(layout, count, columns)
    for index, array in constraints.items():
        stored.on_block(index)[1][:] = array
    return Auxiliary(np.concatenate([[], *values]), np.array(dropped, dtype=float), stored)


def _block_modes(
    layout: BlockLayout,
    span: slice,
    energy: Sparse,
    weight: Sparse,
    points: Floats,
    rule: ModeRule,
    cache: ModeCache,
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
        modes = cache.lowest_modes(a, s, points[dofs], fitted)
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
