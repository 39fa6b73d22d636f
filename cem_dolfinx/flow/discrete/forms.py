"""The flow model in UFL, divided by the density at the datum:

d(phi rho)/dt - div(mobility(p) grad p) + exchange u = loads.

A model that is linear in the potential u may have its wells' exchange here, and is then the space's
own linear model. The general equation has its wells in the loading, and a rock that may be varied.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la

from cem_dolfinx import NodalLaws
from cem_dolfinx.arrays import Floats
from cem_dolfinx.compiler import compiled_form, native_flags
from cem_dolfinx.flow.discrete.flow_mesh import FlowMesh
from cem_dolfinx.flow.model import FlowModel
from cem_dolfinx.flow.physics.laws import FluidLaw, nonlinear_law
from cem_dolfinx.flow.physics.potential import datum_pressure, density_and_gain
from cem_dolfinx.parallel import on_root


def jit_options() -> dict[str, Any]:
    """With -ffast-math, the exponentials at the quadrature points are taken four at a time."""
    flags = [*native_flags(), "-ffast-math", "-g0"]
    return {"cffi_extra_compile_args": flags, "cffi_libraries": ["m"], "timeout": 120}


@dataclass(frozen=True)
class RockFunctions:
    """The coefficients that factors on the rock change."""

    conductance: fem.Function
    pores: fem.Function
    first_share: fem.Function | None = None  # of a connection's resistance, if that matters

    @property
    def functions(self) -> list[fem.Function]:
        return [f for f in (self.conductance, self.pores, self.first_share) if f is not None]


class FlowForms(ABC):
    """The forms of one model. The rock enters as coefficients, so all models share their code."""

    rock: RockFunctions  # as the model gives it

    def __init__(self, given: FlowModel, model: FlowModel, mesh: FlowMesh, start: Floats) -> None:
        """`model` is the `given` one at the datum, and `start` the initial unknown."""
        self._mesh, self._is_linear, self._has_wells = (
            mesh,
            given is model,
            bool(model.wells or model.outside),
        )
        self.has_potential = on_root(mesh.comm, lambda: nonlinear_law(given) is None)
        self.law = FluidLaw(
            given.fluid, on_root(mesh.comm, lambda: datum_pressure(given)), mesh.mesh
        )
        self.excess, self.old_excess, self._start = (fem.Function(mesh.space) for _ in range(3))
        self.assign(self._start, start)
        self._compressibility = fem.Constant(mesh.mesh, float(model.fluid.compressibility))
        self.step_size = fem.Constant(mesh.mesh, 1.0)
        self._u, self._v = ufl.TrialFunction(mesh.space), ufl.TestFunction(mesh.space)

    @cached_property
    def varied(self) -> RockFunctions:
        """The general equation's own, so that a change leaves the basis alone."""
        return RockFunctions(*(function.copy() for function in self.rock.functions))

    def assign(self, function: fem.Function, owned: Floats) -> None:
        function.x.array[: len(owned)] = owned
        function.x.scatter_forward()

    def compile(self, form: ufl.Form) -> fem.Form:
        return compiled_form(form, jit_options=jit_options())

    @abstractmethod
    def energy(self, initial_density: bool = False) -> ufl.Form:
        """The integral of mobility grad u . grad v; for elements, also the paper's with rho(p0)."""

    @abstractmethod
    def mass(self) -> ufl.Form: ...

    @abstractmethod
    def reaction(self) -> ufl.Form | None:
        """The part of the wells' exchange that depends on the rock's potential."""

    def flat_weight(self, slopes: Any) -> ufl.Form | None:
        """A lumped `spectral_weight`, for the hats' mean squared slopes along each axis."""
        return None

    def spectral_weight(self, origin: Any, size: Any, initial_density: bool) -> ufl.Form | None:
        """For blocks at these places. `None` leaves the weight to the space."""
        return None

    @abstractmethod
    def square(self, field: fem.Function) -> ufl.Form:
        """The squared L2 norm."""

    @abstractmethod
    def residual(self, *, general: bool) -> ufl.Form:
        """A backward Euler step."""

    def nodal_laws(self) -> NodalLaws | None:
        """A cheaper way to the general residual, if there is one."""
        return None

    @abstractmethod
    def stored(self, rock: RockFunctions) -> ufl.Form:
        """The mass gained since the start, as a load."""

    @abstractmethod
    def pore_volumes(self, rock: RockFunctions) -> ufl.Form: ...

    def gains(self, excess: Floats, rock: RockFunctions) -> Floats:
        """`stored`, at the owned dofs. Collective."""
        self.assign(self.excess, excess)
        return self.assembled(self.stored(rock))

    def assembled(self, load: ufl.Form) -> Floats:
        vector = fem.assemble_vector(self.compile(load))
        vector.scatter_reverse(la.InsertMode.add)
        return np.array(vector.array[: self._mesh.size])

    def _rock_slopes(self, given: FlowModel) -> list[Any]:
        """The modulus and the compressibility of the rock, or None for one that has no effect."""
        both = given.rock.permeability_modulus, given.rock.compressibility
        present = on_root(self._mesh.comm, lambda: [np.any(values) for values in both])
        return [
            v if p and not self._is_linear else None for v, p in zip(both, present, strict=True)
        ]

    def _gained(self, new: Any, old: Any, pore_compressibility: Any) -> tuple[Any, Any]:
        """The gain of mass over the mass at the datum: in pores that yield, and in rigid ones."""
        fluid = [self.law.in_ufl(state)[0] for state in (new, old)]
        rock, rate = fluid, pore_compressibility
        if rate is not None:
            pores = [density_and_gain(state, rate)[1] for state in (new, old)]
            rock = [f + p + f * p for f, p in zip(fluid, pores, strict=True)]
        return rock[0] - rock[1], fluid[0] - fluid[1]
