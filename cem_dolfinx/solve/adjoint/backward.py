"""One pass back through the solves of a run.

For solves F_k(u_k, u_(k-1), ...; p) = 0 and an objective g, the multipliers solve

    (dF_k/du_k)^T l_k = dg/du_k - sum over later solves j of (dF_j/du_k)^T l_j,

and the gradient is dg/dp - sum of (dF_k/dp)^T l_k. The steps' sizes and the active controls count
as fixed.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from cem_dolfinx.accuracy.estimate import POOR
from cem_dolfinx.arrays import Floats
from cem_dolfinx.errors import InputError, SolverError
from cem_dolfinx.kernels.integrals import CompiledForm, assign
from cem_dolfinx.parallel import summed, warn
from cem_dolfinx.solve.adjoint.boundary import by_boundary_values, gives_values
from cem_dolfinx.solve.adjoint.derivatives import Derivatives, Parameter, owned_size
from cem_dolfinx.solve.adjoint.equation import AdjointEquation
from cem_dolfinx.solve.driver import Driver
from cem_dolfinx.solve.setup import Setup
from cem_dolfinx.solve.space import MultiscaleSpace, offline_of
from cem_dolfinx.solve.steps.equation import Equation
from cem_dolfinx.solve.steps.stepper import Past


class Backward:
    """Call `take` for each solve, the last first, and then `finish`. Everything is collective.

    Attributes:
        value: The objective's sum so far.
    """

    def __init__(
        self, forward: Driver, parameters: Sequence[Parameter], objective: ufl.Form | None = None
    ) -> None:
        """The multipliers get their own correctors, in the space that the `forward` run has."""
        self._setup, self._parameters, self.value = forward.setup, list(parameters), 0.0
        self._primal = primal = forward.setup.equation
        check_parameters(forward.setup, parameters, objective)
        self._adjoint = primal.kept("adjoint", AdjointEquation)
        self._objective = None
        if objective is not None:
            self._objective = CompiledForm(objective, primal.compiler)
            self._by_objective = Derivatives(objective, primal.compiler)
        self._sums = [np.zeros(owned_size(each)) for each in self._parameters]
        self._has_boundary = any(gives_values(p, self._setup.bcs) for p in self._parameters)
        # What later solves make of the newest state and of those before it, and of what is stored.
        self._on_states = [np.zeros(primal.size) for _ in primal.previous or [None]]
        self._on_stored: list[Floats | float] = [0.0, 0.0]
        self._on_boundary = np.zeros(primal.size)
        settings = replace(forward.settings, conserving=False)
        setup = forward.setup.with_equation(self._adjoint, forward.groups)
        self._driver = Driver(setup, settings, [np.zeros(primal.size)], [])

    def __enter__(self) -> "Backward":
        return self

    def __exit__(self, *exception: object) -> None:
        self._driver.stepper.destroy()

    def take(
        self,
        before: Past,
        after: Past,
        *,
        number: int = 1,
        duration: float | None = None,
        carry: float = 0.0,
        is_counted: bool = True,
        on_outputs: Floats | None = None,
    ) -> Floats:
        """The solve's data must have been set. The objective `is_counted` at its end.

        `on_outputs` are weights for the loading's. Gives the derivatives by its own parameters.
        """
        primal, adjoint, state = self._primal, self._adjoint, after.fields[0]
        stored = self._begin_loading(before, after, duration, carry)
        primal.set_past(before.fields, [duration or 0.0, *before.durations], carry)
        primal.move_to(state)
        load, *earlier = [*self._on_states, np.zeros(primal.size)]
        if self._objective is not None and is_counted:
            self.value += float(summed(primal.comm, self._objective.assemble_scalar()))
            load = load + self._by_objective.by(primal.u)
            self._add(self._by_objective, 1.0, earlier, len(primal.previous))
        readings, pulled_back = primal.readings(state), primal.loading.pulled_back
        weights = on_outputs, self._on_stored[0] + 0 * stored
        on_readings = pulled_back(readings, 0 * readings, *weights)[0]
        load = load + primal.readings_transposed(state, on_readings)

        adjoint.linearise(state, readings, load, number)
        try:
            self._driver.take(duration, number)
        except SolverError as failure:
            raise SolverError(f"the adjoint of step {number}: {failure}") from None
        multiplier = self._driver.stepper.unknown()
        if self._has_boundary:
            self._on_boundary -= adjoint.residual(multiplier, np.empty(0))
        assign(adjoint.u, multiplier)
        is_first_stage = primal.is_staged and not carry
        self._add(adjoint.derivatives, -1.0, earlier, 1 if is_first_stage else len(primal.previous))
        _, on_start, own = pulled_back(readings, adjoint.tested(multiplier), *weights)
        self._on_states = earlier
        self._on_stored = [self._on_stored[1] + (1 + carry) * on_start, -carry * on_start]
        return own

    def finish(self, forward_error: float | None) -> list[Floats]:
        """Each parameter's derivative, like its array. It warns if they may be far off."""
        primal, setup, found = self._primal, self._setup, []
        offline = offline_of(setup.space) if isinstance(setup.space, MultiscaleSpace) else None
        for parameter, total in zip(self._parameters, self._sums, strict=True):
            for state, weights in zip(_initial_states(self._primal), self._on_states, strict=False):
                total = total + weights if state is parameter else total
            if gives_values(parameter, setup.bcs):
                given = setup.bcs, primal.u, self._on_boundary, offline
                total = total + by_boundary_values(parameter, *given)
            if isinstance(parameter, fem.Constant):
                found.append(total.reshape(parameter.value.shape))
            else:
                like = fem.Function(parameter.function_space)
                assign(like, total)
                found.append(np.array(like.x.array))
        if self._driver.estimate is not None:
            errors = forward_error or 0.0, self._driver.estimate.errors().total
            if not sum(errors) <= POOR:
                warn(
                    primal.comm,
                    "the gradient may be far from the fine grid's: the estimated energy errors of "
                    f"the solution and of its adjoint are {errors[0]:.2g} and {errors[1]:.2g}. Set "
                    "a tolerance.",
                )
        return found

    def _add(
        self, derivatives: Derivatives, sign: float, earlier: list[Floats], count: int
    ) -> None:
        """The terms of the parameters, and those of so many earlier states."""
        for n, state in enumerate(self._primal.previous[:count]):
            earlier[n] = earlier[n] + sign * derivatives.by(state)
        states = _initial_states(self._primal)
        for parameter, total in zip(self._parameters, self._sums, strict=True):
            if not _is_among(parameter, states):
                total += sign * derivatives.by(parameter)

    def _begin_loading(
        self, before: Past, after: Past, duration: float | None, carry: float
    ) -> Floats:
        """As the solve found it, with the controls that it ended with. Gives what it stored."""
        loading, readings = self._primal.loading, self._primal.readings(before.fields[0])
        at_rest = loading.at_rest(readings)[0]
        # A run of the linear model has a loading of its own, which stores and chooses nothing.
        memories = [
            m if m and len(m.stored[0]) == len(at_rest) else None
            for m in (before.memory, after.memory)
        ]
        last, earlier = memories[0].stored if memories[0] else (at_rest, at_rest)
        stored = last + carry * (last - earlier)
        regime = memories[0].regime if memories[0] else np.zeros(0)
        loading.begin(readings, stored, duration or np.inf, regime)
        if memories[1]:
            loading.regime = memories[1].regime
        return stored


def check_parameters(
    setup: Setup, parameters: Sequence[Parameter], objective: ufl.Form | None
) -> None:
    primal = setup.equation
    if not primal.has_form:
        raise InputError("a gradient needs a form F")
    if objective is not None and (not isinstance(objective, ufl.Form) or objective.arguments()):
        raise InputError("objective: expected a form with no test or trial function")
    if isinstance(parameters, fem.Function | fem.Constant):
        raise InputError("parameters: expected a list")
    forms = [form for form in (primal.source, objective) if form is not None]
    used = [each for form in forms for each in (*form.coefficients(), *form.constants())]
    for n, parameter in enumerate(parameters):
        name = f"parameters[{n}]"
        if not isinstance(parameter, fem.Function | fem.Constant):
            raise InputError(f"{name}: expected a Function or a Constant")
        if _is_among(parameter, _initial_states(primal)):
            continue
        if _is_among(parameter, [primal.u, *primal.previous, *primal.step_sizes]):
            advice = " For the initial state, give u." if primal.previous else ""
            raise InputError(f"{name}: the problem sets it, so it is no parameter.{advice}")
        if not (_is_among(parameter, used) or gives_values(parameter, setup.bcs)):
            raise InputError(f"{name}: neither F, the objective nor a Dirichlet value uses it")


def _initial_states(primal: Equation) -> list[fem.Function]:
    """The Functions that hold them when a problem is made, the newest first."""
    return [primal.u, *primal.previous[1:]] if primal.previous else []


def _is_among(thing: object, others: Sequence[object]) -> bool:
    return any(thing is other for other in others)
