"""The adjoint of one solve, as an equation that any stepper solves and any estimate checks."""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from cem_dolfinx.arrays import Floats, Sparse
from cem_dolfinx.blocks.assembled import MeshOperator
from cem_dolfinx.kernels.integrals import assign
from cem_dolfinx.parallel import summed
from cem_dolfinx.solve.adjoint.derivatives import Derivatives
from cem_dolfinx.solve.loading import Loading
from cem_dolfinx.solve.steps.equation import Equation


class AdjointEquation(Equation):
    """J^T u = load, where J is the exact Jacobian of the primal equation. All is collective.

    Attributes:
        derivatives: Those of the primal form, tested with this equation's `u`.
    """

    def __init__(self, primal: Equation) -> None:
        V = primal.u.function_space
        self.primal, self.u, self.comm, self.size = (
            primal,
            fem.Function(V),
            primal.comm,
            primal.size,
        )
        self.compiler, self.linear, self.loading = (
            primal.compiler,
            None,
            Loading(sp.csc_array((primal.size, 0))),
        )
        self.has_form, self.has_loading, self.is_staged = True, False, False
        self.is_in_rates = primal.is_in_rates
        self.previous = [fem.Function(V)]  # the next solve's, whose error this one inherits
        self.derivatives = Derivatives(ufl.action(primal.source, self.u), primal.compiler)
        self._state = self._readings = self._load = np.empty(0)

    @property
    def functions_like_u(self) -> list[fem.Function]:
        return list(self.previous) if self.primal.previous else []

    def given_constants(self) -> Floats:
        return self.primal.given_constants()

    def linearise(self, state: Floats, readings: Floats, load: Floats, number: int) -> None:
        """The primal equation must hold the solve's data, and be at `state`."""
        self._state, self._readings, self._load = state, readings, load
        self.loading.regime = self.primal.loading.regime
        self.loading.controls = np.array([number])  # new loads come with each step

    def set_past(
        self, fields: Sequence[Floats], durations: Sequence[float], carry: float = 0.0
    ) -> None:
        assign(self.previous[0], fields[0])

    def residual(self, field: Floats, amplitudes: Floats) -> Floats:
        assign(self.u, field)
        residual = self.derivatives.by(self.primal.u) - self._load
        if self.primal.loading.columns.shape[1]:
            on_readings = self.primal.loading.pulled_back(self._readings, self.tested(field))[0]
            residual -= self.primal.readings_transposed(self._state, on_readings)
        return residual

    def residual_at(self, field: Floats, offsets: Mapping[fem.Function, Floats]) -> Floats:
        """An offset acts through this solve's storage, which stands in for the next one's."""
        residual = self.residual(field, np.empty(0))
        for offset in offsets.values():
            assign(self.u, offset)
            residual += np.sum([self.derivatives.by(f) for f in self.primal.previous], axis=0)
        return residual

    @property
    def columns(self) -> Sparse:
        return self.primal.columns

    def slopes(self, field: Floats, *, exact: bool = False) -> tuple[Floats, Sparse, Sparse]:
        diagonal, left, right = self.primal.slopes(self._state, exact=True)
        return diagonal, right, left

    def jacobian(self, field: Floats, lumped: bool, *, exact: bool = False) -> MeshOperator:
        return self.primal.jacobian(self._state, lumped, exact=True).transposed()

    def tested(self, field: Floats) -> Floats:
        """The products with the primal loading's columns."""
        return summed(self.comm, self.primal.loading.columns.T @ field)
