"""The members of an ensemble: running them, and judging the result."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from cem_dolfinx.arrays import Floats
from cem_dolfinx.errors import InputError, SolverError
from cem_dolfinx.parallel import warn
from cem_dolfinx.progress import Progress
from cem_dolfinx.study.simulator import Rows, Simulator, Steps, Variant

POOR_AGREEMENT = 0.01  # of the range of the pressures, or of the rates
_BATCH = 64  # or more; a kill loses the batch that is under way


@dataclass
class Members:
    """Those that were run to the end. `curves` are on the model's own steps."""

    asked: int
    numbers: list[int] = field(default_factory=list)
    curves: list[Floats] = field(default_factory=list)
    failures: dict[int, str] = field(default_factory=dict)
    warnings: dict[int, str] = field(default_factory=dict)

    def add(self, number: int, curves: Floats, warnings: Sequence[str]) -> None:
        self.numbers.append(number)
        self.curves.append(curves)
        if warnings:
            self.warnings[number] = warnings[0]

    def summary(self, simulator: Simulator) -> dict[str, object]:
        """Warns of what went wrong. Members are counted from 1 for the user."""
        for found, verb in ((self.failures, "are left out"), (self.warnings, "gave a warning")):
            if found:
                first = min(found)
                count = f"{len(found)} of {self.asked} members"
                warn(simulator.comm, f"{count} {verb}. Member {first + 1}: {found[first]}")
        return {
            "members": len(self.numbers),
            "failed_members": [number + 1 for number in sorted(self.failures)],
        }


def prior_variant(simulator: Simulator, number: int) -> Variant:
    inputs = simulator.inputs
    drawn = inputs.parameters.prior.draw(inputs.file.seed, number)
    return Variant(drawn, number if inputs.has_realisations else None)


def require_prior(simulator: Simulator) -> None:
    inputs = simulator.inputs
    if not (inputs.parameters.count or inputs.has_realisations):
        raise InputError(f"{inputs.path}: members need [[parameters]] or [realisations]")
    if not inputs.members:
        raise InputError(f"{inputs.path}: members: this needs 1 or more")


def run_prior(simulator: Simulator, progress: Progress) -> Members:
    count, tolerance = simulator.inputs.members, simulator.inputs.file.reduced_tolerance
    members = Members(count)
    for batch in np.array_split(np.arange(count), max(count // _BATCH, 1) if tolerance else count):
        progress("members", int(batch[0]), count)
        try:
            if tolerance:
                _add_reduced(members, simulator, batch.tolist(), tolerance)
            else:
                _add_one(members, simulator, int(batch[0]))
        except SolverError as error:
            members.failures |= dict.fromkeys(batch.tolist(), str(error))
    progress("members", count, count)
    if not members.numbers:
        raise SolverError(f"every member failed. The first: {members.failures[0]}")
    return members


def _add_one(members: Members, simulator: Simulator, number: int) -> None:
    steps = Steps(simulator.inputs.case.model)
    run = simulator.simulation(prior_variant(simulator, number), steps, simulator.method)
    members.add(number, run.curves(), run.warnings)


def _add_reduced(
    members: Members, simulator: Simulator, numbers: list[int], tolerance: float
) -> None:
    variants = (prior_variant(simulator, number) for number in numbers)
    key, names = (simulator.inputs.file.seed, numbers), [f"member {n + 1}" for n in numbers]
    found, note = simulator.reduced(key, variants, names, tolerance)
    for message in note.splitlines():
        warn(simulator.comm, message)
    for number, curves in zip(numbers, found, strict=True):
        if np.isinf(curves).any():
            members.failures[number] = "its run failed"
        else:
            members.add(number, curves, ())


def outermost(members: Members, rows: Rows) -> int:
    """The place of the member that is farthest from the median, so the hardest to get right."""
    centre = np.median(members.curves, axis=0)
    return int(np.argmax([disagreement(rows, curves, centre) for curves in members.curves]))


def judged(simulator: Simulator, error: float) -> dict[str, float]:
    """The summary's entry for the outermost member's `disagreement` with a fine run."""
    if error > max(POOR_AGREEMENT, simulator.inputs.file.reduced_tolerance or 0):
        warn(
            simulator.comm,
            f"the outermost member is off by {error:.1%} of the range from its run on the fine "
            'grid. Set multiscale.tolerance, or method = "fine" in the study.',
        )
    return {"member_error": error}


def disagreement(rows: Rows, curves: Floats, reference: Floats) -> float:
    """The largest difference, over the range of all pressures or over the largest rate."""
    found = [0.0]
    for chosen, is_rate in ((rows.pressure, False), (rows.mean_rate, True)):
        ours, theirs = (each[list(chosen.values())].ravel() for each in (curves, reference))
        if (known := np.isfinite(ours - theirs)).any():
            size = np.abs(theirs[known]).max() if is_rate else np.ptp(theirs[known])
            found.append(np.abs(ours - theirs)[known].max() / size if size else 0.0)
    return float(max(found))
