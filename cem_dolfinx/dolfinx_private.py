"""The only user of DOLFINx's private layer, which may change with any release of it."""

from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import cpp, fem, la

from cem_dolfinx.arrays import Floats, Indices


def wrapped(thing: object) -> object:
    """The C++ object behind a Function or a Constant, which is all that a condition keeps."""
    return getattr(thing, "_cpp_object", thing)


def integration_entities(form: fem.Form, kind: fem.IntegralType, index: int) -> Indices:
    """The cells, or the pairs of a cell and its local facet, of an integral, in one row."""
    return np.array(form._cpp_object.domains(kind, index))


def value_counts(form: fem.Form) -> list[int]:
    """How many values each of the form's Functions has on a cell."""
    return [f.function_space.element.space_dimension for f in form._cpp_object.coefficients]


def live_arrays(form: fem.Form) -> list[Floats]:
    """The values of the form's Functions and Constants themselves, not copies."""
    functions = [function.x.array for function in form._cpp_object.coefficients]
    return functions + [constant.value for constant in form._cpp_object.constants]


def has_arguments_in(form: fem.Form, V: fem.FunctionSpace) -> bool:
    return all(V._cpp_object.contains(space) for space in form.function_spaces)


def is_condition_on(bc: fem.DirichletBC, V: fem.FunctionSpace) -> bool:
    """Whether it is on V, or on a part of V."""
    return bool(V._cpp_object.contains(bc._cpp_object.function_space))


def adjacency_list(rows: Indices) -> Any:
    """As a partitioner must return it."""
    return cpp.graph.AdjacencyList_int32(np.ascontiguousarray(rows, dtype=np.int32))


class SerialSpace:
    """The element of V on a serial mesh, whose cells and dofs keep the numbers given here.

    DOLFINx's public constructors would reorder both.
    """

    def __init__(
        self, V: fem.FunctionSpace, vertices: Indices, nodes: Indices, points: Floats, dofs: Indices
    ) -> None:
        """`vertices`, the geometry's `nodes` and the `dofs` have a row for each cell."""
        vertex_map, node_map, dof_map = (
            dolfinx.common.IndexMap(MPI.COMM_SELF, int(table.max(initial=-1)) + 1)
            for table in (vertices, nodes, dofs)
        )
        topology = cpp.mesh.Topology(
            V.mesh.topology.cell_type,
            vertex_map,
            dolfinx.common.IndexMap(MPI.COMM_SELF, len(vertices)),
            adjacency_list(vertices),
            np.arange(len(vertices)),
        )
        geometry = dolfinx.mesh.create_geometry(
            node_map, nodes, V.mesh.geometry.cmaps[0], points, np.arange(len(points))
        )
        self._mesh = cpp.mesh.Mesh_float64(MPI.COMM_SELF, topology, geometry._cpp_object)
        block = V.dofmap.index_map_bs
        dofmap = cpp.fem.DofMap(V.dofmap.dof_layout, dof_map, block, adjacency_list(dofs), block)
        self._space = cpp.fem.FunctionSpace_float64(self._mesh, V.element._cpp_object, dofmap)

    def assemble(
        self,
        integrals: Mapping[Any, Sequence[tuple[int, int, Indices]]],
        constants: Floats,
        coefficients: Mapping[tuple[Any, int], Floats],
        matrix: la.MatrixCSR | None = None,
    ) -> la.MatrixCSR:
        """The matrix of compiled kernels, from data that is packed already.

        `integrals` has, by their kind, each one's index, the address of its kernel and its
        entities. An earlier `matrix` with a pattern that fits is overwritten.
        """
        no_coefficients = np.empty(0, np.int8)
        listed = {kind: [(*i, no_coefficients) for i in each] for kind, each in integrals.items()}
        form = cpp.fem.Form_float64([self._space] * 2, listed, [], [], False, [], self._mesh)
        if matrix is None:
            matrix = fem.create_matrix(fem.Form(form), la.BlockMode.expanded)
        matrix.data[:] = 0.0
        cpp.fem.assemble_matrix(matrix._cpp_object, form, constants, coefficients, [])
        return matrix
