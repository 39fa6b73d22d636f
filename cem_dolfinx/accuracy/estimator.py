"""The a posteriori estimator: dual norms of the residual, local and flat."""

from dataclasses import dataclass

import numpy as np

from cem_dolfinx.accuracy.level_problem import LevelProblem
from cem_dolfinx.accuracy.local_problems import LocalProblems
from cem_dolfinx.arrays import Floats, Sparse
from cem_dolfinx.blocks.forms import BlockForms
from cem_dolfinx.parallel import summed


@dataclass(frozen=True)
class Responses:
    """The solutions for some residuals, and small matrices of their products."""

    local: list[Floats]  # on this rank's neighbourhoods
    flat: Floats  # owned values
    products: Floats  # as from `LocalProblems.solve`, with those of the flat solution last


class Estimator:
    """Squared errors come as one for each neighbourhood, then the flat one. All is collective."""

    def __init__(
        self, forms: BlockForms, mass_factor: float, released: Sparse, other: "Estimator | None"
    ) -> None:
        """`released` is as in `LevelProblem`. An `other` estimator lends what it can."""
        self.layout, self.mass_factor = forms.layout, mass_factor
        step = forms.step(mass_factor)
        alike = other is not None and other.mass_factor == mass_factor
        self.local: LocalProblems = other.local if other and alike else LocalProblems(forms, step)
        self._flat = LevelProblem(forms, step, released)
        diagonal = self.layout.sum_to_mesh(step.diagonal())
        free = ~self.layout.fixed_on_mesh & (diagonal > 0)
        self.jacobi: Floats = np.divide(1, diagonal, where=free, out=np.zeros(len(free)))

    def solve(self, residuals: Floats) -> Responses:
        """Solve with each column of owned values."""
        local, products = self.local.solve(residuals)
        flat, flat_products = self._flat.solve(residuals)
        return Responses(local, flat, np.concatenate([products, [flat_products]]))

    def rough_solve(self, residual: Floats) -> Floats:
        """A cheap stand-in for the step operator's inverse, which also sees flat errors."""
        return self.jacobi * residual + self._flat.levels(residual)

    def squares_over_time(self, responses: Responses, history: Floats, factors: Floats) -> Floats:
        """The squared energy errors, summed over some steps.

        The residual of step n is the columns times `history[n]`. Each error is stepped through
        time, since in tight rock the errors of successive steps pile up.
        """
        step, stiffness, loads = responses.products.transpose(1, 0, 2, 3)
        sizes, directions = np.linalg.eigh(step)
        kept = sizes > 1e-10 * np.abs(sizes[:, -1:])
        directions *= (kept / np.sqrt(np.where(kept, sizes, 1.0)))[:, None, :]
        stiffness, modes = np.linalg.eigh(_transposed(directions) @ stiffness @ directions)
        loads, stiffness = _transposed(directions @ modes) @ loads, stiffness.clip(1e-14, 1.0)
        error, squares = np.zeros(stiffness.shape), np.zeros(len(stiffness))
        for weights, factor in zip(history, factors, strict=True):
            mass = (1 - stiffness) * (factor / self.mass_factor if factor else 0.0)
            error = (loads @ weights + mass * error) / (stiffness + mass)
            squares += np.sum(stiffness * error**2, axis=1)
        return self._of_all(squares)

    def squares_if_lasting(self, responses: Responses, steps: int) -> Floats:
        """The squared energy errors, if one residual stayed for so many steps."""
        step, stiffness, load = responses.products[:, :, 0, 0].T
        step = np.where(step > 0, step, 1.0)
        growth = 1 / np.maximum(stiffness / step, 1 / steps)
        return self._of_all(np.maximum(stiffness, 0.0) * (growth * load / step) ** 2)

    def on_blocks(self, squares: Floats, responses: Responses) -> Floats:
        """Share each neighbourhood's square among its blocks, and the flat one by its energy."""
        members = self.layout.neighbourhoods
        flat = self._flat.block_energies(responses.flat) + np.finfo(float).tiny
        shares: Floats = members.T @ (squares[:-1] / np.diff(members.indptr))
        shares += squares[-1] * (flat / flat.sum())
        return shares

    def _of_all(self, own: Floats) -> Floats:
        squares = np.zeros(self.layout.neighbourhoods.shape[0] + 1)
        squares[self.local.own] = own[:-1]
        squares[-1] = 0.0 if self.layout.comm.rank else own[-1]
        return summed(self.layout.comm, squares)


def _transposed(matrices: Floats) -> Floats:
    return matrices.transpose(0, 2, 1)
