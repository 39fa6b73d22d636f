"""The estimated error of a run, added up over its steps."""

from typing import Any

import numpy as np

from cem_dolfinx.accuracy.estimator import Estimator
from cem_dolfinx.accuracy.residual_sketch import ResidualSketch
from cem_dolfinx.arrays import Floats, Mask
from cem_dolfinx.blocks.forms import BlockForms
from cem_dolfinx.flow.loads import Loads

_SAME_STEP = 2.0  # an estimator serves step sizes within this factor


class Estimators:
    """Builds estimators, and keeps the last for the next scenario. Collective."""

    def __init__(self, forms: BlockForms, loads: Loads) -> None:
        self.layout, self._forms, self._loads = forms.layout, forms, loads
        self.well_count = len(loads.productivity)
        self._last: Estimator | None = None
        self._key: tuple[float, bytes] | None = None

    def get(self, mass_factor: float, by_rate: Mask) -> Estimator:
        key, loads = (mass_factor, by_rate.tobytes()), self._loads
        if self._last is None or key != self._key:
            # The stiffness holds a well's cells at a pressure. One that holds a rate lets them go.
            columns = loads.on_nodes[:, loads.wells.start + np.flatnonzero(by_rate)]
            released = (columns * np.sqrt(loads.productivity[by_rate])).tocsc()
            self._last = Estimator(self._forms, mass_factor, released, self._last)
            self._key = key
        return self._last


class ErrorLedger:
    """Residuals wait in a sketch until the estimate is asked for. Everything is collective."""

    def __init__(self, estimators: Estimators) -> None:
        self._estimators = estimators
        self._estimator: Estimator | None = None
        self._by_rate = np.zeros(estimators.well_count, dtype=bool)
        self._sketch: ResidualSketch | None = None
        self._factors: list[float] = []  # the mass factors of the steps in the sketch
        # Squared errors: one for each block, and last the part of their sum that is flat.
        self._settled = np.zeros(estimators.layout.block_count + 1)
        self._pending: Floats | None = None  # those of the sketch, once computed
        self._energy, self._counted = 0.0, 0

    def estimator_for(self, mass_factor: float, by_rate: Mask) -> Estimator:
        """The estimator of the step that is to be counted next."""
        if self._estimator is not None:
            low, high = sorted((mass_factor, self._estimator.mass_factor))
            if high <= _SAME_STEP * low and np.array_equal(by_rate, self._by_rate):
                return self._estimator
            self._settled += self._sketched()
        self._estimator, self._by_rate = self._estimators.get(mass_factor, by_rate), by_rate
        self._sketch = ResidualSketch(self._estimator.layout.comm, np.sqrt(self._estimator.jacobi))
        self._factors, self._pending = [], None
        return self._estimator

    def count(self, residual: Floats, energy: float, mass_factor: float) -> None:
        """Add a step, given the squared energy norm of its solution."""
        assert self._sketch is not None
        self._sketch.add(residual)
        self._factors.append(mass_factor)
        self._pending, self._energy, self._counted = None, self._energy + energy, self._counted + 1

    def mean_energy(self) -> float:
        return self._energy / self._counted if self._counted else 0.0

    def block_indicators(self) -> Floats:
        """Each block's part of the squared relative estimate."""
        return self._relative_squares()[:-1]

    def estimate(self) -> float:
        return float(np.sqrt(self.block_indicators().sum()))

    def localisation(self) -> float:
        """The part of the estimate that is flat across neighbourhoods."""
        return float(np.sqrt(self._relative_squares()[-1]))

    def state(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The owned values of fields, and the values that all ranks share."""
        size, sketch = self._estimators.layout.owned_size, self._sketch
        vectors = sketch.vectors if sketch else []
        factor = self._estimator.mass_factor if self._estimator else -1.0
        return {"residuals": np.reshape(vectors, (len(vectors), size)).T}, {
            "indicators": self._settled[:-1],
            "localisation": self._settled[-1],
            "estimator": [self._energy, factor, sketch.lost if sketch else 0.0, self._counted],
            "estimator_by_rate": self._by_rate,
            "residual_history": sketch.history if sketch else np.empty((0, 0)),
            "residual_factors": self._factors,
        }

    def restore(self, fields: dict[str, Any], shared: dict[str, Any]) -> None:
        self._energy, factor, lost, counted = shared["estimator"].tolist()
        self._counted, self._estimator = int(counted), None
        self._settled = np.append(shared["indicators"], shared.get("localisation", 0.0))
        if factor >= 0:
            self.estimator_for(factor, shared.get("estimator_by_rate", self._by_rate))
            assert self._sketch is not None
            self._sketch.vectors, self._sketch.lost = list(fields["residuals"].T), lost
            self._sketch.history = shared["residual_history"]
            self._factors = shared["residual_factors"].tolist()

    def _relative_squares(self) -> Floats:
        squares = self._settled + self._sketched()
        return squares / self._energy if self._energy else np.zeros(len(squares))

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
