"""How a reduced model learns, and which scenarios it answers."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext, suppress
from copy import copy
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from cem_dolfinx.arrays import Floats
from cem_dolfinx.errors import SolverError
from cem_dolfinx.parallel import fail_together, warn
from cem_dolfinx.rom.check import Findings, MeshCheck, OnWholeMesh, State
from cem_dolfinx.rom.indicator import Calibration, Trial
from cem_dolfinx.rom.plan import Plan
from cem_dolfinx.rom.pod import MOST_VECTORS
from cem_dolfinx.rom.reduction import Reduction
from cem_dolfinx.rom.snapshots import Snapshots
from cem_dolfinx.rom.sweep import Record, Sweep
from cem_dolfinx.rom.training import MOST_MODES, PodBasis, Trainer, sample_size

# Parts of the tolerance:
_MULTISCALE = 0.35  # the error of a multiscale run
_STORED = 0.04  # what the snapshot basis may leave of a run
_STORED_CORRECTIONS = 0.1  # and of a corrected run, whose corrections are rough
_FORESEEN = 0.5  # what it may leave of a run that it has not seen, before a reduction is tried
_SAMPLED = 0.4  # what the sample may leave of a typical run, before it is doubled
_MEMBER_SAMPLED = 1.5  # and of a member, before its solves are corrected on the whole mesh
_MOST_DOUBLINGS = 3
_FIRST_BATCH = 4  # scenarios for each rank, after which a poor reduction is given up
_MANY = 8  # refused scenarios, from which on their checks' corrections are worth a new reduction
_CORRECTED = 0.7  # of the tolerance: what most indicators must reach before that stops
_GAIN = 0.85  # of the error: if two rounds of corrections leave more, a whole run comes next
_FIRST_MEMBERS = 3  # training runs before the first reduction, since no member is foreseen


class Learner:
    """Everything here is collective.

    Attributes:
        reduced_from: The number of the snapshots' runs that the reduction was made from.
        doublings: Of the sample's size.
        corrects_sample: Whether each solve of a member is corrected by the whole residual.
    """

    def __init__(self, sweep: Sweep, calibration: Calibration, tolerance: float) -> None:
        self._sweep, self.calibration, self._tolerance = sweep, calibration, tolerance
        self.snapshots = Snapshots(sweep)
        self._check = MeshCheck(sweep, self.snapshots)
        self.reduction: Reduction | None = None
        self.reduced_from = self.doublings = 0
        self.corrects_sample = False
        self._rounds: list[float] = []  # the errors in rounds of corrections, since the last run

    @property
    def trained(self) -> int:
        return sum(run.is_whole for run in self.snapshots.runs)

    @property
    def modes(self) -> int:
        return self.reduction.modes.count if self.reduction else 0

    def answer(self, plans: Sequence[Plan], tell: Callable[[int], None]) -> list[Record]:
        """`tell` gets the number of answered scenarios, whenever that or the model has changed."""
        records: dict[int, Record] = {}
        while pending := [n for n in range(len(plans)) if n not in records]:
            tell(len(records))
            refused = self._run_reduced(plans, pending, records, tell)
            if not refused:
                continue
            if self.reduction is not None and self._is_stale:
                self._train(plans)
                continue
            reducible = [plans[n] for n in refused if plans[n].is_reducible]
            if self._learn_from_checks(reducible, plans) and all(map(self._is_ready, reducible)):
                continue
            chosen = self._to_learn_from(refused, plans)
            for number in chosen:
                records[number] = self._learn(plans[number], plans)
                tell(len(records))
            if len(chosen) < len(refused) and min(refused.values()) < np.inf:
                self._train(plans)  # or else they would be refused once more
        tell(len(plans))
        return [records[number] for number in range(len(plans))]

    def _is_ready(self, plan: Plan) -> bool:
        return self.calibration.is_ready(for_member=plan.is_member)

    def _run_reduced(
        self,
        plans: Sequence[Plan],
        pending: list[int],
        records: dict[int, Record],
        tell: Callable[[int], None],
    ) -> dict[int, float]:
        """Record the scenarios that the reduction can run. Return the others' indicators."""
        comm, calibration = self.snapshots.comm, self.calibration
        refused = {
            n: np.inf for n in pending if not (self._covers(plans[n]) and self._is_ready(plans[n]))
        }
        waiting, size = [n for n in pending if n not in refused], _FIRST_BATCH * comm.size
        while waiting:
            batch, waiting = waiting[:size], waiting[size:]
            found = [record for record, _ in self._reduced_runs([plans[n] for n in batch])]
            for number, record in zip(batch, found, strict=True):
                calibration.judge(record, is_member=plans[number].is_member)
                if record.indicator <= self._tolerance:
                    records[number] = record
                else:
                    refused[number] = record.indicator
            tell(len(records))
            if self._improve_sample([plans[n] for n in batch], found):
                self._train(plans)
                return {}  # that costs less than a training run, so it is tried first
            if 2 * len(refused.keys() & set(batch)) > len(batch) and self._can_learn:
                break
            size = min(2 * size, 16 * comm.size)
        return refused

    def _improve_sample(self, plans: Sequence[Plan], records: Sequence[Record]) -> bool:
        """Do so if it spoils most of these runs, and say whether."""
        if self._notice_rough_members(plans, records):
            return True
        typical = np.median([record.sample_error for record in records])
        if is_doubled := bool(typical > _SAMPLED * self._tolerance and self._can_double):
            self.doublings, self.reduced_from = self.doublings + 1, 0
        return is_doubled

    def _notice_rough_members(self, plans: Sequence[Plan], records: Sequence[Record]) -> bool:
        """No sample holds many modes on many rocks. Say whether corrections begin now."""
        errors = [r.sample_error for p, r in zip(plans, records, strict=True) if p.is_member]
        if self.corrects_sample or not errors:
            return False
        self.corrects_sample = bool(np.median(errors) > _MEMBER_SAMPLED * self._tolerance)
        return self.corrects_sample

    def _reduced_runs(
        self, plans: Sequence[Plan], *, to_correct: bool = False
    ) -> list[tuple[Record, Findings | None]]:
        """Checked, with raw indicators. The ranks share out those that have the same Functions."""
        comm, reduction = self.snapshots.comm, self.reduction
        results: dict[int, tuple[Record, Findings | None]] = {}
        assert reduction is not None

        def run(plan: Plan, whole: OnWholeMesh | None = None) -> tuple[Record, list[State]]:
            record, states = reduction.run(
                plan.update, plan.begin(self._sweep), whole if self.corrects_sample else None
            )
            return record, self._check.chosen(states, reduction.start, to_correct=to_correct)

        def checked(record: Record, states: list[State]) -> tuple[Record, Findings | None]:
            if not states:
                return record, None
            found = self._check.findings(
                reduction.modes, states, record.size, to_correct=to_correct
            )
            record.indicator = float(np.hypot(found.of_modes, found.of_sample))
            record.sample_error, outputs = found.of_sample, self.calibration.outputs
            record.output_error = outputs.error_at(record, found.steps, found.outputs)
            return record, found

        if usual := [n for n, plan in enumerate(plans) if not plan.is_member]:
            reduction.read_functions()
            with fail_together(comm):
                own = {n: run(plans[n]) for n in usual[comm.rank :: comm.size]}
            for share in comm.allgather(own):
                results |= {number: checked(*found) for number, found in share.items()}
        for number, plan in enumerate(plans):
            if plan.is_member:
                with plan.coefficients():
                    reduction.read_functions()
                    results[number] = checked(
                        *self._check.on_root(reduction.modes, partial(run, plan))
                    )
        return [results[number] for number in range(len(plans))]

    def _learn_from_checks(self, refused: list[Plan], plans: Sequence[Plan]) -> bool:
        """Rounds of reduced runs, whose corrected states become snapshots, while that helps.

        Say whether it has.
        """
        known, goal = len(self._rounds), _CORRECTED * self._tolerance
        while len(refused) >= _MANY and self._corrections_may_help:
            self._train(plans)
            count = min(max(self.modes // 3 * refused[0].is_member, _MANY), len(refused))
            chosen = self._least_alike(refused, np.zeros(len(refused)), count)
            batch = [refused[n] for n in chosen]
            refused = [plan for n, plan in enumerate(refused) if n not in chosen]
            runs, raws, indicators = [], [], []
            found_in = self._reduced_runs(batch, to_correct=True)
            for plan, (record, found) in zip(batch, found_in, strict=True):
                if found is not None and found.corrected is not None and record.size:
                    runs.append((copy(record), plan.features, found.steps, found.corrected))
                raws.append(record.indicator)
                self.calibration.judge(record, is_member=plan.is_member)
                indicators.append(record.indicator)
            is_good = np.quantile(indicators, 0.75, method="higher") <= goal
            self._notice_rough_members(batch, [record for record, _ in found_in])
            if not runs or (is_good and all(map(self._covers, batch))):
                break
            self.snapshots.learn_corrected(runs, _STORED_CORRECTIONS * self._tolerance)
            self._train(plans)
            self._rounds.append(float(np.median(raws)))
            if is_good:
                break
        return len(self._rounds) > known

    @property
    def _corrections_may_help(self) -> bool:
        is_gaining = len(self._rounds) < 3 or self._rounds[-1] < _GAIN * self._rounds[-3]
        has_room = self._can_learn and self.modes < MOST_MODES
        return is_gaining and has_room and len(self.snapshots.basis) > 0

    @property
    def _is_stale(self) -> bool:
        return self.reduction is None or self.reduced_from < len(self.snapshots.runs)

    def _covers(self, plan: Plan) -> bool:
        if self.reduction is None or not plan.is_reducible:
            return False
        return self.reduction.ranges.covers(plan.features)

    @property
    def _can_learn(self) -> bool:
        return len(self.snapshots.basis) < MOST_VECTORS

    @property
    def _can_double(self) -> bool:
        return self.doublings < _MOST_DOUBLINGS and (
            sample_size(self.modes, self.doublings + 1) > sample_size(self.modes, self.doublings)
        )

    def _to_learn_from(self, refused: Mapping[int, float], plans: Sequence[Plan]) -> list[int]:
        """The worst of the refused scenarios; of equal ones, those least like any training run."""
        if not refused or not self._can_learn:
            return list(refused)
        if never := [n for n in refused if not plans[n].is_reducible]:
            return never
        numbers = list(refused)
        # A new reduction costs about as much as a run, so it waits for several.
        count = max(self.trained // 4, 1 + any(plans[n].is_member for n in numbers))
        count = min(count if self.reduction else 1, len(numbers))
        chosen = self._least_alike([plans[n] for n in numbers], list(refused.values()), count)
        return [numbers[n] for n in chosen]

    def _least_alike(self, plans: Sequence[Plan], ranks: ArrayLike, count: int) -> list[int]:
        """Some of the highest rank; of equal ones, those least like any training run."""
        rows = np.array([p.features for p in plans] + [r.features for r in self.snapshots.runs])
        widths = np.ptp(rows, axis=(0, 1))
        rows = (rows / np.where(widths > 0, widths, 1.0)).reshape(len(rows), -1)
        rows, known = rows[: len(plans)], list(rows[len(plans) :]) or [rows.mean(axis=0)]
        distances = np.min([np.linalg.norm(rows - row, axis=1) for row in known], axis=0)
        left, chosen = np.array(ranks, dtype=float), []
        for _ in range(count):
            chosen.append(best := int(np.lexsort((distances, left))[-1]))
            left[best] = -1.0
            distances = np.minimum(distances, np.linalg.norm(rows - rows[best], axis=1))
        return chosen

    def in_multiscale_space(self, plan: Plan, record: Record) -> Floats:
        """Other Functions are first tried on the basis as it is. If they are too far from it, the
        space follows them, and gets as many correctors as the tolerance needs."""

        def run(**options: bool) -> Floats:
            vars(record).update(vars(plan.begin(self._sweep)))
            return self._sweep.run(plan.update, _MULTISCALE * self._tolerance, record, **options)

        if plan.is_reducible and not plan.is_member:
            return run(follow=True, strict=False)
        with suppress(SolverError):
            fields = run(follow=False, strict=False)
            if record.indicator <= self._tolerance:
                return fields
        return run(follow=True, strict=True)

    def _learn(self, plan: Plan, plans: Sequence[Plan]) -> Record:
        """Run a scenario in the multiscale space. Before it is learnt, it tests the reduction."""
        snapshots, record, tolerance = self.snapshots, Record(), self._tolerance
        try:
            with plan.coefficients():
                fields = self.in_multiscale_space(plan, record)
        except SolverError as error:
            warn(snapshots.comm, f"scenario {plan.label} failed: {error}")
            return record
        is_of_use = plan.is_reducible and record.kept_functions and record.indicator <= tolerance
        if not (is_of_use and self._can_learn):
            return record
        split, size = snapshots.split(record, fields), np.sqrt(snapshots.energy(fields))
        is_foreseen = snapshots.energy(split[1]) <= (_FORESEEN * tolerance * size) ** 2
        is_time = self.trained >= _FIRST_MEMBERS if plan.is_member else is_foreseen and self.trained
        if is_time and self.reduction is None and len(snapshots.basis):
            self._train(plans)
        if self.reduction is not None and size and (self._covers(plan) or not self._is_stale):
            self._try(plan, record, fields, size)
        snapshots.learn(record, split, plan.features, size, _STORED * tolerance)
        self.calibration.learn(record, self.trained)
        self._rounds.clear()
        return record

    def _try(self, plan: Plan, exact: Record, fields: Floats, size: float) -> None:
        snapshots, calibration = self.snapshots, self.calibration
        ((record, _),) = self._reduced_runs([plan])
        if record.indicator < np.inf:
            error = float(np.sqrt(snapshots.energy(snapshots.fields(record) - fields)) / size)
            trial = Trial(error, record.indicator, calibration.outputs.error(record, exact))
            calibration.add(trial, of_member=plan.is_member)

    def _train(self, plans: Sequence[Plan]) -> None:
        sweep, snapshots = self._sweep, self.snapshots
        if self._is_stale:
            self.reduction, self.reduced_from = None, len(snapshots.runs)
            modes = PodBasis.of(snapshots, self._tolerance)
            members = dict.fromkeys(plan.coefficients for plan in plans if plan.is_reducible)
            trainer = Trainer(sweep, snapshots, modes, list(members) or [nullcontext])
            samples = trainer.samples(self.doublings)
            self.reduction = Reduction(
                sweep, snapshots, modes, samples, snapshots.ranges(), self._tolerance
            )
