"""From what a check finds to a scenario's indicator, by way of runs whose true error is known."""

from collections.abc import Hashable, Sequence
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from cem_dolfinx.arrays import Floats
from cem_dolfinx.rom.sweep import Record

_TRIALS = 3  # the last comparisons with training runs, which calibrate the indicator
_FEWEST_TRIALS = 1, 2  # without Functions, and with them, where the errors scatter more
_NEGLIGIBLE = 0.02  # of a typical run's output: one that is smaller need not be more exact
_MEMBER_MARGIN = 2.0  # on the outputs' error, where the field's is not there to bound it


@dataclass(frozen=True)
class Trial:
    """A reduced run of a scenario before it was learnt, against its multiscale run."""

    field_error: float
    raw: float  # what the check found of that
    output_error: float = 0.0


class Outputs:
    """What the user reads of a run: the functionals, and the loading's outputs that have a group.

    An error counts against the largest value of its group in that run.
    """

    def __init__(self, functionals: int, loading_groups: Sequence[Hashable]) -> None:
        groups = [*range(functionals), *((group,) for group in loading_groups)]
        self._labels = np.array([groups.index(group) for group in groups], dtype=int)
        self._functionals, self._has_loading = functionals, bool(len(loading_groups))
        self.sizes: list[list[float]] = []  # of the groups, in each training run

    def __bool__(self) -> bool:
        return bool(len(self._labels))

    def learn(self, record: Record) -> None:
        self.sizes.append(self._largest(self._values(record)).tolist())

    def error(self, record: Record, exact: Record) -> float:
        """To calibrate others, so a run whose outputs happen to be small must not inflate it."""
        return self._relative(self._values(record) - self._values(exact), exact, 1.0)

    def error_at(self, record: Record, steps: list[int], functionals: Floats) -> float:
        """Against the functionals' values in some steps."""
        misses = np.zeros((len(steps), len(self._labels)))
        misses[:, : self._functionals] = self._values(record)[steps, : self._functionals]
        misses[:, : self._functionals] -= functionals
        return self._relative(misses, record, _NEGLIGIBLE)

    def _values(self, record: Record) -> Floats:
        loading = [record.loading_ends] if self._has_loading else []
        return np.hstack([np.array(record.outputs), *loading])

    def _largest(self, values: Floats) -> Floats:
        largest = np.zeros(len(self._labels))
        np.fmax.at(largest, self._labels, np.fmax.reduce(np.abs(values), axis=0, initial=0.0))
        return largest

    def _relative(self, misses: Floats, record: Record, floor: float) -> float:
        """No size counts as less than the part `floor` of a typical run's."""
        sizes, misses = self._largest(self._values(record)), self._largest(misses)
        if self.sizes:
            sizes = np.maximum(sizes, floor * np.median(self.sizes, axis=0))
        ratios = misses / np.where(misses > 0, np.maximum(sizes, misses), 1.0)
        return float(ratios.max(initial=0.0))


class Calibration:
    """Members, which have Functions of their own, are calibrated apart from other scenarios."""

    def __init__(self, tolerance: float, outputs: Outputs) -> None:
        self._tolerance, self.outputs = tolerance, outputs
        self._trials: tuple[list[Trial], list[Trial]] = [], []
        self._own_error = 0.0  # the mean of the training runs'

    def is_ready(self, *, for_member: bool) -> bool:
        return len(self._trials[for_member]) >= _FEWEST_TRIALS[for_member]

    def add(self, trial: Trial, *, of_member: bool) -> None:
        trials = self._trials[of_member]
        trials[:] = [*trials, trial][-_TRIALS:]

    def learn(self, record: Record, runs: int) -> None:
        self._own_error += (record.error_share * record.indicator - self._own_error) / runs
        self.outputs.learn(record)

    def judge(self, record: Record, *, is_member: bool) -> None:
        """Turn a reduced run's raw indicator into that of all that the user gets from it.

        A member's field has far more shapes than its outputs need. Where it is too rough it is
        dropped, and the multiscale space gives it if it is asked for.
        """
        trials, raw, tolerance = self._trials[is_member], record.indicator, self._tolerance
        if raw == np.inf:
            return
        trials = trials or [Trial(raw, raw, raw**2)]  # as for a well, until there is one
        factor = max(trial.field_error / (trial.raw or np.inf) for trial in trials)
        least = 0.5 * min(trials[-1].field_error, tolerance)  # what no check sees does not go away
        field = float(np.hypot(max(max(factor, 1.0) * raw, least), self._own_error))
        factor = max(trial.output_error / (trial.raw or np.inf) for trial in trials)
        outputs = max(factor * raw, record.output_error)
        if is_member and self.outputs:
            outputs *= _MEMBER_MARGIN
            if field > tolerance:
                # Beyond the trials, an output's error may grow as the square of the field's.
                field = outputs * max(raw / max(trial.raw or np.inf for trial in trials), 1.0)
                record.coordinates = None
        record.indicator = max(field, outputs)

    def state(self) -> dict[str, Any]:
        trials, members = ([astuple(trial) for trial in each] for each in self._trials)
        about = {"trials": trials, "member_trials": members, "own_error": self._own_error}
        return about | {"output_sizes": self.outputs.sizes}

    def restore(self, state: dict[str, Any]) -> None:
        for trials, name in zip(self._trials, ("trials", "member_trials"), strict=True):
            trials[:] = [Trial(*numbers) for numbers in state.get(name, ())]
        self._own_error, self.outputs.sizes = state["own_error"], state.get("output_sizes", [])
