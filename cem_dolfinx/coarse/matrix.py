"""A coarse matrix: that of the basis, bordered by the rows and columns of added functions."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from cem_dolfinx.arrays import Floats, Mask
from cem_dolfinx.coarse.basis_matrix import BasisMatrix

# An added function counts as dependent when the others leave less than this part of its energy,
_DEPENDENT = 1e-12
# or less than the rounding error of the sum that represents it.
_ROUNDING = 1e-14


class CoarseMatrix:
    """[[base, right], [below, corner]]. Changing the border never factors the base again.

    Every rank holds the corner, and its own rows of the rest. All is collective.
    """

    def __init__(self, base: BasisMatrix, columns: Floats, rows: Floats | None = None) -> None:
        """`columns` is [right; corner]. `rows` is the same of the transpose, if that differs."""
        self.base, self.columns, self._rows = base, columns, rows
        self.base_size = len(columns) - columns.shape[1]
        self._solved = np.empty((self.base_size, 0))  # base^-1 right, for the first columns

    @property
    def symmetric(self) -> bool:
        return self._rows is None

    @property
    def rows(self) -> Floats:
        return self.columns if self._rows is None else self._rows

    def dot(self, x: Floats) -> Floats:
        n = self.base_size
        product = self.columns @ x[n:]
        product[:n] += self.base.dot(x[:n])
        product[n:] = self.base.total(self.rows[:n].T @ x[:n], product[n:])
        return product

    def diagonal(self) -> Floats:
        return np.concatenate([self.base.diagonal(), self.columns[self.base_size :].diagonal()])

    def plus(
        self, other: "CoarseMatrix", factor: float, base: BasisMatrix | None = None
    ) -> "CoarseMatrix":
        """The sum with a symmetric matrix. `base` is that of the sum, if it is known."""
        gain = factor * other.columns
        rows = None if self._rows is None else self._rows + gain
        return CoarseMatrix(base or self.base.plus(other.base, factor), self.columns + gain, rows)

    def append(self, columns: Floats, rows: Floats | None = None) -> None:
        """Border the matrix with new functions, given their products with all functions."""
        old = slice(self.base_size, len(self.columns))
        across = columns if rows is None else rows
        if self._rows is not None:
            self._rows = np.hstack([np.vstack([self._rows, columns[old].T]), across])
        self.columns = np.hstack([np.vstack([self.columns, across[old].T]), columns])

    def recombine(self, combination: Floats) -> None:
        """Replace the added functions by the combinations in the given columns."""
        n = self.base_size

        def combined(border: Floats) -> Floats:
            border = border @ combination
            return np.vstack([border[:n], combination.T @ border[n:]])

        complete = self._solved.shape[1] == len(combination)
        self._solved = self._solved @ combination if complete else np.empty((n, 0))
        self.columns = combined(self.columns)
        if self._rows is not None:
            self._rows = combined(self._rows)

    def solver(self, free: Mask) -> Callable[[Floats], Floats]:
        """Solve for the basis and the `free` added functions; dependent ones get zero."""
        n = self.base_size
        self.base.solve(np.zeros(n))  # factor now, so that the first solve does not pay for it
        if (known := self._solved.shape[1]) < len(free):
            self._solved = np.hstack([self._solved, self.base.solve(self.columns[:n, known:])])
        solved = self._solved
        schur = self.base.total(-(self.rows[:n].T @ solved), self.columns[n:])
        noise = _DEPENDENT * np.abs(self.columns[n:].diagonal())
        noise = self.base.total(_ROUNDING * (np.abs(self.base.diagonal()) @ solved**2), noise)
        kept = np.flatnonzero(free & (noise > 0))
        scale = 1 / np.sqrt(noise[kept])
        schur = schur[np.ix_(kept, kept)] * scale * scale[:, None]
        chosen = _independent(schur, self.symmetric)
        kept, scale = kept[chosen], scale[chosen]
        solved, below = solved[:, kept], self.rows[:n, kept].T
        schur = schur[np.ix_(chosen, chosen)]
        size = np.sqrt(np.abs(schur.diagonal()) + 1.0)
        factor = scipy.linalg.lu_factor(schur / size / size[:, None], check_finite=False)
        scale /= size

        def solve(load: Floats) -> Floats:
            x = np.zeros(load.shape)
            x[:n] = self.base.solve(load[:n])
            rest = (self.base.total(-(below @ x[:n]), load[n + kept]).T * scale).T
            x[n + kept] = (scipy.linalg.lu_solve(factor, rest, check_finite=False).T * scale).T
            x[:n] -= solved @ x[n + kept]
            return x

        return solve


def _independent(schur: Floats, definite: bool) -> Any:
    """The functions that pivoting takes before what is left falls to the noise, which is 1."""
    if not np.abs(schur).max(initial=0.0) > 1:
        return np.empty(0, dtype=int)
    if definite:
        _, order, rank, _ = scipy.linalg.lapack.dpstrf((schur + schur.T) / 2, tol=1.0)
        return np.sort(order[:rank] - 1)
    # A Jacobian may be indefinite, and then a function of negative energy is no less needed.
    triangle, order = scipy.linalg.qr(schur, mode="r", pivoting=True, check_finite=False)
    return np.sort(order[: np.sum(np.abs(triangle.diagonal()) > 1)])
