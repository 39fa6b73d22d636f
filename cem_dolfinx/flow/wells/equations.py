"""The wells' unknowns and their equations. Given the rock's state, they are a small system.

With the flows q(rock, w) at the nodes and the unknown w in each well:

    rates = sum of q + (storage * w - stored) / duration,    the active controls hold for them.

Solving for w, and differentiating through that solve, gives the rock's equations their Schur
complement. So the wells cost the fine and the coarse solver only a term of low rank.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.arrays import Floats, Indices, Mask, Sparse
from cem_dolfinx.flow.wells.inflow import Flows, Inflow

_MOST_ITERATIONS = 60
_SETTLED = 1e-7  # of a well's unknown: Newton's next step would be lost in rounding


@dataclass(frozen=True)
class ActiveControls:
    """One equation for each well: on_rates @ rates + on_pressures * pressures = values."""

    on_rates: Floats
    on_pressures: Floats
    values: Floats


@dataclass(frozen=True)
class WellWeights:
    """The derivatives of a number by what the wells' equations are given."""

    rock: Floats  # at each node
    around: Floats
    stored: Floats
    indices: Floats  # by the logarithm of each node's
    values: Floats  # of the active controls


@dataclass(frozen=True)
class WellEquations:
    """Those of one step. Nothing here communicates.

    Attributes:
        wells: The well of each node.
        indices: Of each node, over the viscosity at the datum.
        storage: Each wellbore's gain of volume for a unit of pressure.
        stored: What they hold at the start of the step.
        non_darcy: For each node, b in flow = Darcy's flow / (1 + b |flow|).
    """

    inflow: Inflow
    wells: Indices
    indices: Floats
    storage: Floats
    stored: Floats
    duration: float
    non_darcy: Floats | None = None

    @cached_property
    def is_open(self) -> Mask:
        return self.by_well(self.indices) > 0

    def by_well(self, values: Floats) -> Floats:
        return np.bincount(self.wells, values, len(self.storage)).astype(float)

    def rates_at(self, rock: Floats, pressures: Floats, one_way: Floats) -> Floats:
        """A node whose `one_way` is 1 or -1 flows only with that sign."""
        flows = self._flows(rock, pressures)
        return self._rates(flows.times(one_way * flows.rates >= 0), pressures)

    def without(self, nodes: Mask) -> "WellEquations":
        return replace(self, indices=self.indices * ~nodes) if nodes.any() else self

    def solved(self, rock: Floats, around: Floats, controls: ActiveControls) -> "WellState":
        """A shut well has `around`, the mean of its cells. One with no solution has NaN."""
        values = np.where(self.is_open, controls.values, around)
        is_held = ~controls.on_rates.any(axis=1)
        pressures = np.where(is_held, values, around)
        flows = self._flows(rock, pressures)
        if is_held.all():
            return WellState(self, controls, pressures, self._rates(flows, pressures), flows)
        for _ in range(_MOST_ITERATIONS):
            misfit = controls.on_rates @ self._rates(flows, pressures) - values
            misfit += controls.on_pressures * pressures
            step = -_solution(self.jacobian(flows, controls), misfit)
            is_linear = self.inflow.is_linear and self.non_darcy is None
            if is_linear or not np.any(np.abs(step) > _SETTLED * np.abs(pressures)):
                # Not from the new pressures, whose rounding a well in a channel would magnify.
                rates = flows.rates + flows.by_well * step[self.wells]
                pressures = pressures + step
                at_end = self._flows(rock, pressures)
                flows = Flows(rates, at_end.by_rock, at_end.by_well)
                break
            # Beyond one e-fold of the mobility, its tangent is no guide.
            ahead, here = (
                self.by_well(each.by_well) + is_held
                for each in (self._flows(rock, pressures + step), flows)
            )
            pressures = pressures + step / np.abs(np.log(np.abs(ahead / here))).clip(1, 50)
            flows = self._flows(rock, pressures)
        else:
            pressures = np.where(is_held, pressures, np.nan)
            flows = self._flows(rock, pressures)
        return WellState(self, controls, pressures, self._rates(flows, pressures), flows)

    def jacobian(self, flows: Flows, controls: ActiveControls) -> Floats:
        """That of the controls' equations, by the wells' unknowns."""
        return controls.on_rates * self.rate_slopes(flows) + np.diag(controls.on_pressures)

    def rate_slopes(self, flows: Flows) -> Floats:
        return self.by_well(flows.by_well) + self.is_open * self.storage / self.duration

    def _flows(self, rock: Floats, pressures: Floats) -> Flows:
        flows = self.inflow(rock, pressures[self.wells]).times(self.indices)
        if self.non_darcy is None:
            return flows
        root = np.sqrt(1 + 4 * self.non_darcy * np.abs(flows.rates))
        return Flows(2 * flows.rates / (1 + root), flows.by_rock / root, flows.by_well / root)

    def _rates(self, flows: Flows, pressures: Floats) -> Floats:
        gain = np.where(self.is_open, self.storage * pressures - self.stored, 0.0)
        return self.by_well(flows.rates) + gain / self.duration


@dataclass(frozen=True)
class WellState:
    """The solution of the wells' equations."""

    equations: WellEquations
    controls: ActiveControls
    pressures: Floats
    rates: Floats
    flows: Flows

    @property
    def stored(self) -> Floats:
        equations = self.equations
        return np.where(equations.is_open, equations.storage * self.pressures, equations.stored)

    def slopes(self) -> tuple[Floats, Sparse, Sparse]:
        """d, L and R, where the derivative of the flows by the rock's values is L R^T - diag(d)."""
        wells, on_rates = self.equations.wells, self.controls.on_rates
        coupled = np.flatnonzero(on_rates.any(axis=0))
        responses = sp.csr_array(_solution(self._jacobian, on_rates[:, coupled]))
        members = sp.csr_array(
            (np.ones(len(wells)), (np.arange(len(wells)), wells)), (len(wells), len(on_rates))
        )
        left = (members @ responses) * self.flows.by_well[:, None]
        return -self.flows.by_rock, left, members[:, coupled] * -self.flows.by_rock[:, None]

    def pulled_back(
        self, on_flows: Floats, on_rates: Floats, on_pressures: Floats, on_stored: Floats
    ) -> WellWeights:
        """Given a number's derivatives by this solution, those by what it is the solution of."""
        equations, flows, is_open = self.equations, self.flows, self.equations.is_open
        on_pressures = on_pressures + is_open * equations.storage * on_stored
        on_pressures += equations.by_well(flows.by_well * on_flows)
        on_pressures += equations.rate_slopes(flows) * on_rates
        multipliers = _solution(self._jacobian.T, on_pressures)
        on_rates = on_rates - self.controls.on_rates.T @ multipliers
        on_flows = on_flows + on_rates[equations.wells]
        drag = 0.0 if equations.non_darcy is None else equations.non_darcy * np.abs(flows.rates)
        return WellWeights(
            rock=flows.by_rock * on_flows,
            around=multipliers * ~is_open,
            stored=np.where(is_open, -on_rates / equations.duration, on_stored),
            indices=flows.rates * on_flows * (1 + drag) / (1 + 2 * drag),
            values=multipliers * is_open,
        )

    @cached_property
    def _jacobian(self) -> Floats:
        return self.equations.jacobian(self.flows, self.controls)


def _solution(matrix: Floats, loads: Floats) -> Floats:
    """NaN if there is none, which stops Newton's method on every rank alike."""
    diagonal = matrix.diagonal()
    if np.count_nonzero(matrix) == np.count_nonzero(diagonal):
        return np.asarray((loads.T / np.where(diagonal == 0, np.nan, diagonal)).T)
    try:
        return np.asarray(np.linalg.solve(matrix, loads), float)
    except np.linalg.LinAlgError:
        return np.full(loads.shape, np.nan)
