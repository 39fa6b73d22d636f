"""What the time steppers of both formulations share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cem_dolfinx.arrays import Floats
from cem_dolfinx.blocks.forms import MeshMatrices
from cem_dolfinx.flow.discretisation import Discretisation
from cem_dolfinx.flow.forcing import Forcing
from cem_dolfinx.solve.trial import LinearOperator, LowRank, Trial

_RTOL = 1e-6  # of the step's change


@dataclass(frozen=True)
class Frame:
    """The model's data in the coordinates of a trial space.

    `faces` has the coordinates of one function for each pressure face. It is 1 there, and no
    other function is free to change the values on a face. `start` has the coordinates of the
    initial state, except that its boundary values are `start_on_faces`.
    """

    faces: Any
    start: Floats
    start_on_faces: Floats
    columns: Callable[[], Any]  # the coordinates of the columns of `Loads`
    constant: Floats | None  # the coordinates of the constant 1, if the space holds it


@dataclass(frozen=True)
class Outcome:
    """A solved step, in the units of `Forcing`."""

    iterations: int
    means: Floats  # the mean potential for each column of `Loads`
    face_rates: Floats


class Stepper(ABC):
    """`solve` may be repeated for a step, as its space grows, until `accept`. All is collective."""

    def __init__(self, flow: Discretisation, trial: Trial, frame: Frame) -> None:
        self.flow, self.trial, self._frame = flow, trial, frame
        self.columns = frame.columns
        self.rtol = _RTOL if trial.is_direct else _iterative_rtol(flow)
        self.x, self._on_faces = frame.start.copy(), frame.start_on_faces
        self._operator: LinearOperator | None = None
        self._operator_key: Any = None

    @abstractmethod
    def solve(self, forcing: Forcing) -> Outcome: ...

    @abstractmethod
    def accept(self) -> None: ...

    @abstractmethod
    def excess(self) -> Floats:
        """The accepted pressure less the datum, at the owned dofs."""

    @abstractmethod
    def unknown(self) -> Floats:
        """The field that the coordinates stand for, after the last `solve`."""

    @abstractmethod
    def fine_residual(self, forcing: Forcing, outcome: Outcome, matrices: MeshMatrices) -> Floats:
        """What the last `solve` leaves of the fine-grid equations."""

    @abstractmethod
    def continue_from(self, excess: Floats) -> None:
        """Make this the accepted state. It need not lie in the space."""

    @abstractmethod
    def restarted(self) -> "Stepper":
        """A new stepper at the initial state, which shares this one's space."""

    def space_changed(self, x: Floats) -> None:
        """Go on from these coordinates in a space that has grown or shrunk."""
        self.x, self._operator = x, None

    def step_operator(self, forcing: Forcing) -> LinearOperator:
        """The operator of the linear form of the model."""
        key = forcing.operator_key
        if self._operator is None or key != self._operator_key:
            self._operator = self.trial.step_operator(forcing.mass_factor, self._coupling(forcing))
            self._operator_key = key
        return self._operator

    def _coupling(self, forcing: Forcing, right: Any = None) -> LowRank | None:
        """A well that holds its rate ties its cells together through its own pressure."""
        loads = self.flow.loads
        if not forcing.by_rate.any():
            return None
        chosen = loads.wells.start + np.flatnonzero(forcing.by_rate)
        columns = self.columns()[:, chosen]
        right = columns if right is None else right[:, chosen]
        return LowRank(columns * loads.productivity[forcing.by_rate], right)

    def _with_faces(self, x: Floats, values: Floats) -> Floats:
        """The coordinates with new boundary values."""
        x = x.copy()
        x[: self._frame.faces.shape[0]].T[...] += self._frame.faces @ (values - self._on_faces)
        return x

    def _face_rates(self, residual: Floats) -> Floats:
        """The flow in through each face is what its function leaves of the equations."""
        faces = self._frame.faces
        return self.trial.total(faces.T @ residual[: faces.shape[0]])


def _iterative_rtol(flow: Discretisation) -> float:
    # An iterative solve leaves noise in the channels, and the energy weighs it by the contrast.
    tighter = min((1e4 / flow.felt_contrast) ** 0.75, 1.0)
    if not flow.potential.compressibility:
        tighter /= 100  # the change may be all in the level, which has no energy
    return _RTOL * max(tighter, 1e-3)
