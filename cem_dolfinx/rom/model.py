"""A reduced model that trains itself on the scenarios that it is given."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np
import ufl

from cem_dolfinx.arrays import Floats
from cem_dolfinx.errors import InputError, require_fraction
from cem_dolfinx.names import as_path, labels_of
from cem_dolfinx.parallel import single_threaded, warn
from cem_dolfinx.progress import Progress, silent
from cem_dolfinx.rom import storage
from cem_dolfinx.rom.indicator import Calibration, Outputs
from cem_dolfinx.rom.learner import Learner
from cem_dolfinx.rom.plan import plan_of
from cem_dolfinx.rom.results import ScenarioResults
from cem_dolfinx.rom.scenario import Scenario, readable_again
from cem_dolfinx.rom.sweep import Record, Sweep
from cem_dolfinx.solve.problem import MultiscaleProblem
from cem_dolfinx.solve.space import MultiscaleSpace, fingerprint_of
from cem_dolfinx.solve.transient import TransientProblem


class ReducedModel:
    """Runs many scenarios of a problem on a few modes and a few weighted cells and facets.

    Each reduced run is checked on the whole mesh. What the checks find teaches the model. A
    scenario whose indicator stays above the tolerance is run in the multiscale space instead, and
    teaches it too. What one call has learnt serves the next. Everything is collective.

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
        judged = Outputs(len(self._sweep.outputs), loading_groups)
        with single_threaded(), self._sweep.leaving_no_trace():
            self._learner = Learner(self._sweep, Calibration(tolerance, judged), tolerance)
            if load_from is not None:
                self._load(as_path(load_from))

    @property
    def trained(self) -> int:
        return self._learner.trained

    @property
    def modes(self) -> int:
        return self._learner.modes

    @property
    def sampled(self) -> int:
        reduction = self._learner.reduction
        return len(reduction.samples.solved.names) if reduction else 0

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
        sweep, learner, snapshots = self._sweep, self._learner, self._learner.snapshots
        given = readable_again(snapshots.comm, scenarios)
        labels = labels_of(names, len(given))
        breaks = None if breaks is None else list(breaks)

        def learnt() -> object:
            return len(snapshots.runs), learner.reduced_from, learner.doublings

        def tell(done: int) -> None:
            saver.save_if_due()
            progress("Scenarios", done, len(plans))

        saver = storage.Saver(snapshots.comm, save_to, self.save, learnt)
        with single_threaded(), sweep.leaving_no_trace():
            plans = [
                plan_of(sweep, given, number, label, breaks) for number, label in enumerate(labels)
            ]
            ordered = learner.answer(plans, tell)
        saver.save()
        if poor := [
            n for n, record in enumerate(ordered) if not record.indicator <= self.tolerance
        ]:
            warn(
                snapshots.comm,
                f"{len(poor)} of {len(given)} scenarios failed or are above the tolerance, in the "
                f"multiscale space too; the first is scenario {labels[poor[0]]}. See their "
                "indicators.",
            )

        if (
            sweep.control
            and (worst := max((r.time_error or 0 for r in ordered), default=0))
            > sweep.control.tolerance
        ):
            warn(
                snapshots.comm,
                f"the time tolerance {sweep.control.tolerance:g} was not met: the estimate of the "
                f"error in time is up to {worst:.2g}. Give shorter steps, or a smaller tolerance.",
            )

        def field(scenario: int, step: int) -> Floats:
            if ordered[scenario].coordinates is not None:
                return snapshots.fields(ordered[scenario], step)
            return np.asarray(run_again(scenario % len(plans))[step])

        @lru_cache(maxsize=1)
        def run_again(scenario: int) -> Floats:
            with single_threaded(), sweep.leaving_no_trace(), plans[scenario].coefficients():
                return learner.in_multiscale_space(plans[scenario], Record())

        return ScenarioResults(sweep, ordered, field)

    def save(self, path: str | Path) -> None:
        """Write all that has been learnt to one file, or in place of an earlier model."""
        learner, about = (
            self._learner,
            {"fingerprint": self._fingerprint, "tolerance": self.tolerance},
        )
        about |= {"reduced_from": learner.reduced_from, "doublings": learner.doublings}
        about |= {"corrects_sample": learner.corrects_sample}
        about |= learner.calibration.state()
        with single_threaded(), self._sweep.leaving_no_trace():
            storage.save(as_path(path), self._sweep, learner.snapshots, learner.reduction, about)

    def _load(self, path: Path) -> None:
        learner = self._learner
        learner.reduction, about = storage.load(
            path, self._sweep, learner.snapshots, self._fingerprint, self.tolerance
        )
        if about["tolerance"] > self.tolerance:
            raise InputError(
                f"the reduced model in {path} was trained for a tolerance of "
                f"{about['tolerance']:g}, and cannot meet {self.tolerance:g}. Name another file."
            )
        learner.calibration.restore(about)
        learner.corrects_sample = about.get("corrects_sample", False)
        learner.reduced_from, learner.doublings = about["reduced_from"], about.get("doublings", 0)
