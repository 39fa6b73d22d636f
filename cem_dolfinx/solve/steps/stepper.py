"""What the linear and the Newton step share."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from dolfinx import fem

from cem_dolfinx.accuracy.defect import Linearisation
from cem_dolfinx.arrays import Floats, Mask
from cem_dolfinx.solve.spaces.trial import Boundary, LinearOperator, Tracked, TrialSpace
from cem_dolfinx.solve.steps.equation import Equation
from cem_dolfinx.solve.steps.response import LinearResponse, Response


@dataclass(frozen=True)
class Solved:
    iterations: int
    outputs: Floats  # of the loading
    unresolved: float = 0.0  # the relative energy error that rounding has left
    storing: Floats = field(default_factory=lambda: np.zeros(0))  # how fast the loading fills
    has_switched: bool = False  # whether its active controls changed on the way
    has_event: bool = False  # this and the next are the loading's `events`
    longest_step: float = np.inf


@dataclass(frozen=True)
class Memory:
    """What a loading carries from step to step."""

    stored: tuple[Floats, Floats]  # after the last solve, and after the one before it
    regime: Any


@dataclass(frozen=True)
class Past:
    """An accepted state: all that a run needs to go on from there."""

    fields: list[Floats]  # the newest first
    durations: list[float]  # of the solves that led to them
    memory: Memory | None


@dataclass(frozen=True)
class Discrete:
    """An equation in a trial space. The runs of one problem share it."""

    equation: Equation
    trial: TrialSpace
    boundary: Boundary
    columns: Tracked  # the loading's, for a linear model
    lasting: int | None = None  # the first coordinates, which no enrichment changes; or all
    free: Mask | None = None  # the dofs without a Dirichlet value, unless coordinates are the field


class Stepper(ABC):
    """`solve` may be repeated for a step, as its space grows, until `accept` or `discard`.

    Everything is collective.

    Attributes:
        readings: The loading's, of the present iterate.
        in_fields: Whether a `vector` is a field. Coordinates are cheaper, in a space that stays.
        origin: The run's initial field.
    """

    readings: Floats

    def __init__(self, discrete: Discrete, x: Floats) -> None:
        self.discrete, self.x = discrete, x
        self.equation, self.trial = discrete.equation, discrete.trial
        self.loading = discrete.equation.loading
        self.mass_factor, self.in_fields = 0.0, True
        self.duration: float | None = None
        self.origin: Floats | float = 0.0
        self.stored_at_start = np.zeros(0)
        self.memory: Memory | None = None  # of the accepted state; the initial one has none
        self._operator: tuple[tuple[float, bytes], LinearOperator] | None = None

    @property
    def regime(self) -> Any:
        return self.loading.regime

    @abstractmethod
    def solve(self, duration: float | None, carry: float = 0.0) -> Solved:
        """Take a step from the accepted state. A steady problem has no duration.

        `carry` is that of a stage: see `time/schemes.py`.
        """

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

    def snapshot(self) -> Past:
        return Past(*self.past(), self.memory)

    def resume(self, past: Past) -> None:
        self.continue_from(past.fields, past.durations, held=False)
        self.memory = past.memory

    def response(self, solved: Solved) -> Response:
        """Of the last solve."""
        return LinearResponse(self, solved.outputs)

    def vector(self) -> Floats:
        """The solution of the last solve."""
        return self.unknown() if self.in_fields else self.x

    def to_field(self, vector: Floats) -> Floats:
        return vector if self.in_fields else self.trial.expand(vector)

    def from_field(self, field: Floats) -> Floats:
        return field if self.in_fields else self.trial.closest(field, 0 * self.x)

    def start_vector(self) -> Floats:
        """The state that it started from."""
        return self.past()[0][0] if self.in_fields else self.start_coordinates()

    @abstractmethod
    def start_coordinates(self) -> Floats: ...

    def start_readings(self) -> Floats:
        return self.equation.readings(self.past()[0][0])

    def travelled(self) -> Floats:
        return self.unknown() - self.origin

    @property
    def controls(self) -> Floats | None:
        """All the data of the last solve, if a few numbers are known to say that."""
        return None

    def slopes(self) -> Floats | float:
        """Of the linear model's transform, as factors of the coordinates."""
        return 1.0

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
