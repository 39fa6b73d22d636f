"""The error estimate of a multiscale run, and the enrichment that holds it below a tolerance."""

from typing import Any

import numpy as np

from cem_dolfinx.flow.forcing import Forcing
from cem_dolfinx.flow.stepper import Outcome, Stepper
from cem_dolfinx.multiscale.arrays import Floats
from cem_dolfinx.multiscale.enrichment import Enrichment, mark
from cem_dolfinx.multiscale.estimator import LocalProblems, ResidualSketch
from cem_dolfinx.multiscale.galerkin import GalerkinSpace

_SAFETY = 0.7  # the estimate can be this far below the error
_MOST_PASSES = 40
_SAME_STEP = 2.0  # local problems serve step sizes within this factor


class ErrorControl:
    """Adds up squared indicators and squared energies over the steps. All is collective."""

    def __init__(
        self, galerkin: GalerkinSpace, tolerance: float | None, steps: int, bulk: float
    ) -> None:
        self._forms, self._layout = galerkin.forms, galerkin.layout
        self._matrices, self.enrichment = galerkin.mesh_matrices, Enrichment(galerkin)
        self._tolerance, self._steps, self._bulk = tolerance, steps, bulk
        self._factors: list[float] = []  # the mass factors of the steps in the sketch
        self._problems: LocalProblems | None = None
        self._sketch: ResidualSketch | None = None
        self._settled = np.zeros(self._layout.block_count)  # squared indicators, by block
        self._pending: Floats | None = None  # those of the sketch, once computed
        self._energy, self._counted = 0.0, 0
        self.history: list[tuple[float, ...]] = []  # step, pass, added, dofs, estimate

    def solve(self, stepper: Stepper, forcing: Forcing, step: int) -> Outcome:
        """Solve a step, enrich as the tolerance asks, and count what error is left."""
        problems = self._problems_for(forcing.mass_factor)
        outcome = stepper.solve(forcing)
        residual = stepper.fine_residual(forcing, outcome, self._matrices)
        energy = self._matrices.energy(stepper.unknown())
        best, stalled = np.inf, 0
        for number in range(_MOST_PASSES + 1 if self._tolerance else 0):
            local = problems.solve(residual[:, None])
            squares = problems.squares_if_lasting(local, self._steps - step + 1)
            square, goal = float(squares.sum()), self._goal(energy)
            best, stalled = (square, 0) if square < 0.8 * best else (best, stalled + 1)
            done = square <= goal or stalled == 4 or number == _MOST_PASSES
            # Near the goal, marking the full bulk would add more than is needed.
            bulk = 1.0 if self._bulk == 1 or done else min(self._bulk, 1 - 0.5 * goal / square)
            marked = mark(squares, bulk) & (not done)
            estimate = np.sqrt(square / energy) if energy else 0.0
            self.history.append((step, number, int(marked.sum()), len(stepper.x), estimate))
            if done:
                break
            stepper.space_changed(self.enrichment.add(stepper.x, problems, local, marked))
            outcome = stepper.solve(forcing)
            residual = stepper.fine_residual(forcing, outcome, self._matrices)
            energy = self._matrices.energy(stepper.unknown())
        assert self._sketch is not None
        self._sketch.add(residual)
        self._counted += 1
        self._factors.append(forcing.mass_factor)
        self._pending, self._energy = None, self._energy + energy
        return outcome

    def end_step(self, stepper: Stepper) -> None:
        x = self.enrichment.end_step(stepper.x)
        if x is not stepper.x:
            stepper.space_changed(x)

    def block_indicators(self) -> Floats:
        """Each block's part of the squared relative estimate."""
        squares = self._settled + self._sketched()
        return squares / self._energy if self._energy else np.zeros(len(squares))

    def estimate(self) -> float:
        return float(np.sqrt(self.block_indicators().sum()))

    def state(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The owned values of fields, and the values that all ranks share."""
        size, sketch = self._layout.owned_size, self._sketch
        vectors = sketch.vectors if sketch else []
        fields = {"residuals": np.reshape(vectors, (len(vectors), size)).T}
        fields["online"] = self.enrichment.kept_fields()
        factor = self._problems.mass_factor if self._problems else -1.0
        return fields, {
            "indicators": self._settled,
            "estimator": [self._energy, factor, sketch.lost if sketch else 0.0, self._counted],
            "residual_history": sketch.history if sketch else np.empty((0, 0)),
            "residual_factors": self._factors,
            "passes": np.reshape(self.history, (-1, 5)),
        }

    def restore(self, stepper: Stepper, fields: dict[str, Any], shared: dict[str, Any]) -> None:
        self._settled, self.history = (
            shared["indicators"].copy(),
            list(map(tuple, shared["passes"])),
        )
        self._energy, factor, lost, counted = shared["estimator"].tolist()
        self._counted = int(counted)
        if factor >= 0:
            self._problems_for(factor)
            assert self._sketch is not None
            self._sketch.vectors, self._sketch.lost = list(fields["residuals"].T), lost
            self._sketch.history = shared["residual_history"]
            self._factors = shared["residual_factors"].tolist()
        stepper.space_changed(self.enrichment.restore(stepper.x, fields["online"]))

    def _goal(self, energy: float) -> float:
        """The squared estimate that this step may leave: its share, even if nothing flows in it."""
        assert self._tolerance is not None
        usual = self._energy / self._counted if self._counted else 0.0
        return (_SAFETY * self._tolerance) ** 2 * max(energy, 0.1 * usual)

    def _problems_for(self, mass_factor: float) -> LocalProblems:
        if self._problems is not None:
            low, high = sorted((mass_factor, self._problems.mass_factor))
            if high <= _SAME_STEP * low:
                return self._problems
            self._settled += self._sketched()
        self._problems, self._pending = LocalProblems(self._forms, mass_factor), None
        self._factors = []
        weights = ~self._layout.fixed_on_mesh / np.sqrt(self._matrices.diagonal(mass_factor))
        self._sketch = ResidualSketch(self._layout.comm, weights)
        return self._problems

    def _sketched(self) -> Floats:
        if self._problems is None or self._sketch is None or not self._sketch.vectors:
            return np.zeros(len(self._settled))
        if self._pending is None:
            columns, history = self._sketch.principal()
            local = self._problems.solve(columns)
            squares = self._problems.squares_over_time(local, history, np.array(self._factors))
            self._pending = self._problems.on_blocks(squares)
        return self._pending
