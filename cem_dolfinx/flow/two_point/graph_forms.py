"""The two-point scheme in UFL. Each integrand is constant along its connection."""

from typing import Any

import ufl
from dolfinx import fem

from cem_dolfinx.arrays import Floats
from cem_dolfinx.flow.discrete.forms import FlowForms
from cem_dolfinx.flow.model import FlowModel
from cem_dolfinx.flow.physics.network import CellNetwork
from cem_dolfinx.flow.physics.potential import density_and_potential
from cem_dolfinx.flow.two_point.equilibrium import Equilibrium
from cem_dolfinx.flow.two_point.graph_loads import GraphLoads
from cem_dolfinx.flow.two_point.graph_mesh import GraphMesh
from cem_dolfinx.messages import only_on_root


class GraphForms(FlowForms):
    """A linear model's flux is T times the drop in the potential. Any other's takes the mobility of
    the upstream cell, and the mean of the two densities in its weight, as OPM Flow does."""

    def __init__(
        self,
        given: FlowModel,
        model: FlowModel,
        mesh: GraphMesh,
        network: CellNetwork,
        loads: GraphLoads,
        equilibrium: Equilibrium,
        start: Floats,
    ) -> None:
        super().__init__(given, model, mesh, start)
        self._dx = ufl.dx(mesh.mesh, degree=0)
        self._along = fem.Function(fem.functionspace(mesh.mesh, ("DG", 1)))  # from 0 to 1
        self._along.x.array[self._along.function_space.dofmap.list[:, 1]] = 1.0
        self._conductance = mesh.cell_function(mesh.transmissibilities / model.fluid.viscosity)[0]
        self._pores, self._volumes, self._exchange = (
            mesh.cell_function(*mesh.shared_out(amounts))
            for amounts in (network.pore_volumes, network.volumes, loads.exchange)
        )
        self._modulus, self._pore_compressibility = (
            None if values is None else mesh.cell_function(*mesh.at_ends(values))
            for values in self._rock_slopes(given)
        )
        self._first_share = mesh.cell_function(mesh.first_shares)[0]
        self._static = self._stretch = self._head = None
        if given.gravity:
            depths = mesh.at_ends(only_on_root(mesh.comm, lambda: network.centres[:, 2]))
            static, stretch = equilibrium.profile(depths)
            self._static, self._stretch = mesh.cell_function(*static), mesh.cell_function(*stretch)
            self._head = mesh.cell_function(equilibrium.weight * (depths[1] - depths[0]))[0]

    def energy(self, initial_density: bool = False) -> ufl.Form:
        return self._summed(self._conductance * self._rise(self._u) * self._rise(self._v))

    def mass(self) -> ufl.Form:
        return self._at_cells(self._pores, self._ends(self._u), self._ends(self._v))

    def reaction(self) -> ufl.Form | None:
        if not self._has_wells:
            return None
        return self._at_cells(self._exchange, self._ends(self._u), self._ends(self._v))

    def square(self, field: Any) -> ufl.Form:
        return self._at_cells(self._volumes, self._ends(field), self._ends(field))

    def residual(self) -> ufl.Form:
        tests = self._ends(self._v)
        rates = [gain / self.step_size for gain in self._gains(self.old_excess)]
        form = self._at_cells(self._pores, rates, tests)
        if not self.has_potential:
            return form + self._summed(self._upstream_flux() * self._rise(self._v))
        ends = [density_and_potential(u, self._compressibility) for u in self._ends(self.excess)]
        # From the rise itself, since two large potentials would lose their difference.
        rise = ends[0][0] * density_and_potential(self._rise(self.excess), self._compressibility)[1]
        form += self._summed(self._conductance * rise * self._rise(self._v))
        if self._is_linear and self._has_wells:
            form += self._at_cells(self._exchange, [potential for _, potential in ends], tests)
        return form

    def stored(self) -> ufl.Form:
        return self._at_cells(self._pores, self._gains(self._start), self._ends(self._v))

    def pore_volumes(self) -> ufl.Form:
        return self._at_cells(self._pores, [1, 1], self._ends(self._v))

    def _upstream_flux(self) -> Any:
        """From the second cell to the first."""
        excesses, rise = self._excesses(self.excess), self._rise(self.excess)
        gains, mobilities = zip(*map(self.law.in_ufl, excesses), strict=True)
        if self._stretch is not None:
            first, second = self._ends(self.excess)
            heavier = sum(gains[n] - (self._stretch[n] - 1) for n in (0, 1)) / 2
            # At rest the two cancel, and not even their rounding may drive a flow.
            heavier = _unless_at_rest(first, second, heavier, 0)
            rise = self._stretch[1] * rise + (self._stretch[1] - self._stretch[0]) * first
            rise -= self._head * heavier
        flux = self._conductance * ufl.conditional(rise > 0, mobilities[1], mobilities[0]) * rise
        if self._modulus is None:
            return flux
        closing = [ufl.exp(-self._modulus[n] * excesses[n]) for n in (0, 1)]
        return flux / (self._first_share * closing[0] + (1 - self._first_share) * closing[1])

    def _gains(self, since: Any) -> list[Any]:
        """The mass that each end's cell has gained, over its mass at the datum."""
        rates = [None] * 2 if self._pore_compressibility is None else self._pore_compressibility
        states = zip(self._excesses(self.excess), self._excesses(since), rates, strict=True)
        gains = [self._gained(new, old, rate)[0] for new, old, rate in states]
        if self._static is None:
            return gains
        # At rest the gain is exactly zero, and the linear model's storage gives it a slope.
        ends = zip(self._ends(self.excess), self._ends(since), gains, strict=True)
        return [
            _unless_at_rest(new, old, gain, self._compressibility * new) for new, old, gain in ends
        ]

    def _excesses(self, unknown: Any) -> list[Any]:
        """The two cells' pressures, less the datum."""
        if self._static is None or self._stretch is None:
            return self._ends(unknown)
        return [self._static[n] + self._stretch[n] * u for n, u in enumerate(self._ends(unknown))]

    def _rise(self, function: Any) -> Any:
        return ufl.dot(ufl.grad(function), ufl.Jacobian(self._mesh.mesh)[:, 0])

    def _ends(self, function: Any) -> list[Any]:
        """The values at the two nodes, whatever the quadrature point."""
        return [function + (end - self._along) * self._rise(function) for end in (0, 1)]

    def _at_cells(self, weights: Any, first: list[Any], second: list[Any]) -> ufl.Form:
        return self._summed(sum(weights[n] * first[n] * second[n] for n in (0, 1)))

    def _summed(self, term: Any) -> ufl.Form:
        """The sum of a term over the connections."""
        return term / ufl.CellVolume(self._mesh.mesh) * self._dx


def _unless_at_rest(one: Any, other: Any, value: Any, at_rest: Any) -> Any:
    return ufl.conditional(ufl.And(ufl.eq(one, 0), ufl.eq(other, 0)), at_rest, value)
