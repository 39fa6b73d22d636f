"""A reduced model that trains itself on the scenarios that it is given."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import nullcontext, suppress
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
import ufl

from cem_dolfinx.arrays import Floats
from cem_dolfinx.errors import InputError, SolverError, require_fraction
from cem_dolfinx.names import as_path, labels_of
from cem_dolfinx.parallel import fail_together, on_root, single_threaded, warn
from cem_dolfinx.progress import Progress, silent
from cem_dolfinx.rom import storage
from cem_dolfinx.rom.check import MeshCheck, State
from cem_dolfinx.rom.indicator import Calibration, Outputs, Trial
from cem_dolfinx.rom.plan import Plan, plan_of
from cem_dolfinx.rom.pod import MOST_VECTORS
from cem_dolfinx.rom.reduction import Reduction
from cem_dolfinx.rom.results import ScenarioResults
from cem_dolfinx.rom.scenario import Scenario, readable_again
from cem_dolfinx.rom.snapshots import Snapshots
from cem_dolfinx.rom.sweep import Record, Sweep
from cem_dolfinx.rom.training import PodBasis, Trainer, sample_size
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
_FIRST_MEMBERS = 3  # training runs before the first reduction, since no member is foreseen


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
        loading_groups: Sequence[Hashable] = (),
    ) -> None:
        """
        Args:
            problem: A problem with a form, in a multiscale space. Its initial state and its steps
                are those of every scenario. It is not advanced.
            tolerance: The relative error that a scenario may have, in energy and in its outputs.
            outputs: Functionals of the solution by name; by default a transient problem's own.
            load_from: A file written by `save`, for the same problem.
            loading_groups: A label for each of a loading's outputs, if they are to be judged too.
                An error counts against the largest of the outputs that have its label.
        """
        if not isinstance(problem.space, MultiscaleSpace):
            raise InputError("problem: a reduced model needs a problem in a MultiscaleSpace")
        require_fraction("tolerance", tolerance)
        self.tolerance, self._sweep = tolerance, Sweep(*problem._for_scenarios(outputs))
        self._fingerprint = fingerprint_of(problem.space) | self._sweep.fingerprint()
        self._reduction: Reduction | None = None
        self._reduced_from = 0  # training runs
        judged = Outputs(len(self._sweep.outputs), loading_groups)
        self._calibration = Calibration(tolerance, judged)
        self._doublings = 0  # of the sample's size
        with single_threaded(), self._sweep.leaving_no_trace():
            self._snapshots = Snapshots(self._sweep)
            self._check = MeshCheck(self._sweep, self._snapshots)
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

        A scenario maps Constants to their values, or to a value for each step, and Functions to
        their arrays. Or it is a function in place of the problem's `update`, with no arguments for
        a steady problem. A sequence is read one scenario at a time, and more than once. `breaks`
        replace the problem's.

        Warnings call the scenarios by their `names`. With `save_to`, the model is saved there as
        it learns; if a save fails, the scenarios go on.
        """
        sweep, snapshots = self._sweep, self._snapshots
        given = readable_again(snapshots.comm, scenarios)
        labels = labels_of(names, len(given))
        saver = storage.Saver(snapshots.comm, save_to, self.save, lambda: self._progress_made)
        breaks = None if breaks is None else list(breaks)
        with single_threaded(), sweep.leaving_no_trace():
            sweep.set_breaks(breaks)
            plans = [plan_of(sweep, given, number, label) for number, label in enumerate(labels)]
            records: dict[int, Record] = {}
            while pending := [n for n in range(len(plans)) if n not in records]:
                progress("Scenarios", len(records), len(plans))
                refused = self._run_reduced(plans, pending, records, progress)
                for number in self._to_learn_from(refused, plans):
                    records[number] = self._learn(plans[number], plans)
                    saver.save_if_due()
                    progress("Scenarios", len(records), len(plans))
                if self._reduction is not None:
                    self._train(plans)
            progress("Scenarios", len(plans), len(plans))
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
            return np.asarray(run_again(scenario % len(plans))[step])

        @lru_cache(maxsize=1)
        def run_again(scenario: int) -> Floats:
            with single_threaded(), sweep.leaving_no_trace(), plans[scenario].coefficients():
                sweep.set_breaks(breaks)
                return self._in_multiscale_space(plans[scenario], Record())

        return ScenarioResults(sweep, ordered, field)

    def save(self, path: str | Path) -> None:
        """Write all that has been learnt to one file, or in place of an earlier model."""
        about = {"fingerprint": self._fingerprint, "tolerance": self.tolerance}
        about |= {"reduced_from": self._reduced_from, "doublings": self._doublings}
        about |= self._calibration.state()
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
        self._calibration.restore(about)
        self._reduced_from, self._doublings = about["reduced_from"], about.get("doublings", 0)

    def _run_reduced(
        self,
        plans: Sequence[Plan],
        pending: list[int],
        records: dict[int, Record],
        progress: Progress,
    ) -> dict[int, float]:
        """Record the scenarios that the reduction can run. Return the others' indicators."""
        reduction, comm, calibration = self._reduction, self._snapshots.comm, self._calibration
        refused = {
            n: np.inf
            for n in pending
            if not (self._covers(plans[n]) and calibration.is_ready(for_member=plans[n].is_member))
        }
        waiting, size = [n for n in pending if n not in refused], _FIRST_BATCH * comm.size
        while waiting and reduction is not None:
            batch, waiting = waiting[:size], waiting[size:]
            found = self._reduced_runs(reduction, [plans[n] for n in batch])
            for number, record in zip(batch, found, strict=True):
                calibration.judge(record, is_member=plans[number].is_member)
                if record.indicator <= self.tolerance:
                    records[number] = record
                else:
                    refused[number] = record.indicator
            progress("Scenarios", len(records), len(plans))
            typical = np.median([record.sample_error for record in found])
            if typical > _SAMPLED * self.tolerance and self._can_double:
                self._doublings, self._reduced_from = self._doublings + 1, 0
                return {}  # a larger sample costs less than a training run, so it is tried first
            if 2 * len(refused.keys() & set(batch)) > len(batch) and self._can_learn:
                break
            size = min(2 * size, 16 * comm.size)
        return refused

    def _reduced_runs(self, reduction: Reduction, plans: Sequence[Plan]) -> list[Record]:
        """Checked, with raw indicators. The ranks share out those that have the same Functions."""
        comm, records = self._snapshots.comm, dict[int, Record]()

        def run(plan: Plan) -> tuple[Record, list[State]]:
            record, states = reduction.run(plan.update)
            return record, self._check.chosen(states, reduction.start)

        if usual := [n for n, plan in enumerate(plans) if not plan.is_member]:
            reduction.read_functions()
            with fail_together(comm):
                own = {n: run(plans[n]) for n in usual[comm.rank :: comm.size]}
            for share in comm.allgather(own):
                records |= {n: self._checked(reduction, *found) for n, found in share.items()}
        for number, plan in enumerate(plans):
            if plan.is_member:
                with plan.coefficients():
                    reduction.read_functions()
                    records[number] = self._checked(reduction, *on_root(comm, partial(run, plan)))
        return [records[number] for number in range(len(plans))]

    def _checked(self, reduction: Reduction, record: Record, states: list[State]) -> Record:
        if states:
            found = self._check.findings(reduction.modes, states, record.size)
            of_modes, record.sample_error = max(record.indicator, found.of_modes), found.of_sample
            record.indicator = float(np.hypot(of_modes, found.of_sample))
            outputs = self._calibration.outputs
            record.output_error = outputs.error_at(record, found.steps, found.outputs)
        return record

    def _covers(self, plan: Plan) -> bool:
        if self._reduction is None or not plan.is_reducible:
            return False
        return self._reduction.ranges.covers(plan.features)

    @property
    def _progress_made(self) -> object:
        return self.trained, self._reduced_from, self._doublings

    @property
    def _can_learn(self) -> bool:
        return len(self._snapshots.basis) < MOST_VECTORS

    @property
    def _can_double(self) -> bool:
        return self._doublings < _MOST_DOUBLINGS and (
            sample_size(self.modes, self._doublings + 1) > sample_size(self.modes, self._doublings)
        )

    def _to_learn_from(self, refused: Mapping[int, float], plans: Sequence[Plan]) -> list[int]:
        """The worst of the refused scenarios; of equal ones, those least like any training run."""
        if not refused or not self._can_learn:
            return list(refused)
        if never := [n for n in refused if not plans[n].is_reducible]:
            return never
        numbers, runs = list(refused), self._snapshots.runs
        rows = np.array([plans[n].features for n in numbers] + [run.features for run in runs])
        widths = np.ptp(rows, axis=(0, 1))
        rows = (rows / np.where(widths > 0, widths, 1.0)).reshape(len(rows), -1)
        rows, known = rows[: len(numbers)], list(rows[len(numbers) :]) or [rows.mean(axis=0)]
        distances = np.min([np.linalg.norm(rows - row, axis=1) for row in known], axis=0)
        indicators, chosen = np.array(list(refused.values())), []
        # A new reduction costs about as much as a run, so it waits for several.
        count = max(len(runs) // 4, 1 + any(plans[n].is_member for n in numbers))
        for _ in range(min(count if self._reduction else 1, len(numbers))):
            best = int(np.lexsort((distances, indicators))[-1])
            chosen.append(numbers[best])
            indicators[best] = -1.0
            distances = np.minimum(distances, np.linalg.norm(rows - rows[best], axis=1))
        return chosen

    def _in_multiscale_space(self, plan: Plan, record: Record) -> Floats:
        """Other Functions are first tried on the basis as it is. If they are far, it follows."""
        run = partial(self._sweep.run, plan.update, _MULTISCALE * self.tolerance, record)
        if plan.is_member or not plan.is_reducible:
            with suppress(SolverError):
                fields = run(follow=False)
                if record.indicator <= self.tolerance:
                    return fields
            vars(record).update(vars(Record()))
        return run(follow=True)

    def _learn(self, plan: Plan, plans: Sequence[Plan]) -> Record:
        """Run a scenario in the multiscale space. Before it is learnt, it tests the reduction."""
        snapshots, record, tolerance = self._snapshots, Record(), self.tolerance
        try:
            with plan.coefficients():
                fields = self._in_multiscale_space(plan, record)
        except SolverError as error:
            warn(snapshots.comm, f"scenario {plan.label} failed: {error}")
            return record
        is_of_use = plan.is_reducible and record.kept_functions and record.indicator <= tolerance
        if not (is_of_use and self._can_learn):
            return record
        split, size = snapshots.split(record, fields), np.sqrt(snapshots.energy(fields))
        is_foreseen = snapshots.energy(split[1]) <= (_FORESEEN * tolerance * size) ** 2
        is_time = self.trained >= _FIRST_MEMBERS if plan.is_member else is_foreseen and self.trained
        if is_time and self._reduction is None:
            self._train(plans)
        if self._covers(plan) and size:
            self._try(plan, record, fields, size)
        snapshots.learn(record, split, plan.features, size, _STORED * tolerance)
        self._calibration.learn(record, self.trained)
        return record

    def _try(self, plan: Plan, exact: Record, fields: Floats, size: float) -> None:
        assert self._reduction is not None
        snapshots, calibration = self._snapshots, self._calibration
        (record,) = self._reduced_runs(self._reduction, [plan])
        if record.indicator < np.inf:
            error = float(np.sqrt(snapshots.energy(snapshots.fields(record) - fields)) / size)
            trial = Trial(error, record.indicator, calibration.outputs.error(record, exact))
            calibration.add(trial, of_member=plan.is_member)

    def _train(self, plans: Sequence[Plan]) -> None:
        sweep, snapshots = self._sweep, self._snapshots
        if self._reduction is None or self._reduced_from < len(snapshots.runs):
            self._reduction, self._reduced_from = None, len(snapshots.runs)
            modes = PodBasis.of(snapshots, self.tolerance)
            members = dict.fromkeys(plan.coefficients for plan in plans if plan.is_reducible)
            trainer = Trainer(sweep, snapshots, modes, list(members) or [nullcontext])
            samples = trainer.samples(self._doublings)
            self._reduction = Reduction(
                sweep, snapshots, modes, samples, snapshots.ranges(), self.tolerance
            )
