"""The a posteriori estimator: dual norms of the residual, local and of the levels."""

from dataclasses import dataclass

import numpy as np

from cem_dolfinx.accuracy.level_problem import LevelProblem
from cem_dolfinx.accuracy.local_problems import LocalProblems
from cem_dolfinx.arrays import Floats, Indices, Mask, Sparse
from cem_dolfinx.blocks.forms import BlockForms, MeshMatrices
from cem_dolfinx.blocks.functions import BlockFunctions, collect_patch_functions
from cem_dolfinx.blocks.halo import Patch
from cem_dolfinx.messages import from_root, to_root
from cem_dolfinx.parallel import summed

_ROUGH_ITERATIONS = 6


@dataclass(frozen=True)
class Responses:
    """The solutions for some residuals, and small matrices of their products."""

    local: list[Floats]  # on this rank's neighbourhoods
    flat: Floats  # owned values
    products: Floats  # as from `LocalProblems.solve`, with those of the flat solution last


class Estimator:
    """Everything here is collective.

    Squared errors come as one for each neighbourhood, then the flat one. Only rank 0 gets them,
    and the others a single zero.
    """

    def __init__(
        self, forms: BlockForms, mass_factor: float, released: Sparse, other: "Estimator | None"
    ) -> None:
        """`released` is as in `LevelProblem`. An `other` estimator lends what it can."""
        self.layout, self.mass_factor = forms.layout, mass_factor
        step = forms.step(mass_factor)
        self._forms, self._step = forms, step
        self._local: LocalProblems | None = None
        if other is not None and other.mass_factor == mass_factor:
            self._local = other._local
        self._flat = LevelProblem(forms, step, released)
        diagonal = self._flat.diagonal
        free = ~self.layout.fixed_on_mesh & (diagonal > 0)
        self.jacobi: Floats = np.divide(1, diagonal, where=free, out=np.zeros(len(free)))

    @property
    def local(self) -> LocalProblems:
        self._local = self._local or LocalProblems(self._forms, self._step)
        return self._local

    def solve(self, residuals: Floats) -> Responses:
        """Solve with each column of owned values."""
        local, products = self.local.solve(residuals)
        flat, flat_products = self._flat.solve(residuals)
        return Responses(local, flat, np.concatenate([products, [flat_products]]))

    def rough_solve(self, residuals: Floats) -> Floats:
        """A cheap stand-in for the step operator's inverse, which also sees flat errors."""
        return self.jacobi[:, None] * residuals + self._flat.levels(residuals)

    def rough_squares(self, residuals: Floats, steps: Indices) -> Floats:
        """For each column, the squared energy error if it stayed for so many steps.

        A few CG iterations with `rough_solve` stand in for the local problems, from below. The
        columns share them, as one vector of parts of equal size.
        """
        comm = self.layout.comm
        squares = summed(comm, self.jacobi @ residuals**2)
        loads = residuals @ np.diag(np.where(squares > 0, squares, 1.0) ** -0.5)
        z, rest = np.zeros(loads.shape), loads.copy()
        direction, last = np.zeros(residuals.shape), np.inf
        for _ in range(_ROUGH_ITERATIONS):
            descent = self.rough_solve(rest)
            size = summed(comm, np.vdot(descent, rest))
            direction *= size / last
            direction += descent
            image = self._flat.step_times(direction)
            curvature = summed(comm, np.vdot(direction, image))
            if not curvature > 0:
                break
            z += size / curvature * direction
            rest -= size / curvature * image
            last = float(size) or np.inf
        images = loads - rest, self._flat.stiffness_times(z), loads
        step, stiffness, load = summed(comm, [(z.T @ image).diagonal() for image in images])
        return squares * _lasting(step, stiffness, load, steps)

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
        return self._of_all(_lasting(step, stiffness, load, steps))

    def functions(self, responses: Responses, marked: Mask) -> list[BlockFunctions]:
        """The marked ones of the first column's solutions, each with unit energy."""
        layout, local, energies = self.layout, self.local, responses.products[:, 0, 0, 0]
        numbers = from_root(layout.comm, np.where(marked, np.cumsum(marked) - 1, -1), local.own)
        any_local, is_flat = layout.comm.bcast((marked[:-1].any(), marked[-1]))
        tasks = np.flatnonzero(numbers >= 0)

        def solution(task: int) -> tuple[Patch, Floats]:
            index = tasks[task]
            return local.patches[index], responses.local[index] / np.sqrt(energies[index])

        found = []
        if any_local:
            supports = [local.patches[task].blocks for task in tasks]
            widths = np.ones(len(tasks), dtype=int)
            found.append(
                collect_patch_functions(layout, numbers[tasks], widths, supports, solution)
            )
        if is_flat:
            flat = layout.to_blocks(responses.flat) / np.sqrt(energies[-1])
            found.append(BlockFunctions.from_fields(layout, flat))
        return found

    def on_blocks(self, squares: Floats, responses: Responses) -> Floats:
        """Share each neighbourhood's square among its blocks, and the flat one by its energy."""
        members, energies = self.layout.neighbourhoods, MeshMatrices(self._forms).block_energies
        flat: Floats = self.layout.on_all_blocks(energies(responses.flat) + np.finfo(float).tiny)
        if flat.size:
            flat = squares[-1] * (flat / flat.sum())
            flat += members.T @ (squares[:-1] / np.diff(members.indptr))
        return flat

    def _of_all(self, own: Floats) -> Floats:
        comm, count = self.layout.comm, self.layout.neighbourhoods.shape[0]
        squares = to_root(comm, count, self.local.own, own[:-1])
        return np.append(squares, 0.0 if comm.rank else own[-1])


def _lasting(step: Floats, stiffness: Floats, load: Floats, steps: Indices | int) -> Floats:
    """The energy that z reaches under a lasting load, from z^T S z, z^T A z and z^T load."""
    step = np.where(step > 0, step, 1.0)
    growth = 1 / np.maximum(stiffness / step, 1 / steps)
    squares: Floats = np.maximum(stiffness, 0.0) * (growth * load / step) ** 2
    return squares


def _transposed(matrices: Floats) -> Floats:
    return matrices.transpose(0, 2, 1)
