"""A quick part of `benchmarks/user_forms.py`, whose reference is plain DOLFINx."""

from dataclasses import replace

import pytest
from user_forms import PROBLEMS, WITH_TOLERANCE, compare


@pytest.mark.parametrize(
    "name",
    [
        "channels moved",
        "diffusion, contrast 1e8",
        "Helmholtz, k = 10",
        "convection in channels",
        "closed, balanced",
    ],
)
def test_the_default_call_is_accurate_and_silent(name):
    result = compare(PROBLEMS[name], 40)
    assert result.error < 0.02
    assert not result.said


@pytest.mark.ranks(1, 2)
def test_a_tolerance_is_met_and_the_estimate_is_sharp():
    for name in WITH_TOLERANCE:
        result = compare(PROBLEMS[name], 40, tolerance=1e-3)
        assert result.error < 1e-3, name
        assert 0.7 < result.estimate / result.error < 2, name


@pytest.mark.ranks(1, 2)
def test_a_problem_without_a_solution_is_refused():
    assert "has no solution" in compare(PROBLEMS["closed, net source"], 40).said


@pytest.mark.parametrize(("name", "steps"), [("front", 6), ("waves, smooth rock", 60)])
def test_errors_that_pile_up_in_the_users_own_loop_are_seen(name, steps):
    problem = replace(PROBLEMS[name], steps=steps)
    result = compare(problem, 40, corrector_tolerance=None)
    assert result.error > 0.05
    assert 0.7 < result.estimate / result.error < 2
    assert "the estimated energy error is" in result.said
