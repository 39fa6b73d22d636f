"""The most of an objective under many limits, by sequential linear programming with HiGHS.

SciPy's nonlinear solvers want every limit's gradient in every iteration, and each costs a run.
Here an approximate Jacobian serves. Runs correct it, and the end is confirmed by the exact
gradient of the Lagrangian, which is one run for all limits.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.optimize import linprog

from cem_dolfinx.arrays import Floats, Mask
from cem_dolfinx.errors import SolverError
from cem_dolfinx.inverse.fit import Gradient, Model
from cem_dolfinx.progress import Progress, silent

TOLERANCE = 1e-3  # of the objective, and of each limit's scale
_PENALTY = 1e4  # on a broken limit: far above what it could gain, since both are scaled to 1
_MOST_ITERATIONS = 60
_USUAL_ITERATIONS = 8  # for the display of progress
_DOUBT_OF_AN_EXACT_ROW = 0.1  # it changes only as the model is nonlinear


@dataclass
class Slopes:
    """An approximate Jacobian, and the size of each entry's likely error, which guides updates."""

    matrix: Floats
    doubts: Floats

    def learn_secant(self, step: Floats, change: Floats) -> None:
        self.matrix += _least_change(self.doubts, step, change - self.matrix @ step)

    def learn_gradient(self, weights: Floats, gradient: Gradient) -> None:
        if (weights := weights * self.doubts.any(axis=1)).any():
            missed = gradient(weights) - weights @ self.matrix
            self.matrix += _least_change(self.doubts.T, weights, missed).T

    def learn_rows(self, rows: Mask, gradient: Gradient) -> None:
        for row in np.flatnonzero(rows & self.doubts.any(axis=1)):
            self.matrix[row] = gradient(np.eye(1, len(rows), row)[0])
            self.doubts[row] = _DOUBT_OF_AN_EXACT_ROW * np.abs(self.matrix[row])


@dataclass(frozen=True)
class Optimum:
    """`conflicts` marks limits that cannot all be met, and `binding` those that hold it back."""

    controls: Floats
    values: Floats
    converged: bool
    binding: Mask
    conflicts: Mask

    @property
    def is_feasible(self) -> bool:
        return bool(self.values[1:].max(initial=0) <= TOLERANCE)


@dataclass(frozen=True)
class _Plan:
    step: Floats
    multipliers: Floats
    excess: float  # by which the limits are broken after the step, in sum


def maximise(
    model: Model,
    start: Floats,
    bounds: tuple[Floats, Floats],
    slopes: Slopes,
    progress: Progress = silent,
) -> Optimum:
    """Maximise the model's first value, and keep the others at or below 0. Updates `slopes`.

    The controls, the objective and the limits are each scaled to about 1.
    """
    controls, reach, last_step = start, np.ones(len(start)), np.zeros(len(start))
    values, gradient = model(controls)
    last_surprise, best = np.inf, None
    for iteration in range(_MOST_ITERATIONS):
        progress("optimising", iteration, max(_USUAL_ITERATIONS, iteration + 1))
        room = bounds[0] - controls, bounds[1] - controls
        if _has_arrived(plan := _plan(values, slopes, room, reach), values, slopes):
            slopes.learn_gradient(np.append(1.0, -plan.multipliers), gradient)
            plan = _plan(values, slopes, room, reach)
        is_met = values[1:].max(initial=0) <= TOLERANCE
        conflicts = (plan.multipliers > TOLERANCE * _PENALTY) & (not is_met)
        found = controls, values, _has_arrived(plan, values, slopes), plan.multipliers > 0
        if best is None or found[2] or _merit(values) > _merit(best.values):
            best = Optimum(*found, conflicts)
        if best.converged:
            break
        try:
            trial, trial_gradient = model(controls + plan.step)
        except SolverError:
            reach = np.minimum(reach, np.abs(plan.step).max() / 2)
            continue
        surprises = np.abs(trial - values - slopes.matrix @ plan.step)
        slopes.learn_secant(plan.step, trial - values)
        controls, values, gradient = controls + plan.step, trial, trial_gradient
        surprises *= np.append(True, (plan.multipliers > 0) | (values[1:] > 0))
        if surprises.max() > max(last_surprise / 2, TOLERANCE):  # the updates do not suffice
            slopes.learn_rows(surprises > surprises.max() / 2, gradient)
        # A control that turns back has passed an optimum that is no vertex.
        reach = np.where(plan.step * last_step < 0, reach / 2, reach)
        last_surprise, last_step = surprises.max(), plan.step
    progress("optimising", iteration + 1, iteration + 1)
    assert best is not None
    return best


def _merit(values: Floats) -> float:
    return float(values[0] - _PENALTY * np.maximum(values[1:] - TOLERANCE, 0).sum())


def _has_arrived(plan: _Plan, values: Floats, slopes: Slopes) -> bool:
    """Whether a step could neither gain nor mend a limit."""
    broken = np.maximum(values[1:], 0)
    if broken.max(initial=0) <= TOLERANCE:
        return bool(slopes.matrix[0] @ plan.step <= TOLERANCE * max(abs(values[0]), TOLERANCE))
    return bool(plan.excess > (1 - 10 * TOLERANCE) * broken.sum())


def _plan(values: Floats, slopes: Slopes, room: tuple[Floats, Floats], reach: Floats) -> _Plan:
    """The best step within reach, or beyond it if the limits need that."""
    count, limits = len(reach), len(values) - 1
    rows = scipy.sparse.hstack(
        [scipy.sparse.csr_array(slopes.matrix[1:]), -scipy.sparse.eye_array(limits)]
    )
    costs = np.append(-slopes.matrix[0], np.full(limits, _PENALTY))
    while True:
        box = np.transpose([np.maximum(room[0], -reach), np.minimum(room[1], reach)])
        found = linprog(
            costs, rows, -values[1:], bounds=np.vstack([box, np.tile([0, np.inf], (limits, 1))])
        )
        if not found.success:
            raise SolverError(f"the optimiser's linear programme failed: {found.message}")
        excess = float(found.x[count:].sum())
        if excess <= np.maximum(values[1:], 0).sum() / 2 + TOLERANCE / 10 or reach.min() >= 1:
            return _Plan(found.x[:count].clip(*box.T), -found.ineqlin.marginals, excess)
        reach = 2 * reach


def _least_change(doubts: Floats, direction: Floats, missed: Floats) -> Floats:
    """The matrix that takes `direction` to `missed`, and is least when weighed by the doubts."""
    sizes = doubts @ direction**2
    shares = np.divide(missed, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
    return np.asarray(doubts * np.outer(shares, direction))
