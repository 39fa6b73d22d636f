"""Integrals over interior facets, split between the blocks on their two sides.

A facet's matrix acts on the dofs F that both cells share, and on the rest P and N of each cell. The
first cell takes the rows and columns of P with M_FP M_PP^+ M_PF, the least part of M_FF that leaves
its piece non-negative. The second does so for N, and each takes half of what remains of M_FF. For a
fracture that is all there is. The pieces add up to the matrix, and each keeps its kernel.
"""

import dolfinx
import numpy as np
from dolfinx import fem

from cem_dolfinx.arrays import Floats, Indices, Mask
from cem_dolfinx.blocks.element import unrolled
from cem_dolfinx.blocks.form_data import Integral
from cem_dolfinx.blocks.layout import BlockLayout
from cem_dolfinx.errors import InputError

_ROUNDING = 1e-10  # of a facet's largest entry: what a tangential gradient may leave off the facet
_ENTRIES_PER_BATCH = 2_000_000

type Entries = tuple[Indices, Indices, Floats]
"""[entry, row or column] of cells, the same of places among those cells' dofs, and the values."""


def require_ghost_cells(mesh: dolfinx.mesh.Mesh, name: str) -> None:
    """Refuse a mesh on which a facet between two ranks has only one of its cells. Collective."""
    topology = mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    sides = np.diff(topology.connectivity(topology.dim - 1, topology.dim).offsets)
    if mesh.comm.allreduce(int((sides[topology.interprocess_facets()] < 2).any())):
        raise InputError(
            f"{name}: dS integrals on several ranks need ghost cells. Create or read the mesh with "
            "ghost_mode=GhostMode.shared_facet, or with a partitioner made for that mode."
        )


def facet_entries(layout: BlockLayout, form: fem.Form, name: str, integral: Integral) -> Entries:
    """The entries of this rank's facets. Each belongs to the block of its row's cell."""
    count = len(layout.cell_dofs.components)
    batch = max(_ENTRIES_PER_BATCH // (2 * count) ** 2, 1)
    found: list[Entries] = [(np.empty((0, 2), np.int32), np.empty((0, 2), np.int32), np.empty(0))]
    for first in range(0, len(integral.entities), batch):
        part = integral.on(slice(first, first + batch))
        matrices = _facet_matrices(layout, form, part)
        if not np.isfinite(matrices).all():
            raise InputError(f"the {name} form is not finite on an interior facet")
        busy = matrices.any(axis=(1, 2))
        cells = part.cells[busy]
        pieces = _split(layout, name, cells, matrices[busy])
        facets, rows, columns = np.nonzero(pieces)
        sides, places = np.divmod(np.column_stack([rows, columns]).astype(np.int32), count)
        found.append((cells[facets[:, None], sides], places, pieces[facets, rows, columns]))
    cells, places, values = map(np.concatenate, zip(*found, strict=True))
    return cells, places, values


def _facet_matrices(layout: BlockLayout, form: fem.Form, integral: Integral) -> Floats:
    """The kernel's matrix for each facet, on the dofs of the "+" cell and then of the "-" cell."""
    mesh, ffi, cells = layout.V.mesh, form.module.ffi, integral.cells
    size, facets = 2 * len(layout.cell_dofs.components), integral.entities[:, :, 1]
    turns = mesh.topology.get_facet_permutations()[cells * mesh.ufl_cell().num_facets + facets]
    matrices = np.zeros((len(cells), size, size))
    constants = ffi.from_buffer("double[]", fem.pack_constants(form))
    arguments = (
        ("double[]", matrices),
        ("double[]", integral.coefficients),
        ("double[]", mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]),
        ("int[]", facets.astype(np.intc)),
        ("uint8_t[]", turns),
    )
    buffers = [(ffi.from_buffer(kind, np.ascontiguousarray(a)), a[0].size) for kind, a in arguments]
    for n in range(len(cells)):
        matrix, coefficients, *rest = (start + n * stride for start, stride in buffers)
        integral.kernel(matrix, coefficients, constants, *rest, ffi.NULL)
    return matrices


def _split(layout: BlockLayout, name: str, cells: Indices, matrices: Floats) -> Floats:
    """Matrices with the same sum, which couple the two cells only inside a block."""
    count = matrices.shape[1] // 2
    dofs = unrolled(layout.V.dofmap.list[cells], layout.dofs_per_node).reshape(-1, 2 * count)
    same = dofs[:, :, None] == dofs[:, None, :]
    merged = same @ matrices @ same  # both copies of a shared dof now hold its whole row
    shared, first = same.sum(axis=2) > 1, np.arange(2 * count) < count

    # Judge each entry in the units of its row's and its column's component.
    components = np.tile(layout.cell_dofs.components, 2)
    diagonal = np.abs(merged.diagonal(axis1=1, axis2=2))
    tops = [diagonal[:, components == c].max(axis=1) for c in range(layout.component_count)]
    scale = np.sqrt(np.column_stack(tops)[:, components])
    scale[scale == 0] = 1.0
    scales = scale[:, :, None] * scale[:, None, :]
    merged /= scales

    def between(rows: Mask, columns: Mask) -> Floats:
        """Those entries, unless all of a facet's are rounding errors."""
        part: Floats = merged * (rows[:, :, None] & columns[:, None, :])
        return part * (np.abs(part).max(axis=(1, 2), keepdims=True) > _ROUNDING)

    insides = ~shared & first, ~shared & ~first
    pieces = between(*insides) + between(*insides[::-1])
    blocks = layout.labels_with_ghosts[cells]
    if (apart := blocks[pieces.any(axis=(1, 2)) & (blocks[:, 0] != blocks[:, 1])]).size:
        raise InputError(
            f"{name}: a dS integral couples the inside of a cell of block {apart[0, 0]} with that "
            f"of a cell of block {apart[0, 1]}, as a jump of the normal gradient does. Leave that "
            "term to the residual: the space's forms may hold values and tangential gradients."
        )
    remainder = merged * (shared[:, :, None] & shared[:, None, :])
    for inside, side in zip(insides, (first, ~first), strict=True):
        own, facet = between(inside, inside), shared & side
        across, back = between(inside, facet), between(facet, inside)
        busy = own.any(axis=(1, 2))
        least = back[busy] @ np.linalg.pinv(own[busy], _ROUNDING) @ across[busy]
        pieces += own + across + back
        pieces[busy] += least
        remainder[busy] -= same[busy] @ least @ same[busy]
    pieces += remainder * (first[:, None] == first) / 2
    return np.asarray(pieces * scales)
