"""A flow model in Q1 elements."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from cem_dolfinx.arrays import Floats, Indices
from cem_dolfinx.flow.discrete.discretisation import Discretisation
from cem_dolfinx.flow.discrete.pressure_field import PressureField, SplitCells, SplitNodes
from cem_dolfinx.flow.discrete.rock_map import Coefficients
from cem_dolfinx.flow.elements.element_checks import leak_warning
from cem_dolfinx.flow.elements.element_forms import ElementForms
from cem_dolfinx.flow.elements.element_loads import ElementLoads
from cem_dolfinx.flow.elements.element_rock import ElementRock
from cem_dolfinx.flow.elements.grid_mesh import GridMesh, corner_offsets
from cem_dolfinx.flow.model import FlowModel
from cem_dolfinx.flow.physics.potential import initial_excess
from cem_dolfinx.parallel import on_root, summed, warn


class Elements(Discretisation):
    mesh: GridMesh
    loads: ElementLoads

    def _discretise(self) -> None:
        model, flowing = self.model, self.flowing.mask
        self.mesh = GridMesh(model.grid, flowing, self.comm, self._boxes)
        if message := on_root(self.comm, lambda: leak_warning(model, flowing)):
            warn(self.comm, message)
        self.loads = ElementLoads(model, self.mesh, flowing)
        self.forms = ElementForms(self.given, model, self.mesh, flowing, self.loads)
        self.initial_excess = initial_excess(model, self.mesh.nodes)

    @cached_property
    def rock_map(self) -> ElementRock:
        return ElementRock(self.model, self.mesh, self.forms)

    def region(self, label: int) -> Floats:
        cells = (self.mesh.on_cells(self.flowing.labels) == label).astype(float)
        return np.asarray(self.mesh.spread(sp.csc_array(cells[:, None])).toarray()[:, 0] > 0, float)

    def pressure_on_grid(self, excess: Floats) -> Floats | None:
        """On rank 0, the pressure at all grid nodes; NaN at those that touch no active cell."""
        values, places, has_gaps = self.mesh.gather(excess), self._places, self._may_be_split
        if values is None:
            return None
        origin = (0,) * self.model.grid.dim
        pressure = self._at_rest(self.model, origin) if has_gaps else np.empty(self.mesh.node_shape)
        pressure.ravel()[places] = values
        pressure += self.potential.datum
        return pressure

    def pressure_field(self, excess: Floats, rock: Coefficients | None) -> PressureField | None:
        nodal = self.pressure_on_grid(excess)
        if not self._may_be_split:
            return None if nodal is None else PressureField(nodal)
        values = self.mesh.gather(excess)
        if nodal is None:
            return None
        return PressureField(nodal, self._split_nodes.cells(values, self.potential.datum))

    def pressure_piece(self, excess: Floats, rock: Coefficients | None) -> PressureField:
        mesh, piece, datum = self.mesh, self.piece, self.potential.datum
        dim, origin = mesh.grid.dim, tuple(part.start for part in mesh.box)
        function = fem.Function(mesh.space)
        self.forms.assign(function, excess)
        values, dofs = function.x.array, mesh.space.dofmap.list
        cells = tuple(index - start for index, start in zip(mesh.cells, origin, strict=True))
        nodal = self._at_rest(piece, origin)
        for corner, offset in enumerate(corner_offsets(dim)):
            nodal[tuple(map(np.add, cells, offset))] = values[dofs[:, corner]]
        if not self._may_be_split:
            return PressureField(nodal + datum)
        rows = np.full(piece.grid.cells, -1)
        rows[cells] = np.arange(len(dofs))
        active = np.nonzero(np.broadcast_to(piece.rock.active, rows.shape))
        nodes = tuple(map(np.add, active, np.indices((2,) * dim)[..., None]))
        corners = initial_excess(self.model, tuple(map(np.add, nodes, origin)))
        own = values[dofs[rows[active][rows[active] >= 0]]]
        corners[..., rows[active] >= 0] = own.T.reshape(*(2,) * dim, len(own), order="F")
        differs = (corners != nodal[nodes]).any(axis=tuple(range(dim)))
        split = SplitCells(tuple(index[differs] for index in active), corners[..., differs] + datum)
        return PressureField(nodal + datum, split)

    def _at_rest(self, part: FlowModel, origin: tuple[int, ...]) -> Floats:
        """The initial excess at the nodes of a part's active cells, and NaN at its others."""
        cells = part.grid.cells
        touched = np.zeros([n + 1 for n in cells], dtype=bool)
        for offset in corner_offsets(len(cells)):
            window = tuple(slice(o, o + n) for o, n in zip(offset, cells, strict=True))
            touched[window] |= np.asarray(part.rock.active, dtype=bool)
        nodes = tuple(map(np.add, np.indices(touched.shape, sparse=True), origin))
        return np.where(touched, initial_excess(self.model, nodes), np.nan)

    @cached_property
    def _places(self) -> Indices:
        """On rank 0, that of each node in the grid."""
        return np.asarray(self.mesh.gather(self.mesh.places))

    @cached_property
    def _may_be_split(self) -> bool:
        return on_root(self.comm, lambda: not self.flowing.mask.all())

    @cached_property
    def _split_nodes(self) -> SplitNodes:
        return SplitNodes(self.model, self.flowing.mask)

    def _total_transmissibility(self) -> float:
        model, mesh = self.model, self.mesh
        widths = [h[i] for h, i in zip(model.grid.spacing, mesh.cells, strict=True)]
        along = (
            mesh.on_cells(model.rock.permeability_along(a)) / h**2 for a, h in enumerate(widths)
        )
        return float(summed(self.comm, sum(along) @ self.loads.volumes))
