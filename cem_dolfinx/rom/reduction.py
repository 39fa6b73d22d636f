"""A trained reduced model, which one rank can run alone."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np
import ufl

from cem_dolfinx.arrays import Floats
from cem_dolfinx.errors import SolverError
from cem_dolfinx.kernels.integrals import CompiledForm
from cem_dolfinx.parallel import summed
from cem_dolfinx.rom.check import OnWholeMesh, State
from cem_dolfinx.rom.equation import Defect, ModeSpace, Readings, SampledEquation
from cem_dolfinx.rom.sample import Sample, SampledForm
from cem_dolfinx.rom.snapshots import Ranges, Snapshots
from cem_dolfinx.rom.sweep import Record, Sweep, Update
from cem_dolfinx.rom.training import PodBasis, Samples
from cem_dolfinx.solve.steps.convergence import Tolerances
from cem_dolfinx.solve.steps.nonlinear import NewtonStepper
from cem_dolfinx.solve.steps.response import Response
from cem_dolfinx.solve.steps.stepper import Discrete, Past, Solved

_NEWTON_SHARE = 0.1  # of the tolerance
_CORRECTED = 50.0  # times Newton's: a correction so small, 1.5 times the tolerance, is the last
_MOST_CORRECTIONS = 5
_SAME_SLOPES = 3.0  # the defect's serve durations within this factor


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
        derivative, dtype = sweep.equation.derivative, snapshots.storage_type
        form = SampledForm(sweep.form, samples.solved, sweep.states, modes.rows, derivative, dtype)
        self._equation = SampledEquation(sweep, form, Readings(sweep, modes.rows), modes.products())
        start = modes.fixed_in_modes[snapshots.lift_count]
        if sweep.grid is None:  # a steady solve starts from the mean of the solutions
            start = np.mean(
                [modes.coordinates(r.coordinates, r.boundaries) for r in snapshots.runs], axis=0
            )[0, : modes.count]
        self.start = np.concatenate([start, np.zeros(modes.size - modes.count)])
        shapes = sweep.equation.loading.shapes.shape[1]
        lift_sizes = modes.norms[: snapshots.lift_count]
        self._space = ModeSpace(start, lift_sizes, modes.size, sweep.boundary_factors, shapes)
        pairs = zip(sweep.outputs.values(), samples.outputs, strict=True)
        self._outputs = [
            _AffineOutput(sweep, form, modes)
            if sample is None
            else _SampledOutput(sweep, form, modes, sample)
            for form, sample in pairs
        ]

    def read_functions(self) -> None:
        """Take the present values of the forms' Functions. Collective."""
        form = self._equation.form
        form.set_functions(form.read_functions())
        for output in self._outputs:
            output.read_functions()

    def run(
        self, scenario: Update, record: Record, whole: OnWholeMesh | None = None
    ) -> tuple[Record, list[State]]:
        """Fill a record, and give the state of each step's end; none if Newton's method fails.

        With the `whole` mesh, each solve is corrected for what the sample misses.
        """
        sweep, modes = self._sweep, self.modes
        stepping = _ReducedStepping(sweep, modes, self._equation, self._space, self._tolerances)
        stepping.whole, self._equation.defect = whole, None
        states = stepping.states
        try:
            with np.errstate(all="ignore"):
                for number, parts in enumerate(sweep.march(scenario, stepping, record), 1):
                    outputs = [output.at(states[number].coordinates) for output in self._outputs]
                    record.add(parts, np.array(outputs), sweep)
        except SolverError:
            return record, []
        x = np.array([state.coordinates[0] for state in states.values()])
        record.size = modes.mean_energy(x)
        record.coordinates, record.is_reduced = x[:, : modes.count] @ modes.vectors, True
        return record, list(states.values())


class _ReducedStepping:
    """Solves the stages of one run for the time loop. `states` has each step's last solve."""

    def __init__(
        self,
        sweep: Sweep,
        modes: PodBasis,
        equation: SampledEquation,
        space: ModeSpace,
        tolerances: Tolerances,
    ) -> None:
        self._sweep, self._equation, self._space = sweep, equation, space
        self.whole: OnWholeMesh | None = None
        self._sloped_at = 0.0  # the duration for which the defect has its slopes
        self._goal = _CORRECTED * tolerances.change
        self.has_loading, self.states = sweep.equation.has_loading, dict[int, State]()
        discrete = Discrete(cast(Any, equation), cast(Any, space), space, lambda: None)
        self._stepper = stepper = NewtonStepper(
            discrete, np.zeros(modes.size), None, "cem_reduced_", {}, tolerances
        )
        stepper.continue_from(*sweep.starting_from(modes.initial()), held=False)
        stepper.origin = modes.initial()[0]

    def take(
        self, duration: float, number: int, carry: float, inspect: Callable[[Response], None] | None
    ) -> Solved:
        stepper = self._stepper
        try:
            solved, state = self._solved(duration, number, carry)
            for count in range(_MOST_CORRECTIONS if self.whole else 0):
                before = stepper.x
                self._correct(state, duration or 1.0)
                solved, state = self._solved(duration, number, carry)
                if np.linalg.norm(stepper.x - before) <= self._goal * np.linalg.norm(stepper.x):
                    break
                if count + 1 == _MOST_CORRECTIONS:
                    raise SolverError("the whole mesh's corrections do not settle")
        except SolverError:
            stepper.discard()
            raise
        self.states[number] = state
        if inspect is not None:
            inspect(stepper.response(solved))
        stepper.accept()
        return solved

    def _solved(self, duration: float, number: int, carry: float) -> tuple[Solved, State]:
        stepper, equation, space = self._stepper, self._equation, self._space
        return stepper.solve(duration, carry), State(
            number - 1,
            np.vstack([stepper.x, equation.form.coordinates[1:]]),
            self._sweep.constant_values(),
            carry,
            equation.loading.amplitudes(stepper.readings),
            space.last_jacobian or space.jacobian(partial(equation.jacobian, stepper.x)),
        )

    def _correct(self, state: State, duration: float) -> None:
        """Defect correction: make the sample's residual that of the whole mesh, at this state."""
        assert self.whole is not None
        equation, x, unknowns = self._equation, state.coordinates[0], self._space.unknowns
        last, equation.defect = equation.defect, None
        value = self.whole(state, False) - equation.residual(x, state.amplitudes)
        if last and 1 / _SAME_SLOPES < self._sloped_at / duration < _SAME_SLOPES:
            equation.defect = Defect(x, value * unknowns, last.slopes)
        else:
            slopes = (self.whole(state, True) - equation.form.matrix()) * unknowns[:, None]
            equation.defect, self._sloped_at = Defect(x, value * unknowns, slopes), duration
            self._stepper.relinearise()
        if not np.isfinite(value).all():
            raise SolverError("the residual is not finite")

    def past(self) -> Past:
        return self._stepper.snapshot()

    def mark(self) -> Callable[[], None]:
        return partial(self._stepper.resume, self.past())


class _AffineOutput:
    """A row times the coordinates, plus a number. All but `at` is collective."""

    def __init__(self, sweep: Sweep, form: CompiledForm, modes: PodBasis) -> None:
        self._form, self._modes, self._equation = form, modes, sweep.equation
        derivative = ufl.derivative(form.source, sweep.equation.u)
        self._slope = CompiledForm(derivative, sweep.equation.compiler)
        self._assemble()

    def read_functions(self) -> None:
        if any(function is not self._equation.u for function in self._form.functions):
            self._assemble()

    def at(self, states: Floats) -> float:
        return float(self._offset + self._row @ states[0])

    def _assemble(self) -> None:
        self._equation.u.x.array[:] = 0.0
        self._offset = summed(self._equation.comm, self._form.assemble_scalar())
        self._row = self._modes.tested(self._slope.assemble_vector()[None])[0]


class _SampledOutput:
    def __init__(self, sweep: Sweep, form: CompiledForm, modes: PodBasis, sample: Sample) -> None:
        self._form = SampledForm(form, sample, sweep.states, modes.rows)

    def read_functions(self) -> None:
        self._form.set_functions(self._form.read_functions())

    def at(self, states: Floats) -> float:
        for which, x in enumerate(states):
            self._form.set_state(which, x)
        return self._form.scalar()
