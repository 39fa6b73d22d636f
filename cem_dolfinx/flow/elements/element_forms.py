"""The forms of Q1 elements, with fractures on the cells' faces."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from cem_dolfinx.arrays import Floats
from cem_dolfinx.flow.discrete.forms import FlowForms, RockFunctions
from cem_dolfinx.flow.elements.element_loads import ElementLoads
from cem_dolfinx.flow.elements.grid_mesh import GridMesh
from cem_dolfinx.flow.model import FlowModel, cell_index
from cem_dolfinx.flow.physics.fractures import fracture_sides
from cem_dolfinx.flow.physics.potential import density_and_potential, initial_excess
from cem_dolfinx.messages import only_on_root
from cem_dolfinx.parallel import largest

# DOLFINx's number for a cell's faces, in the order of `FACES`.
_FACETS = {2: (1, 2, 0, 3), 3: (2, 3, 1, 4, 0, 5)}
_SEALED = 1e-12  # of the largest mobility: for impermeable rock that is meshed for its fracture


class ElementForms(FlowForms):
    _mesh: GridMesh

    def __init__(
        self,
        given: FlowModel,
        model: FlowModel,
        mesh: GridMesh,
        flowing: NDArray[np.bool_],
        loads: ElementLoads,
    ) -> None:
        super().__init__(given, model, mesh, initial_excess(model, mesh.nodes))
        self._modulus, self._pore_compressibility = (
            None if values is None else mesh.cell_function(mesh.on_cells(values))[0]
            for values in self._rock_slopes(given)
        )
        grid, rock, viscosity = model.grid, model.rock, model.fluid.viscosity
        self._depth = grid.thickness if grid.dim == 2 else 1.0
        along = np.array([mesh.on_cells(rock.permeability_along(a)) for a in range(grid.dim)])
        top = max(
            [along.max(initial=0.0), *(fracture.permeability for fracture in model.fractures)]
        )
        along[:, ~along.any(axis=0)] = _SEALED * largest(mesh.comm, top)
        self._mobility = mesh.cell_function(*(along * (self._depth / viscosity)))
        porosity = mesh.cell_function(mesh.on_cells(rock.porosity) * self._depth)
        self.rock = RockFunctions(self._mobility, porosity)
        # Two Gauss points along each axis are exact for the linear terms on a box.
        self._dx = ufl.dx(mesh.mesh, degree=2)
        self._ds = self._set_up_fractures(model, flowing) if model.fractures else None

        exchange = loads.on_cells[:, loads.wells] @ loads.productivity / loads.volumes
        self._exchange = mesh.cell_function(exchange)[0]
        self._well_cells = np.flatnonzero(exchange).astype(np.int32)

    def energy(self, initial_density: bool = False) -> ufl.Form:
        return self._flow(
            self.rock, self._initial_density if initial_density else 1, self._u, self._v
        )

    def mass(self) -> ufl.Form:
        return self._storage(self.rock, self._u * self._v)

    def reaction(self) -> ufl.Form | None:
        if not self._has_wells:
            return None
        return self._exchange * self._u * self._v * self._at_nodes(self._well_cells)

    def flat_weight(self, slopes: Any) -> ufl.Form:
        rule = {"quadrature_rule": "GLL", "quadrature_degree": 1}
        product = self._u * self._v
        form = ufl.dot(self._mobility, slopes) * product * ufl.dx(self._mesh.mesh, metadata=rule)
        if self._ds is not None:
            normal = ufl.FacetNormal(self._mesh.mesh)
            in_plane = sum((1 - normal[a] ** 2) * slopes[a] for a in range(self._mesh.grid.dim))
            form += self._conductance * in_plane * product * self._ds(metadata=rule)
        return form

    def spectral_weight(self, origin: Any, size: Any, initial_density: bool) -> ufl.Form:
        """The integral of (sum over the hats chi of grad chi . mobility grad chi) u v."""
        dim = self._mesh.grid.dim
        x = ufl.SpatialCoordinate(self._mesh.mesh)
        local = [(x[a] - origin[a]) / size[a] for a in range(dim)]
        squares = [1 - 2 * t * (1 - t) for t in local]
        slopes = [2 / size[a] ** 2 * np.prod(squares[:a] + squares[a + 1 :]) for a in range(dim)]
        product = self._u * self._v * (self._initial_density if initial_density else 1)
        form = ufl.dot(self._mobility, ufl.as_vector(slopes)) * product * self._dx(degree=4)
        if self._ds is not None:
            normal = ufl.FacetNormal(self._mesh.mesh)
            in_plane = sum((1 - normal[a] ** 2) * slopes[a] for a in range(dim))
            form += self._conductance * in_plane * product * self._ds(degree=4)
        return form

    def square(self, field: fem.Function) -> ufl.Form:
        return field**2 * self._dx

    def residual(self, *, general: bool) -> ufl.Form:
        rock = self.varied if general else self.rock
        form = self._gain(rock, self.old_excess, self._v / self.step_size)
        mobility = self.law.in_ufl(self.excess)[1]
        opening = 1 if self._modulus is None else ufl.exp(self._modulus * self.excess)
        form += self._flow(rock, mobility, self.excess, self._v, opening)
        if not general and self._has_wells:
            _, potential = density_and_potential(self.excess, self._compressibility)
            form += self._exchange * potential * self._v * self._at_nodes(self._well_cells)
        return form

    def stored(self, rock: RockFunctions) -> ufl.Form:
        return self._gain(rock, self._start, self._v)

    def pore_volumes(self, rock: RockFunctions) -> ufl.Form:
        return self._storage(rock, self._v)

    @property
    def _initial_density(self) -> Any:
        return ufl.exp(self._compressibility * self._start)

    def _at_nodes(self, cells: NDArray[np.int32]) -> ufl.Measure:
        """Quadrature at the nodes of some cells, which matches the columns of `Loads`."""
        rule = {"quadrature_rule": "GLL", "quadrature_degree": 1}
        return ufl.dx(1, domain=self._mesh.mesh, subdomain_data=[(1, cells)], metadata=rule)

    def _gain(self, rock: RockFunctions, since: Any, weight: Any) -> ufl.Form:
        """The weighted integral of the gain of mass, over the mass at the datum."""
        in_rock, in_fractures = self._gained(self.excess, since, self._pore_compressibility)
        return self._storage(rock, in_rock * weight, in_fractures * weight)

    def _storage(self, rock: RockFunctions, in_rock: Any, in_fractures: Any = None) -> ufl.Form:
        form = rock.pores[0] * in_rock * self._dx
        if self._ds is not None:
            form += (
                self._pore_width * (in_rock if in_fractures is None else in_fractures) * self._ds
            )
        return form

    def _flow(
        self, rock: RockFunctions, density: Any, u: Any, v: Any, opening: Any = 1
    ) -> ufl.Form:
        flux = ufl.elem_mult(rock.conductance, ufl.grad(u))
        form = density * opening * ufl.dot(flux, ufl.grad(v)) * self._dx
        if self._ds is not None:
            normal = ufl.FacetNormal(self._mesh.mesh)
            in_plane = ufl.grad(u) - normal * ufl.dot(normal, ufl.grad(u))
            form += density * self._conductance * ufl.dot(in_plane, ufl.grad(v)) * self._ds
        return form

    def _set_up_fractures(self, model: FlowModel, flowing: NDArray[np.bool_]) -> ufl.Measure:
        mesh, dim = self._mesh, model.grid.dim
        conductance, pore_width = np.zeros((2, 2 * dim, len(mesh.cells[0])))
        sides = only_on_root(mesh.comm, lambda: list(fracture_sides(model, flowing)), [])
        shares = mesh.on_cell_sets(lambda: [(cell_index(c, model.grid), s) for *_, c, s in sides])
        for column, (fracture, face) in enumerate(mesh.comm.bcast([side[:2] for side in sides])):
            entries = shares[:, [column]]
            found, width = entries.indices, entries.data * fracture.aperture * self._depth
            conductance[face, found] += width * fracture.permeability / model.fluid.viscosity
            pore_width[face, found] += width * fracture.porosity
        normal = ufl.FacetNormal(mesh.mesh)

        def on_facet(values: Floats) -> Any:
            by_face = mesh.cell_function(*values)
            outward = [sign * normal[axis] for axis in range(dim) for sign in (-1, 1)]
            return sum(ufl.conditional(n > 0.5, by_face[f], 0) for f, n in enumerate(outward))

        self._conductance, self._pore_width = on_facet(conductance), on_facet(pore_width)
        owners, faces = np.nonzero((conductance + pore_width).T)
        facets = np.column_stack([owners, np.take(_FACETS[dim], faces)]).astype(np.int32)
        return ufl.ds(1, domain=mesh.mesh, subdomain_data=[(1, facets.ravel())], degree=2)
