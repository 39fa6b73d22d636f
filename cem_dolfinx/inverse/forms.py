"""A problem of your own forms as a model to fit."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from cem_dolfinx import MultiscaleProblem, TransientProblem
from cem_dolfinx.arrays import Floats
from cem_dolfinx.errors import InputError
from cem_dolfinx.inverse.fit import Gradient
from cem_dolfinx.parallel import summed

type Parameter = fem.Function | fem.Constant

_SAME_TIME = 1e-9  # relative: a step's end is a rounded sum


class FormModel:
    """From logarithms of factors on `Function`s and `Constant`s to functionals of the solution.

    The vector has an entry for each value of each parameter, in turn, and is whole on every rank.
    Construction and every method are collective.
    """

    def __init__(
        self,
        problem: MultiscaleProblem | TransientProblem,
        observed: Sequence[ufl.Form],
        parameters: Sequence[Parameter],
        *,
        time: fem.Constant | None = None,
        times: Sequence[float] = (),
    ) -> None:
        """The factors multiply the values that the parameters have now.

        A transient problem gives all the `observed` functionals at the first of the `times`, then
        at the second, and so on. Each ends a step, and `update` sets `time` to that end.
        """
        if isinstance(problem, TransientProblem) and (time is None or not len(times)):
            raise InputError("a transient problem needs times, and the Constant time")
        if any(parameter is problem.u for parameter in parameters):
            raise InputError("parameters: the unknown cannot be fitted")
        self._problem, self._parameters, self._time = problem, list(parameters), time
        self._mesh = problem.u.function_space.mesh
        self._observed, self._compiled = list(observed), [fem.form(form) for form in observed]
        self._given = [_values_of(parameter).copy() for parameter in parameters]
        self._entries: list[Any] = []  # for each value that this rank holds
        self._owned: list[int] = []
        self.count = 0
        for parameter, given in zip(parameters, self._given, strict=True):
            entries, owned, size = _numbering(parameter, given.size, self._mesh.comm.rank)
            self._entries.append(self.count + entries)
            self._owned.append(owned)
            self.count += size
        self._times = [float(each) for each in times]
        self._solved_at: Floats | None = None

    def points(self, function: fem.Function) -> Floats:
        """Where a scalar function's values lie, in the order of the vector, for `Prior.field`."""
        space = function.function_space
        own = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local]
        return np.vstack(self._mesh.comm.allgather(own))[:, : self._mesh.geometry.dim]

    def __call__(self, vector: Floats) -> tuple[Floats, Gradient]:
        """Set the parameters, and solve."""
        self._assign(vector)
        self._solved_at = None
        if isinstance(self._problem, TransientProblem):
            run, values = self._problem.restarted(), []
            for time in self._times:
                while run.time < time * (1 - _SAME_TIME):
                    run.advance()
                if run.time > time * (1 + _SAME_TIME):
                    raise InputError(f"times: they must rise, and no step ends at {time:g}")
                values += self._functionals()
        else:
            self._problem.solve()
            values = self._functionals()
        self._solved_at = vector
        return summed(self._mesh.comm, values), lambda weights: self._gradient(vector, weights)

    def _assign(self, vector: Floats) -> None:
        if vector.shape != (self.count,):
            raise InputError(
                f"the parameters have {self.count} values, and the prior {vector.size}"
            )
        for parameter, given, own in zip(self._parameters, self._given, self._entries, strict=True):
            _values_of(parameter)[...] = given * np.exp(vector[own]).reshape(given.shape)

    def _functionals(self) -> list[Any]:
        return [fem.assemble_scalar(form) for form in self._compiled]

    def _gradient(self, vector: Floats, weights: Floats) -> Floats:
        if isinstance(self._problem, TransientProblem):  # whose gradient makes its own run
            self._assign(vector)
        elif self._solved_at is not vector:
            self(vector)
        objective, factors = self._weighted_sum
        factors.value[...] = weights.reshape(factors.value.shape)
        _, derivatives = self._problem.gradient(objective, self._parameters)
        found = np.zeros(self.count)
        for parameter, derivative, entries, owned in zip(
            self._parameters, derivatives, self._entries, self._owned, strict=True
        ):
            found[entries[:owned]] = np.ravel(derivative * _values_of(parameter))[:owned]
        return summed(self._mesh.comm, found)

    @cached_property
    def _weighted_sum(self) -> tuple[ufl.Form, fem.Constant]:
        """One functional for all weights, so that it is compiled once."""
        is_now = [1.0]
        if isinstance(self._problem, TransientProblem):
            time: Any = self._time
            is_now = [ufl.conditional(abs(time - t) < _SAME_TIME * t, 1, 0) for t in self._times]
        weights = fem.Constant(self._mesh, np.zeros((len(is_now), len(self._observed))))
        terms = [
            sum(weights[step, number] * now for step, now in enumerate(is_now)) * form
            for number, form in enumerate(self._observed)
        ]
        return sum(terms[1:], terms[0]), weights


def _values_of(parameter: Parameter) -> Any:
    return parameter.x.array if isinstance(parameter, fem.Function) else parameter.value


def _numbering(parameter: Parameter, held: int, rank: int) -> tuple[Any, int, int]:
    """The global numbers of the values that this rank holds, how many it owns, and their total."""
    if not isinstance(parameter, fem.Function):
        return np.arange(held), held * (rank == 0), held
    dofmap = parameter.function_space.dofmap
    nodes, size = dofmap.index_map, dofmap.index_map_bs
    numbers = np.concatenate([np.arange(*nodes.local_range), nodes.ghosts])
    entries = np.add.outer(size * numbers, np.arange(size)).ravel()
    return entries, size * nodes.size_local, size * nodes.size_global
