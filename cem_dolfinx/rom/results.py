"""What a reduced model gives for its scenarios."""

from collections.abc import Callable, Sequence

import numpy as np
from dolfinx import fem

from cem_dolfinx.arrays import Floats
from cem_dolfinx.errors import InputError
from cem_dolfinx.kernels.integrals import assign
from cem_dolfinx.rom.sweep import Record, Sweep


class ScenarioResults:
    """Arrays are indexed [scenario, step], and are the same on every rank.

    A scenario that the multiscale solver could not run either has NaN from its failed step on.

    Attributes:
        outputs: Each functional, by name.
        indicators: For each scenario, the estimated relative error; infinite for a failure.
        reduced: For each scenario, whether the reduced model ran it, and not the multiscale space.
        time_errors: As `TransientProblem.time_error`; NaN where it was not estimated.
        has_fields: For each scenario, whether `field` has them at hand, or must run it again.
        loading_means: The loading's outputs, along a third axis, averaged over each step.
        loading_ends: Those of each step's last part.
        regimes: For each scenario, the loading's regime by step, where it differs from the last.
    """

    def __init__(
        self, sweep: Sweep, records: Sequence[Record], field: Callable[[int, int], Floats]
    ) -> None:
        def table(name: str) -> Floats:
            rows = [getattr(record, name) for record in records]
            width = max(
                (len(each[0]) for each in rows if each),
                default=len(sweep.outputs) * (name == "outputs"),
            )
            values = np.full((len(rows), sweep.steps, width), np.nan)
            for scenario, each in zip(values, rows, strict=True):
                scenario[: len(each)] = np.reshape(each, (len(each), width))
            return values

        self.outputs = dict(zip(sweep.outputs, table("outputs").transpose(2, 0, 1), strict=True))
        self.loading_means, self.loading_ends = table("loading_means"), table("loading_ends")
        self.indicators = np.array([record.indicator for record in records])
        self.time_errors = np.array([record.time_error for record in records], dtype=float)
        self.reduced = np.array([record.is_reduced for record in records], dtype=bool)
        self.regimes = [record.regimes for record in records]
        self.has_fields = np.array([r.coordinates is not None for r in records], dtype=bool)
        self._field, self._space, self._steps = field, sweep.equation.u.function_space, sweep.steps

    def field(self, scenario: int, step: int = -1) -> fem.Function:
        """A new function with the solution at the end of a step, counted from 0. Collective."""
        count = len(self.indicators)
        if not (-count <= scenario < count and -self._steps <= step < self._steps):
            raise InputError(f"there is no step {step} of scenario {scenario}")
        function = fem.Function(self._space)
        assign(function, self._field(scenario, step))
        return function
