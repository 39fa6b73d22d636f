"""An optimisation of the wells' rates, on one rock or on several at once.

The search takes a well's pressure limit out of the model and keeps it as a limit of its own, so
that no rate loses its gradient. The answer is then run on the fine grid with those limits in place.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy.special import exprel

from cem_dolfinx.arrays import Floats, Mask
from cem_dolfinx.case.messages import listed, located
from cem_dolfinx.errors import InputError, SolverError
from cem_dolfinx.inverse.fit import Gradient
from cem_dolfinx.inverse.optimisation import TOLERANCE, Optimum, Slopes, maximise
from cem_dolfinx.parallel import warn
from cem_dolfinx.progress import Progress
from cem_dolfinx.study.chosen_rates import ChosenRates
from cem_dolfinx.study.limits import Limit, given_limits
from cem_dolfinx.study.simulator import FINE, Method, Simulation, Simulator, Steps, Variant

_YEAR = 365.25 * 86400
_MOST_SLOPES = 5e7  # limits times rates
_DOUBT_OF_THE_VOLUME = 1e-3  # it is linear in the rates, unless a limit or a group cuts them
_LEAST_DOUBT = 0.05  # of a limit's largest slope
_BROKEN = 5 * TOLERANCE  # in the last check, whose time steps may differ from the search's


class Optimisation:
    """Construction checks the table, and `solve` does the work."""

    def __init__(self, simulator: Simulator, progress: Progress) -> None:
        inputs, self._simulator, self._progress = simulator.inputs, simulator, progress
        if (table := inputs.file.optimise) is None:
            raise InputError(f"{inputs.path}: the table [optimise] is missing")
        model, self._rows, self._steps = inputs.case.model, simulator.rows, Steps(inputs.case.model)
        past = max((each.time for each in inputs.observations if not each.scenario), default=0.0)
        with located(inputs.path):
            self.rates = rates = ChosenRates(table, model, inputs.pressure_at_rest, past)
            self.limits = [*given_limits(simulator, table.limits, rates.first)]
        self.limits += rates.own_limits(self._rows)
        ages = (rates.times - rates.times[rates.first]) * np.log1p(table.discount_rate) / _YEAR
        mean_discounts = np.exp(-ages[:-1]) * exprel(-np.diff(ages))
        self._durations = np.sign(rates.largest)[:, None] * np.diff(rates.times)
        self._durations[:, : rates.first] = 0
        weights = np.array([well.weight for well in table.wells])
        self._worth = weights[:, None] * self._durations * mean_discounts
        self._chosen = [self._rows.mean_rate[name] for name in rates.names]
        most = np.abs(rates.by_choice(self._worth)).sum() or 1.0
        self._unit = most if table.goal == "most volume" else -most
        self._variants: Sequence[Variant] = ()
        self._scales: list[float] = []

    def solve(self, variants: Sequence[Variant]) -> tuple[Floats, list[Floats], dict[str, Any]]:
        """The choice, each rock's curves from the fine grid, and the summary."""
        rates, simulator, self._variants = self.rates, self._simulator, variants
        if self._count * math.prod(rates.shape) > _MOST_SLOPES:
            raise InputError(
                "optimise: it has too many rates and limits; take fewer periods or members"
            )
        start, run, given = self._start()
        self._scales = [limit.scale(given[0] if given else run.curves()) for limit in self.limits]
        slopes, pinned = self._first_slopes(run), np.zeros(rates.shape, bool)
        found = self._search(start.ravel(), pinned, slopes, simulator.rough)
        found, pinned, slopes = self._at_the_wells_limits(found, slopes) or (found, pinned, slopes)
        if simulator.rough != FINE:
            found = self._search(found.controls, pinned, slopes, FINE)
        choice = found.controls.reshape(rates.shape).clip(rates.least[:, None], 1)
        finals = self._runs(choice, True, FINE)
        curves = [run.curves() for run in finals]
        for message in dict.fromkeys(finals[0].warnings):
            warn(simulator.comm, f"the chosen rates: {message}")
        return choice, curves, self._summary(found, curves, given)

    @property
    def _count(self) -> int:
        """Of the limits' values."""
        return len(self._variants) * sum(len(limit.steps) for limit in self.limits)

    def _start(self) -> tuple[Floats, Simulation, list[Floats] | None]:
        """A first choice, its run on the first rock, and the curves with the model's own rates."""
        simulator, given = self._simulator, None
        with suppress(SolverError):  # those may be more than the model can give
            given = [simulator.simulation(v, self._steps, FINE).curves() for v in self._variants]
            runs = self._runs(like := self.rates.like(self._rows, given[0]), False, simulator.rough)
            for run in runs:
                run.curves()
            return like, runs[0], given
        least = np.broadcast_to(self.rates.least[:, None], self.rates.shape)
        return least, self._runs(least, False, simulator.rough)[0], given

    def _search(self, start: Floats, pinned: Mask, slopes: Slopes, method: Method) -> Optimum:
        """A `pinned` rate stays at its largest, with the well's pressure limit in place."""
        least = np.where(pinned, 1, self.rates.least[:, None]).ravel()
        model, bounds = (
            partial(self._evaluate, pinned=pinned, method=method),
            (least, np.ones(len(least))),
        )
        return maximise(model, np.maximum(start, least), bounds, slopes, self._progress)

    def _at_the_wells_limits(
        self, found: Optimum, slopes: Slopes
    ) -> tuple[Optimum, Mask, Slopes] | None:
        """A well gives more by holding its pressure limit than by a rate that only reaches it."""
        pinned = np.zeros(self.rates.shape, bool)
        for limit, binding in self._by_limit(found.binding):
            if limit.well is not None:
                steps = limit.steps[binding.any(axis=0)]
                pinned[limit.well] = self.rates.holds[limit.well, steps].any(axis=0)
        pinned &= (slopes.matrix[0] > 0).reshape(pinned.shape) | (not found.is_feasible)
        if not pinned.any():
            return None
        kept = np.append(True, ~self._dropped(pinned))[:, None]
        slopes = Slopes(slopes.matrix * kept, slopes.doubts * kept)
        slopes.doubts[0] = np.abs(slopes.matrix[0])
        with suppress(SolverError):
            other = self._search(found.controls, pinned, slopes, self._simulator.rough)
            if other.is_feasible and (other.values[0] > found.values[0] or not found.is_feasible):
                return other, pinned, slopes
        return None

    def _runs(self, choice: Floats, limited: Mask | bool, method: Method) -> list[Simulation]:
        controls = self.rates.controls(choice, limited)
        return [
            self._simulator.simulation(v, self._steps, method, controls) for v in self._variants
        ]

    def _evaluate(self, choice: Floats, *, pinned: Mask, method: Method) -> tuple[Floats, Gradient]:
        """The mean objective, and then each limit's excess for each rock and step."""
        runs = self._runs(choice.reshape(pinned.shape), pinned, method)
        curves, dropped = [run.curves() for run in runs], self._dropped(pinned)
        excesses = [
            limit.excess(each) / scale
            for limit, scale in zip(self.limits, self._scales, strict=True)
            for each in curves
        ]
        values = np.where(dropped, -1.0, np.concatenate([np.zeros(0), *excesses]))

        def gradient(weights: Floats) -> Floats:
            on_curves = np.zeros((len(runs), *curves[0].shape))
            on_curves[:, self._chosen] = weights[0] * self._worth / (self._unit * len(runs))
            for (limit, own), scale in zip(self._by_limit(weights[1:]), self._scales, strict=True):
                for row in limit.rows:
                    on_curves[:, row, limit.steps] += own * limit.sign / scale
            pairs = zip(runs, on_curves, strict=True)
            by_rate = sum(self._by_rates(run, own) for run, own in pairs if own.any())
            return self.rates.by_choice(np.asarray(by_rate))

        return np.append(self._sum(self._worth, curves) / self._unit, values), gradient

    def _by_rates(self, run: Simulation, weights: Floats) -> Floats:
        return run.by_targets(weights)[[self._rows.wells.index(n) for n in self.rates.names]]

    def _sum(self, weights: Floats, curves: Sequence[Floats]) -> float:
        return float(np.mean([np.sum(weights * each[self._chosen]) for each in curves]))

    def _by_limit(self, entries: Any) -> list[tuple[Limit, Any]]:
        """Each limit with its part of a vector, as [rock, step]."""
        ends = np.cumsum(
            [len(self._variants) * len(limit.steps) for limit in self.limits], dtype=int
        )
        parts = zip(self.limits, np.split(entries, ends), strict=False)
        return [(limit, part.reshape(len(self._variants), -1)) for limit, part in parts]

    def _dropped(self, pinned: Mask) -> Mask:
        """The entries of the wells' own limits that the model itself keeps."""
        found = np.zeros(self._count, bool)
        for limit, part in self._by_limit(found):
            if limit.well is not None:
                part[:] = self.rates.holds[limit.well, limit.steps] @ pinned[limit.well]
        return found

    def _first_slopes(self, run: Simulation) -> Slopes:
        """From one gradient of each curve, by superposition in time, and alike for all rocks."""
        volume = self.rates.by_choice(self._worth) / self._unit
        blocks, doubts, responses = [volume], [_DOUBT_OF_THE_VOLUME * np.abs(volume)], {}
        shape, times = (len(self._rows), len(self._steps.sizes)), self.rates.times
        for number, (limit, scale) in enumerate(zip(self.limits, self._scales, strict=True)):
            self._progress("sensitivities", number, len(self.limits))
            last = int(limit.steps[-1])
            if (limit.rows, last) not in responses:
                weights = np.zeros(shape)
                weights[list(limit.rows), last] = 1.0
                responses[limit.rows, last] = self._by_rates(run, weights)[:, : last + 1]
            by_rate = _superposed(responses[limit.rows, last], times, self.rates.first)[limit.steps]
            block = self.rates.by_choice(by_rate) * limit.sign / scale
            is_earlier = np.tile(self.rates.edges[:-1], len(by_rate[0])) <= limit.steps[:, None]
            blocks += [block] * len(self._variants)
            least = _LEAST_DOUBT * (np.abs(block).max() or 1.0) * is_earlier
            doubts += [np.abs(block) + least] * len(self._variants)
        self._progress("sensitivities", len(self.limits), len(self.limits))
        return Slopes(np.vstack(blocks), np.vstack(doubts))

    def _summary(
        self, found: Optimum, curves: Sequence[Floats], given: Sequence[Floats] | None
    ) -> dict[str, Any]:
        """`conflicts` names the limits that cannot all be met, or that the last check broke."""
        broken = [
            limit.title
            for limit, scale in zip(self.limits, self._scales, strict=True)
            if any(limit.excess(each).max() > _BROKEN * scale for each in curves)
            and (limit.well is None or not limit.bounds.all())  # the model keeps a well's own
        ]
        broken += [
            f"the least rate of {name}"
            for name, shortfall in self.rates.shortfalls(self._rows, curves).items()
            if shortfall > _BROKEN
        ]
        conflicts = [limit.title for limit, own in self._by_limit(found.conflicts) if own.any()]
        if not (found.converged and (broken or found.is_feasible)):
            warn(self._simulator.comm, "the optimiser has not converged; these are its best rates")
        return {
            "feasible": not broken,
            "converged": found.converged,
            "objective": self._sum(self._worth, curves),
            "volume_m3": self._sum(self._durations, curves),
            "objective_as_given": self._sum(self._worth, given) if given else None,
            "volume_as_given_m3": self._sum(self._durations, given) if given else None,
            "binding": [limit.title for limit, own in self._by_limit(found.binding) if own.any()],
            "conflicts": list(dict.fromkeys([*broken, *conflicts])) if broken else [],
        }


def refusal_of(summary: dict[str, Any]) -> SolverError:
    verb = "cannot all be met" if summary["converged"] else "could not be brought to hold"
    return SolverError(
        f"these limits {verb} with the wells' rates in their ranges: "
        f"{listed(summary['conflicts'])}. The results show the rates that come nearest."
    )


def _superposed(by_rate: Floats, times: Floats, first: int) -> Floats:
    """[step's end, well, step], from the derivatives of one step's end by the rates until then.

    Their sums from that end backwards are the response to a rate that was switched on so long
    ago. It is taken to be the same at all times, and linear in the square root of that lag.
    """
    count = by_rate.shape[1]
    lags, responses = times[count] - times[first:count][::-1], by_rate[:, ::-1].cumsum(axis=1)
    ages, found = np.subtract.outer(times[1:], times).clip(0), []
    for response in responses[:, : len(lags)]:
        since = np.interp(np.sqrt(ages), np.sqrt([0, *lags]), [0, *response])
        found.append(since[:, :-1] - since[:, 1:])
    return np.stack(found, axis=1)
