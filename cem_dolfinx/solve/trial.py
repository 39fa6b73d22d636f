"""What a time stepper needs of the space in which it seeks the solution."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from dolfinx import fem

from cem_dolfinx.arrays import Floats, Sparse


@dataclass(frozen=True)
class LowRank:
    """The term -left right^T of an operator. Both hold loads in coordinates, in columns."""

    left: Any
    right: Any


class LinearOperator(Protocol):
    def dot(self, x: Floats) -> Floats: ...

    def solve(self, load: Floats, accuracy: float, rtol: float) -> Floats:
        """Solve for the free coordinates; the prescribed ones get zero.

        An iterative solver may stop at an error of `rtol`, relative, or `accuracy`, absolute.
        """


class Trial(Protocol):
    """Coordinates for fine-grid fields, with a stiffness and a mass. All is collective.

    A load's coordinates are its products with the functions that the coordinates multiply.
    """

    is_direct: bool  # whether a linear solve is exact, and cheap beside a fine residual

    def expand(self, x: Floats) -> Floats:
        """The owned dof values of the field with these coordinates."""

    def restrict(self, load: Floats) -> Floats:
        """The coordinates of a load, from its owned values."""

    def track(self, loads: Sparse) -> Callable[[], Any]:
        """The coordinates of fixed loads, in columns, kept current as the space changes."""

    def total(self, products: Floats) -> Floats:
        """Complete products of coordinate vectors, of which a rank may hold only a part."""

    def own(self, x: Floats) -> Floats:
        """This rank's share of a coordinate vector."""

    def whole(self, own: Floats) -> Floats:
        """The inverse of `own`."""

    def stiffness(self, x: Floats) -> Floats: ...

    def mass(self, x: Floats) -> Floats: ...

    def step_operator(self, mass_factor: float, coupling: LowRank | None) -> LinearOperator:
        """Stiffness + mass_factor * mass, with the coupling."""

    def jacobian(self, form: fem.Form | None, coupling: LowRank | None) -> LinearOperator:
        """A bilinear form with its present coefficients, or else the last one again."""

    def scaled(self, operator: LinearOperator, factors: Floats) -> LinearOperator:
        """About the operator applied to a field times `factors`, which are given at the dofs."""


class Scaled:
    """An operator times a diagonal matrix, or times a number."""

    def __init__(self, operator: LinearOperator, factors: Floats | float) -> None:
        self._operator, self._factors = operator, factors

    def dot(self, x: Floats) -> Floats:
        return self._operator.dot(x * self._factors)

    def solve(self, load: Floats, accuracy: float, rtol: float) -> Floats:
        return np.divide(self._operator.solve(load, accuracy, rtol), self._factors)
