"""The steps of a multiscale run that is estimated, and enriched to stay below a tolerance."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cem_dolfinx.accuracy.enrichment import Enrichment, mark
from cem_dolfinx.accuracy.estimator import Estimator
from cem_dolfinx.arrays import Floats
from cem_dolfinx.coarse.galerkin import GalerkinSpace
from cem_dolfinx.flow.error_ledger import ErrorLedger, Estimators
from cem_dolfinx.flow.forcing import Forcing
from cem_dolfinx.flow.stepper import Outcome, Stepper
from cem_dolfinx.parallel import summed

_SAFETY = 0.7  # the estimate can be this far below the error
_MOST_PASSES = 40
_UNSEEN = 3.0  # a residual of a new shape may leave this much more error, for its size


@dataclass(frozen=True)
class _Measured:
    """A residual whose local problems were solved, and the squared error that they gave."""

    estimator: Estimator
    residual: Floats
    square: float


class ErrorControl:
    """Everything here is collective."""

    def __init__(
        self,
        galerkin: GalerkinSpace,
        estimators: Estimators,
        tolerance: float | None,
        steps: int,
        bulk: float,
    ) -> None:
        self._matrices, self._enrichment = galerkin.mesh_matrices, Enrichment(galerkin)
        self._tolerance, self._steps, self._bulk = tolerance, steps, bulk
        self._measured: _Measured | None = None
        self.ledger = ErrorLedger(estimators)
        self.history: list[tuple[float, ...]] = []  # step, pass, added, dofs, estimate

    def solve(self, stepper: Stepper, forcing: Forcing, step: int) -> Outcome:
        """Solve a step, enrich as the tolerance asks, and count what error is left."""
        estimator = self.ledger.estimator_for(forcing.mass_factor, forcing.by_rate)
        best, stalled = np.inf, 0
        for number in range(_MOST_PASSES + 1):
            outcome = stepper.solve(forcing)
            residual = stepper.fine_residual(forcing, outcome, self._matrices)
            energy = self._matrices.energy(stepper.unknown())
            if self._tolerance is None:
                break
            # Each step may leave its share of the error, even if nothing flows in it.
            goal = (_SAFETY * self._tolerance) ** 2 * max(energy, 0.1 * self.ledger.mean_energy())
            if (square := self._foreseen(estimator, residual)) > goal:
                responses = estimator.solve(residual[:, None])
                squares = estimator.squares_if_lasting(responses, self._steps - step + 1)
                square = float(squares.sum())
                self._measured = _Measured(estimator, residual, square)
            best, stalled = (square, 0) if square < 0.8 * best else (best, stalled + 1)
            estimate = np.sqrt(square / energy) if energy else 0.0
            if square <= goal or stalled == 4 or number == _MOST_PASSES:
                self.history.append((step, number, 0, len(stepper.x), estimate))
                break
            # Near the goal, marking the full bulk would add more than is needed.
            bulk = 1.0 if self._bulk == 1 else min(self._bulk, 1 - 0.5 * goal / square)
            marked = mark(squares, bulk)
            self.history.append((step, number, int(marked.sum()), len(stepper.x), estimate))
            stepper.space_changed(self._enrichment.add(stepper.x, estimator, responses, marked))
        self.ledger.count(residual, energy, forcing.mass_factor)
        return outcome

    def end_step(self, stepper: Stepper) -> None:
        x = self._enrichment.end_step(stepper.x)
        if x is not stepper.x:
            stepper.space_changed(x)

    def state(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The owned values of fields, and the values that all ranks share."""
        fields, shared = self.ledger.state()
        fields["online"] = self._enrichment.kept_fields()
        return fields, shared | {"passes": np.reshape(self.history, (-1, 5))}

    def restore(self, stepper: Stepper, fields: dict[str, Any], shared: dict[str, Any]) -> None:
        self.ledger.restore(fields, shared)
        self.history = list(map(tuple, shared["passes"]))
        stepper.space_changed(self._enrichment.restore(stepper.x, fields["online"]))

    def _foreseen(self, estimator: Estimator, residual: Floats) -> float:
        """A high guess of the squared error, from the last measured one. It solves nothing local.

        The part of the residual that is like the measured one leaves an error in proportion.
        """
        measured = self._measured
        if measured is None or measured.estimator is not estimator:
            return np.inf
        both = np.array([measured.residual, residual])
        images = np.array([estimator.rough_solve(each) for each in both])
        (old, common), (_, new) = summed(estimator.layout.comm, both @ images.T)
        if not old > 0:
            return np.inf if new else 0.0
        alike = (common / old) ** 2
        return float(measured.square * (alike + _UNSEEN**2 * max(new / old - alike, 0.0)))
