"""What the linear and the Newton step share."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from cem_dolfinx.accuracy.defect import Linearisation
from cem_dolfinx.arrays import Floats
from cem_dolfinx.solve.spaces.trial import Boundary, LinearOperator, Tracked, TrialSpace
from cem_dolfinx.solve.steps.equation import Equation


@dataclass(frozen=True)
class Solved:
    iterations: int
    outputs: Floats  # of the loading
    unresolved: float = 0.0  # the relative energy error that rounding has left


@dataclass(frozen=True)
class Memory:
    """What a loading carries from step to step."""

    stored: tuple[Floats, Floats]  # after the last solve, and after the one before it
    regime: Any


@dataclass(frozen=True)
class Discrete:
    """An equation in a trial space. The runs of one problem share it."""

    equation: Equation
    trial: TrialSpace
    boundary: Boundary
    columns: Tracked  # the loading's, for a linear model
    lasting: int | None = None  # the first coordinates, which no enrichment changes; or all


class Stepper(ABC):
    """`solve` may be repeated for a step, as its space grows, until `accept` or `discard`.

    Everything is collective.
    """

    def __init__(self, discrete: Discrete, x: Floats) -> None:
        self.discrete, self.x = discrete, x
        self.equation, self.trial = discrete.equation, discrete.trial
        self.loading = discrete.equation.loading
        self.mass_factor = 0.0
        self.memory: Memory | None = None  # of the accepted state; the initial one has none
        self._operator: tuple[tuple[float, bytes], LinearOperator] | None = None

    @property
    def regime(self) -> Any:
        return self.loading.regime

    @abstractmethod
    def solve(self, duration: float | None) -> Solved:
        """Take a step from the accepted state. A steady problem has no duration."""

    @abstractmethod
    def accept(self) -> None: ...

    def discard(self) -> None:  # noqa: B027  (a linear step keeps nothing until it is accepted)
        """Go back to the accepted state."""

    @abstractmethod
    def past(self) -> tuple[list[Floats], list[float]]:
        """The accepted fields, and the sizes of the steps that led to them; the newest first."""

    @abstractmethod
    def continue_from(self, fields: list[Floats], durations: list[float], *, held: bool) -> None:
        """Make this the `past`. Unless `held`, x does not stand for it, and no x need do so."""

    @abstractmethod
    def unknown(self) -> Floats:
        """The field that the coordinates stand for, after the last `solve`."""

    @abstractmethod
    def fine_residual(self) -> Floats:
        """What the last `solve` leaves of the fine-grid equations of the linear model."""

    def residual_at(self, field: Floats, offsets: Mapping[fem.Function, Floats]) -> Floats:
        return self.equation.residual_at(field, offsets)

    def linearisation(self, at: Floats | None) -> Linearisation:
        raise NotImplementedError("only a form has a Jacobian")

    def space_changed(self, x: Floats) -> None:
        """Go on from these coordinates in a space that has grown or shrunk."""
        self.x = x

    def destroy(self) -> None:
        self._operator = None

    def step_operator(self) -> LinearOperator:
        """That of the linear model."""
        key = self.mass_factor, self.regime.tobytes()
        if self._operator is None or self._operator[0] != key:
            ties, columns = self.loading.ties(self.regime), self.discrete.columns
            tracked = (lambda: columns() @ ties) if ties.shape[1] else None
            self._operator = key, self.trial.step_operator(self.mass_factor, tracked)
        return self._operator[1]

    def linear_loads(self, x: Floats) -> Floats:
        """The loading's term at x, if the coordinates were those of the linear model."""
        columns = self.discrete.columns()
        return np.asarray(columns @ self.loading.amplitudes(self.trial.inner(columns, x)))
