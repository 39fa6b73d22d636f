"""A user's steady problem, or one step of a time loop of the user's own."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem

from cem_dolfinx.accuracy.defect_estimate import DefectEstimate
from cem_dolfinx.arrays import Floats
from cem_dolfinx.errors import InputError, SolverError
from cem_dolfinx.kernels.integrals import assign
from cem_dolfinx.parallel import fail_together, single_threaded, warn
from cem_dolfinx.solve.adjoint.backward import Backward
from cem_dolfinx.solve.adjoint.history import arrays_of, checksum
from cem_dolfinx.solve.diagnosis import ADVICE, complaint, refuse_if_unbalanced, warn_of_rounding
from cem_dolfinx.solve.driver import Driver, Settings
from cem_dolfinx.solve.setup import Setup, Space
from cem_dolfinx.solve.space import MultiscaleSpace, advice_on_modes
from cem_dolfinx.solve.steps.equation import Equation
from cem_dolfinx.solve.steps.nonlinear import NewtonStepper
from cem_dolfinx.solve.steps.options import split_options


class MultiscaleProblem:
    """F(u; v) = 0 for all v in a multiscale space, as `dolfinx.fem.petsc.NonlinearProblem` does
    on the fine grid. Every method is collective.

    Change constants, functions and boundary values in place, and call `solve` again. The space
    follows its own coefficients, and the problem adds correctors to it.

    Attributes:
        iterations: Those of Newton's method in the last solve.
        estimated_error: The relative energy error of the last solve, with what it inherits from
            earlier solutions in the form. It is infinite if the check did not converge.
    """

    def __init__(
        self,
        F: ufl.Form | ufl.equation.Equation,
        u: fem.Function,
        space: Space,
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        J: ufl.Form | None = None,
        tolerance: float | None = None,
        corrector_tolerance: float | None = 0.01,
        petsc_options_prefix: str = "cem_",
        petsc_options: Mapping[str, Any] | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Compile the forms.

        Args:
            F: The residual, linear in its test function; or `a == L` for a linear problem.
            u: The unknown. It holds the starting guess, and then the solution.
            space: A `MultiscaleSpace` or a `FineGrid` on the function space of `u`.
            bcs: The Dirichlet conditions, on the same dofs as the space's. By default those.
            J: The Jacobian; by default `ufl.derivative(F, u)`.
            tolerance: Add correctors until `estimated_error` is below this, or warn.
            corrector_tolerance: Without a `tolerance`, add up to eight correctors, until the next
                would change the solution by less than this part of its energy norm. `None` adds
                none. Correctors are kept for later solves.
            petsc_options_prefix: The options prefix of the SNES.
            petsc_options: Its tolerances, monitors and line search. Others are refused by name.
            form_compiler_options: For `dolfinx.fem.form`.
            jit_options: For `dolfinx.fem.form`.
        """
        if isinstance(F, ufl.equation.Equation):
            F, J = _residual_of(F, u, J)
        self.u, self.space = u, space
        self.iterations = 0
        self.estimated_error: float | None = None
        snes, ksp = split_options(petsc_options, multiscale=isinstance(space, MultiscaleSpace))
        settings = Settings(
            tolerance=tolerance,
            corrector_tolerance=corrector_tolerance,
            estimate=True,
            prefix=petsc_options_prefix,
            snes_options=snes,
        )
        compiler = {
            "form_compiler_options": dict(form_compiler_options or {}),
            "jit_options": dict(jit_options or {}),
        }
        if F is None:
            raise InputError("F: expected a form with a test function and no trial function")
        equation = Equation(F, u, J, compiler)
        guess = u.x.array[: equation.size].copy()
        with single_threaded():
            setup = Setup(
                equation, space, bcs, initial=guess, prefix=petsc_options_prefix, ksp_options=ksp
            )
            self._driver = Driver(setup, settings, [guess], [])
        self._solved_for: int | None = None  # a checksum of u and the data
        self._warned_at, self._may_be_closed = 0.0, True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.destroy()

    def destroy(self) -> None:
        """Free the problem's PETSc objects. The space is left to its owner."""
        self._driver.stepper.destroy()
        self._driver.setup.destroy()

    def solve(self) -> fem.Function:
        """Solve into `u` and return it. On failure, raise `SolverError` and leave `u` as it was."""
        driver, given = self._driver, self.u.x.array.copy()
        guess = given[: driver.setup.equation.size]
        try:
            with single_threaded(), self._starting_from(guess):
                solved = driver.solve(None, 1)
        except SolverError:
            self.u.x.array[:], self.estimated_error = given, None
            raise
        self.iterations, self._solved_for = solved.iterations, self._checksum()
        self._warn(solved.unresolved)
        return self.u

    def _for_scenarios(self, outputs: Mapping[str, ufl.Form] | None) -> tuple[Any, ...]:
        """The arguments of a reduced model's `Sweep`."""
        setup = self._driver.setup
        guess, forms = (
            self.u.x.array[: setup.equation.size].copy(),
            setup.equation.functionals(outputs or {}),
        )
        return setup, self._driver.settings, None, [guess], None, forms

    def gradient(
        self, objective: ufl.Form, parameters: Sequence[fem.Function | fem.Constant]
    ) -> tuple[float, list[Floats]]:
        """After `solve`: the value of a functional of `u`, and its derivative by each parameter.

        A derivative is an array like the parameter's `x.array` or its `value`. A parameter may be
        in F, in the objective, or in the Dirichlet values.
        """
        driver, equation = self._driver, self._driver.setup.equation
        with fail_together(equation.comm):
            if self._solved_for is None:
                raise InputError("gradient: call solve() first")
            if self._solved_for != self._checksum():
                raise InputError(
                    "gradient: u or the data have changed since solve(); call it again"
                )
        with single_threaded(), Backward(driver, parameters, objective) as backward:
            state = driver.past()
            backward.take(state, state)
            derivatives = backward.finish(self.estimated_error)
        return backward.value, derivatives

    def _checksum(self) -> int:
        setup = self._driver.setup
        return checksum(arrays_of([setup.equation.source], setup.bcs))

    @contextmanager
    def _starting_from(self, guess: Floats) -> Iterator[None]:
        """Prepare the driver for a solve, and afterwards put its result into `u`."""
        driver, comm = self._driver, self.u.function_space.mesh.comm
        driver.notice_changes()
        stepper, estimate = driver.stepper, driver.estimate
        assert isinstance(stepper, NewtonStepper)
        with driver.turn():
            if comm.allreduce(int(not np.array_equal(guess, stepper.past()[0][0]))):
                stepper.continue_from([guess], [], held=False)
            stepper.predicts = isinstance(estimate, DefectEstimate) and estimate.follows_a_solution
            try:
                yield
            except SolverError:
                refuse_if_unbalanced(driver.setup, guess)
                raise
            driver.passes.clear()
            self.estimated_error = estimate.last if isinstance(estimate, DefectEstimate) else None
            driver.accept(1)
        # Rounding gives a singular problem a level so high that any error is noise beside it.
        if self._may_be_closed or self.estimated_error in (0.0, np.inf):
            kept = stepper.kept_jacobian()
            self._may_be_closed = refuse_if_unbalanced(driver.setup, guess, stepper.unknown(), kept)
        assign(self.u, stepper.unknown())

    def _warn(self, unresolved: float) -> None:
        """In a loop, once, and again each time that the error has doubled."""
        comm, estimate = self.u.function_space.mesh.comm, self.estimated_error or 0.0
        warn_of_rounding(comm, unresolved)
        advice = advice_on_modes(self._driver.setup.space) + ADVICE
        message = complaint(estimate, self._driver.settings.tolerance, advice)
        if message is None:
            self._warned_at = 0.0
        elif estimate > 2 * self._warned_at:
            self._warned_at = estimate
            warn(comm, message)


def _residual_of(
    equation: ufl.equation.Equation, u: fem.Function, J: ufl.Form | None
) -> tuple[ufl.Form, ufl.Form | None]:
    a, L = equation.lhs, equation.rhs
    ranks = [len(form.arguments()) if isinstance(form, ufl.Form) else None for form in (a, L)]
    if ranks == [1, None] and L == 0:
        return a, J
    if ranks != [2, 1]:
        raise InputError("F: in a == L, expected a bilinear form a and a linear form L")
    if u in (*a.coefficients(), *L.coefficients()):
        raise InputError("F: in a == L, the forms must not hold u. Copy it to another Function.")
    return ufl.action(a, u) - L, a if J is None else J
