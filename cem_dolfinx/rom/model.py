"""A reduced model that trains itself on the scenarios that it is given."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
import ufl

from cem_dolfinx.arrays import Floats
from cem_dolfinx.errors import InputError, SolverError, require_fraction
from cem_dolfinx.names import as_path
from cem_dolfinx.parallel import fail_together, single_threaded, warn
from cem_dolfinx.progress import Progress, silent
from cem_dolfinx.rom import storage
from cem_dolfinx.rom.pod import MOST_VECTORS
from cem_dolfinx.rom.reduction import Reduction
from cem_dolfinx.rom.results import ScenarioResults, labels_of
from cem_dolfinx.rom.snapshots import Snapshots
from cem_dolfinx.rom.sweep import Record, Scenario
from cem_dolfinx.rom.training import PodBasis, Trainer
from cem_dolfinx.solve.problem import MultiscaleProblem
from cem_dolfinx.solve.space import MultiscaleSpace, fingerprint_of
from cem_dolfinx.solve.transient import TransientProblem

# Parts of the tolerance:
_MULTISCALE = 0.35  # the error of a multiscale run
_STORED = 0.04  # what the snapshot basis may leave of a run
_FORESEEN = 0.5  # what it may leave of a run that it has not seen, before a reduction is tried
_SAMPLED = 0.4  # what the sample may leave of a typical run, before it is doubled
_MOST_DOUBLINGS = 3
_FIRST_BATCH = 4  # scenarios for each rank, after which a poor reduction is given up
_TRIALS = 3  # the last comparisons with multiscale runs, which calibrate the indicator


class ReducedModel:
    """Runs many scenarios of a problem on a few modes and a few weighted cells and facets.

    A scenario that lies outside what has been learnt, or whose error indicator is above the
    tolerance, is run in the multiscale space instead, and teaches the model. What one call has
    learnt serves the next. Construction and every method are collective.

    Attributes:
        trained: The number of multiscale runs that it has learnt from.
        modes: The number of unknowns of the reduced problem, or 0 before there is one.
        sampled: The number of cells and facets on which that is assembled.
    """

    def __init__(
        self,
        problem: MultiscaleProblem | TransientProblem,
        *,
        tolerance: float = 0.03,
        outputs: Mapping[str, ufl.Form] | None = None,
        load_from: str | Path | None = None,
    ) -> None:
        """
        Args:
            problem: A problem with a form, in a multiscale space. Its initial state and its steps
                are those of every scenario. It is not advanced.
            tolerance: The relative energy error that a scenario may have.
            outputs: Functionals of the solution by name; by default a transient problem's own.
            load_from: A file written by `save`, for the same problem.
        """
        if not isinstance(problem.space, MultiscaleSpace):
            raise InputError("problem: a reduced model needs a problem in a MultiscaleSpace")
        require_fraction("tolerance", tolerance)
        self.tolerance, self._sweep = tolerance, problem._sweep(outputs)
        self._fingerprint = fingerprint_of(problem.space) | self._sweep.fingerprint()
        self._reduction: Reduction | None = None
        self._reduced_from = 0  # snapshots
        self._trials: list[tuple[float, float]] = []  # true errors, and their raw indicators
        self._own_error = 0.0  # of the multiscale runs
        self._doublings = 0  # of the sample's size
        with single_threaded(), self._sweep.leaving_no_trace():
            self._snapshots = Snapshots(self._sweep)
            if load_from is not None:
                self._load(as_path(load_from))

    @property
    def trained(self) -> int:
        return len(self._snapshots.runs)

    @property
    def modes(self) -> int:
        return self._reduction.modes.count if self._reduction else 0

    @property
    def sampled(self) -> int:
        return len(self._reduction.samples.solved.names) if self._reduction else 0

    def run(
        self,
        scenarios: Iterable[Scenario],
        *,
        breaks: Iterable[float] | None = None,
        names: Sequence[str] | None = None,
        save_to: str | Path | None = None,
        progress: Progress = silent,
    ) -> ScenarioResults:
        """Run each scenario from the initial state. The ranks share them out.

        A scenario maps Constants to their values, or to a value for each step. Or it is a function
        in place of the problem's `update`, with no arguments for a steady problem, which sets
        Constants and the loading and does not communicate. `breaks` replace the problem's.
        Warnings call the scenarios by their `names`. With `save_to`, the model is saved there as
        it learns; if a save fails, the scenarios go on.
        """
        sweep, given, snapshots = self._sweep, list(scenarios), self._snapshots
        labels = labels_of(names, len(given))
        saver = storage.Saver(snapshots.comm, save_to, self.save, lambda: self._progress_made)
        with single_threaded(), sweep.leaving_no_trace():
            sweep.set_breaks(breaks)
            features = self._features(given)
            records: dict[int, Record] = {}
            while pending := [n for n in range(len(given)) if n not in records]:
                progress("Scenarios", len(records), len(given))
                refused = self._run_reduced(given, features, pending, records, progress)
                for number in self._to_learn_from(refused, features):
                    records[number] = self._learn(given[number], features[number], labels[number])
                    saver.save_if_due()
                    progress("Scenarios", len(records), len(given))
                if self._reduction is not None:
                    self._train()
            progress("Scenarios", len(given), len(given))
        saver.save()
        ordered = [records[number] for number in range(len(given))]
        if poor := [
            n for n, record in enumerate(ordered) if not record.indicator <= self.tolerance
        ]:
            warn(
                snapshots.comm,
                f"{len(poor)} of {len(given)} scenarios failed or are above the tolerance, in the "
                f"multiscale space too; the first is scenario {labels[poor[0]]}. See their "
                "indicators.",
            )

        def field(scenario: int, step: int) -> Floats:
            if ordered[scenario].coordinates is not None:
                return snapshots.fields(ordered[scenario], step)
            with single_threaded(), sweep.leaving_no_trace():
                sweep.set_breaks(breaks)
                return np.asarray(
                    sweep.run(given[scenario], _MULTISCALE * self.tolerance, Record())[step]
                )

        return ScenarioResults(sweep, ordered, field)

    def save(self, path: str | Path) -> None:
        """Write all that has been learnt to one file, or in place of an earlier model."""
        about = {"fingerprint": self._fingerprint, "tolerance": self.tolerance}
        about |= {
            "trials": self._trials,
            "own_error": self._own_error,
            "reduced_from": self._reduced_from,
            "doublings": self._doublings,
        }
        with single_threaded(), self._sweep.leaving_no_trace():
            storage.save(as_path(path), self._sweep, self._snapshots, self._reduction, about)

    def _load(self, path: Path) -> None:
        self._reduction, about = storage.load(
            path, self._sweep, self._snapshots, self._fingerprint, self.tolerance
        )
        if about["tolerance"] > self.tolerance:
            raise InputError(
                f"the reduced model in {path} was trained for a tolerance of "
                f"{about['tolerance']:g}, and cannot meet {self.tolerance:g}. Name another file."
            )
        self._trials = [(error, raw) for error, raw in about["trials"]]
        self._own_error, self._reduced_from = about["own_error"], about["reduced_from"]
        self._doublings = about.get("doublings", 0)

    def _features(self, scenarios: Sequence[Scenario]) -> list[Floats]:
        sweep, comm = self._sweep, self._snapshots.comm
        if scenarios:  # on all ranks first, in case it changes a function, and so communicates
            sweep.features(scenarios[0])
        with fail_together(comm):
            sweep.require_fixed_functions()
            own = [sweep.features(each) for each in scenarios[comm.rank :: comm.size]]
            sweep.require_fixed_functions()
        shares = comm.allgather(own)
        features = [shares[n % comm.size][n // comm.size] for n in range(len(scenarios))]
        for number, numbers in enumerate(features):
            if not np.isfinite(numbers).all():
                raise InputError(f"scenario {number}: a value is not finite")
        return features

    def _run_reduced(
        self,
        scenarios: Sequence[Scenario],
        features: Sequence[Floats],
        pending: list[int],
        records: dict[int, Record],
        progress: Progress,
    ) -> dict[int, float]:
        """Record the scenarios that the reduction can run. Return the others' indicators."""
        reduction, comm = self._reduction, self._snapshots.comm
        if reduction is None or not self._trials:
            return dict.fromkeys(pending, np.inf)
        refused = {n: np.inf for n in pending if not reduction.ranges.covers(features[n])}
        waiting, size = [n for n in pending if n not in refused], _FIRST_BATCH * comm.size
        while waiting:
            batch, waiting, own = waiting[:size], waiting[size:], {}
            with fail_together(comm):
                own = {n: reduction.run(scenarios[n]) for n in batch[comm.rank :: comm.size]}
            found = {n: record for share in comm.allgather(own) for n, record in share.items()}
            for number, record in sorted(found.items()):
                record.indicator = self._calibrated(record.indicator)
                if record.indicator <= self.tolerance:
                    records[number] = record
                else:
                    refused[number] = record.indicator
            progress("Scenarios", len(records), len(scenarios))
            typical = np.median([record.sample_error for record in found.values()])
            if typical > _SAMPLED * self.tolerance and self._doublings < _MOST_DOUBLINGS:
                self._doublings, self._reduced_from = self._doublings + 1, 0
                return {}  # a larger sample costs less than a training run, so it is tried first
            if 2 * len(found.keys() & refused.keys()) > len(batch) and self._can_learn:
                break
            size = min(2 * size, 16 * comm.size)
        return refused

    @property
    def _progress_made(self) -> object:
        return self.trained, self._reduced_from, self._doublings

    @property
    def _can_learn(self) -> bool:
        return len(self._snapshots.basis) < MOST_VECTORS

    def _to_learn_from(self, refused: Mapping[int, float], features: Sequence[Floats]) -> list[int]:
        """The worst of the refused scenarios; of equal ones, those least like any training run."""
        if not refused or not self._can_learn:
            return list(refused)
        numbers, runs = list(refused), self._snapshots.runs
        rows = np.array([features[n] for n in numbers] + [run.features for run in runs])
        widths = np.ptp(rows, axis=(0, 1))
        rows = (rows / np.where(widths > 0, widths, 1.0)).reshape(len(rows), -1)
        rows, known = rows[: len(numbers)], list(rows[len(numbers) :]) or [rows.mean(axis=0)]
        distances = np.min([np.linalg.norm(rows - row, axis=1) for row in known], axis=0)
        indicators, chosen = np.array(list(refused.values())), []
        # A new reduction costs about as much as a run, so it waits for several.
        for _ in range(min(max(len(runs) // 4, 1) if self._reduction else 1, len(numbers))):
            best = int(np.lexsort((distances, indicators))[-1])
            chosen.append(numbers[best])
            indicators[best] = -1.0
            distances = np.minimum(distances, np.linalg.norm(rows - rows[best], axis=1))
        return chosen

    def _learn(self, scenario: Scenario, features: Floats, label: str) -> Record:
        """Run a scenario in the multiscale space. Before it is learnt, it tests the reduction."""
        snapshots, record, tolerance = self._snapshots, Record(), self.tolerance
        try:
            fields = self._sweep.run(scenario, _MULTISCALE * tolerance, record)
        except SolverError as error:
            warn(snapshots.comm, f"scenario {label} failed: {error}")
            return record
        if not (self._can_learn and record.indicator <= tolerance):
            return record
        split, size = snapshots.split(record, fields), np.sqrt(snapshots.energy(fields))
        is_foreseen = (
            snapshots.runs and snapshots.energy(split[1]) <= (_FORESEEN * tolerance * size) ** 2
        )
        if is_foreseen and self._reduction is None:
            self._train()
        if self._reduction is not None and self._reduction.ranges.covers(features):
            self._try(self._reduction, scenario, fields, size)
        snapshots.learn(record, split, features, size, _STORED * tolerance)
        self._own_error += (record.error_share * record.indicator - self._own_error) / len(
            snapshots.runs
        )
        return record

    def _try(self, reduction: Reduction, scenario: Scenario, fields: Floats, size: float) -> None:
        snapshots = self._snapshots
        record = snapshots.comm.bcast(reduction.run(scenario))
        if record.indicator < np.inf and size:
            found = snapshots.fields(record)
            error = float(np.sqrt(snapshots.energy(found - fields)) / size)
            self._trials = [*self._trials, (error, record.indicator)][-_TRIALS:]

    def _calibrated(self, raw: float) -> float:
        factor = max(error / (trial or np.inf) for error, trial in self._trials)
        least = 0.5 * self._trials[-1][0]  # what the indicator cannot see does not go away
        return float(
            np.hypot(max(max(factor, 1.0) * raw, min(least, 0.5 * self.tolerance)), self._own_error)
        )

    def _train(self) -> None:
        sweep, snapshots = self._sweep, self._snapshots
        if self._reduction is None or self._reduced_from < len(snapshots.runs):
            self._reduction, self._reduced_from = None, len(snapshots.runs)
            modes = PodBasis.of(snapshots, self.tolerance)
            samples = Trainer(sweep, snapshots, modes).samples(self._doublings)
            self._reduction = Reduction(
                sweep, snapshots, modes, samples, snapshots.ranges(), self.tolerance
            )
