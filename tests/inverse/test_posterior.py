"""Priors, fits and posteriors against closed forms."""

import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.spatial.distance import cdist

from cem_dolfinx import InputError, SolverError
from cem_dolfinx.inverse import Posterior, Prior, best_fit, cross_validate


def root_of(prior):
    return np.transpose([prior.expand(z) for z in np.eye(prior.dimension)])


def linear_problem(count, seed=0):
    """Blurred views of a field, and a parameter that shifts them all."""
    rng, x = np.random.default_rng(seed), np.linspace(0, 1, 40)[:, None]
    prior = Prior.joined([Prior.field(x, 0.8, 0.15), Prior.independent([0.5])])
    blur = np.exp(-((cdist(rng.uniform(0, 0.7, (count, 1)), x) / 0.08) ** 2))
    matrix, errors = np.column_stack([blur, np.ones(count)]), rng.uniform(0.1, 0.3, count)
    observed = matrix @ prior.draw(seed, 0) + errors * rng.normal(size=count)
    return (lambda p: (matrix @ p, lambda w: w @ matrix)), prior, observed, errors, matrix


def exact_posterior(prior, observed, errors, matrix):
    covariance = root_of(prior) @ root_of(prior).T
    gain = (
        covariance @ matrix.T @ np.linalg.inv(matrix @ covariance @ matrix.T + np.diag(errors**2))
    )
    return gain @ observed, covariance - gain @ matrix @ covariance


@pytest.mark.parametrize("kind", ["scattered", "graded", "flat"])
def test_a_field_has_its_covariance(kind):
    points = np.random.default_rng(0).uniform(0, 1, (150, 3)) * [900, 500, 20] + [4e5, 6e6, 2e3]
    if kind == "graded":
        points = np.stack(np.meshgrid(2.0 ** np.arange(16), [0, 50, 400], [0, 5]), -1).reshape(
            -1, 3
        )
    points[:, 2] *= kind != "flat"
    lengths = np.array([600, 300, 15])
    prior = Prior.field(points, 0.7, lengths)
    root = np.array([prior.restrict(row) for row in np.eye(len(points))])
    exact = np.exp(-cdist(points / lengths, points / lengths, "sqeuclidean"))
    assert np.abs(root @ root.T / 0.49 - exact).max() < 0.012
    assert prior.draw(3, 5) == pytest.approx(root @ prior.noise(3, 5))


@pytest.mark.parametrize("count", [12, 300], ids=["every gradient", "probed"])
def test_a_linear_gaussian_problem_gives_its_exact_posterior(count):
    *problem, matrix = linear_problem(count)
    mean, covariance = exact_posterior(*problem[1:], matrix)
    spreads, fit = np.sqrt(np.diag(covariance)), best_fit(*problem)
    posterior, exactness = Posterior(fit), 1e-8 if count == 12 else 0.01
    assert fit.converged
    assert np.abs((fit.parameters - mean) / spreads).max() < 0.5
    assert np.abs((posterior.mean() - mean) / spreads).max() < 5 * exactness
    assert posterior.spreads() == pytest.approx(spreads, rel=exactness)
    members = np.array([member.parameters for member in posterior.members(1000, seed=1)])
    assert np.abs((members.mean(axis=0) - mean) / spreads).max() < 4 / np.sqrt(1000)
    assert np.abs((np.cov(members.T) - covariance) / np.outer(spreads, spreads)).max() < 0.15


TIMES = np.linspace(0.1, 2.0, 20)
RATES = np.geomspace(0.3, 10, 8)


def decay(x, times=TIMES[:12]):
    """A sum of exponentials, with uncertain logarithms of their sizes and their rates."""
    exponents = np.outer(times, RATES * np.exp(x[8:]))
    terms = np.exp(x[:8] - exponents)
    return terms.sum(axis=1), lambda w: w @ np.hstack([terms, -exponents * terms])


def decay_data(prior, seed):
    truth = prior.draw(100, seed)
    return truth, decay(truth)[0] + 0.02 * np.random.default_rng(seed).normal(size=12)


def test_a_nonlinear_fit_ends_where_scipy_does_even_if_runs_fail():
    prior, failures = Prior.independent(np.full(16, 0.5)), []
    _, observed = decay_data(prior, 0)

    def fragile(x):
        if len(failures) < 2 and x.any():
            failures.append(x)
            raise SolverError("diverged")
        return decay(x)

    def residuals(x):
        return np.append((decay(x)[0] - observed) / 0.02, x / 0.5)

    fit = best_fit(fragile, prior, observed, 0.02)
    assert fit.converged
    assert (
        np.sum(residuals(fit.parameters) ** 2) / 2
        < least_squares(residuals, np.zeros(16)).cost + 0.2
    )
    assert not best_fit(decay, prior, observed, 0.02, max_iterations=3).converged


def test_the_band_holds_most_of_twenty_futures():
    prior, inside = Prior.independent(np.full(16, 0.5)), []
    for seed in range(20):
        truth, observed = decay_data(prior, seed)
        members = list(Posterior(best_fit(decay, prior, observed, 0.02)).members(40, seed))
        assert len(members) > 35
        low, high = np.quantile(
            [decay(m.parameters, TIMES[12:])[0] for m in members], [0.1, 0.9], 0
        )
        future = decay(truth, TIMES[12:])[0]
        inside += list((low < future) & (future < high))
    assert 0.65 < np.mean(inside) < 0.95


def test_cross_validation_predicts_from_the_other_groups_alone():
    model, prior, observed, errors, matrix = linear_problem(12)
    groups = np.arange(12) % 3
    observed[groups == 0] += 5  # what a fit that saw them would follow
    predicted = cross_validate(best_fit(model, prior, observed, errors), groups)
    kept = groups != 0
    mean, _ = exact_posterior(prior, observed[kept], errors[kept], matrix[kept])
    assert predicted[~kept] == pytest.approx(matrix[~kept] @ mean, abs=0.1)


def test_a_model_of_the_wrong_shape_is_refused():
    with pytest.raises(InputError, match="for 3 observations"):
        best_fit(decay, Prior.independent(np.ones(16)), [1, 2, 3], 0.1)
    with pytest.raises(InputError, match="errors"):
        best_fit(decay, Prior.independent(np.ones(16)), np.ones(12), 0.0)
    with pytest.raises(InputError, match="too short"):
        Prior.field(np.random.default_rng(0).uniform(size=(5000, 3)), 1.0, 1e-4)
