"""Sequential linear programming against SciPy's SLSQP with exact gradients."""

import numpy as np
import pytest
from scipy.optimize import minimize

from cem_dolfinx.inverse.optimisation import TOLERANCE, Slopes, maximise

COUNT = 12
BOUNDS = np.zeros(COUNT), np.ones(COUNT)


def problem(seed, limits, curvature):
    rng = np.random.default_rng(seed)
    gains, loads = rng.uniform(0.5, 1.5, COUNT) / COUNT, rng.uniform(0, 1, (limits, COUNT)) ** 3

    def jacobian(x):
        return np.vstack([gains, loads * (1 + 2 * curvature * x)])

    def model(x):
        return np.append(gains @ x, loads @ (x + curvature * x**2) - 1), lambda w: w @ jacobian(x)

    guess = jacobian(np.zeros(COUNT))
    guess[1:] *= rng.uniform(0.6, 1.4, loads.shape)
    return model, Slopes(guess, np.vstack([0 * gains, guess[1:]]))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("limits", "curvature"), [(30, 0.0), (30, 0.3), (2, 2.0)])
def test_the_optimum_is_slsqps_from_a_jacobian_that_is_far_off(seed, limits, curvature):
    model, slopes = problem(seed, limits, curvature)
    found = maximise(model, np.full(COUNT, 0.1), BOUNDS, slopes)
    reference = minimize(
        lambda x: -model(x)[0][0],
        np.zeros(COUNT),
        method="SLSQP",
        bounds=np.transpose(BOUNDS),
        constraints={"type": "ineq", "fun": lambda x: -model(x)[0][1:]},
    )
    assert found.converged
    assert model(found.controls)[0][1:].max() <= TOLERANCE
    assert found.values[0] == pytest.approx(-reference.fun, rel=0.005)


def test_the_limits_that_conflict_are_named():
    matrix, offsets = np.array([[1.0, 1], [1, 0], [0, 1], [0, -1]]), np.array([0, -0.5, -0.3, 0.6])
    found = maximise(
        lambda x: (matrix @ x + offsets, lambda w: w @ matrix),
        np.zeros(2),
        (np.zeros(2), np.ones(2)),
        Slopes(matrix.copy(), np.abs(matrix)),
    )
    assert found.converged
    assert not found.is_feasible
    assert found.conflicts.tolist() == [False, True, True]
