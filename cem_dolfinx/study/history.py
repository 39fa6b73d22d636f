"""The observations as a model for `inverse`: from the parameters to the values that they give."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cem_dolfinx.arrays import Floats, Indices, Mask
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.physics.groups import has_limit
from cem_dolfinx.inverse.fit import Gradient
from cem_dolfinx.study.heads import pressure_of_a_metre
from cem_dolfinx.study.observations import Observation, control_until
from cem_dolfinx.study.simulator import FINE, Method, Simulation, Simulator, Steps, Variant

_CLEARLY = 3.0  # errors


class _Term(NamedTuple):
    """`slope` × (the curve in `row` − `zero`) is part of an observation's value."""

    row: int
    slope: float
    zero: float
    guides: bool = False


@dataclass(frozen=True)
class _Test:
    """The terms of one scenario, each with its observation and its step."""

    steps: Steps
    entries: Indices
    columns: Indices
    rows: Indices
    slopes: Floats
    zeros: Floats
    guides: Mask

    @property
    def length(self) -> int:
        return int(self.columns.max()) + 1


class History:
    """Values are in the observations' own quantities, so a head is in metres.

    A well at its limit has a pressure that no parameter changes, and one at its target has such a
    rate. Where the data show the other control, the search would get no gradient. So it sees
    guided values, which go on past the limit or the target, and are the true ones once the well
    has the right control.

    `correction` is added to the values of rough runs: it is what a fine run differed by.
    """

    def __init__(self, simulator: Simulator) -> None:
        self._simulator, inputs = simulator, simulator.inputs
        self.observations, self._model = inputs.observations, inputs.case.model
        self.observed = np.array([each.value for each in self.observations])
        self.errors = np.array([each.error for each in self.observations])
        self.method, self.correction = simulator.rough, np.zeros(len(self.observed))
        self._controls = {well.name: well.controls for well in self._model.wells}
        self._has_groups = any(has_limit(c) for g in self._model.groups for c in g.controls)
        self._tests = {
            name: self._test(name) for name in dict.fromkeys(o.scenario for o in self.observations)
        }
        self.steps = self._tests[""].steps if "" in self._tests else Steps(self._model)
        self._latest: dict[Method, tuple[Floats, dict[str, Simulation]]] = {}

    def __call__(self, vector: Floats) -> tuple[Floats, Gradient]:
        runs = self.runs(vector, self.method)

        def gradient(weights: Floats) -> Floats:
            total = np.zeros(len(vector))
            for name, test in self._tests.items():
                if (own := weights[test.entries] * test.slopes).any():
                    on_curves = np.zeros((len(self._simulator.rows), test.length))
                    np.add.at(on_curves, (test.rows, test.columns), own)
                    total += runs[name].by_parameters(on_curves)
            return total

        values = self.values(vector, self.method, guided=True)
        return values + self.correction * (self.method != FINE), gradient

    def values(self, vector: Floats, method: Method, *, guided: bool = False) -> Floats:
        found, runs = np.zeros(len(self.observed)), self.runs(vector, method)
        for name, test in self._tests.items():
            terms = runs[name].curves(test.length)[test.rows, test.columns] - test.zeros
            np.add.at(found, test.entries, terms * test.slopes * (guided | ~test.guides))
        if np.isnan(found).any():
            each = self.observations[int(np.isnan(found).argmax())]
            raise InputError(f"observations: {each.place}: {each.name} has no open cell then")
        return found

    def forecast(self, vector: Floats, method: Method) -> Floats:
        """The curves of the model's own schedule, on its own steps."""
        return self.runs(vector, method)[""].curves()[:, self.steps.own]

    def misfit(self, values: Floats) -> float:
        return float(np.mean(((values - self.observed) / self.errors) ** 2))

    def runs(self, vector: Floats, method: Method) -> dict[str, Simulation]:
        """By scenario. The latest are kept, so that a forecast goes on from its history."""
        if method not in self._latest or not np.array_equal(self._latest[method][0], vector):
            simulator, scenarios = self._simulator, self._simulator.inputs.scenarios
            steps = {"": self.steps} | {name: test.steps for name, test in self._tests.items()}
            runs = {
                name: simulator.simulation(Variant(vector), own, method, scenarios.get(name))
                for name, own in steps.items()
            }
            self._latest[method] = vector, runs
        return self._latest[method][1]

    def _test(self, scenario: str) -> _Test:
        terms = [
            (number, each.time, *term)
            for number, each in enumerate(self.observations)
            if each.scenario == scenario
            for term in self._terms(each)
        ]
        entries, times, *others = map(np.array, zip(*terms, strict=True))
        steps = Steps(self._model, times)
        return _Test(steps, entries, steps.nearest(times), *others)

    def _terms(self, each: Observation) -> Iterator[_Term]:
        simulator, metre = self._simulator, pressure_of_a_metre(self._model)
        rows, inputs, is_rate = simulator.rows, simulator.inputs, each.quantity == "rate"
        own = _Term((rows.rate if is_rate else rows.pressure)[each.name], 1.0, 0.0)
        if each.quantity == "head":
            own = _Term(own.row, 1 / metre, metre * inputs.depths[each.name])
        elif each.quantity == "drawdown":
            own = _Term(own.row, -1 / metre, simulator.at_rest[own.row])
        yield own
        if each.name not in self._controls or self._has_groups:
            return
        changed = inputs.scenarios.get(each.scenario, {})
        control = control_until(changed.get(each.name, self._controls[each.name]), each.time)
        has_others = control.tubing or control.reservoir_rate_limit or control.uptime < 1
        if has_others or not control.rate or control.pressure_limit is None:
            return
        target, limit = control.rate, control.pressure_limit
        resistance = abs(limit - inputs.pressure_at_rest) / abs(target)
        stuck_at = own.slope * ((target if is_rate else limit) - own.zero)
        short = (stuck_at - each.value) * np.sign(target * own.slope)
        if not resistance or short < _CLEARLY * each.error:
            return
        if is_rate:
            yield _Term(rows.pressure[each.name], -1 / resistance, limit, guides=True)
        else:
            yield _Term(rows.rate[each.name], -own.slope * resistance, target, guides=True)
