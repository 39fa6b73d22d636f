"""The derivatives of a functional by its Functions and Constants."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from cem_dolfinx.arrays import Floats
from cem_dolfinx.kernels.integrals import CompiledForm
from cem_dolfinx.parallel import summed

type Parameter = fem.Function | fem.Constant


def owned_size(parameter: Parameter) -> int:
    if isinstance(parameter, fem.Constant):
        return int(parameter.value.size)
    return int(parameter.x.index_map.size_local * parameter.x.block_size)


def values_of(parameter: Parameter) -> Floats:
    """Its own array, not a copy."""
    values: Floats = parameter.value if isinstance(parameter, fem.Constant) else parameter.x.array
    return values


class Derivatives:
    """Each is compiled when it is first needed. Everything here is collective."""

    def __init__(self, functional: ufl.Form, compiler: dict[str, Any]) -> None:
        self._functional, self._compiler = expand_derivatives(functional), compiler
        self._mesh = functional.ufl_domains()[0]
        self._forms: dict[Parameter, tuple[CompiledForm | None, fem.Constant | None]] = {}

    def uses(self, parameter: Parameter) -> bool:
        held = *self._functional.coefficients(), *self._functional.constants()
        return any(parameter is each for each in held)

    def by(self, parameter: Parameter) -> Floats:
        """A Function's owned values, or all of a Constant's, at the forms' present data."""
        if parameter not in self._forms:
            self._forms[parameter] = self._compiled(parameter)
        form, direction = self._forms[parameter]
        if form is None:
            return np.zeros(owned_size(parameter))
        if direction is None:
            return form.assemble_vector()
        parts = []
        for unit in np.eye(direction.value.size):
            direction.value = unit.reshape(direction.value.shape)
            parts.append(form.assemble_scalar())
        return summed(self._mesh.ufl_cargo().comm, parts)

    def _compiled(self, parameter: Parameter) -> tuple[CompiledForm | None, fem.Constant | None]:
        if not self.uses(parameter):
            return None, None
        direction = None
        if isinstance(parameter, fem.Function):
            form = ufl.derivative(self._functional, parameter)
        else:  # UFL differentiates by a variable, and not by a Constant
            direction = fem.Constant(self._mesh, np.zeros(parameter.value.shape))
            step = ufl.variable(fem.Constant(self._mesh, 0.0))
            form = ufl.diff(
                ufl.replace(self._functional, {parameter: parameter + step * direction}), step
            )
        form = expand_derivatives(form)
        return None if form.empty() else CompiledForm(form, self._compiler), direction
