"""What a step needs of the space in which it seeks the solution."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from cem_dolfinx.arrays import Floats, Mask, Sparse
from cem_dolfinx.blocks.assembled import MeshOperator

type Tracked = Callable[[], Any]
"""The present coordinates of some loads, in columns."""

type Assembler = Callable[[bool], MeshOperator]
"""Assembles a Jacobian; given `True`, with quadrature at the vertices."""


class LinearOperator(Protocol):
    def dot(self, x: Floats) -> Floats: ...

    def diagonal(self) -> Floats: ...

    def solve(self, load: Floats, rtol: float) -> Floats:
        """Solve for the unknown coordinates; the prescribed ones get zero.

        An iterative solver may stop at a relative error of `rtol`.
        """


class TrialSpace(Protocol):
    """Coordinates for fine-grid fields, with a stiffness and a mass. All is collective.

    A load's coordinates are its products with the functions that the coordinates multiply.
    """

    is_direct: bool  # whether a linear solve is exact, and cheap beside a fine residual

    @property
    def version(self) -> int:
        """It changes whenever the coordinates may change their meaning."""

    @property
    def unknowns(self) -> Mask:
        """Which coordinates are solved for."""

    def expand(self, x: Floats) -> Floats:
        """The owned dof values of the field with these coordinates."""

    def restrict(self, load: Floats) -> Floats:
        """The coordinates of a load, from its owned values."""

    def closest(self, field: Floats, x: Floats) -> Floats:
        """The coordinates that are closest to a field, with the prescribed ones of x."""

    def constant(self) -> Floats | None:
        """The coordinates of the constant 1, if the space holds it."""

    def track(self, loads: Sparse) -> Tracked:
        """The coordinates of fixed loads, kept current as the space changes."""

    def inner(self, first: Floats | Sparse, second: Floats) -> Floats:
        """first^T second, for coordinates in columns, of which a rank may hold only a part."""

    def anywhere(self, flag: object) -> bool:
        """Whether something is true of any rank's coordinates."""

    def own(self, x: Floats) -> Floats:
        """This rank's share of a coordinate vector."""

    def whole(self, own: Floats) -> Floats:
        """The inverse of `own`."""

    def stiffness(self, x: Floats) -> Floats: ...

    def mass(self, x: Floats) -> Floats: ...

    def mass_load(self, field: Floats) -> Floats:
        """The owned values of the mass times a field that need not lie in the space."""

    def energy(self, x: Floats, *, roughly: bool = False) -> float:
        """The squared energy norm, in which an iterative solve must converge; or else 0.

        `roughly` allows a lower bound, which is close for a state that changes slowly.
        """

    def step_operator(self, mass_factor: float, ties: Tracked | None) -> LinearOperator:
        """Stiffness + mass_factor * mass - ties ties^T."""

    def jacobian(self, assemble: Assembler) -> LinearOperator: ...

    def factors(self, function: Callable[[Floats], Floats], field: Floats) -> Floats | float:
        """What stands for a function of a field's dof values, as factors of the coordinates."""


class Boundary(Protocol):
    """The Dirichlet data in the coordinates of a trial space. All is collective."""

    def imposed(self, x: Floats) -> Floats:
        """New coordinates with the present boundary values. The space may change for this."""

    def reactions(self, residual: Floats) -> Floats:
        """A residual in coordinates, tested with each of a loading's shapes."""


class Scaled:
    """An operator times a diagonal matrix, or times a number."""

    def __init__(self, operator: LinearOperator, factors: Floats | float) -> None:
        self._operator, self._factors = operator, factors

    def dot(self, x: Floats) -> Floats:
        return self._operator.dot(x * self._factors)

    def diagonal(self) -> Floats:
        return self._operator.diagonal()

    def solve(self, load: Floats, rtol: float) -> Floats:
        return np.divide(self._operator.solve(load, rtol), self._factors)


def jacobi_weights(operator: LinearOperator, unknowns: Mask) -> Floats:
    """The weights of the norm in which residuals are measured. It has no units of its own."""
    sizes = np.sqrt(np.abs(operator.diagonal()))
    return np.divide(unknowns, sizes, where=sizes > 0, out=np.zeros(len(sizes)))
