"""A user's nonlinear problem, solved in a multiscale space."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from cem_dolfinx.arrays import Floats
from cem_dolfinx.blocks.forms import compiled_bilinear
from cem_dolfinx.blocks.functions import BlockFunctions
from cem_dolfinx.coarse.galerkin import AddedFunctions
from cem_dolfinx.errors import InputError, SolverError
from cem_dolfinx.parallel import norm, single_threaded, summed, warn
from cem_dolfinx.solve.coarse import CoarseTrial
from cem_dolfinx.solve.newton import Newton, NewtonFailure
from cem_dolfinx.solve.space import MultiscaleSpace, offline_of
from cem_dolfinx.solve.trial import LinearOperator

_LIFT, _CORRECTOR = "problem lift", "problem corrector"
_MOST_LIFTS, _MOST_CORRECTORS = 8, 16
_KNOWN_BOUNDARY = 1e-10  # boundary values this close to earlier ones need no new lift
_MOST_SWEEPS = 8
_NOISE = 1e-10  # of the solution: a constant one has no energy to measure a change against


class MultiscaleProblem:
    """F(u; v) = 0 for all v in a multiscale space, as `dolfinx.fem.petsc.NonlinearProblem` does
    on the fine grid. Every method is collective.

    For a transient problem, update the constants, functions and boundary values in place and
    call `solve` again. The problem adds correctors to its space.
    """

    def __init__(
        self,
        F: ufl.Form,
        u: fem.Function,
        space: MultiscaleSpace,
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        J: ufl.Form | None = None,
        corrector_tolerance: float | None = 0.01,
        petsc_options_prefix: str = "cem_",
        petsc_options: Mapping[str, Any] | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Compile the forms.

        Args:
            F: The residual, linear in its test function.
            u: The unknown. It holds the starting guess, and then the solution.
            space: A space built on the function space of `u`.
            bcs: The Dirichlet conditions, on the same dofs as the space's. By default those.
            J: The Jacobian; by default `ufl.derivative(F, u)`.
            corrector_tolerance: After a solve, a sweep of patch solves turns the residual into
                a corrector, wherever it is above about this part of the solution's energy
                norm. This repeats until a corrector changes the solution by less than that.
                Correctors are kept for later solves. `None` adds none.
            petsc_options_prefix: The options prefix of the SNES.
            petsc_options: SNES options, such as `snes_rtol`, `snes_max_it` and `snes_monitor`.
            form_compiler_options: For `dolfinx.fem.form`.
            jit_options: For `dolfinx.fem.form`.
        """
        V = space.function_space
        if not isinstance(F, ufl.Form) or len(F.arguments()) != 1:
            raise InputError("F: expected a form with a test function and no trial function")
        if u.function_space != V or F.arguments()[0].ufl_function_space() != V:
            raise InputError(
                "u and the test function of F must be in the function space of `space`"
            )
        if u not in F.coefficients():
            raise InputError("F does not depend on u")
        self.u, self.space = u, space
        self.iterations = 0  # of Newton's method, in the last solve
        self._offline = offline_of(space)
        self._galerkin, self._layout = self._offline.galerkin, self._offline.galerkin.layout
        self._bcs = list(space.bcs if bcs is None else bcs)
        if V.mesh.comm.allreduce(
            int(np.any(self._layout.fixed_by(self._bcs) != self._layout.fixed_on_mesh))
        ):
            raise InputError("bcs: they must fix the same dofs as those that built the space")
        compiler: dict[str, Any] = {
            "form_compiler_options": dict(form_compiler_options or {}),
            "jit_options": dict(jit_options or {}),
        }
        jacobian = compiled_bilinear(ufl.derivative(F, u) if J is None else J, "J", V, compiler)
        self._trial = CoarseTrial(self._galerkin)
        self._system = _System(self._trial, u, fem.form(F, **compiler), jacobian)
        self._newton = Newton(V.mesh.comm, petsc_options_prefix, petsc_options or {})
        self._tolerance = corrector_tolerance

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.destroy()

    def destroy(self) -> None:
        """Free the problem's PETSc objects. The space is left to its owner."""
        self._trial.destroy()

    def solve(self) -> fem.Function:
        """Solve into `u` and return it. On failure, raise `SolverError` and leave `u` as it was."""
        guess = self.u.x.array.copy()
        try:
            with single_threaded():
                self._solve(guess[: self._layout.owned_size])
        except SolverError:
            self.u.x.array[:] = guess
            raise
        return self.u

    def _solve(self, guess: Floats) -> None:
        self.iterations = 0
        oldest = [g for g in self._galerkin.groups if g.key == _CORRECTOR][:-_MOST_CORRECTORS]
        self._galerkin.remove(lambda group: group in oldest)
        x = self._converged(self._projected(guess), guess)
        if self._tolerance is not None:
            self._correct(x, guess, self._tolerance)

    def _correct(self, x: Floats, guess: Floats, tolerance: float) -> None:
        """Add correctors until one changes the solution by less than the tolerance."""
        layout, energy = self._layout, self._galerkin.mesh_matrices.energy
        for _ in range(_MOST_SWEEPS):
            field = self._system.field
            load = layout.load_to_blocks(-self._system.fine_residual() / self._residual_scale())
            corrector = self._offline.correctors().of_residual(
                load, layout.to_blocks(field), tolerance
            )
            if not layout.comm.allreduce(int(corrector.any())):
                return
            self._add(_CORRECTOR, corrector)
            x = self._converged(np.append(x, 0.0), guess)
            change, size = self._system.field - field, energy(self._system.field)
            is_noise = norm(layout.comm, change) <= _NOISE * norm(layout.comm, field)
            if is_noise or energy(change) <= tolerance**2 * size:
                return
        warn(
            layout.comm,
            f"after {_MOST_SWEEPS} correctors the solution still changes by more than "
            f"corrector_tolerance = {tolerance:g}. Make the space's energy, reaction and mass "
            "more like the Jacobian of F, or use more layers.",
        )

    def _residual_scale(self) -> float:
        """The Jacobian over the energy: F may carry constant factors that the energy lacks."""
        jacobian = self._galerkin.jacobian
        if jacobian is None:
            return 1.0
        energy = self._galerkin.step_matrix(self._offline.options.mass_factor).base.diagonal()
        ratios = np.abs(jacobian.base.diagonal()[energy > 0]) / energy[energy > 0]
        return float(np.median(ratios)) if ratios.size and np.median(ratios) else 1.0

    def _converged(self, x: Floats, guess: Floats) -> Floats:
        """Newton with the kept Jacobian; if that fails, with fresh ones and a line search."""
        start = self._trial.own(x)
        self._newton.forget_rate()
        try:
            own, iterations = self._newton.solve(self._system, start, guess)
        except NewtonFailure:
            own, iterations = self._newton.solve(self._system, start, guess, careful=True)
        self.iterations += iterations
        self._system.move_to(own)
        return self._trial.whole(own)

    def _projected(self, guess: Floats) -> Floats:
        """The coordinates that are closest to the guess in energy and have the boundary values."""
        layout, galerkin = self._layout, self._galerkin
        values = np.zeros(len(self.u.x.array))
        for bc in self._bcs:
            bc.set(values)
        x = self._lifted(values[: layout.owned_size])
        mass_factor = self._offline.options.mass_factor
        operator = self._trial.step_operator(mass_factor, None)
        load = self._trial.restrict(galerkin.mesh_matrices.step(guess, mass_factor, guess))
        return x + operator.solve(load - operator.dot(x), 0.0, 0.0)

    def _lifted(self, values: Floats) -> Floats:
        """Coordinates with these boundary values. New values get a lift of their own."""
        layout, galerkin = self._layout, self._galerkin
        for _ in range(2):
            x, rest = np.zeros(galerkin.size), layout.to_blocks(values) * layout.fixed
            size = norm(layout.comm, rest)
            lifts = [
                part
                for g, part in zip(galerkin.groups, galerkin.parts[1:], strict=True)
                if g.key == _LIFT
            ]
            for lift, span in lifts:  # they are orthonormal on the boundary
                x[span] = summed(layout.comm, lift.tested(rest * layout.fixed))
                lift.add_to(rest, -x[span])
            rest *= layout.fixed
            left = norm(layout.comm, rest)
            if left <= _KNOWN_BOUNDARY * size:
                return x
            if len(lifts) < _MOST_LIFTS:
                break
            galerkin.remove(lambda group: group.key == _LIFT)
        self._add(_LIFT, self._offline.correctors().extend(rest[:, None] / left)[:, 0])
        return np.append(x, left)

    def _add(self, key: str, field: Floats) -> None:
        functions = BlockFunctions.from_fields(self._layout, field[:, None])
        self._galerkin.add([AddedFunctions(key, functions, prescribed=key == _LIFT)])


class _System:
    """The projected residual and Jacobian, for `Newton`."""

    def __init__(self, trial: CoarseTrial, u: fem.Function, F: fem.Form, J: fem.Form) -> None:
        self._trial, self._u, self._F, self._J = trial, u, F, J
        self._operator: LinearOperator | None = None
        self._version = -1
        self.field = np.empty(0)

    def move_to(self, x: Floats) -> Floats:
        self.field = self._trial.expand(self._trial.whole(x))
        self._u.x.array[: len(self.field)] = self.field
        self._u.x.scatter_forward()
        return self.field

    def fine_residual(self) -> Floats:
        vector = fem.assemble_vector(self._F)
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        residual: Floats = vector.array[: len(self.field)].copy()
        return residual

    def residual(self) -> Floats:
        return self._trial.own(self._trial.restrict(self.fine_residual()))

    def relinearise(self) -> None:
        self._operator = self._trial.jacobian(self._J, None)
        self._version = self._trial.galerkin.version

    def apply_jacobian(self, x: Floats) -> Floats:
        return self._trial.own(self._current().dot(self._trial.whole(x)))

    def solve_jacobian(self, residual: Floats, accuracy: float) -> Floats:
        return self._trial.own(self._current().solve(self._trial.whole(residual), 0.0, 0.0))

    def _current(self) -> LinearOperator:
        version = self._trial.galerkin.version
        if self._operator is None or self._version != version:
            self._operator = self._trial.jacobian(self._J if self._operator is None else None, None)
            self._version = version
        return self._operator
