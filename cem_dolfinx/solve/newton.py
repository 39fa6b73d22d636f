"""Newton's method through SNES, with a linearisation that is kept while it converges well."""

from collections.abc import Mapping
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from cem_dolfinx.arrays import Floats
from cem_dolfinx.errors import SolverError
from cem_dolfinx.parallel import norm
from cem_dolfinx.petsc_options import default_options

_DEFAULTS = {"snes_rtol": 1e-6, "snes_max_it": 25, "snes_linesearch_type": "basic"}
_GOOD_ITERATIONS = 4  # the linearisation is renewed when a solve would need more
_ROUNDING = 1e-13  # of the field: smaller updates are noise
_REASONS = {
    value: name for name, value in vars(PETSc.SNES.ConvergedReason).items() if name.isupper()
}


class NewtonFailure(SolverError):
    """Newton's method did not converge. A better start or a smaller step may help."""


class NonlinearSystem(Protocol):
    """F(x) = 0. Arrays are this rank's share, and every method is collective."""

    def move_to(self, x: Floats) -> Floats:
        """Make x the present state, and return its owned values on the fine grid."""

    def residual(self) -> Floats:
        """F at the present state."""

    def relinearise(self) -> None:
        """Take the Jacobian at the present state."""

    def apply_jacobian(self, x: Floats) -> Floats: ...

    def solve_jacobian(self, residual: Floats, accuracy: float) -> Floats:
        """An iterative solver may leave an error of norm `accuracy` in the field."""


class Newton:
    """Stops when the error left in the field is below `snes_rtol` times the field's change.

    The error is the last update times r / (1 - r), where r is the rate at which updates shrink.
    Unlike a residual norm, this does not depend on units or on the contrast, and the last
    iterate needs no residual.
    """

    def __init__(
        self, comm: MPI.Comm, prefix: str, options: Mapping[str, Any] = {}, noise: float = 0.0
    ) -> None:
        """`noise` is the part of the field that rounding in the residual may leave undecided."""
        self._comm, self._prefix, self._options = comm, prefix, {**_DEFAULTS, **options}
        self._noise = noise
        self._rate: float | None = None

    def forget_rate(self) -> None:
        """Say that the next problem differs too much from the last to inherit its rate."""
        self._rate = None

    def solve(
        self, system: NonlinearSystem, guess: Floats, before: Floats, *, careful: bool = False
    ) -> tuple[Floats, int]:
        """Return the solution and the iterations. `before` is the field that change counts from.

        A careful solve takes a new Jacobian and a line search in every iteration.
        """
        solve = _Solve(self._comm, system, before, self._rate, careful)
        self._rate = None
        x = PETSc.Vec().createWithArray(guess.copy(), (len(guess), None), comm=self._comm)
        f = x.duplicate()
        jacobian = PETSc.Mat().createPython((x.getSizes(),) * 2, solve, comm=self._comm)
        jacobian.setUp()
        snes = PETSc.SNES().create(self._comm)
        try:
            snes.setOptionsPrefix(self._prefix)
            snes.setFunction(solve.function, f)
            snes.setJacobian(solve.jacobian, jacobian)
            snes.getKSP().setType("preonly")
            snes.getKSP().getPC().setType("python")
            snes.getKSP().getPC().setPythonContext(solve)
            options = self._options | ({"snes_linesearch_type": "bt"} if careful else {})
            with default_options(self._prefix, options):
                snes.setFromOptions()
            snes.setConvergenceTest(solve.test)
            solve.rtol = snes.getTolerances()[0]
            solve.noise = max(self._noise, 1e-2 * solve.rtol)
            solve.full_steps = snes.getLineSearch().getType() in ("basic", "none")
            with np.errstate(over="ignore", invalid="ignore"):
                snes.solve(None, x)
            reason, iterations = snes.getConvergedReason(), snes.getIterationNumber()
            # A line search cannot improve on an iterate that is already right.
            if reason <= 0 and not solve.next_update_is_negligible():
                raise NewtonFailure(
                    f"Newton's method failed after {iterations} iterations "
                    f"({solve.failure or _REASONS.get(reason, reason)})"
                )
            self._rate = solve.rate
            return x.array_r.copy(), iterations
        finally:
            for item in (snes, jacobian, f, x):
                item.destroy()


class _Solve:
    """The callbacks of one solve; also the context of its Jacobian and its preconditioner."""

    rtol: float
    noise: float
    full_steps: bool
    failure: SolverError | None = None

    def __init__(
        self,
        comm: MPI.Comm,
        system: NonlinearSystem,
        before: Floats,
        rate: float | None,
        careful: bool,
    ) -> None:
        self._comm, self._system, self._before, self._careful = comm, system, before, careful
        self.rate = None if rate is None else 1.5 * rate  # an old rate is trusted less and less
        self._field = self._iterate = before
        self._update: float | None = None
        self._goal = 0.0
        self._iterations = 0
        self._converged = self._slow = False
        self._x = self._direction = np.empty(0)

    def function(self, snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        self._field = self._system.move_to(x.array_r)
        if self._iterations and self.full_steps:
            self._judge()
        f.array_w[:] = 0.0 if self._converged else self._system.residual()

    def jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        if self._slow or self._careful:
            self._slow = False
            try:
                self._system.relinearise()
            except SolverError as error:
                self.failure = error
        self._iterations += 1
        self._iterate, self._x = self._field, x.array_r.copy()
        self._set_goal()

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._system.apply_jacobian(x.array_r)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        # An exception must not pass through PETSc. A direction of NaN stops it instead.
        self._direction = np.full(x.getLocalSize(), np.nan)
        try:
            if self.failure is None:
                self._direction = self._system.solve_jacobian(x.array_r, self._goal / 3)
        except SolverError as error:
            self.failure = error
        y.array_w[:] = self._direction

    def test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        reasons = PETSc.SNES.ConvergedReason
        if iteration and not self.full_steps:
            self._judge(damped=self._was_damped(snes))
        if not np.isfinite(norms[2]):
            return int(reasons.DIVERGED_FUNCTION_DOMAIN)
        if self._converged or norms[2] == 0:
            return int(reasons.CONVERGED_SNORM_RELATIVE)
        exhausted = iteration >= snes.getTolerances()[3]
        return int(reasons.DIVERGED_MAX_IT if exhausted else reasons.ITERATING)

    def next_update_is_negligible(self) -> bool:
        if self.full_steps or not self._iterations:
            return False
        self._field = self._system.move_to(self._x - self._direction)
        return norm(self._comm, self._field - self._iterate) <= self._goal < np.inf

    def _was_damped(self, snes: PETSc.SNES) -> bool:
        taken = norm(self._comm, snes.getSolution().array_r - self._x)
        return taken < 0.9 * norm(self._comm, self._direction)

    def _set_goal(self) -> None:
        change = norm(self._comm, self._field - self._before)
        self._goal = self.rtol * change + _ROUNDING * norm(self._comm, self._field)

    def _judge(self, damped: bool = False) -> None:
        update, last = norm(self._comm, self._field - self._iterate), self._update
        self._update = update
        self._set_goal()
        if not np.isfinite(update):
            return
        if last:
            # An iterative linear solve returns zero for an update below its accuracy.
            self.rate = (update or self._goal / 3) / last
        rate = 0.5 if self.rate is None else min(self.rate, 0.5)
        self._converged = update * rate / (1 - rate) <= self._goal
        if damped:  # such an update is small without being close
            self._converged, self._update, self.rate = False, None, None
        if last and self.rate is not None and not self._converged:
            noisy = update <= self.noise * norm(self._comm, self._field)
            # Where updates this small stop shrinking, rounding allows no better.
            self._converged = noisy and self.rate > 0.5 and self.full_steps
            remaining = max(_GOOD_ITERATIONS - self._iterations, 1)
            self._slow = not noisy and update * self.rate ** (remaining + 1) > self._goal
