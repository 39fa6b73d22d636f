"""The errors of a multiscale run against a fine run."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.reservoir import Reservoir
from cem_dolfinx.flow.run import Run
from cem_dolfinx.parallel import summed


class ErrorNorms:
    """Squared norms, summed over the steps. Every method is collective."""

    def __init__(self, reservoir: Reservoir) -> None:
        self._flow = flow = reservoir._flow
        self._field = field = fem.Function(flow.mesh.space)
        self._l2 = flow.forms.compile(flow.forms.square(field))
        energy = ufl.action(ufl.action(flow.forms.energy(initial_density=True), field), field)
        self._energy = flow.forms.compile(energy)
        self._sums = np.zeros(5)

    def add(self, multiscale: Run, fine: Run) -> None:
        """Count the step that both runs have just taken."""
        if multiscale.step != fine.step:
            raise InputError(f"the runs are at different steps: {multiscale.step} and {fine.step}")
        flow, exact = self._flow, fine._problem.excess()
        error = multiscale._problem.excess() - exact
        terms = [
            (self._l2, error),
            (self._l2, flow.pressures(exact)),
            (self._l2, exact - flow.initial_excess),
            (self._energy, error),
            (self._energy, exact),
        ]
        local = []
        for form, values in terms:
            flow.forms.assign(self._field, values)
            local.append(fem.assemble_scalar(form))
        self._sums += summed(flow.comm, np.array(local))

    def summary(self) -> dict[str, float]:
        """The "errors" object of `summary.json`."""
        error, pressure, change, error_energy, energy = self._sums
        # Where nothing moves, the norm is rounding noise, and so is the error.
        floor = 1e-24 * pressure
        return {
            "l2": _ratio(error, pressure),
            "l2_change": _ratio(error, change) if max(error, change) > floor else 0.0,
            "energy": _ratio(error_energy, energy),
        }

    def state(self, *, spread: bool = False) -> dict[str, Any] | None:
        """On rank 0, plain arrays from which `restore` continues. It has no field to spread."""
        return None if self._flow.comm.rank else {"sums": self._sums.copy()}

    def restore(self, state: dict[str, Any] | None) -> None:
        self._sums = np.array(self._flow.comm.bcast(state)["sums"])


def _ratio(square: float, reference: float) -> float:
    """A relative error; 1 if there is an error but nothing to relate it to."""
    return float(np.sqrt(square / reference)) if reference > 0 else float(square > 0)
