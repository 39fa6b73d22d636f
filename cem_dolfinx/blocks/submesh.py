"""Carry forms written on the global mesh to the block submeshes."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from cem_dolfinx.arrays import Indices, Mask, Sparse, number_by_first_use, offsets_of
from cem_dolfinx.blocks.facets import facet_entries
from cem_dolfinx.blocks.form_data import Integral, integrals_of
from cem_dolfinx.blocks.layout import BlockLayout
from cem_dolfinx.blocks.partition import corner_count
from cem_dolfinx.dolfinx_private import SerialSpace
from cem_dolfinx.parallel import fail_together

_CELL = fem.IntegralType.cell


class BlockSubmeshes:
    """The submeshes of a rank's blocks, side by side and unconnected in one serial mesh.

    One assembly then gives every block's matrix, and no block uses up an MPI communicator.
    """

    def __init__(self, layout: BlockLayout) -> None:
        self._layout, self._keeps_pattern = layout, False
        self._whole: Any = None
        parent = layout.V.mesh
        cells = np.arange(len(layout.labels))
        geometry_nodes = parent.geometry.dofmaps[0][cells]
        self._parent_cells = cells + parent.topology.index_map(parent.topology.dim).local_range[0]
        names, nodes = layout.send_to_owners(
            cells, self._parent_cells, parent.geometry.input_global_indices[geometry_nodes]
        )
        self._names = np.sort(names)
        self._cell_of_name = np.argsort(names[layout.cell_order]).astype(np.int32)
        nodes = nodes[layout.cell_order]
        keys = layout.cell_blocks[:, None].astype(np.int64) * (nodes.max(initial=0) + 1) + nodes
        del nodes
        nodes, first = number_by_first_use(keys)
        corners = corner_count(parent)
        vertices = nodes if corners == keys.shape[1] else number_by_first_use(keys[:, :corners])[0]
        rows, columns = np.divmod(first, keys.shape[1])
        axes = parent.geometry.x.T[: parent.geometry.dim]  # one at a time spares memory
        sent = (layout.send_to_owners(cells, x[geometry_nodes])[0] for x in axes)
        points = np.column_stack([x[layout.cell_order[rows], columns] for x in sent])
        self._space = SerialSpace(layout.V, vertices, nodes, points, layout.cell_nodes)

    @contextmanager
    def sharing_patterns(self) -> Iterator[None]:
        """Meanwhile, forms on all cells are assembled in one matrix, whose pattern is costly."""
        self._keeps_pattern = True
        try:
            yield
        finally:
            self._keeps_pattern, self._whole = False, None

    def assemble(self, form: fem.Form, name: str, chosen: Mask | None = None) -> Sparse:
        """The block-diagonal matrix of a bilinear form, with its present coefficients.

        With a mask over all blocks, only the chosen ones are complete. Collective.
        """
        layout, address = self._layout, form.module.ffi.cast
        integrals: dict[Any, list[Any]] = {}
        coefficients, on_facets = {}, []
        for integral in integrals_of(form):
            if chosen is not None:
                integral = integral.on(
                    chosen[layout.labels_with_ghosts[integral.cells]].any(axis=1)
                )
            if integral.kind == fem.IntegralType.interior_facet:
                on_facets.append(self._on_interior_facets(form, name, integral))
                continue
            cells = integral.cells[:, 0]
            names, entities, packed = layout.send_to_owners(
                cells, self._parent_cells[cells], integral.entities, integral.coefficients
            )
            entities = entities.copy()
            entities[:, 0, 0] = self._cells_named(names)
            kernel = int(address("uintptr_t", integral.kernel))
            integrals.setdefault(integral.kind, []).append(
                (integral.index, kernel, entities.ravel())
            )
            coefficients[integral.kind, integral.index] = packed
        size = self._layout.size
        if not size:
            return sp.csr_array((0, 0))
        is_whole = any(len(each[2]) == len(self._names) for each in integrals.get(_CELL, ()))
        kept = self._whole if is_whole else None
        matrix = self._space.assemble(integrals, fem.pack_constants(form), coefficients, kept)
        self._whole = matrix if is_whole and self._keeps_pattern else self._whole
        arrays = matrix.data.copy(), matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
        assembled = sp.csr_array(arrays, shape=(size, size))
        # Most forms do not couple the parts of a mixed space, and a weight is often lumped.
        if self._layout.V.ufl_element().is_mixed or name == "weight":
            assembled.eliminate_zeros()
        return sum(on_facets, assembled)

    def _on_interior_facets(self, form: fem.Form, name: str, integral: Integral) -> Sparse:
        layout = self._layout
        layout.V.mesh.topology.create_entity_permutations()
        with fail_together(layout.comm):
            cells, places, values = facet_entries(layout, form, name, integral)
        cell_map = layout.V.mesh.topology.index_map(layout.V.mesh.topology.dim)
        names = cell_map.local_to_global(cells.ravel()).reshape(cells.shape)
        names, places, values = layout.send_to_owners(cells[:, 0], names, places, values)
        nodes, within = np.divmod(places, layout.dofs_per_node)
        dofs = layout.cell_nodes[self._cells_named(names), nodes] * layout.dofs_per_node + within
        return sp.csr_array((values, tuple(dofs.T.astype(np.int32))), shape=(layout.size,) * 2)

    def _cells_named(self, names: Indices) -> Indices:
        """The cells of the serial mesh that have these global numbers in the parent."""
        return self._cell_of_name[np.searchsorted(self._names, names)]


def diagonal_block(matrix: Sparse, span: slice) -> Sparse:
    """One block of a block-diagonal matrix."""
    starts = matrix.indptr[span.start : span.stop + 1]
    entries = slice(starts[0], starts[-1])
    size = span.stop - span.start
    columns = matrix.indices[entries] - matrix.indices.dtype.type(span.start)
    return sp.csr_array((matrix.data[entries], columns, starts - starts[0]), shape=(size, size))


def with_blocks_of(matrix: Sparse, other: Sparse, starts: Indices, chosen: Mask) -> Sparse:
    """A block-diagonal matrix, with the chosen blocks taken from another."""
    if not chosen.any():
        return matrix
    edges = np.flatnonzero(np.diff(chosen, prepend=~chosen[0], append=~chosen[-1]))
    lengths, columns, values = [], [], []
    for first, last in pairwise(edges):
        source = other if chosen[first] else matrix
        bounds = source.indptr[starts[first] : starts[last] + 1]
        lengths.append(np.diff(bounds))
        columns.append(source.indices[bounds[0] : bounds[-1]])
        values.append(source.data[bounds[0] : bounds[-1]])
    bounds = offsets_of(np.concatenate(lengths)).astype(np.int32)
    return sp.csr_array((np.concatenate(values), np.concatenate(columns), bounds), matrix.shape)
