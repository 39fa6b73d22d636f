"""The two-point scheme in UFL. Each integrand is constant along its connection."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from cem_dolfinx import NodalLaws
from cem_dolfinx.arrays import Floats
from cem_dolfinx.flow.discrete.forms import FlowForms, RockFunctions
from cem_dolfinx.flow.model import FlowModel
from cem_dolfinx.flow.physics.network import CellNetwork
from cem_dolfinx.flow.physics.potential import density_and_potential
from cem_dolfinx.flow.two_point.cell_laws import CellLaws
from cem_dolfinx.flow.two_point.equilibrium import Equilibrium
from cem_dolfinx.flow.two_point.graph_loads import GraphLoads
from cem_dolfinx.flow.two_point.graph_mesh import GraphMesh
from cem_dolfinx.messages import only_on_root


class GraphForms(FlowForms):
    """The flux is T times a mobility times the drop in pressure, less the fluid's weight.

    Where the fluid and the rock have a potential, the mobility is the mean that makes this exact.
    Otherwise it is the upstream cell's, with the mean of the two densities in the weight, as in OPM
    Flow. The wells have no say in that.
    """

    _mesh: GraphMesh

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
        self._volumes, self._exchange = (
            mesh.cell_function(*mesh.shared_out(amounts))
            for amounts in (network.volumes, loads.exchange)
        )
        modulus, pore_compressibility = self._rock_slopes(given)
        self._modulus, self._pore_compressibility = (
            None if values is None else mesh.cell_function(*mesh.at_ends(values))
            for values in (modulus, pore_compressibility)
        )
        self.rock = RockFunctions(
            mesh.cell_function(mesh.transmissibilities / model.fluid.viscosity),
            mesh.cell_function(*mesh.shared_out(network.pore_volumes)),
            None if modulus is None else mesh.cell_function(mesh.first_shares),
        )
        self._static = self._stretch = self._head = None
        if given.gravity:
            depths = mesh.at_ends(only_on_root(mesh.comm, lambda: network.centres[:, 2]))
            static, stretch = equilibrium.profile(depths)
            self._static, self._stretch = mesh.cell_function(*static), mesh.cell_function(*stretch)
            self._head = mesh.cell_function(equilibrium.weight * (depths[1] - depths[0]))[0]
        if not self.has_potential:
            depths = self._with_ghosts(only_on_root(mesh.comm, lambda: network.centres[:, 2]))
            rates = self._with_ghosts(0.0 if pore_compressibility is None else pore_compressibility)
            self._cell_laws = CellLaws(self.law, *equilibrium.profile(depths), rates)

    def energy(self, initial_density: bool = False) -> ufl.Form:
        return self._summed(self.rock.conductance[0] * self._rise(self._u) * self._rise(self._v))

    def mass(self) -> ufl.Form:
        return self._at_cells(self.rock.pores, self._ends(self._u), self._ends(self._v))

    def reaction(self) -> ufl.Form | None:
        if not self._has_wells:
            return None
        return self._at_cells(self._exchange, self._ends(self._u), self._ends(self._v))

    def square(self, field: Any) -> ufl.Form:
        return self._at_cells(self._volumes, self._ends(field), self._ends(field))

    def residual(self, *, general: bool) -> ufl.Form:
        rock, tests = self.varied if general else self.rock, self._ends(self._v)
        masses = self._gains(self.old_excess)
        if not self.has_potential:
            gains, mobilities = zip(*map(self.law.in_ufl, self._excesses(self.excess)), strict=True)
            if self._stretch is not None:
                # At rest not even rounding may drive a flow. The linear storage gives it a slope.
                new, old = self._ends(self.excess), self._ends(self.old_excess)
                gains = tuple(
                    _unless_at_rest(new[0], new[1], gains[n] - (self._stretch[n] - 1), 0)
                    for n in (0, 1)
                )
                masses = [
                    _unless_at_rest(new[n], old[n], masses[n], self._compressibility * new[n])
                    for n in (0, 1)
                ]
            return self._step(rock, masses, self._upstream_drop(rock, gains, mobilities))
        ends = [density_and_potential(u, self._compressibility) for u in self._ends(self.excess)]
        # From the rise itself, since two large potentials would lose their difference.
        rise = ends[0][0] * density_and_potential(self._rise(self.excess), self._compressibility)[1]
        form = self._step(rock, masses, rise)
        if self._has_wells and not general:
            form += self._at_cells(self._exchange, [potential for _, potential in ends], tests)
        return form

    def nodal_laws(self) -> NodalLaws | None:
        if self.has_potential:
            return None
        laws = [
            (state, *self._cell_laws.function(self._mesh.space, count))
            for state, count in ((self.excess, 3), (self.old_excess, 1))
        ]
        (masses, gains, mobilities), (earlier,) = (
            self._on_tangents(state, tangents) for state, tangents, _ in laws
        )
        gained = [new - old for new, old in zip(masses, earlier, strict=True)]
        drop = self._upstream_drop(self.varied, gains, mobilities)
        return NodalLaws(self._step(self.varied, gained, drop), laws)

    def stored(self, rock: RockFunctions) -> ufl.Form:
        return self._at_cells(rock.pores, self._gains(self._start), self._ends(self._v))

    def gains(self, excess: Floats, rock: RockFunctions) -> Floats:
        if self.has_potential:
            return super().gains(excess, rock)
        self.assign(self.excess, excess)
        now, start = (self._cell_laws.masses(f.x.array) for f in (self.excess, self._start))
        return (now - start)[: len(excess)] * self.assembled(self.pore_volumes(rock))

    def pore_volumes(self, rock: RockFunctions) -> ufl.Form:
        return self._at_cells(rock.pores, [1, 1], self._ends(self._v))

    def _step(self, rock: RockFunctions, gained: list[Any], drop: Any) -> ufl.Form:
        """`drop` is the flux from the second cell to the first, over the conductance."""
        rates = [gain / self.step_size for gain in gained]
        storage = self._at_cells(rock.pores, rates, self._ends(self._v))
        return storage + self._summed(rock.conductance[0] * drop * self._rise(self._v))

    def _upstream_drop(self, rock: RockFunctions, gains: Any, mobilities: Any) -> Any:
        """`gains` are those of the two densities, over the fluid's at rest."""
        rise = self._rise(self.excess)
        if self._stretch is not None:
            first = self._ends(self.excess)[0]
            rise = self._stretch[1] * rise + (self._stretch[1] - self._stretch[0]) * first
            rise -= self._head * (gains[0] + gains[1]) / 2
        drop = ufl.conditional(rise > 0, mobilities[1], mobilities[0]) * rise
        if self._modulus is None or rock.first_share is None:
            return drop
        excesses, share = self._excesses(self.excess), rock.first_share[0]
        closing = [ufl.exp(-self._modulus[n] * excesses[n]) for n in (0, 1)]
        return drop / (share * closing[0] + (1 - share) * closing[1])

    def _on_tangents(self, state: fem.Function, tangents: fem.Function) -> list[list[Any]]:
        """Each property at the two ends."""
        parts, ends = [self._ends(part) for part in tangents], self._ends(state)
        return [
            [a + b * u for a, b, u in zip(offsets, slopes, ends, strict=True)]
            for offsets, slopes in zip(parts[::2], parts[1::2], strict=True)
        ]

    def _gains(self, since: Any) -> list[Any]:
        """The mass that each end's cell has gained, over its mass at the datum."""
        rates = [None] * 2 if self._pore_compressibility is None else self._pore_compressibility
        states = zip(self._excesses(self.excess), self._excesses(since), rates, strict=True)
        return [self._gained(new, old, rate)[0] for new, old, rate in states]

    def _with_ghosts(self, values: Any) -> Floats:
        function = fem.Function(self._mesh.space)
        self.assign(function, self._mesh.at_dofs(values))
        return np.array(function.x.array)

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
