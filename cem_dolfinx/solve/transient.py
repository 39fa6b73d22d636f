"""A problem that owns its time loop."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
import ufl
from dolfinx import fem

from cem_dolfinx.accuracy.estimate import Accuracy, State
from cem_dolfinx.arrays import Floats, Indices, Sparse
from cem_dolfinx.errors import InputError, SolverError
from cem_dolfinx.kernels.integrals import assign
from cem_dolfinx.messages import from_root
from cem_dolfinx.parallel import largest, single_threaded, summed, warn
from cem_dolfinx.progress import Progress, silent
from cem_dolfinx.solve.adjoint.backward import Backward, check_parameters
from cem_dolfinx.solve.adjoint.history import RepeatableUpdate, back_through, left_as_they_are
from cem_dolfinx.solve.candidates import CandidateResponses, Controls, candidate_responses
from cem_dolfinx.solve.diagnosis import ADVICE, complaint, warn_of_rounding
from cem_dolfinx.solve.driver import Driver, Settings
from cem_dolfinx.solve.loading import LinearModel, Loading
from cem_dolfinx.solve.nodal_laws import NodalLaws
from cem_dolfinx.solve.pilot import PilotRun, plain
from cem_dolfinx.solve.setup import Setup, Space
from cem_dolfinx.solve.space import MultiscaleSpace, advice_on_modes, offline_of
from cem_dolfinx.solve.state import StateExchange
from cem_dolfinx.solve.steps.equation import Equation
from cem_dolfinx.solve.steps.linear import LinearStepper
from cem_dolfinx.solve.steps.options import split_options
from cem_dolfinx.solve.steps.stages import check_time_terms
from cem_dolfinx.solve.time.grid import TimeGrid, TimeStep
from cem_dolfinx.solve.time.loop import TimeControl, TimeLoop, Update
from cem_dolfinx.solve.time.trajectory import Solve, Trajectory

_STATE_VERSION = 2


class TransientProblem:
    """Steps of F(u, previous; v) = 0, in a multiscale space or on the fine grid.

    A step that Newton's method cannot take is halved, up to eight times. After the last step, a
    poor estimate gives a warning. Construction and every method are collective.

    Attributes:
        step: The number of steps done.
        estimated_error: As `Accuracy.estimate`, after the last step or a call of `accuracy`.
    """

    step: int
    estimated_error: float | None
    _driver: Driver
    _grid: TimeGrid
    _failure: str | None
    _has_warned: bool

    def __init__(
        self,
        F: ufl.Form | None,
        u: fem.Function,
        space: Space,
        *,
        steps: Sequence[float],
        previous: fem.Function | Sequence[fem.Function] = (),
        dt: fem.Constant | Sequence[fem.Constant] = (),
        update: Update | None = None,
        breaks: Iterable[float] = (),
        outputs: Mapping[str, ufl.Form] | None = None,
        bcs: Sequence[fem.DirichletBC] | None = None,
        J: ufl.Form | None = None,
        tolerance: float | None = None,
        time_tolerance: float | None = None,
        step_limits: Sequence[tuple[float, float]] = (),
        corrector_tolerance: float | None = 0.01,
        estimate: bool | Literal["sampled"] = True,
        bulk: float = 0.8,
        loading: Loading | None = None,
        linear: LinearModel | None = None,
        nodal_laws: NodalLaws | None = None,
        advice: str = ADVICE,
        dof_numbers: Indices | None = None,
        petsc_options_prefix: str = "cem_",
        petsc_options: Mapping[str, Any] | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
        progress: Progress = silent,
    ) -> None:
        """Compile the forms, and give the space the loading's correctors.

        Args:
            F: The residual of one step; or `None` if `linear` is the equation.
            u: The unknown. It holds the initial state, and then each step's solution.
            space: A `MultiscaleSpace` or a `FineGrid` on the function space of `u`.
            steps: The size of each step. Time starts at 0.
            previous: The functions in F that hold the last states, the newest first. The first is
                set from `u`; any others must hold the states before the initial one.
            dt: The Constant in F that holds the step's size; or, for a scheme with several previous
                states, those that hold the sizes of this step and of the earlier ones.
            update: Called with the start and the end of a step, or of a part of one, before it is
                solved. It sets constants, functions, boundary values and the loading.
            breaks: Times at which the data jumps. A step is split there.
            outputs: Functionals of `u` by name, to evaluate after each step.
            bcs: As for `MultiscaleProblem`, like `J`, the two tolerances and the last options.
            time_tolerance: Divide the steps until the error in time is below this part of the
                solution's change, or of the range of the loading's outputs. F must be a step of
                backward Euler, with its data taken at the end. `None` takes the steps as given.
            step_limits: With a `time_tolerance`: times, each with the longest sub-step from there.
            estimate: "sampled" checks a few steps only, and `False` none. Neither adds correctors.
            bulk: The part of a linear model's squared estimate that a pass of enrichment marks.
            loading: Loads and boundary values that are not in F.
            linear: The linear model that F is, or is near to. It chooses the local estimator.
            nodal_laws: A cheaper way to F.
            advice: The end of the warning of a poor estimate.
            dof_numbers: For each owned dof, a number that orders the fields of `state`.
            progress: As for `MultiscaleSpace`.
        """
        previous = [previous] if isinstance(previous, fem.Function) else list(previous)
        sizes = [dt] if isinstance(dt, fem.Constant) else list(dt)
        check_time_terms(F, u, previous, sizes, linear)
        self.u, self.space, self._advice, self._dof_numbers = u, space, advice, dof_numbers
        grid = TimeGrid(steps, breaks, even=len(previous) > len(sizes))
        control = None if time_tolerance is None else TimeControl(time_tolerance, step_limits)
        if control and len(previous) > 1:
            raise InputError(
                "time_tolerance: F must be a step of backward Euler, with one `previous`"
            )
        snes, ksp = split_options(petsc_options, multiscale=isinstance(space, MultiscaleSpace))
        settings = Settings(
            tolerance=tolerance,
            corrector_tolerance=corrector_tolerance,
            estimate=estimate,
            bulk=bulk,
            thrifty=True,
            prefix=petsc_options_prefix,
            snes_options=snes,
        )
        compiler = {
            "form_compiler_options": dict(form_compiler_options or {}),
            "jit_options": dict(jit_options or {}),
        }
        equation = Equation(
            F,
            u,
            J,
            compiler,
            previous=previous,
            step_sizes=sizes,
            loading=loading,
            linear=linear,
            nodal_laws=nodal_laws,
            staged=control is not None,
        )
        self._outputs = equation.functionals(outputs or {})
        self._initial = [f.x.array[: equation.size].copy() for f in (u, *previous[1:])]
        self._initial *= 2 if control and F is not None else 1
        with single_threaded():
            setup = Setup(
                equation,
                space,
                bcs,
                initial=self._initial[0],
                durations=[parts[-1][1] for parts in grid.parts],
                pilot=_pilot(grid, update),
                may_enrich=tolerance is not None,
                prefix=petsc_options_prefix,
                ksp_options=ksp,
                progress=progress,
            )
            self._begin(setup, settings, grid, update, control)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.destroy()

    def destroy(self) -> None:
        """Free the PETSc objects, also of restarted problems. The space is left to its owner."""
        self._driver.stepper.destroy()
        self._driver.setup.destroy()

    @property
    def time(self) -> float:
        return self._grid.times[self.step]

    @property
    def time_error(self) -> float | None:
        """The estimate of what `time_tolerance` bounds. A run with a loading makes it without one
        too, unless it is not to `estimate` anything."""
        return self._loop.error.so_far if self._loop.error else None

    @property
    def time_tolerance(self) -> float | None:
        """The one in force. A restored run keeps that with which it began."""
        return self._loop.control.tolerance if self._loop.control else None

    @property
    def dimension(self) -> int:
        """The unknowns of a multiscale run, with the functions that it has added."""
        with self._driver.turn():
            trial = self._driver.stepper.trial
            unknowns = trial.unknowns.astype(float)
            return int(trial.inner(unknowns, unknowns))

    @property
    def check_seconds(self) -> float:
        """This rank's time for the sampled check of a linear model."""
        return self._driver.check_clock.local_seconds

    def advance(self) -> TimeStep:
        """Take the next step. A form's solution is then in `u`; otherwise call `solution`."""
        if self._failure is not None:
            raise SolverError(f"the run has failed already: {self._failure}")
        if self.step == len(self._grid.sizes):
            raise InputError(f"the run has taken all its {self.step} steps")
        driver, number = self._driver, self.step + 1
        with single_threaded():
            try:
                parts = self._loop.advance(number)
            except SolverError as error:
                self._failure = str(error)
                raise
            finally:
                if self._outputs or driver.setup.equation.has_form:
                    self.solution()
        self.step = number
        comm = self.u.function_space.mesh.comm
        own = [form.assemble_scalar() for form in self._outputs.values()]
        values = own and summed(comm, own).tolist()
        if not self._has_warned:
            self._has_warned = warn_of_rounding(comm, max(s.unresolved for _, s in parts))
        if number == len(self._grid.sizes):
            self.accuracy()
            self._warn_of_time_error()
        return TimeStep(
            number,
            self.time,
            sum(solved.iterations for _, solved in parts),
            dict(zip(self._outputs, values, strict=True)),
            [(length, solved.outputs) for length, solved in parts],
            len(parts) // self._loop.stages,
            driver.stepper.regime.copy(),
            np.sum([length * solved.storing for length, solved in parts], axis=0),
        )

    def finish(self) -> list[TimeStep]:
        """Take all the remaining steps."""
        return [self.advance() for _ in range(self.step, len(self._grid.sizes))]

    def solution(self) -> fem.Function:
        """Put the accepted state into `u`, and return that."""
        with self._driver.turn():
            assign(self.u, self._driver.stepper.past()[0][0])
        return self.u

    def accuracy(self) -> Accuracy | None:
        """The estimate so far, with a warning if it is poor; `None` if the run makes none."""
        driver = self._driver
        if driver.estimate is None or driver.setup.galerkin is None:
            return None
        with single_threaded():
            errors = driver.estimate.errors()
        self.estimated_error, layout = errors.total, driver.setup.galerkin.layout
        advice = advice_on_modes(self.space) + self._advice
        message = complaint(errors.total, driver.settings.tolerance, advice)
        if message is not None:
            warn(layout.comm, message)
        indicators = None
        if errors.on_blocks is not None:
            blocks, places = np.unique(layout.labels, return_inverse=True)
            indicators = np.sqrt(from_root(layout.comm, errors.on_blocks, blocks))[places]
        return Accuracy(errors.total, errors.localisation, indicators, list(driver.passes))

    def restarted(
        self,
        *,
        steps: Sequence[float] | None = None,
        update: Update | None = None,
        breaks: Iterable[float] | None = None,
        estimate: bool | Literal["sampled"] | None = None,
        copies: int | None = None,
    ) -> Self:
        """A new run from the initial state, which shares this one's set-up and its forms.

        What is not given stays as it is. A linear model in a multiscale space can run as several
        `copies` at once, unchecked: its loading then has a column of numbers for each.
        """
        driver, other = self._driver, copy.copy(self)
        settings = driver.settings
        settings = replace(settings, estimate=settings.estimate if estimate is None else estimate)
        setup = driver.setup if driver.setup.is_current else driver.setup.renewed()
        if copies is not None:
            has_tolerance = settings.tolerance or self.time_tolerance
            if setup.equation.has_form or setup.galerkin is None or has_tolerance:
                raise InputError("copies: they need a multiscale linear model with no tolerance")
            settings = replace(settings, estimate=False)
        with single_threaded():
            grid = self._grid.changed(steps=steps, breaks=breaks)
            other._begin(setup, settings, grid, update or self._update, self._loop.control)
        if copies is not None:
            assert isinstance(other._driver.stepper, LinearStepper)
            other._driver.stepper.repeat(copies)
        return other

    def gradient(
        self, objective: ufl.Form, parameters: Sequence[fem.Function | fem.Constant]
    ) -> tuple[float, list[Floats]]:
        """The sum of a functional at the ends of the steps, and its derivative by each parameter.

        It makes its own run from the initial state that the problem was made with, for which `u`
        stands among the parameters. Otherwise as `MultiscaleProblem.gradient`. What `update` sets
        counts as given, and not as a function of the solution.
        """
        setup = self._driver.setup
        with single_threaded(), left_as_they_are([self.u, *setup.equation.previous]):
            check_parameters(setup, parameters, objective)
            update = self._update and RepeatableUpdate(self._update, setup, objective)
            run = self.restarted(update=update)
            try:
                run.finish()
                if update:
                    update.is_recording = False
                assert run._loop.trajectory is not None
                with Backward(run._driver, parameters, objective) as backward:
                    back_through(run._loop.trajectory, run.step, backward, run._driver, update)
                    derivatives = backward.finish(run.estimated_error)
            finally:
                run._driver.stepper.destroy()
        return backward.value, derivatives

    def output_gradient(
        self,
        means: Floats,
        ends: Floats,
        parameters: Sequence[fem.Function | fem.Constant],
        *,
        run: "TransientProblem | None" = None,
    ) -> tuple[list[Floats], Floats]:
        """The gradient of a weighted sum of the loading's outputs, in the steps that were taken.

        Args:
            means: [step, output]: the weights of each step's means.
            ends: Those of the outputs at its end.
            parameters: As for `gradient`.
            run: A problem that has solved the same equations, in this one's place.

        Returns:
            The derivatives by the parameters; and, up to the last step that has a weight, those by
            the loading's own in each step.
        """
        run, sizes = run or self, self._grid.sizes
        steps = len(np.trim_zeros(np.hstack([means, ends]).any(axis=1), "b"))
        if run._loop.trajectory is None:  # it was restored, or is a linear model
            run = self.restarted()
            for _ in range(steps):
                run.advance()
        trajectory, driver = run._loop.trajectory, run._driver
        if driver.setup.equation is not self._driver.setup.equation:
            driver = self._driver
        assert trajectory is not None

        def weights(solve: Solve, is_end: bool) -> Floats:
            step = solve.number - 1
            return np.asarray(means[step] * solve.weight / sizes[step] + is_end * ends[step])

        estimate = run._driver.estimate
        with single_threaded(), Backward(driver, parameters) as backward:
            own = back_through(trajectory, steps, backward, driver, self._update, weights)
            return backward.finish(estimate.errors().total if estimate else None), own

    def candidates(
        self,
        exchanges: Sparse,
        controls: Controls,
        *,
        breaks: Iterable[float] = (),
        progress: Progress = silent,
    ) -> CandidateResponses:
        """Run a linear model once for each candidate well, with that one added to it.

        Args:
            exchanges: Sparse, with a row for each owned dof. A column is a candidate's diagonal R,
                which gives the load R (its value - u).
            controls: Called like `update`. It gives which candidates hold their rate, the sum of
                that load; and for each the rate, or else the value.
            breaks: Further times at which a control jumps.
            progress: As for `MultiscaleSpace`.
        """
        run = self.restarted(breaks=[*self._grid.breaks, *breaks], estimate=False)
        setup, pilot = run._driver.setup, _pilot(run._grid, self._update)
        equation = setup.equation
        if equation.has_form or not (
            equation.has_loading and isinstance(self.space, MultiscaleSpace)
        ):
            raise InputError("candidates: they need a multiscale linear model with a loading")
        offline, boundary = offline_of(self.space), setup.discrete.boundary
        with single_threaded(), run._driver.turn(), plain(offline, equation, boundary) as discrete:
            steps = list(pilot.steps(offline, discrete, setup.start, self._initial[0]))
            found = candidate_responses(offline, discrete, steps, exchanges, controls, progress)
        return CandidateResponses(run._grid.parts, *found)

    def state(self, *, spread: bool = False) -> State | None:
        """On rank 0, plain arrays from which `restore` continues, on any number of ranks.

        If `spread`, every rank gets its own rows of "dof_numbers" and of each "field_" array.
        """
        with self._driver.turn():
            fields, shared = self._driver.state()
            own_fields, own_shared = self._loop.state(self._driver.stepper.to_field)
        shared |= own_shared | {"step": self.step, "version": _STATE_VERSION}
        return self._exchange.gather(fields | own_fields, shared, spread)

    def restore(self, state: State | None) -> None:
        """Continue a new run from rank 0's `state`. A spread one's rows may be on any ranks."""
        if self.step:
            raise InputError("only a run that has taken no step can be restored")
        fields, shared = self._exchange.scatter(state)
        if shared.get("version", _STATE_VERSION) > _STATE_VERSION:
            raise InputError("the state has a newer format than this release reads")
        if not 0 <= shared["step"] <= len(self._grid.sizes):
            raise InputError(f"the state is after step {shared['step']}, which this run has not")
        began_with = float(shared.get("time_tolerance", 0.0)) or None
        if began_with and not self.time_tolerance:
            raise InputError(f"the state is of a run with a time tolerance of {began_with:g}")
        if began_with != self.time_tolerance:
            steps = f"a time tolerance of {began_with:g}" if began_with else "undivided steps"
            warn(self.u.function_space.mesh.comm, f"the run goes on with {steps}, as it began")
        with self._driver.turn(), single_threaded():
            self._driver.restore(fields, shared)
            self._loop.restore(fields, shared, self._driver.stepper.from_field)
        self.step = int(shared["step"])
        self.solution()

    def _begin(
        self,
        setup: Setup,
        settings: Settings,
        grid: TimeGrid,
        update: Update | None,
        control: TimeControl | None,
    ) -> None:
        self._grid, self._update, self.step = grid, update, 0
        self.estimated_error, self._failure, self._has_warned = None, None, False
        before = [grid.parts[0][0][1]] * len(self._initial)
        settings, equation = replace(settings, steps=len(grid.sizes)), setup.equation
        self._driver = driver = Driver(setup, settings, list(self._initial), before)
        trajectory = None
        if equation.has_form:
            dofs = int(largest(equation.comm, equation.size))
            trajectory = Trajectory(driver.past(), dofs)
        is_euler = equation.has_loading and len(equation.previous) <= 1 + equation.is_staged
        estimates = is_euler and settings.estimate is not False
        self._loop = TimeLoop(
            grid, driver, update, control, estimates=estimates, trajectory=trajectory
        )

    def _warn_of_time_error(self) -> None:
        error, tolerance = self.time_error, self.time_tolerance
        if error and tolerance and error > tolerance:
            warn(
                self.u.function_space.mesh.comm,
                f"the time tolerance {tolerance:g} was not met: the estimate of the error in time "
                f"is {error:.2g}. Give shorter steps, or a smaller tolerance.",
            )

    def _for_scenarios(self, outputs: Mapping[str, ufl.Form] | None) -> tuple[Any, ...]:
        """The arguments of a reduced model's `Sweep`."""
        setup, settings = self._driver.setup, self._driver.settings
        forms = self._outputs if outputs is None else setup.equation.functionals(outputs)
        return setup, settings, self._grid, self._initial, self._update, forms, self._loop.control

    @cached_property
    def _exchange(self) -> StateExchange:
        return StateExchange(self.u.function_space, self._dof_numbers)


def _pilot(grid: TimeGrid, update: Update | None) -> PilotRun:
    return PilotRun([part for parts in grid.parts for part in parts], update or (lambda *_: None))
