"""Carry forms written on the global mesh to the block submeshes."""

from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.sparse as sp
from dolfinx import cpp, fem

from cem_dolfinx.arrays import Floats, Sparse, number_by_first_use
from cem_dolfinx.blocks.layout import BlockLayout


class BlockSubmeshes:
    """The submeshes of a rank's blocks, side by side and unconnected in one serial mesh.

    One assembly then gives every block's matrix, and no block uses up an MPI communicator.
    """

    def __init__(self, layout: BlockLayout) -> None:
        self._layout = layout
        parent = layout.V.mesh
        cells = np.arange(len(layout.labels))
        geometry_nodes = parent.geometry.dofmaps[0][cells]
        self._parent_cells = cells + parent.topology.index_map(parent.topology.dim).local_range[0]
        names, nodes, points = layout.send_to_owners(
            cells,
            self._parent_cells,
            parent.geometry.input_global_indices[geometry_nodes],
            parent.geometry.x[geometry_nodes],
        )
        self._names = np.sort(names)
        self._cell_of_name = np.argsort(names[layout.cell_order]).astype(np.int32)
        nodes, points = nodes[layout.cell_order], points[layout.cell_order]
        keys = layout.cell_blocks[:, None] * (nodes.max(initial=0) + 1) + nodes
        self._mesh = _serial_mesh(parent, keys, points)
        dofmap = cpp.fem.DofMap(
            layout.V.dofmap.dof_layout,
            dolfinx.common.IndexMap(MPI.COMM_SELF, len(layout.nodes)),
            layout.dofs_per_node,
            _adjacency(layout.cell_nodes),
            layout.dofs_per_node,
        )
        self._space = cpp.fem.FunctionSpace_float64(
            self._mesh, layout.V.element._cpp_object, dofmap
        )

    def assemble(self, form: fem.Form) -> Sparse:
        """The block-diagonal matrix of a bilinear form, with its present coefficients."""
        integrals: dict[Any, list[Any]] = {}
        coefficients = {}
        compiled, address = form.ufcx_form, form.module.ffi.cast
        for (kind, index), packed in sorted(
            fem.pack_coefficients(form).items(), key=lambda item: (item[0][0].value, item[0][1])
        ):
            entities = np.array(form._cpp_object.domains(kind, index))
            cells = entities if entities.ndim == 1 else entities[:, 0]
            if not packed.size:
                packed = np.empty((len(cells), 0))
            width = max(self._layout.comm.allgather(packed.shape[1]))
            names, entities, packed = self._layout.send_to_owners(
                cells, self._parent_cells[cells], entities, packed.reshape(len(cells), width)
            )
            cells = entities if entities.ndim == 1 else entities[:, 0]
            cells[:] = self._cell_of_name[np.searchsorted(self._names, names)]
            integral = compiled.form_integrals[compiled.form_integral_offsets[kind.value] + index]
            kernel = int(address("uintptr_t", integral.tabulate_tensor_float64))
            no_coefficients = np.empty(0, dtype=np.int8)
            integrals.setdefault(kind, []).append(
                (index, kernel, entities.ravel(), no_coefficients)
            )
            coefficients[kind, index] = packed
        size = self._layout.size
        if not size:
            return sp.csr_array((0, 0))
        carried = fem.Form(
            cpp.fem.Form_float64([self._space] * 2, integrals, [], [], False, [], self._mesh)
        )
        matrix = fem.create_matrix(carried, dolfinx.la.BlockMode.expanded)
        cpp.fem.assemble_matrix(
            matrix._cpp_object, carried._cpp_object, fem.pack_constants(form), coefficients, []
        )
        arrays = matrix.data.copy(), matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
        assembled = sp.csr_array(arrays, shape=(size, size))
        if self._layout.V.ufl_element().is_mixed:  # most forms do not couple the parts
            assembled.eliminate_zeros()
        return assembled


def diagonal_block(matrix: Sparse, span: slice) -> Sparse:
    """One block of a block-diagonal matrix."""
    starts = matrix.indptr[span.start : span.stop + 1]
    entries = slice(starts[0], starts[-1])
    size = span.stop - span.start
    columns = matrix.indices[entries] - matrix.indices.dtype.type(span.start)
    return sp.csr_array((matrix.data[entries], columns, starts - starts[0]), shape=(size, size))


def _adjacency(rows: Any) -> Any:
    return cpp.graph.AdjacencyList_int32(np.ascontiguousarray(rows, dtype=np.int32))


def _serial_mesh(parent: dolfinx.mesh.Mesh, keys: Any, points: Floats) -> Any:
    """A mesh of the given cells, in their order, which meet only where their keys agree."""
    cell_type = parent.topology.cell_type
    corners = cpp.mesh.cell_num_entities(cell_type, 0)
    nodes, first = number_by_first_use(keys)
    vertices, distinct = (
        (nodes, first) if corners == keys.shape[1] else number_by_first_use(keys[:, :corners])
    )
    vertex_map, cell_map, node_map = (
        dolfinx.common.IndexMap(MPI.COMM_SELF, len(items)) for items in (distinct, keys, first)
    )
    topology = cpp.mesh.Topology(
        cell_type, vertex_map, cell_map, _adjacency(vertices), np.arange(len(keys))
    )
    geometry = dolfinx.mesh.create_geometry(
        node_map,
        nodes,
        parent.geometry.cmaps[0],
        np.ascontiguousarray(points.reshape(-1, 3)[first, : parent.geometry.dim]),
        np.arange(len(first)),
    )
    return cpp.mesh.Mesh_float64(MPI.COMM_SELF, topology, geometry._cpp_object)
