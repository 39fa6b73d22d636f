"""The error of a run of a linear model, from the local problems, and which of them to add."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cem_dolfinx.accuracy.enrichment import mark
from cem_dolfinx.accuracy.estimate import (
    Assessment,
    Errors,
    Estimate,
    SolvedStep,
    State,
    relative,
    sampled_steps,
)
from cem_dolfinx.accuracy.estimator import Estimator
from cem_dolfinx.accuracy.residual_sketch import ResidualSketch
from cem_dolfinx.arrays import Floats, Mask, Sparse
from cem_dolfinx.blocks.forms import BlockForms, MeshMatrices
from cem_dolfinx.clock import Clock
from cem_dolfinx.parallel import summed

_SAME_STEP = 2.0  # an estimator serves step sizes within this factor
_SAFETY = 0.7  # the estimate can be this far below the error
_UNSEEN = 3.0  # a residual of a new shape may leave this much more error, for its size
_ROUGH = 1.4  # what the few iterations of a spot check miss


class Estimators:
    """Builds estimators, and keeps the last for the next scenario. Collective."""

    def __init__(self, forms: BlockForms, ties: Callable[[Mask], Sparse]) -> None:
        """In a regime, the operator is the step matrix less T T^T, where T is `ties(regime)`."""
        self.layout, self.matrices = forms.layout, MeshMatrices(forms)
        self._forms, self._ties = forms, ties
        self._last: Estimator | None = None
        self._key: tuple[float, bytes] | None = None

    def get(self, mass_factor: float, regime: Mask) -> Estimator:
        key = mass_factor, regime.tobytes()
        if self._last is None or key != self._key:
            self._last = Estimator(self._forms, mass_factor, self._ties(regime), self._last)
            self._key = key
        return self._last


@dataclass(frozen=True)
class _Measured:
    """A residual whose local problems were solved, and the squared error that they gave."""

    estimator: Estimator
    number: int  # of the step
    residual: Floats
    size: float  # its square, in the norm of the rough solve
    square: float
    harm: float  # the largest squared error over that size, in the passes of the step

    def foreseen(self, size: float, common: float) -> float:
        """A high guess of the squared error of another residual. It solves nothing local.

        The part that is like this one leaves an error in proportion. Enrichment has taken the most
        harmful shapes out of this one, and the rest of the other may bring them back.
        """
        if not self.size > 0:
            return np.inf if size else 0.0
        alike = (common / self.size) ** 2
        harm = max(self.harm, _UNSEEN**2 * self.square / self.size)
        return alike * self.square + harm * max(size - alike * self.size, 0.0)


class LocalEstimate(Estimate):
    """Residuals wait in a sketch until the estimate is asked for."""

    def __init__(
        self, estimators: Estimators, steps: int, tolerance: float | None, bulk: float
    ) -> None:
        self._estimators, self._steps = estimators, steps
        self._tolerance, self._bulk = tolerance, bulk
        self._estimator: Estimator | None = None
        self._regime = np.zeros(0, dtype=bool)
        self._measured: _Measured | None = None
        self._sketch: ResidualSketch | None = None
        self._factors: list[float] = []  # the mass factors of the steps in the sketch
        # Squared errors, on rank 0: one for each block, and last the flat part of their sum.
        self._settled = np.zeros(len(estimators.layout.all_owners) + 1)
        self._pending: Floats | None = None  # those of the sketch, once computed
        self._energy, self._counted = 0.0, 0

    def assess(self, step: SolvedStep, number: int) -> Assessment | None:
        estimator = self._estimator_for(step.mass_factor, step.regime)
        residual, energy = step.fine_residual(), self._estimators.matrices.energy(step.unknown())
        self._assessed = residual, energy
        if self._tolerance is None:
            return None
        # Each step may leave its share of the error, even if nothing flows in it.
        share = max(energy, 0.1 * self._energy / max(self._counted, 1))
        goal = (_SAFETY * self._tolerance) ** 2 * share
        last = self._measured if self._measured and self._measured.estimator is estimator else None
        rough = estimator.rough_solve(residual[:, None])[:, 0]
        products = np.array([rough @ residual, rough @ last.residual if last else 0.0])
        size, common = summed(estimator.layout.comm, products).tolist()
        if last and (square := last.foreseen(size, common)) <= goal:
            return Assessment(square, goal, relative(square, energy or np.inf))
        responses = estimator.solve(residual[:, None])
        squares = estimator.squares_if_lasting(responses, self._steps - number + 1)
        square = float(summed(estimator.layout.comm, squares.sum()))
        harm = max(square / (size or np.inf), last.harm if last and last.number == number else 0.0)
        self._measured = _Measured(estimator, number, residual, size, square, harm)
        # Near the goal, marking the full bulk would add more than is needed.
        bulk = 1.0 if self._bulk == 1 else min(self._bulk, 1 - 0.5 * goal / (square or 1.0))
        estimate = relative(square, energy or np.inf)
        return Assessment(
            square, goal, estimate, lambda: estimator.functions(responses, mark(squares, bulk))
        )

    def accept(self, step: SolvedStep, number: int) -> None:
        assert self._sketch is not None
        residual, energy = self._assessed
        self._sketch.add(residual)
        self._factors.append(step.mass_factor)
        self._pending, self._energy, self._counted = None, self._energy + energy, self._counted + 1

    def errors(self) -> Errors:
        squares = (self._settled + self._sketched()) / (self._energy or np.inf)
        sums = self._estimators.layout.comm.bcast([squares[:-1].sum(), squares[-1]])
        return Errors(float(np.sqrt(sums[0])), squares[:-1], float(np.sqrt(sums[1])))

    def state(self) -> tuple[State, State]:
        size, sketch = self._estimators.layout.owned_size, self._sketch
        vectors = sketch.vectors if sketch else []
        factor = self._estimator.mass_factor if self._estimator else -1.0
        return {"residuals": np.reshape(vectors, (len(vectors), size)).T}, {
            "indicators": self._settled[:-1],
            "localisation": self._settled[-1],
            "estimator": [self._energy, factor, sketch.lost if sketch else 0.0, self._counted],
            "estimator_by_rate": self._regime,
            "residual_history": sketch.history if sketch else np.empty((0, 0)),
            "residual_factors": self._factors,
        }

    def restore(self, fields: State, shared: State) -> None:
        if "estimator" not in shared:
            return
        self._energy, factor, lost, counted = shared["estimator"].tolist()
        self._counted, self._estimator = int(counted), None
        self._settled = np.append(shared["indicators"], shared.get("localisation", 0.0))
        if factor >= 0:
            self._estimator_for(factor, shared.get("estimator_by_rate", self._regime))
            assert self._sketch is not None
            self._sketch.vectors, self._sketch.lost = list(fields["residuals"].T), lost
            self._sketch.history = shared["residual_history"]
            self._factors = shared["residual_factors"].tolist()

    def _estimator_for(self, mass_factor: float, regime: Mask) -> Estimator:
        """The estimator of the step that is to be counted next."""
        if self._estimator is not None:
            low, high = sorted((mass_factor, self._estimator.mass_factor))
            if high <= _SAME_STEP * low and np.array_equal(regime, self._regime):
                return self._estimator
            self._settled += self._sketched()
        self._estimator, self._regime = self._estimators.get(mass_factor, regime), regime.copy()
        self._sketch = ResidualSketch(self._estimator.layout.comm, np.sqrt(self._estimator.jacobi))
        self._factors, self._pending = [], None
        return self._estimator

    def _sketched(self) -> Floats:
        estimator = self._estimator
        if estimator is None or self._sketch is None or not self._sketch.vectors:
            return np.zeros(len(self._settled))
        if self._pending is None:
            columns, history = self._sketch.principal()
            responses = estimator.solve(columns)
            squares = estimator.squares_over_time(responses, history, np.array(self._factors))
            self._pending = np.append(estimator.on_blocks(squares, responses), squares[-1])
        return self._pending


class SpotCheck(Estimate):
    """A rough estimate from a few steps, for a run that is not estimated in full."""

    def __init__(self, estimators: Estimators, steps: int, clock: Clock) -> None:
        """`clock` takes the time of the check."""
        self._estimators, self._weights, self._clock = estimators, sampled_steps(steps), clock
        self._waiting: list[tuple[float, Mask, int, Floats]] = []
        self._square = self._energy = 0.0

    def assess(self, step: SolvedStep, number: int) -> None:
        return None

    def accept(self, step: SolvedStep, number: int) -> None:
        if number in self._weights:
            with self._clock.running():
                residual = step.fine_residual()
                self._waiting.append((step.mass_factor, step.regime.copy(), number, residual))
                energy = self._estimators.matrices.energy(step.unknown())
                self._energy += self._weights[number] * energy

    def errors(self) -> Errors:
        with self._clock.running():
            while self._waiting:
                factor, regime, _, _ = self._waiting[0]
                alike = [
                    factor <= _SAME_STEP * f <= _SAME_STEP**2 * factor and (r == regime).all()
                    for f, r, _, _ in self._waiting
                ]
                taken = [each for each, flag in zip(self._waiting, alike, strict=True) if flag]
                self._waiting = [
                    e for e, flag in zip(self._waiting, alike, strict=True) if not flag
                ]
                _, _, numbers, residuals = zip(*taken, strict=True)
                estimator = self._estimators.get(factor, regime)
                squares = estimator.rough_squares(np.column_stack(residuals), np.array(numbers))
                self._square += float(squares @ [self._weights[n] for n in numbers])
        return Errors(_ROUGH * relative(self._square, self._energy or np.inf))
