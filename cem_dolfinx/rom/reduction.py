"""A trained reduced model, which one rank can run alone."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
import ufl

from cem_dolfinx.accuracy.estimate import relative
from cem_dolfinx.arrays import Floats
from cem_dolfinx.errors import SolverError
from cem_dolfinx.kernels.integrals import CompiledForm
from cem_dolfinx.parallel import summed
from cem_dolfinx.rom.equation import ModeSpace, Readings, SampledEquation
from cem_dolfinx.rom.sample import Sample, SampledForm
from cem_dolfinx.rom.snapshots import Ranges, Snapshots
from cem_dolfinx.rom.sweep import Record, Scenario, Sweep
from cem_dolfinx.rom.training import PodBasis, Samples
from cem_dolfinx.solve.steps.convergence import Tolerances
from cem_dolfinx.solve.steps.nonlinear import NewtonStepper
from cem_dolfinx.solve.steps.stepper import Discrete, Solved

_NEWTON_SHARE = 0.1  # of the tolerance
_WEAK_SHARE = 0.3  # of the modes: the last ones, whose use foretells what no mode holds
_CHECKS = 8  # steps of a run that the larger sample checks


class Reduction:
    """Construction is collective; `run` is not, and touches no array of the mesh."""

    def __init__(
        self,
        sweep: Sweep,
        snapshots: Snapshots,
        modes: PodBasis,
        samples: Samples,
        ranges: Ranges,
        tolerance: float,
    ) -> None:
        self.modes, self.samples, self.ranges, self._sweep = modes, samples, ranges, sweep
        self._tolerances = Tolerances.within(_NEWTON_SHARE * tolerance, conserving=False)
        readings = Readings(sweep, modes.rows)
        solved, checked = (
            SampledForm(
                sweep.form, sample, sweep.states, modes.rows, derivative, snapshots.storage_type
            )
            for sample, derivative in (
                (samples.solved, sweep.equation.derivative),
                (samples.checked, None),
            )
        )
        self._equation, self._check = (
            SampledEquation(sweep, f, readings) for f in (solved, checked)
        )
        start = modes.fixed_in_modes[snapshots.lift_count]
        if sweep.grid is None:  # a steady solve starts from the mean of the solutions
            start = np.mean(
                [modes.coordinates(r.coordinates, r.boundaries) for r in snapshots.runs], axis=0
            )[0, : modes.count]
        shapes = sweep.equation.loading.shapes.shape[1]
        lift_sizes = modes.norms[: snapshots.lift_count]
        self._space = ModeSpace(start, lift_sizes, modes.size, sweep.boundary_factors, shapes)
        pairs = zip(sweep.outputs.values(), samples.outputs, strict=True)
        self._outputs = [self._output(form, sample) for form, sample in pairs]
        self._energy = modes.energy_matrix()

    def run(self, scenario: Scenario) -> Record:
        """The record's indicator is not calibrated yet. It is infinite if Newton's method fails."""
        sweep, modes, space = self._sweep, self.modes, cast(Any, self._space)
        discrete = Discrete(cast(Any, self._equation), space, space, lambda: None)
        stepper = NewtonStepper(
            discrete, np.zeros(modes.size), None, "cem_reduced_", {}, self._tolerances
        )
        stepper.continue_from(modes.initial(), sweep.first_durations(), held=False)
        every, misses, record, solutions = -(-sweep.steps // _CHECKS), [], Record(), []
        past: list[Floats] = []

        def solve(length: float | None, number: int) -> Solved:
            try:
                solved = stepper.solve(length)
            except SolverError:
                stepper.discard()
                raise
            past[:], durations = stepper.past()
            if (sweep.steps - number) % every == 0:
                self._check.set_past(past, [length or 0.0, *durations])
                misses.append(stepper.solve_jacobian(self._check.residual_at(stepper.x, {}), 0.0))
            stepper.accept()
            return solved

        try:
            with np.errstate(all="ignore"):
                for parts in sweep.march(scenario, solve):
                    solutions.append(stepper.x)
                    outputs = [output([stepper.x, *past]) for output in self._outputs]
                    record.add(parts, np.array(outputs), sweep)
        except SolverError:
            return record
        x = np.array(solutions)
        weak = x * self._space.unknowns
        weak[:, : modes.count - max(int(_WEAK_SHARE * modes.count), 1)] = 0.0
        size, unseen, missed = map(self.mean_energy, (x, weak, np.array(misses)))
        record.indicator = relative(unseen * (modes.count > 2) + missed, size)
        record.sample_error = relative(missed, size)
        record.coordinates, record.is_reduced = x[:, : modes.count] @ modes.vectors, True
        return record

    def mean_energy(self, x: Floats) -> float:
        return abs(float(np.sum(x * (x @ self._energy)))) / len(x)

    def _output(self, form: CompiledForm, sample: Sample | None) -> Callable[[list[Floats]], float]:
        sweep, u = self._sweep, self._sweep.equation.u
        if sample is None:
            u.x.array[:] = 0.0
            offset = summed(sweep.equation.comm, form.assemble_scalar())
            slope = CompiledForm(ufl.derivative(form.source, u), sweep.equation.compiler)
            row = self.modes.tested(slope.assemble_vector()[None])[0]
            return lambda states: float(offset + row @ states[0])
        sampled = SampledForm(form, sample, sweep.states, self.modes.rows)

        def value(states: list[Floats]) -> float:
            for which, x in enumerate(states[: len(sweep.states)]):
                sampled.set_state(which, x)
            return sampled.scalar()

        return value
