"""Newton's method through SNES, with a Jacobian that is kept while it converges well."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from cem_dolfinx.arrays import Floats
from cem_dolfinx.errors import NewtonFailure, SolverError
from cem_dolfinx.parallel import norm, summed
from cem_dolfinx.petsc_options import default_options
from cem_dolfinx.solve.steps.anderson import Anderson
from cem_dolfinx.solve.steps.convergence import Convergence, Experience, Tolerances, Update

_DEFAULTS = {
    "snes_atol": 0.0,
    "snes_stol": 0.0,
    "snes_max_it": 25,
    "snes_linesearch_type": "basic",
}
_DIVERGED = 1e4  # growth of the residual after which full steps are given up
_REASON = PETSc.SNES.ConvergedReason
_REASONS = {value: name for name, value in vars(_REASON).items() if name.isupper()}


class NonlinearSystem(Protocol):
    """F(x) = 0. Arrays are this rank's share, and every method is collective."""

    is_direct: bool  # whether `solve_jacobian` is exact
    jacobian_cost: int  # the iterations that cost as much as a new Jacobian

    def move_to(self, x: Floats) -> Floats:
        """Make x the present state, and return the field in whose norm updates are measured."""

    def residual(self) -> Floats:
        """F at the present state."""

    def relinearise(self) -> None:
        """Take the Jacobian at the present state."""

    def weights(self) -> Floats:
        """Those of `jacobi_weights`."""

    def relative_energy(self, update: Floats) -> float:
        """The energy norm of an update over that of the present state; 0 if not needed."""

    def imbalance(self) -> float:
        """The sum of the last residual, over all that has flowed in and out; or 0."""

    def rates(self) -> Floats:
        """The loading's, at the present state. All ranks have all of them."""

    def apply_jacobian(self, x: Floats) -> Floats: ...

    def solve_jacobian(self, residual: Floats, rtol: float) -> Floats: ...


@dataclass(frozen=True)
class NewtonResult:
    x: Floats
    iterations: int
    scale: float  # the residual that the step began with
    unresolved: float  # the relative energy error that rounding has left
    was_close: bool  # whether the residual before the last update met the tolerance already
    was_interrupted: bool


class Newton:
    """Stops as `Convergence` says, or at the user's `snes_atol` or `snes_stol`."""

    def __init__(
        self, comm: MPI.Comm, prefix: str, options: Mapping[str, Any], tolerances: Tolerances
    ) -> None:
        """The user's own `snes_rtol` takes the place of all the `tolerances`."""
        self._comm, self._prefix, self._tolerances = comm, prefix, tolerances
        self._options = {**_DEFAULTS, "snes_rtol": tolerances.change, **options}
        self._experience = Experience()
        self._wasted = 0  # iterations that a newer Jacobian would have saved

    def forget_rate(self) -> None:
        """Say that the next problem differs too much from the last to inherit its rate."""
        self._experience.rate = self._experience.hidden = None

    def solve(
        self,
        system: NonlinearSystem,
        guess: Floats,
        before: Floats,
        *,
        predicted: Floats | None = None,
        scale: float | None = None,
        careful: bool = False,
        interrupts: Callable[[], bool] = bool,
    ) -> NewtonResult:
        """`before` is the field that change counts from, and `predicted` the part of the guess that
        is change already. A `scale` is that of an earlier solve of the same step.

        A careful solve takes a new Jacobian and a line search in every iteration. `interrupts` is
        asked at each iterate, and ends the solve there if the equations are to change.
        """
        x = PETSc.Vec().createWithArray(guess.copy(), (len(guess), None), comm=self._comm)
        f, snes = x.duplicate(), PETSc.SNES().create(self._comm)
        solve = _Solve(self._comm, system, before, predicted, scale, careful, interrupts)
        # In a multiscale space, the error estimate must factor a new Jacobian too.
        solve.wants_jacobian = self._wasted > system.jacobian_cost * (
            1.5 if system.is_direct else 1
        )
        jacobian = PETSc.Mat().createPython((x.getSizes(),) * 2, solve, comm=self._comm)
        jacobian.setUp()
        options = self._options | ({"snes_linesearch_type": "bt"} if careful else {})
        try:
            with default_options(self._prefix, options):
                self._set_up(snes, solve, f, jacobian)
                solve.begin(snes, self._experience, self._tolerances, _is_monitored(self._prefix))
                self.forget_rate()
                with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
                    snes.solve(None, x)
                    reason, iterations = snes.getConvergedReason(), snes.getIterationNumber()
                    # A line search cannot improve on an iterate that is already right.
                    if reason <= 0 and not solve.next_update_is_negligible(x):
                        raise NewtonFailure(
                            f"Newton's method failed after {iterations} iterations "
                            f"({solve.failure or _REASONS.get(reason, reason)})"
                        )
            test = solve.convergence
            if system.is_direct:
                self._experience.rate = test.rate
            else:
                self._experience.hidden = test.hidden
            self._wasted = (0 if solve.has_relinearised else self._wasted) + solve.wasted()
            found = test.scale, test.unresolved, test.was_close, solve.is_interrupted
            return NewtonResult(x.array_r.copy(), iterations, *found)
        finally:
            for item in (snes, jacobian, f, x):
                item.destroy()

    def _set_up(self, snes: PETSc.SNES, solve: "_Solve", f: PETSc.Vec, matrix: PETSc.Mat) -> None:
        snes.setOptionsPrefix(self._prefix)
        snes.setFunction(solve.function, f)
        snes.setJacobian(solve.jacobian, matrix)
        ksp = snes.getKSP()
        ksp.setOptionsPrefix(self._prefix + "update_")  # the system's own solver takes the others
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(solve)
        snes.setFromOptions()
        snes.setErrorIfNotConverged(False)
        snes.setConvergenceTest(solve.test)


def _is_monitored(prefix: str) -> bool:
    options = PETSc.Options(prefix)
    return any(options.hasName(name) for name in ("snes_monitor", "snes_monitor_short"))


class _Solve:
    """The callbacks of one solve; also the context of its Jacobian and its preconditioner.

    An exception must not pass through PETSc. A residual or a direction of NaN stops it instead.
    """

    convergence: Convergence

    def __init__(
        self,
        comm: MPI.Comm,
        system: NonlinearSystem,
        before: Floats,
        predicted: Floats | None,
        scale: float | None,
        careful: bool,
        interrupts: Callable[[], bool],
    ) -> None:
        self._comm, self._system, self._before, self._careful = comm, system, before, careful
        self._predicted, self._scale = predicted, scale
        self._interrupts, self.is_interrupted = interrupts, False
        self.failure: SolverError | None = None
        self.wants_jacobian = self.has_relinearised = self._converged = False
        self._field = self._iterate = before
        self._x = self._direction = self._weights = np.empty(0)
        self._residual_size = self._imbalance = self._linear_rtol = 0.0
        self._iterations = self._with_this_jacobian = 0
        self._anderson = Anderson(comm)

    def begin(
        self, snes: PETSc.SNES, experience: Experience, usual: Tolerances, monitored: bool
    ) -> None:
        rtol, self._atol, self._stol, self._most_iterations = snes.getTolerances()
        tolerances = (
            usual if np.isclose(rtol, usual.change, atol=0) else Tolerances(rtol, rtol, rtol)
        )
        self.convergence = Convergence(tolerances, experience)
        self._full_steps = snes.getLineSearch().getType() in ("basic", "none")
        self._skips_last_residual = self._full_steps and not monitored

    def wasted(self) -> int:
        return max(self._with_this_jacobian - 3, 0)

    def function(self, snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        self._field = self._system.move_to(x.array_r)
        if self._iterations and self._full_steps:
            self._judge(x.array_r)
        self.is_interrupted = self._full_steps and not self._converged and self._interrupts()
        try:
            is_needless = self.is_interrupted or (self._converged and self._skips_last_residual)
            f.array_w[:] = 0.0 if is_needless else self._system.residual()
        except SolverError as error:
            self.failure, f.array_w[:] = error, np.nan

    def jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        self._iterations, self._with_this_jacobian = (
            self._iterations + 1,
            self._with_this_jacobian + 1,
        )
        self._iterate, self._x = self._field, x.array_r.copy()

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = np.nan if self.failure else self._system.apply_jacobian(x.array_r)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._direction = np.full(x.getLocalSize(), np.nan)
        try:
            if not self._system.is_direct:
                self._linear_rtol = self.convergence.linear_rtol(self._residual_size)
            shift: Floats | float = 0.0
            residual = x.array_r.copy()
            if self._full_steps:
                shift, residual = self._anderson.mixed(self._x, residual, self._weights)
            self._direction = shift + self._system.solve_jacobian(residual, self._linear_rtol)
        except SolverError as error:
            self.failure = error
        y.array_w[:] = self._direction

    def test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        x, residual = snes.getSolution().array_r, snes.getFunction()[0].array_r
        if iteration and not self._full_steps:
            self._judge(x)
            self.is_interrupted = not self._converged and self._interrupts()
        if self.is_interrupted:
            return int(_REASON.CONVERGED_ITS)
        if not np.isfinite(norms[2]):
            return int(_REASON.DIVERGED_FUNCTION_DOMAIN)
        if self._converged:
            return int(_REASON.CONVERGED_SNORM_RELATIVE)
        if norms[2] <= self._atol:
            return int(_REASON.CONVERGED_FNORM_ABS)
        if iteration >= self._most_iterations:
            return int(_REASON.DIVERGED_MAX_IT)
        try:
            self._prepare_iteration(x, residual)
        except SolverError as error:
            self.failure = error
            return int(_REASON.DIVERGED_LINEAR_SOLVE)
        is_checked = iteration and not (self._system.is_direct or self._careful)
        if is_checked and self.convergence.is_confirmed(self._residual_size, self._imbalance):
            return int(_REASON.CONVERGED_FNORM_RELATIVE)
        has_diverged = self._residual_size > _DIVERGED * self._first_size and self._full_steps
        return int(_REASON.DIVERGED_DTOL if has_diverged else _REASON.ITERATING)

    def next_update_is_negligible(self, x: PETSc.Vec) -> bool:
        if self._full_steps or not self._iterations or self.failure:
            return False
        x.array_w[:] = self._x - self._direction
        self._field = self._system.move_to(x.array_r)
        self._judge(x.array_r)
        return self._converged

    def _prepare_iteration(self, x: Floats, residual: Floats) -> None:
        system, test = self._system, self.convergence
        is_slow = bool(self._iterations) and test.iterations_left() > system.jacobian_cost
        is_slow |= self._with_this_jacobian >= min(2 * system.jacobian_cost, 16)
        if self.wants_jacobian or self._careful or is_slow:
            system.relinearise()
            if not self._careful:
                test.restart()
            self.wants_jacobian, self.has_relinearised = False, True
            self._with_this_jacobian = 0
            self._anderson.clear()
        if not self._iterations:  # one norm serves the whole solve
            self._weights = system.weights()
        size = norm(self._comm, self._weights * residual)
        if self._iterations and size > self._residual_size:
            self._anderson.clear()
        self._residual_size, self._imbalance = size, system.imbalance()
        test.note_rates(system.rates())
        if not self._iterations:
            self._set_scale(x)

    def _set_scale(self, x: Floats) -> None:
        test, weights, size = self.convergence, self._weights, self._residual_size
        terms = np.divide(x, weights, where=weights > 0, out=np.zeros(len(x)))
        test.rounding, test.scale = norm(self._comm, terms), self._scale or size
        if self._scale is None and self._predicted is not None:
            # A wild guess must not make the test easy.
            removed = norm(self._comm, weights * self._system.apply_jacobian(self._predicted))
            test.scale = max(removed, min(size, 100 * removed)) or size
        self._first_size = max(size, test.scale, 1e-10 * test.rounding)

    def _judge(self, x: Floats) -> None:
        comm, field, taken = self._comm, self._field, self._x - x
        vectors = field - self._iterate, field - self._before, field, taken, self._direction
        size, change, whole, step, full = np.sqrt(summed(comm, [v @ v for v in vectors]))
        update = Update(
            size,
            self._system.relative_energy(taken) if np.isfinite(size) else 0.0,
            self._residual_size,
            self._imbalance,
            self._linear_rtol,
            change,
            whole,
            damped=step < 0.9 * full and size > 1e-13 * whole,
        )
        is_reached = self.convergence.is_reached(
            update, self._system.rates, jacobian_is_fresh=self.has_relinearised
        )
        self._converged = is_reached or (size < self._stol * whole and not update.damped)
