"""The most probable parameters: the least of (|r(z)|² + |z|²) / 2, with r = residual / error.

The method is Gauss–Newton in a trust region. A whole Jacobian would cost a run for each
observation, so each iteration corrects a quasi-Newton one with its run and its one gradient.
On pressures from wells, that takes about half the runs of SciPy's L-BFGS.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from cem_dolfinx.arrays import Floats
from cem_dolfinx.errors import InputError, SolverError
from cem_dolfinx.inverse.jacobian import Jacobian
from cem_dolfinx.inverse.prior import Prior
from cem_dolfinx.progress import Progress, silent

type Gradient = Callable[[Floats], Floats]
"""From a weight for each value to the derivative of their weighted sum by the parameters."""
type Model = Callable[[Floats], tuple[Floats, Gradient]]
"""From the parameters to the values that were observed, and their `Gradient` there."""

_LEAST_GAIN = 0.02  # in the objective: the way that is left is a fifth of a posterior deviation
_LEAST_RELATIVE_GAIN = 4e-3
_QUIET_STEPS = 2  # in a row, since the Jacobian is only approximate
_USUAL_ITERATIONS = 40  # for the display of progress
_POOR, _GOOD = 0.1, 0.5  # of the predicted gain: the trust region shrinks, or grows


@dataclass(frozen=True)
class Residuals:
    """A model as a function from z to its residuals over their errors."""

    model: Model
    prior: Prior
    observed: Floats
    errors: Floats  # infinite for an observation that is left out

    def __call__(self, z: Floats) -> tuple[Floats, Floats, Gradient]:
        """The model's values, the scaled residuals, and the gradient of those by z."""
        given, gradient = self.model(self.prior.expand(z))
        values = np.array(given, dtype=float)
        if values.shape != self.observed.shape:
            raise InputError(
                f"the model gives values of shape {values.shape} for {len(self.observed)} "
                "observations"
            )
        if not np.isfinite(values).all():
            raise SolverError("the model gives a value that is not finite")

        def by_z(weights: Floats) -> Floats:
            found = np.asarray(gradient(weights / self.errors), dtype=float)
            if found.shape != self.prior.spreads.shape:
                raise InputError(
                    f"the model gives a gradient of shape {found.shape} for "
                    f"{len(self.prior.spreads)} parameters"
                )
            if not np.isfinite(found).all():
                raise SolverError("the model gives a gradient that is not finite")
            return self.prior.restrict(found)

        return values, (values - self.observed) / self.errors, by_z


@dataclass(frozen=True)
class Fit:
    """`misfit` is the mean of (residual / error)², and `values` are the model's at `parameters`."""

    parameters: Floats
    values: Floats
    misfit: float
    converged: bool
    iterations: int
    residuals: Residuals = field(repr=False)
    z: Floats = field(repr=False)
    jacobian: Jacobian = field(repr=False)


def best_fit(
    model: Model,
    prior: Prior,
    observed: ArrayLike,
    errors: ArrayLike,
    *,
    start: Fit | None = None,
    max_iterations: int = 100,
    progress: Progress = silent,
) -> Fit:
    """The most probable parameters, from the prior's mean or from an earlier fit.

    A model that raises `SolverError` at a trial point gets a shorter step. Under MPI every rank
    calls this, and the model gives all of them the same values and the whole gradient.
    """
    residuals = Residuals(model, prior, *_checked(observed, errors))
    is_used = np.isfinite(residuals.errors)
    z, jacobian = np.zeros(prior.dimension), Jacobian(len(is_used), prior.dimension)
    if start is not None:
        z, jacobian = start.z, start.jacobian.of_rows(is_used.astype(float))
    values, r, gradient_at = residuals(z)
    gradient, radius, quiet, iteration = None, 1.0, 0, 0
    while quiet < _QUIET_STEPS and iteration < max_iterations:
        progress("fitting", iteration, max(_USUAL_ITERATIONS, iteration + _QUIET_STEPS))
        iteration += 1
        gradient = gradient_at(r) if gradient is None else gradient
        jacobian.learn_gradient(r, gradient)
        step = jacobian.step(gradient + z, radius)
        objective, length = _objective(r, z), float(np.linalg.norm(step))
        predicted = objective - _objective(r + jacobian @ step, z + step)
        try:
            trial = residuals(z + step)
        except SolverError:
            radius = length / 4
            continue
        gain = objective - _objective(trial[1], z + step)
        jacobian.learn_secant(step, trial[1] - r)
        if gain > 0:
            z, (values, r, gradient_at), gradient = z + step, trial, None
        least = max(_LEAST_GAIN, _LEAST_RELATIVE_GAIN * objective)
        is_growing = gain > _GOOD * predicted and 2 * length > radius
        quiet = quiet + 1 if max(predicted, gain) < least and not is_growing else 0
        if is_growing:
            radius = 2 * length
        elif gain < _POOR * predicted:
            radius = max(length / 2, radius / 4)
    progress("fitting", iteration, iteration)
    misfit, converged = float(r @ r / is_used.sum()), quiet == _QUIET_STEPS
    return Fit(prior.expand(z), values, misfit, converged, iteration, residuals, z, jacobian)


def cross_validate(fit: Fit, groups: ArrayLike, *, progress: Progress = silent) -> Floats:
    """Each observation as a fit predicts it that leaves out all with the same label."""
    labels, whole = np.asarray(groups), fit.residuals
    names = np.unique(labels)
    if labels.shape != whole.observed.shape or len(names) < 2:
        raise InputError("groups: expected a label for each observation, and two labels or more")
    # From the prior's mean: a search from the whole fit would keep some of what that saw.
    predicted, start = np.empty(len(labels)), replace(fit, z=0 * fit.z)
    for number, name in enumerate(names):
        progress("cross-validation", number, len(names))
        is_out = labels == name
        errors = np.where(is_out, np.inf, whole.errors)
        rest = best_fit(whole.model, whole.prior, whole.observed, errors, start=start)
        if not rest.converged:
            raise SolverError(f"cross-validation: the fit without {name} has not converged")
        predicted[is_out] = rest.values[is_out]
    progress("cross-validation", len(names), len(names))
    return predicted


def _objective(r: Floats, z: Floats) -> float:
    return float(r @ r + z @ z) / 2


def _checked(observed: ArrayLike, errors: ArrayLike) -> tuple[Floats, Floats]:
    values, spreads = np.asarray(observed, dtype=float), np.asarray(errors, dtype=float)
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise InputError("observed: expected a list of finite numbers")
    if (
        spreads.shape not in ((), values.shape)
        or not (spreads > 0).all()
        or min(spreads.flat) == np.inf
    ):
        raise InputError("errors: expected a number above 0, or one for each observation")
    return values, np.broadcast_to(spreads, values.shape)
