"""The supported elements, and the scalar component and the point of each of their dofs."""

from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
from dolfinx import fem

from cem_dolfinx.arrays import Floats, Indices, number_by_first_use
from cem_dolfinx.errors import InputError


def check_space(V: fem.FunctionSpace) -> None:
    """Refuse, by name, a function space that the method is not built for."""
    if len(V.component()):
        raise InputError("subspaces are not supported: collapse the space first")
    for element in parts_of(V.ufl_element()):
        if element.is_quadrature or element.element_family != basix.ElementFamily.P:
            raise InputError(f"{element.family_name} elements are not supported, only Lagrange")
        if element.discontinuous:
            raise InputError("discontinuous elements are not supported, only continuous Lagrange")
        if element.degree > 2:
            raise InputError(f"Lagrange degree {element.degree} is not supported, only 1 and 2")
        if len(element.reference_value_shape) > 1:
            raise InputError("tensor-valued spaces are not supported, only scalars and vectors")
    if V.mesh.geometry.x.dtype != np.float64:
        raise InputError("single-precision meshes are not supported")


def parts_of(element: Any) -> list[Any]:
    """The scalar and vector elements that a mixed element is made of, or the element itself."""
    if not element.is_mixed:
        return [element]
    return [part for sub in element.sub_elements for part in parts_of(sub)]


@dataclass(frozen=True)
class CellDofs:
    """The dofs of the reference cell, in the order of the element matrices."""

    components: Indices  # the scalar component of each dof
    points: Floats
    parts: Indices  # the part of each component: (0, 0, 1) for Taylor-Hood in 2-D

    @classmethod
    def of(cls, V: fem.FunctionSpace) -> "CellDofs":
        components, points, parts = [], [], list[int]()
        for number, part in enumerate(parts_of(V.ufl_element())):
            nodes, width = part.basix_element.points, part.block_size
            components.append(np.tile(len(parts) + np.arange(width), len(nodes)))
            points.append(np.repeat(nodes, width, axis=0))
            parts += [number] * width
        return cls(np.concatenate(components), np.concatenate(points), np.array(parts))

    def at_each_point(self) -> Indices:
        """[point, component]: the dof of that component at that point, or -1."""
        _, keys = np.unique(self.points.round(9), axis=0, return_inverse=True)
        point, first = number_by_first_use(keys.ravel())
        table = np.full((len(first), len(self.parts)), -1)
        table[point, self.components] = np.arange(len(point))
        return table


def unrolled(nodes: Indices, dofs_per_node: int) -> Indices:
    """The dofs of some nodes, which lie along the last axis."""
    dofs: Indices = np.add.outer(nodes * dofs_per_node, np.arange(dofs_per_node, dtype=nodes.dtype))
    return dofs.reshape(*nodes.shape[:-1], nodes.shape[-1] * dofs_per_node)


def component_of_dofs(V: fem.FunctionSpace) -> Indices:
    """The scalar component of each owned dof, counted through all parts."""
    index_map, block = V.dofmap.index_map, V.dofmap.index_map_bs
    components = np.zeros((index_map.size_local + index_map.num_ghosts) * block, dtype=np.int64)
    components[unrolled(V.dofmap.list, block)] = CellDofs.of(V).components
    return components[: index_map.size_local * block]


def dof_points(V: fem.FunctionSpace) -> Floats:
    """The point of each dof of this rank, ghosts too. DOLFINx gives none for a mixed space."""
    if not V.ufl_element().is_mixed:
        return np.repeat(V.tabulate_dof_coordinates(), V.dofmap.index_map_bs, axis=0)
    geometry, index_map = V.mesh.geometry, V.dofmap.index_map
    shape_functions = V.mesh.ufl_domain().ufl_coordinate_element().basix_element
    weights = shape_functions.tabulate(0, CellDofs.of(V).points)[0, :, :, 0]
    corners = geometry.x[geometry.dofmaps[0]]
    points = np.empty((index_map.size_local + index_map.num_ghosts, 3))
    for dofs, weight in zip(V.dofmap.list.T, weights, strict=True):
        points[dofs] = weight @ corners
    return points
